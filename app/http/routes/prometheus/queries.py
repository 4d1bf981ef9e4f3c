"""The operations that evaluate PromQL. They ignore any parameter that they do not know."""

from collections.abc import Callable, Mapping

from fastapi import Response

from app.http.operations import Router
from app.http.request import Request
from app.http.responses import JSON_TYPE, Answer
from app.http.routes.prometheus.forms import form_of, offer
from app.service.promql.queries import Query, run

router = Router("prometheus")


@offer(router, "query")
async def query(request: Request) -> Answer:
    return await _answer(request, Query.instant)


@offer(router, "query_range")
async def query_range(request: Request) -> Answer:
    return await _answer(request, Query.over_range)


async def _answer(request: Request, read: Callable[[Mapping[str, str]], Query]) -> Answer:
    asked = read({name: values[0] for name, values in (await form_of(request)).items()})
    return Response(await run(request.server, request.grant, asked), media_type=JSON_TYPE)
