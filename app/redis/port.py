"""Listens for Redis clients beside the HTTP port, under the same guards."""

import asyncio
import contextlib
import logging
import socket
import time
from collections.abc import AsyncIterator
from functools import partial

import app.redis.commands  # noqa: F401  (importing them fills the table of commands)
from app.redis.connection import RedisConnection
from app.redis.session import PortState
from app.service.connections import Connections
from app.service.gate import DRAIN_SECONDS, Gate, bind
from app.settings import Settings

log = logging.getLogger("sketchd")

_TICK_SECONDS = 0.25


class RedisPort:
    """The port is bound on construction, so that a mistake stops the server before it starts."""

    def __init__(self, settings: Settings) -> None:
        assert settings.redis_port is not None
        self._socket = bind(settings, settings.redis_port)
        self.number: int = self._socket.getsockname()[1]
        # Idle connections have no timeout, so TCP must notice when a client's machine has gone.
        self._socket.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    @contextlib.asynccontextmanager
    async def __call__(self, gate: Gate) -> AsyncIterator[None]:
        """Serve for as long as the context lasts."""
        connections: Connections[RedisConnection] = gate.open_port()
        state, settings = PortState(gate, connections), gate.settings
        tls = gate.certificate
        listening = await state.loop.create_server(
            partial(RedisConnection, state, connections),
            sock=self._socket,
            backlog=2048,
            ssl=tls,
            ssl_handshake_timeout=settings.client_timeout if tls else None,
        )
        host, port = self._socket.getsockname()[:2]
        address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        log.info("taking Redis commands on %s://%s", "rediss" if tls else "redis", address)
        timer = asyncio.create_task(_keep_time(state, connections))
        try:
            yield
        finally:
            listening.close()
            await _drain(connections)
            timer.cancel()


async def _keep_time(state: PortState, connections: Connections[RedisConnection]) -> None:
    while True:
        await asyncio.sleep(_TICK_SECONDS)
        state.now = time.monotonic()
        state.gate.metrics.redis_connections.set(len(connections))
        for connection in connections:
            # Its times may be a tick too early, and must not time it out too soon.
            connection.check_time(state.now - _TICK_SECONDS)


async def _drain(connections: Connections[RedisConnection]) -> None:
    """Let each connection finish its job, and then cut off those that are left."""
    deadline = time.monotonic() + DRAIN_SECONDS
    while connections and time.monotonic() < deadline:
        for connection in connections:  # each time, since a TLS handshake may end late
            connection.end()
        await asyncio.sleep(0.01)
    for connection in connections:
        connection.transport.abort()


def other_ports(settings: Settings) -> list[RedisPort]:
    return [] if settings.redis_port is None else [RedisPort(settings)]
