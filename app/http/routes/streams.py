"""Streams: their definitions, and the events that are posted to them."""

import asyncio
import base64
import re
from collections.abc import Iterator
from contextlib import contextmanager

from fastapi import Response

from app.errors import DiskFullError, EncodingError, StorageError
from app.http import openapi
from app.http.call import Call
from app.http.decoding import charset_of, not_text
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
from app.readers.text import CHARSET_PARAMETER, TextError, choose_encoding, transcoder, without_mark
from app.service.streams.bodies import EventBody
from app.service.streams.definitions import describe
from app.service.streams.never_seen import never_seen
from app.tokens import ADMIN, CREATE, READ, WRITE
from sketchcore import InputError, SketchError
from sketchcore.streams.definition import StreamSpec

group = Group("streams")

_ARROW_TYPE = "application/vnd.apache.arrow.stream"
_FORMATS = {
    "text/csv": "csv",
    "application/csv": "csv",
    "text/tab-separated-values": "tsv",
    _ARROW_TYPE: "arrow",
    "application/vnd.apache.arrow.file": "arrow",
}
_ARROW_STARTS = (b"\xff\xff\xff\xff", b"ARROW1")
_BY_LINES = re.compile(r"ndjson|jsonl|json-?lines|json-l\b")
_SAMPLE_BYTES = 2**16
# An array, or an object whose first line ends where no whole or cut-off event's would.
_DOCUMENT = re.compile(r"\s*+(\[|\{([^\r\n]*[{\[,:])?[ \t]*+[\r\n]\s*+[^{\s])")
_RUN_TOGETHER = re.compile(r"\s*+\{(?=[^\r\n]*+\s*+\Z).*\} ?\{")  # Fluent Bit's json_stream
_OBJECT_LINE = re.compile(r"^[ \t]*+\{", re.MULTILINE)
_WHOLE_OBJECT_LINE = re.compile(r"\n\{.*\}\r?\n")
_EVENT = {"type": "object", "additionalProperties": True}
_EVENTS = {
    "application/json": {"schema": {"oneOf": [_EVENT, {"type": "array", "items": _EVENT}]}},
    "application/x-ndjson": {"schema": {"type": "string", "description": "An object a line."}},
    "text/csv": {"schema": {"type": "string", "description": "With a header."}},
    _ARROW_TYPE: {"schema": {"type": "string", "format": "binary"}},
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
    body = _body_of(data, call.content_type, query.on_error == "skip")
    if query.on_late or query.time_field is not None:
        body = body._replace(skips_late=bool(query.on_late), time_field=query.time_field)
    with _always_retried():
        return await call.server.events.count(
            name, body, await call.idempotency_key(data), call.charge
        )


def _body_of(data: bytes, content_type: str, skips: bool) -> EventBody:
    """Works out the format of a body of events, from its Content-Type and how it starts."""
    content_type = content_type.lower()
    media_type, charset = content_type.partition(";")[0].strip(), charset_of(content_type)
    if media_type.startswith("multipart/"):
        raise EncodingError("a form upload is not taken; send the file itself, as --data-binary")
    is_arrow = data.startswith(_ARROW_STARTS) and "json" not in media_type
    if form := "arrow" if is_arrow else _FORMATS.get(media_type):
        return EventBody(data, form, charset, skips)
    # Shippers call JSON Lines by many names, and curl calls everything a form.
    text, by_lines = _start_of(data, charset), bool(_BY_LINES.search(media_type))
    if (_DOCUMENT.match(text) and not (by_lines and "\n{" in text)) or _RUN_TOGETHER.match(text):
        is_array = text.lstrip().startswith(("[\n", "[\r", "[{"))
        has_lines = not is_array and bool(_WHOLE_OBJECT_LINE.search(f"\n{text}\n"))
        return EventBody(data, "json", charset, skips, may_be_lines=by_lines or has_lines)
    is_json = "json" in media_type or _OBJECT_LINE.search(text) or not text.strip()
    return EventBody(data, "jsonl" if is_json else "csv", charset, skips)


def _start_of(data: bytes, charset: str | None) -> str:
    try:
        encoding = choose_encoding(data, charset, CHARSET_PARAMETER)
        transcode = transcoder(encoding, CHARSET_PARAMETER)
        start = transcode(without_mark(data[:_SAMPLE_BYTES], encoding), False)
    except TextError as error:
        raise not_text(error) from None
    return start.decode(errors="replace")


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
