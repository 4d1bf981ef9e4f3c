"""The magnitude that only so many of a table's counters pass, kept current through small writes.

The level is rounded up to five significant bits, so that it seldom moves. The kernel then need
only count the counters that reach a few such levels near it. The answer depends on the counters
alone, and not on when they were last scanned.
"""

from collections.abc import Iterable

import numpy as np

from sketchcore.kernels.arrays import Int64s

_BITS = 5
_MARKS_PER_RANK = 4
_SAMPLE = 4096


def _step(magnitude: int) -> int:
    return 1 << max(magnitude.bit_length() - _BITS, 0)


def _rounded_down(magnitude: int) -> int:
    return magnitude - magnitude % _step(magnitude)


def _marks_near(magnitudes: Int64s, rank: int, stride: int) -> list[tuple[int, int]]:
    """Around the level that every `stride`-th magnitude suggests. The counts are of them all."""
    sample = np.sort(magnitudes[::stride])
    level = _rounded_down(sample.item(-1 - rank // stride))
    # One step to spare on each side, so that a level that wavers causes no scans.
    level, marks = _rounded_down(max(level - 1, 0)), []
    for _ in range(_MARKS_PER_RANK):
        marks.append((level, int(np.count_nonzero(magnitudes.view(np.uint64) >= level))))
        level += _step(level)
    return marks


def _marks_around(magnitudes: Int64s, rank: int) -> list[tuple[int, int]]:
    marks = _marks_near(magnitudes, rank, max(magnitudes.size // _SAMPLE, 1))
    return marks if marks[0][1] > rank >= marks[-1][1] else _marks_near(magnitudes, rank, 1)


class Tally:
    """`marks`, for `signed_add`, pairs a level with how many magnitudes are at least that."""

    def __init__(self, cells: Int64s, ranks: Iterable[int]) -> None:
        magnitudes = np.abs(cells).reshape(-1)
        marks = {mark for rank in ranks for mark in _marks_around(magnitudes, rank)}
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
