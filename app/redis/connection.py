"""One client's socket: its commands in order, one job at a time."""

import asyncio
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Awaitable
from inspect import isawaitable
from time import perf_counter
from typing import cast

from app.errors import OverloadedError, bare
from app.redis.jobs import Call
from app.redis.parser import Parser, ProtocolError, Run, commands_of
from app.redis.replies import CommandError, encode, encode_error
from app.redis.session import Queue, Session, Surroundings, singly
from app.redis.table import Command
from app.settings import Settings

# How long one connection works before the others get a turn.
TURN_SECONDS = 0.002
# Before AUTH: the limits of one command, and of all together.
_FIRST_WORDS, _FIRST_BYTES = 10, 4096
_COMMANDS_BEFORE_AUTH, _BYTES_BEFORE_AUTH = 100, 2**14
SLICE_BYTES = 2**13
# So much makes a full job.
_ENOUGH_RUNS, _ENOUGH_BYTES = 1024, 2**18
_BYTES_A_RUN = 250  # its objects


class Inbox:
    def __init__(self) -> None:
        self.parser = Parser(_FIRST_WORDS, _FIRST_BYTES)
        self.runs: deque[Run] = deque()
        self.backlog = bytearray()  # not yet parsed
        self._parsed_bytes = 0  # since `runs` was last empty
        self._commands_left, self._bytes_left = _COMMANDS_BEFORE_AUTH, _BYTES_BEFORE_AUTH

    def check_start(self, data: bytes) -> None:
        """A web page can put lines of its own into a browser's TLS or STUN handshake."""
        is_first = self._bytes_left == _BYTES_BEFORE_AUTH
        if is_first and data[:1] < b" " and not data[:1].isspace():
            self.parser.error = ProtocolError(
                "that is not a command; if it is TLS, give the server --tls-cert"
            )

    def add_before_auth(self, data: bytes) -> bytes:
        """Takes at most one command, since it may sign in, and gives what follows it."""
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

    def widen(self, settings: Settings) -> None:
        self.parser.most_words = 2 + 2 * max(settings.max_keys, _FIRST_WORDS)
        self.parser.most_bytes = max(settings.max_body_bytes, _FIRST_BYTES)

    def add(self, data: bytes) -> None:
        if self.runs or self.backlog or len(data) > SLICE_BYTES:
            self.backlog += data
        else:
            self._parsed_bytes = self.parser.held + len(data)
            self.runs += self.parser.feed(data)

    def parse_backlog(self) -> None:
        parser, runs, backlog = self.parser, self.runs, self.backlog
        if not runs:
            self._parsed_bytes = 0
        deadline = perf_counter() + TURN_SECONDS
        while backlog and len(runs) < _ENOUGH_RUNS and self._parsed_bytes < _ENOUGH_BYTES:
            piece, held = bytes(backlog[:SLICE_BYTES]), parser.held
            del backlog[:SLICE_BYTES]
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


_LEAST_UNREAD_BYTES = 2**20
_LEAST_BYTES_A_SECOND = 10_000
_LINGER_SECONDS = 2


class LimitedConnection(asyncio.Protocol, ABC):
    def __init__(self, surroundings: Surroundings) -> None:
        self._surroundings = surroundings
        self._settings = surroundings.gate.settings
        self._admission = surroundings.gate.admission
        self._session = Session(surroundings, next(surroundings.numbers))
        self._inbox = Inbox()
        self._charged = self._job_bytes = 0  # against max_pending_bytes
        self._heard_at = self._owing_since = surroundings.now
        self._is_busy = self._is_paused = self._is_backed_up = False
        self._is_ending = self._is_closed = self._may_be_sending = self._has_sent_all = False
        self._last_error: Exception | None = None

    @abstractmethod
    def _advance(self) -> None:
        """Begin what waits, account for the rest, and close if this is the end."""

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self.transport = cast(asyncio.Transport, transport)
        if refusal := self._surroundings.admit(self):
            self._last_error = refusal  # it does not linger, since it is not counted
            self.end()

    def connection_lost(self, exc: Exception | None) -> None:
        self._is_closed = True
        self._take_no_more()
        self._admission.charge(-self._charged, 0)
        self._charged = 0
        self._surroundings.connections.discard(self)

    def eof_received(self) -> bool:
        """A caller that has closed only its sending side still waits for its replies."""
        if self._is_closed:
            return False
        self._is_ending = self._has_sent_all = True
        self._advance()
        return self._settings.tls_cert is None  # asyncio's TLS cannot stay open

    def pause_writing(self) -> None:
        self._is_backed_up = True

    def resume_writing(self) -> None:
        self._is_backed_up = False
        self._heard_at = self._owing_since = self._surroundings.now
        self._surroundings.loop.call_soon(self._advance)  # not from inside a write

    def end(self, error: Exception | None = None) -> None:
        """Close once the job under way is answered. The error is the next command's reply."""
        if error:
            self._last_error, self._may_be_sending = error, True
        self._take_no_more()
        self._advance()

    def _take_no_more(self) -> None:
        self._may_be_sending |= self._inbox.nbytes > 0
        self._inbox.clear()
        self._session.queue = None
        self._is_ending = True

    def _has_too_much_unread(self) -> bool:
        """Some clients send a whole pipeline before they read, so many replies may wait."""
        most = max(self._settings.max_body_bytes, _LEAST_UNREAD_BYTES)
        return self.transport.get_write_buffer_size() > most

    def _account(self) -> None:
        """Charge what is held between jobs, and stop reading while enough waits."""
        transport, queue = self.transport, self._session.queue
        if transport.is_closing():
            return
        unread = transport.get_write_buffer_size() if self._is_backed_up else 0
        held = self._inbox.nbytes + unread + (queue.nbytes if queue else 0)
        try:
            self._admission.charge(held - self._charged, self._charged + self._job_bytes)
        except OverloadedError as refusal:
            return transport.abort() if unread else self.end(bare(refusal))
        self._charged = held
        if self._inbox.is_full != self._is_paused:
            self._is_paused = not self._is_paused
            (transport.pause_reading if self._is_paused else transport.resume_reading)()

    def check_time(self, now: float) -> None:
        """The system drops a client that does not read: see `bind`."""
        inbox, timeout = self._inbox, self._settings.client_timeout
        if self._is_busy or self._is_ending or inbox.runs or inbox.backlog:
            return
        if not self._session.is_known:
            if now > self._session.unknown_since + timeout:
                self.end(CommandError(f"NOAUTH no AUTH came within {timeout:g} seconds"))
        elif inbox.parser.held or self._session.queue:
            slowest = self._owing_since + inbox.parser.held / _LEAST_BYTES_A_SECOND
            if now > min(self._heard_at, slowest) + timeout:
                what = "command" if inbox.parser.held else "transaction"
                late = f"ERR the {what} came too slowly for the server's client_timeout"
                self.end(CommandError(f"{late}, {timeout:g} seconds, and was dropped"))
        elif now > self._heard_at + self._surroundings.idle_seconds:
            self.end()

    def _close(self) -> None:
        transport, error = self.transport, self._last_error
        if self._is_closed or transport.is_closing():
            return
        self._is_closed = True
        if broken := self._inbox.parser.error:
            error, self._may_be_sending = CommandError(f"ERR Protocol error: {broken}"), True
        self._take_no_more()
        if error:
            transport.write(encode_error(error))
        if self._may_be_sending and not self._has_sent_all and transport.can_write_eof():
            # Closing on bytes still to come would reset it, and the last replies could be lost.
            transport.write_eof()
            self._surroundings.loop.call_later(_LINGER_SECONDS, transport.close)
        else:
            transport.close()


_CALLS_A_JOB = 2048


class Connection(LimitedConnection):
    def __init__(self, surroundings: Surroundings) -> None:
        super().__init__(surroundings)
        self._is_new = True
        self._task: asyncio.Task[None] | None = None

    def data_received(self, data: bytes) -> None:
        inbox, session = self._inbox, self._session
        # Most clients send one command and wait, so it need not queue. What waits is charged.
        is_held_up = self._is_busy or self._charged or self._is_backed_up or session.queue
        if not (is_held_up or self._is_new or self._is_ending or len(data) > SLICE_BYTES):
            call = (run := inbox.parser.lone_run(data)) and session.check(run)
            if type(call) is tuple:
                return self._start([call])
        if self._is_new:
            data = self._until_known(data)
        if self._is_ending:
            self._may_be_sending = True
            return
        self._heard_at = self._surroundings.now
        if not inbox.parser.held:
            self._owing_since = self._heard_at
        inbox.add(data)
        self._advance()

    def _until_known(self, data: bytes) -> bytes:
        """Takes commands singly until one signs in, and gives what follows it."""
        inbox, session = self._inbox, self._session
        inbox.check_start(data)
        while data and not (session.is_known or self._is_ending or inbox.parser.error):
            data = inbox.add_before_auth(data)
            self._advance()
        if session.is_known:
            self._is_new = False
            inbox.widen(self._settings)
        return data

    def _advance(self) -> None:
        inbox = self._inbox
        if not (self._is_busy or (self._is_backed_up and self._has_too_much_unread())):
            if inbox.backlog:
                inbox.parse_backlog()
            if inbox.runs:
                self._take_waiting()
            if not self._is_busy and (inbox.runs or inbox.backlog):
                self._is_busy = True  # while the others have a turn
                self._surroundings.loop.call_soon(self._send, b"")
        is_waiting = inbox.runs or inbox.backlog
        if (self._is_ending or inbox.parser.error) and not (self._is_busy or is_waiting):
            self._close()
        is_holding = inbox.parser.held or self._is_backed_up or self._session.queue
        if is_waiting or is_holding or self._charged:
            self._account()

    def _take_waiting(self) -> None:
        """Answer what needs no job, and then start one with the calls that follow."""
        session, waiting = self._session, self._inbox.runs
        calls: list[Call] = []
        replies: list[bytes] = []
        deadline = 0.0
        while waiting and len(calls) < _CALLS_A_JOB:
            run = waiting.popleft()
            outcome = session.check(run)
            if type(outcome) is tuple and session.queue is None:
                calls.append(outcome)
            elif outcome is None:
                waiting.extendleft(reversed(singly(run)))
            elif calls:  # which are answered first
                waiting.appendleft(run)
                break
            else:
                deadline = deadline or perf_counter() + TURN_SECONDS
                replies.append(self._at_once(outcome, run))
                if self._is_busy or perf_counter() > deadline:
                    break
        if replies and not self.transport.is_closing():
            self._owing_since = self._surroundings.now
            self.transport.write(b"".join(replies))
        if calls:
            self._start(calls)

    def _at_once(self, outcome: Call | Command | Exception, run: Run) -> bytes:
        """The replies, or nothing if they will come later."""
        session, queue = self._session, self._session.queue
        if isinstance(outcome, Exception):
            return session.refuse(run, outcome, queue)
        try:
            if isinstance(outcome, Command):
                queue = None  # a second MULTI leaves the first as it is
                return self._on_session(outcome, run)
            assert queue
            queue.add(outcome, session.caller)
            return b"+QUEUED\r\n" * run[3]
        except Exception as error:
            return session.refuse(run, error, queue)

    def _on_session(self, command: Command, run: Run) -> bytes:
        session = self._session
        assert command.run
        reply = command.run(session, *commands_of(run[4])[0][1:])
        if isawaitable(reply):
            self._is_busy = True
            self._task = self._surroundings.loop.create_task(self._await(reply, run))
            return b""
        if isinstance(reply, Queue):
            self._start(reply.calls, is_exec=True)
        encoded = b"" if self._is_busy else encode(reply, session.caller.protocol)
        session.record(run, is_error=isinstance(reply, Exception))
        if session.is_quitting:
            self._take_no_more()
        return encoded

    async def _await(self, reply: Awaitable[object], run: Run) -> None:
        session = self._session
        try:
            value = await reply
            encoded = encode(value, session.caller.protocol)
            session.record(run, is_error=isinstance(value, Exception))
        except Exception as error:
            encoded = session.refuse(run, error)
        self._send(encoded)

    def _start(self, calls: list[Call], is_exec: bool = False) -> None:
        admission, dispatcher = self._admission, self._surroundings.dispatcher
        self._is_busy = True
        try:
            admission.enter()
        except OverloadedError as refusal:
            errors = b"".join([self._session.refuse(run, refusal) for _, _, run in calls])
            replies = encode_error(refusal) if is_exec else errors
            self._surroundings.loop.call_soon(self._send, replies)
            return
        if len(calls) == 1 and not is_exec:
            self._job_bytes = len(calls[0][2][4])
            dispatcher.share(self._session.caller, calls[0], self._answer)
        else:
            self._job_bytes = sum([len(run[4]) for _, _, run in calls])
            dispatcher.pipeline(self._session.caller, calls, self._answer, is_exec)
        admission.pending_bytes += self._job_bytes  # they were charged as they came, if many

    def _answer(self, replies: bytes) -> None:
        self._admission.leave(self._job_bytes)
        self._job_bytes = 0
        self._send(replies)

    def _send(self, replies: bytes) -> None:
        self._is_busy = False
        self._heard_at = self._owing_since = self._surroundings.now
        if not self.transport.is_closing():
            self.transport.write(replies)
            # Whatever waits has been charged.
            if self._charged or self._is_backed_up or self._is_ending or self._inbox.parser.error:
                self._advance()
