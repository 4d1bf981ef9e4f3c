"""What routes need from a request: the server, and the body in its various forms."""

import asyncio
from collections.abc import Callable
from typing import Annotated, Any, TypeVar

from fastapi import Path, Request
from pydantic import BaseModel, ValidationError

from app.http.bodies import read_body
from app.http.decoding import decode_keys, decode_object
from app.http.idempotency import key_of_request
from app.ledger.receipts import RequestKey
from app.server import Server
from app.settings import NAME_PATTERN, Settings
from sketchcore import InputError
from sketchcore.base import AnySketch
from sketchcore.keys import Batch
from sketchcore.spec import describe_problems

T = TypeVar("T")
Model = TypeVar("Model", bound=BaseModel)
NameInPath = Annotated[str, Path(pattern=NAME_PATTERN)]

INLINE_BODY_BYTES = 2**18
BYTES_A_KEY = 16  # its span and its fingerprint


def server_of(request: Request) -> Server:
    server: Server = request.app.server
    return server


def content_type(request: Request) -> str:
    return request.headers.get("content-type", "")


async def _decoded(request: Request, body: bytes, decode: Callable[[bytes, str, Settings], T]) -> T:
    arguments = (body, content_type(request), request.app.settings)
    if len(body) <= INLINE_BODY_BYTES:
        return decode(*arguments)
    return await asyncio.to_thread(decode, *arguments)


async def read_keys(request: Request) -> tuple[bytes, Batch]:
    body = await read_body(request)
    batch = await _decoded(request, body, decode_keys)
    request.app.admission.charge(request.scope, BYTES_A_KEY * len(batch))
    return body, batch


async def object_in(request: Request, body: bytes) -> dict[str, Any]:
    return await _decoded(request, body, decode_object)


async def model_in(request: Request, body: bytes, model: type[Model]) -> Model:
    try:
        return model.model_validate(await object_in(request, body))
    except ValidationError as error:
        raise InputError(describe_problems(error.errors())) from None


async def sketch_in(request: Request, body: bytes) -> AnySketch:
    sketch = await server_of(request).sketches.decode(body)
    request.app.admission.charge(request.scope, sketch.nbytes)
    return sketch


async def theta_in(request: Request, body: bytes) -> AnySketch:
    sketch = await server_of(request).sketches.decode_theta(body)
    request.app.admission.charge(request.scope, sketch.nbytes)
    return sketch


async def request_key(request: Request, body: bytes = b"") -> RequestKey | None:
    header = request.headers.get("idempotency-key")
    if header is None:
        return None
    if len(body) <= INLINE_BODY_BYTES:
        return key_of_request(request.scope, header, body)
    return await asyncio.to_thread(key_of_request, request.scope, header, body)
