"""Watches each request's messages, and records one event when its reply is complete."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping, MutableMapping
from functools import partial
from http import HTTPMethod
from time import perf_counter
from typing import Any, TypeAlias

from sketchcore.asgi.recording import Recorder, open_buffer, request_stream
from sketchcore.asgi.templates import Templates

Message: TypeAlias = MutableMapping[str, Any]
Receive: TypeAlias = Callable[[], Awaitable[Message]]
Send: TypeAlias = Callable[[Message], Awaitable[None]]

_METHODS = frozenset(each.value for each in HTTPMethod)
_ABANDONED = 499  # as nginx logs a request that ended with no reply
_HANDSHAKES = {"websocket.accept": 101, "websocket.close": 403}
_BODIES = frozenset({"http.response.body", "http.response.pathsend", "http.response.zerocopysend"})


class SketchdMiddleware:
    """Counts each request's `route`, `method`, `status`, `client` and `ms` in a stream.

    No request waits for sketchd or fails because of it. Shutting down waits `timeout` seconds.
    """

    def __init__(
        self,
        app: Callable[[Any, Any, Any], Awaitable[None]],
        stream: str = "requests",
        *,
        url: str | None = None,
        token: str | None = None,
        definition: Mapping[str, Any] | None = None,
        interval: float = 1.0,
        timeout: float = 2.0,
    ) -> None:
        self.app = app
        definition = request_stream() if definition is None else definition
        self._templates = Templates()
        self._recorder = Recorder(
            partial(open_buffer, url, token, stream, definition, interval=interval, timeout=timeout)
        )
        self._recorder.open()

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self.app(scope, receive, partial(self._send_in_lifespan, send))
        if scope["type"] not in ("http", "websocket"):
            return await self.app(scope, receive, send)
        began, root = perf_counter(), scope.get("root_path", "")  # a mount lengthens the root
        status, is_recorded = None, False

        async def watch(message: Message) -> None:
            nonlocal status, is_recorded
            kind = message["type"]
            if kind == "http.response.start":
                status, is_last = message["status"], False
            elif kind in _BODIES:
                is_last = not message.get("more_body")
            elif is_last := status is None and kind.startswith("websocket."):
                status = message.get("status") or _HANDSHAKES.get(kind)
            await send(message)
            if is_last and not is_recorded:  # now, since background tasks may follow
                is_recorded = True
                self._recorder.record(self._event, scope, root, status, began)

        try:
            return await self.app(scope, receive, watch)
        except Exception:
            status = 500
            raise
        finally:
            if not is_recorded:
                is_recorded = True
                self._recorder.record(self._event, scope, root, status, began)

    def _event(self, scope: Message, root: str, status: int | None, began: float) -> dict[str, Any]:
        method, client = scope.get("method"), scope.get("client")
        return {
            "ms": (perf_counter() - began) * 1000,
            "route": self._templates.of(scope, scope["path"].removeprefix(root)),
            "method": method if method in _METHODS else "OTHER" if method else "WEBSOCKET",
            "status": int(status or _ABANDONED),
            "client": str(client[0])[:64] if client else None,  # a proxy's header may be any text
        }

    async def _send_in_lifespan(self, send: Send, message: Message) -> None:
        if message["type"].startswith("lifespan.shutdown."):
            try:
                loop = asyncio.get_running_loop()
            except RuntimeError:  # another kind of loop, which has no request left to hold up
                self._recorder.close()
            else:
                await loop.run_in_executor(None, self._recorder.close)
        await send(message)
