"""Streams: their definitions, and the events that are posted to them."""

import asyncio
import base64
from collections.abc import Iterator
from contextlib import contextmanager

from fastapi import Response

from app.errors import DiskFullError, StorageError
from app.http import openapi
from app.http.call import Call
from app.http.events import ARROW_TYPE, body_of
from app.http.idempotency import key_of_request
from app.http.operations import Group, Target
from app.http.responses import Answer, reply
from app.http.schemas.parameters import ListParameters
from app.http.schemas.streams import (
    DescriptionParameters,
    EventParameters,
    EventsApplied,
    MergeParameters,
    StreamDescription,
    StreamList,
    ViewSketches,
    ViewsMerged,
)
from app.ledger.receipts import IdempotencyKey
from app.service.streams.definitions import describe
from app.service.streams.never_seen import never_seen
from app.tokens import ADMIN, CREATE, READ, WRITE
from sketchcore import InputError, SketchError
from sketchcore.streams.definition import StreamSpec

group = Group("streams")

_EVENT = {"type": "object", "additionalProperties": True}
_EVENTS = {
    "application/json": {"schema": {"oneOf": [_EVENT, {"type": "array", "items": _EVENT}]}},
    "application/x-ndjson": {"schema": {"type": "string", "description": "An object a line."}},
    "text/csv": {"schema": {"type": "string", "description": "With a header."}},
    ARROW_TYPE: {"schema": {"type": "string", "format": "binary"}},
}
_BYTES_A_BYTE = 2  # for reading a body; its rows are charged once they are known


class _RetryLaterError(StorageError):
    code = DiskFullError.code


@contextmanager
def _always_retried() -> Iterator[None]:
    """A full disk is 503 here, since Logstash and OTLP senders drop the events that get 507."""
    try:
        yield
    except DiskFullError as error:
        raise _RetryLaterError(*error.args) from None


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
    definition, key = await call.object_in(body), await call.idempotency_key(body)
    outcome = await call.server.streams.create(name, definition, key, call.must_exist)
    status = 201 if outcome.pop("created") else 200
    return reply(outcome, status)


@group.declare("GET", "/v1/streams/{name}", needs=[READ, WRITE], reply=StreamDescription)
async def describe_stream(call: Call, name: str, query: DescriptionParameters) -> Answer:
    """The definition, with each view's resolved spec, and any fields that were never seen."""
    stream = await call.server.streams.find(name)
    may_read = not call.grant.scopes.isdisjoint([READ, ADMIN])
    fields = await never_seen(call.server.ledger, stream) if query.never_seen and may_read else []
    return describe(stream) | ({"never_seen": fields} if fields else {})


@group.declare(
    "DELETE", "/v1/streams/{name}", needs=[ADMIN], status_code=204, takes=openapi.writes()
)
async def drop_stream(call: Call, name: str) -> Answer:
    """Remove the stream and its views' sketches."""
    await call.server.streams.drop(name, None, await call.idempotency_key())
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
    await call.server.streams.drop(name, view, await call.idempotency_key())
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
    if query.on_late or query.time_field is not None:
        body = body._replace(skips_late=bool(query.on_late), time_field=query.time_field)
    with _always_retried():
        return await call.server.events.count(
            name, body, await call.idempotency_key(data), call.charge
        )


@group.declare(
    "POST",
    "/v1/streams/{name}/merge",
    needs=[WRITE],
    reply=ViewsMerged,
    takes=openapi.writes(openapi.json_of(ViewSketches)),
)
async def merge_views(call: Call, name: str, query: MergeParameters) -> Answer:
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
    meanings = dict(each.split(":") for each in query.meaning)
    key = await _key_of_body(call, body)
    with _always_retried():
        return await call.server.events.merge(name, parts, meanings, key)


async def _key_of_body(call: Call, body: bytes) -> IdempotencyKey | None:
    """The same sketches are the same write, also if they are sent again without their meanings."""
    if (header := call.headers.get("idempotency-key")) is None:
        return None
    bare = Target(call.target.operation, call.target.path, call.target.parts, b"")
    return await asyncio.to_thread(key_of_request, bare, header, body)
