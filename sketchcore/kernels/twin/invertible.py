"""Cells from which a lone key can be read back.

A cell is a 128-bit count, a checksum modulo one prime, and the key's seven-byte limbs modulo
another. NumPy has nothing wider than 64 bits, so the arithmetic is on Python's integers.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Int64s, Spans, UInt64s
from sketchcore.kernels.layout import (
    CHECKSUM,
    CHECKSUM_PRIME,
    FIRST_LIMB,
    HIGH,
    LIMB_BYTES,
    LIMB_PRIME,
    LOW,
    buckets_of,
)
from sketchcore.kernels.twin.bits import padded_keys

_LIMBS_AT_ONCE = 2**16


def _widened(cells: UInt64s) -> NDArray[Any]:
    """Each cell as integers: its count, checksum and limbs."""
    numbers = cells[:, HIGH:].astype(object)
    numbers[:, 0] = (numbers[:, 0] << 64) + cells[:, LOW].astype(object)
    return numbers


def _narrowed(numbers: NDArray[Any]) -> UInt64s:
    counts = numbers[:, :1]
    words = [counts % 2**64, (counts >> 64) % 2**64]
    words += [numbers[:, 1:2] % CHECKSUM_PRIME, numbers[:, 2:] % LIMB_PRIME]
    return np.hstack(words).astype(np.uint64)


def _limbs_of(data: bytes, spans: Spans, limbs: int) -> UInt64s:
    keys = padded_keys(data, spans, limbs * LIMB_BYTES)
    keys[np.arange(len(spans)), spans[:, 1] - spans[:, 0]] = 1
    words = np.zeros((len(spans), limbs, 8), np.uint8)
    words[:, :, :LIMB_BYTES] = keys.reshape(len(spans), limbs, LIMB_BYTES)
    return words.view("<u8")[:, :, 0]


def invertible_add(
    cells: UInt64s,
    limbs: int,
    row_hashes: UInt64s,
    data: bytes,
    spans: Spans,
    fingerprints: UInt64s,
    weights: Int64s | None,
    /,
) -> None:
    """In every row, add to each key's cell its weight times 1, its fingerprint and its limbs."""
    used = int((spans[:, 1] - spans[:, 0]).max(initial=0)) // LIMB_BYTES + 1
    table = cells.reshape(len(row_hashes), -1, FIRST_LIMB + limbs)[:, :, : FIRST_LIMB + used]
    step = _LIMBS_AT_ONCE // used
    for start in range(0, len(spans), step):
        part = slice(start, start + step)
        hashes = fingerprints[part]
        columns = [np.ones_like(hashes), hashes, _limbs_of(data, spans[part], used)]
        changes = np.column_stack(columns).astype(object)
        if weights is not None:
            changes *= weights[part, None].astype(object)
        for row, row_hash in zip(table, row_hashes, strict=True):
            buckets = buckets_of(row_hash, hashes, len(row))
            order = np.argsort(buckets)
            touched, firsts = np.unique(buckets[order], return_index=True)
            sums = np.add.reduceat(changes[order], firsts)
            row[touched] = _narrowed(_widened(row[touched]) + sums)


def invertible_merge(cells: UInt64s, limbs: int, other: UInt64s, weight: int, /) -> None:
    """Add `weight` times the other cells. Counts are modulo 2^128."""
    ours, theirs = (table.reshape(-1, FIRST_LIMB + limbs) for table in (cells, other))
    ours[:] = _narrowed(_widened(ours) + weight * _widened(theirs))


def invertible_divide(cells: UInt64s, limbs: int, /) -> None:
    """Divide each cell's checksum and limbs by its count's low word, signed. Zero gives zeros."""
    table = cells.reshape(-1, FIRST_LIMB + limbs)
    counts = table[:, LOW].astype(np.int64).tolist()
    for sums, prime in (
        (table[:, CHECKSUM:FIRST_LIMB], CHECKSUM_PRIME),
        (table[:, FIRST_LIMB:], LIMB_PRIME),
    ):
        inverses = np.array([count and pow(count, -1, prime) for count in counts], object)
        sums[:] = sums.astype(object) * inverses[:, None] % prime
