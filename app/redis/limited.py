"""The limits on a connection's memory and time, and how it ends."""

import asyncio
from abc import ABC, abstractmethod
from typing import cast

from app.errors import OverloadedError, bare
from app.redis.inbox import Inbox
from app.redis.replies import CommandError, encode_error
from app.redis.session import Session
from app.redis.surroundings import Surroundings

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
