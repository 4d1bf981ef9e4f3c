"""The logs of containers, in which the runtime wraps each line that a program wrote.

    2025-03-04T10:00:00Z stdout F GET /a                                CRI, as in Kubernetes
    {"log":"GET /a\\n","stream":"stdout","time":"2025-03-04T10:00:00Z"}  Docker

A long line is split into pieces, and lines of the other stream may come between them. Unwrapping
gives one line for each line of the file, so that their numbers hold: a split line stands where
its last piece was, and its other pieces leave blank lines. Any format can then read the result.
"""

import json
import re
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from app import kernels
from app.readers.blocks import Block, read_blocks
from app.readers.cells.arrays import Mask, at_places, pa, pc
from app.readers.cells.lists import is_list
from app.readers.formats.json import JsonValues, parse_json
from app.readers.formats.logs.lines import Substrings, leading_times, refuse_lines, split_at_feeds
from app.readers.names import is_number
from app.readers.options import LONGEST_LINE, FileError
from app.readers.pipes import stream_of
from app.readers.table import OWN_TIME, Column, Reading, Rows
from app.readers.text import BINARY
from sketchcore import kernels as core_kernels
from sketchcore.kernels.arrays import Int64s

# The wrapper's fields, by the names that users give. If the wrapped line has a field with one of
# the short names, that field wins.
_SHORT_NAMES = {"stream": "stream", "time": "time", OWN_TIME: "time"}
WRAPPER_FIELDS = _SHORT_NAMES | {"container.stream": "stream", "container.time": "time"}
DOCKER_NAMES = {"log", "stream", "time", "attrs"}
_SAMPLED_LINES = 8
_DOCKER_PIECE = 2**14  # bytes
_CRI_START = rb"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-]\d\d:\d\d) std(?:out|err) [PF](?![^ :\r\n])"
_LINE_END = re.compile(rb'\r+\n|\r(?=%b|\{"log"|\Z)' % _CRI_START)


class Pieces(NamedTuple):
    """What each line of the file holds. All is absent for a line that the runtime did not write."""

    text: Substrings
    stream: Substrings
    time: Substrings
    goes_on: Mask  # whether the stream's next piece is of the same line


def _cri_pieces(lines: Substrings) -> Pieces:
    fields = lines.split(3, ord(" "))
    time, stream, tags = fields.at(0), fields.at(1), fields.at(2)
    goes_on = tags.starts_with(b"P")
    fits = (goes_on | tags.starts_with(b"F")) & (stream.lengths == len("stdout"))
    fits &= (tags.lengths == 1) | (lines.bytes_at(tags.starts + 1) == ord(":"))
    fits &= stream.starts_with(b"stdout") | stream.starts_with(b"stderr")
    fits &= (lines.bytes_at(time.starts + 10) == ord("T")) & (time.lengths < 40)
    return Pieces(lines.after(tags, gap=1).only(fits), stream, time, goes_on & fits)


def docker_pieces(lines: Substrings) -> Pieces:
    values, cells = JsonValues(lines.text, lines.spans, [".log", ".stream", ".time"]), []
    for spans in values.fields.values():
        offsets, kinds = np.empty(len(spans) + 1, np.int32), np.empty(len(spans), np.uint8)
        # The first byte is spare, since a slice that ends at 0 is absent.
        data = b" " + kernels.active.json_texts(lines.text, spans, offsets, kinds)
        edges = np.column_stack([offsets[:-1], offsets[1:]]).astype(np.uint32) + np.uint32(1)
        cells.append(Substrings(data, edges).only(kinds == ord('"')))
    text, stream, time = cells
    is_last = text.ends_with(b"\n")
    goes_on = text.present & ~is_last
    text = text.between(text.starts, text.ends - is_last)
    text = text.between(text.starts, text.ends - (is_last & text.ends_with(b"\r")))
    return Pieces(text, stream, time, goes_on)


Wrapper = Callable[[Substrings], Pieces]


def _is_dockers(line: bytes) -> bool:
    record = parse_json(line) if b'"log"' in line else None
    return (
        isinstance(record, dict)
        and record.keys() <= DOCKER_NAMES
        and isinstance(record.get("log"), str)
    )


def wrapper_of(start: bytes) -> Wrapper | None:
    """Finds the runtime from the first lines. Half must fit, since a copy may begin mid-line."""
    lines = [line for line in start[: 2**18].splitlines()[:100] if line.strip()][:_SAMPLED_LINES]
    if not lines:
        return None
    if 2 * sum(bool(re.match(_CRI_START, line)) for line in lines) >= len(lines):
        return _cri_pieces
    # Log shippers write the same fields without the line end, and each of theirs is whole.
    has_line_ends = b'\\n"' in start or len(lines[0]) > _DOCKER_PIECE
    return (
        docker_pieces if has_line_ends and 2 * sum(map(_is_dockers, lines)) >= len(lines) else None
    )


def whole_lines(text: bytes) -> int:
    """Gives how many bytes of these lines can be read without cutting a split line in two."""
    if (wrapper := wrapper_of(text)) is None:
        # A few of Docker's pieces do not yet show whether a line end will come.
        few = text.split(b"\n", _SAMPLED_LINES)
        return 0 if len(few) <= _SAMPLED_LINES and _is_dockers(few[0]) else len(text)
    lines = split_at_feeds(text)
    pieces = wrapper(lines.between(lines.starts, lines.ends - lines.ends_with(b"\r")))
    is_open, is_error = np.zeros(len(lines), np.bool_), pieces.stream.starts_with(b"stderr")
    for stream in (is_error, ~is_error):
        places = np.where(stream & pieces.text.present, np.arange(len(lines)), -1)
        latest = np.maximum.accumulate(places)
        is_open |= pieces.goes_on[latest] & (latest >= 0)
    return min(int(lines.ends[~is_open].max()) + 1, len(text)) if not is_open.all() else 0


class _WrappedLines(NamedTuple):
    """The wrapper's fields for some lines of the file."""

    numbers: Int64s
    fields: dict[str, Column]


class Container:
    """Unwraps one such log, and adds the wrapper's fields to the rows that are read from it."""

    def __init__(self, wrapper: Wrapper, reading: Reading) -> None:
        self._wrapper, self._reading = wrapper, reading
        self._line = reading.options.first_line
        # The lines whose last piece is yet to come, by whether their stream is stderr.
        self._splits: dict[bool, bytearray] = {}
        # The number and text of the file's line that holds each one's latest piece.
        self._latest: dict[bool, tuple[int, bytes]] = {}
        self._batches = deque[_WrappedLines]()  # of the lines that no format has made rows of yet
        self._keeps_fields = bool(
            reading.options.view_fields or WRAPPER_FIELDS.keys() & reading.wanted
        )

    def unwrapped(
        self, blocks: Iterator[Block], on_strays: Callable[[Block], None]
    ) -> Iterator[Block]:
        """Gives the inner lines. They are checked as text anew, as a split may cut a character."""
        options = self._reading.options
        stream = stream_of(self._blocks(block.text for block in blocks))
        encoding = BINARY if options.encoding == BINARY else "utf-8"
        return read_blocks(stream, replace(options, encoding=encoding), on_strays)

    def rows(self, rows_of: Callable[[], Iterator[Rows]], reading: Reading) -> Iterator[Rows]:
        """Gives the format's rows, with the wrapper's fields where a line lacks its own."""
        names = [name for name in reading.wanted if name in WRAPPER_FIELDS]
        reading.optional = {*reading.optional, *names}
        # Among awk's fields, a word such as `time` would make its line a header.
        inner = (OWN_TIME,) if reading.options.format == "fields" else _SHORT_NAMES
        reading.wanted = [name for name in reading.wanted if name in inner or name not in names]
        reading.wanted = reading.wanted or names
        self._keeps_fields = bool(names)
        is_numbered = all(is_number(name) or name in names for name in reading.wanted)
        if reading.options.format == "fields" and is_numbered and not reading.options.header:
            reading.options = replace(reading.options, no_header=True)  # a log has no header
        for rows in rows_of():
            if reading.options.format == "lines" and OWN_TIME in names:
                times = leading_times(Substrings.of_column(rows.columns[""]))
                rows.columns[OWN_TIME] = times.column()
            for name in names:
                rows.columns[name] = _either(
                    rows.columns.get(name), self._field(name, rows.numbers)
                )
            while len(rows.numbers) and len(self._batches) > 1:
                if self._batches[1].numbers[0] > rows.numbers[-1]:
                    break
                self._batches.popleft()
            yield rows

    def _field(self, name: str, numbers: Int64s) -> Column:
        if not len(numbers):
            return pa.nulls(0, pa.binary())
        known = np.concatenate([each.numbers for each in self._batches])
        cells = pa.concat_arrays([each.fields[WRAPPER_FIELDS[name]] for each in self._batches])
        return at_places(cells, np.searchsorted(known, numbers))

    def _blocks(self, texts: Iterator[bytes]) -> Iterator[bytes]:
        rest = b""
        for text in texts:
            text = rest + text
            if b"\r" in text:
                text = _LINE_END.sub(b"\n", text.removesuffix(b"\r")) + b"\r" * text.endswith(b"\r")
            cut = text.rfind(b"\n") + 1
            if len(rest := text[cut:]) > LONGEST_LINE:
                raise FileError(f"line {self._line}: it is over {LONGEST_LINE:,} bytes long")
            if cut:
                yield self._unwrap(text[:cut])
        if rest:
            yield self._unwrap(rest.removesuffix(b"\r") + b"\n")
        for number, line in sorted(self._latest[stream] for stream in self._splits):
            if self._wrapper is docker_pieces and len(line) < _DOCKER_PIECE:
                # Docker did not split it: the program's last output had no line end.
                yield self._unwrap(json.dumps(parse_json(line) | {"log": "\n"}).encode())
            else:
                problem = "the file ends before the rest of this split line"
                self._reading.bad_rows.add([number], "malformed", problem)

    def _unwrap(self, block: bytes) -> bytes:
        lines = split_at_feeds(block)
        numbers = np.arange(self._line, self._line + len(lines))
        self._line += len(lines)
        pieces = self._wrapper(lines)
        if not (kept := pieces.text.present).all():
            bad = ~kept & (lines.split(1).counts > 0)
            refuse_lines(self._reading, numbers, lines, bad, "is not a line of a container's log")
        if stream := self._reading.options.unwrap:
            kept = kept & pieces.stream.starts_with(stream.encode())
        text = self._joined(lines, pieces, kept, numbers)
        if self._keeps_fields:
            fields = {"stream": pieces.stream.column(), "time": pieces.time.column()}
            self._batches.append(_WrappedLines(numbers, fields))
        return _as_lines(text)

    def _joined(self, lines: Substrings, pieces: Pieces, kept: Mask, numbers: Int64s) -> Substrings:
        """Gives each line's text, with a split line whole at the place of its last piece."""
        text = pieces.text.only(kept & ~pieces.goes_on)
        if not (self._splits or pieces.goes_on.any()):
            return text
        rows, joined, is_error = [], [], pieces.stream.starts_with(b"stderr")
        for stream in (False, True):
            places = np.flatnonzero(kept & (is_error == stream))
            goes_on = pieces.goes_on[places]
            follows = np.append(stream in self._splits, goes_on)[:-1]
            for place in places[goes_on | follows].tolist():
                line = self._splits.setdefault(stream, bytearray())
                if len(line) <= LONGEST_LINE:  # a longer one is a bad row, so the rest can go
                    line += pieces.text.text[slice(*pieces.text.spans[place])]
                self._latest[stream] = numbers[place], lines.text[slice(*lines.spans[place])]
                if not pieces.goes_on[place]:
                    rows.append(place)
                    joined.append(bytes(self._splits.pop(stream)))
        return text.patched(rows, Substrings.of(joined)) if rows else text


def _as_lines(text: Substrings) -> bytes:
    """Joins the texts as lines. A line end within one becomes a space, so that numbers hold."""
    data = core_kernels.active.gather_spans(text.text, text.spans, 1)
    codes = np.frombuffer(data.replace(b"\r", b" ").replace(b"\n", b" "), np.uint8)
    return np.insert(codes, text.lengths.cumsum(dtype=np.int64), ord("\n")).tobytes()


def _either(own: Column | None, wrappers: Column) -> Column:
    """Takes the line's own cell where it has one, and otherwise the wrapper's."""
    if own is None or own.null_count == len(own):
        return wrappers
    return own if is_list(own) else pc.coalesce(own.view(pa.binary()), wrappers)
