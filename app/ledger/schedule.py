"""Decides which waiting reads and writes may start. It does no work and reads no clock.

Writes to a name start in the order in which they came. A job gets all its names at once or none,
so jobs never wait for each other in a circle. A job that waits for a thread of its tenant's quota
lets other tenants' jobs pass.
"""

from __future__ import annotations

import asyncio
from collections import Counter
from collections.abc import Callable, Container, Iterable
from dataclasses import dataclass, field
from typing import Any, Protocol

from app.ledger.writes import Write
from app.tenants import THREADS, Tenant

# A group commit takes about this many names at most, since PostgreSQL needs a lock for each.
_GROUP_COMMIT_NAMES = 128
_NONE = frozenset[str]()


@dataclass(slots=True, eq=False)
class WaitingRead:
    names: tuple[str, ...]
    tenant: Tenant | None
    # Whether it has what it needs besides its names, which is a thread unless it is light.
    may_start: Callable[[], bool]
    # Starting a read either replies at once, or adds its names to `in_use`.
    start: Callable[[], None]
    # It replies with an error if the read should wait no longer, and says whether it has.
    give_up: Callable[[], bool]


@dataclass(slots=True, eq=False)
class WaitingWrite:
    write: Write
    reply: asyncio.Future[Any]
    was_passed_by_a_read: bool = False
    is_slow: bool = False  # A group commit has found that it needs a commit of its own.
    has_waited_for_a_thread: bool = False


@dataclass(slots=True, eq=False)
class WriteSet:
    """Writes that share a commit."""

    is_group_commit: bool  # whether it takes the small writes of many names
    tenant: Tenant | None = None  # whose thread it takes, if it is not the server's
    writes: list[WaitingWrite] = field(default_factory=list)
    names: set[str] = field(default_factory=set)


class Sorter(Protocol):
    """Says which commit suits a write."""

    def is_small(self, job: WaitingWrite) -> bool:
        """Whether it may join a group commit."""

    def kept_apart_for(self, write: Write) -> Tenant | None:
        """The tenant whose own group commit must take that small write, if not the common one."""


class Schedule:
    def __init__(self, advance_soon: Callable[[], object]) -> None:
        self._advance_soon = advance_soon
        self._will_advance = False
        self.waiting: list[WaitingRead | WaitingWrite] = []
        # The requests since the last `advance`, including those that joined a waiting job.
        self.arrivals = 0
        # The names whose cached sketches belong to a job under way.
        self.in_use: set[str] = set()
        # The names with a write under way. They are in use too, unless the write works on a copy.
        self.being_written: set[str] = set()
        self._tenants_commits = 0
        self._group_commits: set[WriteSet] = set()  # under way

    def add(self, job: WaitingRead | WaitingWrite) -> None:
        self.waiting.append(job)
        self.arrivals += 1
        self.wake()

    def put_back(self, jobs: list[WaitingWrite]) -> None:
        """Have writes that were started, but not applied, wait again ahead of all others."""
        self.waiting[:0] = jobs

    def drop_stopped_reads(self) -> None:
        self.waiting = [
            job for job in self.waiting if not (isinstance(job, WaitingRead) and job.give_up())
        ]
        self.wake()

    def take_tenants_writes(self) -> list[WaitingWrite]:
        """Remove the writes that are waiting, but for the server's own."""
        taken = [job for job in self.waiting if isinstance(job, WaitingWrite) and job.write.tenant]
        for job in taken:
            job.write.has_started = True  # so that nothing more is added to it
        self.waiting = [
            job for job in self.waiting if isinstance(job, WaitingRead) or not job.write.tenant
        ]
        self.wake()
        return taken

    def end(self, write_set: WriteSet) -> None:
        """Free a commit's thread, and let its names be written again."""
        self.being_written -= write_set.names
        self._group_commits.discard(write_set)
        if write_set.tenant:
            write_set.tenant.commits -= 1
            self._tenants_commits -= 1

    def release(self, names: Iterable[str]) -> None:
        self.in_use.difference_update(names)
        self.wake()

    def wake(self) -> None:
        # Advancing soon, and not at once, lets writes that arrived together share a commit.
        if self.waiting and not self._will_advance:
            self._will_advance = True
            self._advance_soon()

    def is_busy(self, name: str) -> bool:
        return name in self.in_use or name in self.being_written

    def has_rival_group_commit(self, tenant: Tenant | None) -> bool:
        """Whether one is under way that is not that tenant's own. Any thread may call it."""
        return any(each.tenant is not tenant for each in list(self._group_commits))

    def is_idle(self) -> bool:
        return not (self.waiting or self.in_use or self.being_written)

    def advance(self, sorter: Sorter, held_back: Container[Tenant | None]) -> list[WriteSet]:
        """Start the reads that can, and give the sets of writes that are to start now.

        `held_back` has the tenants that may start no group commit, and None for the common one.
        """
        jobs, self.waiting, self._will_advance, self.arrivals = self.waiting, [], False, 0
        group_commits: dict[Tenant | None, WriteSet] = {}
        write_sets = []
        set_of: dict[str, WriteSet] = {}
        # A job that must wait keeps its names from the jobs behind it, or it might wait for ever.
        kept_from_all: set[str] = set()
        kept_from_writes: set[str] = set()
        kept_from_tenant: dict[Tenant, set[str]] = {}
        promised = Counter[Tenant]()  # threads for writes whose turn has come, but not their names
        for job in jobs:
            if isinstance(job, WaitingRead):
                if not job.may_start():  # It waits for its own tenant, so it holds up no other job.
                    self.waiting.append(job)
                elif self.in_use.isdisjoint(job.names) and kept_from_all.isdisjoint(job.names):
                    job.start()
                else:
                    self.waiting.append(job)
                    kept_from_all.update(job.names)
                continue
            names, tenant = job.write.names, job.write.tenant
            if tenant and (tenant.commits or promised):
                is_behind = not kept_from_tenant.get(tenant, _NONE).isdisjoint(names)
                if is_behind or not (
                    self._has_thread_for(tenant, promised[tenant])
                    or sorter.is_small(job)
                    or _may_join(job.write, set_of)
                ):
                    job.has_waited_for_a_thread = not is_behind
                    self.waiting.append(job)
                    kept_from_tenant.setdefault(tenant, set()).update(names)
                    continue
            write_set = None
            if kept_from_writes.isdisjoint(names) and kept_from_all.isdisjoint(names):
                write_set = self._set_for(job, set_of, group_commits, sorter, held_back)
                if write_set is None and tenant and job.has_waited_for_a_thread:
                    promised[tenant] += 1
            if write_set is None:
                self.waiting.append(job)
                # Reads may pass a write that is waiting for the disk. Once a read has held the
                # write up, later reads must wait behind it.
                (kept_from_all if job.was_passed_by_a_read else kept_from_writes).update(names)
                continue
            if not write_set.writes:
                write_sets.append(write_set)
                if write_set.is_group_commit:
                    self._group_commits.add(write_set)
                if write_set.tenant:
                    write_set.tenant.commits += 1
                    self._tenants_commits += 1
            job.write.has_started = True
            write_set.writes.append(job)
            for name in names:
                if name not in set_of:
                    set_of[name] = write_set
                    write_set.names.add(name)
                    self.in_use.add(name)
                    self.being_written.add(name)
        return write_sets

    def _has_thread_for(self, tenant: Tenant, promised: int) -> bool:
        """A tenant may always have one commit, however many the others have."""
        taken = tenant.commits + promised
        return not taken or (taken < tenant.quota.threads and self._tenants_commits < THREADS)

    def _set_for(
        self,
        job: WaitingWrite,
        set_of: dict[str, WriteSet],
        group_commits: dict[Tenant | None, WriteSet],
        sorter: Sorter,
        held_back: Container[Tenant | None],
    ) -> WriteSet | None:
        """The set that the write may start in, or None if it must wait."""
        write, joined = job.write, None
        for name in write.names:
            if name in set_of:
                if joined not in (None, set_of[name]):
                    return None
                joined = set_of[name]
            elif name in self.being_written:
                return None
            elif name in self.in_use:
                job.was_passed_by_a_read = True
                return None
        if joined and not joined.is_group_commit:
            return None if write.alone or joined.writes[0].write.alone else joined
        if not sorter.is_small(job):
            return None if joined else WriteSet(is_group_commit=False, tenant=write.tenant)
        if joined and joined.tenant and joined.tenant is write.tenant:
            return joined
        tenant = sorter.kept_apart_for(write)
        if joined:
            return joined if joined.tenant is tenant else None
        if tenant in held_back:
            return None
        if tenant not in group_commits:
            group_commits[tenant] = WriteSet(is_group_commit=True, tenant=tenant)
        group_commit = group_commits[tenant]
        return group_commit if len(group_commit.names) < _GROUP_COMMIT_NAMES else None


def _may_join(write: Write, set_of: dict[str, WriteSet]) -> bool:
    """Whether a commit that is starting for one of the write's names could take it too."""
    joined = set_of.get(write.names[0]) if write.names else None
    if joined is None or joined.is_group_commit or write.alone or joined.writes[0].write.alone:
        return False
    return joined.names.issuperset(write.names)


def resolve(reply: asyncio.Future[Any], outcome: object) -> None:
    """Give a waiting job its result or its exception, unless its caller has gone."""
    if reply.cancelled():
        return
    if isinstance(outcome, Exception):
        reply.set_exception(outcome)
    else:
        reply.set_result(outcome)
