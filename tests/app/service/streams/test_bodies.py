"""The reader of columns is held equal to the library's definition of an event."""

import json
import random

import numpy as np
import pytest

from app.service.streams.bodies import EventBody, FewEvents, read_columns, read_few
from app.settings import Settings
from sketchcore.streams.definition import StreamSpec
from sketchcore.streams.events import EventRules
from sketchcore.streams.fields import from_json

WINDOW = {"bucket_seconds": 3600, "buckets": 3}
VIEWS = {
    "pages": {"field": "path", "spec": {"kind": "count_min", "window": WINDOW, "labels": ["ok"]}},
    "bytes": {"field": "user.id", "weight": "size", "spec": {"kind": "count_min"}},
    "top": {"field": "path", "weight": "n", "where": {"ok": ""}, "spec": {"kind": "space_saving"}},
    "tags": {"field": "tags.a", "where": {"tags.a": ["a", 7]}, "spec": {"kind": "kmv"}},
    "first": {"field": "tags[0].a", "spec": {"kind": "sparse_recovery", "max_key_bytes": 3}},
    "latency": {
        "field": "ms",
        "weight": "n",
        "where": {"status": [200, "1.5", True]},
        "spec": {"kind": "ddsketch", "labels": ["path"]},
    },
}
RULES = EventRules(StreamSpec.checked({"time": "ts", "views": VIEWS}), max_key_bytes=8192)
SETTINGS = Settings()

# These are JSON texts, so that a number's spelling reaches the readers.
KEYS = ['"a"', '"é"', '""', "7", "7.0", '"7"', "200", '"200"', "2e2", "1.50", "true", "null"]
WEIGHTS = ["0", "3", '"12"', "3.0", "100000000000000", "null", '""', '"-"']
USUAL = {
    **dict.fromkeys(["path", "ok", "status", "user.id"], KEYS),
    **dict.fromkeys(["size", "n"], WEIGHTS),
    "ms": [*WEIGHTS, "0.1", "-2.5e-7"],
    "user": ['{"id": "a"}', '{"id": 7}', "{}", "null", '"ann"'],
    "tags": ["[]", '[{"a": "a"}, {"a": 7.0}, {}]', '{"a": "b"}', '[{"a": ["a", "c"]}]'],
    "ts": ["1800000000", "1799990000.5", "1800000000000", "1.8e9", '"2027-01-15T08:00:00Z"'],
}
ODD = ["-3", "1e-400", "1e30", "9007199254740992", "9007199254740993", "1.0000000000000001", "{}"]
ODD += [json.dumps(each) for each in (" 5", " - ", "0200", "+200", ".5", "1e999", "1e00002", "x")]
ODD += ["[]", "[null]", "[200]", '["a", 2]', "[1, 2, 3]", "[[1], [2]]", "[" * 9 + "1" + "]" * 9]
ODD += [json.dumps("x" * 9000), json.dumps([1] * 10_001), '"01/02/2026"', "-1", "false", "null"]


def random_line(draw, odd_fields):
    fields = [name for name in USUAL if name in odd_fields or draw.random() < 0.9]
    fields = fields if draw.random() < 0.97 else []
    pairs = (f'"{f}": {draw.choice(ODD if f in odd_fields else USUAL[f])}' for f in fields)
    return f"{{{', '.join(pairs)}}}".encode()


def texts(column):
    return [bytes(column.data[start:end]) for start, end in column.spans.tolist()]


def plain(rows):
    batch = getattr(rows.batch, "rows", rows.batch)
    keys = batch.values if hasattr(batch, "values") else texts(batch)
    labels = [texts(each) for each in getattr(rows.batch, "labels", {}).values()]
    parts = (rows.numbers, keys, batch.weights, rows.seconds, *labels)
    return [each.tolist() if isinstance(each, np.ndarray) else each for each in parts]


def by_both(lines):
    body = EventBody(b"\n".join(lines), "jsonl", skips=True)
    law = FewEvents(body, [(from_json(line), line) for line in lines], RULES).rows(SETTINGS)
    return law, read_columns(body, RULES, SETTINGS)


def outcome(body):
    views = {name: plain(rows) for name, rows in body.views.items() if len(rows.numbers)}
    return body.good, body.bad_rows.skipped.total(), views


@pytest.mark.parametrize("seed", range(3))
def test_columns_give_the_rows_that_the_definition_does(seed):
    draw = random.Random(seed)
    odd = [[], [draw.choice(list(USUAL))], list(USUAL)][seed]  # One odd cell can change a column.
    lines = [random_line(draw, [f for f in odd if draw.random() < 0.1]) for _ in range(800)]
    law, twin = by_both(lines)
    assert outcome(law) == outcome(twin)
    assert law.fields == twin.fields - {"ts"}
    assert law.views.keys() == VIEWS.keys() and 200 < law.good < 800


def test_columns_refuse_an_event_in_the_words_of_the_definition():
    draw, causes = random.Random(1), set()
    for _ in range(150):
        law, twin = by_both([random_line(draw, [draw.choice(list(USUAL))])])
        assert outcome(law) == outcome(twin)
        assert law.bad_rows.first.keys() == twin.bad_rows.first.keys()
        for cause, ours in law.bad_rows.first.items():
            causes.add(cause)
            theirs = twin.bad_rows.first[cause]
            assert ours.column == theirs.column
            # These words may quote a number, which the definition spells by its value.
            assert ours.problem == theirs.problem or cause in ("malformed", "weight")
    assert causes == {"malformed", "no_fields", "too_large", "number", "weight", "time"}


def test_only_a_few_flawless_events_are_read_one_at_a_time():
    def few(data, form="jsonl"):
        return read_few(EventBody(data, form), RULES, SETTINGS)

    assert few(b'{"path": "\\ud83d\\ude00"}\n{}').count == few(b"[{}, {}]", "json").count == 2
    flawed = [b'{"path": "\\udcff"}', b'{"x": NaN}', b'{"x": "\xff"}', b"{", b"7", b"[{}]"]
    large = [b"{}\n" * 50, b'{"path": [%b1]}' % (b"1," * 500)]
    assert not any(map(few, flawed + large))
