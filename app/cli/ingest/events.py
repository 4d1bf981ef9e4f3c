"""Turns a file's rows into a stream's events, written so that the server has nothing to guess.

`FieldSources` says which column each field comes from. `events_in` reads those columns with the
guesses that the command line allows, as of a number's format, and writes each value plainly.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from app.readers.bad_rows import BadRowError, BadRows, Cause
from app.readers.cells.addresses import Networks
from app.readers.cells.arrays import (
    Floats,
    Mask,
    list_column,
    matching,
    nulled,
    nulls_in,
    of_texts,
    offsets_of,
    pa,
    pc,
    text_at,
    to_arrow,
    unpacked,
)
from app.readers.cells.faults import Fault, faults_at, once, report
from app.readers.cells.keys import KeyReader
from app.readers.cells.lists import elements_of, is_list
from app.readers.cells.numbers import NumberReader
from app.readers.cells.texts import Coded, as_event_text, coded
from app.readers.cells.times import TimeReader
from app.readers.cells.timestamps import ColumnTimeParser
from app.readers.names import listed
from app.readers.options import NO_FIELD, FileError, ReadOptions
from app.readers.picking import Pick, Picker, selected
from app.readers.reader import Reader
from app.readers.shaping import Effort, fault_of_rows, meets, shaped
from app.readers.table import OWN_TIME, Column, Reading, Rows
from app.readers.views import numbers_in
from sketchcore.conditions import Condition
from sketchcore.kernels.arrays import Int64s
from sketchcore.streams.definition import StreamSpec
from sketchcore.streams.events import takes_any_event, time_parser
from sketchcore.streams.shaping import FieldMatch, Shaping

_BLANK = r"^[ \t]*$"
_LOGS = ("access", "w3c", "logfmt", "fields")  # these may have a time that no column names
_TABLES = ("csv", "tsv", "lines")  # their first rows show all that they have
_TIME_FIELD = "sketchd_time"  # holds the rows' times, for a stream that names no such field


@dataclass(frozen=True)
class FieldSources:
    """A stream, and what the options say about where its fields come from."""

    stream: StreamSpec
    columns: Mapping[str, str] = field(default_factory=dict)  # by field, if its name differs
    constants: Mapping[str, bytes] = field(default_factory=dict)
    where: tuple[Condition, ...] = ()
    time_columns: tuple[str, ...] = ()
    at: float | None = None
    time_field: str | None = None  # what the server reads in place of the definition's `time`

    def with_times(self, columns: tuple[str, ...], at: float | None = None) -> "FieldSources":
        """A copy that takes each row's time from these columns, or gives one time to all."""
        timed = replace(self, time_columns=columns, at=at)
        return timed if self.stream.time else timed._with_time_field(_TIME_FIELD)

    def as_of_now(self) -> "FieldSources":
        return self._with_time_field("") if self.stream.time else self

    def _with_time_field(self, name: str) -> "FieldSources":
        stream = self.stream.model_copy(update={"time": name or None})
        return replace(self, stream=stream, time_field=name)

    @property
    def has_window(self) -> bool:
        return any("window" in view.spec for view in self.stream.views.values())

    def column_of(self, name: str) -> str:
        return self.columns.get(name, name)

    def of_events(self, options: ReadOptions) -> ReadOptions:
        """The options with which the file's rows mean what posted events would."""

        def columns(names: list[str]) -> tuple[str, ...]:
            return tuple(self.column_of(name) for name in names if name not in self.constants)

        # A row that has only a column of --where is still an event, though no view counts it.
        read = (*columns(self.read_fields), *(each.name for each in self.where))
        return replace(
            options,
            view_fields=read,
            key_fields=columns(self.stream.key_fields),
            takes_any_event=takes_any_event(self.stream),
        )

    @property
    def read_fields(self) -> list[str]:
        """The fields that are sent. A table needs a column, even if its rows are only counted."""
        return self.stream.view_fields or [NO_FIELD]

    @property
    def wanted(self) -> list[str]:
        names = [name for name in self.read_fields if name not in self.constants]
        if self.stream.time and not self.time_columns and self.at is None:
            names.append(self.stream.time)
        return list(dict.fromkeys([*map(self.column_of, names), *self._required]))

    @property
    def optional(self) -> list[str]:
        return [column for column in self.wanted if column not in self._required]

    @property
    def _required(self) -> list[str]:
        return [*(each.name for each in self.where), *self.time_columns]


class FileFields:
    """The fields that a file's rows have had so far. A single row may lack any of them."""

    def __init__(self) -> None:
        self.rows = 0
        self._seen: set[str] = set()
        self._told: set[str] = set()

    def add(self, rows: int, names: Iterable[str]) -> None:
        self.rows += rows
        self._seen.update(names)

    def require_some(self, fields: FieldSources) -> None:
        stream = fields.stream
        counted = [view.field for view in stream.views.values()]
        keys = stream.raw_fields(filter(None, counted)) if all(counted) else stream.view_fields
        if self.rows and self._seen.isdisjoint(keys) and not takes_any_event(stream):
            raise FileError(
                f"it has none of the fields that the stream counts, {listed(keys)}; "
                "--field NAME=COLUMN reads one from a column of another name"
            )

    def missing(self, fields: FieldSources, until: str) -> Iterator[str]:
        """Yield one note, only once, for each view that lacks a field."""
        stream = fields.stream
        for name, view in stream.views.items():
            behind = stream.raw_fields(stream.fields_behind(view))
            missing = [each for each in behind if each not in self._seen]
            if not (missing and self.rows) or name in self._told:
                continue
            self._told.add(name)
            conditions = map(FieldMatch, (*view.conditions(), *stream.conditions()))
            tested = [each.field for each in conditions if not each.holds(None)]
            required = stream.raw_fields(filter(None, [view.field, view.weight, *tested]))
            needed = [each for each in required if each in missing]
            columns = listed(map(fields.column_of, dict.fromkeys(needed or missing)))
            outcome = "counts nothing" if needed else "takes that as empty"
            yield f"no row{until} has {columns}, so the view {name!r} {outcome}"


class _Cells(NamedTuple):
    column: Column  # binary, or lists of that
    faults: list[Fault]  # these matter to every view that reads the field
    number_faults: list[Fault]  # these matter only to views that take it as a number


def events_in(reader: Reader, fields: FieldSources, seen_fields: FileFields) -> Iterator[Rows]:
    """The file's events, with a column for each field. A row with no view's key is left out."""

    def convert(batches: Iterator[Rows], reading: Reading) -> Iterator[Rows]:
        reading.takes_gaps = True  # also in the columns of --where
        views = fields.stream.views.values()
        keys = [view.field for view in views if view.field and not view.takes_numbers]
        reading.keys = list(map(fields.column_of, fields.stream.raw_fields(keys)))
        converter = _Converter(fields, reading, seen_fields)
        for rows in batches:
            events = converter.convert(rows)
            try:
                bad = reading.bad_rows.settle()
            except BadRowError as error:
                # Send the rows before the bad one, so that where blocks are cut does not matter.
                yield selected(events, events.numbers < error.row.number)
                raise
            yield selected(events, ~np.isin(events.numbers, bad)) if len(bad) else events
        converter.finish()

    reader.options = fields.of_events(reader.options)
    return reader.converted(fields.wanted, fields.optional, convert)


class _Converter:
    def __init__(self, fields: FieldSources, reading: Reading, seen_fields: FileFields) -> None:
        self._fields, self._reading, self._seen_fields = fields, reading, seen_fields
        stream, note = fields.stream, once(reading.note)
        self._readers = {
            name: _FieldReader(name, stream, reading, note) for name in fields.read_fields
        }
        self._chooser = Picker(Pick(where=fields.where), reading)
        self._conditions = {
            name: list(map(FieldMatch, view.conditions())) for name, view in stream.views.items()
        }
        self._shaping = Shaping(stream)
        self._sources = {
            name: stream.raw_fields([view.field])[0]
            for name, view in stream.views.items()
            if view.field
        }
        self._times = _RowTimes(fields, reading) if stream.time else None
        self._matches = self._keyless = 0

    def convert(self, rows: Rows) -> Rows:
        """Bad rows are reported to `reading.bad_rows`, and are still in the result."""
        fields, views = self._fields, self._fields.stream.views
        has = {
            name: self._column(rows, name).null_count < len(rows.numbers) for name in self._readers
        }
        self._seen_fields.add(len(rows.numbers), filter(has.get, has))
        # Records are judged singly, so that it does not matter which of them share a batch.
        if self._reading.options.format in _TABLES and not self._reading.options.are_records:
            self._seen_fields.require_some(fields)
        rows = self._chooser.filtered(rows)
        self._matches += len(rows.numbers)
        read = {name: each.read(self._column(rows, name)) for name, each in self._readers.items()}
        columns = {name: cells.column for name, cells in read.items()}
        in_windows, has_key = np.zeros((2, len(rows.numbers)), bool)
        # The server shapes the events. They are shaped here to learn which faults and times matter.
        unshaped = Rows(np.arange(len(rows.numbers)), columns)
        kept = shaped(self._shaping, unshaped, BadRows(None), Effort()).events
        cells = self._cells_of(kept, read)
        for name, view in views.items():
            source = self._sources.get(name)
            present = ~nulls_in(self._column(rows, source)) if source else unshaped.numbers >= 0
            has_key |= present
            counted = self._check(name, rows.numbers[kept.numbers], cells, present[kept.numbers])
            if "window" in view.spec:
                in_windows[kept.numbers[counted]] = True
        if self._times and fields.stream.time:
            as_written = columns.get(fields.stream.time)
            columns[fields.stream.time] = self._times.read(rows, in_windows, as_written)
        self._keyless += int(np.count_nonzero(~has_key))
        return selected(Rows(rows.numbers, columns), has_key)

    def _cells_of(self, kept: Rows, read: dict[str, _Cells]) -> dict[str, _Cells]:
        """The cells of the rows that the stream's `where` keeps, which are numbered by place."""
        cells = {}
        for name, column in kept.columns.items():
            [source] = self._fields.stream.raw_fields([name])
            _, faults, number_faults = read[source]
            if name in (self._fields.stream.derive or ()):
                number_faults = []
            own = (
                [fault.spread(kept.numbers) for fault in each] for each in (faults, number_faults)
            )
            cells[name] = _Cells(column, *own)
        return cells

    def _check(self, name: str, numbers: Int64s, read: dict[str, _Cells], present: Mask) -> Mask:
        """The rows that a view counts. A bad cell is reported only if the view needs it."""
        view, bad_rows = self._fields.stream.views[name], self._reading.bad_rows
        for each in self._conditions[name]:
            present = present & meets(each, read[each.field].column, Effort())[0]
        if view.field:
            key = read[view.field]
            faults = key.faults + (key.number_faults if view.takes_numbers else [])
            report(faults, numbers, bad_rows, present)
            present = present & ~nulls_in(coded(key.column).decoded())
        faults = [fault for label in view.labels for fault in read[label].faults]
        faults += read[view.weight].number_faults if view.weight else []
        report(faults, numbers, bad_rows, present)
        return present

    def _column(self, rows: Rows, name: str) -> Column:
        if (value := self._fields.constants.get(name)) is None:
            return rows.columns[self._fields.column_of(name)]
        lone = unpacked(value, [len(value)], pa.binary())
        return lone.take(to_arrow(np.zeros(len(rows.numbers), np.int32)))

    def finish(self) -> None:
        if self._reading.options.is_excerpt:
            return
        if self._fields.where and self._seen_fields.rows and not self._matches:
            conditions = " and ".join(map(str, self._fields.where))
            self._reading.note(f"no row meets --where {conditions:.200}")
        if 0 < self._keyless < self._matches:
            rows = f"{self._keyless:,} row{'s' * (self._keyless > 1)}"
            self._reading.note(f"left out {rows} with no field that the stream counts")


class _RowTimes:
    """Reads each row's time: from --at, --time-column, the stream's field, or the log's own."""

    def __init__(self, fields: FieldSources, reading: Reading) -> None:
        stream, options = fields.stream, reading.options
        self._fields, self._bad_rows, self._name = fields, reading.bad_rows, str(stream.time)
        self._columns = list(fields.time_columns or [fields.column_of(self._name)])
        is_given = fields.time_columns or fields.at is not None or self._name in fields.columns
        self._takes_own = options.format in _LOGS and fields.has_window and not is_given
        if self._takes_own:  # no row has been read yet
            reading.wanted = [*reading.wanted, OWN_TIME]
            reading.optional = {*reading.optional, OWN_TIME}
            if options.format == "w3c" and self._name.lower() in ("time", "date"):
                self._columns, self._takes_own = [OWN_TIME], False  # each is half of a time
        self._reader = TimeReader(self._columns, reading)
        self._own_reader = TimeReader([OWN_TIME], reading)
        self._as_the_server = ColumnTimeParser(time_parser(stream), self._name)

    def read(self, rows: Rows, needed: Mask, as_written: Column | None) -> Column:
        """The times in whole seconds, unless views also count them as text, which is then kept."""
        seconds, faults = self._seconds(rows)
        if as_written is not None:
            differs = np.floor(self._as_the_server.parsed(as_written)[0]) != np.floor(seconds)
            problem = (
                f"views count {self._name!r} as it is written, so it must be a time that the "
                "stream reads unaided, by its own time_format and timezone"
            )
            faults += faults_at(differs, "time", lambda _: problem, self._name)
        report(faults, rows.numbers, self._bad_rows, needed)
        if as_written is not None:
            return as_written
        unknown = ~(seconds >= 0)
        whole = to_arrow(np.where(unknown, 0, seconds).astype(np.int64))
        return nulled(whole, unknown).view(pa.timestamp("s", "UTC"))

    def _seconds(self, rows: Rows) -> tuple[Floats, list[Fault]]:
        if self._fields.at is not None:
            return np.full(len(rows.numbers), self._fields.at), []
        reader, columns = self._reader, [rows.columns[name] for name in self._columns]
        if self._takes_own and columns[0].null_count == len(rows.numbers):
            reader, columns = self._own_reader, [rows.columns[OWN_TIME]]
        elif self._takes_own and columns[0].null_count:
            columns = [pc.coalesce(columns[0], rows.columns[OWN_TIME])]
        seconds, faults = reader.checked(columns)
        problem = (
            f"it has no {self._columns[0].lstrip(chr(0))!r}, and a window needs each row's time "
            "(--time-column names another column, and --at gives one time for all)"
        )
        return seconds, faults_at(nulls_in(columns[0]), "time", lambda _: problem) + faults


class _FieldReader:
    """Reads one field for all the views that use it, over one pass through a file."""

    def __init__(
        self, name: str, stream: StreamSpec, reading: Reading, note: Callable[[str], None]
    ) -> None:
        # A view that names a derived field does not count the event's own field of that name.
        views = [] if name in (stream.derive or ()) else list(stream.views.values())
        options = reading.options
        self._name, self._options, self._note = name, options, note
        self._is_key = any(each.field == name and not each.takes_numbers for each in views)
        self._is_value = any(each.field == name and each.takes_numbers for each in views)
        self._is_number = self._is_value or any(each.weight == name for each in views)
        self._is_text = self._is_key or any(name in each.labels for each in views)
        self._is_text |= not self._is_number or name in stream.shaped_fields
        cause: Cause = "number" if self._is_value else "weight"
        self._numbers = NumberReader(name, cause, reading, False, note)
        self._keys = KeyReader([name], options, True, note)
        self._networks = None if options.mask is None else Networks(options.mask, note)

    def read(self, column: Column) -> _Cells:
        if is_list(column):
            return self._of_lists(column)
        cells = coded(column)
        texts, faults = as_event_text(cells.values, "key", self._name)
        number_faults: list[Fault] = []
        if self._is_number:
            plain, number_faults = self._plain_numbers(cells.values)
            if self._is_text:
                number_faults += self._ambiguities(texts, plain)
            else:
                texts, faults = plain, []
        if self._is_key:
            texts = self._as_keys(texts)
        return _Cells(
            Coded(texts.view(pa.binary()), cells.codes).decoded(),
            cells.spread_faults(faults),
            cells.spread_faults(number_faults),
        )

    def _of_lists(self, column: Column) -> _Cells:
        elements, owners = elements_of(column)
        cells, *faults = self.read(elements)
        offsets = offsets_of(np.bincount(owners, minlength=len(column)))
        lists = list_column(cells, offsets, nulls_in(column))
        of_rows = ([fault_of_rows(fault, owners, len(column)) for fault in each] for each in faults)
        return _Cells(lists, *of_rows)

    def _as_keys(self, texts: Column) -> Column:
        texts = self._keys.cleaned(texts)
        if self._networks:
            texts = pc.coalesce(self._networks.of(texts).view(texts.type), texts)
        if self._options.keep_empty or not (empty := matching(texts, _BLANK)).any():
            return texts
        self._note(f"an empty {self._name!r} is not counted as a key; --keep-empty counts it")
        return nulled(texts, empty)

    def _plain_numbers(self, values: Column) -> tuple[Column, list[Fault]]:
        parsed = self._numbers.values(values)
        plain, faults = parsed.exact, parsed.faults
        if plain.type not in (pa.string(), pa.binary()):
            plain = plain.cast(pa.string())
        if (unread := np.isnan(parsed.values)).any():
            plain = nulled(plain, unread)
            if (
                self._is_value
                and parsed.missing is not None
                and (parsed.missing & ~nulls_in(values)).any()
            ):
                self._note(f"rows with no number in {self._name!r} are left out of its views")
            elif parsed.blank is not None and not self._is_value:
                plain = pc.if_else(to_arrow(parsed.blank), of_texts(["0"], plain.type)[0], plain)
        return plain, faults

    def _ambiguities(self, texts: Column, plain: Column) -> list[Fault]:
        """A field that is both key and number goes as written, so the server must read it alike."""
        ours, theirs = (numbers_in(each, self._name) for each in (plain, texts))
        differs = (ours.values != theirs.values) & ~theirs.is_missing

        def problem(at: int) -> str:
            return (
                f"the stream takes {self._name!r} both as text and as a number, so it must be "
                f"written plainly, as 1234.5 is and {text_at(texts, at)!r:.60} is not"
            )

        return faults_at(differs, "number", problem, self._name)
