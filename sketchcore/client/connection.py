"""Checks where and how to connect, and lends an async transport to a thread."""

import asyncio
import os
import ssl
from typing import TypeAlias

import httpx

from sketchcore.client.exchange import fits_a_header
from sketchcore.errors import InputError

Verify: TypeAlias = bool | str | os.PathLike[str] | ssl.SSLContext


def parse_url(url: str) -> httpx.URL:
    try:
        parsed = httpx.URL(url)
        if parsed.scheme in ("http", "https") and parsed.host and not parsed.query:
            return parsed
    except (httpx.InvalidURL, TypeError):
        pass
    raise InputError("the server's URL is like http://localhost:8000 or https://example.org/prefix")


def token_headers(token: str | None) -> dict[str, str]:
    if token is None:
        return {}
    if not fits_a_header(token):
        raise InputError("a token is printable ASCII, with no line end and no space at either end")
    return {"Authorization": f"Bearer {token}"}


def tls_context(verify: Verify, url: httpx.URL) -> ssl.SSLContext:
    if isinstance(verify, ssl.SSLContext):
        return verify
    if verify is True:
        # Loading the authorities takes far longer than a request, and plain HTTP needs none.
        if url.scheme == "http":
            return ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
        try:
            return httpx.create_ssl_context()
        except OSError as error:
            raise InputError(f"cannot read the CA file in SSL_CERT_FILE: {error}") from None
    if not verify:
        raise InputError("verify is True, the path of a CA file, or an ssl.SSLContext")
    try:
        return ssl.create_default_context(cafile=verify)
    except OSError as error:
        raise InputError(f"cannot read the CA file {os.fspath(verify)}: {error}") from None


class LoopTransport(httpx.BaseTransport):
    """Lets another thread send through an async transport, on the loop that is running now."""

    def __init__(self, transport: httpx.AsyncBaseTransport) -> None:
        self._transport = transport
        self._loop = asyncio.get_running_loop()
        self._pid = os.getpid()

    def handle_request(self, request: httpx.Request) -> httpx.Response:
        if self._pid != os.getpid() or not self._loop.is_running():
            raise httpx.ConnectError("the transport's event loop is not running in this process")
        return asyncio.run_coroutine_threadsafe(self._send(request), self._loop).result()

    async def _send(self, request: httpx.Request) -> httpx.Response:
        response = await self._transport.handle_async_request(request)
        headers = response.headers.copy()
        headers.pop("content-encoding", None)  # reading it undoes that
        return httpx.Response(response.status_code, headers=headers, content=await response.aread())
