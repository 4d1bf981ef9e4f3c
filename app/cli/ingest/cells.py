"""A file's cells as the fields of events, written so that the server has nothing to guess."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from app.records.bad_rows import Cause
from app.records.cells.addresses import Networks
from app.records.cells.arrays import (
    list_column,
    matching,
    nulled,
    nulls_in,
    of_texts,
    offsets_of,
    pa,
    pc,
    text_at,
    to_arrow,
)
from app.records.cells.faults import Fault, faults_at
from app.records.cells.keys import KeyReader
from app.records.cells.lists import elements_of, is_list
from app.records.cells.numbers import NumberReader, no_number_in
from app.records.cells.texts import Coded, as_event_text, coded
from app.records.table import Column, Reading
from sketchcore.streams import StreamSpec

_BLANK = r"^[ \t]*$"


class Cells(NamedTuple):
    column: Column  # binary, or lists of that
    faults: list[Fault]  # for any view that reads the field
    number_faults: list[Fault]  # only for those that take it as a number


class FieldReader:
    """Reads one field for all the views that use it, over one pass through a file."""

    def __init__(
        self, name: str, stream: StreamSpec, reading: Reading, note: Callable[[str], None]
    ) -> None:
        views, options = stream.views.values(), reading.options
        self._name, self._options, self._note = name, options, note
        self._is_key = any(each.field == name and not each.takes_numbers for each in views)
        self._is_value = any(each.field == name and each.takes_numbers for each in views)
        self._is_number = self._is_value or any(each.weight == name for each in views)
        self._is_text = self._is_key or any(name in each.labels for each in views)
        self._is_text |= not self._is_number
        cause: Cause = "number" if self._is_value else "weight"
        self._numbers = NumberReader(name, cause, reading, False, note)
        self._as_sent = NumberReader(name, cause, reading, True, lambda _: None)
        self._keys = KeyReader([name], options, True, note)
        self._networks = None if options.mask is None else Networks(options.mask, note)

    def read(self, column: Column) -> Cells:
        if is_list(column):
            return self._of_lists(column)
        cells = coded(column)
        texts, faults = as_event_text(cells.values, "key", self._name)
        number_faults: list[Fault] = []
        if self._is_number:
            plain, number_faults = self._plain_numbers(cells.values)
            if self._is_text:
                number_faults += self._ambiguities(texts, plain)
            else:
                texts, faults = plain, []
        if self._is_key:
            texts = self._as_keys(texts)
        return Cells(
            Coded(texts.view(pa.binary()), cells.codes).decoded(),
            cells.spread_faults(faults),
            cells.spread_faults(number_faults),
        )

    def _of_lists(self, column: Column) -> Cells:
        elements, owners = elements_of(column)
        cells, *faults = self.read(elements)
        offsets = offsets_of(np.bincount(owners, minlength=len(column)))

        def of_rows(fault: Fault) -> Fault:
            places = np.full(len(column), len(owners))
            places[owners[fault.where]] = np.flatnonzero(fault.where)
            return fault._replace(where=np.append(fault.where, False)).spread(places)

        lists = list_column(cells, offsets, nulls_in(column))
        return Cells(lists, *([of_rows(fault) for fault in each] for each in faults))

    def _as_keys(self, texts: Column) -> Column:
        texts = self._keys.cleaned(texts)
        if self._networks:
            texts = pc.coalesce(self._networks.of(texts).view(texts.type), texts)
        if self._options.keep_empty or not (empty := matching(texts, _BLANK)).any():
            return texts
        self._note(f"an empty {self._name!r} is not counted as a key; --keep-empty counts it")
        return nulled(texts, empty)

    def _plain_numbers(self, values: Column) -> tuple[Column, list[Fault]]:
        parsed = self._numbers.values(values)
        plain, faults = parsed.exact, parsed.faults
        if plain.type not in (pa.string(), pa.binary()):
            plain = plain.cast(pa.string())
        if (unread := np.isnan(parsed.values)).any():
            plain = nulled(plain, unread)
            if (
                self._is_value
                and parsed.missing is not None
                and (parsed.missing & ~nulls_in(values)).any()
            ):
                self._note(f"rows with no number in {self._name!r} are left out of its views")
            elif parsed.blank is not None and not self._is_value:
                plain = pc.if_else(to_arrow(parsed.blank), of_texts(["0"], plain.type)[0], plain)
        return plain, faults

    def _ambiguities(self, texts: Column, plain: Column) -> list[Fault]:
        """An event has one value for a field, so a key that is also a number goes as written."""
        ours, theirs = (self._as_sent.values(each).values for each in (plain, texts))
        differs = (ours != theirs) & ~no_number_in(texts)

        def problem(at: int) -> str:
            return (
                f"the stream takes {self._name!r} both as text and as a number, so it must be "
                f"written plainly, as 1234.5 is and {text_at(texts, at)!r:.60} is not"
            )

        return faults_at(differs, "number", problem, self._name)
