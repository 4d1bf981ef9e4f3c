"""Prometheus's ways to write times, durations and numbers. Its times are whole milliseconds."""

import math
import re
from contextlib import suppress
from datetime import datetime

import numpy as np

from sketchcore import InputError

MOST_SECONDS = 10**12  # Sums of a few such times are still exact in milliseconds.

_UNITS = {"y": 31_536_000, "w": 604_800, "d": 86_400, "h": 3600, "m": 60, "s": 1, "ms": 0.001}
_DURATION = re.compile("".join(f"(?:([0-9]{{1,15}}){unit})?" for unit in _UNITS))
_NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


def parse_time(text: str, parameter: str) -> int:
    """Unix seconds or RFC 3339, as milliseconds."""
    seconds = float(text) if _NUMBER.fullmatch(text) else math.inf
    if seconds == math.inf:
        with suppress(ValueError):
            if (moment := datetime.fromisoformat(text)).tzinfo:
                seconds = moment.timestamp()
    return _milliseconds(seconds, text, parameter, "timestamp; give Unix seconds or RFC 3339")


def parse_duration(text: str, parameter: str) -> int:
    """Seconds, or a duration such as `1h30m`, as milliseconds."""
    seconds = float(text) if _NUMBER.fullmatch(text) else math.inf
    if text and (found := _DURATION.fullmatch(text)):
        parts = zip(found.groups("0"), _UNITS.values(), strict=True)
        seconds = sum(int(count) * length for count, length in parts)
    return _milliseconds(seconds, text, parameter, "duration; give seconds, or a form like 5m")


def _milliseconds(seconds: float, text: str, parameter: str, wanted: str) -> int:
    if abs(seconds) > MOST_SECONDS:
        raise InputError(
            f'invalid parameter "{parameter}": cannot parse {text!r:.60} to a valid {wanted}'
        )
    return round(seconds * 1000)


def duration_text(seconds: float) -> str:
    """The duration in its largest whole unit, rounded up to a second."""
    whole = math.ceil(seconds)
    unit = next(unit for unit in "dhms" if whole % _UNITS[unit] == 0)
    return f"{whole // _UNITS[unit]}{unit}"


def timestamp(milliseconds: int) -> int | float:
    return milliseconds / 1000 if milliseconds % 1000 else milliseconds // 1000


def number_text(value: float) -> str:
    text = repr(value)
    if text.endswith(".0"):
        return text[:-2]
    if not math.isfinite(value):
        return {"inf": "+Inf", "-inf": "-Inf", "nan": "NaN"}[text]
    if "e" in text and 1e-6 <= abs(value) < 1e21:
        return np.format_float_positional(value, trim="-")
    return text
