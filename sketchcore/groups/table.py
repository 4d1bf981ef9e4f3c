"""The groups of one sketch: which are admitted, and the overflow group that takes the rest.

Every choice here follows from the state, the rows and the limits, so a replay repeats it.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.core.weights import exact_sum
from sketchcore.groups.codes import Coding
from sketchcore.groups.dictionary import UNKNOWN, Slices, resized
from sketchcore.groups.index import GroupIndex
from sketchcore.groups.labels import MAX_VALUE_BYTES, select_rows
from sketchcore.groups.lists import NO_LIST
from sketchcore.groups.store import Store
from sketchcore.kernels.arrays import MAX_COUNT, Int64s, UInt32s
from sketchcore.kernels.lists import FIRST, LAST, PASSED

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
        groups, reserved = self._admit(columns, len(rows), self.coding.entry_bytes, limit * 3 // 4)
        self._add_rows(groups, rows, limit - reserved)
        self._tidy()

    def merge(self, other: Table, weight: int, limit: int) -> None:
        sources = other.store.filled()
        sources = sources[other.index.order(sources)]  # near a limit, the order decides
        columns, sizes = other.index.columns(sources), other.store.sizes_of(sources)
        groups, reserved = self._admit(columns, len(sources), sizes, limit)
        if other.has_spilled:
            self._inherit_overflow(other, weight, groups, sources)
        is_listed = other.store.lists.counts[sources] != NO_LIST
        counts, rows = other.store.rows_of(sources[is_listed], weight)
        self._add_rows(groups[is_listed].repeat(counts), rows, limit - reserved)
        pairs = zip(groups[~is_listed].tolist(), sources[~is_listed].tolist(), strict=True)
        for group, source in pairs:
            self._add_sketch(group, other.store.sketches[source], weight, limit)
        self._tidy()

    def _admit(
        self, columns: Sequence[Slices], rows: int, needs: Int64s | int, limit: int
    ) -> tuple[UInt32s, int]:
        """Each row's group, or UNKNOWN if it is new and finds no place; and the bytes to keep for
        the new ones' labels. They are admitted in order, each needing what its first row does."""
        room = limit - self.size - (rows * needs if isinstance(needs, int) else int(needs.sum()))
        all_fit = self.count + rows <= self.max_groups and _labels_fit(columns, rows, room)
        known = len(self.index)
        groups = self.index.number(columns, rows, may_add=all_fit)
        is_stranger = groups >= known if known == self.count else ~self.store.holds(groups)
        if not len(strangers := is_stranger.nonzero()[0]):
            return groups, 0
        if all_fit:
            new = _different(groups[strangers], len(self.index))
        else:
            waiting = select_rows(columns, strangers, rows)
            needs = np.broadcast_to(needs, rows)[strangers]
            groups[strangers], new = self._admit_some(waiting, needs, limit)
        self._reserve()
        if self.has_spilled:
            self.partial[new] = True
        return groups, self._label_size(new)

    def _admit_some(
        self, columns: Sequence[Slices], needs: Int64s, limit: int
    ) -> tuple[UInt32s, UInt32s]:
        """For rows of new groups: each one's group or UNKNOWN, and the groups that were let in."""
        if self.count == self.max_groups:
            return np.full(len(needs), UNKNOWN, np.uint32), np.empty(0, np.uint32)
        queue = GroupIndex(len(columns))
        places = queue.number(columns, len(needs), may_add=True)
        everyone = np.arange(len(queue))
        first_rows = np.maximum.accumulate(places).searchsorted(everyone)
        sizes = GROUP_BYTES + queue.label_bytes(everyone) + needs[first_rows]
        fit = int(sizes.cumsum().searchsorted(limit - self.size, "right"))
        fit = min(fit, self.max_groups - self.count)
        new = self.index.number(queue.columns(everyone[:fit]), fit, may_add=True)
        return np.append(new, np.uint32(UNKNOWN))[np.minimum(places, fit)], new

    def _reserve(self) -> None:
        self.store.lists.reserve(len(self.index))
        if self.has_spilled and len(self.partial) < len(self.store.lists.heads):
            self.partial = resized(self.partial, len(self.store.lists.heads))

    def _label_size(self, groups: NDArray[Any]) -> int:
        return GROUP_BYTES * len(groups) + int(self.index.label_bytes(groups).sum())

    def _add_rows(self, groups: UInt32s, rows: Batch, limit: int) -> None:
        effects = self.store.add(groups, rows, max(limit - self.size, 0))
        if not len(noted := effects.nonzero()[0]):
            return
        self._note(groups[noted], effects[noted])
        if len(passed := noted[effects[noted] == PASSED]):
            rows = rows.select(passed)
            self.overflow.add(OVERFLOW.repeat(len(rows)), rows)
            gross, net = rows.gross_weight(), rows.net_weight()
            self._spill(groups[passed], (gross + net) // 2, (gross - net) // 2)

    def _add_sketch(self, group: int, sketch: AnySketch, weight: int, limit: int) -> None:
        groups, store = np.array([group], np.uint32), self.store
        if group != UNKNOWN:
            growth = self.coding.size_of(sketch) - int(store.sizes_of(groups)[0])
            growth += 0 if store.holds(groups)[0] else self._label_size(groups)
            if growth <= max(limit - self.size, 0):
                return self._note(groups, np.array([store.merge_sketch(group, sketch, weight)]))
        self.overflow.merge_sketch(0, sketch, weight)
        total = int(sketch.total().estimate) if self.coding.weighted else 1
        below = sketch.negative_weight()
        self._spill_times(groups, weight, max(max(total, 0) + below, 1), max(below, -total))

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
        self._spill_times(np.flatnonzero(is_exposed), weight, other.spilled_up, other.spilled_down)

    def _spill_times(self, groups: NDArray[Any], weight: int, up: int, down: int) -> None:
        if weight < 0:
            up, down = down, up
        self._spill(groups, abs(weight) * up, abs(weight) * down)

    def _tidy(self) -> None:
        """Forget the labels and keys that nothing refers to, once they outweigh the rest."""
        if not self.count and not self.overflow.size:
            self.spilled_up, self.spilled_down, self.partial = 0, 0, self.partial[:0]
        labels = self.index.text_bytes + GROUP_BYTES * len(self.index)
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


def _labels_fit(columns: Sequence[Slices], rows: int, room: int) -> bool:
    """Whether there is room even if each row makes a new group."""
    room -= rows * GROUP_BYTES
    if rows * len(columns) * MAX_VALUE_BYTES <= room:
        return True
    return sum(int(np.broadcast_to(each.lengths(), rows).sum()) for each in columns) <= room


def _different(groups: UInt32s, count: int) -> NDArray[Any]:
    if len(groups) == 1:
        return groups
    if 64 * len(groups) < count:
        ordered = np.sort(groups)
        return ordered.compress(np.append(True, ordered[1:] != ordered[:-1]))
    is_there = np.zeros(count, np.bool_)
    is_there[groups] = True
    return np.flatnonzero(is_there)


def _has_stale_keys(store: Store) -> bool:
    keys = store.keys
    return keys is not None and keys.text_bytes + 12 * len(keys) > 2 * store.size + 2**18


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
