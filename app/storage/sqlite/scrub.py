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
from concurrent.futures import Future

from app.errors import StorageError
from app.storage.records import Change
from app.storage.sqlite.database import Database
from app.storage.sqlite.journal import Journal
from app.storage.sqlite.rewrite import Turn, rewrite

log = logging.getLogger("sketchd")

_SETTING = "scrub"
OWING = Change(settings=[(_SETTING, "owed")])
_RETRY_SECONDS = 60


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
        self._lock = threading.Lock()
        self._awaited: dict[int, Future[None]] = {}  # by the number of erasures to be scrubbed
        self._retry_at = 0.0
        self._is_stopped = False

    def note_erasure(self) -> None:
        """Call it with each commit of `OWING`, while holding the lock on commits."""
        self._erasures += 1

    def is_due(self) -> bool:
        return self._scrubbed < self._erasures and time.monotonic() >= self._retry_at

    def when_done(self) -> Future[None]:
        """It ends once the erasures so far have left no trace, or a scrub has failed."""
        done: Future[None] = Future()
        done.set_running_or_notify_cancel()  # Waiters share it, so none of them may cancel it.
        with self._lock:
            if self._scrubbed >= (wanted := self._erasures):
                done.set_result(None)
            elif self._is_stopped:
                done.set_exception(StorageError(_unfinished("it is stopping")))
            else:
                self._retry_at = 0
                return self._awaited.setdefault(wanted, done)
        return done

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
            log.warning("%s", _unfinished(error))
            with self._lock:
                self._retry_at = time.monotonic() + _RETRY_SECONDS
                self._fail_waiters(error)
        else:
            with self._lock:
                self._scrubbed = erasures
                for wanted in [each for each in self._awaited if each <= erasures]:
                    self._awaited.pop(wanted).set_result(None)

    def stop(self) -> None:
        with self._lock:
            self._is_stopped = True
            self._fail_waiters("it is stopping")

    def _fail_waiters(self, cause: object) -> None:
        while self._awaited:
            self._awaited.popitem()[1].set_exception(StorageError(_unfinished(cause)))
