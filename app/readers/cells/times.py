"""Reads the times of a file's rows, and settles from the whole file what one cell leaves open.

A date such as 17/05/2025 shows that days come first in 01/05/2025 too. A time with no year, as in
syslog, gets one from the file's date and the order of its lines.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import UTC, datetime, timedelta
from functools import cached_property

import numpy as np

from app.readers.cells.arrays import (
    Floats,
    Mask,
    matching,
    nulls_in,
    of_texts,
    pa,
    packed,
    pc,
    text_at,
    to_arrow,
    to_texts,
)
from app.readers.cells.faults import Fault, faults_at, once, report
from app.readers.cells.texts import Coded, coded
from app.readers.cells.time_parser import file_time_parser
from app.readers.cells.timestamps import ColumnTimeParser, parse_each
from app.readers.options import FileError
from app.readers.table import OWN_TIME, Column, Reading, Rows
from sketchcore.kernels.arrays import Int64s
from sketchcore.timestamps.parser import TimeParser

_SAMPLED = 16  # cells
_DAY_OR_MONTH_FIRST = r"^\D*\d\d?[/.-]\d\d?[/.-]\d{4}"
_TELLS_THE_ORDER = r"^\D*((1[3-9]|[23]\d)[/.-]\d\d?|\d\d?[/.-](1[3-9]|[23]\d))[/.-]\d{4}"
_TOO_LATE = (
    "its times have no year, and run on past the file's own date; "
    "give the year of the first line with --year"
)

_LEAP_YEAR = 2000  # a time is first placed in this year, since it has every day
_START = datetime(_LEAP_YEAR, 1, 1, tzinfo=UTC).timestamp()
_DAY = 86_400
_YEAR = 366 * _DAY
# A log goes forwards, but for some disorder. A longer step than these is a change of year.
_MOST_BACK, _MOST_AHEAD = 305 * _DAY, 335 * _DAY


def check_time_options(time_format: str | None, timezone: str | None) -> None:
    """Raises FileError for a format or a zone that could read no time."""
    file_time_parser(time_format, timezone)


class TimeReader:
    """Reads the times of rows, from one column or from a date's and a time's.

    With `of_events`, a row with no time is NaN and not bad, and no row bears on another.
    """

    def __init__(self, names: Sequence[str], reading: Reading, of_events: bool = False) -> None:
        self._names, self._reading = names, reading
        self._of_events = of_events or reading.options.are_records
        self._name = None if names[0] == OWN_TIME else names[0]
        self._note = once(reading.note)

    def read(self, rows: Rows) -> tuple[Floats, Mask]:
        """Each row's time, and which rows are bad. `reading.bad_rows` is told of those."""
        seconds, faults = self.checked([rows.columns[name] for name in self._names])
        return seconds, report(faults, rows.numbers, self._reading.bad_rows)

    def start_at(self, rows: Rows) -> None:
        """Reads the file's first row before a condition can drop it, as --year is of that row."""
        if self._reading.options.year and not self._parser.has_lacked_year and len(rows.numbers):
            self.parsed([rows.columns[name][:1] for name in self._names])

    def checked(self, columns: Sequence[Column]) -> tuple[Floats, list[Fault]]:
        return self._times.checked(self._as_one(columns))

    def parsed(self, columns: Sequence[Column]) -> tuple[Floats, list[Fault]]:
        return self._times.parsed(self._as_one(columns))

    def _as_one(self, columns: Sequence[Column]) -> Column:
        return columns[0] if len(columns) == 1 else self._joined(*columns)

    @cached_property
    def _times(self) -> ColumnTimeParser:
        if self._of_events:
            return ColumnTimeParser(self._parser, self._name)
        return _FileTimeParser(self._parser, self._name, self._reading.options.year, self._note)

    @cached_property
    def _parser(self) -> TimeParser:
        """Made at first use, since a format may find its zone only as it reads."""
        reading, options = self._reading, self._reading.options
        if reading.zone and options.timezone not in (None, str(reading.zone)):
            reading.note(f"this format's times are in {reading.zone}, whatever --timezone says")
        return file_time_parser(
            options.time_format,
            reading.zone or options.timezone,
            self._note,
            written_at=reading.written_at,
            assume_utc=options.assume_utc,
            learns_order=not self._of_events,
        )

    def _joined(self, dates: Column, clocks: Column) -> Column:
        texts = []
        for column in (dates, clocks):
            cells = coded(column)
            text = self._times.texts_of(cells.values)[0].view(pa.binary())
            if column is dates and b"00:00" in packed(text).data:  # as spreadsheets keep a date
                text = pc.replace_substring_regex(text, r"[T ]00:00(:00(\.0+)?)?$", "")
            texts.append(Coded(text, cells.codes).decoded())
        joined = pc.binary_join_element_wise(*texts, of_texts([" "], pa.binary())[0])
        # A date with an empty time is not midnight.
        filled = np.diff(packed(texts[1]).spans)[:, 0] > 0
        return pc.if_else(to_arrow(filled), joined, pa.nulls(1, pa.binary())[0])


class _FileTimeParser(ColumnTimeParser):
    """Learns from a file's other rows whether days come before months, and what year it is.

    Every row must have a time, and a time that an option would settle stops the file.
    """

    def __init__(
        self, parser: TimeParser, name: str | None, year: int | None, note: Callable[[str], None]
    ) -> None:
        super().__init__(parser, name)
        self._years, self._is_year_given, self._note = _Years(year), bool(year), note

    def parsed(self, column: Column) -> tuple[Floats, list[Fault]]:
        seconds, faults = super().parsed(column)
        if self._parser.has_assumed_utc and self._parser.has_met_instants:
            # Assuming UTC is harmless only while all the times are on one clock.
            raise FileError(
                "some of its times have a zone and some have none; give --timezone for those, "
                "as in UTC, Europe/Paris or +01:00"
            )
        return seconds, faults

    def _of_texts(self, texts: Column) -> tuple[Floats, list[Fault]]:
        self._learn_order(texts)
        seconds, unclear = self._in_year(texts, _LEAP_YEAR)
        years, faults = None, []
        if self._parser.has_lacked_year:
            years, is_late = self._years.of(seconds, self._parser.written_at)
            for each in np.unique(years).tolist():
                rows = years == each
                seconds[rows], unclear[rows] = self._in_year(texts.filter(to_arrow(rows)), each)
            if is_late.any():
                faults.append(Fault(is_late, "time", lambda _: _TOO_LATE, self._name, True))
            if not self._is_year_given:
                self._note("times have no year, so they go by the file's date; --year gives theirs")

        def parse(at: int) -> float:
            self._parser.year = _LEAP_YEAR if years is None else int(years[at])
            return self._parser.seconds(text_at(texts, at))

        return seconds, faults + self._faults(np.isnan(seconds), unclear, parse)

    def _learn_order(self, texts: Column) -> None:
        """Show the parser dates such as 17/05/2025 before it meets 01/05/2025."""
        if self._parser.pattern or self._parser.is_day_first is not None:
            return
        if matching(texts[:_SAMPLED], _DAY_OR_MONTH_FIRST).any():
            telling = texts.filter(to_arrow(matching(texts, _TELLS_THE_ORDER)))
            parse_each(self._parser.seconds, to_texts(telling[:_SAMPLED]))

    def _of_moments(self, values: Column) -> tuple[Floats, list[Fault]]:
        seconds, faults = super()._of_moments(values)
        empty = faults_at(nulls_in(values), "time", lambda _: "the time is empty", self._name)
        return seconds, faults + empty

    def _faults(self, unread: Mask, unclear: Mask, parse: Callable[[int], float]) -> list[Fault]:
        faults = super()._faults(unread, unclear, parse)
        if faults and unclear.any():
            faults.insert(0, faults[0]._replace(where=unclear, is_unclear=True))
        return faults


class _Years:
    """Finds the years of one file's times. `first` is that of its first line, if the user gave it.

    Otherwise each time is first put in the twelve months up to when the file was written. Where
    those months begin within a run of lines, the lines on their late side move a year back.
    """

    def __init__(self, first: int | None) -> None:
        self._first = first
        self._previous: tuple[float, int] | None = None  # the latest time, and its shift in years

    def of(self, seconds: Floats, written_at: float) -> tuple[Int64s, Mask]:
        """Gives each time's year, and where that falls after the file was written.

        The `seconds` were parsed as in `_LEAP_YEAR`. A time that could not be parsed has the year
        of the one before it.
        """
        end = datetime.fromtimestamp(written_at, UTC) + timedelta(days=2)  # for zones and clocks
        is_placed = (seconds > _START - _DAY) & (seconds < _START + _YEAR + _DAY)
        if not is_placed.any():
            return np.full(len(seconds), self._first or end.year), is_placed
        places = seconds[is_placed]
        years = np.full(len(places), self._first or end.year)
        if not self._first:
            years -= places > end.replace(year=_LEAP_YEAR).timestamp()
        times = places + years * _YEAR
        time, shift = self._previous or (times[0], 0)
        steps = np.diff(times, prepend=time)
        most_back = _YEAR // 2 if self._first else _MOST_BACK  # nothing else shows New Year then
        shifts = shift + np.cumsum(steps < -most_back) - np.cumsum(steps > _MOST_AHEAD)
        if not (self._first or self._previous):
            shifts -= shifts.max()
        self._previous = times[-1], shifts[-1]
        rows = np.maximum(is_placed.cumsum() - 1, 0)
        return (years + shifts)[rows], (shifts[rows] > 0) & (self._first is None)
