"""The years of times that have none, as in syslog."""

from datetime import UTC, datetime, timedelta

import numpy as np

from app.readers.cells.arrays import Floats, Mask
from sketchcore.kernels.arrays import Int64s

LEAP_YEAR = 2000  # which has every day, so a time is first placed in it
_START = datetime(LEAP_YEAR, 1, 1, tzinfo=UTC).timestamp()
_DAY = 86_400
_YEAR = 366 * _DAY
# A log goes forwards, but for some disorder. A longer step than these is a change of year.
_MOST_BACK, _MOST_AHEAD = 305 * _DAY, 335 * _DAY


class Years:
    """Of one file, whose first line is of the year `first`, if the user gave that.

    Otherwise each time is first put in the twelve months up to when the file was written. Where
    those months begin within a run of lines, the lines on their late side move a year back.
    """

    def __init__(self, first: int | None) -> None:
        self._first = first
        self._previous: tuple[float, int] | None = None  # the latest time, and its shift in years

    def of(self, seconds: Floats, written_at: float) -> tuple[Int64s, Mask]:
        """For times in LEAP_YEAR: each one's year, and where that is after the file was written.

        A time that could not be placed has the year of the one before it.
        """
        end = datetime.fromtimestamp(written_at, UTC) + timedelta(days=2)  # for zones and clocks
        is_placed = (seconds > _START - _DAY) & (seconds < _START + _YEAR + _DAY)
        if not is_placed.any():
            return np.full(len(seconds), self._first or end.year), is_placed
        places = seconds[is_placed]
        years = np.full(len(places), self._first or end.year)
        if not self._first:
            years -= places > end.replace(year=LEAP_YEAR).timestamp()
        times = places + years * _YEAR
        time, shift = self._previous or (times[0], 0)
        steps = np.diff(times, prepend=time)
        most_back = _YEAR // 2 if self._first else _MOST_BACK  # nothing else shows New Year then
        shifts = shift + np.cumsum(steps < -most_back) - np.cumsum(steps > _MOST_AHEAD)
        if not (self._first or self._previous):
            shifts -= shifts.max()
        self._previous = times[-1], shifts[-1]
        rows = np.maximum(is_placed.cumsum() - 1, 0)
        return (years + shifts)[rows], (shifts[rows] > 0) & (self._first is None)
