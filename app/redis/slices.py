"""Shares the event loop among connections that have more to do than a short command.

Each round of the loop gives one slice to each tenant, however many of its connections wait. If the
tenant has rivals, it then rests for as long as its slice took. A write takes several rounds, so it
would otherwise wait for several slices.
"""

import asyncio
from collections import deque
from collections.abc import Callable
from time import perf_counter

from app.tenants import Tenant

_LEAST_REST_SECONDS = 0.001  # The loop's timers are no finer.


class Slices:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._waiting: dict[Tenant, deque[Callable[[], None]]] = {}
        self._is_giving = False

    def must_wait(self, tenant: Tenant) -> bool:
        """Whether the tenant's connections are taking turns, and this is not a slice."""
        return tenant in self._waiting and tenant.has_rivals and not self._is_giving

    def wait(self, tenant: Tenant, go_on: Callable[[], None]) -> None:
        if tenant not in self._waiting:
            self._waiting[tenant] = deque()
            self._loop.call_soon(self._give_one, tenant)
        self._waiting[tenant].append(go_on)

    def _give_one(self, tenant: Tenant) -> None:
        if not self._waiting[tenant]:
            del self._waiting[tenant]
            return
        began, self._is_giving = perf_counter(), True
        try:
            self._waiting[tenant].popleft()()
        finally:
            self._is_giving, taken = False, perf_counter() - began
            if tenant.has_rivals and taken > _LEAST_REST_SECONDS:
                self._loop.call_later(taken, self._give_one, tenant)
            else:
                self._loop.call_soon(self._give_one, tenant)
