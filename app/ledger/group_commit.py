"""Starts the commits that the schedule allows, and decides where each of them runs.

The group commit takes the small writes of every name, so that they share one sync. A write that
is large or slow (costs.py) gets a commit of its own beside it, on a thread of its tenant's quota.
If that shows only once its sketch is being loaded, the group commit puts the write back. No read
sees a sketch from when a write takes it until that write is on disk.

A commit is light if it needs only memory and about a millisecond. A light group commit is applied
on the event loop, where its requests are still in the processor's cache, and only its sync goes to
a thread. Every other commit runs wholly in a thread. The loop itself never touches the disk, but
while group commits are quick it waits for them, because trading the GIL with the thread would cost
more than the wait.

Among several tenants, only light writes share the common group commit. Each tenant's other small
writes have a group commit of their own, since their cost is only a guess.
"""

import asyncio
import threading
import time
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from queue import SimpleQueue
from typing import NamedTuple

from app.ledger.cache import Cache
from app.ledger.committer import Commit, Committer
from app.ledger.costs import takes_long_snapshot, work_of
from app.ledger.named import LARGE_BYTES, LIGHT_WORK, SMALL_WORK, NamedSketch
from app.ledger.schedule import Schedule, WaitingWrite, WriteSet, resolve
from app.ledger.writes import Write, is_sketch
from app.tenants import MOST_THREADS, REQUESTER, Tenant

# A write within these bounds takes about a millisecond, and may join the group commit.
_SMALL_BYTES = 2**18
_SMALL_NAMES = 64
# The loop waits this long for a group commit, if the previous one took no longer.
_QUICK_SECONDS = 0.004
# After this long, on a slow disk or another replica's lock, the next group commit starts anyway.
_OVERDUE_SECONDS = 0.02
# Before a group commit, the loop looks this often for more requests, and waits this long (about
# the time of a sync) for those that it expects.
_MOST_POLLS = 8
_GAP_SECONDS = 0.0003
# Writes have threads of their own, so that a stalled disk leaves the threads of reads free.
_THREADS = 16


class _OnBehalf(NamedTuple):
    """Tells storage whose commit it is. A write must not stop half way, so it refuses nothing."""

    tenant: Tenant | None

    def charge(self, size: int) -> None:
        pass

    def has_gone(self) -> bool:
        return False


class _Running(NamedTuple):
    """A commit that is under way."""

    write_set: WriteSet
    commit: Commit
    copied: Sequence[str]  # the names that were released early, since it works on copies
    began: float
    held_bytes: int = 0  # of cached sketches, which count against its tenant


class CommitRunner:
    def __init__(self, schedule: Schedule, cache: Cache, committer: Committer) -> None:
        self.threads = ThreadPoolExecutor(_THREADS, "writer")  # for short commits alone
        self._for_server = ThreadPoolExecutor(_THREADS, "server's writer")
        self._for_tenants = ThreadPoolExecutor(MOST_THREADS, "tenant's writer")
        self._syncer = _Syncer()
        self._schedule = schedule
        self._cache = cache
        self._committer = committer
        self._loop = asyncio.get_running_loop()
        self._holding_back: dict[Tenant | None, WriteSet] = {}  # each tenant's next group commit
        self._are_quick = False
        self._expected = 0  # about how many requests the latest group commits had

    def advance(self, seen: int = 0, polls: int = 0, last_arrival: float = 0) -> None:
        """Start whatever may start, once no more requests seem to be on their way.

        Callers who were just answered are likely to send again, so it waits a moment for as many
        requests as it has had lately. The arguments carry its state from one poll to the next.
        """
        arrivals, now = self._schedule.arrivals, time.perf_counter()
        last_arrival = now if arrivals > seen else last_arrival
        if arrivals < self._expected and now - last_arrival < _GAP_SECONDS:
            self._loop.call_soon(self.advance, arrivals, polls, last_arrival)
        elif arrivals > max(seen, 1) and polls < _MOST_POLLS:
            self._loop.call_soon(self.advance, arrivals, polls + 1, last_arrival)
        else:
            lately, self._expected = self._expected * 15 // 16, 0
            for write_set in self._schedule.advance(self, self._holding_back):
                if write_set.is_group_commit:
                    self._expected = max(arrivals, lately)
                self._start(write_set)

    def close(self) -> None:
        for threads in (self.threads, self._for_server, self._for_tenants):
            threads.shutdown()
        self._syncer.close()

    def is_small(self, job: WaitingWrite) -> bool:
        write = job.write
        if write.alone or write.size > _SMALL_BYTES or len(write.names) > _SMALL_NAMES:
            return False
        return not job.is_slow and work_of(write, self._cache.sketches) <= SMALL_WORK

    def kept_apart_for(self, write: Write) -> Tenant | None:
        tenant = write.tenant
        is_apart = tenant and tenant.has_rivals and not _are_light([write], self._cache.sketches)
        return tenant if is_apart else None

    def _start(self, write_set: WriteSet) -> None:
        writes, began = [job.write for job in write_set.writes], time.perf_counter()
        cached = self._cache.those_of(write_set.names)
        commit = Commit(self._committer, writes, cached, write_set.is_group_commit)
        if not write_set.is_group_commit:
            copied = () if writes[0].alone else _names_to_copy(writes, cached)
            held_bytes = self._cache.hold(write_set.tenant, cached)
            return self._run_in_thread(_Running(write_set, commit, copied, began, held_bytes))
        running = _Running(write_set, commit, (), began)
        patience = _QUICK_SECONDS if self._are_quick and not write_set.tenant else 0
        must_read = self._committer.storage.is_shared or commit.possible_repeats
        if must_read or not _are_light(writes, cached):
            self._run_in_thread(running, patience)
        else:
            sync, go_on = commit.begin(), partial(self._go_on, running)
            if sync is None or self._syncer.call(sync, patience, if_late=go_on):
                go_on(patience)
        if write_set.writes:  # it is still under way
            self._holding_back[write_set.tenant] = write_set
            self._loop.call_later(_OVERDUE_SECONDS, self._on_overdue, write_set)

    def _go_on(self, running: _Running, patience: float = 0) -> None:
        """Finish a light commit, or hand it to a thread if the journal has not stored it."""
        running.commit.end()
        if running.commit.pending:
            self._run_in_thread(running, patience)
        else:
            self._reply(running)

    def _run_in_thread(self, running: _Running, patience: float = 0) -> None:
        """The loop waits for up to `patience` seconds, and otherwise is called back."""
        threads = self.threads if running.write_set.is_group_commit else self._for_server
        threads = self._for_tenants if running.write_set.tenant else threads
        future = threads.submit(self._run, running)
        try:
            future.result(patience)
        except TimeoutError:
            future.add_done_callback(
                lambda _: self._loop.call_soon_threadsafe(self._reply, running)
            )
        else:
            self._reply(running)

    def _run(self, running: _Running) -> None:
        tenant = running.write_set.tenant
        REQUESTER.set(_OnBehalf(tenant) if tenant else None)
        if running.copied:
            running.commit.work_on_copies(running.copied)
            self._loop.call_soon_threadsafe(self._schedule.release, running.copied)
        running.commit.run()

    def _reply(self, running: _Running) -> None:
        """Give each write its outcome, update the cache, and free the names."""
        write_set, commit = running.write_set, running.commit
        if write_set.is_group_commit:
            if write_set.tenant is None:
                self._are_quick = time.perf_counter() - running.began < _QUICK_SECONDS
            self._let_next_start(write_set)
        else:
            self._cache.let_go(write_set.tenant, running.held_bytes)
        if put_off := commit.put_off:
            self._schedule.put_back([job for job in write_set.writes if job.write in put_off])
        for job in write_set.writes:
            if job.write in put_off:
                job.is_slow = put_off[job.write]
            else:
                resolve(job.reply, commit.outcomes[job.write])
        write_set.writes.clear()  # so that the timer for an overdue commit keeps no request alive
        for name in write_set.names:
            self._cache.put(name, commit.sketches.get(name))
        self._schedule.end(write_set)
        self._schedule.release(write_set.names.difference(running.copied))
        self._cache.trim()

    def _on_overdue(self, write_set: WriteSet) -> None:
        if (tenant := write_set.tenant) is None or tenant.commits < tenant.quota.threads:
            self._let_next_start(write_set)

    def _let_next_start(self, write_set: WriteSet) -> None:
        if self._holding_back.get(write_set.tenant) is write_set:
            del self._holding_back[write_set.tenant]
            self._schedule.wake()


def _are_light(writes: list[Write], cached: Mapping[str, NamedSketch]) -> bool:
    """Whether the writes can be applied in about a millisecond, with nothing but memory."""
    work, size = 0, sum([write.size for write in writes])
    for each in cached.values():
        if each.sums or each.bucket_keys or each.charged_bytes > LARGE_BYTES:
            return False
        if each.resources.settings.upstream and each.snapshot_is_due(size):
            return False  # before a snapshot, a site reads its log to keep the tail
    for write in writes:
        if (keys := write.keys) is None:
            return False
        for name in write.names:
            if named := cached.get(name):
                work += keys * named.own.work_per_key
            elif is_sketch(name):
                return False
    return work <= LIGHT_WORK


def _names_to_copy(writes: list[Write], cached: dict[str, NamedSketch]) -> list[str]:
    """A write that takes a long snapshot works on a copy, while the original answers reads.

    A window with closed buckets does not, since the commit may remove some that the original needs.
    """
    sizes = Counter[str]()
    for write in writes:
        for name in cached.keys() & write.names:
            sizes[name] += write.size // len(write.names)
    due = [name for name, size in sizes.items() if takes_long_snapshot(cached[name], size)]
    return [name for name in due if not cached[name].has_closed_buckets]


class _Syncer:
    """A thread that makes one sync at a time. A pool's futures would add a third to each sync."""

    def __init__(self) -> None:
        self._loop = asyncio.get_running_loop()
        self._calls: SimpleQueue[Callable[[], object] | None] = SimpleQueue()
        threading.Thread(target=self._serve, name="syncer", daemon=True).start()

    def call(self, sync: Callable[[], None], patience: float, if_late: Callable[[], None]) -> bool:
        """Whether it ended within `patience`. If not, `if_late` runs on the loop once it has."""
        # Each call has its own signal, since a late sync may end while the next is waited for.
        under_way = threading.Lock()
        under_way.acquire()
        self._calls.put(sync)
        self._calls.put(under_way.release)
        if under_way.acquire(timeout=patience):
            return True
        self._calls.put(partial(self._loop.call_soon_threadsafe, if_late))
        return False

    def close(self) -> None:
        self._calls.put(None)

    def _serve(self) -> None:
        while call := self._calls.get():
            call()
