"""Finds a column by the name or number that a user gave."""

import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import NoReturn

from app.readers.options import FileError

_TIME_NAMES = {"time", "timestamp", "@timestamp", "ts", "datetime", "eventtime", "date", "when"}
# Traefik and nginx log these beside other spellings of the same moment, so the first one will do.
_LOG_TIME_NAMES = ("startutc", "timeiso8601", "timelocal")


def _plain(name: str) -> str:
    """Reduces a name to what is left without its case, blanks and punctuation."""
    # An underscore at either end is kept, since `_id` and `id` are often two things.
    spelt = unicodedata.normalize("NFKC", name).strip()
    return re.sub(r"[\s\ufeff\u200b-]+|(?<=[^_])_+(?=[^_])", "", spelt).casefold()


def places_of(column: str, names: Sequence[str]) -> list[int]:
    """Finds a column by its exact name, or else ignoring case, spaces, `-` and inner `_`."""
    if exact := [place for place, name in enumerate(names) if name == column]:
        return exact
    plain = _plain(column)
    return [place for place, name in enumerate(names) if _plain(name) == plain]


def is_number(column: str) -> bool:
    return bool(re.fullmatch("[1-9][0-9]{0,5}", column))


def place_of(column: str, names: Sequence[str]) -> int:
    """Finds the column that is meant. A number is a position, unless it is too large for one."""
    if is_number(column) and int(column) <= len(names):
        return int(column) - 1
    places = places_of(column, names)
    if len(places) > 1:
        numbers = " and ".join(str(place + 1) for place in places[:10])
        raise FileError(f"columns {numbers} are each {column!r}; give --column one's number")
    if places:
        return places[0]
    raise FileError(f"there is no column {column!r}; the columns are {listed(names)}")


def own_time_in(names: Iterable[str], note: Callable[[str], None]) -> str:
    """Chooses the one column that is plainly named as a time."""
    names = list(names)
    times = [name for name in names if _plain(name) in _TIME_NAMES]
    times = times or [name for log in _LOG_TIME_NAMES for name in names if _plain(name) == log][:1]
    if len(times) != 1:
        twice = "; give it twice for a date and a time" * (len(times) > 1)
        raise FileError(f"choose each row's time with --time-column, from {listed(names)}{twice}")
    note(f"each row's time is taken from {times[0]!r}; --time-column chooses another")
    return times[0]


def listed(names: Iterable[str]) -> str:
    """Lists names for a message, cut to a readable length."""
    return f"{', '.join(repr(name[:400]) for name in islice(names, 200)):.400}"


def ask_for_a_column(names: Iterable[str], is_by_lines: bool = True) -> NoReturn:
    otherwise = "; or count whole lines with --format lines" * is_by_lines
    raise FileError(f"choose the keys with --column, from {listed(names)}{otherwise}")
