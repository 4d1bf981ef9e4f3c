"""Bounds what the commits under way have loaded or created, which the cache does not yet count.

One commit may take in max_memory_bytes. Several at once share that much between them.
"""

import threading

from app.errors import IntakeFullError

_SMALL_PART = 1 / 32  # of the limit. A commit that has taken in less is never refused.


class Intake:
    def __init__(self, most: int) -> None:
        self._most = most
        self._held: dict[object, int] = {}  # by commit, for those past the small part
        self._lock = threading.Lock()

    def add(self, commit: object, held: int, size: int) -> None:
        """Count a sketch for a commit that holds `held` bytes already, or raise.

        It does not wait for room, since the commit may hold a database's lock that the others need.
        """
        if held + size <= (small := _SMALL_PART * self._most):
            return
        with self._lock:
            # One that is refused stays out of the count, so the last of several rivals goes on.
            self._held.pop(commit, None)
            if held > small and self._held and held + sum(self._held.values()) > self._most:
                raise IntakeFullError(
                    "the sketches of writes under way fill the server's max_memory_bytes; "
                    "retry shortly"
                )
            self._held[commit] = held + size

    def release(self, commit: object) -> None:
        with self._lock:
            self._held.pop(commit, None)
