"""The thread that scrubs the database after erasures, and shrinks it when it is quiet."""

import logging
import sqlite3
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from app.storage.sqlite import shrink
from app.storage.sqlite.database import Database
from app.storage.sqlite.rewrite import Turn, copy_of, rewrite
from app.storage.sqlite.scrub import Scrub

log = logging.getLogger("sketchd")

_QUIET_SECONDS = 2.0  # with no transaction, so that a backfill keeps the pages that it reuses
_RETRY_SECONDS = 600
# For each second that it has kept commits waiting, it leaves them alone for this many.
_REST_AFTER_SCRUB = 9
_REST_AFTER_STEP = 1
_SECONDS_AT_STOP = 2


class Upkeep:
    def __init__(self, database: Database, scrub: Scrub, without_commits: Turn) -> None:
        self._database, self._scrub, self._without_commits = database, scrub, without_commits
        self._woken, self._stopping = threading.Event(), threading.Event()
        self._held_seconds = self._retry_at = 0.0
        self._transacted_at = time.monotonic()
        self._may_have_spare = True
        copy_of(database).unlink(missing_ok=True)
        self._thread = threading.Thread(target=self._run, name="upkeep", daemon=True)
        self._thread.start()

    def note_transaction(self) -> None:
        self._transacted_at, self._may_have_spare = time.monotonic(), True

    def wake(self) -> None:
        self._woken.set()

    def _run(self) -> None:
        while not self._stopping.is_set():
            if self._scrub.is_due():
                self._scrub.run(self._turn, self._check_running)
                self._rest(_REST_AFTER_SCRUB)
                continue
            if self._may_have_spare and self._is_quiet() and time.monotonic() >= self._retry_at:
                try:
                    self._shrink()
                except (sqlite3.Error, OSError) as error:
                    log.warning("the database's files keep their free space for now: %s", error)
                    self._may_have_spare, self._retry_at = True, time.monotonic() + _RETRY_SECONDS
                self._held_seconds = 0
            self._woken.wait(_QUIET_SECONDS / 2)
            self._woken.clear()

    def _is_quiet(self) -> bool:
        return time.monotonic() - self._transacted_at > _QUIET_SECONDS

    def _shrink(self) -> None:
        with self._turn():
            self._may_have_spare = False
            needs_rewrite = shrink.needs_rewrite(self._database)
            has_more = shrink.is_worthwhile(self._database)
        if needs_rewrite:
            rewrite(self._database, self._turn, self._check_running)
        while has_more and self._is_quiet() and not self._stopping.is_set():
            with self._turn():
                has_more = shrink.step(self._database)
            self._rest(_REST_AFTER_STEP)

    def _check_running(self) -> None:
        if self._stopping.is_set():
            raise InterruptedError("the server is stopping")

    @contextmanager
    def _turn(self) -> Iterator[None]:
        with self._without_commits():
            began = time.monotonic()
            try:
                yield
            finally:
                self._held_seconds += time.monotonic() - began

    def _rest(self, factor: int) -> None:
        self._stopping.wait(factor * self._held_seconds)
        self._held_seconds = 0

    def stop(self) -> None:
        """A scrub that is under way is left for the next start."""
        self._stopping.set()
        self.wake()
        self._thread.join()
        self._scrub.stop()

    def shrink_briefly(self) -> None:
        """For a clean stop. What is left over is given back after the next start."""
        deadline = time.monotonic() + _SECONDS_AT_STOP
        with self._without_commits(), suppress(sqlite3.Error):
            while time.monotonic() < deadline and shrink.step(self._database):
                pass
