"""What has been counted in each numbered group: a list while it is small, and then a sketch.

A list has an entry for each different code (see codes.py), with its weight if the kind has weights.
When a row finds its group's list full, the list is fed to a new sketch, which takes its place.

Adding a row has an effect, which the table needs for its own books. It is COUNTED as a rule, FIRST
if the group was empty, LAST if the group is empty now, and PASSED if the row was not counted.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from sketchcore import kernels
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.core.merging import merge_all
from sketchcore.core.weights import checked_total
from sketchcore.core.work import spend, stoppable
from sketchcore.errors import CountOverflowError
from sketchcore.groups.codes import CodedRows, Coding
from sketchcore.groups.dictionary import Dictionary, Slices, resized
from sketchcore.kernels.arrays import MAX_COUNT, Int64s, UInt32s
from sketchcore.kernels.layout import COUNTED, FIRST, FULL, LAST, PASSED

NO_LIST = 2**32 - 1  # the length that marks a group which has a sketch instead
UNLIMITED = 2**60
_FEW_ROWS = 64  # for this many rows, a Python loop costs less than NumPy's calls
_MANY_ENTRIES = 512  # a group's sketch takes this many sooner than its list
_MANY_ROWS = 4096  # from this many, sorting rows by their groups saves more than it costs


class Lists:
    """A sorted list of codes for each group, all in the same flat arrays.

    A list that outgrows its place moves to the end of the arrays, and `_pack` closes the gaps.
    """

    def __init__(self, code_type: type[np.unsignedinteger[Any]], most: int, weighted: bool) -> None:
        self.most, self.weighted = most, weighted
        # For each group, the start and the length of its list.
        self.heads = np.zeros((1, 2), np.uint32)
        self._codes = np.zeros(8, code_type)
        self._weights = np.zeros(8 * weighted, np.int64)
        self._used = 0

    @property
    def nbytes(self) -> int:
        return self.heads.nbytes + self._codes.nbytes + self._weights.nbytes

    @property
    def counts(self) -> UInt32s:
        return self.heads[:, 1]

    def copy(self) -> Lists:
        twin = copy.copy(self)
        twin.heads, twin._codes = self.heads.copy(), self._codes.copy()
        twin._weights = self._weights.copy()
        return twin

    def reserve(self, groups: int) -> None:
        if groups > len(self.heads):
            self.heads = resized(self.heads, max(groups, len(self.heads) * 9 // 8))

    def add(
        self,
        groups: UInt32s,
        codes: NDArray[Any],
        weights: Int64s | None,
        entry_bytes: int,
        extra_bytes: UInt32s | None,
        room: int,
    ) -> tuple[NDArray[np.uint8], int]:
        """Each row's effect, and the room that is left. The kernel's `lists_add` has the rules.

        Rows go in nearly twice as fast a group at a time, since each list is then fetched and moved
        once. The order of groups decides nothing while there is room for every row.
        """
        rows: list[Any] = [groups, codes, weights, extra_bytes]
        if not _are_scattered(groups) or _most_bytes(len(groups), entry_bytes, extra_bytes) > room:
            return self._add(rows, entry_bytes, room)
        ordered, order = _sorted_by_group(groups, np.arange(len(groups)))
        rows = [ordered, *(None if each is None else each.take(order) for each in rows[1:])]
        effects = np.empty(len(groups), np.uint8)
        effects[order], room = self._add(rows, entry_bytes, room)
        return effects, room

    def _add(self, rows: list[Any], entry_bytes: int, room: int) -> tuple[NDArray[np.uint8], int]:
        effects = np.empty(len(rows[0]), np.uint8)
        rows = [*rows, effects]
        while True:
            state = (self.heads, self._codes, self._weights, self._codes.itemsize, self._used)
            try:
                done, self._used, room = kernels.active.lists_add(
                    *state, self.most, room, entry_bytes, *rows
                )
            except OverflowError:
                raise CountOverflowError(
                    "a counter would leave the signed 64-bit range; nothing was changed"
                ) from None
            if done == len(rows[0]):
                return effects, room
            rows = [None if each is None else each[done:] for each in rows]
            self._pack(spare=len(rows[0]))

    def entries(self, groups: NDArray[Any]) -> tuple[NDArray[Any], Int64s | None]:
        """The codes and weights of groups that have lists, end to end."""
        spans = self._spans_of(groups)
        return _gather(self._codes, spans), _gather(self._weights, spans) if self.weighted else None

    def codes_of(self, groups: NDArray[Any]) -> NDArray[Any]:
        return _gather(self._codes, self._spans_of(groups))

    def weights_of(self, groups: NDArray[Any]) -> Int64s:
        return _gather(self._weights, self._spans_of(groups))

    def _spans_of(self, groups: NDArray[Any]) -> UInt32s:
        spans = self.heads.take(groups, axis=0)
        spans[:, 1] += spans[:, 0]
        return spans

    def fill(self, counts: NDArray[Any], codes: NDArray[Any], weights: Int64s | None) -> None:
        """Replace everything with lists that lie end to end."""
        self.heads = np.zeros((max(len(counts), 1), 2), np.uint32)
        self.heads[: len(counts)] = np.stack([counts.cumsum() - counts, counts], axis=1)
        self._codes = codes.astype(self._codes.dtype)
        if weights is not None:
            self._weights = weights
        self._pack(spare=0)

    def _pack(self, spare: int) -> None:
        """Close the gaps that moved lists have left, and make room to grow."""
        width, old = self._codes.itemsize, (self._codes, self._weights)
        used = kernels.active.lists_pack(self.heads, *old, width, self.most, None, None)
        # Packing costs as much as there are entries and groups, so the room grows with both.
        size = used + max((used + len(self.heads)) // 4, 4 * spare) + min(used, self.most) * 2 + 8
        new = np.zeros(size, self._codes.dtype), np.zeros(size * self.weighted, np.int64)
        self._used = kernels.active.lists_pack(self.heads, *old, width, self.most, *new)
        self._codes, self._weights = new


def _are_scattered(groups: UInt32s) -> bool:
    """Whether the rows are many, and far from the order of their groups."""
    if len(groups) < _MANY_ROWS:
        return False
    return bool(8 * np.count_nonzero(groups[1:] < groups[:-1]) > len(groups))


def _most_bytes(rows: int, entry_bytes: int, extra_bytes: UInt32s | None) -> int:
    return rows * entry_bytes + (0 if extra_bytes is None else int(extra_bytes.sum()))


def _sorted_by_group(groups: UInt32s, positions: Int64s) -> tuple[UInt32s, Int64s]:
    """Both, in order of group and then of position. This is far quicker than a stable `argsort`."""
    pairs = groups.astype(np.int64)
    pairs <<= 32
    pairs |= positions
    pairs.sort()
    return (pairs >> 32).astype(np.uint32), pairs & 0xFFFFFFFF


def _gather(array: NDArray[Any], spans: UInt32s) -> NDArray[Any]:
    return np.frombuffer(kernels.active.gather_spans(array, spans, array.itemsize), array.dtype)


class Store:
    """The lists and the sketches of all the groups. It knows their numbers, and no labels."""

    def __init__(self, coding: Coding, is_sum: bool = False) -> None:
        self.coding = coding
        self._is_sum = is_sum  # a sum is made only to be asked, so it merges as `merge_all` does
        self.lists = Lists(coding.code_type, coding.most, coding.weighted)
        self.keys = Dictionary() if coding.keeps_keys else None
        self.sketches: dict[int, AnySketch] = {}
        self.size = 0  # counts towards the size limit. Unlike `nbytes`, equal states agree on it.
        # Each sketch's memory when it last changed. It is remembered, as a question can alter it.
        self._memory_of: dict[int, int] = {}
        self._sketch_memory = 0

    @property
    def nbytes(self) -> int:
        return self.lists.nbytes + self._sketch_memory + (self.keys.nbytes if self.keys else 0)

    def copy(self) -> Store:
        twin = copy.copy(self)
        twin.lists, twin.keys = self.lists.copy(), None if self.keys is None else self.keys.copy()
        twin.sketches = {group: sketch.copy() for group, sketch in self.sketches.items()}
        twin._memory_of = self._memory_of.copy()
        return twin

    def filled(self) -> Int64s:
        """The groups that hold anything."""
        return np.flatnonzero(self.lists.counts)

    def holds(self, groups: NDArray[Any]) -> NDArray[np.bool_]:
        """For each group, whether it holds anything. A number may be UNKNOWN."""
        counts = self.lists.counts
        # This indexes, because `take` would first copy the whole column.
        inside = np.minimum(groups, len(counts) - 1)
        found: NDArray[np.bool_] = (inside == groups) & (counts[inside] != 0)
        return found

    def add(self, groups: UInt32s, rows: Batch, room: int = UNLIMITED) -> NDArray[np.uint8]:
        """Count coded rows, none of weight 0, and return each one's effect.

        A row is PASSED if its group is unknown, or if it would grow `size` by more than `room`.
        """
        coding, weights = self.coding, rows.weights if self.coding.weighted else None
        if self.keys is None:
            codes, lengths = cast(CodedRows, rows).codes, None
        else:
            codes, lengths = self.keys.number(Slices(rows.data, rows.spans), True), rows.lengths()
        groups = np.ascontiguousarray(groups)
        effects, left = self.lists.add(groups, codes, weights, coding.entry_bytes, lengths, room)
        most = self.size + room
        self.size = most - left
        if not np.count_nonzero(effects):
            return effects
        for group, positions in rows_by_group(groups, (effects == FULL).nonzero()[0]):
            if group not in self.sketches and self.size + coding.sketch_bytes > most:
                effects[positions] = PASSED
                continue
            was_filled, sketch = self._take_out(group)
            coding.feed(sketch, rows.select(positions))
            effects[positions] = COUNTED
            effects[positions[0]] = self._put_back(group, sketch, was_filled)
        return effects

    def merge_sketch(self, group: int, sketch: AnySketch, weight: int) -> int:
        """Merge a plain sketch into a group, and return the effect."""
        was_filled, ours = self._take_out(group)
        if self._is_sum and weight == 1:
            ours._absorb(sketch)
        else:
            ours.merge(sketch, weight)
        return self._put_back(group, ours, was_filled)

    def absorb_all(self, groups: UInt32s, other: Store, sources: NDArray[Any], weight: int) -> None:
        """Add each source group of `other` to a group here, whatever the size."""
        is_listed = other.lists.counts[sources] != NO_LIST
        targets, lists = groups[is_listed], sources[is_listed]
        if self._is_sum and self.coding.counts_distinct:
            targets, lists = self._absorb_large(targets, other, lists)
        counts, rows = other.rows_of(lists, weight)
        self.add(targets.repeat(counts), rows)
        pairs = zip(groups[~is_listed].tolist(), sources[~is_listed].tolist(), strict=True)
        for group, source in pairs:
            self.merge_sketch(group, other.sketches[source], weight)

    def _absorb_large(
        self, groups: UInt32s, other: Store, sources: NDArray[Any]
    ) -> tuple[UInt32s, NDArray[Any]]:
        """Feed lists straight to the sketches of groups that gain many entries. Returns the rest.

        A sketch sorts its new entries in at once, but a list moves half of itself for each. Such a
        group may get its sketch before its list is full, which changes no answer.
        """
        different, places = np.unique(groups, return_inverse=True)
        gains = np.bincount(places, other.lists.counts[sources], len(different))
        is_large = (gains >= _MANY_ENTRIES)[places]
        for group, positions in rows_by_group(groups, is_large.nonzero()[0]):
            was_filled, sketch = self._take_out(group)
            self.coding.feed(sketch, other.rows_of(sources[positions])[1])
            self._put_back(group, sketch, was_filled)
        return groups[~is_large], sources[~is_large]

    def rows_of(self, groups: NDArray[Any], weight: int = 1) -> tuple[UInt32s, Batch]:
        """The lengths of some groups' lists, and their entries as coded rows, times `weight`."""
        counts, (codes, weights) = self.lists.counts[groups], self.lists.entries(groups)
        if weights is not None and weight != 1:
            if abs(weight) * int(np.abs(weights).max(initial=0)) > MAX_COUNT:
                raise CountOverflowError("a counter would leave the signed 64-bit range")
            weights = weights * weight
        if self.keys is None:
            return counts, CodedRows(codes, weights)
        # Sort each list by key. A summary depends on the order, and keys' numbers are arbitrary.
        is_few = 4 * len(codes) < len(self.keys)
        ranks = self.keys.texts(codes).ranks() if is_few else self.keys.ranks()[codes]
        order = (np.arange(len(counts)).repeat(counts) << 32 | ranks).argsort()
        keys = self.keys.texts(codes[order])
        assert weights is not None
        spans = Slices.end_to_end(b"", keys.lengths()).spans
        return counts, Batch(keys.joined(), spans, weights[order])

    def sketch_of(self, groups: NDArray[Any]) -> AnySketch:
        """A new plain sketch of these groups together."""
        is_listed = self.lists.counts[groups] != NO_LIST
        large = [self.sketches[group] for group in groups[~is_listed].tolist()]
        rows = self.rows_of(groups[is_listed])[1]
        state = rows.net_weight() if self.coding.kind.is_random else 0
        spend(len(rows) * self.coding.model.work_per_key)
        sketch = merge_all(stoppable(large)) if large else self.coding.blank(state)
        if len(rows):
            self.coding.feed(sketch, rows)
        return sketch

    def totals_of(self, groups: NDArray[Any]) -> Int64s:
        """Each group's total weight. The kind must have weights."""
        is_listed, totals = self.lists.counts[groups] != NO_LIST, np.empty(len(groups), np.int64)
        weights = self.lists.weights_of(groups[is_listed])
        counts = self.lists.counts[groups[is_listed]]
        totals[is_listed] = sums_of_runs(weights, counts)
        if np.abs(weights).sum(dtype=np.float64) >= 2**62:  # a window's buckets together may wrap
            for run in np.split(weights, counts.cumsum()[:-1]):
                checked_total(sum(run.tolist()))
        totals[~is_listed] = [
            self.sketches[g].total().estimate for g in groups[~is_listed].tolist()
        ]
        return totals

    def sizes_of(self, groups: NDArray[Any]) -> Int64s:
        """What each group counts towards the size limit, apart from its labels."""
        counts = self.lists.counts[groups].astype(np.int64)
        is_listed = counts != NO_LIST
        sizes = np.where(is_listed, counts * self.coding.entry_bytes, self.coding.sketch_bytes)
        if self.coding.grows:
            sizes[~is_listed] = [self.sketches[g].full_bytes for g in groups[~is_listed].tolist()]
        if self.keys is not None:
            lengths = self.keys.lengths(self.lists.codes_of(groups[is_listed]))
            sizes[is_listed] += sums_of_runs(lengths, counts[is_listed])
        return sizes

    def put_sketch(self, group: int, sketch: AnySketch) -> None:
        # The list's start is cleared too, or packing would leave it pointing past the arrays' end.
        self.sketches[group], self.lists.heads[group] = sketch, (0, NO_LIST)
        self._memory_of[group] = memory = sketch.nbytes + sketch.object_bytes
        self._sketch_memory += memory
        self.size += self.coding.size_of(sketch)

    def _take_out(self, group: int) -> tuple[bool, AnySketch]:
        """Remove a group's counts to change them. Returns whether it had any, and their sketch."""
        was_filled = bool(self.lists.heads.item(group, 1))
        if (sketch := self.sketches.pop(group, None)) is not None:
            self._sketch_memory -= self._memory_of.pop(group)
            self.size -= self.coding.size_of(sketch)
        else:
            sketch = self.sketch_of(np.array([group]))
            self.size -= int(self.sizes_of(np.array([group]))[0])
        self.lists.heads[group, 1] = 0
        return was_filled, sketch

    def _put_back(self, group: int, sketch: AnySketch, was_filled: bool) -> int:
        """Store the changed sketch, unless deletes have emptied it, and return the effect."""
        if is_filled := not (sketch.linear and sketch.is_cancelled()):
            self.put_sketch(group, sketch)
        return COUNTED if was_filled == is_filled else FIRST if is_filled else LAST


def sums_of_runs(values: NDArray[Any], lengths: NDArray[Any]) -> Int64s:
    """The sum of each run of values, where the runs have these lengths and lie end to end."""
    reached = np.zeros(len(values) + 1, np.int64)
    values.cumsum(dtype=np.int64, out=reached[1:])
    sums: Int64s = np.diff(reached[lengths.cumsum(dtype=np.int64)], prepend=0)
    return sums


def rows_by_group(groups: UInt32s, positions: Int64s) -> Iterator[tuple[int, Int64s]]:
    """The positions of each group's rows, in order. Groups come as they first appear."""
    if len(positions) <= _FEW_ROWS:
        found: dict[int, list[int]] = {}
        for group, position in zip(groups[positions].tolist(), positions.tolist(), strict=True):
            found.setdefault(group, []).append(position)
        yield from ((group, np.array(each)) for group, each in found.items())
        return
    ordered, positions = _sorted_by_group(groups[positions], positions)
    starts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]]))
    runs = np.stack([ordered[starts], starts, np.append(starts[1:], len(ordered))], axis=1)
    for group, start, end in runs[positions[starts].argsort()].tolist():
        yield group, positions[start:end]
