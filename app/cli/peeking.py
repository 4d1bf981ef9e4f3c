"""Looks at the start of a file or a pipe, and leaves all of it to be read."""

import io
import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from app.readers.pipes import arrived, prompt


class Peekable:
    """`stream` is what to read in the end. It stays None while `path` can just be opened again."""

    def __init__(self, path: str, stream: IO[bytes] | None = None) -> None:
        self.path, self.stream = path, stream
        self._opened: IO[bytes] | None = None

    @contextmanager
    def peeking(self) -> Iterator[IO[bytes]]:
        if self.stream is None and self.path != "-" and os.path.isfile(self.path):
            with open(self.path, "rb") as file:
                yield file
            return
        if self.stream is None:
            self._opened = None if self.path == "-" else open(self.path, "rb")  # noqa: SIM115
            self.stream = prompt(self._opened or sys.stdin.buffer)
        if self.stream.seekable():
            position = self.stream.tell()
            yield self.stream
            self.stream.seek(position)
            return
        seen = bytearray()
        yield io.BufferedReader(_Recorded(self.stream, seen))
        self.stream = io.BufferedReader(_Replayed(self.stream, seen))

    def close(self) -> None:
        if self._opened:
            self._opened.close()


class _Recorded(io.RawIOBase):
    """A pipe that adds whatever is read from it to `seen`."""

    def __init__(self, pipe: IO[bytes], seen: bytearray) -> None:
        self._pipe, self._seen = pipe, seen

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        data = self._take(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def _take(self, most: int) -> bytes:
        data = arrived(self._pipe, most)
        self._seen += data
        return data


class _Replayed(_Recorded):
    """A pipe, with what was `seen` of it put back."""

    def _take(self, most: int) -> bytes:
        data = bytes(self._seen[:most]) or arrived(self._pipe, most)
        del self._seen[:most]
        return data
