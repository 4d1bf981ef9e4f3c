"""The lane: a small request that arrived whole skips the HTTP parser's callbacks and ASGI.

Those add a third or more to the cost of a small request (see docs/reference/performance.md).
The lane saves most by remembering. A connection's requests mostly differ only in their first line,
their length and their idempotency key. So it cuts those three out of a head, and reads and
authenticates the remaining fields only when they change.

It takes only a plain head, which is one that can be read in just one way. It refuses nothing:
whatever it does not recognise goes to uvicorn's parser. Either way, the request then runs
`Request.answer` in an asyncio task of its own, so an operation cannot tell which way it came.
"""

import asyncio
import re
from functools import lru_cache
from typing import Any, NamedTuple
from urllib.parse import unquote

import httptools
from starlette.responses import Response
from starlette.types import ASGIApp

from app.errors import ServiceError
from app.http.access import identify, is_public
from app.http.bodies import BodyLimit
from app.http.connection import MOST_URL_BYTES, LimitedConnection, encode_head, encode_headers
from app.http.operations import RequestTarget
from app.http.request import INLINE_BODY_BYTES, Request
from app.http.responses import LongReply
from app.http.routing import find_target, route_path
from app.service.gate import Gate
from app.tokens import Grant

# Many clients send a head and its body apart. The lane waits this long for the body, and then
# hands the request to the parser, under the usual limits on slow clients.
_BODY_PATIENCE_SECONDS = 0.005
_MOST_FIELD_BYTES = 2**14  # since a connection remembers them
_LONGEST_REMEMBERED_LINE = 256
_JSON_HEADERS = b"content-length: %d\r\ncontent-type: application/json\r\n"
_VARY = b"vary: Accept\r\n"

_LINE = re.compile(rb"([A-Z]+) (/[!-~]*) HTTP/1\.1")
_LENGTH = re.compile(rb"\r\n(?i:content-length): (\d{1,9})(?=\r\n|\Z)")
_KEY = re.compile(rb"\r\n(?i:idempotency-key): ([!-~]*)(?=\r\n|\Z)")
_FIELDS = re.compile(rb"(?:\r\n[-!#$%&'*+.^_`|~0-9A-Za-z]+:[\t -~\x80-\xff]*)+")
# A head with one of these fields is not plain. `cut_head` removes the last two, so they remain only
# if they were repeated or oddly spaced.
_NOT_PLAIN = frozenset(
    b"expect transfer-encoding upgrade proxy-connection content-length idempotency-key".split()
)


class Head(NamedTuple):
    line: bytes
    fields: bytes  # all but Content-Length and Idempotency-Key
    idempotency_key: bytes | None
    body_start: int
    body_end: int


def cut_head(data: bytes) -> Head | None:
    """Cut up the head that `data` starts with. It is plain only if `read_line` then takes its line
    and `read_fields` its fields."""
    line_end = data.find(b"\r")
    end = data.find(b"\r\n\r\n", line_end, line_end + _MOST_FIELD_BYTES)
    if end < 0:
        return None
    fields, key, length = data[line_end:end], None, 0
    if found := _LENGTH.search(fields):
        fields, length = fields[: found.start()] + fields[found.end() :], int(found[1])
    if found := _KEY.search(fields):
        fields, key = fields[: found.start()] + fields[found.end() :], found[1]
    return Head(data[:line_end], fields, key, end + 4, end + 4 + length)


def read_line(line: bytes) -> tuple[str, bytes] | None:
    """The method and the URL, or None if the line is not plain."""
    found = _LINE.fullmatch(line)
    return (found[1].decode(), found[2]) if found and len(found[2]) <= MOST_URL_BYTES else None


def read_fields(fields: bytes) -> dict[bytes, bytes] | None:
    """The fields by their names in lower case, or None if they are not plain."""
    if not _FIELDS.fullmatch(fields):
        return None
    pairs = [line.partition(b":") for line in fields.split(b"\r\n")[1:]]
    found = {name.lower(): value.strip(b" \t") for name, _, value in pairs}
    stays_open = found.get(b"connection", b"keep-alive").lower() == b"keep-alive"
    is_plain = stays_open and len(found) == len(pairs) and _NOT_PLAIN.isdisjoint(found)
    return found if is_plain else None


def _target_at(line: bytes, prefix: str) -> RequestTarget | None:
    if (found := read_line(line)) is None:
        return None
    try:
        url = httptools.parse_url(found[1])
    except httptools.HttpParserInvalidURLError:
        return None
    path = route_path(unquote(url.path.decode("ascii")), prefix)
    target = find_target(found[0], path, url.query or b"")
    if target is None or target.operation.replies_in_pieces or is_public(path):
        return None
    return target


_remembered_target_at = lru_cache(maxsize=2048)(_target_at)


class _KnownFields(NamedTuple):
    """What a connection remembers of a head's fields."""

    headers: dict[str, str]
    grant: Grant


class _LaneRequest(Request):
    # uvicorn keeps the request under way as a connection's `cycle`, and uses these attributes of
    # it to queue pipelined requests and to close the connection. This class stands in for that.
    disconnected = more_body = response_started = response_complete = False
    keep_alive = True
    message_event = asyncio.Event()  # uvicorn sets it when a connection is lost; no one waits

    def __init__(
        self,
        connection: "LaneConnection",
        target: RequestTarget,
        sender: _KnownFields,
        key: bytes | None,
        body: bytes,
    ) -> None:
        text = None if key is None else key.decode()
        super().__init__(connection.gate, target, sender.headers, text)
        self._connection, self._sender, self._body = connection, sender, body
        self._connection_has_gone = connection.has_gone

    def start(self) -> None:
        self._task = self._connection.loop.create_task(self._run())
        self._connection.tasks.add(self._task)  # uvicorn waits for these before it shuts down

    async def _run(self) -> None:
        try:
            await self.answer()
        finally:
            if not self.response_complete:
                self._connection.transport.abort()
            self._connection.tasks.discard(self._task)
            # The connection keeps this object until its next request, which may never come.
            del self._connection, self._task, self._body

    def identify(self) -> Grant:
        return self._sender.grant

    def has_gone(self) -> bool:
        return super().has_gone() or self._connection_has_gone()

    async def receive(self, limit: BodyLimit) -> bytes:
        self.charge(len(self._body))  # The lane takes no body that is over the limit.
        return self._body

    async def has_body(self) -> bool:
        return bool(self._body)

    async def send(self, answer: bytes | ASGIApp) -> int:
        if isinstance(answer, bytes):
            status, body = 200, answer
            headers = _JSON_HEADERS % len(body) + (_VARY if self.target.operation.table else b"")
        elif isinstance(answer, LongReply):
            return await self._send_long(answer)
        else:
            assert isinstance(answer, Response)
            status, body = answer.status_code, bytes(answer.body)
            headers = encode_headers(answer.raw_headers)
        self.response_complete = True
        self._connection.begin_reply(status, headers, body, self.keep_alive)
        self._connection.end_reply(self.keep_alive)
        return status

    async def _send_long(self, reply: LongReply) -> int:
        connection, self.response_started = self._connection, True
        connection.begin_reply(reply.status, encode_headers(reply.headers), b"", self.keep_alive)
        for chunk in reply.chunks():
            if connection.transport.is_closing():
                break
            connection.transport.write(chunk)
            await connection.flow.drain()
        self.response_complete = True
        connection.end_reply(self.keep_alive)
        return reply.status


class LaneConnection(LimitedConnection):
    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        # The last sender that was let in, by its method and fields. The fields hold a token, and a
        # dict compares hashes first, so the time of a look-up does not tell how near a guess was.
        self._last_sender: dict[tuple[str, bytes], _KnownFields] = {}
        self._held = b""  # a request whose body is not yet whole
        self._patience: asyncio.TimerHandle | None = None
        self._date: list[tuple[bytes, bytes]] = []
        self._date_line = b""
        self._most_body_bytes = min(self.settings.max_body_bytes, INLINE_BODY_BYTES)
        super().connection_made(transport)

    def data_received(self, data: bytes) -> None:
        """The lane takes the first request at most. uvicorn queues any that are behind it."""
        if self._held:
            data, self._held = self._held + data, b""
        if self._is_at_rest() and (head := cut_head(data)) and (found := self._recognise(head)):
            self._expect_nothing()
            if head.body_end > len(data):
                return self._hold(data)
            target, sender = found
            body = data[head.body_start : head.body_end]
            request = _LaneRequest(self, target, sender, head.idempotency_key, body)
            self.cycle = request  # type: ignore[assignment]
            request.start()
            data = data[head.body_end :].lstrip(b"\r\n")  # Some clients add a line end to a body.
        if self._patience:
            self._release()
        if data:
            super().data_received(data)

    def _recognise(self, head: Head) -> tuple[RequestTarget, _KnownFields] | None:
        find = _remembered_target_at if len(head.line) <= _LONGEST_REMEMBERED_LINE else _target_at
        target = find(head.line, self.settings.root_path)
        if target is None or head.body_end - head.body_start > self._most_body_bytes:
            return None
        sender = self._last_sender.get((target.operation.method, head.fields))
        sender = sender or self._identify(target, head.fields)
        return (target, sender) if sender else None

    def _identify(self, target: RequestTarget, fields: bytes) -> _KnownFields | None:
        if (sent := read_fields(fields)) is None:
            return None
        method = target.operation.method
        scope: dict[str, Any] = {"method": method, "path": target.path, "headers": sent.items()}
        scope |= {"http_version": "1.1", "client": self.client, "server": self.server}
        headers = {name.decode(): value.decode("latin-1") for name, value in sent.items()}
        try:
            sender = _KnownFields(headers, identify(self.gate, scope, headers))
            self.sign_in(sender.grant)
        except ServiceError:  # Through ASGI it is refused without waiting for its body.
            return None
        self._last_sender = {(method, fields): sender}
        return sender

    def sign_in(self, grant: Grant) -> None:
        if grant is not self.grant:
            super().sign_in(grant)
            self._last_sender = {}

    def follow_tokens(self) -> None:
        self._last_sender = {}
        super().follow_tokens()

    def begin_reply(self, status: int, headers: bytes, body: bytes, keep_alive: bool) -> None:
        transport = self.transport
        if transport.is_closing():
            return
        if self._date is not self.server_state.default_headers:  # uvicorn renews it each second
            self._date = self.server_state.default_headers
            self._date_line = encode_headers(self._date)
        transport.write(encode_head(status, self._date_line + headers, keep_alive) + body)

    def end_reply(self, keep_alive: bool) -> None:
        if self.transport.is_closing():
            return
        if not keep_alive:
            self.transport.close()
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
        super().connection_lost(exc)


def connection_class(gate: Gate) -> type[LaneConnection]:
    """uvicorn takes a class and makes the connections itself, so the class carries the gate."""
    shared = {"settings": gate.settings, "gate": gate, "port": gate.open_port()}
    return type("Connection", (LaneConnection,), shared)
