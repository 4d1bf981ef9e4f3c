"""The loop that keeps a site in step with its host."""

import asyncio
import contextlib
import logging
import random
import time
from collections.abc import Callable
from functools import partial
from typing import Any

from app.errors import ServiceError
from app.ledger.ledger import Ledger
from app.ledger.receipts import Reply
from app.ledger.transaction import Transaction
from app.ledger.writes import Action
from app.settings import Settings
from app.sites.check_in import CheckIn, CheckIns, HostSketch, HostState, Lineage, SiteSketch
from app.sites.deliveries import Deliveries
from app.sites.host import Host, HostError
from app.sites.reconcile import Plan, parcel_is_settled, reconcile, reconcile_parcel
from app.sites.turn import PushTurn
from app.storage.records import Listing, Parcel
from sketchcore import SketchError

log = logging.getLogger("sketchd.upstream")

_FIRST_CONTACT_SECONDS = 2
_LAST_PUSH_SECONDS = 8
_LONGEST_BACK_OFF = 30


class Uplink:
    def __init__(self, ledger: Ledger, check_ins: CheckIns, settings: Settings) -> None:
        assert settings.site_id
        self._ledger = ledger
        self._check_ins = check_ins
        self._settings = settings
        self._site = settings.site_id
        self._host = Host(settings)
        self._turn = PushTurn(ledger.storage)
        self._deliveries = Deliveries(self._back_off)
        self._task: asyncio.Task[None] | None = None
        self._tried = asyncio.Event()
        # The local and host state in which a name last needed nothing, to skip loading it again.
        self._settled: dict[str, tuple[Any, ...]] = {}
        self._relayed: set[str] = set()
        self.born_at = time.time()
        self._contact_at: float | None = None
        self._error: str | None = None
        self._outage: str | None = None  # check-ins get through, and no push does
        self._problems: dict[str, str] = {}
        self._pushes = self._pushed_bytes = 0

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
                await self._attempt()
                await self._deliveries.finish()
        except TimeoutError:
            log.warning("the last push timed out; its counts stay on disk for the next start")
        await self._deliveries.start_afresh()
        await self._host.close()

    async def status(self) -> Reply:
        listings = await asyncio.to_thread(self._ledger.storage.listings)
        return {
            "upstream": self._host.url,
            "site": self._site,
            "contact_at": self._contact_at,
            "error": self._error or self._outage,
            "problems": self._problems,
            "set_aside": {
                each.name: each.link.get("aside") for each in listings if each.link.get("aside")
            },
            "pushes": self._pushes,
            "pushed_bytes": self._pushed_bytes,
        }

    async def _run(self) -> None:
        interval = self._settings.push_interval
        failures = 0
        while True:
            failures = 0 if await self._attempt() else failures + 1
            self._tried.set()
            if failures:
                await asyncio.sleep(self._back_off(failures))
            else:
                await asyncio.sleep(interval * random.uniform(0.9, 1))

    def _back_off(self, failures: int) -> float:
        seconds = min(self._settings.push_interval, 1) * 1.5 ** min(failures - 1, 50)
        return min(seconds, _LONGEST_BACK_OFF) * random.uniform(0.5, 1)

    async def _attempt(self) -> bool:
        error = None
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
        storage, deliveries = self._ledger.storage, self._deliveries
        # What the check-in says of these may be out of date by the time that they end.
        under_way = deliveries.under_way()
        listings = [e for e in await asyncio.to_thread(storage.listings) if not e.link.get("aside")]
        parcels = await asyncio.to_thread(storage.parcels)
        state = await self._check_in(listings, parcels)
        ours = {each.name: each for each in listings}
        theirs = {each.name: each for each in state.sketches}
        unsettled: dict[str, list[Parcel]] = {}
        for parcel in parcels:
            if not parcel_is_settled(
                self._plan(parcel.name, theirs.get(parcel.name), state), parcel
            ):
                unsettled.setdefault(parcel.name, []).append(parcel)
        names = ours.keys() | theirs.keys() | unsettled.keys()
        self._settled = {name: each for name, each in self._settled.items() if name in names}
        deliveries.keep_only(names)

        # In a random order, so that none is always last; but those that have failed go behind.
        for name in sorted(
            names - under_way, key=lambda name: (deliveries.has_failed(name), random.random())
        ):
            host = theirs.get(name)
            situation = (ours.get(name), host, state.lineage.rooted, state.dropped)
            is_due = name in unsettled or name in deliveries.problems
            if is_due or self._settled.get(name) != situation:
                waiting = unsettled.get(name, [])
                deliver = partial(self._deliver, name, waiting, host, state, situation)
                await deliveries.run(name, host, deliver)

        self._outage = deliveries.outage(names)
        problems = state.refused | deliveries.problems
        for name, problem in problems.items():
            if self._problems.get(name) != problem:
                log.warning("%s is not reaching the host: %s", name, problem)
        self._problems = problems

    async def _check_in(self, listings: list[Listing], parcels: list[Parcel]) -> HostState:
        specs = {(p.name, p.host_sketch_id): p.spec for p in parcels}
        specs |= {(each.name, each.link.get("host_sketch_id")): each.spec for each in listings}
        ours = [
            SiteSketch(name=name, spec=spec, host_sketch_id=host_sketch_id)
            for (name, host_sketch_id), spec in specs.items()
        ]
        storage = self._ledger.storage
        stalest = await asyncio.to_thread(storage.stalest_contact)
        lag = max(0.0, time.time() - stalest) if stalest else 0.0
        call = CheckIn(server_id=storage.server_id, sketches=ours, lag_seconds=lag)
        try:
            state = await self._host.check_in(call)
        except HostError as error:
            if error.code == "cycle":
                self._check_ins.above = Lineage(servers=[], rooted=False)
            raise
        self._check_ins.above = state.lineage
        self._contact_at = time.time()
        return state

    def _plan(self, name: str, host: HostSketch | None, state: HostState) -> Plan:
        return Plan(
            self._site,
            f"{state.site_id or ''}/{self._site}",
            host,
            frozenset(state.dropped),
            # Only relays can carry counts round a cycle, and a cycle never has a root.
            may_relay=state.lineage.rooted,
            may_take_over=name not in self._relayed,
            max_bytes=self._settings.max_sketch_bytes,
        )

    async def _deliver(
        self,
        name: str,
        parcels: list[Parcel],
        host: HostSketch | None,
        state: HostState,
        situation: tuple[Any, ...],
    ) -> str | None:
        """Bring one name in step. A parcel that fails does not keep back what came after it."""
        failure = None
        for parcel in parcels:
            try:
                await self._carry_out(name, self._plan(name, host, state), reconcile_parcel, parcel)
            except (HostError, ServiceError, SketchError) as error:
                failure = error
        plan = self._plan(name, host, state)
        if self._settled.get(name) != situation:
            self._settled.pop(name, None)
            await self._carry_out(name, plan, reconcile)
            if not (plan.pushes or plan.problem):
                self._settled[name] = situation
        if failure:
            raise failure
        return plan.problem

    async def _carry_out(
        self, name: str, plan: Plan, decide: Callable[..., None], *arguments: Any
    ) -> None:
        def action(transaction: Transaction) -> Reply:
            decide(transaction, name, plan, *arguments)
            return {}

        await self._ledger.write(Action([name], action, alone=True))
        for warning in plan.warnings:
            log.warning("%s", warning)
        for push, data in plan.pushes:
            await self._host.push(name, push, data)
            self._pushes += 1
            self._pushed_bytes += len(data)
            if push.relay:
                self._relayed.add(name)
