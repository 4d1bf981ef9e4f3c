"""A disk that fails or stalls never gets a command acknowledged."""

import resource
import select
import sys

import pytest

from tests.app.ledger.test_group_commit import Sync
from tests.support.resp import Error, Wire, command

QUESTIONS = [("CMS.QUERY", "s", "a"), ("PFCOUNT", "seen"), ("BF.EXISTS", "f", "b"), ("DBSIZE",)]
ADDITIONS = [("CMS.INCRBY", "s", "a", 1), ("PFADD", "seen", "b"), ("BF.ADD", "f", "b")]


def fill(ask):
    ask("CMS.INITBYDIM", "s", 100, 3)
    ask.pipeline([("CMS.INCRBY", "s", "a", 1), ("PFADD", "seen", "a"), ("BF.ADD", "f", "a")])


@pytest.mark.long
@pytest.mark.skipif(sys.platform != "linux", reason="needs prlimit")
def test_a_failing_disk_gives_errors_and_keeps_nothing_of_them(spawn):
    server = spawn("data", "--redis-port", "0")
    with Wire(server.redis_port) as ask:
        fill(ask)
        unlimited = resource.prlimit(server.pid, resource.RLIMIT_FSIZE)
        resource.prlimit(server.pid, resource.RLIMIT_FSIZE, (1024, unlimited[1]))
        # Twice, since a key that stayed in memory would then pass for one already stored.
        writes = [*ADDITIONS, *ADDITIONS, ("PFADD", "new", "a"), ("DEL", "s")]
        replies = [ask(*words) for words in writes] + ask.pipeline(writes)
        replies.append(ask.pipeline([("MULTI",), *writes, ("EXEC",)])[-1])
        assert set(map(type, replies)) == {Error}, replies
        assert ask.pipeline(QUESTIONS) == [[1], 1, 0, 3]
        resource.prlimit(server.pid, resource.RLIMIT_FSIZE, unlimited)
        assert ask.pipeline(ADDITIONS) == [[2], 1, 1]
    server.kill()
    with Wire(server.start().redis_port) as ask:
        assert ask.pipeline(QUESTIONS) == [[2], 2, 1, 3]


def test_a_stalled_disk_holds_back_replies_but_not_reads_of_other_sketches(serve, monkeypatch):
    port = serve().port
    with Wire(port) as ask, Wire(port) as first, Wire(port) as repeat, Wire(port) as reader:
        fill(ask)
        sync = Sync(monkeypatch)
        try:
            first.socket.sendall(command("PFADD", "seen", "b"))
            assert sync.is_stalled.wait(60)
            repeat.socket.sendall(command("PFADD", "seen", "b"))  # which changes nothing
            reader.socket.sendall(command("PFCOUNT", "seen"))
            others = [("CMS.QUERY", "s", "a"), ("BF.EXISTS", "f", "a"), ("DBSIZE",), ("PING",)]
            assert [ask(*words) for words in others] == [[1], 1, 3, b"PONG"]
            assert not select.select([first.socket, repeat.socket, reader.socket], [], [], 0.1)[0]
        finally:
            sync.moves.set()
        assert [wire.reply() for wire in (first, repeat, reader)] == [1, 0, 2]
