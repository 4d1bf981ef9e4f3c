"""The library's reader of times, whose refusal of an option is here that of a file."""

from datetime import tzinfo
from typing import Any

from app.readers.options import FileError
from sketchcore.streams.timestamps import parser, zones
from sketchcore.streams.timestamps.parser import UnclearTimeError as UnclearTimeError


class TimeParser(parser.TimeParser):
    def __init__(self, *arguments: Any, **options: Any) -> None:
        try:
            super().__init__(*arguments, names=parser.FLAG_NAMES, **options)
        except zones.TimeOptionError as error:
            raise FileError(str(error)) from None


def zone_named(option: str) -> tzinfo:
    try:
        return zones.zone_named(option, "--timezone")
    except zones.TimeOptionError as error:
        raise FileError(str(error)) from None
