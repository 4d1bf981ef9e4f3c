"""The sum of a sketch's own counts and its sites' shares, kept in step with both."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from typing import Self

from app.ledger.contacts import SiteContacts
from app.ledger.log import Mutation
from app.ledger.shares import Term, add_up, exact_total
from sketchcore.core.base import AnySketch
from sketchcore.core.weights import checked_total
from sketchcore.factory import empty_of

Terms = Callable[[], Iterator[Term]]  # reads every counted share from storage


class ShareSums:
    def __init__(self, contacts: SiteContacts) -> None:
        self.contacts = contacts
        self.total = 0
        # Linear kinds keep a sum that follows each change, and so refuses one that overflows it.
        self._running: AnySketch | None = None
        # Where a sum depends on the order of its terms, it is rebuilt in one order, on demand, so
        # that a restart gives the same bytes.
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
        twin._running = None if self._running is None else self._running.copy()
        return twin

    def forget(self) -> None:
        self._running = self._of_shares = self._rebuilt = None

    def is_ready(self, own: AnySketch) -> bool:
        return (self._running if _follows_exactly(own) else self._rebuilt) is not None

    def view(self, own: AnySketch, terms: Terms) -> AnySketch:
        if _follows_exactly(own):
            return self._running_sum(own, terms)
        if self._rebuilt is None:
            if self._of_shares is None:
                self._of_shares = add_up(terms())
            rebuilt = own.copy()
            if self._of_shares is not None:
                rebuilt.merge_admitted(self._of_shares)
            self._rebuilt = rebuilt
        return self._rebuilt

    def apply(self, operation: Mutation, own: AnySketch, terms: Terms) -> AnySketch:
        """The changed own counts. If it raises, nothing has changed."""
        running = None
        if own.linear:
            running = operation.apply(self._running_sum(own, terms))
        elif (own_total := exact_total(own)) is not None:
            checked_total(own_total + operation.total_change() + self.total)
        self._running = self._rebuilt = None  # stays so if the own counts refuse
        own = operation.apply(own)
        self._running = running
        return own

    def replay(self, operation: Mutation) -> None:
        self._rebuilt = None
        if self._running is not None:
            self._running = operation.apply(self._running)

    def shift(self, change: list[Term], total_change: int, own: AnySketch, terms: Terms) -> None:
        """Follow a change to the shares, given as terms to add, before `terms` shows it."""
        # A window's sum would remember how far a share that is now gone had moved it on.
        added = max((each.newest_bucket for each, weight in change if weight > 0), default=0)
        goes_back = any(each.newest_bucket > added for each, _ in change)
        running = None
        if own.linear:
            (first, weight), *rest = change  # a write may be applied again, so keep its sketch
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
            self._running = add_up(terms(), own.copy())
        assert self._running is not None
        return self._running


def _follows_exactly(own: AnySketch) -> bool:
    return bool(own.linear and own.shape.merges_exactly())
