"""The groups of one sketch, the limits on them, and their bytes.

A new group is admitted while there are fewer than `max_groups` and the size limit leaves room.
Other rows go to the overflow group. The table notes how much weight went there, and which groups
lost rows to it, so that answers can widen their bounds.

Every choice here follows from the state, the rows and the limits, so a replay repeats it.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.base import AnySketch
from sketchcore.core.format import Envelope, PayloadReader, Writer, require
from sketchcore.core.keys import Batch
from sketchcore.core.merging import merge_all
from sketchcore.core.weights import exact_sum
from sketchcore.errors import TooLargeError
from sketchcore.groups.codes import Coding
from sketchcore.groups.dictionary import UNKNOWN, Dictionary, GroupIndex, Slices, resized
from sketchcore.groups.filters import Filter, as_texts, listed_in, tested_in
from sketchcore.groups.labels import MAX_VALUE_BYTES, select_rows
from sketchcore.groups.store import NO_LIST, UNLIMITED, Store
from sketchcore.kernels.arrays import MAX_COUNT, Int64s, UInt32s
from sketchcore.kernels.layout import FIRST, LAST, PASSED

GROUP_BYTES = 8  # what a group counts towards the size limit, beside its labels and entries
_PIECE_BYTES = 2**22  # lists are summed in pieces of about this size, since that copies them
OVERFLOW = np.zeros(1, np.uint32)  # the overflow group's number, in a store of its own


def room_for_new_groups(limit: int) -> int:
    """The last quarter of a size limit is left for the known groups to grow in."""
    return limit * 3 // 4


class Table:
    def __init__(self, coding: Coding, labels: int, max_groups: int) -> None:
        self.coding, self.max_groups = coding, max_groups
        self.index, self.store = GroupIndex(labels), Store(coding)
        self.count = self.label_size = 0  # of the groups that are filled
        self.overflow = Store(coding)
        # The positive and the negative weight that has gone to the overflow group.
        self.spilled_up = self.spilled_down = 0
        self.spills = 0  # how often rows have gone there. It is no part of the bytes.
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
        """The groups in the order of their labels, if the order of merging matters to the kind."""
        return groups if self.coding.shape.merges_exactly() else groups[self.index.order(groups)]

    def matching(self, where: Filter) -> NDArray[Any]:
        """The filled groups that match, in canonical order."""
        index, groups = self.index, self._listed(listed_in(where))
        for label, test in tested_in(where).items():
            values, numbers = index.values[label], index.value_numbers(label, groups)
            is_wanted = np.zeros(len(values), np.bool_)
            is_wanted[numbers] = True
            used = is_wanted.nonzero()[0]
            is_wanted[used] = test.passes(values.texts(used))
            groups = groups[is_wanted[numbers]]
        return self.canonical(groups)

    def _listed(self, where: dict[int, frozenset[bytes]]) -> NDArray[Any]:
        """The filled groups that have one of the values given for each label."""
        index = self.index
        if not all(where.values()):
            return np.empty(0, np.int64)
        wanted = {label: as_texts(values) for label, values in where.items()}
        choices = math.prod(map(len, where.values()))
        if len(where) == len(index.values) and choices == max(map(len, where.values())):
            # Every label is named, and at most one has alternatives, so no scan is needed.
            found = index.number([wanted[label] for label in sorted(where)], choices, False)
            return found[self.store.holds(found)]
        groups = self.store.filled()
        for label, values in wanted.items():
            numbers = index.values[label].number(values, may_add=False)
            is_wanted = np.zeros(len(index.values[label]), np.bool_)
            is_wanted[numbers[numbers != UNKNOWN]] = True
            groups = groups[is_wanted[index.value_numbers(label, groups)]]
        return groups

    def label_columns(self, where: Filter) -> list[Slices]:
        return self.index.columns(self.matching(where))

    def possible_groups(self, where: Filter, by: Sequence[int] = ()) -> int | None:
        """How many groups could match and share their values of `by`, or None for any number.

        If that many are here and lost no row, the overflow group holds nothing of theirs.
        """
        others = [label for label in range(len(self.index.values)) if label not in by]
        listed = listed_in(where)
        if not all(listed.values()):
            return 0
        if not listed.keys() >= set(others):
            return None
        return math.prod(len(listed[label]) for label in others)

    def lacks_rows(self, where: Filter) -> bool:
        """Whether the overflow group may hold rows that match the filter."""
        if not self.has_spilled:
            return False
        whole = int((~self.partial[self.matching(where)]).sum())
        return whole != self.possible_groups(where)

    def everything(self) -> AnySketch:
        """A new plain sketch of every group, the overflow group too."""
        groups, pieces = self.canonical(self.store.filled()), self.store.size // _PIECE_BYTES
        if pieces > 1 and self.coding.shape.merges_exactly():
            sketch = merge_all(map(self.store.sketch_of, np.array_split(groups, pieces)))
        else:
            sketch = self.store.sketch_of(groups)
        if self.overflow.size:
            sketch.merge(self.overflow.sketch_of(OVERFLOW))
        return sketch

    def total(self) -> int:
        """The weight of all the rows. The kind must have weights."""
        return sum(exact_sum(each.totals_of(each.filled())) for each in (self.store, self.overflow))

    def add(
        self, columns: Sequence[Slices], rows: Batch, limit: int, of_rows: UInt32s | None = None
    ) -> None:
        """Count coded rows. With `of_rows`, the columns are those of the rows' `Combinations`."""
        room = room_for_new_groups(limit)
        count = len(rows) if of_rows is None else len(columns[0].spans)
        groups, reserved = self._admit(columns, count, self.coding.entry_bytes, room)
        self._add_rows(groups if of_rows is None else groups.take(of_rows), rows, limit - reserved)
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
        """Each row's group, and the bytes that the labels of the new groups will take.

        New groups are admitted in order, while there is room for what their first row `needs`. A
        row whose group finds no place gets UNKNOWN.
        """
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
        """Keep the count and the size of the labels in step with groups that filled or emptied."""
        for effect, sign in ((FIRST, 1), (LAST, -1)):
            if len(changed := groups[effects == effect]):
                self.count += sign * len(changed)
                self.label_size += sign * self._label_size(changed)

    def _spill(self, groups: NDArray[Any], up: int, down: int) -> None:
        """Note that these groups lost so much positive and negative weight to overflow."""
        most, self.spills = MAX_COUNT if self.coding.weighted else 1, self.spills + 1
        self.spilled_up = min(self.spilled_up + up, most)
        self.spilled_down = min(self.spilled_down + down, most)
        self._reserve()
        self.partial[groups[groups != UNKNOWN]] = True

    def _inherit_overflow(
        self, other: Table, weight: int, groups: UInt32s, sources: NDArray[Any]
    ) -> None:
        """Merge the other table's overflow group, and mark the groups whose rows it may hold.

        Those are all the groups but the ones that the other table has whole.
        """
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

    def regrouped(
        self, groups: NDArray[Any], labels: Sequence[int | None], with_overflow: bool = True
    ) -> Table:
        """A new table of these groups, with no trace of the others' labels and keys.

        Each of its labels is the one at that position here, or for None is "". Groups that then
        agree are merged, whatever their size.
        """
        new, old = Table(self.coding, len(labels), self.max_groups), self.store
        groups, nothing = self.canonical(groups), as_texts(frozenset([b""]))
        columns = [nothing if at is None else self.index.columns(groups, [at])[0] for at in labels]
        targets = new.index.number(columns, len(groups), may_add=True)
        new._reserve()
        is_listed = old.lists.counts[groups] != NO_LIST
        pairs = zip(targets[~is_listed].tolist(), groups[~is_listed].tolist(), strict=True)
        for target, group in pairs:
            if target in new.store.sketches:
                new.store.merge_sketch(target, old.sketches[group], 1)
            else:
                new.store.put_sketch(target, old.sketches[group].copy())
        new.store.absorb_all(targets[is_listed], old, groups[is_listed], 1)
        filled = new.store.filled().astype(np.uint32)
        new._note(filled, np.full(len(filled), FIRST))
        if with_overflow and self.has_spilled:
            new.overflow = _compacted(self.overflow.copy(), OVERFLOW)
            # Without a label, a group also stands for others that may have overflowed whole.
            has_all_labels = set(labels) >= set(range(len(self.index.values)))
            partial = targets[self.partial[groups]] if has_all_labels else targets
            new._spill(partial, self.spilled_up, self.spilled_down)
        new._tidy()
        return new

    @classmethod
    def of_one_group(cls, coding: Coding, labels: int, sketch: AnySketch) -> Table:
        """A table in which a plain sketch's rows have "" for every label."""
        table = cls(coding, labels, 1)
        group = table.index.number([as_texts(frozenset([b""]))] * labels, 1, may_add=True)
        table.store.put_sketch(0, sketch.copy())
        table._note(group, np.array([FIRST]))
        return table

    def magnitude(self) -> int:
        """No counter of any merge of these groups is larger."""
        bound = 0
        for store in (self.store, self.overflow) if self.coding.weighted else ():
            weights = store.lists.weights_of(np.flatnonzero(store.lists.counts != NO_LIST))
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
    """The different numbers among `groups`, which are all under `count`, in order."""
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
    """A new store of only the kept groups, numbered from 0."""
    new = Store(old.coding)
    new.lists.reserve(len(kept))
    is_listed = old.lists.counts[kept] != NO_LIST
    counts, rows = old.rows_of(kept[is_listed])
    new.add(np.flatnonzero(is_listed).astype(np.uint32).repeat(counts), rows)
    for group in np.flatnonzero(~is_listed).tolist():
        new.put_sketch(group, old.sketches[kept.item(group)])
    return new


# The payload of a grouped sketch. docs/internals/format.md is its specification.


def write_table(out: Writer, table: Table) -> None:
    groups = table.store.filled()
    groups = groups[table.index.order(groups)]
    out.varint(len(groups))
    for label, values in enumerate(table.index.values):
        places = write_texts(out, values, table.index.value_numbers(label, groups))
        if len(table.index.values) > 1:
            out.counters(np.diff(places, prepend=0))
    _write_contents(out, table.store, groups)
    out.varint(table.spilled_up)
    out.varint(table.spilled_down)
    if table.has_spilled:
        out.counters(table.partial[groups].astype(np.int64))
        _write_contents(out, table.overflow, OVERFLOW)


def read_table(source: PayloadReader, table: Table, max_bytes: int) -> None:
    """Fill an empty table, refusing one whose size would pass `max_bytes` before it does."""
    count, columns, places = source.varint(), [], []
    require(count <= table.max_groups, "it has more than max_groups")
    # Each group, text and entry takes a byte or more, which bounds what a short file allocates.
    require(count <= source.remaining, "it lists more groups than it holds")
    _require_size(count * GROUP_BYTES, max_bytes)
    for _ in table.index.values:
        texts = _read_texts(source, count, MAX_VALUE_BYTES)
        is_alone = len(table.index.values) == 1
        places.append(np.arange(count) if is_alone else source.counters(count).cumsum())
        _require_all_used(places[-1], texts)
        columns.append(texts.select(places[-1]))
    groups = np.arange(count)
    require((np.lexsort(places[::-1]) == groups).all(), "its groups are out of order")
    table.count = count
    table.label_size = count * GROUP_BYTES + sum(int(each.lengths().sum()) for each in columns)
    _require_size(table.label_size, max_bytes)
    table.index.number(columns, count, may_add=True)
    require(len(table.index) == count, "a group is repeated")
    _read_contents(source, table.store, count, max_bytes - table.label_size, max_bytes)
    require(table.store.lists.counts[:count].all(), "it lists an empty group")
    table.spilled_up, table.spilled_down = source.varint(), source.varint()
    most = MAX_COUNT if table.coding.weighted else 1
    require(table.spilled_up <= most, "the overflow group's weight is out of range")
    require(table.spilled_down <= most * table.coding.kind.linear, "it has a negative weight")
    if table.has_spilled:
        flags = source.counters(count)
        require(not (flags >> 1).any(), "a group's flag is neither 0 nor 1")
        table.partial = np.zeros(len(table.store.lists.heads), np.bool_)
        table.partial[:count] = flags
        _read_contents(source, table.overflow, 1, UNLIMITED, UNLIMITED)
        require(count or table.overflow.size, "it is empty, but not wholly")


def _require_size(size: int, room: int, limit: int | None = None) -> None:
    if size > room:
        raise TooLargeError(f"its groups pass the limit for a sketch, {limit or room:,} bytes")


def write_texts(out: Writer, texts: Dictionary, numbers: NDArray[Any]) -> Int64s:
    """Write the texts of these numbers, sorted. Returns each number's place among them."""
    is_used = np.zeros(len(texts), np.bool_)
    ranks = texts.ranks()
    is_used[ranks[numbers]] = True
    by_rank = np.empty(len(texts), np.int64)
    by_rank[ranks] = np.arange(len(texts))
    used = texts.texts(by_rank[is_used])
    out.varint(len(used.spans))
    out.counters(used.lengths().astype(np.int64))
    out.raw(used.joined())
    places: Int64s = is_used.cumsum()[ranks[numbers]] - 1
    return places


def _read_texts(source: PayloadReader, most: int, longest: int) -> Slices:
    count = source.varint()
    require(count <= min(most, source.remaining), "it lists more texts than it uses")
    lengths = source.counters(count)
    require(((lengths >= 0) & (lengths <= longest)).all(), "a text's length is out of range")
    require(int(lengths.sum()) < 2**32, "its texts are too long")
    texts = Slices.end_to_end(bytes(source.raw(int(lengths.sum()))), lengths)
    require((texts.ranks() == np.arange(count)).all(), "its texts are repeated or out of order")
    return texts


def _require_all_used(places: NDArray[Any], texts: Slices) -> None:
    count = len(texts.spans)
    require(((places >= 0) & (places < count)).all(), "it refers to a text that it lacks")
    require(np.bincount(places, minlength=count).all(), "it lists a text that it does not use")


def _write_contents(out: Writer, store: Store, groups: NDArray[Any]) -> None:
    """Write the lists of these groups, and then their sketches."""
    counts = store.lists.counts[groups].astype(np.int64)
    is_listed = counts != NO_LIST
    out.counters(np.where(is_listed, counts, -1))
    # There may be millions of entries, so only one column of them is copied at a time.
    counts, codes = counts[is_listed], store.lists.codes_of(groups[is_listed])
    order: Int64s | slice = slice(None)
    if store.keys is not None:
        codes = write_texts(out, store.keys, codes)
        order = (np.arange(len(counts)).repeat(counts) << 32 | codes).argsort()
        codes = codes[order]
    if store.coding.is_hash:
        out.raw(codes.astype(codes.dtype.newbyteorder("<"), copy=False).tobytes())
    else:
        gaps: Int64s = codes.astype(np.int64)
        gaps[1:] -= codes[:-1].astype(np.uint32, copy=False)
        out.counters(gaps)
        del gaps
    del codes
    if store.coding.weighted:
        out.counters(store.lists.weights_of(groups[is_listed])[order])
    for group in groups[~is_listed].tolist():
        payload = store.sketches[group].payload()
        out.varint(len(payload))
        out.raw(payload)


def _read_contents(source: PayloadReader, store: Store, groups: int, room: int, limit: int) -> None:
    coding, counts = store.coding, source.counters(groups)
    require(((counts >= -1) & (counts <= coding.most)).all(), "a list's length is out of range")
    large, counts = np.flatnonzero(counts < 0).tolist(), np.maximum(counts, 0)
    require(not (large and coding.kind.is_random), "a group has random counters")
    entries = int(counts.sum())
    require(entries <= source.remaining, "it lists more entries than it holds")
    store.size = entries * coding.entry_bytes
    _require_size(store.size + len(large) * coding.sketch_bytes, room, limit)
    longest = getattr(coding.shape, "max_key_bytes", 2**32)
    keys = None if store.keys is None else _read_texts(source, entries, longest)
    codes = _read_codes(source, store, entries)
    starts = (counts.cumsum() - counts)[counts > 0]
    is_rising = np.concatenate([[True], codes[1:] > codes[:-1]])
    is_rising[starts] = True
    require(is_rising.all(), "a list's entries are repeated or out of order")
    if store.keys is not None and keys is not None:
        _require_all_used(codes, keys)
        store.keys.number(keys, may_add=True)
        store.size += int(keys.lengths()[codes].sum())
    weights = source.counters(entries) if coding.weighted else None
    if weights is not None:
        require((weights != 0 if coding.kind.linear else weights > 0).all(), "a weight is wrong")
    store.lists.fill(counts, codes, weights)
    shape = coding.shape
    for group in large:
        payload = source.raw(source.varint())
        envelope = Envelope(coding.kind.code, shape.seed, shape.to_parameters(), payload)
        sketch = coding.kind.from_envelope(envelope, UNLIMITED)
        is_empty = sketch.is_cancelled() if sketch.linear else payload == coding.model.payload()
        require(not is_empty, "it holds an empty sketch")
        store.put_sketch(group, sketch)
    _require_size(store.size, room, limit)


def _read_codes(source: PayloadReader, store: Store, entries: int) -> NDArray[Any]:
    form = np.dtype(store.coding.code_type).newbyteorder("<")
    codes: NDArray[Any]
    if store.coding.is_hash:
        codes = np.frombuffer(source.raw(entries * form.itemsize), form)
    else:
        gaps = source.counters(entries)
        codes = gaps.cumsum()
        require(((codes >= 0) & (codes < 2**32)).all(), "an entry is out of range")
    require(store.coding.are_valid(codes), "it lists an entry that no row could give")
    return codes
