"""What a connection has agreed so far, and whether it may send a command."""

import asyncio
import itertools
import math
import time
from collections import OrderedDict
from functools import cache, partial
from typing import Protocol

from app.errors import ServiceError, bare
from app.redis.dispatch import Dispatcher
from app.redis.jobs import Call
from app.redis.keyspace import Caller
from app.redis.names import is_name, name_of
from app.redis.parser import Run, commands_of, run_of
from app.redis.replies import CommandError, encode_error, shown
from app.redis.table import COMMANDS, Command, all_keys, first_key, no_keys, wrong_count
from app.service.gate import DRAIN_SECONDS, Gate, is_loopback
from app.service.sketches import limits
from app.tokens import EVERYTHING, NO_ACCESS, Grant
from sketchcore import SketchError, TooLargeError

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


_BEFORE_AUTH = frozenset({b"AUTH", b"HELLO", b"QUIT", b"RESET"})
_IN_MULTI = frozenset({b"MULTI", b"EXEC", b"DISCARD", b"QUIT", b"RESET"})
_BYTES_A_CALL = 400  # its objects, beside its words
_NO_DATABASE = (
    "ERR this connection's SELECT was refused, since sketchd has only database 0; "
    "use database 0 with a prefix on the keys"
)
_UNKNOWN = {
    b"CF.": "sketchd has no cuckoo filters; use BF.*, or net_distinct or count_min to delete",
    b"": "sketchd holds only sketches: use PF*, CMS.*, TOPK.*, BF.* or TDIGEST.*",
}


class Queue:
    """The commands between MULTI and EXEC."""

    def __init__(self) -> None:
        self.calls: list[Call] = []
        self.count = self.nbytes = 0
        self.is_spoilt = False

    def add(self, call: Call, caller: Caller) -> None:
        settings, (_, _, run) = caller.settings, call
        self.count += run[3]
        limits.require_few_writes(self.count, settings)
        nbytes = self.nbytes + len(run[4]) + _BYTES_A_CALL
        if nbytes > settings.max_body_bytes:
            raise TooLargeError(
                f"the transaction passes the server's max_body_bytes, {settings.max_body_bytes:,}"
            )
        if not self.is_spoilt:
            self.calls.append(call)
            self.nbytes = nbytes

    def spoil(self) -> None:
        self.calls, self.nbytes, self.is_spoilt = [], 0, True


class Session:
    def __init__(self, surroundings: Surroundings, number: int) -> None:
        self.surroundings = surroundings
        self.gate = surroundings.gate
        self.number = number
        self.is_quitting = False
        self.labels: dict[str, bytes] = {}  # its name, and its library's
        self.queue: Queue | None = None
        self._most_key_bytes = self.gate.settings.max_key_bytes
        self.agree(surroundings.first_grant, 2)
        self.unknown_since = surroundings.now  # it has only so long to sign in
        self._wants_other_database = False

    def reset(self) -> None:
        """Go back to how a connection begins, which signs it out."""
        if self.is_known:
            self.unknown_since = self.surroundings.now
        self.queue, self._wants_other_database = None, False
        self.labels.pop("name", None)
        self.agree(self.surroundings.first_grant, 2)

    def agree(self, grant: Grant, protocol: int) -> None:
        self.caller = self.surroundings.caller_of(grant, protocol)
        self.is_known = bool(grant.scopes)
        self._allowed: dict[bytes, Command] = {}

    def check(self, run: Run) -> Call | Command | Exception | None:
        """A call for a job, a command on the session, or why it is refused.

        None means that the run's commands must be checked one by one.
        """
        verb, key, words, count, data = run
        try:
            command = self._allowed.get(verb) or self._allow(run)
            if words not in command.words:
                raise wrong_count(command.name)
            if command.keys is first_key or (command.keys is all_keys and words == 2):
                return (words == 2 and command.bare) or command, (self.name_of(key),), run
            if count > 1 and (command.on_session or command.keys is not no_keys):
                return None
            if not command.on_session:
                keys = command.keys(commands_of(data)[0][1:])
                limits.require_few_merged(len(keys), self.caller.settings)
                return command, tuple(dict.fromkeys(map(self.name_of, keys))), run
            if self.queue and verb not in _IN_MULTI:
                raise CommandError(f"ERR sketchd does not take '{command.name}' inside MULTI")
        except (SketchError, ServiceError) as refusal:
            return bare(refusal) if count == 1 else None
        except Exception as failure:  # which must not reach the others that shared its last job
            return failure
        return command

    def refuse(self, run: Run, error: Exception, queue: Queue | None = None) -> bytes:
        if queue:
            queue.spoil()
        self.record(run, is_error=True)
        return encode_error(error) * run[3]

    def record(self, run: Run, is_error: bool) -> None:
        name = COMMANDS[run[0]].name if run[0] in COMMANDS else "unknown"
        self.gate.metrics.record_commands(name, run[3], run[3] * is_error)

    def _allow(self, run: Run) -> Command:
        verb, key, words, _, _ = run
        if verb == b"SELECT":
            self._note_database(key if words == 2 else None)
        if not (self.is_known or verb in _BEFORE_AUTH):
            raise CommandError("NOAUTH Authentication required.")
        if (command := COMMANDS.get(verb)) is None:
            raise _unknown(run)
        for scope in command.scopes:
            self.caller.grant.require_scope(scope)
        if command.scopes and self._wants_other_database:
            raise CommandError(_NO_DATABASE)
        if verb != b"SELECT":  # each of which must be seen here
            self._allowed[verb] = command
        return command

    def _note_database(self, database: bytes | None) -> None:
        """Some clients go on after a refused SELECT, and would mix their keys with database 0's.

        This is noted as the command arrives, since those behind it are checked before it runs.
        """
        if database != b"0":
            self._wants_other_database, self._allowed = True, {}
        elif self.queue is None:  # a queued one may never run
            self._wants_other_database = False

    def name_of(self, key: bytes) -> str:
        if len(key) > self._most_key_bytes and not is_name(key):
            raise TooLargeError(
                f"the key has {len(key):,} bytes, and the server's max_key_bytes is "
                f"{self._most_key_bytes:,}"
            )
        name, grant = name_of(key), self.caller.grant
        if grant.prefix:
            grant.require_name(name)
        return name


def singly(run: Run) -> list[Run]:
    return list(map(run_of, commands_of(run[4])))


def _unknown(run: Run) -> CommandError:
    verb, *arguments = commands_of(run[4])[0]
    start = "".join([f"'{shown(each)}' " for each in arguments[:8]])[:256]
    hint = next(text for family, text in _UNKNOWN.items() if run[0].startswith(family))
    return CommandError(
        f"ERR unknown command '{shown(verb)}', with args beginning with: {start}({hint})"
    )
