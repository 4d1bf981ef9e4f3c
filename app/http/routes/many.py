"""Many names at once: a batch of writes, and the questions of a merge."""

from dataclasses import replace

from pydantic import create_model

from app.errors import ForbiddenError
from app.http import openapi
from app.http.batches import decode_writes
from app.http.call import BYTES_A_KEY, Call
from app.http.operations import Group, Operation
from app.http.responses import Answer
from app.http.schemas.bodies import BatchWrites
from app.http.schemas.parameters import MergedParameters
from app.http.schemas.replies import BatchApplied
from app.service.sketches.counting import naming_write
from app.service.sketches.merged import Merged
from app.tokens import CREATE, WRITE
from sketchcore import InputError

group = Group("many")

_BYTES_A_WRITE = 400  # its objects, beside its keys


@group.declare(
    "POST",
    "/v1/batch",
    needs=[WRITE],
    reply=BatchApplied,
    takes=openapi.writes(openapi.json_of(BatchWrites)),
)
async def batch(call: Call) -> Answer:
    """Write to many sketches, creating those that are missing. All is applied, or nothing."""
    grant, body = call.grant, await call.body()
    writes, creates = await call.decoded(body, decode_writes)
    call.charge(sum([_BYTES_A_WRITE + BYTES_A_KEY * len(write.batch) for write in writes]))
    if creates:
        grant.require_scope(CREATE)
    for position, write in enumerate(writes):
        try:
            grant.require_name(write.name)
        except ForbiddenError as refusal:
            raise naming_write(refusal, position, write.name) from None
    key = await call.idempotency_key(body)
    return await call.server.counting.count_all(writes, key, grant.prefix)


def also_merged(question: Operation) -> Operation:
    """Offer a question under /v1/merged as well. It is given a `Merged` in place of a name."""

    async def run(call: Call, query: MergedParameters) -> Answer:
        return await question.run(call, _merged(call, query), query)

    own = question.parameters
    assert own
    words = f"{question.documentation['description']} Of several sketches merged; none changes."
    group.operations.append(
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


def _merged(call: Call, query: MergedParameters) -> Merged:
    if query.name and query.prefix is None:
        for name in query.name if call.grant.prefix else ():
            call.grant.require_name(name)
        return Merged(tuple(query.name))
    if query.name or query.prefix is None:
        raise InputError("give either name, once for each sketch, or one prefix")
    return Merged(prefix=call.grant.narrowed(query.prefix))
