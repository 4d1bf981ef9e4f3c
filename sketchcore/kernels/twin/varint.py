"""The format's counter array: zigzag varints, with a run of zeros as 0 and its length less one."""

import numpy as np

from sketchcore.kernels.arrays import Int64s, UInt64s
from sketchcore.kernels.layout import read_varint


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
    flat = values.reshape(-1)
    codes = ((flat << 1) ^ (flat >> 63)).view(np.uint64)
    starts, ends = np.flatnonzero(np.diff(flat == 0, prepend=False, append=False)).reshape(-1, 2).T
    pairs = np.stack([codes, np.zeros_like(codes)], axis=1)
    written = np.stack([flat != 0, np.zeros(len(flat), bool)], axis=1)
    pairs[starts, 1] = ends - starts - 1
    written[starts] = True
    return _varints(pairs[written])


def decode_counters(data: bytes | memoryview, zeros: Int64s, /) -> int:
    """Fill an array of zeros. Returns the bytes read, or -1 if they are not the one encoding."""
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
