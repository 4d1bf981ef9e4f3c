"""The list of the largest keys that `track` adds to Count-Min and Count Sketch.

Their tables cannot name any key, so the list is kept beside the table. A key gets its score when it
changes, and at a merge. Scores are stored, since keeping them all current would make every change
cost as much as the list is long.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable
from itertools import compress
from typing import Annotated, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.keys import Batch
from sketchcore.kernels.arrays import Int64s, UInt64s

Track = Annotated[
    int, Field(ge=1, le=2**24, description="How many of the largest keys to list, for `top`.")
]
Estimator: TypeAlias = Callable[[UInt64s], Int64s]

# Most keys are not listed, and an empty chain says so soonest.
_CHAINS_PER_SLOT = 8
# Two entries of the tree, the links, and a bytes object with the pointer to it.
BYTES_PER_SLOT = 32 + 4 * (1 + _CHAINS_PER_SLOT) + 44


class KeyTracker:
    """The `slots` keys with the highest scores.

    A method that changes it returns the highest score that it left unlisted, or 0.
    """

    def __init__(self, slots: int, seed: int) -> None:
        self._slots, self._seed = slots, seed
        self._clear()

    def _clear(self) -> None:
        self._tree = np.zeros((2 * self._slots, 2), np.uint64)
        self._links = np.zeros((1 + _CHAINS_PER_SLOT) * self._slots, np.uint32)
        self._keys = [b""] * self._slots
        self.key_bytes = 0

    def keys(self) -> list[bytes]:
        """The listed keys, in no particular order."""
        return list(compress(self._keys, self._tree[self._slots :, 0].tolist()))

    def scores(self) -> dict[bytes, int]:
        scores = self._tree[self._slots :, 0].tolist()
        return dict(compress(zip(self._keys, scores, strict=True), scores))

    def lists(self, fingerprints: UInt64s) -> NDArray[np.bool_]:
        marks = np.empty(len(fingerprints), bool)
        kernels.active.tracker_find(self._tree, self._links, fingerprints, marks)
        return marks

    def leavers(self, batch: Batch, fingerprints: UInt64s, scores: Int64s) -> list[bytes | None]:
        """The key that each of `offer`'s keys would push out. Nothing changes."""
        return kernels.active.tracker_leavers(
            self._tree, self._links, self._keys, batch.data, batch.spans, fingerprints, scores
        )

    def replace(self, scores: dict[bytes, int]) -> int:
        """Empty the list, and fill it from these keys and scores."""
        batch = Batch.of(list(scores))
        self._clear()
        values = np.array(list(scores.values()), np.int64)
        return self.offer(batch, batch.fingerprints(self._seed), values)

    def offer(self, batch: Batch, fingerprints: UInt64s, scores: Int64s) -> int:
        """Give each key its score, in turn. Of equal scores, the higher fingerprint wins."""
        dropped, growth = kernels.active.tracker_offer(
            self._tree, self._links, self._keys, batch.data, batch.spans, fingerprints, scores
        )
        self.key_bytes += growth
        return dropped

    def write(self, out: Writer) -> None:
        scores = self.scores()
        keys = sorted(scores)  # Sorting holds the GIL, and pairs would take several times as long.
        out.keys(keys)
        out.counters(np.array([scores[key] for key in keys], np.int64))

    def read(self, source: PayloadReader) -> None:
        """Fill an empty tracker."""
        batch = Batch.of(source.keys(self._slots))
        scores, fingerprints = source.counters(len(batch)), batch.fingerprints(self._seed)
        require((scores > 0).all(), "a listed key's score is not positive")
        require(len(np.unique(fingerprints)) == len(batch), "two listed keys share a fingerprint")
        self.offer(batch, fingerprints, scores)


def changed_keys(batch: Batch, fingerprints: UInt64s) -> tuple[Batch, UInt64s]:
    """Leave out the keys of weight 0."""
    if batch.weights is None or batch.weights.all():
        return batch, fingerprints
    has_weight = batch.weights != 0
    return batch.select(has_weight), fingerprints[has_weight]


def estimates_of(
    trackers: Iterable[KeyTracker | None], seed: int, ask: Estimator
) -> dict[bytes, int]:
    """Ask for the estimate of every key that any of the trackers holds."""
    keys = sorted({key for each in trackers if each for key in each.keys()})  # noqa: SIM118
    return dict(zip(keys, ask(Batch.of(keys).fingerprints(seed)).tolist(), strict=True))


# --- Spares: a longer list behind the one that `track` asks for ---
#
# A key that just misses the list at every site, or in every bucket, may lead once they are merged.
# It can only do so if each part still knows its name.

# A smaller table gives too many keys the same estimate for more candidates to help.
_LEAST_WIDTH, _LEAST_DEPTH = 128, 2
_LEAST_SPARES, _SPARES_PER_PLACE = 128, 3
# This keeps the spares' memory under the table's.
_COLUMNS_PER_SPARE = 8
_SPARES_FOLLOW = 1


class Spares(KeyTracker):
    """The spares are offered the same keys and scores as the list, so they hold its keys too."""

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

    def write_after(self, out: Writer, listed: KeyTracker) -> None:
        """Write the spares after the list, unless they hold nothing that it lacks."""
        if self._knows_more_than(listed):
            out.varint(_SPARES_FOLLOW)
            self.write(out)

    def read_after(self, source: PayloadReader, listed: KeyTracker) -> None:
        if not source.remaining:
            self.replace(listed.scores())
            return
        require(source.varint() == _SPARES_FOLLOW, "bytes follow the end of its payload")
        self.read(source)
        require(self._knows_more_than(listed), "its spare keys only repeat its list")

    def _knows_more_than(self, listed: KeyTracker) -> bool:
        return self.scores() != listed.scores()
