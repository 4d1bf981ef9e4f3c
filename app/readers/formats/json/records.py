"""Turns JSON records into columns, for JSON Lines and for documents."""

from itertools import islice
from typing import Any

import numpy as np

from app.readers.cells.arrays import Mask, at_places, list_column, offsets_of, text_column
from app.readers.events import refuse_unrelated
from app.readers.formats.json.events import numbers_by_value, with_damage_marked
from app.readers.formats.json.names import SAMPLE, parsed, paths_in, spelling
from app.readers.formats.json.values import (
    ARRAY,
    BLANK,
    BROKEN,
    NULL,
    OBJECT,
    Found,
    Values,
    either,
)
from app.readers.formats.logs import time_among
from app.readers.formats.paths import MOST_ARRAYS, whole
from app.readers.names import ask_for_a_column, is_number, listed
from app.readers.options import FileError
from app.readers.table import OWN_TIME, Column, Reading, Rows
from sketchcore import kernels
from sketchcore.kernels.arrays import Int64s, Spans
from sketchcore.kernels.layout import JSON_DEEPEST

_SAMPLE_BYTES = 2**16
_MOST_SPELLINGS = 8
_TEXT = b'"'
_NO_CELL = {
    OBJECT: "is an object, neither text nor a number; name a field inside it",
    ARRAY: f"has arrays within arrays, over {MOST_ARRAYS} deep",
    BROKEN: "has half of a surrogate pair, which is no character",
    ord("N"): "is NaN or infinite",
}


def _sample(values: Values, among: Mask) -> list[Any]:
    spans = values.spans[np.flatnonzero(among)[:SAMPLE]]
    count = 1 + int(np.searchsorted((spans[:, 1] - spans[:, 0]).cumsum(), _SAMPLE_BYTES))
    return [parsed(values.data[start:end]) for start, end in spans[:count].tolist()]


class Records:
    """A column's spelling is that of the first records to have it. Others are tried after it."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        columns = reading.wanted or [""] * reading.needs_keys
        self._rests = {column: whole(column) for column in columns}
        self._respelt: dict[str, list[str]] = {column: [] for column in columns}
        self._unseen = set(() if reading.options.as_sent else self._rests)
        self._names: list[str] | None = None

    def rows(self, data: bytes, spans: Spans, numbers: Int64s) -> Rows:
        is_first, view_fields = self._names is None, self._reading.options.view_fields
        values = Values(data, spans, list(self._rests.values()))
        if view_fields and (is_broken := values.kinds == BROKEN).any():
            data, spans = with_damage_marked(data, spans, is_broken)
            values = Values(data, spans, list(self._rests.values()))
        if self._unseen and self._number_columns(values):
            values = Values(data, spans, list(self._rests.values()))
        is_good = (values.kinds != BLANK) & (values.kinds != BROKEN)
        if not is_good.all():
            self._refuse_broken(values, numbers)
        if self._reading.options.as_sent and (others := is_good & (values.kinds != OBJECT)).any():
            self._reading.bad_rows.add(numbers[others], "malformed", "it is not a JSON object")
            is_good &= ~others
        found = {column: values.follow(rest) for column, rest in self._rests.items()}
        if self._unseen and is_good.any() and self._respell(values, found, is_good):
            values = Values(data, spans, list(self._rests.values()))
            found = {column: values.follow(rest) for column, rest in self._rests.items()}
        columns = {}
        for column, each in found.items():
            if not each.is_present.all():
                found[column] = each = self._in_other_spellings(column, values, each, is_good)
                is_good &= ~self._refuse_lacking(
                    column, values, is_good & ~each.is_present, numbers
                )
            columns[column] = self._cells(column, data, each, is_good, numbers)
        if view_fields:
            has_one = np.logical_or.reduce([found[name].is_present for name in view_fields])
            refuse_unrelated(numbers[is_good & ~has_one], self._reading)
        if is_first and self._reading.takes_gaps and (missing := self._missing()):
            self._reading.note(f"up to {self._reading.bad_rows.unit} {numbers[-1]}, {missing}")
        if is_good.all():
            return Rows(numbers, columns)
        kept = np.flatnonzero(is_good)
        return Rows(
            numbers[kept], {name: at_places(cells, kept) for name, cells in columns.items()}
        )

    def finish(self) -> None:
        if missing := self._missing():
            raise FileError(missing)

    def _missing(self) -> str | None:
        lacking = [name for name in self._rests if name in self._unseen - self._reading.optional]
        if lacking and self._names is not None:
            names = listed(self._names) or "none"
            return f"there is no field {lacking[0]!r}; the fields are {names}"
        return None

    def _in_other_spellings(
        self, column: str, values: Values, found: Found, is_good: Mask
    ) -> Found:
        """For the records that lack the column, as when `page` is now and then `Page`."""
        if self._reading.options.as_sent:
            return found
        others = self._respelt[column]
        for place in range(_MOST_SPELLINGS):
            if not (lack := is_good & ~found.is_present).any():
                break
            if place == len(others):
                rest = spelling(self._rests[column], _sample(values, lack))
                if rest is None or rest in (self._rests[column], *others):
                    break
                others.append(rest)
            rest = others[place]
            found = either(found, Values(values.data, values.spans, [rest]).follow(rest))
        return found

    def _number_columns(self, values: Values) -> bool:
        """Where rows are arrays, a number is a column, and counts from 1 as in any table."""
        numbered = {name for name in self._unseen if is_number(name)}
        if not numbered or OBJECT in values.kinds or ARRAY not in values.kinds:
            return False
        self._rests |= {name: whole(f"[{int(name) - 1}]") for name in numbered}
        self._unseen -= numbered
        return True

    def _respell(self, values: Values, found: dict[str, Found], is_good: Mask) -> bool:
        """Look for the columns not yet seen. Returns whether any is spelt another way."""
        self._unseen -= {name for name in self._unseen if name and found[name].spans.any()}
        if not self._unseen:
            return False
        records, before = _sample(values, is_good), dict(self._rests)
        for column in [name for name in self._rests if name in self._unseen]:
            spelt: str | None
            if column == "":
                if names := list(islice(paths_in(records), 200)):
                    ask_for_a_column(names, self._reading.bad_rows.unit == "line")
                spelt = ""
            elif column == OWN_TIME:
                name = time_among(islice(paths_in(records), 1000), self._reading)
                spelt = whole(name) if name else None
            else:
                spelt = spelling(self._rests[column], records)
            if spelt is not None:
                self._rests[column] = spelt
                self._unseen.remove(column)
        if self._names is None and self._unseen - self._reading.optional:
            self._names = list(islice(paths_in(records), 200))
        return self._rests != before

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
