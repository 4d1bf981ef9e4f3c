"""A batch is all or nothing, as seen from outside a real server, on either database."""

import itertools
import json
import os
import signal
import threading
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing
from http.client import HTTPConnection

import pytest

from app.cli.process import ServerProcess
from sketchcore.client import Client, UnavailableError
from tests.support.checks import eventually, sketch_of

SMALL = {"kind": "count_min", "width": 64, "depth": 3}
WINDOW = SMALL | {"window": {"bucket_seconds": 3600, "buckets": 24}}
MAX_SKETCHES = 40
DATABASES = ["sqlite", pytest.param("postgres", marks=pytest.mark.long)]

# Each passes the checks of a request, and is refused only after the writes before it were applied.
LAST_WRITES = {
    "overflow": ([{"name": "a", "items": ["x"], "weights": [2**63 - 1]}], "overflow"),
    "bad number": ([{"name": "numbers", "items": ["1", "one"]}], "not a finite number"),
    "outside the window": ([{"name": "window", "items": ["x"], "at": 10**9}], "window"),
    "no deletes": ([{"name": "users", "items": ["x"], "delete": True}], "unsupported"),
    "max_sketches": (
        [{"name": f"new-{n}", "items": ["x"]} for n in range(MAX_SKETCHES)],
        "max_sketches",
    ),
}
SPECS = {
    "a": SMALL,
    "window": WINDOW,
    "numbers": {"kind": "ddsketch"},
    "users": {"kind": "hyperloglog"},
    "top": {"kind": "space_saving", "capacity": 8},
}


@pytest.fixture(scope="module", params=DATABASES)
def server(request, tmp_path_factory):
    env = {"SKETCHD_MAX_SKETCHES": str(MAX_SKETCHES)}
    if request.param == "postgres":
        env["SKETCHD_DATABASE_URL"] = request.getfixturevalue("postgres").new_database()
    with ServerProcess(tmp_path_factory.mktemp("atomic") / "data", env=env) as process:
        yield process


@pytest.fixture
def client(server):
    with Client(server.url, retries=0, timeout=90) as client:
        for sketch in client.list():
            client.drop(sketch.name)
        yield client


def send_together(server, requests):
    """They reach a paused server, which so finds them all at once and commits them together."""
    with ExitStack() as stack:
        connections = [
            stack.enter_context(closing(HTTPConnection("127.0.0.1", server.port, timeout=90)))
            for _ in requests
        ]
        for connection in connections:
            connection.request("GET", "/healthz")
            connection.getresponse().read()
        os.kill(server.pid, signal.SIGSTOP)
        try:
            for connection, (path, body, key) in zip(connections, requests, strict=True):
                connection.request("POST", path, json.dumps(body), {"Idempotency-Key": key})
        finally:
            os.kill(server.pid, signal.SIGCONT)
        replies = [connection.getresponse() for connection in connections]
        return [(reply.status, reply.read().decode()) for reply in replies]


def batch_request(writes, key=None):
    return "/v1/batch", {"writes": writes, "create": SMALL}, key or uuid.uuid4().hex


def refused_batch(cause):
    writes = [{"name": name, "items": ["666"]} for name in (*SPECS, "unborn", "born")]
    return batch_request(writes + LAST_WRITES[cause][0])


def everything(client):
    return {each.name: client.export_bytes(each.name) for each in client.list()}


def fill(client):
    client.batch([{"name": name, "items": "1", "create": spec} for name, spec in SPECS.items()])


def assert_refused(reply, cause):
    status, text = reply
    assert 400 <= status < 500 and LAST_WRITES[cause][1] in text, reply


@pytest.mark.parametrize("cause", LAST_WRITES)
def test_a_refusal_in_the_last_write_changes_and_creates_nothing(server, client, cause):
    fill(client)
    before = everything(client)
    assert_refused(*send_together(server, [refused_batch(cause)]), cause)
    assert everything(client) == before
    # Nor does it use up the room for sketches.
    rest = [{"name": f"more-{n}", "items": "x"} for n in range(MAX_SKETCHES - len(SPECS))]
    client.batch(rest, create=SMALL)


def write_around_a_refusal(server, cause):
    """Each sketch, and the new one `born`, gets the key 1 twice before it and twice after."""

    def good():
        return [
            *[(f"/v1/sketches/{n}/insert", {"items": ["1"]}, uuid.uuid4().hex) for n in SPECS],
            batch_request([{"name": name, "items": ["1"]} for name in (*SPECS, "born", "born")]),
        ]

    before = good()
    replies = send_together(server, [*before, refused_batch(cause), *good()])
    assert_refused(replies.pop(len(before)), cause)
    assert {status for status, _ in replies} == {200}, replies


def assert_holds_only_the_key_1(client, times):
    assert {each.name for each in client.list()} == {*SPECS, "born"}
    for name, spec in SPECS.items():
        plain = {field: value for field, value in spec.items() if field != "window"}
        span = {"last": 86_000} if "window" in spec else {}
        assert client.export(name, **span) == sketch_of("1", 1 + times, **plain), name
    assert client.export("born") == sketch_of("1", times, **SMALL)


@pytest.mark.parametrize("cause", LAST_WRITES)
def test_a_refusal_harms_no_write_that_shares_its_commit(server, client, cause):
    fill(client)
    write_around_a_refusal(server, cause)
    assert_holds_only_the_key_1(client, 4)


@pytest.mark.long
def test_what_a_refusal_left_on_disk_is_the_same(server, client):
    fill(client)
    for cause in LAST_WRITES:
        write_around_a_refusal(server, cause)
    server.kill()
    with Client(server.start().url) as again:
        assert_holds_only_the_key_1(again, 4 * len(LAST_WRITES))


@pytest.mark.parametrize("keys", [1, pytest.param(20_000, marks=pytest.mark.long)])
def test_a_merged_read_never_sees_half_a_batch(client, keys):
    """Each batch adds as much as it takes away, and creates a name on the way."""
    client.batch([{"name": "m:first", "items": []}, {"name": "m:last", "items": []}], create=SMALL)
    done, reads = threading.Event(), itertools.count()

    def read(merged):
        while not done.is_set():
            assert merged.total().estimate == 0
            next(reads)

    with ThreadPoolExecutor(2) as pool:
        subjects = client.merged(prefix="m:"), client.merged(["m:first", "m:last"])
        readers = [pool.submit(read, merged) for merged in subjects]
        try:
            for number in range(MAX_SKETCHES - 2):
                writes = [
                    {"name": "m:first", "items": ["a"] * keys},
                    {"name": f"m:{number}", "items": "b"},
                    {"name": "m:0", "items": "b", "delete": True},
                    {"name": "m:last", "items": ["c"] * keys, "delete": True},
                ]
                client.batch(writes, create=SMALL)
        finally:
            done.set()
        for reader in readers:
            reader.result()
    assert next(reads) > 0
    assert client.total("m:first").estimate == keys * (MAX_SKETCHES - 2)


def test_repeats_in_one_commit_count_once(server, client):
    request = batch_request([{"name": name, "items": ["x"]} for name in "ab"])
    assert set(send_together(server, [request] * 5)) == {(200, '{"applied":[1,1]}')}
    other = batch_request([{"name": "c", "items": ["x"]}], key=request[2])
    assert "idempotency_key_reused" in send_together(server, [other])[0][1]
    assert everything(client) == dict.fromkeys("ab", sketch_of("x", **SMALL).to_bytes())


@pytest.mark.long
def test_a_kill_leaves_whole_batches_and_their_repeats_count_once(server, client):
    names = [f"k:{number}" for number in range(30)]
    writes = [{"name": name, "items": ["x"]} for name in names]
    keys = []

    def write_until_killed():
        with pytest.raises(UnavailableError):
            for _ in range(100_000):
                keys.append(uuid.uuid4().hex)
                client.batch(writes, create=SMALL, idempotency_key=keys[-1])

    def totals():
        return {client.total(name).estimate for name in names}

    with ThreadPoolExecutor(1) as pool:
        for pause in (0, 0.003, 0.011):
            enough = len(keys) + 5
            writing = pool.submit(write_until_killed)
            eventually(lambda enough=enough: len(keys) > enough)
            time.sleep(pause)
            server.kill()
            writing.result()
            server.start()
            assert totals() in ({len(keys) - 1}, {len(keys)})
            for key in keys:
                client.batch(writes, create=SMALL, idempotency_key=key)
            assert totals() == {len(keys)}
