"""Lengths of time and windows as they are typed: `90s`, `5m`, `24x1h`, `30x1d-2h`."""

import re
from collections.abc import Mapping

from app.cli.failure import BAD_USAGE, CommandError

_UNITS = {"d": 86_400, "h": 3600, "m": 60, "s": 1}


def parse_duration(text: str, option: str) -> int:
    found = re.fullmatch("([0-9]{1,12})([dhms]?)", text)
    if not found or not int(found[1]):
        raise CommandError(
            f"{option} is whole seconds above 0, or a length such as 5m, 12h or 30d, not {text!r}",
            BAD_USAGE,
        )
    return int(found[1]) * _UNITS[found[2] or "s"]


def parse_window(text: str) -> dict[str, int]:
    # The unit is required, as it alone says which number is which.
    if not (found := re.fullmatch("([0-9]{1,12})x([0-9]+[dhms])([+-][0-9]{1,12}[dhms])?", text)):
        raise CommandError(
            "a window is a number of buckets, x, and their length with its unit, "
            f"as in 60x60s, 24x1h or 30x1d, and then any offset, as in 30x1d-2h, not {text!r}",
            BAD_USAGE,
        )
    window = {"bucket_seconds": parse_duration(found[2], "a bucket"), "buckets": int(found[1])}
    if offset := found[3]:
        window["offset_seconds"] = int(offset[:-1]) * _UNITS[offset[-1]]
    return window


def window_text(window: Mapping[str, int]) -> str:
    text, offset = (
        f"{window['buckets']}x{_text(window['bucket_seconds'])}",
        window.get("offset_seconds"),
    )
    return f"{text}+{_text(offset)}" if offset else text


def _text(seconds: int) -> str:
    unit = next(unit for unit, size in _UNITS.items() if seconds % size == 0)
    return f"{seconds // _UNITS[unit]}{unit}"
