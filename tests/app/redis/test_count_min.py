import random

import pytest

import sketchcore
from tests.support.resp import Wire, command


def info(ask, key):
    fields = ask("CMS.INFO", key)
    return dict(zip(fields[::2], fields[1::2], strict=True))


def test_shapes_are_those_of_redis(ask):
    assert ask("CMS.INITBYPROB", "a", "0.01", "1e-2") == b"OK"
    assert info(ask, "a") == {b"width": 200, b"depth": 7, b"count": 0}


@pytest.mark.parametrize(
    ("words", "error"),
    [
        ("CMS.INITBYDIM a 0 0", "CMS: key already exists"),
        ("CMS.INITBYDIM b 0 5", "CMS: invalid width"),
        ("CMS.INITBYDIM b 5 x", "CMS: invalid depth"),
        ("CMS.INITBYDIM b 5 5 CELL_SIZE 3", "CMS: CELL_SIZE must be 1, 2, 4 or 8"),
        ("CMS.INITBYDIM b 5 5 CELLS 4", "CMS: unknown argument"),
        ("CMS.INITBYDIM b 100000000 5", "limit for a sketch"),
        ("CMS.INITBYPROB b 1 0.5", "CMS: invalid overestimation value"),
        ("CMS.INITBYPROB b 5e-324 0.5", "CMS: invalid init arguments"),
        ("CMS.INITBYPROB b 0.5 nan", "CMS: invalid prob value"),
        ("CMS.INCRBY b x 1", "CMS: key does not exist"),
        ("CMS.INCRBY a x 1 y 1.5", "CMS: Cannot parse number"),
        ("CMS.INCRBY a x 1 y", "ERR wrong number of arguments for 'cms.incrby' command"),
        ("CMS.QUERY b x", "CMS: key does not exist"),
        ("CMS.MERGE a x a", "CMS: invalid numkeys"),
        ("CMS.MERGE a 0 a", "CMS: Number of keys must be positive"),
        ("CMS.MERGE a 2 a", "CMS: wrong number of keys"),
        ("CMS.MERGE a 1 a WEIGHTS 1 2", "CMS: wrong number of keys/weights"),
        ("CMS.MERGE a 1 a WEIGHTS x", "CMS: invalid weight value"),
        ("CMS.MERGE a 1 narrow", "CMS: width/depth is not equal"),
        ("CMS.MERGE a 1 a WEIGHTS -1", "CMS: MERGE overflow"),
        (f"CMS.MERGE a 1 a WEIGHTS {2**62}", "CMS: MERGE overflow"),
    ],
)
def test_a_refusal_changes_nothing(ask, words, error):
    ask.pipeline([("CMS.INITBYDIM", "a", 100, 4), ("CMS.INITBYDIM", "narrow", 10, 4)])
    ask("CMS.INCRBY", "a", "x", 3)
    assert error in ask(*words.split())
    assert ask("CMS.QUERY", "a", "x") == [3]
    assert ask("CMS.INFO", "b") == "CMS: key does not exist"


def test_counts_run_as_if_one_by_one_and_a_bad_command_fails_alone(server, ask):
    chance, model = random.Random(2), sketchcore.CountMin(width=16, depth=3)
    ask("CMS.INITBYDIM", "a", 16, 3)
    commands, expected = [], []
    for _ in range(500):
        pairs = [(f"k{chance.randrange(40)}", chance.randrange(4)) for _ in range(2)]
        if chance.random() < 0.02:
            commands.append(("CMS.INCRBY", "a", *pairs[0], "k0", "one"))
            expected.append("CMS: Cannot parse number")
            continue
        commands.append(("CMS.INCRBY", "a", *pairs[0], *pairs[1]))
        expected.append([model.insert(*pair) or model.query(pair[0]).estimate for pair in pairs])
    assert ask.pipeline(commands) == expected
    assert server.http.get("/v1/sketches/a/export").content == model.to_bytes()


def test_a_bad_command_from_another_connection_fails_only_that_one(server, ask):
    ask("CMS.INITBYDIM", "a", 100, 4)
    wires = [Wire(server.port) for _ in range(12)]
    for number, wire in enumerate(wires):
        wire.socket.sendall(command("CMS.INCRBY", "a", "x", 1 if number % 3 else "bad"))
    replies = [wire.reply() for wire in wires]
    assert replies[::3] == ["CMS: Cannot parse number"] * 4
    assert sorted(r[0] for r in replies if isinstance(r, list)) == list(range(1, 9))
    for wire in wires:
        wire.socket.close()


def test_an_increment_that_leaves_the_range_is_refused_alone(ask):
    ask("CMS.INITBYDIM", "a", 1000, 4, "cell_size", 1)
    under, over = "CMS: INCRBY underflow", "CMS: INCRBY overflow"
    replies = ask("CMS.INCRBY", "a", "x", 5, "x", -6, "x", -2, "x", 253, "x", 252, "y", -1)
    assert replies == [5, under, 3, over, 255, under]
    assert info(ask, "a") == {b"width": 1000, b"depth": 4, b"count": 255, b"cell_size": 1}
    ask("CMS.INITBYDIM", "wide", 1000, 4)
    assert ask("CMS.INCRBY", "wide", "x", 2**40, "x", 2**63 - 1) == [2**40, over]


def test_a_merge_replaces_the_destination_with_the_weighted_sum(ask):
    for name, count in {"a": 5, "b": 2, "c": 100}.items():
        ask.pipeline([("CMS.INITBYDIM", name, 100, 4), ("CMS.INCRBY", name, "x", count)])
    assert ask("CMS.MERGE", "c", 2, "a", "b", "weights", 3, -1) == b"OK"
    assert ask.pipeline([("CMS.MERGE", "a", 2, "a", "a"), ("CMS.INCRBY", "b", "x", 1)])[1] == [3]
    assert ask.pipeline([("CMS.QUERY", name, "x") for name in "abc"]) == [[10], [3], [13]]


def test_a_window_made_over_http_takes_the_commands(server, ask):
    spec = {"kind": "count_min", "window": {"bucket_seconds": 3600, "buckets": 24}}
    created = server.http.put("/v1/sketches/day", json=spec).json()
    earlier = sketchcore.create(spec).clock() - 5 * 3600
    server.http.post(f"/v1/sketches/day/insert?at={earlier}", json={"items": ["x"] * 4})
    assert ask("CMS.INCRBY", "day", "x", 2, "x", 1) == [6, 7]
    recent = server.http.get("/v1/sketches/day/query?item=x&last=3600").json()
    assert recent["results"][0]["estimate"] == 3
    ask("CMS.INITBYDIM", "all", created["spec"]["width"], created["spec"]["depth"])
    assert ask.pipeline([("CMS.MERGE", "all", 1, "day"), ("CMS.QUERY", "all", "x")])[1] == [7]


def test_a_window_refuses_a_negative_increment_and_the_rest_of_its_command(ask, server):
    spec = {"kind": "count_min", "window": {"bucket_seconds": 3600, "buckets": 3}}
    server.http.put("/v1/sketches/w", json=spec).raise_for_status()
    lines = ["w a 5", "w b 1 a -5", "w a 7"]
    first, refusal, last = ask.pipeline([["CMS.INCRBY", *line.split()] for line in lines])
    assert (first, last) == ([5], [12]) and "window" in refusal and "with at" in refusal
    assert ask("CMS.QUERY", "w", "a", "b") == [12, 0]
