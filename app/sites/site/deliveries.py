"""Gives each sketch's delivery its own fate, so that a slow or failing one holds up no other."""

import asyncio
import logging
import time
from collections.abc import Callable, Coroutine, Iterable
from typing import NamedTuple

from app.errors import ServiceError, StorageError
from app.sites.site.calls import HostError, UnreachableError
from sketchcore import SketchError

log = logging.getLogger("sketchd.upstream")

_PATIENCE_SECONDS = 2  # after which a round goes on without a delivery
_MOST_AT_ONCE = 8  # each holds a sketch's bytes
_MOST_RETRIES_AT_ONCE = 4
_RETRY_PATIENCE_SECONDS = 0.25  # for a retry's turn, after which the rest wait for the next round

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
        self._first_tries: set[asyncio.Task[Exception | None]] = set()  # not yet waited for
        self._failures: dict[str, _Failure] = {}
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

    async def start(self, name: str, host_state: object, deliver: Deliver) -> None:
        """A first try. Raises only what stops every sketch."""
        while len(self._running) >= _MOST_AT_ONCE:
            await asyncio.wait(self._running.values(), return_when=asyncio.FIRST_COMPLETED)
            self._check_first_tries()
        self._first_tries.add(self._launch(name, host_state, deliver))

    async def retry(self, name: str, host_state: object, deliver: Deliver) -> bool:
        """A failed one rests, unless `host_state` changes. False if there is no room for more."""
        failure = self._failures[name]
        if failure.host_state == host_state and time.monotonic() < failure.retry_at:
            return True
        if self._running and len(self._running) >= _MOST_RETRIES_AT_ONCE:
            await asyncio.wait(
                self._running.values(),
                timeout=_RETRY_PATIENCE_SECONDS,
                return_when=asyncio.FIRST_COMPLETED,
            )
        if len(self._running) >= _MOST_RETRIES_AT_ONCE:
            return False
        self._launch(name, host_state, deliver)
        return True

    def _launch(
        self, name: str, host_state: object, deliver: Deliver
    ) -> asyncio.Task[Exception | None]:
        task = self._running[name] = asyncio.create_task(self._try(name, host_state, deliver))
        task.add_done_callback(lambda _: self._running.pop(name))
        return task

    async def wait_a_while(self) -> None:
        """For the first tries that were started. Raises only what stops every sketch."""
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
