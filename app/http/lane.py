"""The fast lane: a small request that arrived whole goes to the gate straight from its connection.

The parser's callbacks and ASGI's task and messages cost several times as much as a small write. The
lane runs the same coroutine without them, so an operation may await futures and threads, but
nothing that needs a current task, such as `asyncio.timeout`. It knows no particular operation.
"""

import asyncio
from collections.abc import Coroutine
from functools import lru_cache
from typing import Any, cast
from urllib.parse import unquote

import httptools
from starlette.responses import Response
from starlette.types import ASGIApp, Scope

from app.errors import ServiceError
from app.http import gate
from app.http.access import is_public
from app.http.bodies import BodyLimit
from app.http.call import INLINE_BODY_BYTES, Call, Service
from app.http.connection import LimitedConnection, encode_head, encode_headers
from app.http.operations import Target
from app.http.plain_heads import Head, cut_head, read_fields, read_line
from app.http.prefix import route_path
from app.http.routing import find_target
from app.tokens import Grant

# Many clients send a head and its body apart. After this long, the ordinary limits take over.
_BODY_PATIENCE_SECONDS = 0.005
_LONGEST_REMEMBERED_LINE = 256
_LARGEST_COPIED_REPLY = 2**16
_JSON_HEADERS = b"content-length: %d\r\ncontent-type: application/json\r\n"

# What a head's fields come to: the scope of its first use, its headers, and what it may do.
_Sender = tuple[Scope, dict[str, str], Grant]


def _target_at(line: bytes, prefix: str) -> Target | None:
    if (found := read_line(line)) is None:
        return None
    try:
        url = httptools.parse_url(found[1])
    except httptools.HttpParserInvalidURLError:
        return None
    path = route_path(unquote(url.path.decode("ascii")), prefix)
    target = find_target(found[0], path, url.query or b"")
    if target is None or target.operation.streams or is_public(path):
        return None
    return target


_remembered_target_at = lru_cache(maxsize=4096)(_target_at)


class _LaneCall(Call):
    """Stands where uvicorn keeps the request under way, so that it queues and closes as usual."""

    disconnected = more_body = response_started = response_complete = False
    keep_alive = True
    message_event = asyncio.Event()  # uvicorn sets it when a connection is lost; no one waits

    arrived = b""
    connection: "LaneConnection"
    steps: Coroutine[Any, None, None]
    ended: asyncio.Future[None] | None = None

    async def receive(self, limit: BodyLimit) -> bytes:
        limit.check(len(self.arrived), self.arrived)
        self.charge(len(self.arrived))
        return self.arrived

    async def has_body(self) -> bool:
        return bool(self.arrived)

    async def send(self, answer: bytes | ASGIApp) -> int:
        if isinstance(answer, bytes):
            status, body = 200, answer
            headers = _JSON_HEADERS % len(body)
        else:
            assert isinstance(answer, Response)
            status, body = answer.status_code, bytes(answer.body)
            headers = encode_headers(answer.raw_headers)
        self.response_complete = True
        self.connection.send_reply(status, headers, body, self.keep_alive)
        return status

    def step(self, _: object = None) -> None:
        """Run until the next wait, as a task would."""
        try:
            awaited = self.steps.send(None)
        except BaseException as end:
            if not self.response_complete:
                self.connection.transport.abort()
            del self.steps, self.connection
            self.arrived, self.response_complete = b"", True
            if self.ended and not self.ended.done():
                self.ended.set_result(None)
            if isinstance(end, StopIteration):
                return
            raise
        if awaited is None:
            self.connection.loop.call_soon(self.step)
        else:
            awaited._asyncio_future_blocking = False  # how a task acknowledges a future
            awaited.add_done_callback(self.step)


class LaneConnection(LimitedConnection):
    service: Service

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        # The last fields that were let in. They hold a token, so they are found by their hash,
        # which takes no longer for a near miss.
        self._known: dict[tuple[str, bytes], _Sender] = {}
        self._held = b""  # a request whose body is not yet whole
        self._patience: asyncio.TimerHandle | None = None
        self._last_call: _LaneCall | None = None
        self._date: list[tuple[bytes, bytes]] = []
        self._date_line = b""
        self._most_body_bytes = min(self.settings.max_body_bytes, INLINE_BODY_BYTES)
        super().connection_made(transport)

    def data_received(self, data: bytes) -> None:
        """It takes one request at most, or a pipeline of reads would keep others waiting."""
        if self._held:
            data, self._held = self._held + data, b""
        if self._is_at_rest() and (head := cut_head(data)) and (call := self._call_of(head)):
            start, end = head[3:]
            self._expect_nothing()
            if end > len(data):
                return self._hold(data)
            self._begin(call, data[start:end])
            data = data[end:].lstrip(b"\r\n")  # which some clients add, and which begins nothing
        if self._patience:
            self._release()
        if data:
            super().data_received(data)

    def _call_of(self, head: Head) -> _LaneCall | None:
        line, fields, key, start, end = head
        find = _remembered_target_at if len(line) <= _LONGEST_REMEMBERED_LINE else _target_at
        target = find(line, self.settings.root_path)
        if target is None or end - start > self._most_body_bytes:
            return None
        known = self._known.get((target.operation.method, fields)) or self._identify(target, fields)
        if known is None:
            return None
        scope, headers, grant = known
        if key is not None:
            headers = headers | {"idempotency-key": key.decode()}
        return _LaneCall(self.service, scope, target, headers, grant)

    def _identify(self, target: Target, fields: bytes) -> _Sender | None:
        if (sent := read_fields(fields)) is None:
            return None
        method = target.operation.method
        scope: dict[str, Any] = {"method": method, "path": target.path, "headers": sent.items()}
        scope |= {"http_version": "1.1", "client": self.client, "server": self.server}
        headers = {name.decode(): value.decode("latin-1") for name, value in sent.items()}
        try:
            known = scope, headers, gate.identify(self.service, scope, headers)
        except ServiceError:  # the general way refuses it without waiting for its body
            return None
        self._known = {(method, fields): known}
        return known

    def _begin(self, call: _LaneCall, body: bytes) -> None:
        self.cycle = self._last_call = call  # type: ignore[assignment]
        call.arrived, call.connection, call.steps = body, self, gate.answer(call)
        call.step()

    def send_reply(self, status: int, headers: bytes, body: bytes, keep_alive: bool) -> None:
        transport = self.transport
        if transport.is_closing():
            return
        if self._date is not self.server_state.default_headers:  # uvicorn renews it each second
            self._date = self.server_state.default_headers
            self._date_line = encode_headers(self._date)
        head = encode_head(status, self._date_line + headers, keep_alive)
        if len(body) <= _LARGEST_COPIED_REPLY:
            transport.write(head + body)
        else:
            transport.writelines((head, body))
        if not keep_alive:
            transport.close()
        if self.pipeline:
            self.on_response_complete()
        else:
            self._rest()

    def _hold(self, data: bytes) -> None:
        self._held = data
        if not self._patience:
            self._patience = self.loop.call_later(_BODY_PATIENCE_SECONDS, self._hand_over)

    def _release(self) -> bytes:
        if self._patience:
            self._patience.cancel()
        data, self._held, self._patience = self._held, b"", None
        return data

    def _hand_over(self) -> None:
        """Give uvicorn the request that is held, as far as it has come."""
        if data := self._release():
            super().data_received(data)

    def shutdown(self) -> None:
        self._hand_over()
        super().shutdown()

    def connection_lost(self, exc: Exception | None) -> None:
        self._release()
        if (call := self._last_call) and not call.response_complete:
            # uvicorn waits for its tasks before the server is taken down.
            call.ended = ended = self.loop.create_future()
            self.tasks.add(cast(Any, ended))
            ended.add_done_callback(cast(Any, self.tasks.discard))
        super().connection_lost(exc)


def connection_class(service: Service) -> type[LaneConnection]:
    return type("Connection", (LaneConnection,), {"settings": service.settings, "service": service})
