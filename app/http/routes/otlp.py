"""OpenTelemetry's protocol over HTTP. Each log record or span is an event of a stream.

OpenTelemetry defines these operations, so our OpenAPI schema leaves them out. Their errors are its
`Status` messages, which `failure_reply` in `app/http/responses.py` writes.
"""

import asyncio
import base64
from collections.abc import Sequence

from fastapi import Response
from pydantic.alias_generators import to_camel

from app.errors import EncodingError
from app.http import openapi
from app.http.bodies import parsed_json, text_of
from app.http.operations import Router
from app.http.request import INLINE_BODY_BYTES, Request
from app.http.responses import JSON_TYPE, PROTOBUF_TYPES, Answer, media_type_of
from app.ledger.receipts import IdempotencyKey, Reply
from app.readers import otlp
from app.service.parameters import Closed
from app.service.streams.bodies import MOST_BODIES, EventBody
from app.settings import Settings
from app.tokens import WRITE
from sketchcore.core.memory import hold
from sketchcore.core.work import watched_by

router = Router("streams")

_BASE = "/v1/streams/{name}/otlp"
_TAKES = openapi.takes({PROTOBUF_TYPES[0]: {}, JSON_TYPE: {}})
_BYTES_AN_OBJECT = 160  # beyond what any JSON value is charged. OTLP's JSON is mostly objects.


@router.declare("POST", f"{_BASE}/v1/logs", needs=[WRITE], takes=_TAKES, include_in_schema=False)
async def otlp_logs(request: Request, name: str, query: Closed) -> Answer:
    return await _export(request, name, otlp.LOGS)


@router.declare("POST", f"{_BASE}/v1/traces", needs=[WRITE], takes=_TAKES, include_in_schema=False)
async def otlp_traces(request: Request, name: str, query: Closed) -> Answer:
    return await _export(request, name, otlp.SPANS)


async def _export(request: Request, name: str, signal: otlp.Signal) -> Answer:
    media_type, settings = media_type_of(request.content_type), request.gate.settings
    if media_type not in (JSON_TYPE, *PROTOBUF_TYPES):
        raise EncodingError(
            f"OTLP's Content-Type is {PROTOBUF_TYPES[0]} or {JSON_TYPE}, not {media_type!r:.60}"
        )
    data = await request.body()

    def as_json(fields: Sequence[str]) -> bytes:
        with watched_by(request.stop_if_gone):
            return events_in(data, request.content_type, signal, settings, fields)

    # A sender cannot mend a bad record, so the good ones count without it.
    body = EventBody(data, "otlp", skips=True, as_json=as_json)
    counted = await request.server.events.count(name, body, await _key_of(request, name, data))
    return _response(counted, signal, media_type)


def events_in(
    data: bytes, content_type: str, signal: otlp.Signal, settings: Settings, fields: Sequence[str]
) -> bytes:
    """A JSON array of the body's events, with only these fields."""
    if media_type_of(content_type) == JSON_TYPE:
        text = text_of(data, content_type.lower())
        hold(_BYTES_AN_OBJECT * min(text.count(b"{"), settings.max_json_values))
        message = otlp.from_json(parsed_json(text, settings), signal)
    else:
        message = otlp.from_protobuf(data, signal)
    return otlp.events_as_json(message, signal, fields, MOST_BODIES * settings.max_body_bytes)


async def _key_of(request: Request, name: str, data: bytes) -> IdempotencyKey:
    """A sender gives no key. Its records have times and ids, so the same bytes are a resend.

    Receipts outlast a stream, so the key says which stream of that name it is for.
    """
    stream = await request.server.streams.find(name)
    if len(data) <= INLINE_BODY_BYTES:
        digest = request.target.digest(data)
    else:
        digest = await asyncio.to_thread(request.target.digest, data)
    return IdempotencyKey(f"{stream.created_at}:{base64.b64encode(digest[:18]).decode()}", digest)


def _response(counted: Reply, signal: otlp.Signal, media_type: str) -> Answer:
    """A service sends all that it has, so a record that no view reads is not called rejected."""
    reasons = [each for each in counted.get("reasons", ()) if each["cause"] != "no_fields"]
    if not reasons:
        return Response(b"{}" if media_type == JSON_TYPE else b"", media_type=media_type)
    field, count = f"rejected_{signal.records}", sum(each["count"] for each in reasons)
    message = "; ".join(each["first"] for each in reasons)
    if media_type == JSON_TYPE:
        return {"partialSuccess": {to_camel(field): str(count), "errorMessage": message}}
    partial = {field: count, "error_message": message}
    response = signal.message_class("Response")(partial_success=partial)
    return Response(response.SerializeToString(), media_type=media_type)
