"""What KMV, BJKST and HyperLogLog share: a sorted sample of hashed keys, called entries.

In KMV and BJKST an entry is a key's fingerprint shifted right by one bit. In HyperLogLog it is a
coupon. The state depends only on the set of keys seen, so new entries can wait in a hash set, and
be sorted in when it fills or someone reads. A few new entries of a small sample go straight to
their places, so a small sketch needs no hash set.
"""

from __future__ import annotations

import secrets
from abc import abstractmethod
from typing import Self

import numpy as np

from sketchcore import kernels
from sketchcore.core.answers import Estimate
from sketchcore.core.base import Sketch, SpecT
from sketchcore.core.keys import Batch
from sketchcore.kernels.arrays import MAX_COUNT, UInt64s

# Places entries in the hash set, so that chosen keys cannot make it slow. It is never stored.
SLOT_SALT = secrets.randbits(64)
_LEAST_ROOM = 128
# Up to these sizes, copying the sample costs about as little as a call of the kernel.
FEW_ENTRIES = 64
_SMALL_SAMPLE = 4096
_ONE = np.uint64(1)
ARRAY_BYTES = 160  # an array's object, and the description that a kernel call leaves on it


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
    """An answer whose bounds include its estimate. With no confidence, it warns of the remedy."""
    warning = f"this shape is too small to promise anything; {remedy}"
    # Floats, because near saturation a bound can be too large an integer for JSON encoders.
    lower, upper = float(min(lower, estimate)), float(max(upper, estimate))
    return Estimate(estimate, lower, upper, confidence, None if confidence else warning)


class SamplingSketch(Sketch[SpecT]):
    """A sketch that keeps the entries which pass a test, and tightens the test to fit."""

    object_bytes = 460

    @abstractmethod
    def _gather(self, slots: UInt64s, fingerprints: UInt64s) -> tuple[int, int]:
        """Put passing entries in `slots`. Returns the fingerprints read and the room left."""

    @abstractmethod
    def _thin(self, entries: UInt64s) -> UInt64s:
        """Tighten the test until these ascending entries fit, and return those that pass."""

    @abstractmethod
    def _estimate(self) -> Estimate:
        """Estimate the number of keys. No entry is waiting."""

    @abstractmethod
    def _exact_up_to(self) -> int:
        """How many entries fit before the test is first tightened, or 0 once it has been."""

    def _keep(self, entries: UInt64s | bytes) -> None:
        # As bytes, a sample has a quarter of an array's overhead, and copies can share it.
        self._sample = entries if isinstance(entries, bytes) else entries.tobytes()
        self._answer: Estimate | None = None
        self._slots: UInt64s | None = None
        self._room = 0

    @property
    def _entries(self) -> UInt64s:
        return np.frombuffer(self._sample, np.uint64)

    def _make_room(self, room: int) -> UInt64s:
        self._slots = np.zeros(2 * room, np.uint64)
        self._room = room
        return self._slots

    def _state_bytes(self) -> int:
        slots = self._slots
        return len(self._sample) + (0 if slots is None else slots.nbytes + ARRAY_BYTES)

    def _headroom(self) -> int:
        return MAX_COUNT

    def _takes_directly(self, count: int) -> bool:
        size = len(self._sample) // 8 + count
        return count <= FEW_ENTRIES and size <= _SMALL_SAMPLE and size <= self._exact_up_to()

    def _add(self, batch: Batch) -> None:
        fingerprints = batch.fingerprints(self.seed)
        if self._slots is None and self._takes_directly(len(fingerprints)):
            entries = fingerprints >> _ONE
            self._sample, self._answer = kernels.active.insert_entries(self._sample, entries), None
        else:
            self._add_to_set(fingerprints)

    def _add_to_set(self, fingerprints: UInt64s) -> None:
        if (slots := self._slots) is None:
            slots = self._make_room(_LEAST_ROOM)
        while True:
            used, self._room = self._gather(slots, fingerprints)
            if self._room:
                return
            fingerprints = fingerprints[used:]
            # Room in proportion to the sample spreads the cost of sorting over as many inserts.
            slots = self._make_room(len(self._settled()) + _LEAST_ROOM)

    def _merge(self, other: Self, weight: int) -> None:
        if self._slots is not None or other._slots is not None:
            self._settle()
            other._settle()
        if other._exact_up_to() and self._takes_directly(len(other._sample) // 8):
            self._sample = kernels.active.insert_entries(self._sample, other._sample)
            self._answer = None
        else:
            self._merge_settled(other)

    @abstractmethod
    def _merge_settled(self, other: Self) -> None:
        """The general merge, of two sketches that have no entry waiting."""

    def _settle(self) -> None:
        """Sort in the entries that wait, and give up the hash set."""
        if self._slots is None:
            return
        if 2 * self._room < len(self._slots):
            entries = self._entries
            waiting = np.sort(self._slots[self._slots != 0]) - _ONE
            # A few entries that are all in the sample already need no sort.
            few = 0 < len(waiting) * 16 < len(entries)
            if not (
                few and (entries.take(entries.searchsorted(waiting), mode="clip") == waiting).all()
            ):
                self._keep(self._thin(union_of(entries, waiting)))
        self._slots, self._room = None, 0

    def _settled(self) -> UInt64s:
        """All the entries, in ascending order."""
        self._settle()
        return self._entries

    def _distinct(self) -> Estimate:
        self._settle()
        if self._answer is None:
            self._answer = self._estimate()
        return self._answer
