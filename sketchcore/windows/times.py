"""Times and durations as users write them."""

import math
import re
from contextlib import suppress
from datetime import UTC, datetime, timedelta

from sketchcore.core.base import Moment
from sketchcore.core.inputs import as_float, plain
from sketchcore.errors import InputError

LAST_SECOND = 253_402_300_799  # of the year 9999
# A + in a URL arrives as a space.
_SPACE_FOR_PLUS = re.compile(r"(?<=:\d\d)((?:\.\d+)?) (\d\d:?\d\d)$")
_LEAP_SECOND = re.compile(r"(\d\d:\d\d:|T\d{4})60(?:[.,]\d+)?(?![\d:])")
_FORMS = "give Unix seconds, such as 1767225600, or RFC 3339, such as 2026-01-01T00:00:00Z"
_YEAR = 366 * 86_400


def to_seconds(moment: Moment, name: str = "at") -> float:
    """Unix seconds from a number, an aware datetime, or text that is a number or RFC 3339."""
    value = _parsed(plain(moment))
    if isinstance(value, datetime):
        if value.utcoffset() is None:
            raise InputError(
                f"{name} is {moment!s:.40}, with no time zone; end it with Z or +01:00, "
                "as in RFC 3339, or give Unix seconds"
            )
        value = value.timestamp()
    if (seconds := as_float(value)) is None:
        raise InputError(f"{name} is {moment!r:.40}, not a time; {_FORMS}")
    if not 0 <= seconds <= LAST_SECOND:
        hint = ", not milliseconds or a date's digits" if math.inf > seconds > LAST_SECOND else ""
        raise InputError(f"{name} is {moment!s:.40}, outside 1970 to 9999; {_FORMS}{hint}")
    return seconds


def require_plausible(seconds: float, name: str, now: float, window_start: int) -> None:
    """Refuse a date's digits, such as 20261220, which as a `from` would take in the whole window.

    Only the clock tells them from Unix seconds. So 0, the usual way to say "from the start", is
    allowed, and so is anything on a test's clock that counts from 0.
    """
    if now < 10**9:
        return
    # From a bare year up to eight digits, which as seconds all fall before 1974.
    is_short_date = 1900 <= seconds < min(10**8, window_start)
    if is_short_date or (abs(seconds - now) > _YEAR and _spells_a_time_near(seconds, now)):
        raise InputError(
            f"{name} is {seconds:.15g}, which as Unix seconds is {to_text(seconds)}, "
            f"far outside the window; {_FORMS}"
        )


def _spells_a_time_near(seconds: float, now: float) -> bool:
    """Whether the digits, read as a date with its hour or minute, are within ten years of now."""
    digits = str(int(seconds))
    if pattern := {10: "%Y%m%d%H", 12: "%Y%m%d%H%M"}.get(len(digits)):
        with suppress(ValueError):
            spelt = datetime.strptime(digits, pattern).replace(tzinfo=UTC)
            return abs(spelt.timestamp() - now) < 10 * _YEAR
    return False


def to_duration(last: object) -> float:
    """The seconds that `last` stands for."""
    seconds = as_float(_parsed(plain(last)))
    if seconds is None or not 0 < seconds < math.inf:
        raise InputError(f"last is a number of seconds above 0, not {last!r:.40}")
    return seconds


def from_iso(text: str) -> datetime:
    """As `datetime.fromisoformat`. A leap second is the last instant of the minute that it ends."""
    try:
        return datetime.fromisoformat(text)
    except ValueError:
        moment = datetime.fromisoformat(_LEAP_SECOND.sub(r"\g<1>59.999", text, count=1))
        offset = moment.utcoffset() or timedelta()
        if (moment.hour * 60 + moment.minute + 1 - offset.total_seconds() // 60) % (24 * 60):
            raise  # only a UTC day ends with one
        return moment


def _parsed(moment: object) -> object:
    if isinstance(moment, str):
        with suppress(ValueError):
            return float(moment)
        with suppress(ValueError):
            return from_iso(_SPACE_FOR_PLUS.sub(r"\1+\2", moment.strip().upper()))
    return moment


def to_text(seconds: float) -> str:
    moment = datetime.fromtimestamp(min(max(seconds, 0), LAST_SECOND), UTC)
    return moment.strftime("%Y-%m-%dT%H:%M:%SZ")
