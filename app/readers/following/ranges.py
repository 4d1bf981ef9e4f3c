"""Reads the ranges of a followed log, each as it would be read below its file's header.

`RangeReader` reads one range at a time, for a follower that saves its place. `followed` joins them
all as one endless stream, for a command that keeps nothing between runs.
"""

import codecs
import io
import re
import time
from collections.abc import Callable, Sequence
from contextlib import closing
from dataclasses import replace
from functools import lru_cache
from typing import IO, Any, NamedTuple

from app.readers.following.files import Range
from app.readers.following.log import POLL_SECONDS, Log
from app.readers.formats.containers import whole_lines
from app.readers.options import FileError, ReadOptions
from app.readers.reader import Reader

_DOCUMENTS = ("json", "parquet", "arrow", "xlsx")
_TABLES = ("csv", "tsv", "fields")
_NO_NAMES = re.compile(rb"\A(\xef\xbb\xbf)?(sep=.)?\s*")


class _FileLayout(NamedTuple):
    options: ReadOptions  # with the guesses settled, since one range is too little for them
    header: bytes
    format: str | None


class RangeReader:
    """Finds each file's format and header from its opening, and reads its ranges by those."""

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
        """Gives what is above the rows in a first range, if the format has that only once."""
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

    def _layout(self, lines: Range) -> _FileLayout:
        opening = self._without_split_line(lines.opening)
        return self._layouts(lines.file or self._name, opening or lines.text)

    def _may_be_preamble(self, lines: Range) -> bool:
        """Whether these are only comments, or one line without the columns, like a title."""
        filled = [line for line in lines.text.splitlines() if line.strip() and line[:1] != b"#"]
        try:
            self._layout(lines)
        except FileError:
            return len(filled) < 2
        return not filled

    def _find_layout(self, name: str, opening: bytes) -> _FileLayout:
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
            return _FileLayout(self._options, opening, reader.format)
        options = replace(self._options, format=reader.format, delimiter=delimiter)
        header = b"".join(opening.splitlines(keepends=True)[: min(starts) - 1])
        header = self._without_split_line(header)
        if reader.format in _TABLES and not (options.header or options.no_header):
            # Or else the first row of each range would be judged as a possible header.
            names = _NO_NAMES.sub(b"", header)
            options = replace(options, no_header=not names, header=names[:1] not in b"#")
        return _FileLayout(options, header, reader.format)

    def _say(self, text: str) -> None:
        """Gives each note once, and not for each range. Bad rows are always told of."""
        gist = re.sub(r"\d+", "", text)
        if "bad row" in text or gist not in self._said:
            self._note(text)
        if "bad row" not in text and len(self._said) < 1000:
            self._said.add(gist)


def followed(
    names: str | Sequence[str],
    note: Callable[[str], None],
    options: ReadOptions,
    wanted: Sequence[str],
) -> IO[bytes]:
    """Gives the whole rows that the files have, and then new ones, through any rotation.

    `read1` gives what there is. With the `options` and columns that it will be read with, a table
    has its header only once.
    """
    ranges = RangeReader("", options, wanted, note)  # each range names its own file
    log = Log(names, note, whole_rows=ranges.whole_rows if wanted else ranges.whole_lines)
    return io.BufferedReader(_Lines(log, ranges if wanted else None))


class _Lines(io.RawIOBase):
    def __init__(self, log: Log, ranges: RangeReader | None) -> None:
        self._log, self._ranges = log, ranges
        self._held = memoryview(b"")
        self._has_begun = False
        self._names: list[bytes] | None = None
        self._fields = b""  # the latest line that was given which names a W3C log's columns

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._held:
            if lines := self._log.take():
                text = self._as_one_file(lines)
                self._held = memoryview(text + b"\n" * (text[-1:] not in b"\n"))
            else:
                time.sleep(POLL_SECONDS)
        size = min(len(buffer), len(self._held))
        buffer[:size], self._held = self._held[:size], self._held[size:]
        return size

    def _as_one_file(self, lines: Range) -> bytes:
        text = lines.text
        if lines.first_line == 1 and self._has_begun:
            text = text.removeprefix(codecs.BOM_UTF8)
        self._has_begun = True
        if self._ranges is None:
            return text
        # The lines before these may have been another file's, with other columns.
        if lines.fields != self._fields:
            text = lines.fields + text
        self._fields = lines.split(len(lines.text))[1].fields
        if lines.first_line > 1:
            return text
        header = self._ranges.table_header(lines)
        names = header.removeprefix(codecs.BOM_UTF8).strip().splitlines()[-1:]
        if self._names is None:
            self._names = names
            return text
        if names != self._names:
            raise FileError(
                f"{lines.file} has another header than the file before it; follow it by itself"
            )
        return lines.text[len(header) :] if header else text

    def close(self) -> None:
        self._log.close()
        super().close()
