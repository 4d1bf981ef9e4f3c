"""Watches each request's messages, and records one event when its reply is complete."""

import asyncio
import os
from collections.abc import Awaitable, Callable, Mapping, MutableMapping
from functools import partial
from http import HTTPMethod
from time import perf_counter
from typing import Any, TypeAlias

from sketchcore.asgi.recording import Recorder, open_buffer, pseudonyms, request_stream
from sketchcore.asgi.templates import Templates

Message: TypeAlias = MutableMapping[str, Any]
Receive: TypeAlias = Callable[[], Awaitable[Message]]
Send: TypeAlias = Callable[[Message], Awaitable[None]]

_METHODS = frozenset(each.value for each in HTTPMethod)
_ABANDONED = 499  # as nginx logs a request whose caller left before its reply
_DISCONNECTS = frozenset({"http.disconnect", "websocket.disconnect"})
_HANDSHAKES = {"websocket.accept": 101, "websocket.close": 403}
_BODIES = frozenset({"http.response.body", "http.response.pathsend", "http.response.zerocopysend"})


class SketchdMiddleware:
    """Counts each request's `route`, `method`, `status`, `visitor` and `ms` in a stream.

    No request waits for sketchd or fails because of it. Shutting down waits `timeout` seconds.
    """

    def __init__(
        self,
        app: Callable[[Any, Any, Any], Awaitable[None]],
        stream: str = "requests",
        *,
        url: str | None = None,
        token: str | None = None,
        visitor_key: str | None = None,
        definition: Mapping[str, Any] | None = None,
        interval: float = 1.0,
        timeout: float = 2.0,
    ) -> None:
        self.app = app
        definition = request_stream() if definition is None else definition
        token = token or os.environ.get("SKETCHD_TOKEN") or None
        self._pseudonym = pseudonyms(visitor_key or os.environ.get("SKETCHD_VISITOR_KEY") or token)
        self._templates = Templates(app)
        self._recorder = Recorder(
            partial(open_buffer, url, token, stream, definition, interval=interval, timeout=timeout)
        )
        self._recorder.open()

    async def __call__(self, scope: Message, receive: Receive, send: Send) -> None:
        if scope["type"] == "lifespan":
            return await self.app(scope, receive, partial(self._send_in_lifespan, send))
        if scope["type"] not in ("http", "websocket"):
            return await self.app(scope, receive, send)
        # A mount lengthens the root, and keeps the application's own under another name.
        began, root = perf_counter(), scope.get("app_root_path", scope.get("root_path", ""))
        status: int | None = None
        is_recorded = has_left = False

        async def listen() -> Message:
            nonlocal status, has_left
            message = await receive()
            if message["type"] in _DISCONNECTS:
                status, has_left = status or _ABANDONED, True
            return message

        async def watch(message: Message) -> None:
            nonlocal status, is_recorded, has_left
            kind, earlier = message["type"], status
            if kind == "http.response.start":
                status, is_last = status or message["status"], False
            elif kind in _BODIES:
                is_last = not message.get("more_body")
            elif is_last := status is None and kind.startswith("websocket."):
                status = message.get("status") or _HANDSHAKES.get(kind)
            try:
                await send(message)
            except OSError:  # how a server may say that the caller has left
                status, has_left = earlier, True
                raise
            if is_last and not is_recorded:  # now, since background tasks may follow
                is_recorded = True
                self._recorder.record(self._event, scope, root, status, began)

        try:
            return await self.app(scope, listen, watch)
        except Exception:
            status = status if has_left else 500
            raise
        finally:
            if not is_recorded:
                is_recorded = True
                self._recorder.record(self._event, scope, root, status, began)

    def _event(self, scope: Message, root: str, status: int | None, began: float) -> dict[str, Any]:
        method, client = scope.get("method"), scope.get("client")
        address = str(client[0])[:64] if client else None  # a proxy's header may be any text
        return {
            "ms": (perf_counter() - began) * 1000,
            "route": self._templates.of(scope, scope["path"].removeprefix(root)),
            "method": method if method in _METHODS else "OTHER" if method else "WEBSOCKET",
            "status": int(status or _ABANDONED),
            "client": address,  # which leaves the process only if a view reads it
            "visitor": address and self._pseudonym(address),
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
