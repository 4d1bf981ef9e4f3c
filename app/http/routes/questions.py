"""Operations that read sketches: the questions, a comparison of two sketches, and export.

Most are offered twice: about one sketch under /v1/sketches/{name}, and about the merge of several
under /v1/merged.
"""

import inspect
from dataclasses import replace
from functools import partial

from fastapi import Response
from pydantic import BaseModel, create_model

from app.http import openapi
from app.http.operations import Operation, Router
from app.http.request import Request
from app.http.responses import Answer
from app.http.schemas import replies
from app.http.schemas.bodies import Comparison, Operand, SetExpression
from app.ledger.log import Values
from app.service.parameters import (
    AskParameters,
    ExportParameters,
    MergedParameters,
    QueryParameters,
    ReadParameters,
)
from app.service.questions import QUESTIONS
from app.service.sketches import asking, foreign, operands
from app.service.sketches.questions import Merged, Subject
from app.tokens import READ
from sketchcore import InputError
from sketchcore.core.format import MEDIA_TYPE
from sketchcore.core.keys import Batch
from sketchcore.groups.labels import Labelled
from sketchcore.windows.operands import parse_expression

router = Router("questions")


def also_merged(question: Operation) -> Operation:
    """Offer a question under /v1/merged as well. It is given a `Merged` in place of a name."""

    async def run(request: Request, query: MergedParameters) -> Answer:
        return await question.run(request, _merged(request, query), query)

    own = question.parameters
    assert own
    words = f"{question.documentation['description']} Of several sketches merged; none changes."
    router.operations.append(
        replace(
            question,
            name=f"merged_{question.path.rpartition('/')[2]}",
            path=question.path.replace("sketches/{name}", "merged"),
            run=run,
            parameters=create_model(f"Merged{own.__name__}", __base__=(own, MergedParameters)),
            documentation=question.documentation | {"tags": ["many"], "description": words},
        )
    )
    return question


def _merged(request: Request, query: MergedParameters) -> Merged:
    if query.name and query.prefix is None:
        for name in query.name if request.grant.prefix else ():
            request.grant.require_name(name)
        return Merged(tuple(query.name))
    if query.name or query.prefix is None:
        raise InputError("give either name, once for each sketch, or one prefix")
    return Merged(prefix=request.grant.narrowed(query.prefix))


def _offer(name: str, reply: type[BaseModel], tag: str = "questions") -> None:
    """Declare the GET operations for one of the service's questions."""
    question = QUESTIONS[name]

    async def run(request: Request, subject: Subject, query: BaseModel) -> Answer:
        return await question.ask(request.server, subject, query)

    declare = router.declare(
        "GET",
        f"/v1/sketches/{{name}}/{name}",
        needs=[READ],
        reply=replies.with_groups(reply),
        name=question.operation,
        parameters=question.parameters,
        description=inspect.getdoc(question.ask),
        tags=[tag],
    )
    also_merged(declare(run))


_offer("query", replies.QueryReply, tag="keys")
_offer("contains", replies.ContainsReply, tag="keys")
_offer("series", replies.SeriesReply, tag="keys")
_offer("total", replies.CountReply)
_offer("top", replies.TopReply)
_offer("distinct", replies.CountReply)
_offer("f2", replies.EstimateReply)
_offer("recover", replies.RecoveryReply)
_offer("quantiles", replies.QuantilesReply)
_offer("sum", replies.EstimateReply)
_offer("mean", replies.MeanReply)
_offer("rank", replies.RanksReply)


@router.declare(
    "POST",
    "/v1/sketches/{name}/query",
    needs=[READ],
    reply=replies.with_groups(replies.QueryReply),
    takes=openapi.takes(openapi.KEYS),
    tags=["keys"],
)
async def query_by_body(request: Request, name: str, query: QueryParameters) -> Answer:
    """How often each key was seen, for more keys than fit in a URL."""
    batch = await _keys_asked_about(request)
    question = asking.query(batch, query.estimator)
    return await request.server.questions.ask_of_keys(name, query.subset, batch, question)


@router.declare(
    "POST",
    "/v1/sketches/{name}/contains",
    needs=[READ],
    reply=replies.with_groups(replies.ContainsReply),
    takes=openapi.takes(openapi.KEYS),
    tags=["keys"],
)
async def contains_by_body(request: Request, name: str, query: AskParameters) -> Answer:
    """The same, for more keys than fit in a URL."""
    batch = await _keys_asked_about(request)
    question = asking.contains(batch)
    return await request.server.questions.ask_of_keys(name, query.subset, batch, question)


async def _keys_asked_about(request: Request) -> Batch:
    batch = (await request.keys_in(await request.body())).batch
    if isinstance(batch, Labelled):
        raise InputError("a question takes no labels; choose its groups with ?where=page:/a")
    if isinstance(batch, Values):
        raise InputError("this question is about keys; send items, not values")
    if batch.weights is not None:
        raise InputError("a question takes no weights; send only the items")
    return batch


@router.declare(
    "POST",
    "/v1/compare",
    needs=[READ],
    reply=replies.ComparisonReply,
    takes=openapi.takes(openapi.json_of(Comparison)),
)
async def compare(request: Request, query: ReadParameters) -> Answer:
    """A measure of two operands of one spec. Each is a name, or has its own span and groups."""
    asked = await request.model_in(await request.body(), Comparison)
    left, right = Operand.read(asked.left), Operand.read(asked.right)
    return await _ask_of_operands(request, operands.comparison(left, right, asked.measure), query)


@router.declare(
    "POST",
    "/v1/sets",
    needs=[READ],
    reply=replies.SetsReply,
    takes=openapi.takes(openapi.json_of(SetExpression)),
)
async def sets(request: Request, query: ReadParameters) -> Answer:
    """The number of different keys in a union, intersection or difference, which may be nested."""
    parsed = parse_expression(await request.object_in(await request.body()), Operand.read)
    return await _ask_of_operands(request, operands.set_count(*parsed), query)


async def _ask_of_operands(
    request: Request, question: operands.OfOperands, query: ReadParameters
) -> Answer:
    for name in question.names:
        request.grant.require_name(name)
    return await request.server.questions.ask_of_operands(question, query.subset)


@also_merged
@router.declare(
    "GET",
    "/v1/sketches/{name}/export",
    needs=[READ],
    response_class=Response,
    responses={200: {"content": openapi.SKETCH_BYTES | openapi.FOREIGN_BYTES}},
    tags=["sketches"],
)
async def export(request: Request, name: Subject, query: ExportParameters) -> Answer:
    """The sketch in the portable binary format, or as DataSketches' Theta or HLL."""
    encode = None if query.format == "sketchcore" else partial(foreign.write, query.format)
    data = await request.server.questions.export(name, query.subset, encode)
    return Response(data, 200, None, openapi.FOREIGN_TYPE if encode else MEDIA_TYPE)
