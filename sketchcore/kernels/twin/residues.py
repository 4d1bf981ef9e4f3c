"""Cells that hold sums modulo a prime."""

import numpy as np

from sketchcore.kernels.arrays import Int64s, UInt32s, UInt64s
from sketchcore.kernels.residues import LEVELS, LOW_HALF, PRIME, summed


def residue_entries(
    rows: int, fingerprints: UInt64s, weights: Int64s | None, out: UInt64s, /
) -> None:
    """Each key's cell, and its weight times its multiplier, which is from 1 to PRIME - 1."""
    bit_lengths = np.frexp((fingerprints >> 32 | 1).astype(np.float64))[1]
    levels = (LEVELS - bit_lengths).astype(np.uint64)
    places = levels * rows + ((fingerprints & LOW_HALF) * rows >> 32)
    x = (fingerprints ^ fingerprints >> 33) * np.uint64(0xFF51AFD7ED558CCD)
    x = (x ^ x >> 33) * np.uint64(0xC4CEB9FE1A85EC53)
    residues = ((x >> 32) * (PRIME - 1) >> 32) + 1
    if weights is not None:
        residues = residues * (weights % PRIME).astype(np.uint64) % PRIME
    out[:] = places << 32 | residues


def residues_add(cells: UInt32s, entries: UInt64s, /) -> int:
    """Add each entry to its cell. Returns how many more cells than before are not 0."""
    entries = summed(entries)
    places = entries >> 32
    before = cells[places]
    cells[places] = after = (before + (entries & LOW_HALF)) % PRIME
    return int(np.count_nonzero(after)) - int(np.count_nonzero(before))
