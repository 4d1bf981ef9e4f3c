"""What KMV and BJKST share: a set of sampled entries, its encoding, and answers drawn from it.

An entry is a key's fingerprint shifted right by one bit. The state depends only on the set of keys
seen, so new entries can wait in a hash set and be sorted in when it fills or someone reads.
"""

from __future__ import annotations

import secrets
from abc import abstractmethod

import numpy as np

from sketchcore.arrays import MAX_COUNT, UInt64s
from sketchcore.base import Sketch, SpecT
from sketchcore.estimate import Estimate
from sketchcore.keys import Batch

# Places entries in the hash set, so that chosen keys cannot make it slow. It reaches no bytes.
SLOT_SALT = secrets.randbits(64)
_LEAST_ROOM = 128


def sample_bytes(entries: int) -> int:
    """The memory for a sorted sample and a half-empty hash set of as many new entries."""
    return 8 * entries + 16 * (entries + _LEAST_ROOM)


def without_repeats(values: UInt64s) -> UInt64s:
    """The different values of an ascending array."""
    is_first = np.ones(len(values), bool)
    np.not_equal(values[1:], values[:-1], out=is_first[1:])
    return values[is_first]


def union_of(first: UInt64s, second: UInt64s) -> UInt64s:
    # A stable sort finds the two ascending runs, and merges them in one pass.
    return without_repeats(np.sort(np.concatenate([first, second]), kind="stable"))


def bounded(
    estimate: float, lower: float, upper: float, confidence: float | None, remedy: str
) -> Estimate:
    """An answer whose bounds take in its estimate. With no confidence, it names the remedy."""
    warning = f"this shape is too small to promise anything; {remedy}"
    # Floats, because near saturation a bound can be too large an integer for JSON encoders.
    lower, upper = float(min(lower, estimate)), float(max(upper, estimate))
    return Estimate(estimate, lower, upper, confidence, None if confidence else warning)


class SamplingSketch(Sketch[SpecT]):
    """A sketch that keeps the entries which pass a test, and tightens the test to fit."""

    @abstractmethod
    def _gather(self, fingerprints: UInt64s) -> tuple[int, int]:
        """Put passing entries in `_slots`. Returns the fingerprints read and the room left."""

    @abstractmethod
    def _thin(self, entries: UInt64s) -> UInt64s:
        """Tighten the test until these ascending entries fit, and return those that pass."""

    @abstractmethod
    def _estimate(self) -> Estimate:
        """The number of keys, from `_entries` alone."""

    def _keep(self, entries: UInt64s) -> None:
        self._entries = entries
        self._answer: Estimate | None = None
        self._make_room(_LEAST_ROOM)

    def _make_room(self, room: int) -> None:
        self._slots = np.zeros(2 * room, np.uint64)
        self._room = room

    def _headroom(self) -> int:
        return MAX_COUNT

    def _add(self, batch: Batch) -> None:
        fingerprints = batch.fingerprints(self.seed)
        while True:
            used, self._room = self._gather(fingerprints)
            if self._room:
                return
            fingerprints = fingerprints[used:]
            # Room in proportion to the sample spreads the cost of sorting over as many inserts.
            self._make_room(len(self._settled()) + _LEAST_ROOM)

    def _settled(self) -> UInt64s:
        """All the entries, in ascending order."""
        if 2 * self._room < len(self._slots):
            entries = self._entries
            waiting = np.sort(self._slots[self._slots != 0]) - np.uint64(1)
            few = 0 < len(waiting) * 16 < len(entries)
            if few and (entries.take(entries.searchsorted(waiting), mode="clip") == waiting).all():
                self._make_room(_LEAST_ROOM)
            else:
                self._keep(self._thin(union_of(entries, waiting)))
        return self._entries

    def _distinct(self) -> Estimate:
        self._settled()
        if self._answer is None:
            self._answer = self._estimate()
        return self._answer
