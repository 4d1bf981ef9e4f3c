"""Schemathesis hooks that point its requests at sketches that exist, and note each status."""

import os
import random
import re

import httpx
import schemathesis
from hypothesis import strategies

import sketchcore
from app.settings import NAME_PATTERN
from sketchcore.core.base import MEASURES
from sketchcore.core.format import MEDIA_TYPE
from tests.fuzz.decoder import GOLDEN
from tests.fuzz.mutations import forged
from tests.support.kinds import SHAPES

SUPPORTS = {name: sketchcore.plan(spec).supports for name, spec in SHAPES.items()}
chance = random.Random(os.environ["FUZZ_SEED"])
server = httpx.Client(
    base_url=os.environ["FUZZ_URL"],
    headers={"Authorization": f"Bearer {os.environ['FUZZ_TOKEN']}"},
    trust_env=False,
)

schemathesis.openapi.media_type(MEDIA_TYPE, strategies.binary(max_size=40))


def _is_name(value):
    return isinstance(value, str) and re.match(NAME_PATTERN, value)


def _sketch_for(question):
    able = [name for name, supports in SUPPORTS.items() if question in supports]
    return chance.choice(able if able and chance.random() < 0.85 else list(SHAPES))


def _steer_body(case, name):
    body = case.body
    if case.media_type == MEDIA_TYPE:
        golden = GOLDEN[f"kinds/{name}.skc"]
        case.body = golden if chance.random() < 0.5 else forged(chance, golden)
    elif isinstance(body, dict):
        if "left" in body and chance.random() < 0.8:
            measure = chance.choice(MEASURES)
            name = _sketch_for(measure)
            right = name if chance.random() < 0.8 else _sketch_for(measure)
            case.body = {"left": name, "right": right, "measure": measure}
        if isinstance(body.get("sources"), list):
            for source in body["sources"]:
                if isinstance(source, dict) and _is_name(source.get("name")):
                    source["name"] = name
        items, weights = body.get("items", body.get("items_base64")), body.get("weights")
        if isinstance(items, list) and isinstance(weights, list) and weights:
            body["weights"] = (weights * len(items))[: len(items)]


def _steer_query(query):
    if _is_name(query.get("site")):
        query["site"] = "site"
    if "estimator" in query:
        query["estimator"] = chance.choice([None, "min", "debiased"])
    for condition in ("sketch_id", "previous", "replaces"):  # guessed, they seldom hold
        if chance.random() < 0.7:
            query.pop(condition, None)


@schemathesis.hook
def before_call(context, case, kwargs):
    if chance.random() < 0.1:
        return
    path, route = case.path_parameters or {}, case.operation.label
    name = _sketch_for(route.rpartition("/")[2])
    _steer_body(case, name)
    _steer_query(case.query or {})
    if "Idempotency-Key" in (case.headers or {}) and chance.random() < 0.7:
        case.headers["Idempotency-Key"] += str(chance.getrandbits(32))
    if not _is_name(path.get("name")) or "/v1/streams" in route:
        return
    # Routes that create or destroy get a sketch of their own, so that the others stay filled.
    if route == "PUT /v1/sketches/{name}":
        name = f"new-{chance.randrange(1000)}"
    elif route.endswith("/series"):
        name = "window"
        if chance.random() < 0.5:  # a guessed span seldom meets the window
            case.query = {}
    elif route.startswith("DELETE") or route.endswith("/reset"):
        golden, spec, name = GOLDEN[f"kinds/{name}.skc"], SHAPES[name], f"spare-{name}"
        server.put(f"/v1/sketches/{name}", json=spec).raise_for_status()
        pushed = {"epoch": f"e{chance.getrandbits(32)}", "version": 1}
        reply = server.put(f"/v1/sketches/{name}/sites/site", params=pushed, content=golden)
        reply.raise_for_status()
        if _is_name(path.get("site")):
            path["site"] = "site"
    path["name"] = name


@schemathesis.hook
def after_call(context, case, response):
    with open(os.environ["FUZZ_STATUSES"], "a") as statuses:
        print(case.operation.label, response.status_code, file=statuses)
