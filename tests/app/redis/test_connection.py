"""Order, transactions, and the ways in which a connection and the port begin and end."""

import itertools
import os
import random
import socket
import subprocess
import sys
import threading
from types import SimpleNamespace

import pytest

from app.errors import StartupError
from app.redis.connection import RedisConnection
from app.redis.keyspace import Caller
from app.redis.port import RedisPort
from app.redis.table import COMMANDS, Command, first_key, no_keys
from app.service.connections import Connections
from app.settings import Settings
from app.tokens import EVERYTHING
from tests.support.checks import eventually
from tests.support.resp import Error, Wire, command, served
from tests.support.sockets import comes_to_rest, last_replies, send_aside, slow_command

FAILED = "ERR the server failed; its log has the cause"


def test_hello_chooses_the_protocol_and_a_mistake_changes_nothing(ask):
    assert ask("HELLO")[4:6] == [b"proto", 2]
    assert ask("hello", 3, "setname", "me")[b"proto"] == 3
    assert ask("HELLO", 4).startswith("NOPROTO")
    assert ask("HELLO", "x").startswith("ERR Protocol version is not an integer")
    assert ask("HELLO", 2, "SETNAME", "you", "AUTH", "u").startswith("ERR Syntax error in HELLO")
    assert ask("HELLO", 2, "SETNAME", "a b").startswith("ERR Client names cannot")
    assert ask("HELLO", 2, *["SETNAME", "x"] * 1000).startswith("ERR wrong number")
    assert (ask("HELLO")[b"proto"], ask("CLIENT", "GETNAME")) == (3, b"me")


def test_without_tokens_auth_is_as_in_redis(ask):
    assert "without any password configured" in ask("AUTH", "x")
    assert ask("AUTH", "default", "x") == b"OK"
    assert ask("HELLO", 3, "AUTH", "default", "x")[b"proto"] == 3


def test_a_transaction_is_unseen_until_exec_and_goes_on_past_a_failure(ask, server):
    queued = [("PFADD", "a", 1), ("CMS.QUERY", "a", 1), ("PFCOUNT", "a"), ("PING",), ("PING",)]
    assert ask.pipeline([("MULTI",), *queued]) == [b"OK"] + [b"QUEUED"] * 5
    assert ask("MULTI") == "ERR MULTI calls can not be nested"
    with Wire(server.port) as other:
        assert other("PFCOUNT", "a") == 0
    added, wrong, *rest = ask("EXEC")
    assert (added, wrong.split()[0], rest) == (1, "WRONGTYPE", [1, b"PONG", b"PONG"])


def test_empty_discarded_and_absent_transactions(ask):
    assert ask.pipeline([("MULTI",), ("EXEC",)]) == [b"OK", []]
    assert ask.pipeline([("MULTI",), ("PFADD", "a", 1), ("DISCARD",)])[-1] == b"OK"
    assert ask("EXEC") == "ERR EXEC without MULTI"
    assert ask("DISCARD") == "ERR DISCARD without MULTI"
    assert ask("EXISTS", "a") == 0


@pytest.mark.parametrize("mistake", [("NOPE",), ("PFCOUNT",), ("HELLO", 3), ("KEYS", "*")])
def test_a_command_that_cannot_be_queued_aborts_the_transaction(ask, mistake):
    replies = ask.pipeline([("MULTI",), ("PFADD", "a", 1), mistake, ("PFADD", "a", 2), ("EXEC",)])
    assert [type(reply) is Error for reply in replies] == [False, False, True, False, True]
    assert replies[-1].startswith("EXECABORT")
    assert ask("EXISTS", "a") == 0


def mixed_commands(seed, start):
    chance, commands = random.Random(seed), []
    while len(commands) < 80:
        key, other = (f"{start}{chance.choice(['a', 'b', ' c'])}" for _ in range(2))
        item = chance.randrange(6)
        choices = [
            *[("PFADD", key, item), ("PFCOUNT", key), ("CMS.INCRBY", key, item, 2)] * 3,
            ("PFADD", key),
            ("PFCOUNT", key, other),
            ("PFMERGE", key, other),
            ("CMS.INITBYDIM", key, 100, 3),
            ("CMS.INCRBY", key, item, "x"),
            ("DEL", key),
            ("ECHO", item),
            ("CLIENT", "SETNAME", item),
            ("CLIENT", "GETNAME"),
            ("INFO", "cluster"),
            ("NOPE", item),
            ("PFCOUNT",),
            ("MULTI",),
            *[("EXEC",)] * 3,
        ]
        commands += [chance.choice(choices)] * chance.choice([1, 1, 3])
    return commands


@pytest.mark.parametrize("seed", range(6))
def test_a_pipeline_cut_anywhere_is_answered_as_its_commands_are_one_by_one(server, seed):
    chance = random.Random(seed)
    with Wire(server.port) as wire:
        expected = [wire(*words) for words in mixed_commands(seed, f"singly{seed}")]
    for cuts in (0, 40):
        commands = mixed_commands(seed, f"cut{cuts}-{seed}")
        data = b"".join(command(*words) for words in commands)
        places = [0, *sorted(chance.sample(range(len(data)), cuts)), len(data)]
        with Wire(server.port) as wire, Wire(server.port) as other:
            wire.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            for start, end in itertools.pairwise(places):
                wire.socket.sendall(data[start:end])
                other("PING")  # so that the server has read that piece
            assert [wire.reply() for _ in commands] == expected


def test_a_long_mixed_pipeline_is_answered_in_order_after_a_half_close(ask, server):
    def four(n):
        return (
            b"ECHO %d\r\nNOPE\r\n" % n + command("CLIENT", "GETNAME") + command("ECHO", "x" * 200)
        )

    sender = send_aside(ask, b"".join(map(four, range(1500))) + b"PFADD a 1\r\n*2\r\n$4\r\nEC")
    sender.join()
    ask.socket.shutdown(socket.SHUT_WR)
    *replies, last = last_replies(ask)
    assert (replies[::4], len(replies), last) == ([b"%d" % n for n in range(1500)], 6000, 1)
    ask.socket.close()
    comes_to_rest(server)


@pytest.mark.parametrize(
    ("ending", "reply"),
    [(b"*1\r\n?", "ERR Protocol error: expected '$', got '?'"), (b"QUIT\r\n", b"OK")],
)
def test_what_comes_before_the_end_is_answered_and_nothing_after_it_is_done(
    ask, server, ending, reply
):
    ask.socket.sendall(b"PFADD a 1\r\nPING\r\n" + ending + b"\r\nPFADD b 1" * 100_000)
    assert last_replies(ask) == [1, b"PONG", reply]
    with Wire(server.port) as other:
        assert other("EXISTS", "b") == 0


@pytest.mark.parametrize("flood", [b"x\n", b"PING\n", b"\n", b"PING\nx\n", b"*1\r\n$1\r\nx\r\n"])
def test_one_read_of_a_flood_is_not_worked_through_in_one_time_slice(server, monkeypatch, flood):
    """Counts bytes, not time: a time slice of no length parses one piece and gives one reply."""
    monkeypatch.setattr("app.redis.connection._TIME_SLICE_SECONDS", 0)
    later, written, pauses = [], [], []
    port = SimpleNamespace(
        gate=server.application.gate,
        client_ids=itertools.count(),
        now=0,
        first_grant=EVERYTHING,
        caller_of=lambda *who: Caller(
            *who, server.application.settings, server.application.server.ledger.clock
        ),
        loop=SimpleNamespace(call_soon=lambda *call: later.append(call)),
        slices=SimpleNamespace(
            must_wait=lambda _: False, wait=lambda tenant, go_on: later.append((go_on,))
        ),
        dispatcher=SimpleNamespace(
            share=lambda *call: later.append((call[-1].send, b"")),
            pipeline=lambda *call: later.append((call[-2].send, b"")),
        ),
    )
    connection = RedisConnection(port, Connections(1, has_tokens=False))
    connection.connection_made(
        SimpleNamespace(
            get_extra_info=lambda _: ("127.0.0.1", 1),
            is_closing=lambda: bool(pauses[1:]),
            write=written.append,
            pause_reading=lambda: pauses.append(True),
        )
    )
    connection.data_received(flood * (2**19 // len(flood)))
    assert len(connection._inbox.backlog) > 2**19 - 2**14
    assert (len(later), pauses) == (1, [True])
    assert b"".join(written).count(b"\n") <= 1
    pauses.append("closing")
    connection.connection_lost(None)
    later[0][0](*later[0][1:])
    comes_to_rest(server)


def fail(*_):
    raise RuntimeError("secret")


async def fail_later(*_):
    fail()


async def no_reply_later(*_):
    return object()


@pytest.mark.parametrize(
    "traits",
    [
        {"run": fail},
        {"run": fail, "writes": True, "keys": first_key},
        {"run": fail, "keys": fail},
        {"run": lambda *_: object()},
        {"run": fail, "on_session": True},
        {"run": fail_later, "on_session": True},
        {"run": no_reply_later, "on_session": True},
    ],
)
def test_a_bug_in_a_command_is_an_error_and_the_connection_goes_on(
    ask, server, monkeypatch, traits
):
    bug = Command("bug", range(2, 3), (), **{"keys": no_keys} | traits)
    monkeypatch.setitem(COMMANDS, b"BUG", bug)
    assert (ask("BUG", "a"), ask("PING")) == (FAILED, b"PONG")
    assert ask.pipeline([("BUG", "a"), ("BUG", "a"), ("CLIENT", "GETNAME")]) == [FAILED] * 2 + [
        None
    ]
    comes_to_rest(server)


def test_users_bytes_reach_neither_the_framing_nor_a_metric(ask, server):
    odd = b"odd\r\n+OK\r\n\xff\xc2\x85\x1b"
    mistakes = [(odd, odd), ("CLIENT", odd), ("HELLO", 2, odd), ("CLIENT", "SETINFO", odd, "x")]
    *errors, last = ask.pipeline([*mistakes, ("EXPIRE", odd, 1, odd), ("ECHO", "end")])
    assert all(type(error) is Error and error.isprintable() for error in errors)
    assert last == b"end"
    text = server.http.get("/metrics").text
    assert "odd" not in text.lower()
    assert 'sketchd_redis_commands_total{command="unknown",outcome="error"}' in text
    assert 'sketchd_redis_commands_total{command="echo",outcome="ok"}' in text
    eventually(lambda: "\nsketchd_redis_connections 1.0" in server.http.get("/metrics").text)


def test_a_stop_answers_the_job_under_way_and_begins_no_other(tmp_path):
    replies = []

    def finish():
        replies.append(last_replies(idle))  # so the port is draining
        release.set()
        replies.append(last_replies(busy))
        busy.socket.close()

    with slow_command() as (begun, release), served(data_dir=tmp_path) as server:
        idle, busy = Wire(server.port), Wire(server.port)
        idle("PING")
        busy.socket.sendall(b"PFADD a 1\r\nSLOW a\r\nCLIENT ID\r\nPFADD b 1\r\n")
        assert begun.wait(60)
        (finishing := threading.Thread(target=finish)).start()
    finishing.join()
    idle.socket.close()
    assert replies == [[], [1, b"DONE"]]
    with served(data_dir=tmp_path) as server, Wire(server.port) as wire:
        assert (wire("PFCOUNT", "a"), wire("EXISTS", "b")) == (1, 0)


def test_a_port_in_use_is_named(server):
    with pytest.raises(StartupError, match=rf"port {server.port}: Address already in use"):
        RedisPort(Settings(redis_port=server.port))


@pytest.mark.long
def test_bare_uvicorn_takes_commands(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    env = {name: text for name, text in os.environ.items() if not name.startswith("SKETCHD_")}
    env |= {"SKETCHD_REDIS_PORT": str(port), "SKETCHD_DATA_DIR": str(tmp_path)}
    start = [sys.executable, "-m", "uvicorn", "app.main:app", "--port", "0"]
    with subprocess.Popen(start, env=env, stderr=subprocess.PIPE, text=True) as process:
        try:
            assert any("startup complete" in line for line in process.stderr)
            with Wire(port) as wire:
                assert wire("PFADD", "a", 1) == 1
                process.terminate()
                assert last_replies(wire) == []
            assert "Traceback" not in process.stderr.read()
        finally:
            process.kill()


@pytest.mark.parametrize("select", ["SELECT 1", "SELECT x", "SELECT", "SELECT 0 0"])
@pytest.mark.parametrize("way_back", ["SELECT 0", "RESET"])
def test_after_a_refused_select_no_key_is_touched(ask, select, way_back):
    others = [["PFADD", "k", "b"], ["PFCOUNT", "k"], ["FLUSHDB"], ["SKETCH.ASK", "k", "distinct"]]
    first, refusal, *replies = ask.pipeline([["PFADD", "k", "a"], select.split(), *others])
    assert first == 1 and refusal.startswith("ERR")
    assert all("only database 0" in reply for reply in [*replies, ask("PFADD", "k", "c")])
    assert ask("PING") == b"PONG"
    assert ask.pipeline([way_back.split(), ["PFCOUNT", "k"], ["PFADD", "k", "b"]])[1:] == [1, 1]


def test_a_transaction_writes_nothing_to_a_database_that_it_did_not_select(ask):
    replies = ask.pipeline([["MULTI"], ["SELECT", 1], ["PFADD", "k", "a"], ["EXEC"]])
    assert replies[-1].startswith("EXECABORT")
    ask.pipeline([["MULTI"], ["SELECT", 0], ["DISCARD"]])
    assert "only database 0" in ask("PFADD", "k", "a")
    assert ask.pipeline([["SELECT", 0], ["EXISTS", "k"]]) == [b"OK", 0]


def test_reset_forgets_the_transaction_the_name_and_the_protocol(ask):
    ask.pipeline([["HELLO", 3, "SETNAME", "n"], ["MULTI"], ["PFADD", "k", "a"]])
    assert ask.pipeline([["RESET"], ["EXEC"]]) == [b"RESET", "ERR EXEC without MULTI"]
    assert ask.pipeline([["EXISTS", "k"], ["CLIENT", "GETNAME"]]) == [0, None]
    assert b"resp=2" in ask("CLIENT", "INFO")
