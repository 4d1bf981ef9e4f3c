"""A connection that offers each small, plain request to the express lane before uvicorn sees it."""

import asyncio
from functools import partial
from typing import Any, cast

import httptools
from starlette.types import Scope

from app.http.connection import LimitedConnection, encode_reply
from app.http.express import Express, Headers, Ticket
from app.http.prefix import route_path
from app.settings import Settings

# Many clients send a head and its body apart. After this long, the ordinary limits take over.
_BODY_PATIENCE_SECONDS = 0.005
_NOT_PLAIN = frozenset({b"expect", b"transfer-encoding", b"upgrade"})


class _Exchange:
    """Stands where uvicorn keeps the request under way, so that it queues and closes as usual."""

    disconnected = more_body = response_started = response_complete = False
    keep_alive = True
    message_event = asyncio.Event()  # uvicorn sets it when a connection is lost; no one waits


class ExpressConnection(LimitedConnection):
    express: Express

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        # The last head that got a ticket. It holds a token, so it is found by its hash, which
        # takes no longer for a near miss.
        self._known: dict[object, Ticket] = {}
        # The request that is held, from its head until its body is whole.
        self._ticket: Ticket | None = None
        self._key: str | None = None
        self._body = b""
        self._patience: asyncio.TimerHandle | None = None
        super().connection_made(transport)

    def data_received(self, data: bytes) -> None:
        super().data_received(data)
        if self._ticket and not self._patience:
            self._patience = self.loop.call_later(_BODY_PATIENCE_SECONDS, self._hand_over)

    def on_headers_complete(self) -> None:
        parser = self.parser
        if (
            self._is_between_requests()
            and not self.flow.write_paused
            and parser.should_keep_alive()
            and parser.get_http_version() == "1.1"
        ):
            self._ticket = self._find_ticket()
        if self._ticket:
            self._head_has_arrived()
        else:
            super().on_headers_complete()

    def _find_ticket(self) -> Ticket | None:
        headers = dict(self.headers)
        if len(headers) < len(self.headers) or not _NOT_PLAIN.isdisjoint(headers):
            return None
        if int(headers.pop(b"content-length", 0)) > self.express.most_body_bytes:
            return None
        key = headers.pop(b"idempotency-key", None)
        self._key = None if key is None else key.decode("latin-1")
        scope = cast(Scope, self.scope)
        path, _, query = self.url.partition(b"?")
        if query:
            query = httptools.parse_url(self.url).query or b""
        method = scope["method"] = self.parser.get_method().decode()
        scope["path"] = route_path(path.decode("latin-1"), self.settings.root_path)
        scope["query_string"] = query
        head = (method, path, *headers.items())
        ticket = self._known.get(head)
        if ticket and ticket.shortcut.plain_query.fullmatch(query):
            return ticket
        if ticket := self.express.ticket_for(scope):
            self._known = {head: ticket}
        return ticket

    def on_body(self, body: bytes) -> None:
        if self._ticket:
            self._body += body
        else:
            super().on_body(body)

    def on_message_complete(self) -> None:
        if self._ticket:
            exchange = _Exchange()
            scope, send = cast(Scope, self.scope), partial(self._send, exchange)
            if self.express.take(self._ticket, scope, self._key, self._body, send):
                self.cycle = cast(Any, exchange)
                self._release()
                self._body_has_arrived()
                return
            self._hand_over()
        super().on_message_complete()

    def _send(self, exchange: _Exchange, status: int, headers: Headers, body: bytes) -> None:
        exchange.response_complete = True
        if self.transport.is_closing():
            return
        headers = self.server_state.default_headers + headers
        self.transport.write(encode_reply(status, headers, body, exchange.keep_alive))
        if not exchange.keep_alive:
            self.transport.close()
        if self.pipeline:
            self.on_response_complete()
        else:
            self._rest()

    def _release(self) -> bytes:
        if self._patience:
            self._patience.cancel()
        body, self._body = self._body, b""
        self._ticket = self._patience = None
        return body

    def _hand_over(self) -> None:
        """Give uvicorn the request that is held, as far as it has come."""
        if self._ticket:
            body = self._release()
            super().on_headers_complete()
            if body:
                super().on_body(body)

    def shutdown(self) -> None:
        self._hand_over()
        super().shutdown()

    def connection_lost(self, exc: Exception | None) -> None:
        self._release()
        super().connection_lost(exc)


def connection_class(settings: Settings, express: Express) -> type[ExpressConnection]:
    return type("Connection", (ExpressConnection,), {"settings": settings, "express": express})
