"""A log as one endless stream, for a reader that keeps nothing between runs."""

import io
import time
from collections.abc import Callable
from typing import IO, Any

from app.records.following.log import POLL_SECONDS, Log


def followed(
    path: str,
    on_note: Callable[[str], None] | None = None,
    on_idle: Callable[[], None] | None = None,
) -> IO[bytes]:
    """Whole lines from the file's start, and then as they come, through rotation and truncation.

    `read1` gives what there is. `on_idle` is called several times a second while it waits.
    """
    return io.BufferedReader(_Lines(Log(path, on_note or (lambda _: None)), on_idle))


class _Lines(io.RawIOBase):
    def __init__(self, log: Log, on_idle: Callable[[], None] | None) -> None:
        self._log, self._on_idle = log, on_idle
        self._held = memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._held:
            self._held = memoryview(self._next())
        size = min(len(buffer), len(self._held))
        buffer[:size], self._held = self._held[:size], self._held[size:]
        return size

    def _next(self) -> bytes:
        while (lines := self._log.take()) is None:
            if self._on_idle:
                self._on_idle()
            time.sleep(POLL_SECONDS)
        return lines.text if lines.text.endswith(b"\n") else lines.text + b"\n"

    def close(self) -> None:
        self._log.close()
        super().close()
