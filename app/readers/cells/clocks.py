"""Reads many written times at once, in any form that has a clock in it.

Cells of one hour differ only in the digits of their minutes and seconds. NumPy reads those, and
the rest is parsed once for each hour.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.readers.cells.arrays import Floats, Mask, distinct, pa, packed, to_arrow
from app.readers.table import Column

_AFTER_THE_HOUR = rb"(?<=\d):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?(?![:\d])"
_WIDEST = 80
_MOST_LAYOUTS = 48
_MOST_HOURS = 2**17
_ZERO = ord("0")


class Clocks:
    """`parse` gives one text's seconds, or NaN."""

    def __init__(self, parse: Callable[[str], float]) -> None:
        self._parse = parse
        self._hours: dict[tuple[Any, ...], dict[bytes, float]] = {}

    def seconds(self, texts: Column) -> Floats:
        """NaN for the cells that must be parsed one by one."""
        data, spans = packed(texts)
        widths = spans[:, 1] - spans[:, 0]
        seconds = np.full(len(texts), np.nan)
        waiting = (widths > 0) & (widths <= _WIDEST)
        for _ in range(_MOST_LAYOUTS):
            if not waiting[first := int(waiting.argmax())]:
                break
            waiting[first] = False
            if not (clock := re.search(_AFTER_THE_HOUR, data[slice(*spans[first])])):
                continue
            rows = np.flatnonzero(waiting & (widths == widths[first]))
            rows = np.concatenate([[first], rows])
            windows = np.lib.stride_tricks.sliding_window_view(
                np.frombuffer(data, np.uint8), int(widths[first])
            )
            fits, found = self._of_layout(windows[spans[:, 0][rows]], clock)
            seconds[rows] = np.where(fits, found, np.nan)
            waiting[rows] = ~fits
            waiting[first] = False
        return seconds

    def _of_layout(self, cells: NDArray[np.uint8], clock: re.Match[bytes]) -> tuple[Mask, Floats]:
        """Which cells have digits where this clock has, and their times."""
        fits = cells[:, clock.start()] == ord(":")
        minutes, seconds, fraction = (_take_digits(cells, *clock.span(n), fits) for n in (1, 2, 3))
        fits &= (minutes < 60) & (seconds < 60)
        places = len(clock[3] or b"")
        within = (
            60 * minutes + seconds + fraction // 10 ** max(places - 6, 0) / 10 ** min(places, 6)
        )
        width = cells.shape[1]
        hours = pa.Array.from_buffers(pa.binary(width), len(cells), [None, pa.py_buffer(cells)])
        values, codes = distinct(hours if fits.all() else hours.filter(to_arrow(fits)))
        if sum(map(len, self._hours.values())) > _MOST_HOURS:
            self._hours.clear()
        known = self._hours.setdefault(clock.regs, {})
        texts = values.to_pylist()
        for text in texts:
            if text not in known or math.isnan(known[text]):
                known[text] = self._start_of(text, clock)
        within[fits] += np.array([known[text] for text in texts])[codes]
        return fits, within

    def _start_of(self, hour: bytes, clock: re.Match[bytes]) -> float:
        """NaN unless those digits do count minutes and seconds, and the hour is an even one."""
        late, expected = bytearray(hour), 0.0
        for group, digits, worth in ((1, b"59", 3540), (2, b"58", 58), (3, b"5", 0.5)):
            if clock[group]:
                late[clock.start(group) : clock.start(group) + len(digits)] = digits
                expected += worth
        start, end = (self._parse(each.decode(errors="replace")) for each in (hour, bytes(late)))
        return start if end - start == expected else math.nan


def _take_digits(cells: NDArray[np.uint8], start: int, end: int, fits: Mask) -> NDArray[np.int32]:
    """The number at those places, which are left as zeros. Clears `fits` where it is none."""
    number = np.zeros(len(cells), np.int32)
    for place in range(start, end):
        digits = cells[:, place] - np.uint8(_ZERO)
        fits &= digits < 10
        number = 10 * number + digits
        cells[:, place] = _ZERO
    return number
