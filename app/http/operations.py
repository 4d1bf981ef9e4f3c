"""An operation is declared once: its address, scopes, parameters and reply, and what it does."""

import inspect
import re
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Any, get_origin
from urllib.parse import unquote_to_bytes

from pydantic import BaseModel, TypeAdapter, ValidationError, WithJsonSchema

from app.http.responses import Answer
from app.settings import Name
from sketchcore import InputError
from sketchcore.core.spec import describe_problems

# Takes the call, each part of the path that is in braces, and `query` if it has parameters.
Run = Callable[..., Awaitable[Answer]]

# A parameter's values as they were sent, since decoding would alter those that are not UTF-8.
RawTexts = list[Annotated[bytes, WithJsonSchema({"type": "string"})]]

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
    streams: bool  # whether its reply is sent in pieces
    documentation: dict[str, Any]  # as FastAPI's routes take it
    takes_body: bool = False
    creates: bool = False  # whether it makes the name in its path, if that is free
    is_api: bool = False  # and so refuses what it does not take, where a page ignores it

    def __str__(self) -> str:
        return f"{self.method} {self.path}"

    def pattern(self) -> re.Pattern[str]:
        return re.compile(re.sub(r"\{(\w+)\}", r"(?P<\1>[^/]+)", self.path))


class Group:
    """The operations under one heading of the schema."""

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
        streams: bool = False,
        **documentation: Any,
    ) -> Callable[[Run], Operation]:
        def add(run: Run) -> Operation:
            parameters = inspect.get_annotations(run).get("query")
            described = documentation | {
                "tags": [self._tag],
                "description": inspect.getdoc(run),
                "response_model": reply,
                "openapi_extra": takes,
            }
            operation = Operation(
                run.__name__,
                method,
                path,
                tuple(needs),
                run,
                parameters,
                streams,
                described,
                takes_body="requestBody" in (takes or {}),
                creates=documentation.get("status_code") == 201,
                is_api=documentation.get("include_in_schema", True),
            )
            self.operations.append(operation)
            return operation

        return add


class Target:
    """What a method and a URL ask for. Any number of requests may share one."""

    __slots__ = ("_arguments", "_query", "operation", "parts", "path", "query_string")

    def __init__(
        self, operation: Operation, path: str, parts: dict[str, str], query_string: bytes
    ) -> None:
        self.operation = operation
        self.path = path
        self.parts = parts
        self.query_string = query_string
        self._arguments: tuple[Any, ...] | None = None
        self._query: dict[bytes, list[bytes]] = {}  # read with the arguments

    def arguments(self) -> tuple[Any, ...]:
        if self._arguments is None:
            self._arguments = self._checked()
        return self._arguments

    def values_of(self, parameter: bytes) -> list[bytes]:
        """As bytes: decoding them as text would alter keys that are not UTF-8."""
        return self._query.get(parameter, [])

    def _checked(self) -> tuple[Any, ...]:
        arguments: list[Any] = []
        problems: list[dict[str, Any]] = []
        for part, value in self.parts.items():
            try:
                arguments.append(_check_name(value) if part in _NAMED_PARTS else value)
            except ValidationError as error:
                problems += _located(error, "path", part)
        query = self._query = _read_query(self.query_string)
        if model := self.operation.parameters:
            try:
                arguments.append(_parameters(model, query) if query else _defaults(model))
            except ValidationError as error:
                problems += _located(error, "query")
        elif query and self.operation.is_api:
            stray = next(iter(query)).decode(errors="replace")
            raise InputError(f"{self.operation} takes no parameters, so leave out {stray!r:.60}")
        if problems:
            raise InputError(describe_problems(problems))
        return tuple(arguments)


def _located(error: ValidationError, *where: str) -> list[dict[str, Any]]:
    return [{**each, "loc": (*where, *each["loc"])} for each in error.errors()]


def _read_query(query_string: bytes) -> dict[bytes, list[bytes]]:
    """Several times as fast as `parse_qs`, which matters with a thousand names."""
    query: dict[bytes, list[bytes]] = {}
    for field, run in _REPEATED_FIELD.findall(query_string.replace(b"+", b" ")):
        values = run.split(b"&%b=" % field)
        field = unquote_to_bytes(field) if _ESCAPE in field else field
        query.setdefault(field, []).extend(
            map(unquote_to_bytes, values) if _ESCAPE in run else values
        )
    return query


def _parameters(model: type[BaseModel], query: dict[bytes, list[bytes]]) -> BaseModel:
    given: dict[str, Any] = {}
    for field, values in query.items():
        name = field.decode(errors="replace")
        form = _list_fields(model).get(name)
        texts = values if form == RawTexts else [v.decode("utf-8", "replace") for v in values]
        if not form and len(set(values)) > 1:
            raise InputError(f"the parameter {name!r:.60} takes one value, and has {len(values)}")
        given[name] = texts if form else texts[0]
    return model.model_validate(given)


@cache
def _defaults(model: type[BaseModel]) -> BaseModel:
    return model()


@cache
def _list_fields(model: type[BaseModel]) -> dict[str, Any]:
    fields = model.model_fields.items()
    return {f.alias or name: f.annotation for name, f in fields if get_origin(f.annotation) is list}
