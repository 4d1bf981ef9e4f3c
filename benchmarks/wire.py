"""A bare HTTP connection that sends pre-encoded requests, so that no client library is measured."""

import json
import re
import selectors
import socket
import time
import uuid
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self

TOKEN = "benchmark"
BEARER = {"Authorization": f"Bearer {TOKEN}"}

_LENGTH = re.compile(rb"content-length: (\d+)")
# For a larger buffer glibc may map pages at each read, and the driver would be what is measured.
_READ_BYTES = 2**16


def encode_request(method: str, path: str, body: bytes = b"", **headers: str) -> bytes:
    lines = [f"{method} {path} HTTP/1.1", "Host: 127.0.0.1", f"Content-Length: {len(body)}"]
    lines += [f"{name.replace('_', '-')}: {value}" for name, value in headers.items()]
    return "\r\n".join([*lines, "", ""]).encode() + body


def keyed(request: bytes) -> bytes:
    """A write with a fresh Idempotency-Key, as our client sends it. Send the result only once."""
    line, _, rest = request.partition(b"\r\n")
    return b"%b\r\nIdempotency-Key: %b\r\n%b" % (line, uuid.uuid4().hex.encode(), rest)


class Wire:
    def __init__(self, port: int) -> None:
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)

    def send(self, request: bytes) -> bytes:
        """The body of the reply, which must be a success."""
        self.socket.sendall(request)
        received = self._more()
        while b"\r\n\r\n" not in received:
            received += self._more()
        head, _, body = received.partition(b"\r\n\r\n")
        length = _LENGTH.search(head)
        while length and len(body) < int(length[1]):
            body += self._more()
        if not head.startswith(b"HTTP/1.1 2"):
            raise SystemExit(f"a request failed: {head[:12]!r} {body[:300]!r}")
        return body

    def ask(self, method: str, path: str, document: Any = None, **headers: str) -> Any:
        body = b"" if document is None else json.dumps(document).encode()
        request = encode_request(method, path, body, **headers)
        return json.loads(self.send(keyed(request) if method == "POST" else request) or "null")

    def _more(self) -> bytes:
        if chunk := self.socket.recv(_READ_BYTES):
            return chunk
        raise SystemExit("the server closed the connection")

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.socket.close()


def resident_megabytes(pid: int, peak: bool = False) -> float:
    status = Path(f"/proc/{pid}/status").read_text()
    return int(status.partition("VmHWM:" if peak else "VmRSS:")[2].split()[0]) / 1000


def encode_command(*words: str) -> bytes:
    """A Redis command."""
    parts = [b"$%d\r\n%b\r\n" % (len(data), data) for data in map(str.encode, words)]
    return b"*%d\r\n" % len(parts) + b"".join(parts)


def drive(port: int, requests: list[bytes], connections: int, success: bytes, end: bytes) -> float:
    """Requests a second, with one under way on each connection.

    A reply starts with `success` and ends with `end`.
    """
    waiting = iter(requests)
    with ExitStack() as stack, selectors.DefaultSelector() as selector:
        sockets = [stack.enter_context(Wire(port)).socket for _ in range(connections)]
        replies: dict[Any, bytes] = dict.fromkeys(sockets, b"")
        began, answered = time.perf_counter(), 0
        for connection, request in zip(sockets, waiting, strict=False):
            selector.register(connection, selectors.EVENT_READ, connection)
            connection.sendall(request)
        while answered < len(requests):
            ready = selector.select(60)
            if not ready:
                raise SystemExit("the server stopped answering")
            for key, _ in ready:
                reply = replies[key.data] + key.data.recv(_READ_BYTES)
                if not reply.startswith(success):
                    raise SystemExit(f"a request failed: {reply[:300]!r}")
                replies[key.data] = b"" if reply.endswith(end) else reply
                if reply.endswith(end):
                    answered += 1
                    if request := next(waiting, b""):
                        key.data.sendall(request)
        return answered / (time.perf_counter() - began)


def drive_http(port: int, requests: list[bytes], connections: int = 1) -> float:
    return drive(port, requests, connections, b"HTTP/1.1 200", b"}")


def drive_writes(port: int, requests: list[bytes], connections: int = 1) -> float:
    """As `drive_http`, with a fresh Idempotency-Key on each request."""
    return drive_http(port, list(map(keyed, requests)), connections)
