"""The one way to read or write a named sketch.

docs/internals/architecture.md follows a write through it.
"""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

from app.errors import OverloadedError
from app.ledger.cache import Cache
from app.ledger.clock import SETTING, Clock
from app.ledger.committer import Committer
from app.ledger.edit import Edit
from app.ledger.group_commit import CommitRunner
from app.ledger.loading import Loader
from app.ledger.named import NamedSketch, Resources
from app.ledger.reads import Reads
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.schedule import Schedule, WaitingWrite, resolve
from app.ledger.streams import Definitions
from app.ledger.writes import Action, Write
from app.settings import Settings
from app.storage.interface import Storage
from app.storage.records import Change
from app.telemetry.metrics import Metrics
from app.tenants import present_tenant
from app.workers import Workers

T = TypeVar("T")


class Ledger:
    def __init__(
        self, storage: Storage, settings: Settings, metrics: Metrics, workers: Workers
    ) -> None:
        self.storage = storage
        self.contacts = storage.contacts()
        self.streams = Definitions(storage)
        self.clock = Clock(storage.setting(SETTING))
        resources = Resources(storage, settings, self.contacts, self.clock)
        self._loop = asyncio.get_running_loop()
        self._schedule = Schedule(lambda: self._loop.call_soon(self._commits.advance))
        self.cache = Cache(settings.max_memory_bytes, self._schedule.is_busy)
        self.loader = Loader(resources)
        self.committer = Committer(resources, self.loader, metrics)
        self._commits = CommitRunner(self._schedule, self.cache, self.committer)
        self.reads = Reads(self._schedule, self.cache, self.loader, resources, workers)

    def write(self, write: Write) -> asyncio.Future[Reply]:
        """The reply, once the write is on disk. If the waiter is cancelled, the write goes on."""
        write.tenant = tenant = present_tenant()
        if write.loads:
            self.cache.require_room(write.names, tenant)
        reply: asyncio.Future[Reply] = self._loop.create_future()
        self._schedule.add(WaitingWrite(write, reply))
        return reply

    def note_arrival(self) -> None:
        """Tell the group commit that one more request has joined a write that is still waiting."""
        self._schedule.arrivals += 1

    def edit(
        self,
        name: str,
        change: Callable[[Edit], Reply],
        idempotency_key: IdempotencyKey | None = None,
        **traits: Any,
    ) -> asyncio.Future[Reply]:
        """Write to one name. The `traits` are the keyword arguments of `Action`."""
        return self.write(Action([name], lambda t: change(t.edit(name)), idempotency_key, **traits))

    async def commit(self, change: Change) -> None:
        """Store a change that belongs to no sketch, such as a setting."""
        await self._loop.run_in_executor(
            self._commits.threads, self.committer.commit_change, change
        )

    async def read(self, name: str, ask: Callable[[NamedSketch], T], keys: int | None = None) -> T:
        """Run `ask` on a sketch as it was last committed.

        If `ask` costs about as much as looking up some keys, give their number as `keys`. A cheap
        read is then answered on the event loop, and any other in a thread.
        """
        if named := self.reads.ready(name, keys):
            return self.reads.ask_here(named, ask)
        return await self.reads.queue_one(name, ask, keys)

    async def read_all(
        self,
        names: Sequence[str],
        ask: Callable[[Iterator[NamedSketch]], T],
        list_again: Callable[[], Sequence[str]] | None = None,
    ) -> T:
        """Run `ask` on those of the names that exist, in their order, all as of one moment.

        If the names came from a listing, give `list_again`. It is called at that moment, so that
        sketches which were created since the first listing are included.
        """
        return await self.reads.queue_all(tuple(names), ask, list_again or (lambda: names))

    def refuse_tenants(self) -> None:
        """Stop tenants' reads, and their writes that have not begun. The server's own go on."""
        self.reads.stop(of_tenants_only=True)
        for job in self._schedule.take_tenants_writes():
            resolve(job.reply, OverloadedError("the server is stopping; retry shortly"))

    async def close(self) -> None:
        """Stop the reads, and let the writes that have begun finish."""
        self.reads.stop()
        while not (self._schedule.is_idle() and self.reads.are_answered):
            await asyncio.sleep(0.005)
        self._commits.close()
