"""The buckets of a DDSketch. Every octave is cut alike, so a double's bits give its bucket."""

import math
import sys
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore.kernels.arrays import Floats, Int64s


class Steps(NamedTuple):
    edges: Floats  # from 1 to 2
    ends: Int64s  # the mantissa at which each step ends
    guide: NDArray[np.uint32]  # for a mantissa's top bits: its step, or the one before


@lru_cache(maxsize=16)
def steps_of(epsilon: float) -> Steps:
    # A little under (1 + epsilon) / (1 - epsilon), which leaves room for rounding.
    ratio = (1 + epsilon) * (1 + epsilon)
    # Products, unlike logarithms, round alike everywhere.
    powers = np.cumprod(np.full(int(0.5 / epsilon) + 2, ratio))
    edges = np.concatenate([[1.0], powers[powers < 2], [2.0]])
    ends = ((edges[1:] - 1) * 2.0**52).astype(np.int64)
    guide_bits = int(1 / epsilon).bit_length()
    starts = np.arange(2**guide_bits, dtype=np.int64) << 52 - guide_bits
    return Steps(edges, ends, ends.searchsorted(starts, "right").astype(np.uint32))


class Scale(NamedTuple):
    """Bucket 0 is zero, 1 lies under the range and `side` over it. Negatives mirror them."""

    epsilon: float
    lowest: int  # the range starts at 2^lowest
    side: int

    @classmethod
    def covering(cls, epsilon: float, least: float, most: float) -> "Scale":
        lowest = math.frexp(least)[1] - 1
        octaves = math.frexp(most)[1] - lowest
        return cls(epsilon, lowest, octaves * len(steps_of(epsilon).ends) + 2)

    def is_outside(self, bucket: int) -> bool:
        return abs(bucket) in (1, self.side)

    def readings(self, buckets: Int64s) -> Floats:
        """As `reading`, in three rows with a column for each bucket."""
        edges, sizes = steps_of(self.epsilon).edges, np.abs(buckets)
        octaves, steps = np.divmod(np.maximum(sizes - 2, 0), len(edges) - 1)
        low, high = edges[steps], edges[steps + 1]
        rows = np.stack([(2 * low * high / (low + high)).clip(low, high), low, high])
        rows *= np.ldexp(1.0, (self.lowest + octaves).astype(np.intc))
        for special in (0, 1, self.side):
            rows[:, sizes == special] = np.array(self.reading(special))[:, None]
        return np.where(buckets < 0, 0.0 - rows[[0, 2, 1]], rows)

    def reading(self, bucket: int) -> tuple[float, float, float]:
        """The estimate, and the least and the most, of a value in a bucket."""
        if bucket < 0:
            estimate, lower, upper = self.reading(-bucket)
            return -estimate, -upper, 0.0 - lower
        if bucket == 0:
            return 0.0, 0.0, 0.0
        if bucket == 1:
            return 0.0, 0.0, math.ldexp(1, self.lowest)
        edges = steps_of(self.epsilon).edges
        octave, step = divmod(bucket - 2, len(edges) - 1)
        unit = math.ldexp(1, self.lowest + octave)
        if bucket == self.side:
            return unit, unit, sys.float_info.max
        low, high = edges.item(step), edges.item(step + 1)
        # The harmonic mean is equally far, in relative terms, from both ends.
        middle = min(max(2 * low * high / (low + high), low), high)
        return unit * middle, unit * low, unit * high
