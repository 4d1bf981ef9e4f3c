"""What a connection has agreed so far, and the checks that each of its commands must pass."""

import asyncio
import itertools
import math
import time
from collections import OrderedDict
from collections.abc import Callable, Iterator, Sized
from contextlib import contextmanager
from functools import cache, partial

from app.errors import ServiceError, bare
from app.kernels.layout import Run
from app.redis.dispatch import Dispatcher
from app.redis.jobs import CheckedRun
from app.redis.keyspace import Caller
from app.redis.names import is_name, name_of
from app.redis.parser import commands_of
from app.redis.replies import ReplyError, encode_error, shown
from app.redis.slices import Slices
from app.redis.table import COMMANDS, Command, all_keys, first_key, no_keys, wrong_count
from app.service.gate import Call, Gate
from app.service.sketches import limits
from app.settings import Settings
from app.tokens import EVERYTHING, NO_ACCESS, Grant
from sketchcore import SketchError, TooLargeError

_ALLOWED_BEFORE_AUTH = frozenset({b"AUTH", b"HELLO", b"QUIT", b"RESET"})
_NEVER_QUEUED = frozenset({b"MULTI", b"EXEC", b"DISCARD", b"QUIT", b"RESET"})
_BYTES_A_QUEUED_RUN = 400  # the memory of its Python objects
_MOST_WORDS_ON_LOOP = 2**18  # or two for each of max_merged_sketches, if that is more
_NO_DATABASE = (
    "ERR this connection's SELECT was refused, since sketchd has only database 0; "
    "use database 0 with a prefix on the keys"
)
# What to say about an unknown command, by how its verb starts.
_HINTS = {
    b"CF.": "sketchd has no cuckoo filters; use BF.*, or net_distinct or count_min to delete",
    b"": "sketchd holds only sketches: use PF*, CMS.*, TOPK.*, BF.* or TDIGEST.*",
}


class PortState:
    """What all the connections of the port share."""

    def __init__(self, gate: Gate, connections: Sized) -> None:
        settings = gate.settings
        self.gate, self.connections = gate, connections
        self.loop = asyncio.get_running_loop()
        self.dispatcher = Dispatcher(gate)
        self.slices = Slices(self.loop)
        self.client_ids = itertools.count(1)
        # The latest cursors that SCAN gave, each with the name at which it goes on.
        self.scan_cursors = OrderedDict[int, str]()
        # The port moves `now` a few times a second, so that no command need read the clock.
        self.now = self.started_at = time.monotonic()
        self.first_grant = NO_ACCESS if gate.tokens else EVERYTHING
        # Equal callers are one object, so that the dispatcher can compare them by identity.
        self.caller_of = cache(partial(Caller, settings=settings, clock=gate.server.ledger.clock))
        # Redis keeps idle connections, and several of its clients fail if one has been closed.
        is_given = "keep_alive_seconds" in settings.model_fields_set
        self.idle_seconds = settings.keep_alive_seconds if is_given else math.inf


class MultiQueue:
    """The commands between MULTI and EXEC."""

    def __init__(self) -> None:
        self.runs: list[CheckedRun] = []
        self.count = self.nbytes = 0
        self.is_aborted = False

    def add(self, checked: CheckedRun, settings: Settings) -> None:
        self.count += checked.run.commands
        limits.require_few_writes(self.count, settings)
        nbytes = self.nbytes + len(checked.run.data) + _BYTES_A_QUEUED_RUN
        if nbytes > settings.max_body_bytes:
            raise TooLargeError(
                f"the transaction passes the server's max_body_bytes, {settings.max_body_bytes:,}"
            )
        if not self.is_aborted:
            self.runs.append(checked)
            self.nbytes = nbytes

    def abort(self) -> None:
        """After a refused command, EXEC will do nothing, so nothing need be kept."""
        self.runs, self.nbytes, self.is_aborted = [], 0, True


class SessionCall(Call):
    """A command that passes the gate by itself, and not in a job."""

    def __init__(self, session: "RedisSession") -> None:
        super().__init__(session.gate)
        self._client_has_gone = session.has_gone

    def has_gone(self) -> bool:
        return super().has_gone() or self._client_has_gone()


class RedisSession:
    def __init__(self, port: PortState, has_gone: Callable[[], bool]) -> None:
        self.port, self.gate, self.has_gone = port, port.gate, has_gone
        self.client_id = next(port.client_ids)
        self.client_info: dict[str, bytes] = {}  # from CLIENT SETNAME and CLIENT SETINFO
        self.peer = ""  # the client's address
        self.is_quitting = False
        self.queue: MultiQueue | None = None
        self.set_caller(port.first_grant, 2)
        self.signed_out_at = port.now  # the timeout for AUTH runs from this
        self._most_key_bytes = self.gate.settings.max_key_bytes
        self._wants_other_database = False

    def reset(self) -> None:
        """Go back to how a connection begins, which signs it out."""
        if self.is_signed_in:
            self.signed_out_at = self.port.now
        self.queue, self._wants_other_database = None, False
        self.client_info.pop("name", None)
        self.set_caller(self.port.first_grant, 2)

    def set_caller(self, grant: Grant, protocol: int) -> None:
        self.caller = self.port.caller_of(grant, self.gate.tenant_of(grant), protocol)
        self.is_signed_in = bool(grant.scopes)
        self._allowed: dict[bytes, Command] = {}  # the verbs that `_allow` has passed

    @contextmanager
    def admitted(self) -> Iterator[SessionCall]:
        """The call of an `async` command, which is the requester of all that is done within it."""
        with SessionCall(self) as call:
            try:
                call.admit("redis", self.caller.grant, (), {})
                yield call
                return
            except (SketchError, ServiceError) as error:
                call.status, refusal = getattr(error, "status", 422), bare(error)
        raise refusal  # outside the call, which would take it for the server's own failure

    def check(self, run: Run) -> CheckedRun | Command | Exception | None:
        """Decide what becomes of a run.

        A `CheckedRun` is for a job, a `Command` is to be done on this session, and an exception is
        the refusal. None means that the run's commands must be checked one by one.
        """
        try:
            command, words = self._allowed.get(run.verb) or self._allow(run), run.words
            if words not in command.words:
                raise wrong_count(command.name)
            if command.keys is first_key or (command.keys is all_keys and words == 2):
                command = (words == 2 and command.without_items) or command
                return CheckedRun(command, (self.name_of(run.key),), run)
            if run.commands > 1 and (command.on_session or command.keys is not no_keys):
                return None
            if words > _MOST_WORDS_ON_LOOP:  # They would take too long to take apart here.
                limits.require_few_merged((words - 8) // 2, self.caller.settings)
            if not command.on_session:
                keys = command.keys(commands_of(run.data)[0][1:])
                limits.require_few_merged(len(keys), self.caller.settings)
                return CheckedRun(command, tuple(dict.fromkeys(map(self.name_of, keys))), run)
            if self.queue and run.verb not in _NEVER_QUEUED:
                raise ReplyError(f"ERR sketchd does not take '{command.name}' inside MULTI")
        except (SketchError, ServiceError) as refusal:
            return bare(refusal) if run.commands == 1 else None
        except Exception as failure:
            # This may run while a shared job sends its replies, and raising would lose the rest.
            return failure
        return command

    def refuse(self, run: Run, error: Exception, queue: MultiQueue | None = None) -> bytes:
        """The error as the reply to each of the run's commands. It aborts any `queue`."""
        if queue:
            queue.abort()
        self.record(run, is_error=True)
        return encode_error(error) * run.commands

    def record(self, run: Run, is_error: bool) -> None:
        name = COMMANDS[run.verb].name if run.verb in COMMANDS else "unknown"
        self.gate.metrics.record_commands(name, run.commands, run.commands * is_error)

    def _allow(self, run: Run) -> Command:
        if run.verb == b"SELECT":
            self._note_database(run.key if run.words == 2 else None)
        if not (self.is_signed_in or run.verb in _ALLOWED_BEFORE_AUTH):
            raise ReplyError("NOAUTH Authentication required.")
        if (command := COMMANDS.get(run.verb)) is None:
            raise _unknown(run)
        for scope in command.scopes:
            self.caller.grant.require_scope(scope)
        if command.scopes and self._wants_other_database:
            raise ReplyError(_NO_DATABASE)
        if run.verb != b"SELECT":  # every SELECT must come here, to have its database noted
            self._allowed[run.verb] = command
        return command

    def _note_database(self, database: bytes | None) -> None:
        """Some clients go on after a refused SELECT, and would mix their keys with database 0's.

        This is noted as the command arrives, since those behind it are checked before it runs.
        """
        if database != b"0":
            self._wants_other_database, self._allowed = True, {}
        elif self.queue is None:  # a SELECT 0 inside MULTI may never run
            self._wants_other_database = False

    def name_of(self, key: bytes) -> str:
        """The name of the key's sketch, if the caller may use that key."""
        if len(key) > self._most_key_bytes and not is_name(key):
            raise TooLargeError(
                f"the key has {len(key):,} bytes, and the server's max_key_bytes is "
                f"{self._most_key_bytes:,}"
            )
        name, grant = name_of(key), self.caller.grant
        if grant.prefix:
            grant.require_name(name)
        return name


def _unknown(run: Run) -> ReplyError:
    verb, *arguments = commands_of(run.data)[0]
    start = "".join([f"'{shown(each)}' " for each in arguments[:8]])[:256]
    hint = next(text for family, text in _HINTS.items() if run.verb.startswith(family))
    return ReplyError(
        f"ERR unknown command '{shown(verb)}', with args beginning with: {start}({hint})"
    )
