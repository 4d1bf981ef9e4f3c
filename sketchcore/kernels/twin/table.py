"""A table of counters with one pairwise independent hash a row, as in Count-Min."""

import numpy as np

from sketchcore.kernels.arrays import MAX_COUNT, Int64s, UInt64s
from sketchcore.kernels.layout import OVERFLOW, UNDERFLOW, buckets_of


def table_add(
    cells: Int64s, row_hashes: UInt64s, fingerprints: UInt64s, weights: Int64s | None, /
) -> None:
    """Add each key's weight to its counter in every row, modulo 2^64."""
    for row, row_hash in zip(cells, row_hashes, strict=True):
        buckets = buckets_of(row_hash, fingerprints, len(row))
        np.add.at(row, buckets, 1 if weights is None else weights)


def table_least(cells: Int64s, row_hashes: UInt64s, fingerprints: UInt64s, out: Int64s, /) -> None:
    """Each key's least counter."""
    out[:] = MAX_COUNT
    for row, row_hash in zip(cells, row_hashes, strict=True):
        np.minimum(out, row[buckets_of(row_hash, fingerprints, len(row))], out=out)


def table_running(
    cells: Int64s,
    row_hashes: UInt64s,
    fingerprints: UInt64s,
    weights: Int64s | None,
    total: int,
    most: int,
    out: Int64s,
    /,
) -> bool:
    """Each key's least counter if the keys were added in turn. Says whether any was refused.

    A key is refused if it would raise a counter above `most`, lower one below 0, or take the total
    out of range. The table is left as it was.
    """
    width = cells.shape[1]
    buckets = [buckets_of(row_hash, fingerprints, width) for row_hash in row_hashes]
    changed: dict[int, int] = {}
    for at, places in enumerate((np.array(buckets).T + width * np.arange(len(cells))).tolist()):
        weight = 1 if weights is None else weights.item(at)
        after = [changed.get(place, cells.item(place)) + weight for place in places]
        if weight > 0 and (max(after) > most or total + weight > MAX_COUNT):
            out[at] = OVERFLOW
        elif min(after) <= (-1 if weight < 0 else OVERFLOW) or total + weight < -MAX_COUNT:
            out[at] = UNDERFLOW
        else:
            out[at] = min(after)
            total += weight
            changed.update(zip(places, after, strict=True))
    return bool((out <= OVERFLOW).any())


def table_products(left: Int64s, right: Int64s, out: UInt64s, /) -> None:
    """Each pair of rows' exact dot product, as a wide number."""
    for ours, theirs, words in zip(left, right, out, strict=True):
        write_wide(exact_dot(ours, theirs), words)


def exact_dot(left: Int64s, right: Int64s) -> int:
    if np.abs(left * right.astype(float)).sum() < 2.0**62:
        return int(left @ right)
    both = (left != 0) & (right != 0)
    return int(left[both].astype(object) @ right[both].astype(object))


def write_wide(value: int, words: UInt64s) -> None:
    """A wide number is three words, least significant first, in two's complement."""
    words[:] = [value >> shift & 2**64 - 1 for shift in (0, 64, 128)]
