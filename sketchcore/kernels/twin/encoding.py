"""The format's two encodings of numbers: counter arrays, and gaps between ascending numbers."""

import numpy as np

from sketchcore.kernels.arrays import Int64s, UInt64s
from sketchcore.kernels.layout import read_varint, set_bits

_PIECE_BYTES = 2**16


def _varints(codes: UInt64s) -> bytes:
    groups = np.zeros((len(codes), 10), np.uint8)
    used = np.zeros((len(codes), 10), bool)
    for index in range(10):
        rest = codes >> 7 * index
        groups[:, index] = (rest & 127) | (rest >= 128) * np.uint64(128)
        used[:, index] = rest > 0
    used[:, 0] = True
    return groups[used].tobytes()


def encode_counters(values: Int64s, /) -> bytes:
    """Zigzag varints, with each run of zeros written as 0 and the run's length less one."""
    flat = values.reshape(-1)
    codes = ((flat << 1) ^ (flat >> 63)).view(np.uint64)
    starts, ends = np.flatnonzero(np.diff(flat == 0, prepend=False, append=False)).reshape(-1, 2).T
    pairs = np.stack([codes, np.zeros_like(codes)], axis=1)
    written = np.stack([flat != 0, np.zeros(len(flat), bool)], axis=1)
    pairs[starts, 1] = ends - starts - 1
    written[starts] = True
    return _varints(pairs[written])


def decode_counters(data: bytes | memoryview, zeros: Int64s, /) -> int:
    """Fill an array of zeros. Returns the bytes read, or -1 if they are not canonical."""
    flat = zeros.reshape(-1)
    at = filled = 0
    after_run = False
    while filled < len(flat):
        code, at = read_varint(data, at)
        if at < 0:
            return -1
        if code:
            flat[filled] = (code >> 1) ^ -(code & 1)
        else:
            more, at = read_varint(data, at)
            if at < 0 or after_run or more >= len(flat) - filled:
                return -1
            filled += more
        filled += 1
        after_run = not code
    return at


def encode_gaps(ascending: UInt64s | bytes, bits: int, /) -> bytes:
    """Ascending numbers below 2^63, as the Rice codes of the gaps between them.

    Every gap's low `bits` come first, then each one's high part in unary. Bits fill a byte from
    its least significant end.
    """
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
    """Fill `out`. Returns False, with `out` undefined, unless `data` is the canonical encoding."""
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


def encode_ones(words: UInt64s, bits: int, /) -> bytes:
    """As `encode_gaps`, of the places of the set bits. The C kernel never lists those places."""
    octets, places = words.view(np.uint8), [np.empty(0, np.int64)]
    for start in range(0, len(octets), _PIECE_BYTES):
        piece = np.unpackbits(octets[start : start + _PIECE_BYTES], bitorder="little")
        places.append(8 * start + np.flatnonzero(piece))
    return encode_gaps(np.concatenate(places).astype(np.uint64), bits)


def decode_ones(data: bytes | memoryview, bits: int, count: int, words: UInt64s, /) -> bool:
    """As `decode_gaps`, but it sets the bits at `count` places, which must lie within `words`."""
    places = np.empty(count, np.uint64)
    if not decode_gaps(data, bits, places) or places.max(initial=0) >= 64 * len(words):
        return False
    set_bits(words, places)
    return True
