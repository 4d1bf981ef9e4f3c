"""Sums, means and ranks from buckets' counts, for one sketch or for many small groups at once."""

from __future__ import annotations

import math
import sys
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Floats, Int64s, UInt64s
from sketchcore.kinds.quantiles.extremes import Extremes
from sketchcore.kinds.quantiles.numbers import LARGEST
from sketchcore.kinds.quantiles.scale import Scale

_STRIDE = 2**32  # more than a scale has buckets
_ROUNDING = sys.float_info.epsilon  # twice what one operation can lose, as a share of its result

# A row of estimate, lower and upper for each histogram; and which are wide for lack of range.
Answers = tuple[Floats, NDArray[np.bool_]]


class Histograms:
    """End to end, each with `lengths` buckets, in rising order, whose counts are positive.

    None is empty. A histogram's answers are the same to the last bit whatever lies beside it.
    """

    def __init__(
        self,
        scale: Scale,
        buckets: Int64s,
        counts: Int64s,
        lengths: Int64s,
        extremes: Extremes | None = None,
    ) -> None:
        self._buckets, self._counts, self._lengths = buckets, counts.astype(np.float64), lengths
        self._whole_counts = counts
        self._owners = np.arange(len(lengths)).repeat(lengths)
        self._totals = self._each(self._counts)
        self._is_outside = np.isin(np.abs(buckets), (1, scale.side))
        self._readings = scale.readings(buckets)
        if extremes:
            self._readings = self._readings.clip(extremes.least, extremes.most)
        self._slack = (lengths + 8) * _ROUNDING  # more than a sum over the buckets can lose

    def _each(self, terms: NDArray[np.generic]) -> Floats:
        return np.bincount(self._owners, terms.astype(np.float64), len(self._lengths)).astype(float)

    def means(self) -> Answers:
        """Each value lies between its bucket's edges, so the mean lies between theirs."""
        shares, ends = self._counts / self._totals[self._owners], self._lengths.cumsum()
        least, most = self._readings[1, ends - self._lengths], self._readings[2, ends - 1]
        columns = []
        with np.errstate(all="ignore"):  # at the ends of the doubles; fmax and fmin drop a NaN
            for edges, outwards in zip(self._readings, (0, -1, 1), strict=True):
                terms = shares * edges
                margin = self._slack * self._each(np.abs(terms))
                margin += math.ulp(0) * self._each(edges != 0)
                columns.append(self._each(terms) + (outwards * margin if outwards else 0))
        lower, upper = np.fmax(columns[1], least), np.fmin(columns[2], most)
        rows = np.stack([columns[0].clip(lower, upper), lower, upper], axis=1)
        return rows, self._each(self._is_outside) > 0

    def sums(self) -> Answers:
        """What would pass the largest double stops there."""
        means, is_wide = self.means()
        slack = np.where(self._totals > 1, self._slack, 0)[:, None] * [0, -1, 1]
        with np.errstate(all="ignore"):
            sums = (means * self._totals[:, None] * (1 + slack * np.sign(means))).clip(
                -LARGEST, LARGEST
            )
        return sums, is_wide | (np.abs(sums) == LARGEST).any(axis=1)

    @cached_property
    def _index(self) -> tuple[Int64s, UInt64s]:
        """Each bucket's place in one rising order, and the count before it, modulo 2^64."""
        before = np.zeros(len(self._buckets) + 1, np.uint64)
        self._whole_counts.astype(np.uint64).cumsum(out=before[1:])
        return self._owners * _STRIDE + self._buckets, before

    def ranks(self, value: float, bucket: int) -> Answers:
        """Only the value's own bucket is in doubt. The estimate spreads that one evenly."""
        places, before = self._index
        wanted = np.arange(len(self._lengths)) * _STRIDE + bucket
        after = places.searchsorted(wanted)
        under = (before[after] - before[self._lengths.cumsum() - self._lengths]).astype(np.float64)
        at = np.minimum(after, len(places) - 1)
        own, (_, low, high) = self._counts[at] * (places[at] == wanted), self._readings[:, at]
        under += own * (high <= value)
        doubtful = own * ((low <= value) & (value < high))
        with np.errstate(all="ignore"):
            part = np.where(doubtful > 0, (value - low) / (high - low), 0)
            counts = np.stack([under + part * doubtful, under, under + doubtful], axis=1)
            # Smaller counts are exact as doubles.
            slack = np.where(self._totals < 2**53, 0, 2 * self._slack)[:, None] * [0, -1, 1]
            shares = (counts / self._totals[:, None] * (1 + slack)).clip(0, 1)
        return shares, (doubtful > 0) & self._is_outside[at]
