"""Gives each sketch's delivery its own fate, so that a slow or failing one holds up no other."""

import asyncio
import logging
import time
from collections.abc import Callable, Collection, Coroutine
from typing import NamedTuple

from app.errors import ServiceError, StorageError
from app.sites.host import HostError, UnreachableError
from sketchcore import SketchError

log = logging.getLogger("sketchd.upstream")

_PATIENCE_SECONDS = 2  # after which a delivery goes on beside the others
_MOST_AT_ONCE = 8  # each holds a sketch's bytes
_MOST_RETRIES_AT_ONCE = 4

Deliver = Callable[[], Coroutine[None, None, str | None]]  # returns a lasting problem, if any


class _Failure(NamedTuple):
    tries: int
    retry_at: float
    host_state: object
    is_outage: bool  # as opposed to a refusal


class Deliveries:
    def __init__(self, back_off: Callable[[int], float]) -> None:
        self._back_off = back_off
        self._running: dict[str, asyncio.Task[Exception | None]] = {}
        self._failures: dict[str, _Failure] = {}
        self.problems: dict[str, str] = {}

    def under_way(self) -> set[str]:
        return set(self._running)

    def has_failed(self, name: str) -> bool:
        return name in self._failures

    def outage(self, names: Collection[str]) -> str | None:
        """Why nothing gets through, if that is so of all these names."""
        if names and all(n in self._failures and self._failures[n].is_outage for n in names):
            return self.problems[min(names)]
        return None

    def keep_only(self, names: Collection[str]) -> None:
        self._failures = {n: each for n, each in self._failures.items() if n in names}
        self.problems = {n: each for n, each in self.problems.items() if n in names}

    async def run(self, name: str, host_state: object, deliver: Deliver) -> None:
        """Raises only what stops every sketch. A failed one rests, unless `host_state` changes."""
        failure = self._failures.get(name)
        if failure:
            is_resting = failure.host_state == host_state and time.monotonic() < failure.retry_at
            if is_resting or len(self._running) >= _MOST_RETRIES_AT_ONCE:
                return
        while len(self._running) >= _MOST_AT_ONCE:
            await asyncio.wait(self._running.values(), return_when=asyncio.FIRST_COMPLETED)
        task = self._running[name] = asyncio.create_task(self._try(name, host_state, deliver))
        task.add_done_callback(lambda _: self._running.pop(name))
        if not failure:
            await asyncio.wait([task], timeout=_PATIENCE_SECONDS)
            if task.done() and (error := task.result()):
                raise error

    async def finish(self) -> None:
        if self._running:
            await asyncio.wait(self._running.values())

    async def start_afresh(self) -> None:
        """Abandon what is under way, and give every sketch a first try again."""
        for task in self._running.values():
            task.cancel()
        await self.finish()
        self._failures.clear()

    async def _try(self, name: str, host_state: object, deliver: Deliver) -> Exception | None:
        try:
            problem = await deliver()
        except (UnreachableError, StorageError) as error:
            return error
        except (HostError, ServiceError, SketchError) as error:
            is_outage = isinstance(error, HostError) and error.is_outage
            self._note_failure(name, host_state, str(error), is_outage)
        except Exception as error:
            log.exception("the push of %s failed", name)
            self._note_failure(name, host_state, repr(error), False)
        else:
            self._failures.pop(name, None)
            self.problems.pop(name, None)
            if problem:
                self.problems[name] = problem
        return None

    def _note_failure(self, name: str, host_state: object, problem: str, is_outage: bool) -> None:
        tries = self._failures[name].tries + 1 if name in self._failures else 1
        retry_at = time.monotonic() + self._back_off(tries)
        self._failures[name] = _Failure(tries, retry_at, host_state, is_outage)
        self.problems[name] = problem
