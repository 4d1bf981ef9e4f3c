"""Reads a column of times as Unix seconds, as the columnar twin of the library's `TimeParser`.

That parser alone defines what a written time means, but it takes microseconds for each cell. So
this module asks it as seldom as it can. Cells of one hour differ only in the digits of their
minutes and seconds: NumPy reads those digits, and the parser is asked once for each hour. Unix
times whose unit is beyond doubt are read by NumPy alone. Any other cell goes to the parser, once
for each distinct text.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.readers.cells.arrays import (
    Floats,
    Mask,
    distinct,
    integers_of,
    matching,
    nulls_in,
    pa,
    packed,
    pc,
    text_at,
    to_arrow,
    to_numpy,
    to_texts,
)
from app.readers.cells.faults import Fault, faults_at
from app.readers.cells.lists import is_list
from app.readers.cells.texts import TICKS_PER_SECOND, as_text, coded
from app.readers.table import Column
from sketchcore.kernels.arrays import Int64s
from sketchcore.timestamps.parser import (
    LEAST,
    SAFE_LEAST,
    SAFE_MOST,
    UNITS,
    TimeParser,
    UnclearTimeError,
)
from sketchcore.windows.times import LAST_SECOND

_FEW = 16  # so few cells are quicker to parse one by one
_FIRST_SECOND = -62_135_510_400  # of the second day of the year 1
_EPOCH = datetime(1970, 1, 1)

_AFTER_THE_HOUR = rb"(?<=\d):(\d\d)(?::(\d\d)(?:[.,](\d{1,9}))?)?(?![:\d])"
_WIDEST = 80
_MOST_LAYOUTS = 48
_MOST_HOURS = 2**17
_ZERO = ord("0")


class ColumnTimeParser:
    """Gives each cell the time that `parser` would, and NaN where a cell is null or empty.

    No cell bears on another. `name` is the column's, for the faults.
    """

    def __init__(self, parser: TimeParser, name: str | None) -> None:
        self._parser, self._name = parser, name
        self._clocks: dict[int | None, _HourCache] = {}  # by the year of times that have none

    def checked(self, column: Column) -> tuple[Floats, list[Fault]]:
        """As `parsed`, but a time before 1970, where buckets start, is a fault."""
        seconds, faults = self.parsed(column)
        early = faults_at(seconds < 0, "time", lambda _: "the time is before 1970", self._name)
        return seconds, faults + early

    def parsed(self, column: Column) -> tuple[Floats, list[Fault]]:
        cells = coded(column)
        values = cells.values
        if pa.types.is_timestamp(values.type) or pa.types.is_date(values.type):
            seconds, faults = self._of_moments(values)
        elif (found := self._of_integers(values)) is not None:
            seconds, faults = found, []
        else:
            texts, faults = self.texts_of(values)
            seconds, unread = self._of_texts(texts)
            faults += unread
        return cells.spread(seconds), cells.spread_faults(faults)

    def texts_of(self, values: Column) -> tuple[Column, list[Fault]]:
        if pa.types.is_float64(values.type):  # digits that it lost are finer than a microsecond
            floats = to_numpy(values)
            if ((floats >= 2**53) & (floats < 2**63)).all() and not values.null_count:
                return to_arrow(floats.astype(np.int64)).cast(pa.string()), []
        if is_list(values):  # JSON makes a list of every cell in a column, once one is
            lone = to_numpy(pc.list_value_length(values)) == 1
            several = ~lone & ~nulls_in(values)
            firsts = pc.if_else(to_arrow(lone), values, pa.nulls(1, values.type)[0])
            texts, faults = self.texts_of(pc.list_element(firsts, to_arrow(np.zeros(1, int))[0]))
            return texts, faults + faults_at(
                several, "time", lambda _: "the time is a list", self._name
            )
        return as_text(values, "time", self._name or "")

    def _of_integers(self, values: Column) -> Floats | None:
        """Gives None unless all the cells are integers, and Unix times that are beyond doubt."""
        if not pa.types.is_signed_integer(values.type) or values.null_count or self._parser.pattern:
            return None
        seconds = _of_ticks(integers_of(values), _units_of(self._parser), self._parser)
        return None if np.isnan(seconds).any() else seconds

    def _of_texts(self, texts: Column) -> tuple[Floats, list[Fault]]:
        seconds, unclear = self._in_year(texts, None)
        if not (unread := np.isnan(seconds)).any():
            return seconds, []
        unread &= np.diff(packed(texts).spans)[:, 0] > 0
        return seconds, self._faults(
            unread, unclear, lambda at: self._parser.seconds(text_at(texts, at))
        )

    def _in_year(self, texts: Column, year: int | None) -> tuple[Floats, Mask]:
        """Gives what `parse_each` would. `year` is that of the times that have none."""
        parse, self._parser.year = self._parser.seconds, year
        if len(texts) <= _FEW:
            return parse_each(parse, to_texts(texts))
        if b":" in packed(texts).data:
            clocks = _HourCache(lambda text: parse_each(parse, [text])[0].item())
            seconds = self._clocks.setdefault(year, clocks).seconds(texts)
        else:
            seconds = _unix_seconds(texts, self._parser)
        unclear = np.zeros(len(texts), bool)
        if (rest := np.isnan(seconds)).any():
            values, codes = distinct(texts.filter(to_arrow(rest)))
            found, doubted = parse_each(parse, to_texts(values))
            seconds[rest], unclear[rest] = found[codes], doubted[codes]
        return seconds, unclear

    def _of_moments(self, values: Column) -> tuple[Floats, list[Fault]]:
        """Reads Arrow's own timestamps and dates."""
        ticks, absent = to_numpy(values).astype(np.int64), nulls_in(values)
        seconds: Floats
        if pa.types.is_date32(values.type):
            seconds = ticks.astype(np.float64) * 86_400
        else:
            seconds = _to_seconds(ticks, TICKS_PER_SECOND[getattr(values.type, "unit", "ms")])
        # Databases write infinity as the greatest integer, which in nanoseconds is only 2262.
        far = (ticks >= 2**63 - 1) | (ticks <= 1 - 2**63)
        far = ~absent & (far | (seconds < _FIRST_SECOND) | (seconds >= LAST_SECOND + 1))
        seconds[absent | far] = np.nan
        problem = "the time is infinite, or outside the years 1 to 9999"
        faults = faults_at(far, "time", lambda _: problem, self._name)
        if getattr(values.type, "tz", None):
            return seconds, faults
        placed, unplaced = self._in_the_zone(seconds)
        return placed, faults + unplaced

    def _in_the_zone(self, local: Floats) -> tuple[Floats, list[Fault]]:
        """Moves times with no zone from the parser's zone to UTC."""

        def offset(seconds: float) -> float:
            moment = _EPOCH + timedelta(seconds=math.floor(seconds))
            return self._parser.of_datetime(moment, str(moment)) - math.floor(seconds)

        known = ~np.isnan(local)
        offsets, unclear = np.full(len(local), np.nan), np.zeros(len(local), bool)
        # By the day where the clocks do not change in it, then by the hour, then by the second.
        for size in (86_400, 3600, 1):
            if not (rest := known & np.isnan(offsets) & ~unclear).any():
                break
            steps, codes = distinct(to_arrow(local[rest] // size * size))
            starts = to_numpy(steps).tolist()
            first, doubted = parse_each(offset, starts)
            last, _ = parse_each(offset, [start + size - 1 for start in starts])
            offsets[rest] = np.where(first == last, first, np.nan)[codes]
            unclear[rest] = doubted[codes]
        unread = known & np.isnan(offsets)
        return local + offsets, self._faults(unread, unclear, lambda at: offset(local[at]))

    def _faults(self, unread: Mask, unclear: Mask, parse: Callable[[int], float]) -> list[Fault]:
        """Words the faults late, by parsing again only the cell that a message is about."""

        def problem(at: int) -> str:
            try:
                parse(at)
            except (ValueError, UnclearTimeError) as error:
                return str(error)
            option = self._parser.names.time_format
            return f"the time cannot be read without the rows after it; give {option}"

        return faults_at(unread, "time", problem, self._name)


def parse_each(parse: Callable[[Any], float], cells: Sequence[Any]) -> tuple[Floats, Mask]:
    """Gives NaN for the cells that fail, and which of those an option would settle."""
    seconds, unclear = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    for place, cell in enumerate(cells):
        try:
            seconds[place] = parse(cell)
        except UnclearTimeError:
            unclear[place] = True
        except ValueError:
            pass
    return seconds, unclear


class _HourCache:
    """Reads times that have a clock in them. `parse` gives one text's seconds, or NaN."""

    def __init__(self, parse: Callable[[str], float]) -> None:
        self._parse = parse
        self._hours: dict[tuple[Any, ...], dict[bytes, float]] = {}

    def seconds(self, texts: Column) -> Floats:
        """Gives NaN for the cells that must be parsed one by one."""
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
        """Gives which cells have digits where this clock has, and their times."""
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
        """Gives the time at which an hour starts, after trying the parser on its end too.

        It is NaN if those digits do not count minutes and seconds, or the clocks change within it.
        """
        late, expected = bytearray(hour), 0.0
        for group, digits, worth in ((1, b"59", 3540), (2, b"58", 58), (3, b"5", 0.5)):
            if clock[group]:
                late[clock.start(group) : clock.start(group) + len(digits)] = digits
                expected += worth
        start, end = (self._parse(each.decode(errors="replace")) for each in (hour, bytes(late)))
        return start if end - start == expected else math.nan


def _take_digits(cells: NDArray[np.uint8], start: int, end: int, fits: Mask) -> NDArray[np.int32]:
    """Reads the number at those places and zeroes it. Clears `fits` where it is no number."""
    number = np.zeros(len(cells), np.int32)
    for place in range(start, end):
        digits = cells[:, place] - np.uint8(_ZERO)
        fits &= digits < 10
        number = 10 * number + digits
        cells[:, place] = _ZERO
    return number


def _unix_seconds(texts: Column, parser: TimeParser) -> Floats:
    """Gives the Unix times whose unit is beyond doubt, and NaN for the other cells."""
    seconds = np.full(len(texts), np.nan)
    usual = matching(texts, r"^([1-8]\d{18}|\d{1,18}|\d{1,10}\.\d{1,9})$")
    if parser.pattern or not usual.any():
        return seconds
    digits = texts.filter(to_arrow(usual)).view(pa.string())
    if b"." in packed(digits).data:
        exact = to_numpy(digits.cast(pa.decimal128(28, 9)), "2i8")
        fits = (exact[:, 1] == 0) & (exact[:, 0] >= 0) & (parser.unit in (None, 1))
        numbers, units = np.where(fits, exact[:, 0], -1), {10**9: 1}
    else:
        numbers, units = to_numpy(digits.cast(pa.int64())), _units_of(parser)
    seconds[usual] = _of_ticks(numbers, units, parser)
    return seconds


def _units_of(parser: TimeParser) -> dict[int, int]:
    return {unit: unit for unit in ([parser.unit] if parser.unit else UNITS.values())}


def _of_ticks(numbers: Int64s, units: dict[int, int], parser: TimeParser) -> Floats:
    """`units` has each number of ticks that may make a second, and the unit that was written."""
    found = np.full(len(numbers), np.nan)
    for scale, unit in units.items():
        if parser.unit:
            least, most = 0, LAST_SECOND
        elif unit == 1:  # later ones could be a date's digits
            least, most = LEAST, int(parser.written_at) + 86_400 * 365
        else:
            least, most = SAFE_LEAST, SAFE_MOST
        whole = numbers // scale
        if (fits := (least <= whole) & (whole < most)).any():
            parser.has_met_instants = True
            found[fits] = _to_seconds(numbers[fits], scale)
            if fits.all():
                break
    return found


def _to_seconds(ticks: Int64s, per_second: int) -> Floats:
    """Cuts to microseconds, since rounding could carry a time into the next bucket."""
    whole = ticks // per_second
    seconds: Floats = whole + (ticks - whole * per_second) * 10**6 // per_second / 10**6
    return seconds
