"""Which buckets answer for each step's range, and how much of each lies outside it.

Buckets are whole, and a range may begin or end inside one. Bounds allow for any part of such an
edge. An estimate takes an edge's rows to be spread evenly over the time that it has been filling,
much as Prometheus extrapolates between a range's ends and its samples.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

from sketchcore.core.answers import Span
from sketchcore.core.memory import hold
from sketchcore.core.work import stoppable
from sketchcore.windows.covers import BucketRange, Cover

_BYTES_A_STEP = 2000
# A bucket this much longer than the range still resolves it, so that 1d suits a day of 25 hours.
_SLACK = 1.1


class Edge(NamedTuple):
    alone: Cover
    rest: Cover | None  # the step's other buckets, if it has any
    outside: float  # the share of its time that is not in the range
    seconds: float  # how long it has been filling


class Step(NamedTuple):
    """The range of one step, of which the window keeps at least a part."""

    position: int
    cover: Cover
    edges: list[Edge]
    seconds: float  # the range, less any part that is no longer kept
    is_short: bool  # whether there is such a part

    @property
    def whole(self) -> Cover:
        """Its buckets, as a span of their own."""
        return self.cover._replace(edges=())

    def coarse_seconds(self, length: float) -> float:
        """The length of a bucket that is too long to resolve the range, or else 0."""
        coarse = [edge.alone.span for edge in self.edges if edge.seconds > _SLACK * length]
        return max((end - start for start, end in coarse), default=0)


def steps_of(window: Any, ends: Sequence[float], length: float, now: float) -> list[Step]:
    """The ranges of that length which end at those times, if they are kept and have begun."""
    hold(_BYTES_A_STEP * len(ends))
    kept = window.cover().span
    # Nothing has been counted after now, so a range up to now holds all of the newest bucket.
    asked = {
        position: (max(end - length, kept.start), end if end < now else max(kept.end, end))
        for position, end in enumerate(ends)
        if end > kept.start and end - length < now
    }
    steps = []
    covers = window.covers(asked.values())
    for (position, (since, until)), cover in zip(stoppable(asked.items()), covers, strict=True):
        if cover:
            edges = [_edge(window, cover, each, since, until, now) for each in cover.edges]
            is_short = ends[position] - length < kept.start
            seconds = ends[position] - kept.start if is_short else length
            steps.append(Step(position, cover, edges, seconds, is_short))
    return steps


def _edge(
    window: Any, cover: Cover, edge: BucketRange, since: float, until: float, now: float
) -> Edge:
    steps, bucket = window.shape.window.tiers[edge.tier].steps, edge.buckets.start
    span = Span(steps.start_of(bucket), steps.start_of(bucket + 1))
    end = min(span.end, now)
    inside = min(until, end) - max(since, span.start)
    others = [
        BucketRange(tier, part)
        for tier, buckets in cover.ranges
        for part in (
            (range(buckets.start, bucket), range(bucket + 1, buckets.stop))
            if tier == edge.tier and bucket in buckets
            else (buckets,)
        )
        if part
    ]
    rest = Cover(cover.span, tuple(others)) if others else None
    return Edge(Cover(span, (edge,)), rest, 1 - inside / (end - span.start), end - span.start)
