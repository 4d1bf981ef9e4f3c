"""Bounds that are closer than the promise: Count Sketch's, those of joins, and Morris's."""

import math
import random

import numpy as np
import pytest

import sketchcore
from sketchcore import AMS, CountSketch, Morris
from sketchcore.core.keys import Batch
from sketchcore.kinds.frequency.count_sketch import rank_for_median
from sketchcore.kinds.moments.morris import mean_errors
from sketchcore.kinds.probability import epsilon_of, median_failure, two_sided_epsilon
from sketchcore.kinds.signed_table import NoiseLevels

KEYS = np.arange(1, 5001)
SKEWED = 10**6 // KEYS


def most_misses(trials, chance):
    """By Hoeffding, a sum of independent shares passes this with a chance under 1e-6."""

    def divergence(seen):
        return seen * math.log(seen / chance) + (1 - seen) * math.log((1 - seen) / (1 - chance))

    misses = range(math.ceil(trials * chance), trials)
    return next(n for n in misses if trials * divergence(n / trials) > math.log(1e6))


@pytest.mark.parametrize(
    ("width", "depth", "counts"),
    [
        (120, 1, SKEWED[:500]),
        (220, 2, SKEWED[:500]),
        (30, 3, SKEWED[:100]),
        (40, 4, SKEWED[:100]),
        (16, 5, SKEWED[:100] * (-1) ** KEYS[:100]),
        (16, 5, np.full(8, 10**9)),
        (200, 3, np.full(85, 10**9)),
    ],
    ids=["1 row", "2 rows", "3 rows", "4 rows", "signed", "narrow", "nearly empty"],
)
def test_counts_are_within_bounds_in_small_tables(width, depth, counts):
    keys, missed, trials = Batch.of(KEYS[: len(counts)]), 0, 300
    for seed in range(trials):
        sketch = CountSketch(width=width, depth=depth, confidence=0.8, seed=seed)
        sketch.insert(keys, counts)
        found = sketch.query(keys)
        missed += np.mean((counts < found.lower) | (found.upper < counts))
    assert found.confidence == 0.8
    assert missed <= most_misses(trials, 0.2)


@pytest.mark.parametrize("depth", [1, 2, 3, 4, 5, 8, 31])
@pytest.mark.parametrize("delta", [0.9, 0.2, 0.01])
def test_no_spread_of_large_counters_over_the_rows_passes_delta(depth, delta):
    width = 1000
    large = rank_for_median(width, depth, delta) + depth
    for rows in range(1, depth + 1):
        too_high = min(large / rows / width, 1) / 2
        chances = np.polynomial.Polynomial([1 - too_high, too_high]) ** rows
        assert 2 * chances.coef[(depth + 1) // 2 :].sum() <= delta * (1 + 1e-9)


def test_bounds_on_skewed_counts_are_near_the_errors():
    """Over 3% of errors pass half the bound, so a false alarm has a chance under 1e-6."""
    sketch = CountSketch(epsilon=0.1)
    sketch.insert(KEYS, SKEWED)
    found = sketch.query(KEYS)
    tail = np.quantile(np.abs(found.estimate - SKEWED), 0.99)
    assert 0 < np.median(found.upper - found.lower) <= 4 * tail


def test_an_empty_or_cancelled_table_has_no_noise():
    sketch = CountSketch(epsilon=0.1)
    assert sketch.query(1) == sketchcore.Estimate(0, 0, 0, 0.99)
    sketch.insert(KEYS, SKEWED)
    assert sketch.query(1).lower < sketch.query(1).upper
    sketch.delete(KEYS[1:], SKEWED[1:])
    assert sketch.query(1) == sketchcore.Estimate(10**6, 10**6, 10**6, 0.99)


def test_top_allows_for_choosing_the_largest_errors():
    """All counts are equal, so luck alone decides the list. A false alarm: under 1e-6."""
    sketch = CountSketch(width=2000, depth=7, confidence=1 - 1e-6, track=20)
    usual = CountSketch(width=2000, depth=7, track=20)
    for each in (sketch, usual):
        each.insert(np.arange(50_000), 10)
    assert all(row.lower <= 10 <= row.upper for row in sketch.top(20))
    assert all(row.lower < usual.query(row.item).lower for row in usual.top(20))
    assert all(usual.query(row.item).lower > 10 for row in usual.top(20))


@pytest.mark.parametrize("depth", [1, 5, 101])
def test_answers_do_not_depend_on_when_the_table_was_scanned(kernel, depth):
    rng, sketch = random.Random(depth), CountSketch(width=60, depth=depth, confidence=0.5, track=3)
    for step in range(60 if depth < 100 else 4):
        keys = rng.choices(range(200), k=rng.choice([1, 1, 7]))
        sketch.insert(keys, [rng.randint(-(2 ** (step // 4)), 2 ** (step // 4)) for _ in keys])
        sketch, restored = sketch.copy(), sketchcore.from_bytes(sketch.to_bytes())
        assert (sketch.query(0), sketch.top()) == (restored.query(0), restored.top())


@pytest.mark.parametrize("bits", [0, 3, 6, 30, 63])
def test_a_level_is_the_ranked_magnitude_rounded_up_by_under_a_sixteenth(bits):
    cells = np.random.default_rng(bits).integers(1 - 2**bits, 2**bits, (3, 40))
    cells[0, 0] = 2**bits - 1
    ranked = sorted(np.abs(cells).ravel().tolist(), reverse=True)
    for rank, exact in enumerate(ranked):
        assert (
            exact <= NoiseLevels(cells, [rank]).level(rank) <= min(exact + exact // 16, 2**63 - 1)
        )


@pytest.mark.parametrize("rank", [0, 9000, 30_000, 40_959])
def test_a_misleading_sample_does_not_change_the_level(rank):
    cells = np.full((5, 8192), -20)
    cells.reshape(-1)[::10] = 3
    assert NoiseLevels(cells, [rank]).level(rank) == (3 if rank == 40_959 else 20)


@pytest.mark.parametrize("depth", [1, 2, 3, 4, 5, 9, 40])
@pytest.mark.parametrize("delta", [0.9, 0.3, 0.01, 1e-9])
def test_no_split_of_failures_between_the_sides_passes_delta(depth, delta):
    epsilon = two_sided_epsilon(1, 1, depth, delta)
    assert epsilon <= epsilon_of(1, 1, depth, delta)
    for high in np.linspace(0, 1 / (1 + epsilon**2), 50):
        low = min(epsilon**-2 - high, 1 / (1 + epsilon**2))
        by_sides = median_failure(depth, high) + median_failure(depth, low)
        assert min(by_sides, median_failure(depth, high + low)) <= delta * (1 + 1e-9)


def test_a_join_of_unlike_streams_has_closer_bounds_than_one_of_like_streams():
    left, right = AMS(), AMS()
    left.insert("a", 1000)
    right.insert("b", 1000)
    unlike, like = left.inner_product(right), left.inner_product(left)
    assert unlike.lower < 0 < unlike.upper and like.lower < 10**6 < like.upper
    assert unlike.upper - unlike.lower < 0.8 * (like.upper - like.lower)


@pytest.mark.parametrize("total", [1, 2, 10, 300])
@pytest.mark.parametrize(("counters", "delta"), [(30, 0.3), (100, 0.01)])
def test_morris_tails_hold_for_the_exact_distribution(total, counters, delta):
    levels, rise = np.eye(1, 14)[0], 0.5 ** np.arange(14)
    for _ in range(total):
        levels = levels * (1 - rise) + np.append(0, (levels * rise)[:-1])
    one = np.zeros(2**17)
    one[2 ** np.arange(14)] = levels
    sums = np.fft.irfft(np.fft.rfft(one) ** counters)
    under, over = mean_errors(counters, delta)
    means = np.arange(len(sums)) / counters / (total + 1)
    assert sums[means >= 1 - under].sum() >= 1 - delta / 2
    assert sums[means <= 1 + over].sum() >= 1 - delta / 2


def test_morris_bounds_hold_and_are_well_inside_the_promise():
    misses = 0
    for state in range(300):
        sketch = Morris(epsilon=0.25).with_random_state(state)
        sketch.insert("a", 10**6)
        answer = sketch.total()
        misses += not answer.lower <= 10**6 <= answer.upper
        assert answer.upper - answer.lower < 0.4 * answer.estimate
    assert misses <= most_misses(300, 0.01)
