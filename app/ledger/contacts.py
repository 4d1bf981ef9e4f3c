"""When each site was last heard from."""

import heapq
from typing import Self

_SITE_BYTES = 250


class SiteContacts:
    """The sites that have a share in one sketch, able to name the stalest in amortised O(log n)."""

    def __init__(self, contacts: dict[str, float]) -> None:
        self._contacts = contacts  # shared by all sketches: a site's check-in covers them all
        self._pushed_at: dict[str, float] = {}
        self._heap: list[tuple[float, str]] = []

    def __len__(self) -> int:
        return len(self._pushed_at)

    def __contains__(self, site: str) -> bool:
        return site in self._pushed_at

    @property
    def nbytes(self) -> int:
        return _SITE_BYTES * len(self)

    def copy(self) -> Self:
        twin = type(self)(self._contacts)
        twin._pushed_at, twin._heap = dict(self._pushed_at), list(self._heap)
        return twin

    def record_push(self, site: str, at: float) -> None:
        known = site in self._pushed_at
        self._pushed_at[site] = max(at, self._pushed_at.get(site, at))
        if not known:
            heapq.heappush(self._heap, (self.contact_at(site), site))

    def remove(self, site: str) -> None:
        self._pushed_at.pop(site, None)
        self._heap = [entry for entry in self._heap if entry[1] != site]
        heapq.heapify(self._heap)

    def contact_at(self, site: str) -> float:
        # A site that checks in reports how fresh its own sites are, which a push does not.
        return self._contacts.get(site) or self._pushed_at[site]

    def stalest_contact(self) -> float | None:
        while self._heap:
            at, site = self._heap[0]
            if self.contact_at(site) == at:
                return at
            heapq.heapreplace(self._heap, (self.contact_at(site), site))
        return None
