"""Watches each request's messages, and records one event when its reply is complete.

The events go to a stream's buffer, which counts them in this process and sends only sketches.
"""

import asyncio
import logging
import math
import os
import time
from collections.abc import Awaitable, Callable, Mapping, MutableMapping
from functools import partial
from hashlib import blake2s
from http import HTTPMethod
from time import perf_counter
from typing import Any, TypeAlias

from sketchcore.asgi.templates import Templates
from sketchcore.client import BufferedStream, Client
from sketchcore.client.events.buffered import StreamSender

Message: TypeAlias = MutableMapping[str, Any]
Receive: TypeAlias = Callable[[], Awaitable[Message]]
Send: TypeAlias = Callable[[Message], Awaitable[None]]

log = logging.getLogger("sketchcore.asgi")

_REPLY_SECONDS = 10.0
_QUIET_SECONDS = 60.0
_MAX_GROUPS = 10_000
_METHODS = frozenset(each.value for each in HTTPMethod)
_ABANDONED = 499  # as nginx logs a request whose caller left before its reply
_DISCONNECTS = frozenset({"http.disconnect", "websocket.disconnect"})
_HANDSHAKES = {"websocket.accept": 101, "websocket.close": 403}
_BODIES = frozenset({"http.response.body", "http.response.pathsend", "http.response.zerocopysend"})


def request_stream(
    *, bucket_seconds: int = 60, buckets: int = 60, top_clients: bool = False
) -> dict[str, Any]:
    """The definition that the middleware creates. `top_clients` shows readers raw addresses."""

    def view(field: str, kind: str, *labels: str) -> dict[str, Any]:
        window = {"bucket_seconds": bucket_seconds, "buckets": buckets}
        grouping = {"labels": list(labels), "max_groups": _MAX_GROUPS} if labels else {}
        return {"field": field, "spec": {"kind": kind, **grouping, "window": window}}

    views = {
        "routes": view("route", "space_saving", "method", "status"),
        "statuses": view("status", "space_saving", "route", "method"),
        "clients": view("visitor", "hyperloglog", "route"),
        "latency": view("ms", "ddsketch", "route", "method"),
    }
    if top_clients:
        views["top_clients"] = view("client", "space_saving")
    return {"views": views}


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
        self._pseudonym = _pseudonyms(visitor_key or os.environ.get("SKETCHD_VISITOR_KEY") or token)
        self._templates = Templates(app)
        self._recorder = _Recorder(
            partial(
                _open_buffer, url, token, stream, definition, interval=interval, timeout=timeout
            )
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
            except OSError:  # This is how a server may say that the caller has left.
                status, has_left = earlier, True
                raise
            if is_last and not is_recorded:  # Background tasks may follow, and are not timed.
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
        address = str(client[0])[:64] if client else None  # A proxy may give any text.
        return {
            "ms": (perf_counter() - began) * 1000,
            "route": self._templates.of(scope, scope["path"].removeprefix(root)),
            "method": method if method in _METHODS else "OTHER" if method else "WEBSOCKET",
            "status": int(status or _ABANDONED),
            "client": address,  # This leaves the process only if a view reads it.
            "visitor": address and self._pseudonym(address),
        }

    async def _send_in_lifespan(self, send: Send, message: Message) -> None:
        if message["type"].startswith("lifespan.shutdown."):
            try:
                loop = asyncio.get_running_loop()
            except RuntimeError:  # The loop is not asyncio's, and has no request left to hold up.
                self._recorder.close()
            else:
                await loop.run_in_executor(None, self._recorder.close)
        await send(message)


def _pseudonyms(secret: str | None) -> Callable[[str], str]:
    """A keyed hash of addresses. A sketch's own hash hides none, as a reader can try them all."""
    keyed = blake2s(key=blake2s(str(secret).encode(errors="replace")).digest(), digest_size=8)

    def pseudonym(address: str) -> str:
        hashed = keyed.copy()
        hashed.update(address.encode(errors="replace"))
        return hashed.hexdigest()

    return pseudonym


class _SelfCreatingStream(BufferedStream):
    """Creates the stream whenever it is missing, since no one is there to do so."""

    def _new_sender(self, may_create: bool) -> StreamSender:
        sender = super()._new_sender(may_create)
        sender.always_creates = True
        return sender


def _open_buffer(
    url: str | None, token: str | None, name: str, definition: Mapping[str, Any], **options: float
) -> BufferedStream:
    """This makes no request, so it works while the server is down."""
    client = Client(
        url or os.environ.get("SKETCHD_URL") or "http://127.0.0.1:8000",
        token=token,
        verify=os.environ.get("SKETCHD_CA") or True,
        timeout=_REPLY_SECONDS,
        retries=0,
    )
    return _SelfCreatingStream(client, name, definition, True, **options)  # type: ignore[arg-type]


class _Recorder:
    """Opens a buffer when one is needed, and logs its troubles in place of raising them."""

    def __init__(self, opener: Callable[[], BufferedStream]) -> None:
        self._opener = opener
        self._is_off = False
        self._quiet_until = -math.inf
        self._missed = 0
        self.buffer: BufferedStream | None = None

    def open(self) -> BufferedStream | None:
        if self.buffer is None and not self._is_off:
            try:
                self.buffer = self._opener()
            except Exception as error:
                self._is_off = True
                log.error("requests will not be counted: %s", error)
        return self.buffer

    def record(self, make_event: Callable[..., dict[str, Any]], *facts: Any) -> None:
        try:
            if buffer := self.buffer or self.open():
                buffer.insert(make_event(*facts))
        except Exception as error:
            self._missed += 1
            if time.monotonic() > self._quiet_until:
                self._quiet_until = time.monotonic() + _QUIET_SECONDS
                log.warning("a request was not counted (%d so far): %s", self._missed, error)

    def close(self) -> None:
        """Delivers what the buffer holds. A later request opens another one."""
        buffer, self.buffer = self.buffer, None
        try:
            if buffer:
                buffer.close()
        except Exception as error:
            log.error("%s", error)
