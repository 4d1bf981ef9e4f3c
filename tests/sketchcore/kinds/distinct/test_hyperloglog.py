import math

import numpy as np
import pytest

import sketchcore
from sketchcore import FormatError, HyperLogLog, SpecError, kernels
from sketchcore.core.format import Writer
from sketchcore.core.hashing import fingerprint, seed_stream
from sketchcore.kinds.distinct.hyperloglog import improved_estimate
from tests.support.forging import entry_list, mix, payload_of, with_payload


def holding(keys, **spec):
    sketch = HyperLogLog(**spec)
    sketch.insert(keys)
    return sketch


def coupon_of(key):
    hashed = mix(fingerprint(key) ^ int(seed_stream(9001, 15, 1)[0]))
    rank = next((bit + 1 for bit in range(38) if hashed >> bit & 1), 39)
    return (hashed >> 38) * 64 + rank


def register_payload(registers, histogram=None, edit=lambda code: code):
    """Written from the format page alone."""
    size, state, moved = len(registers), 2**32, []
    histogram = histogram or [registers.count(value) for value in range(40)]
    for value in reversed(registers):
        count = histogram[value]
        while state >= count * 2**40 // size:
            state, byte = divmod(state, 256)
            moved.append(byte)
        state = state // count * size + state % count + sum(histogram[:value])
    code = edit(state.to_bytes(5, "big") + bytes(reversed(moved)))
    out = Writer()
    out.counters(np.array(histogram))
    out.varint(len(code))
    return b"\1" + out.payload() + code


@pytest.fixture(params=["native", "twin"])
def either_kernel(request, monkeypatch):
    chosen = kernels.twin if request.param == "twin" else request.getfixturevalue("native")
    monkeypatch.setattr(kernels, "active", chosen)


@pytest.mark.parametrize("count", [0, 1, 32, 33, 3000])
def test_the_payload_is_what_the_format_page_says(count, either_kernel):
    coupons, registers = sorted({coupon_of(key) for key in range(count)}), [0] * 256
    for coupon in coupons:
        registers[coupon >> 24] = max(registers[coupon >> 24], coupon % 64)
    expected = b"\0" + entry_list(coupons, 2**32) if count <= 32 else register_payload(registers)
    sketch = holding(range(count), precision=8)
    assert payload_of(sketch) == expected
    assert with_payload(sketch, expected) == sketch


@pytest.mark.parametrize("count", [100, 128, 129, 200, 300, 5000])
def test_parts_of_either_form_merge_to_the_bytes_of_the_single_stream(count):
    whole = holding(range(count), precision=10)
    for cut in (0, 10, count // 2, count - 10):
        first = holding(range(cut + 5), precision=10)
        second = holding(range(cut, count), precision=10)
        assert first.union(second) == second.union(first) == whole.distinct()
        first.merge(second)
        assert first == whole


def test_reads_between_inserts_are_fresh_and_change_nothing():
    sketch = HyperLogLog(precision=8)
    for count in range(1, 300):
        sketch.insert(count - 1)
        assert sketch.distinct() == holding(range(count), precision=8).distinct()


def test_few_keys_take_few_bytes_and_many_take_under_three_bits_a_register():
    assert len(holding(range(10)).to_bytes()) < 90
    for count in (2000, 2100, 20_000, 10**6):
        assert len(holding(np.arange(count)).to_bytes()) < 2**14 * 3 / 8


@pytest.mark.parametrize(
    ("precision", "count"),
    [(4, 17), (4, 2000), (6, 18), (6, 160), (10, 128), (10, 129), (10, 2560), (10, 20_000)],
)
def test_estimates_are_unbiased_and_bounds_hold(precision, count):
    # Five standard errors, and 68 misses where 40 are allowed: a false alarm under 1e-4 a case.
    spec, keys = {"precision": precision, "confidence": 0.9}, np.arange(count)
    answers = [holding(keys, seed=seed, **spec).distinct() for seed in range(400)]
    errors = np.array([answer.estimate - count for answer in answers])
    assert abs(errors.mean()) <= 5 * errors.std() / 20 + 0.01
    assert errors.std() / count < 1.4 / 2 ** (precision / 2)
    assert sum(not answer.lower <= count <= answer.upper for answer in answers) < 68


def test_a_long_list_of_coupons_allows_for_keys_that_share_one():
    # About 100 do. The estimate is off by over 50 with chance 1e-6.
    answer = holding(np.arange(200_000), precision=21, confidence=0.999999).distinct()
    assert answer.lower < 200_000 <= answer.upper < 200_300
    assert abs(answer.estimate - 200_000) <= 50


@pytest.mark.parametrize("per_register", [0.2, 3, 1e6, 2**38])
def test_the_estimator_inverts_the_expected_histogram_up_to_saturation(per_register):
    at_most = [math.exp(-per_register / 2**value) for value in range(39)]
    histogram = np.rint(np.diff([0, *at_most, 1]) * 2**21).astype(int).tolist()
    assert improved_estimate(histogram) == pytest.approx(per_register * 2**21, rel=1e-3)


def test_full_registers_give_a_finite_answer():
    sketch = with_payload(HyperLogLog(precision=4), register_payload([39] * 16))
    assert 2**42 < sketch.distinct().estimate < sketch.distinct().upper < math.inf


def test_epsilon_chooses_the_least_precision_that_keeps_it():
    precision = HyperLogLog(epsilon=0.01).precision
    plans = [sketchcore.plan({"kind": "hyperloglog", "precision": precision - n}) for n in (0, 1)]
    assert plans[0].epsilon <= 0.01 < plans[1].epsilon
    for spec in ({"epsilon": 1e-4}, {"precision": 3}, {"precision": 9, "epsilon": 0.1}):
        with pytest.raises(SpecError, match="precision"):
            HyperLogLog(**spec)


MIXED = [1, 2, 3, 2] * 4


@pytest.mark.parametrize(
    ("payload", "words"),
    [
        (b"\2", "form"),
        (b"\0" + entry_list([64], 2**32), "rank"),
        (b"\0" + entry_list([40], 2**32), "rank"),
        (b"\0" + entry_list(list(range(1, 18)), 2**32), "too many"),
        (register_payload([0] * 16), "too few keys"),
        (register_payload([1] * 32), "add up"),
        (register_payload(MIXED, [0, 8, 4, 4] + [0] * 36), "belie"),
        (register_payload(MIXED, edit=lambda code: code[:-1]), "cut short"),
        (register_payload(MIXED, edit=lambda code: code + b"\0"), "one encoding"),
        (register_payload(MIXED, edit=lambda code: b"\0" + code), "one encoding"),
        (register_payload([1] * 16, edit=lambda _: b"\1\0\0\0\1"), "one encoding"),
    ],
)
def test_an_impossible_payload_is_refused(payload, words, either_kernel):
    with pytest.raises(FormatError, match=words):
        with_payload(HyperLogLog(precision=4), payload)
