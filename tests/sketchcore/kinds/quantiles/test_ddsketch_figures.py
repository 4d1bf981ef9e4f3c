"""A ddsketch's sum, mean, rank and extremes, against exact arithmetic."""

import math
import random
import struct
import sys
from fractions import Fraction

import numpy as np
import pytest

import sketchcore
from sketchcore import DDSketch, Grouped, Windowed
from sketchcore.core.format import seal, unseal
from sketchcore.kinds.quantiles.ddsketch import Scale

LARGEST = sys.float_info.max
ODD = [0.0, -0.0, 5e-324, 1e-25, 1e-20, 1.0, 2.0, 256.0, 300.0, 1e20, 1e25, LARGEST]


def rows_of(chance, odd=ODD):
    def value():
        size = chance.choice(odd) if chance.random() < 0.3 else chance.lognormvariate(3, 2)
        return size * chance.choice(signs)

    signs, heaviest = chance.choice([[1], [-1], [1, -1]]), chance.choice([1, 9, 2**57])
    return [(value(), chance.randint(1, heaviest)) for _ in range(chance.choice([1, 2, 5, 20]))]


def assert_holds(asked, rows, thresholds):
    count, total = sum(w for _, w in rows), sum(Fraction(v) * w for v, w in rows)
    stopped = min(max(total, -LARGEST), LARGEST)
    pairs = [(asked.sum(), stopped), (asked.mean(), total / count)]
    for row in asked.rank(thresholds):
        pairs.append((row, sum(w for v, w in rows if v <= row.value) / count))
    pairs += zip(asked.quantiles([0, 1]), (min(rows)[0], max(rows)[0]), strict=True)
    for answer, truth in pairs:
        assert math.isfinite(answer.lower) and math.isfinite(answer.upper)
        assert answer.lower <= truth <= answer.upper, (answer, rows)
        assert answer.estimate is None or answer.lower <= answer.estimate <= answer.upper


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("extremes", [False, True])
def test_bounds_always_hold_also_after_deletes(extremes):
    chance = random.Random(1)
    for _ in range(120):
        rows, gone = rows_of(chance), rows_of(chance)
        sketch = DDSketch(extremes=extremes, epsilon=chance.choice([0.01, 0.3]))
        sketch.insert(*zip(*rows, strict=True))
        thresholds = [0, -256, 256, LARGEST, -LARGEST, *(value for value, _ in rows[:3])]
        assert_holds(sketch, rows, thresholds)
        sketch.insert(*zip(*gone, strict=True))
        sketch.delete(*zip(*gone, strict=True))
        assert_holds(sketchcore.from_bytes(sketch.to_bytes()), rows, thresholds)


def test_estimates_are_within_epsilon_and_zero_is_exact():
    sketch = DDSketch()
    sketch.insert(range(1000))
    for answer, truth in ((sketch.sum(), 499_500), (sketch.mean(), 499.5)):
        assert answer.estimate == pytest.approx(truth, rel=0.01)
        assert answer.upper - answer.lower <= 0.0202 * truth and answer.warning is None
    assert [row[1:] for row in sketch.rank([-1, 0, 2000])] == [(0,) * 3, (0.001,) * 3, (1,) * 3]
    sketch.insert(1e30)
    assert "outside" in sketch.sum().warning and sketch.sum().upper == LARGEST
    assert sketch.rank(5).warning is None and "outside" in sketch.rank(1e29).warning


def test_nothing_has_no_mean_and_negative_counts_void_the_bounds():
    sketch = DDSketch()
    assert sketch.sum() == sketchcore.Estimate.exact(0)
    assert sketch.mean().estimate is None and sketch.rank(1)[0] == (1, None, None, None)
    for change in (sketch.delete, lambda _: sketch.insert(9)):
        change(5)
        for answer in (sketch.sum(), sketch.mean(), sketch.rank(1)):
            assert answer.confidence is None and "negative" in answer.warning


@pytest.mark.parametrize("value", [math.nan, math.inf, "3", True, [], [1] * 1001, 10**400])
def test_a_bad_value_to_rank_is_refused(value):
    with pytest.raises(sketchcore.InputError, match="rank"):
        DDSketch().rank(value)


def ends(asked):
    """Each extreme, or None if it is not exact."""
    return [row.lower if row.lower == row.upper else None for row in asked.quantiles([0, 1])]


def test_extremes_are_exact_until_something_is_taken_away():
    assert DDSketch(extremes=False).to_bytes() == DDSketch().to_bytes()
    first, second, whole = (DDSketch(extremes=True) for _ in range(3))
    first.insert([100.1, 7.7, 9999], [1, 1, 0])
    second.insert(100.2)
    whole.insert([100.2, 7.7, 100.1])
    assert first + second == second + first == whole and ends(whole) == [7.7, 100.2]
    assert ends(whole - DDSketch(extremes=True)) == [7.7, 100.2]
    assert ends(whole - second) == ends(whole - second + first) == [None, None]
    # Its buckets cancel, but it has replaced the other's value by one of its own.
    swap = DDSketch(extremes=True)
    swap.insert([100.1, 100.2], [1, -1])
    assert ends(second + sketchcore.from_bytes(swap.to_bytes())) == [None, None]
    whole.reset()
    whole.insert(1e30)
    assert ends(whole) == [1e30, 1e30] and whole.quantiles(1).warning is None


@pytest.mark.parametrize("pair", [(1.5, 900), (2, 70), (70, 1.5), (1.5, math.inf), (math.nan, 70)])
def test_extremes_that_belie_the_buckets_are_refused(pair):
    sketch = DDSketch(extremes=True)
    sketch.insert([1.5, 70])
    envelope = unseal(sketch.to_bytes())
    payload = bytes(envelope.payload[:-16]) + struct.pack("<2d", *pair)
    with pytest.raises(sketchcore.FormatError, match="extremes"):
        sketchcore.from_bytes(seal(envelope._replace(payload=payload)))


def test_a_window_is_exact_again_once_a_delete_has_expired():
    window, now = Windowed(DDSketch(extremes=True), bucket_seconds=10, buckets=3), 1_000_005
    window.clock = lambda: now
    window.insert([900.5, 3.3], at=now - 20)
    window.insert([10.5, 20.5])
    assert ends(window) == [3.3, 900.5]
    window.delete(900.5, at=now - 20)
    assert ends(window) == [None, None] and ends(window.over(last=5)) == [10.5, 20.5]
    means = [point.answer.estimate for point in window.series(measure="mean")]
    assert means == [pytest.approx(3.3, rel=0.01), None, pytest.approx(15.5, rel=0.01)]
    now += 10
    assert ends(window) == [10.5, 20.5]


@pytest.mark.parametrize("extremes", [False, True])
@pytest.mark.parametrize("max_groups", [3, 100])
def test_groups_have_true_bounds_and_by_ranks_them(extremes, max_groups):
    chance = random.Random(2)
    for odd in (ODD, ODD, [0.0, 300.0], [0.0, 300.0]):
        groups = {str(n): [(v, w % 99 + 1) for v, w in rows_of(chance, odd)] for n in range(6)}
        groups["large"] = [(1.1**n, 1) for n in range(-50, 50)]
        like = DDSketch(extremes=extremes, epsilon=0.1, min_value=1e-3, max_value=1e6)
        sketch = Grouped(like, ["g"], max_groups)
        for name, rows in groups.items():
            sketch.insert(*zip(*rows, strict=True), labels={"g": name})
        for _ in range(2):
            for names in (["0"], ["5"], ["large"], ["1", "4"]):
                rows = [row for name in names for row in groups[name]]
                assert_holds(sketch.where(g=names), rows, [0, 20, 300])
            sketch.insert(5e5, labels={"g": "5"})
            sketch.delete(5e5, labels={"g": "5"})
        for question, arguments in (("sum", ()), ("mean", ()), ("rank", ([20, 0],))):
            found = getattr(sketch.by("g"), question)(*arguments)
            for labels, answer in found[found.has_overflow :]:
                assert answer == getattr(sketch.where(labels), question)(*arguments)
            scores = found.to_dict()["estimate"][:: 1 + len(arguments)][found.has_overflow :]
            assert scores == sorted(scores, reverse=True)


def test_a_delete_of_a_value_that_overflowed_leaves_true_bounds():
    sketch = Grouped(DDSketch(extremes=True), ["g"], max_groups=1)
    sketch.insert([1, 100.1], labels={"g": ["a", "b"]})
    sketch.delete(1, labels={"g": "a"})
    sketch.insert([100.2, 100.1], [1, -1], labels={"g": "b"})
    assert_holds(sketch.where(g="b"), [(100.2, 1)], [100.15])


def test_small_and_large_groups_have_their_own_exact_extremes():
    sketch = Grouped(DDSketch(extremes=True), ["g"])
    sketch.insert([n + 0.5 for n in range(3000)], labels={"g": "large"})
    sketch.insert([-0.0, 7.25, 7.26], labels={"g": "small"})
    sketch.delete(7.26, labels={"g": "small"})
    sketch = sketchcore.from_bytes(sketch.to_bytes())
    assert [ends(sketch.where(g=g)) for g in ("large", "small")] == [[0.5, 2999.5], [0, 7.25]]
    assert [row.answer[0].lower for row in sketch.by("g").quantiles(1)] == [2999.5, 7.25]


def test_many_values_to_rank_in_many_groups_give_the_same_answers(monkeypatch):
    sketch = Grouped(DDSketch(), ["g"])
    sketch.insert(range(-50, 250), labels={"g": [n % 7 for n in range(300)]})
    at_once = list(sketch.by("g").rank([100, 0, 7]))
    monkeypatch.setattr("sketchcore.groups.bulk._MOST_RESULTS", 10)
    assert list(sketch.by("g").rank([100, 0, 7])) == at_once


@pytest.mark.parametrize("ends", [(1, 100), (1e-300, 1e300)])
def test_buckets_read_together_as_they_do_alone(ends):
    scale = Scale.covering(0.1, *ends)
    buckets = range(-scale.side, scale.side + 1)
    assert scale.readings(np.array(buckets)).T.tolist() == [list(scale.reading(b)) for b in buckets]
