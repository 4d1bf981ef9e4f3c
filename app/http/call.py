"""A request as an operation sees it, whichever way it came: who calls, and the body's forms."""

import asyncio
from collections.abc import Callable, Mapping
from typing import Any, Protocol, TypeVar

from pydantic import BaseModel, ValidationError
from starlette.types import ASGIApp, Scope

from app.http.access import AccessCheck
from app.http.admission import Admission
from app.http.bodies import BodyLimit, decompress, is_packed
from app.http.conditions import must_exist
from app.http.decoding import decode_object, decode_write
from app.http.idempotency import key_of_request
from app.http.operations import Target
from app.ledger.receipts import IdempotencyKey
from app.server import Server
from app.service.sketches.counting import KeyWrite
from app.settings import Settings
from app.telemetry.metrics import Metrics
from app.tokens import Grant
from sketchcore import InputError
from sketchcore.core.base import AnySketch
from sketchcore.core.spec import describe_problems

T = TypeVar("T")
Model = TypeVar("Model", bound=BaseModel)

INLINE_BODY_BYTES = 2**18  # a larger body is decoded in a thread
BYTES_A_KEY = 16  # its span and its fingerprint
UNCHECKED = Grant(frozenset())


class Service(Protocol):
    """What all calls share."""

    settings: Settings
    access: AccessCheck
    admission: Admission
    metrics: Metrics
    server: Server


class Call:
    """A way in supplies `receive` and `send`."""

    held_bytes = 0

    def __init__(
        self,
        service: Service,
        scope: Scope,
        target: Target,
        headers: Mapping[str, str],
        grant: Grant = UNCHECKED,
    ) -> None:
        self.service = service
        self.scope = scope
        self.target = target
        self.headers = headers
        self.grant = grant

    async def receive(self, limit: BodyLimit) -> bytes:
        """The body as it was sent, checked against the limit and charged."""
        raise NotImplementedError

    async def has_body(self) -> bool:
        """For an operation that takes none. What it reads to find out is thrown away."""
        raise NotImplementedError

    async def send(self, answer: bytes | ASGIApp) -> int:
        """Send the JSON of a 200, or any other response. Returns the status."""
        raise NotImplementedError

    @property
    def server(self) -> Server:
        return self.service.server

    @property
    def content_type(self) -> str:
        return self.headers.get("content-type", "")

    @property
    def must_exist(self) -> bool | None:
        return must_exist(self.headers)

    def charge(self, size: int) -> None:
        """Count memory against this request until it ends."""
        self.service.admission.charge(size, self.held_bytes)
        self.held_bytes += size

    async def body(self, takes_sketch: bool = False) -> bytes:
        limit = BodyLimit(self.service.settings, takes_sketch)
        body = await self.receive(limit)
        declared = self.headers.get("content-encoding", "")
        if not is_packed(body, declared, self.content_type):
            return body
        # The size is known only afterwards, so the most that it could be is set aside first.
        most = min(limit.most, 2**15 * len(body))
        self.charge(most)
        plain = await asyncio.to_thread(decompress, body, declared, self.content_type, limit)
        self.charge(len(plain) - most)
        return plain

    async def decoded(self, body: bytes, decode: Callable[..., T], *more: Any) -> T:
        content_type, settings = self.content_type, self.service.settings
        if len(body) <= INLINE_BODY_BYTES:
            return decode(body, content_type, settings, *more)
        return await asyncio.to_thread(decode, body, content_type, settings, *more)

    async def keys_in(
        self, body: bytes, name: str = "", delete: bool = False, at: str | None = None
    ) -> KeyWrite:
        keys = await self.decoded(body, decode_write, name, delete, at)
        self.charge(BYTES_A_KEY * len(keys.batch.spans))
        return keys

    async def object_in(self, body: bytes) -> dict[str, Any]:
        return await self.decoded(body, decode_object)

    async def model_in(self, body: bytes, model: type[Model]) -> Model:
        try:
            return model.model_validate(await self.object_in(body))
        except ValidationError as error:
            raise InputError(describe_problems(error.errors())) from None

    async def sketch_in(self, body: bytes, is_foreign: bool = False) -> AnySketch:
        sketches = self.server.sketches
        sketch = await (sketches.decode_foreign if is_foreign else sketches.decode)(body)
        self.charge(sketch.nbytes)
        return sketch

    async def idempotency_key(self, body: bytes = b"") -> IdempotencyKey | None:
        header = self.headers.get("idempotency-key")
        if header is None:
            return None
        if len(body) <= INLINE_BODY_BYTES:
            return key_of_request(self.target, header, body)
        return await asyncio.to_thread(key_of_request, self.target, header, body)
