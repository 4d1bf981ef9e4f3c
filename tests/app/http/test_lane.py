"""The lane must be impossible to tell from the long way, through ASGI, except by its speed."""

import asyncio
import gc
import gzip
import hashlib
import random
import socket
import struct
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from http.client import HTTPResponse
from types import SimpleNamespace

import httptools
import httpx
import pytest
import uvicorn

from app.http import lane, listener
from app.http.application import Application
from app.http.lane import cut_head, read_fields, read_line
from app.http.routing import find_target
from app.ledger.ledger import Ledger
from app.ledger.loading import Loader
from app.settings import Settings
from benchmarks.wire import encode_request
from sketchcore.core.keys import Batch
from tests.support.checks import eventually, sketch_of

TOKENS = "root admin; reader read; writer write; shop read,write prefix=shop"
LONG_WAY = {"Connection": "close"}


class Watched(Application):
    long_ways = 0

    async def __call__(self, scope, receive, send):
        self.long_ways += 1
        await super().__call__(scope, receive, send)


@contextmanager
def serving(directory, keep_alive=75, **options):
    """A real listener in a thread, so that a test can see which way a request went."""
    settings = Settings(data_dir=directory, **options)
    application = Watched(settings)
    config = listener.configure(application, settings)
    config.timeout_keep_alive = keep_alive
    server = uvicorn.Server(config)
    with ExitStack() as stack:
        listening = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        host, port = listening.getsockname()
        thread = threading.Thread(target=server.run, args=([listening],))
        thread.start()
        stack.callback(thread.join)
        stack.callback(setattr, server, "should_exit", True)
        eventually(lambda: server.started)
        http = httpx.Client(base_url=f"http://{host}:{port}", headers=bearer("root"))
        stack.enter_context(http)
        http.put("/v1/sketches/s", json={"kind": "count_min"}).raise_for_status()
        yield SimpleNamespace(
            application=application,
            uvicorn=server,
            http=http,
            connect=lambda: socket.create_connection((host, port), timeout=20),
        )


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    limits = {"max_key_bytes": 20, "max_keys": 50, "max_query_keys": 3, "max_body_bytes": 2000}
    with serving(tmp_path_factory.mktemp("lane"), tokens=TOKENS, **limits) as started:
        started.http.put("/v1/sketches/distinct", json={"kind": "kmv"}).raise_for_status()
        yield started


@pytest.fixture
def connection(server):
    server.http.post("/v1/sketches/s/reset").raise_for_status()
    with server.connect() as opened:
        yield opened


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def request(route="s/insert", body=b"a\nb", method="POST", token="root", **headers):
    path = route if route.startswith("/") else f"/v1/sketches/{route}"
    return encode_request(method, path, body, **bearer(token) | headers)


def reply_on(connection):
    unbuffered = SimpleNamespace(makefile=lambda _: connection.makefile("rb", buffering=1))
    response = HTTPResponse(unbuffered)
    response.begin()
    headers = {name: value for name, value in response.getheaders() if name != "connection"}
    assert headers.pop("date")
    return response.status, headers, response.read()


def ask(connection, sent):
    connection.sendall(sent)
    return reply_on(connection)


def export(server):
    return server.http.get("/v1/sketches/s/export").content


JSON = {"Content_Type": "application/json"}
# Each is: the status, whether the lane answers, and the request.
GET = {"method": "GET", "body": b""}
CASES = {
    "lines": (200, True, {"body": b"a\r\n\r\nb\n \nc"}),
    "nothing": (200, True, {"body": b""}),
    "json": (200, True, {"body": b'{"items":["a",1],"weights":[5,-1]}', **JSON}),
    "charset": (200, True, {"body": b"caf\xe9", "Content_Type": "text/plain; charset=latin-1"}),
    "delete": (200, True, {"route": "s/delete"}),
    "query by body": (200, True, {"route": "s/query"}),
    "query by url": (200, True, {"route": "s/query?item=a&item=%FF+b#c", **GET}),
    "stray body": (422, True, {"route": "s/total", "method": "GET"}),
    "no such sketch": (404, True, {"route": "none/insert"}),
    "cannot delete": (400, True, {"route": "distinct/delete"}),
    "cannot query": (400, True, {"route": "distinct/query"}),
    "overflow": (422, True, {"body": b'{"items":[1],"weights":[9223372036854775807]}'}),
    "too many asked": (413, True, {"route": "s/query", "body": b"a\nb\nc\nd"}),
    "total": (200, True, {"route": "s/total", "method": "GET", "body": b""}),
    "in a thread": (200, True, {"route": "s/sites", "method": "GET", "body": b""}),
    "bytes": (200, True, {"route": "s/export", "method": "GET", "body": b""}),
    "create": (200, True, {"route": "s", "method": "PUT", "body": b'{"kind":"count_min"}'}),
    "batch": (200, True, {"route": "/v1/batch", "body": b'{"writes":[{"name":"s","items":[1]}]}'}),
    "merged": (200, True, {"route": "/v1/merged/total?name=s", "method": "GET", "body": b""}),
    "long url": (200, True, {"route": "s/query?" + "item=a&" * 3 + "&" * 300, **GET}),
    "bad name": (422, True, {"route": "s%0A/insert"}),
    "no route": (404, False, {"route": "s/insrt"}),
    "gzip": (200, True, {"body": gzip.compress(b"a\nb")}),
    "unknown encoding": (415, True, {"Content_Encoding": "br"}),
    "parameter": (200, True, {"route": "s/insert?estimate=true"}),
    "unknown parameter": (422, True, {"route": "s/insert?x=1"}),
    "escaped name": (200, True, {"route": "%73/insert"}),
    "repeated header": (200, False, {"authorization": "Bearer reader"}),
    "key with a space": (422, False, {"Idempotency_Key": "k " * 200}),
    "wrong method": (405, False, {"method": "PUT"}),
    "wrong token": (401, False, {"token": "roou"}),
    "cannot write": (403, True, {"token": "reader"}),
    "cannot read": (403, True, {"route": "s/query", "token": "writer"}),
    "other prefix": (403, True, {"token": "shop"}),
    "broken json": (400, True, {"body": b'{"items":["a"', **JSON}),
    "values asked": (422, True, {"route": "s/query", "body": b'{"values":[1]}'}),
    "long key": (413, True, {"body": b"a\n" + b"b" * 21}),
    "many keys": (413, True, {"body": b"a\n" * 51}),
    "large body": (413, False, {"body": b"a" + b"\n" * 2000}),
    "empty idempotency key": (422, True, {"Idempotency_Key": ""}),
}


@pytest.mark.parametrize(("status", "takes_lane", "parts"), CASES.values(), ids=CASES)
def test_both_ways_give_one_reply_and_one_sketch(server, status, takes_lane, parts):
    outcomes, long_ways = [], []
    for way in ({}, LONG_WAY):
        server.http.post("/v1/sketches/s/reset").raise_for_status()
        with server.connect() as connection:
            # What the connection remembers of an admin's request must not carry over.
            assert ask(connection, request())[0] == 200
            before = server.application.long_ways
            reply = ask(connection, request(**parts, **way))
        long_ways.append(server.application.long_ways - before)
        outcomes.append((reply, export(server)))
    assert outcomes[0] == outcomes[1]
    assert (reply[0], long_ways) == (status, [int(not takes_lane), 1])
    admission = server.application.admission
    eventually(lambda: (admission.requests, admission.pending_bytes) == (0, 0))


def test_a_push_and_a_reply_without_a_body_take_the_lane(server, connection):
    before, data = server.application.long_ways, sketch_of(["a"]).to_bytes()
    pushed = ask(connection, request("s/sites/north?epoch=e&version=1", data, "PUT"))
    assert pushed[::2] == (200, b'{"applied":true,"version":1}')
    assert b'"estimate":1,' in ask(connection, request("s/total", b"", "GET"))[2]
    assert ask(connection, request("s/sites/north", b"", "DELETE")) == (204, {}, b"")
    assert b'"estimate":0,' in ask(connection, request("s/total", b"", "GET"))[2]
    assert server.application.long_ways == before


@pytest.mark.parametrize("way", [{}, LONG_WAY], ids=["lane", "long"])
def test_a_url_of_too_many_names_is_refused_with_its_limit(server, way):
    for names, status, words in [(9000, 200, b"estimate"), (9400, 431, b"64 KiB")]:
        with server.connect() as connection:
            sent = request("/v1/merged/total?" + "name=s&" * names, b"", "GET", **way)
            connection.sendall(sent)
            response = HTTPResponse(connection)
            response.begin()
            assert (response.status, words in response.read()) == (status, True)


@pytest.mark.parametrize(("way", "long_ways"), [({}, 0), (LONG_WAY, 1)], ids=["lane", "long"])
def test_an_operation_can_use_asyncio_timeout(server, connection, monkeypatch, way, long_ways):
    async def wait_in_vain(name, with_usage):
        with suppress(TimeoutError):
            async with asyncio.timeout(0.001) as limit:
                await asyncio.Event().wait()
        return {"expired": limit.expired()}

    monkeypatch.setattr(server.application.server.sketches, "describe", wait_in_vain)
    before = server.application.long_ways
    assert ask(connection, request("s", b"", "GET", **way))[::2] == (200, b'{"expired":true}')
    assert server.application.long_ways == before + long_ways


def test_a_streamed_reply_goes_the_long_way(server, connection):
    before = server.application.long_ways
    status, _, body = ask(connection, request("/v1/backup", b"", "GET"))
    assert (status, body[:6], server.application.long_ways) == (200, b"SQLite", before + 1)


def test_a_pipeline_of_reads_takes_the_lane_once(server, connection):
    total, before = request("s/total", b"", "GET"), server.application.long_ways
    connection.sendall(total * 4)
    assert [reply_on(connection)[0] for _ in range(4)] == [200] * 4
    assert server.application.long_ways == before + 3


def test_a_repeat_is_known_whichever_way_each_came(server, connection):
    for key, body, status in [
        ("k", b"a", 200),
        ("k", b"a", 200),
        ("l", b"a", 200),
        ("k", b"b", 422),
    ]:
        assert ask(connection, request(body=body, Idempotency_Key=key))[0] == status
    assert ask(connection, request(body=b"a", Idempotency_Key="l", **LONG_WAY))[0] == 200
    assert export(server) == sketch_of(["a", "a"]).to_bytes()


def test_the_digest_of_a_request_is_the_one_that_stored_receipts_hold():
    target = find_target("POST", "/v1/sketches/s/insert", b"at=1")
    stored = hashlib.sha256(b"('POST', '/v1/sketches/s/insert', b'at=1')a\nb").digest()
    assert target.digest(b"a\nb") == target.digest(b"a\nb") == stored


def test_requests_and_keys_are_counted_once(server, connection):
    def counts():
        read = server.application.gate.metrics.registry.get_sample_value
        server.http.get("/healthz")  # what is noted after a reply is noted by now
        return (
            read("sketchd_request_seconds_count", {"route": "insert", "status": "200"}) or 0,
            read("sketchd_keys_total", {"operation": "insert"}),
        )

    requests, keys = counts()
    for sent in [request(), *[request(Idempotency_Key="once")] * 2, request("none/insert")]:
        ask(connection, sent)
    assert counts() == (requests + 3, keys + 4)


def test_pipelined_requests_are_answered_in_order(server, connection):
    query = request("s/query?item=a", b"", "GET")
    connection.sendall((request(body=b"a") + query + request(token="none")) * 3)
    replies = [reply_on(connection) for _ in range(9)]
    assert [status for status, _, _ in replies] == [200, 200, 401] * 3
    assert [body[-10:] for _, _, body in replies[1::3]] == [b'"total":%d}' % n for n in (1, 2, 3)]


@pytest.mark.parametrize(("patience", "long_ways"), [(30, 0), (0.001, 1)])
def test_a_body_may_come_in_pieces(server, connection, monkeypatch, patience, long_ways):
    monkeypatch.setattr(lane, "_BODY_PATIENCE_SECONDS", patience)
    sent, before = request(body=b"ab\ncd"), server.application.long_ways
    connection.sendall(sent[:-4])
    time.sleep(0.05)
    eventually(lambda: server.application.long_ways == before + long_ways)
    assert ask(connection, sent[-4:])[2] == b'{"applied":2}'
    assert server.application.long_ways == before + long_ways
    assert export(server) == sketch_of(["ab", "cd"]).to_bytes()


@pytest.mark.parametrize(("route", "status"), [("s/insert", 413), ("s/insrt", 404)])
def test_a_body_that_looks_like_a_request_is_not_taken_for_one(server, connection, route, status):
    inner = request(body=b"z")
    connection.sendall(request(route, inner)[: -len(inner)])
    time.sleep(0.05)
    assert ask(connection, inner)[0] == status
    assert b'"estimate":0,' in ask(connection, request("s/total", b"", "GET"))[2]


def test_a_head_in_pieces_goes_the_long_way_and_the_next_does_not(server, connection):
    sent, before = request(), server.application.long_ways
    connection.sendall(sent[:30])
    time.sleep(0.05)
    assert [ask(connection, each)[0] for each in (sent[30:], sent)] == [200, 200]
    assert server.application.long_ways == before + 1


@pytest.mark.parametrize("way", [{}, {"X_A": "1", "x_a": "2"}], ids=["lane", "long"])
def test_a_pipelined_request_may_wait_to_continue(server, connection, way):
    connection.sendall(request(body=b"a", **way) + request(body=b"b", Expect="100-continue")[:-1])
    assert reply_on(connection)[0] == 200
    assert connection.recv(999) == b"HTTP/1.1 100 Continue\r\n\r\n"
    assert ask(connection, b"b")[0] == 200
    assert export(server) == sketch_of(["a", "b"]).to_bytes()


def test_a_line_end_after_a_body_does_not_begin_a_request(tmp_path):
    with serving(tmp_path, client_timeout=0.1) as server, server.connect() as connection:
        assert ask(connection, request("s/query") + b"\r\n")[0] == 200
        time.sleep(0.4)
        assert ask(connection, request())[0] == 200


def test_a_body_that_is_cut_short_counts_nothing(server, connection):
    connection.sendall(request()[:-1])
    connection.shutdown(socket.SHUT_WR)
    assert connection.recv(999) == b""
    assert export(server) == sketch_of([]).to_bytes()


def test_a_caller_that_leaves_does_not_disturb_those_in_its_commit(server, connection):
    for _ in range(20):
        with server.connect() as leaving:
            leaving.sendall(request(body=b"gone"))
            connection.sendall(request(body=b"stayed"))
        assert reply_on(connection)[0] == 200
    eventually(lambda: export(server) == sketch_of(["gone", "stayed"], 20).to_bytes())
    eventually(lambda: server.application.admission.requests == 0)


def test_without_a_token_the_guards_hold_after_a_good_request(tmp_path):
    with serving(tmp_path) as server, server.connect() as connection:
        assert ask(connection, request())[0] == 200
        assert ask(connection, request(Origin="http://elsewhere.test"))[0] == 403
        assert ask(connection, request().replace(b"127.0.0.1", b"elsewhere.test"))[0] == 403
        assert export(server) == sketch_of(["a", "b"]).to_bytes()


def test_a_slow_body_holds_a_place_until_it_times_out(tmp_path):
    with (
        serving(tmp_path, max_requests=1, client_timeout=1) as server,
        server.connect() as slow,
        server.connect() as other,
    ):
        slow.sendall(request()[:-1])
        eventually(lambda: server.application.admission.pending_bytes)
        assert ask(other, request())[0] == 503
        assert reply_on(slow)[0] == 408
        assert export(server) == sketch_of([]).to_bytes()


@pytest.mark.parametrize("client_timeout", [0.2, 600])
def test_an_idle_connection_is_closed_at_the_keep_alive_limit(tmp_path, client_timeout):
    with (
        serving(tmp_path, keep_alive=0.5, client_timeout=client_timeout) as server,
        server.connect() as idle,
    ):
        began = time.monotonic()
        assert ask(idle, request())[0] == 200
        assert idle.recv(999) == b""
        assert time.monotonic() - began >= 0.5


def test_a_request_under_way_at_shutdown_is_answered(tmp_path, monkeypatch):
    monkeypatch.setattr(lane, "_BODY_PATIENCE_SECONDS", 30)
    with serving(tmp_path) as server, server.connect() as busy, server.connect() as idle:
        busy.sendall(request()[:-1])
        assert ask(idle, request())[0] == 200
        server.uvicorn.should_exit = True
        assert idle.recv(999) == b""
        assert ask(busy, b"b")[2] == b'{"applied":2}'
        assert busy.recv(999) == b""


def test_storage_outlasts_a_listing_whose_caller_has_left(tmp_path, monkeypatch):
    began, events = threading.Event(), []

    def list_slowly(*_):
        began.set()
        time.sleep(0.6)
        events.append("listed")
        return []

    async def close(ledger, close=Ledger.close):
        events.append("closing")
        await close(ledger)

    monkeypatch.setattr(Ledger, "close", close)
    with serving(tmp_path) as server, server.connect() as connection:
        monkeypatch.setattr(server.application.server.ledger.storage, "listings", list_slowly)
        connection.sendall(request("/v1/sketches", b"", "GET"))
        assert began.wait(20)
        connection.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    assert events == ["listed", "closing"]


def test_storage_outlasts_a_query_whose_caller_has_left(tmp_path, monkeypatch):
    began, counts = threading.Event(), []

    def load_slowly(loader, names, cached):
        storage = server.application.server.ledger.storage
        storage.listings()  # opens this thread's connection, which closing would take away
        began.set()
        time.sleep(0.6)
        counts.append(len(storage.listings()))
        return []

    with serving(tmp_path) as server, server.connect() as connection:
        monkeypatch.setattr(Loader, "find", load_slowly)
        connection.sendall(request("unloaded/query"))
        assert began.wait(20)
    assert counts == [1]


@pytest.mark.parametrize("way", [{}, LONG_WAY], ids=["lane", "long"])
@pytest.mark.parametrize("route", ["none/insert", "none/query", "distinct/delete"])
def test_a_refused_request_is_freed_without_the_cycle_collector(server, connection, route, way):
    gc.disable()
    try:
        assert ask(connection, request(route, b"to be freed", **way))[0] in (400, 404)
        server.http.get("/healthz")
        batches = [each for each in gc.get_objects() if type(each) is Batch]
        assert b"to be freed" not in [batch.data for batch in batches]
    finally:
        gc.enable()


# What the lane takes for a plain head, the full parser must read in just the same way.
FIELDS = [
    b"Host: a",
    b"Content-Length: 3",
    b"content-length: 003",
    b"Content-Length:3",
    b"Content-Length: 3 ",
    b"Content-Length: 3, 3",
    b"Content-Length: +3",
    b"Idempotency-Key: k",
    b'IDEMPOTENCY-KEY: "a b"',
    b"Idempotency-Key: ",
    b"Connection: Keep-Alive",
    b"Connection: close",
    b"Connection: keep-alive, upgrade",
    b"Proxy-Connection: close",
    b"Transfer-Encoding: chunked",
    b"Upgrade: h2c",
    b"User-Agent: \tcaf\xe9 ",
    b"Empty:",
    b"Note: Content-Length: 9",
    b" folded",
]
PIECES = [b"\r", b"\n", b"\r\n", b"\n\n", b" ", b"\t", b":", b"\0", b"\x7f", b"\xff", b"#", b""]


class Parsed:
    def __init__(self, data):
        self.url, self.body, self.fields, self.messages = b"", b"", [], []
        self.parser = httptools.HttpRequestParser(self)
        self.parser.feed_data(data)

    def on_url(self, url):
        self.url += url

    def on_header(self, name, value):
        self.fields.append((name.lower(), value.rstrip(b" \t")))

    def on_body(self, body):
        self.body += body

    def on_message_complete(self):
        assert self.parser.should_keep_alive()
        assert self.parser.get_http_version() == "1.1"
        fields = sorted(each for each in self.fields if each[0] != b"content-length")
        self.messages.append((self.parser.get_method().decode(), self.url, fields, self.body))


def recognised(data):
    """The request, and where it ends."""
    if not (head := cut_head(data)):
        return None
    line, fields, key, start, end = head
    line, fields = read_line(line), read_fields(fields)
    if line is None or fields is None:
        return None
    fields |= {} if key is None else {b"idempotency-key": key}
    return (*line, sorted(fields.items()), data[start:end]), end


def test_a_plain_head_means_what_it_does_to_the_parser():
    chance, taken = random.Random(1), 0
    for _ in range(60_000):
        fields = chance.sample(FIELDS, k=chance.randrange(1, 5))
        head = bytearray(b"\r\n".join([b"POST /a?b=c HTTP/1.1", *fields, b"", b""]))
        for _ in range(chance.choice([0, 1, 1, 2])):
            at = chance.randrange(len(b"POST"), len(head))
            piece = chance.choice([*PIECES, chance.randbytes(1).lower()])
            head[at : at + chance.randrange(2)] = piece
        data = bytes(head) + b"x" * 999
        if (found := recognised(data)) and found[1] <= len(data):
            assert Parsed(data[: found[1]]).messages == [found[0]], head
            taken += 1
    assert taken > 3000


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (2, 0, 1)])
def test_requests_that_differ_in_length_and_key_have_the_same_fields(order):
    def cut(length, key):
        fields = [b"Host: a", b"content-LENGTH: %d" % length, b"Idempotency-Key: " + key]
        return cut_head(b"\r\n".join([b"PUT /x HTTP/1.1", *[fields[at] for at in order], b"\r\n"]))

    for length, key in [(0, b"a"), (123, b'"b"')]:
        _, fields, found_key, start, end = cut(length, key)
        assert (fields, found_key, end - start) == (b"\r\nHost: a", key, length)


def test_a_connection_is_not_made_to_remember_long_fields():
    assert cut_head(b"GET / HTTP/1.1\r\nA: " + b"a" * 2**13 + b"\r\n\r\n")
    assert not cut_head(b"GET / HTTP/1.1\r\nA: " + b"a" * 2**14 + b"\r\n\r\n")
