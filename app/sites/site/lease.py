"""Replicas of one site take turns to push. A turn lapses unless it is renewed.

So one that dies or freezes is soon replaced. Should it wake and push on, the host's versions still
count each push once.
"""

import asyncio
import contextlib
from collections.abc import Callable, Coroutine

from app.errors import StorageError
from app.ledger.push_state import new_id
from app.storage.interface import Storage

_TURN_SECONDS = 15


class PushTurn:
    def __init__(self, storage: Storage) -> None:
        self._storage = storage
        self._holder = new_id()

    async def run(self, push: Callable[[], Coroutine[None, None, None]]) -> None:
        """Run `push`, unless another replica is pushing for us all."""
        if not await self._hold(_TURN_SECONDS):
            return
        pushing = asyncio.create_task(push())
        try:
            while not (await asyncio.wait([pushing], timeout=_TURN_SECONDS / 4))[0]:
                if not await self._hold(_TURN_SECONDS):
                    return
            pushing.result()
        finally:
            pushing.cancel()
            await asyncio.gather(pushing, return_exceptions=True)
            with contextlib.suppress(StorageError):  # it will lapse
                await self._hold(0)

    async def _hold(self, seconds: float) -> bool:
        return await asyncio.to_thread(self._storage.hold_push_lease, self._holder, seconds)
