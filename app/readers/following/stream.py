"""A log as one endless stream, for a reader that keeps nothing between runs."""

import codecs
import io
import time
from collections.abc import Callable, Sequence
from typing import IO, Any

from app.readers.following.files import Range
from app.readers.following.log import POLL_SECONDS, Log
from app.readers.following.ranges import RangeReader
from app.readers.options import FileError, ReadOptions


def followed(
    names: str | Sequence[str],
    note: Callable[[str], None],
    options: ReadOptions,
    wanted: Sequence[str],
) -> IO[bytes]:
    """Whole rows from the files' start, and then as they come, through rotation and truncation.

    `read1` gives what there is. With the `options` and columns that it will be read with, a table
    has its header only once.
    """
    ranges = RangeReader("", options, wanted, note)  # each range names its own file
    log = Log(names, note, whole_rows=ranges.whole_rows if wanted else ranges.whole_lines)
    return io.BufferedReader(_Lines(log, ranges if wanted else None))


class _Lines(io.RawIOBase):
    def __init__(self, log: Log, ranges: RangeReader | None) -> None:
        self._log, self._ranges = log, ranges
        self._held = memoryview(b"")
        self._has_begun = False
        self._names: list[bytes] | None = None
        self._fields = b""  # the latest line that was given which names a W3C log's columns

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._held:
            if lines := self._log.take():
                text = self._as_one_file(lines)
                self._held = memoryview(text + b"\n" * (text[-1:] not in b"\n"))
            else:
                time.sleep(POLL_SECONDS)
        size = min(len(buffer), len(self._held))
        buffer[:size], self._held = self._held[:size], self._held[size:]
        return size

    def _as_one_file(self, lines: Range) -> bytes:
        text = lines.text
        if lines.first_line == 1 and self._has_begun:
            text = text.removeprefix(codecs.BOM_UTF8)
        self._has_begun = True
        if self._ranges is None:
            return text
        # The lines before these may have been another file's, with other columns.
        if lines.fields != self._fields:
            text = lines.fields + text
        self._fields = lines.split(len(lines.text))[1].fields
        if lines.first_line > 1:
            return text
        header = self._ranges.table_header(lines)
        names = header.removeprefix(codecs.BOM_UTF8).strip().splitlines()[-1:]
        if self._names is None:
            self._names = names
            return text
        if names != self._names:
            raise FileError(
                f"{lines.file} has another header than the file before it; follow it by itself"
            )
        return lines.text[len(header) :] if header else text

    def close(self) -> None:
        self._log.close()
        super().close()
