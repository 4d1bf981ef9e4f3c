"""Starts groups of writes, and leaves to threads whatever may block or take long.

A turn takes the small writes of every name and commits them together. A large write gets a commit
of its own beside the turn. No read sees a sketch from when a write takes it until that is on disk.
"""

import asyncio
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import NamedTuple

from app.ledger.cache import Cache
from app.ledger.committer import Commit, Committed, Committer, finish
from app.ledger.named import LARGE_BYTES, LIGHT_WORK, NamedSketch
from app.ledger.schedule import Group, Schedule, resolve
from app.ledger.syncer import Syncer
from app.ledger.writes import Write, is_sketch

# About a millisecond's worth.
_SMALL_BYTES = 2**18
_SMALL_NAMES = 64
# The loop waits this long for a turn if the last took no longer, since trading the GIL costs more.
_QUICK_SECONDS = 0.004
# A turn that takes longer, on a slow disk or another replica's lock, no longer holds back the next.
_OVERDUE_SECONDS = 0.02
_MOST_POLLS = 8
_GAP_SECONDS = 0.0003  # about a sync
# Their own, so that writes stuck on a disk leave the threads of reads free.
_THREADS = 16


class _Work(NamedTuple):
    """A group whose commit is under way."""

    group: Group
    writes: list[Write]
    cached: dict[str, NamedSketch]
    copied: list[str]
    commit: Commit
    began: float


class Turns:
    def __init__(self, schedule: Schedule, cache: Cache, committer: Committer) -> None:
        self.threads = ThreadPoolExecutor(_THREADS, "writer")
        self.syncer = Syncer()
        self._schedule = schedule
        self._cache = cache
        self._committer = committer
        self._loop = asyncio.get_running_loop()
        self._turn: Group | None = None
        self._are_quick = False
        self._expected = 0

    def advance(self, seen: int = 0, polls: int = 0, last_arrival: float = 0) -> None:
        """A fuller turn shares its sync wider. So look for more while requests keep coming, and
        wait a moment for as many as lately, since those just answered are likely to send again."""
        arrivals, now = self._schedule.arrivals, time.perf_counter()
        last_arrival = now if arrivals > seen else last_arrival
        if arrivals < self._expected and now - last_arrival < _GAP_SECONDS:
            self._loop.call_soon(self.advance, arrivals, polls, last_arrival)
        elif arrivals > max(seen, 1) and polls < _MOST_POLLS:
            self._loop.call_soon(self.advance, arrivals, polls + 1, last_arrival)
        else:
            lately, self._expected = self._expected * 15 // 16, 0
            for group in self._schedule.advance(self._is_small, turn_is_free=self._turn is None):
                if group.is_turn:
                    self._expected = max(arrivals, lately)
                self._start(group)

    def _is_small(self, write: Write) -> bool:
        if write.alone or write.size > _SMALL_BYTES or len(write.names) > _SMALL_NAMES:
            return False
        for name in write.names:
            named = self._cache.get(name)
            is_large = named and named.charged_bytes > LARGE_BYTES
            if named and is_large and named.snapshot_is_due(write.size // len(write.names)):
                return False
        return True

    def _start(self, group: Group) -> None:
        writes, began = [job.write for job in group.writes], time.perf_counter()
        cached = self._cache.those_of(group.names)
        copied = [] if group.is_turn or writes[0].alone else _to_copy(writes, cached)
        commit = self._committer.commit_group(writes, cached, copied)
        work = _Work(group, writes, cached, copied, commit, began)
        patience = _QUICK_SECONDS if group.is_turn and self._are_quick else 0
        if group.is_turn and not self._committer.is_shared and _are_light(writes, cached):
            self._go_on_here(work, patience)  # where their bytes are in the processor's cache
        else:
            self._go_on_in_thread(work, patience)
        if group.is_turn and group.writes:
            self._turn = group
            self._loop.call_later(_OVERDUE_SECONDS, self._end_turn, group)

    def _go_on_here(self, work: _Work, patience: float = 0) -> None:
        try:
            while call := next(work.commit):
                if not self.syncer.call(call, patience, partial(self._go_on_here, work)):
                    return None
        except StopIteration as end:
            return self._finish(work, end.value)
        return self._go_on_in_thread(work, patience)

    def _go_on_in_thread(self, work: _Work, patience: float) -> None:
        running = self.threads.submit(self._commit, work)
        try:
            committed = running.result(patience)
        except TimeoutError:
            running.add_done_callback(
                lambda done: self._loop.call_soon_threadsafe(self._finish, work, done.result())
            )
        else:
            self._finish(work, committed)

    def _commit(self, work: _Work) -> Committed:
        """A write that takes a long snapshot works on a copy, while the original answers reads."""
        if copied := work.copied:
            try:
                work.cached.update({name: work.cached[name].copy() for name in copied})
            except MemoryError as error:
                return Committed(dict.fromkeys(work.writes, error), {})
            finally:
                self._loop.call_soon_threadsafe(self._schedule.release, copied)
        return finish(work.commit)

    def _finish(self, work: _Work, committed: Committed) -> None:
        group, (outcomes, sketches) = work.group, committed
        if group.is_turn:
            self._are_quick = time.perf_counter() - work.began < _QUICK_SECONDS
            self._end_turn(group)
        for job in group.writes:
            resolve(job.reply, outcomes[job.write])
        group.writes.clear()  # the timer still holds the group
        for name in group.names:
            self._cache.put(name, sketches.get(name))
        self._schedule.being_written -= group.names
        self._schedule.release(group.names.difference(work.copied))
        self._cache.trim()

    def _end_turn(self, group: Group) -> None:
        if self._turn is group:
            self._turn = None
            self._schedule.wake()


def _are_light(writes: list[Write], cached: dict[str, NamedSketch]) -> bool:
    """Whether they can be applied in about a millisecond, with nothing but memory."""
    work, size = 0, sum([write.size for write in writes])
    for write in writes:
        if (keys := write.keys) is None or write.idempotency_key:
            return False
        for name in write.names:
            if named := cached.get(name):
                if named.sums or named.charged_bytes > LARGE_BYTES:
                    return False
                if named.resources.settings.upstream and named.snapshot_is_due(size):
                    return False  # a site reads its log first, to keep the tail
                work += keys * named.own.work_per_key
            elif is_sketch(name):
                return False
    return work <= LIGHT_WORK


def _takes_long_snapshot(named: NamedSketch, entry_bytes: int) -> bool:
    return named.charged_bytes > LARGE_BYTES and named.snapshot_is_due(entry_bytes)


def _to_copy(writes: list[Write], cached: dict[str, NamedSketch]) -> list[str]:
    sizes = Counter[str]()
    for write in writes:
        for name in cached.keys() & write.names:
            sizes[name] += write.size // len(write.names)
    return [name for name, size in sizes.items() if _takes_long_snapshot(cached[name], size)]
