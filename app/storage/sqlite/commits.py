"""Sends each commit to the journal or to SQLite, and decides which commits wait for which.

SQLite takes one transaction at a time. A short one also takes what the journal holds, so the
journal waits for it. Before a long one the journal is emptied, and it then takes records beside
that transaction. Those are of other sketches, since a sketch has one commit under way at most.
"""

import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial

from app.storage.records import Change
from app.storage.sqlite.journal import Journal, Transact, fits_in_journal

# A transaction of this size takes a few milliseconds, and a row takes as long as this many bytes.
_LONG_BYTES, _ROW_BYTES = 2**20, 2**12


@dataclass(slots=True)
class _WaitingCommit:
    changes: Sequence[Change]
    outcome: bool | Exception | None = None


class SharedCommits:
    """Threads that commit while a commit is under way share the next commit, and so its sync."""

    def __init__(self, commit: Callable[[Sequence[Change]], bool]) -> None:
        """`commit` says whether it has stored the changes."""
        self._commit = commit
        self._waiting: deque[_WaitingCommit] = deque()
        self.lock = threading.Lock()

    def commit(self, changes: Sequence[Change]) -> bool:
        self._waiting.append(ours := _WaitingCommit(changes))
        with self.lock:
            if ours.outcome is None:
                taken = [self._waiting.popleft() for _ in range(len(self._waiting))]
                outcome: bool | Exception
                try:
                    outcome = self._commit([change for each in taken for change in each.changes])
                except Exception as error:
                    outcome = error
                for each in taken:
                    each.outcome = outcome
        if isinstance(ours.outcome, Exception):
            raise ours.outcome
        return bool(ours.outcome)


class Commits:
    def __init__(
        self,
        journal: Journal,
        transact: Transact,
        before_transaction: Callable[[Sequence[Change]], Sequence[Change]],
        on_stored: Callable[[Sequence[Change]], None],
    ) -> None:
        """`before_transaction` may add changes. No two calls of it or of `transact` overlap."""
        self._journal, self._transact = journal, transact
        self._before_transaction, self._on_stored = before_transaction, on_stored
        # Whoever needs both locks takes that of the transactions first.
        self._transactions = SharedCommits(self._to_database)
        self._records = SharedCommits(self._to_journal)

    def commit(self, changes: Sequence[Change]) -> None:
        if not (all(map(fits_in_journal, changes)) and self._records.commit(changes)):
            self._transactions.commit(changes)

    def begin_record(self, change: Change) -> Callable[[], bool] | None:
        """The sync that stores the change, if the journal can take it now. This never blocks."""
        if not self._records.lock.acquire(blocking=False):
            return None
        record = None
        try:
            record = self._journal.record_of([change])
        finally:
            if record is None:
                self._records.lock.release()
        return None if record is None else partial(self._end_record, change, record)

    def _end_record(self, change: Change, record: bytes) -> bool:
        try:
            return self._append([change], record)
        finally:
            self._records.lock.release()

    @contextmanager
    def held_back(self) -> Iterator[None]:
        """No commit is under way within it."""
        with self._transactions.lock, self._records.lock:
            yield

    def _to_journal(self, changes: Sequence[Change]) -> bool:
        record = self._journal.record_of(changes)
        return record is not None and self._append(changes, record)

    def _append(self, changes: Sequence[Change], record: bytes) -> bool:
        if is_durable := self._journal.append(changes, record):
            self._on_stored(changes)
        return is_durable

    def _to_database(self, changes: Sequence[Change]) -> bool:
        changes = self._before_transaction(changes)
        if _take_long(changes):
            self._beside_journal(changes)
        else:
            with self._records.lock:
                self._journal.commit(changes)
        self._on_stored(changes)
        return True

    def _beside_journal(self, changes: Sequence[Change]) -> None:
        with self._records.lock:
            self._journal.empty()
        try:
            self._transact(changes)
        except BaseException:
            with self._records.lock:
                self._journal.suspend()
            raise


def _take_long(changes: Sequence[Change]) -> bool:
    """Drops do not count, since on a full disk there may be no room to empty the journal first."""
    size = 0
    for change in changes:
        if change.bucket_parts:  # Their size is not known.
            return True
        blobs = [data for _, _, data in change.entries]
        blobs += [each.data or b"" for _, each in change.snapshots]
        blobs += [each.data or b"" for _, each in change.shares]
        blobs += [each.data for _, each in change.increments]
        blobs += [data for _, data in change.final_pushes]
        size += sum(map(len, blobs)) + _ROW_BYTES * (len(blobs) + len(change.expiries))
    return size >= _LONG_BYTES
