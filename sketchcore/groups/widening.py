"""Bounds that stay true for a group that may have some of its rows in the overflow group.

Any part of that group may be this one's: at most all the weight that it gained, `up`, less at most
all that it lost, `down`. The estimate stays that of the rows which are known to belong.
"""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np

from sketchcore.core.answers import Estimate, Estimates, Presence, Quantiles, Ranks, Recovery, Top
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.groups.widening_numbers import wider_mean, wider_ranks, wider_sum
from sketchcore.kernels.arrays import MAX_COUNT
from sketchcore.kinds.quantiles.ddsketch import DDSketch

A = TypeVar("A", Estimate, Estimates, Top, Quantiles, Ranks)

FULL = (
    "the sketch reached its max_groups or its size limit, so rows of further groups are in one "
    "overflow group"
)
REMEDY = "Count again with fewer groups, a higher max_groups or a higher size limit"
WHOLE = f"{FULL}; none of them belongs in this answer"
ITSELF = f"{FULL}, whose rows may have any labels"
_PARTIAL = f"{FULL}; some may belong in this answer, so its bounds are wider"


def _both(first: float | None, second: float | None) -> float | None:
    if first is None or second is None or first + second <= 1:
        return None
    return first + second - 1


def warned(answer: A, is_partial: bool) -> A:
    return with_warning(answer, _PARTIAL if is_partial else WHOLE)


def with_warning(answer: A, text: str) -> A:
    return replace(answer, warning=f"{answer.warning}; {text}" if answer.warning else text)


@dataclass(frozen=True)
class Overflow:
    """Each method takes the known rows' answer and their sketch, and the question's arguments."""

    sketch: AnySketch
    up: int
    down: int

    def total(self, known: Estimate, _: object) -> Estimate:
        return replace(known, lower=known.lower - self.down, upper=known.upper + self.up)

    def distinct(self, known: Estimate, _: object) -> Estimate:
        more = self.sketch.distinct()
        confidence = _both(known.confidence, more.confidence)
        if not self.sketch.linear:
            return replace(known, upper=known.upper + more.upper, confidence=confidence)
        # A row may add a key or cancel one. With deletes, groups may cancel each other in the
        # overflow group, and then only the weight that went there bounds its keys.
        moved = self.up + self.down if self.down else min(more.upper, self.up)
        lower, upper = max(known.lower - moved, 0), known.upper + moved
        return replace(known, lower=lower, upper=upper, confidence=confidence)

    def f2(self, known: Estimate, _: object) -> Estimate:
        """The root of F2 is a length, so the triangle inequality holds for it."""
        more = self.sketch.f2()
        reach = min(math.sqrt(max(more.upper, 0)) + 2 * self.down, self.up + self.down)
        lower = max(math.sqrt(max(known.lower, 0)) - reach, 0) ** 2
        upper = (math.sqrt(max(known.upper, 0)) + reach) ** 2
        confidence = _both(known.confidence, more.confidence)
        return replace(
            known, lower=math.floor(lower), upper=math.ceil(upper), confidence=confidence
        )

    def _most_of(self, keys: Batch) -> tuple[list[int], float | None]:
        more = self.sketch.query(keys)
        if more.confidence is None:
            return [self.up] * len(keys), 1.0
        return [min(max(u + self.down, 0), self.up) for u in more.upper.tolist()], more.confidence

    def query(self, known: Estimates, _: object, keys: Batch, *__: Any) -> Estimates:
        most, confidence = self._most_of(keys)
        lower = [max(each - self.down, -MAX_COUNT) for each in known.lower.tolist()]
        upper = [min(u + m, MAX_COUNT) for u, m in zip(known.upper.tolist(), most, strict=True)]
        return replace(
            known,
            lower=np.array(lower, known.lower.dtype),
            upper=np.array(upper, known.upper.dtype),
            confidence=_both(known.confidence, confidence),
        )

    def top(self, known: Top, *_: Any) -> Top:
        most, confidence = self._most_of(Batch.of([row.item for row in known]))
        rows = tuple(
            row._replace(lower=row.lower - self.down, upper=row.upper + more, guaranteed=False)
            for row, more in zip(known, most, strict=True)
        )
        confidence = _both(known.confidence, confidence)
        return replace(known, results=rows, complete=False, confidence=confidence)

    def recover(self, known: Recovery, _: object) -> Recovery:
        return Recovery(False, ())  # its counts are exact or nothing

    def contains(self, known: Presence, _: object, keys: Batch) -> Presence:
        # Another group's key is as good as a false positive, and its chance is unknown.
        present = known.present | self.sketch.contains(keys).present
        return replace(known, present=present, false_positive_rate=1.0)

    @cached_property
    def _buckets(self) -> AnySketch:
        """A delete of a value that overflowed may cancel another one of its bucket among the known
        rows. So a value here stands for any in its bucket, whatever the extremes say."""
        sketch = self.sketch
        return sketch.without_extremes() if isinstance(sketch, DDSketch) else sketch

    def sum(self, known: Estimate, _: object) -> Estimate:
        return wider_sum(known, self._buckets, self.up, self.down)

    def mean(self, known: Estimate, sketch: AnySketch) -> Estimate:
        return wider_mean(known, int(sketch.total().estimate), self._buckets, self.up, self.down)

    def rank(self, known: Ranks, *_: object) -> Ranks:
        return wider_ranks(known, self.up, self.down)

    def quantiles(self, known: Quantiles, sketch: AnySketch, shares: list[float]) -> Quantiles:
        """A rank moves by at most the number of values that are added or taken away."""
        count, least, most = known.total, -sys.float_info.max, sys.float_info.max
        ends = [each.quantiles([0, 1]) for each in (sketch, self._buckets)]
        if not self.down and all(each.confidence for each in ends):
            least = min((e[0].lower for e in ends if e[0].lower is not None), default=least)
            most = max((e[1].upper for e in ends if e[1].upper is not None), default=most)

        def bound(rank: int, side: str, beyond: float) -> float:
            if not 0 <= rank < count or count < 2:
                return beyond
            found: float = getattr(sketch.quantiles(rank / (count - 1))[0], side)
            return found

        rows = []
        for row in known:
            # Two ranks to spare, for rounding.
            lowest = math.floor(row.q * (count + self.up - 1)) - self.up - self.down - 2
            highest = math.floor(row.q * (count + self.up - 1)) + self.down + 2
            lower, upper = bound(lowest, "lower", least), bound(highest, "upper", most)
            rows.append(row._replace(lower=lower, upper=upper))
        return replace(known, results=tuple(rows))
