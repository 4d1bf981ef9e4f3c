"""Reads a pipe in large pieces while it is fast, and without delay while it trickles."""

import io
import os
import select
import stat
import time
from collections.abc import Iterator
from contextlib import suppress
from typing import IO, Any

PATIENCE_SECONDS = 0.2
_TAIL_BYTES = 2**12


class _Gathered(io.RawIOBase):
    """Gathers a pipe's small writes, for up to `PATIENCE_SECONDS` after the first."""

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
    """Wraps a pipe so that `arrived` gives large pieces. Nothing may have been read from it yet."""
    try:
        is_stored = stat.S_ISREG(os.fstat(file.fileno()).st_mode)
    except (OSError, ValueError):
        return file
    return file if is_stored or os.name != "posix" else io.BufferedReader(_Gathered(file.fileno()))


def arrived(stream: IO[bytes], most: int) -> bytes:
    """Waits for some bytes, but not for all of `most`. Gives none only at the end."""
    data: bytes = getattr(stream, "read1", stream.read)(most)
    return data


def arrived_lines(stream: IO[bytes], most: int) -> bytes:
    """As `arrived`, but ends a stored file's piece at a line end, which spares a copy later."""
    file = getattr(stream, "raw", None)
    if most > _TAIL_BYTES and isinstance(file, io.FileIO) and os.name == "posix":
        with suppress(OSError):  # as from a pipe
            tail = os.pread(file.fileno(), _TAIL_BYTES, stream.tell() + most - _TAIL_BYTES)
            most -= _TAIL_BYTES - (tail.rfind(b"\n") + 1 or _TAIL_BYTES)
    return arrived(stream, most)


class _Joined(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._held = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._held = self._held or memoryview(next(filter(None, self._pieces), b""))
        size = min(len(buffer), len(self._held))
        buffer[:size], self._held = self._held[:size], self._held[size:]
        return size


def stream_of(pieces: Iterator[bytes]) -> IO[bytes]:
    """Joins the pieces as a stream, from which `arrived` never waits for a second piece."""
    return io.BufferedReader(_Joined(pieces))
