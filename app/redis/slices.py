"""Shares the event loop among connections that have more to do than fits one time slice.

Each round of the loop gives one slice to each tenant, however many of its connections wait. A write
takes several rounds, so it would otherwise wait several times for every such connection.
"""

import asyncio
from collections import deque
from collections.abc import Callable

from app.tenants import Tenant


class Slices:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._waiting: dict[Tenant, deque[Callable[[], None]]] = {}

    def wait(self, tenant: Tenant, go_on: Callable[[], None]) -> None:
        if tenant not in self._waiting:
            self._waiting[tenant] = deque()
            self._loop.call_soon(self._give_one, tenant)
        self._waiting[tenant].append(go_on)

    def _give_one(self, tenant: Tenant) -> None:
        go_on = self._waiting[tenant].popleft()
        if self._waiting[tenant]:
            self._loop.call_soon(self._give_one, tenant)
        else:
            del self._waiting[tenant]
        go_on()
