"""Listens for Redis clients beside the HTTP port, under the same guards."""

import asyncio
import contextlib
import logging
import socket
import ssl
from collections.abc import AsyncIterator
from functools import partial

import app.redis.commands  # noqa: F401  (they declare themselves)
from app.errors import StartupError
from app.redis.connection import Connection
from app.redis.session import Surroundings
from app.service.gate import Gate, bind
from app.settings import Settings

log = logging.getLogger("sketchd")


class RedisPort:
    """It takes its port at once, so that a mistake stops the server before it starts."""

    def __init__(self, settings: Settings) -> None:
        assert settings.redis_port is not None
        self._socket = bind(settings, settings.redis_port)
        self.number: int = self._socket.getsockname()[1]
        # Finds a machine that has gone, since idle connections stay.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    @contextlib.asynccontextmanager
    async def __call__(self, gate: Gate) -> AsyncIterator[None]:
        surroundings, settings = Surroundings(gate), gate.settings
        tls = _tls_of(settings)
        listening = await surroundings.loop.create_server(
            partial(Connection, surroundings),
            sock=self._socket,
            backlog=2048,
            ssl=tls,
            ssl_handshake_timeout=settings.client_timeout if tls else None,
        )
        host, port = self._socket.getsockname()[:2]
        address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        log.info("taking Redis commands on %s://%s", "rediss" if tls else "redis", address)
        timer = asyncio.create_task(surroundings.keep_time())
        try:
            yield
        finally:
            listening.close()
            await surroundings.drain()
            timer.cancel()


def other_ports(settings: Settings) -> list[RedisPort]:
    return [] if settings.redis_port is None else [RedisPort(settings)]


def _tls_of(settings: Settings) -> ssl.SSLContext | None:
    if settings.tls_cert is None:
        return None
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key)
    except OSError as error:
        raise StartupError(
            f"cannot use --tls-cert {settings.tls_cert} with --tls-key {settings.tls_key}: {error}"
        ) from None
    return context
