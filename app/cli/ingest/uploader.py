"""The path that all rows take from any source to any sink: they are read, cut and sent."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from app.cli.failure import CommandError, explain, handling_interrupts
from app.cli.ingest.chunks import Chunk, Cutter
from app.cli.ingest.sink import Sink
from app.readers.reader import Reader


class ProgressRecord(Protocol):
    """The record of how far a run has come, from which a later run can go on."""

    def cut(self, cutter: Cutter) -> Iterator[Chunk]:
        """Takes the requests that are ready. The uploader sends what is left at the end."""

    def record(self, request: Chunk, send: Callable[[str], None]) -> None:
        """Calls `send` with the request's idempotency key, and keeps the outcome."""

    def account(self, error: BaseException, problem: str) -> str:
        """The message for a run that stopped: its problem, what went in, and how to go on."""


class Uploader:
    def __init__(self, sink: Sink, progress: ProgressRecord) -> None:
        self._sink, self._progress = sink, progress
        self._cutter, self._held_since = Cutter(), 0.0

    def feed(self, reader: Reader) -> None:
        """Sends all the rows of one file, or of one range of a log."""
        self._cutter = cutter = Cutter()
        for chunk in self._sink.read(reader):
            if not cutter.takes(chunk):
                self.flush()
            if not cutter.size:
                self._held_since = time.monotonic()
            cutter.add(chunk)
            for request in self._progress.cut(cutter):
                self.send(request)
        self.flush()
        self._sink.skipped += reader.skipped
        self._sink.tell_of_skipped()

    def flush(self, after_seconds: float = 0) -> None:
        """Sends the rows that do not fill a request, if they have waited so long."""
        if self._cutter.size and time.monotonic() - self._held_since >= after_seconds:
            self.send(self._cutter.take(self._cutter.size))

    def send(self, request: Chunk) -> None:
        self._progress.record(request, lambda key: self._sink.send(request, key))
        self._held_since = time.monotonic()

    @contextmanager
    def running(self) -> Iterator["Stop"]:
        """Handles SIGINT and SIGTERM, and adds an account of the progress to any failure."""
        stop = Stop()
        with handling_interrupts(stop.handle):
            try:
                yield stop
            except (Exception, KeyboardInterrupt) as error:
                if (failure := explain(error)) is None:
                    raise
                message = self._progress.account(error, str(failure))
                raise CommandError(message, failure.exit_code) from None


class Stop:
    """While `is_patient`, the first signal is only noted. Any other raises KeyboardInterrupt."""

    is_patient = is_asked = False

    def handle(self, *_: object) -> None:
        if self.is_asked or not self.is_patient:
            raise KeyboardInterrupt
        self.is_asked = True
