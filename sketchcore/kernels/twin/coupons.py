"""Sorted lists of HyperLogLog's coupons, Rice-coded for a closed bucket.

A coupon's 26-bit prefix is random, so the gaps between the n prefixes of a list are near 2^26 / n.
The bits of a gap below that size are written as they are, and the rest is a small number, which is
written in unary: so many zeros, and a one. Unary also suits a rank, since each is half as likely as
the one before.

The low bits of all the gaps come first. From the next whole byte follow each coupon's two unary
numbers. Bits fill a byte from its least significant end.
"""

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Int64s, UInt32s
from sketchcore.kernels.layout import PREFIX_BITS, RANK_BITS

_PLACES = np.arange(PREFIX_BITS, dtype=np.int32)


def _low_bits(counts: UInt32s) -> Int64s:
    """For each coupon, how many low bits its gap has."""
    bit_lengths: Int64s = np.frexp(counts)[1].astype(np.int64)
    return (PREFIX_BITS - bit_lengths).repeat(counts)


def _starts(counts: UInt32s) -> Int64s:
    """For each coupon, where its list starts."""
    starts: Int64s = counts.cumsum(dtype=np.int64) - counts
    return starts.repeat(counts)


def encode_coupons(coupons: UInt32s, counts: UInt32s, /) -> bytes:
    """The lists have these lengths, and lie end to end."""
    prefixes, ranks = np.divmod(coupons.astype(np.int64), 2**RANK_BITS)
    is_first, bits = _starts(counts) == np.arange(len(coupons)), _low_bits(counts)
    gaps = np.where(is_first, prefixes, np.diff(prefixes, prepend=0))
    if (gaps < 0).any() or not ranks.all():
        raise ValueError("a list is not of rising coupons")
    low = (gaps.astype(np.int32)[:, None] >> _PLACES & 1)[bits[:, None] > _PLACES]
    ends = np.stack([(gaps >> bits) + 1, ranks], axis=1).cumsum()
    unary = np.zeros(ends.max(initial=0), np.uint8)
    unary[ends - 1] = 1
    return b"".join(np.packbits(each, bitorder="little").tobytes() for each in (low, unary))


def decode_coupons(
    data: bytes | memoryview, counts: UInt32s, is_wanted: NDArray[np.bool_], coupons: UInt32s, /
) -> bool:
    """Fill `coupons` with the wanted lists. Returns False if the data holds no such lists."""
    stream = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")
    bits = _low_bits(counts)
    ends = 1 + np.flatnonzero(stream[(bits.sum() + 7) // 8 * 8 :])[: 2 * len(bits)]
    if len(ends) < 2 * len(bits):
        return False
    high, ranks = np.diff(ends, prepend=0).reshape(-1, 2).T
    low = np.zeros((len(bits), PREFIX_BITS), np.uint8)
    low[bits[:, None] > _PLACES] = stream[: bits.sum()]
    gaps = (high - 1) << bits | low @ (1 << _PLACES)
    reached, chosen = gaps.cumsum(), is_wanted.repeat(counts)
    prefixes, ranks = (reached - (reached - gaps)[_starts(counts)])[chosen], ranks[chosen]
    coupons[:] = prefixes << RANK_BITS | ranks
    return not ((prefixes >> PREFIX_BITS).any() or (ranks >> RANK_BITS).any())
