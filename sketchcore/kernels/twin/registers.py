"""HyperLogLog: coupons, the registers that they raise, and the registers' rANS code.

A coupon is the first 26 bits of a key's hash, then in 6 bits its rank: one more than the number of
zeros in which the other 38 bits end.
"""

from bisect import bisect_right
from itertools import accumulate

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Int64s, UInt64s
from sketchcore.kernels.layout import RANK_BITS, TAIL_BITS, Registers
from sketchcore.kernels.twin.fingerprint import mix64

_LEAST_STATE = 2**32
_STATE_BYTES = 5


def make_coupons(coupons: UInt64s, fingerprints: UInt64s, salt: int, /) -> None:
    hashes = mix64(fingerprints ^ np.uint64(salt))
    stopped = hashes | np.uint64(1 << TAIL_BITS)
    coupons[:] = hashes >> TAIL_BITS << RANK_BITS | np.bitwise_count(stopped ^ (stopped - 1))


def raise_registers(registers: Registers, coupons: UInt64s | bytes, /) -> None:
    """Raise the register that each coupon's first bits name to at least its rank."""
    coupons = np.frombuffer(coupons, np.uint64)
    places = (coupons * len(registers) >> 32).astype(np.intp)
    np.maximum.at(registers, places, (coupons % 2**RANK_BITS).astype(np.uint8))


def raise_counted(registers: Registers, histogram: Int64s, coupons: UInt64s | bytes, /) -> bool:
    """As `raise_registers`, keeping the count of each value up to date. Says whether any rose."""
    raised = False
    for coupon in np.frombuffer(coupons, np.uint64).tolist():
        place, rank = coupon * len(registers) >> 32, coupon % 2**RANK_BITS
        if rank > registers[place]:
            histogram[registers[place]] -= 1
            histogram[rank] += 1
            registers[place], raised = rank, True
    return raised


def count_registers(registers: Registers, histogram: Int64s, /) -> None:
    """Fill `histogram` with how many registers hold each value."""
    histogram[:] = np.bincount(registers, minlength=len(histogram))[: len(histogram)]


def mark_raising(registers: Registers, coupons: UInt64s, marks: NDArray[np.bool_], /) -> None:
    """Mark each coupon that would raise its register, if those before it had been added."""
    raised: dict[int, int] = {}
    for position, coupon in enumerate(coupons.tolist()):
        place, rank = coupon * len(registers) >> 32, coupon % 2**RANK_BITS
        marks[position] = rises = rank > raised.get(place, registers.item(place))
        if rises:
            raised[place] = rank


def encode_registers(registers: Registers, histogram: Int64s, /) -> bytes:
    """Duda's rANS. The histogram sums to a power of two, so it serves as the model unscaled."""
    size, counts = len(registers), histogram.tolist()
    starts = list(accumulate(counts, initial=0))
    state, backwards = _LEAST_STATE, bytearray()
    for value in registers[::-1].tolist():
        count = counts[value]
        while state * size >= count << 40:
            backwards.append(state & 255)
            state >>= 8
        state = state // count * size + state % count + starts[value]
    return state.to_bytes(_STATE_BYTES, "big") + bytes(backwards[::-1])


def decode_registers(data: bytes | memoryview, histogram: Int64s, registers: Registers, /) -> bool:
    """Fill `registers`. Returns False, with them undefined, unless `data` is canonical."""
    if len(data) < _STATE_BYTES or not data[0]:
        return False
    size, counts, cells = len(registers), histogram.tolist(), registers.data
    starts = list(accumulate(counts, initial=0))
    state, at = int.from_bytes(data[:_STATE_BYTES], "big"), _STATE_BYTES
    for place in range(size):
        state, slot = divmod(state, size)
        cells[place] = value = bisect_right(starts, slot) - 1
        state = counts[value] * state + slot - starts[value]
        while state < _LEAST_STATE:
            if at == len(data):
                return False
            state = state << 8 | data[at]
            at += 1
    return state == _LEAST_STATE and at == len(data)
