"""The magnitude that only so many of a table's counters pass, kept current through small writes.

The level is rounded up to five significant bits, so that it seldom moves. The kernel then need
only count the counters that reach a few such levels near it. The answer depends on the counters
alone, and not on when they were last scanned.
"""

from collections.abc import Iterable

import numpy as np

from sketchcore.arrays import Int64s

_BITS = 5
_MARKS_PER_RANK = 4


def _step(magnitude: int) -> int:
    return 1 << max(magnitude.bit_length() - _BITS, 0)


def _rounded_down(magnitude: int) -> int:
    return magnitude - magnitude % _step(magnitude)


def _marks_near(magnitudes: Int64s, rank: int) -> list[tuple[int, int]]:
    position, level = magnitudes.size - 1 - rank, 0
    if np.count_nonzero(magnitudes) > rank:
        magnitudes.partition(position)
        level = _rounded_down(magnitudes.item(position))
    # One step to spare on each side, so that a level that wavers causes no scans.
    level, marks = _rounded_down(max(level - 1, 0)), []
    for _ in range(_MARKS_PER_RANK):
        marks.append((level, int(np.count_nonzero(magnitudes.view(np.uint64) >= level))))
        level += _step(level)
    return marks


class Tally:
    """`marks`, for `signed_add`, pairs a level with how many magnitudes are at least that."""

    def __init__(self, cells: Int64s, ranks: Iterable[int]) -> None:
        magnitudes = np.abs(cells).reshape(-1)
        marks = {mark for rank in ranks for mark in _marks_near(magnitudes, rank)}
        self.marks = np.array(sorted(marks), np.uint64)

    def level(self, rank: int) -> int | None:
        """At most `rank` magnitudes are above this. None if it has moved away from the marks."""
        below = None
        for level, reached in self.marks.tolist():
            if reached <= rank:
                is_next = below is not None and below + _step(below) == level
                return level - 1 if is_next else None
            below = level
        return None
