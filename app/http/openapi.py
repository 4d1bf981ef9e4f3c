"""The OpenAPI schema, made by FastAPI from what the operations declare."""

import json
from inspect import Parameter, Signature
from typing import Annotated, Any

from fastapi import FastAPI, Path, Query
from fastapi.openapi.utils import get_openapi
from fastapi.routing import APIRoute
from pydantic import BaseModel
from pydantic.json_schema import models_json_schema

from app.http.access import is_public
from app.http.operations import Operation
from app.http.responses import JSON_TYPE, PROBLEM_TYPE
from app.http.schemas.bodies import Base64Keys, Numbers, TextKeys
from app.http.schemas.replies import Problem
from app.http.tables.formats import ARROW_TYPE, CSV_TYPE
from app.settings import NAME_PATTERN
from sketchcore import KINDS
from sketchcore.core.format import MEDIA_TYPE
from sketchcore.factory import MAX_TTL_SECONDS, TTL_FIELD
from sketchcore.groups.spec import Grouping
from sketchcore.windows.spec import OneTier, Tiers

FOREIGN_TYPE = "application/octet-stream"  # DataSketches has no media type of its own
_BINARY = {"type": "string", "format": "binary"}
SKETCH_BYTES = {MEDIA_TYPE: {"schema": _BINARY}}
FOREIGN_BYTES = {
    FOREIGN_TYPE: {"schema": _BINARY | {"description": "A Theta or HLL sketch of DataSketches."}}
}
_IDEMPOTENCY_KEY = {
    "name": "Idempotency-Key",
    "in": "header",
    "description": "For 24 hours, a repeat gets the first reply and changes nothing.",
    "schema": {"type": "string", "minLength": 1, "maxLength": 255},
}
# The models of bodies. FastAPI does not see them, so `_complete` adds them to the schema.
_referenced: dict[type[BaseModel], None] = {}


def _reference(model: type[BaseModel]) -> dict[str, str]:
    _referenced[model] = None
    return {"$ref": f"#/components/schemas/{model.__name__}"}


def json_of(*models: type[BaseModel], example: Any = None) -> dict[str, Any]:
    choices = [_reference(model) for model in models]
    media: dict[str, Any] = {"schema": choices[0] if len(choices) == 1 else {"oneOf": choices}}
    return {"application/json": media | ({"example": example} if example else {})}


SPEC = json_of(*(kind.spec_type for kind in KINDS.values()), example={"kind": "count_min"})
KEYS = json_of(TextKeys, Base64Keys, Numbers, example={"items": ["a", "b", "a"]}) | {
    "text/plain": {"schema": {"type": "string", "description": "One key a line."}}
}
_FIELDS_OF_EVERY_KIND = {
    "window": {"oneOf": [_reference(OneTier), _reference(Tiers)]},
    **Grouping.model_json_schema()["properties"],
    TTL_FIELD: {
        "type": "integer",
        "minimum": 1,
        "maximum": MAX_TTL_SECONDS,
        "description": "Drop the sketch once it has not been written for this long.",
    },
}
SPEC_CHANGES = {
    "application/json": {
        "schema": {
            "type": "object",
            "minProperties": 1,
            "additionalProperties": False,
            "properties": _FIELDS_OF_EVERY_KIND
            | {TTL_FIELD: {"anyOf": [_FIELDS_OF_EVERY_KIND[TTL_FIELD], {"type": "null"}]}}
            | {"labels": {"type": "array", "items": {"type": "string"}}},
        },
        "example": {"window": {"tiers": ["48x1h", "400x1d"]}},
    }
}
_PROBLEM = {"description": "A problem", "content": {PROBLEM_TYPE: {"schema": _reference(Problem)}}}


def takes(content: dict[str, Any]) -> dict[str, Any]:
    """Describes an operation's body. `content` has a schema for each media type."""
    return {"requestBody": {"required": True, "content": content}}


def writes(content: dict[str, Any] | None = None) -> dict[str, Any]:
    """Describes a write, which takes an Idempotency-Key, and may take a body."""
    return {"parameters": [_IDEMPOTENCY_KEY], **(takes(content) if content else {})}


def _put_defaults_in_words(model: dict[str, Any]) -> None:
    """openapi-typescript takes a field with a `default` for one that must always be given."""
    for name, field in model.get("properties", {}).items():
        default = field.pop("default", None)
        if default is not None and name not in model.get("required", ()):
            words = f"{field.get('description', '')} Default: {json.dumps(default)}."
            field["description"] = words.lstrip()


def _route_of(operation: Operation) -> APIRoute:
    """FastAPI reads parameters from a function's signature, so this makes a function for it."""

    def endpoint() -> None: ...

    types: dict[str, Any] = dict.fromkeys(
        operation.pattern().groupindex, Annotated[str, Path(pattern=NAME_PATTERN)]
    )
    if operation.parameters:
        types["query"] = Annotated[operation.parameters, Query()]
    endpoint.__signature__ = Signature(  # type: ignore[attr-defined]
        [Parameter(name, Parameter.KEYWORD_ONLY, annotation=each) for name, each in types.items()]
    )
    return APIRoute(
        operation.path,
        endpoint,
        methods=[operation.method],
        name=operation.name,
        operation_id=operation.name,
        **operation.documentation,
    )


def describe(app: FastAPI, operations: list[Operation], needs_token: bool) -> dict[str, Any]:
    routes = [*map(_route_of, operations), *app.routes]
    schema = get_openapi(title=app.title, version=app.version, summary=app.summary, routes=routes)
    _complete(schema, needs_token)
    for each in operations:
        if each.table:
            _offer_tables(schema["paths"][each.path][each.method.lower()]["responses"]["200"])
    return schema


def _offer_tables(response: dict[str, Any]) -> None:
    """A table is given the schema of the JSON whose fields it holds.

    openapi-fetch joins the types of all the formats, so a string here would make every program
    check for one before it used a field.
    """
    response["description"] = "By `Accept`: JSON, or its fields as columns, a row for each result."
    response["content"] |= dict.fromkeys([CSV_TYPE, ARROW_TYPE], response["content"][JSON_TYPE])


def _complete(schema: dict[str, Any], needs_token: bool) -> None:
    """Add the referenced models, and put problem details in place of FastAPI's own errors."""
    _, found = models_json_schema(
        [(model, "validation") for model in _referenced],
        ref_template="#/components/schemas/{model}",
    )
    components = schema["components"]["schemas"]
    components |= found["$defs"]
    for kind in KINDS.values():
        components[kind.spec_type.__name__]["required"] = ["kind"]
        components[kind.spec_type.__name__]["properties"] |= _FIELDS_OF_EVERY_KIND
    for name in found["$defs"]:
        _put_defaults_in_words(components[name])
    for unused in ("HTTPValidationError", "ValidationError"):
        components.pop(unused, None)
    schema["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    for path, operations in schema["paths"].items():
        for operation in operations.values():
            if needs_token and not is_public(path):
                operation["security"] = [{"token": []}]
            operation["responses"].pop("422", None)
            operation["responses"] |= {"4XX": _PROBLEM, "5XX": _PROBLEM}
