"""A window whose buckets are grouped. Each bucket has its own groups, which expire with it."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, Self

import numpy as np

from sketchcore.core.answers import Novelty
from sketchcore.core.base import AnySketch, Moment
from sketchcore.core.format import Envelope, require
from sketchcore.core.keys import Batch, Keys
from sketchcore.core.spec import MAX_SKETCH_BYTES
from sketchcore.core.weights import Weights
from sketchcore.core.work import spend
from sketchcore.groups.dictionary import Slices
from sketchcore.groups.filters import Filter
from sketchcore.groups.grouped import SIZE_LIMIT, Grouped, HasGroups
from sketchcore.groups.labels import Labelled, Labels
from sketchcore.groups.parts import read_label_columns, read_part, wanted_by, write_part
from sketchcore.groups.selection import Selection
from sketchcore.groups.spec import GroupedSpec
from sketchcore.groups.store import rows_by_group
from sketchcore.groups.table import Table, room_for_new_groups
from sketchcore.kernels.arrays import UInt32s
from sketchcore.windows.buckets import (
    Bucket,
    ClosedBucket,
    DeferredSum,
    Facts,
    largest_of,
    rest_of,
    terms_of,
)
from sketchcore.windows.covers import BucketRange
from sketchcore.windows.ring import Ring
from sketchcore.windows.spec import WindowedSpec
from sketchcore.windows.windowed import Windowed

# A closed bucket's groups are cut into parts of about this size, so that one page's series reads
# little of each bucket. Smaller parts would slow a question that reads them all.
_PART_BYTES = 2**17
_MOST_PARTS = 64


class _GroupedRing(Ring):
    """A ring whose sums are plain sketches, and whose buckets have a size limit."""

    size_limit = SIZE_LIMIT
    limits_each_bucket = False  # If not, the buckets share the limit.
    spills = 0

    def __init__(self, kind: type[AnySketch], shape: WindowedSpec, position: int) -> None:
        super().__init__(kind, shape, position)
        assert isinstance(shape.inner, GroupedSpec)
        self._grouping, self._coding = shape.inner, shape.inner.coding
        self._keeps_total &= not self._coding.kind.is_random

    def _plain_of(self, bucket: Bucket) -> AnySketch:
        kind, inner = self._coding.kind, self._coding.shape
        if not isinstance(bucket, ClosedBucket):
            return _table_of(bucket).everything()
        envelope = Envelope(kind.code, inner.seed, inner.to_parameters(), bucket.read_part(0))
        return kind.from_envelope(envelope, MAX_SKETCH_BYTES)

    def plain_blank(self) -> AnySketch:
        return self._coding.blank()

    def _of_sum(self, part: Any) -> Any:
        return part.rows if isinstance(part, Labelled) else part.table.everything()

    def _read_bucket(self, envelope: Envelope, room: int) -> AnySketch:
        """Unlike `from_envelope`, this does not ask that one full group would fit in `room`."""
        return Grouped.of_payload(self._grouping, envelope.payload, room)

    def _parts_of(self, bucket: AnySketch) -> list[bytes]:
        """The parts of groups are cut by a hash of the first label.

        A bucket stays in one piece if merging the pieces would not give it back exactly.
        """
        table, count = _table_of(bucket), min(bucket.full_bytes // _PART_BYTES, _MOST_PARTS)
        everything = table.everything().payload()
        if count < 2 or table.has_spilled or not self._grouping.merges_exactly():
            return [everything, write_part(table, table.store.filled())]
        groups, values = table.store.filled(), table.index.values[0].texts()
        of_values = self._parts_for(Batch(bytes(values.data), values.spans), count)
        parts = of_values[table.index.value_numbers(0, groups)]
        members = dict(rows_by_group(parts, np.arange(len(groups))))
        each = (groups[members.get(part, slice(0))] for part in range(1, count + 1))
        return [everything, *(write_part(table, some) for some in each)]

    def _parts_for(self, values: Batch, count: int) -> UInt32s:
        parts: UInt32s = (1 + values.fingerprints(self._grouping.seed) % count).astype(np.uint32)
        return parts

    def _parts_with(self, bucket: ClosedBucket, where: Filter) -> Iterator[bytes]:
        """The parts that may have groups that match."""
        parts: Iterable[int] = range(1, bucket.parts)
        if isinstance(listed := where.get(0), frozenset) and bucket.parts > 2:
            found = self._parts_for(Batch.of(list(listed)), bucket.parts - 1)
            parts = sorted(set(found.tolist()))
        return map(bucket.read_part, parts)

    def _pieces(self, bucket: ClosedBucket, where: Filter) -> Iterator[Table]:
        wanted = wanted_by(where)
        for part in self._parts_with(bucket, where):
            table = Table(self._coding, len(self._grouping.labels), self._grouping.max_groups)
            read_part(part, table, wanted)
            yield table

    def _decode(self, bucket: ClosedBucket) -> AnySketch:
        pieces = (Grouped.of_table(self._grouping, each) for each in self._pieces(bucket, {}))
        whole = next(pieces)
        whole._absorb_all(pieces)
        return whole

    def tables(self, index: int, where: Filter) -> Iterator[Table]:
        closed, rest = self._held_in(index)
        for each in closed:
            yield from self._pieces(each, where)
        if rest is not None:
            yield _table_of(rest)

    def label_columns(self, index: int, where: Filter) -> Iterator[list[Slices]]:
        closed, rest = self._held_in(index)
        labels, most, wanted = self._grouping.labels, self._grouping.max_groups, wanted_by(where)
        for each in closed:
            for part in self._parts_with(each, where):
                yield read_label_columns(part, len(labels), most, wanted)
        if rest is not None:
            yield _table_of(rest).label_columns(where)

    def _held_in(self, index: int) -> tuple[list[ClosedBucket], AnySketch | None]:
        """A bucket's groups: those in storage, and those in memory."""
        bucket = self.buckets[index]
        if isinstance(bucket, DeferredSum) and self._may_cancel(bucket):
            return [], self.decoded(bucket)
        return [closed for closed, _ in terms_of(bucket)], rest_of(bucket)

    def _may_cancel(self, bucket: DeferredSum) -> bool:
        """Whether a group of one term may be gone from the sum, which must then be worked out."""
        if any(weight != 1 or closed.has_deletes for closed, weight in bucket.terms):
            return True
        return bucket.rest is not None and self._has_deletes(bucket.rest)

    def _change(self, bucket: AnySketch, change: Callable[[], object]) -> None:
        before = bucket.spills
        change()
        self.spills += bucket.spills - before

    def _before_change(self, targets: dict[int, AnySketch], incoming: dict[int, AnySketch]) -> None:
        """Give each bucket its size limit."""
        # Empty buckets are left out, since they do not outlive a round trip through bytes.
        needs = {i: each.full_bytes for i, each in incoming.items() if each.full_bytes}
        for index, bucket in targets.items():
            if self.limits_each_bucket:
                bucket.limited_to(self.size_limit)
            else:
                bucket.limited_to(self._part_of_limit(bucket, index, needs, bool(incoming)))

    def _part_of_limit(
        self, bucket: AnySketch, index: int, needs: dict[int, int], is_merge: bool
    ) -> int:
        oldest, facts = self.oldest(max(self.newest, index, *needs)), self.tally.facts
        others = [each.full_bytes for i, each in facts.items() if i != index and i >= oldest]
        if is_merge:
            spare = max(self.size_limit - sum(others) - bucket.full_bytes, 0)
            return bucket.full_bytes + _share_of(spare, needs, index)
        # Half of the limit is kept in equal parts, so that no bucket starves those to come.
        count = self.tier.buckets
        kept = self.size_limit // (2 * count)
        taken = sum(max(size, kept) for size in others) + kept * (count - 1 - len(others))
        return max(self.size_limit - taken, 0)

    def largest_in(self, kept: range) -> Facts:
        """Expired buckets stay until a write moves the ring on, so they may have to be left out."""
        if kept.start <= self.oldest(self.newest):
            return self.tally.largest
        return largest_of([Facts(), *map(self.tally.facts.__getitem__, self.indices_in(kept))])

    def fullness(self, kept: range) -> float:
        largest = self.largest_in(kept)
        if self.limits_each_bucket:
            share = largest.grown_bytes / max(room_for_new_groups(self.size_limit), 1)
        else:
            is_kept = self.latest in self.buckets and self.latest >= kept.start
            size = self.tally.facts[self.latest].full_bytes if is_kept else 0
            limit = self._part_of_limit(self.blank(), self.latest, {}, is_merge=False)
            share = size / max(room_for_new_groups(limit), 1)
        return min(max(share, largest.groups / self._grouping.max_groups), 1.0)


def _table_of(bucket: Bucket) -> Table:
    assert isinstance(bucket, Grouped)
    return bucket.table


def _share_of(spare: int, needs: dict[int, int], index: int) -> int:
    """A bucket's part of the spare room in a merge.

    It gets the size that it brings, and an equal part of what is then left, because a single entry
    can turn a list into a sketch.
    """
    needed = sum(needs.values())
    if index not in needs:
        return 0
    if spare < needed:
        return spare * needs[index] // needed
    return needs[index] + (spare - needed) // len(needs)


class GroupedWindow(HasGroups[WindowedSpec], Windowed):
    """What `create` gives for a spec with both `labels` and `window`, as do both wrappers together.

    Its questions are about all the groups in the whole window.
    """

    _ring_type = _GroupedRing
    _rings: list[_GroupedRing]  # type: ignore[assignment]
    _limit = SIZE_LIMIT, False

    @classmethod
    def _bucket_type_of(cls, code: int) -> type[AnySketch]:
        require(code == Grouped.code, "it is a window without labels")
        return Grouped

    def _prepare(self) -> None:
        super()._prepare()
        grouping = self.shape.inner
        assert isinstance(grouping, GroupedSpec)
        self.grouping, self.labels = grouping, grouping.labels
        self.linear = grouping.coding.kind.linear

    def _clear(self) -> None:
        super()._clear()
        self.limited_to(*self._limit)

    def limited_to(self, size: int, each_bucket: bool = False) -> Self:
        self._limit = size, each_bucket
        for ring in self._rings:
            ring.size_limit = size if each_bucket else size // len(self._rings)
            ring.limits_each_bucket = each_bucket
        return self

    @property
    def estimators(self) -> tuple[str, ...]:
        return self.grouping.inner.estimators

    @property
    def size(self) -> int:
        return self.full_bytes

    @property
    def size_limit(self) -> int:
        return self._limit[0]

    @size_limit.setter
    def size_limit(self, limit: int) -> None:
        self.limited_to(limit)

    @property
    def group_count(self) -> int:
        with self._lock:
            return max(ring.largest_in(kept).groups for ring, kept in self._with_kept())

    @property
    def has_overflowed(self) -> bool:
        with self._lock:
            if not any(ring.tally.overflowed for ring in self._rings):
                return False
            return any(i in kept for ring, kept in self._with_kept() for i in ring.tally.overflowed)

    @property
    def spills(self) -> int:
        return sum([ring.spills for ring in self._rings])

    def fullness(self) -> float:
        with self._lock:
            return max(ring.fullness(kept) for ring, kept in self._with_kept())

    def _with_kept(self) -> Iterator[tuple[_GroupedRing, range]]:
        kept = self._now_kept()[0].buckets  # first, since it may replace a ring
        return zip(self._rings, kept, strict=True)

    def tables(self, ranges: Sequence[BucketRange] | None, where: Filter) -> Iterator[Table]:
        for tier, buckets in self.cover().ranges if ranges is None else ranges:
            for index in self._rings[tier].indices_in(buckets):
                for table in self._rings[tier].tables(index, where):
                    spend(table.size // 8)
                    yield table

    def label_columns(
        self, ranges: Sequence[BucketRange] | None, where: Filter
    ) -> Iterator[list[Slices]]:
        for tier, buckets in self.cover().ranges if ranges is None else ranges:
            for index in self._rings[tier].indices_in(buckets):
                yield from self._rings[tier].label_columns(index, where)

    def most_groups(self) -> int:
        with self._lock:
            every = (facts for ring in self._rings for facts in ring.tally.facts.values())
            return sum(each.groups + each.has_overflowed for each in every)

    def labels_in_use(self) -> set[str]:
        found: set[str] = set()
        with self._lock:
            for bucket in (each for ring in self._rings for each in ring.buckets.values()):
                for closed, _ in terms_of(bucket):
                    found |= {
                        n for at, n in enumerate(self.labels) if closed.labels_in_use >> at & 1
                    }
                if (rest := rest_of(bucket)) is not None:
                    found |= rest.labels_in_use()
        return found

    def plain_window(
        self, sketch_of: Callable[[Sequence[BucketRange]], AnySketch | None]
    ) -> Windowed:
        """A window without labels, of what `sketch_of` makes of each bucket."""
        kind = self.grouping.coding.kind
        shape = WindowedSpec.around(self.grouping.inner, kind.code, self.shape.window)
        window = Windowed.of_shape(shape)
        window.clock = self.clock
        for tier, (ours, theirs) in enumerate(zip(self._rings, window._rings, strict=True)):
            parts = {i: sketch_of([BucketRange(tier, range(i, i + 1))]) for i in ours.buckets}
            theirs.fill({i: each for i, each in parts.items() if each is not None})
            theirs.whole_from = ours.whole_from
        window.align_tiers()
        return window

    def insert(
        self,
        items: Any,
        weights: Weights | None = None,
        *,
        labels: Labels | None = None,
        at: Moment | None = None,
    ) -> None:
        self._count(self.labelled(items, weights, labels), at)

    def insert_new(
        self, items: Keys, *, labels: Labels | None = None, at: Moment | None = None
    ) -> Novelty:
        """A row is new if its own group lacks its key in every bucket."""
        self.require("contains")
        return self._insert_new(self.labelled(items, None, labels), at)

    def insert_lines(
        self,
        text: bytes | bytearray | memoryview | str,
        *,
        labels: Labels | None = None,
        at: Moment | None = None,
    ) -> int:
        batch = Batch.of_lines(text)
        self.insert(batch, labels=labels, at=at)
        return len(batch)

    def delete(
        self,
        items: Any,
        weights: Weights | None = None,
        *,
        labels: Labels | None = None,
        at: Moment | None = None,
    ) -> None:
        self._count(self.labelled(items, weights, labels), at, delete=True)

    def within(
        self, last: float | None = None, start: Moment | None = None, end: Moment | None = None
    ) -> Selection:
        """All the groups in part of the window."""
        return self.where().over(last, start, end)

    over = within  # type: ignore[assignment]


Grouped.window_type = GroupedWindow
