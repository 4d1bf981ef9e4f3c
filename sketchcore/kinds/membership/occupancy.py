"""How many keys it took to set so many bits.

Each key makes `hashes` throws at the bits. The throws that it takes to set x of them are a sum of
x geometric waits, whose lower tail is sub-Gaussian and whose upper tail obeys Bernstein's bound.
"""

import math

from sketchcore.core.answers import Estimate
from sketchcore.kernels.arrays import MAX_COUNT

_CONFIDENCE = 0.99
_SURPRISE = math.log(2 / (1 - _CONFIDENCE))
_SUMMED = 64  # the longest waits, for which an integral is too rough
_SATURATED = (
    "every bit of the filter is set, so it may hold any number of keys above the lower bound; "
    'give it a larger capacity, or "grow": true'
)


def _throws_to_set(ones: int, bits: int) -> tuple[float, float]:
    """Their mean and variance. While c bits are clear, the next takes bits / c throws."""
    edge = min(max(bits - ones, _SUMMED), bits)
    waits = [bits / clear for clear in range(bits - ones + 1, edge + 1)]
    mean = sum(waits) + bits * math.log1p((bits - edge) / (edge + 0.5))
    squares = sum(w * w for w in waits) + bits**2 * (bits - edge) / ((edge + 0.5) * (bits + 0.5))
    return mean, max(squares - mean, 0.0)


def keys_behind(ones: int, bits: int, hashes: int) -> Estimate:
    if not ones:
        return Estimate.exact(0)
    mean, variance = _throws_to_set(ones, bits)
    lower = math.ceil(max(mean - math.sqrt(2 * variance * _SURPRISE), ones) / hashes)
    estimate = max(round(mean / hashes), lower)
    if ones == bits:
        return Estimate(estimate, lower, MAX_COUNT, None, _SATURATED)
    mean, variance = _throws_to_set(ones + 1, bits)  # which the keys fell short of
    most = mean + math.sqrt(2 * variance * _SURPRISE) + _SURPRISE * bits / (bits - ones)
    return Estimate(estimate, lower, max(int((most - 1) / hashes), estimate), _CONFIDENCE)
