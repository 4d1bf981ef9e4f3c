"""Parses a block of well-formed CSV in columns. Anything odd is left to the exact parser."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.readers.cells.arrays import at_places, text_column
from app.readers.formats.delimited.header import parser_of
from app.readers.table import Column
from sketchcore import kernels
from sketchcore.kernels.arrays import Int64s

_FEED, _QUOTE = ord("\n"), ord('"')
_SPACES = " \t\r\n\v\f\xa0"
_MOST_CUTS = 4  # each is a pass over the block


@dataclass(frozen=True)
class Layout:
    delimiter: str
    has_quotes: bool
    is_spaced: bool  # whether spaces after a delimiter belong to it
    is_binary: bool
    header: list[str] | None  # a row that repeats it is a bad one
    least: int  # fields that a row must have
    most: int  # past which they must be blank
    places: dict[str, int | None]  # of the wanted columns; None for one that the file lacks

    @property
    def read_places(self) -> list[int]:
        return sorted({place for place in self.places.values() if place is not None}) or [0]

    def is_blank(self, cells: list[str]) -> bool:
        """In a table of one column, `""` is a row whose cell is empty."""
        return not "".join(cells).strip(_SPACES) and not (self.most == 1 and cells == [""])


class Parsed(NamedTuple):
    line_count: int
    lines: Int64s  # where each row starts, from 0
    cells: dict[int, Column]
    # The start and text of each row of several lines whose first and last are as wide as a row.
    spanning: list[tuple[int, bytes]]


def parse(text: bytes, layout: Layout) -> Parsed | None:
    """`text` is lines that end in LF, and starts a row. None if it is not plain."""
    if not "\0" < layout.delimiter < "\x7f":
        return None
    has_quotes = layout.has_quotes and b'"' in text
    if layout.is_spaced:
        gap = layout.delimiter.encode()
        text = text.replace(gap + b" ", gap)
        if has_quotes or gap + b" " in text or b"\n " in text or text.startswith(b" "):
            return None
    array, quotes = np.frombuffer(text, np.uint8), np.empty(0, np.int64)
    cut = _cut(text, layout, has_quotes)
    if has_quotes and not cut:
        if (found := _field_quotes(array, ord(layout.delimiter))) is None:
            return None
        quotes, has_quotes = found, len(found) > 0
        cut = None if has_quotes else _cut(text, layout, has_quotes)
    if (cells := cut or _read(text, layout, has_quotes)) is None:
        return None
    first = cells[layout.read_places[0]]
    suspects = _blank_or_header(first, layout)
    lines = np.arange(len(first))
    line_count = len(first) if cut else kernels.active.count_line_ends(text)
    if len(first) == line_count and not len(suspects):
        return Parsed(line_count, lines, cells, [])

    feeds = np.flatnonzero(array == _FEED)
    lasts = np.flatnonzero(np.searchsorted(quotes, feeds) % 2 == 0)
    lines, ends = np.append(0, lasts[:-1] + 1), feeds[lasts]
    starts = np.append(0, ends[:-1] + 1)
    lines, lasts, starts, ends = (each[ends > starts] for each in (lines, lasts, starts, ends))
    if len(lines) != len(first):
        return None
    spans = np.flatnonzero(lasts > lines)
    if len(spans):
        marks = np.flatnonzero(array == ord(layout.delimiter)).searchsorted(feeds)
        is_wide = np.diff(marks, prepend=0) >= layout.least - 1
        spans = spans[is_wide[lines[spans]] & is_wide[lasts[spans]]]
    spanning = [(int(lines[row]), text[starts[row] : ends[row]]) for row in spans]
    is_kept = np.ones(len(lines), bool)
    for row in _narrowed(suspects, array, starts, ends, layout):
        source = text[starts[row] : ends[row]].decode(errors="surrogateescape")
        fields = next(parser_of([source], layout.delimiter, not has_quotes))
        if fields == layout.header:
            return None
        is_kept[row] = not (layout.is_blank(fields) or not source.strip(_SPACES))
    if not is_kept.all():
        cells = {
            place: at_places(column, np.flatnonzero(is_kept)) for place, column in cells.items()
        }
    return Parsed(line_count, lines[is_kept], cells, spanning)


def _field_quotes(array: NDArray[np.uint8], delimiter: int) -> Int64s | None:
    """Where the quotes are, if each pair encloses a field. pyarrow would take `"a"b` for `ab`."""
    quotes = np.flatnonzero(array == _QUOTE)
    is_edge = np.zeros(256, bool)
    is_edge[[delimiter, _FEED]] = True
    if not is_edge[array[quotes[0] - 1]] and not is_edge[array[quotes - 1]].any():
        return quotes[:0]  # none starts a field, so all are text, as in 5" disk
    is_edge[_QUOTE] = True
    # The text ends in LF, which is therefore also what comes before its first byte.
    are_sound = is_edge[array[quotes[::2] - 1]].all() and is_edge[array[quotes[1::2] + 1]].all()
    return quotes if are_sound and len(quotes) % 2 == 0 else None


def _cut(text: bytes, layout: Layout, has_quotes: bool) -> dict[int, Column] | None:
    """A few columns of rows of one line each, several times as fast as pyarrow parses them all."""
    width, delimiter, columns = layout.most, ord(layout.delimiter), {}
    if len(layout.read_places) > _MOST_CUTS or (has_quotes and delimiter == _QUOTE):
        return None
    for place in layout.read_places:
        data, offsets = np.empty(len(text), np.uint8), np.empty(len(text) // width + 1, np.int32)
        count = kernels.active.cut_column(text, delimiter, width, place, data, offsets, has_quotes)
        if count < 0 or (width == 1 and not np.diff(offsets[: count + 1]).all()):  # a blank line
            return None
        cells = data[: offsets[count]].tobytes()
        columns[place] = text_column(cells, offsets[: count + 1], None, layout.is_binary)
    return columns


def _read(text: bytes, layout: Layout, has_quotes: bool) -> dict[int, Column] | None:
    import pyarrow as pa
    from pyarrow import csv

    # Some writers end each row, or only the header, with a delimiter.
    width = text.count(layout.delimiter.encode(), 0, text.find(b"\n")) + 1
    if has_quotes or not layout.least <= width <= layout.most + 1:
        width = layout.most
    places = [*layout.read_places, *range(layout.most, width)]
    kind = pa.binary() if layout.is_binary else pa.string()
    try:
        table = csv.read_csv(
            pa.BufferReader(text),
            csv.ReadOptions(
                use_threads=False,
                block_size=len(text) + 1,
                column_names=list(map(str, range(width))),
            ),
            csv.ParseOptions(
                delimiter=layout.delimiter,
                quote_char='"' if has_quotes else False,
                newlines_in_values=has_quotes,
            ),
            csv.ConvertOptions(
                check_utf8=False,
                column_types={str(place): kind for place in places},
                include_columns=list(map(str, places)),
            ),
        )
    except pa.ArrowInvalid:
        return None
    if not table.num_rows or table.column(0).num_chunks != 1:
        return None
    cells = {place: column.chunk(0) for place, column in zip(places, table.columns, strict=True)}
    if width > layout.most and _offsets(cells.pop(layout.most))[-1]:
        return None
    return cells


def _offsets(cells: Column) -> NDArray[np.int32]:
    return np.frombuffer(cells.buffers()[1], np.int32, len(cells) + 1)


def _blank_or_header(cells: Column, layout: Layout) -> Int64s:
    """The rows that, by this one column, may be blank or repeat the header."""
    offsets = _offsets(cells)
    if not offsets[-1]:
        return np.arange(len(cells))
    data, sizes = np.frombuffer(cells.buffers()[2], np.uint8), np.diff(offsets)
    firsts = data.take(offsets[:-1], mode="clip")
    is_suspect = (firsts <= ord(" ")) | (firsts == _SPACES.encode()[-2]) | (sizes == 0)
    if layout.header and (place := layout.read_places[0]) < len(layout.header):
        name = layout.header[place].encode(errors="surrogateescape")
        rows = np.flatnonzero((sizes == len(name)) & (firsts == (name or b" ")[0]))
        for at, byte in list(enumerate(name[:64]))[::-1]:
            rows = rows[data[offsets[rows] + at] == byte]
        is_suspect[rows] = True
    return np.flatnonzero(is_suspect)


def _narrowed(
    rows: Int64s, array: NDArray[np.uint8], starts: Int64s, ends: Int64s, layout: Layout
) -> list[int]:
    """Those whose whole text may be blank or the header, by the first bytes of it."""
    is_allowed = np.zeros(256, bool)
    is_allowed[[*_SPACES.encode(), _QUOTE, ord(layout.delimiter)]] = True
    is_allowed[list("".join(layout.header or ()).encode(errors="surrogateescape"))] = True
    for at in range(32):
        rows = rows[is_allowed[array[np.minimum(starts[rows] + at, ends[rows])]]]
    narrowed: list[int] = rows.tolist()
    return narrowed
