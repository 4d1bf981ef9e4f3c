"""JSON replies, and errors as RFC 9457 problem details."""

import json
import logging
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

import orjson
from fastapi import Response
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp

import sketchcore
from app.errors import OverloadedError, ServiceError
from app.http.head import TransferCodingError

log = logging.getLogger("sketchd")

# What an operation gives: the JSON of a 200, or any other response.
Answer = dict[str, Any] | ASGIApp

JSON_TYPE = "application/json"
PROBLEM_TYPE = "application/problem+json"
_STATUS_OF = {
    sketchcore.UnsupportedError: 400,
    sketchcore.IncompatibleError: 409,
    sketchcore.TooLargeError: 413,
}


def encode_json(content: Any) -> bytes:
    try:
        return orjson.dumps(content)
    except TypeError:
        # orjson stops at 64-bit integers, and at an echoed lone surrogate.
        return json.dumps(content, separators=(",", ":")).encode()


def reply(content: Any, status: int = 200) -> Response:
    return Response(encode_json(content), status, media_type=JSON_TYPE)


def problem(
    status: int, code: str, detail: str, headers: Mapping[str, str] | None = None, **extra: Any
) -> Response:
    body = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "code": code,
        "detail": detail,
    }
    if status in (429, 503, 507):
        headers = {"Retry-After": "1"}
    elif status == 401:
        headers = {"WWW-Authenticate": "Bearer"}
    elif status == 408:
        headers = {"Connection": "close"}
    return Response(encode_json(body | extra), status, headers, PROBLEM_TYPE)


def problem_of(error: Exception) -> Response:
    if isinstance(error, sketchcore.IncompatibleError):
        return problem(409, error.code, str(error), field=error.field)
    if isinstance(error, sketchcore.SketchError):
        return problem(_STATUS_OF.get(type(error), 422), error.code, str(error))
    if isinstance(error, ServiceError):
        if error.status >= 500 and not isinstance(error, OverloadedError | TransferCodingError):
            log.error("%s", error)
        return problem(error.status, error.code, str(error))
    if isinstance(error, ClientDisconnect):
        return problem(400, "malformed_body", "the connection closed before the body ended")
    log.error("a request failed", exc_info=error)
    return problem(500, "internal", "the server failed; its log has the cause")
