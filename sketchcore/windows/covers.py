"""Which buckets answer for a span of time, and for each point of a series. It reads no clock."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from sketchcore.core.answers import Span
from sketchcore.errors import InputError
from sketchcore.windows.spec import Window, to_length
from sketchcore.windows.steps import Length, Steps

MOST_POINTS = 100_000


class BucketRange(NamedTuple):
    """Buckets in a row, in one tier."""

    tier: int
    buckets: range


class Cover(NamedTuple):
    """The buckets that hold a span's rows, each row once."""

    span: Span  # what those buckets cover, which may be more than was asked
    ranges: tuple[BucketRange, ...]  # oldest first
    edges: tuple[BucketRange, ...] = ()  # those of the buckets that lie partly outside the span
    is_short: bool = False  # whether the span reaches back past what is kept

    def without_edges(self) -> Cover:
        """The buckets that lie wholly inside the span, which may be none."""
        edges, ranges = {(tier, buckets.start) for tier, buckets in self.edges}, []
        for tier, buckets in self.ranges:
            first, last = ((tier, each) in edges for each in (buckets.start, buckets.stop - 1))
            if inner := range(buckets.start + first, buckets.stop - last):
                ranges.append(BucketRange(tier, inner))
        return Cover(self.span, tuple(ranges))


class Kept:
    """The buckets that answer for a window at one moment, as a range of numbers for each tier.

    After a change of window, a tier may be **whole** only from some time, and lack earlier rows.
    Its earlier buckets do not answer if another tier has those rows. If none has, they answer with
    what was written to them since, and promise nothing.
    """

    def __init__(
        self, window: Window, presents: Sequence[int], whole_from: Sequence[int] = ()
    ) -> None:
        self._window = window
        self._steps = [tier.steps for tier in window.tiers]
        self.buckets = [
            range(tier.oldest(present), present + 1)
            for tier, present in zip(window.tiers, presents, strict=True)
        ]
        self._written_from = starts = self._starts_of_buckets()
        self.whole_from = min(map(max, starts, whole_from or starts))  # of the window
        if whole_from and whole_from[-1] > starts[-1]:
            self.whole_from = whole_from[-1]  # The coarsest tier has none to fall back on.
        for tier, since in enumerate(whole_from):
            if since > max(self.whole_from, starts[tier]):
                first = self._steps[tier].first_bucket_from(since)
                self.buckets[tier] = range(first, self.buckets[tier].stop)
        self.starts = self._starts_of_buckets()
        self.span = Span(min(self.starts), self._steps[0].start_of(presents[0] + 1))

    def _starts_of_buckets(self) -> list[int]:
        pairs = zip(self._steps, self.buckets, strict=True)
        return [steps.start_of(each.start) for steps, each in pairs]

    def __deepcopy__(self, memo: dict[int, object]) -> Kept:
        return self  # it never changes

    def tier_of_write(self, seconds: float) -> int:
        """The position of the finest tier that counts a write at that time, whole or not."""
        return next(tier for tier, start in enumerate(self._written_from) if start <= seconds)

    def finest_tier_at(self, seconds: float) -> int:
        """The position of the finest tier that answers for that time, which must be in `span`."""
        return next(tier for tier, start in enumerate(self.starts) if start <= seconds)

    def cover(self, since: float, until: float, is_short: bool = False) -> Cover:
        """The coarsest buckets that fit the span, with finer ones at its ends.

        The span must overlap what is kept.
        """
        # Nothing has been counted after the present, so there a bucket fits however long it is.
        limit = math.inf if until >= self.span.end else until
        at, until = max(since, self.span.start), min(until, self.span.end)
        ranges: list[BucketRange] = []
        edges = []
        while at < until:
            if (found := self._fitting(at, limit)) is None:
                tier = self.finest_tier_at(at)
                bucket = self._steps[tier].bucket_of(at)
                edges.append(found := BucketRange(tier, range(bucket, bucket + 1)))
            if ranges and ranges[-1].tier == found.tier:
                found = found._replace(
                    buckets=range(ranges.pop().buckets.start, found.buckets.stop)
                )
            ranges.append(found)
            at = self._steps[found.tier].start_of(found.buckets.stop)
        start = self._steps[ranges[0].tier].start_of(ranges[0].buckets.start)
        return Cover(
            Span(start, min(int(at), self.span.end)), tuple(ranges), tuple(edges), is_short
        )

    def _fitting(self, at: float, limit: float) -> BucketRange | None:
        """Buckets of the coarsest tier that has one which starts just then and ends in time."""
        coarser: Steps | None = None
        for tier in reversed(range(len(self._steps))):
            steps, kept = self._steps[tier], self.buckets[tier]
            first = steps.bucket_of(at)
            if first in kept and steps.start_of(first) == at:
                stop = kept.stop if limit == math.inf else min(kept.stop, steps.bucket_of(limit))
                if coarser:  # At its next edge, the coarser tier may take over.
                    stop = min(stop, steps.bucket_of(coarser.start_of(coarser.bucket_of(at) + 1)))
                if stop > first:
                    return BucketRange(tier, range(first, stop))
            coarser = steps
        return None

    def points(
        self, since: float, until: float, step: str | None, rolling: str | None
    ) -> SeriesPlan:
        """The points of a series over a span. Without a step, they are the buckets of the finest
        tier that keeps the whole span, or all of it but part of a bucket."""
        since, until = max(since, self.span.start), min(until, self.span.end)
        if step is None:
            tiers = zip(self._steps, self.starts, strict=True)
            steps, first = next((s, start) for s, start in tiers if start - s.seconds <= since)
            if first >= until:
                steps, first = self._steps[self.finest_tier_at(since)], self.span.start
        else:
            steps = self._window.steps_of(length := to_length(step, "step"))
            first = self._first_in_steps(steps, length, until)
        reach = 1 if rolling is None else _steps_in(to_length(rolling, "rolling"), steps)
        buckets = range(steps.bucket_of(max(since, first)), steps.first_bucket_from(until))
        return SeriesPlan(self, steps, buckets, reach, first)

    def _first_in_steps(self, steps: Steps, length: Length, until: float) -> int:
        """From when the tiers can tell those steps apart."""
        if not (tiers := self._window.tiers_within(steps, self.span.end)):
            raise InputError(
                f"a step of {length} is not made of this window's whole buckets; "
                "give a tier's step, or a whole number of them"
            )
        if (first := min(self.starts[tier] for tier in tiers)) >= until:
            raise InputError(
                f"that span is only kept in buckets that are too long for a step of {length}; "
                "give a longer step"
            )
        return first


def _steps_in(rolling: Length, steps: Steps) -> int:
    count, rest = divmod(rolling.seconds, steps.seconds)
    if rest:
        raise InputError(
            f"rolling is a whole number of the series' steps, and {rolling} is not; "
            "for steps of a day, give a number of days, as in step=1d and rolling=30d"
        )
    return count


class SeriesPlan(NamedTuple):
    kept: Kept
    steps: Steps
    buckets: range  # of `steps`, one for each point
    reach: int  # how many steps each point covers
    first: int  # the earliest time that the tiers keep finely enough

    @property
    def whole(self) -> Cover:
        """All the points' steps together."""
        return self._cover(self.buckets.start, self.buckets.stop, self.first)

    def covers(self) -> Iterator[Cover]:
        """The cover of each point, oldest first."""
        # A rolling point may reach back into coarser tiers.
        first = self.first if self.reach == 1 else self.kept.span.start
        return (self._cover(each + 1 - self.reach, each + 1, first) for each in self.buckets)

    def _cover(self, start: int, stop: int, first: int) -> Cover:
        since, until = self.steps.start_of(start), self.steps.start_of(stop)
        is_short = since < max(first, self.kept.whole_from)
        found = self.kept.cover(max(since, first), max(until, since + 1), is_short)
        return found._replace(span=Span(found.span.start, max(until, found.span.end)))
