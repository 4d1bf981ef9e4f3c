"""A column of times, or a date and a time in two, as Unix seconds."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from datetime import datetime, timedelta
from functools import cached_property
from typing import Any

import numpy as np

from app.readers.cells.arrays import (
    Floats,
    Mask,
    distinct,
    matching,
    nulls_in,
    of_texts,
    pa,
    packed,
    pc,
    text_at,
    to_arrow,
    to_numpy,
    to_texts,
)
from app.readers.cells.clocks import Clocks
from app.readers.cells.epochs import to_seconds, unix_seconds
from app.readers.cells.faults import Fault, faults_at, once, report
from app.readers.cells.lists import is_list
from app.readers.cells.texts import Coded, as_text, coded
from app.readers.cells.time_parser import TimeParser as TimeParser
from app.readers.cells.time_parser import UnclearTimeError as UnclearTimeError
from app.readers.cells.years import LEAP_YEAR, Years
from app.readers.options import FileError
from app.readers.table import OWN_TIME, Column, Reading, Rows
from sketchcore.windows.times import LAST_SECOND

_FEW = 16  # cells, which are quicker to parse one by one
_FIRST_SECOND = -62_135_510_400  # of the second day of the year 1
_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_DAY_OR_MONTH_FIRST = r"^\D*\d\d?[/.-]\d\d?[/.-]\d{4}"
_TELLS_THE_ORDER = r"^\D*((1[3-9]|[23]\d)[/.-]\d\d?|\d\d?[/.-](1[3-9]|[23]\d))[/.-]\d{4}"
_EPOCH = datetime(1970, 1, 1)
_TOO_LATE = (
    "its times have no year, and run on past the file's own date; "
    "give the year of the first line with --year"
)


def check_time_options(time_format: str | None, timezone: str | None) -> None:
    """Raises FileError for a format or a zone that could read no time."""
    TimeParser(time_format, timezone)


class TimeReader:
    """Reads the times of rows, from one column or from a date's and a time's.

    With `of_events`, a row with no time is NaN and not bad, and no row bears on another.
    """

    def __init__(self, names: Sequence[str], reading: Reading, of_events: bool = False) -> None:
        self._names, self._reading, self._of_events = names, reading, of_events
        self._name = None if names[0] == OWN_TIME else names[0]
        self._clocks: dict[int | None, Clocks] = {}  # by the year of times that have none
        self._years, self._note = Years(reading.options.year), once(reading.note)

    def read(self, rows: Rows) -> tuple[Floats, Mask]:
        """Each row's time, and which rows are bad. `reading.bad_rows` is told of those."""
        seconds, faults = self.checked([rows.columns[name] for name in self._names])
        return seconds, report(faults, rows.numbers, self._reading.bad_rows)

    def start_at(self, rows: Rows) -> None:
        """Show it the file's first row, which --year is of, before a condition can drop that."""
        if self._reading.options.year and not self._parser.has_lacked_year and len(rows.numbers):
            self.parsed([rows.columns[name][:1] for name in self._names])

    def checked(self, columns: Sequence[Column]) -> tuple[Floats, list[Fault]]:
        """As `parsed`, but no time is before 1970, where buckets start."""
        seconds, faults = self.parsed(columns)
        early = faults_at(seconds < 0, "time", lambda _: "the time is before 1970", self._name)
        return seconds, faults + early

    def parsed(self, columns: Sequence[Column]) -> tuple[Floats, list[Fault]]:
        cells = coded(columns[0]) if len(columns) == 1 else Coded(self._joined(*columns))
        values = cells.values
        if pa.types.is_timestamp(values.type) or pa.types.is_date(values.type):
            seconds, faults = self._of_moments(values)
        else:
            texts, faults = self._texts_of(values)
            seconds, unread = self._of_texts(texts)
            faults += unread
        if self._parser.has_assumed_utc and self._parser.has_met_instants:
            # Alone, such times fall in the same stretches of their clock, whichever that is.
            raise FileError(
                "some of its times have a zone and some have none; give --timezone for those, "
                "as in UTC, Europe/Paris or +01:00"
            )
        return cells.spread(seconds), cells.spread_faults(faults)

    @cached_property
    def _parser(self) -> TimeParser:
        """Made late, since a format finds its zone as it reads."""
        reading, options = self._reading, self._reading.options
        if reading.zone and options.timezone not in (None, str(reading.zone)):
            reading.note(f"this format's times are in {reading.zone}, whatever --timezone says")
        return TimeParser(
            options.time_format,
            reading.zone or options.timezone,
            self._note,
            written_at=reading.written_at,
            assume_utc=options.assume_utc,
            learns_order=not self._of_events,
        )

    def _texts_of(self, values: Column) -> tuple[Column, list[Fault]]:
        if pa.types.is_float64(values.type):  # digits that it lost are finer than a microsecond
            floats = to_numpy(values)
            if ((floats >= 2**53) & (floats < 2**63)).all() and not values.null_count:
                return to_arrow(floats.astype(np.int64)).cast(pa.string()), []
        if is_list(values):  # JSON makes a list of every cell in a column, once one is
            lone = to_numpy(pc.list_value_length(values)) == 1
            several = ~lone & ~nulls_in(values)
            firsts = pc.if_else(to_arrow(lone), values, pa.nulls(1, values.type)[0])
            texts, faults = self._texts_of(pc.list_element(firsts, to_arrow(np.zeros(1, int))[0]))
            return texts, faults + faults_at(
                several, "time", lambda _: "the time is a list", self._name
            )
        return as_text(values, "time", self._name or "")

    def _joined(self, dates: Column, clocks: Column) -> Column:
        texts = []
        for column in (dates, clocks):
            cells = coded(column)
            text = self._texts_of(cells.values)[0].view(pa.binary())
            if column is dates and b"00:00" in packed(text).data:  # as spreadsheets keep a date
                text = pc.replace_substring_regex(text, r"[T ]00:00(:00(\.0+)?)?$", "")
            texts.append(Coded(text, cells.codes).decoded())
        joined = pc.binary_join_element_wise(*texts, of_texts([" "], pa.binary())[0])
        # A date with an empty time is not midnight.
        filled = np.diff(packed(texts[1]).spans)[:, 0] > 0
        return pc.if_else(to_arrow(filled), joined, pa.nulls(1, pa.binary())[0])

    def _of_texts(self, texts: Column) -> tuple[Floats, list[Fault]]:
        self._learn_order(texts)
        year = None if self._of_events else LEAP_YEAR
        seconds, unclear = self._in_year(texts, year)
        years, faults = None, []
        if year and self._parser.has_lacked_year:
            years, is_late = self._years.of(seconds, self._parser.written_at)
            for each in np.unique(years).tolist():
                rows = years == each
                seconds[rows], unclear[rows] = self._in_year(texts.filter(to_arrow(rows)), each)
            if is_late.any():
                faults.append(Fault(is_late, "time", lambda _: _TOO_LATE, self._name, True))
            if not self._reading.options.year:
                self._note("times have no year, so they go by the file's date; --year gives theirs")
        if not (unread := np.isnan(seconds)).any():
            return seconds, faults
        if self._of_events:
            unread &= np.diff(packed(texts).spans)[:, 0] > 0

        def parse(at: int) -> float:
            self._parser.year = year if years is None else int(years[at])
            return self._parser.seconds(text_at(texts, at))

        return seconds, faults + self._faults(unread, unclear, parse)

    def _in_year(self, texts: Column, year: int | None) -> tuple[Floats, Mask]:
        """As `_each` gives them. `year` is that of the times that have none."""
        parse, self._parser.year = self._parser.seconds, year
        if len(texts) <= _FEW:
            return _each(parse, to_texts(texts))
        if b":" in packed(texts).data:
            clocks = Clocks(lambda text: _each(parse, [text])[0].item())
            seconds = self._clocks.setdefault(year, clocks).seconds(texts)
        else:
            seconds = unix_seconds(texts, self._parser)
        unclear = np.zeros(len(texts), bool)
        if (rest := np.isnan(seconds)).any():
            values, codes = distinct(texts.filter(to_arrow(rest)))
            found, doubted = _each(parse, to_texts(values))
            seconds[rest], unclear[rest] = found[codes], doubted[codes]
        return seconds, unclear

    def _learn_order(self, texts: Column) -> None:
        """Show the parser dates such as 17/05/2025 before it meets 01/05/2025."""
        if self._of_events or self._parser.pattern or self._parser.is_day_first is not None:
            return
        if matching(texts[:_FEW], _DAY_OR_MONTH_FIRST).any():
            telling = texts.filter(to_arrow(matching(texts, _TELLS_THE_ORDER)))
            _each(self._parser.seconds, to_texts(telling[:_FEW]))

    def _of_moments(self, values: Column) -> tuple[Floats, list[Fault]]:
        ticks, absent = to_numpy(values).astype(np.int64), nulls_in(values)
        seconds: Floats
        if pa.types.is_date32(values.type):
            seconds = ticks.astype(np.float64) * 86_400
        else:
            seconds = to_seconds(ticks, _PER_SECOND[getattr(values.type, "unit", "ms")])
        # Databases write infinity as the greatest integer, which in nanoseconds is only 2262.
        far = (ticks >= 2**63 - 1) | (ticks <= 1 - 2**63)
        far = ~absent & (far | (seconds < _FIRST_SECOND) | (seconds >= LAST_SECOND + 1))
        seconds[absent | far] = np.nan
        problem = "the time is infinite, or outside the years 1 to 9999"
        faults = faults_at(far, "time", lambda _: problem, self._name)
        if not self._of_events:
            faults += faults_at(absent, "time", lambda _: "the time is empty", self._name)
        if getattr(values.type, "tz", None):
            return seconds, faults
        placed, unplaced = self._in_the_zone(seconds)
        return placed, faults + unplaced

    def _in_the_zone(self, local: Floats) -> tuple[Floats, list[Fault]]:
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
            first, doubted = _each(offset, starts)
            last, _ = _each(offset, [start + size - 1 for start in starts])
            offsets[rest] = np.where(first == last, first, np.nan)[codes]
            unclear[rest] = doubted[codes]
        unread = known & np.isnan(offsets)
        return local + offsets, self._faults(unread, unclear, lambda at: offset(local[at]))

    def _faults(self, unread: Mask, unclear: Mask, parse: Callable[[int], float]) -> list[Fault]:
        def problem(at: int) -> str:
            try:
                parse(at)
            except (ValueError, UnclearTimeError) as error:
                return str(error)
            return "the time cannot be read without the rows after it; give --time-format"

        faults = faults_at(unread, "time", problem, self._name)
        if unclear.any() and not self._of_events:
            faults.insert(0, Fault(unclear, "time", problem, self._name, is_unclear=True))
        return faults


def _each(parse: Callable[[Any], float], cells: Sequence[Any]) -> tuple[Floats, Mask]:
    """NaN for those that fail, and which of them an option would settle."""
    seconds, unclear = np.full(len(cells), np.nan), np.zeros(len(cells), bool)
    for place, cell in enumerate(cells):
        try:
            seconds[place] = parse(cell)
        except UnclearTimeError:
            unclear[place] = True
        except ValueError:
            pass
    return seconds, unclear
