"""What an event means, in any body and beside any others, and that none blocks a log shipper."""

import asyncio
import base64
import gzip
import json
import time

import pytest

import sketchcore
from app.ledger.log import decode_entry
from app.service.server import running
from app.service.streams.bodies import EventBody
from app.settings import Settings
from app.storage import open_storage
from app.telemetry.metrics import Metrics
from tests.app.service.streams.test_streams import (
    EVENTS,
    HOURS,
    PAGES,
    VIEWS,
    WEB,
    arrow,
    exports,
    lines,
    post,
    total,
)
from tests.support.checks import assert_problem

SKIP = f"{WEB}/events?on_error=skip"
JSON, LINES, CSV = (
    {"Content-Type": each} for each in ("application/json", "application/x-ndjson", "text/csv")
)
GOOD = b'{"path": "/a"}'


def define(api, time=None, **views):
    api.put(WEB, json={"views": views} | ({"time": time} if time else {})).raise_for_status()


def top_view(field, **more):
    return {"field": field, "spec": {"kind": "space_saving"}, **more}


def counts(api, view="pages"):
    rows = api.get(f"/v1/sketches/web:{view}/top?k=100").json()["results"]
    return {row["item"]: row["estimate"] for row in rows}


def test_no_line_refuses_the_others_wherever_it_stands(api):
    define(api, "ts", **VIEWS)
    times = ["01/02/2026 10:00", "2026-01-02 10:00", 45000, 20260102, 10**30, -1, [1, 2], {}]
    broken = [b"7", b'"text"', b"null", b"[]", b"[INFO] up", b'[{"path": "/a"}]', b'{"a":', b"{"]
    broken += [b"\xff\xff\xff\xff", b"\0\0\0", b'{"path": "\\ud800"}', b'{"ms": NaN}', b"}"]
    broken += [b'{"a":' * 5000 + b"1" + b"}" * 5000, b'{"a": "%b"}' % (b"x" * 2**22)]
    broken += [json.dumps({"path": "/a", "ts": each}).encode() for each in times]
    broken += [b'{"client": "x", "size": %d}' % each for each in (2**63 - 1, 2**64, -(2**63))]
    wide = [{"path": [1] * 10_001}, {"path": "x" * 8000, "user": {"id": [1] * 200}}]
    broken += [json.dumps(each).encode() for each in wide]
    for line in broken:
        for body, headers in ([line, GOOD, GOOD], JSON), ([GOOD, line, GOOD], LINES):
            reply = api.post(SKIP, content=b"\n".join(body), headers=headers)
            assert reply.is_success and "--" not in reply.text, (line[:40], reply.text)
            if not line.startswith(b"[") or headers is LINES:  # or else it is an array of events
                assert (reply.json()["applied"], reply.json()["skipped"]) == (2, 1), line[:40]
        assert api.post(SKIP, content=line, headers=LINES).is_success, line[:40]
    assert list(counts(api)) == ["/a"] and total(api, "bytes") == 0


def test_a_bad_element_of_an_array_costs_only_itself(api):
    define(api, **VIEWS)
    body = b"[%b]" % b",".join([GOOD, b'{"path": "\xe9"}', b"[1]", b'{"path": "\xc3\xa9"}', b"7"])
    assert api.post(SKIP, content=body).json()["skipped"] == 3
    assert counts(api) == {"/a": 1, "é": 1}


def test_no_refusal_names_an_option_of_the_command_line(api):
    define(api, **PAGES["views"])
    for body in (b'path\n"a\nb\n', b'path\n"a"b\n', b"path,path\na,b\n", b"path\n\xff\n"):
        reply = api.post(f"{WEB}/events", content=body, headers=CSV)
        assert reply.is_client_error and "--" not in reply.text, reply.text
    unknown = {"Content-Type": "text/csv; charset=klingon"}
    reply = api.post(f"{WEB}/events", content=b"path\na", headers=unknown)
    assert_problem(reply, 400, "malformed_body", "charset=windows-1252")


def test_events_for_which_a_view_has_no_room_are_skipped(make_api):
    api = make_api(max_sketch_bytes=100_000)
    small = {"field": "path", "spec": {"kind": "space_saving", "capacity": 50}}
    define(api, pages=small, bytes=VIEWS["bytes"] | {"spec": {"kind": "count_min", "width": 9}})
    api.post("/v1/sketches/web:bytes/insert", json={"items": ["x"], "weights": [2**63 - 10]})
    events = [{"path": "/a", "client": "x", "size": size} for size in (1, 100, 2)]
    reply = post(api, events, "?on_error=skip").json()
    assert (reply["applied"], reply["reasons"][0]["cause"]) == (2, "weight")
    assert (total(api), total(api, "bytes")) == (2, 2**63 - 7)

    events = [{"path": f"{number:08000}"} for number in range(20)]
    assert_problem(post(api, events), 413, "too_large", "'pages'", "max_sketch_bytes")
    reply = post(api, [*events, {"path": "/a"}], "?on_error=skip").json()
    assert reply["applied"] + reply["skipped"] == 21 and reply["reasons"][0]["cause"] == "too_large"
    assert total(api) == 2 + reply["applied"] and counts(api)["/a"] == 3


def test_an_event_without_its_weight_is_left_out_of_that_view_alone(api):
    define(api, **VIEWS)
    events = [{"path": "/a", "client": "x"} | more for more in ({}, {"size": None}, {"size": ""})]
    reply = post(api, [*events, events[0] | {"size": "4"}]).json()
    assert (reply["views"]["pages"], reply["views"]["bytes"], total(api, "bytes")) == (4, 1, 4)


def test_an_array_gives_a_row_for_each_element(api):
    define(api, pages=top_view("tags", weight="n"))
    events = [{"tags": ["a", "b", None], "n": 2}, {"tags": "a", "n": 1}, {"tags": [], "n": 1}]
    assert post(api, events).json() == {"applied": 3, "skipped": 0, "views": {"pages": 3}}
    assert counts(api) == {"a": 3, "b": 2}


def test_names_are_exact_and_keys_are_the_same_in_every_format(api):
    fields = {"pages": "path", "id": "id", "one": "1", "two": "2", "flag": "ok", "inner": "a.b"}
    define(api, **{view: top_view(field) for view, field in fields.items()})
    event = {"Path": "/a", "_id": "x", "1": 42, "ok": True, "a": {"B": 1}}
    table = "Path,_id,1,ok,a.B\n/a,x,42,true,1\n"
    for body in (lines([event]), json.dumps([event]), table, arrow([event])):
        api.post(f"{WEB}/events", content=body).raise_for_status()
    found = {view: counts(api, view) for view in fields}
    assert found == {view: {} for view in fields} | {"one": {"42": 4}, "flag": {"true": 4}}


@pytest.mark.parametrize("copies", [1, 300])
def test_where_compares_numbers_by_value_and_booleans_as_their_text(api, copies):
    wanted = {"number": 200, "text": "200", "real": 200.0, "flag": True, "none": ""}
    define(api, **{view: top_view("k", where={"s": value}) for view, value in wanted.items()})
    values = [200, "200", 200.0, "0200", 1, True, "true", False, None]
    post(api, [{"k": json.dumps(each), "s": each} for each in values] * copies).raise_for_status()
    numbers = {"200", '"200"', "200.0"}
    found = [set(counts(api, view)) for view in wanted]
    assert found == [numbers, numbers, numbers, {"true", '"true"'}, {"null"}]


def test_a_unix_time_is_read_in_its_own_unit(api):
    define(api, "ts", pages={"field": "k", "spec": {"kind": "count_min", "window": HOURS}})
    then = int(time.time()) // 3600 * 3600 - 7200
    times = [then, then + 0.5, then * 1000, str(then * 10**6), then * 10**9]
    post(api, [{"k": "a", "ts": each} for each in times * 10]).raise_for_status()
    assert total(api, **{"from": then, "to": then + 3600}) == 50


def test_limits_hold_for_all_the_views_together(make_api):
    api = make_api(max_keys=12, max_body_bytes=20_000)
    define(api, **{f"v{number}": top_view("path") for number in range(6)})
    assert_problem(post(api, EVENTS, "?on_error=skip"), 413, "too_large", "max_keys")
    assert_problem(post(api, [{"path": None}] * 13), 413, "too_large", "max_keys")
    assert_problem(post(api, [{"path": "x" * 8000}] * 2), 413, "too_large", "4 times")
    packed = gzip.compress(b"\n" * 30_000)
    assert_problem(api.post(SKIP, content=packed), 413, "too_large", "max_body_bytes")
    assert total(api, "v0") == 0 and "sketchd_pending_bytes 0.0" in api.get("/metrics").text


def test_work_is_limited(make_api):
    api = make_api(max_work=12)
    define(api, pages={"field": "path", "spec": {"kind": "count_min", "width": 9, "depth": 5}})
    post(api, EVENTS[:2]).raise_for_status()
    assert_problem(post(api, EVENTS), 413, "too_large", "max_work")


def test_a_view_with_a_time_to_live_takes_events_and_sketches(api):
    define(api, pages={"field": "path", "spec": {"kind": "space_saving", "ttl_seconds": 600}})
    api.delete("/v1/sketches/web:pages").raise_for_status()
    post(api, EVENTS).raise_for_status()
    part = {"pages": base64.b64encode(exports(api, ["pages"])["pages"]).decode()}
    assert api.post(f"{WEB}/merge", json={"views": part}).json()["merged"] == ["pages"]
    assert api.get("/v1/sketches/web:pages").json()["spec"]["ttl_seconds"] == 600
    assert total(api) == 6


def test_single_events_that_share_a_commit_fail_alone(tmp_path):
    async def scenario():
        settings = Settings(data_dir=tmp_path)
        async with running(settings, open_storage(settings), Metrics()) as server:

            def send(size, count=1):
                body = EventBody(lines([EVENTS[0] | {"size": size}] * count).encode(), "jsonl")
                return server.events.count("web", body, None)

            await server.streams.create("web", {"views": VIEWS})
            await send(2**53, 1023)
            await send(2**53 - 50)
            sizes = [1, 2, 100, 3]
            outcomes = await asyncio.gather(*map(send, sizes), return_exceptions=True)
            assert isinstance(outcomes.pop(2), sketchcore.CountOverflowError)
            assert [each["applied"] for each in outcomes] == [1, 1, 1]
            return [
                await server.ledger.read(f"web:{view}", lambda named: named.own.total().estimate)
                for view in ("pages", "bytes")
            ]

    assert asyncio.run(scenario()) == [1027, 2**63 - 44]


def test_views_share_only_labels_that_are_the_same_and_the_log_replays_them(api):
    spec = {"kind": "hyperloglog", "labels": ["page", "land"]}
    # The last two views take as many events, from the same first one, but with other labels.
    sides = {"all": ["a", "b", "c"], "also": ["a", "b", "c"], "ab": ["a", "b"], "ac": ["a", "c"]}
    events = [
        {"user": f"u{n}", "page": f"/{n % 53}", "land": n % 7, "side": "abc"[n % 3]}
        for n in range(3300)
    ]
    views = {v: {"field": "user", "spec": spec, "where": {"side": s}} for v, s in sides.items()}
    define(api, **views)
    api.post(f"{WEB}/events", json=events).raise_for_status()
    ledger = api.app.server.ledger
    for view, taken in sides.items():
        expected, rows = sketchcore.create(spec), [e for e in events if e["side"] in taken]
        labels = {name: [row[name] for row in rows] for name in spec["labels"]}
        expected.insert([row["user"] for row in rows], labels=labels)
        assert api.get(f"/v1/sketches/web:{view}/export").content == expected.to_bytes()
        [(_, entry)] = ledger.storage.load(f"web:{view}").entries
        [mutation] = decode_entry(entry)
        assert mutation.operation.batch.combinations.size <= 53 * 7
        assert mutation.apply(sketchcore.create(spec)) == expected
