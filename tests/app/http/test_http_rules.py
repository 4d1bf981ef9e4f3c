"""HTTP's rules for heads, chunks and closing, on a real server and under a bare uvicorn."""

import json
import os
import re
import socket
import subprocess
import sys
import time
from contextlib import suppress

import httpx
import pytest

from app.cli.process import ServerProcess
from tests.support.checks import assert_problem
from tests.support.paths import ROOT

S = "/v1/sketches/s"
HOST, TOKEN = "Host: localhost", "Authorization: Bearer root"
CHUNKED = "Transfer-Encoding: chunked"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with ServerProcess(tmp_path_factory.mktemp("rules") / "data", "--token", "root") as started:
        yield started


@pytest.fixture
def http(server):
    with httpx.Client(base_url=server.url, headers={"Authorization": "Bearer root"}) as client:
        client.delete(S)
        client.put(S, json={"kind": "count_min"}).raise_for_status()
        yield client


def total(http):
    return http.get(f"{S}/total").json()["estimate"]


def head(*headers, line=f"POST {S}/insert HTTP/1.1"):
    return "\r\n".join([line, *headers, "", ""]).encode()


def write(*headers, **line):
    return head(*headers, TOKEN, "Content-Length: 1", **line) + b"a"


def until_closed(connection):
    received = b""
    with suppress(ConnectionResetError):
        while piece := connection.recv(2**16):
            received += piece
    return received


def exchange(port, sent):
    """Everything that the server says to a caller that sends this and half-closes."""
    with socket.create_connection(("127.0.0.1", port), timeout=30) as connection:
        with suppress(OSError):  # the server may close first
            connection.sendall(sent)
            connection.shutdown(socket.SHUT_WR)
        return until_closed(connection)


def statuses(received):
    return [int(status) for status in re.findall(rb"HTTP/1\.1 (\d{3}) ", received)]


BAD_HEADS = {
    "no host": (400, write()),
    "no host, the long way": (400, write(line=f"POST {S}/insert?estimate=true HTTP/1.1")),
    "no host, a probe": (400, head(line="GET /healthz HTTP/1.1")),
    "two hosts": (400, write(HOST, "Host: other")),
    "one host twice": (400, write(HOST, HOST)),
    "a list of hosts": (400, write("Host: a, b")),
    "unknown coding": (501, head(HOST, TOKEN, "Transfer-Encoding: br, chunked") + b"0\r\n\r\n"),
    "unknown coding apart": (
        501,
        head(HOST, TOKEN, "Transfer-Encoding: gzip", CHUNKED) + b"1\r\na\r\n0\r\n\r\n",
    ),
    "no chunks": (400, head(HOST, TOKEN, "Transfer-Encoding: br") + b"a"),
    "chunks in 1.0": (
        400,
        head(TOKEN, CHUNKED, line=f"POST {S}/insert HTTP/1.0") + b"1\r\na\r\n0\r\n\r\n",
    ),
}


@pytest.mark.parametrize(("status", "sent"), BAD_HEADS.values(), ids=BAD_HEADS)
def test_a_head_that_http_forbids_is_refused(server, http, status, sent):
    assert statuses(exchange(server.port, sent)) == [status]
    assert total(http) == 0


def test_http_1_0_needs_no_host(server):
    assert statuses(exchange(server.port, head(line="GET /readyz HTTP/1.0"))) == [200]


@pytest.mark.parametrize(
    ("path", "allowed"),
    [
        (S, "DELETE, GET, HEAD, PATCH, PUT"),
        (f"{S}/query", "GET, HEAD, POST"),
        (f"{S}/insert", "POST"),
        (f"{S}/sites/north", "DELETE, PUT"),
        ("/openapi.json", "GET, HEAD"),
        ("/healthz", "GET, HEAD"),
    ],
)
def test_allow_lists_every_method(http, path, allowed):
    response = http.options(path)
    assert_problem(response, 405, "method_not_allowed")
    assert response.headers["allow"] == allowed


CHUNKED_WRITE = head(HOST, TOKEN, CHUNKED) + b"1\r\na\r\n0\r\n"
HALF_CLOSED = {
    "express": (1, write(HOST)),
    "the long way": (1, write(HOST, line=f"POST {S}/insert?estimate=true HTTP/1.1")),
    "chunked": (1, CHUNKED_WRITE + b"\r\n"),
    "pipelined": (3, write(HOST) * 3),
    "the last is cut short": (2, (write(HOST) * 3)[:-1]),
    "the last head is too large": (1, write(HOST) + write(HOST, "Pad: " + "x" * 200_000)),
    "the only one is cut short": (0, write(HOST)[:-1]),
}


@pytest.mark.parametrize(("whole", "sent"), HALF_CLOSED.values(), ids=HALF_CLOSED)
def test_each_counted_write_is_answered_after_a_half_close(server, http, whole, sent):
    found = statuses(exchange(server.port, sent))
    assert found[:whole] == [200] * whole
    assert found[whole:] in ([], [431])
    assert total(http) == whole


TOO_MUCH = {
    "headers": write(HOST, "Pad: " + "x" * 200_000),
    "one trailer": CHUNKED_WRITE + b"Pad: " + b"x" * 200_000 + b"\r\n\r\n",
    "many trailers": CHUNKED_WRITE + b"a: b\r\n" * 40_000 + b"\r\n",
    "one extension": head(HOST, TOKEN, CHUNKED) + b"1;" + b"x" * 200_000 + b"\r\na\r\n0\r\n\r\n",
    "many extensions": head(HOST, TOKEN, CHUNKED)
    + (b"2;" + b"x" * 1000 + b"\r\na\n\r\n") * 200
    + b"0\r\n\r\n",
}


@pytest.mark.parametrize("sent", TOO_MUCH.values(), ids=TOO_MUCH)
def test_the_limit_on_headers_holds_for_trailers_and_extensions(server, http, sent):
    assert statuses(exchange(server.port, sent)) == [431]
    assert total(http) == 0


def test_trailers_after_a_refusal_end_the_connection_with_no_second_reply(server):
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as connection:
        connection.sendall(head(HOST, CHUNKED) + b"1\r\na\r\n0\r\n")
        assert statuses(connection.recv(999)) == [401]
        with pytest.raises(ConnectionError):
            for _ in range(64):
                connection.sendall(b"Pad: " + b"x" * 2**20 + b"\r\n")
        assert statuses(until_closed(connection)) == []


def test_content_in_small_chunks_is_not_counted_as_framing(server, http):
    chunks = b"2\r\na\n\r\n" * 50_000 + b"40000\r\n" + b"a\n" * 2**17 + b"\r\n"
    sent = head(HOST, TOKEN, CHUNKED) + chunks + b"0\r\nPad: " + b"x" * 100_000 + b"\r\n\r\n"
    assert statuses(exchange(server.port, sent * 2)) == [200, 200]
    assert total(http) == 2 * (50_000 + 2**17)


@pytest.mark.parametrize(
    "trailer",
    [
        b"Idempotency-Key: once",
        b"Content-Type: application/json",
        b"Content-Encoding: gzip",
        b"Host: other",
        b"Expect: 100-continue",
        b"Connection: upgrade\r\nUpgrade: h2c",
    ],
)
def test_a_trailer_is_no_header(server, http, trailer):
    sent = CHUNKED_WRITE + trailer + b"\r\n\r\n"
    assert statuses(exchange(server.port, sent * 2)) == [200, 200]
    assert total(http) == 2


def test_a_trailer_that_stops_the_parser_leaves_no_caller_waiting(server, http):
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as connection:
        connection.sendall(CHUNKED_WRITE + b"Connection: close\r\n\r\n" + write(HOST))
        assert statuses(until_closed(connection)) == [200] * int(total(http)) != []


def test_a_token_in_a_trailer_admits_no_one(server, http):
    sent = head(HOST, CHUNKED) + f"1\r\na\r\n0\r\n{TOKEN}\r\n\r\n".encode()
    assert statuses(exchange(server.port, sent)) == [401]


@pytest.mark.long
@pytest.mark.parametrize("first", [write(HOST), head(HOST, line="GET /healthz HTTP/1.1")])
def test_an_idle_connection_is_closed_after_keep_alive_seconds(spawn, first):
    server = spawn("brief", "--keep-alive-seconds", "0.2", "--client-timeout", "600")
    # The default, 75 seconds, would outlast this socket's patience.
    with socket.create_connection(("127.0.0.1", server.port), timeout=40) as connection:
        connection.sendall(first)
        assert len(statuses(until_closed(connection))) == 1


@pytest.mark.long
def test_a_kept_connection_outlasts_the_client_timeout_even_after_an_early_refusal(spawn):
    server = spawn("patient", "--token", "other", "--client-timeout", "3")
    with socket.create_connection(("127.0.0.1", server.port), timeout=30) as connection:
        connection.sendall(write(HOST)[:-1])
        assert statuses(connection.recv(999)) == [401]
        connection.sendall(b"a")
        time.sleep(4)
        connection.sendall(head(HOST, line="GET /healthz HTTP/1.1"))
        assert statuses(connection.recv(999)) == [200]


@pytest.mark.long
@pytest.mark.parametrize("parser", ["httptools", "h11"])
def test_a_bare_uvicorn_keeps_the_rules_and_takes_its_own_root_path(tmp_path, parser):
    env = {k: v for k, v in os.environ.items() if not k.upper().startswith("SKETCHD_")}
    env |= {"SKETCHD_DATA_DIR": str(tmp_path), "SKETCHD_TOKEN": "root"}
    with socket.create_server(("127.0.0.1", 0)) as listening:
        port, descriptor = listening.getsockname()[1], listening.fileno()
        options = ["--fd", str(descriptor), "--root-path", "/stats", "--http", parser]
        process = subprocess.Popen(
            [sys.executable, "-m", "uvicorn", "app.main:app", *options],
            cwd=ROOT,
            env=env,
            pass_fds=[descriptor],
        )

    def ask(sent):
        with socket.create_connection(("127.0.0.1", port), timeout=60) as connection:
            connection.sendall(sent.replace(b"\r\n", b"\r\nConnection: close\r\n", 1))
            return until_closed(connection)

    try:
        for path in ("/readyz", "/", "/docs", "/assets/main.js", "/openapi.json"):
            for prefix in ("", "/stats"):
                received = ask(head(HOST, line=f"GET {prefix}{path} HTTP/1.1"))
                assert statuses(received) == [200]
        assert json.loads(received.partition(b"\r\n\r\n")[2])["servers"] == [{"url": "/stats"}]
        for _, sent in BAD_HEADS.values():
            assert statuses(ask(sent)) in ([400], [501])
        if parser == "h11":
            sent = head(HOST, CHUNKED) + f"0\r\n{TOKEN}\r\n\r\n".encode()
            assert statuses(ask(sent)) == [401]
    finally:
        process.kill()
        process.wait()
