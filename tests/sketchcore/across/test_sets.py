"""Set expressions and comparisons, against exact sets."""

from functools import reduce

import numpy as np
import pytest

import sketchcore
from sketchcore import sets
from sketchcore.windows.operands import MOST_DEPTH, MOST_OPERANDS
from tests.support.history import DAY, NOW, window_of

EXACT = {"union": set.union, "intersection": set.intersection, "difference": set.difference}
DAYS = {"tiers": ["30x1h", "40x1d"]}


def visits(spec, seed, users):
    """A window with 20 days of visits to six pages, and its rows."""
    chance, sketch = np.random.default_rng(seed), window_of(spec | {"seed": seed}, window=DAYS)
    rows = []
    for at in NOW - chance.uniform(0, 20 * DAY, 50):
        keys = chance.integers(users, size=users // 4).tolist()
        pages = chance.integers(6, size=len(keys)).tolist()
        sketch.insert(keys, labels={"page": pages}, at=at)
        rows.append((at, keys, pages))
    return sketch, rows


def random_operand(chance, sketch, rows):
    start, end = sorted(NOW - chance.uniform(0, 20 * DAY, 2))
    wanted = chance.choice(6, 3, replace=False).tolist()
    inside = (zip(keys, pages, strict=True) for at, keys, pages in rows if start <= at < end)
    truth = {key for pairs in inside for key, page in pairs if page in wanted}
    return sketch.where(page=wanted).within(start=start, end=end), truth


def random_expression(chance, sketch, rows, operations, depth=2):
    if not depth:
        return random_operand(chance, sketch, rows)
    operation = str(chance.choice(operations))
    depths = chance.integers(depth, size=chance.integers(2, 4))
    parts = [random_expression(chance, sketch, rows, operations, each) for each in depths]
    truth = reduce(EXACT[operation], (keys for _, keys in parts))
    return {operation: [part for part, _ in parts]}, truth


@pytest.mark.parametrize("max_groups", [100, 4])
@pytest.mark.parametrize(
    ("spec", "users"),
    [({"kind": "kmv"}, 60), ({"kind": "kmv", "k": 24}, 600), ({"kind": "hyperloglog"}, 600)],
)
def test_bounds_hold_with_edges_and_overflow(spec, users, max_groups):
    operations = list(EXACT) if spec["kind"] == "kmv" else ["union"]
    misses = allowed = 0
    for seed in range(3):
        sketch, rows = visits(spec | {"labels": ["page"], "max_groups": max_groups}, seed, users)
        chance = np.random.default_rng(seed)
        for _ in range(8):
            expression, truth = random_expression(chance, sketch, rows, operations)
            found = sets(expression)
            assert found.lower <= found.estimate <= found.upper
            misses += not found.lower <= len(truth) <= found.upper
            allowed += 1 - found.confidence
    # An exact sample may never miss. Otherwise under one miss is expected.
    assert misses <= (3 if allowed else 0)


@pytest.mark.parametrize("max_groups", [100, 4])
def test_each_side_of_a_comparison_has_its_own_span_and_groups(max_groups):
    sketch, rows = visits({"kind": "kmv", "labels": ["page"], "max_groups": max_groups}, 1, 60)
    chance = np.random.default_rng(1)
    for _ in range(10):
        (left, a), (right, b) = (random_operand(chance, sketch, rows) for _ in range(2))
        truths = {name: len(exact(a, b)) for name, exact in EXACT.items()}
        truths["jaccard"] = len(a & b) / len(a | b) if a | b else 1
        for measure, truth in truths.items():
            found = left.compare(right, measure)
            assert found.lower <= truth <= found.upper and found.confidence == 1


def sketch_of(keys, kind="kmv", **fields):
    sketch = sketchcore.create({"kind": kind, **fields})
    sketch.insert(list(keys))
    return sketch


def test_stages_count_the_result_after_each_part():
    a, b, c = sketch_of(range(100)), sketch_of(range(50, 200)), sketch_of(range(90, 95))
    found = sets({"difference": [a, {"intersection": [b, c]}, b]})
    assert [(s.lower, s.upper) for s in found.stages] == [(100, 100), (95, 95), (50, 50)]
    assert (found.estimate, found.confidence) == (50, 1)


def test_an_empty_sample_still_has_an_upper_bound():
    found = sets({"intersection": [sketch_of(range(10**5)), sketch_of(range(-(10**5), 3))]})
    assert found.lower == 0 and 3 <= found.upper < 200 and found.confidence == 0.99


def test_a_key_in_an_edge_is_sure_if_it_is_also_inside_the_span():
    sketch = window_of({"kind": "kmv"}, window=DAYS)
    sketch.insert(["both", "edge"], at=NOW - 7 * DAY)
    sketch.insert(["both"], at=NOW)
    found = sets({"union": [sketch.within(last=7 * DAY)]})
    assert (found.lower, found.upper) == (1, 2)


def test_a_span_past_what_is_kept_voids_the_stages_that_use_it():
    sketch = window_of({"kind": "kmv"}, window=DAYS)
    found = sets({"difference": [sketch.within(last=DAY), sketch.within(last=90 * DAY)]})
    assert [each.confidence for each in found.stages] == [1, None]
    assert found.confidence is None and "reaches back" in found.warning


@pytest.mark.parametrize("kind", ["hyperloglog", "bjkst", "flajolet_martin", "bloom"])
def test_other_kinds_of_distinct_count_take_only_unions(kind):
    a, b = sketch_of(range(300), kind), sketch_of(range(200, 500), kind)
    found = sets({"union": [a, {"union": [b]}]})
    assert found.lower <= 500 <= found.upper
    with pytest.raises(sketchcore.UnsupportedError, match=f"{kind} answers union, but not diff"):
        sets({"union": [a, {"difference": [a, b]}]})


def test_what_cannot_be_answered_is_refused():
    a = sketch_of("a")
    deep = reduce(lambda inner, _: {"union": [inner]}, range(MOST_DEPTH), a)
    assert sets(deep).estimate == sets({"union": [a] * MOST_OPERANDS}).estimate == 1
    for expression, words in [
        ({"union": [deep]}, "operations deep"),
        ({"union": [a] * (MOST_OPERANDS + 1)}, "128 operands"),
        ({"union": []}, "one or more"),
        ({"intersect": [a]}, "one of union"),
        ({"union": ["a"]}, "a sketch or a selection"),
        ({"union": [a, sketch_of("a", seed=1)]}, "differ in seed"),
        ({"union": [sketch_of("a", "net_distinct")]}, "net_distinct cannot"),
        ({"union": [sketch_of("a", "count_min")]}, "count_min cannot"),
    ]:
        with pytest.raises(sketchcore.SketchError, match=words):
            sets(expression)
