"""JSON replies, long replies, and errors as RFC 9457 problem details."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

from fastapi import Response
from starlette.types import ASGIApp, Receive, Scope, Send

from app.errors import CallerGoneError
from app.service.encoding import encode_json
from app.service.gate import Failure
from sketchcore.core.format import encode_varint

# What an operation gives: the JSON of a 200, or any other response.
Answer = dict[str, Any] | ASGIApp

JSON_TYPE = "application/json"
PROBLEM_TYPE = "application/problem+json"
PROTOBUF_TYPES = ("application/x-protobuf", "application/protobuf")
PROMETHEUS_API = "/prometheus/api/"
VARY = {"vary": "Accept"}  # on a reply that can also be had as a table
SHORT_REPLY_BYTES = 2**16  # as much as a connection buffers before it makes its writer wait
_SENT_AT_ONCE = 2**18
_TITLES = {each.value: each.phrase for each in HTTPStatus}
_TITLES[CallerGoneError.status] = "Client Closed Request"
_HEADERS_OF_STATUS = {
    401: {"WWW-Authenticate": "Bearer"},
    408: {"Connection": "close"},
    503: {"Retry-After": "1"},
    507: {"Retry-After": "1"},
}
# Prometheus's status and type of error, for those of our codes that it numbers or names otherwise.
_PROMETHEUS_ERRORS = {
    "invalid_input": (400, "bad_data"),
    "unsupported": (422, "execution"),
    "too_large": (413, "execution"),
    "too_slow": (503, "timeout"),
}
_PROMETHEUS_TYPES = {
    401: "unauthorized",
    403: "forbidden",
    404: "not_found",
    499: "canceled",
    500: "internal",
    503: "unavailable",
}
_OTLP_PATH = re.compile(r"/v1/streams/[^/]+/otlp/")
# OTLP has 400 for all bad data. Its senders retry a 503, and would drop what got 408 or 507.
_OTLP_STATUSES = {408: 503, 422: 400, 507: 503}
_STATUS_MESSAGE_TAG = b"\x12"  # of `message` in google.rpc.Status, the one field that OTLP uses


@dataclass(frozen=True)
class LongReply:
    """A reply that is sent as fast as it is read, so that its request holds it to the end."""

    status: int
    headers: list[tuple[bytes, bytes]]
    pieces: list[bytes]

    @classmethod
    def of(cls, pieces: list[bytes], media_type: str, more: Mapping[str, str]) -> "LongReply":
        length = sum(map(len, pieces))
        headers = {"content-length": str(length), "content-type": media_type, **more}
        return cls(200, [(name.encode(), text.encode()) for name, text in headers.items()], pieces)

    def chunks(self) -> Iterator[bytes]:
        for piece in self.pieces:
            for start in range(0, len(piece), _SENT_AT_ONCE):
                yield piece[start : start + _SENT_AT_ONCE]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        await send({"type": "http.response.start", "status": self.status, "headers": self.headers})
        for chunk in self.chunks():
            await send({"type": "http.response.body", "body": chunk, "more_body": True})
        # An ASGI server waits for room before a message, so this waits for the last chunk to go.
        await send({"type": "http.response.body"})


def reply(content: Any, status: int = 200) -> Response:
    return Response(encode_json(content), status, media_type=JSON_TYPE)


def media_type_of(content_type: str) -> str:
    return content_type.partition(";")[0].strip().lower()


def problem(failure: Failure, headers: Mapping[str, str] | None = None) -> Response:
    status = failure.status
    body: dict[str, Any] = {
        "type": "about:blank",
        "title": _TITLES[status],
        "status": status,
        "code": failure.code,
        "detail": failure.detail,
    }
    if failure.code == "incompatible":
        body["field"] = failure.field
    body |= failure.stored or {}
    headers = _HEADERS_OF_STATUS.get(status, headers)
    return Response(encode_json(body), status, headers, PROBLEM_TYPE)


def failure_reply(
    path: str, content_type: str, failure: Failure, headers: Mapping[str, str] | None = None
) -> Response:
    """A problem, or the error that Prometheus's API or OTLP defines, which their clients show."""
    if _OTLP_PATH.match(path):
        return _otlp_status(media_type_of(content_type), failure, headers)
    if not path.startswith(PROMETHEUS_API):
        return problem(failure, headers)
    usual = failure.status, _PROMETHEUS_TYPES.get(failure.status, "bad_data")
    status, kind = _PROMETHEUS_ERRORS.get(failure.code, usual)
    body = encode_json({"status": "error", "errorType": kind, "error": failure.detail})
    return Response(body, status, _HEADERS_OF_STATUS.get(failure.status, headers), JSON_TYPE)


def _otlp_status(media_type: str, failure: Failure, headers: Mapping[str, str] | None) -> Response:
    status = _OTLP_STATUSES.get(failure.status, failure.status)
    headers = {
        **(headers or {}),
        **_HEADERS_OF_STATUS.get(failure.status, {}),
        **_HEADERS_OF_STATUS.get(status, {}),
    }
    if media_type not in PROTOBUF_TYPES:
        return Response(encode_json({"message": failure.detail}), status, headers, JSON_TYPE)
    text = failure.detail.encode(errors="replace")
    body = _STATUS_MESSAGE_TAG + encode_varint(len(text)) + text
    return Response(body, status, headers, media_type)
