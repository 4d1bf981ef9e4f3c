"""The library's reader of times, whose refusal of an option is here that of a file."""

from collections.abc import Callable
from datetime import tzinfo
from typing import Any

from app.readers.options import FileError
from sketchcore.timestamps.parser import FLAG_NAMES, TimeParser
from sketchcore.windows import zones


def file_time_parser(
    time_format: str | None,
    timezone: str | tzinfo | None,
    note: Callable[[str], None] | None = None,
    **more: Any,
) -> TimeParser:
    """Makes a parser whose messages name the flags. Raises FileError if a flag is wrong."""
    try:
        return TimeParser(time_format, timezone, note, names=FLAG_NAMES, **more)
    except zones.TimeOptionError as error:
        raise FileError(str(error)) from None


def zone_named(option: str) -> tzinfo:
    try:
        return zones.zone_named(option, FLAG_NAMES.timezone)
    except zones.TimeOptionError as error:
        raise FileError(str(error)) from None
