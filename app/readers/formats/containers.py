"""The logs of containers, in which the runtime wraps each line that a program wrote.

    2025-03-04T10:00:00Z stdout F GET /a                                CRI, as in Kubernetes
    {"log":"GET /a\\n","stream":"stdout","time":"2025-03-04T10:00:00Z"}  Docker

A long line is split into pieces, and lines of the other stream may come between them. Unwrapping
gives one line for each line of the file, so that their numbers hold: a split line stands where
its last piece was, and its other pieces leave blank lines. Any format can then read the result.
"""

import io
import json
import re
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from app import kernels
from app.readers.blocks import Block, read_blocks
from app.readers.cells.arrays import Mask, at_places, pa, pc
from app.readers.cells.lists import is_list
from app.readers.formats import logs
from app.readers.formats.json.values import Values, parsed
from app.readers.formats.slices import Slices
from app.readers.names import is_number
from app.readers.options import LONGEST_LINE, FileError
from app.readers.table import OWN_TIME, Column, Reading, Rows
from app.readers.text import BINARY
from sketchcore import kernels as core_kernels
from sketchcore.kernels.arrays import Int64s

# The wrapper's fields. Under a short name, a field of the wrapped line comes first.
_SHORT_NAMES = {"stream": "stream", "time": "time", OWN_TIME: "time"}
_FIELDS = _SHORT_NAMES | {"container.stream": "stream", "container.time": "time"}
_DOCKER_NAMES = {"log", "stream", "time", "attrs"}
_SAMPLED_LINES = 8
_DOCKER_PIECE = 2**14  # bytes
_CRI_START = rb"\d{4}-\d\d-\d\dT[\d:.]+(?:Z|[+-]\d\d:\d\d) std(?:out|err) [PF](?![^ :\r\n])"
_LINE_END = re.compile(rb'\r+\n|\r(?=%b|\{"log"|\Z)' % _CRI_START)


class Pieces(NamedTuple):
    """What each line of a file holds. All is absent for one that is not the runtime's."""

    text: Slices
    stream: Slices
    time: Slices
    goes_on: Mask  # whether the stream's next piece is of the same line


def _cri_pieces(lines: Slices) -> Pieces:
    fields = lines.split(3, ord(" "))
    time, stream, tags = fields.at(0), fields.at(1), fields.at(2)
    goes_on = tags.starts_with(b"P")
    fits = (goes_on | tags.starts_with(b"F")) & (stream.lengths == len("stdout"))
    fits &= (tags.lengths == 1) | (lines.bytes_at(tags.starts + 1) == ord(":"))
    fits &= stream.starts_with(b"stdout") | stream.starts_with(b"stderr")
    fits &= (lines.bytes_at(time.starts + 10) == ord("T")) & (time.lengths < 40)
    return Pieces(lines.after(tags, gap=1).only(fits), stream, time, goes_on & fits)


def _docker_pieces(lines: Slices) -> Pieces:
    values, cells = Values(lines.text, lines.spans, [".log", ".stream", ".time"]), []
    for spans in values.fields.values():
        offsets, kinds = np.empty(len(spans) + 1, np.int32), np.empty(len(spans), np.uint8)
        # The first byte is spare, since a slice that ends at 0 is absent.
        data = b" " + kernels.active.json_texts(lines.text, spans, offsets, kinds)
        edges = np.column_stack([offsets[:-1], offsets[1:]]).astype(np.uint32) + np.uint32(1)
        cells.append(Slices(data, edges).only(kinds == ord('"')))
    text, stream, time = cells
    is_last = text.ends_with(b"\n")
    goes_on = text.present & ~is_last
    text = text.between(text.starts, text.ends - is_last)
    text = text.between(text.starts, text.ends - (is_last & text.ends_with(b"\r")))
    return Pieces(text, stream, time, goes_on)


Wrapper = Callable[[Slices], Pieces]


def _is_dockers(line: bytes) -> bool:
    record = parsed(line) if b'"log"' in line else None
    return (
        isinstance(record, dict)
        and record.keys() <= _DOCKER_NAMES
        and isinstance(record.get("log"), str)
    )


def wrapper_of(start: bytes) -> Wrapper | None:
    """By a text's first lines, of which half will do, since a copy may begin in mid-line."""
    lines = [line for line in start[: 2**18].splitlines()[:100] if line.strip()][:_SAMPLED_LINES]
    if not lines:
        return None
    if 2 * sum(bool(re.match(_CRI_START, line)) for line in lines) >= len(lines):
        return _cri_pieces
    # Log shippers write the same fields without the line end, and each of theirs is whole.
    has_line_ends = b'\\n"' in start or len(lines[0]) > _DOCKER_PIECE
    return (
        _docker_pieces if has_line_ends and 2 * sum(map(_is_dockers, lines)) >= len(lines) else None
    )


def whole_lines(text: bytes) -> int:
    """How many bytes of these lines can be read without cutting a split line in two."""
    if (wrapper := wrapper_of(text)) is None:
        # A few of Docker's pieces do not yet show whether a line end will come.
        few = text.split(b"\n", _SAMPLED_LINES)
        return 0 if len(few) <= _SAMPLED_LINES and _is_dockers(few[0]) else len(text)
    lines = logs.split_at_feeds(text)
    pieces = wrapper(lines.between(lines.starts, lines.ends - lines.ends_with(b"\r")))
    is_open, is_error = np.zeros(len(lines), np.bool_), pieces.stream.starts_with(b"stderr")
    for stream in (is_error, ~is_error):
        places = np.where(stream & pieces.text.present, np.arange(len(lines)), -1)
        latest = np.maximum.accumulate(places)
        is_open |= pieces.goes_on[latest] & (latest >= 0)
    return min(int(lines.ends[~is_open].max()) + 1, len(text)) if not is_open.all() else 0


def _mentions(text: bytes, name: str) -> bool:
    """Whether a wrapped line seems to have a field of that name."""
    key = re.escape(name.encode(errors="surrogateescape"))
    return bool(re.search(rb'"%b\\?"\s*:|\b%b=' % (key, key), text))


def container_in(start: bytes, reading: Reading) -> "Container | None":
    """None for any other file, and where the user asks for the wrapper itself."""
    options = reading.options
    if options.unwrap == "none":
        return None
    if (wrapper := wrapper_of(start)) is None:
        if options.unwrap and start.strip():
            raise FileError(f"--unwrap {options.unwrap} is for a container's log; this is not one")
        return None
    names = {re.split(r"[.\[]", name)[0] for name in reading.wanted if name != OWN_TIME}
    if wrapper is _docker_pieces and not options.unwrap and names and names <= _DOCKER_NAMES:
        inner = wrapper(logs.split_at_feeds(start)).text.text
        is_plain = names & {"log", "attrs"} or options.format in ("json", "jsonl")
        if is_plain and not any(_mentions(inner, name) for name in names):
            return None
    return Container(wrapper, reading)


class _Batch(NamedTuple):
    numbers: Int64s
    fields: dict[str, Column]


class Container:
    """One pass through such a log."""

    def __init__(self, wrapper: Wrapper, reading: Reading) -> None:
        self._wrapper, self._reading = wrapper, reading
        self._line = reading.options.first_line
        # The lines whose last piece is yet to come, by whether their stream is stderr.
        self._splits: dict[bool, bytearray] = {}
        self._latest: dict[
            bool, tuple[int, bytes]
        ] = {}  # the file's line that has each's latest piece
        self._batches = deque[_Batch]()  # of the lines that no format has made rows of yet
        self._keeps_fields = bool(reading.options.view_fields or _FIELDS.keys() & reading.wanted)

    def unwrapped(
        self, blocks: Iterator[Block], on_strays: Callable[[Block], None]
    ) -> Iterator[Block]:
        """The lines are checked as text anew, since a split may fall inside a character."""
        options = self._reading.options
        stream = io.BufferedReader(_Stream(self._blocks(block.text for block in blocks)))
        encoding = BINARY if options.encoding == BINARY else "utf-8"
        return read_blocks(stream, replace(options, encoding=encoding), on_strays)

    def format_of(self, sample: list[str], guess: Callable[[Reading], str]) -> str:
        """`guess` is asked about only those columns that the wrapped lines must have."""
        from app.readers.formats.access import resembles_access
        from app.readers.formats.logfmt import resembles_logfmt
        from app.readers.guesses.json import resembles_json_lines

        reading, text = self._reading, "".join(sample).encode(errors="surrogateescape")
        own = [name for name in reading.wanted if name not in _FIELDS or _mentions(text, name)]
        if own or not reading.wanted:
            return guess(replace(reading, wanted=own))
        if OWN_TIME in reading.wanted and not reading.needs_keys:
            timed = (
                ("jsonl", resembles_json_lines),
                ("access", resembles_access),
                ("logfmt", resembles_logfmt),
            )
            return next((form for form, resembles in timed if resembles(sample)), "lines")
        return "lines"

    def rows(self, rows_of: Callable[[], Iterator[Rows]], reading: Reading) -> Iterator[Rows]:
        """The format's rows, with the wrapper's fields where the lines have none of their own."""
        names = [name for name in reading.wanted if name in _FIELDS]
        reading.optional = {*reading.optional, *names}
        # Among awk's fields, a word such as `time` would make its line a header.
        inner = (OWN_TIME,) if reading.options.format == "fields" else _SHORT_NAMES
        reading.wanted = [name for name in reading.wanted if name in inner or name not in names]
        reading.wanted = reading.wanted or names
        self._keeps_fields = bool(names)
        is_numbered = all(is_number(name) or name in names for name in reading.wanted)
        if reading.options.format == "fields" and is_numbered and not reading.options.header:
            reading.options = replace(reading.options, no_header=True)  # a log starts with none
        for rows in rows_of():
            if reading.options.format == "lines" and OWN_TIME in names:
                times = logs.leading_times(Slices.of_column(rows.columns[""]))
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
        cells = pa.concat_arrays([each.fields[_FIELDS[name]] for each in self._batches])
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
            if self._wrapper is _docker_pieces and len(line) < _DOCKER_PIECE:
                # Docker did not split it: the program's last output had no line end.
                yield self._unwrap(json.dumps(parsed(line) | {"log": "\n"}).encode())
            else:
                problem = "the file ends before the rest of this split line"
                self._reading.bad_rows.add([number], "malformed", problem)

    def _unwrap(self, block: bytes) -> bytes:
        lines = logs.split_at_feeds(block)
        numbers = np.arange(self._line, self._line + len(lines))
        self._line += len(lines)
        pieces = self._wrapper(lines)
        if not (kept := pieces.text.present).all():
            bad = ~kept & (lines.split(1).counts > 0)
            logs.refuse(self._reading, numbers, lines, bad, "is not a line of a container's log")
        if stream := self._reading.options.unwrap:
            kept = kept & pieces.stream.starts_with(stream.encode())
        text = self._joined(lines, pieces, kept, numbers)
        if self._keeps_fields:
            fields = {"stream": pieces.stream.column(), "time": pieces.time.column()}
            self._batches.append(_Batch(numbers, fields))
        return _as_lines(text)

    def _joined(self, lines: Slices, pieces: Pieces, kept: Mask, numbers: Int64s) -> Slices:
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
        return text.patched(rows, Slices.of(joined)) if rows else text


def _as_lines(text: Slices) -> bytes:
    """A line end within a line becomes a space, or else it would shift every later number."""
    data = core_kernels.active.gather_spans(text.text, text.spans, 1)
    codes = np.frombuffer(data.replace(b"\r", b" ").replace(b"\n", b" "), np.uint8)
    return np.insert(codes, text.lengths.cumsum(dtype=np.int64), ord("\n")).tobytes()


def _either(own: Column | None, wrappers: Column) -> Column:
    if own is None or own.null_count == len(own):
        return wrappers
    return own if is_list(own) else pc.coalesce(own.view(pa.binary()), wrappers)


class _Stream(io.RawIOBase):
    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._held = filter(None, blocks), memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._held = self._held or memoryview(next(self._blocks, b""))
        size = min(len(buffer), len(self._held))
        buffer[:size], self._held = self._held[:size], self._held[size:]
        return size
