import inspect
import math

import numpy as np
import pytest

from sketchcore import CountOverflowError, FormatError, InputError, Morris
from sketchcore.kernels.layout import RATES
from tests.support.forging import payload_of, with_payload


def counted(weights, state, **spec):
    sketch = Morris(**spec).with_random_state(state)
    for weight in weights:
        sketch.insert("a", weight)
    return sketch


def counters_of(sketch):
    return np.frombuffer(payload_of(sketch)[9:], np.uint8)


def exact_distribution(total):
    chances, rise = np.eye(1, 40)[0], 0.5 ** np.arange(40)
    for _ in range(total):
        chances = chances * (1 - rise) + np.roll(chances * rise, 1)
    return chances


@pytest.mark.parametrize(
    "parts",
    [[[2]], [[1] * 40], [[1000]], [[3, 500, 1, 96]], [[1], [1]], [[5], [900]], [[60]] * 16],
    ids=["two", "one at a time", "one weight", "weights", "tiny merge", "uneven", "16-way"],
)
def test_counters_are_distributed_as_after_single_steps(parts):
    copies = 50_000
    sketch = counted(parts[0], 0, copies=copies)
    for state, weights in enumerate(parts[1:], 1):
        sketch.merge(counted(weights, state, copies=copies))
    seen = np.bincount(counters_of(sketch), minlength=40) / copies
    gap = np.abs(np.cumsum(seen - exact_distribution(sum(map(sum, parts))))).max()
    # By Dvoretzky, Kiefer and Wolfowitz, a false alarm has a chance of at most 1e-6.
    assert gap < math.sqrt(math.log(2e6) / (2 * copies))


@pytest.mark.parametrize("weight", [10**6, 2**63 - 1])
def test_large_weights_and_their_merges_are_unbiased(weight):
    sketch = counted([weight], 1, copies=20_000)
    sketch.merge(counted([weight // 2, weight // 2], 2, copies=20_000))
    # Five standard errors: a false alarm has a chance of about 1e-6.
    assert abs(sketch.total().estimate / (2 * weight) - 1) < 5 * math.sqrt(0.5 / 20_000)


def test_bounds_hold_after_merges():
    misses = 0
    for trial in range(300):
        spec = {"copies": 40, "groups": 3, "confidence": 0.9}
        sketch = counted([700], 2 * trial, **spec)
        sketch.merge(counted([300], 2 * trial + 1, **spec))
        misses += not sketch.total().lower <= 1000 <= sketch.total().upper
    assert misses <= 55  # at exactly the stated confidence, more has a chance of 4e-6


def test_the_rates_match_the_logarithm():
    assert RATES[1:] == pytest.approx(-np.log1p(-(0.5 ** np.arange(1, 255))), rel=1e-15, abs=0)


def test_totals_are_floats_even_when_certain():
    for total in (0, 1):
        estimate = counted([total], 1).total().estimate
        assert (estimate, type(estimate)) == (total, float)


def test_new_and_reset_sketches_draw_their_own_randomness():
    sketch = Morris()
    first = sketch.to_bytes()
    sketch.reset()
    assert len({first, sketch.to_bytes(), Morris().to_bytes()}) == 3


def test_a_fixed_random_state_repeats_and_is_no_part_of_the_spec():
    assert counted([500], 1) == counted([500], 1) != counted([500], 2)
    original = Morris()
    before = original.to_bytes()
    assert original.with_random_state(2**64 - 1).spec == original.spec
    assert original.to_bytes() == before
    for state in (-1, 2**64, 1.0, True, "1"):
        with pytest.raises(InputError, match="random state"):
            original.with_random_state(state)


def test_merging_with_an_empty_sketch_keeps_the_counters(kernel):
    sketch, empty = counted([1000], 1, copies=50), Morris(copies=50)
    before = sketch.to_bytes()
    sketch.merge(empty)
    empty.merge(sketch)
    assert sketch.to_bytes() == before
    assert np.array_equal(counters_of(empty), counters_of(sketch))


def test_a_batch_that_weighs_over_64_bits_is_refused_whole():
    sketch = counted([10], 1)
    with pytest.raises(CountOverflowError):
        sketch.insert(["a", "b"], [2**63 - 1, 1])
    assert sketch == counted([10], 1)


def test_saturation_stays_finite_and_voids_the_bounds(kernel):
    sketch = with_payload(Morris(copies=100), bytes(8) + b"\x01" + b"\xfe" * 100)
    assert sketch.total().confidence == 0.99
    for _ in range(2):
        sketch.merge(sketch)
        sketch.insert("a", 2**63 - 1)
    answer = sketch.total()
    assert 2.0**254 < answer.estimate < answer.upper < math.inf
    assert answer.confidence is None and "255" in answer.warning


def test_one_counter_promises_nothing():
    answer = counted([1000], 1, copies=1).total()
    assert math.log2(answer.estimate + 1).is_integer()
    assert answer.confidence is None and "more copies" in answer.warning


@pytest.mark.parametrize(
    ("forged", "problem"),
    [
        (b"\x01\x00\x01", "a counter is 0"),
        (b"\x01\x00\x00", "a counter is 0"),
        (b"\x01\x02\x01", "out of order"),
        (b"\x02\x01\x01", "neither 0 nor 1"),
        (b"\x01\x01", "ends early"),
    ],
)
def test_impossible_states_are_refused(forged, problem):
    with pytest.raises(FormatError, match=problem):
        with_payload(Morris(copies=2), bytes(8) + forged)


def test_the_docstring_shows_the_bytes_of_an_update_and_a_merge(kernel):
    page = inspect.getmodule(Morris).__doc__
    sketch = counted([1000], 1, copies=4, groups=2)
    assert payload_of(sketch).hex(" ").upper() in page
    sketch.merge(counted([500], 2, copies=4, groups=2))
    assert payload_of(sketch).hex(" ").upper() in page
