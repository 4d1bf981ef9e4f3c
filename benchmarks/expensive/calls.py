"""Calls to either port as bytes, and a connection that sends them and judges their replies."""

import json
import re
import select
import socket
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from enum import Enum, auto
from typing import Any, NamedTuple, Self

import hiredis

from benchmarks.wire import encode_request, keyed

Word = bytes | str | int | float

_PATIENCE_SECONDS = 120
_LENGTH = re.compile(rb"content-length: (\d+)", re.IGNORECASE)
_NAMES_A_LIMIT = re.compile(r"\bmax_[a-z_]+|\bquota\b|\blimit for a\b|\b(at most|over) \d")


class Ports(NamedTuple):
    http: int
    redis: int


class Call(NamedTuple):
    data: bytes
    commands: int = 0  # how many Redis commands it has; an HTTP request has none
    harmless: str | None = None  # a refusal with these words is as good as success


class Verdict(Enum):
    DONE = auto()
    BUSY = auto()  # the caller is told to try again
    TOO_LARGE = auto()
    TOO_SLOW = auto()
    WRONG = auto()


class Outcome(NamedTuple):
    verdict: Verdict
    size: int  # of the reply
    text: str  # the refusal, or the start of an HTTP reply's body


def request(
    token: str, method: str, path: str, body: Any = b"", harmless: str | None = None, **headers: str
) -> Call:
    """A body that is not bytes goes as JSON."""
    data = body if isinstance(body, bytes) else json.dumps(body, separators=(",", ":")).encode()
    return Call(
        encode_request(method, path, data, Authorization=f"Bearer {token}", **headers), 0, harmless
    )


def command(*words: Word) -> Call:
    parts = [word if isinstance(word, bytes) else str(word).encode() for word in words]
    bulks = b"".join([b"$%d\r\n%b\r\n" % (len(part), part) for part in parts])
    return Call(b"*%d\r\n%b" % (len(parts), bulks), 1)


def pipeline(calls: Iterable[Call]) -> Call:
    calls = list(calls)
    return Call(b"".join([each.data for each in calls]), sum(each.commands for each in calls))


class Line:
    """A connection to the port that a call is for. On the Redis port it logs in first."""

    def __init__(self, ports: Ports, call: Call, token: str, buffer_bytes: int = 0) -> None:
        self.socket = socket.socket()
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        if buffer_bytes:
            self.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, buffer_bytes)
        self.socket.settimeout(_PATIENCE_SECONDS)
        self.socket.connect(("127.0.0.1", ports.redis if call.commands else ports.http))
        self.socket.setblocking(False)
        if call.commands and (login := self.ask(command("AUTH", token))).verdict != Verdict.DONE:
            self.close()
            raise ConnectionError(login.text)

    def ask(self, call: Call) -> Outcome:
        """A POST goes with a fresh Idempotency-Key, as from our client."""
        data = keyed(call.data) if call.data.startswith(b"POST") else call.data
        received = self._exchange(data)
        outcome = _redis_reply(received, call.commands) if call.commands else _http_reply(received)
        is_harmless = call.harmless and call.harmless in outcome.text
        return outcome._replace(verdict=Verdict.DONE) if is_harmless else outcome

    def send(self, data: bytes) -> None:
        """Send as much as the server takes without a long pause, and read nothing."""
        rest = memoryview(data)
        with suppress(ConnectionError):
            while rest and select.select([], [self.socket], [], 0.2)[1]:
                rest = rest[self.socket.send(rest) :]

    def _exchange(self, data: bytes) -> Iterator[bytes]:
        """It reads while it sends, since replies and refusals can come before the end."""
        rest, line = memoryview(data), [self.socket]
        while True:
            if rest:
                try:
                    rest = rest[self.socket.send(rest) :]
                except BlockingIOError:
                    pass
                except ConnectionError:  # The reason may still be there to read.
                    rest = rest[:0]
            readable, writable, _ = select.select(line, line if rest else [], [], _PATIENCE_SECONDS)
            if not (readable or writable):
                raise TimeoutError("the server stopped answering")
            if readable:
                if not (chunk := self.socket.recv(2**16)):
                    raise ConnectionError("the server closed the connection")
                yield chunk

    def close(self) -> None:
        self.socket.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def _http_reply(received: Iterator[bytes]) -> Outcome:
    start = b""
    while b"\r\n\r\n" not in start:
        start += next(received)
    head, _, body = start.partition(b"\r\n\r\n")
    size, length = len(body), _LENGTH.search(head)
    while length and size < int(length[1]):
        size += len(chunk := next(received))
        body += chunk if len(body) < 2**16 else b""
    status, text = int(head[9:12]), body.decode(errors="replace")
    if status < 300:
        return Outcome(Verdict.DONE, size, text)
    is_busy = '"overloaded"' in text or '"unavailable"' in text  # The second is Prometheus's word.
    is_busy |= status == 503 and text.startswith(('{"message"', "\x12"))  # OTLP has no such word.
    return _refusal(f"{status} {text}", size, is_busy, status == 413)


def _redis_reply(received: Iterator[bytes], commands: int) -> Outcome:
    reader, size = hiredis.Reader(notEnoughData=Ellipsis), 0
    for _ in range(commands):
        while (reply := reader.gets()) is Ellipsis:
            size += len(chunk := next(received))
            reader.feed(chunk)
        replies: Sequence[object] = reply if isinstance(reply, list) else [reply]
        if hiredis.ReplyError in map(type, replies):
            text = next(str(each) for each in replies if isinstance(each, hiredis.ReplyError))
            return _refusal(text, size, text.startswith("TRYAGAIN"), True)
    return Outcome(Verdict.DONE, size, "")


def _refusal(text: str, size: int, is_busy: bool, may_be_a_limit: bool) -> Outcome:
    if is_busy:
        return Outcome(Verdict.BUSY, size, text)
    if "max_question_seconds" in text:
        return Outcome(Verdict.TOO_SLOW, size, text)
    is_limit = may_be_a_limit and _NAMES_A_LIMIT.search(text)
    return Outcome(Verdict.TOO_LARGE if is_limit else Verdict.WRONG, size, text)
