"""How far the journal has been synced, kept apart from it so that a loss of its end is seen.

The mark is set after each sync, and is never synced itself, so it costs a commit no trip to the
disk. After a kill it is exact. After a power cut it may be behind, but it is never ahead.

    generation (8 bytes), token (8), the end of the synced records (8), CRC-32 of those (4)
"""

import mmap
import struct
import zlib
from pathlib import Path
from typing import NamedTuple

from app.storage.permissions import ensure_private
from app.storage.sqlite.journal_format import TOKEN_BYTES

_FIELDS = struct.Struct(f"<Q{TOKEN_BYTES}sQ")
_SIZE = _FIELDS.size + 4


class Mark(NamedTuple):
    generation: int  # how many times the database has taken the journal's records
    token: bytes
    end: int


def mark_of(database: Path) -> Path:
    return database.with_name(f"{database.name}-mark")


def read_mark(path: Path) -> Mark | None:
    """None if there is none to trust, as in a directory of an earlier release."""
    try:
        data = path.read_bytes()
    except FileNotFoundError:
        return None
    fields = data[: _FIELDS.size]
    is_whole = len(data) == _SIZE and data == _with_checksum(fields)
    return Mark(*_FIELDS.unpack(fields)) if is_whole else None


def _with_checksum(fields: bytes) -> bytes:
    return fields + zlib.crc32(fields).to_bytes(4, "little")


class MarkFile:
    """Mapped into memory, since a system call would make each commit wait for the GIL again."""

    def __init__(self, path: Path) -> None:
        ensure_private(path)
        with path.open("r+b", buffering=0) as file:
            # Writing it here finds a full disk, which through the map would end the process.
            kept = file.read(_SIZE)
            file.seek(0)
            file.write(kept.ljust(_SIZE, b"\0"))
            file.truncate()
            self._map = mmap.mmap(file.fileno(), _SIZE)

    def set(self, generation: int, token: bytes, end: int) -> None:
        self._map[:] = _with_checksum(_FIELDS.pack(generation, token, end))

    def close(self) -> None:
        self._map.close()
