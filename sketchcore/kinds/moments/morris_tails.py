"""Chernoff bounds on the mean of independent Morris counters, for every total N.

Let Z = 2^X / (N + 1). One more unit adds (2^k - 1) E[2^((k-1) X)] to E[2^(k X)]. So Z has mean 1,
and by induction E[Z^k] is at most the product of (2^j - 1) / j for j from 1 to k.
"""

import math
from functools import lru_cache

import numpy as np

_TERMS = 160
_MOST_EXPONENT = 30  # past `_TERMS` terms, the series of e^30 adds under 1e-48
_CAP_SHARE = 0.1
_POWERS = np.arange(1, _TERMS + 1)
_LOG_FACTORIALS = np.cumsum(np.log(_POWERS))
_LOG_MOMENTS = np.cumsum(np.log(2.0**_POWERS - 1)) - _LOG_FACTORIALS


def _shortfall(counters: int, risk: float) -> float:
    """Z is not negative, so at worst it is 0 with chance 1/3 and otherwise 3/2 (Bennett)."""
    rates = np.geomspace(1e-7, 10, 400)
    growth = rates + np.log1p(2 / 3 * np.expm1(-1.5 * rates))
    return float(((growth - math.log(risk) / counters) / rates).min())


def _excess(counters: int, risk: float) -> float:
    """Z's tail is too long for E[e^(rate Z)], so cap it where hardly any counter reaches."""
    log_cap = ((math.log(counters / (_CAP_SHARE * risk)) + _LOG_MOMENTS) / _POWERS).min()
    capped = np.minimum.accumulate(_LOG_MOMENTS - _POWERS * log_cap) + _POWERS * log_cap
    rates = np.geomspace(1e-7, _MOST_EXPONENT / math.exp(log_cap), 400)
    terms = np.exp(np.outer(np.log(rates), _POWERS) + capped - _LOG_FACTORIALS)
    growth = np.log1p(terms.sum(axis=1)) - rates
    return float(((growth - math.log((1 - _CAP_SHARE) * risk) / counters) / rates).min())


@lru_cache(maxsize=1024)
def mean_errors(counters: int, delta: float) -> tuple[float, float]:
    """How far under and over 1 the mean of Z can be, except with chance `delta` in all."""
    return _shortfall(counters, delta / 2), _excess(counters, delta / 2)
