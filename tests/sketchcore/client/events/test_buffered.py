import os
import random
import subprocess
import sys
import time
import uuid
from datetime import UTC, datetime
from decimal import Decimal

import httpx
import pytest

import sketchcore.asgi
import sketchcore.client
from benchmarks.release import LATEST
from sketchcore import InputError, SketchError
from sketchcore.client import Client, ClosedError, NotFoundError, UndeliveredError
from tests.support.release import release

WINDOW = {"bucket_seconds": 3600, "buckets": 24}
PAGES = {"field": "path", "spec": {"kind": "count_min"}}
LATENCY = {"field": "ms", "spec": {"kind": "ddsketch", "labels": ["path"], "max_groups": 50}}
VARIED = {
    "pages": {"field": "path", "spec": {"kind": "count_min", "window": WINDOW}},
    "open": {
        "field": "path",
        "spec": {"kind": "net_distinct", "window": WINDOW | {"offset_seconds": -19800}},
    },
    "bytes": {"field": "user.id", "weight": "size", "spec": {"kind": "count_sketch"}},
    "users": {"field": "user.id", "spec": {"kind": "hyperloglog", "labels": ["path", "ok"]}},
    "tags": {"field": "tags.name", "where": {"ok": True}, "spec": {"kind": "kmv"}},
    "first": {"field": "tags[0].name", "spec": {"kind": "count_min"}},
    "latency": {
        "field": "ms",
        "where": {"status": [200, "304"]},
        "spec": {"kind": "ddsketch", "labels": ["path"], "window": WINDOW},
    },
}


def varied_events(count):
    rng, now = random.Random(1), time.time()
    moment = datetime.fromtimestamp(now - 7200, UTC)
    keys = [
        "a",
        "é\n",
        "",
        7,
        7.0,
        1e21,
        -0.5,
        True,
        None,
        2**70,
        uuid.UUID(int=1),
        Decimal("1.10"),
    ]
    times = [now, int(now) - 9000, int(now * 1000), moment, moment.isoformat(), str(int(now))]
    choices = {
        "ts": [*times, moment.strftime("%d/%b/%Y:%H:%M:%S %z")] * 5 + [None, "x", now - 1e6],
        "path": [*keys * 3, ["a", "b"], "x" * 9000, {"a": 1}],
        "user": [*({"id": each} for each in keys), None, "ann", {}],
        "user.id": ["dotted", None],
        "size": [0, 1, 5, -3, "12", 3.0, "1e3", 2**40, None, ""] * 3 + [1.5, "x", True, 2**60],
        "ok": [True, False, "true", None],
        "status": [200, "200", 200.0, 304, 500, "0200", None, [1, 200]],
        "ms": [1, 2.5, "3", " 4 ", -1, 0, None, "", float("nan"), [1, 2]] * 3 + ["slow", [1, 2, 3]],
        "tags": [[], [{"name": "a"}, {"name": 2}, {}], {"name": "b"}, ({"name": ["c", "d"]},)],
    }
    chances = {"ts": 0.95, "user.id": 0.2}
    return [
        {f: rng.choice(each) for f, each in choices.items() if rng.random() < chances.get(f, 0.8)}
        for _ in range(count)
    ]


def new_stream(client, views, **options):
    return client.create_stream(uuid.uuid4().hex, {"views": views, **options}).name


@pytest.fixture
def web(direct):
    return new_stream(direct, {"pages": PAGES, "latency": LATENCY})


def totals(client, name):
    return {v: client.total(f"{name}:{v}").estimate for v in client.describe_stream(name).views}


def test_a_buffer_counts_and_refuses_as_the_server_does(direct):
    ours, theirs = (new_stream(direct, VARIED, time="ts") for _ in range(2))
    events, refused = varied_events(1500), 0
    sent = direct.send_events(theirs, events, on_error="skip")
    with direct.buffered_stream(ours) as buffer:
        for event in events:
            try:
                buffer.insert(event)
            except SketchError:
                refused += 1
    assert 100 < refused == sent.skipped < 700
    assert buffer.stats.delivered == sent.applied
    assert min(sent.views.values()) > 100
    same = {
        v: direct.export_bytes(f"{ours}:{v}") == direct.export_bytes(f"{theirs}:{v}")
        for v in VARIED
    }
    assert same == dict.fromkeys(VARIED, True)


def test_a_bad_event_raises_and_is_in_no_view(direct, web):
    with direct.buffered_stream(web) as buffer:
        buffer.insert({"path": "/", "ms": 1})
        with pytest.raises(InputError, match=r"events\[1\]: field 'ms'"):
            buffer.insert([{"path": "/", "ms": 1}, {"path": "/", "ms": "slow"}])
    with pytest.raises(ClosedError):
        buffer.insert({"path": "/"})
    assert totals(direct, web) == {"pages": 1, "latency": 1}


def test_a_lost_reply_and_a_proxys_refusal_count_once(client, network, direct, web):
    with client.buffered_stream(web, interval=100) as buffer:
        network.faults = [None, "lose reply", "down", None, httpx.Response(413)]
        buffer.insert([{"path": "/", "ms": 1}] * 3)
    assert not network.faults
    assert totals(direct, web) == {"pages": 3, "latency": 3}


def test_only_the_host_decides_which_groups_overflow(direct, web):
    direct.send_events(web, [{"path": path, "ms": 1} for path in range(60, 110)])
    with direct.buffered_stream(web) as buffer:
        buffer.insert({"path": path, "ms": 1} for path in range(110))
    assert direct.total(f"{web}:latency", where={"path": "100"}).estimate == 2


def test_it_follows_views_and_a_stream_that_is_made_again(direct, web):
    buffer = direct.buffered_stream(web, interval=100)
    direct.create_stream(web, {"views": {"users": PAGES | {"field": "user"}}})
    direct.drop_view(web, "latency")
    buffer.insert({"path": "/", "user": "ann", "ms": 1})
    buffer.flush()
    assert totals(direct, web) == {"pages": 1, "users": 1}

    direct.drop_stream(web)
    buffer.insert([{"path": "/", "user": "ann"}] * 3000)  # too many to wait unfolded
    with pytest.raises(NotFoundError):
        buffer.flush()
    direct.create_stream(web, {"views": {"pages": PAGES, "users": PAGES}})
    with pytest.raises(UndeliveredError, match="users has changed") as report:
        buffer.close()
    assert totals(direct, web) == {"pages": 3000, "users": 0}
    assert report.value.increments[0].sketches["users"].query("ann").estimate == 3000


OTHER_MEANINGS = [{"field": "url"}, {"weight": "ms"}, {"where": {"ms": 2}}]


@pytest.mark.parametrize("change", [*OTHER_MEANINGS, {"time": "ts"}], ids=str)
def test_a_view_made_again_during_a_retry_takes_no_old_counts(client, network, direct, change):
    pages = {"field": "path", "spec": {"kind": "count_min", "window": WINDOW}}
    web = new_stream(direct, {"pages": pages, "latency": LATENCY})

    def remake():
        direct.drop_stream(web)
        views = {"pages": pages if "time" in change else pages | change, "latency": LATENCY}
        direct.create_stream(web, {"views": views} | (change if "time" in change else {}))

    buffer = client.buffered_stream(web, interval=100)
    network.faults = [None, httpx.Response(504), None, remake]  # asking and merging in turn
    buffer.insert([{"path": "/", "ms": 1}] * 3)
    with pytest.raises(UndeliveredError, match="pages has changed") as report:
        buffer.close()
    [left] = report.value.increments
    assert direct.merge_views(web, left.sketches).left_out == ("pages",)
    assert not network.faults and totals(direct, web) == {"pages": 0, "latency": 3}


def test_an_increment_sent_again_by_hand_counts_once(client, network, direct, web):
    buffer = client.buffered_stream(web, interval=100)
    network.faults, network.state = [None, "lose reply"], "down"
    buffer.insert({"path": "/", "ms": 1})
    with pytest.raises(UndeliveredError) as report:
        buffer.close(timeout=2)
    [left] = report.value.increments
    saved = {view: sketch.to_bytes() for view, sketch in left.sketches.items()}
    direct.merge_views(web, saved, idempotency_key=left.idempotency_key)
    assert totals(direct, web) == {"pages": 1, "latency": 1}


@pytest.mark.long
def test_buffers_and_servers_of_the_last_release_work_with_these(server, direct, web, tmp_path):
    program = f"""
from sketchcore.client import Client
with Client({server.url!r}).buffered_stream({web!r}) as buffer:
    buffer.insert({{"path": "/"}})
"""
    release(LATEST).python("-c", program)
    assert totals(direct, web) == {"pages": 1, "latency": 0}
    assert direct.describe_stream(web).never_seen == ("ms",)
    with release(LATEST).server(tmp_path / "old") as old, Client(old.url) as client:
        with client.buffered_stream(name := new_stream(client, {"pages": PAGES})) as buffer:
            buffer.insert({"path": "/"})
        assert totals(client, name) == {"pages": 1}


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_delivers_only_its_own(direct, web):
    with direct.buffered_stream(web, interval=100) as buffer:
        buffer.insert({"path": "/"})
        if not (child := os.fork()):
            try:
                buffer.insert({"ms": 1})
                buffer.close()
            finally:
                os._exit(0)
        os.waitpid(child, 0)
    assert totals(direct, web) == {"pages": 1, "latency": 1}


def test_the_names_for_streams_are_pinned_and_need_only_the_library():
    names = {"AsyncBufferedStream", "BufferedStream", "EventsApplied", "SkipReason", "ViewsMerged"}
    assert names | {"StreamDescription", "StreamIncrement"} <= set(sketchcore.client.__all__)
    assert sketchcore.asgi.__all__ == ["SketchdMiddleware", "request_stream"]
    program = "import sys, sketchcore.asgi as a; a.SketchdMiddleware(None); print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", program], text=True).split()
    assert not {"app", "pyarrow", "starlette", "fastapi"} & set(loaded)
