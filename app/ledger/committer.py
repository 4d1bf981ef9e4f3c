"""Group commit: changes that arrive while one commit is under way share the next."""

import asyncio
import queue
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager

from app.errors import StorageError
from app.storage.interface import Storage
from app.storage.records import Change
from app.telemetry.metrics import Metrics

_QUICK_SECONDS = 0.005
_Waiting = tuple[Change, asyncio.Future[None]]


class Committer:
    def __init__(self, storage: Storage, metrics: Metrics) -> None:
        self.is_failing = False
        self._queued = 0
        self._recent_seconds = _QUICK_SECONDS
        self._metrics = metrics
        self._storage = storage
        self._loop = asyncio.get_running_loop()
        self._queue: queue.SimpleQueue[_Waiting | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._run, name="committer", daemon=True)
        self._thread.start()

    def is_quick_and_idle(self) -> bool:
        return not self._queued and self._recent_seconds < _QUICK_SECONDS

    def commit_here(self, change: Change) -> None:
        """Only while quick and idle, when waking the thread costs as much as the commit."""
        began = time.perf_counter()
        try:
            self._storage.commit([change])
        except StorageError:
            self._note_failure()
            raise
        self.is_failing = False
        self._loop.call_soon(self._note_seconds, time.perf_counter() - began)  # after the reply

    async def commit(self, change: Change) -> None:
        done = self._loop.create_future()
        self._queued += 1
        self._queue.put((change, done))
        await done

    def close(self) -> None:
        self._queue.put(None)
        self._thread.join()

    def _run(self) -> None:
        while True:
            taken = [self._queue.get()]
            while not self._queue.empty():
                taken.append(self._queue.get())
            group = [waiting for waiting in taken if waiting]
            failure = self._commit([change for change, _ in group])
            self._loop.call_soon_threadsafe(self._finish, group, failure)
            if None in taken:
                return

    def _commit(self, changes: list[Change]) -> Exception | None:
        # A sweep with nothing to expire may write nothing, so its success proves nothing.
        is_sweep = all(change.expire_before is not None for change in changes)
        was_failing = self.is_failing
        try:
            with self.timing():
                self._storage.commit(changes)
        except Exception as failure:
            return failure
        self.is_failing = was_failing and is_sweep
        return None

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Note how a commit went."""
        began = time.perf_counter()
        try:
            yield
        except StorageError:
            self._note_failure()
            raise
        self._note_seconds(time.perf_counter() - began)

    def _note_failure(self) -> None:
        self.is_failing, self._recent_seconds = True, 10 * _QUICK_SECONDS
        self._metrics.failed_commits.inc()

    def _note_seconds(self, seconds: float) -> None:
        self._recent_seconds += (seconds - self._recent_seconds) / 16
        self._metrics.commit_seconds.observe(seconds)

    def _finish(self, group: list[_Waiting], failure: Exception | None) -> None:
        self._queued -= len(group)
        for _, done in group:
            if done.cancelled():
                continue
            if failure:
                done.set_exception(failure)
            else:
                done.set_result(None)
