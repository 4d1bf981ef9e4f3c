"""The probability bounds from which several kinds take their shapes and their error bounds."""

import math
from collections.abc import Callable
from functools import lru_cache

# --- Means and medians of independent copies ---
#
# Many estimators average copies to cut the variance, and take a median of such means to make
# failure rare. One copy has a variance of at most `variance` times the squared scale of the answer.
# By Chebyshev, the mean of `width` copies is off by over epsilon with chance p = variance / (width
# * epsilon^2). The median of `depth` means is off only if half of them are, which is a binomial
# tail in p.

_MAX_DEPTH = 255


@lru_cache(maxsize=_MAX_DEPTH)
def _ways_to_fail(depth: int) -> list[tuple[int, float]]:
    return [(n, float(math.comb(depth, n))) for n in range((depth + 1) // 2, depth + 1)]


def median_failure(depth: int, row_failure: float) -> float:
    """The chance that at least half of `depth` independent rows fail."""
    return sum(
        ways * row_failure**failed * (1 - row_failure) ** (depth - failed)
        for failed, ways in _ways_to_fail(depth)
    )


@lru_cache(maxsize=1024)
def allowed_row_failure(depth: int, delta: float) -> float:
    """The most often that a row may fail, if the median may fail with chance `delta`."""
    if depth == 1:
        return delta
    low, high = 0.0, 1.0
    while high - low > 1e-12 * high:
        middle = (low + high) / 2
        low, high = (middle, high) if median_failure(depth, middle) <= delta else (low, middle)
    return low


def epsilon_of(variance: float, width: int, depth: int, delta: float) -> float:
    """The error that a shape stays within, except with chance `delta`."""
    return math.sqrt(variance / (width * allowed_row_failure(depth, delta)))


@lru_cache(maxsize=1024)
def _allowed_on_two_sides(depth: int, delta: float) -> float:
    """Like `allowed_row_failure`, but the median fails only if half the rows err on one side.

    Of Chebyshev's p, one side has at most p / (1 + p) (Cantelli). The binomial tail is convex up to
    `high`, so the worst case is that one side has all of that.
    """
    low, high = allowed_row_failure(depth, delta), ((depth - 1) // 2) / max(depth - 1, 1)
    while high - low > 1e-12 * high:
        middle = (low + high) / 2
        sides = (middle / (1 + middle), middle**2 / (1 + middle))
        holds = sum(median_failure(depth, side) for side in sides) <= delta
        low, high = (middle, high) if holds else (low, middle)
    return low


def two_sided_epsilon(variance: float, width: int, depth: int, delta: float) -> float:
    """A tighter bound than `epsilon_of`, on the same assumptions.

    Answers use it. Sizing does not, since a spec must go on resolving to the shape that is stored.
    """
    return math.sqrt(variance / (width * _allowed_on_two_sides(depth, delta)))


def smallest_shape(variance: float, epsilon: float, delta: float) -> tuple[int, int]:
    """The (width, depth) with the fewest cells that keeps (epsilon, delta). The depth is odd."""
    best = None
    for depth in range(1, _MAX_DEPTH + 1, 2):
        # Even rows that failed every time would need this many cells.
        if best and depth * variance / epsilon**2 >= best[0] * best[1]:
            break
        width = math.ceil(variance / (epsilon**2 * allowed_row_failure(depth, delta)))
        if best is None or width * depth < best[0] * best[1]:
            best = width, depth
    assert best
    return best


# --- Binomial and gamma tails ---
#
# These give confidence bounds in a time that does not grow with the counts. Zubkov and Serov show
# that the binomial distribution function at c lies between the normal one at the signed roots of
# the deviance at c and at c + 1. Taking the safe side each time gives bounds that always hold, and
# are within one sampled key of the exact ones. `risk` is for one side.

_ALMOST_ONE = math.nextafter(1, 0)


def least_integer(holds: Callable[[int], bool], start: int) -> int:
    """The first integer from `start` on at which a condition holds. It must hold from then on."""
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
    """An upper bound on the chance of `count` successes or fewer."""
    if count >= trials:
        return 1.0
    if count == 0:
        return math.exp(trials * math.log1p(-chance))
    if count == trials - 1:
        return -math.expm1(trials * math.log(chance))
    return _normal_below(_half_deviance(count + 1, trials, chance), count + 1 - trials * chance)


def at_least(count: int, trials: int, chance: float) -> float:
    """An upper bound on the chance of `count` successes or more."""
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
