"""SIGHUP reads the tokens and the certificate again, for both ports."""

import asyncio
import os
import signal
import socket
import ssl
from contextlib import suppress

import httpx
import pytest
import trustme

from tests.support.checks import assert_problem, eventually
from tests.support.resp import Wire, served
from tests.support.sockets import last_replies

SKETCH = "/v1/sketches/s"


@pytest.fixture(scope="module")
def running(tmp_path_factory):
    file = tmp_path_factory.mktemp("reload") / "tokens"
    file.write_text("a admin")
    with served(data_dir=file.with_name("data"), tokens_file=file) as server:
        server.http.headers["Authorization"] = "Bearer a"
        server.http.put(SKETCH, json={"kind": "hyperloglog"}).raise_for_status()
        yield server


@pytest.fixture
def reload(running):
    def with_file(text):
        gate = running.application.gate
        file = gate.settings.tokens_file
        file.unlink() if text is None else file.write_text(text)
        asyncio.run_coroutine_threadsafe(gate.reload(), gate.server.ledger._loop).result(30)

    with_file("a admin name=web; b admin")
    return with_file


@pytest.fixture
def wire(running, reload):
    with Wire(running.port) as signed_in:
        assert signed_in("AUTH", "a") == b"OK"
        yield signed_in


def begin_insert(running):
    """A request that has passed the gate, and has yet to send its body."""
    sender = socket.create_connection(("127.0.0.1", running.http.base_url.port), 30)
    head = f"POST {SKETCH}/insert HTTP/1.1\r\nHost: x\r\nAuthorization: Bearer a\r\n"
    sender.sendall(f"{head}Content-Length: 1\r\n\r\n".encode())
    eventually(lambda: running.application.admission.requests == 1)
    return sender


def test_a_revoked_token_stops_working_on_its_open_connections(running, reload, wire):
    assert running.http.get(SKETCH).is_success
    with begin_insert(running) as sender:
        reload("b admin")
        with suppress(ConnectionError):
            sender.sendall(b"x")
            assert sender.recv(100) == b""
    assert_problem(running.http.get(SKETCH), 401, "unauthorized")
    assert last_replies(wire) == ["NOAUTH this connection's token has been revoked"]
    with Wire(running.port) as other:
        assert other.pipeline([("AUTH", "b"), ("PFCOUNT", "s")]) == [b"OK", 0]


@pytest.mark.parametrize("narrowed", ["read", "admin prefix=t"])
def test_a_narrowed_token_loses_what_it_had_queued(running, reload, wire, narrowed):
    assert running.http.post(f"{SKETCH}/reset").is_success
    assert wire.pipeline([("MULTI",), ("DEL", "s")]) == [b"OK", b"QUEUED"]
    reload(f"a {narrowed} name=web; b admin")
    assert_problem(running.http.post(f"{SKETCH}/reset"), 403, "forbidden")
    assert wire("EXEC").startswith("EXECABORT")
    assert (wire("DEL", "s").split()[0], wire("EXISTS", "t")) == ("NOPERM", 0)


def test_what_is_in_use_carries_over_to_a_new_quota_and_secret(running, reload, wire):
    with begin_insert(running) as sender:
        reload("b admin; a admin name=web requests=1; new admin name=web requests=1")
        refused = running.http.get(SKETCH, headers={"Authorization": "Bearer new"})
        assert_problem(refused, 503, "overloaded", "its quota")
        sender.sendall(b"x")
        assert sender.recv(100).startswith(b"HTTP/1.1 200")
    eventually(lambda: wire("DEL", "missing") == 0)
    assert running.http.post(f"{SKETCH}/reset").is_success


@pytest.mark.parametrize("text", [None, "", "# none", "new admin\ns3cret"])
def test_a_bad_file_changes_nothing(running, reload, wire, caplog, text):
    reload(text)
    assert "kept the tokens as they were" in caplog.text
    assert "s3cret" not in caplog.text
    assert (running.http.get(SKETCH).status_code, wire("EXISTS", "s")) == (200, 1)
    for header in ("", "Bearer new"):
        assert running.http.get(SKETCH, headers={"Authorization": header}).status_code == 401


@pytest.mark.long
def test_sighup_renews_the_certificate_and_a_bad_one_delays_no_revocation(spawn, tmp_path):
    pem, tokens = tmp_path / "server.pem", tmp_path / "tokens"

    def issue():
        authority, trust = trustme.CA(), ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(pem)
        authority.configure_trust(trust)
        return trust

    def secure(trust):
        return Wire(server.redis_port, lambda s: trust.wrap_socket(s, server_hostname="127.0.0.1"))

    def is_let_in(trust, token):
        headers = {"Authorization": f"Bearer {token}"}
        reply = httpx.get(f"{server.url}/v1/kinds", headers=headers, verify=trust, trust_env=False)
        with secure(trust) as wire:
            return reply.is_success, wire("AUTH", token) == b"OK"

    def hang_up(logged):
        os.kill(server.pid, signal.SIGHUP)
        eventually(lambda: logged in server.log())

    first = issue()
    tokens.write_text("a read; b read")
    files = "--tls-cert", str(pem), "--tokens-file", str(tokens)
    server = spawn("server", *files, "--redis-port", "0")
    pem.write_text("half a file")
    tokens.write_text("b read")
    hang_up("kept the certificate as it was")
    assert (is_let_in(first, "a"), is_let_in(first, "b")) == ((False, False), (True, True))
    with secure(first) as earlier:
        assert earlier("AUTH", "b") == b"OK"
        second = issue()
        hang_up("reloaded the certificate")
        assert (is_let_in(second, "b"), earlier("PING")) == ((True, True), b"PONG")
    assert server.stop() == 0
