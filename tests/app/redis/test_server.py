"""What clients ask about the server."""

import time

import pytest
import redis

import sketchcore
from app.redis.commands.connection import REDIS_VERSION


@pytest.fixture(params=[2, 3])
def client(request, server, ask):
    with redis.Redis("127.0.0.1", server.port, protocol=request.param) as client:
        yield client


def test_info(client):
    client.pfadd("a", "x")
    info = client.info()
    assert (info["redis_version"], info["loading"]) == (REDIS_VERSION.decode(), 0)
    assert info["sketchd_version"] == sketchcore.__version__
    assert client.info("KEYSPACE") == {"db0": {"keys": 1, "expires": 0, "avg_ttl": 0}}
    assert client.info("nothing") == {}


def test_config(client):
    assert client.config_get("APPEND*") == {"appendonly": "yes", "appendfsync": "always"}
    assert client.config_get("save", "dir") == {"save": ""}
    with pytest.raises(redis.ResponseError, match="only CONFIG GET"):
        client.config_set("save", "")


def test_command_describes_the_table(client, ask):
    described = client.command()
    assert len(described) == client.command_count() == len(ask("COMMAND", "DOCS")) // 2
    assert ask("COMMAND", "INFO", "del", "get") == [
        [b"del", -2, [b"write"], 1, -1, 1, [], [], [], []],
        None,
    ]
    assert ask("COMMAND", "LIST", "FILTERBY", "PATTERN", "pfc*") == [b"pfcount"]
    assert ask("COMMAND", "GETKEYS", "CMS.MERGE", "a", 1, "B", "WEIGHTS", 2) == [b"a", b"B"]
    assert ask("COMMAND", "X") == "ERR unknown subcommand 'X'. Try COMMAND HELP."


def test_the_rest(client, ask):
    assert client.module_list()[0][b"name"] == b"bf"
    assert ask("FUNCTION", "FLUSH") == b"OK"
    assert "no functions" in ask("FUNCTION", "LOAD", "x")
    assert int(time.time()) <= client.time()[0] <= time.time()
    assert ask("SET", "a", 1).startswith("ERR unknown command 'SET'")


def test_heavy_commands_count_as_requests(server, ask):
    admission, most = server.application.admission, server.application.settings.max_requests
    admission.requests += most
    try:
        for words in ("KEYS *", "SCAN 0", "DBSIZE", "FLUSHDB", "SKETCH.ASK a total"):
            assert ask(*words.split()).startswith("TRYAGAIN")
        assert b"loading:0" in ask("INFO")
    finally:
        admission.requests -= most
    assert [ask("DBSIZE"), ask("FLUSHDB"), admission.requests] == [0, b"OK", 0]


def test_what_pools_and_tools_send(ask):
    ask("PFADD", "k")
    replies = ask.pipeline([["UNWATCH"], ["ROLE"], ["TOUCH", "k", "missing", "k"]])
    assert replies == [b"OK", [b"master", 0, []], 2]


@pytest.mark.parametrize("verb", ["CLIENT", "COMMAND", "CONFIG", "MEMORY", "MODULE"])
def test_the_help_that_an_error_points_to_lists_subcommands_that_exist(ask, verb):
    assert ask(verb, "x").endswith(f"Try {verb} HELP.")
    heading, *forms = ask(verb, "help")
    assert heading.startswith(verb.encode()) and len(forms) > 1
    assert not any("unknown" in str(ask(verb, form.split()[0]))[:20] for form in forms)
