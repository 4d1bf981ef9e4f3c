"""The ledger of a replica: other servers write to the same storage.

Memory is only a cache here. Each read and write first catches its sketch up, so a replica does no
work for sketches that it is not asked about.
"""

from collections.abc import Callable

from app.errors import DamagedError
from app.ledger.committer import Committer
from app.ledger.edit import missing
from app.ledger.ledger import Ledger, T, in_thread
from app.ledger.named import Tally
from app.ledger.slots import Slot
from app.ledger.writes import Outcome, Write, apply_group, keys_in
from app.settings import Settings
from app.storage.interface import SharedStorage

_LONG_WORK = 10**8  # counters touched


class SharedLedger(Ledger):
    def __init__(self, storage: SharedStorage, committer: Committer, settings: Settings) -> None:
        super().__init__(storage, committer, settings)
        self._shared = storage

    async def _ask(self, slot: Slot, ask: Callable[[Tally], T], keys: int | None) -> T:
        def catch_up_and_ask() -> T:
            tally = slot.tally
            if tally and keys is not None and tally.view_is_ready() and self._is_current(slot):
                return ask(tally)
            # The answer may need shares, which must be of the same moment as the log.
            with self._shared.consistent():
                if (tally := self._catch_up(slot)) is None:
                    raise missing(slot.name)
                return ask(tally)

        if slot.tally is None:
            self.slots.require_room()
        return await in_thread(catch_up_and_ask)

    def _is_quick(self, slot: Slot, group: list[Write]) -> bool:
        return False  # every commit crosses the network

    async def _commit_group(self, slot: Slot, group: list[Write]) -> list[Outcome]:
        def catch_up_and_commit() -> list[Outcome]:
            with self._shared.exclusive(slot.name):
                try:
                    tally = self._catch_up(slot)
                except DamagedError:
                    if not group[0].despite_damage:
                        raise
                    self.damaged.discard(slot.name)
                    tally = None
                if tally and (keys_in(group) or 0) * tally.own.shape.work_per_key() > _LONG_WORK:
                    self._shared.expect_long_work()
                if self.on_load:
                    self._shared.commit([self._prepared(slot.name, tally).change])
                draft = self._draft(slot.name, tally)
                outcomes = apply_group(draft, group)
                if not draft.change.is_empty():
                    self._shared.commit([draft.change])
                elif not all(isinstance(outcome, Exception) for outcome in outcomes):
                    # A restart shows commits that are still waiting for the standby.
                    self._shared.confirm()
            slot.tally = draft.tally
            return outcomes

        if slot.tally is None:
            self.slots.require_room()
        with self.committer.timing():
            return await in_thread(catch_up_and_commit)

    def _is_current(self, slot: Slot) -> bool:
        listing, run = self._shared.listing_and_run(slot.name)
        if slot.run != run:
            slot.tally, slot.run = None, run
        return bool(listing and slot.tally and slot.tally.is_at(listing))

    def _catch_up(self, slot: Slot) -> Tally | None:
        if not self._is_current(slot):
            # Until it has caught up, the sketch must not be found half way.
            known, slot.tally = slot.tally, None
            slot.tally = self._restore(slot.name, known)
        return slot.tally
