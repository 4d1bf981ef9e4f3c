"""Cells that hold lists, as a row for each element."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from app.readers.cells.arrays import nulled, nulls_in, pa, pc, to_arrow, to_numpy
from app.readers.cells.faults import Fault, faults_at
from app.readers.cells.texts import taken
from app.readers.table import Column
from sketchcore.kernels.arrays import Int64s


def is_list(column: Column) -> bool:
    kinds = (pa.ListArray, pa.LargeListArray, pa.FixedSizeListArray)
    return type(column) in kinds or type(column) in (pa.ListViewArray, pa.LargeListViewArray)


def elements_of(column: Column) -> tuple[Column, Int64s]:
    """Gives the elements of lists of any depth, and the row of each."""
    owners = np.arange(len(column))
    while is_list(column):
        lengths = np.where(nulls_in(column), 0, to_numpy(pc.list_value_length(column)))
        column, owners = column.flatten(), owners.repeat(lengths)
    return column, owners


def side_by_side(
    columns: Mapping[str, Column], keys: Sequence[str]
) -> tuple[dict[str, Column], Int64s, list[Fault]]:
    """Gives an entry for each element, with its row. A lone value goes with every element.

    An empty list of keys gives no entry. Any other list that is empty or null gives a null.
    """
    rows = len(columns[keys[0]])
    lists = {name: elements_of(column) for name, column in columns.items() if is_list(column)}
    lengths = {name: np.bincount(each[1], minlength=rows) for name, each in lists.items()}
    counts = np.maximum.reduce([np.ones(rows, np.int64), *lengths.values()])
    uneven = np.logical_or.reduce([(each > 1) & (each != counts) for each in lengths.values()])
    for name in lists.keys() & keys:
        counts[(lengths[name] == 0) & ~nulls_in(columns[name])] = 0
    owners = np.arange(rows).repeat(counts)
    within = np.arange(len(owners)) - (counts.cumsum() - counts)[owners]
    entries = {}
    for name, column in columns.items():
        if name in lists:
            sizes, starts = lengths[name][owners], (lengths[name].cumsum() - lengths[name])[owners]
            places = to_arrow(starts + np.minimum(within, sizes - 1))
            entries[name] = taken(lists[name][0], nulled(places, sizes == 0))
        else:
            entries[name] = taken(column, to_arrow(owners))
    problem = f"the lists in {' and '.join(map(repr, lists)):.200} differ in length"
    return entries, owners, faults_at(uneven[owners], "malformed", lambda _: problem)
