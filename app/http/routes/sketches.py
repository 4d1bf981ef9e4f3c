"""Whole sketches: create, import, list, describe, drop, reset, merge and export."""

from functools import partial
from typing import Annotated

from fastapi import Query, Request, Response

from app.access.tokens import ADMIN, CREATE, READ, WRITE
from app.http import openapi
from app.http.access import grant_of, guarded_router, needs
from app.http.bodies import read_body
from app.http.context import (
    NameInPath,
    content_type,
    model_in,
    object_in,
    request_key,
    server_of,
    sketch_in,
    theta_in,
)
from app.http.decoding import is_sketch
from app.http.responses import reply
from app.http.schemas import Description, ExportParameters, ListParameters, MergeSources, SketchList
from sketchcore import KMV, UnsupportedError
from sketchcore.base import AnySketch
from sketchcore.format import MEDIA_TYPE
from sketchcore.theta import resembles_datasketches

router = guarded_router("sketches")


@router.get("/v1/sketches", response_model=SketchList)
@needs(READ)
async def list_sketches(request: Request, query: Annotated[ListParameters, Query()]) -> Response:
    """List sketches in the order of their names."""
    prefix = grant_of(request).narrowed(query.prefix)
    return reply(await server_of(request).sketches.list(prefix, query.after, query.limit))


@router.put(
    "/v1/sketches/{name}",
    response_model=Description,
    status_code=201,
    responses={200: {"model": Description, "description": "It was already there"}},
    openapi_extra=openapi.writes(openapi.SPEC | openapi.SKETCH_BYTES | openapi.THETA_BYTES),
)
@needs(CREATE, ADMIN)
async def create(request: Request, name: NameInPath) -> Response:
    """Create a sketch from a spec, or import one from its bytes. Theta bytes become a kmv."""
    sketches = server_of(request).sketches
    body = await read_body(request, takes_sketch=True)
    key = await request_key(request, body)
    if resembles_datasketches(body) or is_sketch(body, content_type(request)):
        grant_of(request).require_scope(WRITE)
    if resembles_datasketches(body):
        outcome = await sketches.import_(name, await theta_in(request, body), key)
    elif is_sketch(body, content_type(request)):
        outcome = await sketches.import_(name, await sketch_in(request, body), key)
    else:
        outcome = await sketches.create(name, await object_in(request, body), key)
    status = 201 if outcome.pop("created") else 200
    return reply(outcome, status)


@router.get("/v1/sketches/{name}", response_model=Description)
@needs(READ, WRITE)
async def describe(request: Request, name: NameInPath) -> Response:
    """The resolved spec, the size, and what the sketch answers."""
    return reply(await server_of(request).sketches.describe(name))


@router.delete("/v1/sketches/{name}", status_code=204, openapi_extra=openapi.writes())
@needs(ADMIN)
async def drop(request: Request, name: NameInPath) -> Response:
    """Remove the sketch and its sites' shares."""
    await server_of(request).sketches.drop(name, await request_key(request))
    return Response(status_code=204)


@router.post(
    "/v1/sketches/{name}/reset", response_model=Description, openapi_extra=openapi.writes()
)
@needs(ADMIN)
async def reset(request: Request, name: NameInPath) -> Response:
    """Forget everything counted so far, by this server and by its sites."""
    return reply(await server_of(request).sketches.reset(name, await request_key(request)))


@router.post(
    "/v1/sketches/{name}/merge",
    response_model=Description,
    openapi_extra=openapi.writes(
        openapi.json_of(MergeSources) | openapi.SKETCH_BYTES | openapi.THETA_BYTES
    ),
)
@needs(WRITE)
async def merge(request: Request, name: NameInPath) -> Response:
    """Add sketch bytes, or other sketches on this server, to this one. A kmv takes Theta bytes."""
    sketches = server_of(request).sketches
    body = await read_body(request, takes_sketch=True)
    key = await request_key(request, body)
    if resembles_datasketches(body):
        # For its entries, sorted and then cut.
        request.app.admission.charge(request.scope, 2 * len(body))
        return reply(await sketches.merge_theta(name, body, key))
    if is_sketch(body, content_type(request)):
        return reply(await sketches.merge(name, [(await sketch_in(request, body), 1)], key))
    sources = (await model_in(request, body, MergeSources)).sources
    grant = grant_of(request)
    grant.require_scope(READ)
    for source in sources:
        grant.require_name(source.name)
    weighted = [(source.name, source.weight) for source in sources]
    charge = partial(request.app.admission.charge, request.scope)
    return reply(await sketches.merge_named(name, weighted, key, charge))


@router.get(
    "/v1/sketches/{name}/export",
    response_class=Response,
    responses={200: {"content": openapi.SKETCH_BYTES | openapi.THETA_BYTES}},
)
@needs(READ)
async def export(
    request: Request, name: NameInPath, query: Annotated[ExportParameters, Query()]
) -> Response:
    """The sketch in the portable binary format, or a kmv as a compact Theta sketch."""
    encode = _to_theta if query.format == "theta" else None
    data = await server_of(request).questions.export(name, query.scope(), encode)
    request.app.admission.charge(request.scope, len(data))
    return Response(data, media_type=openapi.THETA_TYPE if encode else MEDIA_TYPE)


def _to_theta(sketch: AnySketch) -> bytes:
    if not isinstance(sketch, KMV):
        raise UnsupportedError(f"only a kmv exports as Theta, and this is a {sketch.kind}")
    return sketch.to_theta()
