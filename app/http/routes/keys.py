"""Operations that count keys: insert, delete, and a batch of writes to many sketches."""

from app.errors import ForbiddenError
from app.http import openapi
from app.http.keys import decode_batch, memory_of, with_labels
from app.http.operations import Router
from app.http.request import Request
from app.http.responses import Answer
from app.http.schemas.bodies import BatchWrites
from app.http.schemas.replies import Applied, BatchApplied
from app.service.parameters import CountParameters, InsertParameters, pairs_of
from app.service.sketches.counting import naming_write
from app.tokens import CREATE, READ, WRITE
from sketchcore import InputError

router = Router("keys")

_BYTES_A_WRITE = 400  # the memory that a write in a batch takes, beside its keys
_BYTES_A_RESULT = 700  # in a write's reply and its receipt, beside the key


@router.declare(
    "POST",
    "/v1/sketches/{name}/insert",
    needs=[WRITE],
    reply=Applied,
    takes=openapi.writes(openapi.KEYS),
)
async def insert(request: Request, name: str, query: InsertParameters) -> Answer:
    """Count keys. All of them are on disk before the reply, or none is counted."""
    if query.new and query.estimate:
        raise InputError("give new or estimate, not both")
    return await _count(request, name, query, delete=False, new=query.new)


@router.declare(
    "POST",
    "/v1/sketches/{name}/delete",
    needs=[WRITE],
    reply=Applied,
    takes=openapi.writes(openapi.KEYS),
)
async def delete(request: Request, name: str, query: CountParameters) -> Answer:
    """Undo the insert of the same body. Linear kinds only."""
    return await _count(request, name, query, delete=True)


async def _count(
    request: Request, name: str, query: CountParameters, delete: bool, new: bool = False
) -> Answer:
    if query.estimate or new:
        request.grant.require_scope(READ)
    body = await request.body()
    keys = await request.keys_in(body, name, delete, query.at)
    if query.label:
        keys = keys._replace(batch=with_labels(keys.batch, pairs_of("label", query.label)))
    if query.estimate or new:  # Once the keys are counted, it is too late to refuse their reply.
        results = min(len(keys.batch), request.gate.settings.max_query_keys)
        request.charge(_BYTES_A_RESULT * results + 2 * len(keys.batch.data))
    key = await request.idempotency_key(body)
    if new:
        return await request.server.counting.insert_new(keys, key)
    return await request.server.counting.count(keys, key, query.estimate)


@router.declare(
    "POST",
    "/v1/batch",
    needs=[WRITE],
    reply=BatchApplied,
    takes=openapi.writes(openapi.json_of(BatchWrites)),
    tags=["many"],
)
async def batch(request: Request) -> Answer:
    """Write to many sketches, creating those that are missing. All is applied, or nothing."""
    grant, body = request.grant, await request.body()
    writes, creates = await request.decoded(body, decode_batch)
    request.charge(sum([_BYTES_A_WRITE + memory_of(write.batch, body) for write in writes]))
    if creates:
        grant.require_scope(CREATE)
    for position, write in enumerate(writes):
        try:
            grant.require_name(write.name)
        except ForbiddenError as refusal:
            raise naming_write(refusal, position, write.name) from None
    key = await request.idempotency_key(body)
    return await request.server.counting.count_all(writes, key, grant.prefix)
