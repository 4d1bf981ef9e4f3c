"""The lines of a log, and their parts, as columns that copy no text.

Every format of log works in the same way. `numbered_lines` cuts each block into `Substrings`, which
are offsets into the block. The format splits those into narrower ones with the kernel, and uses
regular expressions only for the lines of an unusual shape. `rows_of` then copies the wanted cells
out as Arrow columns.
"""

from __future__ import annotations

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app import kernels
from app.readers.blocks import with_feeds
from app.readers.cells.arrays import Mask, nulls_in, pc, text_column
from app.readers.names import is_number, own_time_in
from app.readers.options import FileError
from app.readers.table import OWN_TIME, Column, Reading, Rows
from app.readers.text import BINARY
from sketchcore import kernels as core_kernels
from sketchcore.kernels.arrays import Int64s, Spans

BLANKS = -1  # as a separator: any run of spaces and tabs
ALL = 2**31

_CLOCK = r"\d\d?:\d\d:\d\d(?:[.,]\d+)?"
_ZONE = r"(?:Z| ?[+-]\d\d:?\d\d\b|[+-]\d\d\b| UTC\b| GMT\b)?"
_MONTH = "(?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)"
_TIMES = (
    rf"\d{{4}}[-/]\d\d[-/]\d\d[T \t]{_CLOCK}(?: [AP]M\b)?{_ZONE}",
    rf"\d\d?[-/.](?:\d\d?|{_MONTH})[-/.]\d{{4}}[: \t]{_CLOCK}(?: [AP]M\b)?{_ZONE}",
    rf"[A-Z][a-z][a-z] {_MONTH} +\d\d? {_CLOCK} \d{{4}}",
    rf"{_MONTH} +\d\d? (?:\d{{4}} )?{_CLOCK}",
    r"1\d{9}\.\d+",
)
# Before the time may come the length of a syslog frame, and syslog's priority and version.
LEADING_TIME = rf"^\s*(?:(?:\d+ )?<\d{{1,3}}>(?:1 )? ?)?\[?(?P<time>{'|'.join(_TIMES)})"
INNER_TIME = rf"[^,;|\t]* \[?(?:{'|'.join(_TIMES)})\]? [^,;|\t ]+ "


class Substrings:
    """A column of parts of one text, such as a block's lines or their third fields.

    Each cell is a start and an end in `text`. A cell that ends at 0 is absent.
    """

    def __init__(self, text: bytes, spans: Spans) -> None:
        self.text, self.spans = text, spans
        self.starts, self.ends = spans[:, 0], spans[:, 1]

    @classmethod
    def absent(cls, count: int) -> Substrings:
        return cls(b"", np.zeros((count, 2), np.uint32))

    @classmethod
    def of(cls, cells: Sequence[bytes]) -> Substrings:
        edges = np.cumsum([0, *map(len, cells)]).astype(np.uint32)
        return cls(b"".join(cells), np.column_stack([edges[:-1], edges[1:]]))

    @classmethod
    def of_column(cls, column: Column) -> Substrings:
        """Takes an Arrow column of text, with each empty cell as absent."""
        _, offsets, data = column.buffers()
        edges = np.frombuffer(offsets, np.uint32, len(column) + 1, 4 * column.offset)
        whole = cls(data.to_pybytes() if data else b"", np.column_stack([edges[:-1], edges[1:]]))
        return whole.only(whole.lengths > 0)

    def __len__(self) -> int:
        return len(self.spans)

    def __iter__(self) -> Iterator[str]:
        for start, end in self.spans.tolist():
            yield self.text[start:end].decode(errors="replace")

    def __getitem__(self, rows: Any) -> Substrings:
        return Substrings(self.text, _spans(np.ascontiguousarray(_words(self.spans)[rows])))

    @cached_property
    def present(self) -> Mask:
        return self.ends > 0

    @cached_property
    def lengths(self) -> NDArray[np.uint32]:
        return self.ends - self.starts

    def only(self, rows: Mask) -> Substrings:
        """Keeps the cells at these rows, and makes the others absent."""
        return self if rows.all() else Substrings(self.text, _spans(_words(self.spans) * rows))

    def between(self, starts: Any, ends: Any) -> Substrings:
        spans = np.empty_like(self.spans)
        spans[:, 0], spans[:, 1] = np.minimum(starts, ends), ends
        return Substrings(self.text, spans)

    def after(self, part: Substrings, gap: int = 0) -> Substrings:
        """Gives what follows `part` in each cell, less the first `gap` bytes."""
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

    def unquoted(self) -> Substrings:
        quoted = self.quoted
        return self.between(self.starts + quoted, self.ends - quoted)

    def split(self, most: int, separator: int = BLANKS, quoted: bool = False) -> SplitFields:
        """Gives each cell's first `most` fields. If `quoted`, an unclosed field is left out."""
        room = min(most * len(self), len(self.text) + len(self)) + 1
        found, firsts = np.empty((room, 2), np.uint32), np.empty(len(self) + 1, np.int64)
        kernels.active.split_fields(self.text, self.spans, separator, quoted, most, found, firsts)
        every, counts = Substrings(self.text, found[: firsts[-1]]), firsts[1:] - firsts[:-1]
        width = int(counts.max(initial=0))
        return SplitFields(every, firsts[:-1], counts, width * (width * len(self) == len(every)))

    def shaped(self, shape: bytes) -> list[Substrings]:
        """Gives the fields at each `*` of the shape. They are absent where a cell does not fit."""
        found = np.empty((shape.count(b"*"), len(self), 2), np.uint32)
        kernels.active.match_fields(self.text, self.spans, shape.replace(b"*", b"\0"), found)
        return [Substrings(self.text, spans) for spans in found]

    def patched(self, rows: Any, others: Substrings) -> Substrings:
        """Puts `others` in place of the cells at these rows."""
        text, spans, words = self.text, self.spans.copy(), _words(others.spans)
        if others.text is not text:
            words = (words + np.uint64(len(text) * (2**32 + 1))) * others.present
            text += others.text
        _words(spans)[rows] = words
        return Substrings(text, spans)

    def filled(self, rows: Mask, cell: bytes) -> Substrings:
        """Puts the same cell at all of these rows."""
        if not rows.any():
            return self
        return self.patched(rows, Substrings(cell, np.array([[0, len(cell)]], np.uint32)))

    def joined(self, others: Substrings) -> Substrings:
        """Joins each cell to its like in `others` with a space. Both must be of one text."""
        space = np.broadcast_to(np.array([0, 1], np.uint32) + len(self.text), self.spans.shape)
        parts = np.hstack([self.spans, space, others.spans]).reshape(-1, 2)
        lengths = self.lengths + 1 + others.lengths
        ends = lengths.cumsum(dtype=np.uint32)
        text = core_kernels.active.gather_spans(self.text + b" ", parts, 1)
        both = self.present & others.present
        return Substrings(text, np.column_stack([ends - lengths, ends])).only(both)

    def column(self, is_text: bool = False) -> Column:
        offsets = np.zeros(len(self) + 1, np.uint32)
        np.cumsum(self.lengths, out=offsets[1:])
        data, present = core_kernels.active.gather_spans(self.text, self.spans, 1), self.present
        return text_column(data, offsets.view(np.int32), ~present, is_binary=not is_text)

    def with_matches(
        self, parts: dict[str, Substrings], rows: Mask, patterns: Sequence[str]
    ) -> dict[str, Substrings]:
        """Replaces `parts`, at these rows, with the groups of the first pattern that fits."""
        if not rows.any():
            return parts
        parts = {name: part.only(~rows) for name, part in parts.items()}
        left = np.flatnonzero(rows)
        for pattern in patterns:
            groups = pc.extract_regex(self[left].column(), pattern)
            fits = ~nulls_in(groups)
            for name in {field.name for field in groups.type} & set(parts) if fits.any() else ():
                found = Substrings.of_column(groups.field(name))[fits]
                parts[name] = parts[name].patched(left[fits], found)
            if not len(left := left[~fits]):
                break
        return parts


class SplitFields(NamedTuple):
    """The fields of many cells. A cell's are the `counts` from its index in `firsts`."""

    every: Substrings  # the fields of all the rows, in their order
    firsts: Int64s
    counts: Int64s
    width: int = 0  # the count, if it is known to be the same for all rows

    def at(self, place: int) -> Substrings:
        """Gives each row's field at this place, from 0."""
        if not len(self.every):
            return Substrings(self.every.text, np.zeros((len(self.counts), 2), np.uint32))
        words = _words(self.every.spans)
        if place < self.width:
            return Substrings(self.every.text, _spans(words[place :: self.width].copy()))
        found = _spans(words.take(self.firsts + place, mode="clip"))
        return Substrings(self.every.text, found).only(self.counts > place)


# NumPy moves a span several times as fast as one 64-bit word than as a row of two numbers.
def _words(spans: Spans) -> NDArray[np.uint64]:
    return spans.reshape(-1).view(np.uint64)


def _spans(words: NDArray[Any]) -> Spans:
    return words.view(np.uint32).reshape(-1, 2)


def starts_with_a_time(line: str) -> bool:
    return bool(re.match(LEADING_TIME, line[:200]))


def leading_times(lines: Substrings) -> Substrings:
    absent = {"time": Substrings.absent(len(lines))}
    return lines.with_matches(absent, lines.present, [LEADING_TIME])["time"]


def time_among(names: Iterable[str], reading: Reading) -> str | None:
    """Chooses the field with each row's time. Gives None if none is plain and none is needed."""
    try:
        return own_time_in(names, lambda _: None)
    except FileError:
        if OWN_TIME in reading.optional:
            return None
        raise


def split_at_feeds(text: bytes) -> Substrings:
    lines = Substrings(text, np.array([[0, len(text)]], np.uint32)).split(ALL, ord("\n")).every
    return lines[:-1] if text.endswith(b"\n") else lines


def _lines_of(block: bytes) -> Substrings:
    lines = split_at_feeds(block)
    if b"\r" in block:
        returns = lines.ends_with(b"\r")
        if returns.sum() < np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\r")):
            return _lines_of(with_feeds(block))
        lines = lines.between(lines.starts, lines.ends - returns)
    return lines


def numbered_lines(
    blocks: Iterable[bytes], reading: Reading
) -> Iterator[tuple[Int64s, Substrings]]:
    """Gives each block's lines that are not blank, with their numbers."""
    reading.bad_rows.unit = "line"
    first = reading.options.first_line
    for block in filter(None, blocks):
        lines = _lines_of(block)
        numbers = np.arange(first, first + len(lines), dtype=np.int64)
        first += len(lines)
        if (lines.bytes_at(lines.starts) <= ord(" ")).any():
            filled = lines.split(1).counts > 0
            numbers, lines = numbers[filled], lines[filled]
        if len(lines):
            yield numbers, lines


def numbered_fields(lines: Substrings, columns: Iterable[str]) -> dict[str, Substrings]:
    """Gives those of the columns that are numbers, counting fields as awk does."""
    places = {column: int(column) - 1 for column in columns if is_number(column)}
    if not places:
        return {}
    fields = lines.split(max(places.values()) + 1)
    return {column: fields.at(place) for column, place in places.items()}


def refuse_lines(
    reading: Reading, numbers: Int64s, lines: Substrings, bad: Mask, problem: str
) -> None:
    if bad.any():
        (line,) = lines[np.flatnonzero(bad)[:1]]
        reading.bad_rows.add(numbers[bad], "malformed", f"{line[:60]!r} {problem}")


def rows_of(
    reading: Reading, numbers: Int64s, columns: Mapping[str, Substrings], kept: Mask | None = None
) -> Rows:
    if kept is not None and not kept.all():
        numbers, columns = numbers[kept], {name: cells[kept] for name, cells in columns.items()}
    is_text = reading.options.encoding != BINARY
    return Rows(numbers, {name: cells.column(is_text) for name, cells in columns.items()})


class FirstNote:
    """Gives a note once, about the first line that it applies to."""

    def __init__(self, reading: Reading, text: str) -> None:
        self._reading, self._text = reading, text
        self._is_told = False

    def tell(self, numbers: Int64s, rows: Mask) -> None:
        if not self._is_told and rows.any():
            self._is_told = True
            self._reading.note(f"line {numbers[rows][0]} {self._text}")
