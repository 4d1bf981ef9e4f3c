"""Registers as DataSketches packs them, in 4, 6 or 8 bits, least significant first.

HLL_4 holds each register less the least of them. One that does not fit holds 15, and is listed as
an exception: its value above 26 bits of its number.
"""

import numpy as np

from sketchcore.core.format import require
from sketchcore.kernels.arrays import UInt64s
from sketchcore.kernels.layout import PREFIX_BITS, Registers

_HIGHEST = 63
_EXCEPTION = 15


def packed_size(size: int, bits: int) -> int:
    return size * bits // 8 + (bits == 6)  # they read HLL_6 two bytes at a time


def unpack(packed: memoryview, size: int, bits: int, least: int, exceptions: UInt64s) -> Registers:
    cells = np.frombuffer(packed, np.uint8)
    if bits == 6:
        a, b, c = cells[:-1].reshape(-1, 3).T
        cells = np.stack([a, a >> 6 | b << 2, b >> 4 | c << 4, c >> 2], axis=1).ravel()
        cells &= np.uint8(_HIGHEST)
    elif bits == 4:
        require(least <= _HIGHEST, "an HLL register is above 63")
        nibbles = np.stack([cells & 15, cells >> 4], axis=1).ravel()
        places, values = (exceptions % size).astype(np.intp), exceptions >> PREFIX_BITS
        are_marked = np.array_equal(np.sort(places), np.flatnonzero(nibbles == _EXCEPTION))
        require(are_marked, "its HLL exceptions are not those that its registers mark")
        require((values >= least + _EXCEPTION).all(), "an HLL exception is too small to be one")
        cells = nibbles + np.uint8(least)
        cells[places] = values
    require(int(cells.max()) <= _HIGHEST, "an HLL register is above 63")
    return cells


def pack(registers: Registers, bits: int) -> tuple[bytes, int, UInt64s]:
    """The bytes, the value that they count from, and the exceptions."""
    if bits == 4:
        least = int(registers.min())
        nibbles = np.minimum(registers - np.uint8(least), _EXCEPTION)
        places = np.flatnonzero(nibbles == _EXCEPTION)
        exceptions = registers[places].astype(np.uint64) << PREFIX_BITS | places.astype(np.uint64)
        return (nibbles[::2] | nibbles[1::2] << 4).tobytes(), least, exceptions
    packed = registers.tobytes()
    if bits == 6:
        a, b, c, d = registers.reshape(-1, 4).T
        packed = np.stack([a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2], axis=1).tobytes() + b"\0"
    return packed, 0, np.empty(0, np.uint64)
