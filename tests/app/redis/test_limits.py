"""What one connection can make the server hold, and for how long."""

import socket
import struct
import time

import pytest

from tests.support.checks import eventually
from tests.support.resp import Wire, command, served
from tests.support.sockets import comes_to_rest, last_replies, send_aside, slow_command

MIB = 2**20
UNFINISHED = b"*2\r\n$4\r\nECHO\r\n$90000\r\n"


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    limits = {"max_keys": 20, "max_key_bytes": 200, "max_batch_writes": 5, "max_requests": 2}
    limits |= {"max_body_bytes": 100_000, "max_pending_bytes": 100_000, "max_merged_sketches": 3}
    with served(data_dir=tmp_path_factory.mktemp("small"), **limits) as running:
        yield running
        comes_to_rest(running)


@pytest.fixture(scope="module")
def hasty(tmp_path_factory):
    settings = {"client_timeout": 0.5, "max_body_bytes": MIB}
    with served(data_dir=tmp_path_factory.mktemp("hasty"), **settings) as running:
        yield running


def holds(server, least):
    eventually(lambda: server.application.admission.pending_bytes >= least)


def test_max_connections(serve):
    port = serve(max_connections=1).port
    with Wire(port) as first:
        assert first("PING") == b"PONG"
        with Wire(port) as second:
            assert last_replies(second) == ["ERR max number of clients reached"]
        assert first("QUIT") == b"OK"
        assert last_replies(first) == []
    with Wire(port) as third:
        assert third("PING") == b"PONG"


def test_max_requests(server, ask):
    with slow_command() as (_, release), Wire(server.port) as one, Wire(server.port) as two:
        for wire in (one, two):
            wire.socket.sendall(b"SLOW a\r\n")
        eventually(lambda: server.application.admission.requests == 2)
        add = ("PFADD", "b", 1)
        *refused, _, _, done = ask.pipeline([add, add, ("PING",), ("MULTI",), add, ("EXEC",)])
        assert all(e.startswith("TRYAGAIN") and "max_requests" in e for e in [*refused, done])
        release.set()
        assert one.reply() == two.reply() == b"DONE"
    assert ask("EXISTS", "b") == 0


def test_past_max_pending_bytes_the_job_under_way_is_still_answered(server, ask):
    with slow_command() as (begun, release), Wire(server.port) as holder:
        holder.socket.sendall(UNFINISHED + b"x" * 80_000)
        holds(server, 80_000)
        ask.socket.sendall(b"SLOW a\r\n")
        assert begun.wait(60)
        ask.socket.sendall(command("ECHO", b"x" * 30_000))
        with Wire(server.port) as other:
            assert other("PING") == other("PING") == b"PONG"  # by now that has been read
        release.set()
        done, refusal = last_replies(ask)
    assert done == b"DONE"
    assert refusal.startswith("TRYAGAIN") and "max_pending_bytes" in refusal
    comes_to_rest(server)


def test_a_connection_that_is_alone_may_pass_max_pending_bytes(ask):
    assert ask.pipeline([("SELECT", b"0" * 50_000)] * 40 + [("PING",)])[-1] == b"PONG"


@pytest.mark.parametrize("ending", ["close", "reset", "half-close", "error"])
@pytest.mark.parametrize("held", ["command", "transaction", "job"])
def test_charges_are_returned_however_a_connection_ends(server, held, ending):
    echo = command("ECHO", b"x" * 5000)
    data = {"command": echo[:-2], "transaction": b"MULTI\n" + echo, "job": b"SLOW a\n" + echo * 3}
    with slow_command(), Wire(server.port) as wire:
        wire.socket.sendall(data[held])
        holds(server, 5000)
        if ending == "reset":
            wire.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        elif ending == "half-close":
            wire.socket.shutdown(socket.SHUT_WR)
        elif ending == "error":
            wire.socket.sendall(b"*x\r\n")
        if held != "job" and ending in ("half-close", "error"):
            comes_to_rest(server)
    comes_to_rest(server)


def test_a_command_past_max_body_bytes_gets_its_error_even_if_it_is_sent_whole(ask):
    assert ask("PFADD", "a", b"x" * 20 * MIB).endswith("a command may have at most 100000 bytes")
    assert last_replies(ask) == []


def test_limits_on_keys_and_items(ask):
    assert "max_keys" in ask("PFADD", "a", *range(21))
    assert "max_key_bytes" in ask("PFADD", "a", "x" * 201)
    assert "max_key_bytes" in ask("PFADD", "a" * 201, "x")
    assert "max_merged_sketches" in ask("PFMERGE", *"abcd")
    assert ask("DBSIZE") == 0
    assert ask.pipeline([("PFADD", "a", *range(n, n + 20)) for n in (0, 20)]) == [1, 1]
    assert ask("PFADD", "a", *range(41)).endswith("at most 42 words")


@pytest.mark.parametrize(
    ("limit", "more"),
    [("max_batch_writes", [("PING",)] * 5), ("max_body_bytes", [("ECHO", "x" * 60_000)] * 2)],
)
def test_a_transaction_past_a_limit_is_dropped_whole(ask, limit, more):
    *_, refusal, done = ask.pipeline([("MULTI",), ("PFADD", "a", 1), *more, ("EXEC",)])
    assert limit in refusal and done.startswith("EXECABORT")
    assert ask("EXISTS", "a") == 0


def test_a_pipeline_larger_than_the_sockets_may_be_sent_before_any_reply_is_read(serve):
    server, item = serve(), b"x" * 100_000
    with Wire(server.port) as wire:
        assert wire.pipeline([("ECHO", item)] * 400) == [item] * 400
        comes_to_rest(server)


@pytest.mark.long
@pytest.mark.skipif(not hasattr(socket, "TCP_USER_TIMEOUT"), reason="only Linux drops it")
def test_a_client_that_never_reads_is_bounded_and_then_dropped(hasty):
    admission, most = hasty.application.admission, 0
    with Wire(hasty.port) as deaf, Wire(hasty.port) as other:
        sender = send_aside(deaf, command("ECHO", b"x" * 10_000) * 6000)
        holds(hasty, 1)

        def is_dropped():
            nonlocal most
            most = max(most, admission.pending_bytes)
            assert other("PING") == b"PONG"
            return not sender.is_alive() and not admission.pending_bytes

        eventually(is_dropped)
        with pytest.raises(OSError):
            deaf.socket.sendall(b"PING\r\n")
    assert most < 3 * MIB


def test_only_a_connection_that_owes_something_is_timed_out(hasty):
    with Wire(hasty.port) as idle, Wire(hasty.port) as queuing, Wire(hasty.port) as dripping:
        queuing.pipeline([("MULTI",), ("PFADD", "a", 1)])
        dripping.socket.sendall(UNFINISHED)
        holds(hasty, 1)
        eventually(
            lambda: dripping.socket.sendall(b"x") or not hasty.application.admission.pending_bytes
        )
        assert "the command came too slowly" in dripping.reply()
        assert "the transaction came too slowly" in last_replies(queuing)[0]
        assert idle("EXISTS", "a") == 0


@pytest.mark.long
def test_time_spent_on_our_own_job_is_not_held_against_a_client(hasty):
    with slow_command() as (begun, release), Wire(hasty.port) as wire:
        wire.socket.sendall(b"SLOW a\r\nPI")
        assert begun.wait(60)
        time.sleep(1)
        release.set()
        assert wire.reply() == b"DONE"
        wire.socket.sendall(b"NG\r\n")
        assert wire.reply() == b"PONG"


@pytest.mark.long
def test_idle_connections_are_closed_if_keep_alive_seconds_is_given(serve):
    with Wire(serve(keep_alive_seconds=0.1).port) as wire:
        assert last_replies(wire) == []


def test_a_pipeline_over_more_sketches_than_fit_in_memory_goes_in_parts(serve):
    with Wire(serve(max_memory_bytes=400_000).port) as ask:
        names = [f"t{number}" for number in range(12)]
        for name in names:
            assert ask("CMS.INITBYDIM", name, 4000, 4) == b"OK"
        assert ask.pipeline([("CMS.INCRBY", name, "x", 2) for name in names]) == [[2]] * 12
        assert ask.pipeline([("CMS.QUERY", name, "x") for name in names]) == [[2]] * 12


def test_repeated_large_replies_count_against_the_limit_of_their_own_connection(serve):
    port = serve(max_body_bytes=200_000).port
    with Wire(port) as ask:
        ask("TOPK.RESERVE", "t", 100)
        ask("TOPK.ADD", "t", *[f"{number:01000}" for number in range(100)])
        lists = ask.pipeline([("TOPK.LIST", "t"), ("TYPE", "u")] * 20)[::2]
        assert len(lists[0]) == 100 and "max_body_bytes" in lists[-1]
    wires = [Wire(port) for _ in range(10)]
    for wire in wires:
        wire.socket.sendall(command("TOPK.LIST", "t"))
    for wire in wires:
        with wire:
            assert wire.reply() == lists[0]


def test_the_merges_of_one_transaction_share_max_work(serve):
    with Wire(serve(max_work=5000).port) as ask:
        ask.pipeline([("CMS.INITBYDIM", "a", 100, 4), ("CMS.INCRBY", "a", "x", 1)])
        replies = ask.pipeline([("MULTI",), *[("CMS.MERGE", "a", 2, "a", "a")] * 20, ("EXEC",)])[-1]
        done = replies.count(b"OK")
        assert 0 < done < 20 and "max_work" in replies[-1]
        assert ask("CMS.QUERY", "a", "x") == [2**done]


@pytest.mark.parametrize(
    "words",
    [
        "BF.RESERVE k 0.01 500000000",
        "BF.RESERVE k 0.01 500000000 NONSCALING",
        "BF.INSERT k CAPACITY 500000000 ITEMS a",
        "TOPK.RESERVE k 2000000",
        "TOPK.RESERVE k 4000000000",
        "TOPK.RESERVE k 10 4000000000 4000000000 0.9",
        "CMS.INITBYDIM k 100000000 5",
        "CMS.INITBYDIM k 10000000000 5",
        "CMS.INITBYPROB k 1e-12 0.01",
    ],
)
def test_a_sketch_that_is_too_large_names_the_limit_and_its_flag(ask, words):
    refusal = ask(*words.split())
    assert "134,217,728" in refusal and "--max-sketch-bytes" in refusal
    assert ask("EXISTS", "k") == 0
