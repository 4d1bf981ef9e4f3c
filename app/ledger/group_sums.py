"""The sum for a grouped sketch, which is too large to make again for each small change."""

from collections.abc import Iterable
from typing import Any

from app.ledger.contacts import SiteContacts
from app.ledger.log import Mutation
from app.ledger.share_sums import ShareSums, Terms
from app.ledger.shares import Term, add_up
from sketchcore.core.base import AnySketch


class GroupSums(ShareSums):
    """Of any kind, it follows own writes and increments in the order in which they come."""

    def __init__(self, contacts: SiteContacts, size_limit: int) -> None:
        super().__init__(contacts)
        self._size_limit = size_limit

    def is_ready(self, own: AnySketch) -> bool:
        return self._running is not None

    def view(self, own: AnySketch, terms: Terms) -> AnySketch:
        return self._running_sum(own, terms)

    def apply(self, operation: Mutation, own: AnySketch, terms: Terms) -> AnySketch:
        if self._running is None:
            return super().apply(operation, own, terms)
        running = operation.apply(self._running)
        self._running = None  # stays so if the own counts refuse
        own = operation.apply(own)
        self._running = running
        return own

    def shift(self, change: list[Term], total_change: int, own: AnySketch, terms: Terms) -> None:
        super().shift(change, total_change, own, terms)
        # Subtracting an old share would not take back the doubt that its overflow had cast.
        running = self._running
        if running is not None and (running.has_overflowed or not own.shape.merges_exactly()):
            self.forget()

    def add(self, increment: AnySketch, total_change: int, own: AnySketch, terms: Terms) -> None:
        """Follow an increment, before `terms` shows it, or raise and change nothing."""
        self._running_sum(own, terms)
        self._follow(increment)
        self.total += total_change

    def resume(self, earlier: ShareSums, increments: Iterable[AnySketch]) -> None:
        """Take over a sum that lacks only these increments."""
        self._running = earlier._running
        for increment in increments:
            self._follow(increment)

    def _follow(self, increment: Any) -> None:
        if (running := self._running) is None:
            return
        is_tight = running.full_bytes + increment.full_bytes > self._size_limit
        running.limited_to(self._size_limit).merge_admitted(increment)
        # A group's sketch that overflows is taken to hold no deletes, which an increment's may.
        tables = increment.tables(None).values()
        if is_tight and running.linear and any(table.store.sketches for table in tables):
            self.forget()

    def _running_sum(self, own: AnySketch, terms: Terms) -> AnySketch:
        if self._running is None:
            self._running = add_up(terms(), own.copy().limited_to(self._size_limit))
        assert self._running is not None
        return self._running.limited_to(self._size_limit)
