"""Parsing, numbers, operators and refusals."""

import math

import pytest

from app.service.promql.formats import number_text
from sketchcore import InputError, TooLargeError, UnsupportedError

ALL = "sum by (path) (increase(hits[5m]))"
FAILED = 'sum by (path) (increase(hits{key=~"5.."}[5m]))'
BY_BOTH = "sum without (key) (increase(hits[5m]))"


@pytest.fixture
def hits(source):
    sketch = source.create("hits", labels=["path", "zone"])
    for path, zone, status, count, age in [
        ("/a", "x", "200", 90, 100),
        ("/a", "y", "500", 10, 100),
        ("/b.c", "x", "200", 20, 100),
        ("/broken", "y", "503", 1, 100),
        ("", "x", "200", 4, 100),
        ("/quiet", "x", "404", 7, 1000),
    ]:
        sketch.insert([status], [count], labels={"path": path, "zone": zone}, at=source.now - age)
    return source


@pytest.mark.parametrize(
    ("query", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2^-1 * -(1+1)", -1),
        ("-7 % 3", -1),
        ("1/0", math.inf),
        ('1 < bool 2 # a "comment', 1),
        (f"scalar(sum({ALL}))", 125),
        (ALL, {"": 4, "path=/a": 100, "path=/b.c": 20, "path=/broken": 1}),
        (f"{FAILED} / {ALL} > 0", {"path=/a": 0.1, "path=/broken": 1}),
        (f"20 <= {ALL}", {"path=/a": 100, "path=/b.c": 20}),
        (f"{ALL} == {FAILED}", {"path=/broken": 1}),
        (f"({ALL} > 10) > bool 50", {"path=/a": 1, "path=/b.c": 0}),
        (
            f"{BY_BOTH} / ignoring (zone) group_left {ALL} < 1",
            {"path=/a,zone=x": 0.9, "path=/a,zone=y": 0.1},
        ),
        (
            f"{ALL} - on (path) group_right {BY_BOTH} > 0",
            {"path=/a,zone=x": 10, "path=/a,zone=y": 90},
        ),
        (f"{ALL} and {FAILED} > 5", {"path=/a": 100}),
        (f"{ALL} > 10 unless {FAILED} > 5", {"path=/b.c": 20}),
        ("sum(rate(missing[5m])) or vector(0)", {"": 0}),
        ("sum(increase(hits[5m])) or vector(0)", {"": 125}),
        (f"topk by (zone) (1, {BY_BOTH})", {"path=/a,zone=x": 90, "path=/a,zone=y": 10}),
        (f"max({ALL})", {"": 100}),
        (f"round(clamp_max({ALL} > 10, 77), 10)", {"path=/a": 80, "path=/b.c": 20}),
        ("sum(increase(hits[5m] offset 15m))", {"": 7}),
        ("sum(increase(hits[5m] @ 1799999700))", {"": 7}),
        # A series with no rows in the range is 0, wherever that can be seen.
        (f"{ALL} == 0", {"path=/quiet": 0}),
        (f"bottomk(1, {ALL})", {"path=/quiet": 0}),
        (f"topk(1, {ALL} * -1)", {"path=/quiet": 0}),
        (f"count({ALL})", {"": 5}),
        (f"count({FAILED})", {"": 2}),
        (f"avg({ALL})", {"": 25}),
        ("count(sum by (key) (increase(hits[5m])))", {"": 4}),
        ("count(sum by (key) (increase(hits[5m])) > 0)", {"": 3}),
        (f"sum by (path) (increase(hits[5m] offset 15m)) / {ALL} > 2", {"path=/quiet": math.inf}),
        (f"1 / {ALL} > 2", {"path=/quiet": math.inf}),
    ],
)
def test_operators_mean_what_they_do_in_prometheus(hits, query, expected):
    assert hits.ask(query) == expected
    assert hits.warnings == []


def test_topk_and_sort_give_series_in_order(hits):
    assert list(hits.ask(f"topk(3, {ALL})").values()) == [100, 20, 4]
    assert list(hits.ask(f"sort({ALL})").values()) == [1, 4, 20, 100]
    assert list(hits.ask(f"sort_desc({ALL})").values()) == [100, 20, 4, 1]
    assert hits.ask(f"topk(0, {ALL})") == {}


@pytest.mark.parametrize(
    ("matchers", "count"),
    [
        ('path="/a"', 100),
        ('path=""', 4),
        ('path!=""', 121),
        ('path=~"/b"', 0),
        ('path=~"/b.*"', 21),
        ('path=~"/a|/b.*", zone!="y"', 110),
        (r'path=~"(/a|/b\\.c)"', 120),
        (r"path=~`/b\.c|`", 24),
        (r'path=~"\\Q/b.c\\E"', 20),
        (r"path='\x2f\141'", 100),
        ('path!~"/a|/b.c"', 5),
        ('path=~"/a|/b.c", path="/a"', 100),
        ('"path"="/a", job=""', 100),
        ('job="x"', None),
        ('key="500"', 10),
        ('key=~"500|503", key!="503"', 10),
        ('key="500", key="503"', 0),
        ('key!~"2.."', 11),
    ],
)
def test_matchers(hits, matchers, count):
    assert hits.ask(f"sum(increase(hits{{{matchers}}}[5m]))").get("") == count


def test_any_name_and_label_can_be_written(source):
    sketch = source.create("my-sketch.1", labels=["key", "user.id"])
    sketch.insert(["k", b"\xff"], labels={"key": "own", "user.id": "é"}, at=source.now)
    expected = {f"exported_key=own,key={key},user.id=é": 1 for key in ("k", r"\xff")}
    assert source.ask('increase({"my-sketch.1", exported_key="own"}[5m])') == expected
    query = r'sum by ("user.id") (increase({__name__="my-sketch.1", "user.id"="\u00e9"}[5m]))'
    assert source.ask(query) == {"user.id=é": 2}


@pytest.mark.parametrize(
    ("query", "error", "words"),
    [
        ("hits", UnsupportedError, r"sum\(increase\(hits\[5m\]\)\)"),
        ("sum(hits)", UnsupportedError, "rate or increase"),
        ("irate(hits[5m])", UnsupportedError, "irate cannot .* try rate"),
        ("stddev(rate(hits[5m]))", UnsupportedError, "stddev cannot"),
        ("max_over_time(rate(hits[5m])[1h:])", UnsupportedError, "max_over_time cannot"),
        ("rate(hits[1h:5m])", UnsupportedError, "subquery"),
        ('rate({__name__=~"h.*"}[5m])', UnsupportedError, "names one sketch"),
        ('rate(hits{__bound__!="lower"}[5m])', UnsupportedError, "a bound is"),
        ('rate(hits{a="b" or c="d"}[5m])', UnsupportedError, "inside braces"),
        ("histogram_avg(rate(hits[5m]))", UnsupportedError, "no histogram"),
        ("histogram_avg(avg(rate(hits[5m])))", UnsupportedError, "nothing but sum"),
        ("histogram_quantile(99, rate(hits[5m]))", UnsupportedError, "from 0 to 1"),
        (f"{BY_BOTH} / on (path) {ALL}", UnsupportedError, "group_left"),
        (f"{ALL} / on (path) {BY_BOTH}", UnsupportedError, "duplicate series"),
        ('rate(hits{path=~"a)|(b"}[5m])', InputError, "RE2"),
        (r'rate(hits{path=~"\d"}[5m])', InputError, "escape"),
        ('rate(hits{path="a}[5m])', InputError, "unterminated"),
        ("rate(hits[5m] @ 1e18)", InputError, "out of bounds"),
        ("rate(hits[99999999y])", InputError, "out of bounds"),
        ("-" * 201 + "hits", TooLargeError, "operators"),
        ("+".join(f"rate(hits[{n}m])" for n in range(1, 34)), TooLargeError, "selectors"),
    ],
    ids=lambda value: str(value)[:30],
)
def test_a_refusal_names_its_cause(hits, query, error, words):
    with pytest.raises(error, match=words):
        hits.ask(query)


def test_the_deepest_queries_are_answered(hits):
    assert hits.ask("(" * 200 + "1" + ")" * 200) == 1
    assert hits.ask("time()" + "+1" * 199, at=1) == 200
    assert hits.ask("sum(" * 198 + "increase(hits[5m])" + ")" * 198) == {"": 125}
    assert hits.ask("abs(" * 197 + "sum(increase(hits[5m]))" + ")" * 197) == {"": 125}


def test_arithmetic_keeps_a_bound_a_bound_or_is_refused(hits):
    forms = {
        "L": 'sum(increase(hits{__bound__="lower"}[5m]))',
        "U": 'sum(increase(hits{__bound__="upper"}[5m]))',
        "E": "sum(increase(hits[5m]))",
    }
    for taken in ("L / U", "U - L", "L + L", "100 * L / U", "1 - U / L + L", "-U + L", "L > U / 2"):
        assert hits.ask(taken.translate(str.maketrans(forms)))
    for refused in ("L / L", "U - U", "L + U", "L / E", "-L + L", "L * -1 + L", "(L - U) / U"):
        with pytest.raises(UnsupportedError, match="no bound"):
            hits.ask(refused.translate(str.maketrans(forms)))


def test_numbers_are_written_as_prometheus_writes_them():
    numbers = [1.0, -0.5, 1e-5, 1e-7, 1e20, 1e21, math.inf, -math.inf, math.nan]
    texts = ["1", "-0.5", "0.00001", "1e-07", "1" + "0" * 20, "1e+21", "+Inf", "-Inf", "NaN"]
    assert list(map(number_text, numbers)) == texts
