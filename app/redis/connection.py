"""One client's socket: its commands in order, and the limits on its memory and time.

A connection has at most one job under way, which keeps its commands in order. What arrives
meanwhile waits in its inbox, and becomes its next job. The memory that a connection holds between
jobs is charged to the tenant that it has signed in as.
"""

import asyncio
import math
from collections import deque
from collections.abc import Awaitable
from functools import partial
from inspect import isawaitable
from time import perf_counter
from typing import cast

from app.errors import OverloadedError, bare
from app.kernels.layout import Run
from app.redis.jobs import CheckedRun
from app.redis.parser import Parser, ProtocolError, commands_of, one_by_one
from app.redis.replies import ReplyError, encode, encode_error
from app.redis.session import MultiQueue, PortState, RedisSession
from app.redis.table import Command
from app.service.connections import Connections
from app.service.gate import is_loopback
from app.service.pace import LEAST_BYTES_A_SECOND, ReadingPace
from app.settings import Settings
from sketchcore import TooLargeError

# How long one connection may work before the event loop serves the others.
_TIME_SLICE_SECONDS = 0.002
# How much is parsed between two looks at the clock.
_PIECE_BYTES = 2**13
# Parsing pauses once so much waits, since that is enough for a job.
_ENOUGH_RUNS, _ENOUGH_BYTES = 1024, 2**18
_MOST_RUNS_A_JOB = 2048
_BYTES_A_RUN = 250  # the memory of a run's Python objects

# The limits before AUTH: on one command, and on all commands together.
_FIRST_WORDS, _FIRST_BYTES = 10, 4096
_COMMANDS_BEFORE_AUTH, _BYTES_BEFORE_AUTH = 100, 2**14

_LEAST_UNREAD_BYTES = 2**20  # of replies, which a client may always leave unread
_LINGER_SECONDS = 2
# A client that has gone looks like one that has only stopped sending, until it is written to.
_HALF_CLOSED_SECONDS = 1


class _Inbox:
    """What a client has sent and no job has yet taken. It is parsed a time slice at a time."""

    def __init__(self) -> None:
        self.parser = Parser(_FIRST_WORDS, _FIRST_BYTES)
        self.runs: deque[Run] = deque()
        self.backlog = bytearray()  # not yet parsed
        self._parsed_bytes = 0  # since `runs` was last empty
        self._commands_left, self._bytes_left = _COMMANDS_BEFORE_AUTH, _BYTES_BEFORE_AUTH

    def check_start(self, data: bytes) -> None:
        """Refuse a stream that starts with a control character, as TLS and STUN do.

        A web page can put lines of its own into such a handshake, which would run as commands.
        """
        is_first = self._bytes_left == _BYTES_BEFORE_AUTH
        if is_first and data[:1] < b" " and not data[:1].isspace():
            self.parser.error = ProtocolError(
                "that is not a command; if it is TLS, give the server --tls-cert"
            )

    def add_before_auth(self, data: bytes) -> bytes:
        """Parse at most one command, which may lift the limits. Returns the bytes after it."""
        parser = self.parser
        if not (self._commands_left and self._bytes_left):
            parser.error = ProtocolError("too much was sent before AUTH")
            return b""
        allowed = data[: self._bytes_left]
        runs, rest = parser.feed_one(allowed)
        self.runs += runs
        taken = len(allowed) - len(rest)
        self._commands_left -= len(runs)
        self._bytes_left -= taken
        if parser.error:
            parser.error = ProtocolError(f"{parser.error} (before AUTH)")
        return data[taken:]

    def lift_limits(self, settings: Settings) -> None:
        self.parser.most_words = 2 + 2 * max(settings.max_keys, _FIRST_WORDS)
        self.parser.most_bytes = max(settings.max_body_bytes, _FIRST_BYTES)

    def add(self, data: bytes) -> None:
        if self.runs or self.backlog or len(data) > _PIECE_BYTES:
            self.backlog += data
        else:
            self._parsed_bytes = self.parser.held + len(data)
            self.runs += self.parser.feed(data)

    def parse_backlog(self) -> None:
        parser, runs, backlog = self.parser, self.runs, self.backlog
        if not runs:
            self._parsed_bytes = 0
        deadline = perf_counter() + _TIME_SLICE_SECONDS
        while backlog and len(runs) < _ENOUGH_RUNS and self._parsed_bytes < _ENOUGH_BYTES:
            piece, held = bytes(backlog[:_PIECE_BYTES]), parser.held
            del backlog[:_PIECE_BYTES]
            runs += parser.feed(piece)
            self._parsed_bytes += held + len(piece) - parser.held
            if perf_counter() > deadline:
                break

    def clear(self) -> None:
        self.runs.clear()
        self.backlog.clear()
        self.parser = Parser(_FIRST_WORDS, _FIRST_BYTES)

    @property
    def is_full(self) -> bool:
        return len(self.backlog) > _ENOUGH_BYTES

    @property
    def nbytes(self) -> int:
        parsed = self._parsed_bytes + _BYTES_A_RUN * len(self.runs) if self.runs else 0
        return self.parser.held + len(self.backlog) + parsed


class RedisConnection(asyncio.Protocol):
    def __init__(self, port: PortState, connections: Connections["RedisConnection"]) -> None:
        """It is a member of `connections` from when it is admitted until it is lost."""
        self._port, self._connections = port, connections
        self._settings, self._admission = port.gate.settings, port.gate.admission
        self._session = RedisSession(port, self.has_gone)
        self._tenant = self._job_tenant = self._session.caller.tenant
        self._inbox = _Inbox()
        self._task: asyncio.Task[None] | None = None  # kept, since the loop holds tasks weakly

        # These two count against max_pending_bytes.
        self._held_bytes = 0  # the inbox, a MULTI's commands, and unread replies
        self._job_bytes: int | None = None  # None unless a job is under way
        # The timeouts run from these two. Sending a reply restarts both.
        self._heard_at = port.now
        self._command_began_at = port.now

        self._gone_at = math.inf  # when its reads are stopped

        self._is_new = True  # it has never signed in, so it has the limits before AUTH
        self._is_busy = False  # nothing more may start until `send` is called
        self._is_paused = False  # the socket is not being read, because the inbox is full
        self._is_backed_up = False  # the client is not reading its replies
        self._is_ending = False  # no more commands are accepted
        self._is_closed = False
        self._may_be_sending = False  # more bytes may be on their way as we close
        self._has_sent_all = False  # the client has closed its sending side
        self._last_error: Exception | None = None  # sent just before closing

    # What asyncio calls.

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        self._pace = ReadingPace(self.transport, self._settings.client_timeout, self._port.now)
        if refusal := self._take_place():
            # Unlike `end(refusal)`, this closes without lingering, since no limit counts it.
            self._last_error = refusal
            self.end()

    def _take_place(self) -> ReplyError | None:
        """Join the port's connections, or say why not."""
        peer = self.transport.get_extra_info("peername")
        self._session.peer = peer[0] if peer else "a socket"
        is_open = self._port.gate.tokens or self._settings.allow_unauthenticated
        if not (is_open or (peer and is_loopback(peer[0]))):
            return ReplyError(
                "DENIED without a token this server answers only on loopback; "
                "set SKETCHD_TOKEN, or SKETCHD_ALLOW_UNAUTHENTICATED=true"
            )
        if not self._connections.add(self):
            return ReplyError("ERR max number of clients reached")
        return None

    def data_received(self, data: bytes) -> None:
        inbox, session = self._inbox, self._session
        # Most clients send one command and wait. If nothing is ahead of it, it skips the inbox.
        must_wait = self._is_busy or self._held_bytes or self._is_backed_up or session.queue
        if not (must_wait or self._is_new or self._is_ending or len(data) > _PIECE_BYTES):
            checked = (run := inbox.parser.lone_run(data)) and session.check(run)
            if type(checked) is CheckedRun:
                return self._start_shared(checked)
        if self._is_new:
            data = self._until_signed_in(data)
        if self._is_ending:
            self._may_be_sending = True
            return
        self._heard_at = self._port.now
        if not inbox.parser.held:
            self._command_began_at = self._heard_at
        inbox.add(data)
        self._advance()

    def eof_received(self) -> bool:
        """A client that has closed only its sending side still waits for its replies."""
        if self._is_closed:
            return False
        self._is_ending = self._has_sent_all = True
        self._gone_at = min(self._gone_at, self._port.now + _HALF_CLOSED_SECONDS)
        self._advance()
        return self._settings.tls_cert is None  # asyncio's TLS cannot stay half open

    def pause_writing(self) -> None:
        self._is_backed_up = True

    def resume_writing(self) -> None:
        self._is_backed_up = False
        self._heard_at = self._command_began_at = self._port.now
        self._port.loop.call_soon(self._advance)  # asyncio may call this from inside a write

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_closed, self._gone_at = True, -math.inf
        self._take_no_more()
        self._admission.add(self._tenant, -self._held_bytes)
        self._held_bytes = 0
        self._connections.discard(self)
        self._session.has_gone = lambda: True  # The bound method would make a cycle.

    # What the port and its jobs call.

    def cut_off(self) -> None:
        self.transport.abort()

    def follow_tokens(self) -> None:
        session, before = self._session, self._session.caller.grant
        if (grant := self._port.gate.tokens.renewed(before)) is None:
            self._gone_at = -math.inf
            if self.transport.get_write_buffer_size():
                return self.cut_off()
            return self.end(ReplyError("NOAUTH this connection's token has been revoked"))
        if session.queue and not grant.covers(before):
            session.queue.abort()  # Its commands were checked as they came.
        session.set_caller(grant, session.caller.protocol)
        try:
            self._follow_caller()
        except ReplyError as refusal:
            self._last_error = bare(refusal)
        self._advance()

    def has_gone(self) -> bool:
        return self._port.now > self._gone_at

    # Running commands.

    def _until_signed_in(self, data: bytes) -> bytes:
        """Run commands one by one until one signs in. Returns the bytes after that one."""
        inbox, session = self._inbox, self._session
        inbox.check_start(data)
        while data and not (session.is_signed_in or self._is_ending or inbox.parser.error):
            data = inbox.add_before_auth(data)
            self._advance()
        if session.is_signed_in:
            self._is_new = False
            inbox.lift_limits(self._settings)
        return data

    def _advance(self) -> None:
        """Start what waits in the inbox, close if this is the end, and charge for what is left."""
        inbox = self._inbox
        if not (self._is_busy or (self._is_backed_up and self._has_too_much_unread())):
            if self._is_new or not self._port.slices.must_wait(self._tenant):
                if inbox.backlog:
                    inbox.parse_backlog()
                if inbox.runs:
                    self._take_waiting()
            if not self._is_busy and (inbox.runs or inbox.backlog):
                self._is_busy = True  # its time slice is over, so it goes on after the others
                self._port.slices.wait(self._tenant, partial(self.send, b""))
        is_waiting = inbox.runs or inbox.backlog
        if (self._is_ending or inbox.parser.error) and not (self._is_busy or is_waiting):
            self._close()
        is_holding = inbox.parser.held or self._is_backed_up or self._session.queue
        if is_waiting or is_holding or self._held_bytes:
            self._charge_memory()

    def _take_waiting(self) -> None:
        """Reply to the first runs if they need no job, and start a job with those that follow."""
        session, waiting = self._session, self._inbox.runs
        for_job: list[CheckedRun] = []
        replies: list[bytes] = []
        deadline = 0.0
        while waiting and len(for_job) < _MOST_RUNS_A_JOB:
            run = waiting.popleft()
            outcome = session.check(run)
            if type(outcome) is CheckedRun and session.queue is None:
                for_job.append(outcome)
            elif outcome is None:
                waiting.extendleft(reversed(one_by_one(run)))
            elif for_job:  # the job's replies must go out before this run's
                waiting.appendleft(run)
                break
            else:
                deadline = deadline or perf_counter() + _TIME_SLICE_SECONDS
                replies.append(self._without_job(outcome, run))
                if self._is_busy or perf_counter() > deadline:
                    break
        if replies and not self.transport.is_closing():
            self._command_began_at = self._port.now
            self.transport.write(b"".join(replies))
        if for_job:
            self._start_job(for_job)

    def _without_job(self, outcome: CheckedRun | Command | Exception, run: Run) -> bytes:
        """Refuse the run, do it on the session, or queue it for EXEC. Returns its replies."""
        session, queue = self._session, self._session.queue
        if isinstance(outcome, Exception):
            return session.refuse(run, outcome, queue)
        try:
            if isinstance(outcome, Command):
                queue = None  # the error of a nested MULTI does not abort the first one
                return self._on_session(outcome, run)
            assert queue
            queue.add(outcome, self._settings)
            return b"+QUEUED\r\n" * run.commands
        except Exception as error:
            return session.refuse(run, error, queue)

    def _on_session(self, command: Command, run: Run) -> bytes:
        """The reply, or nothing if it comes later, as those of EXEC and async commands do."""
        session = self._session
        assert command.run
        reply = command.run(session, *commands_of(run.data)[0][1:])
        self._follow_caller()
        if isawaitable(reply):
            self._is_busy = True
            self._task = self._port.loop.create_task(self._send_when_done(reply, run))
            return b""
        if isinstance(reply, MultiQueue):
            self._start_job(reply.runs, is_exec=True)
        encoded = b"" if self._is_busy else encode(reply, session.caller.protocol)
        session.record(run, is_error=isinstance(reply, Exception))
        if session.is_quitting:
            self._take_no_more()
        return encoded

    def _follow_caller(self) -> None:
        """Move to the session's tenant, which `_advance` then charges for what is held."""
        if self._session.caller.tenant is self._tenant:
            return
        try:
            self._connections.assign(self, self._session.caller.grant.tenant)
        except OverloadedError as refusal:
            self._take_no_more()
            raise ReplyError(f"ERR max number of clients reached: {refusal}") from None
        self._admission.add(self._tenant, -self._held_bytes)
        self._tenant, self._held_bytes = self._session.caller.tenant, 0

    async def _send_when_done(self, reply: Awaitable[object], run: Run) -> None:
        session = self._session
        try:
            value = await reply
            encoded = encode(value, session.caller.protocol)
            session.record(run, is_error=isinstance(value, Exception))
        except Exception as error:
            encoded = session.refuse(run, error)
        self.send(encoded)

    def _start_shared(self, checked: CheckedRun) -> None:
        self._is_busy, size = True, len(checked.run.data)
        try:
            self._admission.enter(self._tenant, size)
        except OverloadedError as refusal:
            return self._refuse_job([checked], refusal, is_exec=False)
        self._job_tenant, self._job_bytes = self._tenant, size
        self._port.dispatcher.share(self._session.caller, checked, self)

    def _start_job(self, runs: list[CheckedRun], is_exec: bool = False) -> None:
        if len(runs) == 1 and not is_exec:
            return self._start_shared(runs[0])
        self._is_busy, size = True, sum([len(each.run.data) for each in runs])
        try:
            self._admission.enter(self._tenant, size)
        except OverloadedError as refusal:
            return self._refuse_job(runs, refusal, is_exec)
        self._job_tenant, self._job_bytes = self._tenant, size
        self._port.dispatcher.pipeline(self._session.caller, runs, self, is_exec)

    def _refuse_job(self, runs: list[CheckedRun], refusal: Exception, is_exec: bool) -> None:
        errors = b"".join([self._session.refuse(each.run, refusal) for each in runs])
        self._port.loop.call_soon(self.send, encode_error(refusal) if is_exec else errors)

    def send(self, replies: bytes) -> None:
        """Send the replies that the connection was busy with, and go on with what waits."""
        if self._job_bytes is not None:
            self._admission.leave(self._job_tenant, self._job_bytes)
            self._job_bytes = None
        self._is_busy = False
        self._heard_at = self._command_began_at = self._port.now
        if not self.transport.is_closing():
            self.transport.write(replies)
            # Everything in the inbox is charged, so the inbox is empty if no bytes are held.
            has_more = self._held_bytes or self._is_backed_up
            if has_more or self._is_ending or self._inbox.parser.error:
                if self._has_sent_all and not self._is_closed:
                    # If it has gone, this reply will show that.
                    self._gone_at = self._port.now + _HALF_CLOSED_SECONDS
                self._advance()

    # Limits on memory and time.

    def _has_too_much_unread(self) -> bool:
        """Some clients send a whole pipeline before they read, so many replies may wait."""
        most = max(self._settings.max_body_bytes, _LEAST_UNREAD_BYTES)
        return self.transport.get_write_buffer_size() > most

    def _charge_memory(self) -> None:
        """Charge for what is held between jobs, and stop reading while the inbox is full."""
        transport, queue = self.transport, self._session.queue
        if transport.is_closing():
            return
        unread = transport.get_write_buffer_size() if self._is_backed_up else 0
        held = self._inbox.nbytes + unread + (queue.nbytes if queue else 0)
        charged = self._held_bytes + (self._job_bytes or 0)
        try:
            self._admission.charge(self._tenant, held - self._held_bytes, charged)
        except (OverloadedError, TooLargeError) as refusal:
            return transport.abort() if unread else self.end(bare(refusal))
        self._held_bytes = held
        if self._inbox.is_full != self._is_paused:
            self._is_paused = not self._is_paused
            (transport.pause_reading if self._is_paused else transport.resume_reading)()

    def check_time(self, now: float) -> None:
        """End the connection if its client is too slow to sign in, send or read, or is idle."""
        if self._pace.is_too_slow(now):
            return self.cut_off()
        inbox, timeout = self._inbox, self._settings.client_timeout
        if self._is_busy or self._is_ending or inbox.runs or inbox.backlog:
            return
        if not self._session.is_signed_in:
            if now > self._session.signed_out_at + timeout:
                self.end(ReplyError(f"NOAUTH no AUTH came within {timeout:g} seconds"))
        elif inbox.parser.held or self._session.queue:
            due_at = self._command_began_at + inbox.parser.held / LEAST_BYTES_A_SECOND
            if now > min(self._heard_at, due_at) + timeout:
                what = "command" if inbox.parser.held else "transaction"
                late = f"ERR the {what} came too slowly for the server's client_timeout"
                self.end(ReplyError(f"{late}, {timeout:g} seconds, and was dropped"))
        elif now > self._heard_at + self._port.idle_seconds:
            self.end()

    # Closing.

    def end(self, error: Exception | None = None) -> None:
        """Close once the job under way is answered. Any error is sent as one last reply."""
        if error:
            self._last_error, self._may_be_sending = error, True
        self._take_no_more()
        self._advance()

    def _take_no_more(self) -> None:
        self._may_be_sending |= self._inbox.nbytes > 0
        self._inbox.clear()
        self._session.queue = None
        self._is_ending = True

    def _close(self) -> None:
        transport, error = self.transport, self._last_error
        if self._is_closed or transport.is_closing():
            return
        self._is_closed = True
        if broken := self._inbox.parser.error:
            error, self._may_be_sending = ReplyError(f"ERR Protocol error: {broken}"), True
        self._take_no_more()
        if error:
            transport.write(encode_error(error))
        if self._may_be_sending and not self._has_sent_all and transport.can_write_eof():
            # Bytes that reach a closed socket reset the connection, and the client could then
            # lose its last replies. So we close our side, and linger before closing the socket.
            transport.write_eof()
            self._port.loop.call_later(_LINGER_SECONDS, transport.close)
        else:
            transport.close()
