"""The files that rotation leaves beside a log, compressed or not."""

import os
import re
import shutil
import tempfile
from contextlib import suppress
from typing import IO, NamedTuple

from app.records.archives import DAMAGE, members
from app.records.following.files import MARK_BYTES
from app.records.options import FileError

UNREADABLE = (OSError, FileError, StopIteration, *DAMAGE)
_PACKED = re.compile(r"\.(gz|zstd?|bz2|xz|zip)$")
_STAMP = r"[._-]\d[\dT._:-]*"


class Neighbour(NamedTuple):
    changed_ns: int
    path: str
    inode: int

    @property
    def pattern(self) -> str:
        """What its name shares with those of the other turns of one rotation."""
        return re.sub(r"\d+", "0", _PACKED.sub("", self.path))

    def is_turn_of(self, path: str) -> bool:
        """As log.1 or log-20260131.gz. A name such as worker-2.log could be another log."""
        return bool(re.fullmatch(re.escape(path) + _STAMP, _PACKED.sub("", self.path)))

    def first_bytes(self) -> bytes:
        with open(self.path, "rb") as file:
            return next(members(self.path, file)).stream.read(MARK_BYTES)

    def open(self) -> IO[bytes]:
        """Its plain bytes. The caller closes the file."""
        if not _PACKED.search(self.path):
            return open(self.path, "rb", buffering=0)
        with open(self.path, "rb") as file, tempfile.TemporaryFile() as copy:
            found = members(self.path, file)
            shutil.copyfileobj(next(found).stream, copy)
            copy.flush()
            # A later run looks only at files that are no older than what was read.
            os.utime(copy.fileno(), ns=(self.changed_ns, self.changed_ns))
            return open(os.dup(copy.fileno()), "rb", buffering=0)


def neighbours(path: str, inodes: set[int]) -> list[Neighbour]:
    """The files in the log's folder with a name like its own, or these inodes. Oldest first."""
    folder, name = os.path.split(path)
    stem = os.path.splitext(name)[0]
    found: dict[str, Neighbour] = {}
    with suppress(OSError), os.scandir(folder) as entries:
        for entry in entries:
            if entry.name != name and (entry.name.startswith(stem) or entry.inode() in inodes):
                with suppress(OSError):
                    if entry.is_file():
                        status = entry.stat()
                        found[entry.path] = Neighbour(status.st_mtime_ns, entry.path, status.st_ino)
    # While a file is being compressed, it is there twice.
    once = [
        each
        for each in found.values()
        if not (_PACKED.search(each.path) and _PACKED.sub("", each.path) in found)
    ]
    # Of log.1 and log.2 from one tick of the clock, log.2 is the older.
    return sorted(sorted(once, reverse=True), key=lambda each: each.changed_ns)
