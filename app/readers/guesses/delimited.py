"""Finds the delimiter and the header of a CSV or TSV file, and then reads the rows below it.

The first lines are parsed once for each delimiter that they may have. The header is the first
record that names the wanted columns. Where columns are given by number, it is the first row of the
longest table, if `first_row` finds that row unlike the others.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain, islice, takewhile
from typing import NamedTuple

from app import kernels
from app.readers.formats.delimited import (
    DELIMITERS,
    SAMPLE_BYTES,
    SAMPLE_LINES,
    Layout,
    Record,
    TableParser,
    layout_of,
    length_of_lines,
    names_in,
    parses_of,
    records_in,
    require_blank,
    sample_of,
)
from app.readers.guesses.first_row import has_header, in_doubt, is_header
from app.readers.guesses.totals import LAST_ROWS, TotalRows
from app.readers.names import ask_for_a_column, is_number, own_time_in, place_of, places_of
from app.readers.options import FileError, ReadOptions
from app.readers.table import OWN_TIME, Reading, Rows

_PATIENCE_LINES = 20  # how long a pipe is waited on for a header that names the columns

_ASIDE = re.compile(r"\[[^][\t\n]{0,200}\]|\([^()\t\n]{0,200}\)|\{[^{}\t\n]{0,200}\}")

_TAIL_BYTES = 2**14  # a longer line is no row of totals
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)")


class _FileStart(NamedTuple):
    """The start of a file, which has been read in search of the header."""

    text: bytes
    first_line: int
    sample: list[str]
    parses: list[list[Record]]
    header: Record | None


def delimited_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    options = reading.options
    reading.bad_rows.unit = "line"
    names = named(column for column in reading.wanted if column not in reading.optional)
    if names and options.no_header:
        raise FileError("with --no-header, give columns by number, as in --column 1")
    text, first_line, sample, parses, header = _read_top(blocks, names, options)
    if not any(parses):
        return require_blank(text, len(sample), blocks)
    if not (header or names or options.no_header):
        header = header_naming_most(named(reading.wanted), parses)
    is_headed = True
    if header is None:
        header = _typical_record(parses, must_be_sure=bool(reading.wanted) and not names)
        if reading.wanted and not names:
            rows = [each.cells for each in [header, *_rows_below(header, parses)]]
            is_headed = has_header(first_line - 1 + header.first_line, rows, reading)
    elif not options.header and _may_be_a_row(header, parses):
        raise in_doubt(first_line - 1 + header.first_line, header.cells, reading)
    layout = _layout_of(header, is_headed and not options.no_header, parses, sample, reading)
    reading.delimiter = layout.delimiter
    above = header.last_line if is_headed else int(sample[0] == "\n")  # `sep=` was blanked
    if is_headed and (
        first_line > options.first_line or "".join(sample[: header.first_line - 1]).strip()
    ):
        line = first_line - 1 + header.first_line
        reading.note(f"the header is on line {line}; what is above it is not counted")
    parser = _WaryParser(layout, reading, first_line + above)
    yield from parser.rows(chain([text[length_of_lines(text, above) :]], blocks))


def _may_be_a_row(header: Record, parses: list[list[Record]]) -> bool:
    """Whether the line that has the wanted names could be a row below the real header."""
    above = [
        each.cells
        for each in chain(*parses)
        if each.delimiter == header.delimiter and each.last_line == header.first_line - 1
    ]
    if not above or len(above[0]) != len(header.cells) or above[0][0].startswith("#"):
        return False
    if sum(bool(cell.strip()) for cell in above[0]) < max(len(header.cells), 2):
        return False
    return not is_header([each.cells for each in [header, *_rows_below(header, parses)]])


def _read_top(blocks: Iterator[bytes], names: list[str], options: ReadOptions) -> _FileStart:
    """Reads until the header is plain, so that a slow pipe is not waited on for longer."""

    def look_at(text: bytes, first_line: int) -> _FileStart:
        sample = sample_of(text)
        parses = parses_of(sample, replace(options, first_line=first_line))
        return _FileStart(text, first_line, sample, parses, header_naming(names, parses))

    top = _FileStart(b"", options.first_line, [], [], None)
    for block in blocks:
        top = look_at(top.text + block, top.first_line)
        if names and not top.header and (count := _comment_lines(top.text)) >= _PATIENCE_LINES:
            # The last comment stays, since it may be the header.
            below = top.text[length_of_lines(top.text, count - 1) :]
            top = look_at(below, top.first_line + count - 1)
        if len(top.sample) >= _PATIENCE_LINES and any(top.parses):
            break
        if len(top.sample) == SAMPLE_LINES or len(top.text) > SAMPLE_BYTES:
            break
        last_row = max((records[-1].first_line for records in top.parses if records), default=0)
        if top.header and last_row > top.header.last_line:
            break
        if not names and any(len(records) > (not options.no_header) for records in top.parses):
            break
    return top


def _comment_lines(text: bytes) -> int:
    return sum(1 for _ in takewhile(lambda line: line.startswith(b"#"), text.splitlines()))


def _layout_of(
    header: Record,
    is_headed: bool,
    parses: list[list[Record]],
    sample: list[str],
    reading: Reading,
) -> Layout:
    options, wanted = reading.options, list(reading.wanted)
    names = names_in(header, named(wanted)) if is_headed else [""] * len(header.cells)
    if not wanted and names != [""]:
        ask_for_a_column(header.cells)
    if is_headed and _has_row_names(header, parses, sample):
        names = ["", *names]
        reading.note("each row has one more field than the header, so its first is the row's name")
    places = {column: _place_of(column, names, reading) for column in wanted} or {"": 0}
    return layout_of(header, names, places, sample, options, is_headed=is_headed)


def _place_of(column: str, names: list[str], reading: Reading) -> int | None:
    exact = [place for place, name in enumerate(names) if name.strip() == column]
    if len(exact) == 1 and column in reading.optional:  # a stream's field may be named as a number
        return exact[0]
    try:
        if column == OWN_TIME:
            name = own_time_in(names, reading.note)
            return names.index(name)
        return place_of(column, names)
    except FileError:
        if column in reading.optional and not places_of(column, names):
            return None
        raise


def _table_in(records: list[Record]) -> list[Record]:
    """Gives the records of the commonest width."""
    widths = Counter(len(record.cells) for record in records)
    width = max(widths, key=lambda width: (widths[width], width), default=0)
    return [record for record in records if len(record.cells) == width]


def without_asides(line: str) -> str:
    """Hides what is in brackets, since in `(X11; Linux)` the mark is no delimiter."""
    return _ASIDE.sub("x", line)


def likely_table(sample: list[str]) -> list[Record]:
    """Gives the sample's rows, if some delimiter cuts most of its lines into as many cells."""
    sample = list(map(without_asides, sample))
    for delimiter in DELIMITERS:
        records = records_in(sample, delimiter) if any(delimiter in s for s in sample) else []
        table = _table_in(records)
        if len(table) > 1 and len(table) > 0.7 * len(records) and table[0].cells[1:]:
            return table
    return []


def named(columns: Iterable[str]) -> list[str]:
    """Keeps the columns that are given by name."""
    return [column for column in columns if not is_number(column) and column != OWN_TIME]


def header_naming(columns: list[str], parses: list[list[Record]]) -> Record | None:
    """Finds the first record that names all of the columns."""
    records = sorted(chain(*parses), key=lambda each: (len(each.cells) == 1, each.first_line))
    for record in records if columns else ():
        names = names_in(record, columns)
        if all(places_of(column, names) for column in columns):
            # A comment may list the columns above the header itself.
            bare = [record.cells[0].lstrip("# "), *record.cells[1:]]
            is_comment = record.cells[0].startswith("#")
            return next((each for each in records if is_comment and each.cells == bare), record)
    return None


def header_naming_most(columns: list[str], parses: list[list[Record]]) -> Record | None:
    """Finds the record that names most of these columns, which a file need not have."""
    headers = [each for column in columns if (each := header_naming([column], parses))]
    return max(headers, key=lambda each: (headers.count(each), -each.first_line), default=None)


def _typical_record(parses: list[list[Record]], *, must_be_sure: bool) -> Record:
    """Gives the first record of the longest table, which is the header if there is one."""
    tables = [table for table in map(_table_in, parses) if table and len(table[0].cells) > 1]
    tables.sort(key=len, reverse=True)
    if must_be_sure and len(tables) > 1 and len(tables[0]) == len(tables[1]):
        found = " or ".join(repr(table[0].delimiter) for table in tables[:2])
        raise FileError(f"the delimiter could be {found}; choose with --delimiter")
    if not tables:
        return next(chain(*parses))
    # A spreadsheet pads a title with empty cells to the table's width.
    return next((each for each in tables[0] if "".join(each.cells[1:]).strip()), tables[0][0])


def _rows_below(header: Record, parses: list[list[Record]]) -> list[Record]:
    return [
        record
        for record in chain(*parses)
        if record.delimiter == header.delimiter and record.first_line > header.last_line
    ]


def _has_row_names(header: Record, parses: list[list[Record]], sample: list[str]) -> bool:
    """R starts each row with its name, and gives that column no place in the header."""
    rows = _rows_below(header, parses)
    if not rows or any(len(row.cells) != len(header.cells) + 1 for row in rows):
        return False
    return (
        all(sample[row.first_line - 1].startswith('"') for row in (header, *rows))
        and len({row.cells[0] for row in rows}) == len(rows)
        and any(row.cells[-1].strip() for row in rows)
    )


class _WaryParser(TableParser):
    """Also looks out for rows of totals, and for stray quotes that join rows."""

    def __init__(self, layout: Layout, reading: Reading, first_line: int) -> None:
        super().__init__(layout, reading, first_line)
        self._totals = TotalRows(reading)

    def rows(self, blocks: Iterable[bytes]) -> Iterator[Rows]:
        yield from super().rows(blocks)
        self._totals.finish()

    def _prepared(self, block: bytes) -> bytes:
        """Blanks the rows of totals, so that the other lines keep their numbers."""
        layout, options = self._layout, self._reading.options
        if options.totals == "count" or (self._open and b'"' not in block):
            return block
        text, wanted = self._open + block, self._totals.rows_wanted
        head = [each[0] for each in islice(_LINE.finditer(text), wanted)]
        rest = text[max(sum(map(len, head)), len(text) - _TAIL_BYTES) :].splitlines(keepends=True)
        tail = rest[-LAST_ROWS:]
        below = self._line + kernels.active.count_line_ends(text) - len(tail)
        found = self._totals.among(
            (first + record.first_line - 1, record.cells)
            for first, lines in ((self._line, head), (below, tail))
            for record in records_in(
                [
                    line.decode(errors="replace") if len(line) < _TAIL_BYTES else ""
                    for line in lines
                ],
                layout.delimiter,
                not layout.has_quotes,
            )
            if record.first_line == record.last_line
        )
        for number in found:
            head[number - self._line] = b"\r\n"
        return b"".join(head)[len(self._open) :] if found else block

    def _check_span(self, number: int, lines: list[str]) -> None:
        """Refuses a field whose lines look like rows, as when a stray quote pairs with another."""
        layout, options = self._layout, self._reading.options
        if options.quotes or "".join(lines).replace('""', "").count('"') > 2:
            return
        rows = [line.rstrip("\r\n").split(layout.delimiter) for line in lines if line.strip()]
        if any(len(row) < layout.least or "".join(row[layout.most :]).strip() for row in rows):
            return
        # A comma in a sentence has a space after it, and the rows of a table start alike.
        is_prose = not layout.is_spaced and all(row[-1].startswith(" ") for row in rows[1:])
        starts = {row[0][:1].isdigit() for row in rows if not row[0].startswith('"')}
        if not is_prose and len(starts) < 2 and (layout.most > 1 or len(rows) > 2):
            raise FileError(
                f"line {number}: a quote joins lines {number} to {number + len(lines) - 1}, which "
                "look like rows; give --no-quotes if they are, or --quotes if they are one field"
            )
