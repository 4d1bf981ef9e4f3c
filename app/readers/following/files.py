"""One file of a log: how far it has been read, and how to know it again under any name."""

import hashlib
import os
import re
import shutil
import tempfile
import time
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import IO, NamedTuple, TypeAlias

from app.readers.archives import DAMAGE, members
from app.readers.options import LONGEST_LINE, FileError

MARK_BYTES = 4096
UNREADABLE = (OSError, FileError, StopIteration, *DAMAGE)
PACKED_ENDINGS = (".gz", ".zst", ".zstd", ".bz2", ".xz", ".zip")
RANGE_BYTES = 2**18  # as JSON, within the megabyte that proxies take by default
_OPENING_BYTES = 2**15
_READ_SIZES = (RANGE_BYTES, 2**20, LONGEST_LINE + 1)  # the larger are for one long row
_NOT_LINES = re.compile(
    rb"\x1f\x8b|\x28\xb5\x2f\xfd|BZh[1-9]1AY|\xfd7zXZ|PK\x03\x04|PAR1\x15|\xff\xfe|\xfe\xff|.\0.\0"
)
_CR_ENDS = re.compile(rb"[^\r\n]+\r[^\r\n]+\r[^\n]*")
_FIELDS = (b"#Fields:", b"#fields")


@dataclass(frozen=True)
class Range:
    """Whole lines, with what it takes to read them apart from their file."""

    text: bytes
    first_line: int
    opening: bytes  # the file's first lines, as far as they come before these
    fields: bytes  # the latest line before these that names the columns of a W3C log
    file: str = ""  # its name, for messages

    def split(self, at: int) -> tuple["Range", "Range"]:
        """Cuts the range at a line end, and brings the second part's context up to date."""
        before = self.text[:at]
        opening = self.opening
        if len(opening) < _OPENING_BYTES and len(opening.splitlines()) == self.first_line - 1:
            opening = _opening(opening + before)
        fields = self.fields
        lines = before.splitlines(keepends=True)
        if any(mark in before for mark in _FIELDS):
            fields = next((each for each in reversed(lines) if each.startswith(_FIELDS)), fields)
        rest = Range(self.text[at:], self.first_line + len(lines), opening, fields, self.file)
        return replace(self, text=before), rest


# Says how many bytes of a range are whole rows, since a row may have several lines.
WholeRows: TypeAlias = Callable[[Range], int]


class Entry(NamedTuple):
    """A file in a folder. Entries sort by their time of change."""

    changed_ns: int
    path: str
    inode: int
    size: int
    device: int

    @property
    def is_packed(self) -> bool:
        return self.path.endswith(PACKED_ENDINGS)

    @property
    def version(self) -> tuple[int, int, int]:
        """Stays the same until the file is written to, under any name and after any restart."""
        return self.inode, self.size, self.changed_ns

    @property
    def key(self) -> tuple[int, ...]:
        """Identifies the file. A packed one is not kept open, so another may get its inode."""
        return self.version if self.is_packed else (self.device, self.inode)

    def first_bytes(self) -> bytes:
        with open(self.path, "rb") as file:
            return next(members(self.path, file)).stream.read(MARK_BYTES)

    def open(self) -> IO[bytes]:
        """Opens it, or a temporary unpacked copy of it. The caller closes the file."""
        with open(self.path, "rb") as file:
            if os.fstat(file.fileno()).st_ino != self.inode:
                raise FileNotFoundError(f"{self.path} has just been renamed")
            if not self.is_packed:
                return open(os.dup(file.fileno()), "rb", buffering=0)
            with tempfile.TemporaryFile() as copy:
                found = members(self.path, file)
                shutil.copyfileobj(next(found).stream, copy)
                copy.flush()
                # A later run looks only at files that are no older than what was read.
                os.utime(copy.fileno(), ns=(self.changed_ns, self.changed_ns))
                return open(os.dup(copy.fileno()), "rb", buffering=0)


def entries(paths: Iterable[str]) -> list[Entry]:
    """Gives the entries of those paths that exist, oldest first."""
    found = []
    for path in paths:
        with suppress(FileNotFoundError, NotADirectoryError):
            at = os.stat(path)
            found.append(Entry(at.st_mtime_ns, path, at.st_ino, at.st_size, at.st_dev))
    # Of log.1 and log.2 from one tick of the clock, log.2 is the older.
    return sorted(sorted(found, reverse=True), key=lambda each: each.changed_ns)


@dataclass
class Place:
    """How far one file has been read.

    Inodes are reused and files are copied, so a file is known by its bytes: its `head`, and the
    `mark` of what has been read. These fields are saved in the state file.
    """

    live_path: str  # where the file was before any rotation, with no symbolic link in it
    inode: int
    changed_ns: int  # when the file had last been written, as of the latest reading
    is_rotated: bool = False
    start: int = 0  # past the zeros that a writer leaves if it keeps its offset after truncation
    offset: int = 0
    head: bytes = b""  # the first bytes from `start` that have been seen, whether read or not
    mark: str = ""  # a digest of the first and the last bytes that were read
    line: int = 1
    fields: bytes = b""
    closed_size: int | None = None  # the file's size, if it was closed with nothing left to read
    is_aside: bool = False  # whether no name leads to it at present

    @property
    def version(self) -> tuple[int, int | None, int]:
        """Equals the version of the file's entry, until a closed file is written to."""
        return self.inode, self.closed_size, self.changed_ns

    @property
    def is_unread(self) -> bool:
        return self.offset == self.start

    def is_in(self, file: IO[bytes], may_be_shorter: bool = False) -> bool:
        """Whether this file has the bytes that were read.

        A copy `may_be_shorter` than the head that has been seen, but not than what has been read.
        """
        descriptor, size = file.fileno(), min(self.offset - self.start, MARK_BYTES)
        head = os.pread(descriptor, MARK_BYTES, self.start)
        if not (head.startswith(self.head) or (may_be_shorter and is_start_of(head, self.head))):
            return False
        tail = os.pread(descriptor, size, self.offset - size)
        return not size or digest(head[:size] + tail) == self.mark


class LogFile:
    """An open file. Its `entry` is where it was last seen."""

    def __init__(self, entry: Entry, file: IO[bytes], place: Place) -> None:
        self.entry, self.file, self.place = entry, file, place
        self.is_behind = False  # whether the latest range left more to read
        self.status = os.fstat(file.fileno())
        self._grew_at = time.monotonic()
        most = min(place.offset - place.start, _OPENING_BYTES + LONGEST_LINE + 1)
        self._opening = _opening(os.pread(file.fileno(), most, place.start))
        place.head, place.closed_size, place.is_aside = b"", None, False
        self._see_head()

    def refresh(self) -> bool:
        """Whether it is still the same file, and has not been truncated or written over."""
        status = os.fstat(self.file.fileno())
        if not self.place.is_in(self.file):
            return False
        if status.st_size != self.status.st_size:
            self._grew_at = time.monotonic()
        self.status = status
        self._see_head()
        return True

    def is_at_live_path(self) -> bool:
        return any(each.key == self.entry.key for each in entries([self.place.live_path]))

    def quiet_seconds(self) -> float:
        return time.monotonic() - self._grew_at

    def take(self, name: str, whole_rows: WholeRows | None, is_complete: bool) -> Range | None:
        """Gives the next rows, if any. Only in a complete file may the last line lack its end."""
        place = self.place
        for size in _READ_SIZES:
            data = os.pread(self.file.fileno(), size, place.offset)
            # Checked after reading, so that the data cannot be from after a truncation.
            if not (data and place.head and place.is_in(self.file)):
                return None
            lines = Range(data, place.line, self._opening, place.fields, name)
            if place.is_unread and _NOT_LINES.match(data):
                raise FileError("--follow reads plain lines, and this is packed, binary or UTF-16")
            if place.is_unread and _CR_ENDS.fullmatch(data):
                raise FileError("--follow reads lines that end in LF or CRLF, and these end in CR")
            line_end = cut = data.rfind(b"\n") + 1
            if is_complete and len(data) < size:
                cut = len(data)
            elif cut and whole_rows:
                cut = whole_rows(replace(lines, text=data[:cut]))
            if cut:
                self.is_behind = len(data) == size
                return self._advance(lines, cut)
            if len(data) < size:
                return None
        problem = "starts a row that does not end" if line_end else "has no line feed"
        hint = "; is a quote left open?" if line_end else ""
        raise FileError(f"line {place.line} {problem} within {LONGEST_LINE:,} bytes{hint}")

    def _advance(self, lines: Range, cut: int) -> Range | None:
        """Moves the place past `cut` bytes, unless the file was truncated meanwhile."""
        place = self.place
        taken, rest = lines.split(cut)
        size = min(place.offset + cut - place.start, MARK_BYTES)
        missing = max(size - cut, 0)
        tail = os.pread(self.file.fileno(), missing, place.offset - missing) + taken.text[-size:]
        if missing and not place.is_in(self.file):
            return None
        place.offset += cut
        place.head = max(place.head, rest.opening[:size], key=len)
        place.mark = digest(place.head[:size] + tail)
        place.line, self._opening, place.fields = rest.first_line, rest.opening, rest.fields
        place.changed_ns = self.status.st_mtime_ns
        return taken

    def _see_head(self) -> None:
        """Remembers more of the file's first bytes as it grows, past any zeros at its start."""
        place, descriptor = self.place, self.file.fileno()
        if len(place.head) == MARK_BYTES:
            return
        if not place.head and place.is_unread:
            start = 0
            while (data := os.pread(descriptor, RANGE_BYTES, start)).startswith(b"\0"):
                start += len(data) - len(data.lstrip(b"\0"))
            place.start = place.offset = start
        head = os.pread(descriptor, MARK_BYTES, place.start)
        is_unread_rotated = place.is_rotated and place.is_unread
        if head.startswith(place.head) and not (is_unread_rotated and is_shredded(head)):
            place.head = head


def digest(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:24]


def is_start_of(start: bytes, whole: bytes) -> bool:
    return bool(start) and whole.startswith(start)


def is_shredded(head: bytes) -> bool:
    """Whether `shred` has filled the file with random bytes. No text is so varied."""
    return len(set(head)) > 240


def _opening(start: bytes) -> bytes:
    return start[: start.find(b"\n", _OPENING_BYTES) + 1 or None]
