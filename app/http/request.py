"""An HTTP request as an operation sees it, and the steps that every request takes.

`Request.answer` has those steps. A request arrives either through ASGI (`application.py`) or by
the lane (`lane.py`). Each has a subclass that says who sent it, receives its body and sends its
reply.
"""

import asyncio
import re
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import BaseModel, ValidationError
from starlette.responses import Response
from starlette.types import ASGIApp

from app.errors import CallerGoneError, PreconditionError
from app.http.access import ALWAYS_ANSWERED, METRICS_PATH
from app.http.bodies import BodyLimit, decode_object, decompress, is_packed
from app.http.keys import decode_write, memory_of
from app.http.operations import RequestTarget
from app.http.responses import JSON_TYPE, SHORT_REPLY_BYTES, VARY, Answer, LongReply, failure_reply
from app.http.tables.formats import table_reply, table_type
from app.ledger.receipts import IdempotencyKey
from app.service.encoding import json_pieces
from app.service.gate import Call, Gate
from app.service.sketches.counting import KeyWrite
from app.tenants import REQUESTER
from app.tokens import Grant
from sketchcore import InputError
from sketchcore.core.base import AnySketch
from sketchcore.core.memory import kept_by
from sketchcore.core.spec import describe_problems
from sketchcore.core.work import watched_by

T = TypeVar("T")
Model = TypeVar("Model", bound=BaseModel)

INLINE_BODY_BYTES = 2**18  # a larger body is decoded and hashed in a thread
_QUOTED = re.compile(r'"((?:[^"\\]|\\["\\])*)"')
_ESCAPE = re.compile(r"\\(.)")


class Request(Call):
    """Besides the body and headers, it has `server`, `grant` and `charge` from `Call`."""

    def __init__(
        self, gate: Gate, target: RequestTarget, headers: Mapping[str, str], key: str | None
    ) -> None:
        """`key` is the Idempotency-Key header, which `headers` need not have."""
        super().__init__(gate)
        self.target = target
        self.headers = headers
        self.content_type = headers.get("content-type", "")
        self._key = key

    def identify(self) -> Grant:
        """What the sender may do. Raises if the sender is not let in."""
        raise NotImplementedError

    async def receive(self, limit: BodyLimit) -> bytes:
        """The body as it was sent, checked against the limit and charged."""
        raise NotImplementedError

    async def has_body(self) -> bool:
        """This is for an operation that takes no body, as it may throw away what it reads."""
        raise NotImplementedError

    async def send(self, answer: bytes | ASGIApp) -> int:
        """Send the JSON of a 200, or any other response. Returns the status."""
        raise NotImplementedError

    async def answer(self) -> None:
        """Pass the gate, run the operation, and send its answer or the problem that it met."""
        if self.target.path in ALWAYS_ANSWERED:
            REQUESTER.set(None)  # Its task may have inherited an earlier request's context.
            await self.send(await self._outcome(needs_admission=False))
        else:
            with self:
                self.status = await self.send(await self._outcome(needs_admission=True))

    async def _outcome(self, needs_admission: bool) -> bytes | ASGIApp:
        target, operation = self.target, self.target.operation
        try:
            grant = self.identify()
            if target.path == METRICS_PATH:
                self.admit_past_limits(operation.name, grant, operation.scopes)
            elif needs_admission:
                self.admit(operation.name, grant, operation.scopes, target.parts)
            arguments = target.arguments
            if operation.is_api:
                if not operation.takes_body and await self.has_body():
                    raise InputError(f"{operation} takes no body, so send it without one")
                self._check_conditions()
            answer = await operation.run(self, *arguments)
            if operation.table and (media_type := table_type(self.headers.get("accept", ""))):
                answer = await asyncio.to_thread(self._table_of, answer, media_type)
            return self._reply_of(answer)
        except Exception as error:
            return failure_reply(target.path, self.content_type, self.fail(error))

    def stop_if_gone(self, _: int) -> None:
        """A watcher for long work in a thread."""
        if self.has_gone():
            raise CallerGoneError("the caller closed its connection, so its request was dropped")

    def _table_of(self, answer: Answer, media_type: str) -> LongReply:
        assert isinstance(answer, dict) and self.target.operation.table
        with watched_by(self.stop_if_gone), kept_by(self.charge) as holding:
            reply = table_reply(answer, self.target.operation.table, media_type)
            holding.keep()
        return reply

    @property
    def json_headers(self) -> Mapping[str, str]:
        """What a reply in JSON has beside its type and its length."""
        return VARY if self.target.operation.table else {}

    def _reply_of(self, answer: Answer) -> bytes | ASGIApp:
        if isinstance(answer, dict):
            pieces = json_pieces(answer)
            if sum(map(len, pieces)) <= SHORT_REPLY_BYTES:
                return b"".join(pieces)
            long = LongReply.of(pieces, JSON_TYPE, self.json_headers)
        elif isinstance(answer, LongReply):
            long = answer
        elif type(answer) is Response and len(answer.body) > SHORT_REPLY_BYTES:
            long = LongReply(answer.status_code, answer.raw_headers, [bytes(answer.body)])
        else:
            return answer
        # A write has been applied by now, so its caller must hear of that.
        self.charge_for_reply(sum(map(len, long.pieces)), self.target.operation.method == "GET")
        return long

    def _check_conditions(self) -> None:
        """Refuse a conditional request (RFC 9110, section 13) whose condition cannot hold.

        No sketch or stream has an entity tag or a time of modification. So the only condition
        that can hold is `*`, which asks whether the name is taken. An operation that creates a
        name checks that itself, with `must_exist`.
        """
        headers, operation = self.headers, self.target.operation
        if headers.get("if-match", "*") != "*":
            raise PreconditionError("If-Match does not match, since nothing here has an ETag")
        if operation.method == "GET":  # A cache may send the others, and a full reply suits it.
            return
        if "if-unmodified-since" in headers:
            raise PreconditionError(
                "If-Unmodified-Since cannot be shown to hold, since no time of modification is kept"
            )
        if self.must_exist is False and ("if-match" in headers or not operation.creates):
            raise PreconditionError("If-None-Match: * can hold only for a PUT that creates a name")

    @property
    def must_exist(self) -> bool | None:
        """Whether the caller requires the name to be taken, or free. None if either will do."""
        unwanted = self.headers.get("if-none-match")
        if unwanted and "*" in unwanted.replace(" ", "").split(","):
            return False
        return True if "if-match" in self.headers else None

    async def body(self, takes_sketch: bool = False) -> bytes:
        """The body, decompressed."""
        limit = BodyLimit(self.gate.settings, takes_sketch)
        body = await self.receive(limit)
        declared = self.headers.get("content-encoding", "")
        if not is_packed(body, declared, self.content_type):
            return body
        plain = await asyncio.to_thread(decompress, body, declared, self.content_type, limit)
        self.charge(-len(body))
        return plain

    async def decoded(self, body: bytes, decode: Callable[..., T], *more: Any) -> T:
        """Call `decode(body, content_type, settings, *more)`, in a thread for a large body."""
        content_type, settings = self.content_type, self.gate.settings
        if len(body) <= INLINE_BODY_BYTES:
            return decode(body, content_type, settings, *more)
        return await asyncio.to_thread(decode, body, content_type, settings, *more)

    async def keys_in(
        self, body: bytes, name: str = "", delete: bool = False, at: str | None = None
    ) -> KeyWrite:
        keys = await self.decoded(body, decode_write, name, delete, at)
        self.charge(memory_of(keys.batch, body))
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

    async def idempotency_key(
        self, body: bytes = b"", with_query: bool = True
    ) -> IdempotencyKey | None:
        """The request's key, with a digest of its method, path, query and body."""
        if (header := self._key) is None:
            return None
        key = _unquoted(header) if header.startswith('"') else header
        if not 1 <= len(key) <= 255:
            raise InputError("an Idempotency-Key has 1 to 255 characters")
        target = self.target if with_query else replace(self.target, query_string=b"")
        if len(body) <= INLINE_BODY_BYTES:
            digest = target.digest(body)
        else:
            digest = await asyncio.to_thread(target.digest, body)
        return IdempotencyKey(key, digest, None if key == header else header)


def _unquoted(header: str) -> str:
    """The IETF's draft sends an idempotency key in quotes, and most clients send it bare."""
    if not (found := _QUOTED.fullmatch(header)):
        return header
    key = _ESCAPE.sub(r"\1", found[1])
    # If the key itself is in quotes, it keeps both pairs, or it would be taken for another key.
    return header if _QUOTED.fullmatch(key) else key
