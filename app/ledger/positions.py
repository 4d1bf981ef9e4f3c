"""A stream's positions as storage holds them: one setting for each source.

Only a write that holds the stream's place may change them, so what it has checked stays true until
its commit.
"""

from collections.abc import Sequence
from typing import Any

from app.errors import PositionConflictError
from app.storage.interface import Storage
from app.storage.records import Change
from sketchcore import TooLargeError
from sketchcore.streams.positions import MAX_POSITIONS, Move


class Positions:
    """The positions of one stream, as they will be once `change` is stored."""

    def __init__(self, storage: Storage, stream: str, change: Change | None = None) -> None:
        self._storage, self._prefix = storage, f"position/{stream}/"
        self._change = Change() if change is None else change

    def places(self, sources: Sequence[str] | None = None) -> dict[str, str]:
        """The places of those sources that have one, or else of all, in order of source."""
        prefix, names = self._prefix, sources and [self._prefix + each for each in sources]
        found = self._storage.positions(prefix, names) | self._change.positions
        if names is None:
            names = [name for name in found if name.startswith(prefix)]
        return {name.removeprefix(prefix): found[name] for name in sorted(names) if name in found}

    def listing(self, sources: Sequence[str] | None = None) -> dict[str, Any]:
        store, origin = self._storage.identity()
        return {"store": store, "origin": origin, "positions": self.places(sources)}

    def check(self, moves: Sequence[Move], store: str | None) -> None:
        """Refuses the moves unless this is that store, all their beliefs hold, and they fit."""
        if not moves and store is None:
            return
        sources = [move.source for move in moves]
        if store is not None and store != (ours := self._storage.identity().store):
            raise PositionConflictError(
                f"this is the store {ours}, not {store!r}, so it was restored or is another "
                "server's; nothing was counted",
                self.listing(sources),
            )
        stored = self.places(sources)
        for source, believed, _ in moves:
            if (place := stored.get(source)) != believed:
                raise PositionConflictError(
                    f"the stored position of {source!r} is {_told(place)}, not {_told(believed)}; "
                    "nothing was counted, so go on from what is stored",
                    self.listing(sources),
                )
        self.require_room(len(moves) - len(stored))

    def require_room(self, more: int) -> None:
        if more and len(self.places()) + more > MAX_POSITIONS:
            raise TooLargeError(
                f"a stream has at most {MAX_POSITIONS:,} positions; forget those of unused sources"
            )

    def put(self, source: str, place: str) -> None:
        self._change.positions[self._prefix + source] = place

    def forget(self, sources: Sequence[str]) -> None:
        """The write must have its commit to itself, since `places` does not see this."""
        self._change.removed_settings += [self._prefix + each for each in sources]


def _told(place: str | None) -> str:
    return "none" if place is None else repr(place)
