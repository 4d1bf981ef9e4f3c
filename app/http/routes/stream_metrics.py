"""A stream's answers, for Prometheus to scrape."""

from typing import Annotated

from fastapi import Response
from pydantic import Field

from app.http.call import Call
from app.http.labels import pairs_of
from app.http.operations import Group, RawTexts
from app.http.responses import Answer
from app.http.schemas.common import Closed
from app.service.streams.exposition import Scrape, exposition
from app.tokens import READ

group = Group("streams")

_TEXT_FORMAT = "text/plain; version=0.0.4; charset=utf-8"


class MetricsParameters(Closed):
    last: float | None = Field(
        None, gt=0, description="For the views that have a window: the last so many seconds."
    )
    limit: int = Field(10, ge=1, le=1000, description="How many keys and groups of each view.")
    q: list[Annotated[float, Field(ge=0, le=1)]] = Field(
        [0.5, 0.9, 0.99], max_length=10, description="A quantile to give. Repeat it."
    )
    where: RawTexts = Field(
        [], description="Only groups with this label, as `page:/a`, of the views that have it."
    )


@group.declare(
    "GET",
    "/v1/streams/{name}/metrics",
    needs=[READ],
    response_class=Response,
    responses={200: {"content": {"text/plain": {"schema": {"type": "string"}}}}},
)
async def stream_metrics(call: Call, name: str, query: MetricsParameters) -> Answer:
    """Each view's answers and bounds as of one moment, in Prometheus's text format."""
    shares = sorted(set(map(abs, query.q)))  # one series each, and -0 is 0
    scrape = Scrape(query.limit, shares, query.last, pairs_of("where", query.where))
    stream = await call.server.streams.find(name)
    return Response(await exposition(call.server.ledger, stream, scrape), media_type=_TEXT_FORMAT)
