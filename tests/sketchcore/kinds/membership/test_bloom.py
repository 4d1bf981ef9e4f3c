import math

import numpy as np
import pytest

import sketchcore
from sketchcore import Bloom
from sketchcore.core.hashing import seed_stream
from sketchcore.kernels.twin.bloom import _places
from tests.support.forging import entry_list, mix, with_payload


def holding(keys, **fields):
    sketch = Bloom(**fields)
    sketch.insert(keys)
    return sketch


@pytest.mark.parametrize("count", [2000, 10_000, 30_000])
def test_no_key_is_missed_and_the_reported_rate_is_the_real_one(count):
    """Six deviations and a margin: a false alarm has a chance under 1e-7."""
    sketch = holding(np.arange(count), capacity=10_000, error_rate=0.02)
    assert sketch.contains(np.arange(count)).present.all()
    found = sketch.contains(np.arange(count, count + 200_000))
    expected = found.false_positive_rate * len(found)
    assert abs(found.present.sum() - expected) < 6 * math.sqrt(expected) + 6
    if count == 10_000:
        assert found.false_positive_rate == pytest.approx(0.02, rel=0.1)


@pytest.mark.parametrize("rate", [0.9, 0.1, 0.01, 1e-6, 1e-12])
@pytest.mark.parametrize("capacity", [1, 1000, 10**7])
def test_the_size_is_the_least_that_keeps_the_error_rate(capacity, rate):
    plan = sketchcore.plan({"kind": "bloom", "capacity": capacity, "error_rate": rate})
    smaller = sketchcore.plan(plan.spec | {"bits": plan.spec["bits"] - 1})
    assert plan.epsilon <= rate < smaller.epsilon


def test_repeated_inserts_and_merges_change_nothing():
    sketch = holding(range(500))
    before = sketch.copy()
    sketch.insert(range(500), 3)
    sketch.merge(before)
    assert sketch == before
    assert sketch.contains("a") == before.contains("a")


def test_it_is_compact_while_sparse():
    assert len(holding(range(100)).to_bytes()) < Bloom().nbytes / 100


def test_the_bits_are_those_that_the_format_names():
    salts = seed_stream(9001, 17, 3).tolist()
    mixed = [mix((sketchcore.fingerprint("a") + salt) % 2**64) for salt in salts]
    places = sorted({each * 1000 >> 64 for each in mixed})
    assert holding("a", bits=1000, hashes=3).payload() == b"\0" + entry_list(places, 1000)


def test_the_twin_places_bits_past_four_billion():
    bits = 2**35 - 12345
    found = _places(np.arange(500, dtype=np.uint64), 7, bits)
    assert found.tolist() == [mix(x + 7) * bits >> 64 for x in range(500)]


@pytest.mark.parametrize(
    ("payload", "problem"),
    [
        (b"\2", "neither"),
        (b"\1" + (0b11).to_bytes(8, "little"), "sparse form"),
        (b"\1" + (1 << 20 | 0b1111).to_bytes(8, "little"), "past its end"),
        (b"\0" + entry_list([1, 2, 3], 20), "too many"),
        (b"\0" + entry_list([20], 20), "past its end"),
    ],
)
def test_a_forged_filter_is_refused(payload, problem):
    with pytest.raises(sketchcore.FormatError, match=problem):
        with_payload(Bloom(bits=20, hashes=1), payload)
