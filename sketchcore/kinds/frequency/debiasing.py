"""Count-Min's noise, read from its own counters (Ting, 2018).

What other keys add to a key's counter is a uniform draw from that row as it would be without the
key, and the key itself can only raise the row. So if at most a share s of all counters is above
some level, all of a key's draws are above it with chance at most s^depth. That holds in a table of
any size, and however the high counters are spread over the rows, as an even spread is the worst.
"""

import math
from typing import NamedTuple

import numpy as np

from sketchcore.kernels.arrays import Int64s


class Noise(NamedTuple):
    """How far a key's least counter is over its count."""

    median: int
    bound: int  # exceeded with chance at most e^-depth


def measure_noise(cells: Int64s) -> Noise:
    shares_above = (0.5 ** (1 / len(cells)), 1 / math.e)
    median, bound = (cells.size - 1 - int(share * cells.size) for share in shares_above)
    # Two selections of one rank each are much faster than NumPy's selection of two.
    lowest = np.partition(cells, bound, axis=None)[: bound + 1]
    return Noise(int(np.partition(lowest, median)[median]), int(lowest[bound]))
