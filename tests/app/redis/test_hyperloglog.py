import random

import pytest

import sketchcore
from tests.support.resp import Wire, command

WRONG_TYPE = "WRONGTYPE Operation against a key holding the wrong kind of value"


def stored(server, name):
    return sketchcore.from_bytes(server.http.get(f"/v1/sketches/{name}/export").content)


def test_pfadd_says_whether_anything_changed(ask):
    assert ask.pipeline([("PFADD", "a"), ("PFADD", "a"), ("PFCOUNT", "a")]) == [1, 0, 0]
    assert ask("pfadd", "a", "x", "y", "") == 1
    assert ask.pipeline([("PFADD", "a", *k) for k in ["xy", "xz", "zz", "w", "w"]]) == [
        0,
        1,
        0,
        1,
        0,
    ]
    assert ask.pipeline([("PFCOUNT", "a"), ("PFCOUNT", "missing")]) == [5, 0]


def test_a_pipeline_answers_and_counts_as_single_commands_would(server, ask):
    chance, model, expected = random.Random(1), sketchcore.HyperLogLog(), []
    keys = [f"k{chance.randrange(4000)}" for _ in range(6000)]
    for key in keys:
        before = model.to_bytes() if len(expected) % 20 == 0 else None
        model.insert(key)
        expected.append(before and int(model.to_bytes() != before))
    replies = ask.pipeline([("PFADD", "a", key) for key in keys])
    assert replies[::20] == expected[::20]
    assert stored(server, "a") == model


def test_http_sees_the_same_sketch_and_the_reverse(server, ask):
    server.http.put("/v1/sketches/users", json={"kind": "hyperloglog", "precision": 10})
    server.http.post("/v1/sketches/users/insert", json={"items": ["ann", "bo"]})
    assert ask.pipeline([("PFADD", "users", "ann"), ("PFADD", "users", "cy")]) == [0, 1]
    assert round(server.http.get("/v1/sketches/users/distinct").json()["estimate"]) == 3


def test_a_window_counts_a_known_key_again_in_the_present_bucket(server, ask):
    window = {"bucket_seconds": 3600, "buckets": 24}
    server.http.put("/v1/sketches/day", json={"kind": "hyperloglog", "window": window})
    earlier = stored(server, "day").clock() - 5 * 3600
    server.http.post(f"/v1/sketches/day/insert?at={earlier}", json={"items": ["ann", "bo"]})
    assert ask.pipeline([("PFADD", "day", "ann"), ("PFCOUNT", "day")]) == [0, 2]
    assert round(stored(server, "day").over(last=3600).distinct().estimate) == 1
    assert ask.pipeline([("PFMERGE", "all", "day"), ("PFCOUNT", "all", "day")]) == [b"OK", 2]


def test_pfmerge_keeps_the_destination_and_passes_over_missing_sources(ask):
    ask.pipeline([("PFADD", "a", 1, 2), ("PFADD", "b", 2, 3), ("PFADD", "c", 9)])
    assert ask("PFCOUNT", "a", "b", "missing", "a") == 3
    assert ask("PFMERGE", "c", "a", "b", "c", "missing") == ask("PFMERGE", "new") == b"OK"
    assert ask.pipeline([("PFCOUNT", name) for name in ("a", "c", "new")]) == [2, 4, 0]
    assert ask("PFADD", "new") == 0


def test_sketches_that_do_not_merge_change_nothing(server, ask):
    server.http.put("/v1/sketches/coarse", json={"kind": "hyperloglog", "precision": 8})
    ask.pipeline([("PFADD", "coarse", 1), ("PFADD", "a", 2)])
    for words in [("PFCOUNT", "a", "coarse"), ("PFMERGE", "a", "coarse")]:
        assert "differ in precision" in ask(*words)
    assert "differ in precision" in ask("PFMERGE", "new", "a", "coarse")
    assert ask.pipeline([("PFCOUNT", "a"), ("PFADD", "new")]) == [1, 1]


@pytest.mark.parametrize("spec", [{"kind": "kmv"}, {"kind": "hyperloglog", "labels": ["page"]}])
def test_other_kinds_are_the_wrong_type(server, ask, spec):
    server.http.put("/v1/sketches/other", json=spec).raise_for_status()
    commands = [("PFADD", "other", 1), ("PFCOUNT", "other"), ("PFMERGE", "new", "other")]
    assert ask.pipeline(commands) == [WRONG_TYPE] * 3


def test_one_of_many_callers_is_told_that_a_key_is_new(server, ask):
    wires = [Wire(server.port) for _ in range(20)]
    for key in range(10):
        for wire in wires:
            wire.socket.sendall(command("PFADD", "a", key))
        assert sorted(wire.reply() for wire in wires) == [0] * 19 + [1]
    for wire in wires:
        wire.socket.close()
