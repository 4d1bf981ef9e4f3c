"""The counting half of any buffer, and how its sender takes increments from it."""

import os
import threading
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, Generic, TypeVar

from sketchcore.client.errors import ClosedError
from sketchcore.client.forking import byte_that_forks_clear
from sketchcore.client.results import Increment, StreamIncrement
from sketchcore.windows.spec import to_window

IncrementT = TypeVar("IncrementT", Increment, StreamIncrement)

# A sender can hand back eight increments: these, the one being sent and the one being filled.
MOST_FULL = 6


class Holder(ABC, Generic[IncrementT]):
    """Collects keys or events into increments.

    An entry that is sure to be valid waits in a list, which needs no lock, until it is folded into
    the increment that is being filled. Any other call takes the checked path, under the lock.
    """

    def __init__(self) -> None:
        self._is_closed = False
        self._pid = 0  # the process in which it is ready to count
        self._unforked = byte_that_forks_clear()
        self._start_empty()

    def _start_empty(self) -> None:
        """This also runs in a forked child, where the parent's threads may have left locks held."""
        self._lock = threading.RLock()
        self._full: deque[IncrementT] = deque()  # increments that have no room for more groups
        self._folded = self._unfoldable = self._fold_at = 0

    @abstractmethod
    def _count_in(self, shape: Mapping[str, Any], max_key_bytes: int, /) -> None:
        """Set the spec or the definition that the buffer starts with."""

    @abstractmethod
    def _fold(self) -> None:
        """Move the entries that wait into the increment that is being filled."""

    @abstractmethod
    def _take_filling(self) -> IncrementT | None:
        """Hand over the increment that is being filled, unless it is empty."""

    @abstractmethod
    def _waiting_count(self) -> int: ...

    @abstractmethod
    def _let_none_wait(self) -> None:
        """Make the next call take the checked path."""

    @abstractmethod
    def _counted(self) -> None:
        """This is called after the checked path, with no lock held."""

    @abstractmethod
    def _ensure_sending(self) -> None: ...

    @abstractmethod
    def _send_soon(self) -> None: ...

    @abstractmethod
    def _enter_process(self) -> None: ...

    def _notice_fork(self) -> None:
        """Every use calls this, since a program in C can fork without running Python's hooks."""
        if self._pid != os.getpid():
            self._enter_process()
        if self._pid and self._unforked:
            self._unforked[0] = 1

    def _make_room(self, waiting: list[Any], entry: object) -> None:
        """Fold a list that `entry` has just filled."""
        with self._lock:
            if not self._is_closed:
                self._fold()
                return
            # The entry raced with closing. If the last fold missed it, it is refused.
            with suppress(ValueError):
                waiting.remove(entry)
                raise ClosedError("this buffer is closed")

    def _takes_needed(self) -> int:
        """How many calls of `_take` give all that has been counted until now."""
        with self._lock:
            if not self._is_closed:
                self._fold()
            return len(self._full) + 1

    def _take(self) -> IncrementT | None:
        """The oldest full increment, or else the one being filled."""
        with self._lock:
            return self._full.popleft() if self._full else self._take_filling()

    def _take_all(self) -> list[IncrementT | None]:
        with self._lock:
            return [self._take() for _ in range(self._takes_needed())]

    def _stop_counting(self) -> bool:
        """Refuse entries from now on. Returns False if it had stopped already."""
        with self._lock:
            if self._is_closed:
                return False
            self._is_closed, self._fold_at = True, 0
            self._let_none_wait()
            self._fold()
            return True

    def _tally(self) -> tuple[int, int]:
        """How many entries it has accepted, and how many of those no sketch could take."""
        with self._lock:
            return self._folded + self._waiting_count(), self._unfoldable


def drain(waiting: list[Any]) -> list[Any]:
    """Take a list's entries. Any that other threads append meanwhile stay in it."""
    taken = waiting[:]
    del waiting[: len(taken)]
    return taken


def clock_problem(spec: Mapping[str, Any], server_lead: float) -> str | None:
    """Why the server drops all that this machine counts in a window of this spec, if it does.

    The server accepts such an increment, since it looks like one that an outage has held up.
    """
    window = spec.get("window")
    if not window or server_lead < to_window(window).seconds:
        return None
    return (
        f"this machine's clock is {server_lead:,.0f} seconds behind the server's, so they had left "
        "the window when they arrived; set the clock"
    )
