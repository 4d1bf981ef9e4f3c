"""The cells of a time column as Unix seconds. Nothing ambiguous is guessed."""

import re
from contextlib import suppress
from datetime import UTC, date, datetime, tzinfo
from decimal import Decimal
from functools import lru_cache
from typing import Any
from zoneinfo import ZoneInfo

from app.records.options import FileError
from sketchcore.windows.times import LAST_SECOND, from_iso

_UNITS = {"seconds": 1, "milliseconds": 10**3, "microseconds": 10**6, "nanoseconds": 10**9}
# 1973 to 5138. Outside it, a number is more likely 20260102, a spreadsheet's day, or a finer unit.
_LEAST, _MOST = 10**8, 10**11
_SPREADSHEET_DAYS = range(25_569, 73_051)  # 1970 to 2099
_NUMBER = re.compile(r"[0-9]{1,20}(\.[0-9]*)?")
_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}|[0-9]{8}T")
_OTHER_DATE = re.compile(r"([0-9]{1,4})([/.-])[0-9]{1,2}\2([0-9]{1,4})(.*)")
_ZONE_APART = re.compile(r" (?:UTC|GMT|Z|([+-][0-9:]{2,5}))$")


class UnclearTimeError(Exception):
    """An option is missing, so skipping the row would skip every row like it."""


def _zone(name: str) -> tzinfo | None:
    with suppress(ValueError):
        return UTC if name.upper() == "UTC" else datetime.strptime(name, "%z").tzinfo
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise FileError(
            f"--timezone {name} is unknown; give one such as UTC, Europe/Paris or +01:00"
        ) from None


def _check_pattern(pattern: str) -> None:
    sample = datetime(2001, 2, 3, 4, tzinfo=UTC)
    with suppress(ValueError, re.error):
        if datetime.strptime(sample.strftime(pattern), pattern).date() == sample.date():
            return
    raise FileError(
        f"--time-format is {', '.join(_UNITS)}, "
        "or a strptime pattern with a whole date, such as '%d/%m/%Y %H:%M'"
    )


def _patterns_for(written: re.Match[str]) -> str:
    first, mark, last, rest = written.groups()
    clock = ["", " %H:%M", " %H:%M:%S"][min(rest.count(":"), 2)]
    if rest.upper().endswith(("AM", "PM")):
        clock = clock.replace("%H", "%I") + " %p"
    year = "%Y" if len(last) == 4 else "%y"
    orders = [("%Y", "%m", "%d")] if len(first) == 4 else [("%d", "%m", year), ("%m", "%d", year)]
    return " or ".join(f"'{mark.join(order)}{clock}'" for order in orders)


class TimeParser:
    """Raises ValueError for a bad cell, and UnclearTimeError if an option would settle it."""

    def __init__(self, time_format: str | None, timezone: str | None) -> None:
        self._unit = _UNITS.get(time_format or "")
        self._pattern = None if self._unit else time_format
        if self._pattern is not None:
            _check_pattern(self._pattern)
        self._zone = None if timezone is None else _zone(timezone)
        self._of_text = lru_cache(2**16)(self._parse)

    def seconds(self, cell: Any) -> float:
        if type(cell) is str:
            return self._of_text(cell)
        if isinstance(cell, datetime):
            return self._of_datetime(cell, str(cell))
        if isinstance(cell, date):
            return self._of_datetime(datetime(cell.year, cell.month, cell.day), str(cell))
        if cell is None or type(cell) in (int, float, Decimal):
            return self._of_text("" if cell is None else format(Decimal(str(cell)), "f"))
        raise ValueError(f"the time {cell!r:.60} is neither text nor a number")

    def _parse(self, cell: str) -> float:
        if not (text := " ".join(cell.split())):
            raise ValueError("the time is empty")
        if self._pattern:
            try:
                moment = datetime.strptime(text, self._pattern)
            except ValueError:
                raise ValueError(
                    f"the time {text!r:.60} does not fit --time-format {self._pattern!r}"
                ) from None
            return self._of_datetime(moment, text)
        if _NUMBER.fullmatch(text):
            return self._of_number(text)
        if _ISO_DATE.match(text):
            try:
                moment = from_iso(_ZONE_APART.sub(lambda zone: zone[1] or "Z", text.upper()))
            except ValueError:
                pass
            else:
                return self._of_datetime(moment, text)
        elif written := _OTHER_DATE.fullmatch(text):
            raise UnclearTimeError(
                f"the time {text!r:.60} is not RFC 3339, so its order is not guessed; "
                f"give --time-format, as in {_patterns_for(written)}"
            )
        raise ValueError(
            f"the time {text!r:.60} is neither Unix seconds nor RFC 3339; "
            "--time-format takes a pattern for other forms"
        )

    def _of_number(self, text: str) -> float:
        whole = int(text.partition(".")[0])  # a float could round up into the next bucket
        if self._unit is None and whole in _SPREADSHEET_DAYS:
            raise UnclearTimeError(
                f"the time {text} looks like a spreadsheet's count of days; save the column as "
                "dates, or if it is Unix seconds give --time-format seconds"
            )
        if self._unit is None and not _LEAST <= whole < _MOST:
            likely = (name for name, unit in _UNITS.items() if _LEAST <= whole // unit < _MOST)
            raise UnclearTimeError(
                f"the time {text} does not look like Unix seconds; say what it is, "
                f"as in --time-format {next(likely, 'seconds')}, or a pattern such as '%Y%m%d'"
            )
        if (seconds := whole // (self._unit or 1)) > LAST_SECOND:
            raise ValueError(f"the time {text} is past the year 9999; check --time-format")
        return seconds

    def _of_datetime(self, moment: datetime, text: str) -> float:
        if moment.tzinfo is None:
            if self._zone is None:
                raise UnclearTimeError(
                    f"the time {text!r:.60} has no zone; "
                    "give --timezone, as in UTC, Europe/Paris or +01:00"
                )
            moment = moment.replace(tzinfo=self._zone)
            if moment.utcoffset() != moment.replace(fold=1).utcoffset():
                raise ValueError(
                    f"the time {text!r:.60} came twice or never in {self._zone}, as the clocks "
                    "changed; write its offset, or give one as --timezone"
                )
        return moment.timestamp()
