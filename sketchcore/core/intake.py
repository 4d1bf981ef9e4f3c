"""How keys get into a sketch: `insert`, `insert_lines` and `delete`, which `Sketch` inherits.

A batch costs microseconds however small it is. So a single key that cannot be refused waits in a
list, without the lock, to share a batch with others. Whoever takes the lock calls `_catch_up`
first, which counts the keys that wait.
"""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterator

from sketchcore.core.keys import Batch, Keys
from sketchcore.core.weights import Weights
from sketchcore.errors import UnsupportedError

_DELETING_KINDS = (
    "count_min, count_sketch, ams, heavy_hitters, net_distinct, sparse_recovery and ddsketch can"
)

_PENDING_KEYS = 2048
_PENDING_KEY_LENGTH = 256
# A long text goes in by pieces that stay in the cache, and that need no fresh memory.
_PIECE_BYTES = 2**19


class Intake(ABC):
    kind: str
    linear: bool = False

    def _open_intake(self) -> None:
        self._lock = threading.RLock()
        self._pending: list[str | bytes] = []
        self._pending_limit = 0

    @classmethod
    def pack(cls, items: Keys, weights: Weights | None = None) -> Batch:
        """Check what `insert` was given, and make a batch of it."""
        return Batch.of(items, weights)

    @abstractmethod
    def _add(self, batch: Batch) -> None:
        """Count a non-empty batch. Unless the kind is linear, its weights are all positive."""

    def _headroom(self) -> int:
        """How many keys of weight 1 are sure to be taken, to the same state however batched."""
        return 0

    def _catch_up(self) -> None:
        self._pending_limit = 0
        if self._pending:
            # Other threads append without the lock, so only what was copied is removed.
            waiting = self._pending[:]
            del self._pending[: len(waiting)]
            self._add(self.pack(waiting))

    def insert(self, items: Keys, weights: Weights | None = None) -> None:
        """Count one key, an iterable or array of keys, or a mapping of keys to weights."""
        if type(items) is str and items.isascii():
            key: str | bytes | None = items
        elif type(items) is Batch and weights is None:
            return self._apply(items)
        else:
            key = _encode_plain_key(items)
        if weights is not None or key is None or len(key) > _PENDING_KEY_LENGTH:
            self._apply(self.pack(items, weights))
        elif len(self._pending) < self._pending_limit:
            self._pending.append(key)
        else:
            with self._lock:
                self._apply(Batch.of([key]))
                self._pending_limit = min(self._headroom(), _PENDING_KEYS)

    def insert_lines(self, text: bytes | bytearray | memoryview | str) -> int:
        """Count one key a line, with no Python object for each. Returns the number of keys."""
        with self._lock:
            self._catch_up()
            if type(text) is not bytes or not _PIECE_BYTES < len(text) <= self._headroom():
                batch = Batch.of_lines(text)
                self._apply(batch)
                return len(batch)
            count = 0
            for batch in filter(len, map(Batch.of_lines, _pieces(text))):
                self._add(batch)  # `_apply` would cut it again, and each call trades the GIL
                count += len(batch)
            return count

    def delete(self, items: Keys, weights: Weights | None = None) -> None:
        """Undo the `insert` of the same arguments. Linear kinds only."""
        self.require_linear("delete")
        self._apply(self.pack(items, weights).negated())

    def _apply(self, batch: Batch) -> None:
        if not self.linear and batch.weights is not None:
            if batch.has_negative_weight():
                self.require_linear("take a negative weight")
            if not batch.weights.all():
                batch = batch.select(batch.weights != 0)
        if size := len(batch):
            with self._lock:
                if self._pending_limit or self._pending:
                    self._catch_up()
                if size > Batch.PIECE and batch.weights is None and size <= self._headroom():
                    for piece in batch.pieces():
                        self._add(batch.select(piece))
                else:
                    self._add(batch)

    def require_linear(self, action: str) -> None:
        if not self.linear:
            raise UnsupportedError(f"{self.kind} cannot {action}; {_DELETING_KINDS}")


def _encode_plain_key(items: object) -> bytes | None:
    """The bytes of a lone key that cannot be refused."""
    if type(items) is bytes:
        return items
    if type(items) is int and items.bit_length() <= 64:
        return b"%d" % items
    if type(items) is str and items.isprintable():
        return items.encode()
    return None


def _pieces(text: bytes) -> Iterator[bytes]:
    """Cut lines into pieces of about equal size.

    All but the first start with a line end, so that none seems to start with a byte order mark.
    """
    start, size = 0, len(text) // round(len(text) / _PIECE_BYTES)
    while (end := text.find(b"\n", start + size)) >= 0:
        yield text[start:end]
        start = end
    yield text[start:]
