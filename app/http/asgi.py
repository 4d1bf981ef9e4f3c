"""The general way to the gate, for any request under any ASGI server."""

import asyncio
import time

from starlette.requests import ClientDisconnect
from starlette.responses import RedirectResponse, Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from app.errors import MalformedBodyError, SlowClientError
from app.http import gate
from app.http.bodies import BodyLimit
from app.http.call import Call, Service
from app.http.head import headers_of
from app.http.operations import Operation, Target
from app.http.prefix import prefix_of, without_prefix
from app.http.responses import JSON_TYPE, Answer
from app.http.routing import find_target

_SLOWEST_BYTES_A_SECOND = 10_000


class GateMiddleware:
    """What is no operation passes the gate too, and then goes on to `app`."""

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app = app
        self._service = service
        self._other = Operation("none", "", "", (), self._pass_on, None, True, {})

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        if scope["method"] == "HEAD":  # the server leaves the body out
            scope = {**scope, "method": "GET"}
        scope = without_prefix(scope, self._service.settings.root_path)
        path, query = scope["path"], scope["query_string"]
        target = find_target(scope["method"], path, query) or Target(self._other, path, {}, query)
        await gate.answer(_AsgiCall(self._service, scope, target, receive, send))

    async def _pass_on(self, call: Call) -> Answer:
        if not call.target.path:  # the page's URLs are relative, so they need the slash
            return RedirectResponse(f"{prefix_of(call.scope)}/")
        return self._app


class _AsgiCall(Call):
    def __init__(
        self, service: Service, scope: Scope, target: Target, receive: Receive, send: Send
    ) -> None:
        super().__init__(service, scope, target, headers_of(scope))
        self._receive, self._send = receive, send

    async def receive(self, limit: BodyLimit) -> bytes:
        timeout = self.service.settings.client_timeout
        promised = int(self.headers.get("content-length", 0))
        limit.check(promised)
        chunks: list[bytes] = []
        size, began, more = 0, time.monotonic(), True
        while more:
            # Neither a silence nor a trickle may hold the server's memory.
            deadline = began + timeout + size / _SLOWEST_BYTES_A_SECOND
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
            message = await self._receive_within(self.service.settings.client_timeout)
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
            raise ClientDisconnect
        return message

    async def send(self, answer: bytes | ASGIApp) -> int:
        status = 500

        async def send_noting_status(message: Message) -> None:
            nonlocal status
            status = message.get("status", status)
            await self._send(message)

        respond = Response(answer, media_type=JSON_TYPE) if isinstance(answer, bytes) else answer
        await respond(self.scope, self._receive, send_noting_status)
        return status
