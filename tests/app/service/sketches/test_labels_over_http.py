"""Labelled writes, `where` and `by`, beside plain sketches of the same rows."""

import base64
import random
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pytest

import sketchcore
from app.ledger.log import Count, WithinSize, decode_entry, encode_entry
from sketchcore.core.keys import Batch
from sketchcore.groups.labels import label
from tests.support.checks import assert_problem

S = "/v1/sketches/s"
LABELS = {"labels": ["page", "country"]}
WINDOW = {"bucket_seconds": 86400, "buckets": 3}
QUESTIONS = {
    "total": ({"kind": "count_min"}, {}),
    "distinct": ({"kind": "hyperloglog"}, {}),
    "f2": ({"kind": "count_sketch"}, {}),
    "top": ({"kind": "space_saving"}, {"k": 2}),
    "quantiles": ({"kind": "ddsketch"}, {"q": [0.1, 0.5]}),
    "recover": ({"kind": "sparse_recovery"}, {}),
    "query": ({"kind": "count_min"}, {"item": ["1", "2"]}),
    "contains": ({"kind": "bloom"}, {"item": ["3", "9"]}),
    "series": ({"kind": "count_min", "window": WINDOW}, {"item": "2"}),
}
ROWS = [
    ("1", "/a", "NO"),
    ("2", "/a", "NO"),
    ("2", "/a", "SE"),
    ("3", "/b:c", "NO"),
    ("2", "/a", "NO"),
    ("3", "", "SE"),
    ("4", "/b:c", "SE"),
]


def fill(api, name, spec, rows=ROWS):
    api.put(f"/v1/sketches/{name}", json=spec).raise_for_status()
    items, pages, countries = map(list, zip(*rows, strict=True))
    labels = {"labels": {"page": pages, "country": countries}} if "labels" in spec else {}
    api.post(f"/v1/sketches/{name}/insert", json={"items": items} | labels).raise_for_status()


def get(api, question, name="s", **parameters):
    return api.get(f"/v1/sketches/{name}/{question}", params=parameters).raise_for_status().json()


def totals(api, **parameters):
    groups = get(api, "total", **{"by": "page"} | parameters)["groups"]
    return [(*group["labels"].values(), group["estimate"]) for group in groups]


@pytest.mark.parametrize("window", [{}, {"window": WINDOW}], ids=["plain", "window"])
@pytest.mark.parametrize("question", QUESTIONS)
def test_each_answer_is_that_of_a_plain_sketch_of_its_rows(api, question, window):
    spec, asked = QUESTIONS[question]
    fill(api, "s", spec | window | LABELS)
    fill(api, "all", spec | window)
    assert get(api, question, **asked) == get(api, question, "all", **asked)
    listed = get(api, question, by="page", **asked)
    groups = listed.pop("groups")
    assert listed.pop("group_count") == len(groups) == 3
    assert listed == get(api, question, "all", **asked)
    for number, group in enumerate(groups):
        page, name = group.pop("labels")["page"], f"p{number}"
        fill(api, name, spec | window, [row for row in ROWS if row[1] == page])
        alone = get(api, question, name, **asked)
        assert get(api, question, where=f"page:{page}", **asked) == alone
        assert group.items() <= alone.items() and alone.keys() - group.keys() <= {"from", "to"}
        exported = api.get(f"{S}/export", params={"where": f"page:{page}"})
        assert exported.content == api.get(f"/v1/sketches/{name}/export").content


def test_values_of_one_label_are_alternatives_and_labels_narrow(api):
    fill(api, "s", {"kind": "count_min"} | LABELS)
    assert get(api, "total", where=["page:/a", "page:"])["estimate"] == 5
    assert get(api, "total", where=["page:/a", "page:", "country:SE"])["estimate"] == 2
    assert get(api, "total", where="page:/never")["estimate"] == 0
    assert totals(api, where="country:SE") == [("", 1), ("/a", 1), ("/b:c", 1)]


def test_groups_are_ranked_and_paged(api):
    fill(api, "s", {"kind": "count_min"} | LABELS)
    assert totals(api) == [("/a", 4), ("/b:c", 2), ("", 1)]
    assert totals(api, order="labels") == [("", 1), ("/a", 4), ("/b:c", 2)]
    assert totals(api, limit=1, offset=1) == [("/b:c", 2)]
    assert totals(api, by=["country", "page"], limit=1) == [("NO", "/a", 3)]
    assert get(api, "total", by=["page", "country"], limit=0)["group_count"] == 5


def test_every_way_of_writing_labels_and_of_deleting_them(api):
    api.put(S, json={"kind": "count_min"} | LABELS)
    api.post(f"{S}/insert?label=page:/a:b&label=country:NO", content="x\ny\n").raise_for_status()
    both = {"items": ["x"], "weights": [5], "labels": {"page": 7}}
    api.post(f"{S}/insert?label=country:NO", json=both).raise_for_status()
    write = {"name": "s", "items": ["x", "y"], "labels": {"page": ["7", "/c"], "country": "SE"}}
    assert api.post("/v1/batch", json={"writes": [write]}).json() == {"applied": [2]}
    assert totals(api) == [("7", 6), ("/a:b", 2), ("/c", 1)]
    api.post("/v1/batch", json={"writes": [write | {"delete": True}]}).raise_for_status()
    api.post(f"{S}/delete?label=page:/a:b&label=country:NO", content="x\ny\n").raise_for_status()
    assert totals(api) == [("7", 5)]
    reply = api.post(f"{S}/insert?label=page:new&label=country:NO&estimate=true", content="x")
    assert reply.json()["results"][0]["estimate"] == 1


def test_a_value_that_is_not_utf8_keeps_its_bytes(api):
    api.put(S, json={"kind": "count_min"} | LABELS)
    odd = {"page": base64.b64encode(b"\xff").decode()}
    api.post(f"{S}/insert?label=page:%FF&label=country:NO", content="x").raise_for_status()
    api.post(f"{S}/insert", json={"items": [1], "labels": {"country": "NO"}, "labels_base64": odd})
    assert api.get(f"{S}/total?where=page:%FF").json()["estimate"] == 2
    assert api.get(f"{S}/total?where=page:%FE").json()["estimate"] == 0
    [group] = get(api, "total", by=["page", "country"])["groups"]
    assert (group["labels"], group["labels_base64"]) == ({"country": "NO"}, odd)


@pytest.mark.parametrize(
    ("labels", "status", "words"),
    [
        (None, 422, "give the label 'page'"),
        ({"page": "/a"}, 422, "give the label 'country'"),
        ({"page": "/a", "country": "NO", "city": "Oslo"}, 422, "no label 'city'"),
        ({"page": ["/a"], "country": "NO"}, 422, "2 rows but 1 values"),
        ({"page": ["/a", None], "country": "NO"}, 422, "position 1"),
        ({"page": 1.5, "country": "NO"}, 422, "'page'"),
        ({"page": True, "country": "NO"}, 422, "'page'"),
        ({"page": {"a": 1, "b": 2}, "country": "NO"}, 422, "'page'"),
        ({"page": "x" * 8193, "country": "NO"}, 413, "8192"),
        (["page"], 422, "labels is an object"),
    ],
)
def test_bad_labels_are_refused_and_nothing_is_counted(api, labels, status, words):
    api.put(S, json={"kind": "count_min"} | LABELS)
    refused = api.post(f"{S}/insert", json={"items": ["a", "b"], "labels": labels})
    assert_problem(refused, status, "too_large" if status == 413 else "invalid_input", words)
    assert get(api, "total")["estimate"] == 0


def test_labels_and_their_parameters_are_never_ignored(api):
    fill(api, "s", {"kind": "count_min"} | LABELS)
    hits, labelled = "/v1/sketches/hits", {"items": ["a"], "labels": {"page": "/a"}}
    assert_problem(api.post(f"{hits}/insert", json=labelled), 400, "unsupported", "labels")
    for parameter in ("by=page", "where=page:/a"):
        assert_problem(api.get(f"{hits}/total?{parameter}"), 400, "unsupported", "labels")
    for parameter, words in {
        "by=city": "no label 'city'",
        "where=city:Oslo": "no label 'city'",
        "where=page": "page:/a",
        "limit=3": "give by too",
        "by=page&order=size": "order",
    }.items():
        assert_problem(api.get(f"{S}/total?{parameter}"), 422, "invalid_input", words)
    assert_problem(api.get(f"{S}/export?by=page"), 422, "invalid_input", "by")
    assert_problem(api.post(f"{S}/query", json=labelled), 422, "invalid_input", "where")
    twice = api.post(f"{S}/insert?label=page:/b", json=labelled)
    assert_problem(twice, 422, "invalid_input", "twice")
    assert get(api, "total", "hits")["estimate"] == 0


def test_a_reply_has_a_limit(api):
    fill(api, "s", {"kind": "space_saving"} | LABELS)
    assert_problem(api.get(f"{S}/top?by=page&k=500000"), 413, "too_large", "1,000,000")
    assert len(get(api, "top", by="page", k=1000, limit=10**9)["groups"]) == 3


def test_merged_and_compared_sketches_take_where_and_by(api):
    for name, rows in {"s1": ROWS[:3], "s2": ROWS[3:], "whole": ROWS}.items():
        fill(api, name, {"kind": "kmv"} | LABELS, rows)
    asked = {"by": "page", "where": "country:NO"}
    merged = api.get("/v1/merged/distinct", params={"prefix": "s"} | asked)
    assert merged.json() == get(api, "distinct", "whole", **asked)
    pair = {"left": "s1", "right": "s2", "measure": "union"}
    assert api.post("/v1/compare", json=pair).json()["estimate"] == 4
    assert api.post("/v1/compare?where=page:/a", json=pair).json()["estimate"] == 2
    theta = [
        api.get(f"/v1/{of}format=theta").content
        for of in ("sketches/whole/export?", "merged/export?prefix=s&")
    ]
    assert theta[0] == theta[1]


def test_past_max_groups_bounds_hold_and_answers_and_a_metric_say_so(api):
    fill(api, "s", {"kind": "count_min", "max_groups": 2} | LABELS, ROWS[:3])
    assert "warning" not in get(api, "total")
    assert "\nsketchd_overflowed_sketches 0.0" in api.get("/metrics").text
    fill(api, "s", {"kind": "count_min", "max_groups": 2} | LABELS, ROWS[3:])
    assert "\nsketchd_overflowed_sketches 1.0" in api.get("/metrics").text
    whole, lost = get(api, "total", by="page"), get(api, "total", where="page:/b:c")
    assert (whole["lower"], whole["upper"], whole["group_count"]) == (7, 7, 2)
    assert lost["lower"] <= 2 <= lost["upper"]
    assert all("overflow group" in each["warning"] for each in (whole, lost, *whole["groups"]))


@pytest.mark.parametrize("window", [{}, {"window": WINDOW}], ids=["plain", "window"])
@pytest.mark.parametrize("path", [S, "/v1/merged"])
def test_the_overflow_group_heads_every_list(api, path, window):
    fill(api, "s", {"kind": "count_min", "max_groups": 2} | LABELS | window, ROWS)
    query = {"by": "page"} | ({} if path == S else {"prefix": "s"})
    spilled, known = api.get(f"{path}/total", params=query).json()["groups"]
    assert (spilled["labels"], spilled["overflow"]) == ({"page": None}, True)
    assert (spilled["estimate"], known["estimate"], "overflow" in known) == (3, 4, False)
    found = api.get(f"{path}/query", params=query | {"item": "3", "limit": 1}).json()
    assert [(g["results"][0]["estimate"], g["total"]) for g in found["groups"]] == [(2, 3)]


@pytest.mark.parametrize("window", [{}, {"window": WINDOW}], ids=["plain", "window"])
@pytest.mark.parametrize(
    ("spec", "form"),
    [
        ({"kind": "bloom"}, "sketchcore"),
        ({"kind": "kmv"}, "theta"),
        ({"kind": "hyperloglog", "hash": "datasketches"}, "hll"),
    ],
)
def test_groups_that_may_lack_rows_are_not_exported(api, spec, form, window):
    fill(api, "s", spec | {"max_groups": 2} | LABELS | window, ROWS)
    for path in (f"{S}/export?format={form}", f"/v1/merged/export?prefix=s&format={form}"):
        for where in ("page:/b:c", "page:/a"):
            assert_problem(api.get(f"{path}&where={where}"), 413, "too_large", "max_groups")
        assert api.get(f"{path}&where=page:/a&where=country:NO").is_success
        assert api.get(path).is_success


@pytest.mark.parametrize(("left", "right"), [("s", "whole"), ("whole", "s")])
def test_groups_that_may_lack_rows_are_compared_with_wider_bounds(api, left, right):
    fill(api, "s", {"kind": "kmv", "max_groups": 2} | LABELS, ROWS)
    fill(api, "whole", {"kind": "kmv"} | LABELS, ROWS)
    body = {"left": left, "right": right, "measure": "intersection"}
    found = api.post("/v1/compare?where=page:/b:c", json=body).json()
    truth = api.get("/v1/sketches/whole/distinct?where=page:/b:c").json()["estimate"]
    assert found["lower"] < truth <= found["upper"] and "overflow group" in found["warning"]
    assert api.post("/v1/compare", json=body).json()["estimate"] == 4


@pytest.mark.long
@pytest.mark.parametrize("window", [{}, {"window": WINDOW}], ids=["plain", "window"])
def test_a_restart_with_another_size_limit_replays_to_the_same_groups(spawn, window):
    spec = {"kind": "count_min", "width": 64, "depth": 2, "labels": ["page"]} | window
    server = spawn("data", "--max-sketch-bytes", "20000")
    httpx.put(f"{server.url}{S}", json=spec).raise_for_status()
    for start in range(0, 1200, 300):
        pages = list(range(start, start + 300))
        body = {"items": ["a"] * 300, "labels": {"page": pages}}
        httpx.post(f"{server.url}{S}/insert", json=body).raise_for_status()
    before = httpx.get(f"{server.url}{S}/export").content
    sketch = sketchcore.from_bytes(before, max_bytes=20000)
    assert sketch.has_overflowed and sketch.total().estimate == 1200
    server.kill()
    assert httpx.get(f"{spawn('data').url}{S}/export").content == before


def test_small_labelled_writes_that_share_a_commit_keep_their_own_labels(api):
    api.put(S, json={"kind": "count_min"} | LABELS)
    chance, expected = random.Random(1), sketchcore.create({"kind": "count_min"} | LABELS)
    writes = []
    for _ in range(300):
        items = [str(chance.randrange(9)) for _ in range(chance.randrange(4))]
        pages = [chance.choice(["", "/a", "/bb"]) for _ in items]
        labels = {"page": chance.choice([pages, "/c"]), "country": chance.choice(["NO", "SE"])}
        writes.append({"items": items, "labels": dict(chance.sample(list(labels.items()), 2))})
        expected.insert(items, labels=labels)
    with ThreadPoolExecutor(16) as threads:
        for reply in threads.map(lambda body: api.post(f"{S}/insert", json=body), writes):
            reply.raise_for_status()
    assert api.get(f"{S}/export").content == expected.to_bytes()


def test_a_logged_operation_reads_back_with_its_labels():
    spec = {"kind": "count_min", "window": WINDOW} | LABELS
    bucket = int(time.time() // 86400)
    operations = [
        WithinSize(Count(label(rows, {"page": pages, "country": b"\xff"}), delete, bucket), 10**6)
        for rows, pages, delete in [
            (Batch.of(["a", "", "c"], [3, 1, 2]), ["/a", "", "/a"], False),
            (Batch.of_lines("a\n\nb\n"), "/lone", False),
            (Batch.of(["a"]), ["/a"], True),
        ]
    ]
    direct, replayed = sketchcore.create(spec), sketchcore.create(spec)
    for written, read in zip(operations, decode_entry(encode_entry(operations)), strict=True):
        written.apply(direct)
        read.apply(replayed)
    assert replayed == direct and replayed.total().estimate == 7 and replayed.size_limit == 10**6


def test_replicas_follow_each_others_labelled_writes(make_api, database_url):
    first, second = (make_api(database_url=database_url) for _ in range(2))
    fill(first, "s", {"kind": "count_min"} | LABELS, ROWS[:3])
    fill(second, "s", {"kind": "count_min"} | LABELS, ROWS[3:])
    assert totals(first) == totals(second) == [("/a", 4), ("/b:c", 2), ("", 1)]


def test_conditions_choose_the_same_groups_as_their_values(api):
    for name in ("s", "s2"):
        fill(api, name, {"kind": "kmv"} | LABELS)
    conditions, values = ["page~^/b:", "country!=SE"], ["page:/b:c", "country:NO"]
    for path, more in [
        (f"{S}/distinct", {"by": "page"}),
        (f"{S}/export", {}),
        ("/v1/merged/distinct", {"prefix": "s"}),
        ("/v1/merged/export", {"prefix": "s"}),
    ]:
        ours, theirs = (api.get(path, params=more | {"where": w}) for w in (conditions, values))
        assert ours.raise_for_status().content == theirs.content
    for where, words in {"page~(": "RE2", "page>a": "a number", "city!=a:b": "'city'"}.items():
        refused = api.get(f"{S}/distinct", params={"where": where})
        assert refused.status_code == 422 and words in refused.json()["detail"]
