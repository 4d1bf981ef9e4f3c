"""The rows that a stream's views take from events that come as columns.

`sketchcore.streams.events` defines those rows, and this module is its quick twin. For a body of
10,000 events it is over ten times cheaper, as a row of `benchmarks/streams.py` shows. It settles
plain cells with NumPy and Arrow, asks the definition about each different cell that is not plain,
and takes every limit and refusal from there. A seeded test holds the two equal, so change the
definition first.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from app.readers.bad_rows import BadRows
from app.readers.cells.arrays import (
    Mask,
    distinct,
    nulled,
    nulls_in,
    pa,
    packed,
    text_at,
    to_arrow,
    to_numpy,
    to_texts,
    unpacked,
)
from app.readers.cells.faults import Fault, faults_at, report
from app.readers.cells.lists import elements_of, is_list, side_by_side
from app.readers.cells.texts import Coded, as_event_text, as_text, coded
from app.readers.cutting import select
from app.readers.picking import Counted, selected
from app.readers.shaping import Effort, meets, plain_numbers, sizes_of
from app.readers.table import Column, Rows
from sketchcore.core.keys import Batch
from sketchcore.groups.dictionary import Slices
from sketchcore.groups.labels import Labelled
from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.kinds.quantiles.numbers import Numbers
from sketchcore.streams.events import (
    EVERY_EVENT,
    MAX_WEIGHT,
    MOST_ELEMENTS,
    MOST_REPEATED_BYTES,
    BadEventError,
    Cause,
    ViewRules,
    number_in,
)


def refuse(bad_rows: BadRows, numbers: Sequence[int] | Int64s, error: BadEventError) -> None:
    """Marks events as bad. The error is that of the first."""
    bad_rows.add(numbers, error.cause, error.problem, error.field)


def has_value(events: Rows, field: str) -> bool:
    column = events.columns[field]
    values = coded(column).values  # A dictionary holds its nulls among its values.
    return bool(column.null_count < len(column) and values.null_count < len(values))


def _text_lengths(column: Column) -> Int64s:
    cells = coded(column)
    return cells.spread(sizes_of(cells.values))


def without_empty_cells(events: Rows) -> Rows:
    """An empty cell is how CSV writes a null."""
    columns = {}
    for name, column in events.columns.items():
        is_empty = _text_lengths(column) == 0
        columns[name] = nulled(coded(column).decoded(), is_empty) if is_empty.any() else column
    return Rows(events.numbers, columns)


def rows_of(view: ViewRules, events: Rows, bad_rows: BadRows, effort: Effort) -> Counted:
    """As `ViewRules.rows`. Bad events are told to `bad_rows`, and their rows may be left in."""
    if view.field == EVERY_EVENT:
        empty = unpacked(b"", np.zeros(len(events.numbers), np.int32), pa.string())
        events = Rows(events.numbers, events.columns | {EVERY_EVENT: empty})
    tested = {each.field: events.columns[each.field] for each in view.conditions}
    rows = Rows(events.numbers, {name: events.columns[name] for name in view.counted_fields})
    owners, faults = None, []
    if any(map(is_list, rows.columns.values())):
        is_large = _large_arrays(view, rows, bad_rows, effort.require_room)
        columns, within, uneven = side_by_side(selected(rows, ~is_large).columns, [view.field])
        owners = np.flatnonzero(~is_large)[within]
        rows = Rows(rows.numbers[owners], columns)
        problem = view.uneven_arrays().problem
        faults += [each._replace(problem=lambda _: problem) for each in uneven]
    if view.conditions or faults:
        is_met = np.ones(len(rows.numbers), bool)
        for condition in view.conditions:
            # A condition on a field that the view counts chooses among the field's elements.
            is_counted = condition.field in rows.columns
            holds, found = meets(
                condition, (rows.columns if is_counted else tested)[condition.field], effort
            )
            if owners is not None and not is_counted:
                holds, found = holds[owners], [each.spread(owners) for each in found]
            is_met &= np.logical_or.reduce([holds, *(each.where for each in found)])
            faults += found
        rows = selected(rows, is_met & ~report(faults, rows.numbers, bad_rows, is_met))
    batch, is_missing, faults = _batch_of(view, rows.columns)
    is_left_out = is_missing | report(faults, rows.numbers, bad_rows, ~is_missing)
    counted = Counted(batch, rows.numbers, None)
    return select(counted, np.flatnonzero(~is_left_out)) if is_left_out.any() else counted


def _large_arrays(
    view: ViewRules, rows: Rows, bad_rows: BadRows, require_room: Callable[[int], None]
) -> Mask:
    """Finds the events whose arrays are too large, before any memory is spent on their rows."""
    size = len(rows.numbers)
    spread = [elements_of(rows.columns[name]) for name in view.counted_fields]
    counts = np.array([np.bincount(owners, minlength=size) for _, owners in spread])
    texts = np.array([np.bincount(owners, _text_lengths(cells), size) for cells, owners in spread])
    longest = counts.max(axis=0)
    repeated = (texts * (longest - counts)).sum(axis=0)
    is_large: Mask = (longest > MOST_ELEMENTS) | (repeated > MOST_REPEATED_BYTES)
    require_room(int(repeated[~is_large].sum()))
    if is_large.any():
        field = view.counted_fields[counts[:, is_large.argmax()].argmax()]
        refuse(bad_rows, rows.numbers[is_large], view.large_array(field))
    return is_large


def _batch_of(view: ViewRules, columns: dict[str, Column]) -> tuple[Batch, Mask, list[Fault]]:
    """An entry for each row, with the rows that lack their key or weight, and the faults."""
    batch: Batch
    if view.takes_numbers:
        values, is_missing, faults = numbers_in(columns[view.field], view.field)
        batch = Numbers(values)
    else:
        keys, is_missing, faults = _texts_in(columns[view.field], view.field, "key", view)
        batch = Batch(bytes(keys.data), keys.spans)
    if view.weight:
        weights, lacks_weight, found = _weights_in(columns[view.weight], view.weight, view)
        batch = batch.with_weights(np.nan_to_num(weights).astype(np.int64))
        is_missing, faults = is_missing | lacks_weight, faults + found
    labels = {}
    for name in view.labels:
        labels[name], _, found = _texts_in(columns[name], name, "label", view)
        faults += found
    return Labelled(batch, labels) if labels else batch, is_missing, faults


def _texts_in(
    column: Column, field: str, what: Literal["key", "label"], view: ViewRules
) -> tuple[Slices, Mask, list[Fault]]:
    cells = coded(column, only_used=False)
    texts, faults = as_event_text(cells.values, what, field)
    is_missing = _without_faults(nulls_in(texts), faults)
    data, spans = packed(texts)
    sizes = spans[:, 1] - spans[:, 0]
    problem = partial(_problem, lambda at: view.check_size(what, field, int(sizes[at])))
    faults += faults_at(sizes > view.longest(what), "too_large", problem, field)
    # Each span is moved as one word, which is several times quicker than as a row of two.
    spans = cells.spread(spans.view(np.uint64)[:, 0]).view(np.uint32).reshape(-1, 2)
    return Slices(data, spans), cells.spread(is_missing), cells.spread_faults(faults)


def _without_faults(where: Mask, faults: list[Fault]) -> Mask:
    for fault in faults:
        where = where & ~fault.where
    return where


def _problem(rule: Callable[[int], object], place: int) -> str:
    """The words in which the law refuses the cell at a place."""
    try:
        rule(place)
    except BadEventError as error:
        return error.problem
    raise AssertionError("the law takes a cell that its twin has refused")


class ColumnNumbers(NamedTuple):
    values: Floats  # NaN where the number is missing or bad
    is_missing: Mask
    faults: list[Fault]


def numbers_in(column: Column, field: str) -> ColumnNumbers:
    """As `number_in`, for each cell."""
    cells = coded(column)
    values = cells.values
    if values.type == pa.float32():  # By way of its text, 0.1 stays 0.1.
        values = values.cast(pa.string()).cast(pa.float64())
    faults: list[Fault] = []
    if pa.types.is_floating(values.type) or pa.types.is_integer(values.type):
        with np.errstate(invalid="ignore"):
            numbers: Floats = to_numpy(values).astype(np.float64)
        numbers[nulls_in(values)] = np.nan
        if np.isfinite(numbers).all():
            return _spread(ColumnNumbers(numbers, np.zeros(len(numbers), bool), []), cells)
        texts = to_arrow(numbers, ~np.isinf(numbers)).cast(pa.string())
        numbers[np.isinf(numbers)] = np.nan
    else:
        texts, faults = as_text(values, "number", field)
        numbers = plain_numbers(texts)
    found = _completed(numbers, texts, faults, lambda text: number_in(text, field), "number", field)
    return _spread(found, cells)


def _weights_in(column: Column, field: str, view: ViewRules) -> ColumnNumbers:
    """As `ViewRules.weight_in`, for each cell. A float holds any weight that an event may have."""
    cells = coded(column)
    weights: Floats
    if pa.types.is_integer(cells.values.type) and not cells.values.null_count:
        weights = to_numpy(cells.values).astype(np.float64)
        if 0 <= weights.min(initial=0) <= weights.max(initial=0) < MAX_WEIGHT:
            return _spread(ColumnNumbers(weights, np.zeros(len(weights), bool), []), cells)
    texts, faults = as_text(cells.values, "weight", field)
    weights, spans = plain_numbers(texts), packed(texts).spans
    sizes = spans[:, 1] - spans[:, 0]
    # A float holds only 15 digits for certain, and takes 1e-999 for 0.
    is_exact = (sizes <= 15) & ((weights != 0) | (sizes <= 5)) & (weights == np.floor(weights))
    least = 0 if view.why_no_deletes else -MAX_WEIGHT
    weights[~(is_exact & (least <= weights) & (weights <= MAX_WEIGHT))] = np.nan
    return _spread(_completed(weights, texts, faults, view.weight_in, "weight", field), cells)


def _completed(
    numbers: Floats,
    texts: Column,
    faults: list[Fault],
    rule: Callable[[str], float | None],
    cause: Cause,
    field: str,
) -> ColumnNumbers:
    """Asks the law's `rule` about each different text whose number is still NaN."""
    is_bad = np.zeros(len(numbers), bool)
    if (asked := np.isnan(numbers) & ~nulls_in(texts)).any():
        values, codes = distinct(texts.filter(to_arrow(asked)))
        answers, is_refused = np.full(len(values), np.nan), np.zeros(len(values), bool)
        for place, text in enumerate(to_texts(values)):
            try:
                answers[place] = rule(text)  # NumPy stores None as NaN.
            except BadEventError:
                is_refused[place] = True
        numbers[asked], is_bad[asked] = answers[codes], is_refused[codes]
    problem = partial(_problem, lambda at: rule(text_at(texts, at)))
    faults = faults + faults_at(is_bad, cause, problem, field)
    return ColumnNumbers(numbers, _without_faults(np.isnan(numbers), faults), faults)


def _spread(found: ColumnNumbers, cells: Coded) -> ColumnNumbers:
    """From a dictionary's values to the rows that hold them."""
    values, is_missing, faults = found
    return ColumnNumbers(
        cells.spread(values), cells.spread(is_missing), cells.spread_faults(faults)
    )
