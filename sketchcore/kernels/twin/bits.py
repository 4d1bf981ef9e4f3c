"""Buckets with a counter for each bit of a key's record: a four-byte header, then the key."""

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Int64s, Spans, UInt64s
from sketchcore.kernels.layout import HEADER_BYTES, buckets_of, headers_of

_BYTES_AT_ONCE = 2**17


def padded_keys(data: bytes, spans: Spans, size: int) -> NDArray[np.uint8]:
    """One row of `size` bytes for each key, filled out with zeros."""
    at = spans[:, :1] + np.arange(size)
    inside = at < spans[:, 1:]
    keys = np.zeros(at.shape, np.uint8)
    keys[inside] = np.frombuffer(data, np.uint8)[at[inside]]
    return keys


def bits_add(
    cells: Int64s,
    max_key_bytes: int,
    row_hashes: UInt64s,
    data: bytes,
    spans: Spans,
    fingerprints: UInt64s,
    weights: Int64s | None,
    /,
) -> None:
    """In every row, add each key's weight to the counters of its set bits, modulo 2^64."""
    table = cells.reshape(len(row_hashes), -1, 8 * (HEADER_BYTES + max_key_bytes))
    longest = int((spans[:, 1] - spans[:, 0]).max(initial=0))
    step = _BYTES_AT_ONCE // (HEADER_BYTES + longest)
    for start in range(0, len(spans), step):
        part = slice(start, start + step)
        headers = headers_of(spans[part], fingerprints[part])[:, None].view(np.uint8)
        records = np.hstack([headers, padded_keys(data, spans[part], longest)])
        keys, bits = np.nonzero(np.unpackbits(records, axis=1, bitorder="little"))
        added = 1 if weights is None else weights[part][keys]
        for row, row_hash in zip(table, row_hashes, strict=True):
            first = buckets_of(row_hash, fingerprints[part], len(row)) * row.shape[1]
            np.add.at(row.reshape(-1), first[keys] + bits, added)
