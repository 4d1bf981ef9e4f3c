"""Files and pipes as a source. A pipe is sent as it trickles, and a signal loses none of it."""

import io
import os
import select
import stat
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager, nullcontext
from functools import partial
from typing import IO, Any

from app.cli.ingest.checkpoint import Checkpoint
from app.cli.ingest.sink import Sink
from app.cli.ingest.uploader import Stop, Uploader
from app.cli.reading import Peekable, reading
from app.readers.options import FileError

_TICK_SECONDS = 0.15
_HOLD_SECONDS = 0.3  # how long the rows of a pipe wait for more to fill their request
_LAST_BYTES = 2**20  # the most that a pipe holds; a writer that goes on is not waited for


def send_files(paths: list[str], sink: Sink, checkpoint: Checkpoint) -> None:
    uploader = Uploader(sink, checkpoint)
    tick = partial(uploader.flush, _HOLD_SECONDS)
    with uploader.running() as stop:
        for path in paths:
            # A resumed run never cuts by the clock, so that a repeat of it sends the same requests.
            checkpoint.is_live = is_live = is_pipe(path) and not checkpoint.run.is_resumed
            with _piped(path, stop, tick) if is_live else nullcontext() as stream:
                try:
                    _feed(uploader, sink, path, stream)
                except (KeyboardInterrupt, FileError):
                    if is_live and not checkpoint.is_sending:  # a pipe cannot be read again
                        uploader.flush()
                    raise
            if stop.is_asked:
                raise KeyboardInterrupt
        checkpoint.finish()
        if sink.has_skipped and not sink.applied:
            raise FileError("every row was skipped")


def _feed(uploader: Uploader, sink: Sink, path: str, stream: IO[bytes] | None) -> None:
    sink.start("standard input" if path == "-" else path)
    with closing(Peekable(path, stream)) as source:
        wanted, _ = sink.columns()
        # Whole lines from a pipe count as of now, so there is no need to wait and look for a time.
        if sink.may_have_own_time and (wanted or not is_pipe(path)):
            with source.peeking() as first_rows:
                sink.look_for_own_time(first_rows)
        with reading(path, sink.options, stream=source.stream) as reader:
            uploader.feed(reader)


def is_pipe(path: str) -> bool:
    try:
        mode = os.stat(sys.stdin.fileno() if path == "-" else path).st_mode
    except (OSError, ValueError, AttributeError):
        return False
    return not (stat.S_ISREG(mode) or stat.S_ISDIR(mode))


@contextmanager
def _piped(path: str, stop: Stop, tick: Callable[[], None]) -> Iterator[IO[bytes]]:
    """Open a pipe that calls `tick` while it waits, and raises KeyboardInterrupt once stopped."""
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
        # Reporting an end of file here would make a key of a half-written line.
        if self._left <= 0 or not (size := self._gather(buffer)):
            raise KeyboardInterrupt
        self._left -= size
        return size

    def _gather(self, buffer: Any) -> int:
        """Read all that arrives within a tick, so that a fast pipe is read in large blocks."""
        view, size, deadline = memoryview(buffer), 0, time.monotonic() + _TICK_SECONDS
        while size < len(view) and not self._has_ended:
            wait = deadline - time.monotonic()
            if size and wait <= 0:
                break
            if not select.select([self._descriptor], [], [], max(wait, 0))[0]:
                break
            count = os.readv(self._descriptor, [view[size:]])
            size, self._has_ended = size + count, not count
        return size
