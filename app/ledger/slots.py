"""The sketches that are in memory. The least recently used leave first, and load on demand."""

import asyncio
import time
from collections import OrderedDict
from dataclasses import dataclass, field

from app.errors import OverloadedError
from app.ledger.named import NamedSketch
from app.ledger.writes import Write

_OVERHEAD_BYTES = 4096  # the Python objects around a sketch


@dataclass(slots=True)
class Slot:
    """A name's lock, its queue of writes, and its sketch if that is loaded."""

    name: str
    named: NamedSketch | None = None
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    writes: list[Write] = field(default_factory=list)  # each stays until it is done
    users: int = 0  # readers and writes
    used_at: float = 0.0
    nbytes: int = 0
    run: object = None  # of shared storage, when the sketch was loaded

    @property
    def is_busy(self) -> bool:
        return self.users > 0


class Slots:
    def __init__(self, max_bytes: int) -> None:
        self._max_bytes = max_bytes
        self._slots: OrderedDict[str, Slot] = OrderedDict()
        self.nbytes = 0

    def __len__(self) -> int:
        return len(self._slots)

    def take(self, name: str) -> Slot:
        slot = self._slots.get(name)
        if slot is None:
            slot = self._slots[name] = Slot(name)
        else:
            self._slots.move_to_end(name)
        slot.users += 1
        slot.used_at = time.monotonic()
        return slot

    def give_back(self, slot: Slot) -> None:
        slot.users -= 1
        if slot.named is None and not slot.is_busy:
            self._evict(slot)
        elif self.nbytes > self._max_bytes:
            self._trim()

    def weigh(self, slot: Slot) -> None:
        """Note the slot's present size. The caller holds its lock."""
        size = 0 if slot.named is None else slot.named.nbytes + _OVERHEAD_BYTES
        self.nbytes += size - slot.nbytes
        slot.nbytes = size

    def require_room(self) -> None:
        self._trim()
        if self.nbytes > self._max_bytes:
            raise OverloadedError(
                "sketches in use fill the server's max_memory_bytes; retry shortly"
            )

    def evict_idle(self, seconds: float) -> None:
        cutoff = time.monotonic() - seconds
        for slot in [each for each in self._slots.values() if each.used_at < cutoff]:
            if not slot.is_busy:
                self._evict(slot)

    def are_busy(self) -> bool:
        return any(slot.is_busy for slot in self._slots.values())

    def _trim(self) -> None:
        while self.nbytes > self._max_bytes:
            oldest = next((slot for slot in self._slots.values() if not slot.is_busy), None)
            if oldest is None:
                return
            self._evict(oldest)

    def _evict(self, slot: Slot) -> None:
        self.nbytes -= slot.nbytes
        del self._slots[slot.name]
