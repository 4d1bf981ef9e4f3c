"""Many names at once: a batch of writes, and the questions of a merge."""

from typing import Annotated, Any

from fastapi import Query, Request, Response
from fastapi.routing import APIRoute
from pydantic import create_model

from app.access.tokens import CREATE, READ, WRITE
from app.http import openapi
from app.http.access import grant_of, guarded_router, needs
from app.http.batches import decode_writes
from app.http.bodies import read_body
from app.http.context import _decoded, request_key, server_of
from app.http.responses import reply
from app.http.routes import keys, questions, sketches
from app.http.schemas import BatchApplied, BatchWrites, MergedParameters
from app.sketches.merged import Merged
from sketchcore import InputError

router = guarded_router("many")


@router.post(
    "/v1/batch",
    response_model=BatchApplied,
    openapi_extra=openapi.writes(openapi.json_of(BatchWrites)),
)
@needs(WRITE)
async def batch(request: Request) -> Response:
    """Write to many sketches, creating those that are missing. All is applied, or nothing."""
    grant, body = grant_of(request), await read_body(request)
    writes, creates = await _decoded(request, body, decode_writes)
    if creates:
        grant.require_scope(CREATE)
    for write in writes:
        grant.require_name(write.name)
    key = await request_key(request, body)
    return reply(await server_of(request).counting.count_all(writes, key, grant.prefix))


def _add_merged(route: APIRoute) -> None:
    own = route.endpoint.__annotations__["query"].__origin__
    parameters = create_model(f"Merged{own.__name__}", __base__=(own, MergedParameters))

    async def ask(request: Request, query: Any) -> Any:
        grant = grant_of(request)
        if bool(query.name) == (query.prefix is not None):
            raise InputError("give either name, once for each sketch, or prefix")
        for name in query.name:
            grant.require_name(name)
        merged = Merged(tuple(query.name), "" if query.name else grant.narrowed(query.prefix))
        return await route.endpoint(request, merged, query)

    ask.__annotations__["query"] = Annotated[parameters, Query()]
    router.get(
        route.path.replace("sketches/{name}", "merged"),
        name=f"merged_{route.name.removesuffix('_by_url')}",
        response_model=route.response_model,
        responses=route.responses,
    )(needs(READ)(ask))


for _route in (*questions.router.routes, *keys.router.routes, *sketches.router.routes):
    if isinstance(_route, APIRoute) and _route.methods == {"GET"} and "{name}/" in _route.path:
        _add_merged(_route)
