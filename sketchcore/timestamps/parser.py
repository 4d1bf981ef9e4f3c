"""Defines what one written time means, in Unix seconds.

An ambiguous time is refused, and the message names the option that settles it.
"""

from __future__ import annotations

import re
import time
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime, timedelta, tzinfo
from decimal import Decimal
from typing import NamedTuple

from sketchcore.timestamps.forms import clock_of, fields_of, month_of, patterns_for
from sketchcore.windows import zones
from sketchcore.windows.times import LAST_SECOND, from_iso
from sketchcore.windows.zones import TimeOptionError

UNITS = {"seconds": 1, "milliseconds": 10**3, "microseconds": 10**6, "nanoseconds": 10**9}
# 1973 to 2286. Outside it, a number is as likely 20260102, a spreadsheet's day, or a finer unit.
LEAST, MOST = 10**8, 10**10
# 2001 to 2096. In a finer unit these have 13, 16 or 19 digits, as no date written in digits has.
SAFE_LEAST, SAFE_MOST = 10**9, 4 * 10**9
_SPREADSHEET_DAYS = range(25_569, 73_051)  # 1970 to 2099
_DIGIT_DATES = {8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_NUMBER = r"[0-9]{1,20}([.,][0-9]*)?|[0-9]\.[0-9]{9,}[eE]\+?[01]?[0-9]"
_ISO = r"([0-9]{4}-[0-9]{2}-[0-9]{2}[Tt ]|[0-9]{8}[Tt])[0-9:.,]+([Zz]| UTC| GMT|[+-][0-9:]+)?"
_LONGEST = 200
_DAY = 86_400


class TimeOptionNames(NamedTuple):
    """What messages call the two options, so that their advice can be followed as it stands."""

    time_format: str
    timezone: str


FLAG_NAMES = TimeOptionNames("--time-format", "--timezone")
FIELD_NAMES = TimeOptionNames("time_format", "timezone")  # as in a stream's definition


class UnclearTimeError(Exception):
    """An option is missing, so skipping the row would skip every row like it."""


def _has_year(pattern: str) -> bool:
    return bool(re.search("%[YyGcx]", pattern))


def _checked(pattern: str, option_name: str) -> str:
    """Refuses a pattern that does not give a whole date, by trying it on a sample."""
    pattern = pattern.replace("%F", "%Y-%m-%d").replace("%T", "%H:%M:%S")
    sample = datetime(2001, 2, 3, 4, tzinfo=UTC)
    whole = pattern if _has_year(pattern) else f"%Y {pattern}"
    with suppress(ValueError, re.error):
        if datetime.strptime(sample.strftime(whole), whole).date() == sample.date():
            return " ".join(pattern.split())
    raise TimeOptionError(
        f"{option_name} is {', '.join(UNITS)}, "
        "or a strptime pattern with a whole date, such as '%d/%m/%Y %H:%M'"
    )


class TimeParser:
    """Raises ValueError for a bad cell, and UnclearTimeError if an option would settle it.

    A time with no year is in `year`, or else in the twelve months up to `written_at`. With
    `assume_utc`, times with no zone are read as UTC, and `note` is told. With `learns_order`, the
    first date such as 17/05/2025 settles whether later ones have their day first.
    """

    def __init__(
        self,
        time_format: str | None,
        timezone: str | tzinfo | None,
        note: Callable[[str], None] | None = None,
        *,
        written_at: float | None = None,
        assume_utc: bool = False,
        learns_order: bool = False,
        year: int | None = None,
        names: TimeOptionNames = FIELD_NAMES,
    ) -> None:
        self.names = names
        time_format = "seconds" if time_format == "%s" else time_format
        self.unit = UNITS.get(time_format or "")
        self.pattern = (
            None if self.unit or time_format is None else _checked(time_format, names.time_format)
        )
        self.zone = (
            zones.zone_named(timezone, names.timezone) if isinstance(timezone, str) else timezone
        )
        self.is_day_first: bool | None = None
        self.year = year
        # What the cells so far have been like.
        self.has_lacked_year = self.has_assumed_utc = self.has_met_instants = False
        self._note, self._assume_utc, self._learns_order = note, assume_utc, learns_order
        self._age = 0 if written_at is None else time.time() - written_at

    @property
    def written_at(self) -> float:
        """When the text was written. It moves with the clock, as a pipe may be read for weeks."""
        return time.time() - self._age

    def seconds(self, cell: str) -> float:
        if not (text := " ".join(cell[: _LONGEST + 1].split())):
            raise ValueError("the time is empty")
        if len(cell) > _LONGEST:
            raise ValueError(f"the time {text!r:.60} is over {_LONGEST} characters long")
        if not self.pattern and re.fullmatch(_NUMBER, text):
            return self._of_number(text)
        try:
            moment = self._by_pattern(text, self.pattern) if self.pattern else self._by_form(text)
        except (ValueError, OverflowError):
            if self.pattern:
                problem = f"does not fit {self.names.time_format} {self.pattern!r}"
            elif fields_of(text):
                problem = "names no real day, time of day or zone"
            else:
                problem = (
                    "is not Unix seconds, RFC 3339 or another usual form; "
                    f"{self.names.time_format} takes a pattern for others"
                )
            raise ValueError(f"the time {text!r:.60} {problem}") from None
        return self.of_datetime(moment, text)

    def of_datetime(self, moment: datetime, text: str) -> float:
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=self._zone_for(text))
        else:
            self.has_met_instants = True
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise ValueError(
                f"the time {text!r:.60} came twice or never in {moment.tzinfo}, as the clocks "
                f"changed; write its offset, or give one as {self.names.timezone}"
            )
        return moment.timestamp()

    def _zone_for(self, text: str) -> tzinfo:
        if self.zone is not None:
            return self.zone
        if not self._assume_utc:
            raise UnclearTimeError(
                f"the time {text!r:.60} has no zone; "
                f"give {self.names.timezone}, as in UTC, Europe/Paris or +01:00"
            )
        if self._note and not self.has_assumed_utc:
            self._note(f"times with no zone are taken as UTC; {self.names.timezone} gives another")
        self.has_assumed_utc = True
        return UTC

    def _by_pattern(self, text: str, pattern: str) -> datetime:
        # strptime knows few abbreviations, and forgets the one that it read.
        names = re.findall(r"(?<![A-Za-z])(?:[A-Z]{3,5}|Z)(?![A-Za-z])", text)
        if "%Z" in pattern and names:
            name, pattern = names[-1], pattern.replace("%Z", names[-1])
        else:
            name = next((each for each in names if each in ("Z", "UTC", "GMT")), None)
        if _has_year(pattern):
            moment = datetime.strptime(text, pattern)
        else:
            moment = self._in_its_year(datetime.strptime(f"2000 {text}", f"%Y {pattern}"), text)
        return self._in_named_zone(moment, name, text) if name and not moment.tzinfo else moment

    def _by_form(self, text: str) -> datetime:
        if re.fullmatch(_ISO, text):
            with suppress(ValueError):
                return from_iso(text.upper().replace(" UTC", "Z").replace(" GMT", "Z"))
        if not (fields := fields_of(text)):
            raise ValueError(text)
        if "first" in fields:
            month, day = self._month_and_day(fields, text)
        else:
            month, day = month_of(fields["month"]), int(fields["day"])
        year = fields.get("year", "2000")  # a leap year, which has every day
        if len(year) == 2:
            year = f"{19 if year > '68' else 20}{year}"
        moment = datetime(int(year), month, day, *clock_of(fields))
        if "year" not in fields:
            moment = self._in_its_year(moment, text)
        if offset := fields.get("offset") or fields.get("late_offset"):
            return moment.replace(tzinfo=zones.offset_of(offset))
        name = fields.get("zone") or fields.get("region")
        return self._in_named_zone(moment, name, text) if name else moment

    def _in_named_zone(self, local: datetime, name: str, text: str) -> datetime:
        if "/" in name:
            return local.replace(tzinfo=zones.region_of(name))
        is_mail = bool(re.match(r"[A-Za-z]{3}, [0-9]", text))
        if zone := zones.abbreviated(name, local, self.zone, is_mail):
            return local.replace(tzinfo=zone)
        if name.upper() not in zones.SHARED_NAMES:
            raise ValueError(name)
        raise UnclearTimeError(
            f"the time {text!r:.60} is in {name}, which may mean several zones; "
            f"give {self.names.timezone} the region that calls it so, "
            "as in America/Chicago or Asia/Kolkata"
        )

    def _month_and_day(self, fields: dict[str, str], text: str) -> tuple[int, int]:
        first, second = int(fields["first"]), int(fields["next"])
        if not 0 < min(first, second) <= 12 or max(first, second) > 99:
            raise ValueError(text)
        problem = "does not show whether its day or its month is first"
        if self._learns_order and len(fields["year"]) == 4:
            if max(first, second) > 31:
                raise ValueError(text)
            if max(first, second) > 12 and self.is_day_first is None:
                self.is_day_first = first > 12
            month, day = (second, first) if self.is_day_first else (first, second)
            if month > 12:
                problem = "has its day and month the other way round from other rows"
            elif self.is_day_first is not None or month == day:
                return month, day
        elif len(fields["year"]) == 4 and max(first, second) > 12:
            problem = "is of a form whose order is not guessed"
        raise UnclearTimeError(
            f"the time {text!r:.60} {problem}; "
            f"give {self.names.time_format}, as in {patterns_for(fields)}"
        )

    def _in_its_year(self, moment: datetime, text: str) -> datetime:
        self.has_lacked_year = True
        if self.year:
            return moment.replace(year=self.year)
        # Two days allow for zones, and for clocks that differ.
        latest = datetime.fromtimestamp(self.written_at, UTC) + timedelta(days=2)
        for year in range(latest.year, latest.year - 9, -1):
            with suppress(ValueError):
                if moment.replace(year=year).date() <= latest.date():
                    return moment.replace(year=year)
        raise ValueError(text)

    def _of_number(self, text: str) -> float:
        number = Decimal(text.replace(",", "."))
        unit = self.unit or self._unit_of(int(number))
        self.has_met_instants = True
        # Cut short, since rounding could carry it into the next bucket.
        whole, microseconds = divmod(int(number * 10**6) // unit, 10**6)
        if whole > LAST_SECOND:
            option = self.names.time_format
            raise ValueError(f"the time {text} is past the year 9999; check {option}")
        return whole + microseconds / 10**6

    def _unit_of(self, whole: int) -> int:
        """How many of this number's unit make a second, going by its size."""
        if whole in _SPREADSHEET_DAYS:
            raise UnclearTimeError(
                f"the time {whole} looks like a spreadsheet's count of days; save the column as "
                f"dates, or if it is Unix seconds give {self.names.time_format} seconds"
            )
        if self._spells_a_date(whole):
            raise UnclearTimeError(
                f"the time {whole} looks like a date's digits; "
                f"if so, give {self.names.time_format} '{_DIGIT_DATES[len(str(whole))]}'"
            )
        if LEAST <= whole < MOST:
            return 1
        name = next((name for name, unit in UNITS.items() if LEAST <= whole // unit < MOST), None)
        if name and SAFE_LEAST <= whole // UNITS[name] < SAFE_MOST:
            return UNITS[name]
        raise UnclearTimeError(
            f"the time {whole} does not look like Unix seconds; say what it is, "
            f"as in {self.names.time_format} {name or 'seconds'}, or a pattern such as '%Y%m%d'"
        )

    def _spells_a_date(self, whole: int) -> bool:
        digits = str(whole)
        if len(digits) == 10 and whole < self.written_at + 366 * _DAY:
            return False
        with suppress(KeyError, ValueError):
            year = datetime.strptime(digits, _DIGIT_DATES[len(digits)]).year
            return 1970 <= year <= time.gmtime(self.written_at).tm_year + 1
        return False
