"""HTTP as real clients speak it, over one real server."""

import socket

import httpx
import pytest

from app.cli.process import ServerProcess
from tests.support.checks import assert_problem

S = "/v1/sketches/s"
UPGRADE = "Connection: Upgrade, HTTP2-Settings\r\nUpgrade: h2c\r\nHTTP2-Settings: AAMAAABk\r\n"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with ServerProcess(tmp_path_factory.mktemp("connection") / "data") as started:
        httpx.put(started.url + S, json={"kind": "count_min"})
        yield started


@pytest.fixture
def connection(server):
    with socket.create_connection(("127.0.0.1", server.port), timeout=20) as opened:
        yield opened


def head(extra="", path=S):
    headers = f"Host: localhost\r\nContent-Length: 3\r\n{extra}"
    return f"POST {path}/insert HTTP/1.1\r\n{headers}\r\n".encode()


def test_a_request_that_offers_http2_keeps_its_body(connection):
    for pieces in ([head(UPGRADE) + b"a\nb"], [head(UPGRADE), b"a\nb"]):
        for piece in pieces:
            connection.sendall(piece)
        assert connection.recv(999).endswith(b'{"applied":2}')


def test_a_body_that_the_http_server_dropped_is_not_taken_for_an_empty_one(api):
    response = api.post("/v1/sketches/hits/insert", headers={"Content-Length": "3"})
    assert_problem(response, 400, "malformed_body", "Upgrade")


def test_garbage_after_a_write_does_not_hide_its_reply(connection):
    connection.sendall(head() + b"a\nb" + b"garbage\r\n\r\n")
    assert connection.recv(999).startswith(b"HTTP/1.1 200")


@pytest.mark.parametrize("sent", [b"garbage\r\n\r\n", b"CONNECT localhost:1 HTTP/1.1\r\n\r\n"])
def test_garbage_alone_is_a_problem(connection, sent):
    connection.sendall(sent)
    assert b'"code":"malformed_body"' in connection.recv(999)


def test_a_refused_offer_of_a_body_closes_the_connection(connection):
    connection.sendall(head("Expect: 100-continue\r\n", path="/v1/sketches/-"))
    assert connection.recv(999).startswith(b"HTTP/1.1 422")
    assert connection.recv(999) == b""


def test_head_is_answered_as_get_without_the_body(server):
    response = httpx.head(f"{server.url}/healthz")
    assert (response.status_code, response.content) == (200, b"")
