"""Streams: their definitions, and events counted in every view or in none."""

import base64
import configparser
import gzip
import io
import json
import time
from concurrent.futures import ThreadPoolExecutor

import httpx
import pyarrow
import pytest

import sketchcore
from benchmarks.release import LATEST
from tests.support.checks import assert_problem
from tests.support.paths import ROOT
from tests.support.release import release
from tests.support.scrapes import Scraped

WEB = "/v1/streams/web"
HOURS = {"bucket_seconds": 3600, "buckets": 6}
VIEWS = {
    "pages": {"field": "path", "spec": {"kind": "space_saving"}},
    "bytes": {"field": "client", "weight": "size", "spec": {"kind": "count_min", "track": 100}},
    "users": {"field": "user.id", "spec": {"kind": "hyperloglog", "labels": ["path"]}},
    "latency": {
        "field": "ms",
        "where": {"status": [200, 304]},
        "spec": {"kind": "ddsketch", "labels": ["path"]},
    },
}
EVENTS = [
    {"path": "/a", "client": "x", "size": 5, "user": {"id": 7}, "ms": 1.5, "status": 200},
    {"path": "/a", "client": "y", "size": 2, "user": {"id": 8}, "ms": 9.0, "status": 500},
    {"path": "/b", "client": "x", "size": 1, "user": None, "ms": 3.0, "status": 304},
    {"path": None, "client": None, "size": None, "user": {"id": 9}, "ms": None, "status": 200},
]
APPLIED = {"pages": 3, "bytes": 3, "users": 3, "latency": 2}
PAGES = {"views": {"pages": VIEWS["pages"]}}


def lines(events):
    return "".join(f"{each if isinstance(each, str) else json.dumps(each)}\n" for each in events)


def arrow(events):
    table, sink = pyarrow.Table.from_pylist(events), io.BytesIO()
    with pyarrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue()


def post(api, events, query="", **options):
    return api.post(f"{WEB}/events{query}", content=lines(events), **options)


def exports(api, views=VIEWS):
    return {view: api.get(f"/v1/sketches/web:{view}/export").content for view in views}


def total(api, view="pages", **query):
    return api.get(f"/v1/sketches/web:{view}/total", params=query).json()["estimate"]


def expected():
    made = {name: sketchcore.create(view["spec"]) for name, view in VIEWS.items()}
    made["pages"].insert(["/a", "/a", "/b"])
    made["bytes"].insert(["x", "y", "x"], [5, 2, 1])
    made["users"].insert([7, 8, 9], labels={"path": ["/a", "/a", ""]})
    made["latency"].insert([1.5, 3], labels={"path": ["/a", "/b"]})
    return {name: sketch.to_bytes() for name, sketch in made.items()}


@pytest.fixture
def web(api):
    assert api.put(WEB, json={"views": VIEWS}).status_code == 201
    return api


BODIES = {
    "lines": (lines(EVENTS), "application/x-ndjson"),
    "lines called JSON": (lines(EVENTS), "application/json"),
    "lines from curl": (lines(EVENTS), "application/x-www-form-urlencoded"),
    "gzip": (gzip.compress(lines(EVENTS).encode()), "application/x-ndjson"),
    "UTF-16": (lines(EVENTS).encode("utf-16"), "text/plain"),
    "array": (json.dumps(EVENTS), "application/json"),
    "indented array": (json.dumps(EVENTS, indent=2), "application/x-ndjson"),
    "indented objects": (lines(json.dumps(each, indent=2) for each in EVENTS), ""),
    "objects run together": ("".join(map(json.dumps, EVENTS)), "application/json"),
    "arrow": (arrow(EVENTS), ""),
}


@pytest.mark.parametrize("form", BODIES)
def test_each_form_of_body_fills_the_views_as_inserts_would(web, form):
    body, content_type = BODIES[form]
    reply = web.post(f"{WEB}/events", content=body, headers={"Content-Type": content_type})
    assert reply.json() == {"applied": 4, "skipped": 0, "views": APPLIED}
    assert exports(web) == expected()


@pytest.mark.parametrize("content_type", ["text/csv", "text/plain"])
def test_csv_has_a_header_and_an_empty_cell_is_absent(web, content_type):
    rows = ["/a,x,5,7,1.5,200", "/a,y,2,8,9,500", "/b,x,1,,3,304", ",,,9,,200"]
    body = lines(["path,client,size,user.id,ms,status", *rows])
    reply = web.post(f"{WEB}/events", content=body, headers={"Content-Type": content_type})
    assert reply.json() == {"applied": 4, "skipped": 0, "views": APPLIED}
    assert exports(web) == expected()


def test_one_object_no_events_and_a_body_that_is_no_events(web):
    assert web.post(f"{WEB}/events", json=EVENTS[0]).json()["views"] == dict.fromkeys(VIEWS, 1)
    for empty in ("", "[]", "\n"):
        assert web.post(f"{WEB}/events", content=empty).json()["applied"] == 0
    for other in ("home\ncart\n", "a,b\n1,2\n", "[1, 2]", '[{"path": "/a"}', "path=/a"):
        assert web.post(f"{WEB}/events", content=other).status_code in (400, 422), other
    assert total(web) == 1


BAD = {
    "malformed": ('{"path": "/cut', ["line 3"]),
    "number": (EVENTS[0] | {"ms": "slow"}, ["line 3", "field 'ms'", "slow"]),
    "weight": (EVENTS[0] | {"size": 1.5}, ["line 3", "field 'size'"]),
    "too_large": (EVENTS[0] | {"client": "x" * 9000}, ["line 3", "field 'client'"]),
}


@pytest.mark.parametrize("cause", BAD)
def test_a_bad_event_refuses_all_or_is_left_out_of_every_view(web, cause):
    bad, words = BAD[cause]
    events, before = [*EVENTS[:2], bad, *EVENTS[2:]], exports(web)
    assert_problem(post(web, events), 422, "invalid_input", *words, "on_error=skip")
    assert exports(web) == before
    reply = post(web, events, "?on_error=skip").json()
    [reason] = reply.pop("reasons")
    assert reply == {"applied": 4, "skipped": 1, "views": APPLIED}
    assert (reason["cause"], reason["count"]) == (cause, 1)
    assert all(word in reason["first"] for word in words)
    assert exports(web) == expected()
    metrics = web.get("/metrics").text
    assert f'sketchd_skipped_events_total{{cause="{cause}"}} 1.0' in metrics
    assert "sketchd_events_total 4.0" in metrics


def test_what_a_views_sketch_would_refuse_is_a_bad_event(api):
    short = {"field": "k", "spec": {"kind": "sparse_recovery", "max_key_bytes": 4}}
    view = {"field": "k", "weight": "w", "spec": {"kind": "space_saving"}}
    api.put(WEB, json={"views": {"pages": view, "short": short}}).raise_for_status()
    events = [{"k": "a", "w": 2}, {"k": "a", "w": -1}, {"k": "longer", "w": 1}, {"k": {}, "w": 1}]
    reply = post(api, events, "?on_error=skip").json()
    assert (reply["applied"], reply["skipped"], total(api)) == (1, 3, 2)


def test_a_byte_that_is_not_text_costs_only_its_event(web):
    body = b'{"path": "/a"}\n{"path": "/\xff"}\n{"path": "/b"}\n'
    reply = web.post(f"{WEB}/events?on_error=skip", content=body).json()
    assert (reply["applied"], reply["skipped"], total(web)) == (2, 1, 2)


def test_a_refusal_by_the_last_view_leaves_the_others_as_they_were(web):
    full = {"items": ["x"], "weights": [2**63 - 1]}
    web.post("/v1/sketches/web:bytes/insert", json=full).raise_for_status()
    before = exports(web)
    assert_problem(post(web, EVENTS), 422, "overflow", "'bytes'")
    assert exports(web) == before


def test_each_event_goes_to_its_own_bucket_and_one_too_far_ahead_is_bad(api):
    views = {
        "all": VIEWS["pages"],
        "pages": {"field": "path", "spec": {"kind": "count_min", "window": HOURS}},
    }
    api.put(WEB, json={"time": "ts", "views": views}).raise_for_status()
    hour = int(time.time()) // 3600 * 3600
    iso = time.strftime("%Y-%m-%dT%H:%M:%SZ", time.gmtime(hour - 7200))
    times = [hour, iso, hour - 36000, hour - 7199.5, hour + 86400, None, "yesterday"]
    events = [{"path": "/a", "ts": each} for each in times]
    assert_problem(
        post(api, events[:5]), 422, "invalid_input", "line 5", "'ts'", "outside the window"
    )
    assert total(api, "all") == 0
    reply = post(api, events, "?on_error=skip").json()
    assert (reply["applied"], reply["skipped"], reply["views"]) == (4, 3, {"all": 4, "pages": 3})
    assert {each["cause"]: each["count"] for each in reply["reasons"]} == {"time": 2, "window": 1}
    assert (total(api, to=hour - 3600), total(api, **{"from": hour})) == (2, 1)


def test_without_a_time_it_is_now(api):
    view = {"field": "path", "spec": {"kind": "count_min", "window": HOURS}}
    api.put(WEB, json={"views": {"pages": view}}).raise_for_status()
    post(api, [{"path": "/a", "ts": 5}]).raise_for_status()
    assert total(api, last=60) == 1


def test_a_repeat_gets_its_first_reply_whatever_became_of_the_stream(api):
    api.put(WEB, json=PAGES)
    events, once = [{"path": "/a", "ms": "slow"}], {"Idempotency-Key": "k"}
    first = post(api, events, headers=once).json()
    api.put(WEB, json={"views": {"ms": {"field": "ms", "spec": {"kind": "ddsketch"}}}})
    assert post(api, events).status_code == 422
    assert post(api, events, headers=once).json() == first and total(api) == 1
    assert_problem(post(api, EVENTS, headers=once), 422, "idempotency_key_reused")
    assert "sketchd_events_total 1.0" in api.get("/metrics").text


def test_put_adds_views_and_changes_none(api):
    described = api.put(WEB, json=PAGES).json()
    assert described["views"]["pages"]["spec"] == api.get("/v1/sketches/web:pages").json()["spec"]
    post(api, EVENTS)
    again = api.put(WEB, json=described)
    assert (again.status_code, again.json(), api.get(WEB).json()) == (200, described, described)
    grown = api.put(WEB, json={"views": {"users": VIEWS["users"]}})
    assert (grown.status_code, list(grown.json()["views"])) == (200, ["pages", "users"])
    changed = {"bytes": VIEWS["bytes"], "pages": VIEWS["pages"] | {"field": "url"}}
    assert_problem(api.put(WEB, json={"views": changed}), 409, "conflict", "'pages'", "field")
    assert_problem(api.put(WEB, json=PAGES | {"time": "ts"}), 409, "conflict", "time")
    assert api.get(WEB).json()["views"] == grown.json()["views"] and total(api) == 3
    assert api.get("/v1/sketches/web:bytes").status_code == 404


@pytest.mark.parametrize(
    ("definition", "words"),
    [
        ({}, "views"),
        ({"views": {}}, "views"),
        ({"views": {"a:b": VIEWS["pages"]}}, "views.a:b"),
        ({"views": {"a": {"field": "f"}}}, "views.a.spec"),
        ({"views": {"a": {"field": "f", "spec": {"kind": "x"}}}}, "views.a.spec: kind"),
        ({"views": {"a": VIEWS["pages"] | {"filter": {}}}}, "views.a.filter"),
        ({"views": {"a": VIEWS["pages"] | {"where": {"f": None}}}}, "views.a.where"),
        ({"views": {f"v{n}": VIEWS["pages"] for n in range(65)}}, "64"),
        ({"views": {"a": VIEWS["pages"] | {"field": "a." * 40}}}, "32 steps"),
        (PAGES | {"timezone": "UTC"}, '"time"'),
        (PAGES | {"time": "ts", "timezone": "Mars"}, "timezone Mars"),
    ],
)
def test_a_bad_definition_creates_nothing(api, definition, words):
    assert_problem(api.put(WEB, json=definition), 422, "invalid_spec", words)
    assert api.get("/v1/streams").json() == {"streams": [], "next": None}
    assert len(api.get("/v1/sketches").json()["sketches"]) == 1


def test_a_sketch_in_the_way_refuses_the_whole_stream(api):
    api.put("/v1/sketches/web:users", json={"kind": "kmv"})
    assert_problem(api.put(WEB, json={"views": VIEWS}), 409, "incompatible", "web:users")
    assert api.get(WEB).status_code == api.get("/v1/sketches/web:pages").status_code == 404


def test_a_view_takes_over_no_sketch(api):
    api.put("/v1/sketches/web:users", json=VIEWS["users"]["spec"]).raise_for_status()
    assert_problem(api.put(WEB, json={"views": VIEWS}), 409, "conflict", "web:users")
    assert api.get(WEB).status_code == api.get("/v1/sketches/web:pages").status_code == 404
    api.put(WEB, json=PAGES).raise_for_status()
    assert_problem(api.put(WEB, json={"views": VIEWS}), 409, "conflict", "web:users")
    api.delete(WEB).raise_for_status()
    assert api.get("/v1/sketches/web:users").is_success


@pytest.mark.parametrize("dropped", [WEB, f"{WEB}/views/users"])
def test_a_drop_leaves_another_sketch_that_has_a_views_name(web, dropped):
    web.delete("/v1/sketches/web:users").raise_for_status()
    web.put("/v1/sketches/web:users", json={"kind": "kmv"}).raise_for_status()
    web.delete(dropped).raise_for_status()
    assert web.get("/v1/sketches/web:users").is_success


@pytest.mark.long
def test_a_drop_leaves_a_sketch_that_the_last_release_took_over(make_api, tmp_path):
    with (
        release(LATEST).server(tmp_path / "old") as server,
        httpx.Client(base_url=server.url) as old,
    ):
        old.put("/v1/sketches/web:pages", json=VIEWS["pages"]["spec"]).raise_for_status()
        old.put(WEB, json={"views": VIEWS}).raise_for_status()
        post(old, EVENTS).raise_for_status()
    api = make_api(data_dir=tmp_path / "old")
    assert exports(api) == expected() and "never_seen" not in api.get(WEB).json()
    api.delete(WEB).raise_for_status()
    assert [each["name"] for each in api.get("/v1/sketches").json()["sketches"]] == ["web:pages"]


def never_seen(api):
    """By the description, with which the metrics must agree."""
    fields = api.get(WEB).json().get("never_seen", [])
    assert set(Scraped(api.get(f"{WEB}/metrics")).by("field", "view_never_seen")) == set(fields)
    return fields


@pytest.mark.parametrize("storage", ["sqlite", "replicas"])
def test_fields_that_were_never_seen_are_shown(make_api, request, storage):
    url = {"database_url": request.getfixturevalue("database_url")} if storage != "sqlite" else {}
    api = make_api(**url)
    other = make_api(**url) if url else api
    views = {
        "pages": {"field": "path", "spec": {"kind": "kmv", "labels": ["contry"], "window": HOURS}},
        "users": {"field": "userid", "spec": {"kind": "hyperloglog", "labels": ["path"]}},
        "bytes": VIEWS["pages"] | {"weight": "bytes", "where": {"stauts": 200}},
    }
    api.put(WEB, json={"views": views}).raise_for_status()
    post(api, [{"path": "/a", "user_id": 1, "country": "NO", "size": 1, "status": 200}])
    assert other.get(WEB).json()["never_seen"] == ["contry", "userid", "bytes", "stauts"]
    assert api.put(WEB, json=other.get(WEB).json()).status_code == 200
    post(api, [{"path": "/a", "contry": "NO", "bytes": 1, "stauts": 200}]).raise_for_status()
    assert never_seen(other) == ["userid"]
    part = sketchcore.create(views["users"]["spec"])
    part.insert([1], labels={"path": ""})
    api.post(f"{WEB}/merge", json={"views": {"users": base64.b64encode(part.to_bytes()).decode()}})
    assert never_seen(other) == []


@pytest.mark.parametrize("events", [1, 1000])
@pytest.mark.parametrize(
    ("view", "unseen"),
    [
        ({"field": "userid"}, "userid"),
        ({"field": "userid", "where": {"status": 200}}, "userid"),
        ({"field": "user_id", "weight": "byts", "where": {"status": 500}}, "byts"),
    ],
)
def test_a_view_that_counts_nothing_names_only_the_field_that_is_missing(api, view, unseen, events):
    api.put(WEB, json={"views": {"users": view | {"spec": {"kind": "count_min"}}}})
    assert never_seen(api) == []
    body = '{"user_id": 1, "bytes": 5, "status": 200}\n' * events
    api.post(f"{WEB}/events?on_error=skip", content=body).raise_for_status()
    assert never_seen(api) == [unseen]


def test_only_a_reader_is_told_what_was_never_seen(make_api):
    api = make_api(tokens="r read; w write,create")
    api.headers["Authorization"] = "Bearer w"
    views = PAGES["views"] | {"users": {"field": "userid", "spec": {"kind": "kmv"}}}
    api.put(WEB, json={"views": views}).raise_for_status()
    assert "never_seen" not in api.get(WEB, headers={"Authorization": "Bearer r"}).json()
    post(api, [{"path": "/a"}]).raise_for_status()
    told = [api.get(WEB, headers={"Authorization": f"Bearer {each}"}).json() for each in "rw"]
    assert [each.get("never_seen") for each in told] == [["userid"], None]


def test_a_full_disk_is_a_status_that_shippers_retry(web):
    writer, part = (
        web.app.server.ledger.storage._writer,
        sketchcore.create(VIEWS["pages"]["spec"]),
    )
    writer.execute("PRAGMA max_page_count = 1")
    events = [{"client": f"{number:01000}", "size": 1} for number in range(2000)]
    part.insert([f"{number:04000}" for number in range(500)])
    views = {"pages": base64.b64encode(part.to_bytes()).decode()}
    for reply in (post(web, events), web.post(f"{WEB}/merge", json={"views": views})):
        assert_problem(reply, 503, "disk_full")
        assert reply.headers["Retry-After"]
    writer.execute("PRAGMA max_page_count = 1000000")
    assert post(web, events).is_success and (total(web, "bytes"), total(web)) == (2000, 0)


def test_the_fluent_bit_example_never_gives_up():
    manual = (ROOT / "docs/reference/streams.md").read_text()
    example = configparser.ConfigParser(delimiters=" ")
    example.read_string(manual.split("```ini")[1].split("```")[0])
    assert example["OUTPUT"]["retry_limit"] == "no_limits"
    assert example["INPUT"]["storage.type"] == "filesystem" and example["SERVICE"]["storage.path"]
    assert "storage.total_limit_size" not in example["OUTPUT"]  # which discards the oldest


def test_listing_limits_and_drops(make_api):
    api = make_api(max_streams=3)
    for name in ("web", "app", "web2"):
        api.put(f"/v1/streams/{name}", json={"views": VIEWS}).raise_for_status()
    assert_problem(api.put("/v1/streams/more", json=PAGES), 413, "too_large", "max_streams")
    page = api.get("/v1/streams?prefix=w&limit=1").json()
    assert ([each["name"] for each in page["streams"]], page["next"]) == (["web"], "web")
    assert [s["name"] for s in api.get("/v1/streams?after=web").json()["streams"]] == ["web2"]
    assert api.delete(f"{WEB}/views/users").status_code == 204
    assert list(post(api, EVENTS).json()["views"]) == ["pages", "bytes", "latency"]
    assert_problem(api.delete(f"{WEB}/views/users"), 404, "not_found", "users")
    api.delete("/v1/sketches/web:pages")
    assert api.delete(WEB).status_code == 204
    assert api.get("/v1/sketches?prefix=web:").json()["sketches"] == []
    for reply in (api.get(WEB), api.delete(WEB), post(api, EVENTS)):
        assert_problem(reply, 404, "not_found", "no stream")


def test_a_view_starts_again_after_its_sketch_is_reset_or_dropped(web):
    post(web, EVENTS)
    web.post("/v1/sketches/web:pages/reset").raise_for_status()
    web.delete("/v1/sketches/web:bytes").raise_for_status()
    post(web, EVENTS).raise_for_status()
    assert [total(web, view) for view in ("pages", "bytes", "latency")] == [3, 8, 4]
    web.delete("/v1/sketches/web:bytes")
    web.put("/v1/sketches/web:bytes", json={"kind": "kmv"})
    assert_problem(post(web, EVENTS, "?on_error=skip"), 409, "incompatible", "web:bytes")
    assert total(web) == 3


@pytest.mark.parametrize("storage", ["sqlite", "replicas"])
def test_a_view_added_while_events_flow_has_just_those_whose_replies_say_so(
    make_api, request, storage
):
    if storage == "sqlite":
        apis = [make_api()] * 2
    else:
        apis = [make_api(database_url=request.getfixturevalue("database_url")) for _ in range(2)]
    apis[0].put(WEB, json=PAGES).raise_for_status()

    def send(number):
        if number == 20:
            apis[1].put(WEB, json={"views": {"more": VIEWS["pages"]}}).raise_for_status()
        return post(apis[number % 2], EVENTS).raise_for_status().json()["views"]

    with ThreadPoolExecutor(4) as threads:
        replies = list(threads.map(send, range(60)))
    assert total(apis[1]) == 180 and "more" in replies[20] and "more" not in replies[0]
    assert total(apis[0], "more") == sum(each.get("more", 0) for each in replies)


def test_scopes_and_prefixes(make_api):
    api = make_api(tokens="a admin; r read; w write; c create; x read,write,create prefix=x")

    def status(token, method, path=WEB, **options):
        headers = {"Authorization": f"Bearer {token}"}
        return api.request(method, path, headers=headers, **options).status_code

    assert [status(each, "PUT", json=PAGES) for each in "rwxc"] == [403, 403, 403, 201]
    assert [status(each, "POST", f"{WEB}/events", json=[]) for each in "rcxw"] == [
        403,
        403,
        403,
        200,
    ]
    assert [status(each, "GET") for each in "cxrw"] == [403, 403, 200, 200]
    assert api.get("/v1/streams", headers={"Authorization": "Bearer x"}).json()["streams"] == []
    assert [status(each, "DELETE") for each in "rwcxa"] == [403, 403, 403, 403, 204]


def test_sketches_of_views_merge_together_or_not_at_all(web):
    parts = {name: base64.b64encode(data).decode() for name, data in expected().items()}
    broken = web.post(f"{WEB}/merge", json={"views": parts | {"latency": "AAAA"}})
    assert_problem(broken, 422, "invalid_sketch", "views.latency")
    for _ in range(2):
        body = {"views": parts | {"gone": parts["pages"]}}
        reply = web.post(f"{WEB}/merge", json=body, headers={"Idempotency-Key": "k"})
        assert reply.json() == {"merged": list(VIEWS), "left_out": ["gone"]}
    assert exports(web) == expected()
