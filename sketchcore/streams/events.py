"""What an event means: the rows that each view of a stream takes from it, or why it is bad.

This is the one definition. The server, a client's buffer and the middleware all call it, so they
count the same bytes and refuse in the same words. An event is read in four steps:

1. `EventRules.cells_of` finds each field that the stream reads, and makes it a cell.
2. `EventRules.shape` derives fields and applies the stream's `where`, as `shaping.py` defines.
3. `EventRules.rows_of` reads the event's time, and asks each `ViewRules` for its rows.
4. `misplaced_events` judges its time by the windows. That is a step of its own, since they move.

The server reads large bodies and tables a column at a time, which is over ten times cheaper. That
twin, `app/readers/views.py`, takes its rules from here, and a test holds it equal to this module.
"""

import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from datetime import datetime
from decimal import Decimal
from operator import itemgetter
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.base import Placement
from sketchcore.core.keys import Batch
from sketchcore.errors import InputError, SpecError, TooLargeError
from sketchcore.groups.dictionary import Slices
from sketchcore.groups.labels import MAX_VALUE_BYTES, Labelled
from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.kinds.quantiles.numbers import Numbers
from sketchcore.streams.definition import MOST_ZEROS, NO_NUMBER, StreamSpec
from sketchcore.streams.fields import NOT_TEXT, Cell, Event, cell_of, has_field, is_text
from sketchcore.streams.shaping import (
    MANTISSA,
    MAX_SHAPED_BYTES,
    Derivation,
    FieldMatch,
    Shaping,
    is_decimal,
)
from sketchcore.timestamps.parser import TimeParser, UnclearTimeError
from sketchcore.windows.times import to_text
from sketchcore.windows.zones import TimeOptionError

MAX_WEIGHT = 2**53  # of an event, so that one stray number cannot fill a view's counters
MOST_ELEMENTS = 10_000  # of an event's array
MOST_REPEATED_BYTES = 2**20  # of the keys and labels that go with each of its elements
# A view with no field counts this one. No event can name it, and in each its value is "".
EVERY_EVENT = ""

Cause: TypeAlias = Literal[
    "malformed", "no_fields", "too_large", "key", "number", "weight", "label", "time", "window"
]
Cells: TypeAlias = dict[str, Any]  # an event's `Cell` for each field
# For each view in order, the cells that are its row, a list of such rows, or None.
RowsOfViews: TypeAlias = list[Cells | list[Cells] | None]

_SPACES = " \t\r\n\f"
_is_number = re.compile(rf"\s*{MANTISSA}(?:[eE][+-]?[0-9]+)?\s*", re.ASCII).fullmatch
_PLAIN_BELOW = 10**MOST_ZEROS  # A smaller integer's key is just its digits.


class BadEventError(InputError):
    """An event that counts in no view."""

    def __init__(self, cause: Cause, problem: str, field: str | None = None) -> None:
        super().__init__(f"field {field!r}: {problem}" if field else problem)
        self.cause, self.problem, self.field = cause, problem, field

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.cause, self.problem, self.field), vars(self) | {"args": self.args}


class LargeEventError(BadEventError, TooLargeError):
    """A bad event that passes a limit."""

    code = TooLargeError.code


def too_long_to_shape(field: str) -> BadEventError:
    problem = f"it has over {MAX_SHAPED_BYTES:,} bytes, the limit for a value that is shaped"
    return LargeEventError("too_large", problem, field)


def takes_any_event(stream: StreamSpec) -> bool:
    """Whether a view counts even an event that has none of the stream's fields."""
    return any(
        all(FieldMatch(each).holds(None) for each in (*stream.conditions(), *view.conditions()))
        for view in stream.views.values()
        if not (view.field or view.weight)
    )


def number_in(text: str, field: str) -> float | None:
    """A cell as the number that a sketch of quantiles takes, or None if that is missing."""
    if _is_number(text) and math.isfinite(number := float(text)):
        return number
    if text.strip(_SPACES) in NO_NUMBER:
        return None
    problem = f"the value {text!r:.60} is not a finite number, such as 3, -0.5 or 1e6"
    raise BadEventError("number", problem, field)


def _element(cells: list[str | None], place: int) -> str | None:
    return cells[min(place, len(cells) - 1)] if cells else None


class ViewRules:
    """The rows that one view takes from an event's cells."""

    def __init__(self, name: str, stream: StreamSpec, max_key_bytes: int) -> None:
        view = stream.views[name]
        self.name, self.weight, self.labels = name, view.weight, view.labels
        self.field = view.field or EVERY_EVENT
        self.counted_fields = (
            view.counted_fields if view.field else [EVERY_EVENT, *view.counted_fields]
        )
        self.takes_numbers = view.takes_numbers
        self.needs_time = bool(stream.time and view.spec.get("window"))
        self.why_no_deletes = stream.why_no_deletes(name)
        self.conditions = list(map(FieldMatch, view.conditions()))
        self.longest_key = min(max_key_bytes, view.spec.get("max_key_bytes") or max_key_bytes)
        self.longest_label = min(max_key_bytes, MAX_VALUE_BYTES)

    def row(self, cells: Cells, is_short: bool = False) -> Cells | None:
        """The cells, if they are a row of this view. No field that it counts is a list.

        `is_short` says that no cell can be too long, so that none is measured.
        """
        if (key := cells[self.field]) is None:
            return None
        for condition in self.conditions:
            if not condition.holds(cells[condition.field]):
                return None
        if self.weight and (cells[self.weight] or "").strip(_SPACES) in NO_NUMBER:
            return None
        if self.takes_numbers:
            if number_in(key, self.field) is None:
                return None
        elif not is_short:
            self.check_size("key", self.field, len(key.encode()))
        if self.weight:
            self.weight_in(cells[self.weight])
        if not is_short:
            for label in self.labels:
                self.check_size("label", label, len((cells[label] or "").encode()))
        return cells

    def rows(self, cells: Cells) -> list[Cells]:
        """Lists are read side by side, and a lone value goes with each of their elements."""
        lists = {name: cells[name] for name in self.counted_fields if type(cells[name]) is list}
        count = max([1, *map(len, lists.values())])
        columns = [lists.get(name, [cells[name]]) for name in self.counted_fields]
        repeated = sum(
            len(text.encode()) * (count - len(each)) for each in columns for text in each if text
        )
        if count > MOST_ELEMENTS or repeated > MOST_REPEATED_BYTES:
            raise self.large_array(max(lists, key=lambda name: len(lists[name])))
        if cells[self.field] == []:
            return []
        spread = [
            cells | {name: _element(each, at) for name, each in lists.items()}
            for at in range(count)
        ]
        if any(1 < len(each) < count for each in lists.values()) and any(
            all(each.holds(row[each.field]) for each in self.conditions) for row in spread
        ):
            raise self.uneven_arrays()
        return list(filter(self.row, spread))

    def weight_in(self, text: str) -> int | None:
        """A cell as a weight, or None if that is missing."""
        if len(text) < 16 and text.isascii() and text.isdigit():
            return int(text)
        if text.strip(_SPACES) in NO_NUMBER:
            return None
        number = Decimal(text) if is_decimal(text) else None
        if number is not None and number.copy_abs() > MAX_WEIGHT:
            problem = "is past 2^53, the limit for an event"
        elif number is None or number != int(number):
            problem = "is not a whole number, such as 3 or 3.0"
        elif number < 0 and self.why_no_deletes:
            problem = f"is negative, and {self.why_no_deletes}"
        else:
            return int(number)
        raise BadEventError("weight", f"the weight {text!r:.60} {problem}", self.weight)

    def longest(self, what: Literal["key", "label"]) -> int:
        return self.longest_key if what == "key" else self.longest_label

    def check_size(self, what: Literal["key", "label"], field: str, size: int) -> None:
        if size > (limit := self.longest(what)):
            problem = f"the {what} has {size:,} bytes, and the view {self.name!r} takes {limit:,}"
            raise LargeEventError("too_large", problem, field)

    def large_array(self, field: str) -> BadEventError:
        problem = f"its array has over {MOST_ELEMENTS:,} elements, or repeats over 1 MiB of text"
        return LargeEventError("too_large", problem, field)

    def uneven_arrays(self) -> BadEventError:
        problem = f"the arrays that the view {self.name!r} reads side by side differ in length"
        return BadEventError("malformed", problem)

    def batch(self, rows: Sequence[Cells]) -> Batch:
        """Rows that `row` or `rows` gave, as the view's sketch takes them."""
        keys = list(map(itemgetter(self.field), rows))
        batch = Numbers(np.array(list(map(float, keys)))) if self.takes_numbers else Batch.of(keys)
        if self.weight:
            weights = [self.weight_in(row[self.weight]) for row in rows]
            batch = batch.with_weights(np.array(weights, np.int64))
        labels = {}
        for name in self.labels:
            values = Batch.of([row[name] or "" for row in rows])
            labels[name] = Slices(values.data, values.spans)
        return Labelled(batch, labels) if labels else batch


def time_parser(stream: StreamSpec) -> TimeParser:
    try:
        return TimeParser(stream.time_format, stream.timezone)
    except TimeOptionError as error:
        raise SpecError(str(error)) from None


class EventRules:
    """A definition, made ready to read events. The specs of its views have been resolved."""

    def __init__(self, stream: StreamSpec, max_key_bytes: int) -> None:
        self.stream = stream
        self.shaping = Shaping(stream)
        self.takes_any_event = takes_any_event(stream)
        self.views = [ViewRules(name, stream, max_key_bytes) for name in stream.views]
        self.conditions = [*self.shaping.conditions, *(c for v in self.views for c in v.conditions)]
        self.time_parser = time_parser(stream)
        self.fields, self.key_fields = stream.view_fields, frozenset(stream.key_fields)
        # UTF-8 has at most four bytes for a character, so shorter text needs no measuring.
        self._short_line = min(min(v.longest_key, v.longest_label) for v in self.views) // 4
        if stream.derive:  # A derived value may be longer than its event.
            self._short_line = -1

    def read(self, event: Event, line: bytes) -> tuple[float | None, RowsOfViews]:
        """The event's time and rows. `line` is its JSON. Raises if it is bad for any view."""
        cells = self.cells_of(event, line)
        if self.shaping.does_something and not self.shape(event, cells):
            return None, [None] * len(self.views)
        return self.rows_of(event, cells, line)

    def cells_of(self, event: Event, line: bytes) -> Cells:
        """A cell for each field that the views read."""
        cells: Cells = {EVERY_EVENT: ""}
        keys = self.key_fields
        try:
            for field in self.fields:
                if type(cell := event.get(field)) is not str:
                    # These two mean what `cell_of` gives, and spare a buffer most of its cost.
                    if type(cell) is int and 0 <= cell < _PLAIN_BELOW:
                        cell = str(cell)
                    elif type(cell) is float and field not in keys and math.isfinite(cell):
                        cell = repr(cell)
                    else:
                        cell = cell_of(event, field)
                cells[field] = cell
        except ValueError as error:
            raise BadEventError("malformed", str(error), field) from None
        if line.find(NOT_TEXT) >= 0:  # For bytes, `in` is several times slower.
            for field, cell in cells.items():
                if not all(map(is_text, _texts_in(cell))):
                    problem = "it has a stray byte or half of a surrogate pair"
                    raise BadEventError("malformed", problem, field)
        return cells

    def shape(self, event: Event, cells: Cells) -> bool:
        """Adds the derived fields to the cells. False means that the event is filtered out."""
        shaping = self.shaping
        for field in shaping.sources:
            for text in _texts_in(cells[field]):
                if text and 4 * len(text) > MAX_SHAPED_BYTES < len(text.encode()):
                    raise too_long_to_shape(field)
        _derive(shaping.before_where, cells)
        for condition in shaping.conditions:
            if not condition.holds(cells[condition.field]):
                self._require_a_field(event)
                return False
        _derive(shaping.after_where, cells)
        return True

    def _require_a_field(self, event: Event) -> None:
        if not (self.takes_any_event or any(has_field(event, field) for field in self.fields)):
            raise self.no_fields()

    def rows_of(self, event: Event, cells: Cells, line: bytes) -> tuple[float | None, RowsOfViews]:
        """The event's time, if the stream reads one and the event has it, and each view's rows."""
        rows: RowsOfViews
        if list in map(type, cells.values()):
            rows = [view.rows(cells) for view in self.views]
        else:
            is_short, rows = len(line) <= self._short_line, []
            for view in self.views:
                rows.append(view.row(cells, is_short))
        if not any(rows):
            self._require_a_field(event)
        if (field := self.stream.time) is None:
            return None, rows
        if (seconds := self._seconds(event, field)) is None:
            for view, own in zip(self.views, rows, strict=True):
                if own and view.needs_time:
                    raise self.no_time(view)
        return seconds, rows

    def _seconds(self, event: Event, field: str) -> float | None:
        value: Any = event.get(field)
        parser = self.time_parser
        if parser.pattern is None:  # The two usual values need not be written and parsed again.
            if type(value) in (int, float) and 1e9 <= value < 2e9 and parser.unit in (None, 1):
                return float(value)
            if type(value) is datetime and value.tzinfo and value.year > 1970:
                return value.timestamp()
        try:
            cell = cell_of(event, field)
        except ValueError as error:
            raise BadEventError("malformed", str(error), field) from None
        if isinstance(cell, list):
            if len(cell) != 1:
                raise BadEventError("time", "the time is a list", field)
            cell = cell[0]
        try:
            seconds = parser.seconds(cell) if cell else None
        except (ValueError, UnclearTimeError) as error:
            raise BadEventError("time", str(error), field) from None
        if seconds is not None and seconds < 0:
            raise BadEventError("time", "the time is before 1970", field)
        return seconds

    def no_fields(self) -> BadEventError:
        fields = ", ".join(map(repr, self.fields))
        problem = f"it has none of the fields that the stream counts, {fields:.400}"
        return BadEventError("no_fields", problem)

    def no_time(self, view: ViewRules) -> BadEventError:
        problem = f"it has no time, which the window of the view {view.name!r} needs"
        return BadEventError("time", problem, self.stream.time)


def _texts_in(cell: Cell) -> list[str | None]:
    return cell if isinstance(cell, list) else [cell]


def _derive(derivations: list[Derivation], cells: Cells) -> None:
    for each in derivations:
        try:
            cells[each.name] = each.of(cells[each.source])
        except TooLargeError as error:
            raise LargeEventError("too_large", str(error), each.name) from None


def matched_in(cells: Cells, conditions: Iterable[FieldMatch]) -> Iterator[str]:
    """The parts of these conditions that an event's cells match."""
    for condition in conditions:
        for text in _texts_in(cells[condition.field]):
            yield from condition.matched_by(text)


class PlacedRows(NamedTuple):
    """One view's rows, and where its sketch has placed them in time."""

    numbers: Int64s  # of the event that each row is from
    seconds: Floats | None
    placement: Placement

    def kept(self) -> NDArray[np.bool_]:
        is_kept = np.ones(len(self.numbers), bool)
        is_kept[self.placement.late] = is_kept[self.placement.ahead] = False
        return is_kept


class Misplaced(NamedTuple):
    """Events that are bad for their times."""

    numbers: Int64s
    is_late: bool  # If not, they are too far ahead.
    error: BadEventError  # of the first


def misplaced_events(views: Mapping[str, PlacedRows], time_field: str | None) -> list[Misplaced]:
    """The events that the windows make bad. Those that are too far ahead come first.

    A late event counts in each view that still keeps its time, and is bad only if it counts in
    none. One that is too far ahead for any view is bad, since that view would lack it when its
    time came.
    """
    if not (partly := {view: rows for view, rows in views.items() if rows.placement.extent}):
        return []
    is_counted = np.zeros(1 + max(rows.numbers.max(initial=0) for rows in views.values()), bool)
    for rows in views.values():
        is_counted[rows.numbers[rows.kept()]] = True
    misplaced = []
    for is_late in (False, True):
        for view, (numbers, seconds, (_, late, ahead, extent)) in partly.items():
            bad = late[~is_counted[numbers[late]]] if is_late else ahead
            if len(bad) and seconds is not None:
                moment = to_text(seconds[bad[0]])
                problem = f"for the view {view!r}, the time {moment} is outside {extent}"
                error = BadEventError("window", problem, time_field)
                misplaced.append(Misplaced(numbers[bad], is_late, error))
    return misplaced
