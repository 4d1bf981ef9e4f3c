"""One file of a log: how far it has been read, and how to know it again under any name."""

import os
import re
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import IO, TypeAlias

from app.records.options import LONGEST_LINE, FileError

MARK_BYTES = 4096
RANGE_BYTES = 2**18  # as JSON, within the megabyte that proxies take by default
_OPENING_BYTES = 2**15
_READ_SIZES = (RANGE_BYTES, 2**20, LONGEST_LINE + 1)  # the larger are for one long row
_NOT_LINES = re.compile(
    rb"\x1f\x8b|\x28\xb5\x2f\xfd|BZh[1-9]1AY|\xfd7zXZ|PK\x03\x04|PAR1\x15|\xff\xfe|\xfe\xff|.\0.\0"
)
_FIELDS = (b"#Fields:", b"#fields")


@dataclass(frozen=True)
class Range:
    """Whole lines, with what it takes to read them apart from their file."""

    text: bytes
    first_line: int
    opening: bytes  # the file's first lines, as far as they come before these
    fields: bytes  # the latest line before these that names the columns of a W3C log

    def split(self, at: int) -> tuple["Range", "Range"]:
        before = self.text[:at]
        opening = self.opening
        if len(opening.splitlines()) == self.first_line - 1 and len(opening) < _OPENING_BYTES:
            opening += before[: before.find(b"\n", _OPENING_BYTES - len(opening)) + 1 or None]
        fields = self.fields
        lines = before.splitlines(keepends=True)
        if any(mark in before for mark in _FIELDS):
            fields = next((each for each in reversed(lines) if each.startswith(_FIELDS)), fields)
        rest = Range(self.text[at:], self.first_line + len(lines), opening, fields)
        return replace(self, text=before), rest


# How many bytes of a range are whole rows. A row may have several lines.
WholeRows: TypeAlias = Callable[[Range], int]


@dataclass
class Place:
    """Inodes are reused and files are copied, so a file is known by the bytes that were read."""

    inode: int
    changed_ns: int  # when the file had last been written, as of the latest reading
    is_rotated: bool = False
    start: int = 0  # past the zeros that a writer leaves if it keeps its offset after truncation
    offset: int = 0
    head: bytes = b""  # from `start`
    tail: bytes = b""  # up to `offset`
    line: int = 1
    opening: bytes = b""
    fields: bytes = b""

    def is_in(self, file: IO[bytes]) -> bool:
        head = os.pread(file.fileno(), len(self.head), self.start)
        tail = os.pread(file.fileno(), len(self.tail), self.offset - len(self.tail))
        return (head, tail) == (self.head, self.tail)


class LogFile:
    def __init__(self, file: IO[bytes], place: Place | None = None) -> None:
        status = os.fstat(file.fileno())
        self.file = file
        self.place = place or Place(status.st_ino, status.st_mtime_ns)
        self.is_behind = False  # whether the latest range left more to read
        self._size, self._grew_at = status.st_size, time.monotonic()

    def quiet_seconds(self) -> float:
        if (size := os.fstat(self.file.fileno()).st_size) != self._size:
            self._size, self._grew_at = size, time.monotonic()
        return time.monotonic() - self._grew_at

    def first_bytes(self) -> bytes:
        return os.pread(self.file.fileno(), MARK_BYTES, 0)

    def take(self, whole_rows: WholeRows | None, is_complete: bool) -> Range | None:
        """The next rows, if any. Only in a complete file may the last line lack its end."""
        place, descriptor = self.place, self.file.fileno()
        if not place.head:
            self._pass_zeros()
        for size in _READ_SIZES:
            data = os.pread(descriptor, size, place.offset)
            status = os.fstat(descriptor)
            # Checked after reading, so that the data cannot be from after a truncation.
            if not data or not place.is_in(self.file):
                return None
            lines = Range(data, place.line, place.opening, place.fields)
            if not place.head and _NOT_LINES.match(data):
                raise FileError("--follow reads plain lines, and this is packed, binary or UTF-16")
            line_end = cut = data.rfind(b"\n") + 1
            if is_complete and len(data) < size:
                cut = len(data)
            elif cut and whole_rows:
                cut = whole_rows(replace(lines, text=data[:cut]))
            if cut:
                self.is_behind = len(data) == size
                return self._advance(lines, cut, status.st_mtime_ns)
            if len(data) < size:
                return None
        problem = "opens a quote that is not closed" if line_end else "has no line feed"
        raise FileError(f"line {place.line} {problem} within {LONGEST_LINE:,} bytes")

    def _advance(self, lines: Range, cut: int, changed_ns: int) -> Range:
        place = self.place
        taken, rest = lines.split(cut)
        place.offset += cut
        place.head += taken.text[: MARK_BYTES - len(place.head)]
        place.tail = (place.tail + taken.text[-MARK_BYTES:])[-MARK_BYTES:]
        place.line, place.opening, place.fields = rest.first_line, rest.opening, rest.fields
        place.changed_ns = changed_ns
        return taken

    def _pass_zeros(self) -> None:
        start = 0
        while (data := os.pread(self.file.fileno(), RANGE_BYTES, start)).startswith(b"\0"):
            start += len(data) - len(data.lstrip(b"\0"))
        self.place.start = self.place.offset = start
