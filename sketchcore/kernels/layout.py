"""How the kernels' arrays are laid out, for both kernels and for the kinds that read them."""

from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Int64s, Spans, UInt64s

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
