"""What flajolet_martin, kmv and bjkst have in common."""

import json
import math

import numpy as np
import pytest

import sketchcore
from tests.support.kinds import stream

KINDS = ("flajolet_martin", "kmv", "bjkst")
SMALL = [
    {"kind": "flajolet_martin", "copies": 64},
    {"kind": "flajolet_martin", "copies": 15, "groups": 5},
    {"kind": "kmv", "k": 64},
    {"kind": "bjkst", "capacity": 64},
    {"kind": "bjkst", "capacity": 40, "copies": 4},
]


def counted(spec, keys):
    sketch = sketchcore.create(spec)
    sketch.insert(keys)
    return sketch


@pytest.mark.parametrize("spec", SMALL, ids=json.dumps)
@pytest.mark.parametrize("count", [70, 3000])
def test_bounds_and_the_promise_hold_over_seeds(spec, count):
    spec = spec | {"confidence": 0.9}
    answers = [counted(spec | {"seed": seed}, np.arange(count)).distinct() for seed in range(300)]
    epsilon = sketchcore.plan(spec).epsilon
    # At exactly the stated confidence, over 55 misses in 300 has a chance of 4e-6.
    assert sum(not answer.lower <= count <= answer.upper for answer in answers) <= 55
    assert sum(abs(answer.estimate - count) > epsilon * count for answer in answers) <= 55
    assert {answer.confidence for answer in answers} == {0.9}
    # Useful as well as true: not twice as wide as the errors themselves call for.
    needed = 2 * np.quantile([abs(answer.estimate - count) for answer in answers], 0.9)
    assert np.median([answer.upper - answer.lower for answer in answers]) < 2 * needed


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("count", [0, 1, 2, 5])
def test_a_few_keys_are_counted_exactly(kind, count):
    answer = counted({"kind": kind}, list(range(count)) * 3).distinct()
    assert (answer.lower, answer.estimate, answer.upper) == (count, count, count)


@pytest.mark.parametrize("spec", SMALL, ids=json.dumps)
def test_repeats_weights_and_merging_twice_change_nothing(spec):
    keys, weights = stream(1)
    sketch = counted(spec, keys)
    before = sketch.copy()
    sketch.insert(keys, [2**63 - 1] * len(weights))
    sketch.merge(before)
    assert sketch == before


@pytest.mark.parametrize("spec", SMALL, ids=json.dumps)
def test_batching_order_and_reads_do_not_reach_the_bytes(spec, kernel):
    whole = counted(spec, np.arange(1500))
    piecemeal, merged = sketchcore.create(spec), sketchcore.create(spec)
    for key in reversed(range(1500)):
        piecemeal.insert(key)
        if key % 400 < 20:
            assert piecemeal.distinct() == counted(spec, np.arange(key, 1500)).distinct()
    for part in np.array_split(np.arange(1500), 16):
        merged.merge(counted(spec, part))
    assert piecemeal == whole == merged


@pytest.mark.parametrize("kind", [*KINDS, "morris"])
def test_a_shape_keeps_the_accuracy_that_it_was_asked_for(kind):
    for epsilon in (0.99, 0.3, 0.01):
        for delta in (0.999, 0.3, 0.01, 1e-9):
            plan = sketchcore.plan({"kind": kind, "epsilon": epsilon, "delta": delta})
            assert plan.epsilon <= epsilon
            assert math.isclose(plan.confidence, 1 - delta)
    with pytest.raises(sketchcore.SpecError):
        sketchcore.plan({"kind": kind, "epsilon": 1e-12})


@pytest.mark.parametrize("spec", SMALL, ids=json.dumps)
@pytest.mark.parametrize("confidence", [1e-300, 1 - 1e-15])
def test_extreme_confidences_still_give_ordered_bounds(spec, confidence):
    answer = counted(spec | {"confidence": confidence}, np.arange(500)).distinct()
    assert 0 < answer.lower <= answer.estimate <= answer.upper < math.inf


@pytest.mark.parametrize(
    ("spec", "remedy"),
    [
        ({"kind": "flajolet_martin", "copies": 1}, "more copies"),
        ({"kind": "kmv", "k": 2}, "larger k"),
        ({"kind": "bjkst", "capacity": 2}, "larger capacity"),
    ],
)
def test_a_shape_too_small_to_promise_says_what_to_do(spec, remedy):
    answer = counted(spec, np.arange(100)).distinct()
    assert answer.confidence is sketchcore.plan(spec).confidence is None
    assert remedy in answer.warning
