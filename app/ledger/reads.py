"""Answers a light read on the event loop, and any other in a thread that has its names to itself.

A read waits only while another job has one of its sketches, so it never sees a write that is not on
disk. Where replicas share the storage, memory may be behind, so every read goes to a thread and
first asks the database what is current. long_reads.py says how a read in a thread is stopped, and
how it makes way for a write.
"""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from contextvars import Context, copy_context
from functools import partial
from typing import Any, NamedTuple, TypeVar

from app.errors import ServiceError, bare
from app.ledger.buckets import BucketGoneError
from app.ledger.cache import Cache
from app.ledger.edit import missing
from app.ledger.loading import Loader
from app.ledger.long_reads import LongRead, Sketches
from app.ledger.named import LARGE_BYTES, LIGHT_WORK, NamedSketch, Resources
from app.ledger.schedule import Schedule, WaitingRead, resolve
from app.ledger.turns import Turns
from app.tenants import REQUESTER
from app.workers import Workers
from sketchcore import SketchError

T = TypeVar("T")
Names = Callable[[], Sequence[str]]

_CHECK_EVERY_SECONDS = 0.1  # whether a read that is still waiting should stop


class _Job(NamedTuple):
    """A read that has been queued."""

    read: LongRead
    in_thread: Callable[[LongRead], Any]
    on_loop: Callable[[NamedSketch], Any] | None  # It runs instead if the read is light by then.
    keys: int | None
    context: Context
    reply: asyncio.Future[Any]
    is_repeat: bool = False


class Reads:
    def __init__(
        self,
        schedule: Schedule,
        cache: Cache,
        loader: Loader,
        resources: Resources,
        workers: Workers,
    ) -> None:
        self._schedule = schedule
        self._cache = cache
        self._loader = loader
        self._workers = workers
        self._storage, self._settings = resources.storage, resources.settings
        self._is_shared = self._storage.is_shared
        self._loop = asyncio.get_running_loop()
        self._turns = Turns()
        self._unanswered: set[LongRead] = set()
        self._will_check = False
        workers.on_free = self._note_free_thread

    def _note_free_thread(self) -> None:
        if self._unanswered:
            self._loop.call_soon_threadsafe(self._schedule.wake)

    @property
    def are_answered(self) -> bool:
        return not self._unanswered

    def stop(self, of_tenants_only: bool = False) -> None:
        for read in self._unanswered:
            if read.tenant or not of_tenants_only:
                read.is_stopped = True
        self._schedule.drop_stopped_reads()

    def ready(self, name: str, keys: int | None) -> NamedSketch | None:
        """The sketch, if the event loop can look up that many keys in it right now."""
        if keys is None or self._is_shared or name in self._schedule.in_use:
            return None
        named = self._cache.get(name)
        if named is None or named.charged_bytes > LARGE_BYTES or not named.view_is_ready():
            return None
        return named if keys * named.own.work_per_key <= LIGHT_WORK else None

    def ask_here(self, named: NamedSketch, ask: Callable[[NamedSketch], T]) -> T:
        """Run `ask` on the event loop, on a sketch that `ready` has just given."""
        answer = ask(named)
        self._cache.put(named.name, named)
        return answer

    def queue_one(
        self, name: str, ask: Callable[[NamedSketch], T], keys: int | None
    ) -> asyncio.Future[T]:
        return self._queue((name,), partial(self._ask_one, name, ask, keys), ask, keys)

    def queue_all(
        self, names: tuple[str, ...], ask: Callable[[Iterator[NamedSketch]], T], latest: Names
    ) -> asyncio.Future[T]:
        return self._queue(names, partial(self._ask_all, latest, ask))

    def _queue(
        self,
        names: tuple[str, ...],
        in_thread: Callable[[LongRead], T],
        on_loop: Callable[[NamedSketch], T] | None = None,
        keys: int | None = None,
    ) -> asyncio.Future[T]:
        """The read is for the present `REQUESTER`."""
        read = LongRead(names, REQUESTER.get(), self._settings)
        self._cache.require_room(names, read.tenant)
        job = _Job(read, in_thread, on_loop, keys, copy_context(), self._loop.create_future())
        self._unanswered.add(read)
        self._wait(job)
        return job.reply

    def _wait(self, job: _Job) -> None:
        may_start, start = partial(self._may_start, job), partial(self._start, job)
        read, give_up = job.read, partial(self._give_up, job)
        self._schedule.add(WaitingRead(read.names, read.tenant, may_start, start, give_up))
        self._check_later()

    def _check_later(self) -> None:
        if self._unanswered and not self._will_check:
            self._will_check = True
            self._loop.call_later(_CHECK_EVERY_SECONDS, self._check)

    def _check(self) -> None:
        self._will_check = False
        self._schedule.drop_stopped_reads()
        self._check_later()

    def _give_up(self, job: _Job) -> bool:
        if reason := job.read.reason_to_stop():
            self._answer(job, reason)
        return reason is not None

    def _may_start(self, job: _Job) -> bool:
        if self._workers.has_room_for(job.read.tenant):
            return True
        return self.ready(job.read.names[0], job.keys) is not None if job.on_loop else False

    def _start(self, job: _Job) -> None:
        read = job.read
        if self._give_up(job):
            return None
        if job.on_loop and (named := self.ready(read.names[0], job.keys)):
            outcome = job.context.run(_outcome_of, self.ask_here, named, job.on_loop)
            return self._answer(job, outcome)
        self._schedule.in_use.update(read.names)
        taken = self._cache.those_of(read.names)
        self._cache.touch(taken)
        held_bytes = self._cache.hold(read.tenant, taken)
        call_on_loop = self._loop.call_soon_threadsafe

        def hand_over(name: str, copy: NamedSketch | None) -> None:
            call_on_loop(self._take_back, taken, name, copy)

        def run() -> None:
            with read.under_way(taken, self._schedule, self._loader, self._turns, hand_over):
                outcome = _outcome_of(job.in_thread, read)
            call_on_loop(self._finish, job, taken, held_bytes, outcome)

        self._workers.submit_for(read.tenant, partial(job.context.copy().run, run))

    def _answer(self, job: _Job, outcome: object) -> None:
        # After a hand-over the sketch may be dropped or loaded anew, and so lose its old buckets.
        if isinstance(outcome, BucketGoneError) and not job.is_repeat:
            return self._wait(job._replace(is_repeat=True))
        self._unanswered.remove(job.read)
        resolve(job.reply, outcome)

    def _take_back(self, taken: Sketches, name: str, copy: NamedSketch | None) -> None:
        # A write that worked on a copy may have replaced the cached sketch meanwhile.
        if self._cache.get(name) is taken.get(name):
            self._cache.put(name, copy)
        self._schedule.release([name])
        self._cache.trim()

    def _finish(self, job: _Job, taken: Sketches, held_bytes: int, outcome: object) -> None:
        read = job.read
        self._cache.let_go(read.tenant, held_bytes)
        is_many = len(read.names) > 1
        for name in read.names:
            named, before = read.sketches.get(name), taken.get(name)
            # Weighing each of many small sketches again would cost more than reading them.
            if is_many and named is before and not (named and named.sums):
                continue
            if name in read.held and self._cache.get(name) is before:
                self._cache.put(name, named)
        self._schedule.release(read.held)
        self._cache.trim()
        self._answer(job, outcome)

    def _ask_one(
        self, name: str, ask: Callable[[NamedSketch], T], keys: int | None, read: LongRead
    ) -> T:
        named = read.sketches.get(name)
        # If no share must be read, one query is enough, and it needs no transaction around it.
        if named and keys is not None and named.view_is_ready() and self._loader.is_current(named):
            return ask(named)
        with self._storage.consistent():
            for named in self._each((name,), read):
                return ask(named)
        raise missing(name)

    def _ask_all(
        self, names: Names, ask: Callable[[Iterator[NamedSketch]], T], read: LongRead
    ) -> T:
        with self._storage.consistent():
            return ask(self._each(names(), read))

    def _each(self, names: Sequence[str], read: LongRead) -> Iterator[NamedSketch]:
        if not self._is_shared:
            with suppress(KeyError):
                return iter(list(map(read.sketches.__getitem__, names)))
        return read.load(names)


def _outcome_of(function: Callable[..., T], *arguments: Any) -> T | Exception:
    try:
        return function(*arguments)
    except (SketchError, ServiceError) as refusal:
        return bare(refusal)
    except Exception as error:
        return error
