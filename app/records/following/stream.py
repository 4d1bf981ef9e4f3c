"""A log as one endless stream, for a reader that keeps nothing between runs."""

import io
import time
from collections.abc import Callable, Sequence
from typing import IO, Any

from app.records.following.files import Range
from app.records.following.log import POLL_SECONDS, Log
from app.records.following.ranges import RangeReader
from app.records.options import FileError, ReadOptions


def followed(
    path: str,
    note: Callable[[str], None] = lambda _: None,
    options: ReadOptions | None = None,
    wanted: Sequence[str] = (),
) -> IO[bytes]:
    """Whole lines from the file's start, and then as they come, through rotation and truncation.

    `read1` gives what there is. With the `options` and columns that it will be read with, a table
    has its header only once.
    """
    ranges = RangeReader(path, options, wanted, note) if options and wanted else None
    log = Log(path, note, whole_rows=ranges.whole_rows if ranges else None)
    return io.BufferedReader(_Lines(log, ranges))


class _Lines(io.RawIOBase):
    def __init__(self, log: Log, ranges: RangeReader | None) -> None:
        self._log, self._ranges = log, ranges
        self._held = memoryview(b"")
        self._names: list[bytes] | None = None

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._held:
            if lines := self._log.take():
                text = self._without_repeated_header(lines)
                self._held = memoryview(text + b"\n" * (text[-1:] not in b"\n"))
            else:
                time.sleep(POLL_SECONDS)
        size = min(len(buffer), len(self._held))
        buffer[:size], self._held = self._held[:size], self._held[size:]
        return size

    def _without_repeated_header(self, lines: Range) -> bytes:
        if lines.first_line > 1 or self._ranges is None:
            return lines.text
        header = self._ranges.table_header(lines)
        names = header.strip().splitlines()[-1:]
        if self._names is None:
            self._names = names
            return lines.text
        if names != self._names:
            raise FileError("it was rotated, and the new file has another header; start again")
        return lines.text[len(header) :]

    def close(self) -> None:
        self._log.close()
        super().close()
