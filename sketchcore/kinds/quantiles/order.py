"""A DDSketch's values in sorted order, each read as the roundest number that it might be.

Any number in a bucket is within the bucket's width, about twice epsilon, of the values there.
Taking the one of fewest digits gives whole numbers and round figures back as they were inserted.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sketchcore.errors import UnsupportedError
from sketchcore.kernels.arrays import Int64s
from sketchcore.kinds.quantiles.extremes import Extremes
from sketchcore.kinds.quantiles.numbers import LARGEST
from sketchcore.kinds.quantiles.scale import Scale

_NO_EXTREMES = Extremes(-math.inf, math.inf, are_exact=False)
# A mean of more buckets takes their middles, which is quicker and no further off.
_MOST_ROUNDED = 2048


@lru_cache(maxsize=2 * _MOST_ROUNDED)
def roundest(scale: Scale, bucket: int) -> float:
    """The bucket's number of fewest significant digits. Outside the range, its edge nearer 0."""
    if bucket < 0:
        return 0.0 - roundest(scale, -bucket)
    estimate, low, high = scale.reading(bucket)
    if bucket == 0 or scale.is_outside(bucket):
        return estimate
    rounded = (float(f"{(low + high) / 2:.{decimals}e}") for decimals in range(17))
    return next((each for each in rounded if low <= each < high), low)


class Order(NamedTuple):
    """Ranks count from 0. An answer that rests on values outside the range is refused."""

    scale: Scale
    buckets: Int64s  # those with a positive count
    reached: Int64s  # the count up to and including each
    extremes: Extremes | None
    is_void: bool  # another bucket is negative
    buckets_of: Callable[[list[float]], list[int]]

    @property
    def size(self) -> int:
        return int(self.reached[-1]) if len(self.reached) else 0

    def value_at(self, rank: int) -> float:
        least, most, are_exact = self.extremes or _NO_EXTREMES
        if are_exact and rank in (0, self.size - 1):
            return most if rank else least
        bucket = self.buckets.item(self.reached.searchsorted(rank, "right"))
        self._require_narrow(bucket)
        return self._value_of(bucket)

    def values_at(self, ranks: Sequence[int]) -> list[float]:
        return list(map(self.value_at, ranks))

    def halves_below(self, values: Sequence[float]) -> list[int]:
        """For each value, twice the count below it, plus the count of its bucket."""
        buckets = self.buckets_of([min(max(value, -LARGEST), LARGEST) for value in values])
        return list(map(self._halves_below, values, buckets))

    def _halves_below(self, value: float, bucket: int) -> int:
        least, most, are_exact = self.extremes or _NO_EXTREMES
        if not least <= value <= most:
            return 0 if value < least else 2 * self.size
        place = int(self.buckets.searchsorted(bucket))
        below = self.reached.item(place - 1) if place else 0
        if place == len(self.buckets) or self.buckets[place] != bucket:
            return 2 * below
        if are_exact and least < most and value in (least, most):
            is_alone = self.reached.item(place) == below + 1
            if is_alone or value != self._value_of(bucket):
                return 1 if value == least else 2 * self.size - 1
        self._require_narrow(bucket)
        return int(below + self.reached.item(place))

    def mean_between(self, start: int, stop: int) -> float:
        """Of the ranks from `start` up to but not including `stop`, of which there are some."""
        least, most, are_exact = self.extremes or _NO_EXTREMES
        ends = {0: least, self.size - 1: most} if are_exact else {}
        known = {rank: value for rank, value in ends.items() if start <= rank < stop}
        first, last = start + (start in known), stop - (stop - 1 in known)
        counts = np.diff(self.reached.clip(first, max(first, last)), prepend=first)
        buckets, counts = self.buckets[counts > 0], counts[counts > 0]
        values, lows, highs = self.scale.readings(buckets).clip(least, most)
        if len(buckets) <= _MOST_ROUNDED:
            values = np.array([self._value_of(bucket) for bucket in buckets.tolist()])
        # Weights under 1 cannot overflow a sum, and a power of two rounds nothing.
        unit = 2.0 ** -(stop - start).bit_length()
        values = np.append(values, list(known.values()))
        weights = np.append(counts, [1] * len(known)) * unit
        is_outside = np.isin(np.abs(buckets), (1, self.scale.side))
        doubt = (highs - lows)[is_outside] @ (counts[is_outside] * unit)
        if doubt > self.scale.epsilon * (np.abs(values) @ weights):
            raise self._outside()
        mean = float(values @ weights) / ((stop - start) * unit)
        return min(max(mean, float(values.min())), float(values.max()))

    def _value_of(self, bucket: int) -> float:
        least, most, _ = self.extremes or _NO_EXTREMES
        return min(max(roundest(self.scale, bucket), least), most)

    def _require_narrow(self, bucket: int) -> None:
        if self.scale.is_outside(bucket):
            least, most, _ = self.extremes or _NO_EXTREMES
            _, low, high = self.scale.reading(bucket)
            if max(low, least) < min(high, most):
                raise self._outside()

    def _outside(self) -> UnsupportedError:
        least, most = self.scale.reading(1)[2], self.scale.reading(self.scale.side)[1]
        return UnsupportedError(
            f"the answer lies among magnitudes under {least:.2g} or over {most:.2g}, which this "
            "sketch counts but cannot tell apart; scale the values, or use a ddsketch with a "
            "smaller min_value or a larger max_value"
        )
