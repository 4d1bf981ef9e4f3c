"""Questions about a whole stream."""

from typing import Annotated

from fastapi import Query, Request, Response

from app.access.tokens import READ
from app.http import openapi
from app.http.access import grant_of, guarded_router, needs
from app.http.bodies import read_body
from app.http.context import NameInPath, model_in, server_of
from app.http.responses import reply
from app.http.schemas import (
    Comparison,
    EstimateReply,
    QuantileParameters,
    QuantilesReply,
    ReadParameters,
    RecoveryReply,
    TopParameters,
    TopReply,
)
from app.sketches import answers

router = guarded_router("questions")

Reading = Annotated[ReadParameters, Query()]


@router.get("/v1/sketches/{name}/total", response_model=EstimateReply)
@needs(READ)
async def total(request: Request, name: NameInPath, query: Reading) -> Response:
    """The sum of all weights."""
    ask = server_of(request).questions.ask
    return reply(await ask(name, query.scope(), lambda s: answers.of_estimate(s.total()), 1))


@router.get("/v1/sketches/{name}/top", response_model=TopReply)
@needs(READ)
async def top(
    request: Request, name: NameInPath, query: Annotated[TopParameters, Query()]
) -> Response:
    """The largest keys, largest first."""
    ask = server_of(request).questions.ask
    return reply(
        await ask(name, query.scope(), lambda s: answers.of_top(s.top(query.k, phi=query.phi)))
    )


@router.get("/v1/sketches/{name}/distinct", response_model=EstimateReply)
@needs(READ)
async def distinct(request: Request, name: NameInPath, query: Reading) -> Response:
    """The number of different keys."""
    ask = server_of(request).questions.ask
    return reply(await ask(name, query.scope(), lambda s: answers.of_estimate(s.distinct())))


@router.get("/v1/sketches/{name}/f2", response_model=EstimateReply)
@needs(READ)
async def f2(request: Request, name: NameInPath, query: Reading) -> Response:
    """The sum of the squares of the keys' counts."""
    ask = server_of(request).questions.ask
    return reply(await ask(name, query.scope(), lambda s: answers.of_estimate(s.f2())))


@router.get("/v1/sketches/{name}/recover", response_model=RecoveryReply)
@needs(READ)
async def recover(request: Request, name: NameInPath, query: Reading) -> Response:
    """The keys whose net count is not zero, exactly, if they are few enough."""
    ask = server_of(request).questions.ask
    return reply(await ask(name, query.scope(), lambda s: answers.of_recovery(s.recover())))


@router.get("/v1/sketches/{name}/quantiles", response_model=QuantilesReply)
@needs(READ)
async def quantiles(
    request: Request, name: NameInPath, query: Annotated[QuantileParameters, Query()]
) -> Response:
    """The values at given shares of the sorted stream."""
    ask = server_of(request).questions.ask
    return reply(
        await ask(name, query.scope(), lambda s: answers.of_quantiles(s.quantiles(query.q)))
    )


@router.post(
    "/v1/compare",
    response_model=EstimateReply,
    openapi_extra=openapi.takes(openapi.json_of(Comparison)),
)
@needs(READ)
async def compare(request: Request, query: Reading) -> Response:
    """A measure of two sketches of one spec."""
    asked = await model_in(request, await read_body(request), Comparison)
    for name in (asked.left, asked.right):
        grant_of(request).require_name(name)
    questions = server_of(request).questions
    right = await questions.copy(asked.right, query.scope())
    request.app.admission.charge(request.scope, right.nbytes)
    return reply(
        await questions.ask(
            asked.left,
            query.scope(),
            lambda left: answers.of_estimate(left.compare(right, asked.measure)),
        )
    )
