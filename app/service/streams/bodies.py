"""Reads a body of events into the rows that each view of a stream takes.

A few JSON events are read one at a time by the library's definition, since setting up columns costs
far more than they do. A table or a large body is read as columns, by the definition's twin in
`app/readers/views.py`.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence, Set
from contextlib import contextmanager, suppress
from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
import orjson

from app.errors import MalformedBodyError
from app.ledger.log import bytes_of
from app.readers import otlp
from app.readers.bad_rows import BadRow, BadRowError, BadRows
from app.readers.bodies import BodyReader
from app.readers.cells.faults import report
from app.readers.cells.lists import is_list
from app.readers.cells.timestamps import ColumnTimeParser
from app.readers.cutting import joined, select
from app.readers.options import FileError, OverLimitError
from app.readers.picking import Counted
from app.readers.shaping import Effort, Shaped, shaped
from app.readers.table import Column, Rows
from app.readers.views import has_value, refuse, rows_of, without_empty_cells
from app.service.sketches.limits import ROW_COST, require_few_keys
from app.settings import Settings
from app.tenants import charge
from sketchcore import InputError, TooLargeError
from sketchcore.core.keys import Batch
from sketchcore.core.memory import Holding, kept_by
from sketchcore.groups.labels import labels_of
from sketchcore.kernels.arrays import Int64s
from sketchcore.streams.events import (
    BadEventError,
    Cells,
    EventRules,
    matched_in,
)
from sketchcore.streams.fields import Event, from_json
from sketchcore.streams.positions import Move

REMEDY = "with ?on_error=skip the other events count"
# A small body is read on the event loop, so these bound the time that it takes.
_SMALL_BYTES = 2**14
_SMALL_ROWS = 256  # its events times the views
_SMALL_ELEMENTS = 2**11  # the most that its arrays can hold, times the views or the fields
_SMALL_NESTS = 256  # its objects and arrays
_SMALL_STEPS = 2**22  # the most that the stream's patterns could run on it
_BYTES_A_CELL = 24  # about, for the arrays that reading a cell for the views makes on the way
MOST_BODIES = 4  # The rows of all views may be as large as so many of the largest body.

# This is shown each batch of events as it was shaped, with the numbers of the bad ones.
Watch: TypeAlias = Callable[[Shaped, Int64s], None]


class EventBody(NamedTuple):
    data: bytes
    format: str  # "jsonl", "json", "csv", "tsv", "arrow" or "otlp"
    charset: str | None = None
    skips: bool = False  # whether a bad event is left out, or refuses them all
    may_be_lines: bool = False  # whether to read it as JSON Lines if it is no JSON document
    skips_late: bool = False  # whether an event that is too old is left out, even without `skips`
    time_field: str | None = None  # in place of the definition's `time`, and "" for none
    views: frozenset[str] = frozenset()  # the only views to count in, if any are named
    moves: tuple[Move, ...] = ()  # of the positions that are stored with the events
    store: str | None = None  # the only store that may take it, if one is named
    # For OTLP. Given the fields that the stream reads, it makes a JSON array of the events.
    as_json: Callable[[Sequence[str]], bytes] | None = None

    @property
    def skips_only_late(self) -> bool:
        return self.skips_late and not self.skips


class BodyRows(NamedTuple):
    """A body that has been read. Its times have yet to be checked against the windows."""

    good: int  # the number of events that are good so far
    views: dict[str, Counted]  # only those that have rows
    bad_rows: BadRows
    fields: Set[str] = frozenset()  # those that any event has a value of, and what was `matched`
    filtered: int = 0  # how many of the good events the stream's `where` left out


def matched(part: str) -> str:
    """What stands among the fields that were seen for a part of a condition that has matched."""
    return f"\0{part}"


class Budget:
    """Bounds the rows that a body becomes, since views repeat its fields and arrays its labels."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._keys = self._bytes = self._cells = 0

    def spend(self, batch: Batch) -> None:
        self._keys += len(batch)
        self._bytes += bytes_of(batch)
        require_few_keys(self._keys, self._settings.max_keys, "max_keys")
        self.require_room(0)

    def spend_cells(self, events: Rows, derived: int) -> None:
        """Every field is looked for in every event, and that costs about what a row does."""
        fields = len(events.columns) + derived
        self._cells += len(events.numbers) * fields
        if self._cells > (most := max(self._settings.max_work // ROW_COST, _SMALL_ELEMENTS)):
            raise TooLargeError(
                f"the events times the stream's {fields:,} fields come to over "
                f"{most:,}, which is all that the server's max_work allows; send smaller batches"
            )

    def require_room(self, more: int) -> None:
        if self._bytes + more > MOST_BODIES * self._settings.max_body_bytes:
            raise TooLargeError(
                f"the views' keys and labels come to over {MOST_BODIES} times the server's "
                f"max_body_bytes, {self._settings.max_body_bytes:,}; send smaller batches"
            )


def describe(bad_rows: BadRows, row: BadRow) -> str:
    field = f", field {row.column!r:.80}" if row.column else ""
    unit = "event" if bad_rows.unit == "record" else bad_rows.unit
    return f"{unit} {row.number}{field}: {row.problem}"


@contextmanager
def refusals(bad_rows: BadRows) -> Iterator[None]:
    """Gives the readers' errors the classes that decide a reply's status."""
    try:
        yield
    except BadRowError as error:
        raise InputError(f"{describe(bad_rows, error.row)}; {REMEDY}") from None
    except OverLimitError as error:
        raise TooLargeError(f"{error} (see the server's max_body_bytes)") from None
    except FileError as error:
        raise MalformedBodyError(str(error)) from None


class Row(NamedTuple):
    number: int  # of its event, from 1
    seconds: float | None
    cells: Cells


class FewEvents:
    """Events that were read one at a time. Their rows can still be joined with others'."""

    def __init__(
        self, body: EventBody, events: list[tuple[Event, bytes]], rules: EventRules
    ) -> None:
        self.body, self.rules, self.count = body, rules, len(events)
        self.views: dict[str, list[Row]] = defaultdict(list)
        self.errors: dict[int, BadEventError] = {}  # by the number of the event
        self.fields: set[str] = set()
        self.filtered = 0
        for number, (event, line) in enumerate(events, 1):
            try:
                cells = rules.cells_of(event, line)
                is_kept = not rules.shaping.does_something or rules.shape(event, cells)
                self._note(cells, is_kept)
                if not is_kept:
                    self.filtered += 1
                    continue
                seconds, rows = rules.rows_of(event, cells, line)
            except BadEventError as error:
                self.errors[number] = error.with_traceback(None)
                continue
            for view, own in zip(rules.views, rows, strict=True):
                if own:
                    each = own if isinstance(own, list) else [own]
                    self.views[view.name] += [Row(number, seconds, row) for row in each]

    def _note(self, cells: Cells, is_kept: bool) -> None:
        self.fields.update([name for name, cell in cells.items() if name and cell is not None])
        conditions = self.rules.conditions if is_kept else self.rules.shaping.conditions
        self.fields.update(map(matched, matched_in(cells, conditions)))

    def rows(self, settings: Settings) -> BodyRows:
        bad_rows = BadRows(None if self.body.skips else REMEDY)
        bad_rows.unit = "line" if self.body.format == "jsonl" else "record"
        if self.errors:
            for number, error in self.errors.items():
                refuse(bad_rows, [number], error)
            with refusals(bad_rows):
                bad_rows.settle()
        views = batched(self.views, self.rules, settings)
        return BodyRows(self.count - len(self.errors), views, bad_rows, self.fields, self.filtered)


def batched(
    views: Mapping[str, list[Row]], rules: EventRules, settings: Settings
) -> dict[str, Counted]:
    counted, budget = {}, Budget(settings)
    for view in rules.views:
        if rows := views.get(view.name):
            numbers, times, cells = zip(*rows, strict=True)
            budget.spend(batch := view.batch(cells))
            seconds = np.array(times) if view.needs_time else None
            counted[view.name] = Counted(batch, np.array(numbers), seconds)
    return counted


def read_few(body: EventBody, rules: EventRules, settings: Settings) -> FewEvents | None:
    """None unless the body is a few objects of flawless JSON. Only the readers can mend damage."""
    data, views = body.data, len(rules.views)
    if body.format not in ("json", "jsonl") or body.charset not in (None, "utf-8"):
        return None
    if len(data) > _SMALL_BYTES or (nests := data.count(b"{") + data.count(b"[")) > _SMALL_NESTS:
        return None
    if b"[" in data[1:] and data.count(b",") * max(views, len(rules.fields)) > _SMALL_ELEMENTS:
        return None
    if rules.shaping.most_steps(len(data)) > _SMALL_STEPS:
        return None
    events = []
    for line in data.splitlines() if body.format == "jsonl" else [data]:
        try:
            orjson.loads(line)  # It is stricter: it refuses NaN, and half of a surrogate pair.
        except ValueError:
            return None
        value = from_json(line)
        is_array = body.format == "json" and type(value) is list
        events += [(each, line) for each in (value if is_array else [value])]
    if len(events) * views > min(_SMALL_ROWS, settings.max_keys):
        return None
    if nests - len(events) >= (most := settings.max_json_depth) and any(
        _nests_over(each, most) for each, _ in events
    ):
        return None
    return FewEvents(body, events, rules) if all(type(each) is dict for each, _ in events) else None


def _nests_over(value: object, most: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    inner = value.values() if isinstance(value, dict) else value
    return most == 0 or any(_nests_over(each, most - 1) for each in inner)


def memory_of(rows: Counted) -> int:
    """Each row has a number and a span, and may have a time, a weight and spans of labels."""
    batch = rows.batch
    words = 2 + (rows.seconds is not None) + (batch.weights is not None) + len(labels_of(batch))
    return bytes_of(batch) + 8 * words * len(rows.numbers)


def _working_bytes(events: Rows) -> int:
    columns = events.columns.values()
    return sum(each.get_total_buffer_size() + _BYTES_A_CELL * _cells_in(each) for each in columns)


def _cells_in(column: Column) -> int:
    return len(column) + (_cells_in(column.flatten()) if is_list(column) else 0)


def read_columns(
    body: EventBody, rules: EventRules, settings: Settings, watch: Watch | None = None
) -> BodyRows:
    if body.as_json:
        return _read_otlp(body.as_json, _with_own_times(rules, settings.max_key_bytes), settings)
    if body.may_be_lines and body.skips:
        with suppress(MalformedBodyError):
            return _read_columns(body, rules, settings, watch)
        body = body._replace(format="jsonl")
    return _read_columns(body, rules, settings, watch)


@lru_cache(maxsize=64)
def _with_own_times(rules: EventRules, max_key_bytes: int) -> EventRules:
    """OTLP records may have waited in a queue, so windows take each at its own time.

    A definition that names some other field for the time is followed.
    """
    stream = rules.stream
    if stream.time not in (None, otlp.TIME):
        return rules
    has_window = any(view.spec.get("window") for view in stream.views.values())
    clock = {"time": otlp.TIME if has_window else None, "time_format": "seconds", "timezone": None}
    return EventRules(stream.model_copy(update=clock), max_key_bytes)


def _read_otlp(
    as_json: Callable[[Sequence[str]], bytes], rules: EventRules, settings: Settings
) -> BodyRows:
    with refusals(BadRows(None)), kept_by(charge) as holding:
        body = EventBody(as_json(rules.stream.fields), "json", skips=True)
        holding.resize(len(body.data))  # The decoded request is gone by now.
        few = read_few(body, rules, settings)
        return few.rows(settings) if few else _read_columns(body, rules, settings)


def _read_columns(
    body: EventBody, rules: EventRules, settings: Settings, watch: Watch | None = None
) -> BodyRows:
    stream = rules.stream
    clock = [stream.time] if stream.time else []
    reader = BodyReader(
        body.format,
        list(dict.fromkeys([*rules.fields, *clock])),
        view_fields=rules.fields,
        key_fields=[*rules.key_fields, *clock],
        charset=body.charset,
        skips=body.skips,
        max_unpacked_bytes=settings.max_body_bytes,
        max_json_depth=settings.max_json_depth,
        takes_any_event=rules.takes_any_event,
    )
    bad_rows, budget, time_field = reader.bad_rows, Budget(settings), stream.time
    times = ColumnTimeParser(rules.time_parser, time_field)
    parts: dict[str, list[Counted]] = defaultdict(list)
    fields: set[str] = set()
    good = filtered = 0
    with refusals(bad_rows), kept_by(charge) as holding:
        working = Holding(holding.add)  # for the events at hand

        def require_room(more: int) -> None:
            budget.require_room(more)
            working.add(more)

        effort = Effort(require_room, settings.max_question_seconds)
        for events in reader.rows(body.data):
            budget.spend_cells(events, len(stream.derive or ()))
            working.resize(_working_bytes(events))
            if body.format in ("csv", "tsv"):
                events = without_empty_cells(events)
            fields.update([n for n in events.columns.keys() - fields if has_value(events, n)])
            numbers, derived = events.numbers, (stream.derive or {}).keys()
            batch = shaped(rules.shaping, events, bad_rows, effort, shows_filtered=bool(watch))
            events, taken_by = batch.events, {}
            fields.update([n for n in derived - fields if has_value(events, n)])
            for view in rules.views:
                taken_by[view] = rows_of(view, events, bad_rows, effort)
                working.add(memory_of(taken_by[view]))
                budget.spend(taken_by[view].batch)
            if time_field:
                seconds, faults = times.checked(events.columns[time_field])
                report(faults, events.numbers, bad_rows)
                for view, rows in taken_by.items():
                    if view.needs_time:
                        own = seconds
                        if rows.numbers is not events.numbers:
                            own = seconds[events.numbers.searchsorted(rows.numbers)]
                        refuse(bad_rows, rows.numbers[np.isnan(own)], rules.no_time(view))
                        taken_by[view] = rows._replace(seconds=own)
            bad = bad_rows.settle()
            good += _good_among(numbers, bad)
            filtered += _good_among(batch.filtered.numbers, bad)
            if watch:
                watch(batch, bad)
            require_few_keys(good + bad_rows.skipped.total(), settings.max_keys, "max_keys")
            working.resize(0)
            for view, rows in taken_by.items():
                if len(rows.numbers):
                    kept = select(rows, ~np.isin(rows.numbers, bad)) if len(bad) else rows
                    holding.add(memory_of(kept))
                    parts[view.name].append(kept)
        views = {name: joined(parts.pop(name)) for name in list(parts)}
    return BodyRows(good, views, bad_rows, {*fields, *map(matched, effort.matched)}, filtered)


def _good_among(numbers: Int64s, bad: Int64s) -> int:
    return len(numbers) - (int(np.isin(numbers, bad).sum()) if len(bad) else 0)
