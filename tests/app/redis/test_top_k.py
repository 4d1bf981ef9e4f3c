import random
import time
from collections import Counter

import httpx
import numpy as np
import pytest

import sketchcore
from app.ledger.log import CountInOrder, decode_entry, encode_entry
from benchmarks.postgres_server import free_port
from sketchcore.core.keys import Batch
from tests.support.resp import Wire

WRONG_TYPE = "WRONGTYPE Operation against a key holding the wrong kind of value"
NARROW = {"kind": "count_min", "width": 8, "depth": 2, "track": 3}
DAY = 86_400
# Its buckets change half a day from now, so a test stays in one.
WINDOW = {
    "window": {
        "bucket_seconds": DAY,
        "buckets": 2,
        "offset_seconds": (int(time.time()) + DAY // 2) % DAY,
    }
}


def stream(seed, length=300):
    chance = random.Random(seed)
    return [b"%d" % min(chance.randrange(40), chance.randrange(40)) for _ in range(length)]


def test_an_item_pushes_out_the_least(ask):
    assert ask("TOPK.RESERVE", "t", 2) == b"OK"
    assert ask("TOPK.INCRBY", "t", "", 3, b"\xff", 5, "c", 2, "z", 0) == [None] * 4
    assert ask("TOPK.INCRBY", "t", "c", 2, "d", 100_000) == [b"", b"c"]
    assert ask("TOPK.ADD", "t", "d", "e") == [None, None]
    assert ask("TOPK.LIST", "t") == [b"d", b"\xff"]
    assert ask("TOPK.LIST", "t", "withcount") == [b"d", 100_001, b"\xff", 5]
    assert ask("TOPK.COUNT", "t", "c", "z") == [4, 0]
    assert ask("TOPK.QUERY", "t", "c", "d") == [0, 1]
    assert ask("TOPK.INFO", "t") == [b"k", 2, b"width", 8, b"depth", 7, b"decay", b"0.9"]


def test_resp3_has_booleans_and_a_map(ask):
    ask("HELLO", 3)
    ask("TOPK.RESERVE", "t", 1, 50, 4, 1)
    assert ask("TOPK.ADD", "t", "a") == [None]
    assert list(map(repr, ask("TOPK.QUERY", "t", "a", "b"))) == ["True", "False"]
    assert repr(ask("TOPK.INFO", "t")) == repr({b"k": 1, b"width": 50, b"depth": 4, b"decay": 1.0})


@pytest.mark.parametrize("fields", [{}, WINDOW])
def test_a_batch_is_as_its_items_one_by_one(ask, server, fields):
    for name in ("single", "batch"):
        server.http.put(f"/v1/sketches/{name}", json=NARROW | fields).raise_for_status()
    listed, replies = set(), []
    for item in stream(1, 100):
        replies += ask("TOPK.ADD", "single", item)
        before, listed = listed, set(ask("TOPK.LIST", "single"))
        assert before - listed == {replies[-1]} - {None}
    assert any(replies)
    assert ask("TOPK.ADD", "batch", *stream(1, 100)) == replies
    assert ask("TOPK.LIST", "batch", "WITHCOUNT") == ask("TOPK.LIST", "single", "WITHCOUNT")
    assert ask("TOPK.INFO", "batch") == [b"k", 3, b"width", 8, b"depth", 2, b"decay", b"1"]


def test_the_default_size_finds_the_top_of_a_long_tail(ask):
    items = np.random.default_rng(1).zipf(1.1, 60_000).tolist()
    ask("TOPK.RESERVE", "t", 50)
    ask("TOPK.ADD", "t", *items)
    truth = [b"%d" % item for item, _ in Counter(items).most_common(40)]
    assert set(truth) <= set(ask("TOPK.LIST", "t"))


@pytest.mark.parametrize("bad", ["x", "-1", "100001", "1.0", str(2**70), ""])
def test_a_bad_increment_is_refused_in_its_place(ask, bad):
    ask("TOPK.RESERVE", "t", 3)
    commands = [("TOPK.INCRBY", "t", "a", 2, "b", bad, "c", 1), ("TOPK.INCRBY", "t", "b", bad)]
    (first, refusal, last), (again,) = ask.pipeline(commands)
    assert (first, last, again) == (None, None, refusal)
    assert refusal.startswith("TopK: increment must be an integer greater or equal to 0")
    assert ask("TOPK.INCRBY", "t", "b", bad) == [refusal]
    assert ask("TOPK.LIST", "t", "WITHCOUNT") == [b"a", 2, b"c", 1]


@pytest.mark.parametrize(
    ("command", "error"),
    [
        ("TOPK.RESERVE t 0", "TopK: invalid k"),
        ("TOPK.RESERVE t 1 x 1 1", "TopK: invalid width"),
        ("TOPK.RESERVE t 1 1 4294967296 1", "TopK: invalid depth"),
        ("TOPK.RESERVE t 1 1 1 0", "TopK: invalid decay value. must be '<= 1' & '> 0'"),
        ("TOPK.RESERVE t 1 1", "ERR wrong number of arguments for 'topk.reserve' command"),
        ("TOPK.ADD t a", "TopK: key does not exist"),
        ("TOPK.LIST t x", "WITHCOUNT keyword expected"),
    ],
)
def test_a_mistake_creates_nothing(ask, command, error):
    assert ask(*command.split()) == error
    assert ask("TOPK.INFO", "t") == "TopK: key does not exist"


def test_a_list_and_a_plain_table_are_different_types(ask):
    ask("TOPK.RESERVE", "t", 3)
    ask("CMS.INITBYDIM", "c", 10, 2)
    assert ask("TOPK.ADD", "c", "a") == ask("CMS.QUERY", "t", "a") == WRONG_TYPE
    assert ask("TOPK.RESERVE", "c", 3) == "TopK: key already exists"


def test_long_items_stay_within_the_size_limit(serve):
    with Wire(serve(max_sketch_bytes=100_000).port) as ask:
        assert "limit" in ask("TOPK.RESERVE", "t", 1000)
        ask("TOPK.RESERVE", "t", 10)
        replies = ask.pipeline([("TOPK.ADD", "t", letter * 8000) for letter in "abc"])
        assert replies[:2] == [[None], [None]]
        assert "max_sketch_bytes" in replies[2]
        assert ask("TOPK.COUNT", "t", "b" * 8000, "c" * 8000) == [1, 0]


def test_the_logged_form_is_fixed():
    entry = encode_entry([CountInOrder(Batch.of([b"a", b"bc"], [1, 3]), bucket=5)])
    assert entry[:-4] == b"\x01\x06\x05\x0a\x02\x02\x04abc\x01\x02\x06"
    (operation,) = decode_entry(entry)
    assert (type(operation), encode_entry([operation])) == (CountInOrder, entry)
    with pytest.raises(sketchcore.UnsupportedError):  # which a replay reports as damage
        operation.apply(sketchcore.Bloom())


@pytest.mark.long
def test_the_log_replays_to_the_same_bytes_after_a_kill(spawn):
    port, items, specs = free_port(), stream(2), {"plain": {}, "window": WINDOW, "host": {}}
    in_order, at_once, share = (sketchcore.create(NARROW) for _ in range(3))
    in_order.insert_in_order(Batch.of(items))
    at_once.insert(items)
    assert in_order != at_once  # or a replay as a plain insert would pass
    share.insert(stream(3))

    def everything(server):
        return [httpx.get(f"{server.url}/v1/sketches/{name}/export").content for name in specs]

    server = spawn("data", "--redis-port", str(port))
    with httpx.Client(base_url=f"{server.url}/v1/sketches") as http, Wire(port) as ask:
        for name, fields in specs.items():
            http.put(f"/{name}", json=NARROW | fields).raise_for_status()
        http.put("/host/sites/a?epoch=e&version=1", content=share.to_bytes()).raise_for_status()
        for name in specs:
            assert len(ask("TOPK.ADD", name, *items)) == len(items)
    before = everything(server)
    plain, window, host = map(sketchcore.from_bytes, before)
    assert (plain, window.over(), host) == (in_order, in_order, in_order + share)
    server.kill()
    server.start()
    assert everything(server) == before


def ten_among_singles(singles, order):
    heavy = [b"heavy-%d" % number for number in range(10)]
    items = [b"%d" % number for number in range(singles)]
    items = items + heavy * 150 if order == "last" else heavy * 150 + items
    if order == "mixed":
        random.Random(1).shuffle(items)
    return set(heavy), items


@pytest.mark.long
@pytest.mark.parametrize("order", ["first", "last", "mixed"])
def test_ten_frequent_items_stay_listed_among_many_singles(ask, order):
    heavy, items = ten_among_singles(600_000, order)
    ask("TOPK.RESERVE", "t", 10)
    displaced = set()
    for start in range(0, len(items), 50_000):
        displaced.update(ask("TOPK.ADD", "t", *items[start : start + 50_000]))
    assert set(ask("TOPK.LIST", "t")) == heavy
    assert ask("TOPK.QUERY", "t", *heavy, "1") == [1] * 10 + [0]
    assert order == "mixed" or not displaced & heavy


def test_an_item_that_is_fourth_in_every_bucket_leads_the_window(ask, server):
    spec = {"kind": "count_min", "track": 3, "window": {"bucket_seconds": 3600, "buckets": 24}}
    server.http.put("/v1/sketches/t", json=spec).raise_for_status()
    for hour in range(10):
        body = {"items": [f"{hour}a", f"{hour}b", f"{hour}c", "x"], "weights": [100] * 3 + [90]}
        at = {"at": time.time() - 3600 * hour}
        server.http.post("/v1/sketches/t/insert", json=body, params=at).raise_for_status()
    listed = ask("TOPK.LIST", "t", "WITHCOUNT")
    assert listed[:2] == [b"x", 900] and len(listed) == 6
