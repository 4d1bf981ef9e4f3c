"""Answers a light read on the event loop, and any other in a thread that has its names to itself.

A read waits only while another job has one of its sketches, so it never sees a write that is not on
disk. Where replicas share the storage, memory may be behind, so every read goes to a thread and
first asks the database what is current.
"""

import asyncio
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, TypeVar

from app.errors import DamagedError, ServiceError, bare
from app.ledger.cache import Cache
from app.ledger.edit import missing
from app.ledger.loading import Loader
from app.ledger.named import LARGE_BYTES, LIGHT_WORK, NamedSketch, Resources
from app.ledger.schedule import Schedule, WaitingRead, resolve
from sketchcore import SketchError

T = TypeVar("T")
Sketches = dict[str, NamedSketch]
Names = Callable[[], Sequence[str]]


class Reads:
    def __init__(
        self, schedule: Schedule, cache: Cache, loader: Loader, resources: Resources
    ) -> None:
        self._schedule = schedule
        self._cache = cache
        self._loader = loader
        self._storage = resources.storage
        self._is_shared = self._storage.is_shared
        # A read of many sketches caches this many bytes of them, and lets the rest go as it reads.
        self._most_kept = resources.settings.max_memory_bytes // 2
        self._loop = asyncio.get_running_loop()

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
        self._cache.require_room([name])
        reply: asyncio.Future[T] = self._loop.create_future()

        def start(reply: asyncio.Future[Any]) -> None:
            if named := self.ready(name, keys):
                resolve(reply, _outcome_of(self.ask_here, named, ask))
            else:
                self._start((name,), partial(self._ask_one, name, ask, keys), reply)

        self._schedule.add(WaitingRead((name,), start, reply))
        return reply

    def queue_all(
        self, names: tuple[str, ...], ask: Callable[[Iterator[NamedSketch]], T], latest: Names
    ) -> asyncio.Future[T]:
        self._cache.require_room(names)
        reply: asyncio.Future[T] = self._loop.create_future()
        start = partial(self._start, names, partial(self._ask_all, latest, ask))
        self._schedule.add(WaitingRead(names, start, reply))
        return reply

    def _start(
        self, names: tuple[str, ...], ask: Callable[[Sketches], Any], reply: asyncio.Future[Any]
    ) -> None:
        """Run `ask` in a thread. It gets the cached sketches, and adds those that it loads."""
        self._schedule.in_use.update(names)
        taken = self._cache.those_of(names)
        self._cache.touch(taken)
        kept = dict(taken)
        running = self._loop.run_in_executor(None, _outcome_of, ask, kept)
        running.add_done_callback(partial(self._finish, names, taken, kept, reply))

    def _finish(
        self,
        names: tuple[str, ...],
        taken: Sketches,
        kept: Sketches,
        reply: asyncio.Future[Any],
        running: asyncio.Future[Any],
    ) -> None:
        is_many = len(names) > 1
        for name in names:
            named, before = kept.get(name), taken.get(name)
            # Weighing each of many small sketches again would cost more than reading them.
            if is_many and named is before and not (named and named.sums):
                continue
            # A write that worked on a copy may have replaced the cached sketch meanwhile.
            if self._cache.get(name) is before:
                self._cache.put(name, named)
        self._schedule.release(names)
        self._cache.trim()
        resolve(reply, running.result())

    def _ask_one(
        self, name: str, ask: Callable[[NamedSketch], T], keys: int | None, kept: Sketches
    ) -> T:
        named = kept.get(name)
        # If no share must be read, one query is enough, and it needs no transaction around it.
        if named and keys is not None and named.view_is_ready() and self._loader.is_current(named):
            return ask(named)
        with self._storage.consistent():
            for named in self._each((name,), kept):
                return ask(named)
        raise missing(name)

    def _ask_all(
        self, names: Names, ask: Callable[[Iterator[NamedSketch]], T], kept: Sketches
    ) -> T:
        with self._storage.consistent():
            return ask(self._each(names(), kept))

    def _each(self, names: Sequence[str], kept: Sketches) -> Iterator[NamedSketch]:
        if not self._is_shared:
            with suppress(KeyError):
                return iter(list(map(kept.__getitem__, names)))
        return self._found(names, kept)

    def _found(self, names: Sequence[str], kept: Sketches) -> Iterator[NamedSketch]:
        memory = 0
        for name, found in self._loader.find(names, kept):
            if isinstance(found, DamagedError):
                raise found
            if name not in kept and memory <= self._most_kept:
                kept[name] = found
                memory += found.nbytes
            yield found


def _outcome_of(function: Callable[..., T], *arguments: Any) -> T | Exception:
    try:
        return function(*arguments)
    except (SketchError, ServiceError) as refusal:
        return bare(refusal)
    except Exception as error:
        return error
