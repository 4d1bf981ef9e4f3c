"""Sites: their pushes and check-ins at a host, and a site's own view of its link."""

from fastapi import Response

from app.errors import NotFoundError
from app.http import openapi
from app.http.operations import Router
from app.http.request import Request
from app.http.responses import Answer
from app.http.schemas.replies import KnownSiteList, Pushed, Retired, SiteList, UpstreamStatus
from app.service import questions
from app.service.parameters import PageParameters, PushParameters, SiteParameters
from app.sites.messages import CheckIn, HostState, Push
from app.tokens import ADMIN, PUSH, READ

router = Router("sites")

_BYTES_A_SKETCH = 4096  # about, for its models in a check-in and in the reply


@router.declare(
    "PUT",
    "/v1/sketches/{name}/sites/{site}",
    needs=[PUSH],
    reply=Pushed,
    takes=openapi.writes(openapi.SKETCH_BYTES),
)
async def push(request: Request, name: str, site: str, query: PushParameters) -> Answer:
    """Replace a site's share with all that it has counted in this epoch, or add to it."""
    server = request.server
    body = await request.body(takes_sketch=True)
    key = await request.idempotency_key(body)
    sketch = await request.sketch_in(body[: -query.attached] if query.attached else body)
    return await server.sites.push(name, Push(site, **vars(query)), sketch, body, key)


@router.declare("GET", "/v1/sketches/{name}/sites", needs=[READ], reply=SiteList)
async def list_sites(request: Request, name: str, query: SiteParameters) -> Answer:
    """The sites that have a share in this sketch."""
    return await questions.list_sites(request.server, name, query)


@router.declare(
    "DELETE",
    "/v1/sketches/{name}/sites/{site}",
    needs=[ADMIN],
    status_code=204,
    takes=openapi.writes(),
)
async def retire(request: Request, name: str, site: str) -> Answer:
    """Forget what a site has pushed so far."""
    await request.server.sites.retire(name, site, await request.idempotency_key())
    return Response(status_code=204)


@router.declare("GET", "/v1/sites", needs=[READ], reply=KnownSiteList)
async def list_all_sites(request: Request, query: PageParameters) -> Answer:
    """The sites of all the sketches that the token may reach, in the order of their names."""
    return await request.server.roll.page(request.grant.prefix, query.after, query.limit)


@router.declare("DELETE", "/v1/sites/{site}", needs=[ADMIN], reply=Retired, takes=openapi.writes())
async def retire_everywhere(request: Request, site: str) -> Answer:
    """Forget what a site has pushed so far, in all the sketches that the token may reach."""
    key = await request.idempotency_key()
    return await request.server.roll.retire(site, request.grant.prefix, key)


@router.declare(
    "POST",
    "/v1/sites/{site}/check-in",
    needs=[PUSH],
    reply=HostState,
    takes=openapi.takes(openapi.json_of(CheckIn)),
)
async def check_in(request: Request, site: str) -> Answer:
    """A site says which sketches it has, and learns the host's specs and what it holds."""
    report = await request.model_in(await request.body(), CheckIn)
    request.charge(_BYTES_A_SKETCH * len(report.sketches))
    state = await request.server.check_ins.check_in(site, report, request.grant.prefix)
    return state.model_dump()


@router.declare("GET", "/v1/upstream", needs=[READ], reply=UpstreamStatus)
async def upstream(request: Request) -> Answer:
    """On a site: whether its counts are reaching the host."""
    request.grant.require_name("")
    uplink = request.server.uplink
    if uplink is None:
        raise NotFoundError("this server is not a site; start it with --upstream to make it one")
    return await uplink.status()
