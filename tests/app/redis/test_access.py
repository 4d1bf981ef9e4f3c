"""Who gets in on the Redis port, and what each token may do there."""

import asyncio
import shutil
import ssl
from contextlib import ExitStack
from types import SimpleNamespace

import pytest
import trustme

from app.errors import StartupError
from app.redis.connection import RedisConnection
from app.redis.port import RedisPort
from app.redis.session import PortState
from app.redis.table import COMMANDS
from app.settings import Settings
from tests.support.checks import eventually
from tests.support.resp import Error, Wire, command, served
from tests.support.sockets import comes_to_rest, last_replies, slow_command

SCOPES = {"read", "write", "create"}
TOKENS = (
    "root admin; mine admin prefix=my:; none push:site; read read; write write; create create;"
    "read+write read,write; create+write create,write; create+read create,read;"
    "create+read+write create,read,write"
)
NOAUTH = "NOAUTH Authentication required."
# By the scopes that they need, in order. Each @ is a key.
NEEDS = {
    "": "AUTH x, HELLO, CLIENT ID, PING, ECHO x, SELECT 0, QUIT, MULTI, EXEC, DISCARD, INFO,"
    "CONFIG GET save, COMMAND COUNT, MODULE LIST, TIME, ROLE, RESET, UNWATCH",
    "read": "TOUCH @ @,"
    "SKETCH.ASK @ total, EXISTS @ @, TYPE @, MEMORY USAGE @, KEYS *, SCAN 0, DBSIZE, TTL @,"
    "PTTL @, EXPIRETIME @, PEXPIRETIME @, PFCOUNT @ @, CMS.QUERY @ x, CMS.INFO @, BF.EXISTS @ x,"
    "BF.MEXISTS @ x, BF.CARD @, BF.INFO @, BF.DEBUG @, BF.SCANDUMP @ 0, TOPK.QUERY @ x,"
    "TOPK.COUNT @ x, TOPK.LIST @, TOPK.INFO @, TDIGEST.MIN @, TDIGEST.MAX @, TDIGEST.INFO @,"
    "TDIGEST.QUANTILE @ 1, TDIGEST.CDF @ 1, TDIGEST.RANK @ 1, TDIGEST.REVRANK @ 1,"
    "TDIGEST.BYRANK @ 1, TDIGEST.BYREVRANK @ 1, TDIGEST.TRIMMED_MEAN @ 0 1",
    "write": "PFADD @ x, TDIGEST.ADD @ 1",
    "read+write": "PFMERGE @ @ @, CMS.INCRBY @ x 1, CMS.MERGE @ 2 @ @, BF.ADD @ x, BF.MADD @ x,"
    "BF.INSERT @ ITEMS x, TOPK.ADD @ x, TOPK.INCRBY @ x 1, TDIGEST.MERGE @ 2 @ @",
    "create": "CMS.INITBYDIM @ 9 2, CMS.INITBYPROB @ 0.1 0.1, BF.RESERVE @ 0.1 9,"
    "TOPK.RESERVE @ 3, TDIGEST.CREATE @",
    "create+write": "BF.LOADCHUNK @ 1 x",
    "admin": "DEL @ @, UNLINK @ @, EXPIRE @ 99, PEXPIRE @ 99999, EXPIREAT @ 9999999999,"
    "PEXPIREAT @ 9999999999999, PERSIST @, TDIGEST.RESET @, FLUSHDB, FLUSHALL, FUNCTION FLUSH,"
    "RENAME @ @, RENAMENX @ @",
}
LINES = {line.split()[0]: (line, needs) for needs in NEEDS for line in NEEDS[needs].split(",")}


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    with served(data_dir=tmp_path_factory.mktemp("guarded"), tokens=TOKENS) as running:
        yield running


@pytest.fixture
def connect(server):
    with ExitStack() as stack:

        def signed_in(token=None):
            wire = stack.enter_context(Wire(server.port))
            assert token is None or wire("AUTH", token) == b"OK"
            return wire

        yield signed_in


def is_forbidden(reply):
    return type(reply) is Error and reply.startswith("NOPERM")


def with_keys(line, *keys):
    keys = iter(keys)
    return [next(keys, "my:hll") if word == "@" else word for word in line.split()]


def test_every_command_has_a_line_here():
    assert set(LINES) == {verb.decode() for verb in COMMANDS}


@pytest.mark.parametrize("verb", LINES)
def test_a_command_needs_auth_and_just_its_scopes(connect, verb):
    line, needs = LINES[verb]
    words, wire = with_keys(line), connect()
    assert (wire(*words) == NOAUTH) is (verb not in ("AUTH", "HELLO", "QUIT", "RESET"))
    wire = connect("root")
    wire("PFADD", "my:hll")  # so that nothing has to be made
    enough = {"": "none", "admin": "root"}.get(needs, needs)
    assert not is_forbidden(connect(enough)(*words))
    for missing in filter(None, needs.split("+")):
        weaker = "+".join(sorted(SCOPES - {missing}))
        assert wire.pipeline([("AUTH", "root"), words, ("AUTH", weaker)])[2] == b"OK"
        assert is_forbidden(wire(*words))
        _, queued, done = wire.pipeline([("MULTI",), words, ("EXEC",)])
        assert is_forbidden(queued) and done.startswith("EXECABORT")


@pytest.mark.parametrize("verb", [verb for verb in LINES if "@" in LINES[verb][0]])
def test_each_key_of_a_command_must_have_the_prefix(connect, verb):
    line, wire = LINES[verb][0], connect("mine")
    for place in range(line.count("@")):
        for key in ("theirs", "my", "", "{my:a}", "my\xff:", "x" * 200):
            words = with_keys(line, *["my:hll"] * place, key)
            assert all(map(is_forbidden, wire.pipeline([words, words])))
        _, queued, done = wire.pipeline([("MULTI",), words, ("EXEC",)])
        assert type(queued) is Error and done.startswith("EXECABORT")
    assert not is_forbidden(wire(*with_keys(line, "my:{odd key}" + "\xff" * 200)))


def test_listing_and_flushing_keep_to_the_prefix(connect):
    root, mine = connect("root"), connect("mine")
    root.pipeline([("FLUSHALL",), ("PFADD", "theirs"), ("PFADD", "my:a b")])
    assert mine.pipeline([("KEYS", "*"), ("SCAN", 0), ("DBSIZE",), ("FLUSHALL",)]) == [
        [b"my:a b"],
        [b"0", [b"my:a b"]],
        1,
        b"OK",
    ]
    assert root("KEYS", "*") == [b"theirs"]


@pytest.mark.parametrize(
    "line", ["PFADD @", "PFADD @ x", "PFMERGE @", "BF.ADD @ x", "BF.INSERT @ ITEMS x"]
)
def test_a_write_that_would_make_a_sketch_needs_create(connect, line):
    assert is_forbidden(connect("read+write")(*with_keys(line, "unmade")))
    assert connect("root")("EXISTS", "unmade") == 0


def test_callers_that_wait_together_do_not_share_rights(server, connect):
    holder, strong, weak = connect("root"), connect("root"), connect("write")
    with slow_command() as (begun, release):
        holder.socket.sendall(b"SLOW shared\r\n")
        assert begun.wait(60)
        for requests, wire in [(2, weak), (3, strong)]:
            wire.socket.sendall(b"PFADD shared %d\r\n" % requests)
            eventually(lambda wanted=requests: server.application.admission.requests == wanted)
        release.set()
        assert is_forbidden(weak.reply())
        assert (strong.reply(), strong("PFCOUNT", "shared")) == (1, 1)


def test_the_ways_to_sign_in(connect):
    for words in [("AUTH", "read"), ("auth", "anyone", "read"), ("HELLO", 3, "auth", "u", "read")]:
        wire = connect()
        assert wire(*words[:-1], "wrong").startswith("WRONGPASS")
        assert wire("HELLO", 3).startswith("NOAUTH")
        assert wire("HELLO", 3, "AUTH", "u", "root", "NOPE").startswith("ERR Syntax")
        assert wire("NOPE") == wire("PING") == NOAUTH
        assert type(wire(*words)) is not Error
        assert wire("AUTH", "wrong").startswith("WRONGPASS")
        assert wire("EXISTS", "absent") == 0
        assert is_forbidden(wire("DEL", "absent"))


def test_a_large_command_may_follow_auth_at_once(connect):
    large = b"x" * 300_000
    assert connect().pipeline([("PING",), ("AUTH", "read"), ("ECHO", large)]) == [
        NOAUTH,
        b"OK",
        large,
    ]


@pytest.mark.parametrize(
    "data",
    [b"*11\r\n", b"*2\r\n$4\r\nAUTH\r\n$5000\r\n", b"x" * 5000, b"x\n", b"\n", b"*0\r\n"],
    ids=["words", "bulk", "inline", "commands", "blank lines", "empty arrays"],
)
def test_little_is_taken_before_auth(server, connect, data):
    wire = connect()
    wire.socket.sendall(data * (200_000 // len(data)))
    *refusals, last = last_replies(wire)
    assert refusals in ([], [NOAUTH] * 100)
    assert last.startswith("ERR Protocol error") and "before AUTH" in last
    comes_to_rest(server)


def test_talking_does_not_put_off_the_time_to_sign_in(serve):
    with Wire(serve(token="root", client_timeout=0.2).port) as wire:
        eventually(lambda: wire("PING") == "NOAUTH no AUTH came within 0.2 seconds")
        assert last_replies(wire) == []


def test_tls(serve, tmp_path):
    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trust)
    chain = tmp_path / "server.pem"
    authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(chain)
    server, large = serve(token="root", tls_cert=chain), b"x" * 2**21
    with Wire(
        server.port, lambda plain: trust.wrap_socket(plain, server_hostname="127.0.0.1")
    ) as w:
        commands = [("PING",), ("AUTH", "root"), ("ECHO", large), ("PFADD", "a", 1), ("QUIT",)]
        assert w.pipeline(commands) == [NOAUTH, b"OK", large, 1, b"OK"]
        assert last_replies(w) == []
    with Wire(server.port) as plain, pytest.raises(ConnectionError):
        plain("AUTH", "root")
    comes_to_rest(server)


def test_without_a_token_only_loopback_is_bound():
    with pytest.raises(StartupError, match="--allow-unauthenticated"):
        RedisPort(Settings(host="0.0.0.0", redis_port=0))


@pytest.mark.parametrize("settings", [{}, {"token": "root"}, {"allow_unauthenticated": True}])
def test_without_a_token_only_a_loopback_peer_is_admitted(make_api, settings):
    def first_word_to(address):
        written = []
        transport = SimpleNamespace(
            get_extra_info=lambda _: address and (address, 1),
            is_closing=lambda: False,
            write=written.append,
            close=lambda: None,
        )
        connections = gate.open_port()
        RedisConnection(PortState(gate, connections), connections).connection_made(transport)
        assert len(connections) == (not written)
        return written[0].split()[0] if written else None

    async def refusals(*addresses):
        return list(map(first_word_to, addresses))

    gate = make_api(**settings).app.gate
    assert asyncio.run(refusals("127.0.0.1", "::1")) == [None] * 2
    assert asyncio.run(refusals("192.0.2.1", None)) == [None if settings else b"-DENIED"] * 2


@pytest.fixture(scope="module")
def open_server(tmp_path_factory):
    with served(data_dir=tmp_path_factory.mktemp("open")) as running:
        yield running


@pytest.mark.parametrize(
    "start",
    [
        b"POST / HTTP/1.1\r\nHost: localhost\r\nContent-Type: text/plain\r\n\r\n",
        b"GET / HTTP/1.1\r\n",
        b"POST /" + b"x" * 70_000 + b" HTTP/1.1\r\n\r\n",
        b"POST /'\" HTTP/1.1\r\n\r\n",
        b"\x16\x03\x01\x02\x00\r\n",
        b"\x00\x03\x00\x40\r\n",
    ],
    ids=["post", "get", "long", "quotes", "tls", "stun"],
)
def test_what_a_web_page_can_send_changes_nothing(open_server, start):
    with Wire(open_server.port) as page, Wire(open_server.port) as wire:
        page.socket.sendall(start + b"PFADD posted 1\r\n" + command("PFADD", "posted", 2))
        (only,) = last_replies(page)
        assert only.startswith("ERR Protocol error")
        assert wire("EXISTS", "posted") == 0


@pytest.mark.long
@pytest.mark.skipif(not shutil.which("chromium"), reason="there is no chromium on PATH")
def test_a_post_from_a_browser_changes_nothing(open_server):
    playwright = pytest.importorskip("playwright.sync_api")
    post = """url => fetch(url, {method: "POST", mode: "no-cors", body: "\\nPFADD posted 1\\n"})
        .catch(() => {}).then(() => {})"""
    with Wire(open_server.port) as wire, playwright.sync_playwright() as driver:
        before = wire("CLIENT", "ID")
        page = driver.chromium.launch(executable_path=shutil.which("chromium")).new_page()
        page.goto(str(open_server.http.base_url.join("/openapi.json")))
        page.evaluate(post, f"http://127.0.0.1:{open_server.port}/")
        with Wire(open_server.port) as later:
            assert later("CLIENT", "ID") > before + 1  # so the browser did connect
        assert wire("EXISTS", "posted") == 0


@pytest.mark.parametrize("token", ["write", "create+write"])
def test_a_token_that_cannot_read_is_not_told_what_was_seen(connect, token):
    root, blind = connect("root"), connect(token)
    root.pipeline([("DEL", "seen"), ("PFADD", "seen", "ann")])
    adds = [("PFADD", "seen", *items) for items in (["ann"], ["bo"], ["bo"], ["ann", "bo"], [])]
    assert [blind(*add) for add in adds] == blind.pipeline(adds) == [1] * 5
    assert blind.pipeline([["MULTI"], *adds, ["EXEC"]])[-1] == [1] * 5
    assert connect("read+write").pipeline([adds[0], ("PFCOUNT", "seen")]) == [0, 2]


def test_reset_signs_out(connect):
    replies = connect("root").pipeline([["RESET"], ["DBSIZE"], ["AUTH", "root"], ["PING"]])
    assert replies == [b"RESET", NOAUTH, b"OK", b"PONG"]
