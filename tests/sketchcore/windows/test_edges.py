"""Bounds hold for the span that was asked, also where it cuts through a bucket."""

from collections import Counter

import numpy as np
import pytest

import sketchcore
from tests.support.history import DAY, NOW, paris, rows_before, spans_before, window_of

KEYS = [b"k1", b"k2", b"k7", b"absent"]
SPECS = [
    {"kind": kind, **more}
    for kind, more in {
        "count_min": {"width": 256},
        "count_sketch": {"width": 512, "depth": 7},
        "ams": {"epsilon": 0.3},
        "space_saving": {"capacity": 20},
        "misra_gries": {"capacity": 20},
        "sparse_recovery": {},
        "hyperloglog": {},
        "kmv": {},
        "net_distinct": {},
        "ddsketch": {},
        "tdigest": {},
        "bloom": {"capacity": 2000},
    }.items()
]


def claims(asked, supports, keys):
    """Each bound that the selection gives, as (lower, truth, upper)."""
    counts = Counter(keys)
    truths = {
        "total": len(keys),
        "distinct": len(counts),
        "f2": sum(n * n for n in counts.values()),
    }
    for question in truths.keys() & supports:
        found = getattr(asked, question)()
        yield found.lower, truths[question], found.upper
    if "query" in supports:
        yield from (
            (e.lower, counts[key], e.upper) for key, e in zip(KEYS, asked.query(KEYS), strict=True)
        )
    if "top" in supports:
        top = asked.top(3)
        third = ([0] * 3 + sorted(counts.values()))[-3]
        for row in top:
            yield row.lower, counts[row.item.encode()], row.upper
            yield (max(third, 1) if row.guaranteed else 0), counts[row.item.encode()], len(keys)
    if "recover" in supports:
        yield from ((n, counts[key.encode()], n) for key, n in asked.recover().results)
    if "contains" in supports:
        found = asked.contains(KEYS)
        for key, present in zip(KEYS, found, strict=True):
            yield int(present and found.false_positive_rate < 1), int(key in counts), int(present)
    if "quantiles" in supports and keys:
        values = np.sort([float(key) for key in keys])
        for row in asked.quantiles([0, 0.1, 0.5, 0.99, 1]):
            yield row.lower, values[int(row.q * (len(values) - 1))], row.upper
        for row in asked.rank([-1, 0, 300.5]):
            yield row.lower, (values <= row.value).mean(), row.upper
        for found, truth in ((asked.sum(), values.sum()), (asked.mean(), values.mean())):
            slack = 1e-9 * np.abs(values).sum()  # for the rounding of this test's own sum
            yield found.lower - slack, truth, found.upper + slack


@pytest.mark.parametrize(
    "labels", [{}, {"labels": ["page"]}, {"labels": ["page"], "max_groups": 2}], ids=str
)
@pytest.mark.parametrize("spec", SPECS, ids=lambda spec: spec["kind"])
def test_bounds_hold_for_the_rows_of_the_span_that_was_asked(spec, labels):
    rows = rows_before(NOW, 250, spec)
    sketch, cut = window_of(spec | labels, rows), 0
    for start, end in spans_before(NOW, 15):
        asked = sketch.within(start=start, end=end)
        inside = [row for row in rows if start <= row.at < (end or NOW + 1)]
        cut += len(inside) < sum(
            asked.cover.span.start <= r.at < asked.cover.span.end for r in rows
        )
        found = list(claims(asked, sketch.supports, [row.key for row in inside]))
        if labels:
            keys = [row.key for row in inside if row.page == "/2"]
            found += claims(asked.where(page="/2"), sketch.supports, keys)
        assert [each for each in found if not each[0] <= each[1] <= each[2]] == []
    assert cut > 5


@pytest.mark.parametrize("kind", ["count_min", "hyperloglog", "ddsketch"])
def test_each_listed_group_has_the_bounds_that_it_has_alone(kind):
    spec = {"kind": kind, "labels": ["page"]}
    sketch = window_of(spec, rows_before(NOW, 300, spec))
    name, *arguments = {"count_min": ["total"], "hyperloglog": ["distinct"]}.get(
        kind, ["quantiles", 0.5]
    )
    for start, end in spans_before(NOW, 10):
        asked = sketch.within(start=start, end=end)
        for labels, answer in getattr(asked.by("page"), name)(*arguments):
            assert answer == getattr(asked.where(labels), name)(*arguments)


def test_a_paris_summer_day_is_not_an_exact_48():
    now, day = paris(2026, 7, 20), paris(2026, 7, 14)
    windows = (
        {"bucket_seconds": DAY, "buckets": 30, "offset_seconds": -3600},
        {
            "tiers": ["30x1d"],
            "timezone": "Europe/Paris",
        },
    )
    answers = []
    for window in windows:
        sketch = window_of({"kind": "count_min"}, window=window, now=now)
        for hour in range(-72, 72):
            sketch.insert("a", at=day + 3600 * hour)
        found = sketch.within(start=day, end=day + DAY).total()
        answers.append((found.lower, found.estimate, found.upper))
    assert answers == [(0, 48, 48), (24, 24, 24)]


def test_only_the_rows_of_the_edges_are_in_doubt():
    sketch = window_of({"kind": "space_saving"})
    sketch.insert(["a"] * 100 + ["b"] * 50 + ["c"], at=NOW)
    sketch.insert(["a"] * 3, at=NOW - 300)
    top = sketch.within(last=300).top()
    assert [(row.item, row.lower, row.upper) for row in top][:2] == [("a", 100, 103), ("b", 50, 50)]
    assert top.complete and all(row.guaranteed for row in top)


@pytest.mark.parametrize(
    "measure", ["union", "intersection", "difference", "jaccard", "inner_product"]
)
def test_comparisons_allow_for_the_edges_of_both_sides(measure):
    spec = {"kind": "count_min" if measure == "inner_product" else "kmv"}
    sides = [rows_before(NOW, 200, spec, seed) for seed in (3, 4)]
    left, right = (window_of(spec, rows) for rows in sides)
    for start, end in spans_before(NOW, 20):
        a, b = (Counter(r.key for r in rows if start <= r.at < (end or NOW)) for rows in sides)
        both, either = len(a.keys() & b.keys()), len(a | b)
        truth = {
            "union": either,
            "intersection": both,
            "difference": len(a) - both,
            "jaccard": either and both / either,
            "inner_product": sum(a[key] * b[key] for key in a),
        }[measure]
        found = left.within(start=start, end=end).compare(
            right.within(start=start, end=end), measure
        )
        assert found.lower <= truth <= found.upper or not either


def test_a_span_that_reaches_back_past_the_window_promises_nothing():
    sketch = window_of({"kind": "space_saving", "labels": ["page"]})
    sketch.insert("a", labels={"page": "/"})
    for asked in (sketch.within(last=400 * DAY), sketch.within(start=NOW - 400 * DAY)):
        for found in (asked.total(), asked.where(page="/").top(), asked.by().total()[0].answer):
            assert found.confidence is None and "reaches back" in found.warning
        assert not asked.top().complete
    assert sketch.within(start=0).total() == sketch.within().total() == sketchcore.Estimate.exact(1)


def test_a_sum_allows_for_negative_values_that_overflowed_beside_an_edge():
    sketch = window_of({"kind": "tdigest", "labels": ["page"], "max_groups": 1})
    for value, page, age in ((4, "a", 1), (1, "b", 4000), (-7, "a", 4000)):
        sketch.insert([value], labels={"page": page}, at=NOW - age)
    found = sketch.within(start=NOW - 4100, end=NOW).where(page="a").sum()
    assert found.lower <= -3 <= found.upper


def test_f2_allows_for_an_edge_that_cancels_later_counts():
    sketch = window_of({"kind": "count_sketch"})
    sketch.insert("a", -5, at=NOW - 70)
    sketch.insert("a", 5, at=NOW)
    assert sketch.within(start=NOW - 60).f2().upper >= 25
