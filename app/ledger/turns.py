"""Lets the long reads of one tenant run one at a time, each for a moment.

They are mostly Python, so together they would finish no sooner. But the event loop would have to
win the GIL from every one of them, several times for each request.
"""

import threading
from collections.abc import Hashable

# The read whose turn it is may be in one long step, or be waiting for the disk or a lock.
_MOST_WAIT_SECONDS = 0.05


class Turns:
    def __init__(self) -> None:
        self._queues: dict[Hashable, list[object]] = {}  # by tenant; the first has the turn
        self._changed = threading.Condition()

    def wait(self, tenant: Hashable, read: object) -> None:
        """Go to the back of the tenant's queue, and wait to come to its front."""
        with self._changed:
            self.leave(tenant, read)
            (queue := self._queues.setdefault(tenant, [])).append(read)
            self._changed.wait_for(lambda: queue[0] is read, _MOST_WAIT_SECONDS)

    def leave(self, tenant: Hashable, read: object) -> None:
        with self._changed:
            if read in (queue := self._queues.get(tenant, [])):
                queue.remove(read)
                self._changed.notify_all()
                if not queue:
                    del self._queues[tenant]
