"""Bounds that stay true for groups that may have lost rows to the overflow group.

Any part of the overflow group may belong to the groups that are asked about. So they may gain up to
`up`, which is all the positive weight that overflowed, and lose up to `down`, which is all the
negative weight. The estimate stays that of the rows which are known to belong.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cached_property
from typing import Any

import numpy as np

from sketchcore.core.answers import (
    A,
    Estimate,
    Estimates,
    Presence,
    Quantiles,
    Rank,
    Ranks,
    Recovery,
    Top,
    both_hold,
    with_warning,
)
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.groups.table import OVERFLOW, Table
from sketchcore.kernels.arrays import MAX_COUNT
from sketchcore.kinds.quantiles.ddsketch import DDSketch
from sketchcore.kinds.quantiles.numbers import LARGEST, SHARE_ROUNDING, rounded

FULL = (
    "the sketch reached its max_groups or its size limit, so rows of further groups are in one "
    "overflow group"
)
REMEDY = "Count again with fewer groups, a higher max_groups or a higher size limit"
WHOLE = f"{FULL}; none of them belongs in this answer"
ITSELF = f"{FULL}, whose rows may have any labels"
_PARTIAL = f"{FULL}; some may belong in this answer, so its bounds are wider"


def warned(answer: A, is_partial: bool) -> A:
    return with_warning(answer, _PARTIAL if is_partial else WHOLE)


@dataclass(frozen=True)
class Overflow:
    """The overflow group, with a method for each question that widens the known rows' answer.

    Each method takes that answer, the known rows' sketch, and the question's arguments.
    """

    sketch: AnySketch
    up: int
    down: int

    def total(self, known: Estimate, _: object) -> Estimate:
        return replace(known, lower=known.lower - self.down, upper=known.upper + self.up)

    def distinct(self, known: Estimate, _: object) -> Estimate:
        more = self.sketch.distinct()
        confidence = both_hold(known.confidence, more.confidence)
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
        confidence = both_hold(known.confidence, more.confidence)
        return replace(
            known, lower=math.floor(lower), upper=math.ceil(upper), confidence=confidence
        )

    def _most_of(self, keys: Batch) -> tuple[list[int], float | None]:
        """The most that each key may have lost to the overflow group, and how sure that is."""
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
            confidence=both_hold(known.confidence, confidence),
        )

    def top(self, known: Top, *_: Any) -> Top:
        most, confidence = self._most_of(Batch.of([row.item for row in known]))
        rows = tuple(
            row._replace(lower=row.lower - self.down, upper=row.upper + more, guaranteed=False)
            for row, more in zip(known, most, strict=True)
        )
        confidence = both_hold(known.confidence, confidence)
        return replace(known, results=rows, complete=False, confidence=confidence)

    def recover(self, known: Recovery, _: object) -> Recovery:
        return Recovery(False, ())  # its counts are exact or nothing

    def contains(self, known: Presence, _: object, keys: Batch) -> Presence:
        # Another group's key is as good as a false positive, and its chance is unknown.
        present = known.present | self.sketch.contains(keys).present
        return replace(known, present=present, false_positive_rate=1.0)

    @cached_property
    def _buckets(self) -> AnySketch:
        """The overflow group's sketch, without the exact extremes that a ddsketch may keep.

        The delete of a value that overflowed may cancel another value of the same counter among the
        known rows. So a value here stands for any in its counter.
        """
        sketch = self.sketch
        return sketch.without_extremes() if isinstance(sketch, DDSketch) else sketch

    def _range(self) -> tuple[float, float] | None:
        """The least and the greatest value that overflowed, if those are known.

        After a delete they are not, since a value may have been cancelled without a trace.
        """
        ends = self._buckets.quantiles([0, 1])
        least, most = ends[0].lower, ends[1].upper
        if self.down or not ends.confidence or least is None or most is None:
            return None
        return least, most

    def sum(self, known: Estimate, _: object) -> Estimate:
        if (ends := self._range()) is None:
            return replace(known, lower=-LARGEST, upper=LARGEST)
        least, most = ends
        loss, gain = self.up * Fraction(min(least, 0)), self.up * Fraction(max(most, 0))
        if not loss and (whole := self._buckets.sum().upper) < LARGEST:
            gain = min(gain, Fraction(whole))
        return replace(
            known,
            lower=rounded(Fraction(known.lower) + loss, -LARGEST),
            upper=rounded(Fraction(known.upper) + gain, LARGEST),
        )

    def mean(self, known: Estimate, sketch: AnySketch) -> Estimate:
        """The mean moves furthest if all that overflowed belongs here, and lies at one end."""
        if (ends := self._range()) is None or known.confidence is None:
            return replace(known, lower=-LARGEST, upper=LARGEST)
        if not (count := int(sketch.total().estimate)):
            return replace(known, lower=ends[0], upper=ends[1])
        lower, upper = (
            (count * Fraction(bound) + self.up * Fraction(end)) / (count + self.up)
            for bound, end in zip((known.lower, known.upper), ends, strict=True)
        )
        return replace(
            known,
            lower=min(known.lower, rounded(lower, -LARGEST)),
            upper=max(known.upper, rounded(upper, LARGEST)),
        )

    def rank(self, known: Ranks, *_: object) -> Ranks:
        """What is gained may all lie on one side of the value, and what is lost on the other."""

        def least(share: float) -> float:
            kept = (share * known.total - self.down) / (known.total + self.up)
            return max(kept - SHARE_ROUNDING, 0.0)

        def wider(row: Rank) -> Rank:
            if row.lower is None or row.upper is None or known.confidence is None:
                return row._replace(lower=0.0, upper=1.0)
            return row._replace(lower=least(row.lower), upper=1 - least(1 - row.upper))

        return replace(known, results=tuple(map(wider, known)))

    def quantiles(self, known: Quantiles, sketch: AnySketch, shares: list[float]) -> Quantiles:
        """A rank moves by at most the number of values that are added or taken away."""
        count, least, most = known.total, -LARGEST, LARGEST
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
            # Two more ranks on each side allow for rounding.
            lowest = math.floor(row.q * (count + self.up - 1)) - self.up - self.down - 2
            highest = math.floor(row.q * (count + self.up - 1)) + self.down + 2
            lower, upper = bound(lowest, "lower", least), bound(highest, "upper", most)
            rows.append(row._replace(lower=lower, upper=upper))
        return replace(known, results=tuple(rows))


def overflow_of(tables: Iterable[Table]) -> Overflow | None:
    """The tables' overflow groups together, if any row has gone to one."""
    total = None
    for table in tables:
        total = with_overflow_of(table, total)
    return total


def with_overflow_of(table: Table, total: Overflow | None) -> Overflow | None:
    """The sum of some overflow groups with one more table's. It changes the sketch of `total`."""
    if not table.has_spilled:
        return total
    sketch, up, down = table.overflow.sketch_of(OVERFLOW), table.spilled_up, table.spilled_down
    if total is None:
        return Overflow(sketch, up, down)
    total.sketch._absorb(sketch)
    return Overflow(total.sketch, total.up + up, total.down + down)
