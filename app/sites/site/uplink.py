"""The loop that keeps a site in step with its host."""

import asyncio
import contextlib
import logging
import random
import time
from typing import Protocol

from app.errors import ServiceError
from app.ledger.ledger import Ledger
from app.ledger.receipts import Reply
from app.settings import Settings
from app.sites.messages import (
    PAGE_NAMES,
    PAST_ALL_NAMES,
    CheckIn,
    HostState,
    Lineage,
    News,
    Scope,
    SiteSketch,
    Span,
)
from app.sites.site.agenda import Agenda, pages_of
from app.sites.site.calls import Host, HostError, OldHostError
from app.sites.site.courier import Courier
from app.sites.site.deliveries import Deliveries
from app.sites.site.lease import PushTurn
from app.sites.streams import StreamFollower
from app.storage.feed import FOR_UPLINK
from app.storage.records import FinalPush, Listing

log = logging.getLogger("sketchd.upstream")

_FIRST_CONTACT_SECONDS = 2
_LAST_PUSH_SECONDS = 8
_LONGEST_BACK_OFF = 30
_CATCH_UP_SECONDS = 1  # of a round, after which what has changed meanwhile goes first again


class Region(Protocol):
    """The half of this server that answers its own sites, and tells them what lies above."""

    above: Lineage


class Uplink:
    def __init__(self, ledger: Ledger, region: Region, settings: Settings) -> None:
        assert settings.site_id
        self._ledger = ledger
        self._region = region
        self._settings = settings
        self._site = settings.site_id
        self._host = Host(settings)
        self._turn = PushTurn(ledger.storage)
        self._deliveries = Deliveries(self._back_off)
        self._task: asyncio.Task[None] | None = None
        self._tried = asyncio.Event()
        self._courier = Courier(ledger, self._host, self._deliveries, settings)
        self._agenda = Agenda()
        self._streams = StreamFollower(ledger)
        self._blocked_since: float | None = None
        self._is_catching_up = False
        self._refused: dict[str, str] = {}
        self.born_at = time.time()
        self._contact_at: float | None = None
        self._error: str | None = None
        self._outage: str | None = None  # check-ins get through, and no push does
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
            async with asyncio.timeout(_LAST_PUSH_SECONDS):
                # What the first round hears of a reset or drop may leave counts for a second.
                if await self._catch_up() and self._agenda.due:
                    await self._catch_up()
        except TimeoutError:
            log.warning("the last push timed out; its counts stay on disk for the next start")
        await self._deliveries.start_afresh()
        await self._host.close()

    async def _catch_up(self) -> bool:
        while (is_heard := await self._attempt()) and self._is_catching_up:
            pass
        await self._deliveries.finish()
        return is_heard

    async def status(self) -> Reply:
        return {
            "upstream": self._host.url,
            "site": self._site,
            "contact_at": self._contact_at,
            "error": self._error or self._outage,
            "problems": self._problems,
            "set_aside": await asyncio.to_thread(self._ledger.storage.set_aside),
            "pushes": self._courier.pushes,
            "pushed_bytes": self._courier.pushed_bytes,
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
        error, self._is_catching_up = None, False
        try:
            await self._turn.run(self._round)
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
        await self._exchange_what_changed()
        await self._note_problems()

    async def _exchange_what_changed(self) -> None:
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

        first, *rest = pages_of(agenda.due) or [set()]
        await self._exchange(first, begins_round=True)
        for page in rest:
            await self._exchange(page)

        deadline = time.monotonic() + _CATCH_UP_SECONDS
        while agenda.has_more() and time.monotonic() < deadline:
            if (after := agenda.compared_until) is not None:
                names = await asyncio.to_thread(storage.names, "", PAGE_NAMES, after)
                until = names[-1] if len(names) == PAGE_NAMES else PAST_ALL_NAMES
                await self._exchange(set(names), Span(after=after, until=until))
            if agenda.backlog:
                await self._exchange(agenda.take_from_backlog())
        self._is_catching_up = agenda.has_more()

    async def _exchange(
        self, names: set[str], span: Span | None = None, begins_round: bool = False
    ) -> None:
        """One check-in, about these names. Each stays due until it is seen to be in step."""
        agenda = self._agenda
        agenda.due |= names
        # What the check-in says of those under way may be out of date by the time that they end.
        names = names - self._deliveries.under_way()
        listings, final_pushes = await asyncio.to_thread(self._holdings, list(names))
        sketches = _to_offer(listings, final_pushes)
        unoffered = sorted(names.difference(each.name for each in sketches))
        scope = Scope(names=unoffered, cursor=agenda.host_cursor, span=span)
        state = await self._check_in(sketches, scope)
        if begins_round:
            self._contact_at = time.time()
        await self._take_news(state.news, names)
        for name in names if self._refused else ():
            self._refused.pop(name, None)
        self._refused |= state.refused
        agenda.due -= names - await self._courier.bring_in_step(
            names, listings, final_pushes, state
        )

    async def _take_news(self, news: News, asked: set[str]) -> None:
        agenda = self._agenda
        if news.changed is None:
            final_pushes = await asyncio.to_thread(self._ledger.storage.final_pushes)
            agenda.compare_all(final_push.name for final_push in final_pushes)
        else:
            agenda.backlog.update(news.changed, news.others)
            if until := news.listed_until:
                agenda.compared_until = None if until == PAST_ALL_NAMES else until
        agenda.backlog -= asked  # the reply describes these as they are since the news
        agenda.host_cursor = news.cursor

    def _holdings(self, names: list[str]) -> tuple[list[Listing], list[FinalPush]]:
        return self._ledger.storage.latest(names)[0], self._ledger.storage.final_pushes(names)

    async def _check_in(self, sketches: list[SiteSketch], scope: Scope) -> HostState:
        storage = self._ledger.storage
        stalest = await asyncio.to_thread(storage.stalest_contact)
        lag = max([0.0, *(time.time() - at for at in (stalest, self._blocked_since) if at)])
        offer = await asyncio.to_thread(self._streams.offer)
        call = CheckIn(
            server_id=storage.server_id,
            sketches=sketches,
            lag_seconds=lag,
            scope=scope,
            streams=offer.message,
        )
        try:
            state = await self._host.check_in(call)
        except OldHostError:
            self._blocked_since = self._blocked_since or time.time()
            raise
        except HostError as error:
            if error.code == "cycle":
                self._region.above = Lineage(servers=[], rooted=False)
            raise
        self._region.above, self._blocked_since = state.lineage, None
        await self._streams.take(offer, state.lineage.servers[0], state.streams)
        return state

    async def _note_problems(self) -> None:
        storage, outages = self._ledger.storage, self._deliveries.outages()
        is_total = outages and len(outages) >= await asyncio.to_thread(
            lambda: storage.count() - len(storage.set_aside())
        )
        self._outage = min(outages) if is_total else None
        problems = self._streams.problems | self._refused | self._deliveries.problems
        for name, problem in problems.items():
            if self._problems.get(name) != problem:
                log.warning("%s is not reaching the host: %s", name, problem)
        self._problems = problems


def _to_offer(listings: list[Listing], final_pushes: list[FinalPush]) -> list[SiteSketch]:
    specs = {(p.name, p.host_sketch_id): p.spec for p in final_pushes}
    for each in listings:
        if not each.link.get("aside"):
            specs[each.name, each.link.get("host_sketch_id")] = each.spec
    return [
        SiteSketch(name=name, spec=spec, host_sketch_id=host_sketch_id)
        for (name, host_sketch_id), spec in specs.items()
    ]
