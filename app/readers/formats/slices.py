"""A column of slices of one text, such as a log's lines or their third fields. None is copied."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app import kernels
from app.readers.cells.arrays import Mask
from app.readers.table import Column
from sketchcore import kernels as core_kernels
from sketchcore.kernels.arrays import Int64s, Spans

BLANKS = -1  # as a separator: any run of spaces and tabs
ALL = 2**31


class Slices:
    """A cell is absent if it ends at 0."""

    def __init__(self, text: bytes, spans: Spans) -> None:
        self.text, self.spans = text, spans
        self.starts, self.ends = spans[:, 0], spans[:, 1]

    @classmethod
    def absent(cls, count: int) -> Slices:
        return cls(b"", np.zeros((count, 2), np.uint32))

    @classmethod
    def of(cls, cells: Sequence[bytes]) -> Slices:
        edges = np.cumsum([0, *map(len, cells)]).astype(np.uint32)
        return cls(b"".join(cells), np.column_stack([edges[:-1], edges[1:]]))

    @classmethod
    def of_column(cls, column: Column) -> Slices:
        """From Arrow's text, where an empty cell is taken as absent."""
        _, offsets, data = column.buffers()
        edges = np.frombuffer(offsets, np.uint32, len(column) + 1, 4 * column.offset)
        whole = cls(data.to_pybytes() if data else b"", np.column_stack([edges[:-1], edges[1:]]))
        return whole.only(whole.lengths > 0)

    def __len__(self) -> int:
        return len(self.spans)

    def __iter__(self) -> Iterator[str]:
        for start, end in self.spans.tolist():
            yield self.text[start:end].decode(errors="replace")

    def __getitem__(self, rows: Any) -> Slices:
        return Slices(self.text, _spans(np.ascontiguousarray(_words(self.spans)[rows])))

    @cached_property
    def present(self) -> Mask:
        return self.ends > 0

    @cached_property
    def lengths(self) -> NDArray[np.uint32]:
        return self.ends - self.starts

    def only(self, rows: Mask) -> Slices:
        """The others become absent."""
        return self if rows.all() else Slices(self.text, _spans(_words(self.spans) * rows))

    def between(self, starts: Any, ends: Any) -> Slices:
        spans = np.empty_like(self.spans)
        spans[:, 0], spans[:, 1] = np.minimum(starts, ends), ends
        return Slices(self.text, spans)

    def after(self, part: Slices, gap: int = 0) -> Slices:
        """What follows a part of each."""
        return self.between(part.ends + gap, self.ends).only(part.present)

    def bytes_at(self, places: Any) -> NDArray[np.uint8]:
        codes: NDArray[np.uint8] = np.frombuffer(self.text or b"\0", np.uint8)
        return codes.take(np.asarray(places, np.intp), mode="clip")

    def starts_with(self, prefix: bytes) -> Mask:
        found = self.lengths >= len(prefix)
        starts = self.starts.astype(np.intp)
        for code in prefix:
            if not found.any():
                break
            found &= self.bytes_at(starts) == code
            starts += 1
        return found

    def ends_with(self, mark: bytes) -> Mask:
        found: Mask = (self.lengths > 0) & (self.bytes_at(self.ends - 1) == ord(mark))
        return found

    @cached_property
    def quoted(self) -> Mask:
        return self.starts_with(b'"') & self.ends_with(b'"') & (self.lengths > 1)

    def unquoted(self) -> Slices:
        quoted = self.quoted
        return self.between(self.starts + quoted, self.ends - quoted)

    def split(self, most: int, separator: int = BLANKS, quoted: bool = False) -> Fields:
        """The first `most` fields of each. If `quoted`, a field that is cut short is left out."""
        room = min(most * len(self), len(self.text) + len(self)) + 1
        found, firsts = np.empty((room, 2), np.uint32), np.empty(len(self) + 1, np.int64)
        kernels.active.split_fields(self.text, self.spans, separator, quoted, most, found, firsts)
        every, counts = Slices(self.text, found[: firsts[-1]]), firsts[1:] - firsts[:-1]
        width = int(counts.max(initial=0))
        return Fields(every, firsts[:-1], counts, width * (width * len(self) == len(every)))

    def shaped(self, shape: bytes) -> list[Slices]:
        """The fields at each `*` of the shape. They are absent where a cell starts otherwise."""
        found = np.empty((shape.count(b"*"), len(self), 2), np.uint32)
        kernels.active.match_fields(self.text, self.spans, shape.replace(b"*", b"\0"), found)
        return [Slices(self.text, spans) for spans in found]

    def patched(self, rows: Any, others: Slices) -> Slices:
        """With `others` in place of those rows."""
        text, spans, words = self.text, self.spans.copy(), _words(others.spans)
        if others.text is not text:
            words = (words + np.uint64(len(text) * (2**32 + 1))) * others.present
            text += others.text
        _words(spans)[rows] = words
        return Slices(text, spans)

    def filled(self, rows: Mask, cell: bytes) -> Slices:
        """With one cell in place of those rows."""
        if not rows.any():
            return self
        return self.patched(rows, Slices(cell, np.array([[0, len(cell)]], np.uint32)))

    def joined(self, others: Slices) -> Slices:
        """Each, a space, and its like in `others`, which share the text."""
        space = np.broadcast_to(np.array([0, 1], np.uint32) + len(self.text), self.spans.shape)
        parts = np.hstack([self.spans, space, others.spans]).reshape(-1, 2)
        lengths = self.lengths + 1 + others.lengths
        ends = lengths.cumsum(dtype=np.uint32)
        text = core_kernels.active.gather_spans(self.text + b" ", parts, 1)
        both = self.present & others.present
        return Slices(text, np.column_stack([ends - lengths, ends])).only(both)

    def column(self, is_text: bool = False) -> Column:
        import pyarrow

        offsets = np.zeros(len(self) + 1, np.uint32)
        np.cumsum(self.lengths, out=offsets[1:])
        data, present = core_kernels.active.gather_spans(self.text, self.spans, 1), self.present
        valid = None if present.all() else np.packbits(present, bitorder="little")
        buffers = [
            part if part is None else pyarrow.py_buffer(part) for part in (valid, offsets, data)
        ]
        kind = pyarrow.string() if is_text else pyarrow.binary()
        return pyarrow.Array.from_buffers(kind, len(self), buffers)

    def mended(
        self, parts: dict[str, Slices], rows: Mask, patterns: Sequence[str]
    ) -> dict[str, Slices]:
        """`parts`, with those rows taken instead from the groups of the first pattern that fits."""
        if not rows.any():
            return parts
        from pyarrow import compute

        parts = {name: part.only(~rows) for name, part in parts.items()}
        left = np.flatnonzero(rows)
        for pattern in patterns:
            groups = compute.extract_regex(self[left].column(), pattern)
            fits = valid_in(groups)
            for name in {field.name for field in groups.type} & set(parts) if fits.any() else ():
                found = Slices.of_column(groups.field(name))[fits]
                parts[name] = parts[name].patched(left[fits], found)
            if not len(left := left[~fits]):
                break
        return parts


class Fields(NamedTuple):
    every: Slices  # of all rows, end to end
    firsts: Int64s
    counts: Int64s
    width: int = 0  # the count, if it is known to be the same for all rows

    def at(self, place: int) -> Slices:
        """Each row's field there, from 0."""
        if not len(self.every):
            return Slices(self.every.text, np.zeros((len(self.counts), 2), np.uint32))
        words = _words(self.every.spans)
        if place < self.width:
            return Slices(self.every.text, _spans(words[place :: self.width].copy()))
        found = _spans(words.take(self.firsts + place, mode="clip"))
        return Slices(self.every.text, found).only(self.counts > place)


def valid_in(column: Column) -> Mask:
    if not column.null_count:
        return np.ones(len(column), np.bool_)
    bits = np.unpackbits(np.frombuffer(column.buffers()[0], np.uint8), bitorder="little")
    return bits[column.offset :][: len(column)].view(np.bool_)


# A span moves several times as fast as one word than as a row of two.
def _words(spans: Spans) -> NDArray[np.uint64]:
    return spans.reshape(-1).view(np.uint64)


def _spans(words: NDArray[Any]) -> Spans:
    return words.view(np.uint32).reshape(-1, 2)
