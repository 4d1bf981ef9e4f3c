"""JSON replies, and errors as RFC 9457 problem details."""

from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

from fastapi import Response
from starlette.types import ASGIApp

from app.service.gate import Failure, encode_json

# What an operation gives: the JSON of a 200, or any other response.
Answer = dict[str, Any] | ASGIApp

JSON_TYPE = "application/json"
PROBLEM_TYPE = "application/problem+json"
_HEADERS_OF_STATUS = {
    401: {"WWW-Authenticate": "Bearer"},
    408: {"Connection": "close"},
    503: {"Retry-After": "1"},
    507: {"Retry-After": "1"},
}


def reply(content: Any, status: int = 200) -> Response:
    return Response(encode_json(content), status, media_type=JSON_TYPE)


def problem(failure: Failure, headers: Mapping[str, str] | None = None) -> Response:
    status = failure.status
    body: dict[str, Any] = {
        "type": "about:blank",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "code": failure.code,
        "detail": failure.detail,
    }
    if failure.code == "incompatible":
        body["field"] = failure.field
    headers = _HEADERS_OF_STATUS.get(status, headers)
    return Response(encode_json(body), status, headers, PROBLEM_TYPE)
