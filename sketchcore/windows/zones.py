"""Time zones, as options and cells name them."""

from __future__ import annotations

import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

# Hours east of UTC, for the abbreviations that have one meaning.
_HOURS = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "CET": 1, "CEST": 2, "MEZ": 1},
    **{"MESZ": 2, "EET": 2, "EEST": 3, "MSK": 3, "WAT": 1, "CAT": 2, "SAST": 2, "EAT": 3},
    **{"PKT": 5, "WIB": 7, "HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AWST": 8, "ACST": 9.5},
    **{"ACDT": 10.5, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10, "AKST": -9},
    **{"AKDT": -8, "PDT": -7, "MST": -7, "MDT": -6, "EST": -5, "EDT": -4, "BRT": -3},
}
# Other places use these too, but RFC 2822 says what they mean in its dates.
_HOURS_IN_MAIL = {"PST": -8, "CST": -6, "CDT": -5}
SHARED_NAMES = {*_HOURS_IN_MAIL, "IST", "BST", "AST", "ADT", "GST", "SST", "NST", "NDT", "IDT"}


class TimeOptionError(ValueError):
    """A format or a zone that could read no time."""


def offset_of(text: str) -> tzinfo:
    found = re.fullmatch(r"([+-])([0-9]{1,2}?)(?::?([0-5][0-9]))?", text)
    if not found:
        raise ValueError(text)
    size = timedelta(hours=int(found[2]), minutes=int(found[3] or 0))
    return timezone(-size if found[1] == "-" else size)


def region_of(name: str) -> tzinfo:
    try:
        return ZoneInfo(name)
    except (KeyError, OSError):
        raise ValueError(name) from None


def zone_named(option: str, option_name: str = "timezone") -> tzinfo:
    if option.upper() in ("UTC", "Z"):
        return UTC
    for read in (offset_of, region_of, lambda text: datetime.strptime(text, "%z").tzinfo):
        with suppress(ValueError):
            return read(option) or UTC
    raise TimeOptionError(
        f"{option_name} {option} is unknown; give one such as UTC, Europe/Paris or +01:00"
    )


def abbreviated(name: str, local: datetime, given: tzinfo | None, is_mail: bool) -> tzinfo | None:
    """Gives the offset that an abbreviation stands for. The `given` zone may settle it."""
    name = name.upper()
    for fold in (0, 1):
        moment = local.replace(tzinfo=given, fold=fold)
        if moment.tzname() == name:
            return timezone(moment.utcoffset() or timedelta())
    hours = _HOURS.get(name, _HOURS_IN_MAIL.get(name) if is_mail else None)
    return None if hours is None else timezone(timedelta(hours=hours))
