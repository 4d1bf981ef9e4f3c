"""Who uses the server's room, and how much of it each may take.

A **tenant** is whoever holds one token. With several tokens each tenant has a **quota**, which is a
part of the server's limits, so that none can crowd the others out. A **requester** is one request
of a tenant, as the work that is done for it sees it.
"""

import hashlib
from contextvars import ContextVar
from functools import cached_property
from typing import NamedTuple, Protocol, Self

from app.settings import Settings

THREADS = 16  # for tenants' work. It is more than the cores, so heavy work leaves room for light.
MOST_THREADS = 256  # Past THREADS, a tenant that has no thread still gets one.
_BYTES_TO_SIGN_IN = 2**16


class Quota(NamedTuple):
    """The most that one tenant may have at once."""

    requests: int
    pending_bytes: int
    threads: int
    connections: int  # on each port
    sketches: int  # that it has created, and that are still stored
    streams: int

    @classmethod
    def whole(cls, settings: Settings) -> Self:
        return cls(
            settings.max_requests,
            settings.max_pending_bytes,
            THREADS,
            settings.max_connections,
            settings.max_sketches,
            settings.max_streams,
        )

    @classmethod
    def among_several(cls, settings: Settings) -> Self:
        """Its bytes are enough for the largest sketch and its body, at the default limits."""
        most = cls(*[max(limit * 3 // 4, 1) for limit in cls.whole(settings)])
        return most._replace(requests=max(settings.max_requests // 2, 1), threads=THREADS // 4)

    @classmethod
    def of_strangers(cls, settings: Settings) -> Self:
        """For all who show no token to a server that has some. It fits beside any one tenant's."""
        most = cls(*[max(limit // 8, 1) for limit in cls.whole(settings)])
        return most._replace(pending_bytes=max(most.pending_bytes, _BYTES_TO_SIGN_IN))


class Tenant:
    """One token's quota, and what it has in use. Tokens with one name are one tenant."""

    def __init__(self, name: str, quota: Quota, digest: bytes | None = None) -> None:
        """`digest` is that of the secret, for a token that is named only by where it is written."""
        self.name, self.quota, self._digest = name, quota, digest
        self.requests = 0
        self.entered_bytes = self.charged_bytes = 0  # `Admission` keeps these
        self.threads = 0  # that read, decode or encode for it
        self.commits = 0  # of its own, each of which has a thread too

    @property
    def pending_bytes(self) -> int:
        return self.entered_bytes + self.charged_bytes

    @property
    def has_rivals(self) -> bool:
        """Whether it must leave room for other tenants."""
        return self.quota.threads < THREADS

    @cached_property
    def creator(self) -> str:
        """What is stored with its sketches and streams. It is empty on a server without tokens.

        Backups hold it, so it is made from a secret only by a hash that is slow to guess against.
        """
        if self._digest is None:
            return self.name
        return "#" + hashlib.scrypt(self._digest, salt=b"sketchd", n=2**13, r=8, p=1, dklen=8).hex()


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
