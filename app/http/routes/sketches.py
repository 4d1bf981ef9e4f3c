"""Whole sketches: create, import, list, describe, drop, reset, merge and export."""

from functools import partial

from fastapi import Response

from app.http import openapi
from app.http.call import Call
from app.http.decoding import is_sketch
from app.http.operations import Group
from app.http.responses import Answer, reply
from app.http.routes.many import also_merged
from app.http.schemas.bodies import MergeSources
from app.http.schemas.parameters import ExportParameters, ListParameters
from app.http.schemas.replies import Description, SketchList
from app.service.sketches import foreign
from app.service.sketches.questions import Subject
from app.tokens import ADMIN, CREATE, READ, WRITE
from sketchcore.core.format import MEDIA_TYPE
from sketchcore.datasketches.theta import resembles_datasketches

group = Group("sketches")


@group.declare("GET", "/v1/sketches", needs=[READ], reply=SketchList)
async def list_sketches(call: Call, query: ListParameters) -> Answer:
    """List sketches in the order of their names."""
    prefix = call.grant.narrowed(query.prefix)
    return await call.server.sketches.list(prefix, query.after, query.limit)


@group.declare(
    "PUT",
    "/v1/sketches/{name}",
    needs=[CREATE, ADMIN],
    reply=Description,
    status_code=201,
    responses={200: {"model": Description, "description": "It was already there"}},
    takes=openapi.writes(openapi.SPEC | openapi.SKETCH_BYTES | openapi.FOREIGN_BYTES),
)
async def create(call: Call, name: str) -> Answer:
    """Create a sketch from a spec, or import one from its bytes, or from Theta or HLL bytes."""
    sketches = call.server.sketches
    body = await call.body(takes_sketch=True)
    key = await call.idempotency_key(body)
    is_foreign = resembles_datasketches(body)
    if is_foreign or is_sketch(body, call.content_type):
        call.grant.require_scope(WRITE)  # bytes bring counts
        sketch = await call.sketch_in(body, is_foreign)
        outcome = await sketches.import_(name, sketch, key, call.must_exist)
    else:
        outcome = await sketches.create(name, await call.object_in(body), key, call.must_exist)
    status = 201 if outcome.pop("created") else 200
    return reply(outcome, status)


@group.declare("GET", "/v1/sketches/{name}", needs=[READ, WRITE], reply=Description)
async def describe(call: Call, name: str) -> Answer:
    """The resolved spec, the size, and what the sketch answers."""
    return await call.server.sketches.describe(name)


@group.declare(
    "DELETE", "/v1/sketches/{name}", needs=[ADMIN], status_code=204, takes=openapi.writes()
)
async def drop(call: Call, name: str) -> Answer:
    """Remove the sketch and its sites' shares."""
    await call.server.sketches.drop(name, await call.idempotency_key())
    return Response(status_code=204)


@group.declare(
    "POST", "/v1/sketches/{name}/reset", needs=[ADMIN], reply=Description, takes=openapi.writes()
)
async def reset(call: Call, name: str) -> Answer:
    """Forget everything counted so far, by this server and by its sites."""
    return await call.server.sketches.reset(name, await call.idempotency_key())


@group.declare(
    "POST",
    "/v1/sketches/{name}/merge",
    needs=[WRITE],
    reply=Description,
    takes=openapi.writes(
        openapi.json_of(MergeSources) | openapi.SKETCH_BYTES | openapi.FOREIGN_BYTES
    ),
)
async def merge(call: Call, name: str) -> Answer:
    """Add sketch bytes, Theta or HLL bytes, or other sketches on this server, to this one."""
    sketches = call.server.sketches
    body = await call.body(takes_sketch=True)
    key = await call.idempotency_key(body)
    if resembles_datasketches(body):
        # For its entries, sorted and then cut.
        call.charge(2 * len(body))
        return await sketches.merge_foreign(name, body, key)
    if is_sketch(body, call.content_type):
        return await sketches.merge(name, [(await call.sketch_in(body), 1)], key)
    sources = (await call.model_in(body, MergeSources)).sources
    grant = call.grant
    grant.require_scope(READ)
    for source in sources:
        grant.require_name(source.name)
    weighted = [(source.name, source.weight) for source in sources]
    return await sketches.merge_named(name, weighted, key, call.charge)


@also_merged
@group.declare(
    "GET",
    "/v1/sketches/{name}/export",
    needs=[READ],
    response_class=Response,
    responses={200: {"content": openapi.SKETCH_BYTES | openapi.FOREIGN_BYTES}},
)
async def export(call: Call, name: Subject, query: ExportParameters) -> Answer:
    """The sketch in the portable binary format, or as DataSketches' Theta or HLL."""
    encode = None if query.format == "sketchcore" else partial(foreign.write, query.format)
    data = await call.server.questions.export(name, query.scope, encode)
    call.charge(len(data))
    return Response(data, 200, None, openapi.FOREIGN_TYPE if encode else MEDIA_TYPE)
