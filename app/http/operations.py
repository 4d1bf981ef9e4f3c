"""How an operation is declared, and how a request's URL becomes the operation's arguments.

An operation states its method, path, scopes, parameters and reply once, beside the function that
runs it. Routing, authorising and the OpenAPI schema all work from that declaration.
"""

import hashlib
import inspect
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any
from urllib.parse import unquote_to_bytes

from pydantic import BaseModel, TypeAdapter, ValidationError

from app.http.responses import Answer
from app.http.schemas.replies import Tabular
from app.service.parameters import check_parameters
from app.settings import Name
from app.tokens import READ
from sketchcore import InputError
from sketchcore.core.spec import describe_problems

# It takes the request, each part of the path that is in braces, and `query` if it has parameters.
Run = Callable[..., Awaitable[Answer]]

_NAMED_PARTS = ("name", "site")
_ESCAPE = ord("%")
# A field and its value, and the pairs straight after it that repeat the field.
_REPEATED_FIELD = re.compile(rb"(?=[^&])([^&=]*)=?([^&]*(?:&\1=[^&]*)*)")
_check_name = TypeAdapter(Name).validator.validate_python


@dataclass(frozen=True, slots=True)
class Operation:
    name: str  # in the schema and in metrics
    method: str
    path: str
    scopes: tuple[str, ...]  # a token needs one of them; with none, any token will do
    run: Run
    parameters: type[BaseModel] | None
    documentation: dict[str, Any]  # as FastAPI's routes take it
    replies_in_pieces: bool = False
    takes_body: bool = False
    creates: bool = False  # whether it makes the name in its path, if that is free
    is_api: bool = False  # The API refuses stray parameters and bodies, and a page ignores them.
    table: type[BaseModel] | None = None  # the model of its reply, if that can be had as a table

    def __str__(self) -> str:
        return f"{self.method} {self.path}"

    def pattern(self) -> re.Pattern[str]:
        return re.compile(re.sub(r"\{(\w+)\}", r"(?P<\1>[^/]+)", self.path))


class Router:
    """The operations of one module. `tag` is their heading in the schema, unless they give one."""

    def __init__(self, tag: str) -> None:
        self._tag = tag
        self.operations: list[Operation] = []

    def declare(
        self,
        method: str,
        path: str,
        *,
        needs: list[str],
        reply: type[BaseModel] | None = None,
        takes: dict[str, Any] | None = None,
        name: str | None = None,
        parameters: type[BaseModel] | None = None,
        replies_in_pieces: bool = False,
        **documentation: Any,
    ) -> Callable[[Run], Operation]:
        """A decorator. The name, description and parameters are the function's, unless given."""

        def add(run: Run) -> Operation:
            described = {
                "tags": [self._tag],
                "description": inspect.getdoc(run),
                "response_model": reply,
                "openapi_extra": takes,
            }
            operation = Operation(
                name or run.__name__,
                method,
                path,
                tuple(needs),
                run,
                parameters or inspect.get_annotations(run).get("query"),
                described | documentation,
                replies_in_pieces,
                takes_body="requestBody" in (takes or {}),
                creates=documentation.get("status_code") == 201,
                is_api=documentation.get("include_in_schema", True),
                table=reply if needs == [READ] and reply and issubclass(reply, Tabular) else None,
            )
            self.operations.append(operation)
            return operation

        return add


@dataclass
class RequestTarget:
    """What a method and a URL ask for. Requests with the same first line may share one."""

    operation: Operation
    path: str
    parts: dict[str, str]  # those of the path that the operation has in braces
    query_string: bytes

    @cached_property
    def arguments(self) -> tuple[Any, ...]:
        """What the operation's function takes after the request. Raises if any is not valid."""
        operation, query = self.operation, _read_query(self.query_string)
        parts = [_checked_part(part, value) for part, value in self.parts.items()]
        if operation.parameters:
            return (*parts, check_parameters(operation.parameters, query))
        if query and operation.is_api:
            stray = next(iter(query)).decode(errors="replace")
            raise InputError(f"{operation} takes no parameters, so leave out {stray!r:.60}")
        return tuple(parts)

    def digest(self, body: bytes) -> bytes:
        """Tells a repeat of a request from another request with the same idempotency key.

        Receipts store it, so with any other digest a retry across an upgrade would be refused.
        """
        digest = self._digest_before_body.copy()
        digest.update(body)
        return digest.digest()

    @cached_property
    def _digest_before_body(self) -> "hashlib._Hash":
        return hashlib.sha256(repr((self.operation.method, self.path, self.query_string)).encode())


def _checked_part(part: str, value: str) -> str:
    try:
        return _check_name(value) if part in _NAMED_PARTS else value
    except ValidationError as error:
        problems = [{**each, "loc": ("path", part)} for each in error.errors()]
        raise InputError(describe_problems(problems)) from None


def _read_query(query_string: bytes) -> dict[bytes, list[bytes]]:
    """This is several times as fast as `parse_qs`, which matters with a thousand names."""
    query: dict[bytes, list[bytes]] = {}
    for field, run in _REPEATED_FIELD.findall(query_string.replace(b"+", b" ")):
        values = run.split(b"&%b=" % field)
        field = unquote_to_bytes(field) if _ESCAPE in field else field
        query.setdefault(field, []).extend(
            map(unquote_to_bytes, values) if _ESCAPE in run else values
        )
    return query
