"""How the kernels' arrays are laid out, for both kernels and for the kinds that read them."""

import math
from typing import Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import MAX_COUNT, Floats, Int64s, Spans, UInt64s

# HyperLogLog coupons and registers
Registers: TypeAlias = NDArray[np.uint8]
PREFIX_BITS = 26
RANK_BITS = 6
TAIL_BITS = 64 - PREFIX_BITS
MAX_RANK = TAIL_BITS + 1

# BJKST levels
MAX_LEVEL = 64

# Signed tables
SIGNS_PER_CUBIC = 32

# Invertible cells
# Both exceed every count in range, so no such count is zero under either.
LIMB_PRIME = 2**64 - 59
CHECKSUM_PRIME = 2**64 - 83
LIMB_BYTES = 7
LOW, HIGH, CHECKSUM, FIRST_LIMB = range(4)

# Records of heavy hitters
HEADER_BYTES = 4


def headers_of(spans: Spans, fingerprints: UInt64s) -> UInt64s:
    """A bit that is always set, 11 bits of length, and the fingerprint's top 20 bits."""
    headers: UInt64s = 1 | (spans[:, 1] - spans[:, 0]) << 1 | fingerprints >> 44 << 12
    return headers.astype("<u4")


def buckets_of(row_hash: UInt64s, fingerprints: UInt64s, width: int) -> Int64s:
    """Pair-multiply-shift with coefficients (a, b, c), scaled to [0, width)."""
    a, b, c = row_hash
    product: UInt64s = (a + (fingerprints >> 32)) * (b + (fingerprints & 0xFFFFFFFF))
    buckets: UInt64s = ((product + c) >> 32) * width >> 32
    return buckets.astype(np.int64)


def reversed_bits(words: UInt64s, bits: int) -> UInt64s:
    """The lowest `bits` of each word, in the opposite order."""
    mirrored = np.zeros_like(words)
    for bit in range(bits):
        mirrored |= (words >> bit & 1) << bits - 1 - bit
    return mirrored


def read_wide(numbers: UInt64s) -> list[int]:
    return [
        low | middle << 64 | (high - (high >> 63 << 64)) << 128
        for low, middle, high in numbers.tolist()
    ]


def read_varint(data: bytes | memoryview, at: int) -> tuple[int, int]:
    """(value, next position), or (0, -1) unless a 64-bit number is there in its shortest form."""
    value = 0
    for index, byte in enumerate(data[at : at + 10]):
        value |= (byte & 127) << 7 * index
        if byte < 128:
            if value < 2**64 and (byte or not index):
                return value, at + index + 1
            break
    return 0, -1


def set_bits(words: UInt64s, places: UInt64s) -> None:
    np.bitwise_or.at(words, places >> 6, np.uint64(1) << (places & 63))


# Refusals. `table_running` gives one of these in place of a count for a key that it refuses. They
# are the two lowest 64-bit numbers. No counter can hold the first. One can hold the second, but
# only a weight of 0 would leave it there, and such a key is refused too.
UNDERFLOW = -(2**63)
OVERFLOW = UNDERFLOW + 1


# The gauge and the watch of `tracker_score`
GAUGE = 32  # counters of a Count-Min's first row, from which its noise is judged
WAYS = 4  # places in each set of a watch
_QUARTER = GAUGE // 4
_CHANCE = 3  # how far luck lifts an estimate while counters are still small


def noise_of(gauge: Int64s) -> int:
    """It is 0 in a sparse table. In a fuller one, few absent keys are estimated above it."""
    quartile = max(int(np.sort(gauge)[_QUARTER - 1]), 0)
    is_filling = int((gauge > 0).sum()) >= _QUARTER
    return min(2 * quartile + _CHANCE * is_filling, MAX_COUNT)


# The lists of small groups
# What a row did. FIRST and LAST: it made or removed its list's only entry. PASSED: nothing, as its
# group is unknown or there is no room. FULL: nothing, as its list is full or is no list.
COUNTED, PASSED, FIRST, LAST, FULL = range(5)


def capacity_of(count: int) -> int:
    """A list has room for its length, rounded up to three significant bits."""
    step = 1 << max(count.bit_length() - 3, 0)
    return count if count <= 8 else -(-count // step) * step


# The centroids and the sum of a t-digest
CENTROID = np.dtype([("mean", "f8"), ("least", "f8"), ("most", "f8"), ("weight", "i8")])
Centroids: TypeAlias = NDArray[Any]

SUM_UNITS = 2**1074  # in 1. Every double is a whole number of these units.


def in_order(rows: Centroids) -> Centroids:
    return rows[np.lexsort((rows["weight"], rows["most"], rows["least"], rows["mean"]))]


# The chances with which Morris counters rise
TOP = 255  # a counter stays here
_Real = TypeVar("_Real", float, Floats)


def log_ratio(s: _Real) -> _Real:
    """ln((1 + s) / (1 - s)) for s up to 1/3, by arithmetic that IEEE 754 fixes to the bit."""
    square, total = s * s, 0 * s
    for odd in range(31, 0, -2):
        total = total * square + 1 / odd
    return 2 * s * total


# A Morris counter at X rises with chance 2^-X, and RATES[X] is -ln(1 - 2^-X). An exponential random
# number divided by it, and rounded down, is how many events pass before the counter next rises.
RATES = np.array([math.inf] + [log_ratio(1 / (float(2 << x) - 1)) for x in range(1, TOP)])


# Sums modulo a prime. An entry is a cell's place times 2^32, plus a residue.
PRIME = 2**32 - 5
LEVELS = 32
LOW_HALF = 2**32 - 1


def summed(entries: UInt64s) -> UInt64s:
    """One entry for each place, in ascending order, with its residues' sum. That may be 0."""
    if not len(entries):
        return entries
    entries = np.sort(entries)
    places = entries >> 32
    starts = np.flatnonzero(np.concatenate([[True], places[1:] != places[:-1]]))
    sums: UInt64s = places[starts] << 32 | np.add.reduceat(entries & LOW_HALF, starts) % PRIME
    return sums
