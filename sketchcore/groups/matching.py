"""Finds the groups that a filter matches, and merges them into the rows that `by` asks for."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.keys import Batch
from sketchcore.core.merging import merge_all
from sketchcore.groups.codes import Coding
from sketchcore.groups.dictionary import UNKNOWN, Slices
from sketchcore.groups.index import GroupIndex
from sketchcore.groups.store import Store
from sketchcore.groups.table import OVERFLOW, Table
from sketchcore.groups.widening import Overflow
from sketchcore.kernels.arrays import Int64s

# For some labels, by their positions, the values of which a group must have one.
Filter: TypeAlias = dict[int, frozenset[bytes]]


def matching(table: Table, where: Filter) -> NDArray[Any]:
    index = table.index
    wanted = {label: _slices(values) for label, values in where.items()}
    if not all(where.values()):
        return np.empty(0, np.int64)
    if len(where) == len(index.values) and _choices(where) == max(map(len, where.values())):
        found = index.number([wanted[label] for label in sorted(where)], _choices(where), False)
        return table.canonical(found[table.store.holds(found)])
    groups = table.store.filled()
    for label, values in wanted.items():
        numbers = index.values[label].number(values, may_add=False)
        is_wanted = np.zeros(len(index.values[label]), np.bool_)
        is_wanted[numbers[numbers != UNKNOWN]] = True
        groups = groups[is_wanted[index.value_numbers(label, groups)]]
    return table.canonical(groups)


def _slices(values: frozenset[bytes]) -> Slices:
    batch = Batch.of(list(values))
    return Slices(batch.data, batch.spans)


def _choices(where: Filter) -> int:
    return math.prod(map(len, where.values()))


def groups_in_a_row(table: Table, where: Filter, by: Sequence[int]) -> int | None:
    """How many groups a row can be made of, or None if there is no end to them."""
    others = [label for label in range(len(table.index.values)) if label not in by]
    return _choices({o: where[o] for o in others}) if where.keys() >= set(others) else None


def overflow_of(tables: Sequence[Table]) -> Overflow | None:
    if not (spilled := [table for table in tables if table.has_spilled]):
        return None
    sketch = merge_all(table.overflow.sketch_of(OVERFLOW) for table in spilled)
    up, down = (sum(t.spilled_up for t in spilled), sum(t.spilled_down for t in spilled))
    return Overflow(sketch, up, down)


@dataclass(frozen=True)
class Rows:
    """One group of `store` for each combination of some labels' values."""

    store: Store
    index: GroupIndex
    labels: Sequence[int]  # their positions in `index`
    groups: Int64s
    is_partial: NDArray[np.bool_]  # whether the overflow group may hold some of a row


def rows_by(tables: Sequence[Table], coding: Coding, where: Filter, by: Sequence[int]) -> Rows:
    if len(tables) == 1 and len(by) == len(tables[0].index.values):
        table, groups = tables[0], matching(tables[0], where)
        is_partial = table.partial[groups] if table.has_spilled else np.zeros(len(groups), np.bool_)
        return Rows(table.store, table.index, by, groups, is_partial)
    index, store, whole = GroupIndex(len(by)), Store(coding, is_sum=True), []
    for table in tables:
        sources = matching(table, where)
        targets = index.number(table.index.columns(sources, by), len(sources), may_add=True)
        store.lists.reserve(len(index))
        store.absorb_all(targets, table.store, sources, 1)
        if table.has_spilled:
            whole.append((targets[~table.partial[sources]], groups_in_a_row(table, where, by)))
    is_partial = np.zeros(len(index), np.bool_)
    for targets, needed in whole:
        is_partial |= np.bincount(targets, minlength=len(index)) != needed
    groups = store.filled()
    return Rows(store, index, range(len(by)), groups, is_partial[groups])
