"""Steps cut time into numbered buckets: of a fixed length, or by a time zone's calendar.

Bucket 0 holds time 0, or lies before it, so no time since 1970 has a negative number.
"""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from datetime import date, datetime, time, tzinfo
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.windows.times import LAST_SECOND

DAY = 86_400
MONTH = 2_629_746  # on average, in the Gregorian calendar
UNIT_SECONDS = {"s": 1, "m": 60, "h": 3600, "d": DAY, "w": 7 * DAY, "mo": MONTH}

_LENGTH = re.compile(r"([1-9][0-9]{0,8})(s|mo|m|h|d|w)")
_FIRST_MONDAY = date(1969, 12, 29).toordinal()
_FIRST_YEAR = 1969


class Length(NamedTuple):
    """A length of time as users write it, such as 5m or 1mo."""

    size: int
    unit: str

    @classmethod
    def parse(cls, text: object) -> Length | None:
        """Lengths that give the same buckets parse alike, such as 60m and 1h."""
        if not (isinstance(text, str) and (found := _LENGTH.fullmatch(text))):
            return None
        length = cls(int(found[1]), found[2])
        if length.is_of_calendar:
            return length
        unit = next(unit for unit in "hms" if length.seconds % UNIT_SECONDS[unit] == 0)
        return cls(length.seconds // UNIT_SECONDS[unit], unit)

    @property
    def is_of_calendar(self) -> bool:
        return self.unit in ("d", "w", "mo")

    @property
    def seconds(self) -> int:
        """The usual length. A day with a change of the clocks, or any one month, has another."""
        return self.size * UNIT_SECONDS[self.unit]

    def __str__(self) -> str:
        return f"{self.size}{self.unit}"


class Steps(ABC):
    seconds: int  # the usual length of a bucket

    @abstractmethod
    def bucket_of(self, seconds: float) -> int: ...

    @abstractmethod
    def buckets_of(self, seconds: Floats) -> Int64s: ...

    @abstractmethod
    def start_of(self, bucket: int) -> int: ...

    def first_bucket_from(self, seconds: float) -> int:
        """The first bucket that starts at this time or later."""
        bucket = self.bucket_of(seconds)
        return bucket + (self.start_of(bucket) < seconds)

    def has_edge_at(self, seconds: int) -> bool:
        return self.start_of(self.bucket_of(seconds)) == seconds


@dataclass(frozen=True)
class FixedSteps(Steps):
    seconds: int
    offset: int = 0  # how long after the Unix-aligned time a bucket starts, under `seconds`

    @property
    def _origin(self) -> int:
        return self.offset and self.offset - self.seconds

    def bucket_of(self, seconds: float) -> int:
        return int((seconds - self._origin) // self.seconds)

    def buckets_of(self, seconds: Floats) -> Int64s:
        return ((seconds - self._origin) // self.seconds).astype(np.int64)

    def start_of(self, bucket: int) -> int:
        return max(bucket * self.seconds + self._origin, 0)


@dataclass(frozen=True)
class CalendarSteps(Steps):
    """Days, weeks from Monday, or months, each from a local midnight."""

    length: Length
    zone: tzinfo
    # The next finer steps of a fixed length. A zone's midnight has not always fallen on one of
    # their edges, so it is moved back to the edge before. That keeps the tiers nested.
    grid: FixedSteps

    @property
    def seconds(self) -> int:  # type: ignore[override]
        return self.length.seconds

    def bucket_of(self, seconds: float) -> int:
        # Near the ends of time, a zone's offset could take the date out of Python's range.
        day = datetime.fromtimestamp(min(max(seconds, 0), LAST_SECOND - DAY), self.zone).date()
        if self.length.unit == "mo":
            bucket = (12 * (day.year - _FIRST_YEAR) + day.month - 1) // self.length.size
        else:
            bucket = (day.toordinal() - _FIRST_MONDAY) // (self.seconds // DAY)
        while self.start_of(bucket + 1) <= min(seconds, LAST_SECOND):
            bucket += 1
        return bucket

    def buckets_of(self, seconds: Floats) -> Int64s:
        if not len(seconds):
            return np.empty(0, np.int64)
        first, last = self.bucket_of(seconds.min()), self.bucket_of(seconds.max())
        edges = np.array([self.start_of(each) for each in range(first + 1, last + 1)])
        return first + edges.searchsorted(seconds, "right").astype(np.int64)

    def start_of(self, bucket: int) -> int:
        return _start_in_calendar(self, bucket)


@lru_cache(maxsize=2**14)
def _start_in_calendar(steps: CalendarSteps, bucket: int) -> int:
    if bucket <= 0:
        return 0
    try:
        if steps.length.unit == "mo":
            years, month = divmod(bucket * steps.length.size, 12)
            day = date(_FIRST_YEAR + years, month + 1, 1)
        else:
            day = date.fromordinal(_FIRST_MONDAY + bucket * (steps.seconds // DAY))
    except (ValueError, OverflowError):  # It is past the year 9999.
        return LAST_SECOND + 1
    midnight = math.floor(datetime.combine(day, time(), steps.zone).timestamp())
    return steps.grid.start_of(steps.grid.bucket_of(midnight))
