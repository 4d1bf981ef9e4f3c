"""Reads a pipe in large pieces while it is fast, and without delay while it trickles."""

import io
import os
import select
import stat
import time
from contextlib import suppress
from typing import IO, Any

PATIENCE_SECONDS = 0.2
_TAIL_BYTES = 2**12


class _Gathered(io.RawIOBase):
    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._has_ended = self._was_interrupted = False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        if self._was_interrupted:
            raise KeyboardInterrupt
        view, size, deadline = memoryview(buffer), 0, None
        try:
            while size < len(view) and not self._has_ended:
                wait = None if deadline is None else deadline - time.monotonic()
                if wait is not None and wait <= 0:
                    break
                if select.select([self._descriptor], [], [], wait)[0]:
                    count = os.readv(self._descriptor, [view[size:]])
                    size, self._has_ended = size + count, not count
                    deadline = deadline or time.monotonic() + PATIENCE_SECONDS
        except KeyboardInterrupt:
            if not size:
                raise
            self._was_interrupted = True  # what has arrived is handed over first
        return size


def prompt(file: IO[bytes]) -> IO[bytes]:
    """The file, of which nothing has been read, such that `arrived` gives it in good pieces."""
    try:
        is_stored = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
    except (OSError, ValueError):
        return file
    return file if is_stored or os.name != "posix" else io.BufferedReader(_Gathered(file.fileno()))


def arrived(stream: IO[bytes], most: int) -> bytes:
    """Waits for some bytes, but not for `most`. Empty at the end."""
    data: bytes = getattr(stream, "read1", stream.read)(most)
    return data


def arrived_lines(stream: IO[bytes], most: int) -> bytes:
    """As `arrived`, but a stored file's piece ends with a line if it can, which spares a copy."""
    file = getattr(stream, "raw", None)
    if most > _TAIL_BYTES and isinstance(file, io.FileIO) and os.name == "posix":
        with suppress(OSError):  # as from a pipe
            tail = os.pread(file.fileno(), _TAIL_BYTES, stream.tell() + most - _TAIL_BYTES)
            most -= _TAIL_BYTES - (tail.rfind(b"\n") + 1 or _TAIL_BYTES)
    return arrived(stream, most)
