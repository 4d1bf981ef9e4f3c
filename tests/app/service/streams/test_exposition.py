"""A stream's answers in Prometheus's text format."""

import itertools
import math
import re
import sqlite3
import time
from contextlib import closing

import pytest

from app.service.streams.exposition import label_name, label_value
from sketchcore.kinds import KINDS
from tests.support.checks import assert_problem
from tests.support.scrapes import KEYS, NAMES, PLAIN, Scraped, fill_awkward_stream

WINDOW = {"window": {"bucket_seconds": 3600, "buckets": 6}}
BY_PATH = {"labels": ["path"]}
# The busiest path is the fastest.
EVENTS = [{"path": f"/{p}", "n": 10 * (5 - p) + i % 3} for p in range(5) for i in range(3 * p + 3)]


def stream(api, events=EVENTS, **specs):
    views = {name: {"field": "n", "spec": spec} for name, spec in specs.items()}
    api.put("/v1/streams/web", json={"views": views}).raise_for_status()
    if events:
        api.post("/v1/streams/web/events", json=events).raise_for_status()


def scrape(api, **query):
    return Scraped(api.get("/v1/streams/web/metrics", params=query))


def bounds(row):
    return [row["estimate"], row["lower"], row["upper"]]


@pytest.mark.parametrize("more", [{}, WINDOW, BY_PATH, WINDOW | BY_PATH], ids=" ".join)
def test_every_kind_gives_what_its_own_routes_answer(api, more):
    stream(api, None, **{kind: {"kind": kind} | more for kind in KINDS})
    assert scrape(api).by("view", "view_up") == dict.fromkeys(KINDS, 1)
    api.post("/v1/streams/web/events", json=EVENTS).raise_for_status()
    found = scrape(api, limit=2, last=7200, q=0.5)
    levels = [("view", {}, {})]
    if "labels" in more:
        levels.append(("group", {"label_path": "/4"}, {"where": "path:/4"}))
        assert found.by("view", "view_omitted_groups") == dict.fromkeys(KINDS, 3)
    for kind, (level, labels, where) in itertools.product(KINDS, levels):
        sketch, labels = f"/v1/sketches/web:{kind}", labels | {"stream": "web", "view": kind}
        supports = api.get(sketch).json()["supports"]
        if "total" not in supports and level == "group":  # these groups tie, and go by label
            labels, where = labels | {"label_path": "/0"}, {"where": "path:/0"}

        def ask(question, sketch=sketch, where=where, **query):
            span = {"last": 7200} if "window" in more else {}
            return api.get(f"{sketch}/{question}", params=query | where | span).json()

        for question in {"total", "distinct", "f2", "sum", "mean"}.intersection(supports):
            assert found.bounds(f"{level}_{question}", **labels) == bounds(ask(question)), kind
        if "top" in supports:
            top = {row["item"]: row["upper"] for row in ask("top", k=2)["results"]}
            assert found.by("key", f"{level}_top_upper", **labels) == top, kind
        if "recover" in supports:
            counts = sorted(row["count"] for row in ask("recover")["results"])[-2:]
            assert sorted(found.by("key", f"{level}_top_lower", **labels).values()) == counts
        if "quantiles" in supports:
            median = bounds(ask("quantiles", q=0.5)["results"][0])
            assert found.bounds(f"{level}_quantile", q="0.5", **labels) == median
        if "contains" in supports:
            rate = ask("contains", item="a")["false_positive_rate"]
            assert found.one(f"{level}_false_positive_ratio", **labels) == rate > 0


def test_every_metric_of_a_view_lists_its_busiest_groups(api):
    stream(api, ms={"kind": "ddsketch"} | BY_PATH, spread={"kind": "ams"} | BY_PATH)
    found = scrape(api, limit=2, q=[0.5, 0.50, 0, "-0"])
    for name in ("group_total_estimate", "group_quantile_upper", "group_f2_lower"):
        assert found.by("label_path", name).keys() == {"/3", "/4"}
    assert found.by("q", "view_quantile_lower").keys() == {"0.0", "0.5"}
    asked = api.get("/v1/sketches/web:ms/quantiles?by=path&order=total&limit=2").json()
    assert [group["labels"]["path"] for group in asked["groups"]] == ["/4", "/3"]


def test_the_number_of_series_follows_the_formula(api):
    events = [{"path": p, "n": n} for p in range(13) for n in range(13)]
    stream(api, events, keys={"kind": "space_saving"} | BY_PATH | WINDOW)
    of_view = 7 - 1  # there are no sites
    assert len(scrape(api, limit=12).samples) == of_view + (5 + 3 * 12) + 12 * (5 + 3 * 10)
    assert len(scrape(api, limit=1).samples) == of_view + 8 + 8
    stream(api, None, more={"kind": "space_saving"} | BY_PATH)
    refused = api.get("/v1/streams/web/metrics?limit=1000")
    assert_problem(refused, 413, "too_large", f"{2 * (7 + 3005 + 35_000):,} series", "50,000")


def test_last_is_for_windows_and_where_for_views_with_the_label(api):
    stream(api, recent={"kind": "ddsketch"} | WINDOW | BY_PATH, ever={"kind": "ddsketch"})
    old = {"at": time.time() - 4 * 3600, "label": "path:/0"}
    api.post("/v1/sketches/web:recent/insert", params=old, content="1").raise_for_status()
    assert scrape(api).by("view", "view_total_lower") == {"recent": 46, "ever": 45}
    found = scrape(api, last=3600)
    assert found.by("view", "view_total_lower") == {"recent": 45, "ever": 45}
    assert found.by("view", "view_span_seconds") == {"recent": 7200}
    assert scrape(api, where="path:/1").by("view", "view_total_lower") == {"recent": 6}
    assert math.isnan(scrape(api, where="path:none", q=1).one("view_quantile_upper"))
    for query, cause in {
        "where=page:/a": "no view",
        "limit=0": "limit",
        "limit=1001": "limit",
        "q=2": "q",
        "last=0": "last",
        "by=path": "by",
    }.items():
        refused = api.get(f"/v1/streams/web/metrics?{query}")
        assert refused.status_code == 422 and cause in refused.json()["detail"]
    assert_problem(api.get("/v1/streams/other/metrics"), 404, "not_found", "no stream")


def test_overflow_and_a_void_guarantee_are_told(api):
    spec = {"kind": "ddsketch"} | BY_PATH
    stream(api, full=spec | {"max_groups": 2}, void=spec)
    api.post("/v1/sketches/web:void/delete?label=path:/1", content="40\n" * 3).raise_for_status()
    found = scrape(api)
    assert found.by("view", "view_overflowed") == {"full": 1, "void": 0}
    assert found.by("view", "view_guarantee_void") == {"full": 0, "void": 1}
    assert found.one("group_confidence_ratio", view="void", label_path="/1") == 0
    assert found.one("group_confidence_ratio", view="void", label_path="/2") == 1
    assert found.one("view_total_lower", view="full") == len(EVENTS)


def test_the_overflow_group_has_series_that_no_label_can_pass_for(api):
    events = [{"overflow": value, "n": 1} for value in ["true", "", *["late"] * 5]]
    stream(api, events, full={"kind": "count_min", "labels": ["overflow"], "max_groups": 2})
    found = scrape(api)
    assert found.one("group_total_estimate", overflow="true") == 5
    assert found.one("group_total_estimate", label_overflow="true") == 1
    assert scrape(api, limit=1).one("group_total_estimate", overflow="true") == 5


def test_bounds_are_rounded_outwards(api):
    stream(api, None, big={"kind": "count_min"})
    api.post("/v1/sketches/web:big/insert", json={"items": ["a"], "weights": [2**53 + 1]})
    assert scrape(api).bounds("view_total")[1:] == [2**53, 2**53 + 2]


def test_a_view_that_cannot_be_read_spoils_no_other(make_api, tmp_path):
    api = make_api(data_dir=tmp_path / "first")
    stream(api, **{view: {"kind": "count_min"} for view in ("damaged", "missing", "other", "well")})
    api.delete("/v1/sketches/web:missing")
    api.delete("/v1/sketches/web:other")
    api.put("/v1/sketches/web:other", json={"kind": "bloom"})
    (copy := tmp_path / "second").mkdir()
    (database := copy / "sketchd.db").write_bytes(api.get("/v1/backup").content)
    with closing(sqlite3.connect(database)) as db, db:
        db.execute(
            "UPDATE snapshots SET data = x'0102' "
            "WHERE sketch_id = (SELECT id FROM sketches WHERE name = 'web:damaged')"
        )
    found = scrape(make_api(data_dir=copy))
    causes = {each.labels["view"]: each.labels["cause"] for each in found.all("view_problem")}
    assert causes == {"damaged": "damaged", "missing": "missing", "other": "other_spec"}
    assert found.by("view", "view_up") == dict.fromkeys(causes, 0) | {"well": 1}
    assert found.by("view", "view_total_estimate") == {"well": len(EVENTS)}


def test_a_scrape_needs_the_read_scope_within_the_prefix(make_api):
    api = make_api(token="root", tokens="in read prefix=we; out read prefix=shop; w write")
    api.headers["Authorization"] = "Bearer root"
    stream(api, n={"kind": "count_min"})
    for token, status in {"in": 200, "out": 403, "w": 403, "wrong": 401}.items():
        api.headers["Authorization"] = f"Bearer {token}"
        assert api.get("/v1/streams/web/metrics").status_code == status


def test_awkward_keys_and_labels_stay_apart(api):
    fill_awkward_stream(api)
    found = Scraped(api.get("/v1/streams/odd/metrics?limit=100"))
    keys = found.by("key", "view_top_estimate", view="a")
    assert sorted(keys.values()) == list(range(1, len(KEYS) + 1))
    assert [keys[text] for text in PLAIN] == list(range(1, len(PLAIN) + 1))
    assert max(len(key.encode()) for key in keys) == 256
    assert found.by("label_user_x2e_id", "group_total_estimate", view="a") == keys
    for view, names in NAMES.items():
        assert len(found.all("group_top_lower", view=view)[0].labels) == len(names) + 3


def test_no_two_names_or_values_are_spelt_alike():
    pieces = ["_", "x", "2e", "5f", ".", "é"]
    names = {"".join(each) for n in range(1, 7) for each in itertools.product(pieces, repeat=n)}
    spelt = set(map(label_name, names))
    assert len(spelt) == len(names)
    assert all(re.fullmatch("label_[A-Za-z0-9_]+", each) for each in spelt)
    assert label_name("user_id") == "label_user_id"
    assert label_value(b"a\xff").startswith("a\\xff~")
    values = {*KEYS, *(label_value(key).encode() for key in KEYS)}  # those that mimic a spelling
    assert len(set(map(label_value, values))) == len(values)
