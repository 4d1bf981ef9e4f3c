"""OTLP's spans into four durable views, beside only decoding the same fields in Python."""

import json
import random
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

from google.protobuf.json_format import MessageToDict

from app.cli.process import ServerProcess
from app.readers.otlp import SPANS
from benchmarks.harness import Comparison, check, interleave, rate_of
from benchmarks.streams import Event, events_of
from benchmarks.wire import BEARER, TOKEN, Wire, encode_request

_ROUTE, _CLIENT, _USER = "http.route", "client.address", "user.id"
_SIZE, _STATUS = "http.response.body.size", "http.response.status_code"
_READ = frozenset({_ROUTE, _CLIENT, _USER, _SIZE, _STATUS})
_VIEWS = {
    "pages": {"field": _ROUTE, "spec": {"kind": "space_saving"}},
    "bytes": {"field": _CLIENT, "weight": _SIZE, "spec": {"kind": "count_min", "track": 100}},
    "users": {"field": _USER, "spec": {"kind": "hyperloglog", "labels": [_ROUTE]}},
    "latency": {
        "field": "duration_ms",
        "where": {_STATUS: [200, 304]},
        "spec": {"kind": "ddsketch", "labels": [_ROUTE]},
    },
}
_UNREAD = {
    "http.request.method": "GET",
    "url.scheme": "https",
    "url.path": "/some/path",
    "server.address": "shop.example",
    "server.port": 443,
    "network.protocol.version": "1.1",
    "user_agent.original": "Mozilla/5.0 (X11; Linux x86_64; rv:140.0) Gecko/20100101 Firefox/140.0",
}
_SPANS = 2**15
_PASSES = 4  # over those spans, so that a round is about as long as one of plain events
_ROUNDS = 3
# The encoding, the spans in a request, and the target. Those are the Collector's and SDKs' batches.
_CASES = (("protobuf", 8192, 0.7), ("protobuf", 512, 0.7), ("JSON", 512, None))
_TYPES = {"protobuf": "application/x-protobuf", "JSON": "application/json"}


def _attributes(values: dict[str, Any]) -> list[dict[str, Any]]:
    return [
        {"key": key, "value": {"int_value" if type(value) is int else "string_value": value}}
        for key, value in values.items()
    ]


def _span(event: Event, draw: random.Random) -> dict[str, Any]:
    read = {_ROUTE: event["path"], _CLIENT: event["client"], _USER: event["user"]["id"]}
    read |= {_SIZE: event["size"], _STATUS: event["status"]}
    return {
        "trace_id": draw.randbytes(16),
        "span_id": draw.randbytes(8),
        "name": f"GET {event['path']}",
        "kind": 2,
        "start_time_unix_nano": (start := time.time_ns()),
        "end_time_unix_nano": start + int(event["ms"] * 1e6),
        "attributes": _attributes(_UNREAD | read),
    }


def _body(events: list[Event], encoding: str) -> bytes:
    draw, resource = random.Random(1), {"attributes": _attributes({"service.name": "shop"})}
    scopes = [{"spans": [_span(event, draw) for event in events]}]
    request = SPANS.message_class("Request")(
        resource_spans=[{"resource": resource, "scope_spans": scopes}]
    )
    if encoding == "protobuf":
        return bytes(request.SerializeToString())
    document = MessageToDict(request, use_integers_for_enums=True)
    for span in document["resourceSpans"][0]["scopeSpans"][0]["spans"]:
        span |= {"traceId": draw.randbytes(16).hex(), "spanId": draw.randbytes(8).hex()}
    return json.dumps(document, separators=(",", ":")).encode()


def _decode_protobuf(body: bytes) -> list[Event]:
    events = []
    for resource in SPANS.message_class("Request").FromString(body).resource_spans:
        for scope in resource.scope_spans:
            for span in scope.spans:
                event = {"duration_ms": (span.end_time_unix_nano - span.start_time_unix_nano) / 1e6}
                for attribute in span.attributes:
                    if (key := attribute.key) in _READ:
                        value = attribute.value
                        event[key] = getattr(value, value.WhichOneof("value"))
                events.append(event)
    return events


def _decode_json(body: bytes) -> list[Event]:
    events = []
    for resource in json.loads(body)["resourceSpans"]:
        for scope in resource["scopeSpans"]:
            for span in scope["spans"]:
                nanoseconds = int(span["endTimeUnixNano"]) - int(span["startTimeUnixNano"])
                event = {"duration_ms": nanoseconds / 1e6}
                for attribute in span["attributes"]:
                    if (key := attribute["key"]) in _READ:
                        [event[key]] = attribute["value"].values()
                events.append(event)
    return events


def _theirs(decode: Callable[[bytes], list[Event]], bodies: list[bytes]) -> float:
    return rate_of(_SPANS, lambda: check(sum(len(decode(b)) for b in bodies) == _SPANS, "spans"))


def _ours(port: int, bodies: list[bytes], media_type: str, size: int) -> float:
    path, headers = "/v1/streams/spans", {"Content_Type": media_type, **BEARER}
    # Spaces, or empty resources, make the bodies of each pass differ.
    filler = b" " if media_type == _TYPES["JSON"] else b"\n\0"
    posts = [
        encode_request("POST", f"{path}/otlp/v1/traces", body + filler * number, **headers)
        for number in range(_PASSES)
        for body in bodies
    ]
    with Wire(port) as wire:
        wire.ask("PUT", path, {"views": _VIEWS}, **BEARER)
        rate = rate_of(_SPANS * _PASSES, lambda: [wire.send(post) for post in posts])
        total = wire.ask("GET", "/v1/sketches/spans:bytes/total", **BEARER)
        wire.ask("DELETE", path, **BEARER)
    check(total["estimate"] == size * _PASSES, "the spans' bytes")
    return rate


def beside_decoding(words: list[str]) -> list[Comparison]:
    events, comparisons = events_of(words, _SPANS), []
    size = sum(event["size"] for event in events)
    with (
        tempfile.TemporaryDirectory() as root,
        ServerProcess(Path(root) / "data", "--token", TOKEN) as server,
    ):
        for encoding, batch, target in _CASES:
            bodies = [_body(events[at : at + batch], encoding) for at in range(0, _SPANS, batch)]
            ours, theirs = interleave(
                _ROUNDS,
                partial(_ours, server.port, bodies, _TYPES[encoding], size),
                partial(_theirs, _decode_json if encoding == "JSON" else _decode_protobuf, bodies),
            )
            work = f"Spans into four views, {encoding}, {batch:,} a request"
            comparisons.append(Comparison(work, "Only decoding", ours, theirs, target))
    return comparisons
