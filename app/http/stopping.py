"""Ends the process within a fixed time of a signal, whatever is under way.

Both ports stop taking requests at once, and finish those that they have. Shortly before that time
is up, questions and the writes that have not begun are refused, so that their callers get a 503.
A write, a backup or a sync cannot be stopped half way. If one outlasts the rest, the process exits
as if it had been killed. That loses nothing, since a write is acknowledged only once it is on disk.
"""

import asyncio
import atexit
import logging
import os
import signal
import socket
import threading
import time
from functools import partial
from queue import SimpleQueue
from types import FrameType

import uvicorn

from app.http.application import Application
from app.service.gate import DRAIN_SECONDS
from app.settings import Settings
from app.sites.site.uplink import LAST_PUSH_SECONDS

log = logging.getLogger("sketchd")

_REFUSING_SECONDS = 1  # the last part of the time for requests
_CLOSING_SECONDS = 4  # for storage
_EXITING_SECONDS = 1  # the last part of that


def seconds_to_stop(settings: Settings) -> float:
    return DRAIN_SECONDS + (LAST_PUSH_SECONDS if settings.upstream else 0) + _CLOSING_SECONDS


class PunctualServer(uvicorn.Server):
    def __init__(self, config: uvicorn.Config) -> None:
        super().__init__(config)
        self._application: Application = config.app  # type: ignore[assignment]
        self._signalled: SimpleQueue[float] = SimpleQueue()  # Its `put` is safe in a handler.
        threading.Thread(target=self._exit_when_overdue, name="deadline", daemon=True).start()

    def handle_exit(self, sig: int, frame: FrameType | None) -> None:
        """Unlike uvicorn's own, it does not raise the signal again, so a stop exits with 0."""
        self._signalled.put(time.monotonic())
        self.force_exit = self.force_exit or (self.should_exit and sig == signal.SIGINT)
        self.should_exit = True

    def _exit_when_overdue(self) -> None:
        seconds = seconds_to_stop(self._application.settings)
        exit_at = self._signalled.get() + seconds - _EXITING_SECONDS
        time.sleep(max(exit_at - time.monotonic(), 0))
        tell = partial(log.warning, "cutting work off to exit; every acknowledged write is on disk")
        # The exit functions remove an unfinished backup. Either step may block, on a log that
        # nobody reads or on a stalled disk, and that must not keep the process.
        for step in (tell, atexit._run_exitfuncs):
            (thread := threading.Thread(target=step, daemon=True)).start()
            thread.join(_EXITING_SECONDS / 3)
        os._exit(0)

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self._application.close_other_ports()
        refusing = asyncio.create_task(self._refuse_what_is_left())
        try:
            await super().shutdown(sockets)
        finally:
            refusing.cancel()

    async def _refuse_what_is_left(self) -> None:
        await asyncio.sleep(DRAIN_SECONDS - _REFUSING_SECONDS)
        while True:  # A request whose body was slow may only now reach the ledger.
            self._application.server.ledger.refuse_tenants()
            await asyncio.sleep(0.05)
