"""One named sketch in memory: the server's own counts, and their sum with its sites' shares."""

from __future__ import annotations

from collections.abc import Iterator

import sketchcore
from app.errors import DamagedError
from app.ledger.contacts import SiteContacts
from app.ledger.log import Operation, decode_entry
from app.ledger.push_state import PushState
from app.ledger.shares import SELF, Term, add_up, counted_terms, counted_total, exact_total
from app.storage.interface import Storage
from app.storage.records import Listing, Stored
from sketchcore import Windowed
from sketchcore.base import AnySketch
from sketchcore.format import require
from sketchcore.kinds import TTL_FIELD
from sketchcore.weights import checked_total


class NamedSketch:
    """A cache of what storage holds. Whoever uses it holds the name's lock."""

    def __init__(
        self, listing: Listing, own: AnySketch, storage: Storage, contacts: dict[str, float]
    ) -> None:
        self.id, self.name, self.created_at = listing.id, listing.name, listing.created_at
        self.version = listing.version
        self.link = PushState(**listing.link)
        self.spec, self.ttl = listing.spec, listing.spec.get(TTL_FIELD)
        self.expires_at = listing.expires_at
        self.own = own
        self.own_version = 0  # the version at which `own` last changed; 0 while it is as new
        self.logged_bytes = self.logged_operations = 0  # since the snapshot
        self._storage = storage
        self._contacts = contacts
        self.clear_shares()

    def clear_shares(self) -> None:
        self.has_shares = False
        self.shares_total = 0
        self.roster = SiteContacts(self._contacts)
        # Linear kinds keep a sum that follows each change, and so refuses one that overflows it.
        self._running_sum: AnySketch | None = None
        # Where a sum depends on the order of its terms, it is rebuilt in one order, on demand, so
        # that a restart gives the same bytes.
        self._shared: AnySketch | None = None
        self._rebuilt_sum: AnySketch | None = None

    @classmethod
    def restore(
        cls, stored: Stored, storage: Storage, contacts: dict[str, float], known: NamedSketch | None
    ) -> NamedSketch:
        """Build on `known` if storage left the snapshot out because `known` is newer."""
        listing, snapshot, entries = stored
        try:
            require(snapshot, "its snapshot is missing")
            assert snapshot
            if known and known.id == listing.id and not snapshot.data:
                require(snapshot.version <= known.version, "its snapshot is empty")
                named = known
                shares_changed = named._replay(entries)
            else:
                named = cls(listing, sketchcore.from_bytes(snapshot.data), storage, contacts)
                named.version, named.own_version = snapshot.version, snapshot.own_version
                named._replay(entries)
                shares_changed = True
        except sketchcore.SketchError as error:
            raise DamagedError(
                f"the stored sketch {listing.name!r} is damaged ({error}); "
                "restore a backup, or drop the sketch"
            ) from None
        named.link, named.expires_at = PushState(**listing.link), listing.expires_at
        if shares_changed:
            named._survey_shares()
        return named

    def is_at(self, listing: Listing) -> bool:
        return (self.id, self.version, vars(self.link)) == (
            listing.id,
            listing.version,
            listing.link,
        )

    def _replay(self, entries: list[tuple[int, bytes]]) -> bool:
        """Returns whether any entry marked a change to the shares, by having no operation."""
        shares_changed = False
        for version, entry in entries:
            require(version == self.version + 1, "a log entry is missing")
            operations = list(decode_entry(entry))
            shares_changed |= not operations
            if shares_changed:
                self.forget_sums()
            for operation in operations:
                self._rebuilt_sum = None
                self._running_sum = self._running_sum and operation.apply(self._running_sum)
                self.own, self.own_version = operation.apply(self.own), version
            self.version = version
            self.logged_bytes += len(entry)
            self.logged_operations += 1 + len(operations)
        return shares_changed

    def _survey_shares(self) -> None:
        self.clear_shares()
        for share in self._storage.shares(self.id):
            if share.state == "counted":
                self.add_to_shares(counted_total(share))
                if share.site != SELF:
                    self.roster.record_push(share.site, share.pushed_at)

    @property
    def nbytes(self) -> int:
        sums = (self._running_sum, self._shared, self._rebuilt_sum)
        return self.own.nbytes * (1 + sum(each is not None for each in sums))

    def _answers_from_running_sum(self) -> bool:
        return self.own.linear and self.own.shape.merges_exactly()

    def view_is_ready(self) -> bool:
        if not self.has_shares:
            return True
        if self.own.linear and self._running_sum is None:
            return False
        return self._answers_from_running_sum() or self._rebuilt_sum is not None

    def view(self) -> AnySketch:
        """The sketch that answers questions: own counts plus every share."""
        if not self.has_shares:
            return self.own
        if self._answers_from_running_sum():
            return self._running()
        if self._rebuilt_sum is None:
            if self._shared is None:
                self._shared = add_up(self._terms())
            rebuilt = self.own.copy()
            if self._shared is not None:
                rebuilt.merge_admitted(self._shared)
            self._rebuilt_sum = rebuilt
        return self._rebuilt_sum

    def _terms(self) -> Iterator[Term]:
        return counted_terms(self.name, self._storage.full_shares(self.id))

    def _running(self) -> AnySketch:
        if self._running_sum is None:
            self._running_sum = add_up(self._terms(), self.own.copy())
        assert self._running_sum is not None
        return self._running_sum

    def apply(self, operation: Operation) -> None:
        """Change the own counts, or raise and change nothing."""
        running_sum = None
        if self.has_shares and self.own.linear:
            running_sum = operation.apply(self._running())
        elif self.has_shares and (own_total := exact_total(self.own)) is not None:
            checked_total(own_total + operation.total_change() + self.shares_total)
        self._running_sum = self._rebuilt_sum = None  # stays so if the own counts refuse
        self.own = operation.apply(self.own)
        self._running_sum = running_sum

    def shift_shares(self, terms: list[Term], total_change: int) -> None:
        """Follow a change to the shares, given as terms to add, before storage has it."""
        # A window's sum would remember how far a share that is now gone had moved it on.
        reaches = [(s.newest_bucket, weight) for s, weight in terms if isinstance(s, Windowed)]
        running_sum = None
        if self.own.linear:
            difference = add_up(terms, None if terms[0][1] == 1 else self.empty())
            assert difference is not None
            running_sum = self._running()
            running_sum.merge_admitted(difference)
        else:
            checked_total((exact_total(self.own) or 0) + self.shares_total + total_change)
        self.add_to_shares(total_change)
        if not reaches or max(reaches)[1] > 0:
            self._running_sum = running_sum

    def add_to_shares(self, total: int) -> None:
        self.has_shares = True
        self.shares_total += total
        self.forget_sums()

    def forget_sums(self) -> None:
        self._running_sum = self._shared = self._rebuilt_sum = None

    def empty(self) -> AnySketch:
        return sketchcore.create(self.own.spec)
