"""Bounds that hold for the span that was asked, though whole buckets answer for it.

An **edge** is a bucket that lies partly outside the span. Any part of its rows may be outside too,
so the truth is the answer of all the buckets, less some part of the edges. The estimate stays that
of all the buckets, and the bounds widen. A delete has the time of its insert, so both lie on the
same side, and an edge is taken to hold no negative count.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any

import numpy as np

from sketchcore.core.answers import (
    DEFAULT_K,
    Estimate,
    Estimates,
    Presence,
    Quantiles,
    Rank,
    Ranks,
    Recovery,
    Top,
    both_hold,
    threshold_of,
    with_warning,
)
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.kernels.arrays import MAX_COUNT
from sketchcore.kinds.quantiles.numbers import LARGEST, SHARE_ROUNDING, rounded

TOO_FAR_BACK = (
    "the span reaches back past what the window keeps, so the answer lacks any earlier rows; "
    "ask about a shorter span, or the whole window"
)


def of_short_span(answer: Any) -> Any:
    """The answer, promising nothing, for a span whose start is no longer kept."""
    if isinstance(answer, Recovery):
        return replace(answer, complete=False)
    if isinstance(answer, Top):
        rows = tuple(row._replace(guaranteed=False) for row in answer)
        answer = replace(answer, results=rows, complete=False)
    if isinstance(answer, Presence):
        return answer
    return with_warning(replace(answer, confidence=None), TOO_FAR_BACK)


def _less(known: Any, least: Any, most: Any) -> tuple[Any, Any]:
    """The bounds of a count, once some part of a count from `least` to `most` is taken from it."""
    floor = min(known.lower, 0) if least >= 0 or known.lower >= 0 else -MAX_COUNT
    return max(known.lower - max(most, 0), floor), min(known.upper - min(least, 0), MAX_COUNT)


@dataclass(frozen=True)
class Edges:
    """The rows of the edges, with a method for each question that widens the whole answer.

    Each method takes that answer, the sketch that gave it, and the question's arguments.
    """

    sketch: AnySketch

    @classmethod
    def of(cls, sketch: AnySketch) -> Edges | None:
        """None if the edges hold nothing."""
        if sketch.linear:
            return None if sketch.is_cancelled() else cls(sketch)
        count = sketch.total() if "total" in sketch.questions else sketch.distinct()
        return cls(sketch) if count.estimate else None

    @property
    def weight(self) -> int:
        return max(int(self.sketch.total().estimate), 0)

    def total(self, known: Estimate, _: object) -> Estimate:
        edge = self.sketch.total()
        lower, upper = _less(known, edge.lower, edge.upper)
        confidence = both_hold(known.confidence, edge.confidence)
        return replace(known, lower=lower, upper=upper, confidence=confidence)

    def distinct(self, known: Estimate, _: object) -> Estimate:
        edge = self.sketch.distinct()
        confidence = both_hold(known.confidence, edge.confidence)
        return replace(known, lower=max(known.lower - edge.upper, 0), confidence=confidence)

    def f2(self, known: Estimate, _: object) -> Estimate:
        """The root of F2 is a length, so the triangle inequality holds for it."""
        edge = self.sketch.f2()
        reach = math.sqrt(max(edge.upper, 0))
        lower = math.floor(max(math.sqrt(max(known.lower, 0)) - reach, 0) ** 2)
        upper = math.ceil((math.sqrt(max(known.upper, 0)) + reach) ** 2)  # if weights have signs
        confidence = both_hold(known.confidence, edge.confidence)
        return replace(known, lower=lower, upper=upper, confidence=confidence)

    def query(self, known: Estimates, _: object, keys: Batch, *__: Any) -> Estimates:
        edge = self.sketch.query(keys)
        pairs = [_less(k, e.lower, e.upper) for k, e in zip(known, edge, strict=True)]
        return replace(
            known,
            lower=np.array([lower for lower, _ in pairs], known.lower.dtype),
            upper=np.array([upper for _, upper in pairs], known.upper.dtype),
            confidence=both_hold(known.confidence, edge.confidence),
        )

    def top(self, known: Top, _: object, k: int | None, phi: float | None) -> Top:
        edge = self.sketch.query(Batch.of([row.item for row in known]))
        has_room = len(known) < (k or (DEFAULT_K if phi is None else math.inf))
        lists_all = known.complete and has_room and not phi
        if phi is not None:
            needed = threshold_of(phi, known.total) + 1
        else:  # No key that is left out has more than a key that was guaranteed.
            needed = 1 if lists_all else min((r.lower for r in known if r.guaranteed), default=0)
        rows = []
        for row, of_edge in zip(known, edge, strict=True):
            lower, upper = _less(row, of_edge.lower, of_edge.upper)
            is_sure = row.guaranteed and lower >= needed
            rows.append(row._replace(lower=lower, upper=upper, guaranteed=is_sure))
        are_all_sure = known.complete and phi is None and all(row.guaranteed for row in rows)
        confidence = both_hold(known.confidence, edge.confidence)
        return replace(
            known, results=tuple(rows), complete=lists_all or are_all_sure, confidence=confidence
        )

    def recover(self, known: Recovery, _: object) -> Recovery:
        """Its counts are exact or nothing, so the keys that the edges hold are left out."""
        edge = self.sketch.recover()
        unsure = {row.item for row in edge.results}
        rows = [row for row in known.results if edge.complete and row.item not in unsure]
        return Recovery(False, tuple(rows))

    def contains(self, known: Presence, _: object, keys: Batch) -> Presence:
        # A key in a bucket that the span cuts may have come outside the span. It would then be a
        # false positive, at a rate that we cannot know.
        is_unsure = self.sketch.contains(keys).present.any()
        return replace(known, false_positive_rate=1.0) if is_unsure else known

    def sum(self, known: Estimate, sketch: AnySketch) -> Estimate:
        ends, all_ends = _ends_of(self.sketch), _ends_of(sketch)
        if ends is None or all_ends is None:
            return replace(known, lower=-LARGEST, upper=LARGEST)
        least, most = map(Fraction, ends)
        loss, gain = self.weight * max(most, Fraction()), self.weight * -min(least, Fraction())
        if not gain and (whole := self.sketch.sum().upper) < LARGEST:
            loss = min(loss, Fraction(whole))
        lower = rounded(Fraction(known.lower) - loss, -LARGEST)
        upper = rounded(Fraction(known.upper) + gain, LARGEST)
        floor = min(known.lower, 0.0) if all_ends[0] >= 0 else -LARGEST
        return replace(known, lower=max(lower, floor), upper=upper)

    def mean(self, known: Estimate, sketch: AnySketch) -> Estimate:
        """The mean moves furthest if all of the edges is outside, and lies at one end."""
        ends, all_ends = _ends_of(self.sketch), _ends_of(sketch)
        if ends is None or all_ends is None:
            return replace(known, lower=-LARGEST, upper=LARGEST)
        lower, upper = all_ends
        count, weight = int(sketch.total().estimate), self.weight
        if count > weight:
            least, most = (
                (count * Fraction(bound) - weight * Fraction(end)) / (count - weight)
                for bound, end in zip((known.lower, known.upper), reversed(ends), strict=True)
            )
            lower, upper = max(lower, rounded(least, -LARGEST)), min(upper, rounded(most, LARGEST))
        return replace(known, lower=min(known.lower, lower), upper=max(known.upper, upper))

    def rank(self, known: Ranks, *_: object) -> Ranks:
        """What is outside may all lie on one side of the value."""
        weight = self.weight

        def least(share: float) -> float:
            if share == 1 or known.total <= weight:
                return float(share == 1)
            return max((share * known.total - weight) / (known.total - weight) - SHARE_ROUNDING, 0)

        def wider(row: Rank) -> Rank:
            if row.lower is None or row.upper is None:
                return row
            return row._replace(lower=least(row.lower), upper=1 - least(1 - row.upper))

        return replace(known, results=tuple(map(wider, known)))

    def quantiles(self, known: Quantiles, sketch: AnySketch, _: object) -> Quantiles:
        """A quantile is lowest if the values outside all lie above it, and highest if below."""
        last, weight = known.total - 1, self.weight
        if last < 1:
            return known
        # One more rank on each side allows for rounding.
        lowest = [max(math.floor(row.q * (last - weight)) - 1, 0) / last for row in known]
        highest = [min(math.ceil(r.q * (last - weight)) + weight + 1, last) / last for r in known]
        rows = zip(known, sketch.quantiles(lowest), sketch.quantiles(highest), strict=True)
        wider = (row._replace(lower=low.lower, upper=high.upper) for row, low, high in rows)
        return replace(known, results=tuple(wider))


def _ends_of(sketch: AnySketch) -> tuple[float, float] | None:
    """Bounds on the least and the greatest value, unless deletes have made them void."""
    ends = sketch.quantiles([0, 1])
    least, most = ends[0].lower, ends[1].upper
    return None if not ends.confidence or least is None or most is None else (least, most)
