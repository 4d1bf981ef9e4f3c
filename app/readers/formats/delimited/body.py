"""The rows below a CSV header: by the fast parser, or row by row where that refuses a block."""

import codecs
import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

import numpy as np

from app.readers.cells.arrays import packed, text_column
from app.readers.formats.delimited.fast import Layout, parse
from app.readers.formats.delimited.header import parser_of, records_in
from app.readers.formats.totals import LAST_ROWS, Totals
from app.readers.options import LONGEST_LINE, MOST_COLUMNS, FileError
from app.readers.table import Column, Reading, Rows
from sketchcore import kernels
from sketchcore.kernels.arrays import Int64s

_FEW_BYTES = 2**9  # are parsed sooner than pyarrow is set up
_SMALLEST_SPLIT = 2**16
_TAIL_BYTES = 2**14  # a longer line is no row of totals
_LINE = re.compile(rb"[^\r\n]*(?:\r\n?|\n)")
_QUOTES_HINT = "if they are plain text, give --no-quotes"


class Body:
    def __init__(self, layout: Layout, reading: Reading, first_line: int) -> None:
        self._layout, self._reading = layout, reading
        self._line = first_line  # the number of the first line that is not yet parsed
        self._open = b""  # the lines of a row whose quote has yet to close
        self._totals = Totals(reading)

    def rows(self, block: bytes) -> Iterator[Rows]:
        if b"\r" in block and not (self._open or b'"' in block):  # in quotes, a CR is text
            block = _with_feeds(block)
        if codecs.BOM_UTF8[:1] in block:  # files that were joined keep their byte-order marks
            block = (b"\n" + block).replace(b"\n" + codecs.BOM_UTF8, b"\n")[1:]
        if block:
            block = block if block.endswith((b"\n", b"\r")) else block + b"\n"
            yield from self._parsed(self._without_totals(block))

    def last_rows(self) -> Iterator[Rows]:
        if self._open:
            yield self._exactly(self._open, is_last=True)
        self._totals.finish()

    def _without_totals(self, block: bytes) -> bytes:
        """Their lines are left blank, to keep the count."""
        layout, options = self._layout, self._reading.options
        if options.as_sent or options.totals == "count" or (self._open and b'"' not in block):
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

    def _parsed(self, block: bytes) -> Iterator[Rows]:
        if len(self._open) > LONGEST_LINE:
            raise FileError(
                f"line {self._line}: its quotes stay open for over {LONGEST_LINE:,} bytes; "
                + _QUOTES_HINT
            )
        if self._open and b'"' not in block:
            self._open += block
            return
        text, self._open = self._open + block, b""
        plain = _with_feeds(text) if b"\r" in text else text
        parsed = parse(plain, self._layout) if len(text) > _FEW_BYTES else None
        # A cell of several lines must have the line ends that were written.
        if parsed and (plain is text or not any(map(_has_lines, parsed.cells.values()))):
            for line, source in parsed.spanning:
                self._check_span(self._line + line, source.decode(errors="replace").split("\n"))
            numbers = parsed.lines + self._line
            self._line += parsed.line_count
            yield self._rows_of(numbers, parsed.cells)
        elif len(block) > _SMALLEST_SPLIT and len(pieces := _pieces_of(block)) > 1:
            # One odd row should not slow all its neighbours.
            self._open = text[: -len(block)]
            for piece in pieces:
                yield from self._parsed(piece)
        else:
            yield self._exactly(text, is_last=False)

    def _exactly(self, text: bytes, *, is_last: bool) -> Rows:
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
                problem = f"its quotes are broken ({error}); {_QUOTES_HINT}"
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
        """Millions of fields would take far more memory as a list than as a line."""
        problems = {}
        for place, line in enumerate(lines):
            if line.count(self._layout.delimiter) >= MOST_COLUMNS and '"' not in line:
                lines[place], problems[place] = "\n", f"it has over {MOST_COLUMNS:,} columns"
        return problems

    def _check_span(self, number: int, lines: list[str]) -> None:
        """A stray quote pairs with a later one, and makes one field of the rows between."""
        layout, options = self._layout, self._reading.options
        if options.quotes or options.as_sent or "".join(lines).replace('""', "").count('"') > 2:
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

    def _column(self, cells: list[str]) -> Column:
        encoded = [cell.encode(errors="surrogateescape") for cell in cells]
        offsets = np.cumsum([0, *map(len, encoded)], dtype=np.int32)
        return text_column(b"".join(encoded), offsets, None, self._layout.is_binary)

    def _rows_of(self, numbers: Int64s, cells: dict[int, Column]) -> Rows:
        import pyarrow as pa

        columns = {
            name: pa.nulls(len(numbers), pa.string()) if place is None else cells[place]
            for name, place in self._layout.places.items()
        }
        return Rows(numbers, columns)


def _with_feeds(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _has_lines(cells: Column) -> bool:
    return b"\n" in packed(cells).data


def _pieces_of(block: bytes) -> list[bytes]:
    pieces, start = [], 0
    while start < len(block):
        end = block.find(b"\n", start + len(block) // 4) + 1 or len(block)
        pieces.append(block[start:end])
        start = end
    return pieces
