"""What the connections of the Redis port have in common: who gets in, and their clock."""

import asyncio
import itertools
import math
import time
from collections import OrderedDict
from functools import cache, partial
from typing import Protocol

from app.redis.dispatch import Dispatcher
from app.redis.keyspace import Caller
from app.redis.replies import CommandError
from app.service.gate import DRAIN_SECONDS, Gate, is_loopback
from app.tokens import EVERYTHING, NO_ACCESS

_TICK_SECONDS = 0.25


class Client(Protocol):
    transport: asyncio.Transport

    def check_time(self, now: float) -> None: ...

    def end(self) -> None: ...


class Surroundings:
    def __init__(self, gate: Gate) -> None:
        settings = gate.settings
        self.gate = gate
        self.loop = asyncio.get_running_loop()
        self.dispatcher = Dispatcher(gate.server)
        self.connections: set[Client] = set()
        self.scan_cursors = OrderedDict[int, str]()  # the latest, with the names they stand for
        self.numbers = itertools.count(1)
        self.now = self.started_at = time.monotonic()  # `now` moves only with each tick
        self.first_grant = NO_ACCESS if gate.tokens else EVERYTHING
        self.caller_of = cache(partial(Caller, settings=settings, clock=gate.server.ledger.clock))
        # Redis keeps idle connections, and several of its clients fail if one has been closed.
        is_given = "keep_alive_seconds" in settings.model_fields_set
        self.idle_seconds = settings.keep_alive_seconds if is_given else math.inf

    def admit(self, connection: Client) -> CommandError | None:
        settings, peer = self.gate.settings, connection.transport.get_extra_info("peername")
        is_open = self.gate.tokens or settings.allow_unauthenticated
        if not (is_open or (peer and is_loopback(peer[0]))):
            return CommandError(
                "DENIED without a token this server answers only on loopback; "
                "set SKETCHD_TOKEN, or SKETCHD_ALLOW_UNAUTHENTICATED=true"
            )
        if len(self.connections) >= settings.max_connections:
            return CommandError("ERR max number of clients reached")
        self.connections.add(connection)
        return None

    async def keep_time(self) -> None:
        while True:
            await asyncio.sleep(_TICK_SECONDS)
            self.now = time.monotonic()
            self.gate.metrics.redis_connections.set(len(self.connections))
            for connection in list(self.connections):
                connection.check_time(self.now - _TICK_SECONDS)

    async def drain(self) -> None:
        deadline = time.monotonic() + DRAIN_SECONDS
        while self.connections and time.monotonic() < deadline:
            for connection in list(self.connections):  # again, as a TLS handshake may end late
                connection.end()
            await asyncio.sleep(0.01)
        for connection in list(self.connections):
            connection.transport.abort()
