"""Routes that carry keys: insert, delete, query, contains and series."""

from collections.abc import Callable
from functools import partial
from typing import Annotated
from urllib.parse import unquote_to_bytes

from fastapi import Query, Request, Response
from starlette.types import Scope

from app.access.tokens import READ, WRITE
from app.http import openapi
from app.http.access import grant_of, guarded_router, needs
from app.http.context import (
    NameInPath,
    read_keys,
    request_key,
    server_of,
)
from app.http.responses import reply
from app.http.schemas import (
    Applied,
    ContainsReply,
    CountParameters,
    QueryParameters,
    QueryReply,
    ReadParameters,
    SeriesParameters,
    SeriesReply,
    UrlContainsParameters,
    UrlQueryParameters,
)
from app.ledger.log import Values
from app.ledger.receipts import Reply
from app.sketches import answers
from app.sketches.counting import KeyWrite
from sketchcore import InputError
from sketchcore.base import AnySketch
from sketchcore.keys import Batch

router = guarded_router("keys")


async def _count(request: Request, name: str, query: CountParameters, delete: bool) -> Response:
    if query.estimate:
        grant_of(request).require_scope(READ)
    body, batch = await read_keys(request)
    key = await request_key(request, body)
    keys = KeyWrite(name, batch, delete, query.at)
    return reply(await server_of(request).counting.count(keys, key, query.estimate))


@router.post(
    "/v1/sketches/{name}/insert", response_model=Applied, openapi_extra=openapi.writes(openapi.KEYS)
)
@needs(WRITE)
async def insert(
    request: Request, name: NameInPath, query: Annotated[CountParameters, Query()]
) -> Response:
    """Count keys. All of them are on disk before the reply, or none is counted."""
    return await _count(request, name, query, delete=False)


@router.post(
    "/v1/sketches/{name}/delete", response_model=Applied, openapi_extra=openapi.writes(openapi.KEYS)
)
@needs(WRITE)
async def delete(
    request: Request, name: NameInPath, query: Annotated[CountParameters, Query()]
) -> Response:
    """Undo the insert of the same body. Linear kinds only."""
    return await _count(request, name, query, delete=True)


@router.get("/v1/sketches/{name}/query", response_model=QueryReply)
@needs(READ)
async def query_by_url(
    request: Request, name: NameInPath, query: Annotated[UrlQueryParameters, Query()]
) -> Response:
    """How often each key was seen."""
    batch = keys_in_url(request.scope)
    question = partial(answers.of_query, estimator=query.estimator)
    return await _ask(request, name, query, batch, question)


@router.post(
    "/v1/sketches/{name}/query",
    response_model=QueryReply,
    openapi_extra=openapi.takes(openapi.KEYS),
)
@needs(READ)
async def query_by_body(
    request: Request, name: NameInPath, query: Annotated[QueryParameters, Query()]
) -> Response:
    """How often each key was seen, for more keys than fit in a URL."""
    _, batch = await read_keys(request)
    question = partial(answers.of_query, estimator=query.estimator)
    return await _ask(request, name, query, batch, question)


@router.get("/v1/sketches/{name}/contains", response_model=ContainsReply)
@needs(READ)
async def contains_by_url(
    request: Request, name: NameInPath, query: Annotated[UrlContainsParameters, Query()]
) -> Response:
    """Whether each key may have been inserted."""
    return await _ask(request, name, query, keys_in_url(request.scope), answers.of_contains)


@router.post(
    "/v1/sketches/{name}/contains",
    response_model=ContainsReply,
    openapi_extra=openapi.takes(openapi.KEYS),
)
@needs(READ)
async def contains_by_body(
    request: Request, name: NameInPath, query: Annotated[ReadParameters, Query()]
) -> Response:
    """The same, for more keys than fit in a URL."""
    _, batch = await read_keys(request)
    return await _ask(request, name, query, batch, answers.of_contains)


@router.get("/v1/sketches/{name}/series", response_model=SeriesReply)
@needs(READ)
async def series(
    request: Request, name: NameInPath, query: Annotated[SeriesParameters, Query()]
) -> Response:
    """For each bucket of a window: a key's count, the total or the distinct count."""
    items = keys_in_url(request.scope).key_list()
    if len(items) > 1:
        raise InputError("a series is of one item; ask for each by itself")
    item = items[0] if items else None
    return reply(
        await server_of(request).questions.series(name, query.scope(), item, query.measure)
    )


async def _ask(
    request: Request,
    name: str,
    query: ReadParameters,
    batch: Batch,
    question: Callable[[AnySketch, Batch], Reply],
) -> Response:
    if isinstance(batch, Values):
        raise InputError("this question is about keys; send items, not values")
    return reply(
        await server_of(request).questions.ask_of_keys(name, query.scope(), batch, question)
    )


def keys_in_url(scope: Scope) -> Batch:
    """The `item` parameters as bytes: decoding them as text would alter keys that are not UTF-8."""
    pairs = (pair.partition(b"=") for pair in scope["query_string"].split(b"&"))
    return Batch.of(
        [
            unquote_to_bytes(value.replace(b"+", b" "))
            for field, _, value in pairs
            if unquote_to_bytes(field) == b"item"
        ]
    )
