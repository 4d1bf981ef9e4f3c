"""Keeping a sketch's counts under another window, other labels or another `max_groups`.

Sketches merge and never split. So each new bucket is a merge of old buckets, and each new group a
merge of old groups. A tier that would need a split leaves those rows to a coarser tier, and is
whole only from after them. If no coarser tier can take them, the change is refused.

Without a window, the buckets' rows merge, but a sketch that has no window cannot be given one. A
new label is "" in the old rows, and a `morris` cannot get its first label. When a label is left
out, the groups that then agree merge. A change that would make groups overflow is refused. A
`bloom` that grows keeps its labels, and about its number of buckets, since its error rate is
divided among them.
"""

from __future__ import annotations

from bisect import bisect_left
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple, Self

from pydantic import BaseModel, ConfigDict

from sketchcore.core.answers import Span
from sketchcore.core.base import AnySketch
from sketchcore.core.spec import MAX_SKETCH_BYTES, Spec
from sketchcore.errors import SpecError
from sketchcore.factory import empty_of, resolve
from sketchcore.groups.grouped import Grouped, HasGroups
from sketchcore.groups.spec import GroupedSpec
from sketchcore.groups.table import Table
from sketchcore.kinds import KINDS
from sketchcore.revisions.buckets import (
    changed,
    is_empty,
    kept_by,
    latest_of,
    merged,
    present_of,
    put_away,
    successor_of,
    unchanged,
    within_limit_of,
)
from sketchcore.windows.buckets import Bucket, BucketStore, ClosedBucket, Facts, rest_of, terms_of
from sketchcore.windows.covers import BucketRange, Cover
from sketchcore.windows.ring import Ring
from sketchcore.windows.spec import Tier, WindowedSpec
from sketchcore.windows.times import to_text
from sketchcore.windows.windowed import Windowed

FIELDS = ("window", "labels", "max_groups")
_MOST_GROUPS = 10**8


class Reshape(BaseModel):
    """A change from one resolved spec to another."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    type: Literal["reshape"] = "reshape"
    before: dict[str, Any]
    after: dict[str, Any]
    as_of: int = 0  # when it was checked, which tells how far back each tier was whole
    is_increment: bool = False  # whether it is for recent counts, which still show what has expired

    @classmethod
    def checked(cls, sketch: AnySketch, changes: Mapping[str, Any]) -> Self:
        """Each of `changes` replaces that field of the sketch's spec, and None removes it."""
        shape = _changed_shape(sketch, changes)
        with sketch._lock:
            as_of = present_of(sketch)
            if shape.as_dict() != sketch.spec:
                _require_same_promise(sketch, shape)
                _Refill(sketch, shape, as_of, None).require_no_loss()
        return cls(before=sketch.spec, after=shape.as_dict(), as_of=as_of)

    def apply(self, sketch: AnySketch, store: BucketStore | None = None) -> AnySketch:
        """The same counts under the spec `after`. Stored buckets that change go to `store`.

        A sketch other than the one that was checked may hold what would have been refused. It loses
        no row: further groups overflow, and a bucket that is too long goes where it starts.
        """
        if sketch.spec == self.after:
            return sketch
        with sketch._lock:
            return _Refill(sketch, resolve(self.after), self.as_of, store).sketch(self.is_increment)


def reshaped(sketch: AnySketch, **changes: Any) -> AnySketch:
    """A new sketch of the same counts, with another `window`, `labels` or `max_groups`."""
    new = Reshape.checked(sketch, changes).apply(sketch)
    return new.copy() if new is sketch else new


def _changed_shape(sketch: AnySketch, changes: Mapping[str, Any]) -> Spec:
    for name in changes:
        if name not in FIELDS:
            raise SpecError(
                f"{name!r:.60} cannot change while the counts are kept; window, labels and "
                "max_groups can. For any other change, create a new sketch"
            )
    spec = sketch.spec | dict(changes)
    if isinstance(spec.get("labels"), list | tuple | None) and not spec.get("labels"):
        spec |= {"labels": None, "max_groups": changes.get("max_groups")}
    if spec.get("window") is not None and not sketch.has_window:
        raise SpecError(
            "this sketch has not kept the times of its rows, so it cannot be given a window; "
            "create a new sketch with one"
        )
    shape = resolve(spec)
    shape.require_size_within(MAX_SKETCH_BYTES)
    return shape


def _bucket_shape(shape: Spec) -> Spec:
    return shape.inner if isinstance(shape, WindowedSpec) else shape


def _labels_of(shape: Spec) -> tuple[str, ...]:
    return inner.labels if isinstance(inner := _bucket_shape(shape), GroupedSpec) else ()


def _require_same_promise(sketch: AnySketch, shape: Spec) -> None:
    """Refuse the changes that some kinds could follow only with wrong bounds."""
    labels = _labels_of(shape)
    if KINDS[shape.kind].is_random and labels and not sketch.labels:
        raise SpecError(
            f"a {shape.kind} with labels keeps exact totals, and this one has only an estimate; "
            "create a new sketch with labels"
        )
    if shape.promise().epsilon != sketch.shape.promise().epsilon:
        raise SpecError(
            f"this {shape.kind} grows, and has divided its error_rate among "
            f"{sketch.shape.window.buckets:,} buckets; give a window with as many in all, "
            "or create a new sketch"
        )
    if shape.grows() and (dropped := sorted(sketch.labels_in_use() - set(labels))):
        raise SpecError(
            f"filters that grow add up their rates of false positives when they merge, so this "
            f"{shape.kind} cannot drop the label {dropped[0]!r}; keep it, or create a new sketch"
        )


def _regrouped(sketch: AnySketch, shape: Spec) -> AnySketch:
    """A new sketch of one bucket's rows, under a spec without a window."""
    if not isinstance(shape, GroupedSpec):
        return sketch.table.everything() if isinstance(sketch, Grouped) else sketch.copy()
    if not isinstance(sketch, Grouped):
        return _as_one_group(sketch, shape)
    labels = [sketch.labels.index(n) if n in sketch.labels else None for n in shape.labels]
    table = sketch.table.regrouped(sketch.table.store.filled(), labels)
    return Grouped.of_table(shape, table)


def _as_one_group(sketch: AnySketch, shape: GroupedSpec) -> Grouped:
    if is_empty(sketch):
        return Grouped.of_shape(shape)
    return Grouped.of_table(shape, Table.of_one_group(shape.coding, len(shape.labels), sketch))


class _Source(NamedTuple):
    """An old bucket."""

    ring: Ring
    bucket: Bucket

    def facts(self) -> list[Facts]:
        """Those of each sketch that it is the sum of."""
        rest = rest_of(self.bucket)
        stored = [closed.facts for closed, _ in terms_of(self.bucket)]
        return stored if rest is None else [*stored, Facts.of(rest)]


class _Refill:
    """Fills a sketch of a new spec from an old sketch, whose lock the caller holds."""

    def __init__(self, old: AnySketch, shape: Spec, as_of: int, store: BucketStore | None) -> None:
        self._old, self._shape, self._as_of, self._store = old, shape, as_of, store
        self._bucket_shape = _bucket_shape(shape)

    # Which old buckets make up each new one.

    def _covers(self, old: Windowed, tier: Tier, since: int) -> Iterator[tuple[int, Cover]]:
        """The old buckets of each of a new tier's. None is given twice.

        An old bucket that does not fit in one new bucket is among its cover's `edges`.
        """
        kept, steps = kept_by(old, self._as_of), tier.steps
        at = max(self._start_of(old, tier), kept.span.start, since)
        while at < kept.span.end:
            index = steps.bucket_of(at)
            cover = kept.cover(at, end := steps.start_of(index + 1))
            # A bucket that has only begun could be taken for a longer one that began with it.
            for position, each in enumerate(old.shape.window.tiers):
                same = each.steps.bucket_of(at)
                is_same = (each.steps.start_of(same), each.steps.start_of(same + 1)) == (at, end)
                if is_same and same in kept.buckets[position]:
                    cover = Cover(cover.span, (BucketRange(position, range(same, same + 1)),))
            yield index, cover
            at = cover.span.end

    def _filled_from(self, old: Windowed, shape: WindowedSpec, position: int) -> int:
        """The time before which a tier leaves its rows to a coarser one, or 0."""
        splits = self._splits(old, tier := shape.window.tiers[position])
        if not (splits and self._has_fallback(old, shape, position, splits)):
            return 0
        # An old tier that is fine enough may begin within the last bucket that would be split.
        starts = (at for at in kept_by(old, self._as_of).starts if splits.start < at < splits.end)
        return min((at for at in starts if not self._splits(old, tier, at)), default=splits.end)

    def _splits(self, old: Windowed, tier: Tier, since: int = 0) -> Span | None:
        """From the first to the last old bucket that has rows and that the tier would split."""
        edges = (edge for _, cover in self._covers(old, tier, since) for edge in cover.edges)
        times = [
            old.rings[edge.tier].tier.steps.start_of(index)
            for edge in edges
            if self._sources(old, (edge,))
            for index in (edge.buckets.start, edge.buckets.stop)
        ]
        return Span(min(times), max(times)) if times else None

    def _has_fallback(
        self, old: Windowed, shape: WindowedSpec, position: int, splits: Span
    ) -> bool:
        """Whether a coarser tier takes all the rows that this one would have to split."""
        tiers = shape.window.tiers
        since = max(splits.start, self._start_of(old, tiers[position]))
        return any(
            self._start_of(old, tier) <= since and not self._splits(old, tier)
            for tier in tiers[position + 1 :]
        )

    def _end_of_losses(self, old: Windowed, is_increment: bool) -> int:
        """The time before which rows may have expired, or 0 if none can have."""
        kept, coarsest = kept_by(old, self._as_of), old.rings[-1]  # It is given every row.
        has_lost = (
            kept.whole_from > kept.span.start
            or any(i < kept.buckets[-1].start for i in (*coarsest.buckets, *coarsest.retired))
            or (coarsest.may_have_expired and not is_increment)
        )
        return kept.whole_from if has_lost else 0

    def _start_of(self, old: Windowed, tier: Tier) -> int:
        return tier.steps.start_of(self._first_of(old, tier))

    def _first_of(self, old: Windowed, tier: Tier) -> int:
        return tier.oldest(tier.steps.bucket_of(latest_of(old, self._as_of)))

    def _sources(self, old: Windowed, ranges: tuple[BucketRange, ...]) -> list[_Source]:
        return [
            _Source(ring, ring.buckets[index])
            for ring, indices in ((old.rings[tier], indices) for tier, indices in ranges)
            for index in ring.indices_in(indices)
        ]

    def _all_sources(self, old: Windowed) -> list[_Source]:
        kept = kept_by(old, self._as_of)
        return self._sources(old, kept.cover(*kept.span).ranges)

    def _merged(self, sources: list[_Source]) -> AnySketch | None:
        parts = (_regrouped(each.ring.decoded(each.bucket), self._bucket_shape) for each in sources)
        return next(parts) if len(sources) == 1 else merged(parts, self._old)

    # Filling.

    def sketch(self, is_increment: bool) -> AnySketch:
        old, shape = self._old, self._shape
        if not isinstance(old, Windowed):
            return within_limit_of(old, _regrouped(old, shape))
        if not isinstance(shape, WindowedSpec):
            total = self._merged(self._all_sources(old))
            return within_limit_of(old, empty_of(shape) if total is None else total)
        new = successor_of(old, shape)
        if shape.window.tiers == old.shape.window.tiers:
            for before, ring in zip(old.rings, new.rings, strict=True):
                self._copy_ring(before, ring)
            return new
        lost_until = self._end_of_losses(old, is_increment)
        old_start = kept_by(old, self._as_of).span.start
        for position, ring in enumerate(new.rings):
            self._fill_ring(old, ring, since := self._filled_from(old, shape, position))
            splits = self._splits(old, ring.tier, since)  # only in a sketch that was not checked
            ring.whole_from = max(lost_until, splits.end if splits else since)
            ring.may_have_expired = lost_until > 0 or self._start_of(old, ring.tier) > old_start
        if old.newest_bucket:
            new.align_tiers()
        return new

    def _copy_ring(self, old: Ring, ring: Ring) -> None:
        change = partial(self._moved, old, ring)
        ring.succeed(old, changed(old.buckets, change), changed(old.retired, change))
        if old.abandoned:
            ring.abandoned = ring.emptied()
            self._copy_ring(old.abandoned, ring.abandoned)

    def _moved(self, old: Ring, ring: Ring, index: int, bucket: Bucket) -> Bucket | None:
        """An old bucket that is also a whole new one."""
        shape = self._bucket_shape
        if shape.as_dict() == self._old.shape.inner.as_dict():
            return unchanged(bucket)
        most = shape.max_groups if isinstance(shape, GroupedSpec) else 0
        has_same_labels = _labels_of(shape) == self._old.labels
        if isinstance(bucket, ClosedBucket) and has_same_labels and bucket.facts.groups <= most:
            return bucket  # Its stored parts do not mention `max_groups`.
        return put_away(ring, _regrouped(old.decoded(bucket), shape), self._store, [bucket])

    def _fill_ring(self, old: Windowed, ring: Ring, since: int) -> None:
        """Fill a tier of a changed window. An abandoned ring is let go, having the old tiers."""
        buckets: dict[int, Bucket] = {}
        for index, cover in self._covers(old, ring.tier, since):
            sources = self._sources(old, cover.ranges)
            if sources and (bucket := self._new_bucket(ring, index, sources)) is not None:
                buckets[index] = bucket
        same = next((each for each in old.rings if each.tier.steps == ring.tier.steps), None)
        if same is None:
            return ring.succeed(old.rings[0], buckets, {})
        # Expired buckets stay out of sight, in case it was a wrong clock that made them expire.
        first = min(self._first_of(old, ring.tier), self._first_of(old, same.tier))
        expired = {i: each for i, each in (same.buckets | same.retired).items() if i < first}
        hidden = changed(expired, partial(self._moved, same, ring))
        buckets |= {i: hidden.pop(i) for i in list(hidden) if i >= ring.oldest(same.newest)}
        ring.succeed(same, buckets, hidden)

    def _new_bucket(self, ring: Ring, index: int, sources: list[_Source]) -> Bucket | None:
        old, bucket = sources[0]
        # Only tiers with equal steps share, so that no two buckets have the same stored parts.
        if len(sources) == 1 and old.tier.steps.seconds == ring.tier.steps.seconds:
            return self._moved(old, ring, index, bucket)
        total = self._merged(sources)
        assert total is not None
        return put_away(ring, total, self._store, [each.bucket for each in sources])

    # Checking.

    def require_no_loss(self) -> None:
        old, shape = self._old, self._shape
        if not isinstance(old, Windowed):
            if isinstance(old, Grouped):
                self._require_room([Facts.of(old)], iter([old]), "the sketch")
        elif not isinstance(shape, WindowedSpec):
            self._require_room_for(self._all_sources(old), "the whole window")
        else:
            for position, tier in enumerate(shape.window.tiers):
                splits = self._splits(old, tier)
                if splits and not self._has_fallback(old, shape, position, splits):
                    raise self._split_refusal(old, shape, position, splits.end)
            for position, tier in enumerate(shape.window.tiers):
                for _, cover in self._covers(old, tier, self._filled_from(old, shape, position)):
                    if sources := self._sources(old, cover.ranges):
                        what = f"the bucket of {to_text(cover.span.start)}"
                        self._require_room_for(sources, what)

    def _split_refusal(
        self, old: Windowed, shape: WindowedSpec, position: int, end: int
    ) -> SpecError:
        count, steps = shape.window.tiers[position]
        most = bisect_left(
            range(1, count), True, key=lambda n: self._splits(old, Tier(n, steps)) is not None
        )
        tiers = shape.window.as_dict().get("tiers")
        name = f"the tier {tiers[position]}" if tiers else "that window"
        remedy = f"at most {most:,} buckets" if most > 0 else "buckets made of whole present ones"
        return SpecError(
            f"{name} cannot be filled, since rows before {to_text(end)} are kept only in buckets "
            f"that it would have to split; give it {remedy}, keep a coarser tier that can hold "
            "those rows, or create a new sketch"
        )

    def _require_room_for(self, sources: list[_Source], what: str) -> None:
        parts = (each.ring.decoded(each.bucket) for each in sources)
        self._require_room([facts for each in sources for facts in each.facts()], parts, what)

    def _require_room(self, facts: list[Facts], parts: Iterator[AnySketch], what: str) -> None:
        """Refuse a new bucket that would send rows to the overflow group.

        The `parts` are read only if their `facts` leave that in doubt.
        """
        old, shape = self._old, self._bucket_shape
        if not (isinstance(shape, GroupedSpec) and isinstance(old, HasGroups)):
            return
        size, coding = sum(each.full_bytes for each in facts), shape.coding
        limit = max([old.size_limit, *(each.full_bytes for each in facts)])
        if len(facts) > 1 or not set(old.labels) <= set(shape.labels):
            # Lists that merge may become sketches.
            size += size // (coding.most * coding.entry_bytes) * coding.sketch_bytes
        if sum(each.groups for each in facts) <= shape.max_groups and size <= limit:
            return
        roomy = GroupedSpec.around(shape.inner, shape.labels, _MOST_GROUPS)
        total, was_whole = Grouped.of_shape(roomy), not any(each.has_overflowed for each in facts)
        if was_whole and len(facts) > 1:
            total.limited_to(limit)  # as in `apply`, where a merge overflows a little before it
        for part in parts:
            total.merge(_regrouped(part, roomy))
            if total.size > limit or (was_whole and total.has_overflowed):
                raise SpecError(
                    f"the groups of {what} would pass the size limit, {limit:,} bytes; "
                    "use shorter buckets or fewer labels, or raise the limit"
                )
        if total.group_count > shape.max_groups:
            raise SpecError(
                f"{what} would have {total.group_count:,} groups, and max_groups would be "
                f"{shape.max_groups:,}; give a higher max_groups, or erase some groups first"
            )
