"""Orders the reads and writes of each name, and keeps memory and storage in agreement.

Writes to a name queue up. A group of them is applied in memory and then committed, all under the
name's lock, so no read sees what is not on disk. A refused write changes nothing and is not
logged. If the commit fails, the memory is thrown away, and storage is the truth again.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

from app.errors import DamagedError
from app.ledger.committer import Committer
from app.ledger.edit import Edit, missing
from app.ledger.named import NamedSketch
from app.ledger.slots import Slot, Slots
from app.ledger.writes import (
    Action,
    Done,
    Outcome,
    Reply,
    RequestKey,
    Write,
    apply_group,
    first_group,
    keys_in,
)
from app.settings import Settings
from app.storage.interface import Storage

T = TypeVar("T")

# Work past these sizes, about a millisecond's worth, leaves the event loop.
_INLINE_WORK = 200_000
_INLINE_SKETCH_BYTES = 2**19


class Ledger:
    def __init__(self, storage: Storage, committer: Committer, settings: Settings) -> None:
        self.storage = storage
        self.committer = committer
        self.contacts = storage.contacts()
        # Runs on each sketch as it loads, before anything else can change it.
        self.on_load: Callable[[Edit], None] | None = None
        self.slots = Slots(settings.max_memory_bytes)
        self.damaged: set[str] = set()
        self._settings = settings
        self._loop = asyncio.get_running_loop()
        self._names_with_writes = 0
        self._commits: set[asyncio.Task[None]] = set()

    async def read(self, name: str, ask: Callable[[NamedSketch], T], keys: int | None = None) -> T:
        """Run `ask` on committed state. Give `keys` if the work is that many lookups."""
        slot = self.slots.take(name)
        try:
            async with slot.lock:
                try:
                    return await self._ask(slot, ask, keys)
                finally:
                    self.slots.weigh(slot)
        finally:
            self.slots.give_back(slot)

    def submit(self, name: str, write: Write) -> None:
        """Queue a write. Its `done` is called later, once it is on disk or has been refused."""
        slot = self.slots.take(name)
        slot.writes.append(write)
        if len(slot.writes) == 1:
            self._names_with_writes += 1
            # Not at once, so that writes which arrived together share a commit.
            self._loop.call_soon(self._commit_next, slot)

    async def write(
        self,
        name: str,
        action: Action,
        request_key: RequestKey | None = None,
        *,
        despite_damage: bool = False,
    ) -> Reply:
        """Run `action` and commit what it did, by itself."""
        return await reply_to(
            lambda done: self.submit(name, Write(action, None, request_key, done, despite_damage))
        )

    async def settle(self) -> None:
        """Wait until no read or write is under way."""
        while self.slots.are_busy():
            await asyncio.sleep(0.005)

    def _edit(self, name: str, named: NamedSketch | None) -> Edit:
        return Edit(name, named, self.storage, self.contacts, self._settings)

    def _restore(self, name: str, known: NamedSketch | None = None) -> NamedSketch | None:
        """The sketch as stored: `known` brought up to date, if the log still reaches back to it."""
        try:
            stored = self.storage.load(name, (known.id, known.version) if known else None)
            named = stored and NamedSketch.restore(stored, self.storage, self.contacts, known)
        except DamagedError:
            self.damaged.add(name)
            raise
        self.damaged.discard(name)
        return named or None

    def _prepared(self, name: str, named: NamedSketch | None) -> Edit:
        edit = self._edit(name, named)
        if named and self.on_load:
            self.on_load(edit)
        edit.finish()
        return edit

    async def _load(self, slot: Slot) -> NamedSketch | None:
        self.slots.require_room()
        edit = await in_thread(lambda: self._prepared(slot.name, self._restore(slot.name)))
        if not edit.change.is_empty():
            await self.committer.commit(edit.change)
        slot.named = edit.named
        return slot.named

    async def _ask(self, slot: Slot, ask: Callable[[NamedSketch], T], keys: int | None) -> T:
        named = slot.named or await self._load(slot)
        if named is None:
            raise missing(slot.name)
        return ask(named) if _is_light(named, keys) else await in_thread(ask, named)

    def _commit_next(self, slot: Slot) -> None:
        group = first_group(slot.writes)
        if not self._is_quick(slot, group):
            task = self._loop.create_task(self._commit_patiently(slot))
            self._commits.add(task)
            task.add_done_callback(self._commits.discard)
            return
        try:
            edit = self._edit(slot.name, slot.named)
            outcomes = apply_group(edit, group)
            if not edit.change.is_empty():
                self.committer.commit_here(edit.change)
        except Exception as error:
            slot.named, outcomes = None, [error] * len(group)
        self._finish(slot, group, outcomes)

    def _is_quick(self, slot: Slot, group: list[Write]) -> bool:
        """Whether the group can be applied and committed without giving up the event loop."""
        return (
            self._names_with_writes == 1  # several names share a commit in the committer's thread
            and slot.named is not None
            and not slot.lock.locked()
            and self.committer.is_quick_and_idle()
            and _is_light(slot.named, keys_in(group))
        )

    async def _commit_patiently(self, slot: Slot) -> None:
        async with slot.lock:
            group = first_group(slot.writes)
            try:
                outcomes = await self._commit_group(slot, group)
            except Exception as error:
                slot.named, outcomes = None, [error] * len(group)
        self._finish(slot, group, outcomes)

    def _finish(self, slot: Slot, group: list[Write], outcomes: list[Outcome]) -> None:
        del slot.writes[: len(group)]
        if slot.writes:
            self._loop.call_soon(self._commit_next, slot)
        else:
            self._names_with_writes -= 1
        for write, outcome in zip(group, outcomes, strict=True):
            write.done(outcome)
        self.slots.weigh(slot)
        for _ in group:
            self.slots.give_back(slot)

    async def _commit_group(self, slot: Slot, group: list[Write]) -> list[Outcome]:
        try:
            named = slot.named or await self._load(slot)
        except DamagedError:
            if not group[0].despite_damage:
                raise
            self.damaged.discard(slot.name)
            named = None
        edit = self._edit(slot.name, named)
        if named is not None and _is_light(named, keys_in(group)):
            outcomes = apply_group(edit, group)
        else:
            outcomes = await in_thread(apply_group, edit, group)
        if not edit.change.is_empty():
            await self.committer.commit(edit.change)
        slot.named = edit.named
        return outcomes


def _is_light(named: NamedSketch, keys: int | None) -> bool:
    if keys is None or not named.view_is_ready() or named.own.nbytes > _INLINE_SKETCH_BYTES:
        return False
    work: int = keys * named.own.shape.work_per_key()
    return work <= _INLINE_WORK


async def reply_to(submit: Callable[[Done], None]) -> Reply:
    """Wait for a write that `submit` queues. If the waiter is cancelled, the write goes on."""
    waiting: asyncio.Future[Reply] = asyncio.get_running_loop().create_future()
    submit(partial(_resolve, waiting))
    try:
        return await waiting
    finally:
        del waiting  # an error's traceback holds this frame, and a cycle would keep the request


def _resolve(waiting: asyncio.Future[Reply], outcome: Outcome) -> None:
    if waiting.cancelled():
        return
    if isinstance(outcome, Exception):
        waiting.set_exception(outcome)
    else:
        waiting.set_result(outcome)


async def in_thread(function: Callable[..., T], *arguments: Any) -> T:
    """Run in a thread. A thread cannot be cancelled, so the caller's lock is kept until it ends."""
    running = asyncio.get_running_loop().run_in_executor(None, function, *arguments)
    try:
        return await asyncio.shield(running)
    except asyncio.CancelledError:
        await asyncio.wait([running])
        raise
