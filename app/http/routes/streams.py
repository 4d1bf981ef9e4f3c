"""Streams: their definitions, and the events that are posted to them."""

import base64

from fastapi import Response

from app.access.tokens import ADMIN, CREATE, READ, WRITE
from app.http import openapi
from app.http.call import Call
from app.http.events import ARROW_TYPE, body_of
from app.http.operations import Group
from app.http.responses import Answer, reply
from app.http.schemas.parameters import ListParameters
from app.http.schemas.streams import (
    EventParameters,
    EventsApplied,
    StreamDescription,
    StreamList,
    ViewSketches,
    ViewsMerged,
)
from app.streams.definitions import describe
from sketchcore import InputError, SketchError
from sketchcore.streams import StreamSpec

group = Group("streams")

_EVENT = {"type": "object", "additionalProperties": True}
_EVENTS = {
    "application/json": {"schema": {"oneOf": [_EVENT, {"type": "array", "items": _EVENT}]}},
    "application/x-ndjson": {"schema": {"type": "string", "description": "An object a line."}},
    "text/csv": {"schema": {"type": "string", "description": "With a header."}},
    ARROW_TYPE: {"schema": {"type": "string", "format": "binary"}},
}
_BYTES_A_BYTE = 2  # for reading a body; its rows are charged once they are known


@group.declare("GET", "/v1/streams", needs=[READ], reply=StreamList)
async def list_streams(call: Call, query: ListParameters) -> Answer:
    """List streams in the order of their names."""
    prefix = call.grant.narrowed(query.prefix)
    return await call.server.streams.list(prefix, query.after, query.limit)


@group.declare(
    "PUT",
    "/v1/streams/{name}",
    needs=[CREATE, ADMIN],
    reply=StreamDescription,
    status_code=201,
    responses={200: {"model": StreamDescription, "description": "It was already there"}},
    takes=openapi.writes(openapi.json_of(StreamSpec)),
)
async def create_stream(call: Call, name: str) -> Answer:
    """Create a stream and its views' sketches, or add views. No view is changed or removed."""
    body = await call.body()
    definition, key = await call.object_in(body), await call.request_key(body)
    outcome = await call.server.streams.create(name, definition, key)
    status = 201 if outcome.pop("created") else 200
    return reply(outcome, status)


@group.declare("GET", "/v1/streams/{name}", needs=[READ, WRITE], reply=StreamDescription)
async def describe_stream(call: Call, name: str) -> Answer:
    """The definition, with each view's resolved spec."""
    return describe(await call.server.streams.find(name))


@group.declare(
    "DELETE", "/v1/streams/{name}", needs=[ADMIN], status_code=204, takes=openapi.writes()
)
async def drop_stream(call: Call, name: str) -> Answer:
    """Remove the stream and its views' sketches."""
    await call.server.streams.drop(name, None, await call.request_key())
    return Response(status_code=204)


@group.declare(
    "DELETE",
    "/v1/streams/{name}/views/{view}",
    needs=[ADMIN],
    status_code=204,
    takes=openapi.writes(),
)
async def drop_view(call: Call, name: str, view: str) -> Answer:
    """Remove one view and its sketch."""
    await call.server.streams.drop(name, view, await call.request_key())
    return Response(status_code=204)


@group.declare(
    "POST",
    "/v1/streams/{name}/events",
    needs=[WRITE],
    reply=EventsApplied,
    takes=openapi.writes(_EVENTS),
)
async def post_events(call: Call, name: str, query: EventParameters) -> Answer:
    """Count events in every view that has their fields. All the views change, or none."""
    data = await call.body()
    call.charge(_BYTES_A_BYTE * len(data))
    body = body_of(data, call.content_type, query.on_error == "skip")
    return await call.server.events.count(name, body, await call.request_key(data), call.charge)


@group.declare(
    "POST",
    "/v1/streams/{name}/merge",
    needs=[WRITE],
    reply=ViewsMerged,
    takes=openapi.writes(openapi.json_of(ViewSketches)),
)
async def merge_views(call: Call, name: str) -> Answer:
    """Add sketches of events that were counted elsewhere. All the views change, or none."""
    body, parts = await call.body(), {}
    for view, text in (await call.model_in(body, ViewSketches)).views.items():
        try:
            parts[view] = await call.sketch_in(base64.b64decode(text, validate=True))
        except SketchError as refusal:
            refusal.args = (f"views.{view}: {refusal}",)
            raise
        except ValueError:
            raise InputError(f"views.{view} is not valid base64") from None
    return await call.server.events.merge(name, parts, await call.request_key(body))
