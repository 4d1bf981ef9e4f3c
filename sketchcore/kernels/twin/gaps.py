"""Ascending numbers below 2^63 as Rice-coded gaps.

Every gap's low bits come first, then each one's high part in unary. Bits fill a byte from its
least significant end.
"""

import numpy as np

from sketchcore.kernels.arrays import UInt64s


def encode_gaps(ascending: UInt64s | bytes, bits: int, /) -> bytes:
    values = np.frombuffer(ascending, np.uint64)
    gaps = values.astype("<u8")
    gaps[1:] -= values[:-1] + 1
    low = np.unpackbits(gaps.view(np.uint8).reshape(-1, 8), axis=1, count=64, bitorder="little")
    ends = np.cumsum((gaps >> bits).astype(np.int64) + 1)
    unary = np.zeros(ends.max(initial=0), np.uint8)
    unary[ends - 1] = 1
    stream = np.concatenate([low[:, :bits].reshape(-1), unary])
    return np.packbits(stream, bitorder="little").tobytes()


def decode_gaps(data: bytes | memoryview, bits: int, out: UInt64s, /) -> bool:
    """Fill `out`. False, and `out` means nothing, unless `data` is exactly the one encoding."""
    count = len(out)
    if not count:
        return not len(data)
    stream = np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")
    ones = np.flatnonzero(stream[count * bits :])
    if len(ones) != count or not data[-1] or (int(ones[-1]) + 1 - count) << bits >= 2**63:
        return False
    low = np.zeros((count, 64), np.uint8)
    low[:, :bits] = stream[: count * bits].reshape(count, bits)
    high = (np.diff(ones, prepend=-1) - 1).astype(np.uint64)
    gaps = np.packbits(low, bitorder="little").view("<u8") | high << bits
    out[:] = np.cumsum(gaps + 1) - 1
    # No step exceeds 2^63, so a sum cannot wrap without first landing above the limit.
    return bool(out.max() < 2**63)
