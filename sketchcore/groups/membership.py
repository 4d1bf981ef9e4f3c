"""What a grouped Bloom filter adds: which rows are new to their groups, and how it may grow."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.answers import Novelty
from sketchcore.errors import TooLargeError
from sketchcore.groups.codes import CodedRows
from sketchcore.groups.dictionary import UNKNOWN, GroupIndex, Slices
from sketchcore.groups.labels import MAX_VALUE_BYTES
from sketchcore.groups.store import NO_LIST, Store, rows_by_group
from sketchcore.groups.table import GROUP_BYTES, Table
from sketchcore.groups.widening import FULL, REMEDY
from sketchcore.kernels.arrays import UInt32s, UInt64s

Flags = NDArray[np.bool_]


def novelty_in(tables: Iterable[Table], columns: Sequence[Slices], codes: UInt64s) -> Novelty:
    """A row is new if it is the first of its key and group, and no table has that key there."""
    rows = len(codes)
    new, rates = _are_first(columns, codes), np.zeros(rows)
    for table in tables if rows else ():
        groups = table.index.number(columns, rows, may_add=False)
        is_held = table.store.holds(groups)
        if table.has_spilled and (not is_held.all() or table.partial[groups].any()):
            raise TooLargeError(
                f"{FULL}. The group of one of these keys may have rows there, among other groups' "
                f"rows, so the filter cannot say which keys are new; nothing was changed. {REMEDY}"
            )
        _look_up(table.store, groups, is_held, codes, new, rates)
    return Novelty(new, min(float(rates.max(initial=0)), 1.0))


def _are_first(columns: Sequence[Slices], codes: UInt64s) -> Flags:
    first = np.ones(len(codes), np.bool_)
    if len(codes) > 1:
        groups = GroupIndex(len(columns)).number(columns, len(codes), may_add=True)
        order = np.lexsort((codes, groups))
        groups, codes = groups[order], codes[order]
        first[order[1:]] = (groups[1:] != groups[:-1]) | (codes[1:] != codes[:-1])
    return first


def _look_up(
    store: Store, groups: UInt32s, asked: Flags, codes: UInt64s, new: Flags, rates: NDArray[Any]
) -> None:
    """Clear `new` for the asked rows that their groups hold, and add to those rows' `rates`."""
    if not asked.any():
        return
    for group, rows in rows_by_group(groups, asked.nonzero()[0]):
        if (sketch := store.sketches.get(group)) is not None:
            found = sketch.contains(CodedRows(codes[rows], None))
            new[rows[found.present]] = False
            rates[rows] += found.false_positive_rate
        elif len(listed := store.lists.entries(np.array([group]))[0]):
            nearest = listed.take(listed.searchsorted(codes[rows]), mode="clip")
            new[rows[nearest == codes[rows]]] = False


def keys_held(store: Store, groups: NDArray[Any]) -> NDArray[np.float64]:
    """The length of each group's list, or the estimate of its filter."""
    counts: NDArray[np.float64] = store.lists.counts[groups].astype(np.float64)
    is_large = counts == NO_LIST
    counts[is_large] = [store.sketches[g].distinct().estimate for g in groups[is_large].tolist()]
    return counts


def most_growth_of(table: Table, columns: Sequence[Slices], rows: int) -> int:
    """The most bytes that so many rows can add to the table, with its overflow group."""
    store, coding = table.store, table.coding
    groups, counts = np.unique(table.index.number(columns, rows, False), return_counts=True)
    lengths, is_known = np.zeros(len(groups), np.int64), groups != UNKNOWN
    lengths[is_known] = store.lists.counts[groups[is_known]]
    is_large = lengths == NO_LIST
    large = zip(groups[is_large].tolist(), counts[is_large].tolist(), strict=True)
    growth = sum(store.sketches[group].most_growth(count) for group, count in large)
    others = int(counts[~is_large].sum())
    growth += sum(each.most_growth(others) for each in table.overflow.sketches.values())
    # The lists that may become sketches, and one more for the overflow group's.
    outgrown = int(((lengths + counts)[~is_large] // coding.most).sum()) + bool(others)
    growth += outgrown * (coding.sketch_bytes + coding.model.most_growth(coding.most + others))
    row_bytes = coding.entry_bytes + GROUP_BYTES + MAX_VALUE_BYTES * len(columns)
    return int(growth + others * row_bytes)
