"""How buckets, lists of keys and full sketches could each give a plausible wrong number."""

import math
import random

import pytest

from sketchcore import UnsupportedError

KEYS = "sum by (key) (increase(x[5m]))"
DISTINCT = "count(sum by (key) (increase(x[{}])) > 0)"


def steady(source, kind="space_saving", seconds=3 * 3600 + 630, **spec):
    """A new key every ten seconds."""
    sketch = source.create("x", kind, **spec)
    for moment in range(source.now - seconds + 5, source.now, 10):
        sketch.insert([str(moment)], at=moment)


@pytest.mark.parametrize("length", ["10s", "1m", "5m", "90m"])
def test_a_steady_rate_is_right_however_buckets_are_cut(source, length):
    steady(source)
    (values,) = source.graph(f"sum(rate(x[{length}]))", source.now - 3700, source.now, 37).values()
    assert list(values.values()) == pytest.approx([0.1] * 101)
    assert bool(source.warnings) == (length != "90m")


def test_an_empty_edge_takes_nothing_from_an_increase(source):
    source.create("x").insert(["a"], [1000], at=source.now - 20)
    assert source.ask("sum(increase(x[2h]))") == {"": 1000}
    assert source.ask('sum(increase(x{__bound__="lower"}[2h]))') == {"": 1000}
    assert source.ask("sum(rate(x[1000s]))") == {"": 1}


@pytest.mark.parametrize("length", ["10m", "1h"])
def test_what_a_finer_tier_knows_is_not_spread_over_a_coarse_bucket(source, length):
    source.create("x", tiers=["10x1m", "7x1d"]).insert(["a", "b"], [900, 100], at=source.now - 100)
    source.sketches["x"].insert(["c"], [50], at=source.now - 10)
    for at, rows in [(source.now, 1050), (source.now - 30, 1000)]:
        assert source.ask(f"sum(increase(x[{length}]))", at) == {"": pytest.approx(rows)}
        assert source.ask(f'sum(increase(x{{__bound__="lower"}}[{length}]))', at) == {"": rows}
        assert source.ask(f"topk(1, increase(x[{length}]))", at) == {"key=a": pytest.approx(900)}
    assert source.ask(DISTINCT.format("10m")) == {"": pytest.approx(3)}


def test_a_few_seconds_of_a_day_do_not_make_a_quantile_that_of_the_day(source):
    sketch = source.create("x", "ddsketch", tiers=["10x1m", "7x1d"])
    sketch.insert([5000] * 100, at=source.now - 7200)
    sketch.insert([10], at=source.now - 100)
    assert source.ask("histogram_quantile(0.5, rate(x[10m]))") == {"": pytest.approx(10, rel=0.02)}
    assert not source.warnings


@pytest.mark.parametrize("kind", ["space_saving", "count_min", "hyperloglog"])
def test_bounds_hold_for_the_range_that_was_asked(source, kind):
    chance, sketch = random.Random(kind), source.create("x", kind)
    rows = [
        (source.now - 9000 * chance.random() ** 2, str(chance.randrange(40))) for _ in range(300)
    ]
    for moment, key in rows:
        sketch.insert([key], at=moment)
    is_distinct = kind == "hyperloglog"
    form = (
        "count(increase(x{%s}[4000s]) > 0)"
        if is_distinct
        else 'sum(increase(x{key="7",%s}[4000s]))'
    )
    lower, estimate, upper = (
        source.graph(form % bound, source.now - 3000, source.now, 75)[""]
        for bound in ('__bound__="lower"', "", '__bound__="upper"')
    )
    assert len(estimate) == 41
    for end in estimate:
        keys = [key for moment, key in rows if end - 4000 < moment <= end]
        assert lower[end] <= (len(set(keys)) if is_distinct else keys.count("7")) <= upper[end]
        assert lower[end] <= round(estimate[end], 9) <= upper[end] < math.inf


def test_keys_that_recur_in_the_edges_still_count_in_a_lower_bound(source):
    sketch = source.create("x", "hyperloglog")
    for ago in range(0, 900, 30):
        sketch.insert(["a", "b", "c"], at=source.now - ago)
    query = 'count(increase(x{__bound__="lower"}[5m]) > 0)'
    assert set(source.graph(query, source.now - 170, source.now - 20, 75)[""].values()) == {3}


def test_a_distinct_count_is_not_that_of_longer_buckets(source):
    steady(source, "kmv")
    assert source.ask(DISTINCT.format("2m"), source.now - 50) == {"": pytest.approx(12)}
    with pytest.raises(UnsupportedError, match=r"range of \[1h\] or more"):
        source.ask(DISTINCT.format("5m"), source.hour - 5000)
    (values,) = source.graph(DISTINCT.format("5m"), source.now - 7200, source.now, 600).values()
    assert values == {source.now - age: pytest.approx(30) for age in (1200, 600, 0)}
    assert "no sample" in source.warnings[0]


def test_times_that_are_not_kept_have_no_sample(source):
    steady(source, tiers=["10x1m"], seconds=570)
    values = source.graph("sum(rate(x[5m]))", source.now - 900, source.now + 600, 300)[""]
    assert values == {source.now - 300: pytest.approx(0.1), source.now: pytest.approx(0.1)}
    assert "reaches back" in source.warnings[0]
    assert source.ask('sum(rate(x{__bound__="lower"}[1h]))') == {"": 57 / 3600}
    assert source.ask('sum(rate(x{__bound__="upper"}[1h]))') == {"": math.inf}


@pytest.fixture(params=["space_saving", "misra_gries"])
def crowded(source, request):
    """It lists two large keys, and not all of its 200 small ones."""
    sketch = source.create("x", request.param, capacity=20)
    sketch.insert([f"small{n}" for n in range(200)], at=source.now - 60)
    sketch.insert(["a", "b"], [3000, 600], at=source.now - 60)
    return source


@pytest.mark.parametrize(
    "query",
    [
        KEYS,
        f"{KEYS} > 0.5",
        f"{KEYS} < 100",
        f"{KEYS} > bool 100",
        f"bottomk(1, {KEYS})",
        f"count({KEYS} > 0)",
        f"avg({KEYS})",
        f"topk(1, 1 / {KEYS})",
        f"topk(1, {KEYS} * -1)",
        f"topk by (key) (1, {KEYS})",
        f"sum(topk(1, {KEYS}) + {KEYS})",
        'sum(increase(x{key=~"small.*"}[5m]))',
        'increase(x{__bound__="upper"}[5m]) > 1',
    ],
)
def test_what_needs_unlisted_keys_is_refused(crowded, query):
    with pytest.raises(UnsupportedError, match=r"does not list every key.*topk"):
        crowded.ask(query)


def test_what_needs_only_large_keys_is_answered(crowded):
    for query, keys in [
        (f"topk(2, {KEYS})", "ab"),
        (f"{KEYS} > 100", "ab"),
        ("sum by (key) (rate(x[5m])) * 60 >= 200", "a"),
        ('topk(1, rate(x{key!="a"}[5m]) / 2)', "b"),
        ('increase(x{__bound__="lower"}[5m]) > 100', "ab"),
        (f"topk(2, {KEYS}) / scalar(sum(increase(x[5m])))", "ab"),
    ]:
        assert list(crowded.ask(query)) == [f"key={key}" for key in keys], query
        assert crowded.warnings == []
    assert crowded.ask(f"count({KEYS} > 100)") == {"": 2}
    assert crowded.ask('increase(x{key="small1"}[5m])') == {"key=small1": 0}
    assert "too small to be kept" in crowded.warnings[0]
    for query in (f"topk(10, {KEYS})", 'increase(x{__bound__="lower"}[5m]) > 1'):
        assert {"key=a", "key=b"} <= crowded.ask(query).keys()
        assert "may be missing" in crowded.warnings[0]


def test_a_burst_just_outside_the_range_does_not_hide_the_top_key(source):
    sketch = source.create("x")
    sketch.insert([f"burst{n}" for n in range(50)], [60] * 50, at=source.hour + 310)
    sketch.insert(["steady"], [10], at=source.hour + 400)
    assert source.ask("topk(1, increase(x[271s]))") == {"key=steady": 10}


def test_rows_that_overflowed_are_a_series_of_their_own(source):
    sketch = source.create("x", "kmv", labels=["p"], max_groups=2)
    for label in ["", "a", "b", "c"]:
        sketch.insert([f"user of {label}"], labels={"p": label}, at=source.now)
    form = "count by (p) (sum by (p, key) (increase(x{%s}[5m])) > 0)"
    assert source.ask(form % "") == {"": 1, "p=a": 1, "__overflow__=true": 2}
    assert "overflow" in source.warnings[0]
    assert source.ask(form % 'p="a"') == {"p=a": 1} and not source.warnings
    assert source.ask(form % 'p="b"') == {} and source.warnings
    assert source.ask('count(increase(x{p="b", __bound__="upper"}[5m]) > 0) or vector(0)')[""] >= 1


@pytest.mark.parametrize("kind", ["ddsketch", "tdigest"])
def test_histograms(source, kind):
    sketch = source.create("x", kind, labels=["p"])
    sketch.insert([10, 3000], labels={"p": "slow"}, at=source.now - 60)
    sketch.insert([0, 0, 20, 100], labels={"p": "fast"}, at=source.now - 60)
    for function, slow, fast, both in [
        ("quantile(0.99,", 3000, 100, 3000),
        ("quantile(0.5,", 10, 0, 10),
        ("fraction(0, 50,", 0.5, 0.75, 4 / 6),
        ("fraction(15, Inf,", 0.5, 0.5, 0.5),
        ("fraction(50, 15,", 0, 0, 0),
        ("avg(", 1505, 30, 3130 / 6),
        ("count(", 2 / 300, 4 / 300, 6 / 300),
        ("sum(", 3010 / 300, 120 / 300, 3130 / 300),
    ]:
        found = source.ask(f"histogram_{function} sum by (le, p) (rate(x[5m])))")
        found |= source.ask(f"histogram_{function} sum(rate(x[5m])))")
        assert found == pytest.approx({"p=slow": slow, "p=fast": fast, "": both}, rel=0.02), (
            function
        )
    assert math.isnan(source.ask("histogram_quantile(0.5, sum(rate(x[5m] offset 10m)))")[""])
    with pytest.raises(UnsupportedError, match="histogram_quantile"):
        source.ask("sum(rate(x[5m]))")


def test_a_sketch_that_cannot_stand_for_a_counter_is_refused(source):
    source.create("timeless", tiers=None)
    source.create("users", "hyperloglog")
    source.create("table", "count_min").insert(["a"], [-5], at=source.now)
    for query, words in [
        ("sum(rate(timeless[5m]))", "no window"),
        ("sum(rate(users[1h]))", r"try count\(sum by \(key\) \(increase\(users\[1h\]\)\) > 0\)"),
        ("count(sum by (key) (increase(users[1h])))", "does not list its keys"),
        ("count(sum by (key) (increase(users[1h])) > 1)", "does not list its keys"),
        ('count(increase(users{key=~"a.*"}[1h]) > 0)', "does not list its keys"),
        ("topk(3, rate(table[5m]))", "does not list its keys"),
        ("sum(rate(table[5m]))", "negative count"),
    ]:
        with pytest.raises(UnsupportedError, match=words):
            source.ask(query)
