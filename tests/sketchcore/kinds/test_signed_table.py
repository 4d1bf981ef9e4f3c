"""Count Sketch and AMS, which share one table."""

import math
import random
import statistics
import struct
from fractions import Fraction

import numpy as np
import pytest

import sketchcore
from sketchcore import AMS, CountOverflowError, CountSketch, FormatError, SpecError
from sketchcore.core.format import seal, unseal
from sketchcore.core.keys import Batch
from sketchcore.kinds.probability import median_failure
from tests.support import independent_format as independent

MAX = 2**63 - 1
SPECS = {
    "count_sketch": {"kind": "count_sketch"},
    "bucketed": {"kind": "ams"},
    "classic": {"kind": "ams", "variant": "classic"},
}
every_table = pytest.mark.parametrize("name", SPECS)
KEYS = np.arange(1, 301)
SIGNED = 3000 // KEYS * (-1) ** KEYS


def counted(name, items, weights=None, **fields):
    sketch = sketchcore.create(SPECS[name] | fields)
    sketch.insert(items, weights)
    return sketch


def touched(name, key, width, depth):
    """(row, column, sign) of each counter that a key changes, as the page describes it."""
    x = independent.fingerprint(key, 9001)
    for row, bucket in enumerate(independent.buckets(key, width, depth, 9001)):
        if name == "classic":
            for column in range(width):
                member = row * math.ceil(width / 32) + column // 32
                bit = independent.polynomial(x, 4, member, 9001) >> column % 32 & 1
                yield row, column, (-1) ** bit
        else:
            yield row, bucket, (-1) ** (independent.polynomial(x, 4, row, 9001) & 1)


@every_table
@pytest.mark.parametrize(("width", "depth"), [(1, 1), (33, 4), (64, 5)])
def test_bytes_and_estimates_are_those_that_the_page_describes(kernel, name, width, depth):
    rng = random.Random(width)
    counts = {rng.randbytes(size): rng.randint(-(2**56), 2**56) for size in range(20)}
    rows = [[0] * width for _ in range(depth)]
    for key, count in counts.items():
        for row, column, sign in touched(name, key, width, depth):
            rows[row][column] += sign * count
    variant = {"count_sketch": [], "bucketed": [0], "classic": [1]}[name]
    expected = independent.envelope(
        [*variant, width, depth, int.from_bytes(struct.pack(">d", 0.99))],
        struct.pack("<q", sum(counts.values()))
        + independent.write_counters([cell for row in rows for cell in row]),
        kind=3 if variant else 2,
    )
    sketch = counted(name, counts, width=width, depth=depth)
    assert sketch.to_bytes() == expected

    copies = width if name == "classic" else 1
    squares = [Fraction(sum(cell**2 for cell in row), copies) for row in rows]
    assert sketch.f2().estimate == round(statistics.median(squares))
    for key in counts if name == "count_sketch" else ():
        votes = [Fraction(s * rows[r][c]) for r, c, s in touched(name, key, width, depth)]
        assert sketch.query(key).estimate == int(statistics.median(votes))


@every_table
def test_a_row_is_unbiased_and_varies_no_more_than_the_bounds_assume(name):
    """Equal counts of consecutive keys come nearest the limit. A false alarm: under 1e-4."""
    width, seeds = 64, 600
    errors = np.array(
        [
            counted(name, KEYS, width=width, depth=1, seed=seed).f2().estimate / len(KEYS) - 1
            for seed in range(seeds)
        ]
    )
    assert abs(errors.mean()) < 4.5 * math.sqrt(2 / width / seeds)
    assert 0.7 < errors.var() / (2 / width) < 1.3


@every_table
def test_bounds_hold_on_signed_counts_and_are_as_narrow_as_asked(name):
    """Even if a bound failed its full 5% of the time, a false alarm has chance under 2e-4."""
    f2, other = int(SIGNED @ SIGNED), np.abs(SIGNED) + 7
    misses = np.zeros(3)
    for seed in range(60):
        fields = {"epsilon": 0.1, "delta": 0.05, "seed": seed}
        sketch = counted(name, KEYS, SIGNED, **fields)
        square, join = sketch.f2(), sketch.inner_product(counted(name, KEYS, other, **fields))
        assert square.confidence == join.confidence == 0.95
        assert square.upper - square.lower < 0.3 * square.estimate
        misses[0] += not square.lower <= f2 <= square.upper
        misses[1] += not join.lower <= SIGNED @ other <= join.upper
        if name == "count_sketch":
            count = sketch.query(3)
            misses[2] += not count.lower <= SIGNED[2] <= count.upper
            assert count.upper - count.estimate < 0.15 * math.sqrt(f2)
    assert misses.max() <= 11


@pytest.mark.parametrize(("epsilon", "delta"), [(0.02, 0.01), (0.3, 1e-6), (0.9, 0.5), (0.5, 0.1)])
def test_a_counts_confidence_covers_a_wrong_f2_as_well(epsilon, delta):
    """`top` falls back on F2 where the table's noise gives it no closer bound."""
    sketch = counted("count_sketch", "a", 10**12, epsilon=epsilon, delta=delta, track=1)
    sketch._top_rank = -1
    (answer,) = top = sketch.top()
    promised = sketchcore.plan(sketch.spec).epsilon
    f2_error = 1 - (promised * 10**12 / (answer.upper - answer.estimate)) ** 2
    failure = sum(
        median_failure(sketch.depth, variance / (sketch.width * error**2))
        for variance, error in ((1, promised), (2, f2_error))
    )
    assert promised <= epsilon
    assert failure == pytest.approx(delta)
    assert top.confidence == sketch.query("a").confidence == pytest.approx(1 - delta)


@every_table
def test_reads_between_writes_match_a_restored_sketch(kernel, name):
    rng = random.Random(1)
    sketch, refusals = counted(name, [], width=100, depth=3, confidence=0.5), 0
    for step in range(120):
        keys = rng.choices(range(30), k=rng.choice([1, 1, 5, 80]))
        scale = 2**62 if step > 60 and len(keys) < 80 else 9
        weights = [rng.randint(-scale, scale) for _ in keys]
        try:
            if step % 10:
                sketch.insert(keys, weights)
            else:
                sketch.merge(counted(name, keys, weights, **sketch.spec), -1)
        except CountOverflowError:
            refusals += 1
        restored = sketchcore.from_bytes(sketch.to_bytes())
        assert sketch.f2() == restored.f2()
        if name == "count_sketch":
            assert sketch.query(keys) == restored.query(keys)
    assert 0 < refusals < 60


def test_a_query_after_a_one_key_write_does_not_scan_the_table(kernel, monkeypatch):
    sketch = counted("count_sketch", range(20_000), 1000)
    before, squares = sketch.query("a"), sketch.f2()
    monkeypatch.delattr(kernel, "table_products")
    monkeypatch.delattr("sketchcore.kinds.frequency.count_sketch.NoiseLevels")
    sketch.insert("a", 10**6)
    assert sketch.query("a").upper - 10**6 == before.upper > before.estimate
    assert sketch.f2().lower > 2 * squares.upper


@every_table
def test_answers_are_exact_past_64_bits(kernel, name):
    sketch = counted(name, "a", -MAX)
    assert sketch.f2().lower < sketch.f2().estimate == MAX**2 < sketch.f2().upper
    assert sketch.inner_product(counted(name, "a", MAX - 1)).estimate == -MAX * (MAX - 1)


def sketch_rows_hit(sketch, keys):
    """For each of range(keys), how many of its counters are not 0."""
    fingerprints = Batch.of(range(keys)).fingerprints(sketch.seed)
    return sum(sketch._medians(fingerprints, row) != 0 for row in range(sketch.depth))


def test_a_counts_bounds_stop_at_the_ends_of_the_range():
    sketch = counted("count_sketch", {"a": MAX, "b": -MAX})
    noise = np.setdiff1d(np.arange(20_000), np.flatnonzero(sketch_rows_hit(sketch, 20_000)))
    sketch.insert(noise)
    high, low = sketch.query(["a", "b"])
    assert (high, low) == (sketch.query("a"), sketch.query("b"))
    assert (low.lower, high.upper) == (-MAX, MAX)
    assert 0.9 * MAX < high.lower == -low.upper < MAX
    crowded = counted(
        "count_sketch", range(10), [MAX, -MAX] * 5, width=100, depth=1, confidence=0.75, track=1
    )
    assert (crowded.top()[0].lower, crowded.top()[0].upper) == (-MAX, MAX)


@every_table
def test_today_minus_yesterday_measures_only_the_change(name):
    yesterday = counted(name, KEYS, 10**9)
    today = yesterday.copy()
    today.insert(7, -30)
    assert (today - yesterday).f2() == counted(name, 7, 30).f2()
    assert (today - yesterday).f2().estimate == 900


@every_table
def test_a_table_too_small_to_promise_anything_says_so(name):
    sketch = counted(name, "a", width=8)
    answers = [sketch.f2(), sketch.inner_product(sketch)]
    for answer in answers + ([sketch.query("a")] if name == "count_sketch" else []):
        assert answer.confidence is None and "larger width" in answer.warning
    assert sketchcore.plan(sketch.spec).confidence is None


def test_the_textbook_shape_is_six_over_epsilon_squared():
    sketch = AMS(variant="classic", epsilon=0.125, confidence=0.66666666)
    assert (sketch.width, sketch.depth) == (6 * 64, 1)


@pytest.mark.parametrize(
    ("kind", "fields", "cause"),
    [
        (AMS, {"variant": "fast"}, "variant"),
        (AMS, {"track": 5}, "track: unknown"),
        (AMS, {"epsilon": 1e-12}, "width"),
        (CountSketch, {"epsilon": 0.1, "depth": 3}, "not both"),
        (CountSketch, {"delta": 0.1, "confidence": 0.9}, "not both"),
    ],
)
def test_a_bad_spec_names_its_fault(kind, fields, cause):
    with pytest.raises(SpecError, match=cause):
        kind(**fields)


@pytest.mark.parametrize(
    ("name", "total", "cells"),
    [
        ("count_sketch", 1, [1, 0, 1, -1]),
        ("bucketed", 0, [0, 0, 0, -1]),
        ("classic", 2, [1, 1, 2, 0]),
    ],
)
def test_counters_of_the_wrong_parity_are_refused(name, total, cells):
    envelope = unseal(counted(name, [], width=2, depth=2).to_bytes())
    payload = struct.pack("<q", total) + independent.write_counters(cells)
    with pytest.raises(FormatError, match="odd or even"):
        sketchcore.from_bytes(seal(envelope._replace(payload=payload)))
