"""Ascending numbers in a payload: sampled hashes, coupons, or the places of set bits."""

import numpy as np

from sketchcore import kernels
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.kernels.arrays import UInt64s

ENTRY_LIMIT = 2**63


def _low_bits(count: int, limit: int) -> int:
    return (limit // (count or 1)).bit_length() - 1


def write_entries(out: Writer, entries: UInt64s | bytes, limit: int) -> None:
    count = len(entries) // 8 if isinstance(entries, bytes) else len(entries)
    data = kernels.active.encode_gaps(entries, _low_bits(count, limit))
    out.varint(count)
    out.varint(len(data))
    out.raw(data)


def read_entries(source: PayloadReader, most: int, limit: int) -> UInt64s:
    count = source.varint()
    data = source.raw(source.varint())
    require(count <= min(most, limit, 8 * len(data)), "it lists too many entries")
    entries = np.empty(count, np.uint64)
    decoded = kernels.active.decode_gaps(data, _low_bits(count, limit), entries)
    require(decoded, "its entries are cut short or not in their one encoding")
    require(not count or entries.item(-1) < limit, "an entry is not below theta")
    return entries
