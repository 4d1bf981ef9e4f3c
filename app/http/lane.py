"""The fast lane: a small request that arrived whole goes to the gate straight from its connection.

ASGI's task, messages and objects cost several times as much as a small write. The lane runs the
same coroutine without them, so an operation may await futures and threads, but nothing that needs
a current task, such as `asyncio.timeout`. Nothing here knows a particular operation.
"""

import asyncio
from collections.abc import Coroutine
from functools import lru_cache
from typing import Any, cast
from urllib.parse import unquote

import httptools
from starlette.responses import Response
from starlette.types import ASGIApp, Scope

from app.access.tokens import Grant
from app.errors import ServiceError
from app.http import gate
from app.http.access import is_public
from app.http.bodies import BodyLimit
from app.http.call import INLINE_BODY_BYTES, Call, Service
from app.http.connection import LimitedConnection, encode_head, encode_headers
from app.http.operations import Target
from app.http.prefix import route_path
from app.http.routing import find_target

# Many clients send a head and its body apart. After this long, the ordinary limits take over.
_BODY_PATIENCE_SECONDS = 0.005
_NOT_PLAIN = frozenset({b"expect", b"transfer-encoding", b"upgrade"})
_LONGEST_REMEMBERED_URL = 256
_LARGEST_COPIED_REPLY = 2**16
_JSON_HEADERS = b"content-length: %d\r\ncontent-type: application/json\r\n"


def _target_at(method: bytes, url: bytes, prefix: str) -> Target | None:
    parsed = httptools.parse_url(url)
    path = route_path(unquote(parsed.path.decode("ascii")), prefix)
    target = find_target(method.decode("ascii"), path, parsed.query or b"")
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
        # The last head that was let in. It holds a token, so it is found by its hash, which takes
        # no longer for a near miss.
        self._known: dict[object, tuple[dict[str, str], Grant]] = {}
        self._held: _LaneCall | None = None  # from its head until its body is whole
        self._patience: asyncio.TimerHandle | None = None
        self._last_call: _LaneCall | None = None
        self._date: list[tuple[bytes, bytes]] = []
        self._date_line = b""
        self._has_had_turn = False
        self._most_body_bytes = min(self.settings.max_body_bytes, INLINE_BODY_BYTES)
        super().connection_made(transport)

    def data_received(self, data: bytes) -> None:
        self._has_had_turn = False
        super().data_received(data)
        if self._held and not self._patience:
            self._patience = self.loop.call_later(_BODY_PATIENCE_SECONDS, self._hand_over)

    def on_headers_complete(self) -> None:
        parser = self.parser
        if (
            not self._has_had_turn  # or a pipeline of reads would keep other connections waiting
            and self._is_between_requests()
            and not self.flow.write_paused
            and parser.should_keep_alive()
            and parser.get_http_version() == "1.1"
        ):
            self._held = self._plain_call()
        if self._held:
            self._head_has_arrived()
        else:
            super().on_headers_complete()

    def _plain_call(self) -> _LaneCall | None:
        sent, method, url = dict(self.headers), self.parser.get_method(), self.url
        if len(sent) < len(self.headers):
            return None
        if int(sent.pop(b"content-length", 0)) > self._most_body_bytes:
            return None
        find = _remembered_target_at if len(url) <= _LONGEST_REMEMBERED_URL else _target_at
        if (target := find(method, url, self.settings.root_path)) is None:
            return None
        key = sent.pop(b"idempotency-key", None)
        head = (method, *sent.items())
        if (known := self._known.get(head)) is None:
            if (known := self._identify(target, sent)) is None:
                return None
            self._known = {head: known}
        headers, grant = known
        if key is not None:
            headers = headers | {"idempotency-key": key.decode("latin-1")}
        return _LaneCall(self.service, self.scope, target, headers, grant)  # type: ignore[arg-type]

    def _identify(
        self, target: Target, sent: dict[bytes, bytes]
    ) -> tuple[dict[str, str], Grant] | None:
        if not _NOT_PLAIN.isdisjoint(sent):
            return None
        scope: Scope = {**self.scope, "method": target.operation.method, "path": target.path}
        headers = {name.decode("latin-1"): value.decode("latin-1") for name, value in sent.items()}
        try:
            return headers, gate.identify(self.service, scope, headers)
        except ServiceError:  # the general way refuses it without waiting for its body
            return None

    def on_body(self, body: bytes) -> None:
        if self._held:
            self._held.arrived += body
        else:
            super().on_body(body)

    def on_message_complete(self) -> None:
        if (call := self._release()) is None:
            return super().on_message_complete()
        self._body_has_arrived()
        self.cycle = self._last_call = call  # type: ignore[assignment]
        self._has_had_turn = True
        call.connection, call.steps = self, gate.answer(call)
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

    def _release(self) -> _LaneCall | None:
        if self._patience:
            self._patience.cancel()
        call, self._held, self._patience = self._held, None, None
        return call

    def _hand_over(self) -> None:
        """Give uvicorn the request that is held, as far as it has come."""
        if call := self._release():
            super().on_headers_complete()
            if call.arrived:
                super().on_body(call.arrived)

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
