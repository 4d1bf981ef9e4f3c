"""The bits of a Bloom filter, of which each salt picks one for a key."""

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import UInt64s
from sketchcore.kernels.layout import set_bits
from sketchcore.kernels.twin.fingerprint import mix64

_LOW = 2**32 - 1


def _places(fingerprints: UInt64s, salt: int, bits: int) -> UInt64s:
    """The high word of the product of `bits` and the salted, mixed fingerprint."""
    x = mix64(fingerprints + np.uint64(salt))
    high, low = x >> 32, x & _LOW
    middle = high * (bits & _LOW) + (low * (bits & _LOW) >> 32)
    carry = (middle & _LOW) + low * (bits >> 32) >> 32
    places: UInt64s = high * (bits >> 32) + (middle >> 32) + carry
    return places


def _are_set(words: UInt64s, places: UInt64s) -> NDArray[np.bool_]:
    return np.asarray(words[places >> 6] >> (places & 63) & 1, np.bool_)


def bloom_add(words: UInt64s, bits: int, salts: UInt64s, fingerprints: UInt64s, /) -> int:
    """Set each key's bits. Returns how many bits changed."""
    fresh = 0
    for salt in salts.tolist():
        places = _places(fingerprints, salt, bits)
        places = np.unique(places[~_are_set(words, places)])
        set_bits(words, places)
        fresh += len(places)
    return fresh


def bloom_add_new(
    words: UInt64s,
    bits: int,
    salts: UInt64s,
    fingerprints: UInt64s,
    out: NDArray[np.bool_],
    room: int,
    keeps: bool,
    /,
) -> tuple[int, int]:
    """Add the keys in order, and mark in `out` each one that sets a bit.

    At most `room` bits may be set, so it stops at a new key once fewer are left than a key can set.
    Returns how many keys it added and how many bits they set. If `keeps` is false, this is only a
    trial, and the filter is left as it was.
    """
    places = np.stack([_places(fingerprints, salt, bits) for salt in salts.tolist()], 1).ravel()
    clear = np.flatnonzero(~_are_set(words, places))
    firsts = clear[np.unique(places[clear], return_index=True)[1]]
    counts = np.bincount(firsts // len(salts), minlength=len(out))
    is_refused = (counts > 0) & (counts.cumsum() - counts + len(salts) > room)
    done = int(is_refused.argmax()) if is_refused.any() else len(out)
    out[:done] = counts[:done] > 0
    if keeps:
        set_bits(words, places[firsts[firsts < done * len(salts)]])
    return done, int(counts[:done].sum())


def bloom_test(
    words: UInt64s, bits: int, salts: UInt64s, fingerprints: UInt64s, out: NDArray[np.bool_], /
) -> None:
    """Whether all of each key's bits are set."""
    out[:] = True
    for salt in salts.tolist():
        out &= _are_set(words, _places(fingerprints, salt, bits))


def bloom_merge(words: UInt64s, other: UInt64s, /) -> int:
    """Set the bits that `other` has. Returns how many are then set."""
    words |= other
    return int.from_bytes(words.tobytes()).bit_count()
