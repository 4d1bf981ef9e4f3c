"""Which buckets answer for each step's range, and how to allow for their time outside it.

Buckets are whole, and a range may begin or end inside one. Bounds allow for any part of such an
edge. An estimate takes an edge's rows to be spread evenly over the time that it has been filling,
much as Prometheus extrapolates between a range's ends and its samples.

A finer tier may keep the later part of an edge. This is usual, since `[1h]` begins a few seconds
before the oldest of 60 minutes. Only the edge's earlier rows are then spread.
"""

from collections.abc import Sequence
from enum import Enum, auto
from typing import Any, NamedTuple

from sketchcore.core.memory import hold
from sketchcore.core.work import stoppable
from sketchcore.windows.covers import BucketRange, Cover, Kept

SLIVER = 0.1  # Prometheus also overlooks a tenth of an interval when it extrapolates.
_BYTES_A_STEP = 2000

Buckets = tuple[BucketRange, ...]


class Fit(Enum):
    """What to do about a range that begins in a coarse bucket."""

    WHOLE = auto()  # Take the bucket.
    NEAREST = auto()  # Leave it out if it holds only a sliver of the range.
    WITHIN = auto()  # Take only what finer tiers keep of it, which gives a higher lower bound.


class Edge(NamedTuple):
    others: Buckets  # the rest of its cover
    # Adding the counts of these buckets, times these weights, takes out the time outside the range.
    # The weights add up to 0, so `others` may be joined to each.
    terms: list[tuple[Buckets, float]]
    length: int
    filled: float  # the seconds for which it has been filling
    spread: float  # those of them that no finer tier keeps
    inside: float  # those of `spread` that are in the range


class Step(NamedTuple):
    """The range of one step, of which the window keeps at least a part."""

    position: int
    cover: Cover
    edges: list[Edge]
    seconds: float  # the range, less any start that is left out or no longer kept
    is_short: bool  # whether its start is no longer kept

    @property
    def whole(self) -> Cover:
        """Its buckets, as a span of their own."""
        return self.cover._replace(edges=())

    def coarse_seconds(self, length: float, fit: Fit) -> int:
        """The length of a bucket that is too long to resolve the range, or else 0."""
        most = (1 + SLIVER) * length  # so that 1d suits a day of 25 hours
        if fit is Fit.NEAREST:
            coarse = [edge for edge in self.edges if edge.filled > most]
        else:
            coarse = [e for e in self.edges if e.spread > most and e.inside > SLIVER * length]
        return max((edge.length for edge in coarse), default=0)


class Spans:
    """A window's buckets as of one moment."""

    def __init__(self, window: Any, now: float) -> None:
        self._kept: Kept = window.kept()
        self._tiers = [tier.steps for tier in window.shape.window.tiers]
        self._start: int = window.cover().span.start
        self._now = now

    def steps(self, ends: Sequence[float], length: float, fit: Fit) -> list[Step]:
        """The ranges of that length which end at those times, if they are kept and have begun."""
        hold(_BYTES_A_STEP * len(ends))
        steps = []
        for position, end in enumerate(stoppable(ends)):
            since = max(end - length, self._start)
            if since >= min(end, self._now, self._kept.span.end):
                continue
            cover = self._cover(since, end)
            if (later := self._fitted(cover, since, length, fit)) < min(end, self._now):
                since, cover = later, cover if later == since else self._cover(later, end)
            edges = [self._edge(cover, edge, since, end) for edge in cover.edges]
            seconds = length if since == end - length else end - since
            steps.append(Step(position, cover, edges, seconds, end - length < self._start))
        return steps

    def all_until(self, end: float) -> Cover:
        return self._cover(self._start, end)._replace(edges=())

    def _cover(self, since: float, until: float) -> Cover:
        # Nothing has been counted after now, so a range up to now holds all of the newest bucket.
        until = until if until < self._now else self._kept.span.end
        return self._kept.cover(since, until, since < self._kept.whole_from)

    def _times_of(self, edge: BucketRange) -> tuple[int, int, int]:
        """Its start, the time from which a finer tier keeps it or else its end, and its end."""
        steps = self._tiers[edge.tier]
        start, end = steps.start_of(edge.buckets.start), steps.start_of(edge.buckets.stop)
        finer = [each for each in self._kept.starts[: edge.tier] if each < self._now]
        return start, min([end, *finer]), end

    def _fitted(self, cover: Cover, since: float, length: float, fit: Fit) -> float:
        if fit is Fit.WHOLE or not cover.edges:
            return since
        start, split, end = self._times_of(cover.edges[0])
        if not start < since < split:
            return since
        if fit is Fit.WITHIN:
            return split if split < end else since
        is_coarse = split < end or end - start > length
        return split if is_coarse and split - since <= SLIVER * length < since - start else since

    def _edge(self, cover: Cover, edge: BucketRange, since: float, until: float) -> Edge:
        start, split, end = self._times_of(edge)
        spread = min(split, self._now) - start
        inside = min(until, split, self._now) - max(since, start)
        share = inside / spread
        # The edge's rows before the split are all its rows, less those that finer tiers keep.
        later = self._cover(split, end).ranges if split < end else ()
        terms = [((edge,), share - 1), (later, -share)]
        if split >= min(until, end):
            terms.append(((), 1))
        else:
            finer = self._cover(split, min(until, end))
            terms.append((finer.ranges, 1))
            for each in finer.edges:
                inner = self._edge(finer, each, split, until)
                terms += [(inner.others + buckets, weight) for buckets, weight in inner.terms]
        summed: dict[Buckets, float] = {}
        for buckets, weight in terms:
            summed[buckets] = summed.get(buckets, 0) + weight
        others, filled = _without(cover.ranges, edge), min(end, self._now) - start
        return Edge(others, list(summed.items()), end - start, filled, spread, inside)


def _without(ranges: Buckets, edge: BucketRange) -> Buckets:
    others = []
    for tier, buckets in ranges:
        parts = [buckets]
        if tier == edge.tier and edge.buckets.start in buckets:
            parts = [
                range(buckets.start, edge.buckets.start),
                range(edge.buckets.stop, buckets.stop),
            ]
        others += [BucketRange(tier, part) for part in parts if part]
    return tuple(others)
