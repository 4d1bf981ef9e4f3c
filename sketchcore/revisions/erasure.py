"""Taking rows out of a sketch: those of some groups, of some whole buckets, or both.

No kind needs to subtract for this. A group or a bucket is a sketch of its own, and is dropped
whole. A coarse bucket that the span cuts is merged again from what is left of its finer buckets.

The overflow group has no labels, so its rows go only with their whole bucket.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Annotated, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import BaseModel, ConfigDict, Field

from sketchcore.conditions import Condition, label_conditions
from sketchcore.core.answers import Span
from sketchcore.core.base import AnySketch, Moment, Sketch
from sketchcore.core.keys import Batch
from sketchcore.core.merging import merge_all
from sketchcore.errors import InputError
from sketchcore.factory import empty_of
from sketchcore.groups.filters import Where, sorted_out
from sketchcore.groups.grouped import Grouped
from sketchcore.revisions.buckets import (
    changed,
    kept_by,
    merged,
    present_of,
    put_away,
    successor_of,
    unchanged,
    within_limit_of,
)
from sketchcore.windows.buckets import Bucket, BucketStore, ClosedBucket, DeferredSum
from sketchcore.windows.ring import Ring
from sketchcore.windows.times import to_text
from sketchcore.windows.windowed import Windowed

Fingerprint = Annotated[str, Field(pattern="^[0-9a-f]{16}$")]


class Erasure(BaseModel):
    """Which rows to take out. It holds no label's value, so it may be kept after they are gone."""

    model_config = ConfigDict(frozen=True, extra="forbid")

    type: Literal["erasure"] = "erasure"
    where: dict[str, tuple[Fingerprint, ...]] = {}  # by the label's name
    seed: int  # of the fingerprints
    start: int | None = None  # with `end`, the span in Unix seconds. Both are None for all time.
    end: int | None = None
    as_of: int = 0  # when it was checked, which tells how far back each tier was whole

    @classmethod
    def checked(
        cls,
        sketch: AnySketch,
        where: Where | None = None,
        start: Moment | None = None,
        end: Moment | None = None,
    ) -> Self:
        """The erasure of the groups that match `where`, from `start` up to `end`."""
        fingerprints = _fingerprints_of(sketch, where)
        if start is None and end is None:
            if not fingerprints:
                raise InputError("say what to erase: give where, from or to")
            return cls(where=fingerprints, seed=sketch.seed)
        sketch.require_window("from or to")
        assert isinstance(sketch, Windowed)
        with sketch._lock:
            as_of = present_of(sketch)
            start, end = _Tiers(sketch, as_of).checked_span(start, end)
        return cls(where=fingerprints, seed=sketch.seed, start=start, end=end, as_of=as_of)

    def fits(self, sketch: AnySketch) -> bool:
        """Whether the sketch can tell these rows from others. If not, `apply` erases nothing."""
        return self.where.keys() <= set(sketch.labels) and (self.end is None or sketch.has_window)

    def apply(self, sketch: AnySketch, store: BucketStore | None = None) -> AnySketch:
        """A sketch without these rows. Stored buckets that change are written to `store`."""
        return _Sieve(self, store, keeps_matches=False).sift(sketch)

    def taken_from(self, sketch: AnySketch, store: BucketStore | None = None) -> AnySketch:
        """A sketch of only the rows that `apply` takes out."""
        return _Sieve(self, store, keeps_matches=True).sift(sketch)

    def may_remain_in(self, sketch: AnySketch) -> bool:
        """Whether `apply` may leave some of these rows, before or after it. It reads no store.

        They may be in an overflow group, or in a coarse bucket whose finer ones have gone.
        """
        if not self.fits(sketch):
            return True
        if not isinstance(sketch, Windowed):
            return sketch.has_overflowed
        with sketch._lock:
            if self.where and any(map(_has_overflowed, self._buckets_met_in(sketch))):
                return True
            tiers = _Tiers(sketch, self.as_of)
            return any(
                tiers.is_cut(tier, index, self.span) and tiers.finer_buckets(tier, index) is None
                for tier, ring in enumerate(sketch.rings)
                for index in ring.indices_in(tiers.kept.buckets[tier])
            )

    @property
    def span(self) -> Span:
        return Span(self.start or 0, 2**63 if self.end is None else self.end)

    def meets(self, ring: Ring, index: int) -> bool:
        """Whether any of a bucket's time is in the span."""
        start, end = _span_of(ring, index)
        return start < self.span.end and self.span.start < end

    def meets_abandoned(self, ring: Ring, index: int) -> bool:
        """As `meets`, for a bucket of the ring that `ring` abandoned.

        Its rows have other times there. Those that the rewind moved are still in later buckets, and
        all that were written since are in the newest.
        """
        assert ring.abandoned
        was_moved = index >= ring.rewound_to and self.meets(ring, ring.rewound_to)
        return was_moved or index == ring.abandoned.newest or self.meets(ring, index)

    def _buckets_met_in(self, window: Windowed) -> Iterator[Bucket]:
        for ring in window.rings:
            for each in ring.with_hidden():
                meets = self.meets if each is ring else self.meets_abandoned
                yield from (b for i, b in (each.buckets | each.retired).items() if meets(ring, i))

    def matches(self, sketch: AnySketch) -> NDArray[np.bool_]:
        """For each filled group of one bucket, whether it is one to erase."""
        assert isinstance(sketch, Grouped)
        index, groups = sketch.table.index, sketch.table.store.filled()
        found = np.ones(len(groups), np.bool_)
        for name, fingerprints in self.where.items():
            data, spans = index.values[label := sketch.labels.index(name)].texts()
            wanted = np.array([int(each, 16) for each in fingerprints], np.uint64)
            is_wanted = np.isin(Batch(bytes(data), spans).fingerprints(self.seed), wanted)
            found &= is_wanted[index.value_numbers(label, groups)]
        return found


def erased(
    sketch: AnySketch,
    where: Where | None = None,
    *,
    start: Moment | None = None,
    end: Moment | None = None,
) -> AnySketch:
    """A new sketch without the groups that match `where`, from `start` up to `end`."""
    return Erasure.checked(sketch, where, start, end).apply(sketch)


def require_equalities(conditions: Iterable[Condition]) -> None:
    """An erasure is stored and sent to sites as fingerprints, so that it keeps no erased text."""
    for each in conditions:
        if each.operator != "=":
            raise InputError(
                f"an erasure takes exact values, as in tenant:a, and not {str(each)!r:.60}; "
                "ask with that condition and by to list the values, and then erase those"
            )


def _fingerprints_of(sketch: AnySketch, where: Where | None) -> dict[str, tuple[str, ...]]:
    if where is None or (isinstance(where, dict | list | tuple) and not where):
        return {}
    found, chosen = {}, sketch.where(where).filter
    require_equalities(label_conditions(sorted_out([where])[1], sketch.labels))
    for label, values in sorted(chosen.items()):
        if not values:
            raise InputError(f"where gives no value of the label {sketch.labels[label]!r}")
        words = Batch.of(list(values)).fingerprints(sketch.seed).tolist()
        found[sketch.labels[label]] = tuple(f"{word:016x}" for word in sorted(words))
    return found


def _span_of(ring: Ring, index: int) -> Span:
    return Span(ring.tier.steps.start_of(index), ring.tier.steps.start_of(index + 1))


def _has_overflowed(bucket: Bucket) -> bool:
    return bucket.has_overflowed if isinstance(bucket, Sketch) else bucket.facts.has_overflowed


class _Tiers:
    """Where a window's buckets can be cut, because finer ones still hold their rows."""

    def __init__(self, window: Windowed, as_of: int) -> None:
        self._window, self._rings, self.kept = window, window.rings, kept_by(window, as_of)

    def is_cut(self, tier: int, index: int, span: Span) -> bool:
        """Whether a bucket may have rows on both sides of an end of the span."""
        start, end = _span_of(self._rings[tier], index)
        return any(start < edge < min(end, self.kept.span.end) for edge in span)

    def finer_buckets(self, tier: int, index: int) -> tuple[int, range] | None:
        """The coarsest of the finer tiers that keeps all of a bucket's time, and its buckets."""
        start, end = _span_of(self._rings[tier], index)
        for finer in reversed(range(tier)):
            steps = self._rings[finer].tier.steps
            is_whole = start >= self._rings[finer].whole_from
            if is_whole and steps.bucket_of(start) in self.kept.buckets[finer]:
                return finer, range(steps.bucket_of(start), steps.first_bucket_from(end))
        return None

    def sources_of(self, tier: int, index: int) -> tuple[int, range] | None:
        """As `finer_buckets`, but None if they are seen to lack some of the bucket's rows.

        A write that came after the erasure was checked may have been too late for them.
        """
        ring, found = self._rings[tier], self.finer_buckets(tier, index)
        if found is None or index not in ring.buckets:
            return found
        finer = self._rings[found[0]]
        written = finer.indices_in(found[1])
        if index in ring.tally.overflowed or finer.tally.overflowed.intersection(written):
            return found  # They may differ by rows that an earlier erasure had to leave.
        parts = merge_all(map(finer.plain, written)) if written else finer.plain_blank()
        return found if _may_be_equal(ring.plain(index), parts) else None

    def checked_span(self, start: Moment | None, end: Moment | None) -> Span:
        """The span that was asked, ending at the present at the latest."""
        since = 0 if start is None else self._window._seconds(start, "from")
        until = math.inf if end is None else self._window._seconds(end, "to")
        if since >= until:
            raise InputError("from must be before to")
        if since >= self.kept.span.end:
            raise InputError(f"that span is wholly after {self._window.extent()}")
        until = min(until, self.kept.span.end)
        first, last = self._cut_near(since, later=False), self._cut_near(until, later=True)
        if (first, last) == (since, until):
            return Span(int(since), int(until))
        finest = self._rings[0].tier.steps
        is_whole = all(finest.start_of(finest.bucket_of(at)) == at for at in (since, until))
        cause = (
            "that span cuts a longer bucket, which cannot be rebuilt without it because its "
            "shorter buckets are no longer all kept"
            if is_whole
            else "only whole buckets can be erased, and that span cuts one"
        )
        raise InputError(f"{cause}; from={to_text(first)} and to={to_text(last)} would work")

    def _cut_near(self, at: float, later: bool) -> float:
        """The nearest time, in one direction, at which every tier can be cut."""
        for tier, ring in enumerate(self._rings):
            start, end = _span_of(ring, index := ring.tier.steps.bucket_of(at))
            is_inside = index in self.kept.buckets[tier] and start < at < self.kept.span.end
            if is_inside and self.sources_of(tier, index) is None:
                at = end if later else start
        return at


def _may_be_equal(left: AnySketch, right: AnySketch) -> bool:
    """False if two plain sketches are sure to have counted different rows."""
    if "total" in left.questions and not left.is_random:
        return left.total().estimate == right.total().estimate
    return left.is_random or not left.shape.merges_exactly() or left == right


@dataclass(frozen=True)
class _Sieve:
    """Makes a sketch of the rows on one side of an erasure."""

    erasure: Erasure
    store: BucketStore | None
    keeps_matches: bool

    def sift(self, sketch: AnySketch) -> AnySketch:
        if not self.erasure.fits(sketch):
            return empty_of(sketch.shape) if self.keeps_matches else sketch
        with sketch._lock:
            if isinstance(sketch, Windowed):
                return self._window(sketch)
            return within_limit_of(sketch, self._groups(sketch))

    def _groups(self, sketch: AnySketch) -> Grouped:
        assert isinstance(sketch, Grouped)
        chosen = sketch.table.store.filled()[self.erasure.matches(sketch) == self.keeps_matches]
        labels = range(len(sketch.labels))
        table = sketch.table.regrouped(chosen, labels, with_overflow=not self.keeps_matches)
        return Grouped.of_table(sketch.shape, table)

    def _keeps_all(self, sketch: AnySketch) -> bool:
        matches = self.erasure.matches(sketch)
        if self.keeps_matches:
            return bool(matches.all()) and not sketch.has_overflowed
        return not matches.any()

    def _window(self, window: Windowed) -> Windowed:
        new, tiers = successor_of(window, window.shape), _Tiers(window, self.erasure.as_of)
        # The finest goes first, since a coarser tier may be rebuilt from it.
        for tier, (old, ring) in enumerate(zip(window.rings, new.rings, strict=True)):
            buckets = changed(old.buckets, partial(self._visible, tiers, window, new, tier))
            ring.succeed(old, buckets, changed(old.retired, partial(self._whole, old)))
            if old.abandoned:
                change, hidden = partial(self._abandoned, old), old.abandoned
                ring.abandoned = ring.emptied()
                buckets, retired = changed(hidden.buckets, change), changed(hidden.retired, change)
                ring.abandoned.succeed(hidden, buckets, retired)
        return new

    def _visible(
        self, tiers: _Tiers, window: Windowed, new: Windowed, tier: int, index: int, bucket: Bucket
    ) -> Bucket | None:
        ring = window.rings[tier]
        if not (index in tiers.kept.buckets[tier] and tiers.is_cut(tier, index, self.erasure.span)):
            return self._whole(ring, index, bucket)
        if (sources := tiers.sources_of(tier, index)) is None:
            return self._outside(bucket)
        before, after = window.rings[sources[0]], new.rings[sources[0]]
        met = (i for i in before.indices_in(sources[1]) if self.erasure.meets(before, i))
        if not any(self._has_matches(before, each) for each in met):
            return self._outside(bucket)
        parts = (after.decoded(after.buckets[each]) for each in after.indices_in(sources[1]))
        total = merged(parts, window)
        return None if total is None else put_away(ring, total, self.store, [bucket])

    def _has_matches(self, ring: Ring, index: int) -> bool:
        if not self.erasure.where:
            return True
        sketch = ring.decoded(ring.buckets[index])
        # Rows that overflowed here may have a group of their own in the coarser bucket.
        return sketch.has_overflowed or bool(self.erasure.matches(sketch).any())

    def _whole(self, ring: Ring, index: int, bucket: Bucket) -> Bucket | None:
        """An expired bucket that the span cuts counts as inside it, so that no key stays there."""
        is_met = self.erasure.meets(ring, index)
        return self._inside(ring, bucket) if is_met else self._outside(bucket)

    def _abandoned(self, ring: Ring, index: int, bucket: Bucket) -> Bucket | None:
        is_met = self.erasure.meets_abandoned(ring, index)
        return self._inside(ring, bucket) if is_met else self._outside(bucket)

    def _outside(self, bucket: Bucket) -> Bucket | None:
        return None if self.keeps_matches else unchanged(bucket)

    def _inside(self, ring: Ring, bucket: Bucket) -> Bucket | None:
        if not self.erasure.where:
            return unchanged(bucket) if self.keeps_matches else None
        # What is open is always made anew, since it may remember a group that deletes emptied.
        if isinstance(bucket, DeferredSum) and all(
            self._keeps_all(ring.decoded(closed)) for closed, _ in bucket.terms
        ):
            return DeferredSum(
                bucket.terms, None if bucket.rest is None else self._groups(bucket.rest)
            )
        sketch = ring.decoded(bucket)
        if isinstance(bucket, ClosedBucket) and self._keeps_all(sketch):
            return bucket
        return put_away(ring, self._groups(sketch), self.store, [bucket])
