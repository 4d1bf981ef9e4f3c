"""The sum of a sketch's own counts and its sites' shares, which is what answers questions.

The shares stay in storage, and only the sum is in memory. A linear kind keeps a running sum: a push
adds its new share and subtracts the old one. Other kinds cannot subtract, and their sum may depend
on the order of its terms. They rebuild it in one order when it is next asked for, so that a restart
gives the same bytes.
"""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self

from app.ledger.contacts import SiteContacts
from app.ledger.log import Mutation, exact_total
from app.ledger.shares import SizeLimit, Term, add_up
from sketchcore.core.base import AnySketch
from sketchcore.core.weights import checked_total
from sketchcore.factory import empty_of

Terms = Callable[[], Iterator[Term]]  # reads every counted share from storage


class ShareSums:
    def __init__(self, contacts: SiteContacts) -> None:
        self.contacts = contacts
        self.total = 0  # of the shares
        # The sum that follows each change. A linear kind has one, so that it can refuse a change
        # that would overflow only the sum.
        self._running: AnySketch | None = None
        # The shares alone, and those with the own counts, for a sum that is rebuilt when asked for.
        self._of_shares: AnySketch | None = None
        self._rebuilt: AnySketch | None = None

    @property
    def nbytes(self) -> int:
        return self.contacts.nbytes + sum(each.nbytes for each in self.sketches())

    def sketches(self) -> list[AnySketch]:
        return [
            each for each in (self._running, self._of_shares, self._rebuilt) if each is not None
        ]

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.contacts = self.contacts.copy()
        twin._of_shares = twin._rebuilt = None  # a question may be using these
        twin._running = None if self._running is None else self._running.copy()
        return twin

    def forget(self) -> None:
        """Drop the sums. They are rebuilt from storage when they are next needed."""
        self._running = self._of_shares = self._rebuilt = None

    def is_ready(self, own: AnySketch) -> bool:
        """Whether `view` can answer without reading storage."""
        return (self._running if _follows_exactly(own) else self._rebuilt) is not None

    def view(self, own: AnySketch, terms: Terms) -> AnySketch:
        if _follows_exactly(own):
            return self._running_sum(own, terms)
        if self._rebuilt is None:
            if self._of_shares is None:
                self._of_shares = add_up(terms())
            rebuilt = own.copy()
            if self._of_shares is not None:
                rebuilt.deferring().merge_admitted(self._of_shares)
            self._rebuilt = rebuilt
        return self._rebuilt

    def apply(self, mutation: Mutation, own: AnySketch, terms: Terms) -> AnySketch:
        """Change the own counts, and return them. If it raises, nothing has changed."""
        running = None
        if own.linear:
            running = mutation.apply(self._running_sum(own, terms))
        elif (own_total := exact_total(own)) is not None:
            checked_total(own_total + mutation.total_change() + self.total)
        self._running = self._rebuilt = None  # so that no sum is kept if the own counts refuse
        own = mutation.apply(own)
        self._running = running
        return own

    def replay(self, mutation: Mutation) -> None:
        self._rebuilt = None
        if self._running is not None:
            self._running = mutation.apply(self._running)

    def shift(self, change: list[Term], total_change: int, own: AnySketch, terms: Terms) -> None:
        """Follow a change to the shares, given as terms to add. `terms` must not show it yet."""
        # A window's sum cannot move back, so it is rebuilt if the share that moved it on has gone.
        added = max((each.newest_bucket for each, weight in change if weight > 0), default=0)
        goes_back = any(each.newest_bucket > added for each, _ in change)
        running = None
        # Closed buckets are not added up until a question needs them, so their sum is just rebuilt.
        if own.linear and not any(each.has_closed_buckets for each, _ in change):
            (first, weight), *rest = change  # `first` is copied, as the write may be retried
            difference = (
                add_up(rest, first.copy()) if weight == 1 else add_up(change, empty_of(own.shape))
            )
            assert difference is not None
            running = self._running_sum(own, terms)
            running.merge_admitted(difference)
        else:
            checked_total((exact_total(own) or 0) + self.total + total_change)
        self.total += total_change
        self.forget()
        if not goes_back:
            self._running = running

    def _running_sum(self, own: AnySketch, terms: Terms) -> AnySketch:
        if self._running is None:
            self._running = add_up(terms(), own.copy().deferring())
        assert self._running is not None
        return self._running


def _follows_exactly(own: AnySketch) -> bool:
    return bool(own.linear and own.shape.merges_exactly())


class GroupSums(ShareSums):
    """The sum of a grouped sketch, which is too large to rebuild for each small change.

    Whatever the kind, it is a running sum of own writes and increments, in the order of their
    arrival.
    """

    def __init__(self, contacts: SiteContacts, size_limit: SizeLimit) -> None:
        super().__init__(contacts)
        self._size_limit = size_limit

    def is_ready(self, own: AnySketch) -> bool:
        return self._running is not None

    def view(self, own: AnySketch, terms: Terms) -> AnySketch:
        return self._running_sum(own, terms)

    def apply(self, mutation: Mutation, own: AnySketch, terms: Terms) -> AnySketch:
        if self._running is None:
            return super().apply(mutation, own, terms)
        running = mutation.apply(self._running)
        self._running = None  # so that no sum is kept if the own counts refuse
        own = mutation.apply(own)
        self._running = running
        return own

    def shift(self, change: list[Term], total_change: int, own: AnySketch, terms: Terms) -> None:
        super().shift(change, total_change, own, terms)
        # Subtracting an old share does not clear the marks that its overflow left on groups.
        running = self._running
        if running is not None and (running.has_overflowed or not own.shape.merges_exactly()):
            self.forget()

    def add(self, increment: AnySketch, total_change: int, own: AnySketch, terms: Terms) -> None:
        """Follow an increment that `terms` does not show yet, or raise and change nothing."""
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
        limit = self._size_limit
        is_tight = limit.size_of(running) + limit.size_of(increment) > limit.bytes
        running.limited_to(*self._size_limit).merge_admitted(increment)
        # If a group's own sketch goes to the overflow group, it is taken to hold no deletes. In an
        # increment it may hold some, so near the limit the sum is rebuilt.
        tables = increment.tables(None, {})
        if is_tight and running.linear and any(table.store.sketches for table in tables):
            self.forget()

    def _running_sum(self, own: AnySketch, terms: Terms) -> AnySketch:
        if self._running is None:
            self._running = add_up(terms(), own.copy().limited_to(*self._size_limit).deferring())
        assert self._running is not None
        return self._running.limited_to(*self._size_limit)
