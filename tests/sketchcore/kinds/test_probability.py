"""The bounds of the distinct counters, against exact sums over their distributions."""

import itertools
import math

import numpy as np
import pytest

from sketchcore.kinds import probability
from sketchcore.kinds.distinct.bjkst import copy_bounds, copy_epsilon

RISKS = (0.4, 0.1, 0.005, 1e-6)


def binomial(trials, chance):
    logs = np.concatenate([[0], np.cumsum(np.log(np.arange(1, trials + 1)))])
    hits = np.arange(trials + 1)
    ways = logs[-1] - logs - logs[::-1]
    return np.exp(ways + hits * math.log(chance) + (trials - hits) * math.log1p(-chance))


def poisson_below(count, mean):
    return math.fsum(math.exp(i * math.log(mean) - mean - math.lgamma(i + 1)) for i in range(count))


@pytest.mark.parametrize("trials", [1, 2, 3, 10, 57, 400])
def test_tails_are_never_under_the_exact_ones_and_within_one_count_of_them(trials):
    for chance in (1e-4, 0.03, 0.5, 0.77, 0.999):
        exact = binomial(trials, chance)
        for count in range(trials + 1):
            for tail, least, most in (
                (probability.at_most, exact[: count + 1], exact[: count + 2]),
                (probability.at_least, exact[count:], exact[max(count - 1, 0) :]),
            ):
                value = tail(count, trials, chance)
                assert (
                    least.sum() * (1 - 1e-9) - 1e-300 <= value <= most.sum() * (1 + 1e-9) + 1e-300
                )


@pytest.mark.parametrize("risk", RISKS)
def test_bounds_on_keys_and_shares_fail_no_more_often_than_the_risk(risk):
    for keys, rate in itertools.product((1, 7, 150), (0.01, 0.3, 0.95)):
        chances, counts = binomial(keys, rate), range(keys + 1)
        for failed in (
            [probability.fewest_keys(count, rate, risk) > keys for count in counts],
            [probability.most_keys(count, rate, risk) < keys for count in counts],
            [probability.share_bounds(count, keys, risk)[0] > rate for count in counts],
            [probability.share_bounds(count, keys, risk)[1] < rate for count in counts],
        ):
            assert chances[failed].sum() <= risk * (1 + 1e-9)


@pytest.mark.parametrize("terms", [1, 2, 5, 100, 4097])
def test_gamma_bounds_hold_and_waste_little(terms):
    for risk in RISKS:
        low, high = probability.gamma_bounds(terms, risk)
        failures = 1 - poisson_below(terms, low), poisson_below(terms, high)
        assert max(failures) <= risk * (1 + 1e-6)
        assert terms < 100 or min(failures) > risk / 2


def final_samples(keys, capacity):
    """The chance of each (size, level) at which one BJKST copy can end."""
    halving = np.zeros((keys + 1, keys + 1))
    for size in range(keys + 1):
        halving[size, : size + 1] = binomial(size, 0.5)
    overfull = np.eye(1, keys + 1, keys)[0]
    for level in range(1, 40):
        overfull = overfull @ halving
        for size in np.flatnonzero(overfull[: capacity + 1] > 1e-14).tolist():
            yield size, level, overfull[size]
        overfull[: capacity + 1] = 0


@pytest.mark.parametrize("capacity", [1, 2, 3, 8, 33, 100])
def test_a_bjkst_copy_keeps_its_risk_wherever_its_level_stops(capacity):
    for keys in {capacity + 1 + int(capacity * step / 3) for step in range(20)}:
        sizes, levels, chances = map(np.array, zip(*final_samples(keys, capacity), strict=True))
        errors = (sizes << levels) / keys - 1
        for risk in RISKS:
            samples = zip(sizes.tolist(), levels.tolist(), strict=True)
            lower, upper = np.array([copy_bounds(*sample, risk) for sample in samples]).T
            epsilon = copy_epsilon(capacity, risk)
            for failed in (lower > keys, upper < keys, errors > epsilon, errors < -epsilon):
                assert chances[failed].sum() <= risk
