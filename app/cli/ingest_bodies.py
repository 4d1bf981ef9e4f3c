"""Cuts events into requests, at places that the content alone decides, and writes each as Arrow."""

from collections.abc import Iterator, Sequence

import numpy as np

from app.records.cells.arrays import (
    distinct,
    list_column,
    nulls_in,
    of_texts,
    offsets_of,
    pa,
    packed,
    pc,
    to_arrow,
)
from app.records.cells.lists import elements_of, is_list
from app.records.table import Column, Rows
from sketchcore.arrays import Int64s

# These decide what each idempotency key stands for, so a change spoils the ids of stopped runs.
PIECE_EVENTS = 25_000
PIECE_BYTES = 2**21


class EventCutter:
    """Holds the events of one file until they fill a piece."""

    def __init__(self) -> None:
        self._held: list[Rows] = []
        self._sizes: Int64s = np.empty(0, np.int64)

    @property
    def size(self) -> int:
        return len(self._sizes)

    def takes(self, part: Rows) -> bool:
        return True

    def add(self, part: Rows) -> None:
        if len(part.numbers):
            self._held.append(part)
            self._sizes = np.append(self._sizes, np.sum([*map(_sizes, part.columns.values())], 0))

    def full_pieces(self) -> Iterator[Rows]:
        while True:
            fitting = int(self._sizes[:PIECE_EVENTS].cumsum().searchsorted(PIECE_BYTES)) + 1
            if (size := min(fitting, PIECE_EVENTS)) > self.size:
                return
            yield self.take(size)

    def take(self, size: int) -> Rows:
        whole = joined(self._held)
        piece, rest = (
            Rows(whole.numbers[part], {name: cells[part] for name, cells in whole.columns.items()})
            for part in (slice(size), slice(size, None))
        )
        self._held, self._sizes = [rest] * (size < self.size), self._sizes[size:]
        return piece


def _sizes(column: Column) -> Int64s:
    if is_list(column):
        elements, owners = elements_of(column)
        return np.bincount(owners, _sizes(elements), len(column)).astype(np.int64)
    if column.type != pa.binary():
        return np.zeros(len(column), np.int64)
    return np.diff(packed(column).spans)[:, 0].astype(np.int64) + 1


def joined(parts: Sequence[Rows]) -> Rows:
    if len(parts) == 1:
        return parts[0]
    columns = {}
    for name in parts[0].columns:
        cells = [each.columns[name] for each in parts]
        # In JSON a field may be a list in only some rows.
        columns[name] = pa.concat_arrays(
            [*map(_listed, cells)] if any(map(is_list, cells)) else cells
        )
    return Rows(np.concatenate([each.numbers for each in parts]), columns)


def _listed(column: Column) -> Column:
    if is_list(column):
        return column
    return list_column(column.drop_null(), offsets_of(~nulls_in(column)), nulls_in(column))


def as_text(events: Rows) -> bytes:
    """For a checksum: one event after another, however their columns are held."""
    empty, comma = of_texts(["", ","], pa.binary())
    texts = []
    for column in events.columns.values():
        if is_list(column):
            column = pc.binary_join(column, comma)
        elif column.type != pa.binary():
            column = column.view(pa.int64()).cast(pa.string()).view(pa.binary())
        texts.append(pc.coalesce(column, empty))
    return bytes(packed(pc.binary_join_element_wise(*texts, empty, comma)).data)


def body_of(events: Rows) -> bytes:
    """Each value goes once. The same events give the same bytes, so a repeat is known as one."""
    batch = pa.record_batch([*map(_compact, events.columns.values())], names=list(events.columns))
    sink, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(use_threads=False)
    with pa.ipc.new_stream(sink, batch.schema, options=options) as writer:
        writer.write_batch(batch)
    return bytes(sink.getvalue())


def _compact(column: Column) -> Column:
    if is_list(column):
        return column.take(to_arrow(np.arange(len(column))))
    values, codes = distinct(column)
    narrow = codes.astype(np.min_scalar_type(-len(values)))
    return pa.DictionaryArray.from_arrays(to_arrow(narrow), values)
