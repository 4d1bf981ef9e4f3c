"""A longer list behind the one that `track` asks for.

A key that just misses the list at every site, or in every bucket, may lead once they are merged.
It can only do so if each part still knows its name.
"""

from __future__ import annotations

from contextvars import ContextVar
from typing import Self

from sketchcore.core.base import AnySketch
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.kinds.frequency.tracking import BYTES_PER_SLOT, Tracker

# A smaller table gives too many keys the same estimate for more candidates to help.
_LEAST_WIDTH, _LEAST_DEPTH = 128, 2
_LEAST_SPARES, _SPARES_PER_PLACE = 128, 3
# This keeps the spares' memory under the table's.
_COLUMNS_PER_SPARE = 8
_SPARES_FOLLOW = 1

_is_leaving_out = ContextVar("is_leaving_out", default=False)


def bytes_without_spares(sketch: AnySketch) -> bytes:
    """Its encoding for a reader that knows only the list, also within a window or groups."""
    token = _is_leaving_out.set(True)
    try:
        return sketch.to_bytes()
    finally:
        _is_leaving_out.reset(token)


class Spares(Tracker):
    """It is offered the same keys and scores as the list, so it holds the listed keys too."""

    def __init__(self, track: int, width: int, seed: int) -> None:
        wanted = max(_SPARES_PER_PLACE * track, _LEAST_SPARES)
        super().__init__(track + min(wanted, width // _COLUMNS_PER_SPARE), seed)

    @classmethod
    def of_table(cls, track: int | None, width: int, depth: int, seed: int) -> Self | None:
        has_spares = width >= _LEAST_WIDTH and depth >= _LEAST_DEPTH
        return cls(track, width, seed) if track and has_spares else None

    @property
    def nbytes(self) -> int:
        return BYTES_PER_SLOT * self._slots + self.key_bytes

    def write_after(self, out: Writer, listed: Tracker) -> None:
        """Writes nothing while the list tells all that this does."""
        if not _is_leaving_out.get() and self._knows_more_than(listed):
            out.varint(_SPARES_FOLLOW)
            self.write(out)

    def read_after(self, source: PayloadReader, listed: Tracker) -> None:
        if not source.remaining:
            self.replace(listed.scores())
            return
        require(source.varint() == _SPARES_FOLLOW, "bytes follow the end of its payload")
        self.read(source)
        require(self._knows_more_than(listed), "its spare keys only repeat its list")

    def _knows_more_than(self, listed: Tracker) -> bool:
        return self.scores() != listed.scores()
