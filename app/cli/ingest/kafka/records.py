"""Reads the values of a batch of records as rows, so that no record bears on another.

A file's reader guesses its format, its spellings and its decimal mark from many lines. Here each
record alone decides its format, and is made into exactly one line, whose number is its index.
"""

import codecs
import csv
import io
import re
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import TypeVar

import numpy as np

from app.cli.ingest.chunks import EventChunk
from app.cli.ingest.events import FieldSources, FileFields, events_in
from app.readers.bad_rows import BadRow, BadRows
from app.readers.blocks import read_blocks, sound_lines
from app.readers.cells.arrays import nulled, nulls_in, pa, to_arrow
from app.readers.events import checked_text, refuse_unrelated, with_strays_marked
from app.readers.formats.json import JsonRecords, rows_of_lines
from app.readers.formats.logs.access import access_rows
from app.readers.formats.logs.lines import Substrings, numbered_fields, numbered_lines, rows_of
from app.readers.formats.logs.logfmt import logfmt_rows
from app.readers.formats.logs.regex import regex_rows
from app.readers.formats.plain import LINE_COLUMNS, lines_rows
from app.readers.guesses.format import resembles_access
from app.readers.names import is_number
from app.readers.options import NO_FIELD, FileError, ReadOptions
from app.readers.picking import selected
from app.readers.reader import Reader
from app.readers.table import Reading, Rows
from app.readers.text import BINARY, TextError, choose_encoding, transcoder
from sketchcore.kernels.arrays import Int64s

T = TypeVar("T")

RECORD_TIME = "\0timestamp"  # the column that holds the time which Kafka keeps for each record
_NOT_TEXT = re.compile(rb"[\x00-\x08\x0e-\x1a\x1c-\x1f]")
_OPENING_BYTES = 32
# The serializers of a schema registry put a zero and a schema's id before the value.
_BEFORE_JSON = re.compile(rb"(?:\x00.{4}|\xef\xbb\xbf)?\s*(?=\{)", re.DOTALL)
_BINARY_PROBLEM = "it is binary, as Avro and protobuf are, and only JSON and other text can be read"


class BadRecords(BadRows):
    """Keeps the indexes of all the bad records, and never raises."""

    def __init__(self) -> None:
        super().__init__(None)
        self.groups: list[tuple[Int64s, BadRow]] = []  # each with the fault of its first record
        self._settled = np.empty(0, np.int64)

    def settle(self) -> Int64s:
        for numbers, row in sorted(self._found, key=lambda each: each[1].number):
            if len(new := np.setdiff1d(numbers, self._settled)):
                self.groups.append((new, row))
                self._settled = np.append(self._settled, new)
        super().settle()
        return self._settled


def events_of(
    values: Sequence[bytes | None],
    milliseconds: Callable[[], Sequence[int]],
    options: ReadOptions,
    fields: FieldSources,
    seen_fields: FileFields,
    bad: BadRecords,
) -> Rows | None:
    """The good events, numbered by their index among the values. None if there is none."""
    readers = _readers_of(values, milliseconds, options, fields.wanted, bad)
    parts = [rows for each in readers for rows in events_in(each, fields, seen_fields)]
    left_out = bad.settle()
    if not (chunks := [EventChunk(each) for each in parts if len(each.numbers)]):
        return None
    events = EventChunk.joined(chunks).rows
    return selected(events, ~np.isin(events.numbers, left_out)) if len(left_out) else events


def _readers_of(
    values: Sequence[bytes | None],
    milliseconds: Callable[[], Sequence[int]],
    options: ReadOptions,
    wanted: Sequence[str],
    bad: BadRecords,
) -> list[Reader]:
    """A reader for each format among the values. A tombstone or a blank value gives no row."""
    form = "regex" if options.regex is not None else options.format
    form = "jsonl" if form == "json" else form
    if form is None and set(wanted) - {RECORD_TIME, NO_FIELD} <= set(LINE_COLUMNS):
        form = "lines"
    if form not in (None, *_PARSERS):
        raise FileError(f"a record cannot be {form}; --format is one of {', '.join(_PARSERS)}")
    try:
        choose_encoding(b"", options.encoding)
    except TextError as error:
        raise FileError(str(error)) from None
    text = _as_json_lines(values) if form in (None, "jsonl") and not options.encoding else None
    texts = {"jsonl": text} if text else _by_format(values, form, options.encoding, bad)
    encoding = BINARY if options.encoding == BINARY else "utf-8"
    options = replace(options, encoding=encoding, first_line=-1, is_excerpt=True, are_records=True)
    return [
        _RecordReader(text, replace(options, format=each), milliseconds, bad)
        for each, text in (texts or {form or "jsonl": b""}).items()
    ]


def _as_json_lines(values: Sequence[bytes | None]) -> bytes | None:
    """What `_by_format` would give, if every value is one line that opens an object."""
    try:
        text = b"\n".join([b"", *values])  # type: ignore[list-item]
    except TypeError:  # There is a tombstone.
        return None
    is_usual = text.count(b"\n") == len(values) == text.count(b"\n{") and b"\r" not in text
    return text if is_usual else None


def _by_format(
    values: Sequence[bytes | None], form: str | None, encoding: str | None, bad: BadRecords
) -> dict[str, bytes]:
    """Each text has a blank line, and then a line for every value, blank if it is not its own."""
    lines: dict[str, list[bytes]] = defaultdict(lambda: [b""] * (len(values) + 1))
    unread: dict[str, list[int]] = defaultdict(list)
    for index, value in enumerate(values):
        try:
            if value and (found := _line_of(value, form, encoding)):
                lines[found[0]][index + 1] = found[1]
        except TextError as error:
            unread[str(error)].append(index)
    for problem, indexes in unread.items():
        bad.add(np.array(indexes), "malformed", problem)
    return {each: b"\n".join(own) for each, own in lines.items()}


def _line_of(value: bytes, form: str | None, encoding: str | None) -> tuple[str, bytes] | None:
    """The value's format, and the value as one line of UTF-8."""
    if encoding:
        value = transcoder(choose_encoding(value, encoding))(value, True)
    if form in (None, "jsonl") and (before := _BEFORE_JSON.match(value)):
        # JSON takes a tab as it does a line end: between its parts, but not within a string.
        return "jsonl", value[before.end() :].replace(b"\n", b"\t").replace(b"\r", b"\t")
    if encoding != BINARY and _NOT_TEXT.search(value, 0, _OPENING_BYTES):
        raise TextError(_BINARY_PROBLEM)
    if not (lines := value.removeprefix(codecs.BOM_UTF8).strip(b"\r\n").splitlines()):
        return None
    if len(lines) > 1 and form not in ("regex", "lines") and not _are_quoted(lines):
        raise TextError("it has several lines, and a record is one event")
    line = b" ".join(lines)
    if form is None:
        form = "access" if resembles_access([line.decode(errors="replace")]) else "logfmt"
    return form, line


def _are_quoted(lines: list[bytes]) -> bool:
    """Whether each end of a line but the last is within quotes."""
    quotes = accumulate(line.count(b'"') - line.count(b'\\"') for line in lines[:-1])
    return all(count % 2 for count in quotes)


class _RecordReader(Reader):
    def __init__(
        self,
        text: bytes,
        options: ReadOptions,
        milliseconds: Callable[[], Sequence[int]],
        bad: BadRecords,
    ) -> None:
        super().__init__("", options)
        self._text, self._milliseconds, self.bad_rows = text, milliseconds, bad

    def converted(
        self,
        wanted: Sequence[str],
        optional: Iterable[str],
        convert: Callable[[Iterator[Rows], Reading], Iterator[T]],
    ) -> Iterator[T]:
        own = [name for name in wanted if name != RECORD_TIME]
        # Only --regex fixes the columns. In any other format, a record may lack any field.
        optional = set(optional if self.format == "regex" else own)
        reading = Reading(self.options, own, optional, self.bad_rows, lambda _: None, time.time())
        return convert(self._rows_of(reading, RECORD_TIME in wanted), reading)

    def _rows_of(self, reading: Reading, is_timed: bool) -> Iterator[Rows]:
        blocks = read_blocks(io.BytesIO(self._text), self.options, lambda _: None)
        blocks = with_strays_marked(blocks, self.options.view_fields)
        lines = sound_lines(blocks, self.bad_rows, has_quotes=False)
        times = np.array(self._milliseconds() if is_timed else (), np.int64)
        for rows in checked_text(_PARSERS[str(self.format)](lines, reading), reading):
            if self.format in ("access", "regex", "fields"):  # The others have seen to this.
                absent = [nulls_in(rows.columns[name]) for name in self.options.view_fields]
                refuse_unrelated(rows.numbers[np.logical_and.reduce(absent)], reading)
            if is_timed:
                own = times[rows.numbers]
                column = nulled(to_arrow(own), own < 0).view(pa.timestamp("ms", "UTC"))
                rows.columns[RECORD_TIME] = column
            yield rows


def _json_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    return rows_of_lines(blocks, JsonRecords(reading), reading)


def _numbered_rows(blocks: Iterator[bytes], reading: Reading) -> Iterator[Rows]:
    """Reads rows that have no header, so that their columns are numbers."""
    options, wanted = reading.options, [each for each in reading.wanted if each != NO_FIELD]
    if name := next((each for each in wanted if not is_number(each)), None):
        raise FileError(
            f"a record has no header, so give the number of each column, as in --field {name}=1"
        )
    for numbers, lines in numbered_lines(blocks, reading):
        columns = dict.fromkeys(reading.wanted, Substrings.absent(len(lines)))
        if options.format == "fields":
            yield rows_of(reading, numbers, columns | numbered_fields(lines, wanted))
            continue
        rows = [_cells_of(lines.text[start:end], options) for start, end in lines.spans.tolist()]
        least = max(map(int, wanted), default=1)
        is_whole = np.array([len(row) >= least for row in rows])
        problem = f"it is not one whole row with a column {least}"
        reading.bad_rows.add(numbers[~is_whole], "malformed", problem)
        for name in wanted:
            at = int(name) - 1
            cells = Substrings.of([row[at] if at < len(row) else b"" for row in rows])
            columns[name] = cells.only(cells.lengths > 0)
        yield rows_of(reading, numbers, columns, is_whole)


def _cells_of(line: bytes, options: ReadOptions) -> list[bytes]:
    delimiter = options.delimiter or ("\t" if options.format == "tsv" else ",")
    if options.no_quotes or b'"' not in line:
        return line.split(delimiter.encode())
    try:
        [row] = csv.reader(
            [line.decode(errors="surrogateescape")], delimiter=delimiter, strict=True
        )
    except csv.Error:
        return []
    return [cell.encode(errors="surrogateescape") for cell in row]


_PARSERS: dict[str, Callable[[Iterator[bytes], Reading], Iterator[Rows]]] = {
    "jsonl": _json_rows,
    "access": access_rows,
    "logfmt": logfmt_rows,
    "regex": regex_rows,
    "lines": lines_rows,
    **dict.fromkeys(("csv", "tsv", "fields"), _numbered_rows),
}
