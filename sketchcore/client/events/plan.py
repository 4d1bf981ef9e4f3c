"""A stream's definition, made ready to read one event at a time."""

import math
import re
from collections.abc import Mapping
from datetime import datetime
from typing import Any, TypeAlias

import numpy as np

from sketchcore.client.events.cells import Cell, cell_of, has_field
from sketchcore.client.events.encoding import NOT_TEXT, is_text
from sketchcore.client.events.picking import Picker, Row
from sketchcore.errors import InputError, SpecError
from sketchcore.streams.definition import MOST_ZEROS, StreamSpec
from sketchcore.streams.timestamps.parser import TimeParser, UnclearTimeError
from sketchcore.streams.timestamps.zones import TimeOptionError
from sketchcore.windows.times import to_text
from sketchcore.windows.windowed import Windowed

# An event's time, and for each view in order its row, its several rows, or none.
Picked: TypeAlias = tuple[float, list[Row | list[Row] | None]]

_PLAIN_BELOW = 10**MOST_ZEROS  # a smaller integer's key is just its digits


def _require_text(cells: dict[str, Cell]) -> None:
    for field, cell in cells.items():
        if not all(map(is_text, cell if isinstance(cell, list) else [cell])):
            raise InputError(f"field {field!r}: it has a stray byte or half of a surrogate pair")


def _in_a_streams_words(error: Exception) -> str:
    """The parser names the command line's options."""
    return re.sub(r"--(time-format|timezone)", lambda found: found[1].replace("-", "_"), str(error))


class Plan:
    def __init__(self, definition: Mapping[str, Any], max_key_bytes: int) -> None:
        stream = StreamSpec.checked(dict(definition))
        self.pickers = [Picker(name, stream, max_key_bytes) for name in stream.views]
        views = {each.name: each.view for each in self.pickers}
        self.definition = stream.model_copy(update={"views": views}).as_dict()
        self.meanings = {name: stream.meaning_of(name) for name in views}
        self._time = stream.time
        self._fields = stream.view_fields
        self._keys = frozenset(stream.key_fields)  # only in these does a number's spelling matter
        self._surely_fits = min(each.surely_fits for each in self.pickers)
        self._short_ways = [
            (each.view.field, None if each.takes_any_short_key else each.row)
            for each in self.pickers
        ]
        self._windows = [
            (place, model, model.bucket_seconds * (model.shape.window.buckets - 1))
            for place, each in enumerate(self.pickers)
            if isinstance(model := each.model, Windowed)
        ]
        try:
            self._parser = TimeParser(stream.time_format, stream.timezone, lambda _note: None)
        except TimeOptionError as error:
            raise SpecError(_in_a_streams_words(error)) from None

    def pick(self, event: Any, line: bytes, now: float) -> Picked:
        """Raises if the event is bad for any view. `line` is its JSON."""
        cells, has_lists = {}, False
        for field in self._fields:
            if type(cell := event.get(field)) is not str:
                if type(cell) is int and 0 <= cell < _PLAIN_BELOW:
                    cell = str(cell)
                elif type(cell) is float and field not in self._keys and math.isfinite(cell):
                    cell = repr(cell)
                else:
                    cell = cell_of(event, field)
                    has_lists = has_lists or type(cell) is list
            cells[field] = cell
        if line.find(NOT_TEXT) >= 0:
            _require_text(cells)
        rows: list[Any]
        if has_lists:
            rows = [each.rows(cells) for each in self.pickers]
        elif len(line) > self._surely_fits:
            rows = [each.row(cells, False) for each in self.pickers]
        else:
            rows = []
            for field, check in self._short_ways:
                rows.append(
                    None if cells[field] is None else check(cells, True) if check else cells
                )
        if not (any(rows) or any(has_field(event, field) for field in self._fields)):
            fields = ", ".join(map(repr, self._fields))
            raise InputError(f"it has none of the fields that the stream counts, {fields:.400}")
        if self._time is None:
            return now, rows
        try:
            return self._checked(self._seconds(event, self._time), rows, now), rows
        except (ValueError, UnclearTimeError) as error:
            raise InputError(f"field {self._time!r}: {_in_a_streams_words(error)}") from None

    def _seconds(self, event: Any, field: str) -> float | None:
        value, parser = event.get(field), self._parser
        if parser.pattern is None:  # the usual two need no way through text
            if type(value) in (int, float) and 1e9 <= value < 2e9 and parser.unit in (None, 1):
                return float(value)
            if type(value) is datetime and value.tzinfo and value.year > 1970:
                return value.timestamp()
        cell = cell_of(event, field)
        if isinstance(cell, list):
            if len(cell) != 1:
                raise ValueError("the time is a list")
            cell = cell[0]
        if not cell:
            return None
        if (seconds := parser.seconds(cell)) < 0:
            raise ValueError("the time is before 1970")
        return seconds

    def _checked(self, seconds: float | None, rows: list[Any], now: float) -> float:
        """Takes the event out of the `rows` of each view that no longer keeps its time."""
        for place, window, surely_kept in self._windows:
            if rows[place] and not (seconds is not None and 0 <= now - seconds <= surely_kept):
                view = f"the view {self.pickers[place].name!r}"
                if seconds is None:
                    raise ValueError(f"it has no time, which the window of {view} needs")
                if window.buckets_at(np.array([seconds]))[1][0]:
                    continue
                rows[place] = None
                if seconds > now or not any(rows):
                    moment = to_text(seconds)
                    raise ValueError(f"for {view}, the time {moment} is outside {window.extent()}")
        return now if seconds is None else seconds
