"""Deleting, expiring and listing keys."""

import sqlite3
import time
from contextlib import closing

import pytest

from app.storage.backup import back_up_directory, restore_directory
from tests.support.checks import eventually
from tests.support.resp import Wire, served

ODD_KEYS = [b"", b"a b", b"a/{1}", b"\xff\x00", b"a" * 300, b"a" * 100 + b" " * 50]
TOKENS = "root admin; mine admin prefix=t:; reader read; writer write,create"


def fill(wire, *keys):
    assert wire.pipeline([("PFADD", key, "x") for key in keys]) == [1] * len(keys)


def atomically(wire, *commands):
    return wire.pipeline([["MULTI"], *[each.split() for each in commands], ["EXEC"]])[-1]


def scanned(wire, *options):
    cursor, found = wire("SCAN", 0, *options)
    while cursor != b"0":
        cursor, more = wire("SCAN", cursor, *options)
        found += more
    return sorted(found)


def status(server, name):
    return server.http.get(f"/v1/sketches/{name}").status_code


def test_delete_and_exists(server, ask):
    fill(ask, "a", "b c", "d")
    assert ask("EXISTS", "a", "a", "b c", "nothing") == 3
    assert ask("MEMORY", "USAGE", "a", "SAMPLES", 0) > 0
    assert ask("DEL", "a", "a", "b c", "nothing") == 2
    assert [ask("UNLINK", "d"), ask("DEL", "d"), ask("EXISTS", "a", "d")] == [1, 0, 0]
    assert [ask("TYPE", "a"), ask("MEMORY", "USAGE", "a")] == [b"none", None]
    assert status(server, "a") == 404


def test_types(server, ask):
    specs = {
        "string": {"kind": "hyperloglog"},
        "CMSk-TYPE": {"kind": "count_min"},
        "TopK-TYPE": {"kind": "count_min", "track": 5},
        "MBbloom--": {"kind": "bloom"},
        "TDIS-TYPE": {"kind": "ddsketch"},
        "sketchd-kmv": {"kind": "kmv"},
        "sketchd-labelled": {"kind": "hyperloglog", "labels": ["page"]},
    }
    for name, spec in specs.items():
        server.http.put(f"/v1/sketches/{name}", json=spec).raise_for_status()
    for name in specs:
        assert ask("TYPE", name) == name.encode()
        assert scanned(ask, "TYPE", name.upper()) == [name.encode()]


def test_expiry_and_its_conditions(ask):
    fill(ask, "a")
    at = 4_000_000_000
    for words, reply in [
        ("TTL missing", -2),
        ("EXPIRE missing 10", 0),
        ("TTL a", -1),
        ("PERSIST a", 0),
        (f"EXPIREAT a {at} XX", 0),
        (f"EXPIREAT a {at} GT", 0),
        (f"EXPIREAT a {at} lt", 1),
        (f"EXPIREAT a {at} NX", 0),
        (f"EXPIREAT a {at} GT", 0),
        (f"PEXPIREAT a {at}001 XX GT", 1),
        ("PEXPIRETIME a", at * 1000 + 1),
        ("EXPIRETIME a", at),
        ("EXPIRE a -1 NX", 0),
        ("PERSIST a", 1),
        ("PTTL a", -1),
        ("EXPIRE a 1 SOON", "ERR Unsupported option SOON"),
        ("EXPIRE a 1 GT LT", "ERR GT and LT options at the same time are not compatible"),
        (f"EXPIRE a {2**62}", "ERR invalid expire time in 'expire' command"),
        ("EXPIRE a 1000", 1),
    ]:
        assert ask(*words.split()) == reply, words
    assert ask("PFADD", "a", "y") == 1
    assert 900 < ask("TTL", "a") <= 1000


def test_a_time_in_the_past_deletes_at_once(server, ask):
    replies = atomically(ask, "PFADD a x y", "EXPIRE a 0", "EXISTS a", "PFADD a z", "PFCOUNT a")
    assert replies == [1, 1, 0, 1, 1]
    assert [ask("TTL", "a"), ask("PEXPIREAT", "a", 0), status(server, "a")] == [-1, 1, 404]


def test_an_expired_key_is_gone_everywhere(server, ask):
    fill(ask, "a", "b")
    assert [ask("PEXPIRE", "a", 1), ask("PEXPIRE", "b", 1)] == [1, 1]
    time.sleep(0.005)
    assert [ask("KEYS", "*"), ask("DBSIZE"), ask("TTL", "a"), ask("DEL", "b")] == [[], 0, -2, 0]
    eventually(lambda: status(server, "a") == 404)


def test_a_spec_with_a_time_to_live_keeps_it(server, ask):
    server.http.put("/v1/sketches/a", json={"kind": "hyperloglog", "ttl_seconds": 1000})
    assert "ttl_seconds" in ask("EXPIRE", "a", 5)
    assert "ttl_seconds" in ask("PERSIST", "a")
    assert 900 < ask("TTL", "a") <= 1060


def test_what_survives_a_restart_and_a_backup(tmp_path, serve):
    with served(data_dir=tmp_path / "first", max_sketches=3) as first, Wire(first.port) as wire:
        fill(wire, "old", "damaged")
        again = ["PFADD new x", "EXPIRE new 50", "DEL new old", "PFADD new y z", "PFADD old y z"]
        assert atomically(wire, *again, "EXPIREAT old 4000000000") == [1, 1, 2, 1, 1, 1]
        assert first.application.server.ledger.storage.count() == 3
        assert "max_sketches" in wire("PFADD", "more")
        cursor = wire("SCAN", 0, "COUNT", 1)[0]
    back_up_directory(tmp_path / "first", tmp_path / "backup")
    restore_directory(tmp_path / "backup", tmp_path / "second")
    for directory in (tmp_path / "first", tmp_path / "second"):
        with closing(sqlite3.connect(next(directory.glob("*.db")))) as db, db:
            assert db.execute("SELECT COUNT(*) FROM snapshots").fetchone() == (3,)
            db.execute(
                "UPDATE snapshots SET data = x'00' "
                "WHERE sketch_id = (SELECT id FROM sketches WHERE name = 'damaged')"
            )
        with Wire(serve(data_dir=directory).port) as wire:
            assert [wire("PFCOUNT", "new"), wire("PFCOUNT", "old")] == [2, 2]
            assert [wire("TTL", "new"), wire("EXPIRETIME", "old")] == [-1, 4_000_000_000]
            assert wire("SCAN", cursor) == [b"0", [b"new", b"old"]]
            assert "is damaged" in wire("PFCOUNT", "damaged")
            assert [wire("DEL", "damaged"), wire("DBSIZE")] == [1, 2]


def test_any_key_is_listed_as_it_was_given(ask):
    fill(ask, *ODD_KEYS)
    assert sorted(ask("KEYS", "*")) == scanned(ask, "COUNT", 1) == sorted(ODD_KEYS)
    for key in ODD_KEYS:
        assert ask("KEYS", key) == scanned(ask, "MATCH", key) == [key]
    assert ask("KEYS", "a[/]*") == [b"a/{1}"]


def test_a_scan_misses_nothing_while_others_are_deleted(server, ask):
    keys = [b"k%02d" % number for number in range(20)]
    fill(ask, *keys)
    cursor, found = ask("SCAN", 0, "COUNT", 5)
    assert ask("DEL", *keys[:7]) == 7
    with Wire(server.port) as other:
        assert [found, other("SCAN", cursor, "COUNT", 99)] == [keys[:5], [b"0", keys[7:]]]
    for cursor in (12345, -1, 2**64, "x"):
        assert ask("SCAN", cursor).startswith("ERR invalid cursor")
    for options in (["COUNT", 0], ["MATCH"], ["NEAR", "x"]):
        assert ask("SCAN", 0, *options) == "ERR syntax error"


def test_flush_takes_many_pages(ask):
    fill(ask, *range(1100))
    assert [ask("DBSIZE"), len(ask("KEYS", "*"))] == [1100, 1100]
    assert ask("FLUSHDB", "NOW") == "ERR syntax error"
    assert [ask("FLUSHALL", "async"), ask("DBSIZE"), ask("PFCOUNT", 7)] == [b"OK", 0, 0]


def test_tokens_and_limits(serve):
    with Wire(serve(tokens=TOKENS, max_query_keys=3).port) as wire:
        wire("AUTH", "root")
        fill(wire, "a", "b", "t:1", "t:/2")
        assert "use SCAN" in wire("KEYS", "*")
        others = wire("SCAN", 0, "COUNT", 1)[0]
        wire("AUTH", "reader")
        for words in ("DEL a", "EXPIRE a 1", "PERSIST a", "FLUSHDB"):
            assert wire(*words.split()).startswith("NOPERM")
        wire("AUTH", "writer")
        for words in ("KEYS *", "SCAN 0", "DBSIZE", "TYPE a", "SKETCH.ASK a distinct"):
            assert wire(*words.split()).startswith("NOPERM")
        assert b"loading:0" in wire("INFO")
        assert b"keys=" not in wire("INFO")
        wire("AUTH", "mine")
        assert scanned(wire) == sorted(wire("KEYS", "t*")) == [b"t:/2", b"t:1"]
        assert [wire("KEYS", "a*"), wire("DBSIZE")] == [[], 2]
        assert b"keys=2," in wire("INFO")
        assert b"used_memory" not in wire("INFO")
        assert wire("SCAN", others).startswith("ERR invalid cursor")
        for words in ("DEL t:1 a", "MEMORY USAGE a", "SKETCH.ASK a distinct"):
            assert wire(*words.split()).startswith("NOPERM")
        assert wire("FLUSHALL") == b"OK"
        wire("AUTH", "root")
        assert wire("KEYS", "*") == [b"a", b"b"]


@pytest.mark.long
def test_sites_leave_expiry_and_others_counts_to_the_host(serve):
    host = serve()
    region = serve(upstream=str(host.http.base_url), site_id="region", push_interval=0.05)
    site = serve(upstream=str(region.http.base_url), site_id="site", push_interval=0.05)
    with Wire(host.port) as top, Wire(region.port) as middle, Wire(site.port) as low:
        fill(top, "a", "b")
        eventually(lambda: low("EXISTS", "a", "b") == 2)
        assert low("PFADD", "b", "y") == 1
        eventually(lambda: top("PFCOUNT", "b") == 2)
        for words in ("EXPIRE b 5", "PERSIST b", "TTL b"):
            assert "top host" in low(*words.split())
        assert "pass through this region" in middle("FLUSHDB")
        assert "pass through this region" in atomically(middle, "DEL a b", "EXISTS a b")[0]
        assert middle("EXISTS", "a", "b") == 2
        assert [low("PFADD", "b", "z"), low("FLUSHDB")] == [1, b"OK"]
        eventually(lambda: top("PFCOUNT", "b") == 3 and low("EXISTS", "a", "b") == 2)
        assert top("PEXPIRE", "b", 1) == 1
        eventually(lambda: low("KEYS", "*") == [b"a"])
        assert top("FLUSHDB") == b"OK"
        eventually(lambda: low("DBSIZE") == 0)


@pytest.mark.long
def test_replicas_agree(serve, database_url):
    ports = [serve(database_url=database_url).port for _ in range(2)]
    with Wire(ports[0]) as one, Wire(ports[1]) as other:
        fill(one, "a", "b", "c")
        assert [other("TTL", "a"), one("PEXPIREAT", "a", 4_000_000_000_001)] == [-1, 1]
        assert other("PEXPIRETIME", "a") == 4_000_000_000_001
        assert b"keys=3,expires=1" in other("INFO", "keyspace")
        assert [other("PERSIST", "a"), one("TTL", "a")] == [1, -1]
        assert other("SCAN", one("SCAN", 0, "COUNT", 1)[0]) == [b"0", [b"b", b"c"]]
        assert atomically(one, "PFADD d x", "DEL d a", "PFADD d y z") == [1, 2, 1]
        assert "\nsketchd_sketches 3" in serve(database_url=database_url).http.get("/metrics").text
        assert [other("PFCOUNT", "d"), other("FLUSHDB"), one("EXISTS", "b", "d")] == [2, b"OK", 0]


def test_a_cursor_survives_being_held_in_a_double(ask):
    keys = [b"k%02d" % number for number in range(40)]
    fill(ask, *keys)
    cursor, found = ask("SCAN", 0)
    while cursor != b"0":
        assert int(cursor) < 2**53
        cursor, page = ask("SCAN", int(float(cursor)))
        found += page
    assert found == keys
