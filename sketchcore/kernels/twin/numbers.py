"""Decimal text to the nearest double, and doubles to the buckets of a DDSketch."""

import math
import re

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Floats, Int64s, Spans, UInt32s

_NUMBER = re.compile(rb"[ \t]*+[+-]?(?:\d++\.?\d*+|\.\d++)(?:[eE][+-]?\d++)?[ \t]*+")


def parse_numbers(data: bytes, spans: Spans, out: Floats, /) -> int:
    """Fill `out` up to the first span that is not a finite number. Returns how many it filled."""
    for position, (start, end) in enumerate(spans.tolist()):
        text = data[start:end]
        if not _NUMBER.fullmatch(text) or not math.isfinite(value := float(text)):
            return position
        out[position] = value
    return len(spans)


def buckets_add(
    cells: Int64s,
    ends: Int64s,
    guide: NDArray[np.uint32],
    lowest: int,
    values: Floats,
    weights: Int64s | None,
    /,
) -> None:
    """Add each value's weight to its bucket, modulo 2^64."""
    places = np.empty(len(values), np.uint32)
    buckets_find(len(cells) // 2, ends, guide, lowest, values, places)
    np.add.at(cells, places, 1 if weights is None else weights)


def buckets_find(
    side: int, ends: Int64s, guide: UInt32s, lowest: int, values: Floats, out: UInt32s, /
) -> None:
    """Each value's bucket. Zero's is the middle one, with `side` on either side.

    `ends` are the mantissas at which an octave's steps end, and `lowest` is the first octave's
    biased exponent. For a mantissa's top bits, `guide` gives its step or the one before.
    """
    bits = values.view(np.int64)
    mantissas = bits & 2**52 - 1
    steps = guide[mantissas >> 53 - len(guide).bit_length()].astype(np.int64)
    steps += mantissas >= ends[steps]
    buckets = np.clip(((bits >> 52 & 2047) - lowest) * len(ends) + steps + 2, 1, side)
    signs = np.where(bits < 0, -1, 1) * (bits << 1 != 0)
    out[:] = side + signs * buckets
