"""The number of keys behind the occupied cells of geometric levels, and bounds on it.

Each key falls in one cell: in one of `rows` at random, and at level l with chance 2^-(l+1).
"""

import math
from functools import lru_cache

import numpy as np

from sketchcore.kernels.residues import LEVELS
from sketchcore.kinds.distinct.tails import least_integer

MOST_KEYS = 2**64  # as many as there are fingerprints
# The standard error times the root of the rows: ln 2 by the count of cells, 0.65 by likelihood.
SPREAD = 0.7
_SHARES = 0.5 ** np.minimum(np.arange(1, LEVELS + 1), LEVELS - 1)  # the last takes all above it
_MOST_STEPS = 100  # a handful is usual


@lru_cache(maxsize=1024)
def likeliest_keys(rows: int, occupied: tuple[int, ...]) -> float:
    """The maximum likelihood estimate, from each level's count. Some cell is occupied."""
    counts = np.array(occupied, np.float64)
    empty_share = float((rows - counts) @ _SHARES)
    if not empty_share:
        return float(MOST_KEYS)
    # Newton's method for the keys in a row. The first guess is low, and no step overshoots.
    load = counts.sum() / (empty_share + counts @ _SHARES / 2)
    for _ in range(_MOST_STEPS):
        means = np.minimum(load * _SHARES, 500)
        ratios = means / np.expm1(means)
        slope = empty_share + counts @ (ratios * (ratios + means - 1)) / load
        load += (step := (counts @ ratios - load * empty_share) / slope)
        if abs(step) < 1e-7 * load:
            break
    return float(load * rows)


def _moments(rows: int, keys: int) -> tuple[float, float]:
    """The mean and the variance of the number of cells that so many keys occupy."""
    chances, count = _SHARES / rows, float(keys)
    mean = -rows * np.expm1(count * np.log1p(-chances)).sum()
    # That for a Poisson number of keys, less the part that comes from their number.
    taken = -np.expm1(-count * chances)
    variance = rows * (taken @ (1 - taken)) - count * (_SHARES @ (1 - taken)) ** 2
    return float(mean), max(float(variance), 1e-12)


def _tail(distance: float, variance: float) -> float:
    """The chance of a count so far from its mean, on one side.

    It is that of a Poisson count's longer tail, with a cell to spare. Collisions among few keys
    are such a count, and among many the tails are lighter.
    """
    if (distance := distance - 1) <= 0:
        return 1.0
    half_deviance = (variance + distance) * math.log1p(distance / variance) - distance
    return math.erfc(math.sqrt(max(half_deviance, 0))) / 2


@lru_cache(maxsize=4096)
def key_bounds(rows: int, occupied: int, risk: float) -> tuple[int, int]:
    """The fewest and most keys that would occupy so many cells. `risk` is for one side."""

    def is_enough(keys: int) -> bool:
        mean, variance = _moments(rows, keys)
        return _tail(occupied - mean, variance) > risk

    def is_too_many(keys: int) -> bool:
        mean, variance = _moments(rows, keys)
        by_markov = (keys - mean) / (keys - occupied)  # on the keys that share a cell
        return keys > MOST_KEYS or min(_tail(mean - occupied, variance), by_markov) <= risk

    lower = least_integer(is_enough, occupied)
    return lower, least_integer(is_too_many, lower + 1) - 1
