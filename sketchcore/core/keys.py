"""What a key is, and the batch in which keys travel."""

from __future__ import annotations

import codecs
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from itertools import accumulate
from typing import Any, Self, TypeAlias
from uuid import UUID

import numpy as np
from numpy.typing import NDArray

from sketchcore import kernels
from sketchcore.core.inputs import (
    TOO_LARGE,
    Texts,
    as_integer,
    described,
    plain,
    read_column,
    refuse_floats,
)
from sketchcore.core.weights import Weights, exact_sum, to_weights
from sketchcore.errors import InputError, TooLargeError
from sketchcore.kernels.arrays import Int64s, Spans, UInt64s, spans_end_to_end

Key: TypeAlias = str | bytes | bytearray | memoryview | int | np.integer[Any] | UUID
Keys: TypeAlias = "Key | Iterable[Key] | NDArray[Any] | Batch"

# Spans are never changed in place, so every batch of one short key shares these.
_LONE_SPANS = [
    np.frombuffer(np.array([0, size], np.uint32).tobytes(), np.uint32).reshape(1, 2)
    for size in range(257)
]


def encode_key(key: object, position: int = 0, what: str = "key") -> bytes:
    """A key's bytes: text as UTF-8, and an integer or a UUID as its usual text."""
    if isinstance(key, str):
        try:
            return key.encode()
        except UnicodeEncodeError:
            raise InputError(
                f"the {what} at position {position} has a lone surrogate, so it is not valid text"
            ) from None
    if isinstance(key, bytes | bytearray | memoryview):
        return bytes(key)
    if (integer := as_integer(key)) is not None:
        try:
            return b"%d" % integer
        except ValueError:
            raise InputError(f"the integer at position {position} has too many digits") from None
    if isinstance(key, UUID):
        return str(key).encode()
    if (unwrapped := plain(key)) is not key and not isinstance(unwrapped, np.ndarray):
        return encode_key(unwrapped, position, what)
    raise InputError(
        f"the {what} at position {position} is {described(key)}; "
        f"a {what} is text, bytes, an integer or a UUID"
    )


def pack_texts(items: Any, what: str = "key") -> Texts:
    """Check and pack one key, or an iterable or column of keys.

    Label values follow the same rules. `what` is the word for one item in errors.
    """
    cells = items if type(items) is list else read_column(items, what)
    if cells is None:
        cells = [items] if is_one_key(items) else list(items)
    if isinstance(cells, Texts):
        return cells
    spans = np.empty((len(cells), 2), np.uint32)
    try:
        if isinstance(cells, list):
            encode = encode_key if what == "key" else partial(encode_key, what=what)
            return Texts(kernels.active.pack_keys(cells, encode, spans), spans)
        refuse_floats(cells, what)
        signed = cells.dtype.kind == "i"
        integers = np.require(cells, np.int64 if signed else np.uint64, ["C", "A"])
        return Texts(kernels.active.pack_integers(integers, signed, spans), spans)
    except OverflowError:
        raise TooLargeError(TOO_LARGE) from None


def decode_key(key: bytes) -> str | bytes:
    """A key as text where it is valid UTF-8, and as bytes where it is not."""
    try:
        return key.decode()
    except UnicodeDecodeError:
        return key


def is_one_key(items: object) -> bool:
    """Whether `items` stands for a single key rather than a collection of them."""
    if type(items) in (list, Batch):
        return False
    if isinstance(items, (str, bytes, bytearray, memoryview)):
        return True
    if isinstance(items, np.ndarray):
        return items.ndim == 0
    return not isinstance(items, Iterable | Batch)


class Batch:
    """Checked keys in one buffer, with a (start, end) span and optionally a weight for each."""

    __slots__ = ("data", "is_text", "spans", "weights")

    # A long batch is counted in pieces of this many keys, whose fingerprints fit the CPU's cache.
    PIECE = 2**15

    def __init__(
        self, data: bytes, spans: Spans, weights: Int64s | None = None, is_text: bool = False
    ) -> None:
        self.data = data
        self.spans = spans
        self.weights = weights
        self.is_text = is_text  # whether the keys are exactly the lines of `data`

    @classmethod
    def of(cls, items: Keys, weights: Weights | None = None) -> Batch:
        """Check and pack one key, an iterable or column of them, or a mapping to weights."""
        if weights is None and type(items) is Batch:
            return items
        lone = items[0] if type(items) is list and len(items) == 1 else items
        if weights is None and (type(lone) is str or type(lone) is bytes):
            data = encode_key(lone)
            if len(data) < len(_LONE_SPANS):
                return cls(data, _LONE_SPANS[len(data)])
        if type(items) is not list and isinstance(items, Mapping):
            if weights is not None:
                raise InputError("a mapping holds its own weights, so give no others")
            weights = list(items.values())
        batch = items if isinstance(items, Batch) else cls(*pack_texts(items))
        if weights is None:
            return batch
        return batch.with_weights(to_weights(weights, len(batch)))

    @classmethod
    def of_lines(cls, text: bytes | bytearray | memoryview | str) -> Batch:
        """One key a line. LF, CRLF and CR end a line; blank lines and a UTF-8 BOM are skipped."""
        if not isinstance(text, (bytes, str, bytearray, memoryview)):
            raise InputError(f"lines are given as bytes or str, not {type(text).__name__}")
        data = text if type(text) is bytes else encode_key(text)
        if data.startswith(codecs.BOM_UTF8):
            data = b"\n" + data[3:]
        if len(data) >= 2**32:
            raise TooLargeError(TOO_LARGE)
        spans = np.empty((kernels.active.count_lines(data), 2), np.uint32)
        kernels.active.split_lines(data, spans)
        if b" " in data or b"\t" in data:
            spans = spans[: kernels.active.drop_blank_lines(data, spans)]
        return cls(data, spans, is_text=True)

    @classmethod
    def of_rows(cls, rows: NDArray[np.uint8], lengths: NDArray[Any]) -> Batch:
        """The keys that are the first `lengths` bytes of each row of a matrix."""
        starts = np.arange(len(rows)) * rows.shape[1]
        return cls(rows.tobytes(), np.column_stack([starts, starts + lengths]).astype(np.uint32))

    @classmethod
    def joined(cls, batches: Sequence[Batch]) -> Self:
        """Join unweighted batches. All must be lines, or all be keys that lie end to end."""
        is_text = batches[0].is_text
        if len(batches) == 1:
            return cls(batches[0].data, batches[0].spans, None, is_text)
        sizes = [len(each.data) + is_text for each in batches]
        if sum(sizes) >= 2**32:
            raise TooLargeError(TOO_LARGE)
        starts = np.array(list(accumulate(sizes[:-1], initial=0)), np.uint32)
        spans = np.concatenate([each.spans for each in batches])
        spans += starts.repeat([len(each.spans) for each in batches])[:, None]
        return cls((b"\n" * is_text).join([each.data for each in batches]), spans, None, is_text)

    def __len__(self) -> int:
        return len(self.spans)

    def with_weights(self, weights: Int64s | None) -> Batch:
        return Batch(self.data, self.spans, weights, self.is_text)

    def negated(self) -> Batch:
        return self.with_weights(-self.weight_array())

    def select(self, which: NDArray[Any] | slice) -> Batch:
        """The keys picked by a mask, indices or a slice. The buffer is shared."""
        weights = None if self.weights is None else np.ascontiguousarray(self.weights[which])
        return Batch(self.data, np.ascontiguousarray(self.spans[which]), weights)

    def packed(self) -> Batch:
        """The same keys, end to end in a buffer of their own."""
        spans = spans_end_to_end(self.lengths())
        return Batch(kernels.active.gather_spans(self.data, self.spans, 1), spans, self.weights)

    def pieces(self) -> Iterator[slice]:
        return (slice(at, at + self.PIECE) for at in range(0, len(self), self.PIECE))

    def weight_array(self) -> Int64s:
        return np.ones(len(self), np.int64) if self.weights is None else self.weights

    def net_weight(self) -> int:
        return len(self) if self.weights is None else exact_sum(self.weights)

    def gross_weight(self) -> int:
        """The sum of the weights' magnitudes."""
        return len(self) if self.weights is None else exact_sum(np.abs(self.weights))

    def has_negative_weight(self) -> bool:
        return self.weights is not None and bool(self.weights.min(initial=0) < 0)

    def lengths(self) -> NDArray[np.uint32]:
        return self.spans[:, 1] - self.spans[:, 0]

    def require_keys_within(self, limit: int, limit_name: str) -> None:
        if len(self.data) <= limit:
            return
        lengths = self.lengths()
        if lengths.max(initial=0) > limit:
            position = int(np.argmax(lengths > limit))
            raise TooLargeError(
                f"the key at position {position} has {lengths[position]} bytes, "
                f"and {limit_name} is {limit}"
            )

    def key_list(self) -> list[bytes]:
        return [self.data[start:end] for start, end in self.spans.tolist()]

    def fingerprints(self, seed: int) -> UInt64s:
        out = np.empty(len(self.spans), np.uint64)
        kernels.active.fingerprint_keys(self.data, self.spans, seed, out)
        return out
