"""Turns JSON Lines and JSON documents into rows."""

import re
from collections.abc import Callable, Iterable, Iterator
from itertools import chain

import numpy as np

from app import kernels
from app.kernels.twin.json import JSON_DEEPEST
from app.readers.cells.arrays import (
    Mask,
    at_places,
    list_column,
    matching,
    offsets_of,
    packed,
    rewritten,
    text_column,
)
from app.readers.events import refuse_unrelated
from app.readers.formats.json.values import (
    ARRAY,
    BLANK,
    BROKEN,
    NULL,
    OBJECT,
    Cursor,
    Found,
    Values,
    parsed,
    paths_in,
)
from app.readers.formats.paths import MOST_ARRAYS, whole
from app.readers.names import listed
from app.readers.table import Column, Reading, Rows
from app.readers.text import DAMAGE_MARK
from sketchcore import kernels as core_kernels
from sketchcore.kernels.arrays import Int64s, Spans
from sketchcore.streams.definition import MOST_ZEROS, number_text

_RETURN_IN_AN_EVENT = re.compile(rb"\r(?<!\}\r)(?![\r\n{]|\Z)")

_TEXT = b'"'
_NO_CELL = {
    OBJECT: "is an object, neither text nor a number; name a field inside it",
    ARRAY: f"has arrays within arrays, over {MOST_ARRAYS} deep",
    BROKEN: "has half of a surrogate pair, which is no character",
    ord("N"): "is NaN or infinite",
}

# A string that never closes matches too, or else each quote inside it would start another search.
_STRING = re.compile(rb'"[^"\\]*(?:\\.[^"\\]*)*"?', re.DOTALL)
_PLAIN = rb'[^"\\\x00-\x1f]*'
_VALID_STRING = re.compile(rb'"%b(?:\\(?:["\\/bfnrt]|u[0-9a-fA-F]{4})%b)*"' % (_PLAIN, _PLAIN))
_MARKED = f'"{DAMAGE_MARK}"'.encode()
_MAY_BE_RESPELT = rf"[eE]|\.[0-9]*0$|^-0$|0\.000000|0{{{MOST_ZEROS}}}$"


class Records:
    """Turns batches of JSON objects into columns. A field is found by its exact name."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        columns = reading.wanted or [""] * reading.needs_keys
        self._rests = {column: whole(column) for column in columns}

    def rows(self, data: bytes, spans: Spans, numbers: Int64s) -> Rows:
        """Each span of `data` is a record. Bad ones are reported and left out."""
        view_fields = self._reading.options.view_fields
        values = self._scan(data, spans)
        if view_fields and (is_broken := values.kinds == BROKEN).any():
            data, spans = with_damage_marked(data, spans, is_broken)
            values = self._scan(data, spans)
        is_good = (values.kinds != BLANK) & (values.kinds != BROKEN)
        if not is_good.all():
            self._refuse_broken(values, numbers)
        found, columns = self._find(values, is_good, numbers), {}
        for column, each in found.items():
            if not each.is_present.all():
                lack = is_good & ~each.is_present
                is_good &= ~self._refuse_lacking(column, values, lack, numbers)
            columns[column] = self._cells(column, data, each, is_good, numbers)
        if view_fields:
            has_one = np.logical_or.reduce([found[name].is_present for name in view_fields])
            refuse_unrelated(numbers[is_good & ~has_one], self._reading)
        if is_good.all():
            return Rows(numbers, columns)
        kept = np.flatnonzero(is_good)
        return Rows(
            numbers[kept], {name: at_places(cells, kept) for name, cells in columns.items()}
        )

    def _scan(self, data: bytes, spans: Spans) -> Values:
        return Values(data, spans, list(self._rests.values()))

    def _follow(self, values: Values) -> dict[str, Found]:
        return {column: values.follow(rest) for column, rest in self._rests.items()}

    def _find(self, values: Values, is_good: Mask, numbers: Int64s) -> dict[str, Found]:
        """Finds each column, and clears `is_good` for the records that are not objects."""
        if (others := is_good & (values.kinds != OBJECT)).any():
            self._reading.bad_rows.add(numbers[others], "malformed", "it is not a JSON object")
            is_good &= ~others
        return self._follow(values)

    def _refuse_broken(self, values: Values, numbers: Int64s) -> None:
        if len(broken := np.flatnonzero(values.kinds == BROKEN)):
            start, end = values.spans[broken[0]]
            why = getattr(parsed(values.data[start:end]), "msg", f"nested over {JSON_DEEPEST} deep")
            problem = f"it is not one whole JSON object ({why})"
            self._reading.bad_rows.add(numbers[broken], "malformed", problem)

    def _refuse_lacking(self, column: str, values: Values, lack: Mask, numbers: Int64s) -> Mask:
        if column in self._reading.optional or self._reading.takes_gaps:
            lack = lack & (values.kinds != OBJECT)
        if lack.any():
            name = self._rests[column][1:]
            start, end = values.spans[lack.argmax()]
            if values.data[start] == OBJECT:
                others = listed(paths_in([parsed(values.data[start:end])]))
                problem = f"it has no field {name!r}" + (others and f", only {others}")
            else:
                problem = f"it is not a JSON object with a field {name!r}"
            self._reading.bad_rows.add(numbers[lack], "malformed", problem, column)
        return lack

    def _cells(
        self, column: str, data: bytes, found: Found, is_good: Mask, numbers: Int64s
    ) -> Column:
        """Clears `is_good` for the rows whose value can be no cell."""
        offsets = np.empty(len(found.spans) + 1, np.int32)
        kinds = np.empty(len(found.spans), np.uint8)
        text = kernels.active.json_texts(data, found.spans, offsets, kinds)
        odd = set(kinds.tobytes().translate(None, _TEXT))
        for kind in sorted(odd & _NO_CELL.keys()):
            rows = np.unique(found.owner_list()[kinds == kind])
            problem = f"{repr(column) if column else 'it'} {_NO_CELL[kind]}"
            self._reading.bad_rows.add(numbers[rows[is_good[rows]]], "malformed", problem, column)
            is_good[rows] = False
        is_binary = ord("b") in odd or self._reading.options.encoding == "binary"
        is_null = (kinds == BLANK) | (kinds == NULL) if odd else None
        cells = text_column(text, offsets, is_null, is_binary)
        if column in self._reading.options.key_fields:
            cells = numbers_by_value(cells, data, found.spans)
        if found.owners is None:
            return cells
        counts = np.bincount(found.owners, minlength=len(numbers))
        return list_column(cells, offsets_of(counts), ~found.is_present)


def rows_of_lines(blocks: Iterator[bytes], records: Records, reading: Reading) -> Iterator[Rows]:
    """Reads JSON Lines, from blocks of whole lines."""
    reading.bad_rows.unit = "line"
    line = reading.options.first_line
    for block in blocks:
        if b"\r" in block:
            if reading.options.view_fields:  # JSON takes a tab as it does a CR, but no line ends
                block = _RETURN_IN_AN_EVENT.sub(b"\t", block)
            block = block.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
        spans = np.empty((core_kernels.active.count_lines(block), 2), np.uint32)
        if not len(spans):
            line += len(block)
            continue
        core_kernels.active.split_lines(block, spans)
        # Whatever lies between the lines is line ends.
        lengths = (spans[:, 1] - spans[:, 0]).cumsum(dtype=np.int64)
        yield records.rows(block, spans, line + (spans[:, 1] - lengths))
        line += len(block) - int(lengths[-1])


def rows_of_document(
    blocks: Iterable[bytes],
    records: Records,
    reading: Reading,
    find_records: Callable[[Cursor], Iterator[Spans]] | None = None,
) -> Iterator[Rows]:
    """Reads a document. Unless `find_records` says otherwise, its records are at its top."""
    reading.bad_rows.unit = "record"
    # The last line end shows that a number before it is whole.
    cursor, count = Cursor(chain(blocks, [b"\n"]), reading.options.first_line), 0
    for spans in (find_records or _unwrapped)(cursor):
        yield records.rows(cursor.data, spans, np.arange(count + 1, count + 1 + len(spans)))
        count += len(spans)


def _unwrapped(cursor: Cursor) -> Iterator[Spans]:
    """Arrays of records, or else records with nothing around them."""
    are_arrays = cursor.peek() == b"["
    while mark := cursor.peek():
        if are_arrays and mark == b"[":
            yield from cursor.elements()
        else:
            yield cursor.values(has_commas=False)


def with_damage_marked(data: bytes, spans: Spans, is_broken: Mask) -> tuple[bytes, Spans]:
    """In the broken records, a mark replaces each string with a control character or bad escape.

    The new records are put after the data, and their spans lead there.
    """

    def marked(string: re.Match[bytes]) -> bytes:
        return string[0] if _VALID_STRING.fullmatch(string[0]) else _MARKED

    records = [_STRING.sub(marked, data[start:end]) for start, end in spans[is_broken].tolist()]
    edges, spans = np.cumsum([len(data), *map(len, records)]), spans.copy()
    spans[is_broken] = np.column_stack([edges[:-1], edges[1:]])
    return b"".join([data, *records]), spans


def numbers_by_value(cells: Column, data: bytes, spans: Spans) -> Column:
    """Respells the cells that are numbers at their `spans`. Strings stay as they are written."""
    firsts = np.frombuffer(data, np.uint8).take(spans[:, 0])
    is_number = ((firsts - ord("0") < 10) | (firsts == ord("-"))) & (spans[:, 1] != 0)
    if not is_number.any():
        return cells
    if packed(cells).data.isdigit() and (spans[:, 1] - spans[:, 0]).max() <= MOST_ZEROS:
        return cells  # the usual ids and statuses, for which the pattern would be slow
    return rewritten(cells, is_number & matching(cells, _MAY_BE_RESPELT), number_text)
