"""Who uses the server's room, and how much of it each may take.

A **tenant** is whoever holds one token. With several tokens each tenant has a **quota**, which is a
part of the server's limits, so that none can crowd the others out. A **requester** is one request
of a tenant, as the work that is done for it sees it.
"""

from contextvars import ContextVar
from typing import NamedTuple, Protocol, Self

from app.settings import Settings

THREADS = 16  # for tenants' work. It is more than the cores, so heavy work leaves room for light.


class Quota(NamedTuple):
    """The most that one tenant may have at once."""

    requests: int
    pending_bytes: int
    threads: int

    @classmethod
    def whole(cls, settings: Settings) -> Self:
        return cls(settings.max_requests, settings.max_pending_bytes, THREADS)

    @classmethod
    def among_several(cls, settings: Settings) -> Self:
        """Its bytes are enough for the largest sketch and its body, at the default limits."""
        requests, pending_bytes = settings.max_requests // 2, settings.max_pending_bytes * 3 // 4
        return cls(max(requests, 1), max(pending_bytes, 1), THREADS // 4)


class Tenant:
    """One token's quota, and what it has in use."""

    def __init__(self, name: str, quota: Quota) -> None:
        self.name, self.quota = name, quota
        self.requests = self.pending_bytes = 0
        self.threads = 0  # that read, decode or encode for it
        self.commits = 0  # of its own, each of which has a thread too


class Requester(Protocol):
    @property
    def tenant(self) -> Tenant | None:
        """None until the request has been admitted."""

    def charge(self, size: int) -> None:
        """Count memory against the request until it ends, or raise. Any thread may call it."""

    def has_gone(self) -> bool:
        """Whether no one waits for its answer any more. Any thread may call it."""


# It is None for the server's own work, and for probes and metrics.
REQUESTER: ContextVar[Requester | None] = ContextVar("requester", default=None)


def present_tenant() -> Tenant | None:
    requester = REQUESTER.get()
    return requester.tenant if requester else None


def charge(size: int) -> None:
    """Count memory against the request that this work is for, if it is for one."""
    if requester := REQUESTER.get():
        requester.charge(size)
