"""The sketches that are in memory. The least recently used leave first, and load on demand."""

import time
from collections import OrderedDict
from collections.abc import Callable, Iterable

from app.errors import OverloadedError
from app.ledger.named import NamedSketch


class Cache:
    """Used only on the event loop."""

    def __init__(self, max_bytes: int, is_busy: Callable[[str], bool]) -> None:
        self._limit = self._max_bytes = max_bytes
        self._is_busy = is_busy
        self._sketches: OrderedDict[str, NamedSketch] = OrderedDict()
        self.get = self._sketches.get
        self.nbytes = 0

    def __len__(self) -> int:
        return len(self._sketches)

    def leave_room_for(self, other_bytes: int) -> None:
        """Share the limit with memory that is held elsewhere, but keep at least half of it."""
        self._max_bytes = self._limit - min(other_bytes, self._limit // 2)
        self.trim()

    def all(self) -> list[NamedSketch]:
        return list(dict.values(self._sketches))  # in any order, which is far quicker

    def those_of(self, names: Iterable[str]) -> dict[str, NamedSketch]:
        get = self.get
        return {name: named for name in names if (named := get(name))}

    def put(self, name: str, named: NamedSketch | None) -> None:
        """Note a name's present sketch and size. With None it is loaded again at its next use."""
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
        now, move = time.monotonic(), self._sketches.move_to_end
        for name, named in sketches.items():
            named.used_at = now
            move(name)

    def require_room(self, names: Iterable[str]) -> None:
        if self.nbytes > self._max_bytes and not all(map(self.get, names)):
            self.trim()
            if self.nbytes > self._max_bytes:
                raise OverloadedError(
                    "sketches in use fill the server's max_memory_bytes; retry shortly"
                )

    def trim(self) -> None:
        if (excess := self.nbytes - self._max_bytes) <= 0:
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
        cutoff, leaving = time.monotonic() - seconds, list[str]()
        for name, named in self._sketches.items():
            if named.used_at >= cutoff or len(leaving) == most:
                break
            if not self._is_busy(name):
                leaving.append(name)
        for name in leaving:
            self.put(name, None)
        return len(leaving)
