"""The sketches that are in memory. The least recently used leave first, and load on demand."""

import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterable, Mapping

from app.errors import OverloadedError
from app.ledger.named import NamedSketch
from app.ledger.writes import is_sketch
from app.tenants import Tenant

# A tenant that has less than this part of the memory in use is not the one that fills it.
_SMALL_PART = 1 / 8


class Cache:
    """Only the event loop may use it. It never evicts a sketch whose name `is_busy`."""

    def __init__(self, max_bytes: int, is_busy: Callable[[str], bool]) -> None:
        self._limit = self._max_bytes = max_bytes
        self._is_busy = is_busy
        self._sketches: OrderedDict[str, NamedSketch] = OrderedDict()
        self.sketches: Mapping[str, NamedSketch] = self._sketches
        self.get = self._sketches.get
        self._held = Counter[Tenant | None]()  # the bytes that each has in use in threads
        self.nbytes = 0

    def __len__(self) -> int:
        return len(self._sketches)

    def leave_room_for(self, other_bytes: int) -> None:
        """Share the limit with memory that is held elsewhere, but keep at least half of it."""
        self._max_bytes = self._limit - min(other_bytes, self._limit // 2)
        self.trim()

    def all(self) -> list[NamedSketch]:
        # A plain dict's values come far quicker than an OrderedDict's, and order does not matter.
        return list(dict.values(self._sketches))

    def those_of(self, names: Iterable[str]) -> dict[str, NamedSketch]:
        get = self.get
        return {name: named for name in names if (named := get(name))}

    def put(self, name: str, named: NamedSketch | None) -> None:
        """Keep a name's sketch, and weigh it again. None evicts it, so its next use loads it."""
        sketches = self._sketches
        if before := sketches.get(name):
            self.nbytes -= before.charged_bytes
        if named is None:
            sketches.pop(name, None)
            return
        sketches[name] = named
        sketches.move_to_end(name)
        named.charged_bytes, named.used_at = named.nbytes, time.monotonic()
        self.nbytes += named.charged_bytes

    def touch(self, sketches: dict[str, NamedSketch]) -> None:
        """Mark cached sketches as just used, without weighing them again."""
        now, move = time.monotonic(), self._sketches.move_to_end
        for name, named in sketches.items():
            named.used_at = now
            move(name)

    def hold(self, tenant: Tenant | None, sketches: dict[str, NamedSketch]) -> int:
        """Note that a tenant's job is using cached sketches. Give `let_go` the result."""
        self._held[tenant] += (size := sum([each.charged_bytes for each in sketches.values()]))
        return size

    def let_go(self, tenant: Tenant | None, size: int) -> None:
        self._held[tenant] -= size
        if not self._held[tenant]:
            del self._held[tenant]

    def require_room(self, names: Iterable[str], tenant: Tenant | None) -> None:
        """Refuse a job that must load a sketch while its tenant's other jobs fill the memory."""
        if self.nbytes > self._max_bytes and not all(map(self.get, filter(is_sketch, names))):
            self.trim()
            if self.nbytes > self._max_bytes and self._held[tenant] > _SMALL_PART * self._max_bytes:
                raise OverloadedError(
                    "sketches in use fill the server's max_memory_bytes; retry shortly"
                )

    def trim(self, room: int = 0) -> None:
        """Evict sketches until the rest are within the limit, with `room` bytes to spare."""
        if (excess := self.nbytes + room - self._max_bytes) <= 0:
            return
        leaving = []
        for name, named in self._sketches.items():
            if excess <= 0:
                break
            if not self._is_busy(name):
                leaving.append(name)
                excess -= named.charged_bytes
        for name in leaving:
            self.put(name, None)

    def evict_idle(self, seconds: float, most: int) -> int:
        """Evict up to `most` sketches that have not been used for so long, and count them."""
        cutoff, leaving = time.monotonic() - seconds, list[str]()
        for name, named in self._sketches.items():
            if named.used_at >= cutoff or len(leaving) == most:
                break
            if not self._is_busy(name):
                leaving.append(name)
        for name in leaving:
            self.put(name, None)
        return len(leaving)
