"""The loop that keeps a site in step with its host.

Each **round** checks in about the names that have changed here, and then about those that the host
has named. Both sides learn what changed from their storage's feed, so an idle sketch costs nothing.
When a feed cannot tell, as after a restart, the site makes a **full comparison**: it goes through
all names in order, a page at a time, while names that change meanwhile still go first.
"""

import asyncio
import contextlib
import logging
import random
import time
from collections.abc import Callable, Coroutine, Iterable
from itertools import islice
from typing import Protocol

from app.errors import ServiceError, StorageError
from app.ledger.ledger import Ledger
from app.ledger.push_state import new_id
from app.ledger.receipts import Reply
from app.settings import Settings
from app.sites.messages import (
    PAGE_NAMES,
    PAST_ALL_NAMES,
    CheckIn,
    HostState,
    Inquiry,
    Lineage,
    NameRange,
    News,
    SiteSketch,
)
from app.sites.site.client import HostClient, HostError, OldHostError
from app.sites.site.pusher import Deliveries, Pusher
from app.sites.streams import StreamSync
from app.storage.feed import FOR_UPLINK
from app.storage.interface import Storage
from app.storage.records import FinalPush, Listing

log = logging.getLogger("sketchd.upstream")

_FIRST_CONTACT_SECONDS = 2
LAST_PUSH_SECONDS = 8
_LONGEST_BACK_OFF = 30
_CATCH_UP_SECONDS = 1  # a round spends this long on its backlog, and then new changes go first
_LEASE_SECONDS = 15


class Region(Protocol):
    """The half of this server that answers its own sites, and tells them what lies above."""

    above: Lineage


class Agenda:
    """The names that a site has yet to compare with its host. Any other is known to be in step.

    It is kept only in memory. A site that starts has no cursors, and so compares everything.
    """

    def __init__(self) -> None:
        self.own_cursor: str | None = None  # how far this site's feed has been read
        self.host_cursor: str | None = None  # how far the host's feed has been read
        self.due: set[str] = set()  # changed here, or not yet seen to have arrived; these go first
        self.backlog: set[str] = set()  # named by the host
        self.compared_until: str | None = None  # the name that a full comparison has reached

    def has_more(self) -> bool:
        return bool(self.backlog) or self.compared_until is not None

    def take_from_backlog(self) -> set[str]:
        return {self.backlog.pop() for _ in range(min(PAGE_NAMES, len(self.backlog)))}


class PushLease:
    """Lets only one of a site's replicas push at a time.

    The lease lapses unless it is renewed, so a replica that dies or freezes is soon replaced.
    Should that one wake and push on, the host's versions still count each push once.
    """

    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._holder = new_id()

    async def run(self, push: Callable[[], Coroutine[None, None, None]]) -> None:
        """Run `push`, unless another replica holds the lease."""
        if not await self._hold(_LEASE_SECONDS):
            return
        pushing = asyncio.create_task(push())
        try:
            while not (await asyncio.wait([pushing], timeout=_LEASE_SECONDS / 4))[0]:
                if not await self._hold(_LEASE_SECONDS):
                    return
            pushing.result()
        finally:
            pushing.cancel()
            await asyncio.gather(pushing, return_exceptions=True)
            with contextlib.suppress(StorageError):  # then the lease just lapses
                await self._hold(0)

    async def _hold(self, seconds: float) -> bool:
        return await asyncio.to_thread(self._storage.hold_push_lease, self._holder, seconds)


class Uplink:
    def __init__(self, ledger: Ledger, region: Region, settings: Settings) -> None:
        assert settings.site_id
        self._ledger = ledger
        self._region = region
        self._settings = settings
        self._host = HostClient(settings)
        self._lease = PushLease(ledger.storage)
        self._deliveries = Deliveries(self._back_off)
        self._task: asyncio.Task[None] | None = None
        self._tried = asyncio.Event()
        self._pusher = Pusher(ledger, self._host, self._deliveries, settings)
        self._agenda = Agenda()
        self._streams = StreamSync(ledger)
        self._blocked_since: float | None = None  # when the host was first found to be too old
        self._is_catching_up = False
        self._refused: dict[str, str] = {}  # why the host would not create a sketch, by name
        self.born_at = time.time()
        self._contact_at: float | None = None
        self._error: str | None = None
        self._outage: str | None = None  # set if check-ins get through but no push does
        self._problems: dict[str, str] = {}

    async def start(self) -> None:
        """Begin, waiting briefly so that a healthy host's sketches are here from the start."""
        self._task = asyncio.create_task(self._run())
        with contextlib.suppress(TimeoutError):
            await asyncio.wait_for(self._tried.wait(), _FIRST_CONTACT_SECONDS)

    async def stop(self) -> None:
        """End with a last push. What it cannot deliver is on disk for the next start."""
        if self._task:
            self._task.cancel()
            await asyncio.wait([self._task])
        await self._deliveries.start_afresh()
        try:
            async with asyncio.timeout(LAST_PUSH_SECONDS):
                # If the first round hears of a reset or a drop, some counts need a second round.
                if await self._catch_up() and self._agenda.due:
                    await self._catch_up()
        except TimeoutError:
            log.warning("the last push timed out; its counts stay on disk for the next start")
        await self._deliveries.start_afresh()
        await self._host.close()

    async def _catch_up(self) -> bool:
        """Run rounds until the backlog is empty. Returns whether the last one succeeded."""
        while (succeeded := await self._attempt()) and self._is_catching_up:
            pass
        await self._deliveries.finish()
        return succeeded

    async def status(self) -> Reply:
        return {
            "upstream": self._host.url,
            "site": self._settings.site_id,
            "contact_at": self._contact_at,
            "error": self._error or self._outage,
            "problems": self._problems,
            "set_aside": await asyncio.to_thread(self._ledger.storage.set_aside),
            "waiting": len(self._agenda.due),
            "pushes": self._pusher.pushes,
            "pushed_bytes": self._pusher.pushed_bytes,
        }

    async def _run(self) -> None:
        interval = self._settings.push_interval
        failures = 0
        while True:
            failures = 0 if await self._attempt() else failures + 1
            self._tried.set()
            if failures:
                await asyncio.sleep(self._back_off(failures))
            elif not self._is_catching_up:
                await asyncio.sleep(interval * random.uniform(0.9, 1))

    def _back_off(self, failures: int) -> float:
        seconds = min(self._settings.push_interval, 1) * 1.5 ** min(failures - 1, 50)
        return min(seconds, _LONGEST_BACK_OFF) * random.uniform(0.5, 1)

    async def _attempt(self) -> bool:
        """Run one round, and return whether it succeeded. A lasting error is logged only once."""
        error, self._is_catching_up = None, False
        try:
            await self._lease.run(self._round)
        except (HostError, ServiceError) as failure:
            error = str(failure)
        except Exception as failure:
            log.exception("a round of pushes failed")
            error = repr(failure)
        if error and error != self._error:
            log.warning("counting on locally, and will retry: %s", error)
        elif self._error and not error:
            log.info("in step with %s again", self._host.url)
        self._error = error
        return error is None

    async def _round(self) -> None:
        agenda, storage = self._agenda, self._ledger.storage
        changed, cursor = await asyncio.to_thread(
            storage.changed_since, FOR_UPLINK, agenda.own_cursor
        )
        if changed is None:
            agenda.host_cursor = None  # so that the reply begins a full comparison
        agenda.due.update(changed or ())
        agenda.own_cursor = cursor
        if not agenda.has_more():
            agenda.backlog.update(self._refused)

        first, *rest = _pages_of(agenda.due) or [set()]
        await self._exchange(first, begins_round=True)
        for page in rest:
            await self._exchange(page)

        deadline = time.monotonic() + _CATCH_UP_SECONDS
        while agenda.has_more() and time.monotonic() < deadline:
            if (after := agenda.compared_until) is not None:
                names = await asyncio.to_thread(storage.names, "", PAGE_NAMES, after)
                until = names[-1] if len(names) == PAGE_NAMES else PAST_ALL_NAMES
                await self._exchange(set(names), NameRange(after=after, until=until))
            if agenda.backlog:
                await self._exchange(agenda.take_from_backlog())
        self._is_catching_up = agenda.has_more()
        await self._note_problems()

    async def _exchange(
        self, names: set[str], name_range: NameRange | None = None, begins_round: bool = False
    ) -> None:
        """Check in about these names, and push. Each stays due until it is seen to be in step."""
        agenda = self._agenda
        agenda.due |= names
        # A reply about a name whose push is under way could be out of date by the time it is used.
        names = names - self._deliveries.under_way()
        listings, final_pushes = await asyncio.to_thread(self._stored, list(names))
        sketches = _site_sketches(listings, final_pushes)
        others = sorted(names.difference(each.name for each in sketches))
        inquiry = Inquiry(names=others, cursor=agenda.host_cursor, span=name_range)
        reply = await self._check_in(sketches, inquiry)
        if begins_round:
            self._contact_at = time.time()
        await self._take_news(reply.news, names)
        for name in names if self._refused else ():
            self._refused.pop(name, None)
        self._refused |= reply.refused
        still_due = await self._pusher.bring_in_step(names, listings, final_pushes, reply)
        agenda.due -= names - still_due

    async def _take_news(self, news: News, asked: set[str]) -> None:
        agenda = self._agenda
        if news.changed is None:
            final_pushes = await asyncio.to_thread(self._ledger.storage.final_pushes)
            agenda.compared_until = ""
            # The comparison lists sketches, and a final push may have outlived its sketch.
            agenda.backlog.update(each.name for each in final_pushes)
        else:
            agenda.backlog.update(news.changed, news.others)
            if until := news.listed_until:
                agenda.compared_until = None if until == PAST_ALL_NAMES else until
        agenda.backlog -= asked  # the host read the news before it described these
        agenda.host_cursor = news.cursor

    def _stored(self, names: list[str]) -> tuple[list[Listing], list[FinalPush]]:
        return self._ledger.storage.latest(names)[0], self._ledger.storage.final_pushes(names)

    async def _check_in(self, sketches: list[SiteSketch], inquiry: Inquiry) -> HostState:
        storage = self._ledger.storage
        stalest = dict(await asyncio.to_thread(storage.stalest_sites, 1)).values()
        # An older host takes the check-in but gets no counts, so it must not think itself fresh.
        lag = max([0.0, *(time.time() - at for at in (*stalest, self._blocked_since) if at)])
        offer = await asyncio.to_thread(self._streams.offer)
        call = CheckIn(
            server_id=storage.server_id,
            sketches=sketches,
            lag_seconds=lag,
            scope=inquiry,
            streams=offer.message,
        )
        try:
            reply = await self._host.check_in(call)
        except OldHostError:
            self._blocked_since = self._blocked_since or time.time()
            raise
        except HostError as error:
            if error.code == "cycle":
                self._region.above = Lineage(servers=[], rooted=False)
            raise
        self._region.above, self._blocked_since = reply.lineage, None
        # Streams are taken before sketches, so that no event can recreate a dropped view's sketch.
        await self._streams.take(offer, reply.lineage.servers[0], reply.streams)
        return reply

    async def _note_problems(self) -> None:
        storage, outages = self._ledger.storage, self._deliveries.outages()
        is_everything = outages and len(outages) >= await asyncio.to_thread(
            lambda: storage.count() - len(storage.set_aside())
        )
        self._outage = min(outages) if is_everything else None
        problems = self._streams.problems | self._refused | self._deliveries.problems
        for name, problem in problems.items():
            if self._problems.get(name) != problem:
                log.warning("%s is not reaching the host: %s", name, problem)
        self._problems = problems


def _site_sketches(listings: list[Listing], final_pushes: list[FinalPush]) -> list[SiteSketch]:
    found = {(p.name, p.host_sketch_id, p.revised): p.spec for p in final_pushes}
    for each in listings:
        if not (link := each.link).get("aside"):
            found[each.name, link.get("host_sketch_id"), link.get("revised", 0)] = each.spec
    return [
        SiteSketch(name=name, spec=spec, host_sketch_id=host_sketch_id, revised=revised)
        for (name, host_sketch_id, revised), spec in found.items()
    ]


def _pages_of(names: Iterable[str]) -> list[set[str]]:
    rest = iter(names)
    return list(iter(lambda: set(islice(rest, PAGE_NAMES)), set()))
