"""Damaged OTLP requests are refused with the server's own errors, or else read."""

import copy
import json
from functools import partial

from app.errors import MalformedBodyError
from app.http.routes.otlp import events_in
from app.service.streams.bodies import EventBody, read_columns
from app.settings import Settings
from sketchcore import TooLargeError
from sketchcore.streams.definition import StreamSpec
from sketchcore.streams.events import EventRules
from tests.fuzz.mutations import EDGES, FLOATS, overwritten
from tests.support.otlp import JSON, PROTOBUF, SIGNALS, encoded, record, request, value

OUTCOMES = {"read", "partly read", "refused"}
CASES = 150
NONSENSE = [None, True, "", "x", "\ud800", "1e9999999", "NaN", [], [[]], {}, {"a": 1}, 10**400]
NONSENSE += [-1, *EDGES, *map(str, EDGES), *FLOATS]
GIVEN = {"text": "é", "n": 7, "x": 0.5, "raw": b"\xff", "list": [1, [True]], "map": {"a.b": None}}
FIELDS = [*list(GIVEN)[:-1], "map.a.b", "body.n", "otel.scope.name", *SIGNALS["traces"].own_fields]
SPEC = {"kind": "count_min", "window": {"tiers": ["2x1m"]}}
VIEWS = {f"v{n}": {"field": name, "spec": SPEC} for n, name in enumerate([*FIELDS, "severity"])}
RECORDS = {
    "logs": record(GIVEN, body=value(GIVEN), severityNumber=9, timeUnixNano="1", spanId="ab" * 8),
    "traces": record(GIVEN, name="a", kind=2, status={"code": 1}, startTimeUnixNano=str(10**18)),
}


def _places(node):
    for key, inner in node.items() if isinstance(node, dict) else enumerate(node):
        yield node, key
        if isinstance(inner, dict | list):
            yield from _places(inner)


def _damaged(chance, signal, media_type):
    other = record(chance.choice([{}, {"n": 1}, {"text": {"an": "object"}}]))
    document = request(signal, [copy.deepcopy(RECORDS[signal]), other], {"n": 1}, {"x": 2})
    if media_type == PROTOBUF or chance.random() < 0.2:
        return overwritten(chance, encoded(signal, document, media_type))
    node, key = chance.choice(list(_places(document)))
    node[key] = chance.choice(NONSENSE)
    return json.dumps(document).encode()


def fuzz(run):
    chance, settings = run.chance, Settings()
    rules = EventRules(StreamSpec.checked({"views": VIEWS}), settings.max_key_bytes)
    for _ in range(CASES):
        signal, media_type = chance.choice(list(SIGNALS)), chance.choice([PROTOBUF, JSON, JSON])
        data = _damaged(chance, signal, media_type)
        run.begin(f"{signal} as {media_type}: {data!r}")
        as_json = partial(events_in, data, media_type, SIGNALS[signal], settings)
        try:
            rows = read_columns(EventBody(data, "otlp", as_json=as_json), rules, settings)
        except (MalformedBodyError, TooLargeError):
            run.outcomes["refused"] += 1
        else:
            run.outcomes["partly read" if rows.bad_rows.skipped else "read"] += 1
