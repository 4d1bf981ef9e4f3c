"""When each site of a sketch was last heard from, so that answers can say how stale they are."""

import heapq
from typing import Self

_SITE_BYTES = 250  # the memory that one site takes here


class SiteContacts:
    """The sites that have a share in one sketch, able to name the stalest in amortised O(log n)."""

    def __init__(self, contacts: dict[str, float]) -> None:
        self._contacts = contacts  # all sketches share this, as one check-in covers them all
        self._pushed_at: dict[str, float] = {}
        self._heap: list[tuple[float, str]] = []

    def __len__(self) -> int:
        return len(self._pushed_at)

    def __contains__(self, site: str) -> bool:
        return site in self._pushed_at

    def sites(self) -> list[str]:
        return list(self._pushed_at)

    @property
    def nbytes(self) -> int:
        return _SITE_BYTES * len(self)

    def copy(self) -> Self:
        copied = type(self)(self._contacts)
        copied._pushed_at, copied._heap = dict(self._pushed_at), list(self._heap)
        return copied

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
        # A check-in is preferred to a push, since it also says how fresh a region's sites are.
        return self._contacts.get(site) or self._pushed_at[site]

    def stalest_contact(self) -> float | None:
        """Check-ins do not touch the heap, so its entries are corrected as they reach the top."""
        while self._heap:
            at, site = self._heap[0]
            if self.contact_at(site) == at:
                return at
            heapq.heapreplace(self._heap, (self.contact_at(site), site))
        return None
