"""The payload of a grouped sketch. docs/format.md is the specification."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.format import Envelope, PayloadReader, Writer, require
from sketchcore.errors import TooLargeError
from sketchcore.groups.dictionary import Dictionary, Slices
from sketchcore.groups.labels import MAX_VALUE_BYTES
from sketchcore.groups.lists import NO_LIST
from sketchcore.groups.store import UNLIMITED, Store
from sketchcore.groups.table import GROUP_BYTES, OVERFLOW, Table
from sketchcore.kernels.arrays import MAX_COUNT, Int64s


def write_table(out: Writer, table: Table) -> None:
    groups = table.store.filled()
    groups = groups[table.index.order(groups)]
    out.varint(len(groups))
    for label, values in enumerate(table.index.values):
        places = _write_texts(out, values, table.index.value_numbers(label, groups))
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


def _write_texts(out: Writer, texts: Dictionary, numbers: NDArray[Any]) -> Int64s:
    """Write those that are used, in order. Returns each number's place among them."""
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
    counts = store.lists.counts[groups].astype(np.int64)
    is_listed = counts != NO_LIST
    out.counters(np.where(is_listed, counts, -1))
    counts, (codes, weights) = counts[is_listed], store.lists.entries(groups[is_listed])
    if store.keys is not None and weights is not None:
        codes = _write_texts(out, store.keys, codes)
        order = (np.arange(len(counts)).repeat(counts) << 32 | codes).argsort()
        codes, weights = codes[order], weights[order]
    if store.coding.is_hash:
        out.raw(codes.astype(codes.dtype.newbyteorder("<")).tobytes())
    else:
        numbers: Int64s = codes.astype(np.int64)
        out.counters(np.diff(numbers, prepend=0))
    if weights is not None:
        out.counters(weights)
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
