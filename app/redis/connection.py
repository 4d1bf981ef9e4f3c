"""One client's socket: its commands in order, one job at a time."""

import asyncio
from collections.abc import Awaitable
from inspect import isawaitable
from time import perf_counter

from app.errors import OverloadedError
from app.redis.inbox import SLICE_BYTES, TURN_SECONDS
from app.redis.jobs import Call
from app.redis.limited import LimitedConnection
from app.redis.parser import Run, commands_of
from app.redis.replies import encode, encode_error
from app.redis.session import Queue, singly
from app.redis.surroundings import Surroundings
from app.redis.table import Command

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
