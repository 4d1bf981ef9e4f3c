"""The buckets of a window. Nothing here reads a clock, so a replay reaches the same bytes."""

from __future__ import annotations

import secrets
from functools import partial
from typing import Any

from sketchcore.base import AnySketch
from sketchcore.format import Envelope, Reader, Writer, require
from sketchcore.hashing import splitmix64
from sketchcore.keys import Batch
from sketchcore.merging import merge_all
from sketchcore.weights import checked_total
from sketchcore.windows.spec import WindowedSpec
from sketchcore.windows.sums import Sums, held_bytes
from sketchcore.windows.times import LAST_SECOND

_HUGE_WEIGHT = 2**48


class Ring:
    """Buckets by their numbers. The newest written decides which stay."""

    def __init__(self, kind: type[AnySketch], shape: WindowedSpec) -> None:
        self._kind, self._shape = kind, shape
        self.buckets: dict[int, AnySketch] = {}
        self.newest = 0
        # A kind with randomness draws each bucket's from this, so that a replay repeats it.
        self._salt = secrets.randbits(63) if kind.is_random else 0
        self._sums = Sums()
        self._bucket_bytes = self._total = 0
        self._keeps_total = "total" in shape.questions() and not kind.is_random

    @property
    def nbytes(self) -> int:
        return self._bucket_bytes + self._sums.nbytes

    def measure(self) -> None:
        """Reading a bucket can change its size too."""
        self._bucket_bytes = sum(map(held_bytes, self.buckets.values()))

    def oldest(self, newest: int) -> int:
        return max(0, newest - self._shape.window.buckets + 1)

    def blank(self, index: int = 0) -> AnySketch:
        state = int(splitmix64(self._salt ^ index, 1)[0]) if self._kind.is_random else 0
        return self._kind.blank(self._shape.inner, state)

    def sum_over(self, indices: range) -> AnySketch:
        """The caller must not change it."""
        return self._sums.over(indices, self._add_up)

    def _add_up(self, indices: range) -> AnySketch:
        parts = [self.buckets[index] for index in sorted(self.buckets) if index in indices]
        total = merge_all(parts) if parts else self.blank()
        self.measure()
        return total

    def add(self, index: int, batch: Batch, method: str = "insert") -> None:
        if index < self.oldest(self.newest):
            return
        if self._keeps_total:
            checked_total(self._total_from(self.oldest(index)) + batch.net_weight())
        if self._keeps_total and batch.gross_weight() > _HUGE_WEIGHT:
            # Weights of both signs can overflow a counter of the sum and not its total.
            newest = max(index, self.newest)
            self._add_up(range(self.oldest(newest), newest + 1)).insert(self._of_sum(batch))
        bucket = self.buckets.get(index) or self.blank(index)
        before = held_bytes(bucket) if index in self.buckets else 0
        self._prepare(bucket, index, {})
        getattr(bucket, method)(batch)
        self.buckets[index] = bucket
        self._bucket_bytes += held_bytes(bucket) - before
        self._total += batch.net_weight() * self._keeps_total
        self._sums.follow(index, lambda each: getattr(each, method)(self._of_sum(batch)))
        if index > self.newest:
            self._advance(index)

    def merge(self, other: Ring, weight: int) -> None:
        newest = max(self.newest, other.newest)
        parts = {i: part for i, part in other.buckets.items() if i >= self.oldest(newest)}
        if self._keeps_total:
            oldest = self.oldest(newest)
            checked_total(self._total_from(oldest) + weight * other._total_from(oldest))
        merged = {}
        for index in sorted(parts):
            # One merge is whole or nothing, so only those that a later one could undo need a copy.
            if (bucket := self.buckets.get(index)) is not None and index < max(parts):
                bucket = bucket.copy()
            merged[index] = self.blank(index) if bucket is None else bucket
            self._prepare(merged[index], index, parts)
            merged[index].merge(parts[index], weight)
        self.buckets |= merged
        for index, part in parts.items():
            self._sums.follow(index, partial(self._merge_into, part, weight))
        other.measure()
        self._advance(newest)

    def fill(self, buckets: dict[int, AnySketch]) -> None:
        """Give an empty ring its buckets."""
        self.buckets = buckets
        self._advance(max(buckets, default=0))

    def _prepare(self, bucket: AnySketch, index: int, incoming: dict[int, AnySketch]) -> None:
        """Called before a bucket changes: by an insert, or by a merge of the `incoming` buckets."""

    def _of_sum(self, part: Any) -> Any:
        """A batch or a bucket, as the sums take it."""
        return part

    def _merge_into(self, part: AnySketch, weight: int, target: AnySketch) -> None:
        target.merge(self._of_sum(part), weight)

    def _total_from(self, oldest: int) -> int:
        if oldest <= self.oldest(self.newest):
            return self._total
        return sum(int(each.total().estimate) for i, each in self.buckets.items() if i >= oldest)

    def _advance(self, newest: int) -> None:
        oldest = self.oldest(newest)
        self.newest = newest
        self.buckets = {index: each for index, each in self.buckets.items() if index >= oldest}
        self._sums.forget_before(oldest)
        self.measure()
        if self._keeps_total:
            self._total = sum(int(each.total().estimate) for each in self.buckets.values())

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

    def read(self, source: Reader, max_bytes: int) -> None:
        window, inner = self._shape.window, self._shape.inner
        self._salt, newest, count = source.varint(), source.varint(), source.varint()
        require(self._salt < (2**63 if self._kind.is_random else 1), "its salt is out of range")
        require(window.start_of(newest) <= LAST_SECOND, "its time is past the year 9999")
        empty, last_age = self.blank().payload(), -1
        for _ in range(count):
            age = source.varint()
            require(last_age < age <= newest - self.oldest(newest), "a bucket is out of order")
            payload, last_age = source.raw(source.varint()), age
            require(self._kind.is_random or payload != empty, "it holds an empty bucket")
            envelope = Envelope(self._kind.code, inner.seed, inner.to_parameters(), payload)
            bucket = self.buckets[newest - age] = self._read_bucket(envelope, max_bytes)
            max_bytes -= bucket.full_bytes
        self._advance(newest)
        require(abs(self._total) < 2**63, "its buckets' totals overflow")
