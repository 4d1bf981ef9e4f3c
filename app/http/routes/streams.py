"""Streams: their definitions, the events that are posted to them, and their metrics."""

import base64
import re

from fastapi import Response

from app.errors import DiskFullError, EncodingError, StorageError
from app.http import openapi
from app.http.bodies import charset_of, not_text
from app.http.operations import Router
from app.http.request import Request
from app.http.responses import Answer, reply
from app.http.schemas.streams import (
    DescriptionParameters,
    EventParameters,
    EventsApplied,
    MergeParameters,
    MetricsParameters,
    PlaceParameters,
    PositionList,
    SourceParameters,
    StreamDescription,
    StreamList,
    StreamResetParameters,
    ViewSketches,
    ViewsMerged,
    ViewsReset,
)
from app.readers.text import CHARSET_PARAMETER, TextError, choose_encoding, transcoder, without_mark
from app.service.parameters import ListParameters
from app.service.sketches.subset import WHOLE
from app.service.streams.bodies import EventBody
from app.service.streams.definitions import describe
from app.service.streams.dry_runs import dry_run
from app.service.streams.exposition import Scrape, exposition
from app.service.streams.never_seen import never_seen
from app.tokens import ADMIN, CREATE, READ, WRITE
from sketchcore import InputError, SketchError
from sketchcore.streams.definition import StreamSpec
from sketchcore.streams.positions import Move, checked_moves

router = Router("streams")

_POSITIONS = "/v1/streams/{name}/positions"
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
_PROMETHEUS_TYPE = "text/plain; version=0.0.4; charset=utf-8"
_EVENT = {"type": "object", "additionalProperties": True}
_EVENTS = {
    "application/json": {"schema": {"oneOf": [_EVENT, {"type": "array", "items": _EVENT}]}},
    "application/x-ndjson": {"schema": {"type": "string", "description": "An object a line."}},
    "text/csv": {"schema": {"type": "string", "description": "With a header."}},
    _ARROW_TYPE: {"schema": {"type": "string", "format": "binary"}},
}


class _RetryLaterError(StorageError):
    """A full disk is 503 here, since Logstash and OTLP senders drop the events that get 507."""

    code = DiskFullError.code


@router.declare("GET", "/v1/streams", needs=[READ], reply=StreamList)
async def list_streams(request: Request, query: ListParameters) -> Answer:
    """List streams in the order of their names."""
    prefix = request.grant.narrowed(query.prefix)
    return await request.server.streams.list(prefix, query.after, query.limit)


@router.declare(
    "PUT",
    "/v1/streams/{name}",
    needs=[CREATE, ADMIN],
    reply=StreamDescription,
    status_code=201,
    responses={200: {"model": StreamDescription, "description": "It was already there"}},
    takes=openapi.writes(openapi.json_of(StreamSpec)),
)
async def create_stream(request: Request, name: str) -> Answer:
    """Create a stream and its views' sketches, or add views. No view is changed or removed."""
    body = await request.body()
    definition, key = await request.object_in(body), await request.idempotency_key(body)
    outcome = await request.server.streams.create(name, definition, key, request.must_exist)
    if outcome.pop("gained_views", False):
        request.audited_as = "add_views"
    status = 201 if outcome.pop("created") else 200
    return reply(outcome, status)


@router.declare("GET", "/v1/streams/{name}", needs=[READ, WRITE], reply=StreamDescription)
async def describe_stream(request: Request, name: str, query: DescriptionParameters) -> Answer:
    """The definition, with each view's resolved spec, and any fields that were never seen."""
    stream = await request.server.streams.find(name)
    may_read = not request.grant.scopes.isdisjoint([READ, ADMIN])
    if not (query.never_seen and may_read):
        return describe(stream)
    fields, values = await never_seen(request.server.ledger, stream)
    told = {"never_matched": values, "never_seen": fields}
    return describe(stream) | {name: each for name, each in told.items() if each}


@router.declare(
    "DELETE", "/v1/streams/{name}", needs=[ADMIN], status_code=204, takes=openapi.writes()
)
async def drop_stream(request: Request, name: str) -> Answer:
    """Remove the stream and its views' sketches."""
    await request.server.streams.drop(name, None, await request.idempotency_key())
    return Response(status_code=204)


@router.declare(
    "DELETE",
    "/v1/streams/{name}/views/{view}",
    needs=[ADMIN],
    status_code=204,
    takes=openapi.writes(),
)
async def drop_view(request: Request, name: str, view: str) -> Answer:
    """Remove one view and its sketch."""
    await request.server.streams.drop(name, view, await request.idempotency_key())
    return Response(status_code=204)


@router.declare(
    "PATCH",
    "/v1/streams/{name}/views/{view}",
    needs=[ADMIN],
    reply=StreamDescription,
    takes=openapi.writes(openapi.SPEC_CHANGES),
)
async def patch_view(request: Request, name: str, view: str) -> Answer:
    """Change a view's window, labels, max_groups or time to live, and keep its counts."""
    body = await request.body()
    changes, key = await request.object_in(body), await request.idempotency_key(body)
    return await request.server.stream_revising.patch_view(name, view, changes, key)


@router.declare(
    "POST", "/v1/streams/{name}/reset", needs=[ADMIN], reply=ViewsReset, takes=openapi.writes()
)
async def reset_stream(request: Request, name: str, query: StreamResetParameters) -> Answer:
    """Empty the views, or erase some groups or buckets from them, in one step."""
    key = await request.idempotency_key()
    if query.subset != WHOLE:
        request.audited_as = "erase_stream"
    return await request.server.stream_revising.reset(name, query.subset, query.view, key)


@router.declare(
    "POST",
    "/v1/streams/{name}/events",
    needs=[WRITE],
    reply=EventsApplied,
    takes=openapi.writes(_EVENTS),
)
async def post_events(request: Request, name: str, query: EventParameters) -> Answer:
    """Count events in every view that has their fields. All the views change, or none."""
    data = await request.body()
    body = _body_of(data, request.content_type, query.on_error == "skip")
    if query.on_late or query.time_field is not None:
        body = body._replace(skips_late=bool(query.on_late), time_field=query.time_field)
    if query.view:
        body = body._replace(views=frozenset(query.view))
    if query.dry_run:
        server = request.server
        return await dry_run(server.ledger, server.settings, name, body, query.definition)
    if query.definition is not None:
        raise InputError("definition goes with dry_run=true; to store one, PUT it")
    if query.position or query.store is not None:
        moves = checked_moves(map(Move.parse, query.position))
        body = body._replace(moves=moves, store=query.store)
    try:
        return await request.server.events.count(name, body, await request.idempotency_key(data))
    except DiskFullError as error:
        raise _RetryLaterError(*error.args) from None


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


@router.declare("GET", _POSITIONS, needs=[READ, WRITE], reply=PositionList)
async def list_positions(request: Request, name: str) -> Answer:
    """How far each source has been counted, and which store says so."""
    return await request.server.positions.list(name)


@router.declare("PUT", _POSITIONS, needs=[ADMIN], status_code=204, takes=openapi.writes())
async def move_position(request: Request, name: str, query: PlaceParameters) -> Answer:
    """Set a source's position, so that its writer skips some events or counts some again."""
    request.note_for_audit(source=query.source, place=query.place)
    key = await request.idempotency_key()
    await request.server.positions.move(name, query.source, query.place, key)
    return Response(status_code=204)


@router.declare("DELETE", _POSITIONS, needs=[ADMIN], status_code=204, takes=openapi.writes())
async def forget_position(request: Request, name: str, query: SourceParameters) -> Answer:
    """Remove a source's position. Its events stay counted."""
    request.note_for_audit(source=query.source)
    await request.server.positions.forget(name, query.source, await request.idempotency_key())
    return Response(status_code=204)


@router.declare(
    "POST",
    "/v1/streams/{name}/merge",
    needs=[WRITE],
    reply=ViewsMerged,
    takes=openapi.writes(openapi.json_of(ViewSketches)),
)
async def merge_views(request: Request, name: str, query: MergeParameters) -> Answer:
    """Add sketches of events that were counted elsewhere. All the views change, or none."""
    body, parts = await request.body(), {}
    for view, text in (await request.model_in(body, ViewSketches)).views.items():
        try:
            parts[view] = await request.sketch_in(base64.b64decode(text, validate=True))
        except SketchError as refusal:
            refusal.args = (f"views.{view}: {refusal}",)
            raise
        except ValueError:
            raise InputError(f"views.{view} is not valid base64") from None
    meanings = dict(each.split(":") for each in query.meaning)
    # The same sketches are the same write, even if they are sent again without their meanings.
    key = await request.idempotency_key(body, with_query=False)
    try:
        return await request.server.events.merge(name, parts, meanings, key)
    except DiskFullError as error:
        raise _RetryLaterError(*error.args) from None


@router.declare(
    "GET",
    "/v1/streams/{name}/metrics",
    needs=[READ],
    response_class=Response,
    responses={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}},
)
async def stream_metrics(request: Request, name: str, query: MetricsParameters) -> Answer:
    """Each view's answers and bounds as of one moment, in Prometheus's text format."""
    shares = sorted(set(map(abs, query.q)))  # A share gives one series, and -0 is 0.
    scrape = Scrape(query.limit, shares, query.last, tuple(query.where))
    stream = await request.server.streams.find(name)
    return Response(
        await exposition(request.server.ledger, stream, scrape), media_type=_PROMETHEUS_TYPE
    )
