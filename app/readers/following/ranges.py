"""Reads a range of a log as it would be read in its place: below its file's header."""

import io
import re
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import lru_cache
from typing import Any, NamedTuple

from app.readers.following.files import Range
from app.readers.formats.containers import whole_lines
from app.readers.options import FileError, ReadOptions
from app.readers.reader import Reader

_DOCUMENTS = ("json", "parquet", "arrow", "xlsx")
_TABLES = ("csv", "tsv", "fields")
_NO_NAMES = re.compile(rb"\A(\xef\xbb\xbf)?(sep=.)?\s*")


class _Layout(NamedTuple):
    options: ReadOptions  # with what was guessed, since a few lines are too little to guess from
    header: bytes
    format: str | None


class RangeReader:
    def __init__(
        self,
        name: str,
        options: ReadOptions,
        wanted: Sequence[str],
        note: Callable[[str], None],
        optional: Sequence[str] = (),
    ) -> None:
        self._optional = optional
        self._name, self._wanted, self._note = name, wanted, note
        self._options = replace(options, is_excerpt=True)
        self._said: set[str] = set()
        self._layouts = lru_cache(256)(self._find_layout)

    def reader(self, lines: Range) -> Reader:
        if self._options.year:
            raise FileError(
                "a log that is followed may run into the next year, so its times go by today's "
                "date; leave out --year"
            )
        options, header, _ = self._layout(lines)
        if lines.first_line == 1:
            header = b""
        elif options.format == "w3c" and not header.endswith(lines.fields):
            header += lines.fields
        elif not header:
            header = b"\n"  # so that a line is not taken for the mark of an encoding
        first_line = max(lines.first_line - len(header.splitlines()), 1)
        stream = io.BytesIO(header + lines.text)
        options = replace(options, first_line=first_line)
        return Reader(lines.file or self._name, options, self._say, stream=stream)

    def table_header(self, first: Range) -> bytes:
        """What is above the rows in a file's first range, if the format has that only once."""
        layout = self._layout(first)
        return layout.header if layout.format in _TABLES else b""

    def whole_lines(self, lines: Range) -> int:
        return len(self._without_split_line(lines.text))

    def whole_rows(self, lines: Range) -> int:
        """Holds back a row that has not ended, and a preamble with no rows yet."""
        text = self._without_split_line(lines.text)
        lines = replace(lines, text=text)
        if self._wanted and lines.first_line == 1 and self._may_be_preamble(lines):
            return 0
        if b'"' not in text or self._options.no_quotes:
            return len(text)
        options = self._layout(lines).options
        if options.format not in ("csv", "tsv"):
            return len(text)
        gaps = re.escape(options.delimiter or ",;\t|").encode()
        # Atomic groups, since Python 3.11.2 gets a possessive repeat of a group wrong.
        quoted = rb'(?<![^%b\n])"(?>(?:[^"]++|"")*)"' % gaps
        rows = re.match(rb'(?:(?>(?:%b|(?<=[^%b\n])"|[^"\n]++)*)\n)*' % (quoted, gaps), text)
        return rows.end() if rows else 0

    def _without_split_line(self, text: bytes) -> bytes:
        """A container's runtime splits a long line over several lines of the file."""
        return text if self._options.unwrap == "none" else text[: whole_lines(text)]

    def _layout(self, lines: Range) -> _Layout:
        opening = self._without_split_line(lines.opening)
        return self._layouts(lines.file or self._name, opening or lines.text)

    def _may_be_preamble(self, lines: Range) -> bool:
        """Comments, or a lone line that lacks the columns, as a title does."""
        filled = [line for line in lines.text.splitlines() if line.strip() and line[:1] != b"#"]
        try:
            self._layout(lines)
        except FileError:
            return len(filled) < 2
        return not filled

    def _find_layout(self, name: str, opening: bytes) -> _Layout:
        lenient = replace(self._options, skip_bad_rows=True)
        reader = Reader(name, lenient, stream=io.BytesIO(opening))
        starts: list[int] = []
        delimiter = lenient.delimiter
        found: Any = reader.rows(self._wanted, self._optional)
        with closing(found):
            for rows, reading in found:
                reading.bad_rows.settle()
                delimiter = reading.delimiter if reader.format in ("csv", "tsv") else delimiter
                if starts := rows.numbers[:1].tolist():
                    break
        if reader.format in _DOCUMENTS:
            raise FileError(
                f"{name}: --follow reads a row a line, and this is {reader.format}"
                + "; if each line is an object, give --format jsonl" * (reader.format == "json")
            )
        starts += [row.number for row in reader.bad_rows.first.values()]
        if not starts:
            return _Layout(self._options, opening, reader.format)
        options = replace(self._options, format=reader.format, delimiter=delimiter)
        header = b"".join(opening.splitlines(keepends=True)[: min(starts) - 1])
        header = self._without_split_line(header)
        if reader.format in _TABLES and not (options.header or options.no_header):
            # Or else the first row of each range would be judged as a possible header.
            names = _NO_NAMES.sub(b"", header)
            options = replace(options, no_header=not names, header=names[:1] not in b"#")
        return _Layout(options, header, reader.format)

    def _say(self, text: str) -> None:
        """A guess is told once, and not for each range."""
        gist = re.sub(r"\d+", "", text)
        if "bad row" in text or gist not in self._said:
            self._note(text)
        if "bad row" not in text and len(self._said) < 1000:
            self._said.add(gist)
