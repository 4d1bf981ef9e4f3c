"""uvicorn's HTTP protocol, with the limits that it lacks.

It bounds the number of connections, the size of heads and trailers, and the time that a client may
take to send a head or read a reply. It also answers a caller that has closed only its sending side,
and keeps the body of a request that offers HTTP/2. `self.cycle` is uvicorn's name for the newest
request, and `self.pipeline` holds the requests that wait for an earlier one's reply.
"""

import asyncio
import math
import time

import httptools
from uvicorn.protocols.http.httptools_impl import (
    STATUS_LINE,
    HttpToolsProtocol,
    RequestResponseCycle,
)

from app.http.responses import problem
from app.service.connections import Connections
from app.service.gate import Failure, Gate
from app.service.pace import ReadingPace
from app.settings import Settings
from app.tokens import NO_ACCESS, Grant

MOST_URL_BYTES = 2**16 - 1  # the longest that the parser can take apart
# The limit on a head, and on a chunked body's extensions and trailers together.
_MAX_FRAMING_BYTES = 2**17
# The parser does not say where in its input a part ends, so it is given this much at a time.
_STEP_BYTES = 2**14
# A caller that has gone looks like one that has only stopped sending, until it is written to.
_HALF_CLOSED_SECONDS = 1
HAS_GONE = "sketchd.has_gone"  # the key of `LimitedConnection.has_gone` in a request's scope
SIGN_IN = "sketchd.sign_in"  # and that of its `sign_in`
_CHUNK_SIZE_BYTES = 20  # what a chunk needs beside its data: 16 digits and two line ends


class _JoiningTransport:
    """Holds a reply's head back until its body, so that both cost one system call."""

    def __init__(self, transport: asyncio.Transport) -> None:
        self._transport = transport
        self._head: bytes | None = None
        self._has_begun = False
        self.is_closing = transport.is_closing

    def write(self, data: bytes) -> None:
        if self.is_closing():
            return
        if self._head is not None:
            self._transport.writelines((self._head, data))
            self._head = None
        elif self._has_begun or data.startswith(b"HTTP/1.1 100"):
            self._transport.write(data)
        else:
            self._head, self._has_begun = data, True

    def close(self) -> None:
        self.write(b"")
        self._transport.close()


class LimitedConnection(HttpToolsProtocol):
    settings: Settings
    gate: Gate
    port: Connections["LimitedConnection"]
    grant = NO_ACCESS  # of its latest request that had a token
    url = b""

    def connection_made(self, transport: asyncio.Transport) -> None:  # type: ignore[override]
        super().connection_made(transport)
        # When the client began to owe a head, or the rest of a body that was refused. A request
        # that is reading its body times that itself.
        self._owing_since: float | None = time.monotonic()
        self._idle_since: float | None = None
        # The request's bytes so far that are not content. It is None in a body of known length.
        self._framing_bytes: int | None = 0
        self._is_in_chunks = self._awaits_continue = self._has_stopped_reading = False
        self._gone_at = math.inf
        self._is_parsing = False  # whether the parser is within a request
        # If the newest request is waiting in the pipeline, this is the one before it.
        self._cycle_ahead: RequestResponseCycle | None = None
        self._pace = ReadingPace(transport, self.settings.client_timeout, time.monotonic())
        self._watch()
        if not self.port.add(self):
            self._refuse(503, "overloaded", "the server has its max_connections; retry shortly")

    def connection_lost(self, exc: Exception | None) -> None:
        self._watchdog.cancel()
        self._gone_at = 0
        self.port.discard(self)
        super().connection_lost(exc)

    def sign_in(self, grant: Grant) -> None:
        """Count the connection as that token's. Raises if the token has its quota of them."""
        self.port.assign(self, grant.tenant)
        self.grant = grant

    def cut_off(self) -> None:
        self.transport.abort()

    def follow_tokens(self) -> None:
        """A request under way has passed the gate, so only closing can stop its body or reply."""
        renewed = self.gate.tokens.renewed(self.grant)
        if not (renewed and renewed.covers(self.grant)):
            if not self._is_between_requests() or self.transport.get_write_buffer_size():
                self.cut_off()
            self.sign_in(NO_ACCESS)

    def has_gone(self) -> bool:
        return time.monotonic() > self._gone_at

    def data_received(self, data: bytes) -> None:
        self._idle_since = None
        if self._owing_since is None and self._is_between_requests():
            self._owing_since = time.monotonic()
        at = 0
        while at < len(data) and not self._has_stopped_reading:
            if self._framing_bytes is None:
                return self._feed(data[at:])
            self._feed_counting(data[at : at + _STEP_BYTES])
            at += _STEP_BYTES

    def _feed_counting(self, step: bytes) -> None:
        counted = self._framing_bytes or 0
        self._framing_bytes = len(step) + (counted if counted > 0 else 0)
        self._feed(step)
        if (self._framing_bytes or 0) > _MAX_FRAMING_BYTES:
            if self._is_in_chunks:
                self._refuse(431, "too_large", "the trailers and chunk extensions are over 128 KiB")
            else:
                self._refuse(431, "too_large", "the URL and headers are over 128 KiB; use POST")

    def eof_received(self) -> bool:  # type: ignore[override]
        """A caller that has closed only its sending side still waits for its replies."""
        self._gone_at = time.monotonic() + _HALF_CLOSED_SECONDS
        return self._stop_reading() and self.scheme == "http"  # asyncio's TLS cannot stay open

    def _feed(self, data: bytes) -> None:
        self._unset_keepalive_if_required()
        try:
            self.parser.feed_data(data)
        except httptools.HttpParserUpgrade as upgrade:
            self._decline_upgrade(data[upgrade.args[0] :])
        except httptools.HttpParserError:
            self._refuse_garbage()

    def _decline_upgrade(self, rest: bytes) -> None:
        """The parser skips the body of a request that offers HTTP/2, as curl's and Java's may."""
        headers = [b": ".join(header) for header in self.headers if header[0] != b"upgrade"]
        if len(headers) == len(self.headers):
            return self._refuse_garbage()
        version = self.parser.get_http_version().encode()
        line = b"%b %b HTTP/%b" % (self.parser.get_method(), self.url, version)
        self.parser = httptools.HttpRequestParser(self)
        self._feed(b"\r\n".join([line, *headers, b"", rest]))

    def on_message_begin(self) -> None:
        self._is_parsing = True
        super().on_message_begin()

    def on_url(self, url: bytes) -> None:
        self.url += url
        if len(self.url) > MOST_URL_BYTES:  # Older parsers would silently cut it short.
            raise ValueError("the URL is too long")

    def _refuse_garbage(self) -> None:
        if len(self.url) > MOST_URL_BYTES:
            return self._refuse(431, "too_large", "the URL is over 64 KiB; use POST, or a prefix")
        self._refuse(400, "malformed_body", "the request is not valid HTTP")

    def on_headers_complete(self) -> None:
        if self.parser.should_upgrade():
            return
        self._owing_since = self._idle_since = self._framing_bytes = None
        ahead = self.cycle
        self.scope[HAS_GONE] = self.has_gone  # type: ignore[literal-required]
        self.scope[SIGN_IN] = self.sign_in  # type: ignore[literal-required]
        super().on_headers_complete()
        self._cycle_ahead = ahead if self.pipeline else None
        self._awaits_continue = self.expect_100_continue
        if self.scope["method"] != "HEAD":  # A reply to HEAD has no body to wait for.
            self.cycle.transport = _JoiningTransport(self.transport)  # type: ignore[assignment]
        if b"transfer-encoding" in dict(self.headers):
            self._is_in_chunks, self._framing_bytes = True, 0
            # uvicorn adds trailers to this list, so it must not be the one in the request's scope.
            self.headers = []

    def on_body(self, body: bytes) -> None:
        if self._framing_bytes is not None:
            self._framing_bytes -= len(body) + _CHUNK_SIZE_BYTES
        super().on_body(body)

    def on_message_complete(self) -> None:
        if self.parser.should_upgrade():
            return
        # The parser heeds Connection: close even in a trailer, and would drop the next request.
        parser_has_stopped = self._is_in_chunks and not self.parser.should_keep_alive()
        self._is_parsing, self._is_in_chunks, self._framing_bytes = False, False, 0
        if self.cycle.response_complete:  # It was refused early, and now its body has ended.
            self._owing_since = None
            self._rest()
        super().on_message_complete()
        if parser_has_stopped and not self._stop_reading():
            self.transport.close()

    def on_response_complete(self) -> None:
        if self._awaits_continue and self.cycle.more_body and self.cycle.response_complete:
            # The refused body may never come, and the next request would be taken for it.
            self.transport.close()
        super().on_response_complete()

    def _is_between_requests(self) -> bool:
        return self.cycle is None or self.cycle.response_complete

    def _is_at_rest(self) -> bool:
        """Whether the next byte starts a request that can be answered at once."""
        is_held_up = self._is_parsing or self._has_stopped_reading or self.flow.write_paused
        return not is_held_up and self._is_between_requests()

    def _expect_nothing(self) -> None:
        """Stop the clocks for a request that the lane has taken, which the parser will not see."""
        self._owing_since = self._idle_since = None
        self._framing_bytes = 0
        self._unset_keepalive_if_required()

    def _rest(self) -> None:
        """Leave the keep-alive limit to the watchdog, which is cheaper than uvicorn's timer."""
        self._idle_since = time.monotonic()

    def _watch(self) -> None:
        """Close a connection that is slow or idle. One timer serves all of its requests."""
        now = time.monotonic()
        owed_in = (self._owing_since or now) + self.settings.client_timeout - now
        idle_in = (self._idle_since or now) + self.timeout_keep_alive - now
        wait = min(owed_in, idle_in, self._pace.seconds_between_looks)
        self._watchdog = self.loop.call_later(max(wait, 0.01), self._watch)
        if owed_in <= 0 or self._pace.is_too_slow(now):
            self.transport.abort()
        elif idle_in <= 0:
            self._idle_since = None
            self.transport.close()

    def _stop_reading(self) -> bool:
        """Take no more requests. If whole ones are under way, this returns True, and the connection
        closes once they are answered."""
        self._has_stopped_reading = True
        if self.pipeline and self._cycle_ahead and self.cycle.more_body:
            self.pipeline.popleft()  # the newest, which has not begun and will never be whole
            self.cycle, self._is_in_chunks = self._cycle_ahead, False
        if self._is_between_requests() or self.cycle.more_body:
            return False
        self.cycle.keep_alive = False
        return True

    def _refuse(self, status: int, code: str, detail: str) -> None:
        if self._stop_reading():  # The caller would take a refusal for an earlier request's reply.
            return
        is_answered = self._is_in_chunks and self.cycle.response_started
        if not (is_answered or self.transport.is_closing()):
            response = problem(Failure(status, code, detail))
            head = encode_head(status, encode_headers(response.raw_headers), keep_alive=False)
            self.transport.write(head + response.body)
        self.transport.close()


def encode_headers(headers: list[tuple[bytes, bytes]]) -> bytes:
    return b"".join([b"%b: %b\r\n" % each for each in headers])


def encode_head(status: int, headers: bytes, keep_alive: bool) -> bytes:
    return STATUS_LINE[status] + headers + (b"\r\n" if keep_alive else b"connection: close\r\n\r\n")
