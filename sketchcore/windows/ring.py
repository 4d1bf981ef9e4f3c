"""The buckets of a window. Nothing here reads a clock, so a replay reaches the same bytes.

The newest bucket that was written decides which buckets stay. A write from a clock that is wrongly
ahead therefore pushes out buckets that have not expired, and the ring keeps two hidden things so
that nothing is lost when the clock is put right.

The buckets that left last are kept as `retired`. No question sees them, and they go when new
buckets need their places. `rewind` brings them back.

A rewind may itself be the mistake, if it is the earlier time that is wrong. So a long rewind keeps
the ring as it was, as `abandoned`, and goes on counting in that too for one window's length.
"""

from __future__ import annotations

import copy
import secrets
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from sketchcore.core.base import AnySketch
from sketchcore.core.format import Envelope, PayloadReader, Writer, require
from sketchcore.core.hashing import splitmix64
from sketchcore.core.keys import Batch
from sketchcore.core.merging import merge_all
from sketchcore.core.weights import checked_total
from sketchcore.errors import SketchError
from sketchcore.windows.spec import WindowedSpec
from sketchcore.windows.times import LAST_SECOND

_MOST_SUMS = 4
_MOST_JUMPS = 3  # of the clock, in a row, that can all be undone
_DICT_ENTRY_BYTES = 70
_HUGE_WEIGHT = 2**48  # a batch that weighs more is first tried on the sum of the buckets


def _held_bytes(sketch: AnySketch) -> int:
    """The memory of a sketch that a window holds, object and all."""
    return sketch.nbytes + sketch.object_bytes + _DICT_ENTRY_BYTES


class _Sums:
    """The sums of the runs of buckets that were asked about lately.

    They follow each write, so asking again costs what it does on a plain sketch.
    """

    def __init__(self) -> None:
        self._sums: dict[range, AnySketch] = {}  # the least recently asked first

    @property
    def nbytes(self) -> int:
        return sum(map(_held_bytes, list(self._sums.values()))) if self._sums else 0

    def over(self, indices: range, build: Callable[[range], AnySketch]) -> AnySketch:
        found = self._sums.pop(indices, None)
        self._sums[indices] = build(indices) if found is None else found
        if len(self._sums) > _MOST_SUMS:
            del self._sums[next(iter(self._sums))]
        return self._sums[indices]

    def follow(self, index: int, change: Callable[[AnySketch], None]) -> None:
        """Make the change that a bucket has just taken, in every sum that includes the bucket."""
        for indices in [each for each in self._sums if index in each]:
            try:
                change(self._sums[indices])
            except SketchError:
                del self._sums[indices]

    def forget_before(self, oldest: int) -> None:
        self._sums = {run: found for run, found in self._sums.items() if run.start >= oldest}


class Ring:
    """Buckets by their numbers."""

    def __init__(self, kind: type[AnySketch], shape: WindowedSpec) -> None:
        self._kind, self._shape = kind, shape
        self.buckets: dict[int, AnySketch] = {}
        self.retired: dict[int, AnySketch] = {}
        self.abandoned: Ring | None = None
        self.newest = self.rewound_to = 0
        self.jumps = 0  # how many times in a row buckets have left because some were skipped
        # A kind with randomness draws each bucket's from this, so that a replay repeats it.
        self._salt = secrets.randbits(63) if kind.is_random else 0
        self._sums = _Sums()
        self._bucket_bytes = self._retired_bytes = self._total = 0
        self._keeps_total = "total" in shape.questions() and not kind.is_random

    @property
    def nbytes(self) -> int:
        hidden = self._retired_bytes + (self.abandoned.nbytes if self.abandoned else 0)
        return self._bucket_bytes + self._sums.nbytes + hidden

    def measure(self) -> None:
        """Add up the buckets' memory again. Even reading a bucket can change its size."""
        self._bucket_bytes = sum(map(_held_bytes, self.buckets.values()))

    def oldest(self, newest: int) -> int:
        """The first bucket of a window that ends with `newest`."""
        return max(0, newest - self._shape.window.buckets + 1)

    def blank(self, index: int = 0) -> AnySketch:
        state = int(splitmix64(self._salt ^ index, 1)[0]) if self._kind.is_random else 0
        return self._kind.blank(self._shape.inner, state)

    def sum_over(self, indices: range) -> AnySketch:
        """A plain sketch of these buckets. The caller must not change it."""
        return self._sums.over(indices, self._add_up)

    def _add_up(self, indices: range) -> AnySketch:
        parts = [self.buckets[index] for index in sorted(self.buckets) if index in indices]
        total = merge_all(parts) if parts else self.blank()
        self.measure()
        return total

    def add(self, index: int, batch: Batch, method: str = "insert") -> None:
        """Count a batch with that method of the bucket's sketch, unless the bucket has expired."""
        if index < self.oldest(self.newest):
            return
        if self._keeps_total:
            checked_total(self._total_from(self.oldest(index)) + batch.net_weight())
        if self._keeps_total and batch.gross_weight() > _HUGE_WEIGHT:
            # Weights of both signs can overflow a counter of the sum and not its total.
            newest = max(index, self.newest)
            self._add_up(range(self.oldest(newest), newest + 1)).insert(self._of_sum(batch))
        bucket = self.buckets.get(index) or self.blank(index)
        before = _held_bytes(bucket) if index in self.buckets else 0
        self._before_change(bucket, index, {})
        getattr(bucket, method)(batch)
        self.buckets[index] = bucket
        self._bucket_bytes += _held_bytes(bucket) - before
        self._total += batch.net_weight() * self._keeps_total
        self._sums.follow(index, lambda each: getattr(each, method)(self._of_sum(batch)))
        if index > self.newest:
            self._advance(index)
        if self.abandoned:
            with suppress(SketchError):
                self.abandoned.add(self.abandoned.newest, batch, method)

    def merge(self, other: Ring, weight: int) -> None:
        newest = max(self.newest, other.newest)
        parts = {i: part for i, part in other.buckets.items() if i >= self.oldest(newest)}
        if self._keeps_total:
            oldest = self.oldest(newest)
            checked_total(self._total_from(oldest) + weight * other._total_from(oldest))
        merged = {}
        for index in sorted(parts):
            # A later bucket's merge may fail, so all but the last are merged in copies.
            if (bucket := self.buckets.get(index)) is not None and index < max(parts):
                bucket = bucket.copy()
            merged[index] = self.blank(index) if bucket is None else bucket
            self._before_change(merged[index], index, parts)
            merged[index].merge(parts[index], weight)
        self.buckets |= merged
        for index, part in parts.items():
            self._sums.follow(index, partial(self._merge_into, part, weight))
        other.measure()
        self._advance(newest)
        with suppress(SketchError):  # a failure here must not undo the visible merge
            self._merge_out_of_sight(other, weight)

    def _merge_out_of_sight(self, other: Ring, weight: int) -> None:
        """Merge into the hidden buckets as well.

        If a wrong clock took this ring ahead, the other's buckets only seem too old for it.
        """
        if self.abandoned and other.buckets:
            whole, newest = copy.copy(other), self.abandoned.newest
            whole.buckets, whole.newest = {newest: merge_all(other.buckets.values())}, newest
            self.abandoned.merge(whole, weight)
        if other.newest < self.oldest(self.newest):
            for index, part in other.buckets.items():
                self.retired.setdefault(index, self.blank(index)).merge(part, weight)
            self._retired_bytes = sum(map(_held_bytes, self.retired.values()))

    def fill(self, buckets: dict[int, AnySketch]) -> None:
        """Give an empty ring its buckets."""
        self.buckets = buckets
        self._advance(max(buckets, default=0))

    def _before_change(self, bucket: AnySketch, index: int, incoming: dict[int, AnySketch]) -> None:
        """Called before a bucket changes: by an insert, or by a merge of the `incoming` buckets."""

    def _of_sum(self, part: Any) -> Any:
        """A batch or a bucket, as the sums take it."""
        return part

    def _merge_into(self, part: AnySketch, weight: int, target: AnySketch) -> None:
        target.merge(self._of_sum(part), weight)

    def _total_from(self, oldest: int) -> int:
        """The weight in the buckets from `oldest` on."""
        if oldest <= self.oldest(self.newest):
            return self._total
        return sum(int(each.total().estimate) for i, each in self.buckets.items() if i >= oldest)

    def _advance(self, newest: int) -> None:
        """Make `newest` the newest bucket, and retire those that then lie outside the window."""
        oldest = self.oldest(newest)
        self._retire(newest)
        self.newest = newest
        if oldest > self.rewound_to:
            self.abandoned = None
        self._sums.forget_before(oldest)
        self.measure()
        if self._keeps_total:
            self._total = sum(int(each.total().estimate) for each in self.buckets.values())

    def _retire(self, newest: int) -> None:
        """Hide the buckets that are leaving, and drop as many earlier ones as memory demands.

        As a rule the ring holds at most one bucket more than the window, and the retired buckets
        take no more memory than the window has taken. A clock may jump ahead again before it is
        put right, so a few jumps in a row drop nothing for memory, and add a bucket each. A window
        that jumps more often than that is merely seldom written, and goes back to the rule.
        """
        leaving = [index for index in self.buckets if index < self.oldest(newest)]
        is_jump = bool(leaving) and newest > self.newest + 1
        if leaving:
            self.jumps = self.jumps + 1 if is_jump else 0
        taken = sum(_held_bytes(each) for i, each in self.buckets.items() if i <= self.newest)
        spare, room = 1, max(taken, self._retired_bytes)
        earlier = sorted(self.retired)
        for index in leaving:
            self.retired[index] = self.buckets.pop(index)
            self._retired_bytes += _held_bytes(self.retired[index])
        if 1 < self.jumps <= _MOST_JUMPS:
            spare, room = self.jumps, self._retired_bytes
        elif is_jump and self.jumps > _MOST_JUMPS:
            room = taken
        for index in earlier:
            surplus = len(self.buckets) + len(self.retired) - self._shape.window.buckets
            if surplus <= spare and self._retired_bytes <= room:
                break
            self._retired_bytes -= _held_bytes(self.retired.pop(index))

    def rewind(self, present: int) -> None:
        """Go back to an earlier bucket, which takes the counts of those after it."""
        if self.abandoned is None and present < self.oldest(self.newest):
            self.abandoned = copy.deepcopy(self, {id(self._shape): self._shape})
        self.rewound_to = present
        self.buckets.update(self.retired)
        if joined := sorted(index for index in self.buckets if index >= present):
            self.buckets[present] = merge_all([self.buckets.pop(index) for index in joined])
        self.retired, self._retired_bytes, self.jumps, self._sums = {}, 0, 0, _Sums()
        self._advance(present)

    def write_retired(self, out: Writer) -> None:
        out.varint(len(self.retired))
        for index, bucket in self.retired.items():
            payload = bucket.payload()
            out.varint(index)
            out.varint(len(payload))
            out.raw(payload)

    def read_retired(self, source: PayloadReader, max_bytes: int) -> None:
        for _ in range(source.varint()):
            index, payload = source.varint(), source.raw(source.varint())
            self.retired[index] = self._read_bucket(self._envelope_of(payload), max_bytes)
        self._retired_bytes = sum(map(_held_bytes, self.retired.values()))

    def _envelope_of(self, payload: memoryview) -> Envelope:
        inner = self._shape.inner
        return Envelope(self._kind.code, inner.seed, inner.to_parameters(), payload)

    def write(self, out: Writer) -> None:
        # A bucket whose inserts were all deleted is left out, as if it had never been written.
        empty = self.blank().payload()
        payloads = [(i, self.buckets[i].payload()) for i in sorted(self.buckets, reverse=True)]
        payloads = [each for each in payloads if self._kind.is_random or each[1] != empty]
        self.measure()
        out.varint(self._salt)
        out.varint(self.newest)
        out.varint(len(payloads))
        for index, payload in payloads:
            out.varint(self.newest - index)
            out.varint(len(payload))
            out.raw(payload)

    def _read_bucket(self, envelope: Envelope, room: int) -> AnySketch:
        return self._kind.from_envelope(envelope, room)

    def read(self, source: PayloadReader, max_bytes: int) -> None:
        window = self._shape.window
        self._salt, newest, count = source.varint(), source.varint(), source.varint()
        require(self._salt < (2**63 if self._kind.is_random else 1), "its salt is out of range")
        require(window.start_of(newest) <= LAST_SECOND, "its time is past the year 9999")
        empty, last_age = self.blank().payload(), -1
        for _ in range(count):
            age = source.varint()
            require(last_age < age <= newest - self.oldest(newest), "a bucket is out of order")
            payload, last_age = source.raw(source.varint()), age
            require(self._kind.is_random or payload != empty, "it holds an empty bucket")
            bucket = self._read_bucket(self._envelope_of(payload), max_bytes)
            self.buckets[newest - age] = bucket
            max_bytes -= bucket.full_bytes
        self._advance(newest)
        require(abs(self._total) < 2**63, "its buckets' totals overflow")
