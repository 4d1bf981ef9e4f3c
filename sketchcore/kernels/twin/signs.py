"""Tables that add a key's weight or its negative, as a cubic modulo 2^61-1 decides."""

import numpy as np

from sketchcore.kernels.arrays import Int64s, UInt64s
from sketchcore.kernels.layout import SIGNS_PER_CUBIC, buckets_of, read_wide
from sketchcore.kernels.twin.table import exact_dot, write_wide

_PRIME = 2**61 - 1


def _reduce(x: UInt64s) -> UInt64s:
    x = (x & _PRIME) + (x >> 61)
    reduced: UInt64s = x + (x + 1 >> 61) & _PRIME
    return reduced


def cubic_values(cubic: UInt64s, fingerprints: UInt64s) -> UInt64s:
    """Horner's rule, on halves of 31 and 30 bits so that no product passes 2^64."""
    x = _reduce(fingerprints)
    x_low, x_high = x & 2**31 - 1, x >> 31
    value = np.full_like(x, cubic[3])
    for term in cubic[2::-1]:
        low, high = value & 2**31 - 1, value >> 31
        middle = low * x_high + high * x_low
        middle = (middle >> 30) + (middle << 31 & _PRIME)
        value = _reduce(low * x_low + middle + 2 * high * x_high + term)
    return value


def _signs(values: UInt64s) -> Int64s:
    signs: Int64s = 1 - 2 * (values & 1).astype(np.int64)
    return signs


def signed_add(
    cells: Int64s,
    row_hashes: UInt64s,
    cubics: UInt64s,
    fingerprints: UInt64s,
    weights: Int64s | None,
    squares: UInt64s | None,
    marks: UInt64s | None = None,
    /,
) -> None:
    """Add each key's signed weight to its counter in every row, modulo 2^64.

    `squares` holds each row's sum of squares as a wide number, and is kept up to date. So is
    `marks`: pairs of a level and how many counters have a magnitude of at least that.
    """
    for index, (row, row_hash, cubic) in enumerate(zip(cells, row_hashes, cubics, strict=True)):
        buckets = buckets_of(row_hash, fingerprints, len(row))
        signs = _signs(cubic_values(cubic, fingerprints))
        touched = buckets[:0] if squares is None and marks is None else np.unique(buckets)
        before = row[touched]
        np.add.at(row, buckets, signs if weights is None else signs * weights)
        if marks is not None:
            was, now = (np.abs(each).view(np.uint64) for each in (before, row[touched]))
            marks[:, 1] += (now >= marks[:, :1]).sum(axis=1, dtype=np.uint64)
            marks[:, 1] -= (was >= marks[:, :1]).sum(axis=1, dtype=np.uint64)
        if squares is not None:
            change = exact_dot(row[touched], row[touched]) - exact_dot(before, before)
            write_wide(read_wide(squares[index : index + 1])[0] + change, squares[index])


def signed_add_all(
    cells: Int64s, width: int, cubics: UInt64s, fingerprints: UInt64s, weights: Int64s, /
) -> None:
    """Add each key's signed weight to every counter. A cubic's low 32 bits are as many signs."""
    for row, row_cubics in zip(cells, cubics.reshape(len(cells), -1, 4), strict=True):
        for first, cubic in zip(range(0, width, SIGNS_PER_CUBIC), row_cubics, strict=True):
            counters = row[first : first + SIGNS_PER_CUBIC]
            bits = np.arange(len(counters), dtype=np.uint64)[:, None]
            counters += _signs(cubic_values(cubic, fingerprints) >> bits) @ weights


def signed_median(
    cells: Int64s, row_hashes: UInt64s, cubics: UInt64s, fingerprints: UInt64s, out: Int64s, /
) -> None:
    """The median of each key's signed counters: of two, their mean, rounded towards zero."""
    votes = np.empty((len(cells), len(fingerprints)), np.int64)
    for vote, row, row_hash, cubic in zip(votes, cells, row_hashes, cubics, strict=True):
        signs = _signs(cubic_values(cubic, fingerprints))
        vote[:] = signs * row[buckets_of(row_hash, fingerprints, len(row))]
    votes.sort(axis=0)
    low, high = votes[(len(cells) - 1) // 2], votes[len(cells) // 2]
    floor = (low & high) + ((low ^ high) >> 1)
    out[:] = floor + (floor < 0) * ((low ^ high) & 1)
