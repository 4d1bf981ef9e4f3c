"""Acts on a check-in's reply: it reconciles the names that are out of step, and sends their pushes.

`Pusher` works out what each name needs, and lets the decisions about small sketches share a commit.
`Deliveries` runs each name's pushes as a task of its own, with its own back-off, so that a slow or
failing sketch holds up no other.
"""

import asyncio
import logging
import random
import time
from collections.abc import Callable, Collection, Coroutine, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache, partial
from typing import NamedTuple

import orjson

from app.errors import EpochClosedError, ServiceError, StorageError
from app.ledger.buckets import BucketGoneError
from app.ledger.ledger import Ledger
from app.ledger.receipts import Reply
from app.ledger.transaction import Transaction
from app.ledger.writes import Action
from app.settings import Settings
from app.sites.messages import HostSketch, HostState, batches_of
from app.sites.revisions import names_to_revise
from app.sites.site import revising
from app.sites.site.client import HostClient, HostError, UnreachableError
from app.sites.site.offers import Decision, Remote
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

_MOST_AT_ONCE = 8  # each delivery holds a sketch's bytes
_ALONE = 2**62  # a name that needs this much memory shares no batch
_PATIENCE_SECONDS = 2  # a round waits this long for its deliveries, and then goes on beside them
_MOST_RETRIES_AT_ONCE = 4
_RETRY_PATIENCE_SECONDS = 0.25  # if no retry ends this soon, the rest wait for the next round

Reconciliation = Callable[[Transaction], Decision]
Deliver = Callable[[], Coroutine[None, None, str | None]]  # returns a lasting problem, if any


class _Unsettled(NamedTuple):
    """A name that is out of step with the host."""

    name: str
    remote: Remote
    reconciliations: list[Reconciliation]  # one for each of its final pushes, then its sketch's
    memory: int  # roughly how many bytes they load
    revised: list[Remote]  # the host's sketches of this name, dropped or not, that have revisions

    @property
    def theirs(self) -> HostSketch | None:
        return self.remote.sketch


class Pusher:
    def __init__(
        self, ledger: Ledger, host: HostClient, deliveries: "Deliveries", settings: Settings
    ) -> None:
        assert settings.site_id
        self._ledger = ledger
        self._host = host
        self._deliveries = deliveries
        self._site, self._max_bytes = settings.site_id, settings.max_sketch_bytes
        self._relayed: set[str] = set()  # the names whose relay this process has pushed
        self.pushes = self.pushed_bytes = 0

    async def bring_in_step(
        self,
        names: Collection[str],
        listings: Sequence[Listing],
        final_pushes: Sequence[FinalPush],
        reply: HostState,
    ) -> set[str]:
        """Returns the names to ask about again, which include all that were pushed."""
        deliveries = self._deliveries
        unsettled = self._unsettled(names, listings, final_pushes, reply)
        random.shuffle(unsettled)  # so that no name is always last
        still_due = {each.name for each in unsettled}
        failed = [each for each in unsettled if deliveries.has_failed(each.name)]
        fresh = [each for each in unsettled if not deliveries.has_failed(each.name)]
        for batch in batches_of(fresh, lambda each: each.memory):
            decided = await self._decide_together(batch) if len(batch) > 1 else {}
            for each in batch:
                decisions = decided.get(each.name)
                if decisions and not any(d.pushes or d.problem for d in decisions):
                    still_due.remove(each.name)
                else:
                    deliver = partial(self._deliver, each, decisions)
                    await deliveries.start(each.name, each.theirs, deliver)
            await deliveries.wait_a_while()
        for each in failed:
            if not await deliveries.retry(each.name, each.theirs, partial(self._deliver, each)):
                break
        deliveries.forget(name for name in names if name not in still_due)
        return still_due

    def _unsettled(
        self,
        names: Collection[str],
        listings: Sequence[Listing],
        final_pushes: Sequence[FinalPush],
        reply: HostState,
    ) -> list[_Unsettled]:
        ours = {each.name: each for each in listings}
        theirs = {each.name: each for each in reply.sketches}
        waiting: dict[str, list[FinalPush]] = {}
        for final in final_pushes:
            waiting.setdefault(final.name, []).append(final)
        dropped, unsettled = frozenset(reply.dropped), []
        for name in names:
            remote = Remote(
                site=self._site,
                server_id=self._ledger.storage.server_id,
                route=f"{reply.site_id or ''}/{self._site}",
                sketch=theirs.get(name),
                dropped=dropped,
                held_when_dropped=reply.held_when_dropped,
                is_region=reply.site_id is not None,
                # Only relays can carry counts round a cycle, and a cycle never has a root.
                may_relay=reply.lineage.rooted,
                # If our own relay was superseded, the other region is alive and has our id.
                may_take_over=name not in self._relayed,
            )
            due = [f for f in waiting.get(name, ()) if not final_push_is_settled(remote, f)]
            work: list[Reconciliation] = [partial(reconcile_final_push, f, remote) for f in due]
            ended = (each for each in reply.revised_then_dropped if each.name == name)
            revised = [replace(remote, sketch=each, dropped=dropped - {each.id}) for each in ended]
            revised += [remote] if remote.sketch and remote.sketch.revisions else []
            if revised or not is_settled(remote, ours.get(name)):
                work.append(partial(reconcile, name, remote, self._max_bytes))
            if work:
                specs = [each.spec for each in (ours.get(name), remote.sketch, *due) if each]
                memory = sum(_memory_of(orjson.dumps(spec)) for spec in specs)
                unsettled.append(
                    _Unsettled(name, remote, work, _ALONE if revised else memory, revised)
                )
        return unsettled

    async def _decide_together(self, batch: list[_Unsettled]) -> dict[str, list[Decision]]:
        """If any one fails, nothing is changed and nothing is returned."""
        try:
            return await self._decide({each.name: each.reconciliations for each in batch})
        except StorageError:
            raise
        except Exception:  # the error comes up again, under its own name, when each is tried alone
            return {}

    async def _decide(self, work: dict[str, list[Reconciliation]]) -> dict[str, list[Decision]]:
        decided: dict[str, list[Decision]] = {}

        def action(transaction: Transaction) -> Reply:
            for name, reconciliations in work.items():
                decided[name] = [each(transaction) for each in reconciliations]
            return {}

        # It commits alone: another write in its commit would change a sketch after its bytes were
        # taken, but under the same version.
        await self._ledger.write(Action(list(work), action, alone=True))
        for decisions in decided.values():
            for warning in (each for decision in decisions for each in decision.warnings):
                log.warning("%s", warning)
        return decided

    async def _deliver(
        self, unsettled: _Unsettled, decided: list[Decision] | None = None
    ) -> str | None:
        """Send one name's pushes. A final push that fails does not hold back the ones after it."""
        name, failure, problem = unsettled.name, None, None
        for remote in unsettled.revised:
            await self._follow_revisions(name, remote)
        for index, reconciliation in enumerate(unsettled.reconciliations):
            try:
                if decided:
                    decision = decided[index]
                else:
                    [decision] = (await self._decide({name: [reconciliation]}))[name]
                problem = decision.problem
                await self._push(name, decision)
            except (HostError, ServiceError, SketchError) as error:
                failure = error
        if failure:
            raise failure
        return problem

    async def _follow_revisions(self, name: str, remote: Remote) -> None:
        assert remote.sketch
        names = await asyncio.to_thread(names_to_revise, self._ledger.storage, name)
        for made in remote.sketch.revisions:
            follow = partial(revising.follow, name, made, remote)
            await self._ledger.write(Action(names, follow, alone=True))

    async def _push(self, name: str, decision: Decision) -> None:
        pushes, decision.pushes = decision.pushes, []  # so that their bytes are freed once sent
        for push, body, attachment, delta in pushes:
            try:
                size = await self._host.push(name, push, body, attachment, delta)
            except BucketGoneError:
                return  # The host keeps its pages, and the next round goes on from there.
            except HostError as error:
                if error.code != EpochClosedError.code:
                    raise
                return  # The host has just reset or erased, which the next check-in will tell.
            self.pushes += 1
            self.pushed_bytes += size
            if push.relay:
                self._relayed.add(name)


@lru_cache(maxsize=1024)
def _memory_of(spec: bytes) -> int:
    try:
        return resolve(orjson.loads(spec)).memory_bytes()
    except SketchError:  # perhaps a newer host's kind; it will fail, so keep it out of any batch
        return _ALONE


class _Backoff(NamedTuple):
    tries: int
    retry_at: float
    theirs: HostSketch | None  # as it was at the last try
    is_outage: bool  # the host did not answer, as opposed to refusing


class Deliveries:
    """The deliveries that are under way or have failed, by name.

    A failure of one name is only recorded. `start` and `wait_a_while` raise the failures that stop
    every name, which are an unreachable host and a failing disk.
    """

    def __init__(self, back_off: Callable[[int], float]) -> None:
        self._back_off = back_off
        self._running: dict[str, asyncio.Task[Exception | None]] = {}
        self._first_tries: set[asyncio.Task[Exception | None]] = set()  # not yet waited for
        self._failures: dict[str, _Backoff] = {}
        self.problems: dict[str, str] = {}

    def under_way(self) -> set[str]:
        return set(self._running)

    def has_failed(self, name: str) -> bool:
        return name in self._failures

    def outages(self) -> list[str]:
        """The problems of the names that got no answer from the host itself."""
        return [self.problems[name] for name, each in self._failures.items() if each.is_outage]

    def forget(self, names: Iterable[str]) -> None:
        for name in names if self.problems else ():
            self._failures.pop(name, None)
            self.problems.pop(name, None)

    async def start(self, name: str, theirs: HostSketch | None, deliver: Deliver) -> None:
        """Start a first try, as soon as there is room for it."""
        while len(self._running) >= _MOST_AT_ONCE:
            await asyncio.wait(self._running.values(), return_when=asyncio.FIRST_COMPLETED)
            self._check_first_tries()
        self._first_tries.add(self._launch(name, theirs, deliver))

    async def retry(self, name: str, theirs: HostSketch | None, deliver: Deliver) -> bool:
        """Try a failed name again if its back-off is over, or its state at the host has changed.

        Returns False if there is no room for more retries in this round.
        """
        failure = self._failures[name]
        if failure.theirs == theirs and time.monotonic() < failure.retry_at:
            return True
        if self._running and len(self._running) >= _MOST_RETRIES_AT_ONCE:
            await asyncio.wait(
                self._running.values(),
                timeout=_RETRY_PATIENCE_SECONDS,
                return_when=asyncio.FIRST_COMPLETED,
            )
        if len(self._running) >= _MOST_RETRIES_AT_ONCE:
            return False
        self._launch(name, theirs, deliver)
        return True

    def _launch(
        self, name: str, theirs: HostSketch | None, deliver: Deliver
    ) -> asyncio.Task[Exception | None]:
        task = self._running[name] = asyncio.create_task(self._try(name, theirs, deliver))
        task.add_done_callback(lambda _: self._running.pop(name))
        return task

    async def wait_a_while(self) -> None:
        """Wait for the first tries that were started, but not for a slow one."""
        if self._first_tries:
            await asyncio.wait(self._first_tries, timeout=_PATIENCE_SECONDS)
            self._check_first_tries()
            self._first_tries.clear()

    def _check_first_tries(self) -> None:
        for task in [task for task in self._first_tries if task.done()]:
            self._first_tries.remove(task)
            if error := task.result():
                self._first_tries.clear()
                raise error

    async def finish(self) -> None:
        if self._running:
            await asyncio.wait(self._running.values())

    async def start_afresh(self) -> None:
        """Abandon what is under way, and give every sketch a first try again."""
        for task in self._running.values():
            task.cancel()
        await self.finish()
        self._first_tries.clear()
        self._failures.clear()

    async def _try(
        self, name: str, theirs: HostSketch | None, deliver: Deliver
    ) -> Exception | None:
        try:
            problem = await deliver()
        except (UnreachableError, StorageError) as error:
            return error
        except (HostError, ServiceError, SketchError) as error:
            is_outage = isinstance(error, HostError) and error.is_outage
            self._note_failure(name, theirs, str(error), is_outage)
        except Exception as error:
            log.exception("the push of %s failed", name)
            self._note_failure(name, theirs, repr(error), False)
        else:
            self._failures.pop(name, None)
            self.problems.pop(name, None)
            if problem:
                self.problems[name] = problem
        return None

    def _note_failure(
        self, name: str, theirs: HostSketch | None, problem: str, is_outage: bool
    ) -> None:
        tries = self._failures[name].tries + 1 if name in self._failures else 1
        retry_at = time.monotonic() + self._back_off(tries)
        self._failures[name] = _Backoff(tries, retry_at, theirs, is_outage)
        self.problems[name] = problem
