"""Operations on whole sketches: choose a kind, create, import, list, describe, drop and merge."""

import asyncio
from dataclasses import asdict

from fastapi import Response

import sketchcore
from app.http import openapi
from app.http.bodies import is_sketch
from app.http.operations import Router
from app.http.request import Request
from app.http.responses import Answer, reply
from app.http.schemas.bodies import MergeSources
from app.http.schemas.replies import Description, KindList, PlanReply, SketchList
from app.service.parameters import ListParameters, ResetParameters
from app.service.sketches.answers import describe_kind
from app.service.sketches.subset import WHOLE
from app.tokens import ADMIN, CREATE, READ, WRITE
from sketchcore.datasketches.theta import resembles_datasketches

router = Router("sketches")


@router.declare("GET", "/v1/sketches", needs=[READ], reply=SketchList)
async def list_sketches(request: Request, query: ListParameters) -> Answer:
    """List sketches in the order of their names."""
    prefix = request.grant.narrowed(query.prefix)
    return await request.server.sketches.list(prefix, query.after, query.limit)


@router.declare(
    "PUT",
    "/v1/sketches/{name}",
    needs=[CREATE, ADMIN],
    reply=Description,
    status_code=201,
    responses={200: {"model": Description, "description": "It was already there"}},
    takes=openapi.writes(openapi.SPEC | openapi.SKETCH_BYTES | openapi.FOREIGN_BYTES),
)
async def create(request: Request, name: str) -> Answer:
    """Create a sketch from a spec, or import one from its bytes, or from Theta or HLL bytes."""
    sketches = request.server.sketches
    body = await request.body(takes_sketch=True)
    key = await request.idempotency_key(body)
    is_foreign = resembles_datasketches(body)
    if is_foreign or is_sketch(body, request.content_type):
        request.grant.require_scope(WRITE)  # Unlike a spec, bytes bring counts.
        sketch = await request.sketch_in(body, is_foreign)
        outcome = await sketches.import_(name, sketch, key, request.must_exist)
    else:
        outcome = await sketches.create(
            name, await request.object_in(body), key, request.must_exist
        )
    status = 201 if outcome.pop("created") else 200
    return reply(outcome, status)


@router.declare("GET", "/v1/sketches/{name}", needs=[READ, WRITE], reply=Description)
async def describe(request: Request, name: str) -> Answer:
    """The resolved spec, the size, what the sketch answers, and how full it is."""
    may_read = not request.grant.scopes.isdisjoint([READ, ADMIN])
    return await request.server.sketches.describe(name, with_usage=may_read)


@router.declare(
    "DELETE", "/v1/sketches/{name}", needs=[ADMIN], status_code=204, takes=openapi.writes()
)
async def drop(request: Request, name: str) -> Answer:
    """Remove the sketch and its sites' shares."""
    await request.server.sketches.drop(name, await request.idempotency_key())
    return Response(status_code=204)


@router.declare(
    "POST", "/v1/sketches/{name}/reset", needs=[ADMIN], reply=Description, takes=openapi.writes()
)
async def reset(request: Request, name: str, query: ResetParameters) -> Answer:
    """Forget all that this server and its sites have counted, or erase some groups or buckets."""
    key = await request.idempotency_key()
    if query.subset == WHOLE:
        return await request.server.sketches.reset(name, key)
    request.audited_as = "erase"
    return await request.server.revising.erase(name, query.subset, key)


@router.declare(
    "PATCH",
    "/v1/sketches/{name}",
    needs=[ADMIN],
    reply=Description,
    takes=openapi.writes(openapi.SPEC_CHANGES),
)
async def patch(request: Request, name: str) -> Answer:
    """Change the window, the labels, max_groups or the time to live, and keep the counts."""
    body = await request.body()
    changes, key = await request.object_in(body), await request.idempotency_key(body)
    return await request.server.revising.patch(name, changes, key)


@router.declare(
    "POST",
    "/v1/sketches/{name}/merge",
    needs=[WRITE],
    reply=Description,
    takes=openapi.writes(
        openapi.json_of(MergeSources) | openapi.SKETCH_BYTES | openapi.FOREIGN_BYTES
    ),
)
async def merge(request: Request, name: str) -> Answer:
    """Add sketch bytes, Theta or HLL bytes, or other sketches on this server, to this one."""
    sketches = request.server.sketches
    body = await request.body(takes_sketch=True)
    key = await request.idempotency_key(body)
    if resembles_datasketches(body):
        request.charge(2 * len(body))  # Merging makes a sorted copy of the entries, and cuts that.
        return await sketches.merge_foreign(name, body, key)
    if is_sketch(body, request.content_type):
        return await sketches.merge(name, [(await request.sketch_in(body), 1)], key)
    sources = (await request.model_in(body, MergeSources)).sources
    grant = request.grant
    grant.require_scope(READ)
    for source in sources:
        grant.require_name(source.name)
    weighted = [(source.name, source.weight) for source in sources]
    return await sketches.merge_named(name, weighted, key)


@router.declare("GET", "/v1/kinds", needs=[], reply=KindList, tags=["kinds"])
async def list_kinds(request: Request) -> Answer:
    """What each kind answers, and the fields of its spec."""
    return {"kinds": [describe_kind(name) for name in sketchcore.KINDS]}


@router.declare(
    "POST", "/v1/plan", needs=[], reply=PlanReply, takes=openapi.takes(openapi.SPEC), tags=["kinds"]
)
async def plan(request: Request) -> Answer:
    """The size and error of a spec. It creates nothing."""
    spec = await request.object_in(await request.body())
    return asdict(await asyncio.to_thread(sketchcore.plan, spec))
