"""The debiased estimator, inner products, and tables too narrow to promise anything."""

import math

import numpy as np
import pytest

from sketchcore import CountMin, Estimate, UnsupportedError

KEYS = np.arange(1, 50_001)
ZIPF = 200_000 // KEYS


def counted(items, weights=None, **fields):
    sketch = CountMin(**fields)
    sketch.insert(items, weights)
    return sketch


def test_debiasing_cuts_the_error_and_the_bounds_on_a_long_tail():
    sketch = counted(KEYS, ZIPF, width=500)
    plain, debiased = sketch.query(KEYS), sketch.query(KEYS, estimator="debiased")
    assert abs(debiased.estimate - ZIPF).mean() < abs(plain.estimate - ZIPF).mean() / 4
    assert (debiased.upper == plain.upper).all()
    assert debiased.upper[0] - debiased.lower[0] < (plain.upper[0] - plain.lower[0]) / 2
    assert debiased.confidence == plain.confidence


@pytest.mark.parametrize(("width", "depth"), [(3, 1), (4, 2), (10, 3), (200, 2)])
def test_debiased_bounds_hold_in_a_table_of_any_size(width, depth):
    """A seed misses with chance at most e^-depth; a false alarm has a chance of about 1e-4."""
    seeds, misses = 600, 0
    for seed in range(seeds):
        sketch = counted(KEYS[:1000], ZIPF[:1000], width=width, depth=depth, seed=seed)
        answer = sketch.query(900, estimator="debiased")
        misses += not answer.lower <= ZIPF[899] <= answer.upper
    chance = math.exp(-depth)
    assert misses <= seeds * chance + 4 * math.sqrt(seeds * chance * (1 - chance))


def test_the_noise_is_measured_again_after_every_kind_of_change():
    sketch = CountMin(width=50)
    for change in (
        lambda: sketch.insert(KEYS, ZIPF),
        lambda: sketch.merge(sketch, 2),
        lambda: sketch.delete(KEYS, ZIPF),
        lambda: (sketch.reset(), sketch.insert(1)),
    ):
        before = sketch.query(1, estimator="debiased")
        change()
        fresh = CountMin.from_bytes(sketch.to_bytes())
        assert before != sketch.query(1, estimator="debiased")
        assert sketch.query(1, estimator="debiased") == fresh.query(1, estimator="debiased")


def test_an_unknown_estimator_names_the_known_ones():
    with pytest.raises(UnsupportedError, match="min or debiased"):
        CountMin().query("a", estimator="mean")


def test_a_join_is_never_under_and_is_bounded_by_the_totals():
    """The lower bound fails with chance under e^-10."""
    left, right = counted(KEYS, ZIPF, depth=10), counted(KEYS[::2], 3, depth=10)
    answer = left.inner_product(right)
    assert 0 <= answer.lower <= 3 * ZIPF[::2].sum() <= answer.estimate == answer.upper
    square = left.inner_product(left)
    assert square.lower <= ZIPF @ ZIPF <= square.upper
    assert square.upper - square.lower == int(math.e * int(ZIPF.sum()) ** 2 / 2719)


def test_a_join_is_exact_past_64_bits(kernel):
    left, right = counted({"a": 2**62 + 1, "b": 3}), counted({"a": 2**62 - 1, "b": 5})
    assert left.inner_product(right).estimate == 2**124 - 1 + 15


def test_a_negative_counter_voids_every_answer():
    sound, negative = counted("a", 2), counted("a", -3)
    for answer in (
        negative.query("a", estimator="debiased"),
        sound.inner_product(negative),
        negative.inner_product(sound),
    ):
        assert answer.confidence is None and "negative" in answer.warning


@pytest.mark.parametrize("width", [1, 2])
def test_a_table_too_narrow_to_promise_anything_says_so(width):
    sketch = counted("a", 4, width=width, track=1)
    debiased = sketch.query("a", estimator="debiased")
    for answer in (sketch.query("a"), debiased, sketch.inner_product(sketch), sketch.top()):
        assert answer.confidence is None and "larger width" in answer.warning
    assert counted("a", 4, width=3).query("a") == Estimate(4, 1, 4, -math.expm1(-5))


def test_no_depth_claims_certainty():
    assert CountMin(depth=255).query("a").confidence < 1
