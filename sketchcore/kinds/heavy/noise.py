"""Bounds on a count, read from the other counters of a table that has no random signs.

A key's bucket is random, so what other keys add to it is like any other counter of the row: it
is among the `rank` highest with chance rank / width, and so for the lowest. That needs nothing of
the stream, so it holds for negative counts too, whether or not a counter shows them.
"""

import numpy as np

from sketchcore.kernels.arrays import MAX_COUNT, Int64s


def _difference(left: Int64s, right: Int64s) -> Int64s:
    """left - right, held within the range of a count."""
    floor, ceiling = np.maximum(right, 0) - MAX_COUNT, np.minimum(right, 0) + MAX_COUNT
    difference: Int64s = np.clip(left, floor, ceiling) - right
    return difference


def _median_of_rows(values: Int64s) -> Int64s:
    median: Int64s = np.sort(values, axis=0)[(len(values) - 1) // 2].copy()
    return median


class Noise:
    """Each row's middle counter, and its `rank`-th highest and lowest. Rank 0 assumes no noise."""

    def __init__(self, table: Int64s, rank: int) -> None:
        if rank:
            levels = np.sort(table, axis=1)[:, [(table.shape[1] - 1) // 2, -rank, rank - 1]]
        else:
            levels = np.zeros((len(table), 3), np.int64)
        self._middle, self._high, self._low = np.hsplit(levels, 3)

    def bounds(self, counters: Int64s) -> tuple[Int64s, Int64s, Int64s]:
        """Estimate, lower and upper, from a column of counters for each key."""
        estimate, lower, upper = (
            _median_of_rows(_difference(counters, level))
            for level in (self._middle, self._high, self._low)
        )
        return estimate, lower, upper

    def largest_magnitude(self, table: Int64s) -> int:
        """The bound for a key that had the most extreme counter in every row."""
        extremes = np.column_stack([table.min(axis=1), table.max(axis=1)])
        _, lower, upper = self.bounds(np.maximum(extremes, -MAX_COUNT))
        return max(0, -int(lower[0]), int(upper[1]))
