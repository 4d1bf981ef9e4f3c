"""What changed since an earlier span, against exact counts."""

from collections import Counter

import numpy as np
import pytest

import sketchcore
from sketchcore import Changes
from tests.support.history import DAY, NOW, paris, window_of

DAYS = {"tiers": ["30x1h", "40x1d"]}
TOPS = [
    {"kind": "space_saving", "capacity": 20},
    {"kind": "misra_gries", "capacity": 20},
    {"kind": "majority"},
    {"kind": "count_min", "track": 10, "width": 256, "depth": 5},
    {"kind": "count_sketch", "track": 10, "epsilon": 0.2},
    {"kind": "heavy_hitters", "phi": 0.2},
]


def traffic(spec, seed):
    """The popular keys drift from day to day."""
    chance, sketch, rows = np.random.default_rng(seed), window_of(spec, window=DAYS), []
    for age in chance.uniform(0, 16 * DAY, 40):
        keys = [f"k{each}" for each in (chance.zipf(1.5, 60) + int(age / 4 / DAY)) % 200]
        pages = [f"/{each}" for each in (chance.zipf(1.5, 60) % 5 + int(age / 6 / DAY))]
        sketch.insert(keys, labels={"page": pages}, at=NOW - age)
        rows += [(NOW - age, *pair) for pair in zip(keys, pages, strict=True)]
    return sketch, rows


def both_spans(rows, last, earlier):
    return ([r[1:] for r in rows if end - last <= r[0] < end] for end in (NOW, NOW - earlier * DAY))


@pytest.mark.parametrize("max_groups", [100, 3])
@pytest.mark.parametrize("spec", TOPS, ids=lambda spec: spec["kind"])
def test_listed_and_unlisted_keys_keep_their_bounds(spec, max_groups):
    sketch, rows = traffic(spec | {"labels": ["page"], "max_groups": max_groups}, 1)
    misses = 0
    for last, earlier, pages in [(7 * DAY, 7, None), (3.3 * DAY, 2, ["/1", "/2"]), (900, 5, None)]:
        asked = sketch.where(page=pages) if pages else sketch
        found = Changes(asked, against=f"{earlier}d", last=last).top(5)
        truth, before = (
            Counter(key for key, page in each if not pages or page in pages)
            for each in both_spans(rows, last, earlier)
        )
        truth.subtract(before)
        assert found.confidence > 0.9
        misses += sum(not row.lower <= truth.pop(row.item, 0) <= row.upper for row in found)
        if spec["kind"] == "count_sketch":
            assert found.unlisted is None and not found.complete
        else:
            misses += max(map(abs, truth.values()), default=0) > found.unlisted
    assert misses <= (0 if found.confidence == 1 else 1)


@pytest.mark.parametrize("max_groups", [100, 3])
@pytest.mark.parametrize(
    ("kind", "question"),
    [
        ("count_min", "total"),
        ("kmv", "distinct"),
        ("net_distinct", "distinct"),
        ("hyperloglog", "distinct"),
    ],
)
def test_each_group_of_either_span_keeps_its_bounds(kind, question, max_groups):
    sketch, rows = traffic({"kind": kind, "labels": ["page"], "max_groups": max_groups}, 2)
    count = len if question == "total" else lambda keys: len(set(keys))
    now, then = both_spans(rows, 6.5 * DAY, 8)
    changes = Changes(sketch, against="8d", last=6.5 * DAY)
    groups = getattr(changes.by("page"), question)()
    assert groups.has_overflow == (max_groups == 3) and groups.group_count == len(groups)
    listed = [(each.labels["page"], each.answer) for each in groups if not each.is_overflow]
    for page, found in [*listed, (None, getattr(changes, question)())]:
        after, before = (count([k for k, p in each if page in (None, p)]) for each in (now, then))
        assert found.lower <= after - before <= found.upper
    sizes = [abs(found.estimate) for _, found in listed]
    assert sizes == pytest.approx(sorted(sizes, reverse=True), abs=1)  # Estimates are rounded.
    if max_groups == 100:
        assert {page for page, _ in listed} >= {page for _, page in now + then}
    assert list(getattr(changes.by("page", limit=2, offset=1), question)()) == groups[1:3]


@pytest.mark.parametrize("spec", TOPS[:2] + TOPS[3:], ids=lambda spec: spec["kind"])
def test_a_key_that_fell_from_the_top_to_nothing_is_first(spec):
    sketch = window_of(spec, window=DAYS)
    sketch.insert(["gone", "steady"], [9000, 5000], at=NOW - 10 * DAY)
    sketch.insert(["new", "steady"], [4000, 5000], at=NOW - 3 * DAY)
    found = Changes(sketch, against="7d", last=7 * DAY).top(2)
    assert [row[:2] for row in found] == [("gone", -9000), ("new", 4000)]
    assert found.total == -5000


def test_a_steady_key_does_not_seem_to_change_because_of_the_edges():
    sketch = window_of({"kind": "space_saving"}, window=DAYS)
    for hour in range(16 * 24):
        sketch.insert(["steady"], [1000], at=NOW - 3600 * hour)
    sketch.insert(["new"], [2000], at=NOW)
    first, second = Changes(sketch, against="7d", last=7 * DAY).top()
    assert first[:2] == ("new", 2000) and abs(second.estimate) <= 1000
    assert second.lower <= 0 <= second.upper


@pytest.mark.parametrize(
    ("against", "start", "end", "earlier"),
    [
        ("7d", (4, 2, 12), (4, 2, 13), [(3, 26, 12), (3, 26, 13)]),
        ("1w", (4, 5), (4, 6), [(3, 29), (3, 30)]),
        ("168h", (4, 2, 12), (4, 2, 13), [(3, 26, 11), (3, 26, 12)]),
        ("1mo", (3, 1), (4, 1), [(2, 1), (3, 1)]),
        ("1mo", (3, 1), (3, 30, 12), [(2, 1), (3, 1)]),
    ],
)
def test_days_follow_the_time_zone(against, start, end, earlier):
    window = {"tiers": ["2000x1h", "100x1d"], "timezone": "Europe/Paris"}
    sketch = window_of({"kind": "count_min", "width": 8, "depth": 1}, window=window)
    changes = Changes(sketch, against=against, start=paris(2026, *start), end=paris(2026, *end))
    assert list(changes.earlier) == [paris(2026, *each) for each in earlier]


def test_an_earlier_span_that_is_partly_gone_promises_nothing():
    sketch = window_of({"kind": "space_saving", "labels": ["page"]}, window=DAYS)
    sketch.insert(["a"], labels={"page": "/"})
    changes = Changes(sketch, against="30d", last=30 * DAY)
    for found in (changes.total(), changes.top(), changes.by().total()[0].answer):
        assert found.confidence is None and "reaches back" in found.warning
    assert changes.top().unlisted is None and not changes.top().complete


def test_nothing_changed_in_an_empty_window():
    sketch = window_of({"kind": "space_saving", "labels": ["page"]}, window=DAYS)
    changes = Changes(sketch, against="1d", last=60)
    assert (len(changes.top()), changes.top().unlisted, len(changes.by().total())) == (0, 0, 0)


def test_what_cannot_be_answered_is_refused():
    sketch = window_of({"kind": "space_saving", "labels": ["page"]}, window=DAYS)
    changes = Changes(sketch, against="1d", last=60)
    for ask, words in [
        (lambda: Changes(sketch, against="7d"), "give last or from"),
        (lambda: Changes(sketch, against="7", last=60), "against is a whole number and a unit"),
        (lambda: Changes(sketch, against="999999999mo", last=60), "earlier is wholly outside"),
        (lambda: Changes(sketchcore.KMV(), against="7d", last=60), "against needs a sketch"),
        (lambda: changes.top(phi=0.1), "not phi"),
        (changes.by().top, "against or by"),
        (changes.distinct, "space_saving cannot answer distinct"),
    ]:
        with pytest.raises(sketchcore.SketchError, match=words):
            ask()
