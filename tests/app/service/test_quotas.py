"""With several tokens, none can take all the connections, sketches or streams."""

import socket
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack

import httpx
import pytest

from app.errors import OverloadedError, StartupError
from app.service.gate import Admission
from app.settings import Settings
from app.tenants import Quota, Tenant
from app.tokens import Tokens
from tests.support.checks import assert_problem, eventually
from tests.support.resp import Wire, served
from tests.support.sockets import last_replies

SPEC = {"kind": "hyperloglog"}
STREAM = {"views": {"users": {"spec": SPEC, "field": "user"}}}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def put(http, token, path):
    return http.put(
        f"/v1/{path}", json=STREAM if "streams" in path else SPEC, headers=bearer(token)
    )


def quota_of(text, secret=b"a"):
    return Tokens(Settings(tokens=text)).grant_for(secret).tenant.quota


def test_a_quota_is_a_part_only_among_several_and_an_entry_sets_its_own():
    whole, usual = Quota.whole(Settings()), quota_of("a read; b read")
    assert quota_of("a read") == quota_of("a read name=web; b read name=web") == whole
    assert all(part < limit for part, limit in zip(usual, whole, strict=True))
    own = quota_of("a read prefix=a: name=web requests=100 sketches=5000 streams=9999; b read")
    assert own == usual._replace(requests=100, sketches=5000, streams=whole.streams)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("s3cret read requests=0", "requests= takes a whole number"),
        ("s3cret read sketches=s3cret", "sketches= takes a whole number"),
        ("s3cret read s3cret=1", "come only prefix=, name="),
        ("s3cret read name=", "name= takes"),
        ("s3cret read name=a name=b", "given twice"),
        ("s3cret read; b read name=s3cret", "cannot be a token's secret"),
        ("s3cret read name=x threads=1; b read name=x", "entry 2: tokens with one name"),
    ],
)
def test_a_bad_option_is_named_and_its_value_is_not(text, cause):
    with pytest.raises(StartupError, match=cause) as refusal:
        Tokens(Settings(tokens=text))
    assert "s3cret" not in str(refusal.value)


def test_counts_survive_a_restart_and_a_named_token_s_new_secret(tmp_path):
    settings = {"data_dir": tmp_path, "max_sketches": 12, "max_streams": 4}
    with served(tokens="old admin name=web; b admin; c admin", **settings) as server:
        for token in ("old", "b"):
            for number in range(3 if token == "old" else 1):
                assert put(server.http, token, f"streams/{token}{number}").status_code == 201
        with Wire(server.port) as wire:
            wire("AUTH", "old")
            *added, refused = wire.pipeline([("PFADD", f"s{n}", 1) for n in range(7)])
            assert (added, "quota of sketches, 9" in refused) == ([1] * 6, True)
    settings["max_streams"] = 5
    tokens = "c admin sketches=1; b admin sketches=1; new admin name=web"
    with served(tokens=tokens, **settings) as server:
        http = server.http
        assert_problem(put(http, "new", "streams/more"), 413, "too_large", "quota of streams, 3")
        for token in ("new", "b"):
            assert_problem(put(http, token, "sketches/more"), 413, "too_large", "quota of sketches")
        assert put(http, "c", "streams/more").status_code == 201
        assert http.delete("/v1/streams/old0", headers=bearer("c")).status_code == 204
        assert put(http, "new", "streams/again").status_code == 201
        with Wire(server.port) as wire:
            wire("AUTH", "b")
            assert wire("FLUSHDB") == b"OK"
            first, second = wire.pipeline([("PFADD", "x", 1), ("PFADD", "y", 1)])
            assert (first, "quota of sketches, 1" in second) == (1, True)


@pytest.mark.long
def test_creates_that_race_on_two_replicas_stay_within_a_quota(database_url, tmp_path):
    tokens = "a admin sketches=7 streams=2; b admin"
    with ExitStack() as stack, ThreadPoolExecutor(8) as pool:
        settings = {"database_url": database_url, "tokens": tokens, "data_dir": tmp_path}
        replicas = [stack.enter_context(served(**settings)).http for _ in range(2)]

        def create(kind, numbers):
            replies = pool.map(lambda n: put(replicas[n % 2], "a", f"{kind}/n{n}"), numbers)
            return [
                n for n, reply in zip(numbers, replies, strict=True) if reply.status_code == 201
            ]

        def drop(n):
            return replicas[n % 2].delete(f"/v1/sketches/n{n}", headers=bearer("b")).status_code

        assert len(create("streams", range(8))) == 2
        made = create("sketches", range(24))
        assert len(made) == 5
        drops = pool.map(drop, made)
        beside_drops = create("sketches", range(30, 40))
        assert list(drops) == [204] * 5
        assert len(beside_drops + create("sketches", range(40, 60))) == 5
        assert put(replicas[0], "b", "sketches/theirs").status_code == 201


def test_a_token_and_strangers_leave_connections_for_another_token(tmp_path):
    limits = {"tokens": "a admin; b admin", "max_connections": 4}
    with served(data_dir=tmp_path, **limits) as server, ExitStack() as stack:
        url = server.http.base_url

        def client():
            return stack.enter_context(httpx.Client(base_url=url, trust_env=False, verify=False))

        def wire():
            return stack.enter_context(Wire(server.port))

        held = [client() for _ in range(3)]
        assert all(each.get("/v1/kinds", headers=bearer("a")).is_success for each in held)
        refused = server.http.get("/v1/kinds", headers=bearer("a"))
        assert_problem(refused, 503, "overloaded", "quota of connections, 3")
        assert server.http.get("/metrics", headers=bearer("a")).is_success
        silent = [
            stack.enter_context(socket.create_connection((url.host, url.port), 30))
            for _ in range(5)
        ]
        assert client().get("/v1/kinds", headers=bearer("b")).is_success
        assert [each.recv(1) for each in silent] == [b""] * 5
        assert all(each.get("/v1/kinds", headers=bearer("a")).is_success for each in held)
        held[0].close()
        eventually(lambda: server.http.get("/v1/kinds", headers=bearer("a")).is_success)

        *wires, extra = [wire() for _ in range(4)]
        assert [each("AUTH", "a") for each in wires] == [b"OK"] * 3
        assert extra("AUTH", "a").startswith("ERR max number of clients reached: this token")
        assert last_replies(extra) == []
        silent, other = [wire() for _ in range(5)], wire()
        assert (other("AUTH", "b"), last_replies(silent[-1])) == (b"OK", [])
        assert wires[0]("RESET") == b"RESET"
        assert other("AUTH", "a") == b"OK"


def test_two_full_tenants_leave_bytes_for_a_third_s_small_request():
    settings = Settings(max_pending_bytes=1600)
    admission = Admission(settings)
    first, second, third = (Tenant(name, Quota.among_several(settings)) for name in "abc")
    admission.charge(first, 1200, 0)
    admission.charge(second, 300, 0)
    with pytest.raises(OverloadedError):
        admission.charge(second, 1, 300)
    admission.charge(third, 100, 0)
    assert admission.pending_bytes == 1600
