"""Routes that carry keys: insert, delete, query, contains and series."""

from app.http import openapi
from app.http.call import Call
from app.http.labels import pairs_of, with_labels
from app.http.operations import Group
from app.http.responses import Answer
from app.http.routes.many import also_merged
from app.http.schemas.parameters import (
    AskParameters,
    CountParameters,
    InsertParameters,
    QueryParameters,
    SeriesParameters,
    UrlContainsParameters,
    UrlQueryParameters,
)
from app.http.schemas.replies import Applied, ContainsReply, QueryReply, SeriesReply, with_groups
from app.ledger.log import Values
from app.service.sketches import asking
from app.service.sketches.questions import Subject
from app.tokens import READ, WRITE
from sketchcore import InputError
from sketchcore.core.keys import Batch
from sketchcore.groups.labels import Labelled

group = Group("keys")


async def _count(
    call: Call, name: str, query: CountParameters, delete: bool, new: bool = False
) -> Answer:
    if query.estimate or new:
        call.grant.require_scope(READ)
    body = await call.body()
    keys = await call.keys_in(body, name, delete, query.at)
    if query.label:
        keys = keys._replace(batch=with_labels(keys.batch, pairs_of("label", query.label)))
    key = await call.idempotency_key(body)
    if new:
        return await call.server.counting.insert_new(keys, key)
    return await call.server.counting.count(keys, key, query.estimate)


@group.declare(
    "POST",
    "/v1/sketches/{name}/insert",
    needs=[WRITE],
    reply=Applied,
    takes=openapi.writes(openapi.KEYS),
)
async def insert(call: Call, name: str, query: InsertParameters) -> Answer:
    """Count keys. All of them are on disk before the reply, or none is counted."""
    if query.new and query.estimate:
        raise InputError("give new or estimate, not both")
    return await _count(call, name, query, delete=False, new=query.new)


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
@group.declare("GET", "/v1/sketches/{name}/query", needs=[READ], reply=with_groups(QueryReply))
async def query_by_url(call: Call, name: Subject, query: UrlQueryParameters) -> Answer:
    """How often each key was seen."""
    batch = _keys_in_url(call)
    return await _ask(call, name, query, batch, asking.query(batch, query.estimator))


@group.declare(
    "POST",
    "/v1/sketches/{name}/query",
    needs=[READ],
    reply=with_groups(QueryReply),
    takes=openapi.takes(openapi.KEYS),
)
async def query_by_body(call: Call, name: str, query: QueryParameters) -> Answer:
    """How often each key was seen, for more keys than fit in a URL."""
    batch = (await call.keys_in(await call.body())).batch
    return await _ask(call, name, query, batch, asking.query(batch, query.estimator))


@also_merged
@group.declare(
    "GET", "/v1/sketches/{name}/contains", needs=[READ], reply=with_groups(ContainsReply)
)
async def contains_by_url(call: Call, name: Subject, query: UrlContainsParameters) -> Answer:
    """Whether each key may have been inserted."""
    batch = _keys_in_url(call)
    return await _ask(call, name, query, batch, asking.contains(batch))


@group.declare(
    "POST",
    "/v1/sketches/{name}/contains",
    needs=[READ],
    reply=with_groups(ContainsReply),
    takes=openapi.takes(openapi.KEYS),
)
async def contains_by_body(call: Call, name: str, query: AskParameters) -> Answer:
    """The same, for more keys than fit in a URL."""
    batch = (await call.keys_in(await call.body())).batch
    return await _ask(call, name, query, batch, asking.contains(batch))


@also_merged
@group.declare("GET", "/v1/sketches/{name}/series", needs=[READ], reply=with_groups(SeriesReply))
async def series(call: Call, name: Subject, query: SeriesParameters) -> Answer:
    """For each bucket of a window: a key's count, a measure such as the total, or quantiles."""
    items = _keys_in_url(call).key_list()
    item = items[0] if items else None
    question = asking.series(query.scope, item, query.measure, query.q)
    return await call.server.questions.ask(name, query.scope, question)


async def _ask(
    call: Call,
    name: Subject,
    query: AskParameters,
    batch: Batch,
    question: asking.Question,
) -> Answer:
    if isinstance(batch, Labelled):
        raise InputError("a question takes no labels; choose its groups with ?where=page:/a")
    if isinstance(batch, Values):
        raise InputError("this question is about keys; send items, not values")
    if batch.weights is not None:
        raise InputError("a question takes no weights; send only the items")
    return await call.server.questions.ask_of_keys(name, query.scope, batch, question)


def _keys_in_url(call: Call) -> Batch:
    return Batch.of(call.target.values_of(b"item"))
