"""Sites: their pushes and check-ins at a host, and a site's own view of its link."""

from typing import Annotated

from fastapi import Query, Request, Response

from app.access.tokens import ADMIN, PUSH, READ
from app.errors import NotFoundError
from app.http import openapi
from app.http.access import grant_of, guarded_router, needs
from app.http.bodies import read_body
from app.http.context import (
    NameInPath,
    model_in,
    request_key,
    server_of,
    sketch_in,
)
from app.http.responses import reply
from app.http.schemas import Pushed, PushParameters, SiteList, UpstreamStatus
from app.sites.check_in import CheckIn, HostState
from app.sites.pushes import Push

router = guarded_router("sites")


@router.put(
    "/v1/sketches/{name}/sites/{site}",
    response_model=Pushed,
    openapi_extra=openapi.writes(openapi.SKETCH_BYTES),
)
@needs(PUSH)
async def push(
    request: Request, name: NameInPath, site: NameInPath, query: Annotated[PushParameters, Query()]
) -> Response:
    """Replace a site's share with all that it has counted in this epoch."""
    server = server_of(request)
    body = await read_body(request, takes_sketch=True)
    key = await request_key(request, body)
    sketch = await sketch_in(request, body)
    return reply(await server.sites.push(name, Push(site, **dict(query)), sketch, body, key))


@router.get("/v1/sketches/{name}/sites", response_model=SiteList)
@needs(READ)
async def list_sites(request: Request, name: NameInPath) -> Response:
    """The sites that have a share in this sketch."""
    return reply(await server_of(request).sites.list(name))


@router.delete("/v1/sketches/{name}/sites/{site}", status_code=204, openapi_extra=openapi.writes())
@needs(ADMIN)
async def retire(request: Request, name: NameInPath, site: NameInPath) -> Response:
    """Forget what a site has pushed so far."""
    await server_of(request).sites.retire(name, site, await request_key(request))
    return Response(status_code=204)


@router.post(
    "/v1/sites/{site}/check-in",
    response_model=HostState,
    openapi_extra=openapi.takes(openapi.json_of(CheckIn)),
)
@needs(PUSH)
async def check_in(request: Request, site: NameInPath) -> Response:
    """A site says which sketches it has, and learns the host's specs and what it holds."""
    call = await model_in(request, await read_body(request), CheckIn)
    state = await server_of(request).check_ins.check_in(site, call, grant_of(request).prefix)
    return reply(state.model_dump())


@router.get("/v1/upstream", response_model=UpstreamStatus)
@needs(READ)
async def upstream(request: Request) -> Response:
    """On a site: whether its counts are reaching the host."""
    grant_of(request).require_name("")
    uplink = server_of(request).uplink
    if uplink is None:
        raise NotFoundError("this server is not a site; start it with --upstream to make it one")
    return reply(await uplink.status())
