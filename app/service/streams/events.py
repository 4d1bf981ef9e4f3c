"""Reads a body of events into the rows that each view of a stream takes."""

import io
from collections import defaultdict
from collections.abc import Iterator, Set
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from app.errors import MalformedBodyError
from app.readers.bad_rows import BadRow, BadRowError, BadRows
from app.readers.cells.arrays import nulled
from app.readers.cells.texts import coded
from app.readers.cells.times import TimeReader
from app.readers.cutting import joined, select
from app.readers.options import FileError, ReadOptions
from app.readers.picking import Condition, Counted, Pick, Picker
from app.readers.reader import Reader
from app.readers.table import Column, Reading, Rows
from app.service.sketches.limits import require_few_keys
from app.service.streams.bodies import Body, in_a_streams_words
from app.service.streams.budget import Budget, text_lengths
from app.settings import Settings
from sketchcore import InputError
from sketchcore.kernels.arrays import Int64s
from sketchcore.streams.definition import MAX_WEIGHT, StreamSpec, View


class Events(NamedTuple):
    good: int  # the number of those that are good so far
    views: dict[str, Counted]  # with times, if the stream has them
    bad_rows: BadRows
    fields: Set[str] = frozenset()  # those that any event has a value of


def read_events(body: Body, stream: StreamSpec, settings: Settings) -> Events:
    if body.format != "json" or not body.skips:
        return _read(body, stream, settings)
    try:
        return _read(body, stream, settings)
    except MalformedBodyError:
        if not body.may_be_lines:
            raise
    return _read(body._replace(format="jsonl"), stream, settings)


def _read(body: Body, stream: StreamSpec, settings: Settings) -> Events:
    options = ReadOptions(
        format=body.format,
        encoding=body.charset,
        skip_bad_rows=body.skips,
        time_format=stream.time_format,
        timezone=stream.timezone,
        max_key_bytes=settings.max_key_bytes,
        max_unpacked_bytes=settings.max_body_bytes,
        as_sent=True,
        no_wrapper=True,
        view_fields=tuple(stream.view_fields),
        key_fields=tuple(stream.key_fields),
    )
    reader = Reader("the body", options, stream=io.BytesIO(body.data))
    parts: dict[str, list[Counted]] = defaultdict(list)
    count, pickers, budget = 0, None, Budget(settings)
    fields: set[str] = set()
    with refusals(reader):
        for rows, reading in reader.rows(stream.fields, optional=stream.fields):
            pickers = pickers or _Pickers(stream, reading, budget)
            if body.format in ("csv", "tsv"):
                rows = _without_empty_cells(rows)
            fields.update([n for n in rows.columns.keys() - fields if _has_value(rows.columns[n])])
            good, picked = pickers.pick(rows)
            count += good
            for name, counted in picked.items():
                parts[name].append(counted)
            require_few_keys(count + reader.skipped, settings.max_keys, "max_keys")
    views = {name: joined(each) for name, each in parts.items()}
    return Events(count, views, reader.bad_rows, fields)


def _has_value(column: Column) -> bool:
    values = coded(column).values  # a dictionary holds its nulls among its values
    return bool(column.null_count < len(column) and values.null_count < len(values))


def _without_empty_cells(rows: Rows) -> Rows:
    """CSV has no other way to write a null."""
    columns = {}
    for name, column in rows.columns.items():
        is_empty = text_lengths(column) == 0
        columns[name] = nulled(coded(column).decoded(), is_empty) if is_empty.any() else column
    return Rows(rows.numbers, columns)


def _pick_of(view: View) -> Pick:
    return Pick(
        keys=(view.field,),
        weight=view.weight,
        labels={label: label for label in view.labels},
        where=tuple(Condition(name, "=", values) for name, values in view.conditions().items()),
        numbers=view.takes_numbers,
        of_events=True,
    )


class _Pickers:
    def __init__(self, stream: StreamSpec, reading: Reading, budget: Budget) -> None:
        self._stream, self._bad_rows, self._budget = stream, reading.bad_rows, budget
        self._pickers = {name: Picker(_pick_of(v), reading) for name, v in stream.views.items()}
        self._times = TimeReader([stream.time], reading, of_events=True) if stream.time else None

    def pick(self, rows: Rows) -> tuple[int, dict[str, Counted]]:
        """How many events are good, and their rows. One that is bad for any view is in none."""
        seconds = self._times.read(rows)[0] if self._times else None
        picked = {}
        for name, picker in self._pickers.items():
            view = self._stream.views[name]
            counted = picker.pick(self._budget.affordable(rows, view, self._bad_rows))
            self._budget.spend(counted.batch)
            if seconds is not None and "window" in view.spec:
                counted = counted._replace(
                    seconds=seconds[rows.numbers.searchsorted(counted.numbers)]
                )
            if len(counted.numbers):
                self._check(name, view, counted)
                picked[name] = counted
        if not len(bad := self._bad_rows.settle()):
            return len(rows.numbers), picked
        good = np.count_nonzero(~np.isin(rows.numbers, bad))
        return int(good), {name: without(each, bad) for name, each in picked.items()}

    def _check(self, name: str, view: View, counted: Counted) -> None:
        """For what the view's sketch would refuse."""
        batch, numbers, seconds = counted
        add = self._bad_rows.add
        if (most := view.spec.get("max_key_bytes")) and len(batch.data) > most:
            problem = f"the key is over the max_key_bytes of the view {name!r}, {most:,}"
            add(numbers[batch.lengths() > most], "too_large", problem, view.field)
        if batch.weights is not None:
            problem = "the weight is past 2^53, the limit for an event"
            add(numbers[np.abs(batch.weights) > MAX_WEIGHT], "weight", problem, view.weight)
            if reason := self._stream.why_no_deletes(name):
                problem = f"the weight is negative, and {reason}"
                add(numbers[batch.weights < 0], "weight", problem, view.weight)
        if seconds is not None:
            problem = f"it has no time, which the window of the view {name!r} needs"
            add(numbers[np.isnan(seconds)], "time", problem, self._stream.time)


def without(counted: Counted, numbers: Int64s) -> Counted:
    return select(counted, np.flatnonzero(~np.isin(counted.numbers, numbers)))


def describe(bad_rows: BadRows, row: BadRow) -> str:
    field = f", field {row.column!r:.80}" if row.column else ""
    unit = "event" if bad_rows.unit == "record" else bad_rows.unit
    return f"{unit} {row.number}{field}: {in_a_streams_words(row.problem)}"


@contextmanager
def refusals(source: Reader | Events) -> Iterator[None]:
    try:
        yield
    except BadRowError as error:
        problem = describe(source.bad_rows, error.row)
        raise InputError(f"{problem}; with ?on_error=skip the other events count") from None
    except FileError as error:
        raise MalformedBodyError(in_a_streams_words(str(error))) from None
