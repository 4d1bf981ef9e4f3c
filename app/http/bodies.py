"""Reads a request's body within the limits, and undoes its content encoding."""

import asyncio
import gzip
import io
import time
import zlib
from collections.abc import Mapping

import zstandard
from fastapi import Request
from starlette.requests import ClientDisconnect
from starlette.types import Message

from app.errors import EncodingError, MalformedBodyError, SlowClientError
from app.settings import Settings
from sketchcore import TooLargeError
from sketchcore.format import MAGIC

_SIGNATURES = {b"\x1f\x8b\x08": "gzip", b"\x28\xb5\x2f\xfd": "zstd"}
_SLOWEST_BYTES_A_SECOND = 10_000
_ZSTD_STEP = 256  # a byte can become 32 KiB, so this passes the limit by 8 MiB at the most


class _Limit:
    """The body limit, raised for sketch bytes so that whatever is held can be imported."""

    def __init__(self, settings: Settings, takes_sketch: bool) -> None:
        self._body = self.most = settings.max_body_bytes
        if takes_sketch:
            # A counter of 8 bytes can take 10 in the format.
            self.most = max(self._body, settings.max_sketch_bytes * 5 // 4 + 4096)

    def check(self, size: int, start: bytes = MAGIC) -> None:
        if size > (self.most if start[:4] == MAGIC[: len(start)] else self._body):
            raise TooLargeError(
                f"the body is over the server's max_body_bytes, {self._body:,}; "
                "send it in smaller requests"
            )


async def _receive_within(request: Request, seconds: float) -> Message:
    try:
        async with asyncio.timeout(seconds):
            return await request.receive()
    except TimeoutError:
        raise SlowClientError("the body came too slowly for the server's client_timeout") from None


async def _receive(request: Request, limit: _Limit) -> bytes:
    settings, admission = request.app.settings, request.app.admission
    promised = int(request.headers.get("content-length", 0))
    limit.check(promised)
    chunks: list[bytes] = []
    size, began, more = 0, time.monotonic(), True
    while more:
        if "sketchd.body_arrived" in request.scope:  # so there is no need to pay for a timer
            message = await request.receive()
        else:
            # Neither a silence nor a trickle may hold the server's memory.
            deadline = began + settings.client_timeout + size / _SLOWEST_BYTES_A_SECOND
            patience = min(settings.client_timeout, deadline - time.monotonic())
            message = await _receive_within(request, patience)
        if message["type"] == "http.disconnect":
            raise ClientDisconnect
        more = message.get("more_body", False)
        if chunk := message.get("body"):
            chunks.append(chunk)
            size += len(chunk)
            limit.check(size, chunks[0])
            admission.charge(request.scope, len(chunk))
    # Plain uvicorn drops the body of a request that offers another protocol.
    if size < promised:
        raise MalformedBodyError("the body did not arrive; send it without an Upgrade header")
    return b"".join(chunks)


def encoding_of(headers: Mapping[str, str], body: bytes) -> str:
    encoding = headers.get("content-encoding", "identity").strip().lower()
    if encoding == "identity":
        return _SIGNATURES.get(body[:3]) or _SIGNATURES.get(body[:4]) or encoding
    return encoding


async def read_body(request: Request, takes_sketch: bool = False) -> bytes:
    limit = _Limit(request.app.settings, takes_sketch)
    body = await _receive(request, limit)
    encoding = encoding_of(request.headers, body)
    if encoding == "identity":
        return body
    # The size is known only afterwards, so the most that it could be is set aside first.
    most = min(limit.most, 2**15 * len(body))
    request.app.admission.charge(request.scope, most)
    plain = await asyncio.to_thread(_decompress, body, encoding, limit)
    request.app.admission.charge(request.scope, len(plain) - most)
    return plain


def _decompress(body: bytes, encoding: str, limit: _Limit) -> bytes:
    try:
        if encoding in ("gzip", "x-gzip"):
            plain = gzip.GzipFile(fileobj=io.BytesIO(body)).read(limit.most + 1)
        elif encoding == "zstd":
            plain = _unzstd(body, limit)
        else:
            raise EncodingError(f"Content-Encoding {encoding!r:.40} is unknown; use gzip or zstd")
    except (OSError, EOFError, zlib.error, zstandard.ZstdError) as error:
        raise MalformedBodyError(f"the body is not whole, valid {encoding}: {error}") from None
    limit.check(len(plain), plain[:4])
    return plain


def _unzstd(body: bytes, limit: _Limit) -> bytes:
    # zstandard's readers take a frame that is cut short for a whole one, so frames are followed
    # here, a small step at a time.
    decompressor = zstandard.ZstdDecompressor(max_window_size=2**27)
    plain = bytearray()
    at = 0
    while at < len(body):
        frame = decompressor.decompressobj()
        while not frame.eof:
            if at >= len(body):
                raise EOFError("it ends within a frame")
            step = body[at : at + _ZSTD_STEP]
            plain += frame.decompress(step)
            at += len(step) - len(frame.unused_data)
            limit.check(len(plain))
    return bytes(plain)
