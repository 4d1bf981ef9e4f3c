import math
import random
import struct
import sys
from decimal import Decimal, localcontext

import ddsketch
import numpy as np
import pytest

import sketchcore
from sketchcore import DDSketch, kernels
from sketchcore.core.format import Writer
from sketchcore.core.keys import Batch
from sketchcore.kinds.quantiles.ddsketch import steps_of
from tests.support.forging import with_payload

SHARES = [n / 200 for n in range(201)]
DRAWS = {
    "lognormal": lambda chance: chance.lognormal(0, 5, 4001),
    "both signs": lambda chance: chance.standard_cauchy(4001),
    "integers and zeros": lambda chance: chance.integers(-3, 9, 4001).astype(float),
}


def holding(values, weights=None, **fields):
    sketch = DDSketch(**fields)
    sketch.insert(values, weights)
    return sketch


@pytest.fixture(params=["active", "twin"])
def either_kernel(request, monkeypatch):
    monkeypatch.setattr(kernels, "active", getattr(kernels, request.param))


@pytest.mark.parametrize("epsilon", [0.001, 0.01, 0.3, 0.99])
@pytest.mark.parametrize("draw", DRAWS)
def test_quantiles_are_within_epsilon_of_the_exact_ones_and_near_the_packages(draw, epsilon):
    values = DRAWS[draw](np.random.default_rng(0))
    peer = ddsketch.DDSketch(epsilon)
    for value in values.tolist():
        peer.add(value)
    found = holding(values, epsilon=epsilon).quantiles(SHARES)
    assert (found.total, found.confidence, found.warning) == (4001, 1, None)
    for row, truth in zip(found, np.sort(values)[::20], strict=True):
        assert row.lower <= truth <= row.upper
        assert abs(row.estimate - truth) <= epsilon * abs(truth)
    for row in found.results[::25]:  # eighths, whose ranks the package works out exactly too
        truth = np.quantile(values, row.q)
        assert abs(row.estimate - peer.get_quantile_value(row.q)) <= 2 * epsilon * abs(truth)


@pytest.mark.parametrize("epsilon", [1e-6, 0.0039, 0.01, 2**-4, 0.3, 0.5])
def test_values_at_the_edges_of_buckets_stay_within_epsilon(either_kernel, epsilon):
    edges = steps_of(epsilon).edges
    assert (edges[1:] / edges[:-1]).max() < (1 + epsilon) / (1 - epsilon)
    edges = edges[:: 1 + len(edges) // 100]
    values = np.sort(np.concatenate([edges, np.nextafter(edges, 0)]))
    sketch = holding(values, epsilon=epsilon, min_value=0.5, max_value=2)
    shares = np.minimum((np.arange(len(values)) + 0.5) / (len(values) - 1), 1)
    for row, truth in zip(sketch.quantiles(shares), values, strict=True):
        assert row.lower <= truth < row.upper
        assert abs(row.estimate - truth) <= epsilon * truth


@pytest.mark.parametrize("value", [5e-324, 1e-30, 1e30, sys.float_info.max])
@pytest.mark.parametrize("sign", [1, -1])
def test_a_value_outside_the_range_gets_true_bounds_and_a_warning(either_kernel, value, sign):
    found = holding(sign * value).quantiles(0.5)
    assert found[0].lower <= sign * value <= found[0].upper
    assert "max_value" in found.warning


def test_the_ends_of_the_range_are_inside_it():
    assert holding([1e-20, 1e20]).quantiles([0, 1]).warning is None


def test_a_number_is_the_same_by_every_way_in(either_kernel):
    values = [0.1, -2.5, 3.0, -0.0, 2.0**70]
    expected = holding(values)
    one_by_one, lines = DDSketch(), DDSketch()
    for value in values:
        one_by_one.insert(value)
    lines.insert_lines(" .1\t\n-25E-1\r\n\n+3.\n0\n1180591620717411303424")
    window = sketchcore.Windowed(expected, bucket_seconds=60, buckets=9)
    window.insert([*values, 7.5])
    window.delete(7.5, at=window.clock())
    others = [np.array(values), np.repeat(values, 2)[::2], iter(values), dict.fromkeys(values, 1)]
    others += [["0.1", np.float32(-2.5), np.int8(3), b"0", 2**70], np.array(values, ">f8")]
    for sketch in (one_by_one, lines, window.over(), *map(holding, others)):
        assert sketch == expected


def test_text_is_read_as_the_nearest_double():
    chance = random.Random(0)
    texts = ["0e999999999999999999999", "1e-999999999999999999999", "0." + "0" * 900 + "1e901"]
    for _ in range(5000):
        digits = str(chance.getrandbits(chance.randrange(1, 70)))
        cut = chance.randrange(len(digits) + 1)
        texts.append(f"{digits[:cut]}.{digits[cut:]}e{chance.randrange(-30, 30)}")
    with localcontext(prec=2000):
        for _ in range(1000):
            (low,) = struct.unpack("<d", struct.pack("<Q", chance.randrange(2046 << 52)))
            low = chance.choice([low, chance.uniform(2**50, 2**62)])
            tie = (Decimal(low) + Decimal(math.nextafter(low, math.inf))) / 2
            texts += [repr(-low), str(tie), str(tie.next_plus()), str(tie.next_minus())]
    assert DDSketch.pack(Batch.of(texts)).values.tolist() == list(map(float, texts))


@pytest.mark.parametrize(
    "bad",
    [
        *[math.nan, math.inf, -math.inf, None, True, 1j, 10**400, "nan", "inf", "1e999", "1,5"],
        *["1_000", "0x10", "", " ", ".", "-", "1e", "1e+", "e5", "1.2.3", "1 2", "--1", "1\0", "٣"],
    ],
    ids=lambda bad: ascii(bad)[:12],
)
def test_what_is_not_a_finite_number_is_refused_whole_by_position(either_kernel, bad):
    sketch = holding(1.0)
    with pytest.raises(sketchcore.InputError, match="position 1"):
        sketch.insert([2.0, bad])
    with pytest.raises(sketchcore.InputError, match="position 0"):
        sketch.insert(bad)
    assert sketch == holding([1])


def test_a_bad_last_line_of_a_long_text_changes_nothing():
    for sketch in (DDSketch(), sketchcore.Windowed(DDSketch(), bucket_seconds=60, buckets=2)):
        with pytest.raises(sketchcore.InputError, match="position 40000"):
            sketch.insert_lines(b"1.000000000000005\n" * 40_000 + b"x")
        assert sketch.total().estimate == 0


def test_a_negative_bucket_voids_the_bounds_until_it_is_made_good():
    sketch = holding([1, 5, 9], [2**63 - 1, -(2**63 - 1), 2**63 - 1])
    found = sketch.quantiles([0, 1])
    assert found.confidence is None and "negative" in found.warning
    sketch.insert([5, 9], [2**63 - 1, -(2**63 - 1)])
    assert sketch.quantiles(1).confidence == 1


def test_an_empty_sketch_has_no_quantiles():
    assert DDSketch().quantiles(0.5)[0] == (0.5, None, None, None)


def test_specs_that_contradict_themselves_are_refused():
    assert DDSketch(relative_error=0.02).spec == DDSketch(epsilon=0.02).spec
    for fields in ({"epsilon": 0.1, "relative_error": 0.1}, {"min_value": 2, "max_value": 1}):
        with pytest.raises(sketchcore.SpecError, match=next(iter(fields))):
            DDSketch(**fields)


def test_the_payload_is_as_documented_and_its_buckets_must_sum_to_the_total():
    sketch = holding([-3, 0, 0.5, 1, 1.5, 4], epsilon=0.2, min_value=1, max_value=3)

    def payload(total):
        out = Writer()
        out.count(total)
        out.counters(np.array([0, 1, 0, 0, 0, 0, 1, 1, 1, 1, 0, 0, 1]))
        return out.payload()

    assert sketch.payload() == payload(6)
    with pytest.raises(sketchcore.FormatError, match="sum to the total"):
        with_payload(sketch, payload(5))
