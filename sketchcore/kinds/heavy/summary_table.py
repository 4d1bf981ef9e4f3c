"""The state of a counter summary: a floor, and at most `capacity` keys with counters above it.

A listed key's count is between counter - error and counter, where `error` is the floor at the time
that it entered. Any other key's count is at most the floor.
"""

from __future__ import annotations

import secrets
from collections.abc import Sequence

import numpy as np

from sketchcore import kernels
from sketchcore.core.keys import Batch
from sketchcore.kernels import summary_layout as layout
from sketchcore.kernels.arrays import Int64s

_SPARE_ARENA = 2**16
_FIRST_ROOM = 8


def _sizes(capacity: int) -> tuple[int, int]:
    """Entries, with slack so that dropped ones can wait for a sweep, and slots of the index."""
    return capacity + capacity // 4 + 2, 1 << (8 * capacity - 1).bit_length()


def table_bytes(capacity: int) -> int:
    entries, slots = _sizes(capacity)
    return 8 * layout.STATE_SIZE + layout.ENTRY.itemsize * entries + 4 * slots + 16 * capacity


class SummaryTable:
    """With `takes_over`, a new key inherits the least counter; without, it is decremented too.

    The kernel sees a capacity that grows ahead of the keys. Only a full table drops any.
    """

    def __init__(self, capacity: int, takes_over: bool) -> None:
        self.capacity, self.takes_over = capacity, takes_over
        # No answer or encoding depends on the index, so its hash is one that senders cannot know.
        self._allocate(min(capacity, _FIRST_ROOM), np.frombuffer(secrets.token_bytes(16), np.int64))

    def _allocate(self, room: int, secret: Int64s) -> None:
        entries, slots = _sizes(room)
        state = np.zeros(layout.STATE_SIZE, np.int64)
        state[layout.CAPACITY], state[layout.TAKES_OVER] = room, self.takes_over
        state[layout.SECRET :] = secret
        arrays = (
            np.zeros(entries, layout.ENTRY),
            np.zeros(slots, np.uint32),
            np.zeros((room, 2), np.int64),
        )
        self._state, (self._entries, self._index, self._heap) = state, arrays
        self._arena = np.zeros(0, np.uint8)

    def _make_room(self, more: int) -> None:
        room = len(self._heap)
        if room < self.capacity and (needed := self._state.item(layout.USED) + more) >= room:
            entries = self.listed()
            keys, counts = self.keys(entries), self._entries["counter"][entries]
            self._allocate(
                min(self.capacity, max(2 * room, needed + 1)), self._state[layout.SECRET :]
            )
            if keys:
                self._count(Batch.of(keys).with_weights(counts))

    def fill(self, floor: int, keys: Sequence[bytes], lower: Int64s, upper: Int64s) -> None:
        """Set an empty table. The keys all differ and fit, so they become its first entries."""
        if floor:  # growing would lose it, and the errors
            self._make_room(self.capacity)
        self.add(Batch.of(keys).with_weights(upper))
        self._entries["error"][: len(keys)] = upper - lower
        self._state[layout.FLOOR] = floor

    @property
    def nbytes(self) -> int:
        return table_bytes(len(self._heap)) + len(self._arena)

    @property
    def floor(self) -> int:
        return self._state.item(layout.FLOOR)

    @property
    def key_bytes(self) -> int:
        return self._state.item(layout.KEY_BYTES)

    def _arrays(self) -> tuple[Int64s, layout.Array, layout.Array, layout.Array, layout.Array]:
        return self._state, self._entries, self._index, self._heap, self._arena

    def add(self, batch: Batch) -> None:
        self._make_room(len(batch))
        self._count(batch)

    def _count(self, batch: Batch) -> None:
        keys = batch.data, batch.spans, batch.weights
        while needed := kernels.active.summary_add(*self._arrays(), *keys):
            self._resize_arena(needed + needed // 2)
        if len(self._arena) > _SPARE_ARENA:
            used = self._state.item(layout.ARENA_USED)
            if len(self._arena) > _SPARE_ARENA + 4 * used:
                self._resize_arena(2 * used)

    def _resize_arena(self, size: int) -> None:
        arena, used = np.zeros(size, np.uint8), self._state[layout.ARENA_USED]
        arena[:used] = self._arena[:used]
        self._arena = arena

    def find(self, batch: Batch) -> Int64s:
        """Each key's entry, or -1 if it is not listed."""
        found = np.empty(len(batch), np.int64)
        kernels.active.summary_find(*self._arrays(), batch.data, batch.spans, found)
        return found

    def new_counts(self) -> Int64s:
        return np.zeros(self._state[layout.USED], np.int64)

    def tally(self, batch: Batch, counts: Int64s) -> None:
        """Add each listed key's weight to its entry's place in `counts`."""
        keys = batch.data, batch.spans, batch.weights
        kernels.active.summary_tally(*self._arrays(), *keys, counts)

    def listed(self) -> Int64s:
        """The entries of the listed keys."""
        return np.flatnonzero(self._entries["counter"][: self._state[layout.USED]] > self.floor)

    def bounds(self, entries: Int64s) -> tuple[Int64s, Int64s]:
        """Lower and upper bounds for entries, of which -1 stands for a key that is not listed."""
        counters, listed = self._entries["counter"][entries], entries >= 0
        lower = (counters - self._entries["error"][entries]) * listed
        return lower, np.where(listed, counters, self.floor)

    def keys(self, entries: Int64s) -> list[bytes]:
        arena = self._arena.data
        return [
            head[:length] if length <= layout.INLINE_KEY else bytes(arena[at : at + length])
            for head, at, length in self._entries[["head", "offset", "length"]][entries].tolist()
        ]

    def merged(self, other: SummaryTable) -> SummaryTable:
        """Add the bounds, then raise the floor to the (capacity + 1)-th largest counter."""
        their_keys = other.keys(other.listed())
        shared = self.find(Batch.of(their_keys))
        ours_alone = np.setdiff1d(self.listed(), shared)
        keys = their_keys + self.keys(ours_alone)
        our_lower, our_upper = self.bounds(np.concatenate([shared, ours_alone]))
        their_lower, their_upper = other.bounds(
            np.concatenate([other.listed(), np.full_like(ours_alone, -1)])
        )
        lower, upper = our_lower + their_lower, our_upper + their_upper
        floor = self.floor + other.floor
        if len(keys) > self.capacity:
            floor = int(np.partition(upper, -self.capacity - 1)[-self.capacity - 1])
        kept = np.flatnonzero(upper > floor)
        table = SummaryTable(self.capacity, self.takes_over)
        table.fill(floor, [keys[at] for at in kept.tolist()], lower[kept], upper[kept])
        return table
