"""Rows on their way to the server, and how they are cut into requests.

The content alone decides where the cuts are. A repeated run then sends the same requests, however
its input happens to arrive.
"""

import hashlib
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from app.readers import cutting
from app.readers.cells.arrays import list_column, nulls_in, of_texts, offsets_of, pa, packed, pc
from app.readers.cells.lists import elements_of, is_list
from app.readers.picking import Counted
from app.readers.table import Column, Rows
from sketchcore.core.base import AnySketch
from sketchcore.groups.dictionary import Slices
from sketchcore.groups.labels import Labelled
from sketchcore.kernels.arrays import Int64s
from sketchcore.kinds.quantiles.numbers import Numbers

# The most rows and bytes in a request. They decide what each idempotency key stands for, so a
# change spoils the ids of stopped runs.
MOST_KEYS = (50_000, 2**21)
MOST_EVENTS = (25_000, 2**21)
# Timed keys go in one request for each bucket, so an unsorted file is quick only with many at once.
MOST_TIMED_KEYS = (500_000, 2**26)
_LINES_BYTES = 2**19


class Chunk(ABC):
    """Rows that follow one another in the input."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def contents(self) -> dict[str, bytes]:
        """Each column's bytes, for a checksum that is the same however the rows were cut."""


@dataclass
class LineChunk(Chunk):
    """Whole lines, each of which is a key. Its length is in bytes, so that none is parsed."""

    text: bytes

    def __len__(self) -> int:
        return len(self.text)

    def __getitem__(self, which: slice) -> Self:
        return type(self)(self.text[which])

    @classmethod
    def joined(cls, chunks: Sequence[Self]) -> Self:
        return cls(b"".join(each.text for each in chunks))

    def contents(self) -> dict[str, bytes]:
        return {"lines": self.text}

    def first_cut(self, position: int) -> int:
        """The line end before the file's next multiple of a request's size, or else 0."""
        for end in range(_LINES_BYTES - position % _LINES_BYTES, len(self), _LINES_BYTES):
            feed = self.text.rfind(b"\n", 0, end)
            if cut := max(feed, self.text.rfind(b"\r", feed + 1, end - 1)) + 1:
                return cut
        return 0


@dataclass
class KeyChunk(Chunk):
    """Keys or numbers from columns, with any weights, labels and times."""

    rows: Counted

    def __len__(self) -> int:
        return len(self.rows.batch)

    def __getitem__(self, which: slice) -> Self:
        return type(self)(cutting.select(self.rows, which))

    @classmethod
    def joined(cls, chunks: Sequence[Self]) -> Self:
        return cls(cutting.joined([each.rows for each in chunks]))

    def contents(self) -> dict[str, bytes]:
        batch, seconds = self.rows.batch, self.rows.seconds
        keys = batch.rows if isinstance(batch, Labelled) else batch
        texts = dict(batch.labels) if isinstance(batch, Labelled) else {}
        numbers: dict[str, NDArray[Any] | None] = {"weights": keys.weights, "times": seconds}
        if isinstance(keys, Numbers):
            numbers["values"] = keys.values
        else:
            texts[""] = Slices(keys.data, keys.spans)
        numbers |= {f"lengths of {name}": each.lengths() for name, each in texts.items()}
        found = {name: each.tobytes() for name, each in numbers.items() if each is not None}
        return found | {f"text of {name}": each.joined() for name, each in texts.items()}

    def limits(self) -> tuple[int, int]:
        return MOST_KEYS if self.rows.seconds is None else MOST_TIMED_KEYS

    def row_bytes(self) -> NDArray[Any]:
        return self.rows.batch.lengths()


@dataclass
class EventChunk(Chunk):
    """A column for each of a stream's fields."""

    rows: Rows

    def __len__(self) -> int:
        return len(self.rows.numbers)

    def __getitem__(self, which: slice) -> Self:
        columns = {name: cells[which] for name, cells in self.rows.columns.items()}
        return type(self)(Rows(self.rows.numbers[which], columns))

    @classmethod
    def joined(cls, chunks: Sequence[Self]) -> Self:
        columns = {}
        for name in chunks[0].rows.columns:
            cells = [each.rows.columns[name] for each in chunks]
            if any(map(is_list, cells)):  # in JSON, a field may be a list in only some rows
                cells = [*map(_as_lists, cells)]
            columns[name] = pa.concat_arrays(cells)
        return cls(Rows(np.concatenate([each.rows.numbers for each in chunks]), columns))

    def contents(self) -> dict[str, bytes]:
        empty, comma = of_texts(["", ","], pa.binary())
        texts = []
        for column in self.rows.columns.values():
            if is_list(column):
                column = pc.binary_join(column, comma)
            elif column.type != pa.binary():
                column = column.view(pa.int64()).cast(pa.string()).view(pa.binary())
            texts.append(pc.coalesce(column, empty))
        text = packed(pc.binary_join_element_wise(*texts, empty, comma)).data
        return {ascii([*self.rows.columns]): bytes(text)}

    def limits(self) -> tuple[int, int]:
        return MOST_EVENTS

    def row_bytes(self) -> NDArray[Any]:
        return np.asarray(sum(map(_cell_bytes, self.rows.columns.values())))


@dataclass
class SketchChunk(Chunk):
    """All the keys of a run, already counted in a sketch. It is never cut."""

    sketch: AnySketch
    keys: int

    def __len__(self) -> int:
        return self.keys

    def contents(self) -> dict[str, bytes]:
        # A sketch's bytes end with their own CRC, which makes the CRC of all sketches the same.
        return {"sketch": hashlib.sha256(self.sketch.to_bytes()).digest()}


class Cutter:
    """Holds the chunks of one file until they fill a request."""

    def __init__(self) -> None:
        self._held: list[Any] = []  # all of one class
        self._row_bytes: Int64s = np.empty(0, np.int64)
        self.size = self._position = 0

    def takes(self, chunk: Chunk) -> bool:
        """The files in one archive may give chunks of different classes."""
        return not self._held or type(chunk) is type(self._held[0])

    def add(self, chunk: LineChunk | KeyChunk | EventChunk) -> None:
        if len(chunk):
            self._held.append(chunk)
            self.size += len(chunk)
            if not isinstance(chunk, LineChunk):
                self._row_bytes = np.append(self._row_bytes, chunk.row_bytes())

    def full_requests(self) -> Iterator[Chunk]:
        while self._held and (size := self._first_cut()):
            yield self.take(size)

    def take(self, size: int) -> Chunk:
        whole = self._whole()
        self.size -= size
        self._position += size
        self._held, self._row_bytes = [whole[size:]] if self.size else [], self._row_bytes[size:]
        return whole[:size]

    def _whole(self) -> LineChunk | KeyChunk | EventChunk:
        if len(self._held) > 1:
            self._held = [self._held[0].joined(self._held)]
        whole: LineChunk | KeyChunk | EventChunk = self._held[0]
        return whole

    def _first_cut(self) -> int:
        if isinstance(self._held[0], LineChunk) and isinstance(lines := self._whole(), LineChunk):
            return lines.first_cut(self._position)
        most_rows, most_bytes = self._held[0].limits()
        if self.size < most_rows and self._row_bytes.sum() < most_bytes:
            return 0
        fitting = self._row_bytes[:most_rows].cumsum().searchsorted(most_bytes) + 1
        return int(min(fitting, most_rows))


def _cell_bytes(column: Column) -> Int64s:
    if is_list(column):
        elements, owners = elements_of(column)
        return np.bincount(owners, _cell_bytes(elements), len(column)).astype(np.int64)
    if column.type != pa.binary():
        return np.zeros(len(column), np.int64)
    return np.diff(packed(column).spans)[:, 0].astype(np.int64) + 1


def _as_lists(column: Column) -> Column:
    if is_list(column):
        return column
    return list_column(column.drop_null(), offsets_of(~nulls_in(column)), nulls_in(column))
