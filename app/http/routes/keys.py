"""Routes that carry keys: insert, delete, query, contains and series."""

from collections.abc import Callable
from functools import partial

from app.access.tokens import READ, WRITE
from app.http import openapi
from app.http.call import Call
from app.http.operations import Group
from app.http.responses import Answer
from app.http.routes.many import also_merged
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
from app.sketches.questions import Subject
from sketchcore import InputError
from sketchcore.base import AnySketch
from sketchcore.keys import Batch

group = Group("keys")


async def _count(call: Call, name: str, query: CountParameters, delete: bool) -> Answer:
    if query.estimate:
        call.grant.require_scope(READ)
    body = await call.body()
    keys = await call.keys_in(body, name, delete, query.at)
    key = await call.request_key(body)
    return await call.server.counting.count(keys, key, query.estimate)


@group.declare(
    "POST",
    "/v1/sketches/{name}/insert",
    needs=[WRITE],
    reply=Applied,
    takes=openapi.writes(openapi.KEYS),
)
async def insert(call: Call, name: str, query: CountParameters) -> Answer:
    """Count keys. All of them are on disk before the reply, or none is counted."""
    return await _count(call, name, query, delete=False)


@group.declare(
    "POST",
    "/v1/sketches/{name}/delete",
    needs=[WRITE],
    reply=Applied,
    takes=openapi.writes(openapi.KEYS),
)
async def delete(call: Call, name: str, query: CountParameters) -> Answer:
    """Undo the insert of the same body. Linear kinds only."""
    return await _count(call, name, query, delete=True)


@also_merged
@group.declare("GET", "/v1/sketches/{name}/query", needs=[READ], reply=QueryReply)
async def query_by_url(call: Call, name: Subject, query: UrlQueryParameters) -> Answer:
    """How often each key was seen."""
    batch = _keys_in_url(call)
    question = partial(answers.of_query, estimator=query.estimator)
    return await _ask(call, name, query, batch, question)


@group.declare(
    "POST",
    "/v1/sketches/{name}/query",
    needs=[READ],
    reply=QueryReply,
    takes=openapi.takes(openapi.KEYS),
)
async def query_by_body(call: Call, name: str, query: QueryParameters) -> Answer:
    """How often each key was seen, for more keys than fit in a URL."""
    batch = (await call.keys_in(await call.body())).batch
    question = partial(answers.of_query, estimator=query.estimator)
    return await _ask(call, name, query, batch, question)


@also_merged
@group.declare("GET", "/v1/sketches/{name}/contains", needs=[READ], reply=ContainsReply)
async def contains_by_url(call: Call, name: Subject, query: UrlContainsParameters) -> Answer:
    """Whether each key may have been inserted."""
    return await _ask(call, name, query, _keys_in_url(call), answers.of_contains)


@group.declare(
    "POST",
    "/v1/sketches/{name}/contains",
    needs=[READ],
    reply=ContainsReply,
    takes=openapi.takes(openapi.KEYS),
)
async def contains_by_body(call: Call, name: str, query: ReadParameters) -> Answer:
    """The same, for more keys than fit in a URL."""
    batch = (await call.keys_in(await call.body())).batch
    return await _ask(call, name, query, batch, answers.of_contains)


@also_merged
@group.declare("GET", "/v1/sketches/{name}/series", needs=[READ], reply=SeriesReply)
async def series(call: Call, name: Subject, query: SeriesParameters) -> Answer:
    """For each bucket of a window: a key's count, the total or the distinct count."""
    items = _keys_in_url(call).key_list()
    if len(items) > 1:
        raise InputError("a series is of one item; ask for each by itself")
    item = items[0] if items else None
    return await call.server.questions.series(name, query.scope, item, query.measure)


async def _ask(
    call: Call,
    name: Subject,
    query: ReadParameters,
    batch: Batch,
    question: Callable[[AnySketch, Batch], Reply],
) -> Answer:
    if isinstance(batch, Values):
        raise InputError("this question is about keys; send items, not values")
    return await call.server.questions.ask_of_keys(name, query.scope, batch, question)


def _keys_in_url(call: Call) -> Batch:
    return Batch.of(call.target.values_of(b"item"))
