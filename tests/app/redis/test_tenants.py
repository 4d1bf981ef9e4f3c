"""A connection's work and memory are those of the token that it has signed in with."""

import threading
from contextlib import ExitStack

import pytest

from app.redis.table import COMMANDS, Command
from app.tenants import present_tenant
from sketchcore.core.work import spend
from tests.support.checks import eventually
from tests.support.resp import Wire, command, served

TOKENS = "first admin; second admin"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    limits = {"max_pending_bytes": 2**22, "max_requests": 4}
    with served(data_dir=tmp_path_factory.mktemp("server"), tokens=TOKENS, **limits) as running:
        yield running


@pytest.fixture
def connect(server):
    with ExitStack() as stack:

        def signed_in(token):
            wire = stack.enter_context(Wire(server.port))
            assert wire("AUTH", token) == b"OK"
            wire("PFADD", "s", 1)
            return wire

        yield signed_in
    admission = server.application.admission
    eventually(lambda: (admission.requests, admission.pending_bytes) == (0, 0))


def tenant(server, token):
    return server.application.gate.tokens.grant_for(token.encode()).tenant


@pytest.fixture
def endless(monkeypatch):
    """ENDLESS reads until it is stopped. This lists the tenants for which it is running."""
    running, release = [], threading.Event()

    def run(keyspace, key):
        running.append(present_tenant())
        try:
            while not release.wait(0.002):
                spend()
        finally:
            running.remove(present_tenant())

    monkeypatch.setitem(COMMANDS, b"ENDLESS", Command("endless", range(2, 3), ("read",), run=run))
    yield running
    release.set()


def test_what_a_connection_holds_is_charged_to_its_latest_token(server, connect):
    wire, first, second = connect("first"), tenant(server, "first"), tenant(server, "second")
    start, end = command("ECHO", "x" * 5000)[:-2], b"\r\n"
    for signing_in, holder, other in [
        (("AUTH", "first"), first, second),
        (("HELLO", 2, "AUTH", "default", "second"), second, first),
    ]:
        wire.socket.sendall(command(*signing_in) + start)
        eventually(lambda holder=holder: holder.pending_bytes >= 5000)
        assert other.pending_bytes == 0
        wire.socket.sendall(end)
        assert [wire.reply(), wire.reply()][1] == b"x" * 5000
    wire.socket.sendall(command("RESET") + start)
    eventually(lambda: server.application.admission.pending_bytes >= 5000)
    assert first.pending_bytes == second.pending_bytes == 0


def test_equal_tokens_share_no_job_and_reads_stop_when_their_clients_go(server, connect, endless):
    wires = [connect("first"), connect("second")]
    for wire in wires:
        wire.socket.sendall(command("ENDLESS", "s"))
    eventually(lambda: set(endless) == {tenant(server, "first"), tenant(server, "second")})
    assert connect("second")("PFADD", "s", 2) == 1
    for wire in wires:
        wire.socket.close()
    eventually(lambda: not endless)


def test_a_token_at_its_quota_of_requests_leaves_room_for_another(server, connect, endless):
    *busy, refused, other = *[connect("first") for _ in range(3)], connect("second")
    for wire in busy:
        wire.socket.sendall(command("ENDLESS", "s"))
    eventually(lambda: tenant(server, "first").requests == 2)
    assert "its quota" in refused("PING")
    assert "its quota" in refused("KEYS", "*")
    assert other("KEYS", "s") == [b"s"]


def test_a_read_has_a_deadline_even_among_writes(serve, endless):
    with Wire(serve(max_question_seconds=0.05).port) as wire:
        wire("PFADD", "s", 1)
        assert "max_question_seconds" in wire("ENDLESS", "s")
    with Wire(serve(max_question_seconds=1e-9).port) as wire:
        added, counted = wire.pipeline([("PFADD", "s", 1), ("PFCOUNT", "s")])
        assert (added, "max_question_seconds" in counted) == (1, True)


def test_replies_are_charged_as_they_grow_and_a_write_among_them_is_done(server, connect):
    wire = connect("first")
    wire("TOPK.RESERVE", "top", 20)
    wire("TOPK.ADD", "top", *[str(n) * 4000 for n in range(10, 30)])
    queued = [("MULTI",), *[("TOPK.LIST", "top")] * 30, ("PFADD", "after", 1), ("EXEC",)]
    *lists, added = wire.pipeline(queued)[-1]
    assert (len(lists[0]), added) == (20, 1)
    assert "this token's quota" in lists[-1]


def test_a_command_larger_than_the_quota_is_refused_by_name(connect):
    wire = connect("first")
    assert "this token's quota" in wire("PFADD", "s", *["a"] * 200_000)
    wire.socket.sendall(command("ECHO", b"x" * 2**22))
    assert "this token's quota" in wire.reply()
