"""RENAME and RENAMENX."""

import pytest

from tests.support.checks import eventually, sketch_of
from tests.support.resp import Wire, served

LONG_KEY = b"{odd}/" + b"\xfe" * 200


def test_counts_notes_and_expiry_move_and_outlast_a_restart(tmp_path):
    def facts(ask, key):
        questions = ["TOPK.INFO", "TOPK.LIST", "PEXPIRETIME", "TYPE"]
        return [ask(question, key) for question in questions]

    with served(data_dir=tmp_path) as server, Wire(server.port) as ask:
        ask("TOPK.RESERVE", LONG_KEY, 2, 50, 4, 0.5)
        ask.pipeline([("TOPK.ADD", LONG_KEY, "a", "b", "a"), ("EXPIRE", LONG_KEY, 9999)])
        ask.pipeline([("PFADD", "taken", "x"), ("EXPIRE", "taken", 500)])
        before = facts(ask, LONG_KEY)
        assert ask("RENAME", LONG_KEY, "taken") == b"OK"
        assert (facts(ask, "taken"), ask("KEYS", "*")) == (before, [b"taken"])
        assert ask("RENAMENX", "taken", LONG_KEY + b"2") == 1
    with served(data_dir=tmp_path) as server, Wire(server.port) as ask:
        assert (facts(ask, LONG_KEY + b"2"), ask("KEYS", "*")) == (before, [LONG_KEY + b"2"])


def test_what_changes_nothing(ask):
    ask.pipeline([("PFADD", "a", 1), ("PFADD", "b", 1, 2)])
    assert ask("RENAME", "missing", "a") == ask("RENAMENX", "missing", "c") == "ERR no such key"
    lines = ["RENAME a a", "RENAMENX a a", "RENAMENX a b", "PFCOUNT a", "PFCOUNT b"]
    assert ask.pipeline([line.split() for line in lines]) == [b"OK", 0, 0, 1, 2]


def test_a_transaction_swaps_two_keys_and_counts_on(serve, database_url):
    replicas = [serve(database_url=database_url) for _ in range(2)]
    with Wire(replicas[0].port) as ask, Wire(replicas[1].port) as other:
        other.pipeline([("PFADD", "a", 1), ("PFADD", "b", 1, 2, 3), ("EXPIRE", "a", 9999)])
        lines = ["PFADD a 7", "RENAME a t", "RENAME b a", "RENAME t b", "PFADD a 4"]
        replies = ask.pipeline([["MULTI"], *[line.split() for line in lines], ["EXEC"]])
        assert replies[-1] == [1, b"OK", b"OK", b"OK", 1]
        assert [other("PFCOUNT", key) for key in "abt"] == [4, 2, 0]
        assert other("TTL", "a") == -1 and other("TTL", "b") > 9000


def test_a_window_with_labels_keeps_its_bytes(ask, server):
    spec = {"kind": "kmv", "labels": ["page"], "window": {"bucket_seconds": 3600, "buckets": 3}}
    server.http.put("/v1/sketches/a", json=spec).raise_for_status()
    body = {"items": ["x", "y"], "labels": {"page": "/"}}
    server.http.post("/v1/sketches/a/insert", json=body).raise_for_status()
    before = server.http.get("/v1/sketches/a/export").content
    assert ask("RENAME", "a", "b") == b"OK"
    assert server.http.get("/v1/sketches/b/export").content == before


@pytest.mark.parametrize(("name", "cause"), [("pushed", "sites push"), ("web:users", "stream")])
def test_a_name_that_others_write_to_is_neither_moved_nor_replaced(serve, name, cause):
    server, share = serve(), sketch_of(["x"], kind="hyperloglog")
    views = {"users": {"field": "user", "spec": {"kind": "hyperloglog"}}}
    server.http.put("/v1/streams/web", json={"views": views}).raise_for_status()
    server.http.post("/v1/streams/web/events", json={"user": "x"}).raise_for_status()
    with Wire(server.port) as ask:
        ask.pipeline([("PFADD", "pushed"), ("PFADD", "free", 1, 2)])
        push = "/v1/sketches/pushed/sites/north?epoch=e&version=1"
        server.http.put(push, content=share.to_bytes()).raise_for_status()
        assert cause in ask("RENAME", name, "free") and cause in ask("RENAME", "free", name)
        assert (ask("PFCOUNT", name), ask("PFCOUNT", "free")) == (1, 2)


def test_a_site_refuses(serve):
    host = serve()
    site = serve(upstream=str(host.http.base_url).rstrip("/"), site_id="north", push_interval=0.05)
    with Wire(site.port) as ask, Wire(host.port) as at_host:
        ask("PFADD", "a", 1)
        assert "is a site" in ask("RENAME", "a", "b")
        eventually(lambda: at_host("PFCOUNT", "a") == 1)
        assert ask("KEYS", "*") == at_host("KEYS", "*") == [b"a"]
