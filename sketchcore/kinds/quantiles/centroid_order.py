"""What a t-digest's centroids say of its values in sorted order. Ranks count from 0.

Bounds rest on what is certain: a centroid has one value at its least, one at its greatest, and the
others between. Estimates are interpolated between the centroids' means, and kept within the bounds.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.kernels.centroids import Centroids


class Bounded(NamedTuple):
    estimate: NDArray[Any]
    lower: NDArray[Any]
    upper: NDArray[Any]


class _Arrangement(NamedTuple):
    """Some values in order, and the weight before each and after the last."""

    values: Floats
    reached: Int64s

    @classmethod
    def of(cls, values: Floats, weights: Int64s) -> _Arrangement:
        order = values.argsort(kind="stable")
        return cls(values[order], np.append(0, weights[order].cumsum()))

    def at(self, ranks: Int64s) -> Floats:
        return self.values[self.reached.searchsorted(ranks, "right") - 1]

    def under(self, values: Floats, side: Literal["left", "right"]) -> Int64s:
        return self.reached[self.values.searchsorted(values, side)]


class CentroidOrder:
    def __init__(self, rows: Centroids) -> None:
        """The rows are sorted by their means, and nothing else has them."""
        self._rows, self.size = rows, int(rows["weight"].sum())
        self._is_point = rows["least"] == rows["most"]
        points, wide = rows[self._is_point], rows[~self._is_point]
        self._points, self._wide = _Arrangement.of(points["mean"], points["weight"]), wide

    @cached_property
    def _extremes(self) -> tuple[_Arrangement, _Arrangement]:
        """The values if each is as low as it can be, and if each is as high."""
        rows, wide = self._rows, self._wide
        weights = np.append(rows["weight"] - ~self._is_point, np.ones(len(wide), np.int64))
        lowest = _Arrangement.of(np.append(rows["least"], wide["most"]), weights)
        return lowest, _Arrangement.of(np.append(rows["most"], wide["least"]), weights)

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        """Values, and the estimated weight under each in the centroids that are not points."""
        if not len(wide := self._wide):
            return np.zeros(1), np.zeros(1)
        reached = wide["weight"].cumsum().astype(np.float64)
        before = np.append(0, reached[:-1])
        starts = np.minimum.accumulate(wide["least"][::-1])[::-1]
        ends = np.maximum.accumulate(wide["most"])
        # Where no centroid reaches across from one to the next, the weight so far is known.
        is_gap = np.concatenate([[True], ends[:-1] <= starts[1:], [True]])
        is_used = np.stack([is_gap[:-1], np.ones(len(wide), np.bool_), is_gap[1:]], axis=1)
        values = np.stack([starts, wide["mean"], ends], axis=1)
        weights = np.stack([before, (before + reached) / 2, reached], axis=1)
        return values[is_used], weights[is_used]

    def at_ranks(self, ranks: Sequence[int]) -> Bounded:
        """The value at each rank, which is under `size`."""
        wanted = np.array(ranks, np.int64)
        lower, upper = (each.at(wanted) for each in self._extremes)
        values = np.union1d(self._points.values, self._curve[0] if len(self._wide) else [])
        spread = _interpolated(values, *self._curve)
        # A point is a step, so each value has the weight under it and then that up to it.
        steps = [self._points.under(values, side) + spread for side in ("left", "right")]
        weights = np.stack(steps, axis=1).reshape(-1)
        estimate = _interpolated(wanted + 0.5, weights, values.repeat(2))
        return Bounded(estimate.clip(lower, upper), lower, upper)

    def counts(self, values: Floats, side: Literal["left", "right"]) -> Bounded:
        """How many values are under each one; with "right", at or under it. All are integers."""
        upper, lower = (each.under(values, side) for each in self._extremes)
        spread = _interpolated(values, *self._curve).round().clip(max=np.nextafter(2.0**63, 0))
        points = self._points.under(values, side)
        estimate = points + spread.astype(np.int64).clip(lower - points, upper - points)
        return Bounded(estimate, lower, upper)

    def values_at(self, ranks: Sequence[int]) -> list[float]:
        return list(self.at_ranks(ranks).estimate.tolist())

    def halves_below(self, values: Sequence[float]) -> list[int]:
        """For each value, twice the count below it, plus the count equal."""
        asked = np.array(values, np.float64)
        below, up_to = self.counts(asked, "left").estimate, self.counts(asked, "right").estimate
        return [a + b for a, b in zip(below.tolist(), up_to.tolist(), strict=True)]

    def mean_between(self, start: int, stop: int) -> float:
        """Of the ranks from `start` up to but not including `stop`, of which there are some."""
        counts = np.diff(self._rows["weight"].cumsum().clip(start, stop), prepend=start)
        # Weights under 1 cannot overflow a sum, and a power of two rounds nothing.
        unit = 2.0 ** -(stop - start).bit_length()
        mean = float(self._rows["mean"] @ (counts * unit)) / ((stop - start) * unit)
        first, last = self.values_at([start, stop - 1])
        return min(max(mean, first), last)


def _interpolated(at: Floats, xs: Floats, ys: Floats) -> Floats:
    """As `np.interp`, which fails where a slope or a difference is too large for a double."""
    after = xs.searchsorted(at, "right")
    left, right = np.maximum(after - 1, 0), np.minimum(after, len(xs) - 1)
    x0, x1, y0, y1 = xs[left], xs[right], ys[left], ys[right]
    with np.errstate(all="ignore"):
        half = np.where(np.isinf(x1 - x0), 0.5, 1)
        share = np.where(left == right, 0, (at * half - x0 * half) / (x1 * half - x0 * half))
        found = np.where(np.isinf(y1 - y0), y0 * (1 - share) + y1 * share, y0 + (y1 - y0) * share)
    return found.clip(y0, y1)
