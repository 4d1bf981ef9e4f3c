"""Puts a running server's parts together, and takes them down in order."""

import asyncio
import contextlib
import logging
from collections.abc import AsyncIterator
from dataclasses import dataclass, field

from app.errors import ServiceError
from app.ledger import heap
from app.ledger.clock import SETTING
from app.ledger.ledger import Ledger
from app.service.probes import Probes
from app.service.sketches.changes import Sketches
from app.service.sketches.counting import Counting
from app.service.sketches.expiry import Expiry
from app.service.sketches.filling import follow_filling
from app.service.sketches.questions import Questions
from app.service.sketches.revising import Revising
from app.service.sketches.specs import recipe_of
from app.service.streams.counting import EventCounting
from app.service.streams.definitions import Streams
from app.service.streams.positions import StreamPositions
from app.service.streams.revising import StreamRevising
from app.settings import Settings
from app.sites import epochs
from app.sites.host import news
from app.sites.host.check_in import CheckIns
from app.sites.host.pushes import Sites
from app.sites.host.roll import Roll
from app.sites.site.uplink import Uplink
from app.storage.interface import Storage
from app.storage.records import Change
from app.telemetry.metrics import Metrics
from app.workers import Workers

log = logging.getLogger("sketchd")

_SWEEP_SECONDS = 60
_CONTACTS_SECONDS = 2
_TICK_SECONDS = 1
_EVICTED_AT_ONCE = 1000


@dataclass(frozen=True)
class Server:
    """The parts of a running server, which each way in is given."""

    settings: Settings
    metrics: Metrics
    ledger: Ledger
    sketches: Sketches
    revising: Revising
    counting: Counting
    questions: Questions
    streams: Streams
    stream_revising: StreamRevising
    events: EventCounting
    positions: StreamPositions
    sites: Sites
    roll: Roll
    check_ins: CheckIns
    uplink: Uplink | None
    probes: Probes
    # Backups are copied one at a time, since each takes a core and the disk.
    backing_up: asyncio.Lock = field(default_factory=asyncio.Lock)


@contextlib.asynccontextmanager
async def running(settings: Settings, storage: Storage, metrics: Metrics) -> AsyncIterator[Server]:
    """A server on `storage`, which is closed with it."""
    asyncio.get_running_loop().set_default_executor(workers := Workers())
    async with contextlib.AsyncExitStack() as stack:
        stack.callback(storage.close)
        ledger = Ledger(storage, settings, metrics, workers)
        stack.push_async_callback(ledger.close)
        if storage.is_shared:
            stack.callback(asyncio.create_task(_follow_contacts(ledger)).cancel)
        stack.callback(asyncio.create_task(_tick(ledger)).cancel)
        stack.callback(asyncio.create_task(_sweep(ledger, settings)).cancel)
        stack.callback(asyncio.create_task(follow_filling(ledger)).cancel)

        sketches, sites = Sketches(ledger, settings), Sites(ledger, settings)
        streams = Streams(ledger, settings)
        check_ins = CheckIns(ledger, recipe_of, streams.create, settings)
        ledger.committer.on_finish = news.tell_sites
        uplink = None
        if settings.upstream:
            ledger.committer.on_open = epochs.renew_if_copied
            ledger.committer.on_finish = news.tell_sites_and_uplink
            uplink = Uplink(ledger, check_ins, settings)
            stack.push_async_callback(uplink.stop)
            await uplink.start()
        else:  # a site follows its host's drops instead
            stack.callback(asyncio.create_task(Expiry(ledger, settings.max_sketches).run()).cancel)
        yield Server(
            settings,
            metrics,
            ledger,
            sketches,
            Revising(ledger, settings),
            Counting(ledger, settings, metrics),
            Questions(ledger, settings),
            streams,
            StreamRevising(ledger, settings),
            EventCounting(ledger, settings, metrics),
            StreamPositions(ledger),
            sites,
            Roll(ledger),
            check_ins,
            uplink,
            Probes(ledger, metrics, uplink),
        )


async def _sweep(ledger: Ledger, settings: Settings) -> None:
    """Evict idle sketches, delete expired receipts, and store the time for the next start."""
    while True:
        charged = ledger.cache.nbytes
        while ledger.cache.evict_idle(settings.idle_seconds, _EVICTED_AT_ONCE):
            await asyncio.sleep(0)
        if freed := max(charged - ledger.cache.nbytes, 0):
            await asyncio.to_thread(heap.release_free_pages, freed)
        try:
            now = ledger.clock.now()
            await ledger.commit(Change(settings=[(SETTING, str(now))], expire_before=now))
        except ServiceError as error:
            log.warning("could not expire idempotency keys: %s", error)
        await asyncio.sleep(min(_SWEEP_SECONDS, settings.idle_seconds))


async def _follow_contacts(ledger: Ledger) -> None:
    """Learn of the check-ins and retirements of sites at other replicas."""
    while True:
        await asyncio.sleep(_CONTACTS_SECONDS)
        with contextlib.suppress(ServiceError):
            known = set(ledger.contacts)  # A site may check in here while storage is being read.
            stored = await asyncio.to_thread(ledger.storage.contacts)
            ledger.contacts.update(stored)
            for site in known - stored.keys():
                ledger.contacts.pop(site, None)


async def _tick(ledger: Ledger) -> None:
    resident = 0
    while True:
        ledger.clock.tick()
        ledger.cache.leave_room_for(ledger.storage.memory_bytes)
        await asyncio.sleep(_TICK_SECONDS)
        resident = await asyncio.to_thread(heap.release_after_growth, resident)
