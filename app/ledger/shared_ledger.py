"""The ledger of a replica: other servers write to the same storage.

Memory is only a cache here. Each read and write first catches its sketch up, so a replica does no
work for sketches that it is not asked about.
"""

from collections.abc import Callable

from app.errors import DamagedError
from app.ledger.committer import Committer
from app.ledger.edit import missing
from app.ledger.ledger import Ledger, T, in_thread
from app.ledger.named import NamedSketch
from app.ledger.slots import Slot
from app.ledger.writes import Outcome, Write, apply_group, keys_in
from app.settings import Settings
from app.storage.interface import SharedStorage

_LONG_WORK = 10**8  # counters touched


class SharedLedger(Ledger):
    def __init__(self, storage: SharedStorage, committer: Committer, settings: Settings) -> None:
        super().__init__(storage, committer, settings)
        self._shared = storage

    async def _ask(self, slot: Slot, ask: Callable[[NamedSketch], T], keys: int | None) -> T:
        def catch_up_and_ask() -> T:
            named = slot.named
            if named and keys is not None and named.view_is_ready() and self._is_current(slot):
                return ask(named)
            # The answer may need shares, which must be of the same moment as the log.
            with self._shared.consistent():
                if (named := self._catch_up(slot)) is None:
                    raise missing(slot.name)
                return ask(named)

        if slot.named is None:
            self.slots.require_room()
        return await in_thread(catch_up_and_ask)

    def _is_quick(self, slot: Slot, group: list[Write]) -> bool:
        return False  # every commit crosses the network

    async def _commit_group(self, slot: Slot, group: list[Write]) -> list[Outcome]:
        def catch_up_and_commit() -> list[Outcome]:
            with self._shared.exclusive(slot.name):
                try:
                    named = self._catch_up(slot)
                except DamagedError:
                    if not group[0].despite_damage:
                        raise
                    self.damaged.discard(slot.name)
                    named = None
                if named and (keys_in(group) or 0) * named.own.shape.work_per_key() > _LONG_WORK:
                    self._shared.expect_long_work()
                if self.on_load:
                    self._shared.commit([self._prepared(slot.name, named).change])
                edit = self._edit(slot.name, named)
                outcomes = apply_group(edit, group)
                if not edit.change.is_empty():
                    self._shared.commit([edit.change])
                elif not all(isinstance(outcome, Exception) for outcome in outcomes):
                    # A restart shows commits that are still waiting for the standby.
                    self._shared.confirm()
            slot.named = edit.named
            return outcomes

        if slot.named is None:
            self.slots.require_room()
        with self.committer.timing():
            return await in_thread(catch_up_and_commit)

    def _is_current(self, slot: Slot) -> bool:
        listing, run = self._shared.listing_and_run(slot.name)
        if slot.run != run:
            slot.named, slot.run = None, run
        return bool(listing and slot.named and slot.named.is_at(listing))

    def _catch_up(self, slot: Slot) -> NamedSketch | None:
        if not self._is_current(slot):
            # Until it has caught up, the sketch must not be found half way.
            known, slot.named = slot.named, None
            slot.named = self._restore(slot.name, known)
        return slot.named
