"""Derived fields, conditions and views that count events, by every way in."""

import asyncio
import csv
import io
import json
import random
import time
import uuid

import httpx
import pytest

from app.cli import main
from app.cli.process import ServerProcess
from sketchcore import InputError, SpecError, create
from sketchcore.asgi import SketchdMiddleware
from sketchcore.client import Client, ConflictError
from sketchcore.streams.definition import StreamSpec
from tests.app.service.streams.test_streams import arrow
from tests.app.service.streams.test_streams_ways_in import Web
from tests.fuzz import shaping

COUNT = {"kind": "count_min", "width": 64, "depth": 2}
SHAPED = {
    "derive": {
        "net": {"from": "who", "mask": 24},
        "who": {"from": "forwarded", "extract": "^([^, ]+)"},
        "route": {"from": "path", "replace": [["/\\d+", "/:id"]]},
        "ms": {"from": "seconds", "times": 1000},
    },
    "where": ["agent!~bot"],
    "views": {
        "errors": {"where": ["status>=500"], "spec": COUNT | {"labels": ["route"]}},
        "nets": {"field": "net", "where": {"status": [200, 503]}, "spec": COUNT},
        "latency": {"field": "ms", "spec": {"kind": "ddsketch", "labels": ["route"]}},
    },
}
EVENT = {
    "path": "/users/7/posts/12",
    "forwarded": "192.0.2.77, 10.0.0.1",
    "seconds": 0.057,
    "agent": "curl",
    "status": 503,
}


@pytest.fixture(scope="module")
def client(tmp_path_factory):
    with (
        ServerProcess(tmp_path_factory.mktemp("shaping") / "data") as server,
        Client(server.url) as made,
    ):
        yield made


@pytest.fixture
def make(client, tmp_path):
    return lambda definition=SHAPED: Web(client, tmp_path, **definition)


def drawn(count):
    draw = random.Random(30)
    choices = {
        "path": ["/", "/a/1", "/a/22/b/3", "/é/4", "/x" + "/5" * 300, None],
        "forwarded": ["192.0.2.7", "192.0.2.9:80, b", "2001:db8:1:2::3", "unknown", ",", None],
        "seconds": [0.057, 1.1, 2, 1e-7, 0.1 + 0.2, None],
        "agent": ["curl", "Googlebot", None],
        "status": [200, 404, 500, 503, None],
    }
    return [{name: draw.choice(each) for name, each in choices.items()} for _ in range(count)]


def bytes_of(url, web):
    paths = (f"{url}/v1/sketches/{web.name}:{view}/export" for view in SHAPED["views"])
    return [httpx.get(path).raise_for_status().content for path in paths]


def as_csv(events):
    writer = csv.DictWriter(text := io.StringIO(), list(events[0]))
    writer.writeheader()
    writer.writerows(events)
    return text.getvalue().encode()


def test_every_way_in_gives_the_same_bytes(client, make):
    events = drawn(120)
    lines = "".join(f"{json.dumps(each)}\n" for each in events).encode()
    ways = {
        "few": lambda web: [web.post(each) for each in events],
        "many": lambda web: web.post(lines),
        "csv": lambda web: web.post(as_csv(events)),
        "arrow": lambda web: web.post(arrow(events)),
        "ingest": lambda web: web.ingest(lines, "events.jsonl"),
        "ingest of csv": lambda web: web.ingest(as_csv(events), "events.csv"),
        "buffer": lambda web: web.buffer(events),
    }
    found = {}
    for way, send in ways.items():
        send(web := make())
        found[way] = bytes_of(client.url, web)
    assert [way for way, each in found.items() if each != found["few"]] == []
    people = [each for each in events if each["agent"] != "Googlebot"]
    assert web.total("errors") == sum((each["status"] or 0) >= 500 for each in people)
    assert set(web.labels("latency", "route")) >= {"", "/a/:id/b/:id", "/é/:id"}


@pytest.mark.long
def test_a_site_shapes_as_its_host_does(client, make, tmp_path):
    direct, pushed, events = make(), make(), drawn(200)
    direct.post(events)
    options = ("--upstream", client.url, "--site-id", "edge", "--push-interval", "0.1")
    with ServerProcess(tmp_path / "site", *options) as site, Client(site.url) as near:
        deadline = time.monotonic() + 20
        while pushed.name not in [each.name for each in near.list_streams()]:
            assert time.monotonic() < deadline
            time.sleep(0.05)
        near.send_events(pushed.name, events)
        while bytes_of(client.url, pushed) != bytes_of(client.url, direct):
            assert time.monotonic() < deadline
            time.sleep(0.05)


def test_the_middleware_shapes_as_the_server_does(client, make):
    definition = {
        "derive": {"net": {"from": "client", "mask": 16}},
        "where": ["method!=HEAD"],
        "views": {"hits": {"spec": COUNT | {"labels": ["net"]}}},
    }
    direct, served = make(definition), make(definition)
    events = [{"client": f"10.{n % 3}.0.{n}", "method": ("GET", "HEAD")[n % 2]} for n in range(12)]
    direct.post(events)

    async def app(scope, receive, send):
        await send({"type": "http.response.start", "status": 200})

    middleware = SketchdMiddleware(app, served.name, url=client.url, definition=definition)
    for each in events:
        scope = {
            "type": "http",
            "path": "/",
            "method": each["method"],
            "client": (each["client"], 1),
        }
        asyncio.run(middleware(scope, None, lambda _: asyncio.sleep(0)))
    middleware._recorder.close()
    assert served.labels("hits", "net") == {f"10.{n}.0.0/16": 2 for n in range(3)}
    exports = (f"{client.url}/v1/sketches/{each.name}:hits/export" for each in (direct, served))
    assert len({httpx.get(each).raise_for_status().content for each in exports}) == 1


@pytest.mark.parametrize("seed", range(3))
def test_columns_are_shaped_as_single_events_are(seed):
    chance = random.Random(seed)
    outcomes = [shaping.compare(*shaping.case(chance)) for _ in range(40)]
    assert outcomes.count("counted") >= 10


@pytest.mark.parametrize("copies", [1, 200])
def test_a_filtered_event_is_not_bad(client, make, copies):
    web = make(SHAPED | {"time": "ts"})
    bot = EVENT | {"agent": "bot", "seconds": "slow", "ts": "never", "path": "/1" * 2000}
    sent = client.send_events(web.name, [EVENT, bot] * copies)
    assert (sent.applied, sent.filtered, sent.skipped) == (2 * copies, copies, 0)
    assert sent.views == dict.fromkeys(SHAPED["views"], copies)


@pytest.mark.parametrize("way", ["few", "many", "csv", "ingest", "buffer"])
def test_a_stream_that_reads_no_field_counts_every_event(make, way):
    web, events = make({"views": {"all": {"spec": COUNT}}}), [{"a": 1, "b": 2}] * 300
    if way == "ingest":
        web.ingest(as_csv(events), "events.csv")
    elif way == "few":
        assert not any(web.post(events[:100]) for _ in range(3))
    else:
        send = web.buffer if way == "buffer" else web.post
        assert not send(as_csv(events) if way == "csv" else events)
    assert web.total("all") == 300


def test_a_dry_run_shows_rows_and_changes_nothing(client, make):
    web, events = make(), [EVENT, EVENT | {"agent": "bot"}, EVENT | {"seconds": "slow"}]
    stored, tried = client.dry_run(web.name, events), client.dry_run("unstored", events, SHAPED)
    assert stored == tried and (tried.applied, tried.filtered, tried.skipped) == (2, 1, 1)
    assert [each.outcome for each in tried.events] == ["applied", "filtered", "bad"]
    route = "/users/:id/posts/:id"
    derived = {"net": "192.0.2.0/24", "who": "192.0.2.77", "route": route, "ms": "57"}
    assert tried.events[0].derived == derived
    assert tried.events[0].rows == {
        "errors": [{"labels": {"route": route}}],
        "nets": [{"key": "192.0.2.0/24"}],
        "latency": [{"value": 57.0, "labels": {"route": route}}],
    }
    assert "line 3, field 'ms'" in tried.reasons[0].first
    assert web.total("errors") == 0 and not client.list_streams("unstored")
    assert not client.describe_stream(web.name).never_matched


def test_a_dry_run_judges_times_by_the_windows(client):
    views = {"hits": {"spec": COUNT | {"window": {"bucket_seconds": 60, "buckets": 5}}}}
    now = int(time.time())
    tried = client.dry_run("new", [{"ts": now}, {"ts": now - 900}], {"time": "ts", "views": views})
    assert [each.rows for each in tried.events] == [{"hits": [{"time": now}]}, {}]
    assert (tried.events[1].outcome, tried.reasons[0].cause) == ("bad", "window")


def test_a_dry_run_on_the_command_line(client, tmp_path, capsys):
    (definition := tmp_path / "web.json").write_text(json.dumps(SHAPED))
    (sample := tmp_path / "sample.csv").write_bytes(as_csv([EVENT]))
    with pytest.raises(SystemExit) as ended:
        main(["dry-run", "new", str(sample), "--definition", str(definition), "--url", client.url])
    assert ended.value.code == 0 and '{"key": "192.0.2.0/24"}' in capsys.readouterr().out


@pytest.mark.parametrize("copies", [1, 200])
def test_the_description_tells_of_values_that_never_match(client, make, copies):
    view = {"where": {"status": ["5xx", 503.0]}, "spec": COUNT}
    web = make(SHAPED | {"views": SHAPED["views"] | {"failed": view}})
    web.post([EVENT | {"forwarded": "unknown"}] * copies)
    found = client.describe_stream(web.name)
    assert found.never_matched == ("agent!~bot", "status=200", "status=5xx")
    assert found.never_seen == ("net",)
    assert 'sketchd_view_never_seen{field="net",' in client.stream_metrics(web.name)
    web.post([EVENT | {"status": 200}, EVENT | {"agent": "bot"}] * copies)
    found = client.describe_stream(web.name)
    assert (found.never_matched, found.never_seen) == (("status=5xx",), ())


def test_a_live_stream_takes_only_changes_that_leave_its_views_their_meaning(client, make):
    web, word = make(), {"from": "path", "extract": "\\w+"}
    for change in ({"where": []}, {"derive": {"who": word}}, {"derive": {"status": word}}):
        with pytest.raises(ConflictError):
            client.create_stream(web.name, SHAPED | change)
    more = {"derive": {"word": word}, "views": {"words": {"field": "word", "spec": COUNT}}}
    client.create_stream(web.name, SHAPED | more)
    client.patch_view(web.name, "errors", labels=["net", "word"])
    web.post(EVENT)
    assert web.labels("errors", "word") == {"users": 1} and web.total("words") == 1


def test_counts_that_name_no_meaning_are_left_out_of_shaped_views(client, make):
    views = {name: {"field": name, "spec": COUNT} for name in ("route", "path")}
    web = make({"derive": SHAPED["derive"], "views": views})
    merged = client.merge_views(web.name, dict.fromkeys(views, create(COUNT)))
    assert (merged.merged, merged.left_out) == (("path",), ("route",))


def test_a_meaning_covers_the_shaping_that_its_view_needs():
    plain = {"views": {"pages": {"field": "path", "where": {"status": [200]}, "spec": COUNT}}}
    changes = [{"where": ["a=1"]}, {"derive": {"path": {"from": "path", "extract": "a"}}}]
    unrelated = {"derive": {"other": {"from": "path", "extract": "a"}}}
    first, same, *others = (
        StreamSpec.checked(plain | each).meaning_of("pages") for each in ({}, unrelated, *changes)
    )
    assert first == same == "df5171ca61acd01e" and len({first, *others}) == 3


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"derive": {"a": {"from": "b"}}}, "one of replace"),
        ({"derive": {"a": {"from": "b", "mask": 8}, "b": {"from": "a", "mask": 8}}}, "circle"),
        ({"derive": {"a": {"from": "b", "mask": 200}}}, "bits to keep"),
        ({"derive": {"a": {"from": "b", "extract": "(a)(b)"}}}, "one group"),
        ({"derive": {"a": {"from": "b", "extract": "(?=a)"}}}, "RE2"),
        ({"derive": {"a": {"from": "b", "replace": [["a", "\\1"]]}}}, "the pattern has 0"),
        ({"derive": {"a": {"from": "b", "mask": 8}}, "time": "a"}, "not derived"),
        ({"where": ["status>=5xx"]}, "takes a number"),
        ({"where": ["a~\\pL{9}"]}, "instructions"),
        ({"views": {"a": {"spec": {"kind": "hyperloglog"}}}}, "needs a field"),
        ({"views": {"a": {"spec": {"kind": "ddsketch"}}}}, "needs a field"),
    ],
)
def test_a_definition_that_cannot_work_is_refused(client, change, problem):
    with pytest.raises(SpecError, match=problem):
        client.create_stream(uuid.uuid4().hex, SHAPED | change)


@pytest.mark.parametrize(
    ("replace", "text", "problem"),
    [
        (["a*b|a", ""], "a" * 60_000, "has over 4 matches"),
        (["", "x" * 200], "a" * 6, "adds over 1,024"),
        (["b", ""], "a" * 70_000, "over 65,536 bytes"),
    ],
    ids=["quadratic", "growing", "long"],
)
def test_replacing_has_limits(client, make, replace, text, problem):
    derive = {"k": {"from": "k", "replace": [replace]}}
    web = make({"derive": derive, "views": {"keys": {"field": "k", "spec": COUNT}}})
    with pytest.raises(InputError, match=problem):
        client.send_events(web.name, [{"k": "c"}, {"k": text}])
    assert web.total("keys") == 0
