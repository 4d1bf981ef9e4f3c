"""Acts on a host's reply: reconciles the names that are out of step, and pushes what they offer."""

import logging
import random
from collections.abc import Callable, Collection, Sequence
from functools import lru_cache, partial
from typing import NamedTuple

import orjson

from app.errors import ServiceError, StorageError
from app.ledger.ledger import Ledger
from app.ledger.receipts import Reply
from app.ledger.transaction import Transaction
from app.ledger.writes import Action
from app.settings import Settings
from app.sites.batches import batches_of
from app.sites.messages import HostSketch, HostState
from app.sites.site.calls import Host, HostError
from app.sites.site.deliveries import Deliveries
from app.sites.site.plan import Plan
from app.sites.site.reconcile import (
    final_push_is_settled,
    is_settled,
    reconcile,
    reconcile_final_push,
)
from app.storage.records import FinalPush, Listing
from sketchcore import SketchError
from sketchcore.factory import resolve

log = logging.getLogger("sketchd.upstream")


class _Step(NamedTuple):
    plan: Plan
    decide: Callable[[Transaction, str, Plan], None]


class _Errand(NamedTuple):
    """What one name needs."""

    name: str
    host: HostSketch | None
    steps: list[_Step]
    memory: int


class Courier:
    def __init__(
        self, ledger: Ledger, host: Host, deliveries: Deliveries, settings: Settings
    ) -> None:
        assert settings.site_id
        self._ledger = ledger
        self._host = host
        self._deliveries = deliveries
        self._site, self._max_bytes = settings.site_id, settings.max_sketch_bytes
        self._relayed: set[str] = set()
        self.pushes = self.pushed_bytes = 0

    async def bring_in_step(
        self,
        names: Collection[str],
        listings: Sequence[Listing],
        final_pushes: Sequence[FinalPush],
        state: HostState,
    ) -> set[str]:
        """Returns the names that need another look, as all do that were pushed."""
        deliveries = self._deliveries
        errands = self._errands(names, listings, final_pushes, state)
        random.shuffle(errands)  # so that none is always last
        unsettled = {errand.name for errand in errands}
        failed = [errand for errand in errands if deliveries.has_failed(errand.name)]
        fresh = [errand for errand in errands if not deliveries.has_failed(errand.name)]
        for batch in batches_of(fresh, lambda errand: errand.memory):
            if len(batch) > 1 and await self._decide_together(batch):
                for errand in batch:
                    if any(plan.pushes or plan.problem for plan, _ in errand.steps):
                        await self._start(errand, is_decided=True)
                    else:
                        unsettled.remove(errand.name)
            else:
                for errand in batch:
                    await self._start(errand, is_decided=False)
            await deliveries.wait_a_while()
        for errand in failed:
            deliver = partial(self._deliver, errand, is_decided=False)
            if not await deliveries.retry(errand.name, errand.host, deliver):
                break
        deliveries.forget(name for name in names if name not in unsettled)
        return unsettled

    def _errands(
        self,
        names: Collection[str],
        listings: Sequence[Listing],
        final_pushes: Sequence[FinalPush],
        state: HostState,
    ) -> list[_Errand]:
        ours = {each.name: each for each in listings}
        theirs = {each.name: each for each in state.sketches}
        waiting: dict[str, list[FinalPush]] = {}
        for final_push in final_pushes:
            waiting.setdefault(final_push.name, []).append(final_push)
        dropped, errands = frozenset(state.dropped), []
        for name in names:
            listing, host = ours.get(name), theirs.get(name)
            plan = self._plan(name, host, state, dropped)
            due = [each for each in waiting.get(name, ()) if not final_push_is_settled(plan, each)]
            steps = [
                _Step(plan.afresh(), partial(reconcile_final_push, final_push=each)) for each in due
            ]
            if not is_settled(plan, listing):
                steps.append(_Step(plan, reconcile))
            if steps:
                specs = [each.spec for each in (listing, host, *due) if each]
                memory = sum(_memory_of(orjson.dumps(spec)) for spec in specs)
                errands.append(_Errand(name, host, steps, memory))
        return errands

    def _plan(
        self, name: str, host: HostSketch | None, state: HostState, dropped: frozenset[str]
    ) -> Plan:
        return Plan(
            self._site,
            self._ledger.storage.server_id,
            f"{state.site_id or ''}/{self._site}",
            host,
            dropped,
            # Only relays can carry counts round a cycle, and a cycle never has a root.
            may_relay=state.lineage.rooted,
            may_take_over=name not in self._relayed,
            max_bytes=self._max_bytes,
            held_when_dropped=state.held_when_dropped,
            is_below_region=state.site_id is not None,
        )

    async def _decide_together(self, batch: list[_Errand]) -> bool:
        """False if any one fails, and then nothing has changed."""
        try:
            await self._decide([(errand.name, step) for errand in batch for step in errand.steps])
        except StorageError:
            raise
        except Exception:  # it comes up again, under its own name, when each is tried alone
            return False
        return True

    async def _decide(self, steps: list[tuple[str, _Step]]) -> None:
        def action(transaction: Transaction) -> Reply:
            for name, (plan, decide) in steps:
                decide(transaction, name, plan)
            return {}

        # Alone, since a write in the same commit would change a sketch under an offered version.
        await self._ledger.write(Action(list(dict(steps)), action, alone=True))
        for _, step in steps:
            for warning in step.plan.warnings:
                log.warning("%s", warning)

    async def _start(self, errand: _Errand, is_decided: bool) -> None:
        deliver = partial(self._deliver, errand, is_decided)
        await self._deliveries.start(errand.name, errand.host, deliver)

    async def _deliver(self, errand: _Errand, is_decided: bool) -> str | None:
        """A final push that fails does not keep back what came after it."""
        failure = problem = None
        for plan, decide in errand.steps:
            try:
                if not is_decided:
                    plan = plan.afresh()
                    await self._decide([(errand.name, _Step(plan, decide))])
                await self._push(errand.name, plan)
            except (HostError, ServiceError, SketchError) as error:
                failure = error
            problem = plan.problem
        if failure:
            raise failure
        return problem

    async def _push(self, name: str, plan: Plan) -> None:
        pushes, plan.pushes = plan.pushes, []  # the plan outlives the need for their bytes
        for push, data, attachment in pushes:
            size = await self._host.push(name, push, data, attachment)
            self.pushes += 1
            self.pushed_bytes += size
            if push.relay:
                self._relayed.add(name)


@lru_cache(maxsize=1024)
def _memory_of(spec: bytes) -> int:
    try:
        return resolve(orjson.loads(spec)).memory_bytes()
    except SketchError:  # a newer host's kind, perhaps. It will fail, so it goes alone.
        return 2**62
