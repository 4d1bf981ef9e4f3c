"""Lets buffers deliver before SIGTERM or SIGHUP kills the process, which runs no exit hook then.

Our handler stands in only for the default action, and ends by taking it. A signal that the program
handles or ignores is left alone. Servers such as uvicorn handle one, put the default back, and
raise it again. So `signal.signal` and `signal.getsignal` are wrapped: to the program, our handler
is `SIG_DFL`, both when it sets that and when it asks.
"""

import _thread
import ctypes
import faulthandler
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from functools import cache, partial, wraps
from types import FrameType
from typing import Any, NamedTuple

from sketchcore.client import forking

_SIGNALS = (signal.SIGTERM, signal.SIGHUP) if os.name == "posix" else ()
_MOST_DELAY_SECONDS = 5.0  # for the main thread to reach a place where it can stand still
_REPEAT_SECONDS = 0.05
_LOGGING_SECONDS = 1.0

_set_handler, _get_handler = signal.signal, signal.getsignal


class LastTask(NamedTuple):
    run: Callable[[], None]
    timeout: float
    needs_this_thread: Callable[[], bool]


class _SignalState:
    """What this process knows of signals. A forked child starts with a new state."""

    def __init__(self) -> None:
        self.tasks: Callable[[], list[LastTask]] | None = None
        self.signalled_at: float | None = None
        self.dying_pid: int | None = None
        self.pipes: dict[int, int] = {}  # by signal, where `_watch_from_thread` hears of it


_state = _SignalState()
_before_fork = threading.local()


def guard(tasks: Callable[[], list[LastTask]] | None) -> None:
    """Run these before a signal kills the process. With None, leave signals as they were."""
    # uWSGI handles signals in C, and the system gives process 1 no default action.
    if not _SIGNALS or forking.is_uwsgi() or os.getpid() == 1:
        return
    _state.tasks = tasks
    if tasks:
        _wrap_signal_module()
    for number in _SIGNALS:
        if tasks is None and _get_handler(number) is _on_signal:
            with suppress(ValueError):  # on another thread; the handler will find nothing to do
                _set_handler(number, signal.SIG_DFL)
        elif tasks and _has_default_action(number):
            try:
                _set_handler(number, _on_signal)
            except ValueError:
                _watch_from_thread(number)


def wait_if_dying() -> None:
    while _state.dying_pid == os.getpid():
        time.sleep(1)


def _has_default_action(number: int) -> bool:
    """Python does not know of a handler that an extension has set in C."""
    ask = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.c_int)(("PyOS_getsig", ctypes.pythonapi))
    return _get_handler(number) is signal.SIG_DFL and not ask(number)


@cache
def _wrap_signal_module() -> None:
    set_handler, get_handler = signal.signal, signal.getsignal

    def as_seen(handler: Any) -> Any:
        return signal.SIG_DFL if handler is _on_signal else handler

    @wraps(set_handler)
    def set_ours_for_default(signalnum: int, handler: Any) -> Any:
        is_ours = _state.tasks and signalnum in _SIGNALS and handler == signal.SIG_DFL
        return as_seen(set_handler(signalnum, _on_signal if is_ours else handler))

    signal.signal = set_ours_for_default
    signal.getsignal = wraps(get_handler)(lambda signalnum: as_seen(get_handler(signalnum)))
    os.register_at_fork(before=_hold, after_in_parent=_release, after_in_child=_start_in_child)


def _on_signal(number: int, frame: FrameType | None) -> None:
    """Deliver, and then die of the signal.

    If the interrupted code holds a lock that delivery needs, it first runs on until it lets go.
    """
    state = _state
    if state.dying_pid == os.getpid():
        return
    is_first = state.signalled_at is None
    state.signalled_at = state.signalled_at or time.monotonic()
    tasks = state.tasks() if state.tasks else []
    is_needed = any(task.needs_this_thread() or _is_logging(frame) for task in tasks)
    if not is_needed or time.monotonic() > state.signalled_at + _MOST_DELAY_SECONDS:
        try:
            _run_last_tasks()
        finally:  # even after Ctrl-C
            _set_handler(number, signal.SIG_DFL)
            os.kill(os.getpid(), number)
    elif is_first:
        # Look again at each call and return, and also while the thread waits in one call.
        sys.setprofile(lambda now, *_: _on_signal(number, now) if _state is state else None)
        _start(lambda: _repeat(number))


def _is_logging(frame: FrameType | None) -> bool:
    """Whether the interrupted code may hold a lock of `logging`, which senders and httpx need."""
    while frame and frame.f_globals.get("__name__") != "logging":
        frame = frame.f_back
    return frame is not None


def _repeat(number: int) -> None:
    forking.leave_signals_to_other_threads()
    while True:
        time.sleep(_REPEAT_SECONDS)
        os.kill(os.getpid(), number)


def _run_last_tasks() -> None:
    """Each task gets a thread, so that one which is stuck cannot keep the process alive."""
    _state.dying_pid = os.getpid()
    tasks, running = _state.tasks() if _state.tasks else [], set()

    def run(task: LastTask) -> None:
        try:
            task.run()
        finally:
            running.discard(task)

    deadline = time.monotonic() + max([task.timeout for task in tasks], default=0)
    for task in tasks:
        running.add(task)
        if not _start(partial(run, task)):
            run(task)
    while running and time.monotonic() < deadline + _LOGGING_SECONDS:
        time.sleep(0.002)


def _start(work: Callable[[], None]) -> bool:
    """Start a thread without `threading`, since the interrupted code may hold its locks."""
    try:
        _thread.start_new_thread(work, ())
    except RuntimeError:  # Python is exiting, or the system has no more threads
        return False
    return True


def _watch_from_thread(number: int) -> None:
    """Only the main thread may set a handler, but any may have faulthandler write to a pipe."""
    if number in _state.pipes:
        return
    reading, _state.pipes[number] = os.pipe()

    def watch() -> None:
        forking.leave_signals_to_other_threads()
        os.read(reading, 1)
        _run_last_tasks()
        faulthandler.unregister(number)
        os.kill(os.getpid(), number)

    if _start(watch):
        faulthandler.register(number, _state.pipes[number], all_threads=False)


def _hold() -> None:
    """Python forgets a signal that reaches its handler while a new child is still starting."""
    _before_fork.mask = signal.pthread_sigmask(signal.SIG_BLOCK, _SIGNALS)


def _release() -> None:
    if (mask := vars(_before_fork).pop("mask", None)) is not None:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _start_in_child() -> None:
    global _state
    pipes, _state = _state.pipes, _SignalState()
    for number in pipes:
        if _get_handler(number) is signal.SIG_DFL:
            faulthandler.unregister(number)
    guard(None)
    _release()
