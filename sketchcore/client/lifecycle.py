"""The base class of buffers. It keeps their counts safe across forks, signals and exits."""

from __future__ import annotations

import asyncio
import os
import weakref
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from multiprocessing import util
from typing import Any, Self, TypedDict

from sketchcore.client import forking, signals
from sketchcore.client.connection import LoopTransport
from sketchcore.client.errors import ClosedError, UndeliveredError
from sketchcore.client.exchange import checked_name
from sketchcore.client.holder import Holder
from sketchcore.client.results import BufferStats
from sketchcore.client.sender import Sender, log
from sketchcore.errors import InputError


class BufferOptions(TypedDict, total=False):
    interval: float  # seconds between increments
    timeout: float  # how long flushing and closing wait for the server
    max_key_bytes: int


class Buffer(Holder[Any]):
    def __init__(
        self,
        sending_client: Any,
        name: str,
        counted_in: Mapping[str, Any],
        may_create: bool,
        *,
        interval: float = 1.0,
        timeout: float = 10.0,
        max_key_bytes: int = 8192,
    ) -> None:
        options = {"interval": interval, "timeout": timeout, "max_key_bytes": max_key_bytes}
        for option, value in options.items():
            if not isinstance(value, int | float) or not 0 < value < 1e9:
                raise InputError(f"{option} is a positive number under 10^9, not {value!r}")
        self._count_in(counted_in, max_key_bytes)
        super().__init__()
        self.name = checked_name(name)
        self._sending_client, self._interval, self._timeout = sending_client, interval, timeout
        self._sender = self._new_sender(may_create)
        self._at_exit: Any = None
        self._is_in_use, self._is_first_batch = False, True
        # Only uWSGI's loading process sets a claim. The worker that takes it delivers what was
        # counted before the fork.
        self._claim: forking.Claim | None = None
        self._enter_process()
        _BUFFERS.add(weakref.ref(self, _BUFFERS.discard))
        # A new multiprocessing child forgets the exit hooks that its imports have set.
        util.register_after_fork(self, Buffer._hook_exit)
        _review_signals()

    @property
    def stats(self) -> BufferStats:
        self._notice_fork()
        return self._sender.stats()

    @abstractmethod
    def _new_sender(self, may_create: bool) -> Sender[Any]: ...

    def _counted(self) -> None:
        # Where threads stall, delivery waits for the end of a request, and none may have come yet.
        if self._is_first_batch:
            self._is_first_batch = False
            self._let_sender_run()

    def _let_sender_run(self) -> None:
        if self._sender.thread and forking.threads_stall():
            self._sender.attempt()

    def _send_soon(self) -> None:
        self._sender.hurry()

    def _ensure_sending(self) -> None:
        if self._sender.thread is None and self._claim is None:
            self._sender.start()
        if not self._is_in_use:
            self._is_in_use = True
            self._hook_exit()

    def _hook_exit(self) -> None:
        # Unlike atexit, this also runs in multiprocessing's children, which end by os._exit.
        if self._is_in_use:
            self._at_exit = util.Finalize(None, self._close_at_exit, exitpriority=100)
            _review_signals()

    def _enter_process(self) -> None:
        """Set the buffer up for this process, at first use and after each fork.

        A child starts empty, since its parent delivers what was pending. The exception is the uWSGI
        worker that takes the claim.
        """
        signals.wait_if_dying()
        with forking.lock_of_this_process():
            if self._pid == os.getpid():
                return
            claim, self._claim = self._claim, None
            if not (claim and claim.take()):
                self._start_empty()
                may_create = self._sender.may_create
                self._sender = self._new_sender(may_create)
                self._at_exit, self._is_in_use, self._is_first_batch = None, False, True
            if forking.is_uwsgi_loader():
                # `_pid` stays unset, so each use comes here and finds if a worker has claimed.
                self._claim = forking.Claim()
                return
            if self._is_in_use and not self._is_closed:
                self._sender.start()
                self._hook_exit()
            self._pid = os.getpid()

    @contextmanager
    def _sending(self) -> Iterator[Sender[Any]]:
        """uWSGI's loading process may keep no thread, so there the sender runs only meanwhile."""
        is_lent = self._claim is not None and self._is_in_use
        if is_lent:
            self._sender.start()
        try:
            yield self._sender
        finally:
            if is_lent:
                self._sender.park()

    def _flush(self, timeout: float | None) -> None:
        self._notice_fork()
        if self._is_closed and self._sender.thread is None:
            raise ClosedError("this buffer is closed")
        with self._sending() as sender:
            sender.flush(self._timeout if timeout is None else timeout)

    def _close(self, timeout: float | None) -> None:
        self._notice_fork()
        if self._stop_counting():
            if self._at_exit:
                self._at_exit.cancel()
            try:
                with self._sending() as sender:
                    sender.close(self._timeout if timeout is None else timeout)
            finally:
                _review_signals()

    def _close_at_exit(self) -> None:
        try:
            self._close(None)
        except UndeliveredError as error:
            log.error("%s", error)

    def _needs_this_thread(self) -> bool:
        """Whether the sender could not deliver if this thread stood still where it is."""
        if self._lock._is_owned() or self._sender._changed._is_owned():  # type: ignore[attr-defined]
            return True
        if not isinstance(self._sending_client._transport, LoopTransport):
            return False
        self._sender.hurry()
        stats = self._sender.stats()
        return stats.pending > 0 and stats.error is None

    def _deliver_before_dying(self) -> None:
        # Other threads now wait in `_enter_process`. Closing would raise an error in them instead.
        self._pid = 0
        if self._unforked:
            self._unforked[0] = 0
        try:
            self._sender.finish(self._timeout)
        except UndeliveredError as error:
            log.error("%s", error)


class BlockingBuffer(Buffer):
    def flush(self, timeout: float | None = None) -> None:
        """Wait until the server has all that was counted before this call.

        UndeliveredError hands over counts that were set aside. After any other error, the buffer
        keeps its counts and goes on trying.
        """
        self._flush(timeout)

    def close(self, timeout: float | None = None) -> None:
        """Deliver what is left, or raise UndeliveredError with it."""
        self._close(timeout)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, _type: object, leaving: BaseException | None, _trace: object) -> None:
        with _yielding_to(leaving):
            self.close()


class AwaitingBuffer(Buffer):
    async def flush(self, timeout: float | None = None) -> None:
        """As `BlockingBuffer.flush`."""
        await asyncio.to_thread(self._flush, timeout)

    async def aclose(self, timeout: float | None = None) -> None:
        """As `BlockingBuffer.close`. If it is cancelled, closing goes on, and logs what is left."""
        closing = asyncio.get_running_loop().run_in_executor(None, self._close, timeout)
        try:
            await asyncio.shield(closing)
        except asyncio.CancelledError:
            closing.add_done_callback(_log_failure)
            raise

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, _type: object, leaving: BaseException | None, _trace: object) -> None:
        with _yielding_to(leaving):
            await self.aclose()


def _log_failure(closing: asyncio.Future[None]) -> None:
    if not closing.cancelled() and closing.exception():
        log.error("%s", closing.exception())


@contextmanager
def _yielding_to(leaving: BaseException | None) -> Iterator[None]:
    """Log an UndeliveredError that would otherwise replace an exit, interrupt or cancellation."""
    try:
        yield
    except UndeliveredError as error:
        if leaving is None or isinstance(leaving, Exception):
            raise
        log.error("%s", error)


# Not a WeakSet, which cannot be listed while another thread adds to it.
_BUFFERS: set[weakref.ref[Buffer]] = set()


def _all_buffers() -> list[Buffer]:
    return [buffer for each in _BUFFERS.copy() if (buffer := each()) is not None]


def _open_buffers() -> list[Buffer]:
    """The buffers that count in this process, and have not finished closing."""
    pid = os.getpid()
    return [each for each in _all_buffers() if each._pid == pid and not each._sender.is_stopped]


def _review_signals() -> None:
    signals.guard(_last_tasks if _open_buffers() else None)


def _last_tasks() -> list[signals.LastTask]:
    return [
        signals.LastTask(each._deliver_before_dying, each._timeout, each._needs_this_thread)
        for each in _open_buffers()
    ]


def _after_fork() -> None:
    for buffer in _all_buffers():
        buffer._pid = 0  # a descendant can be given the id of a process that has ended


def _catch_up() -> None:
    for buffer in _all_buffers():
        buffer._notice_fork()
        buffer._let_sender_run()


def _attempt_all() -> None:
    for buffer in _all_buffers():
        buffer._notice_fork()
        buffer._sender.attempt()


def _before_uwsgi_exits() -> None:
    """The master runs no exit hook, so this is the last chance to claim what it counted."""
    for buffer in _all_buffers():
        buffer._notice_fork()
        # A loader needs a new thread to deliver, and Python 3.12 starts none in its own hooks.
        if forking.is_uwsgi_loader() or forking.skips_atexit():
            buffer._close_at_exit()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
forking.add_uwsgi_hook("post_fork_hook", _catch_up)
forking.add_uwsgi_hook("atexit", _before_uwsgi_exits)
forking.after_requests_that_may_be_last(_attempt_all)
if forking.threads_stall():
    forking.add_uwsgi_hook("after_req_hook", _catch_up)
