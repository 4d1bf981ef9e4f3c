"""Confidence bounds from binomial and gamma tails, in time that does not grow with the counts.

Zubkov and Serov show that the binomial distribution function at c lies between the normal one at
the signed roots of the deviance at c and at c + 1. Taking the safe side each time gives bounds
that always hold, and are within one sampled key of the exact ones. `risk` is for one side.
"""

import math
from collections.abc import Callable
from functools import lru_cache

_ALMOST_ONE = math.nextafter(1, 0)


def least_integer(holds: Callable[[int], bool], start: int) -> int:
    """The first integer from `start` on at which a condition holds, as it does from then on."""
    low, high = start - 1, start
    while not holds(high):
        low, high = high, 2 * high + 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return high


def _crossing(holds: Callable[[float], bool], low: float, high: float) -> tuple[float, float]:
    """Close in on the point where a condition starts to hold, from both sides."""
    while high - low > 1e-10 * high:
        middle = (low + high) / 2
        low, high = (low, middle) if holds(middle) else (middle, high)
    return low, high


def _normal_below(half_deviance: float, side: float) -> float:
    return math.erfc(-math.copysign(math.sqrt(max(half_deviance, 0)), side)) / 2


def _half_deviance(count: int, trials: int, chance: float) -> float:
    mean, spare = trials * chance, trials * (1 - chance)
    rest = (
        math.log((trials - count) / spare) if chance > 0.5 else math.log1p((mean - count) / spare)
    )
    return count * math.log(count / mean) + (trials - count) * rest


def at_most(count: int, trials: int, chance: float) -> float:
    """No less than the chance of `count` successes or fewer."""
    if count >= trials:
        return 1.0
    if count == 0:
        return math.exp(trials * math.log1p(-chance))
    if count == trials - 1:
        return -math.expm1(trials * math.log(chance))
    return _normal_below(_half_deviance(count + 1, trials, chance), count + 1 - trials * chance)


def at_least(count: int, trials: int, chance: float) -> float:
    """No less than the chance of `count` successes or more."""
    if count == 0:
        return 1.0
    if count == trials:
        return chance**trials
    if count == 1:
        return -math.expm1(trials * math.log1p(-chance))
    return _normal_below(_half_deviance(count - 1, trials, chance), trials * chance - count + 1)


@lru_cache(maxsize=4096)
def fewest_keys(sampled: int, rate: float, risk: float) -> int:
    """A lower bound on the keys of which `sampled` were picked, each with chance `rate`."""
    rate = min(rate, _ALMOST_ONE)
    return least_integer(lambda keys: at_least(sampled, keys, rate) > risk, sampled)


@lru_cache(maxsize=4096)
def most_keys(sampled: int, rate: float, risk: float) -> int:
    """An upper bound on the keys of which `sampled` were picked, each with chance `rate`."""
    rate = min(rate, _ALMOST_ONE)
    return least_integer(lambda keys: at_most(sampled, keys, rate) <= risk, sampled + 1) - 1


@lru_cache(maxsize=1024)
def share_bounds(hits: int, trials: int, risk: float) -> tuple[float, float]:
    """Bounds on the chance of a hit, as Clopper and Pearson's."""
    lower, upper = 0.0, 1.0
    if hits > 0:
        lower, _ = _crossing(lambda share: at_least(hits, trials, share) > risk, 0, 1)
    if hits < trials:
        _, upper = _crossing(lambda share: at_most(hits, trials, share) <= risk, 0, 1)
    return lower, upper


@lru_cache(maxsize=1024)
def gamma_bounds(terms: int, risk: float) -> tuple[float, float]:
    """Bounds on a sum of `terms` exponential numbers of mean 1."""
    if terms == 1:
        return -math.log1p(-risk), -math.log(risk)

    # The sum is under x when a Poisson count of mean x reaches `terms`: a limit of binomials.
    def half_deviance(count: int, mean: float) -> float:
        return count * math.log(count / mean) + (mean - count)

    def often_under(x: float) -> bool:
        return _normal_below(half_deviance(terms - 1, x), x - terms + 1) > risk

    def rarely_over(x: float) -> bool:
        return _normal_below(half_deviance(terms, x), terms - x) <= risk

    return _crossing(often_under, 0, terms)[0], _crossing(rarely_over, 0, 2 * terms + 100)[1]
