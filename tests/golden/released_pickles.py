"""Run under release 06f449b, this prints its pickles, each with what it must hold, as JSON.

Its output is release-06f449b/pickles.json.xz. It imports nothing that the release lacks.
"""

import base64
import dataclasses
import json
import pickle
import time

import sketchcore
from sketchcore import client

_SMALL = {"heavy_hitters": {"phi": 0.2, "max_key_bytes": 16}, "bloom": {"capacity": 500}}
KEYS = [str(number * number % 13) for number in range(50)]


def facts(thing, fields=None):
    """The text of each field. Give the recorded `fields`, since a type may have gained others."""
    if isinstance(thing, sketchcore.Sketch):
        return {"bytes": base64.b64encode(thing.to_bytes()).decode()}
    if isinstance(thing, Exception):
        fields = fields or ("args", "code", *vars(thing))
    elif dataclasses.is_dataclass(thing):
        fields = fields or [field.name for field in dataclasses.fields(thing)]
    elif isinstance(thing, tuple):
        fields = fields or thing._fields
    return {field: repr(getattr(thing, field)) for field in fields or vars(thing)}


def _sketches():
    for kind in sketchcore.KINDS:
        spec = {"kind": kind, **_SMALL.get(kind, {})}
        for window in ({}, {"window": {"bucket_seconds": 3600, "buckets": 3}}):
            sketch = sketchcore.create(spec | window)
            sketch.insert(KEYS)
            yield sketch


def _answers(sketch):
    arguments = {"query": [KEYS[:3]], "contains": [KEYS[:3]], "quantiles": [[0.5, 0.9]]}
    arguments |= {question: [] for question in ("total", "distinct", "f2", "top", "recover")}
    for question in sorted(arguments.keys() & set(sketch.supports)):
        answer = getattr(sketch, question)(*arguments[question])
        yield answer
        if question in ("top", "quantiles", "recover"):
            yield from (answer.results if question == "recover" else list(answer))[:1]
    if "series" in sketch.supports and "total" in sketch.supports:
        yield from (sketch.series()[-1], sketch.span())


def _others():
    plan = sketchcore.plan({"kind": "kmv"})
    yield from (plan, sketchcore.PolynomialHash(4))
    yield client.Description("a", plan.spec, 10, ("distinct",), 1.5)
    yield client.Pushed(True, 2)
    yield client.Site("north", "e", 2, 7, 1.5, 2.5, 1, False)
    yield client.Kind("kmv", "Text.", False, ("distinct",), {}, plan)
    yield client.Health("ok", "0.1.0", "numpy")
    yield client.Upstream("http://127.0.0.1:1", "north", 1.5, None, {}, {}, 2, 3)
    yield client.Increment(sketchcore.KMV(), 0, "key")
    yield client.BufferStats(3, 2, 1, 0, None)
    yield from (sketchcore.InputError("text"), sketchcore.IncompatibleError("text", "seed"))
    yield from (client.NotFoundError("text"), client.UndeliveredError("text", 3))


if __name__ == "__main__":
    sketches = list(_sketches())
    things = [*sketches, *(each for sketch in sketches for each in _answers(sketch)), *_others()]
    pickles = [
        {
            "type": type(thing).__name__,
            "pickle": base64.b64encode(pickle.dumps(thing)).decode(),
            "facts": facts(thing),
        }
        for thing in things
    ]
    print(json.dumps({"written_at": time.time(), "pickles": pickles}))
