"""Shows what a definition would do with a body of events, and changes nothing."""

import asyncio
from typing import Any

import numpy as np
import orjson

from app.ledger import streams
from app.ledger.ledger import Ledger
from app.ledger.receipts import Reply
from app.readers.bad_rows import BadRows
from app.readers.cells.arrays import at_places, pa
from app.readers.cells.lists import elements_of, is_list
from app.readers.cells.texts import as_event_text, coded
from app.readers.cutting import select
from app.readers.picking import Counted
from app.readers.shaping import Shaped
from app.readers.table import Column
from app.readers.views import refuse
from app.service.streams.bodies import BodyRows, EventBody, describe, memory_of, read_columns
from app.service.streams.definitions import existing, existing_view, resolved
from app.settings import Settings
from app.tenants import charge
from sketchcore import SpecError, factory
from sketchcore.core.keys import Batch
from sketchcore.groups.labels import Labelled, for_each_row, labels_of
from sketchcore.kernels.arrays import Int64s
from sketchcore.kinds.quantiles.numbers import Numbers
from sketchcore.streams.events import EventRules, PlacedRows, ViewRules, misplaced_events

MOST_EVENTS = 100  # that are shown
MOST_ELEMENTS = 20  # that are shown of one event's rows in a view, or of one derived array
_COPIES = 8  # of a text that is shown, as bytes, as a string, and escaped in the reply
_BYTES_A_TEXT = 200


async def dry_run(
    ledger: Ledger, settings: Settings, name: str, body: EventBody, definition: str | None
) -> Reply:
    """With a `definition`, the stream need not exist, and is not looked at if it does."""

    def run() -> Reply:
        if definition is None:
            stream = existing(name, streams.find(ledger.storage, name))
        else:
            stream = streams.Stream(name, resolved(name, _parsed(definition), settings), 0.0)
        for view in body.views:
            existing_view(stream, view)
        spec = stream.spec
        if body.time_field is not None:
            spec = spec.model_copy(update={"time": body.time_field or None})
        rules = EventRules(spec, settings.max_key_bytes)
        return _outcome(rules, body._replace(skips=True), settings)

    return await asyncio.to_thread(run)


def _parsed(definition: str) -> dict[str, Any]:
    try:
        found = orjson.loads(definition)
    except ValueError as error:
        raise SpecError(f"definition is not JSON: {error}") from None
    if not isinstance(found, dict):
        raise SpecError('definition is a JSON object, such as {"views": {...}}')
    return found


def _outcome(rules: EventRules, body: EventBody, settings: Settings) -> Reply:
    sample = _Sample(list(rules.stream.derive or ()))
    read = read_columns(body, rules, settings, sample.add)
    charge(sum(map(memory_of, read.views.values())))
    views = [each for each in rules.views if not body.views or each.name in body.views]
    taken = {each.name: read.views[each.name] for each in views if each.name in read.views}
    taken, misplaced = _within_windows(rules, taken, read.bad_rows)
    for number in sample.events.keys() & set(misplaced[:MOST_EVENTS].tolist()):
        sample.events[number]["outcome"] = "bad"
    for view in views:
        if view.name in taken:
            sample.add_rows(view, taken[view.name])
    counts = {v.name: len(taken[v.name].numbers) if v.name in taken else 0 for v in views}
    return _totals(read, len(misplaced)) | {"views": counts, "events": [*sample.events.values()]}


def _totals(read: BodyRows, misplaced: int) -> Reply:
    bad_rows = read.bad_rows
    reasons = [
        {"cause": cause, "count": count, "first": describe(bad_rows, bad_rows.first[cause])}
        for cause, count in bad_rows.skipped.items()
    ]
    return {
        "applied": read.good - misplaced,
        "filtered": read.filtered,
        "skipped": bad_rows.skipped.total(),
        "reasons": reasons,
    }


def _within_windows(
    rules: EventRules, views: dict[str, Counted], bad_rows: BadRows
) -> tuple[dict[str, Counted], Int64s]:
    """The rows that new windows would keep now, and the events that they would make bad."""
    placed = {}
    for name, (_, numbers, seconds) in views.items():
        empty = factory.create_increment(rules.stream.views[name].spec)
        placed[name] = PlacedRows(numbers, seconds, empty.place(seconds))
    for numbers, _, error in misplaced_events(placed, rules.stream.time):
        refuse(bad_rows, numbers, error)
    bad = bad_rows.settle()
    kept = {name: each.kept() & ~np.isin(each.numbers, bad) for name, each in placed.items()}
    return {name: select(rows, np.flatnonzero(kept[name])) for name, rows in views.items()}, bad


class _Sample:
    """The first events, by their numbers. One that could not be parsed is only among `reasons`."""

    def __init__(self, derived: list[str]) -> None:
        self._derived = derived
        self.events: dict[int, dict[str, Any]] = {}

    def add(self, batch: Shaped, bad: Int64s) -> None:
        room, parts = (
            MOST_EVENTS - len(self.events),
            {"filtered": batch.filtered, "applied": batch.events},
        )
        firsts = [
            (number, place, outcome)
            for outcome, rows in parts.items()
            for place, number in enumerate(rows.numbers[:room].tolist())
        ]
        for number, place, outcome in sorted(firsts)[:room]:
            columns = parts[outcome].columns
            self.events[number] = {
                "number": number,
                "outcome": "bad" if number in bad else outcome,
                "derived": {n: _cell(columns[n], place) for n in self._derived if n in columns},
                "rows": {},
            }

    def add_rows(self, view: ViewRules, rows: Counted) -> None:
        for number, event in self.events.items():
            start, stop = rows.numbers.searchsorted([number, number + 1]).tolist()
            if start < stop:
                own = select(rows, np.arange(start, min(stop, start + MOST_ELEMENTS)))
                event["rows"][view.name] = _rows(view, own)


def _shown(text: bytes) -> str:
    charge(_BYTES_A_TEXT + _COPIES * len(text))
    return text.decode(errors="replace")


def _cell(column: Column, place: int) -> str | list[str | None] | None:
    elements, _ = elements_of(at_places(column, np.array([place])))
    texts, _ = as_event_text(coded(elements[:MOST_ELEMENTS]).decoded(), "key", "")
    found = [None if each is None else _shown(each) for each in texts.view(pa.binary()).to_pylist()]
    # A lone value is also a list in a column that has lists, and counts the same.
    return found if is_list(column) and len(found) != 1 else found[0]


def _rows(view: ViewRules, rows: Counted) -> list[dict[str, Any]]:
    batch, count = rows.batch, len(rows.numbers)
    keys = batch.rows if isinstance(batch, Labelled) else batch
    columns: dict[str, list[Any]] = {}
    if isinstance(keys, Numbers):
        columns["value"] = keys.values.tolist()
    elif view.field:
        columns["key"] = list(map(_shown, keys.key_list()))
    if batch.weights is not None:
        columns["weight"] = batch.weights.tolist()
    if rows.seconds is not None:
        columns["time"] = rows.seconds.tolist()
    if view.labels:
        slices = (for_each_row(labels_of(batch)[name], count) for name in view.labels)
        values = (map(_shown, Batch(bytes(data), spans).key_list()) for data, spans in slices)
        columns["labels"] = [
            dict(zip(view.labels, row, strict=True)) for row in zip(*values, strict=True)
        ]
    charge(_BYTES_A_TEXT * count)
    return [{name: each[at] for name, each in columns.items()} for at in range(count)]
