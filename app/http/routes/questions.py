"""Questions about a whole stream."""

from app.http import openapi
from app.http.call import Call
from app.http.operations import Group
from app.http.responses import Answer
from app.http.routes.many import also_merged
from app.http.schemas.bodies import Comparison
from app.http.schemas.parameters import (
    AskParameters,
    QuantileParameters,
    RankParameters,
    ReadParameters,
    TopParameters,
)
from app.http.schemas.replies import (
    EstimateReply,
    MeanReply,
    QuantilesReply,
    RanksReply,
    RecoveryReply,
    TopReply,
    with_groups,
)
from app.service.sketches import asking
from app.service.sketches.limits import ROW_COST
from app.service.sketches.questions import Subject
from app.tokens import READ

group = Group("questions")

_LIGHT = 1  # a cost in lookups, so that a small sketch answers on the event loop


@also_merged
@group.declare("GET", "/v1/sketches/{name}/total", needs=[READ], reply=with_groups(EstimateReply))
async def total(call: Call, name: Subject, query: AskParameters) -> Answer:
    """The sum of all weights."""
    return await call.server.questions.ask(name, query.scope, asking.TOTAL, _LIGHT)


@also_merged
@group.declare("GET", "/v1/sketches/{name}/top", needs=[READ], reply=with_groups(TopReply))
async def top(call: Call, name: Subject, query: TopParameters) -> Answer:
    """The largest keys, largest first."""
    return await call.server.questions.ask(name, query.scope, asking.top(query.k, query.phi))


@also_merged
@group.declare(
    "GET", "/v1/sketches/{name}/distinct", needs=[READ], reply=with_groups(EstimateReply)
)
async def distinct(call: Call, name: Subject, query: AskParameters) -> Answer:
    """The number of different keys."""
    return await call.server.questions.ask(name, query.scope, asking.DISTINCT, _LIGHT)


@also_merged
@group.declare("GET", "/v1/sketches/{name}/f2", needs=[READ], reply=with_groups(EstimateReply))
async def f2(call: Call, name: Subject, query: AskParameters) -> Answer:
    """The sum of the squares of the keys' counts."""
    return await call.server.questions.ask(name, query.scope, asking.F2, _LIGHT)


@also_merged
@group.declare("GET", "/v1/sketches/{name}/recover", needs=[READ], reply=with_groups(RecoveryReply))
async def recover(call: Call, name: Subject, query: AskParameters) -> Answer:
    """The keys whose net count is not zero, exactly, if they are few enough."""
    return await call.server.questions.ask(name, query.scope, asking.RECOVER)


@also_merged
@group.declare(
    "GET", "/v1/sketches/{name}/quantiles", needs=[READ], reply=with_groups(QuantilesReply)
)
async def quantiles(call: Call, name: Subject, query: QuantileParameters) -> Answer:
    """The values at given shares of the sorted stream."""
    question = asking.quantiles(query.q)
    return await call.server.questions.ask(name, query.scope, question, ROW_COST * len(query.q))


@also_merged
@group.declare("GET", "/v1/sketches/{name}/sum", needs=[READ], reply=with_groups(EstimateReply))
async def sum(call: Call, name: Subject, query: AskParameters) -> Answer:
    """The sum of the values, each as often as its weight."""
    return await call.server.questions.ask(name, query.scope, asking.SUM)


@also_merged
@group.declare("GET", "/v1/sketches/{name}/mean", needs=[READ], reply=with_groups(MeanReply))
async def mean(call: Call, name: Subject, query: AskParameters) -> Answer:
    """The average of the values."""
    return await call.server.questions.ask(name, query.scope, asking.MEAN)


@also_merged
@group.declare("GET", "/v1/sketches/{name}/rank", needs=[READ], reply=with_groups(RanksReply))
async def rank(call: Call, name: Subject, query: RankParameters) -> Answer:
    """The share of the values that are at or under each given one."""
    return await call.server.questions.ask(name, query.scope, asking.rank(query.value))


@group.declare(
    "POST",
    "/v1/compare",
    needs=[READ],
    reply=EstimateReply,
    takes=openapi.takes(openapi.json_of(Comparison)),
)
async def compare(call: Call, query: ReadParameters) -> Answer:
    """A measure of two sketches of one spec."""
    asked = await call.model_in(await call.body(), Comparison)
    for name in (asked.left, asked.right):
        call.grant.require_name(name)
    return await call.server.questions.compare(
        asked.left, asked.right, query.scope, asked.measure, call.charge
    )
