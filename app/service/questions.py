"""The questions that a caller can ask by name, each with the parameters that it takes.

`GET /v1/sketches/hits/top?k=3` and `SKETCH.ASK hits top k 3` both find `top` in `QUESTIONS`. A
function's name is what the metrics and the OpenAPI schema call its question, and its docstring is
the schema's description.
"""

import inspect
from collections.abc import Awaitable, Callable
from typing import Any, NamedTuple

from pydantic import BaseModel

from app.ledger.receipts import Reply
from app.service.parameters import (
    AskParameters,
    ChangeParameters,
    QuantileParameters,
    RankParameters,
    SeriesParameters,
    SiteParameters,
    TopParameters,
    UrlContainsParameters,
    UrlQueryParameters,
)
from app.service.server import Server
from app.service.sketches import asking
from app.service.sketches.limits import ROW_COST
from app.service.sketches.questions import Subject
from app.service.sketches.subset import WHOLE
from sketchcore import InputError
from sketchcore.core.keys import Batch

Ask = Callable[[Server, Subject, Any], Awaitable[Reply]]

_LIGHT = 1  # a cost in lookups, low enough that a small sketch answers on the event loop


class NamedQuestion(NamedTuple):
    operation: str
    parameters: type[BaseModel]
    ask: Ask


QUESTIONS: dict[str, NamedQuestion] = {}


def _question(name: str) -> Callable[[Ask], Ask]:
    def add(ask: Ask) -> Ask:
        QUESTIONS[name] = NamedQuestion(ask.__name__, inspect.get_annotations(ask)["query"], ask)
        return ask

    return add


@_question("query")
async def query_by_url(server: Server, subject: Subject, query: UrlQueryParameters) -> Reply:
    """How often each key was seen."""
    batch = Batch.of(query.item)
    question = asking.query(batch, query.estimator)
    return await server.questions.ask_of_keys(subject, query.subset, batch, question)


@_question("contains")
async def contains_by_url(server: Server, subject: Subject, query: UrlContainsParameters) -> Reply:
    """Whether each key may have been inserted."""
    batch = Batch.of(query.item)
    return await server.questions.ask_of_keys(subject, query.subset, batch, asking.contains(batch))


@_question("series")
async def series(server: Server, subject: Subject, query: SeriesParameters) -> Reply:
    """For each step of a window: a key's count, a measure such as the total, or quantiles."""
    question = asking.series(
        query.subset, query.item, query.measure, query.q, query.value, query.step, query.rolling
    )
    return await server.questions.ask(subject, query.subset, question)


def _count(
    server: Server, subject: Subject, query: ChangeParameters, question: asking.Question
) -> Awaitable[Reply]:
    cost = _LIGHT if query.against is None else None
    return server.questions.ask(
        subject, query.subset, asking.against(question, query.against), cost
    )


@_question("total")
async def total(server: Server, subject: Subject, query: ChangeParameters) -> Reply:
    """The sum of all weights."""
    return await _count(server, subject, query, asking.TOTAL)


@_question("top")
async def top(server: Server, subject: Subject, query: TopParameters) -> Reply:
    """The largest keys, largest first. With `against`, those that changed most."""
    question = asking.against(asking.top(query.k, query.phi), query.against)
    return await server.questions.ask(subject, query.subset, question)


@_question("distinct")
async def distinct(server: Server, subject: Subject, query: ChangeParameters) -> Reply:
    """The number of different keys."""
    return await _count(server, subject, query, asking.DISTINCT)


@_question("f2")
async def f2(server: Server, subject: Subject, query: AskParameters) -> Reply:
    """The sum of the squares of the keys' counts."""
    return await server.questions.ask(subject, query.subset, asking.F2, _LIGHT)


@_question("recover")
async def recover(server: Server, subject: Subject, query: AskParameters) -> Reply:
    """The keys whose net count is not zero, exactly, if they are few enough."""
    return await server.questions.ask(subject, query.subset, asking.RECOVER)


@_question("quantiles")
async def quantiles(server: Server, subject: Subject, query: QuantileParameters) -> Reply:
    """The values at given shares of the sorted stream."""
    question = asking.quantiles(query.q)
    return await server.questions.ask(subject, query.subset, question, ROW_COST * len(query.q))


@_question("sum")
async def sum(server: Server, subject: Subject, query: AskParameters) -> Reply:
    """The sum of the values, each as often as its weight."""
    return await server.questions.ask(subject, query.subset, asking.SUM)


@_question("mean")
async def mean(server: Server, subject: Subject, query: AskParameters) -> Reply:
    """The average of the values."""
    return await server.questions.ask(subject, query.subset, asking.MEAN)


@_question("rank")
async def rank(server: Server, subject: Subject, query: RankParameters) -> Reply:
    """The share of the values that are at or under each given one."""
    return await server.questions.ask(subject, query.subset, asking.rank(query.value))


@_question("sites")
async def list_sites(server: Server, subject: Subject, query: SiteParameters) -> Reply:
    """The sites that have a share in this sketch."""
    assert isinstance(subject, str)  # a merge has no sites of its own
    question = {"total": asking.TOTAL, "distinct": asking.DISTINCT, None: None}[query.measure]
    if question is None and query.subset != WHOLE:
        raise InputError("a span or a where needs a measure; add measure=total or measure=distinct")
    return await server.questions.list_sites(subject, query.subset, question)
