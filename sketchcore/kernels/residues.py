"""Sums modulo a prime. An entry is a cell's place times 2^32, plus a residue."""

import numpy as np

from sketchcore.kernels.arrays import UInt64s

PRIME = 2**32 - 5
LEVELS = 32
LOW_HALF = 2**32 - 1


def summed(entries: UInt64s) -> UInt64s:
    """One entry for each place, in ascending order, with its residues' sum. That may be 0."""
    if not len(entries):
        return entries
    entries = np.sort(entries)
    places = entries >> 32
    starts = np.flatnonzero(np.concatenate([[True], places[1:] != places[:-1]]))
    sums: UInt64s = places[starts] << 32 | np.add.reduceat(entries & LOW_HALF, starts) % PRIME
    return sums
