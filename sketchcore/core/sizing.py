"""Shapes for estimators that average to cut variance and take a median to cut failures.

One copy has a variance of at most `variance` times the squared scale of the answer. By Chebyshev,
the mean of `width` copies is off by over epsilon with chance p = variance / (width * epsilon^2).
The median of `depth` means is off only if half of them are, which is a binomial tail in p.
"""

import math
from functools import lru_cache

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
    """`allowed_row_failure`, given that the median is off only if half are off on the same side.

    Of Chebyshev's p, one side has at most p / (1 + p) (Cantelli). The binomial tail is convex up
    to `high`, so the worst is that one side has all of that.
    """
    low, high = allowed_row_failure(depth, delta), ((depth - 1) // 2) / max(depth - 1, 1)
    while high - low > 1e-12 * high:
        middle = (low + high) / 2
        sides = (middle / (1 + middle), middle**2 / (1 + middle))
        holds = sum(median_failure(depth, side) for side in sides) <= delta
        low, high = (middle, high) if holds else (low, middle)
    return low


def two_sided_epsilon(variance: float, width: int, depth: int, delta: float) -> float:
    """At most `epsilon_of`, on the same assumptions. Shapes do not follow it: they are stored."""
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
