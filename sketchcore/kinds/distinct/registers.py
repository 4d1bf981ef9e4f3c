"""A HyperLogLog's registers: how they take over from its list of coupons, and their encoding."""

import numpy as np
from numpy.typing import NDArray

from sketchcore import kernels
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.errors import IncompatibleError
from sketchcore.kernels.arrays import Int64s, UInt64s
from sketchcore.kernels.layout import MAX_RANK, PREFIX_BITS, Registers
from sketchcore.kinds.distinct.hyperloglog_spec import most_coupons


def histogram_of(registers: Registers) -> Int64s:
    return np.bincount(registers, minlength=MAX_RANK + 1).astype(np.int64)


def folded(registers: Registers, precision: int) -> Registers:
    """The registers that the same keys would have given at a precision that is no higher."""
    if (theirs := len(registers).bit_length() - 1) < precision:
        raise IncompatibleError(
            f"the HLL sketch has lgK {theirs}, too coarse for precision {precision}; "
            f'create a hyperloglog with "precision": {theirs} and "hash": '
            f'"datasketches", or make the HLL sketch with lgK {precision}',
            "precision",
        )
    coarse: Registers = registers.reshape(1 << precision, -1).max(axis=1)
    return coarse


def mark_past_list(
    listed: UInt64s, precision: int, coupons: UInt64s, marks: NDArray[np.bool_]
) -> None:
    """Given marks on the new coupons: once the list overflows, keep those that raise a register."""
    overflowing = np.flatnonzero(marks)[most_coupons(precision) - len(listed) :]
    if len(overflowing):
        end = overflowing[0] + 1
        registers = np.zeros(1 << precision, np.uint8)
        kernels.active.raise_registers(registers, listed)
        kernels.active.raise_registers(registers, coupons[:end])
        kernels.active.mark_raising(registers, coupons[end:], marks[end:])


def write_registers(out: Writer, registers: Registers, histogram: Int64s) -> None:
    data = kernels.active.encode_registers(registers, histogram)
    out.counters(histogram)
    out.varint(len(data))
    out.raw(data)


def read_registers(
    source: PayloadReader, precision: int, fewest_keys: int
) -> tuple[Registers, Int64s]:
    """The registers and their histogram."""
    size, histogram = 1 << precision, source.counters(MAX_RANK + 1)
    counts = histogram.tolist()
    require(min(counts) >= 0 and sum(counts) == size, "its histogram does not add up")
    ranks = sum(value * count for value, count in enumerate(counts))
    most_keys = ranks << PREFIX_BITS - precision
    require(most_keys >= fewest_keys, "its registers stand for too few keys")
    data, registers = source.raw(source.varint()), np.empty(size, np.uint8)
    decoded = kernels.active.decode_registers(data, histogram, registers)
    require(decoded, "its registers are cut short or not in their one encoding")
    require(histogram_of(registers).tolist() == counts, "its registers belie its histogram")
    return registers, histogram
