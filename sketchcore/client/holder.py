"""What the counting half of any buffer holds, and how its sender takes that."""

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

IncrementT = TypeVar("IncrementT", Increment, StreamIncrement)

MOST_FULL = 6  # with one being sent and one being filled, as many as a sender can hand back


class Holder(ABC, Generic[IncrementT]):
    """Checked entries wait in lists, until they are folded into the increment being filled."""

    def __init__(self) -> None:
        self._is_closed = False
        self._pid = 0  # the process in which it is ready to count
        self._unforked = byte_that_forks_clear()
        self._start_empty()

    def _start_empty(self) -> None:
        """Also run in a forked child, where the parent's threads may have left locks held."""
        self._lock = threading.RLock()
        self._full: deque[IncrementT] = deque()  # those whose grouped sketches could take no more
        self._folded = self._unfoldable = self._fold_at = 0

    @abstractmethod
    def _count_in(self, shape: Mapping[str, Any], max_key_bytes: int, /) -> None:
        """Take the first spec or definition."""

    @abstractmethod
    def _fold(self) -> None: ...

    @abstractmethod
    def _take_filling(self) -> IncrementT | None: ...

    @abstractmethod
    def _waiting_count(self) -> int: ...

    @abstractmethod
    def _let_none_wait(self) -> None:
        """Make the next call take the careful way."""

    @abstractmethod
    def _counted(self) -> None:
        """Called after the careful way, with no lock held."""

    @abstractmethod
    def _ensure_sending(self) -> None: ...

    @abstractmethod
    def _send_soon(self) -> None: ...

    @abstractmethod
    def _enter_process(self) -> None: ...

    def _notice_fork(self) -> None:
        """Asked at every use, since a program in C can fork without running Python's hooks."""
        if self._pid != os.getpid():
            self._enter_process()
        if self._pid and self._unforked:
            self._unforked[0] = 1

    def _make_room(self, waiting: list[Any], entry: object) -> None:
        with self._lock:
            if not self._is_closed:
                self._fold()
                return
            # It raced with closing. If the last fold missed it, it is refused.
            with suppress(ValueError):
                waiting.remove(entry)
                raise ClosedError("this buffer is closed")

    def _takes_needed(self) -> int:
        """So many takes give all that has been counted until now."""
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
        """False if it had stopped already."""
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
    """What other threads append meanwhile stays in the list."""
    taken = waiting[:]
    del waiting[: len(taken)]
    return taken
