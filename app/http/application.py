"""The ASGI application, which takes any request under any ASGI server.

FastAPI starts and stops the server, and serves the schema and the 404s. Requests for operations do
not reach its router: `GateMiddleware` finds their operation and answers them.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import AbstractAsyncContextManager, AsyncExitStack, asynccontextmanager
from typing import Any

import fastapi
from fastapi.middleware import Middleware
from fastapi.responses import JSONResponse, RedirectResponse, Response
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

import sketchcore
from app.errors import MalformedBodyError, SlowClientError
from app.http import openapi
from app.http.access import METRICS_PATH, UnknownTokenError, headers_of, identify
from app.http.bodies import BodyLimit
from app.http.connection import HAS_GONE, SIGN_IN
from app.http.operations import Operation, RequestTarget
from app.http.request import Request
from app.http.responses import JSON_TYPE, Answer, failure_reply
from app.http.routing import (
    OPERATIONS,
    advice_for,
    find_target,
    methods_at,
    prefix_of,
    without_prefix,
)
from app.service.gate import Failure, Gate, failure_of
from app.service.pace import LEAST_BYTES_A_SECOND
from app.service.server import Server, running
from app.settings import Settings
from app.storage import open_storage
from app.storage.interface import Storage
from app.tokens import Grant

# It serves another protocol through the same gate, for as long as it is entered.
OtherPort = Callable[[Gate], AbstractAsyncContextManager[None]]


class Application(fastapi.FastAPI):
    def __init__(self, settings: Settings, other_ports: Sequence[OtherPort] = ()) -> None:
        gate = Gate(settings)

        @asynccontextmanager
        async def lifespan(_: fastapi.FastAPI) -> AsyncIterator[None]:
            storage = self.storage or open_storage(settings)
            async with AsyncExitStack() as stack:
                gate.server = await stack.enter_async_context(
                    running(settings, storage, gate.metrics)
                )
                stack.callback(gate.audit.end_period)
                stack.push_async_callback(self._other_ports_closed)
                for serving in other_ports:
                    await self._other_ports.enter_async_context(serving(gate))
                yield

        super().__init__(
            title="sketchd",
            version=sketchcore.__version__,
            summary="How often, which most and how many distinct, with error bounds.",
            lifespan=lifespan,
            openapi_url=None,
            docs_url=None,
            redoc_url=None,
            redirect_slashes=False,
            middleware=[Middleware(GateMiddleware, gate=gate)],
            exception_handlers={HTTPException: _no_route, Exception: _failed},
        )
        self._other_ports = AsyncExitStack()
        self._closing: asyncio.Task[None] | None = None
        self.gate = gate
        self.settings = settings
        self.admission = gate.admission
        self.storage: Storage | None = None  # set if it was opened before the server started
        self.add_route("/openapi.json", self._schema, include_in_schema=False)

    @property
    def server(self) -> Server:
        return self.gate.server

    def close_other_ports(self) -> None:
        """Have them finish their requests while the HTTP port finishes its own."""
        self._closing = self._closing or asyncio.create_task(self._other_ports.aclose())

    async def _other_ports_closed(self) -> None:
        closing, self._closing = self._closing, None
        await (closing or self._other_ports.aclose())

    async def _schema(self, request: fastapi.Request) -> Response:
        prefix = prefix_of(request.scope)
        return JSONResponse(self.openapi() | ({"servers": [{"url": prefix}]} if prefix else {}))

    def openapi(self) -> dict[str, Any]:
        if self.openapi_schema is None:
            self.openapi_schema = openapi.describe(self, OPERATIONS, bool(self.gate.tokens))
        return self.openapi_schema


async def _failed(request: fastapi.Request, error: Exception) -> Response:
    content_type = request.headers.get("content-type", "")
    return failure_reply(request.scope["path"], content_type, failure_of(error))


async def _no_route(request: fastapi.Request, error: HTTPException) -> Response:
    path, content_type = request.scope["path"], request.headers.get("content-type", "")
    detail = f"there is no route {request.method} {path}; {advice_for(path)}"
    beside_operations = (error.headers or {}).get("Allow", "").replace(",", " ").split()
    methods = methods_at(path).union(beside_operations)
    if not methods:
        failure = Failure(error.status_code, "no_route", detail)
        return failure_reply(path, content_type, failure, error.headers)
    allowed = sorted(methods | {"HEAD"} if "GET" in methods else methods)
    failure = Failure(405, "method_not_allowed", detail)
    return failure_reply(path, content_type, failure, {"Allow": ", ".join(allowed)})


class GateMiddleware:
    """Answers operations. Any other request also passes the gate, and then goes on to `app`."""

    def __init__(self, app: ASGIApp, gate: Gate) -> None:
        self._app = app
        self._gate = gate
        self._other = Operation("none", "", "", (), self._pass_on, None, {})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        if scope["method"] == "HEAD":  # The ASGI server leaves the reply's body out.
            scope = {**scope, "method": "GET"}
        scope = without_prefix(scope, self._gate.settings.root_path)
        path, query = scope["path"], scope["query_string"]
        target = find_target(scope["method"], path, query)
        target = target or RequestTarget(self._other, path, {}, query)
        await _AsgiRequest(self._gate, target, scope, receive, send).answer()

    async def _pass_on(self, request: "_AsgiRequest") -> Answer:
        if not request.target.path:  # The page's URLs are relative, so they need the slash.
            return RedirectResponse(f"{prefix_of(request.scope)}/")
        return self._app


class _AsgiRequest(Request):
    def __init__(
        self, gate: Gate, target: RequestTarget, scope: Scope, receive: Receive, send: Send
    ) -> None:
        headers = headers_of(scope)
        super().__init__(gate, target, headers, headers.get("idempotency-key"))
        self.scope, self._receive, self._send = scope, receive, send

    def identify(self) -> Grant:
        try:
            grant = identify(self.gate, self.scope, self.headers)
        except UnknownTokenError:
            self.gate.note_refused_token("http", (self.scope.get("client") or ["a socket"])[0])
            raise
        if grant.tenant and SIGN_IN in self.scope and self.target.path != METRICS_PATH:
            self.scope[SIGN_IN](grant)
        return grant

    def has_gone(self) -> bool:
        """Under another ASGI server, only its deadline stops an abandoned question."""
        return super().has_gone() or (HAS_GONE in self.scope and bool(self.scope[HAS_GONE]()))

    async def receive(self, limit: BodyLimit) -> bytes:
        timeout = self.gate.settings.client_timeout
        promised = int(self.headers.get("content-length", 0))
        limit.check(promised)
        chunks: list[bytes] = []
        size, began, more = 0, time.monotonic(), True
        while more:
            # A sender that falls silent, or only trickles, must not hold memory for long.
            deadline = began + timeout + size / LEAST_BYTES_A_SECOND
            message = await self._receive_within(min(timeout, deadline - time.monotonic()))
            more = message.get("more_body", False)
            if chunk := message.get("body"):
                chunks.append(chunk)
                size += len(chunk)
                limit.check(size, chunks[0])
                self.charge(len(chunk))
        # Plain uvicorn drops the body of a request that offers another protocol.
        if size < promised:
            raise MalformedBodyError("the body did not arrive; send it without an Upgrade header")
        return b"".join(chunks)

    async def has_body(self) -> bool:
        if "transfer-encoding" not in self.headers and self.scope.get("http_version") != "2":
            return int(self.headers.get("content-length", 0)) > 0
        while True:
            message = await self._receive_within(self.gate.settings.client_timeout)
            if message.get("body") or not message.get("more_body"):
                return bool(message.get("body"))

    async def _receive_within(self, seconds: float) -> Message:
        try:
            async with asyncio.timeout(seconds):
                message = await self._receive()
        except TimeoutError:
            raise SlowClientError(
                "the body came too slowly for the server's client_timeout"
            ) from None
        if message["type"] == "http.disconnect":
            raise MalformedBodyError("the connection closed before the body ended")
        return message

    async def send(self, answer: bytes | ASGIApp) -> int:
        status = 500

        async def send_noting_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await self._send(message)

        if isinstance(answer, bytes):
            answer = Response(answer, 200, self.json_headers, JSON_TYPE)
        await answer(self.scope, self._receive, send_noting_status)
        return status
