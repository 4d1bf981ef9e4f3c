"""One port's open connections, counted by tenant.

On a server with tokens, a connection that has shown none is a **stranger**. Strangers cannot be
told apart, so a quota for them would let one keep out all newcomers. They only borrow free places
instead: on a full port, the oldest makes way for a new connection.
"""

from collections import Counter
from collections.abc import Iterator
from typing import Generic, Protocol, TypeVar

from app.errors import OverloadedError
from app.tenants import Tenant


class Connection(Protocol):
    def cut_off(self) -> None: ...

    def follow_tokens(self) -> None:
        """The server's tokens have been read again, so its own may allow less, or nothing."""


C = TypeVar("C", bound=Connection)


class Connections(Generic[C]):
    def __init__(self, most: int, has_tokens: bool) -> None:
        self._most, self._has_tokens = most, has_tokens
        self._tenants: dict[C, Tenant | None] = {}
        self._strangers: dict[C, None] = {}  # the oldest first
        self._counts = Counter[Tenant]()

    def __len__(self) -> int:
        return len(self._tenants)

    def __iter__(self) -> Iterator[C]:
        """Connections may come and go meanwhile."""
        return iter(list(self._tenants))

    def add(self, connection: C) -> bool:
        """Whether there was a place for it."""
        if len(self._tenants) >= self._most:
            if not self._strangers:
                return False
            self.discard(oldest := next(iter(self._strangers)))
            oldest.cut_off()
        self._place(connection, None)
        return True

    def assign(self, connection: C, tenant: Tenant | None) -> None:
        """Count it as that tenant's from now on, or raise and leave it as it was."""
        if self._tenants.get(connection, tenant) is tenant:
            return
        if tenant and self._counts[tenant] >= tenant.quota.connections:
            raise OverloadedError(
                f"this token has its quota of connections, {tenant.quota.connections:,}; close some"
            )
        self.discard(connection)
        self._place(connection, tenant)

    def discard(self, connection: C) -> None:
        self._strangers.pop(connection, None)
        if tenant := self._tenants.pop(connection, None):
            self._counts[tenant] -= 1
            if not self._counts[tenant]:
                del self._counts[tenant]

    def _place(self, connection: C, tenant: Tenant | None) -> None:
        self._tenants[connection] = tenant
        if tenant:
            self._counts[tenant] += 1
        elif self._has_tokens:
            self._strangers[connection] = None
