"""Parses CSV, and tables with other delimiters, once their layout is known.

There are two parsers. The standard `csv` module defines what a row means, and says what is wrong
with a bad one. The kernel is over ten times as fast, but only copies columns out of a block whose
rows are all well formed. So each block goes to the kernel first. If the kernel refuses it, the
block is split into smaller ones, until only the piece around the odd row is left for `csv`.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app import kernels
from app.readers.blocks import gathered, in_few_lines, with_feeds
from app.readers.cells.arrays import at_places, pa, packed, text_column
from app.readers.names import listed, places_of
from app.readers.options import (
    LONGEST_LINE,
    MOST_COLUMNS,
    NO_FIELD,
    FileError,
    ReadOptions,
    most_rows,
)
from app.readers.table import Column, Reading, Rows
from sketchcore.kernels.arrays import Int64s

_FEED, _QUOTE = ord("\n"), ord('"')
_SPACES = " \t\r\n\v\f\xa0"

DELIMITERS = ",\t;|"
_EXCEL_HINT = re.compile(r'"?sep=([^"\n])"?[\s,;]*')
_R_HEADER = re.compile(r'"[^"\n]*"( "[^"\n]*")+\s*')
SAMPLE_LINES = 100
SAMPLE_BYTES = 2**18

_SMALLEST_SPLIT = 2**16


@dataclass(frozen=True)
class Layout:
    """How the rows of one table are written, and which of their cells are wanted."""

    delimiter: str
    has_quotes: bool
    is_spaced: bool  # whether spaces after a delimiter belong to it
    is_binary: bool
    header: list[str] | None  # kept because a row that repeats it is a bad one
    least: int  # the fewest fields that a row may have
    most: int  # the header's width; any field beyond it must be blank
    places: dict[str, int | None]  # of the wanted columns; None for one that the file lacks

    @property
    def read_places(self) -> list[int]:
        return sorted({place for place in self.places.values() if place is not None}) or [0]

    def is_blank(self, cells: list[str]) -> bool:
        """In a table of one column, `""` is a row whose cell is empty."""
        return not "".join(cells).strip(_SPACES) and not (self.most == 1 and cells == [""])


class TableParser:
    """Parses the rows below a header, from blocks of whole lines."""

    def __init__(self, layout: Layout, reading: Reading, first_line: int) -> None:
        self._layout, self._reading = layout, reading
        self._line = first_line  # the number of the first line that is not yet parsed
        self._open = b""  # the lines of a row whose quote has yet to close
        self._advice = reading.options.wording.plain_quotes

    def rows(self, blocks: Iterable[bytes]) -> Iterator[Rows]:
        for block in blocks:
            if not (self._open or b'"' in block):  # in quotes, a CR is text
                block = with_feeds(block)
            if codecs.BOM_UTF8[:1] in block:  # files that were joined keep their byte-order marks
                block = (b"\n" + block).replace(b"\n" + codecs.BOM_UTF8, b"\n")[1:]
            if block:
                block = block if block.endswith((b"\n", b"\r")) else block + b"\n"
                yield from self._parsed(self._prepared(block))
        if self._open:
            yield self._row_by_row(self._open, is_last=True)

    def _prepared(self, block: bytes) -> bytes:
        """A subclass may blank some lines of a block before they are parsed."""
        return block

    def _check_span(self, number: int, lines: list[str]) -> None:
        """A subclass may refuse a row of several lines, of which `number` is the first."""

    def _parsed(self, block: bytes) -> Iterator[Rows]:
        if len(self._open) > LONGEST_LINE:
            raise FileError(
                f"line {self._line}: its quotes stay open for over {LONGEST_LINE:,} bytes"
                + self._advice
            )
        if self._open and b'"' not in block:
            self._open += block
            return
        text, self._open = self._open + block, b""
        plain = with_feeds(text)
        cut = cut_block(plain, self._layout)
        # The kernel saw every line end as LF, but a cell must keep those that were written.
        if cut and (plain is text or not any(map(_has_lines, cut.cells.values()))):
            for line, source in cut.spanning:
                self._check_span(self._line + line, source.decode(errors="replace").split("\n"))
            numbers = cut.lines + self._line
            self._line += cut.line_count
            yield self._rows_of(numbers, cut.cells)
        elif len(block) > _SMALLEST_SPLIT and len(pieces := _pieces_of(block)) > 1:
            # One odd row should not slow all its neighbours.
            self._open = text[: -len(block)]
            for piece in pieces:
                yield from self._parsed(piece)
        else:
            yield self._row_by_row(text, is_last=False)

    def _row_by_row(self, text: bytes, *, is_last: bool) -> Rows:
        """Parses with `csv`. Unless `is_last`, a row whose quote is open waits for more."""
        layout, places = self._layout, self._layout.read_places
        lines = list(io.StringIO(text.decode(errors="surrogateescape"), newline=""))
        problems = self._blank_the_widest(lines) if len(text) > MOST_COLUMNS else {}
        parser = parser_of(
            lines,
            layout.delimiter,
            not layout.has_quotes,
            strict=True,
            skipinitialspace=layout.is_spaced,
        )
        numbers, kept, done = [], [], len(lines)
        while (start := parser.line_num) < len(lines):
            try:
                cells = next(parser)
            except csv.Error as error:
                if "end of data" in str(error) and not is_last:
                    self._open, done = (
                        "".join(lines[start:]).encode(errors="surrogateescape"),
                        start,
                    )
                    break
                problem = f"its quotes are broken ({error}){self._advice}"
                if '\\"' in lines[start]:
                    problem = 'it has \\" for a quote, which CSV writes as ""'
                if parser.line_num > start + 1:  # skipping it would drop good rows uncounted
                    raise FileError(f"line {self._line + start}: {problem}") from None
                problems[start] = problem
                continue
            if parser.line_num > start + 1:
                self._check_span(self._line + start, lines[start : parser.line_num])
            if layout.is_blank(cells):
                continue
            if len(cells) < layout.least or "".join(cells[layout.most :]).strip():
                problems[start] = f"it has {len(cells)} field(s), and the table has {layout.most}"
            elif cells == layout.header:
                problems[start] = "it repeats the header"
            else:
                numbers.append(self._line + start)
                kept.append([cells[place] for place in places])
        if bad := sorted(problems):
            self._reading.bad_rows.add(np.add(bad, self._line), "malformed", problems[bad[0]])
        self._line += done
        columns = {place: self._column([row[i] for row in kept]) for i, place in enumerate(places)}
        return self._rows_of(np.array(numbers, np.int64), columns)

    def _blank_the_widest(self, lines: list[str]) -> dict[int, str]:
        """Blanks each line of very many fields, which would take far more memory as a list.

        Returns the problem of each such line, by its place.
        """
        problems = {}
        for place, line in enumerate(lines):
            if line.count(self._layout.delimiter) >= MOST_COLUMNS and '"' not in line:
                lines[place], problems[place] = "\n", f"it has over {MOST_COLUMNS:,} columns"
        return problems

    def _column(self, cells: list[str]) -> Column:
        encoded = [cell.encode(errors="surrogateescape") for cell in cells]
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
        return text_column(b"".join(encoded), offsets, None, self._layout.is_binary)

    def _rows_of(self, numbers: Int64s, cells: dict[int, Column]) -> Rows:
        columns = {
            name: pa.nulls(len(numbers), pa.string()) if place is None else cells[place]
            for name, place in self._layout.places.items()
        }
        return Rows(numbers, columns)


def _has_lines(cells: Column) -> bool:
    return b"\n" in packed(cells).data


def _pieces_of(block: bytes) -> list[bytes]:
    pieces, start = [], 0
    while start < len(block):
        end = block.find(b"\n", start + len(block) // 4) + 1 or len(block)
        pieces.append(block[start:end])
        start = end
    return pieces


# The quick way through a block


class CutBlock(NamedTuple):
    line_count: int
    lines: Int64s  # the line on which each row starts, from 0
    cells: dict[int, Column]  # by the column's place
    # The rows of several lines that a stray quote may have joined, with the line that starts each.
    spanning: list[tuple[int, bytes]]


def cut_block(text: bytes, layout: Layout) -> CutBlock | None:
    """Parses whole rows with the kernel, or gives None if any of them is not well formed.

    `text` has no CR, and ends in LF.
    """
    if not "\0" < layout.delimiter < "\x7f":
        return None
    has_quotes = layout.has_quotes and b'"' in text
    if layout.is_spaced:
        gap = layout.delimiter.encode()
        text = text.replace(gap + b" ", gap)
        if has_quotes or gap + b" " in text or b"\n " in text or text.startswith(b" "):
            return None
    if cells := _cut(text, layout, has_quotes):
        first = cells[layout.read_places[0]]
        if not len(_blank_or_header(first, layout)):
            return CutBlock(len(first), np.arange(len(first)), cells, [])
    return _cut_uneven_block(text, layout, has_quotes, cells)


def _cut_uneven_block(
    text: bytes, layout: Layout, has_quotes: bool, cells: dict[int, Column] | None
) -> CutBlock | None:
    """Allows for blank rows, and for cells of several lines. `cells` are those of a first try."""
    array = np.frombuffer(text, np.uint8)
    quotes = _field_quotes(array, ord(layout.delimiter)) if has_quotes else np.empty(0, np.int64)
    if quotes is None:
        return None
    has_quotes = len(quotes) > 0
    feeds = np.flatnonzero(array == _FEED)
    ends_a_row = np.searchsorted(quotes, feeds) % 2 == 0
    lasts = np.flatnonzero(ends_a_row)
    lines, ends = np.append(0, lasts[:-1] + 1), feeds[lasts]
    starts = np.append(0, ends[:-1] + 1)
    is_filled = ends > starts
    if not (cells and is_filled.all()):
        # The kernel takes one row a line, so a CR stands in for each LF within quotes.
        flat = array.copy()
        flat[feeds[~ends_a_row]] = ord("\r")
        flat = flat if is_filled.all() else np.delete(flat, ends[~is_filled])
        if not (cells := _cut(flat.tobytes(), layout, has_quotes)):
            return None
    lines, lasts, starts, ends = (each[is_filled] for each in (lines, lasts, starts, ends))
    spans = np.flatnonzero(lasts > lines)
    if len(spans):
        marks = np.flatnonzero(array == ord(layout.delimiter)).searchsorted(feeds)
        is_wide = np.diff(marks, prepend=0) >= layout.least - 1
        spans = spans[is_wide[lines[spans]] & is_wide[lasts[spans]]]
    spanning = [(int(lines[row]), text[starts[row] : ends[row]]) for row in spans]
    is_kept = np.ones(len(lines), bool)
    suspects = _blank_or_header(cells[layout.read_places[0]], layout)
    for row in _narrowed(suspects, array, starts, ends, layout):
        source = text[starts[row] : ends[row]].decode(errors="surrogateescape")
        fields = next(parser_of([source], layout.delimiter, not has_quotes))
        if fields == layout.header:
            return None
        is_kept[row] = not (layout.is_blank(fields) or not source.strip(_SPACES))
    if not is_kept.all():
        kept = np.flatnonzero(is_kept)
        cells = {place: at_places(column, kept) for place, column in cells.items()}
    return CutBlock(len(feeds), lines[is_kept], cells, spanning)


def _cut(text: bytes, layout: Layout, has_quotes: bool) -> dict[int, Column] | None:
    """Copies out each wanted column, in one pass apiece, if each line is a row of one width."""
    delimiter, columns = ord(layout.delimiter), {}
    # Some writers end each row, or only the header, with a delimiter.
    width = text.count(delimiter, 0, text.find(b"\n")) + 1
    if has_quotes or not layout.least <= width <= layout.most + 1:
        width = layout.most
    for place in [*layout.read_places, *range(layout.most, width)]:
        data, offsets = np.empty(len(text), np.uint8), np.empty(len(text) // width + 1, np.int32)
        count = kernels.active.cut_column(text, delimiter, width, place, data, offsets, has_quotes)
        if count < 0 or (place == layout.most and offsets[count]):
            return None
        cells = data[: offsets[count]].tobytes().replace(b"\r", b"\n")
        columns[place] = text_column(cells, offsets[: count + 1], None, layout.is_binary)
    columns.pop(layout.most, None)
    return columns


def _field_quotes(array: NDArray[np.uint8], delimiter: int) -> Int64s | None:
    """Finds the quotes that enclose fields. Gives None if one is out of place."""
    quotes = np.flatnonzero(array == _QUOTE)
    is_edge = np.zeros(256, bool)
    is_edge[[delimiter, _FEED]] = True
    if not is_edge[array[quotes[0] - 1]] and not is_edge[array[quotes - 1]].any():
        return quotes[:0]  # none starts a field, so all are text, as in 5" disk
    is_edge[_QUOTE] = True
    # The text ends in LF, which is therefore also what comes before its first byte.
    are_sound = is_edge[array[quotes[::2] - 1]].all() and is_edge[array[quotes[1::2] + 1]].all()
    return quotes if are_sound and len(quotes) % 2 == 0 else None


def _offsets(cells: Column) -> NDArray[np.int32]:
    return np.frombuffer(cells.buffers()[1], np.int32, len(cells) + 1)


def _blank_or_header(cells: Column, layout: Layout) -> Int64s:
    """Gives the rows that, to judge by this one column, may be blank or repeat the header."""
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
    """Keeps those of `rows` whose first bytes could be a blank row's or the header's."""
    is_allowed = np.zeros(256, bool)
    is_allowed[[*_SPACES.encode(), _QUOTE, ord(layout.delimiter)]] = True
    is_allowed[list("".join(layout.header or ()).encode(errors="surrogateescape"))] = True
    for at in range(32):
        rows = rows[is_allowed[array[np.minimum(starts[rows] + at, ends[rows])]]]
    narrowed: list[int] = rows.tolist()
    return narrowed


# The top of a table


@dataclass(frozen=True)
class Record:
    """One row of a sample that is not blank. The sample's first line is line 1."""

    first_line: int
    last_line: int
    delimiter: str
    cells: list[str]


def parser_of(lines: Iterable[str], delimiter: str, no_quotes: bool, **dialect: Any) -> Any:
    if csv.field_size_limit() < LONGEST_LINE:
        csv.field_size_limit(LONGEST_LINE)
    quoting: Any = csv.QUOTE_NONE if no_quotes else csv.QUOTE_MINIMAL
    return csv.reader(lines, delimiter=delimiter, quoting=quoting, **dialect)


def records_in(sample: list[str], delimiter: str, no_quotes: bool = False) -> list[Record]:
    parser = parser_of(sample, delimiter, no_quotes, skipinitialspace=delimiter != " ")
    records, line = [], 0
    with suppress(csv.Error):  # reported when the rows are read
        for cells in parser:
            if "".join(cells).strip():
                records.append(Record(line + 1, parser.line_num, delimiter, cells))
            line = parser.line_num
    return records


def parses_of(sample: list[str], options: ReadOptions) -> list[list[Record]]:
    """Parses the sample with each delimiter that it may have, the likeliest first.

    Excel's `sep=` line names the delimiter, and is blanked in `sample`.
    """
    delimiters = options.delimiter or ("\t,;|" if options.format == "tsv" else DELIMITERS)
    if sample and (hint := _EXCEL_HINT.fullmatch(sample[0])):
        sample[0], delimiters = "\n", options.delimiter or hint[1]
    elif sample and not options.delimiter and _R_HEADER.fullmatch(sample[0]):
        delimiters = " "
    text = "".join(sample)
    present = [each for each in delimiters if each in text or each == delimiters[0]]
    for number, line in enumerate(sample, options.first_line):
        if len(line) > MOST_COLUMNS and max(map(line.count, present)) >= MOST_COLUMNS:
            if not "".join(sample[: number - options.first_line]).strip():
                raise FileError(f"line {number} has over {MOST_COLUMNS:,} columns")
            sample = sample[: number - options.first_line]
            break
    return [records_in(sample, delimiter, options.no_quotes) for delimiter in present]


def names_in(record: Record, columns: list[str]) -> list[str]:
    """Gives a header's names. It may be written as a comment, as in `# time,page`."""
    first, *others = record.cells
    if first.startswith("#") and not any(places_of(column, [first]) for column in columns):
        return [first.lstrip("# ") or first, *others]
    return record.cells


def sample_of(text: bytes) -> list[str]:
    """Gives the first lines of a text, in which to look for the header."""
    lines = text[: 2**14].splitlines()
    if len(text) > 2**14 and len(lines) <= SAMPLE_LINES:
        lines = text[: length_of_lines(text, SAMPLE_LINES)].splitlines()
    sample, size = [], 0
    for line in lines[:SAMPLE_LINES]:
        sample.append(line.decode(errors="surrogateescape") + "\n")
        if (size := size + len(line)) > SAMPLE_BYTES and len(sample) > 1:
            break
    return sample


def length_of_lines(text: bytes, count: int) -> int:
    """Gives the size in bytes of the first `count` lines."""
    size = 2**12
    while len(lines := text[:size].splitlines(keepends=True)) <= count and size < len(text):
        size *= 4
    return sum(map(len, lines[:count]))


def layout_of(
    header: Record,
    names: list[str],
    places: dict[str, int | None],
    sample: list[str],
    options: ReadOptions,
    *,
    is_headed: bool = True,
) -> Layout:
    """Without `is_headed`, `header` is only a typical row."""
    # A header written `a, b, c` shows that the space belongs to the delimiter.
    gaps = sample[header.last_line - 1].split(header.delimiter)[1:]
    last_named = max((i for i, name in enumerate(names) if name), default=len(names) - 1)
    return Layout(
        delimiter=header.delimiter,
        has_quotes=not options.no_quotes,
        is_spaced=bool(gaps) and all(gap.startswith(" ") for gap in gaps),
        is_binary=options.encoding == "binary",
        header=header.cells if header.cells[1:] and is_headed else None,
        least=max([last_named, *(place for place in places.values() if place is not None)]) + 1,
        most=len(names),
        places=places,
    )


def headed_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    """Reads a table whose first row is its header, and names at least one of `view_fields`.

    Its delimiter is the one under which that row has most of those exact names.
    """
    options, text = reading.options, gathered(blocks, SAMPLE_BYTES)
    sample = sample_of(text)
    firsts = [records[0] for records in parses_of(sample, options) if records]
    if not firsts:
        return require_blank(text, len(sample), blocks)
    fields = dict.fromkeys(options.view_fields)
    counts = [sum(cell.strip() in fields for cell in each.cells) for each in firsts]
    if not any(counts) and NO_FIELD not in fields:
        raise FileError(
            "it is not JSON, and its first line is not a CSV header with any of the fields "
            + listed(fields)
        )
    header = firsts[counts.index(max(counts))]
    names = names_in(header, list(reading.wanted))
    places = {column: _exact_place(column, names) for column in reading.wanted}
    layout = layout_of(header, names, places, sample, options)
    parser = TableParser(layout, reading, options.first_line + header.last_line)
    below = chain([text[length_of_lines(text, header.last_line) :]], blocks)
    yield from parser.rows(in_few_lines(below, most_rows(len(places))))


def _exact_place(column: str, names: list[str]) -> int | None:
    places = [place for place, name in enumerate(names) if name.strip() == column]
    if len(places) > 1:
        numbers = " and ".join(str(place + 1) for place in places[:10])
        raise FileError(f"columns {numbers} are each {column!r}")
    return places[0] if places else None


def require_blank(text: bytes, sampled: int, blocks: Iterator[bytes]) -> None:
    """The first `sampled` lines of `text` have no header, so no row may come after them."""
    below = text[length_of_lines(text, sampled) :]
    if any(block.strip() for block in chain([below], blocks)):
        raise FileError(f"there is no header in the first {sampled} lines")
