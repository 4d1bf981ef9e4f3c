"""The blocking and the async client.

The routes are generators that do no I/O (see exchange.py). Each client adds a `_run`, which carries
out their steps over its own kind of connection.
"""

from __future__ import annotations

import asyncio
import os
import time
from collections.abc import AsyncIterator, Callable, Iterable, Mapping
from contextlib import asynccontextmanager
from typing import Any, ClassVar, Generic, Self, TypeVar, Unpack

import httpx

from sketchcore.client.batches import MAX_BATCH_KEYS
from sketchcore.client.binding import Awaiting, Blocking
from sketchcore.client.buffered import AsyncBuffered, Buffered
from sketchcore.client.connection import (
    LoopTransport,
    Verify,
    Way,
    parse_url,
    tls_context,
    token_headers,
    way_to,
)
from sketchcore.client.errors import ClosedError, seconds_until
from sketchcore.client.events.buffered import AsyncBufferedStream, BufferedStream
from sketchcore.client.events.routes import StreamRoutes
from sketchcore.client.exchange import ApiCall, Steps, exchange
from sketchcore.client.forking import lock_of_this_process
from sketchcore.client.lifecycle import BufferOptions
from sketchcore.client.merged import AsyncMerged, Merged, SeveralSketches
from sketchcore.errors import InputError

T = TypeVar("T")
HttpT = TypeVar("HttpT", httpx.Client, httpx.AsyncClient)
TransportT = TypeVar("TransportT")


class _Connected(StreamRoutes, Generic[HttpT, TransportT]):
    """What the two clients share: their options, the routes and an httpx client."""

    _http_type: ClassVar[Any]

    def __init__(
        self,
        url: str,
        *,
        token: str | None = None,
        timeout: float | httpx.Timeout | None = 30.0,
        retries: int = 5,
        verify: Verify = True,
        transport: TransportT | None = None,
        batch_size: int = 100_000,
    ) -> None:
        if not isinstance(retries, int) or retries < 0:
            raise InputError(f"retries is a whole number of at least 0, not {retries!r}")
        if not isinstance(batch_size, int) or not 1 <= batch_size <= MAX_BATCH_KEYS:
            raise InputError(f"batch_size is from 1 to {MAX_BATCH_KEYS:,}, not {batch_size!r}")
        if not isinstance(timeout, httpx.Timeout | None) and not 0 < timeout < 1e9:
            raise InputError(f"timeout is a positive number of seconds, not {timeout!r}")
        self._base_url = parse_url(url)
        self._url_prefix = str(self._base_url.copy_with(fragment=None)).removesuffix("/")
        self.url = str(self._base_url.copy_with(username=None, password=None)).rstrip("/")
        self.retries, self.batch_size = retries, batch_size
        self._token, self._timeout, self._transport = token, timeout, transport
        self._tls = tls_context(verify, self._base_url)
        self._way = Way() if transport else way_to(self._base_url)
        self._is_closed = False
        self._connect()

    def _connect(self) -> None:
        self._http: HttpT = self._http_type(
            headers=token_headers(self._token),
            timeout=self._timeout,
            verify=self._tls,
            transport=self._transport,
            proxy=self._way.proxy,
            trust_env=False,
        )
        self._pid = os.getpid()

    def _ask(self, call: ApiCall, read: Callable[[Any], T]) -> Steps[T]:
        return exchange(call, read, self.retries, self._way.describe(self.url))

    def _connection(self) -> HttpT:
        if self._is_closed:
            raise ClosedError("this client is closed")
        if self._pid != os.getpid():
            # On its parent's sockets, a forked child could read the parent's replies.
            with lock_of_this_process():
                if self._pid != os.getpid():
                    if isinstance(self._transport, httpx.BaseTransport):
                        self._transport.close()
                    self._connect()
        return self._http

    def _client_for_buffer(self, transport: httpx.BaseTransport | None) -> Client:
        """A buffer retries by itself and may outlive this client, so it gets one of its own."""
        return BufferClient(
            str(self._base_url),
            token=self._token,
            timeout=self._timeout,
            retries=0,
            verify=self._tls,
            transport=transport,
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.url!r})"


class Client(_Connected[httpx.Client, httpx.BaseTransport], Blocking):
    """Talks to a sketchd server. Safe to share between threads, and to use after a fork."""

    _http_type = httpx.Client

    def _run(self, steps: Steps[T]) -> T:
        http = self._connection()
        try:
            step = next(steps)
            while True:
                reply = None
                try:
                    if isinstance(step, ApiCall):
                        reply = http.send(step.request(http, self._url_prefix))
                    else:
                        time.sleep(step)
                except BaseException as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(reply)
        except StopIteration as done:
            result: T = done.value
            return result

    def merged(
        self, names: str | Iterable[str] | None = None, *, prefix: str | None = None
    ) -> Merged:
        """These sketches, or all whose names start with `prefix`, to be asked as one."""
        return Merged(SeveralSketches(self, names, prefix), self._run)

    def buffered(
        self, name: str, *, spec: Mapping[str, Any] | None = None, **options: Unpack[BufferOptions]
    ) -> Buffered:
        """Count locally and send in the background. With `spec`, the server need not be up yet."""
        known = self.describe(name).spec if spec is None else spec
        return Buffered(
            self._client_for_buffer(self._transport), name, known, spec is not None, **options
        )

    def buffered_stream(
        self,
        name: str,
        *,
        definition: Mapping[str, Any] | None = None,
        **options: Unpack[BufferOptions],
    ) -> BufferedStream:
        """As `buffered`, for events. With `definition`, the server need not be up yet."""
        known = self.describe_stream(name).definition if definition is None else definition
        client = self._client_for_buffer(self._transport)
        return BufferedStream(client, name, known, definition is not None, **options)

    def close(self) -> None:
        self._is_closed = True
        if self._pid == os.getpid():
            self._http.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


class BufferClient(Client):
    """A buffer's own client, which also notes how the server's clock compares with ours."""

    # By the latest reply, the server's clock is at least so many seconds ahead of this machine's.
    server_lead = 0.0

    def _connect(self) -> None:
        super()._connect()
        self._http.event_hooks["response"].append(self._note_date)

    def _note_date(self, response: httpx.Response) -> None:
        self.server_lead = seconds_until(response.headers.get("date", "")) or 0.0

    def close(self) -> None:
        if self._transport is None:
            super().close()
        else:  # the transport is the caller's, and its other client may still need it
            self._is_closed = True


class AsyncClient(_Connected[httpx.AsyncClient, httpx.AsyncBaseTransport], Awaiting):
    """`Client` for asyncio: the same methods, to be awaited."""

    _http_type = httpx.AsyncClient

    async def _run(self, steps: Steps[T]) -> T:
        http = self._connection()
        try:
            step = next(steps)
            while True:
                reply = None
                try:
                    if isinstance(step, ApiCall):
                        reply = await http.send(step.request(http, self._url_prefix))
                    else:
                        await asyncio.sleep(step)
                except BaseException as error:
                    step = steps.throw(error)
                else:
                    step = steps.send(reply)
        except StopIteration as done:
            result: T = done.value
            return result

    def merged(
        self, names: str | Iterable[str] | None = None, *, prefix: str | None = None
    ) -> AsyncMerged:
        """These sketches, or all whose names start with `prefix`, to be asked as one."""
        return AsyncMerged(SeveralSketches(self, names, prefix), self._run)

    @asynccontextmanager
    async def buffered(
        self, name: str, *, spec: Mapping[str, Any] | None = None, **options: Unpack[BufferOptions]
    ) -> AsyncIterator[AsyncBuffered]:
        """Count locally and send in the background. With `spec`, the server need not be up yet."""
        known = (await self.describe(name)).spec if spec is None else spec
        client = self._client_for_buffer(
            LoopTransport(self._transport) if self._transport else None
        )
        async with AsyncBuffered(client, name, known, spec is not None, **options) as buffer:
            yield buffer

    @asynccontextmanager
    async def buffered_stream(
        self,
        name: str,
        *,
        definition: Mapping[str, Any] | None = None,
        **options: Unpack[BufferOptions],
    ) -> AsyncIterator[AsyncBufferedStream]:
        """As `buffered`, for events. With `definition`, the server need not be up yet."""
        known = (await self.describe_stream(name)).definition if definition is None else definition
        client = self._client_for_buffer(
            LoopTransport(self._transport) if self._transport else None
        )
        may_create = definition is not None
        async with AsyncBufferedStream(client, name, known, may_create, **options) as buffer:
            yield buffer

    async def aclose(self) -> None:
        self._is_closed = True
        if self._pid == os.getpid():
            await self._http.aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
