"""Removes from the data directory what erasures, and all the commits before them, have deleted.

SQLite leaves deleted bytes in free pages, in the WAL, and in the gaps of pages whose rows it has
moved. Its `secure_delete` misses the last, and would cost every write. So a scrub rewrites the
database from its live rows instead, and other commits pay nothing.

A commit that erases also stores a setting, which stays until a scrub has ended. So a scrub that
fails or is killed is made again. One scrub serves all the erasures that came before it began.
"""

import logging
import threading
import time
from collections.abc import Callable

from app.errors import OverloadedError, StorageError
from app.storage.records import Change
from app.storage.sqlite.database import Database
from app.storage.sqlite.journal import Journal
from app.storage.sqlite.rewrite import Turn, rewrite

log = logging.getLogger("sketchd")

_SETTING = "scrub"
OWING = Change(settings=[(_SETTING, "owed")])
_RETRY_SECONDS = 60
_MOST_WAITERS = 6  # each takes up one of the 16 threads that commits need


def _unfinished(cause: object) -> str:
    return (
        f"the counts are erased, but the database's files may still have traces of them: {cause}. "
        "The server goes on trying; repeat the request to learn when it is done"
    )


class Scrub:
    def __init__(self, database: Database, journal: Journal) -> None:
        self._database, self._journal = database, journal
        found = database.writer().execute("SELECT 1 FROM settings WHERE name = ?", [_SETTING])
        self._erasures, self._scrubbed = len(found.fetchall()), 0
        self._ended = threading.Condition()
        self._failures, self._failure = 0, ""  # their number, and the last one's message
        self._retry_at = 0.0
        self._waiters = 0
        self._is_stopped = False

    def note_erasure(self) -> None:
        """Call it with each commit of `OWING`, while holding the lock on commits."""
        self._erasures += 1

    def is_due(self) -> bool:
        return self._scrubbed < self._erasures and time.monotonic() >= self._retry_at

    def wait(self, wake: Callable[[], None]) -> None:
        """Return once the erasures so far have left no trace. `wake` leads to a call of `run`."""
        with self._ended:
            if self._scrubbed >= (wanted := self._erasures):
                return
            if self._waiters >= _MOST_WAITERS:
                raise OverloadedError(_unfinished("other erasures are waiting for the same"))
            failures, self._retry_at = self._failures, 0
            self._waiters += 1
            wake()
            self._ended.wait_for(
                lambda: self._scrubbed >= wanted or self._is_stopped or self._failures > failures
            )
            self._waiters -= 1
            if self._scrubbed < wanted:
                has_failed = self._failures > failures
                raise StorageError(self._failure if has_failed else _unfinished("it is stopping"))

    def run(self, turn: Turn, check_running: Callable[[], None]) -> None:
        try:
            with turn():
                erasures = self._erasures
                self._journal.wipe()
            rewrite(self._database, turn, check_running)
            with turn():
                # The copy may have traces of an erasure that came while it was being made.
                if erasures == self._erasures:
                    self._journal.commit([Change(removed_settings=[_SETTING])])
        except Exception as error:
            with self._ended:
                self._failures, self._failure = self._failures + 1, _unfinished(error)
                self._retry_at = time.monotonic() + _RETRY_SECONDS
                self._ended.notify_all()
            log.warning("%s", self._failure)
        else:
            with self._ended:
                self._scrubbed = erasures
                self._ended.notify_all()

    def stop(self) -> None:
        with self._ended:
            self._is_stopped = True
            self._ended.notify_all()
