"""What the formats of logs share: numbered lines, the time at their start, and notes."""

import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np

from app.readers.cells.arrays import Mask
from app.readers.formats.slices import ALL, Slices
from app.readers.names import is_number, own_time_in
from app.readers.options import FileError
from app.readers.table import OWN_TIME, Reading, Rows
from app.readers.text import BINARY
from sketchcore.kernels.arrays import Int64s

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
# Before it may come a frame's length, and syslog's priority and version.
LEADING_TIME = rf"^\s*(?:(?:\d+ )?<\d{{1,3}}>(?:1 )? ?)?\[?(?P<time>{'|'.join(_TIMES)})"
_INNER_TIME = rf"[^,;|\t]* \[?(?:{'|'.join(_TIMES)})\]? [^,;|\t ]+ "


def starts_with_a_time(line: str) -> bool:
    return bool(re.match(LEADING_TIME, line[:200]))


def has_a_time_among_words(line: str) -> bool:
    """Before any delimiter, as load balancers and S3 write it."""
    return bool(re.match(_INNER_TIME, line[:300]))


def leading_times(lines: Slices) -> Slices:
    absent = {"time": Slices.absent(len(lines))}
    return lines.mended(absent, lines.present, [LEADING_TIME])["time"]


def time_among(names: Iterable[str], reading: Reading) -> str | None:
    """The field that holds each row's time. None if the rows need none, and no name is plain."""
    try:
        return own_time_in(names, lambda _: None)
    except FileError:
        if OWN_TIME in reading.optional:
            return None
        raise


def filled_lines(sample: Iterable[str]) -> list[str]:
    return [line.strip()[:2000] for line in sample if line.strip()]


def split_at_feeds(text: bytes) -> Slices:
    lines = Slices(text, np.array([[0, len(text)]], np.uint32)).split(ALL, ord("\n")).every
    return lines[:-1] if text.endswith(b"\n") else lines


def _lines_of(block: bytes) -> Slices:
    lines = split_at_feeds(block)
    if b"\r" in block:
        returns = lines.ends_with(b"\r")
        if returns.sum() < np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\r")):
            return _lines_of(block.replace(b"\r\n", b"\n").replace(b"\r", b"\n"))
        lines = lines.between(lines.starts, lines.ends - returns)
    return lines


def numbered_lines(blocks: Iterable[bytes], reading: Reading) -> Iterator[tuple[Int64s, Slices]]:
    """Each block's lines, but for the blank ones."""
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


def numbered_fields(lines: Slices, columns: Iterable[str]) -> dict[str, Slices]:
    """Those of the columns that are numbers, counted as awk does."""
    places = {column: int(column) - 1 for column in columns if is_number(column)}
    if not places:
        return {}
    fields = lines.split(max(places.values()) + 1)
    return {column: fields.at(place) for column, place in places.items()}


def refuse(reading: Reading, numbers: Int64s, lines: Slices, bad: Mask, problem: str) -> None:
    if bad.any():
        (line,) = lines[np.flatnonzero(bad)[:1]]
        reading.bad_rows.add(numbers[bad], "malformed", f"{line[:60]!r} {problem}")


def rows_of(
    reading: Reading, numbers: Int64s, columns: Mapping[str, Slices], kept: Mask | None = None
) -> Rows:
    if kept is not None and not kept.all():
        numbers, columns = numbers[kept], {name: cells[kept] for name, cells in columns.items()}
    is_text = reading.options.encoding != BINARY
    return Rows(numbers, {name: cells.column(is_text) for name, cells in columns.items()})


class FirstNote:
    """Tells of the first line that a guess bears on."""

    def __init__(self, reading: Reading, text: str) -> None:
        self._reading, self._text = reading, text
        self._is_told = False

    def tell(self, numbers: Int64s, rows: Mask) -> None:
        if not self._is_told and rows.any():
            self._is_told = True
            self._reading.note(f"line {numbers[rows][0]} {self._text}")
