"""Reading a pipe that trickles, and stopping at a signal with nothing lost."""

import io
import os
import select
import signal
import stat
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import IO, Any

_TICK_SECONDS = 0.15
_LAST_BYTES = 2**20  # the most that a pipe holds; a writer that goes on is not waited for


class Stop:
    """The first SIGINT or SIGTERM is only noted, if `is_patient`. A second is raised at once."""

    def __init__(self, is_patient: bool) -> None:
        self.is_patient, self.is_asked = is_patient, False

    def handle(self, *_: object) -> None:
        if self.is_asked or not self.is_patient:
            raise KeyboardInterrupt
        self.is_asked = True


@contextmanager
def stopping(is_patient: bool = False) -> Iterator[Stop]:
    stop = Stop(is_patient)
    is_main = threading.current_thread() is threading.main_thread()
    heeded = [
        each
        for each in (signal.SIGINT, signal.SIGTERM)
        if is_main and signal.getsignal(each) != signal.SIG_IGN
    ]
    before = {each: signal.signal(each, stop.handle) for each in heeded}
    try:
        yield stop
    finally:
        for each, handler in before.items():
            signal.signal(each, handler)


def is_pipe(path: str) -> bool:
    try:
        mode = os.stat(sys.stdin.fileno() if path == "-" else path).st_mode
    except (OSError, ValueError, AttributeError):
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


@contextmanager
def piped(path: str, stop: Stop, tick: Callable[[], None]) -> Iterator[IO[bytes]]:
    """Calls `tick` often, also while it waits. Once stopped, it ends with KeyboardInterrupt."""
    with nullcontext(sys.stdin.buffer) if path == "-" else open(path, "rb") as file:
        stop.is_patient = True
        try:
            yield io.BufferedReader(_Pipe(file.fileno(), stop, tick))
        finally:
            stop.is_patient = False


class _Pipe(io.RawIOBase):
    def __init__(self, descriptor: int, stop: Stop, tick: Callable[[], None]) -> None:
        self._descriptor, self._stop, self._tick = descriptor, stop, tick
        self._left, self._has_ended = _LAST_BYTES, False

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        while not self._stop.is_asked:
            self._tick()
            if (size := self._gather(buffer)) or (self._has_ended and not self._stop.is_asked):
                return size
        # Not an end of file, which would make a key of a half-written line.
        if self._left <= 0 or not (size := self._gather(buffer)):
            raise KeyboardInterrupt
        self._left -= size
        return size

    def _gather(self, buffer: Any) -> int:
        """What arrives within a tick, so that a fast pipe is still read in large blocks."""
        view, size, deadline = memoryview(buffer), 0, time.monotonic() + _TICK_SECONDS
        while size < len(view) and not self._has_ended:
            wait = deadline - time.monotonic()
            if (size and wait <= 0) or not select.select([self._descriptor], [], [], max(wait, 0))[
                0
            ]:
                break
            count = os.readv(self._descriptor, [view[size:]])
            size, self._has_ended = size + count, not count
        return size
