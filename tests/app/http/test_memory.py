"""What a request makes the server hold is charged as it grows, and no more than that."""

import gzip
import io
import json
import socket
import threading
import tracemalloc
import zlib
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from http.client import HTTPResponse

import numpy as np
import orjson
import pyarrow as pa
import pytest
import zstandard

import sketchcore
from app.http import request
from app.service import encoding
from app.service.gate import Admission
from tests.support.checks import assert_problem, eventually
from tests.support.resp import served
from tests.support.sockets import comes_to_rest

MIB = 2**20
S, WEB = "/v1/sketches/s", "/v1/streams/web"
SMALL = {"max_pending_bytes": 4 * MIB, "max_sketch_bytes": MIB, "max_body_bytes": MIB}
TINY = {"kind": "count_min", "width": 8, "depth": 1}


@pytest.fixture
def charged(monkeypatch):
    """`with charged() as peak` puts the most pending bytes within the block in `peak[0]`."""
    peak = [0]

    def noting(count):
        def count_and_note(self, *arguments):
            count(self, *arguments)
            peak[0] = max(peak[0], self.pending_bytes)

        return count_and_note

    @contextmanager
    def watch():
        peak[0] = 0
        yield peak

    monkeypatch.setattr(Admission, "add", noting(Admission.add))
    monkeypatch.setattr(Admission, "charge", noting(Admission.charge))
    return watch


def total(api, path=S):
    return api.get(f"{path}/total").json()["estimate"]


def define(api, **views):
    views = views or {"k": {"field": "k", "spec": TINY}}
    api.put(WEB, json={"views": views}).raise_for_status()


def arrow(**columns):
    table, sink = pa.table(columns), io.BytesIO()
    options = pa.ipc.IpcWriteOptions(compression="zstd")
    with pa.ipc.new_stream(sink, table.schema, options=options) as writer:
        writer.write_table(table)
    return sink.getvalue()


# Bodies.


def test_small_compressed_bodies_are_charged_what_they_unpack_to(api, monkeypatch, charged):
    together, decompress = threading.Barrier(9), request.decompress

    def at_once(*arguments):
        together.wait(10)
        return decompress(*arguments)

    monkeypatch.setattr(request, "decompress", at_once)
    body = gzip.compress(np.random.default_rng(0).bytes(3000).hex("\n", 4).encode())
    with charged() as peak, ThreadPoolExecutor(9) as pool:
        replies = list(
            pool.map(lambda _: api.post("/v1/sketches/hits/insert", content=body), range(9))
        )
    assert [each.json() for each in replies] == [{"applied": 750}] * 9
    assert peak[0] < MIB


@pytest.mark.parametrize("pack", [gzip.compress, zstandard.compress])
def test_a_body_may_have_many_members_but_not_any_number(api, pack):
    insert = "/v1/sketches/hits/insert"
    assert api.post(insert, content=pack(b"a\n") * 1000 + pack(b"")).json() == {"applied": 1000}
    empty = pack(b"") * (4 * MIB // len(pack(b"")))
    assert_problem(api.post(insert, content=empty), 413, "too_large", "16,384", "as a whole")


def test_gzip_is_read_whole_or_refused(api):
    insert, plain = "/v1/sketches/hits/insert", (b"a" * 999 + b"\n") * 3000
    packed = gzip.compress(plain)
    assert api.post(insert, content=(packed + bytes(40_000)) * 2).json() == {"applied": 6000}
    bad_sum = packed[:-8] + (zlib.crc32(plain) ^ 1).to_bytes(4, "little") + packed[-4:]
    for damaged in (packed[:-1], packed[:12], packed + b"x", packed + packed[:5], bad_sum):
        assert_problem(api.post(insert, content=damaged), 400, "malformed_body", "gzip")
    assert total(api, "/v1/sketches/hits") == 6000


@pytest.mark.parametrize(
    ("path", "body"),
    [
        (f"{S}/insert", b"a\n" * 400_000),
        (f"{S}/insert", b'{"items":[' + b"1," * 100_000 + b"1]}"),
        (f"{S}/insert?estimate=true", b"a\n" * 20_000),
        (f"{S}/query", b"a\n" * 50_000),
        ("/v1/sites/a/check-in", b'{"sketches":[' + b"{}," * 45_000 + b"{}]}"),
        (f"{WEB}/events", b'{"k":[' + b"1," * 400_000 + b"1]}"),
        (f"{WEB}/events", b'{"k":1}\n' * 120_000),
        (f"{WEB}/events", arrow(k=[[True] * 5000] * 100)),
    ],
    ids=["lines", "json", "estimate", "query", "check-in", "array", "events", "arrow"],
)
def test_a_lone_request_cannot_build_past_the_limit(make_api, path, body):
    api = make_api(**SMALL)
    api.put(S, json=TINY)
    define(api)
    assert_problem(api.post(path, content=gzip.compress(body, 1)), 413, "too_large", "max_pending")
    assert total(api) == total(api, "/v1/sketches/web:k") == 0
    assert api.app.admission.pending_bytes == 0


def test_a_sketch_is_charged_before_its_bytes_are_decoded(make_api, monkeypatch):
    api, from_bytes, rooms = make_api(), sketchcore.from_bytes, []

    def noting(data, max_bytes):
        sketch = from_bytes(data, max_bytes=max_bytes)
        rooms.append(api.app.admission.pending_bytes / sketch.nbytes)
        return sketch

    monkeypatch.setattr(sketchcore, "from_bytes", noting)
    api.put(S, content=sketchcore.CountMin(width=MIB, depth=2).to_bytes()).raise_for_status()
    assert 1 <= rooms[0] < 3


# Events.


@pytest.mark.long
@pytest.mark.parametrize("start", [b"", b"f0_0,f0_1\n"], ids=["json", "csv"])
def test_many_short_events_are_read_in_batches_of_few_cells(make_api, monkeypatch, start):
    monkeypatch.setattr("app.readers.options._MOST_CELLS", 2**19)
    api = make_api()
    views = {
        f"v{view}": {
            "field": f"f{view}_0",
            "where": {f"f{view}_{n}": "x" for n in range(1, 16)},
            "spec": TINY,
        }
        for view in range(16)
    }
    define(api, **views)
    body, sizes = start + (b"a,b\n" if start else b"{}\n") * 20_000, []
    monkeypatch.setattr(
        "app.service.streams.bodies.has_value", lambda events, _: sizes.append(len(events.numbers))
    )
    tracemalloc.start()
    try:
        reply = api.post(f"{WEB}/events?on_error=skip", content=gzip.compress(body)).json()
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert reply["applied"] + reply["skipped"] == 20_000
    assert max(sizes) == 2**19 // 256 and peak < 32 * MIB


def test_events_times_fields_are_limited_even_if_none_counts(make_api):
    api = make_api(max_work=300_000)
    define(api, k={"field": "k", "where": {"a": "x"}, "spec": TINY})
    skip = f"{WEB}/events?on_error=skip"
    assert api.post(skip, content=b"{}\n" * 5000).json()["skipped"] == 5000
    assert_problem(api.post(skip, content=b"{}\n" * 5001), 413, "too_large", "max_work")


@pytest.mark.parametrize("end", [b"\n", b"\r\n", b"\r"])
def test_a_table_keeps_its_rows_and_line_numbers_across_batches(make_api, monkeypatch, end):
    monkeypatch.setattr("app.readers.options._MOST_CELLS", 12)
    api = make_api()
    define(api)
    body = end.join([b"k,n", *[b'"a' + end + b'b",1'] * 10, b"a,1,2", b"a,1", b""])
    reply = api.post(f"{WEB}/events?on_error=skip", content=body).json()
    assert reply["applied"] == 11 and reply["reasons"][0]["first"].startswith("line 22")


@pytest.mark.parametrize("flat", [0, 300], ids=["few", "columns"])
@pytest.mark.parametrize("form", ["lines", "array"])
def test_an_event_deeper_than_max_json_depth_is_bad(make_api, kernel, flat, form):
    api = make_api(max_json_depth=4)
    define(api)

    def post(deep, query=""):
        events = [{"k": "a"}] * flat + [{"k": "[[[[[", "more": deep}]
        text = json.dumps(events) if form == "array" else "\n".join(map(json.dumps, events))
        return api.post(f"{WEB}/events{query}", content=text)

    assert post([{"a": []}, []]).json()["applied"] == flat + 1
    assert_problem(post([{"a": [[]]}]), 422, "invalid_input", "over 4 deep", "max_json_depth")
    assert post([{"a": [[]]}], "?on_error=skip").json()["skipped"] == 1


def test_arrow_that_unpacks_past_the_limit_on_a_body_is_413(make_api):
    api = make_api(max_body_bytes=100_000)
    define(api)
    refusal = api.post(f"{WEB}/events", content=arrow(k=["a" * 1000] * 1000))
    assert_problem(refusal, 413, "too_large", "max_body_bytes")


# Questions.


def fill_groups(api, groups, buckets):
    window = {"bucket_seconds": 3600, "buckets": buckets}
    api.put(S, json={"kind": "ddsketch", "labels": ["p"], "window": window}).raise_for_status()
    body = {"values": list(range(1, groups + 1)), "labels": {"p": list(map(str, range(groups)))}}
    api.post(f"{S}/insert", json=body).raise_for_status()
    return f"{S}/series?q=0.5&by=p&limit={groups}"


def test_a_long_answer_is_charged_and_encoded_in_pieces_off_the_loop(
    make_api, monkeypatch, charged
):
    api, dumps, on_loop, in_threads = make_api(), orjson.dumps, [], []
    path, loop = fill_groups(api, 100, 200), api.portal.call(threading.current_thread)

    def noting(value):
        sizes = on_loop if threading.current_thread() is loop else in_threads
        sizes.append(len(text := dumps(value)))
        return text

    monkeypatch.setattr(encoding.orjson, "dumps", noting)
    with charged() as peak:
        reply = api.get(path)
    size, groups = len(reply.content), reply.json()["groups"]
    assert [len(each["results"]) for each in groups] == [200] * 100
    for each in groups:
        (point,) = [point for point in each["results"] if point["total"]]
        assert point["lower"] <= int(each["labels"]["p"]) + 1 <= point["upper"]
    assert size <= peak[0] < 2 * size
    assert max(on_loop) < size / 50 and max(in_threads) < size / 5


def test_an_answer_that_outgrows_the_limit_is_refused(make_api):
    api = make_api(**SMALL)
    path = fill_groups(api, 200, 720)
    assert_problem(api.get(path), 413, "too_large", "max_pending_bytes")
    assert api.get(path.replace("limit=200", "limit=5")).json()["group_count"] == 200


def test_a_question_is_charged_for_the_sketches_that_it_builds(make_api, charged):
    api, spec = make_api(), {"kind": "count_min", "width": 2**15, "depth": 4}
    window = {"window": {"bucket_seconds": 3600, "buckets": 4}}
    api.put(S, json=spec)
    api.put(f"{S}w", json=spec | window)
    define(api, k={"field": "k", "spec": spec | window})
    for path in (f"{S}w/series?item=a", "/v1/merged/total?name=s", f"{S}/export", f"{WEB}/metrics"):
        with charged() as peak:
            api.get(path).raise_for_status()
        assert MIB <= peak[0] < 3 * MIB, path


def test_a_merged_total_and_a_roll_up_are_charged_as_they_grow(make_api, charged):
    api, spec = make_api(), {"kind": "hyperloglog", "labels": ["p", "q"]}
    for name in range(8):
        labels = {"p": [f"{name}-{n:0100}" for n in range(1000)], "q": "a"}
        api.put(f"{S}{name}", json=spec)
        api.post(f"{S}{name}/insert", json={"items": ["a"] * 1000, "labels": labels})
    for path, least in [("/v1/merged/distinct?prefix=s", 8), (f"{S}0/distinct?by=p&limit=1", 1)]:
        with charged() as peak:
            api.get(path).raise_for_status()
        assert peak[0] > least * 100_000, path


# Replies.


@pytest.mark.parametrize("extra", ["", "Connection: close\r\n"], ids=["lane", "asgi"])
def test_a_reply_is_charged_until_it_has_been_read(tmp_path, extra):
    sketch = sketchcore.CountMin(width=MIB, depth=1)
    sketch.insert(np.arange(2 * MIB), np.full(2 * MIB, 2**41))
    data = sketch.to_bytes()
    with served(data_dir=tmp_path, max_pending_bytes=20 * MIB) as server, ExitStack() as stack:
        admission, port = server.application.admission, server.http.base_url.port
        server.http.put(S, content=data).raise_for_status()

        def ask():
            reader = stack.enter_context(socket.socket())
            reader.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 2**16)
            reader.settimeout(30)
            reader.connect(("127.0.0.1", port))
            reader.sendall(f"GET {S}/export HTTP/1.1\r\nHost: localhost\r\n{extra}\r\n".encode())
            reply = stack.enter_context(HTTPResponse(reader))
            reply.begin()
            return reader, reply

        (_, first), (leaving, second), (_, third) = ask(), ask(), ask()
        assert (first.status, second.status, third.status) == (200, 200, 503)
        eventually(lambda: admission.pending_bytes == 2 * len(data))
        assert first.read() == data
        eventually(lambda: admission.pending_bytes == len(data))
        second.close()
        leaving.close()
        comes_to_rest(server)


def test_a_request_behind_a_long_reply_is_answered_after_it(tmp_path):
    with served(data_dir=tmp_path) as server:
        server.http.put(S, json={"kind": "count_min", "width": 2 * MIB, "depth": 4})
        data = server.http.get(f"{S}/export").content
        get = f"GET {S}/%s HTTP/1.1\r\nHost: localhost\r\n%s\r\n"
        with socket.create_connection(("127.0.0.1", server.http.base_url.port), 30) as wire:
            wire.sendall((get % ("export", "")).encode())
            start = wire.recv(1)
            wire.sendall((get % ("total", "Connection: close\r\n")).encode())
            rest = (start + wire.makefile("rb").read()).partition(b"\r\n\r\n")[2]
    assert rest.startswith(data + b"HTTP/1.1 200") and b'"estimate":0' in rest[len(data) :]


def test_the_reply_to_an_applied_write_is_never_refused(make_api, monkeypatch):
    api, pieces = make_api(), request.json_pieces
    api.put(S, json=TINY)

    def with_no_room(answer):
        monkeypatch.setattr(api.app.admission, "_most_for_one", 1)
        return [*pieces(answer), b" " * MIB]

    monkeypatch.setattr(request, "json_pieces", with_no_room)
    assert api.post(f"{S}/insert", content="a").json() == {"applied": 1}
    assert_problem(api.get(f"{S}/total"), 413, "too_large")


def test_a_stream_is_refused_if_its_views_together_are_too_large(make_api):
    api = make_api(max_sketch_bytes=2**20, max_body_bytes=2**20, max_pending_bytes=2**23)
    view = {"field": "k", "spec": {"kind": "count_min", "width": 2**15, "depth": 3}}

    def put(count):
        return api.put("/v1/streams/s", json={"views": {f"v{n}": view for n in range(count)}})

    assert put(8).status_code == 201
    refused = put(16)
    assert (refused.status_code, "max_pending_bytes" in refused.text) == (413, True)
    assert len(api.get("/v1/streams/s").json()["views"]) == 8


# What the server makes for a request.


def test_the_copy_that_skipped_events_are_tried_on_is_charged(make_api, charged):
    api = make_api()
    define(api, k={"field": "k", "weight": "n", "spec": TINY | {"width": MIB // 2}})
    api.post("/v1/sketches/web:k/insert", json={"items": ["x"], "weights": [2**63 - 10]})
    for weight, copies in [(1, 0), (100, 1)]:
        with charged() as peak:
            reply = api.post(f"{WEB}/events?on_error=skip", json={"k": "x", "n": weight})
        assert reply.json()["skipped"] == copies == peak[0] // (4 * MIB)


def test_a_backups_chunks_are_charged(api, charged):
    with charged() as peak:
        api.get("/v1/backup").raise_for_status()
    assert peak[0] >= 2 * MIB


def test_the_cache_makes_room_before_a_batch_creates_sketches(make_api, monkeypatch):
    api, cached = make_api(max_memory_bytes=8 * MIB), []
    table = {"kind": "count_min", "width": 2**17, "depth": 1}
    for number in range(7):
        api.put(f"/v1/sketches/old{number}", json=table).raise_for_status()
    ledger = api.app.server.ledger
    write = ledger.write
    monkeypatch.setattr(ledger, "write", lambda w: cached.append(ledger.cache.nbytes) or write(w))
    writes = [{"name": f"new{number}", "items": ["a"]} for number in range(6)]
    api.post("/v1/batch", json={"create": table, "writes": writes}).raise_for_status()
    assert cached[0] <= 2 * MIB
    assert total(api, "/v1/sketches/old0") == 0
