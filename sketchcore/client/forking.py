"""Lets buffers work under uWSGI, which forks its workers without telling Python.

A worker that is forked while another thread holds or awaits the GIL never runs, so the process
that loads the application may keep no thread. Without `enable-threads`, a worker's threads stand
still between requests.
"""

import itertools
import mmap
import os
import signal
import sys
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

_MADV_WIPEONFORK = 18  # Linux's, which Python does not name
_locks: dict[int, "threading.RLock"] = {}


def _uwsgi() -> Any:
    module = sys.modules.get("uwsgi")
    return module if hasattr(module, "worker_id") else None


def is_uwsgi() -> bool:
    return _uwsgi() is not None


def is_uwsgi_worker() -> bool:
    return bool((uwsgi := _uwsgi()) and uwsgi.worker_id())


def is_uwsgi_loader() -> bool:
    """Whether workers will be forked from this process. Mules and spoolers have no id either."""
    uwsgi = _uwsgi()
    return bool(uwsgi and not uwsgi.worker_id() and uwsgi.masterpid() in (0, os.getpid()))


def threads_stall() -> bool:
    return bool((uwsgi := _uwsgi()) and not uwsgi.has_threads)


def skips_atexit() -> bool:
    return bool((uwsgi := _uwsgi()) and "skip-atexit-teardown" in uwsgi.opt)


def after_requests_that_may_be_last(hook: Callable[[], None]) -> None:
    """A worker with several threads runs no exit hook when it has served its `max-requests`."""
    uwsgi = _uwsgi()
    if not uwsgi or uwsgi.cores == 1:
        return
    given = uwsgi.opt.get("max-requests", b"")
    limit = given[-1] if isinstance(given, list) else given
    served = itertools.count(1)

    def near_the_limit() -> None:
        if next(served) + uwsgi.cores >= int(limit):
            hook()

    if limit.isdigit() and int(limit):
        add_uwsgi_hook("after_req_hook", near_the_limit)


def leave_signals_to_other_threads() -> None:
    """uWSGI's handlers crash on a thread that is not its own."""
    if hasattr(signal, "pthread_sigmask"):
        faults = {signal.SIGSEGV, signal.SIGBUS, signal.SIGFPE, signal.SIGILL, signal.SIGABRT}
        signal.pthread_sigmask(signal.SIG_BLOCK, signal.valid_signals() - faults)


def add_uwsgi_hook(name: str, hook: Callable[[], None]) -> None:
    """uWSGI keeps only one hook of each name, so ours also calls the one that it replaces."""
    if uwsgi := _uwsgi():
        earlier = getattr(uwsgi, name, lambda: None)

        def both() -> None:
            try:
                earlier()
            finally:
                try:
                    hook()
                except KeyboardInterrupt:  # the master's order to stop, which uWSGI would ignore
                    sys.exit()

        setattr(uwsgi, name, both)


def byte_that_forks_clear() -> mmap.mmap | None:
    """A byte that Linux sets to zero in a forked child, or None on other systems.

    Reading it tells of a fork several times faster than `os.getpid` does.
    """
    if sys.platform == "linux":
        with suppress(OSError):
            page = mmap.mmap(-1, 1, mmap.MAP_PRIVATE)
            page.madvise(_MADV_WIPEONFORK)
            return page
    return None


def lock_of_this_process() -> "threading.RLock":
    """Each process has its own lock, since a fork may copy the parent's while it is held."""
    return _locks.setdefault(os.getpid(), threading.RLock())


class Claim:
    """The right to deliver what was counted before a fork. Exactly one process gets it.

    It is one byte in a pipe that they all share, so only the first to read it succeeds.
    """

    def __init__(self) -> None:
        reading, writing = os.pipe()
        os.write(writing, b"1")
        os.close(writing)
        self._pipe = open(reading, "rb", buffering=0)  # noqa: SIM115
        self._maker = os.getpid()

    def take(self) -> bool:
        """Only its maker and uWSGI's workers compete, since other children may be short-lived."""
        with self._pipe:
            return (self._maker == os.getpid() or is_uwsgi_worker()) and bool(self._pipe.read(1))
