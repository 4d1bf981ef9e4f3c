"""Turns rows into what a sketch takes: keys or values, with weights, labels and times."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.readers.cells.arrays import Mask, nulls_in, pa, to_arrow
from app.readers.cells.conditions import Filter
from app.readers.cells.faults import Fault, once, report
from app.readers.cells.keys import KeyReader, read_labels
from app.readers.cells.lists import is_list, side_by_side
from app.readers.cells.numbers import NumberReader
from app.readers.cells.texts import coded, taken
from app.readers.cells.times import TimeReader
from app.readers.options import FileError
from app.readers.table import Column, Reading, Rows
from sketchcore.conditions import ORDERS, Condition, merged
from sketchcore.core.keys import Batch
from sketchcore.groups.dictionary import Slices
from sketchcore.groups.labels import MAX_VALUE_BYTES, Labelled
from sketchcore.kernels.arrays import Int64s
from sketchcore.kinds.quantiles.numbers import Numbers


@dataclass(frozen=True)
class Pick:
    """What to count, from which columns."""

    keys: tuple[str, ...] = ()  # several make one key, joined by a tab; none is the column ""
    weight: str | None = None
    labels: Mapping[str, str] = field(default_factory=dict)  # each label's column
    # All of these must hold, but several `=` on one column are alternatives.
    where: tuple[Condition, ...] = ()
    time: tuple[str, ...] = ()  # one column, OWN_TIME, or a date and a time
    numbers: bool = False  # whether the keys are values, for quantiles
    only_rows: bool = False  # no column has the keys, and every row gets the same one

    def __post_init__(self) -> None:
        if self.numbers and len(self.keys) > 1:
            raise FileError("values come from one column, so give --column once")
        if len(self.time) > 2:
            raise FileError("--time-column is one column, or a date's and then a time's")

    def columns(self) -> list[str]:
        weight = [] if self.weight is None else [self.weight]
        tested = [each.name for each in self.where]
        named = [*self.keys, *weight, *self.labels.values(), *tested, *self.time]
        return list(dict.fromkeys(named))


class Counted(NamedTuple):
    """Keys that are ready for a sketch. Each field has an entry for each key."""

    batch: Batch  # Labelled if there are labels, and of Numbers if the keys are values
    numbers: Int64s  # of the lines or rows
    seconds: NDArray[np.float64] | None


class Picker:
    """Picks from the rows of one file, in their order."""

    def __init__(self, pick: Pick, reading: Reading) -> None:
        self._pick, self._reading = pick, reading
        self._note = note = once(reading.note)
        self._names = pick.keys or ("",)
        weight = [] if pick.weight is None else [pick.weight]
        self._counted = list(dict.fromkeys([*self._names, *weight, *pick.labels.values()]))
        self._keys = KeyReader(self._names, reading.options, False, note)
        self._values = NumberReader(self._names[0], "number", reading, False, note)
        self._weights = NumberReader(pick.weight or "", "weight", reading, False, note)
        self._times = TimeReader(pick.time, reading) if pick.time else None
        self._filters = [Filter(each, reading, False, note) for each in merged(pick.where)]
        self._missing = self._first_missing = 0
        self._has_rows = self._has_matches = False

    def pick(self, rows: Rows) -> Counted:
        """Reports bad rows and leaves them out. Each element of a list is a key of its own."""
        if self._pick.only_rows:
            keys = pa.nulls(len(rows.numbers), pa.binary())
            rows = Rows(rows.numbers, rows.columns | {"": keys})
        self._has_rows |= bool(len(rows.numbers))
        if self._times:
            self._times.start_at(rows)
        listed = [name for name in self._counted if is_list(rows.columns[name])]
        # A condition on a list that is counted chooses among its elements.
        late = [each for each in self._filters if each.condition.name in listed]
        rows = self.filtered(rows, [each for each in self._filters if each not in late])
        owners = nulls = None
        if listed:
            lists = {name: rows.columns[name] for name in listed if name in self._names}
            rows, owners = self._elements(rows, listed, late)
            if lists and not self._reading.options.keep_empty:
                # A null in a list is a missing value, which does its neighbours no harm.
                nulls = np.logical_or.reduce(
                    [
                        nulls_in(coded(rows.columns[name]).decoded()) & ~nulls_in(each)[owners]
                        for name, each in lists.items()
                    ]
                )
        self._has_matches |= bool(len(rows.numbers))
        return self._count(rows, owners, nulls)

    def finish(self) -> None:
        """Gives the notes that only the whole file can justify."""
        if self._filters and self._has_rows and not self._has_matches:
            conditions = " and ".join(str(each.condition) for each in self._filters)
            self._note(f"no row meets --where {conditions:.200}")
        if self._missing:
            values = f"{self._missing:,} missing value{'s' * (self._missing > 1)}"
            where = f"{self._reading.bad_rows.unit} {self._first_missing}"
            self._note(f"left out {values}; the first is in {where}")

    def filtered(self, rows: Rows, filters: list[Filter] | None = None) -> Rows:
        """Text is matched first, so that the rows it drops have no say in how numbers are read."""
        filters = self._filters if filters is None else filters
        for is_order in (False, True):
            if stage := [
                each for each in filters if (each.condition.operator in ORDERS) == is_order
            ]:
                rows = selected(rows, self._meeting(rows, stage))
        return rows

    def _meeting(self, rows: Rows, filters: list[Filter]) -> Mask:
        """Gives the rows that meet all the conditions.

        A cell that cannot be compared makes a bad row, unless another condition drops that row.
        """
        kept, faults = np.ones(len(rows.numbers), bool), []
        for each in filters:
            holds, found = each.test(rows.columns[each.condition.name])
            kept &= np.logical_or.reduce([holds, *(fault.where for fault in found)])
            faults += found
        if faults:
            kept &= ~report(faults, rows.numbers, self._reading.bad_rows, kept)
        return kept

    def _elements(self, rows: Rows, listed: list[str], late: list[Filter]) -> tuple[Rows, Int64s]:
        """Gives a row for each element of the lists, and the place of the row that it came from."""
        counted = {name: rows.columns[name] for name in self._counted}
        columns, owners, faults = side_by_side(counted, self._names)
        for name in self._pick.time:
            columns.setdefault(name, taken(rows.columns[name], to_arrow(owners)))
        rows = Rows(rows.numbers[owners], columns)
        kept = ~report(faults, rows.numbers, self._reading.bad_rows)
        kept &= self._meeting(rows, late)
        return selected(rows, kept), owners[kept]

    def _count(self, rows: Rows, owners: Int64s | None, nulls: Mask | None) -> Counted:
        pick, numbers, columns = self._pick, rows.numbers, rows.columns
        batch, faults, absent = self._keys_of([columns[name] for name in self._names])
        if nulls is not None:
            absent = nulls if absent is None else absent | nulls
        if pick.weight is not None:
            cells = coded(columns[pick.weight])
            weights, found, lacking = self._weights.weights(cells.values)
            batch = batch.with_weights(cells.spread(weights))
            faults += cells.spread_faults(found)
            if lacking is not None:
                lacking = cells.spread(lacking)
                absent = lacking if absent is None else absent | lacking
        if pick.labels:
            labels = {}
            limit = min(MAX_VALUE_BYTES, self._reading.options.max_key_bytes)
            for label, name in pick.labels.items():
                data, spans, found = read_labels(columns[name], name, limit)
                labels[label] = Slices(data, spans)
                faults += found
            batch = Labelled(batch, labels)
        seconds = None
        if self._times:
            seconds, found = self._times.checked([columns[name] for name in pick.time])
            faults += found
        if faults or absent is not None:
            present = np.ones(len(numbers), bool) if absent is None else ~absent
            if not present.all():
                self._missing += int((~present).sum())
                self._first_missing = self._first_missing or int(numbers[~present][0])
            bad = report(faults, numbers, self._reading.bad_rows, present)
            if owners is not None:  # no part of a bad row counts
                bad = np.isin(owners, owners[bad])
            if not (kept := present & ~bad).all():
                places = np.flatnonzero(kept)
                batch, numbers = batch.select(places), numbers[places]
                seconds = None if seconds is None else seconds[places]
        return Counted(batch, numbers, seconds)

    def _keys_of(self, columns: list[Column]) -> tuple[Batch, list[Fault], Mask | None]:
        """Gives the keys, their faults, and the rows that have no key but are not bad for that."""
        if self._pick.only_rows:
            return Batch(b"", np.zeros((len(columns[0]), 2), np.uint32)), [], None
        if not self._pick.numbers:
            data, spans, faults = self._keys.read(columns)
            return Batch(data, spans), faults, None
        cells = coded(columns[0])
        parsed = self._values.values(cells.values)
        absent = None if parsed.missing is None else cells.spread(parsed.missing)
        return Numbers(cells.spread(parsed.values)), cells.spread_faults(parsed.faults), absent


def selected(rows: Rows, kept: Mask) -> Rows:
    if kept.all():
        return rows
    places = np.flatnonzero(kept)
    indices = to_arrow(places)
    columns = {name: taken(column, indices) for name, column in rows.columns.items()}
    return Rows(rows.numbers[places], columns)
