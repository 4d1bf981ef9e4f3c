import time

import pytest

import sketchcore
from tests.support.resp import Error, Wire, served

FULL = "ERR non scaling filter is full"
WRONG_TYPE = "WRONGTYPE Operation against a key holding the wrong kind of value"
WINDOW = {"bucket_seconds": 3600, "buckets": 4}


def items(start, stop):
    return [f"item-{number}" for number in range(start, stop)]


def info(ask, key):
    reply = ask("BF.INFO", key)
    return dict(zip(map(bytes.decode, reply[::2]), reply[1::2], strict=True))


def put(server, name, **fields):
    server.http.put(f"/v1/sketches/{name}", json={"kind": "bloom", **fields}).raise_for_status()


def dump(ask, key):
    iterator, chunk = ask("BF.SCANDUMP", key, 0)
    assert (iterator, ask("BF.SCANDUMP", key, iterator)) == (1, [0, b""])
    return chunk


def test_items_are_new_once_and_in_order(ask):
    assert ask("BF.MEXISTS", "f", "a", "b") == [0, 0]
    assert ask("BF.CARD", "f") == 0
    commands = [("BF.ADD", "f", item) for item in ("a", "", "a", b"\xff\r\n")]
    assert ask.pipeline(commands) == [1, 1, 0, 1]
    assert ask("BF.MADD", "f", "a", "b", "b") == [0, 1, 0]
    assert ask("BF.INSERT", "f", "NOCREATE", "ITEMS", "ITEMS", "b") == [1, 0]
    assert ask("BF.MEXISTS", "f", "", "c", b"\xff\r\n", "ITEMS") == [1, 0, 1, 1]
    assert (ask("BF.EXISTS", "f", "a"), ask("BF.CARD", "f")) == (1, 5)


def test_resp3_has_booleans_and_maps(ask):
    ask("HELLO", 3)
    found = [ask("BF.ADD", "f", "a"), ask("BF.EXISTS", "g", "a")]
    found += ask("BF.MADD", "f", "a") + ask("BF.INSERT", "f", "ITEMS", "b")
    assert list(map(repr, found)) == ["True", "False", "False", "True"]
    assert ask("BF.INFO", "f", "items") == {b"Number of items inserted": 2}


def test_a_filter_scales_and_keeps_its_error_rate(ask):
    assert ask("BF.RESERVE", "f", 0.01, 50, "expansion", 4) == b"OK"
    facts = info(ask, "f")
    assert (facts["Capacity"], facts["Number of filters"], facts["Expansion rate"]) == (50, 1, 4)
    assert sum(ask("BF.MADD", "f", *items(0, 400))) == ask("BF.CARD", "f")
    ask("BF.MADD", "f", *items(400, 10_000))
    assert all(ask("BF.MEXISTS", "f", *items(0, 10_000)))
    assert sum(ask("BF.MEXISTS", "f", *items(10_000, 30_000))) < 200
    facts = info(ask, "f")
    assert facts["Number of items inserted"] == pytest.approx(10_000, rel=0.06)
    assert facts["Capacity"] >= 10_000
    assert len(ask("BF.DEBUG", "f")) == 1 + facts["Number of filters"] > 2
    assert ask("BF.INFO", "f", "CAPACITY") == [facts["Capacity"]]


@pytest.mark.parametrize("error", [0.2, 0.001])
@pytest.mark.parametrize("capacity", [1, 2, 100, 512])
def test_a_small_nonscaling_filter_is_full_exactly_at_its_capacity(ask, capacity, error):
    ask("BF.RESERVE", "f", error, capacity, "NONSCALING")
    *taken, last = ask("BF.MADD", "f", *items(0, 1000))
    assert (sum(taken), last) == (capacity, FULL)
    assert all(ask("BF.MEXISTS", "f", *items(0, len(taken))))
    facts = info(ask, "f")
    assert facts["Number of items inserted"] == facts["Capacity"] == capacity
    assert (facts["Number of filters"], facts["Expansion rate"]) == (1, None)


@pytest.mark.parametrize("capacity", [513, 1000, 20_000])
def test_a_large_nonscaling_filter_takes_its_capacity_and_little_more(ask, capacity):
    ask("BF.RESERVE", "f", 0.01, capacity, "NONSCALING")
    *taken, last = ask("BF.MADD", "f", *items(0, 2 * capacity))
    assert last == FULL
    assert capacity <= len(taken) < 1.08 * capacity
    assert all(ask("BF.MEXISTS", "f", *items(0, len(taken))))
    assert ask("BF.ADD", "f", f"item-{len(taken)}") == FULL


def test_the_full_error_ends_only_its_own_commands_array(ask):
    ask("BF.INSERT", "f", "CAPACITY", 2, "ERROR", 1e-6, "NONSCALING", "ITEMS", "a")
    commands = [("BF.MADD", "f", *each) for each in ("abca", "abab", "dab")]
    commands += [("BF.ADD", "f", "c"), ("BF.ADD", "f", "b"), ("BF.INSERT", "f", "ITEMS", *"aca")]
    assert ask.pipeline(commands) == [[0, 1, FULL], [0, 0, 0, 0], [FULL], FULL, 0, [0, FULL]]


@pytest.mark.parametrize(
    ("command", "error"),
    [
        ("BF.RESERVE f x 1", "ERR bad error rate"),
        ("BF.RESERVE f 1 1", "ERR error rate must be in the range (0.000000, 1.000000)"),
        ("BF.RESERVE f 1e-13 1 NONSCALING", "ERR sketchd's lowest error rate is 1e-12"),
        ("BF.RESERVE f 0.1 1.5", "ERR bad capacity"),
        ("BF.RESERVE f 0.1 0", "ERR capacity must be in the range [1, 1073741824]"),
        ("BF.RESERVE f 0.1 1 EXPANSION", "ERR no expansion"),
        ("BF.RESERVE f 0.1 1 EXPANSION x", "ERR bad expansion"),
        ("BF.RESERVE f 0.1 1 EXPANSION -1", "ERR expansion must be in the range [0, 32768]"),
        ("BF.RESERVE f 0.1 1 NONSCALING EXPANSION 2", "Nonscaling filters cannot expand"),
        ("BF.INSERT f ERROR 0 ITEMS a", "Bad error rate"),
        ("BF.INSERT f CAPACITY 0 ITEMS a", "Bad capacity"),
        ("BF.INSERT f EXPANSION x ITEMS a", "Bad expansion"),
        ("BF.INSERT f WHAT ITEMS a", "Unknown argument received"),
        ("BF.INSERT f NOCREATE ITEMS a", "ERR not found"),
        ("BF.INSERT f NONSCALING ITEMS", "ERR wrong number of arguments for 'bf.insert' command"),
        ("BF.INSERT f NOCREATE ERROR", "ERR wrong number of arguments for 'bf.insert' command"),
        ("BF.SCANDUMP f 0", "ERR not found"),
        ("BF.LOADCHUNK f 2 a", "ERR not found"),
        ("BF.LOADCHUNK f x a", "ERR Second argument must be numeric"),
    ],
)
def test_a_mistake_creates_nothing(ask, command, error):
    assert ask(*command.split()) == error
    assert ask("BF.INFO", "f") == "ERR not found"


def test_limits_are_named_and_create_nothing(ask):
    assert "max_key_bytes" in ask("BF.MADD", "f", "a", "b" * 10_000)
    assert "limit" in ask("BF.RESERVE", "f", 0.001, 2**30)
    assert ask("BF.INFO", "f") == "ERR not found"


def test_other_kinds(ask, server):
    ask("PFADD", "h", "a")
    assert ask("BF.EXISTS", "h", "a") == 0
    for command in ("BF.ADD h a", "BF.CARD h", "BF.INFO h", "BF.RESERVE h 0.1 1"):
        assert ask(*command.split()) == WRONG_TYPE
    put(server, "labelled", labels=["page"])
    assert ask("BF.EXISTS", "labelled", "a") == WRONG_TYPE


@pytest.mark.parametrize("fields", [{}, {"grow": True}, {"window": WINDOW}, {"ttl_seconds": 600}])
def test_a_filter_made_over_http_takes_every_command(ask, server, fields):
    put(server, "f", capacity=1000, **fields)
    assert ask("BF.RESERVE", "f", 0.1, 5) == "ERR item exists"
    assert ask("BF.MADD", "f", "a", "b", "a") == [1, 1, 0]
    assert ask("BF.LOADCHUNK", "copy", 1, dump(ask, "f")) == b"OK"
    for key in ("f", "copy"):
        assert ask("BF.MEXISTS", key, "a", "c") == [1, 0]
        assert (ask("BF.CARD", key), ask("BF.DEBUG", key)[0]) == (2, b"size:2")
        assert info(ask, key)["Expansion rate"] == (2 if "grow" in fields else None)


@pytest.mark.parametrize("fields", [{}, {"window": WINDOW}, None])
def test_an_overfilled_filter_refuses_and_takes_no_new_item_for_a_repeat(ask, server, fields):
    if fields is None:
        ask("BF.RESERVE", "f", 0.01, 1000, "NONSCALING")
    else:
        put(server, "f", capacity=1000, **fields)
        assert "grow" in ask("BF.MADD", "f", *items(0, 3000))
        assert ask("BF.CARD", "f") == 0
    server.http.post("/v1/sketches/f/insert", json={"items": items(0, 9000)}).raise_for_status()
    for command in ("BF.ADD f a", "BF.MADD f a b", "BF.INSERT f ITEMS a"):
        assert "grow" in ask(*command.split())
    assert ask("BF.EXISTS", "f", "item-0") == 1


def test_an_item_that_an_older_bucket_has_is_counted_again(ask, server):
    put(server, "f", window=WINDOW)
    earlier = {"at": time.time() - 2 * 3600}
    server.http.post("/v1/sketches/f/insert", params=earlier, content="a").raise_for_status()
    assert ask("BF.ADD", "f", "a") == 0
    window = sketchcore.from_bytes(server.http.get("/v1/sketches/f/export").content)
    assert "a" in window.over(last=600)


def test_a_sites_items_are_not_new_and_count_towards_the_capacity(ask, server):
    ask("BF.RESERVE", "f", 1e-6, 3, "NONSCALING")
    share = sketchcore.from_bytes(server.http.get("/v1/sketches/f/export").content)
    share.insert(["a", "b"])
    route = "/v1/sketches/f/sites/east"
    server.http.put(f"{route}?epoch=e&version=1", content=share.to_bytes()).raise_for_status()
    assert ask("BF.MADD", "f", "a", "c", "d") == [0, 1, FULL]
    server.http.delete(route).raise_for_status()
    assert ask("BF.MEXISTS", "f", *"abcd") == [1, 0, 1, 0]


def test_a_loaded_dump_is_the_same_filter_and_outlives_a_restart(serve, tmp_path):
    with served(data_dir=tmp_path) as first, Wire(first.port) as ask:
        ask("BF.INSERT", "f", "CAPACITY", 20, "EXPANSION", 3, "ITEMS", *items(0, 700))
        chunk, lines = dump(ask, "f"), ask("BF.DEBUG", "f")
        assert ask("BF.LOADCHUNK", "f", 1, chunk) == "ERR item exists"
        assert ask("BF.LOADCHUNK", "a copy", 1, chunk) == b"OK"
        assert "one chunk" in ask("BF.LOADCHUNK", "a copy", 2, chunk)
    with Wire(serve(data_dir=tmp_path).port) as ask:
        assert (dump(ask, "a copy"), ask("BF.DEBUG", "a copy")) == (chunk, lines)
        assert all(ask("BF.MEXISTS", "a copy", *items(0, 700)))
        assert ask("BF.INFO", "a copy", "EXPANSION") == [3]


def test_a_damaged_or_foreign_chunk_is_refused(ask):
    ask("BF.MADD", "f", "a", "b")
    chunk = dump(ask, "f")
    header = chunk[: chunk.index(b"\x89SKC")]
    spoilt = [chunk[:at] for at in range(len(chunk))] + [chunk + b"x"]
    spoilt += [chunk[:at] + bytes([chunk[at] ^ 1]) + chunk[at + 1 :] for at in range(len(chunk))]
    spoilt.append(header + sketchcore.CountMin().to_bytes())
    for reply in ask.pipeline([("BF.LOADCHUNK", "g", 1, each) for each in spoilt]):
        assert isinstance(reply, Error)
        assert reply.startswith("ERR received bad data: ")
    assert "RedisBloom" in ask("BF.LOADCHUNK", "g", 1, b"\x02" + bytes(72))
    assert ask("BF.INFO", "g") == "ERR not found"


def test_a_dump_too_large_to_load_is_refused(serve):
    with Wire(serve(max_body_bytes=2000).port) as ask:
        ask("BF.RESERVE", "f", 0.01, 2000)
        for start in range(0, 2000, 100):
            ask("BF.MADD", "f", *items(start, start + 100))
        assert "max_body_bytes" in ask("BF.SCANDUMP", "f", 0)


def test_a_filter_that_cannot_grow_refuses_new_items_and_keeps_the_rest(serve):
    with Wire(serve(max_sketch_bytes=8000).port) as ask:
        ask("BF.MADD", "f", *items(0, 50))
        too_many = ("BF.MADD", "f", *items(50, 5000))
        refusal, other = ask.pipeline([too_many, ("BF.MADD", "f", "item-0", "z")])
        assert "max_sketch_bytes" in refusal
        assert (other, ask("BF.CARD", "f")) == ([0, 1], 51)
