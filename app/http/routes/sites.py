"""Sites: their pushes and check-ins at a host, and a site's own view of its link."""

from fastapi import Response

from app.errors import NotFoundError
from app.http import openapi
from app.http.call import Call
from app.http.operations import Group
from app.http.responses import Answer
from app.http.schemas.parameters import PushParameters
from app.http.schemas.replies import Pushed, SiteList, UpstreamStatus
from app.sites.messages import CheckIn, HostState, Push
from app.tokens import ADMIN, PUSH, READ

group = Group("sites")


@group.declare(
    "PUT",
    "/v1/sketches/{name}/sites/{site}",
    needs=[PUSH],
    reply=Pushed,
    takes=openapi.writes(openapi.SKETCH_BYTES),
)
async def push(call: Call, name: str, site: str, query: PushParameters) -> Answer:
    """Replace a site's share with all that it has counted in this epoch, or add to it."""
    server = call.server
    body = await call.body(takes_sketch=True)
    key = await call.idempotency_key(body)
    sketch = await call.sketch_in(body[: -query.attached] if query.attached else body)
    return await server.sites.push(name, Push(site, **dict(query)), sketch, body, key)


@group.declare("GET", "/v1/sketches/{name}/sites", needs=[READ], reply=SiteList)
async def list_sites(call: Call, name: str) -> Answer:
    """The sites that have a share in this sketch."""
    return await call.server.sites.list(name)


@group.declare(
    "DELETE",
    "/v1/sketches/{name}/sites/{site}",
    needs=[ADMIN],
    status_code=204,
    takes=openapi.writes(),
)
async def retire(call: Call, name: str, site: str) -> Answer:
    """Forget what a site has pushed so far."""
    await call.server.sites.retire(name, site, await call.idempotency_key())
    return Response(status_code=204)


@group.declare(
    "POST",
    "/v1/sites/{site}/check-in",
    needs=[PUSH],
    reply=HostState,
    takes=openapi.takes(openapi.json_of(CheckIn)),
)
async def check_in(call: Call, site: str) -> Answer:
    """A site says which sketches it has, and learns the host's specs and what it holds."""
    report = await call.model_in(await call.body(), CheckIn)
    state = await call.server.check_ins.check_in(site, report, call.grant.prefix)
    return state.model_dump()


@group.declare("GET", "/v1/upstream", needs=[READ], reply=UpstreamStatus)
async def upstream(call: Call) -> Answer:
    """On a site: whether its counts are reaching the host."""
    call.grant.require_name("")
    uplink = call.server.uplink
    if uplink is None:
        raise NotFoundError("this server is not a site; start it with --upstream to make it one")
    return await uplink.status()
