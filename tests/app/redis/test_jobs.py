"""What holds for a job as a whole: its clock, its memory, and where it runs."""

import threading
import time
import tracemalloc

import pytest

from app.ledger.clock import Clock
from app.redis.commands import digest
from app.storage.backup import back_up_directory, restore_directory
from tests.support.resp import Wire, served

DISTINCT = {"kind": "hyperloglog"}


def atomically(wire, commands):
    return wire.pipeline([["MULTI"], *commands, ["EXEC"]])[-1]


@pytest.fixture
def unswept(monkeypatch):
    async def nothing(*_):
        pass

    monkeypatch.setattr("app.service.sketches.expiry.Expiry.run", nothing)


def test_http_never_writes_to_a_sketch_past_its_expire(unswept, tmp_path):
    with served(data_dir=tmp_path) as server, Wire(server.port) as wire:
        http = server.http
        for key in ("made", "missed"):
            assert [wire("PFADD", key, "old", "older"), wire("PEXPIRE", key, 1)] == [1, 1]
        time.sleep(0.005)
        assert http.post("/v1/sketches/missed/insert", json={"items": ["x"]}).status_code == 404
        assert http.put("/v1/sketches/made", json=DISTINCT).status_code == 201
        assert http.post("/v1/sketches/made/insert", json={"items": ["x"]}).status_code == 200
    with served(data_dir=tmp_path) as server, Wire(server.port) as wire:
        assert server.application.server.ledger.storage.names("", 10) == ["made"]
        assert [wire("PFCOUNT", "made"), wire("TTL", "made")] == [1, -1]


def test_no_key_expires_half_way_through_a_transaction(ask, monkeypatch):
    hasty = iter(range(int(time.time()), 2**40, 600))
    assert [ask("PFADD", "a", "x"), ask("EXPIRE", "a", 1000)] == [1, 1]
    monkeypatch.setattr(Clock, "now", lambda _: next(hasty))
    assert atomically(ask, [("EXISTS", "a"), ("PFCOUNT", "a")] * 3) == [1] * 6


def test_merges_do_not_pile_up_until_the_commit(tmp_path):
    table_bytes, merges = 8 * 30_000 * 4, 40
    with served(data_dir=tmp_path) as server, Wire(server.port) as wire:
        wire.pipeline([("CMS.INITBYDIM", key, 30_000, 4) for key in "ab"])
        assert wire("CMS.INCRBY", "b", "x", 1) == [1]
        tracemalloc.start()
        try:
            replies = atomically(wire, [("CMS.MERGE", "a", 2, "a", "b")] * merges)
            _, peak = tracemalloc.get_traced_memory()
        finally:
            tracemalloc.stop()
    assert replies == [b"OK"] * merges
    assert peak < 25 * table_bytes  # two for each merge would be 80
    with served(data_dir=tmp_path) as server, Wire(server.port) as wire:
        assert wire("CMS.QUERY", "a", "x") == [merges]


def test_what_merges_add_counts_as_memory(serve):
    with Wire(serve(max_memory_bytes=2**20).port) as wire:
        assert wire("TDIGEST.CREATE", "full") == wire("TDIGEST.ADD", "full", *range(999)) == b"OK"
        replies = atomically(wire, [("TDIGEST.MERGE", f"d{n}", 1, "full") for n in range(20)])
        made = replies.count(b"OK")
        assert 0 < made <= 2**20 // wire("MEMORY", "USAGE", "d0") + 1
        assert all("max_memory_bytes" in each for each in replies[made:])
        assert wire("DBSIZE") == 1 + made


def test_many_questions_of_a_digest_leave_the_event_loop(ask, monkeypatch):
    threads, order = [], digest._order
    monkeypatch.setattr(
        digest, "_order", lambda s: threads.append(threading.get_ident()) or order(s)
    )
    assert ask("TDIGEST.CREATE", "t") == ask("TDIGEST.ADD", "t", 1) == b"OK"
    assert ask("TDIGEST.QUANTILE", "t", 1) == [b"1"]
    for question in ("QUANTILE", "CDF", "RANK", "REVRANK", "BYRANK", "BYREVRANK"):
        assert len(ask(f"TDIGEST.{question}", "t", *[0] * 1000)) == 1000
    assert len(threads) == 7 and threads[0] not in threads[1:]


def test_a_refusal_at_a_restored_site_fails_only_itself(tmp_path, serve):
    with served(data_dir=tmp_path / "first") as first, Wire(first.port) as wire:
        assert wire("CMS.INITBYDIM", "a", 100, 2) == b"OK"
        assert wire("CMS.INCRBY", "a", "x", 1) == [1]
    back_up_directory(tmp_path / "first", tmp_path / "backup")
    restore_directory(tmp_path / "backup", tmp_path / "second")
    host = serve(token="unknown-to-the-site")  # so no push renews the sketch first
    site = serve(data_dir=tmp_path / "second", upstream=str(host.http.base_url), site_id="site")
    with Wire(site.port) as wire:
        replies = atomically(wire, [("CMS.INITBYDIM", "a", 100, 2), ("CMS.INCRBY", "a", "x", 1)])
        assert replies == ["CMS: key already exists", [2]]
