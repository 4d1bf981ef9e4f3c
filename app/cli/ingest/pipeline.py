"""The path that all rows take, from any source to any target."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol

from app.cli.failure import CommandError, explain
from app.cli.ingest.chunks import Chunk, Cutter
from app.cli.ingest.target import Target
from app.readers.reader import Reader


class Progress(Protocol):
    """The record of how far a run has come, from which a later run can go on."""

    def cut(self, cutter: Cutter) -> Iterator[Chunk]:
        """Takes the requests that are ready. The pipeline sends what is left at the end."""

    def record(self, request: Chunk, send: Callable[[str], None]) -> None:
        """Calls `send` with the request's idempotency key, and keeps the outcome."""

    def account(self, error: BaseException, problem: str) -> str:
        """The message for a run that stopped: its problem, what went in, and how to go on."""


class Pipeline:
    def __init__(self, target: Target, progress: Progress) -> None:
        self._target, self._progress = target, progress
        self._cutter, self._held_since = Cutter(), 0.0

    def feed(self, reader: Reader) -> None:
        """Sends all the rows of one file, or of one range of a log."""
        self._cutter = cutter = Cutter()
        for chunk in self._target.read(reader):
            if not cutter.takes(chunk):
                self.flush()
            if not cutter.size:
                self._held_since = time.monotonic()
            cutter.add(chunk)
            for request in self._progress.cut(cutter):
                self.send(request)
        self.flush()
        self._target.skipped += reader.skipped
        self._target.tell_of_skipped()

    def flush(self, after_seconds: float = 0) -> None:
        """Sends the rows that do not fill a request, if they have waited so long."""
        if self._cutter.size and time.monotonic() - self._held_since >= after_seconds:
            self.send(self._cutter.take(self._cutter.size))

    def send(self, request: Chunk) -> None:
        self._progress.record(request, lambda key: self._target.send(request, key))
        self._held_since = time.monotonic()

    @contextmanager
    def running(self) -> Iterator["Stop"]:
        """Handles SIGINT and SIGTERM, and adds an account of the progress to any failure."""
        stop = Stop()
        is_main = threading.current_thread() is threading.main_thread()
        before = {
            each: signal.signal(each, stop.handle)
            for each in (signal.SIGINT, signal.SIGTERM)
            if is_main and signal.getsignal(each) != signal.SIG_IGN
        }
        try:
            yield stop
        except (Exception, KeyboardInterrupt) as error:
            if (failure := explain(error)) is None:
                raise
            message = self._progress.account(error, str(failure))
            raise CommandError(message, failure.exit_code) from None
        finally:
            for each, handler in before.items():
                signal.signal(each, handler)


class Stop:
    """While `is_patient`, the first signal is only noted. Any other raises KeyboardInterrupt."""

    is_patient = is_asked = False

    def handle(self, *_: object) -> None:
        if self.is_asked or not self.is_patient:
            raise KeyboardInterrupt
        self.is_asked = True
