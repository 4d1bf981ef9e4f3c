"""The number of keys behind a HyperLogLog's coupons or registers, and bounds on it."""

import math
from functools import lru_cache

from sketchcore.kernels.layout import PREFIX_BITS, TAIL_BITS
from sketchcore.kinds.distinct.tails import gamma_bounds, least_integer

# A register adds 3 ln 2 - 1 to the relative variance, and as much to the relative bias.
_VARIANCE = 3 * math.log(2) - 1
_BIAS_WHILE_EMPTY = 0.5  # that of linear counting
# Registers round to powers of two, which makes one tail a little heavier than a gamma's.
_VARIANCE_FOR_BOUNDS = 1.15


def expected_repeats(coupons: int) -> int:
    """How many keys drew a coupon that another had. Two ranks are equal with chance 1/3."""
    return round(math.comb(coupons, 2) / (3 << PREFIX_BITS))


def most_repeats(coupons: int, risk: float) -> int:
    """A Poisson bound on them, as if every coupon had rank 1, the likeliest to be drawn again."""
    mean = math.comb(coupons + 1, 2) / ((2 << PREFIX_BITS) - coupons)
    return least_integer(lambda repeats: mean <= gamma_bounds(repeats, risk)[0], 1) - 1


@lru_cache(maxsize=256)
def bound_factors(registers: int, risk: float) -> tuple[float, float]:
    """Bounds on the truth over the estimate, which is near a gamma variable of mean 1."""
    terms = int(registers / _VARIANCE_FOR_BOUNDS)
    low, high = gamma_bounds(terms, risk)
    return low / (terms - 1), high / (terms - 1)


def improved_estimate(histogram: list[int]) -> float:
    """Ertl's improved estimator, less its bias, from how many registers hold each value."""
    size = sum(histogram)
    empty = histogram[0] / size
    # With every register full the estimate would be infinite, so one counts as not quite full.
    weight = size * _tau(max(size - histogram[-1], 1) / size)
    for count in histogram[TAIL_BITS:0:-1]:
        weight = (weight + count) / 2
    weight += size * _sigma(empty)
    # Both ends are known, and the root is a fit to simulations between them.
    bias = (_VARIANCE - (_VARIANCE - _BIAS_WHILE_EMPTY) * math.sqrt(empty)) / size
    return size * size / (2 * math.log(2) * weight) / (1 + bias)


def _sigma(share: float) -> float:
    total, factor, before = share, 1.0, -1.0
    while total != before:
        share *= share
        before, total, factor = total, total + share * factor, 2 * factor
    return total


def _tau(share: float) -> float:
    total, factor, before = 1 - share, 0.5, -1.0
    while total != before:
        share = math.sqrt(share)
        before, total, factor = total, total - (1 - share) ** 2 * factor, factor / 2
    return total / 3
