"""Starts groups of writes in threads, and takes their results back on the event loop.

A turn takes the small writes of every name and commits them together. A large write gets a commit
of its own beside the turn. No read sees a sketch from when a write takes it until that is on disk.
"""

import asyncio
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

from app.ledger.cache import Cache
from app.ledger.committer import Commit, Committed, Committer, finish
from app.ledger.named import LARGE_BYTES, LIGHT_WORK, NamedSketch
from app.ledger.schedule import Group, Schedule, resolve
from app.ledger.writes import Write, sketches_among

# About a millisecond's worth.
_SMALL_BYTES = 2**18
_SMALL_NAMES = 64
# The loop waits this long for a turn if the last took no longer, since trading the GIL costs more.
_QUICK_SECONDS = 0.004
# A turn that takes longer, on a slow disk or another replica's lock, no longer holds back the next.
_OVERDUE_SECONDS = 0.02
_MOST_POLLS = 3
# Their own, so that writes stuck on a disk leave the threads of reads free.
_THREADS = 16


class Turns:
    def __init__(self, schedule: Schedule, cache: Cache, committer: Committer) -> None:
        self.threads = ThreadPoolExecutor(_THREADS, "writer")
        self._schedule = schedule
        self._cache = cache
        self._committer = committer
        self._loop = asyncio.get_running_loop()
        self._turn: Group | None = None
        self._are_quick = False

    def advance(self, seen: int = 0, polls: int = 0) -> None:
        """While requests keep coming, look for more first: a fuller turn shares its sync wider."""
        waiting = len(self._schedule.waiting)
        if waiting > max(seen, 1) and polls < _MOST_POLLS:
            self._loop.call_soon(self.advance, waiting, polls + 1)
            return
        for group in self._schedule.advance(self._is_small, turn_is_free=self._turn is None):
            self._start(group)

    def _is_small(self, write: Write) -> bool:
        if write.alone or write.size > _SMALL_BYTES or len(write.names) > _SMALL_NAMES:
            return False
        for name in write.names:
            named = self._cache.get(name)
            if named and _takes_long_snapshot(named, write.size // len(write.names)):
                return False
        return True

    def _start(self, group: Group) -> None:
        writes, began = [job.write for job in group.writes], time.perf_counter()
        cached = self._cache.those_of(group.names)
        copied = [] if group.is_turn or writes[0].alone else _to_copy(writes, cached)
        commit = self._committer.commit_group(writes, cached, copied)
        if group.is_turn and not self._committer.is_shared and _are_light(writes, cached):
            next(commit, None)  # here, where their bytes are still in the processor's cache
        running = self.threads.submit(self._commit, commit, writes, cached, copied)
        if group.is_turn:
            try:
                committed = running.result(_QUICK_SECONDS if self._are_quick else 0)
            except TimeoutError:
                self._turn = group
                self._loop.call_later(_OVERDUE_SECONDS, self._end_turn, group)
            else:
                return self._finish(group, began, copied, committed)
        running.add_done_callback(
            lambda done: self._loop.call_soon_threadsafe(
                self._finish, group, began, copied, done.result()
            )
        )

    def _commit(
        self, commit: Commit, writes: list[Write], cached: dict[str, NamedSketch], copied: list[str]
    ) -> Committed:
        """A write that takes a long snapshot works on a copy, while the original answers reads."""
        if copied:
            try:
                cached |= {name: cached[name].copy() for name in copied}
            except MemoryError as error:
                return Committed(dict.fromkeys(writes, error), {})
            finally:
                self._loop.call_soon_threadsafe(self._schedule.release, copied)
        return finish(commit)

    def _finish(self, group: Group, began: float, copied: list[str], committed: Committed) -> None:
        if group.is_turn:
            self._are_quick = time.perf_counter() - began < _QUICK_SECONDS
            self._end_turn(group)
        for job in group.writes:
            resolve(job.reply, committed.outcomes[job.write])
        group.writes.clear()  # the timer still holds the group
        for name in group.names:
            self._cache.put(name, committed.sketches.get(name))
        self._schedule.being_written -= group.names
        self._schedule.release(group.names.difference(copied))
        self._cache.trim()

    def _end_turn(self, group: Group) -> None:
        if self._turn is group:
            self._turn = None
            self._schedule.wake()


def _are_light(writes: list[Write], cached: dict[str, NamedSketch]) -> bool:
    """Whether they can be applied in about a millisecond, with nothing but memory."""
    work = 0
    for write in writes:
        if write.keys is None or write.request_key:
            return False
        for name in write.names if len(write.names) == 1 else sketches_among(write.names):
            named = cached.get(name)
            if named is None or named.sums or named.charged_bytes > LARGE_BYTES:
                return False
            work += write.keys * named.own.work_per_key
    return work <= LIGHT_WORK


def _takes_long_snapshot(named: NamedSketch, entry_bytes: int) -> bool:
    return named.charged_bytes > LARGE_BYTES and named.snapshot_is_due(entry_bytes)


def _to_copy(writes: list[Write], cached: dict[str, NamedSketch]) -> list[str]:
    sizes = Counter[str]()
    for write in writes:
        for name in cached.keys() & write.names:
            sizes[name] += write.size // len(write.names)
    return [name for name, size in sizes.items() if _takes_long_snapshot(cached[name], size)]
