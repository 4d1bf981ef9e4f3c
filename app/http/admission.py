"""Bounds the requests under way and the memory that they hold, so that nothing queues for ever."""

from app.errors import OverloadedError
from app.settings import Settings


class Admission:
    def __init__(self, settings: Settings) -> None:
        self._most_requests = settings.max_requests
        self._most_bytes = settings.max_pending_bytes
        self.requests = 0
        self.pending_bytes = 0

    def enter(self) -> None:
        if self.requests >= self._most_requests:
            raise OverloadedError(
                f"{self.requests} requests are under way, the server's max_requests; retry shortly"
            )
        self.requests += 1

    def charge(self, size: int, held: int) -> None:
        """Count memory against a request that holds so much. One that is alone is never refused."""
        if size > 0 and self.pending_bytes > max(held, self._most_bytes - size):
            raise OverloadedError(
                "requests under way hold the server's max_pending_bytes; retry shortly"
            )
        self.pending_bytes += size

    def leave(self, held: int) -> None:
        self.requests -= 1
        self.pending_bytes -= held
