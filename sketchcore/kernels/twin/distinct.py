"""Distinct counting: least hashes, the set in which sampled entries gather, and residues.

An entry is a key's fingerprint shifted right by one bit.
"""

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Int64s, UInt32s, UInt64s
from sketchcore.kernels.layout import LEVELS, LOW_HALF, MAX_LEVEL, PRIME, summed
from sketchcore.kernels.twin.fingerprint import mix64

_HASHES_AT_ONCE = 2**15


def lower_minima(minima: UInt64s, salts: UInt64s, fingerprints: UInt64s, /) -> None:
    """Lower each copy's minimum to the least 63-bit hash of the keys under its salt."""
    step = _HASHES_AT_ONCE // (len(salts) + 1) + 1
    for start in range(0, len(fingerprints), step):
        hashes = mix64(fingerprints[start : start + step, None] ^ salts)
        np.minimum(minima, hashes.min(axis=0) >> 1, out=minima)


def insert_entries(ascending: bytes, more: UInt64s | bytes, /) -> bytes:
    """The union of two arrays of 64-bit numbers, ascending. The C is quick if `more` is short."""
    return np.union1d(np.frombuffer(ascending, np.uint64), np.frombuffer(more, np.uint64)).tobytes()


def mark_unseen(
    ascending: bytes,
    slots: UInt64s | None,
    salt: int,
    entries: UInt64s,
    marks: NDArray[np.bool_],
    /,
) -> int:
    """Mark the first of each entry that is in neither the sample nor `gather_below`'s set.

    Returns the number of marks.
    """
    sample = np.frombuffer(ascending, np.uint64)
    values, firsts = np.unique(entries, return_index=True)
    unseen = sample.searchsorted(values, "left") == sample.searchsorted(values, "right")
    if slots is not None:
        hashed = zip(values.tolist(), mix64(values ^ np.uint64(salt)).tolist(), strict=True)
        unseen &= np.array([not _holds(slots, *each) for each in hashed], bool)
    marks[:] = False
    marks[firsts[unseen]] = True
    return int(unseen.sum())


def _holds(slots: UInt64s, entry: int, hashed: int) -> bool:
    home = hashed * len(slots) >> 64
    for probe in range(home, home + len(slots)):
        if (held := slots.item(probe % len(slots))) in (0, entry + 1):
            return bool(held)
    return False


def _gather(
    slots: UInt64s, salt: int, room: int, entries: UInt64s, wanted: NDArray[np.bool_]
) -> tuple[int, int]:
    if not room:
        return 0, 0
    size, cells = len(slots), slots.data
    values, firsts = np.unique(entries[wanted], return_index=True)
    order = firsts.argsort()
    values, positions = values[order], np.flatnonzero(wanted)[firsts[order]]
    hashes = mix64(values ^ np.uint64(salt))
    for position, entry, hashed in zip(positions, values.tolist(), hashes.tolist(), strict=True):
        home = hashed * size >> 64
        for probe in range(home, home + size):
            if cells[probe % size] == entry + 1:
                break
            if not cells[probe % size]:
                cells[probe % size] = entry + 1
                room -= 1
                break
        else:
            room = 0
        if not room:
            return int(position) + 1, 0
    return len(entries), room


def gather_below(
    slots: UInt64s, salt: int, room: int, fingerprints: UInt64s, theta: int, /
) -> tuple[int, int]:
    """Add the entries below `theta` to an open-addressed set, until `room` new ones are in it.

    A slot holds an entry plus one, or zero. Returns the fingerprints read and the room left.
    """
    entries = fingerprints >> 1
    return _gather(slots, salt, room, entries, entries < theta)


def _trailing_zeros(hashes: UInt64s) -> NDArray[np.uint8]:
    zeros: NDArray[np.uint8] = np.bitwise_count(~hashes & (hashes - 1))
    return zeros


def _sampled(entries: UInt64s, salts: UInt64s, levels: NDArray[np.uint8]) -> NDArray[np.bool_]:
    sampled = np.zeros(len(entries), bool)
    for salt, level in zip(salts, levels, strict=True):
        sampled |= _trailing_zeros(mix64(entries ^ salt)) >= min(level, MAX_LEVEL)
    return sampled


def gather_sampled(
    slots: UInt64s,
    salt: int,
    room: int,
    fingerprints: UInt64s,
    salts: UInt64s,
    levels: NDArray[np.uint8],
    /,
) -> tuple[int, int]:
    """As `gather_below`, for entries whose hash in some copy ends in that copy's level of zeros."""
    entries = fingerprints >> 1
    return _gather(slots, salt, room, entries, _sampled(entries, salts, levels))


def raise_levels(
    entries: UInt64s, salts: UInt64s, levels: NDArray[np.uint8], capacity: int, sizes: Int64s, /
) -> int:
    """Raise each copy's level until its sample fits, and put the sample's size in `sizes`.

    The entries that some copy still samples move to the front. Returns their number.
    """
    for copy, salt in enumerate(salts):
        with_zeros = np.bincount(_trailing_zeros(mix64(entries ^ salt)), minlength=MAX_LEVEL + 1)
        size, level = len(entries), 0
        while level < MAX_LEVEL and (level < levels[copy] or size > capacity):
            size -= int(with_zeros[level])
            level += 1
        levels[copy], sizes[copy] = level, size
    kept = entries[_sampled(entries, salts, levels)]
    entries[: len(kept)] = kept
    return len(kept)


# The cells of net_distinct hold sums modulo a prime. Here an entry is a cell's place times 2^32,
# plus a residue.


def residue_entries(
    rows: int, fingerprints: UInt64s, weights: Int64s | None, out: UInt64s, /
) -> None:
    """Each key's cell, and its weight times its multiplier, which is from 1 to PRIME - 1."""
    bit_lengths = np.frexp((fingerprints >> 32 | 1).astype(np.float64))[1]
    levels = (LEVELS - bit_lengths).astype(np.uint64)
    places = levels * rows + ((fingerprints & LOW_HALF) * rows >> 32)
    x = (fingerprints ^ fingerprints >> 33) * np.uint64(0xFF51AFD7ED558CCD)
    x = (x ^ x >> 33) * np.uint64(0xC4CEB9FE1A85EC53)
    residues = ((x >> 32) * (PRIME - 1) >> 32) + 1
    if weights is not None:
        residues = residues * (weights % PRIME).astype(np.uint64) % PRIME
    out[:] = places << 32 | residues


def residues_add(cells: UInt32s, entries: UInt64s, /) -> int:
    """Add each entry to its cell. Returns how many more cells than before are not 0."""
    entries = summed(entries)
    places = entries >> 32
    before = cells[places]
    cells[places] = after = (before + (entries & LOW_HALF)) % PRIME
    return int(np.count_nonzero(after)) - int(np.count_nonzero(before))
