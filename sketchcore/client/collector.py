"""The counting half of a buffer, which never touches the network.

A single key is checked and appended to a list, which is atomic and needs no lock. Whoever fills
the list folds it into the local sketch as one batch.
"""

import math
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from sketchcore import kinds
from sketchcore.base import AnySketch
from sketchcore.client.errors import ClosedError
from sketchcore.client.exchange import write_key
from sketchcore.client.forking import byte_that_forks_clear
from sketchcore.client.results import Increment
from sketchcore.errors import SketchError
from sketchcore.keys import Batch, encode_key
from sketchcore.quantiles.numbers import Numbers, Values
from sketchcore.weights import Weights

_FOLD_AT = 4096
_SMALL = 2**32  # a weight or integer key under this may wait in a list; others are checked now
_SMALL_DIGITS = 11


class Collector(ABC):
    def __init__(self, spec: Mapping[str, Any], max_key_bytes: int) -> None:
        self._max_key_bytes = max_key_bytes
        self._is_closed = False
        self._spec = kinds.create(spec).spec
        self._pid = 0  # the process in which it is ready to count
        self._unforked = byte_that_forks_clear()
        self._start_empty()

    def _start_empty(self) -> None:
        """Also run in a forked child, where the parent's threads may have left locks held."""
        self._lock = threading.RLock()
        self._keys: list[Any] = []
        self._weighted: list[tuple[Any, int]] = []
        self._sketch: AnySketch | None = None
        self._in_sketch = 0
        self._folded = 0
        self._unfoldable = 0
        self._fold_at = _FOLD_AT
        self._lightest = 1
        self._longest = -1  # no key is so short, so the next call takes the careful way
        self._numbers_may_wait = False

    @abstractmethod
    def _ensure_sending(self) -> None: ...

    @abstractmethod
    def _enter_process(self) -> None: ...

    def _notice_fork(self) -> None:
        """Asked at every use, since a program in C can fork without running Python's hooks."""
        if self._pid != os.getpid():
            self._enter_process()
        if self._pid and self._unforked:
            self._unforked[0] = 1

    @property
    def spec(self) -> dict[str, Any]:
        """The spec in which it is counting."""
        return dict(self._spec)

    def insert(self, items: Values, weights: Weights | None = None) -> None:
        """Count one key, an iterable or array of keys, or a mapping of keys to weights.

        A sketch that answers `quantiles` takes numbers in place of keys.
        """
        if self._unforked is None or not self._unforked[0]:
            self._notice_fork()
        if type(items) is str:
            may_wait = (len(items) if items.isascii() else len(encode_key(items))) <= self._longest
        elif type(items) is bytes:
            may_wait = len(items) <= self._longest
        elif type(items) is int and -_SMALL < items < _SMALL:
            may_wait = self._longest >= _SMALL_DIGITS or self._numbers_may_wait
        else:
            may_wait = type(items) is float and self._numbers_may_wait and math.isfinite(items)
        if may_wait:
            if weights is None:
                keys = self._keys
                keys.append(items)
                if len(keys) >= self._fold_at:
                    self._make_room(keys, items)
                return None
            if type(weights) is int and self._lightest <= weights < _SMALL:
                pairs = self._weighted
                pairs.append((items, weights))
                if len(pairs) >= self._fold_at:
                    self._make_room(pairs, (items, weights))
                return None
        return self._apply(self._pack(items, weights))

    def insert_lines(self, text: bytes | bytearray | memoryview | str) -> int:
        """Count one key a line. Returns the number of keys."""
        batch = Batch.of_lines(text)
        self._apply(batch)
        return len(batch)

    def delete(self, items: Values, weights: Weights | None = None) -> None:
        """Undo the `insert` of the same arguments. Linear kinds only."""
        if self._lightest < 0 and weights is None and type(items) in (str, bytes, int, float):
            self.insert(items, -1)
        else:
            self._apply(self._pack(items, weights), delete=True)

    def _pack(self, items: Any, weights: Weights | None) -> Batch:
        return kinds.KINDS[self._spec["kind"]].pack(items, weights)

    def _apply(self, batch: Batch, delete: bool = False) -> None:
        batch.require_keys_within(self._max_key_bytes, "the buffer's max_key_bytes")
        self._notice_fork()
        with self._lock:
            if self._is_closed:
                raise ClosedError("this buffer is closed")
            self._ensure_sending()
            self._fold()
            sketch = self._filling()
            if isinstance(batch, Numbers):  # the spec may have changed since they were packed
                sketch.require("quantiles")
            (sketch.delete if delete else sketch.insert)(batch)
            self._in_sketch += len(batch)
            self._folded += len(batch)
            kind_limit = self._spec.get("max_key_bytes", self._max_key_bytes)
            self._numbers_may_wait = "quantiles" in sketch.shape.questions()
            # Text may turn out not to be a number, so there it is checked at once.
            self._longest = -1 if self._numbers_may_wait else min(self._max_key_bytes, kind_limit)
            self._lightest = -_SMALL if sketch.linear else 1

    def _filling(self) -> AnySketch:
        if self._sketch is None:
            self._sketch = kinds.create(self._spec)
        return self._sketch

    def _make_room(self, waiting: list[Any], entry: object) -> None:
        with self._lock:
            if not self._is_closed:
                self._fold()
                return
            # It raced with closing. If the last fold missed it, it is refused.
            with suppress(ValueError):
                waiting.remove(entry)
                raise ClosedError("this buffer is closed")

    def _fold(self) -> None:
        if keys := _drain(self._keys):
            self._fold_in(keys, None)
        if pairs := _drain(self._weighted):
            self._fold_in([key for key, _ in pairs], [weight for _, weight in pairs])

    def _fold_in(self, keys: list[Any], weights: list[int] | None) -> None:
        self._folded += len(keys)
        sketch = self._filling()
        try:
            sketch.insert(keys, weights)
            self._in_sketch += len(keys)
        except SketchError:
            # A count is at the end of its range, or the spec changed since a key was checked.
            for key, weight in zip(keys, weights or [1] * len(keys), strict=True):
                try:
                    sketch.insert(key, weight)
                    self._in_sketch += 1
                except SketchError:
                    self._unfoldable += 1

    def _take(self, next_spec: dict[str, Any] | None = None) -> Increment | None:
        """All that has been counted since the last take."""
        with self._lock:
            if not self._is_closed:
                self._fold()
            sketch, count = self._sketch, self._in_sketch
            self._sketch, self._in_sketch = None, 0
            if next_spec is not None:
                self._spec, self._longest, self._lightest = next_spec, -1, 1
                self._numbers_may_wait = False
        return Increment(sketch, count, write_key()) if sketch is not None and count else None

    def _stop_counting(self) -> bool:
        """False if it had stopped already."""
        with self._lock:
            if self._is_closed:
                return False
            self._is_closed, self._longest, self._fold_at = True, -1, 0
            self._numbers_may_wait = False
            self._fold()
            return True

    def _tally(self) -> tuple[int, int]:
        """How many keys it has accepted, and how many of those no sketch could take."""
        with self._lock:
            return self._folded + len(self._keys) + len(self._weighted), self._unfoldable


def _drain(waiting: list[Any]) -> list[Any]:
    """What other threads append meanwhile stays in the list."""
    taken = waiting[:]
    del waiting[: len(taken)]
    return taken
