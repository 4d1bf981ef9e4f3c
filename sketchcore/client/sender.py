"""The sending half of a buffer: a thread that delivers one increment at a time, exactly once.

An increment is frozen with its Idempotency-Key and sent until the server has it. Meanwhile new keys
go into one other sketch, or a few if it has labels, so memory stays fixed through a long outage.
"""

from __future__ import annotations

import copy
import logging
import threading
import time
from abc import ABC, abstractmethod
from collections import deque
from dataclasses import replace
from typing import Generic, Protocol

from sketchcore.client.errors import ClosedError, UnavailableError, UndeliveredError
from sketchcore.client.exchange import PROVES_NOT_APPLIED, back_off
from sketchcore.client.forking import leave_signals_to_other_threads
from sketchcore.client.holder import Holder, IncrementT
from sketchcore.client.results import BufferStats

log = logging.getLogger("sketchcore.client")

KEY_LIFE_SECONDS = 23 * 3600  # the server's 24 hours, less a margin for clocks and slow requests
MAX_SET_ASIDE = 8
_LONGEST_PAUSE_SECONDS = 30.0
_HURRIED_PAUSE_SECONDS = 0.5
_ATTEMPT_SECONDS = 2.0


class Closable(Protocol):
    def close(self) -> None: ...


class Sender(ABC, Generic[IncrementT]):
    entries = "keys"  # what messages call the things counted

    def __init__(
        self,
        collector: Holder[IncrementT],
        client: Closable,
        name: str,
        interval: float,
        may_create: bool,
    ) -> None:
        self._collector: Holder[IncrementT] = collector
        self._client, self._name = client, name
        self._interval = interval
        self.may_create = may_create
        self.thread: threading.Thread | None = None
        # This lock guards the fields below. It is never held during a request, and inserts never
        # take it.
        self._changed = threading.Condition()
        self._current: IncrementT | None = None
        self._is_on_the_wire = False
        self._doubted_at: tuple[float, float] | None = None  # by the wall and the steady clock
        self._set_aside: deque[IncrementT] = deque(maxlen=MAX_SET_ASIDE)
        self._reason = ""
        self._delivered = self._given_up = self._reported = 0
        self._error: Exception | None = None
        # Each flush takes the next number as its ticket. A round of delivery settles the tickets
        # that were taken before it began.
        self._asked = self._completed = self._refused = 0
        self._waiting = 0
        self._is_stopped = self._is_parked = self._is_hurried = False
        self._failed = 0
        self._next_attempt_at = 0.0

    @property
    def is_stopped(self) -> bool:
        return self._is_stopped

    def start(self) -> None:
        thread = threading.Thread(target=self._work, name=f"sketchd-{self._name}", daemon=True)
        thread.start()
        self.thread = thread

    def park(self) -> None:
        """End the thread, but keep the pending counts for a later `start`."""
        with self._changed:
            self._is_parked = True
            self._changed.notify_all()
        if self.thread:
            self.thread.join()
        self.thread, self._is_parked = None, False

    def hurry(self) -> None:
        """Start a round now, unless rounds are failing. Counting calls this, so it cannot wait."""
        if self._error is None:
            self._is_hurried = True
            if self._changed.acquire(blocking=False):
                self._changed.notify_all()
                self._changed.release()

    def attempt(self) -> None:
        """Wait briefly for one round of delivery. While rounds fail, most calls do not wait."""
        began = time.monotonic()
        with self._changed:
            if self._is_stopped or began < self._next_attempt_at or not self.stats().pending:
                return
            self._asked = ticket = self._asked + 1
            self._changed.notify_all()
            self._changed.wait_for(
                lambda: max(self._completed, self._failed) >= ticket, _ATTEMPT_SECONDS
            )
            if self._completed < ticket:
                self._next_attempt_at = began + self._interval + 10 * (time.monotonic() - began)

    def stats(self) -> BufferStats:
        with self._changed:
            accepted, unfoldable = self._collector._tally()
            undelivered = self._given_up + unfoldable
            pending = accepted - self._delivered - undelivered
            return BufferStats(accepted, self._delivered, pending, undelivered, self._error)

    def flush(self, timeout: float) -> None:
        with self._changed:
            if self._is_stopped:
                raise ClosedError("this buffer is closed")
            if self._await_delivery(timeout):
                return self._report()
            if self._error and not isinstance(self._error, UnavailableError):
                raise copy.copy(self._error)
            raise UnavailableError(
                f"{self.stats().pending:,} {self.entries} have not reached {self._name!r} yet: "
                f"{self._why()}"
            ) from self._error

    def close(self, timeout: float) -> None:
        with self._changed:
            try:
                self._await_delivery(timeout)
            finally:
                self._is_stopped = True
                self._changed.notify_all()
                self._give_up_current(self._why())
                for increment in self._collector._take_all():
                    self._give_up(increment, self._why())
                if self.thread is None:
                    self._client.close()
            self._report()

    def finish(self, timeout: float) -> None:
        """As `close`, for a process that is dying, where a call to count may still be under way."""
        deadline = time.monotonic() + timeout
        with self._changed:
            while self.stats().pending and (left := deadline - time.monotonic()) > 0:
                if not self._await_delivery(left):
                    break
            self.close(0)

    def _why(self) -> str:
        return str(self._error or "the server did not answer in time")

    def _await_delivery(self, timeout: float) -> bool:
        if self.thread is None:
            return True
        self._asked += 1
        ticket = self._asked
        self._waiting += 1
        self._changed.notify_all()
        try:
            self._changed.wait_for(
                lambda: self._is_stopped or max(self._completed, self._refused) >= ticket,
                min(timeout, threading.TIMEOUT_MAX),
            )
        finally:
            self._waiting -= 1
        return self._completed >= ticket

    def _report(self) -> None:
        """Raise UndeliveredError with the increments that were given up since the last report."""
        count = self.stats().undelivered - self._reported
        if count:
            increments = tuple(self._set_aside)
            self._set_aside.clear()
            self._reported += count
            reason = self._reason if increments else "the local sketch could not take them"
            message = f"{count:,} {self.entries} were not delivered to {self._name!r}: {reason}"
            raise UndeliveredError(message, count, increments) from self._error

    def _give_up(self, increment: IncrementT | None, reason: str) -> None:
        if increment:
            self._set_aside.append(increment)
            self._given_up += increment.count
            self._reason = reason
            if not self._is_stopped:
                log.warning(
                    "set aside %d %s for %r: %s", increment.count, self.entries, self._name, reason
                )

    def _give_up_current(self, reason: str) -> None:
        if self._current:
            in_doubt = self._is_on_the_wire or self._doubted_at is not None
            self._give_up(replace(self._current, outcome_unknown=in_doubt), reason)
        self._current = self._doubted_at = None

    def _work(self) -> None:
        leave_signals_to_other_threads()
        ticket, failures, pause = 0, 0, self._interval
        try:
            while (begun := self._next_round(ticket, pause)) is not None:
                ticket = begun
                try:
                    # First what is left from an earlier round, and then all that has come since.
                    self._deliver()
                    self._look_at_host()
                    for _ in range(self._collector._takes_needed()):
                        with self._changed:
                            self._current = self._collector._take()
                        self._deliver()
                except Exception as error:
                    pause = self._note_failure(error, ticket, failures)
                    failures += 1
                else:
                    failures, pause = 0, self._interval
                    with self._changed:
                        if not self._is_stopped:
                            self._completed, self._error = ticket, None
                            self._changed.notify_all()
        finally:
            if self._is_stopped:
                self._client.close()

    def _next_round(self, ticket: int, pause: float) -> int | None:
        with self._changed:
            self._changed.wait_for(
                lambda: (
                    self._is_stopped
                    or self._is_parked
                    or self._asked > ticket
                    or (self._is_hurried and self._error is None)
                ),
                pause,
            )
            self._is_hurried = False
            return None if self._is_stopped or self._is_parked else self._asked

    def _note_failure(self, error: Exception, ticket: int, failures: int) -> float:
        """Returns how long to wait."""
        if not failures:
            log.warning("cannot deliver to %r, and will keep trying: %s", self._name, error)
        with self._changed:
            self._error, self._failed = error, ticket
            if not isinstance(error, UnavailableError):
                self._refused = ticket
            self._changed.notify_all()
            longest = _HURRIED_PAUSE_SECONDS if self._waiting else _LONGEST_PAUSE_SECONDS
        asked = min(getattr(error, "retry_after", None) or 0.0, KEY_LIFE_SECONDS / 24)
        return asked + back_off(failures, longest)

    @abstractmethod
    def _deliver(self) -> None:
        """Call `_merge`, and deal with a server that lacks the name, or has it in another form."""

    @abstractmethod
    def _send(self, increment: IncrementT) -> None: ...

    def _look_at_host(self) -> None:
        """Called in each round, before anything new is taken."""

    def _merge(self) -> None:
        began = (time.time(), time.monotonic())
        with self._changed:
            # The steady clock may stand still while a machine sleeps; the wall clock may go back.
            doubted = self._doubted_at
            if doubted and max(began[0] - doubted[0], began[1] - doubted[1]) > KEY_LIFE_SECONDS:
                self._give_up_current(
                    "the server may have them, and it is too late for a safe repeat"
                )
            increment = self._current
            if increment is None:
                return
            self._is_on_the_wire = True
        try:
            self._send(increment)
        except Exception as error:
            with self._changed:
                self._is_on_the_wire = False
                if vars(error).get("code") in PROVES_NOT_APPLIED:
                    self._doubted_at = None
                elif getattr(error, "outcome_unknown", True):
                    self._doubted_at = self._doubted_at or began
            raise
        with self._changed:
            if self._current is increment:  # or else closing has given up on it meanwhile
                self._delivered += increment.count
            self._current = self._doubted_at = None
            self._is_on_the_wire = self.may_create = False
