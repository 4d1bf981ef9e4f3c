"""SKETCH.ASK gives what HTTP gives."""

import json
from urllib.parse import urlencode

import pytest

ITEMS = {"items": ["a", "a", "b c&d"]}
VALUES = {"values": [1, 2, 3]}
PAGES = ITEMS | {"labels": {"page": ["/a", "/b", "/c"]}}


@pytest.mark.parametrize(
    ("spec", "body", "question", "parameters"),
    [
        ({"kind": "count_min"}, ITEMS, "query", ["item", "a", "item", "b c&d"]),
        ({"kind": "count_min"}, ITEMS, "total", []),
        ({"kind": "count_min"}, ITEMS, "sites", []),
        ({"kind": "count_min", "track": 5}, ITEMS, "top", ["k", "1"]),
        ({"kind": "bloom"}, ITEMS, "contains", ["item", "a", "item", ""]),
        ({"kind": "ams"}, ITEMS, "f2", []),
        ({"kind": "sparse_recovery"}, ITEMS, "recover", []),
        ({"kind": "ddsketch"}, VALUES, "quantiles", ["q", "0.1", "q", "0.9"]),
        ({"kind": "ddsketch"}, VALUES, "rank", ["value", "2"]),
        ({"kind": "ddsketch"}, VALUES, "sum", []),
        ({"kind": "ddsketch"}, VALUES, "mean", []),
        (
            {"kind": "hyperloglog", "labels": ["page"]},
            PAGES,
            "distinct",
            ["where", "page:/a", "where", "page:/c", "by", "page"],
        ),
        ({"kind": "kmv", "labels": ["page"]}, PAGES, "distinct", ["where", "page!~^/a|:"]),
    ],
)
def test_answers_are_those_of_http(server, ask, spec, body, question, parameters):
    server.http.put("/v1/sketches/s", json=spec).raise_for_status()
    server.http.post("/v1/sketches/s/insert", json=body).raise_for_status()
    query = urlencode(list(zip(parameters[::2], parameters[1::2], strict=True)))
    expected = server.http.get(f"/v1/sketches/s/{question}?{query}").raise_for_status()
    assert ask("SKETCH.ASK", "s", question.upper(), *parameters) == expected.content


def test_keys_and_items_are_any_bytes(ask):
    ask("CMS.INITBYDIM", b"a/\xff", 1000, 5)
    ask("CMS.INCRBY", b"a/\xff", b"\xfe%+", 7)
    reply = json.loads(ask("SKETCH.ASK", b"a/\xff", "query", "ITEM", b"\xfe%+", "item", b"\xff%+"))
    assert [each["estimate"] for each in reply["results"]] == [7, 0]


def test_errors(server, ask):
    ask("PFADD", "s", "x")
    for name, question, *pair in [("t", "distinct"), ("s", "top"), ("s", "distinct", "x", "1")]:
        problem = server.http.get(f"/v1/sketches/{name}/{question}?{'='.join(pair)}").json()
        assert ask("SKETCH.ASK", name, question, *pair) == f"ERR {problem['detail']}"
    for question in ("export", "reset", "insert", "", "../../backup", "distinct?site=a"):
        assert ask("SKETCH.ASK", "s", question).startswith("ERR unknown question")
    assert "wrong number" in ask("SKETCH.ASK", "s", "query", "item")
    assert "65,536" in ask("SKETCH.ASK", "s", "query", *["item", "x" * 1000] * 70)
