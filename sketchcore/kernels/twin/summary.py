"""Space-Saving and Misra-Gries, one key at a time, on a table of five arrays.

state    the numbers named below
entries  ENTRY records in order of arrival. One whose counter is at or under the floor has been
         dropped, and stays until a sweep closes the gaps
index    entry numbers from 1, by hash with linear probing; 0 is an empty slot
heap     the native kernel's way to the least counter, valid while HEAPED is not 0
arena    the keys that are too long for an entry's `head`

The two kernels list the same keys with the same numbers, and each can carry on from the other's
table. They sweep at different times, so the arrays themselves may differ.
"""

import struct

import numpy as np

from sketchcore.kernels.arrays import MAX_COUNT, Int64s, Spans
from sketchcore.kernels.summary_layout import (
    ARENA_USED,
    CAPACITY,
    FLOOR,
    HEAPED,
    INLINE_KEY,
    KEY_BYTES,
    LISTED,
    SECRET,
    TAKES_OVER,
    USED,
    Array,
)

_WORD = 2**64 - 1
_BLOCK = struct.Struct("<QQ")


class _Summary:
    def __init__(self, state: Int64s, entries: Array, index: Array, arena: Array) -> None:
        self.state, self.entries, self.index, self.arena = state.data, entries, index, arena
        self.counters = entries["counter"]
        self.secret = [word & _WORD for word in state[SECRET:].tolist()]

    def hash_of(self, key: bytes) -> int:
        value: int = self.secret[0] * (2 * len(key) + 1) & _WORD
        key = key.ljust(16, b"\0")
        for at in range(0, len(key), 16):
            low, high = _BLOCK.unpack_from(key, min(at, len(key) - 16))
            product = (low ^ self.secret[1]) * (high ^ value)
            value = product & _WORD ^ product >> 64
        return (value * 0x9E3779B97F4A7C15 & _WORD) >> 32

    def key_of(self, entry: int) -> bytes:
        _, _, head, offset, length, _ = self.entries.item(entry)
        return bytes(head[:length] if length <= INLINE_KEY else self.arena[offset:][:length])

    def slot_of(self, key: bytes, hashed: int) -> int:
        """The slot that names the key's entry, or else the empty one that should."""
        slot = hashed % len(self.index)
        while (number := self.index.item(slot)) and self.key_of(number - 1) != key:
            slot = (slot + 1) % len(self.index)
        return slot

    def find(self, key: bytes, hashed: int) -> int:
        entry: int = self.index.item(self.slot_of(key, hashed)) - 1
        return entry if entry >= 0 and self.counters.item(entry) > self.state[FLOOR] else -1

    def count(self, key: bytes, weight: int) -> None:
        state, hashed = self.state, self.hash_of(key)
        if (entry := self.find(key, hashed)) >= 0:
            self.counters[entry] += weight
            return
        error = state[FLOOR]
        if state[LISTED] == state[CAPACITY]:
            self.raise_floor(MAX_COUNT if state[TAKES_OVER] else error + weight)
            if state[TAKES_OVER]:
                error = state[FLOOR]
        if error + weight > state[FLOOR]:
            if state[USED] + 1 == len(self.entries):
                self.sweep()
            self.append(key, hashed, error + weight, error)

    def raise_floor(self, limit: int) -> None:
        """Raise the floor to the least counter, but not past `limit`."""
        counters = self.counters[: self.state[USED]]
        self.state[FLOOR] = int(counters[counters > self.state[FLOOR]].min(initial=limit))
        lengths = self.entries["length"][: len(counters)][counters > self.state[FLOOR]]
        self.state[LISTED], self.state[KEY_BYTES] = len(lengths), int(lengths.sum())

    def append(self, key: bytes, hashed: int, counter: int, error: int) -> None:
        state, offset = self.state, self.state[ARENA_USED]
        head = key[:INLINE_KEY].ljust(INLINE_KEY, b"\0")
        self.entries[state[USED]] = (counter, error, head, offset, len(key), hashed)
        if len(key) > INLINE_KEY:
            state[ARENA_USED] += len(key)
            self.arena.data[offset : state[ARENA_USED]] = key
        state[USED] += 1
        state[LISTED] += 1
        state[KEY_BYTES] += len(key)
        self.index[self.slot_of(key, hashed)] = state[USED]

    def sweep(self) -> None:
        listed = np.flatnonzero(self.counters[: self.state[USED]] > self.state[FLOOR])
        kept = [(self.key_of(entry), self.entries.item(entry)) for entry in listed.tolist()]
        self.index[:] = 0
        for field in (USED, LISTED, ARENA_USED, KEY_BYTES):
            self.state[field] = 0
        for key, (counter, error, *_, hashed) in kept:
            self.append(key, hashed, counter, error)


def summary_add(
    state: Int64s,
    entries: Array,
    index: Array,
    heap: Array,
    arena: Array,
    data: bytes,
    spans: Spans,
    weights: Int64s | None,
    /,
) -> int:
    """Count keys and return 0, or change nothing and return the size that `arena` must have."""
    lengths = spans[:, 1] - spans[:, 0]
    long = lengths[lengths > INLINE_KEY]
    growth = min(int(long.sum()), len(entries) * int(long.max(initial=0)))
    if (needed := int(state[ARENA_USED]) + growth) > len(arena):
        return needed
    state[HEAPED] = 0
    table = _Summary(state, entries, index, arena)
    amounts = [1] * len(spans) if weights is None else weights.tolist()
    for (start, end), weight in zip(spans.tolist(), amounts, strict=True):
        table.count(data[start:end], weight)
    return 0


def summary_find(
    state: Int64s,
    entries: Array,
    index: Array,
    heap: Array,
    arena: Array,
    data: bytes,
    spans: Spans,
    out: Int64s,
    /,
) -> None:
    """Each key's entry, or -1 if it is not listed."""
    table = _Summary(state, entries, index, arena)
    keys = (data[start:end] for start, end in spans.tolist())
    out[:] = [table.find(key, table.hash_of(key)) for key in keys]


def summary_tally(
    state: Int64s,
    entries: Array,
    index: Array,
    heap: Array,
    arena: Array,
    data: bytes,
    spans: Spans,
    weights: Int64s | None,
    counts: Int64s,
    /,
) -> None:
    """Add each listed key's weight to its entry's place in `counts`."""
    found = np.empty(len(spans), np.int64)
    summary_find(state, entries, index, heap, arena, data, spans, found)
    np.add.at(counts, found[found >= 0], 1 if weights is None else weights[found >= 0])
