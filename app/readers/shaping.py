"""Derives fields and tests conditions, for events that come as columns.

`sketchcore.streams.shaping` defines both, and this module is its quick twin. It works on each
different cell once. Arrow settles the plain cells, with the same RE2, and the definition is asked
about the rest.
"""

import math
import re
import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np

from app.readers.bad_rows import BadRows
from app.readers.cells.addresses import networks_of
from app.readers.cells.arrays import (
    Mask,
    distinct,
    integers_of,
    list_column,
    matching,
    nulled,
    nulls_in,
    of_texts,
    offsets_of,
    pa,
    packed,
    pc,
    rewritten,
    text_at,
    to_arrow,
    to_mask,
    to_texts,
)
from app.readers.cells.faults import Fault, faults_at, report
from app.readers.cells.lists import elements_of, is_list
from app.readers.cells.texts import Coded, as_event_text, coded
from app.readers.picking import selected
from app.readers.table import Column, Rows
from sketchcore import SketchError, TooLargeError, kernels
from sketchcore.conditions import NUMBER, ORDERS
from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.streams.events import too_long_to_shape
from sketchcore.streams.shaping import (
    MAX_SHAPED_BYTES,
    MOST_GROWTH,
    SHORT_BYTES,
    Derivation,
    Extract,
    FieldMatch,
    Network,
    Operation,
    Pattern,
    Replace,
    Shaping,
    Times,
    parts,
)

_PLAIN_NUMBER = r"^-?\d{1,20}(\.\d{1,20})?([eE][+-]?\d\d?)?$"
_MAY_BE_A_NUMBER = r"^[-+.\deE]+$"
_STEPS_AT_ONCE = 2**28  # Arrow cannot be stopped within a call, so one may run no more than this.
_BYTES_AT_ONCE = 2**24  # the most that one call's replacements can come to
_EXACT_DIGITS = 15  # A float holds so many for certain.
_GROUP = re.compile(r"\\.|(\((?!\?))", re.DOTALL)
_GROUPS_TRIED = 8


class Effort:
    """What the shaping of one body may spend, and the conditions that it has seen matched.

    `require_room` is told of the bytes that new cells take, and may refuse them.
    """

    def __init__(
        self, require_room: Callable[[int], None] = lambda _: None, seconds: float = math.inf
    ) -> None:
        self.require_room, self._seconds = require_room, seconds
        self._deadline = time.thread_time() + seconds
        self.matched: set[str] = set()

    def require_time(self) -> None:
        if time.thread_time() > self._deadline:
            raise TooLargeError(
                f"the stream's patterns took over {self._seconds:g} s, the server's "
                "max_question_seconds; send smaller batches, or use simpler patterns"
            )

    def pieces(self, texts: Column, most_bytes: int) -> Iterator[Column]:
        """Cuts a column, and looks at the time before each piece."""
        ends = np.cumsum(sizes_of(texts) + 1)
        cuts = (np.flatnonzero(np.diff(ends // max(most_bytes, 1))) + 1).tolist()
        for start, stop in zip([0, *cuts], [*cuts, len(texts)], strict=True):
            self.require_time()
            yield texts.slice(start, stop - start)


class Shaped(NamedTuple):
    events: Rows  # those that meet the stream's `where`, with their derived fields
    filtered: Rows  # the others, with no columns unless they were asked for


def shaped(
    shaping: Shaping, events: Rows, bad_rows: BadRows, effort: Effort, shows_filtered: bool = False
) -> Shaped:
    """As `EventRules.shape`. Bad events are told to `bad_rows`, and may be in either part."""
    numbers, columns = events.numbers, dict(events.columns)
    for name in shaping.sources:
        columns[name] = _within_limit(name, columns[name], numbers, bad_rows)

    def derive(derivations: list[Derivation], rows: Rows) -> Rows:
        for each in derivations:
            rows.columns[each.name], faults = _derived(each, rows.columns[each.source], effort)
            report(faults, rows.numbers, bad_rows)
        return rows

    events, is_kept = derive(shaping.before_where, Rows(numbers, columns)), numbers >= 0
    for condition in shaping.conditions:
        holds, faults = meets(condition, columns[condition.field], effort)
        report(faults, numbers, bad_rows)
        is_kept &= holds
    filtered = selected(Rows(numbers, dict(columns) if shows_filtered else {}), ~is_kept)
    return Shaped(derive(shaping.after_where, selected(events, is_kept)), filtered)


def _within_limit(name: str, column: Column, numbers: Int64s, bad_rows: BadRows) -> Column:
    """Refuses the events whose cell is too long to shape, and takes that cell away."""
    if column.get_total_buffer_size() <= MAX_SHAPED_BYTES:
        return column
    elements, owners = elements_of(column)
    cells = coded(elements)
    if pa.types.is_primitive(cells.values.type):
        return column
    texts, _ = as_event_text(cells.values, "key", name)
    if not (is_long := sizes_of(texts) > MAX_SHAPED_BYTES).any():
        return column
    error = too_long_to_shape(name)
    bad_rows.add(
        numbers[np.unique(owners[cells.spread(is_long)])], error.cause, error.problem, name
    )
    rest = _as_column(cells._replace(values=nulled(texts, is_long)))
    return _as_lists(rest, column, owners) if is_list(column) else rest


def sizes_of(values: Column) -> Int64s:
    """The bytes of each cell's text. A null has none."""
    texts, _ = as_event_text(values, "key", "")
    return integers_of(pc.binary_length(texts))


def _as_column(cells: Coded) -> Column:
    if cells.codes is None:
        return cells.values
    return pa.DictionaryArray.from_arrays(to_arrow(cells.codes), cells.values, safe=False)


def _as_lists(elements: Column, like: Column, owners: Int64s) -> Column:
    offsets = offsets_of(np.bincount(owners, minlength=len(like)))
    return list_column(elements, offsets, nulls_in(like))


def fault_of_rows(fault: Fault, owners: Int64s, rows: int) -> Fault:
    """A fault of some lists' elements, as that of the rows that own them."""
    places = np.full(rows, len(owners))
    places[owners[fault.where]] = np.flatnonzero(fault.where)
    return fault._replace(where=np.append(fault.where, False)).spread(places)


def _texts_of(column: Column, field: str, each_once: bool = True) -> tuple[Coded, list[Fault]]:
    """The cells as strings, and the faults of the rows whose cells have no text."""
    cells = coded(column)
    texts, faults = as_event_text(cells.values, "key", field)
    found = Coded(texts.view(pa.string()), cells.codes)
    if each_once and cells.codes is None:
        found = Coded(*distinct(found.values))
    return found, cells.spread_faults(faults)


def _derived(derivation: Derivation, column: Column, effort: Effort) -> tuple[Column, list[Fault]]:
    if is_list(column):
        elements, owners = elements_of(column)
        made, faults = _derived(derivation, elements, effort)
        faults = [fault_of_rows(each, owners, len(column)) for each in faults]
        return _as_lists(made, column, owners), faults
    # Multiplying a number costs less than finding its repeats.
    is_times = isinstance(derivation.operations[0], Times)
    cells, faults = _texts_of(column, derivation.source, each_once=not is_times)
    values = _empty_as_null(cells.values)
    for operation in derivation.operations:
        before, (values, is_refused) = values, _applied(operation, values, effort)
        problem = _refusal_by(operation, before)
        faults += cells.spread_faults(faults_at(is_refused, "too_large", problem, derivation.name))
    return _as_column(Coded(values, cells.codes)), faults


def _empty_as_null(texts: Column) -> Column:
    is_empty = sizes_of(texts) == 0
    return nulled(texts, is_empty) if is_empty.sum() > texts.null_count else texts


def _refusal_by(operation: Operation, texts: Column) -> Callable[[int], str]:
    def problem(place: int) -> str:
        try:
            operation(text_at(texts, place))
        except TooLargeError as error:
            return str(error)
        raise AssertionError("the definition takes a cell that its twin has refused")

    return problem


def _applied(operation: Operation, texts: Column, effort: Effort) -> tuple[Column, Mask]:
    """The operation's results, and the cells for which it passes a limit."""
    if isinstance(operation, Network):
        results = networks_of(texts, operation.prefixes)
    elif isinstance(operation, Times):
        results = _multiplied(operation, texts)
    else:
        most_bytes = _STEPS_AT_ONCE // operation.pattern.instructions
        if isinstance(operation, Replace):
            most_bytes = min(most_bytes // SHORT_BYTES, _BYTES_AT_ONCE // operation.stretch)
        made = []
        for piece in effort.pieces(texts, most_bytes):
            made.append(_searched(operation, piece))
            effort.require_room(made[-1].nbytes)
        results = pa.concat_arrays(made)
    if isinstance(operation, Replace):  # It gives nothing only where it has refused.
        return results, nulls_in(results) & ~nulls_in(texts)
    return results, np.zeros(len(texts), bool)


def _searched(operation: Replace | Extract, texts: Column) -> Column:
    def by_definition(text: str) -> str | None:
        with suppress(TooLargeError):
            return operation(text)
        return None

    try:
        if isinstance(operation, Extract):
            found = pc.extract_regex(texts, _with_named_group(operation.pattern.text))
            results, asked = _empty_as_null(found.flatten()[0]), np.zeros(len(texts), bool)
        else:
            sizes = sizes_of(texts)
            short = nulled(texts, asked) if (asked := sizes > SHORT_BYTES).any() else texts
            results = pc.replace_substring_regex(
                short, operation.pattern.text, operation.replacement
            )
            asked |= sizes_of(results) > sizes + MOST_GROWTH
        results.validate(full=True)
    except pa.ArrowInvalid:  # Arrow cannot take the pattern, or a character has been cut in two.
        results, asked = texts, ~nulls_in(texts)
    return rewritten(texts, asked, by_definition, results)


@lru_cache(64)
def _with_named_group(text: str) -> str:
    """Arrow extracts only named groups. RE2 itself says which bracket opens ours."""
    places = (found.start() for found in _GROUP.finditer(text) if found[1])
    trials = [f"{text[:at]}(?P<value>{text[at + 1 :]}" for at in islice(places, _GROUPS_TRIED)]
    for trial in (text, *trials, f"(?P<value>{text})"):
        with suppress(SketchError):
            if (pattern := Pattern(trial, captures=True)).groups == 1 and pattern.has_names:
                return trial
    raise pa.ArrowInvalid("the group cannot be named")


def _multiplied(times: Times, texts: Column) -> Column:
    """Multiplies short numbers as whole ones, which floats do exactly.

    A quotient of two exact floats is the float nearest to the true one. With at most 15 digits,
    that float is written as those digits.
    """
    numbers, sizes = plain_numbers(texts), sizes_of(texts)
    power = int(times.factor.as_tuple().exponent)
    digits = float(times.factor.scaleb(-power))
    products = np.full(len(texts), np.nan)
    waiting = (sizes <= _EXACT_DIGITS) & ((numbers != 0) | (sizes <= 5))  # A float's 1e-999 is 0.
    with np.errstate(all="ignore"):
        for places in (3, 6, 9, 12, 0):
            if not waiting.any() or abs(shift := power - places) > 22:  # 1e22 is still exact.
                continue
            whole = np.rint(numbers * 10.0**places)
            exact = whole * digits
            product = exact * 10.0**shift if shift >= 0 else exact / 10.0**-shift
            fits = waiting & (whole / 10.0**places == numbers)
            fits &= np.maximum(np.abs(exact), np.abs(product)) < 10.0**_EXACT_DIGITS
            products, waiting = np.where(fits, product + 0.0, products), waiting & ~fits
    results = to_arrow(products, np.isnan(products))
    if not (asked := np.isnan(products) & ~nulls_in(texts)).any():
        return results
    return rewritten(texts, asked, times, as_event_text(results, "number", "")[0])


def plain_numbers(texts: Column) -> Floats:
    """NaN for the cells that are not plain numbers."""
    (data, spans), numbers = packed(texts), np.full(len(texts), np.nan)
    if kernels.active.parse_numbers(data, spans, numbers) < len(texts):
        is_plain = matching(texts, _PLAIN_NUMBER)
        plain = np.empty(is_plain.sum())
        kernels.active.parse_numbers(data, spans.compress(is_plain, axis=0), plain)
        numbers[is_plain], numbers[~is_plain] = plain, np.nan
    return numbers


def meets(condition: FieldMatch, column: Column, effort: Effort) -> tuple[Mask, list[Fault]]:
    """As `FieldMatch.holds`, with the cells that cannot be compared since they have no text."""
    found, faults = _matches(condition, column, effort)
    return ~found if condition.is_negated else found, faults


def _matches(condition: FieldMatch, column: Column, effort: Effort) -> tuple[Mask, list[Fault]]:
    if is_list(column):
        elements, owners = elements_of(column)
        found, faults = _matches(condition, elements, effort)
        found = np.bincount(owners[found], minlength=len(column)) > 0
        if column.null_count:
            found[nulls_in(column)] = condition.matches(None)
            effort.matched.update(condition.matched_by(None))
        return found, [fault_of_rows(each, owners, len(column)) for each in faults]
    cells, faults = _texts_of(column, condition.field)
    values, written = cells.values, condition.condition
    if condition.pattern:
        pieces = effort.pieces(values, _STEPS_AT_ONCE // condition.pattern.instructions)
        found = np.concatenate([matching(each, condition.pattern.text) for each in pieces])
        asked = np.zeros(len(values), bool)
    elif written.is_test:
        found, asked = _in_order(written.operator, written.values[0], values)
    else:
        # A whole number has one plain spelling. The definition is asked about its others.
        whole = [str(int(n)) for n in written.quantities if abs(n) < 10**40 and n == int(n)]
        listed = of_texts([*written.values, *whole], pa.binary())
        found, asked = to_mask(pc.is_in(values.view(pa.binary()), listed)), nulls_in(values)
        if written.quantities:
            asked = matching(values, _MAY_BE_A_NUMBER) & ~matching(values, r"^\d{1,40}$")
    if (asked := asked | nulls_in(values)).any():
        found[asked] = list(map(condition.matches, to_texts(values.filter(to_arrow(asked)))))
    if len(written.values) > 1:
        for text in to_texts(values.filter(to_arrow(found))):
            effort.matched.update(condition.matched_by(text))
    elif found.any():
        effort.matched.update(parts(written))
    return cells.spread(found), faults


def _in_order(operator: str, bound: str, texts: Column) -> tuple[Mask, Mask]:
    """Where a comparison holds, and the cells that floats cannot decide."""
    if not re.fullmatch(NUMBER, bound):
        return np.zeros(len(texts), bool), np.ones(len(texts), bool)
    numbers = plain_numbers(texts)
    is_decided = matching(texts, _PLAIN_NUMBER) & (numbers != float(bound))
    return ORDERS[operator](numbers, float(bound)), ~is_decided
