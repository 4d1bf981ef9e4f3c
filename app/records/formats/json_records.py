"""Turns JSON records into columns, for JSON Lines and for documents."""

from itertools import islice
from typing import Any

import numpy as np

from app.records.formats.arrays import Flags, list_column, offsets_of, taken, text_column
from app.records.formats.json_names import SAMPLE, parsed, paths_in, spelling
from app.records.formats.json_values import ARRAY, BLANK, BROKEN, NULL, OBJECT, Found, Values
from app.records.formats.paths import MOST_ARRAYS, whole
from app.records.names import ask_for_a_column, is_number, listed, own_time_in
from app.records.options import FileError
from app.records.table import OWN_TIME, Column, Reading, Rows
from sketchcore import kernels
from sketchcore.arrays import Int64s, Spans
from sketchcore.kernels.layout import JSON_DEEPEST

_SAMPLE_BYTES = 2**16
_TEXT = b'"'
_NO_CELL = {
    OBJECT: "is an object, neither text nor a number; name a field inside it",
    ARRAY: f"has arrays within arrays, over {MOST_ARRAYS} deep",
    BROKEN: "has half of a surrogate pair, which is no character",
    ord("N"): "is NaN or infinite",
}


def _sample(values: Values, among: Flags) -> list[Any]:
    spans = values.spans[np.flatnonzero(among)[:SAMPLE]]
    count = 1 + int(np.searchsorted((spans[:, 1] - spans[:, 0]).cumsum(), _SAMPLE_BYTES))
    return [parsed(values.data[start:end]) for start, end in spans[:count].tolist()]


class Records:
    """A column's spelling is settled by the first records that have it, and then kept."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._rests = {column: whole(column) for column in reading.wanted or [""]}
        self._unseen = set(self._rests)
        self._names: list[str] | None = None

    def rows(self, data: bytes, spans: Spans, numbers: Int64s) -> Rows:
        values = Values(data, spans, list(self._rests.values()))
        if self._unseen and self._number_columns(values):
            values = Values(data, spans, list(self._rests.values()))
        is_good = (values.kinds != BLANK) & (values.kinds != BROKEN)
        if not is_good.all():
            self._refuse_broken(values, numbers)
        found = {column: values.follow(rest) for column, rest in self._rests.items()}
        if self._unseen and is_good.any() and self._respell(values, found, is_good):
            values = Values(data, spans, list(self._rests.values()))
            found = {column: values.follow(rest) for column, rest in self._rests.items()}
        columns = {}
        for column, each in found.items():
            if not each.is_present.all():
                is_good &= ~self._refuse_lacking(
                    column, values, is_good & ~each.is_present, numbers
                )
            columns[column] = self._cells(column, data, each, is_good, numbers)
        if is_good.all():
            return Rows(numbers, columns)
        kept = np.flatnonzero(is_good)
        return Rows(numbers[kept], {name: taken(cells, kept) for name, cells in columns.items()})

    def finish(self) -> None:
        lacking = [name for name in self._rests if name in self._unseen - self._reading.optional]
        if lacking and self._names is not None and not self._reading.options.as_sent:
            raise FileError(
                f"there is no field {lacking[0]!r}; the fields are {listed(self._names) or 'none'}"
            )

    def _number_columns(self, values: Values) -> bool:
        """Where rows are arrays, a number is a column, and counts from 1 as in any table."""
        numbered = {name for name in self._unseen if is_number(name)}
        if not numbered or OBJECT in values.kinds or ARRAY not in values.kinds:
            return False
        self._rests |= {name: whole(f"[{int(name) - 1}]") for name in numbered}
        self._unseen -= numbered
        return True

    def _respell(self, values: Values, found: dict[str, Found], is_good: Flags) -> bool:
        """Look for the columns not yet seen. Returns whether any is spelt another way."""
        self._unseen -= {name for name in self._unseen if name and found[name].spans.any()}
        if not self._unseen:
            return False
        records, before = _sample(values, is_good), dict(self._rests)
        for column in [name for name in self._rests if name in self._unseen]:
            spelt: str | None
            if column == "":
                if names := list(islice(paths_in(records), 200)):
                    ask_for_a_column(names)
                spelt = ""
            elif column == OWN_TIME:
                if column in self._reading.optional:
                    continue
                spelt = whole(own_time_in(islice(paths_in(records), 1000)))
                self._reading.note(f"taking each row's time from {spelt[1:]!r}")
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

    def _refuse_lacking(self, column: str, values: Values, lack: Flags, numbers: Int64s) -> Flags:
        if column in self._reading.optional:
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
        self, column: str, data: bytes, found: Found, is_good: Flags, numbers: Int64s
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
        if found.owners is None:
            return cells
        counts = np.bincount(found.owners, minlength=len(numbers))
        return list_column(cells, offsets_of(counts), ~found.is_present)
