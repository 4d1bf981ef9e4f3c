"""The feed of changed names on SQLite. There is only one server, so the feed is in its memory.

Each commit's news gets the next tick. A cursor holds the tick that its reader has seen, with a
random id of this run of the server, so that a cursor from before a restart is of no use.
"""

import secrets
import threading
from collections import Counter, OrderedDict
from collections.abc import Iterable

from app.storage.feed import FOR_UPLINK, MOST_NAMES, Changed, audiences_of


class _Recent:
    """The tick of the latest news for each audience and name."""

    def __init__(self) -> None:
        self.ticks: OrderedDict[tuple[str, str], int] = OrderedDict()  # the oldest first
        self.forgotten_until = 0


class MemoryFeed:
    """It keeps nothing until it has had a reader."""

    def __init__(self) -> None:
        self._run = secrets.token_hex(8)
        self._lock = threading.Lock()
        self._tick = 0
        # These are apart, so that a region's own writes do not crowd out the news for its sites.
        self._own, self._for_sites = _Recent(), _Recent()
        self._reads = Counter[str]()

    def add(self, news: Iterable[tuple[str, str]]) -> None:
        """Call it once the changes can be read."""
        if not self._reads:
            return
        with self._lock:
            self._tick += 1
            for audience, name in news:
                recent = self._recent_for(audience)
                recent.ticks[audience, name] = self._tick
                recent.ticks.move_to_end((audience, name))
                if len(recent.ticks) > MOST_NAMES:
                    _, recent.forgotten_until = recent.ticks.popitem(last=False)

    def changed_since(self, reader: str, cursor: str | None) -> Changed:
        with self._lock:
            names = self._names_since(reader, cursor or "")
            self._reads[reader] += 1
            return Changed(names, f"{self._run} {self._tick} {self._reads[reader]}")

    def _names_since(self, reader: str, cursor: str) -> list[str] | None:
        run, *numbers = cursor.split(" ")
        try:
            since, reads = map(int, numbers)
        except ValueError:
            return None
        recent, audiences = self._recent_for(reader), audiences_of(reader)
        # A cursor from the future shows that this machine was rolled back, memory and all.
        is_ours = run == self._run and since <= self._tick and reads <= self._reads[reader]
        if not is_ours or since < recent.forgotten_until:
            return None
        names = []
        for (audience, name), tick in reversed(recent.ticks.items()):
            if tick <= since:
                break
            if audience in audiences:
                names.append(name)
        return names

    def _recent_for(self, audience: str) -> _Recent:
        return self._own if audience == FOR_UPLINK else self._for_sites
