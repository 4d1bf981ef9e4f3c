"""MurmurHash3_x64_128 (Austin Appleby) for a batch of keys: as fingerprints, or as coupons."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sketchcore.kernels.arrays import Spans, UInt64s
from sketchcore.kernels.layout import MAX_RANK, PREFIX_BITS, RANK_BITS, reversed_bits

_C1 = np.uint64(0x87C37B91114253D5)
_C2 = np.uint64(0x4CF5AD432745937F)


def mix64(x: UInt64s) -> UInt64s:
    """MurmurHash3's finaliser: a bijection in which every input bit affects every output bit."""
    x = (x ^ x >> 33) * np.uint64(0xFF51AFD7ED558CCD)
    x = (x ^ x >> 33) * np.uint64(0xC4CEB9FE1A85EC53)
    mixed: UInt64s = x ^ x >> 33
    return mixed


def _rotate(x: UInt64s, bits: int) -> UInt64s:
    return x << bits | x >> (64 - bits)


def _scramble(blocks: np.ndarray) -> tuple[UInt64s, UInt64s]:
    low, high = np.ascontiguousarray(blocks).view("<u8").T
    return _rotate(low * _C1, 31) * _C2, _rotate(high * _C2, 33) * _C1


def fingerprint_keys(data: bytes, spans: Spans, seed: int, out: UInt64s, /) -> None:
    out[:] = _both_words(data, spans, seed)[0]


def datasketches_coupons(data: bytes, spans: Spans, seed: int, out: UInt64s, /) -> None:
    """The first word's low bits reversed, then one more than the second word's leading zeros."""
    first, second = _both_words(data, spans, seed)
    for shift in (1, 2, 4, 8, 16, 32):
        second |= second >> shift
    ranks = np.minimum(65 - np.bitwise_count(second), MAX_RANK)
    out[:] = reversed_bits(first, PREFIX_BITS) << RANK_BITS | ranks


def _both_words(data: bytes, spans: Spans, seed: int) -> tuple[UInt64s, UInt64s]:
    block_at = sliding_window_view(np.frombuffer(data + bytes(16), np.uint8), 16)
    at, end = spans.astype(np.int64).T
    length = (end - at).astype(np.uint64)
    h1 = np.full(len(spans), seed, np.uint64)
    h2 = h1.copy()

    long = np.flatnonzero(end - at >= 16)
    while len(long):
        low, high = _scramble(block_at[at[long]])
        h1[long] = (_rotate(h1[long] ^ low, 27) + h2[long]) * 5 + 0x52DCE729
        h2[long] = (_rotate(h2[long] ^ high, 31) + h1[long]) * 5 + 0x38495AB5
        at[long] += 16
        long = long[end[long] - at[long] >= 16]

    low, high = _scramble(block_at[at] * (np.arange(16) < (end - at)[:, None]))
    h1 ^= low ^ length
    h2 ^= high ^ length
    h1 += h2
    h1, h2 = mix64(h1), mix64(h1 + h2)
    return h1 + h2, h1 + h2 + h2
