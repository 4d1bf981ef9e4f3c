import math
import struct

import numpy as np
import pytest

from sketchcore import FlajoletMartin, FormatError, fingerprint
from sketchcore.core.hashing import seed_stream
from tests.support.forging import mix, payload_of, with_payload


@pytest.mark.parametrize("count", [1, 31, 32, 600])
def test_the_payload_is_each_copys_least_hash(count, kernel):
    sketch = FlajoletMartin(copies=3, groups=2)
    sketch.insert(range(count))
    fingerprints = [fingerprint(key) for key in range(count)]
    salts = seed_stream(9001, 10, 6).tolist()
    minima = [min(mix(value ^ salt) >> 1 for value in fingerprints) for salt in salts]
    assert payload_of(sketch) == struct.pack("<B6Q", 1, *minima)


def test_the_estimate_is_the_median_over_groups_of_one_over_the_mean_less_one():
    minima = [2**52, 3 * 2**52, 2**54, 2**54, 2**52, 2**52]
    sketch = with_payload(FlajoletMartin(copies=2, groups=3), struct.pack("<B6Q", 1, *minima))
    assert sketch.distinct().estimate == pytest.approx(1023)


@pytest.mark.parametrize("count", [1, 2, 3, 10])
def test_the_promise_is_relative_to_the_number_of_keys_however_few(count):
    misses = 0
    for seed in range(300):
        sketch = FlajoletMartin(epsilon=0.3, delta=0.1, seed=seed)
        sketch.insert(np.arange(count))
        answer = sketch.distinct()
        misses += abs(answer.estimate - count) > 0.3 * count or not (
            answer.lower <= count <= answer.upper
        )
    assert misses <= 55  # at exactly the stated confidence, more has a chance of 4e-6


@pytest.mark.parametrize("minimum", [0, 2**63 - 1])
def test_the_extreme_hashes_give_finite_answers(minimum):
    answer = with_payload(FlajoletMartin(copies=1), struct.pack("<BQ", 1, minimum)).distinct()
    assert 1 <= answer.lower <= answer.estimate <= answer.upper < math.inf


@pytest.mark.parametrize(
    ("forged", "problem"),
    [
        (struct.pack("<B2Q", 1, 5, 2**63), "63 bits"),
        (struct.pack("<B2Q", 2, 5, 6), "neither 0 nor 1"),
        (struct.pack("<B2Q", 0, 5, 6), "bytes follow"),
        (struct.pack("<BQ", 1, 5), "ends early"),
    ],
)
def test_impossible_states_are_refused(forged, problem):
    with pytest.raises(FormatError, match=problem):
        with_payload(FlajoletMartin(copies=2), forged)
