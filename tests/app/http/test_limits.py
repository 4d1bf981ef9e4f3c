import gzip
import json
import socket
import threading
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest
from zstandard import compress as zstd

import sketchcore
from app.ledger.log import Count
from tests.support.checks import assert_problem, eventually, sketch_of

S = "/v1/sketches/s"


def head(length, extra=""):
    headers = f"Host: localhost\r\nContent-Length: {length}\r\n{extra}"
    return f"POST {S}/insert HTTP/1.1\r\n{headers}\r\n".encode()


@pytest.mark.parametrize(
    ("limit", "value", "route", "fits", "too_much"),
    [
        ("max_body_bytes", 100, "insert", b"a\n" * 50, b"a\n" * 50 + b"a"),
        ("max_body_bytes", 100, "insert", gzip.compress(b"a" * 100), gzip.compress(b"a" * 9999)),
        (
            "max_body_bytes",
            100,
            "insert",
            zstd(b"a" * 100),
            zstd(b"a" * 10**6),
        ),
        ("max_key_bytes", 4, "insert", b"a\nabcd", b"a\nabcde"),
        ("max_key_bytes", 4, "query", b"abcd", b"abcde"),
        ("max_keys", 3, "insert", b"a\nb\nc\n\n\n\n", b"a\nb\nc\nd"),
        ("max_keys", 3, "insert", b'{"items":[1,2,3]}', b'{"items":[1,2,3,4]}'),
        ("max_query_keys", 2, "query", b"a\nb", b"a\nb\nc"),
        ("max_query_keys", 2, "insert?estimate=true", b"a\nb", b"a\nb\nc"),
        ("max_work", 10, "insert", b"a\nb", b"a\nb\nc"),
        (
            "max_json_values",
            4,
            "insert",
            b'{"items":["a,b,c\\",,","\\\\",3]}',
            b'{"items":[1,2,3,4]}',
        ),
        ("max_json_depth", 4, "insert", b'{"items":["[[[[[[{{{"]}', b'{"items":' + b"[" * 10**5),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_limit_admits_what_fits_and_names_itself(make_api, limit, value, route, fits, too_much):
    api = make_api(**{limit: value})
    api.put(S, json={"kind": "count_min"})
    assert_problem(api.post(f"{S}/{route}", content=too_much), 413, "too_large", limit)
    assert api.get(f"{S}/total").json()["estimate"] == 0
    assert api.post(f"{S}/{route}", content=fits).is_success


def test_a_body_that_holds_no_keys_has_fewer_values(api):
    def check_in(count):
        sketches = [{"name": f"n{n}", "spec": {}} for n in range(count)]
        return api.post("/v1/sites/a/check-in", json={"sketches": sketches})

    assert_problem(check_in(40_000), 413, "too_large", "100,000 values")
    assert check_in(500).status_code == 422


def test_sketches_sites_and_epochs_are_capped(make_api):
    api = make_api(max_sketches=1, max_sites=1, max_epochs=1)
    data = sketch_of("a").to_bytes()
    for _ in range(2):
        assert api.put(S, json={"kind": "count_min"}).is_success
    assert_problem(api.put("/v1/sketches/t", content=data), 413, "too_large", "max_sketches")
    for version in (1, 2):
        assert api.put(f"{S}/sites/a?epoch=e&version={version}", content=data).is_success
    assert_problem(
        api.put(f"{S}/sites/b?epoch=e&version=1", content=data), 413, "too_large", "max_sites"
    )
    assert_problem(
        api.put(f"{S}/sites/a?epoch=f&version=1", content=data), 413, "too_large", "max_epochs"
    )


def test_whatever_a_server_holds_it_can_export_and_import(make_api):
    api = make_api(max_body_bytes=20_000, max_sketch_bytes=20_000)
    widest = sketchcore.CountMin(width=2500, depth=1)
    keys = np.arange(10_000)
    weights = np.random.default_rng(0).integers(2**59, size=len(keys))
    widest.insert(np.concatenate([keys, keys + 10**6]), np.concatenate([weights, -weights]))
    assert len(widest.to_bytes()) > 20_000
    assert api.put(S, content=widest.to_bytes()).status_code == 201

    api.put("/v1/sketches/listing", json={"kind": "space_saving", "capacity": 50})
    replies = [api.post("/v1/sketches/listing/insert", content=f"{n}" * 1500) for n in range(20)]
    assert_problem(replies[-1], 413, "too_large", "max_sketch_bytes")
    exported = api.get("/v1/sketches/listing/export").content
    assert api.put("/v1/sketches/again", content=exported).status_code == 201


def loaded_sketches(api):
    return float(api.get("/metrics").text.partition("\nsketchd_loaded_sketches ")[2].split()[0])


def test_sketches_leave_a_full_memory_and_load_again(make_api):
    api = make_api(max_memory_bytes=400_000)
    for round_ in (1, 2):
        for number in range(10):
            api.put(f"{S}{number}", json={"kind": "count_min"})
            reply = api.post(f"{S}{number}/insert?estimate=true", content=str(number)).json()
            assert reply["results"][0]["estimate"] == round_
            assert loaded_sketches(api) <= 3


def test_an_idle_sketch_leaves_memory(make_api):
    api = make_api(idle_seconds=0.02)
    api.put(S, content=sketch_of("a").to_bytes())
    eventually(lambda: loaded_sketches(api) == 0)
    assert api.get(f"{S}/total").json()["estimate"] == 1


@pytest.fixture
def stuck_write(monkeypatch):
    """Starts a large write that stays in its thread until the test ends."""
    entered, release, apply = threading.Event(), threading.Event(), Count.apply

    def held(operation, sketch):
        if len(operation.batch) > 1000:
            entered.set()
            release.wait(30)
        return apply(operation, sketch)

    monkeypatch.setattr(Count, "apply", held)
    with ThreadPoolExecutor(1) as pool:

        def start(api):
            api.put(S, json={"kind": "count_min"})
            api.put("/v1/sketches/other", json={"kind": "count_min"})
            write = pool.submit(api.post, f"{S}/insert", content=b"a\n" * 100_000)
            assert entered.wait(30)
            return lambda: (release.set(), write.result())[1]

        yield start
        release.set()


def test_a_heavy_request_stalls_neither_probes_nor_other_sketches(make_api, stuck_write):
    api = make_api()
    finish = stuck_write(api)
    assert api.get("/healthz").is_success
    assert api.post("/v1/sketches/other/insert", content="a").is_success
    assert 'sketchd_keys_total{operation="insert"} 1.0' in api.get("/metrics").text
    assert finish().json() == {"applied": 100_000}


@pytest.mark.parametrize("limit", ["max_requests", "max_pending_bytes"])
def test_overload_is_503_with_retry_after_and_passes(make_api, stuck_write, limit):
    api = make_api(**{limit: 1})
    finish = stuck_write(api)
    refused = api.post("/v1/sketches/other/insert", content="a")
    assert_problem(refused, 503, "overloaded", limit)
    assert refused.headers["Retry-After"] == "1"
    assert api.get("/healthz").is_success
    assert finish().is_success
    eventually(lambda: api.post("/v1/sketches/other/insert", content="a").is_success)


def test_slow_oversized_and_surplus_connections_are_turned_away(spawn):
    server = spawn("data", "--client-timeout", "0.5", "--max-connections", "4")
    httpx.put(server.url + S, json={"kind": "count_min"})

    def connect(sent):
        connection = socket.create_connection(("127.0.0.1", server.port), timeout=20)
        connection.sendall(sent)
        return connection

    def answer(connection):
        with connection:
            try:
                return connection.recv(9999)
            except ConnectionResetError:
                return b""

    silent, half_head, half_body = connect(b""), connect(b"GET / HT"), connect(head(9) + b"a\n")
    assert (answer(silent), answer(half_head)) == (b"", b"")
    assert answer(half_body).startswith(b"HTTP/1.1 408")
    assert answer(connect(head(2**26 + 1, "Expect: 100-continue\r\n"))).startswith(b"HTTP/1.1 413")

    held = [connect(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n") for _ in range(4)]
    assert b"max_connections" in answer(connect(b""))
    for connection in held:
        answer(connection)
    assert json.loads(eventually(lambda: httpx.get(f"{server.url}{S}/total")).text)["estimate"] == 0
