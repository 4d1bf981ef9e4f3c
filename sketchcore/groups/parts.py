"""The parts that hold a closed bucket's groups.

A part has the same columns as the portable form of a table, which table.py writes: labels, the
lengths of the lists, their entries, and then the sketches. But it is laid out for a store that
compresses it and keeps a checksum of it, and for a reader that wants only some of its groups. So
it is smaller, the reader skips the entries of other groups, and it checks only what it needs to
stay within the bytes. Only a server's own storage holds parts, and their layout may change.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.groups.codes import of_wanted_lists
from sketchcore.groups.dictionary import UNKNOWN, Dictionary, Slices
from sketchcore.groups.filters import Filter, ValueTest, as_texts
from sketchcore.groups.store import NO_LIST, Store
from sketchcore.groups.table import GROUP_BYTES, OVERFLOW, Table, write_texts
from sketchcore.kernels.arrays import Int64s

# For some labels, by their positions, a function that says which values are wanted.
Wanted = dict[int, Callable[[Slices], NDArray[np.bool_]]]


def wanted_by(where: Filter) -> Wanted:
    return {
        label: each.passes if isinstance(each, ValueTest) else _is_among(each)
        for label, each in where.items()
    }


def _is_among(values: frozenset[bytes]) -> Callable[[Slices], NDArray[np.bool_]]:
    listed = Dictionary()
    listed.number(as_texts(values), may_add=True)
    return lambda texts: listed.number(texts, may_add=False) != UNKNOWN


def write_part(table: Table, groups: Int64s) -> bytes:
    """A part of these groups, and of the overflow group if there is one."""
    out, index = Writer(), table.index
    groups = groups[index.order(groups)]
    out.varint(len(groups))
    for label, values in enumerate(index.values):
        places = write_texts(out, values, index.value_numbers(label, groups))
        out.counters(np.diff(places, prepend=0))
    _write_contents(out, table.store, groups)
    out.varint(table.spilled_up)
    out.varint(table.spilled_down)
    if table.has_spilled:
        out.counters(table.partial[groups].astype(np.int64))
        _write_contents(out, table.overflow, OVERFLOW)
    return out.payload()


def read_part(data: bytes, table: Table, wanted: Wanted) -> None:
    """Fill an empty table with the wanted groups of a part, and with its overflow group."""
    source = PayloadReader(data)
    labels, is_wanted = _read_labels(source, len(table.index.values), table.max_groups, wanted)
    chosen = is_wanted.nonzero()[0]
    columns = [texts.select(places[chosen]) for texts, places in labels]
    table.index.reserve(len(chosen), [texts for texts, _ in labels])
    table.index.number(columns, len(chosen), may_add=True)
    table.count = len(chosen)
    table.label_size = table.count * GROUP_BYTES + sum(int(c.lengths().sum()) for c in columns)
    _read_contents(source, table.store, is_wanted)
    table.spilled_up, table.spilled_down = source.varint(), source.varint()
    if table.has_spilled:
        table.partial = np.zeros(len(table.store.lists.heads), np.bool_)
        table.partial[: table.count] = source.counters(len(is_wanted))[chosen]
        _read_contents(source, table.overflow, np.ones(1, np.bool_))
    source.finish()


def read_label_columns(data: bytes, labels: int, max_groups: int, wanted: Wanted) -> list[Slices]:
    """The labels of the wanted groups of a part. It reads none of their counts."""
    columns, is_wanted = _read_labels(PayloadReader(data), labels, max_groups, wanted)
    return [texts.select(places[is_wanted]) for texts, places in columns]


def _read_labels(
    source: PayloadReader, labels: int, max_groups: int, wanted: Wanted
) -> tuple[list[tuple[Slices, Int64s]], NDArray[np.bool_]]:
    """Each label's values with every group's place among them, and which groups are wanted."""
    count, columns = source.varint(), []
    require(count <= max_groups, "it has more than max_groups")
    is_wanted = np.ones(count, np.bool_)
    for label in range(labels):
        texts, places = _read_texts(source), source.counters(count).cumsum()
        columns.append((texts, places))
        if label in wanted:
            is_wanted &= wanted[label](texts)[places]
    return columns, is_wanted


def _read_texts(source: PayloadReader) -> Slices:
    count = source.varint()
    require(count <= source.remaining, "it lists more texts than it holds")
    lengths = source.counters(count)
    return Slices.end_to_end(bytes(source.raw(int(lengths.sum()))), lengths)


def _write_contents(out: Writer, store: Store, groups: NDArray[Any]) -> None:
    """Write the lists of these groups, and then their sketches."""
    counts = store.lists.counts[groups]
    is_listed = counts != NO_LIST
    out.counters(np.where(is_listed, counts.astype(np.int64), -1))
    counts, (codes, weights) = counts[is_listed], store.lists.entries(groups[is_listed])
    if store.keys is not None and weights is not None:
        codes = write_texts(out, store.keys, codes)
        order = (np.arange(len(counts)).repeat(counts) << 32 | codes).argsort()
        codes, weights = codes[order], weights[order]
    store.coding.write_lists(out, codes, counts)
    if weights is not None:
        out.counters(weights)
    for group in groups[~is_listed].tolist():
        payload = store.coding.packed(store.sketches[group])
        out.varint(len(payload))
        out.raw(payload)


def _read_contents(source: PayloadReader, store: Store, is_wanted: NDArray[np.bool_]) -> None:
    """Fill an empty store with the wanted groups, which it numbers from 0."""
    coding, lengths = store.coding, source.counters(len(is_wanted))
    require(lengths.max(initial=0) <= coding.most, "a list's length is out of range")
    counts = np.maximum(lengths, 0).astype(np.uint32)
    keys = None if store.keys is None else _read_texts(source)
    codes, weights = coding.read_lists(source, counts, is_wanted), None
    if coding.weighted:
        weights = of_wanted_lists(source.counters(int(counts.sum())), counts, is_wanted)
    store.lists.fill(counts[is_wanted], codes, weights)
    store.size = len(codes) * coding.entry_bytes
    if store.keys is not None and keys is not None:
        store.keys.number(keys, may_add=True)
        store.size += int(keys.lengths()[codes].sum())
    numbers = iter((lengths[is_wanted] < 0).nonzero()[0].tolist())
    for is_read in is_wanted[lengths < 0].tolist():
        payload = source.raw(source.varint())
        if is_read:
            store.put_sketch(next(numbers), coding.unpacked(payload))
