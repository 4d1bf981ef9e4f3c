"""The groups of one sketch: which are admitted, and the overflow group that takes the rest.

Every choice here follows from the state, the rows and the limits, so a replay repeats it.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.arrays import MAX_COUNT, Int64s, UInt32s
from sketchcore.base import AnySketch
from sketchcore.groups.codes import Coding
from sketchcore.groups.dictionary import UNKNOWN, Slices, resized
from sketchcore.groups.index import GroupIndex
from sketchcore.groups.labels import select_rows
from sketchcore.groups.lists import NO_LIST
from sketchcore.groups.store import Store
from sketchcore.kernels.lists import FIRST, LAST, PASSED
from sketchcore.keys import Batch
from sketchcore.weights import exact_sum

GROUP_BYTES = 8  # towards the size limit, beside its labels and entries
OVERFLOW = np.zeros(1, np.uint32)  # its number in its own store


class Table:
    def __init__(self, coding: Coding, labels: int, max_groups: int) -> None:
        self.coding, self.max_groups = coding, max_groups
        self.index, self.store = GroupIndex(labels), Store(coding)
        self.count = self.label_size = 0  # of the groups that are filled
        self.overflow = Store(coding)
        # The positive and the negative weight that has gone to the overflow group.
        self.spilled_up = self.spilled_down = 0
        # For each group, whether some of its rows may be in the overflow group.
        self.partial = np.zeros(0, np.bool_)

    @property
    def size(self) -> int:
        return self.label_size + self.store.size

    @property
    def nbytes(self) -> int:
        return self.index.nbytes + self.store.nbytes + self.overflow.nbytes + self.partial.nbytes

    @property
    def has_spilled(self) -> bool:
        return bool(self.spilled_up or self.spilled_down)

    def copy(self) -> Table:
        twin = copy.copy(self)
        twin.index, twin.store = self.index.copy(), self.store.copy()
        twin.overflow, twin.partial = self.overflow.copy(), self.partial.copy()
        return twin

    def canonical(self, groups: NDArray[Any]) -> NDArray[Any]:
        """In an order that does not depend on their numbers, for the kinds where it matters."""
        return groups if self.coding.shape.merges_exactly() else groups[self.index.order(groups)]

    def everything(self) -> AnySketch:
        """A new plain sketch of every group, the overflow group too."""
        sketch = self.store.sketch_of(self.canonical(self.store.filled()))
        if self.overflow.size:
            sketch.merge(self.overflow.sketch_of(OVERFLOW))
        return sketch

    def total(self) -> int:
        """For kinds with weights."""
        return sum(exact_sum(each.totals_of(each.filled())) for each in (self.store, self.overflow))

    def add(self, columns: Sequence[Slices], rows: Batch, limit: int) -> None:
        """Count coded rows. The last quarter of `limit` is left for known groups to grow in."""
        entry_bytes = np.full(len(rows), self.coding.entry_bytes, np.int64)
        groups, reserved = self._admit(columns, entry_bytes, limit * 3 // 4)
        self._add_rows(groups, rows, limit - reserved)
        self._tidy()

    def merge(self, other: Table, weight: int, limit: int) -> None:
        sources = other.store.filled()
        is_tight = self.count + other.count > self.max_groups or self.size + other.size > limit
        if is_tight or not self.coding.shape.merges_exactly() or self.coding.kind.linear:
            sources = sources[other.index.order(sources)]
        columns, sizes = other.index.columns(sources), other.store.sizes_of(sources)
        groups, reserved = self._admit(columns, sizes, limit)
        if other.has_spilled:
            self._inherit_overflow(other, weight, groups, sources)
        is_listed = other.store.lists.counts[sources] != NO_LIST
        counts, rows = other.store.rows_of(sources[is_listed], weight)
        self._add_rows(groups[is_listed].repeat(counts), rows, limit - reserved)
        pairs = zip(groups[~is_listed].tolist(), sources[~is_listed].tolist(), strict=True)
        for group, source in pairs:
            self._add_sketch(group, other.store.sketches[source], weight, limit)
        self._tidy()

    def _admit(self, columns: Sequence[Slices], needs: Int64s, limit: int) -> tuple[UInt32s, int]:
        """Each row's group, or UNKNOWN if it is new and finds no place; and the bytes to keep for
        the new ones' labels. They are admitted in order, each needing what its first row does."""
        rows = len(needs)
        worst = rows * GROUP_BYTES + sum(
            int(each.lengths().sum()) * (1 if len(each.spans) == rows else rows) for each in columns
        )
        if self.count + rows <= self.max_groups and self.size + worst + needs.sum() <= limit:
            groups = self.index.number(columns, rows, may_add=True)
            self._reserve()
            new = groups[~self.store.holds(groups)]
            new = _different(new, len(self.index))
        else:
            groups = self.index.number(columns, rows, may_add=False).copy()
            strangers = np.flatnonzero(~self.store.holds(groups))
            waiting = GroupIndex(len(columns))
            places = waiting.number(select_rows(columns, strangers, rows), len(strangers), True)
            everyone = np.arange(len(waiting))
            firsts = np.maximum.accumulate(places).searchsorted(everyone)
            sizes = (
                GROUP_BYTES + waiting.label_bytes(everyone) + needs[strangers[firsts]]
            ).cumsum()
            fit = min(
                int(sizes.searchsorted(limit - self.size, "right")), self.max_groups - self.count
            )
            new = self.index.number(waiting.columns(everyone[:fit]), fit, may_add=True)
            self._reserve()
            groups[strangers] = np.append(new, np.uint32(UNKNOWN))[np.minimum(places, fit)]
        if len(self.partial):
            self.partial[new] = self.has_spilled
        return groups, self._label_size(new)

    def _reserve(self) -> None:
        self.store.lists.reserve(len(self.index))
        if self.has_spilled and len(self.partial) < len(self.store.lists.heads):
            self.partial = resized(self.partial, len(self.store.lists.heads))

    def _label_size(self, groups: NDArray[Any]) -> int:
        return GROUP_BYTES * len(groups) + int(self.index.label_bytes(groups).sum())

    def _add_rows(self, groups: UInt32s, rows: Batch, limit: int) -> None:
        effects = self.store.add(groups, rows, max(limit - self.size, 0))
        noted = np.flatnonzero(effects)
        self._note(groups[noted], effects[noted])
        if len(passed := noted[effects[noted] == PASSED]):
            rows = rows.select(passed)
            self.overflow.add(OVERFLOW.repeat(len(rows)), rows)
            gross, net = rows.gross_weight(), rows.net_weight()
            self._spill(groups[passed], (gross + net) // 2, (gross - net) // 2)

    def _add_sketch(self, group: int, sketch: AnySketch, weight: int, limit: int) -> None:
        groups, store = np.array([group], np.uint32), self.store
        if group != UNKNOWN:
            growth = self.coding.sketch_bytes - int(store.sizes_of(groups)[0])
            growth += 0 if store.holds(groups)[0] else self._label_size(groups)
            if growth <= max(limit - self.size, 0):
                return self._note(groups, np.array([store.merge_sketch(group, sketch, weight)]))
        self.overflow.merge_sketch(0, sketch, weight)
        # A sketch does not show what was deleted from it, so its counts are taken to be positive.
        total = weight * int(sketch.total().estimate) if self.coding.weighted else 1
        self._spill(groups, max(total, weight > 0), max(-total, weight < 0))

    def _note(self, groups: UInt32s, effects: NDArray[Any]) -> None:
        for effect, sign in ((FIRST, 1), (LAST, -1)):
            if len(changed := groups[effects == effect]):
                self.count += sign * len(changed)
                self.label_size += sign * self._label_size(changed)

    def _spill(self, groups: NDArray[Any], up: int, down: int) -> None:
        most = MAX_COUNT if self.coding.weighted else 1
        self.spilled_up = min(self.spilled_up + up, most)
        self.spilled_down = min(self.spilled_down + down, most)
        self._reserve()
        self.partial[groups[groups != UNKNOWN]] = True

    def _inherit_overflow(
        self, other: Table, weight: int, groups: UInt32s, sources: NDArray[Any]
    ) -> None:
        """Its overflow group may hold rows of any group that it does not have whole."""
        self.overflow.absorb_all(OVERFLOW, other.overflow, OVERFLOW, weight)
        is_exposed = np.ones(len(self.index), np.bool_)
        is_exposed[groups[(groups != UNKNOWN) & ~other.partial[sources]]] = False
        up, down = abs(weight) * other.spilled_up, abs(weight) * other.spilled_down
        self._spill(np.flatnonzero(is_exposed), *((up, down) if weight > 0 else (down, up)))

    def _tidy(self) -> None:
        """Forget the labels and keys that nothing refers to, once they outweigh the rest."""
        if not self.count and not self.overflow.size:
            self.spilled_up, self.spilled_down, self.partial = 0, 0, self.partial[:0]
        labels = sum(len(values.data) for values in self.index.values) + 8 * len(self.index)
        if labels > 2 * self.label_size + 2**16 or _has_stale_keys(self.store):
            kept = self.store.filled()
            index = GroupIndex(len(self.index.values))
            index.number(self.index.columns(kept), len(kept), may_add=True)
            self.index, self.store = index, _compacted(self.store, kept)
            self.partial = self.partial[kept] if self.has_spilled else self.partial[:0]
            self._reserve()
        if _has_stale_keys(self.overflow):
            self.overflow = _compacted(self.overflow, OVERFLOW)

    def magnitude(self) -> int:
        """No counter of any merge of these groups is larger."""
        bound = 0
        for store in (self.store, self.overflow) if self.coding.weighted else ():
            weights = store.lists.entries(np.flatnonzero(store.lists.counts != NO_LIST))[1]
            assert weights is not None
            bound += exact_sum(np.abs(weights))
            bound += sum(sketch.magnitude() for sketch in store.sketches.values())
        return bound


def _different(groups: UInt32s, count: int) -> NDArray[Any]:
    if 8 * len(groups) < count:
        return np.unique(groups)
    is_there = np.zeros(count, np.bool_)
    is_there[groups] = True
    return np.flatnonzero(is_there)


def _has_stale_keys(store: Store) -> bool:
    keys = store.keys
    return keys is not None and len(keys.data) + 12 * len(keys) > 2 * store.size + 2**18


def _compacted(old: Store, kept: NDArray[Any]) -> Store:
    """The kept groups, numbered from 0."""
    new = Store(old.coding)
    new.lists.reserve(len(kept))
    is_listed = old.lists.counts[kept] != NO_LIST
    counts, rows = old.rows_of(kept[is_listed])
    new.add(np.flatnonzero(is_listed).astype(np.uint32).repeat(counts), rows)
    for group in np.flatnonzero(~is_listed).tolist():
        new.put_sketch(group, old.sketches[kept.item(group)])
    return new
