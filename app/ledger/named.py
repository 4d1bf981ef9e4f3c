"""One named sketch in memory, which is a cache of what storage holds, and its size limit."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping, Set
from typing import Any, NamedTuple, Self

import sketchcore
from app.ledger.buckets import BucketGoneError, StoredBuckets
from app.ledger.clock import Clock
from app.ledger.contacts import SiteContacts
from app.ledger.log import Count, Mutation, WithinSize, decode_entry
from app.ledger.push_state import PushState
from app.ledger.share_sums import GroupSums, ShareSums
from app.ledger.shares import NOTES, SELF, SizeLimit, Term, add_up, counted_terms, counted_total
from app.ledger.snapshots import Codec, idle_room
from app.settings import Settings
from app.storage.interface import Storage
from app.storage.records import Listing, Share
from sketchcore.core.base import AnySketch
from sketchcore.core.format import require
from sketchcore.core.work import stoppable, watched_by
from sketchcore.factory import TTL_FIELD, empty_of

# Copying or encoding a larger sketch takes over a millisecond.
LARGE_BYTES = 2**19
LIGHT_WORK = 200_000  # touching this many counters takes about as long
SMALL_WORK = 5 * LIGHT_WORK  # A write or a load that is more than this gets a commit of its own.

# These bound the log, and so the disk used and the time to load. They grow with the sketch, so
# that its snapshots cost each write a constant.
_LEAST_LOG_BYTES, _LOG_BYTES = 2**14, 2**21
_LOG_OPERATIONS = 2000
_ROW_BYTES = 48  # what a database spends around a log entry
_NO_KEYS: frozenset[int] = frozenset()
_OBJECT_BYTES = 750  # this object, its texts, and its place in the cache


class Resources(NamedTuple):
    """What all the sketches of a server have in common."""

    storage: Storage
    settings: Settings
    contacts: dict[str, float]  # when each site last checked in
    clock: Clock

    def bucket_store(self, name: str, sketch_id: str) -> StoredBuckets:
        return StoredBuckets(self.storage, self.settings, name, sketch_id)


class NamedSketch:
    """A sketch with its version, its shares and its place in the log.

    It has no lock. Only the read or the write that the schedule has given its name to may use it.
    """

    __slots__ = (
        "_store",
        "bucket_keys",
        "charged_bytes",
        "created_at",
        "expires_at",
        "id",
        "link",
        "logged_bytes",
        "logged_operations",
        "name",
        "own",
        "own_version",
        "resources",
        "run",
        "spec",
        "sums",
        "ttl",
        "unsaved_shares",
        "used_at",
        "version",
    )

    def __init__(
        self,
        listing: Listing,
        own: AnySketch,
        resources: Resources,
        store: StoredBuckets | None = None,
    ) -> None:
        self.id, self.name, self.spec = listing.id, listing.name, listing.spec
        self.created_at, self.link = listing.created_at, listing.link
        self.version, self.expires_at = listing.version, listing.expires_at
        self.ttl: int | None = self.spec.get(TTL_FIELD)
        self.resources = resources
        self.own = own  # what this server counted itself
        self.own_version = 0  # the version at which `own` last changed; 0 while it is as new
        self.logged_bytes = self.logged_operations = 0  # since the snapshot
        self.sums: ShareSums | None = None  # None while no share counts
        self.unsaved_shares: dict[tuple[str, str], Share] | None = None  # of the commit under way
        self._store = store
        self.bucket_keys: Set[int] = _NO_KEYS  # those of its closed buckets, as of its snapshot
        self.run: object = None  # which run of a shared database this was read from
        self.charged_bytes, self.used_at = 0, 0.0  # the cache keeps these

    @property
    def push_state(self) -> PushState:
        return PushState.of(self.id, self.link)

    @property
    def notes(self) -> Mapping[str, Any]:
        """What the way in that created the sketch stored with it. Notes are not pushed."""
        notes: Mapping[str, Any] = self.link.get("notes", {})
        return notes

    @property
    def has_groups(self) -> bool:
        return bool(self.own.labels)

    @property
    def size_limit(self) -> SizeLimit:
        return SizeLimit(self.resources.settings.max_sketch_bytes, self.own.has_window)

    @property
    def idle_room(self) -> int:
        return idle_room(self.resources.settings)

    @property
    def store(self) -> StoredBuckets:
        """It is made when it is first needed, since most sketches have no window."""
        if self._store is None:
            self._store = self.resources.bucket_store(self.name, self.id)
        return self._store

    @property
    def codec(self) -> Codec:
        return Codec(self.name, self.resources.settings, self.store)

    @property
    def nbytes(self) -> int:
        own, sums = self.own, self.sums
        return _OBJECT_BYTES + own.object_bytes + own.nbytes + (sums.nbytes if sums else 0)

    def copy(self) -> Self:
        twin = copy.copy(self)
        twin.own, twin.sums = self.own.copy(), self.sums and self.sums.copy()
        return twin

    def is_at(self, listing: Listing) -> bool:
        """Whether this is what storage lists."""
        ours = (self.id, self.version, self.link, self.expires_at)
        return ours == (listing.id, listing.version, listing.link, listing.expires_at)

    def view(self) -> AnySketch:
        """The sketch that answers questions: own counts plus every share."""
        if not self.sums:
            return self.own
        if any(each.has_rewound() for each in (self.own, *self.sums.sketches())):
            self.sums.forget()  # the sum left out the pushes that came while it was ahead
        with watched_by(
            None
        ):  # The sum is kept, so the next question gains if this one is stopped.
            return self.sums.view(self.own, self._terms)

    def view_of(self, site: str | None) -> AnySketch | None:
        """One site's share alone, if it has one. With no site, the same as `view`."""
        if site is None:
            return self.view()
        if not self.has_site(site):
            return None
        return add_up(stoppable(counted_terms(self.codec, self._counted_shares(site))))

    def own_view(self) -> AnySketch:
        """What this server counted itself, with the epochs that it has closed as a site."""
        if not (closed := list(counted_terms(self.codec, self._counted_shares(SELF)))):
            return self.own
        return add_up(closed, self.own.copy()) or self.own

    def _counted_shares(self, site: str) -> Iterator[Share]:
        """After a hand-over, a write may end the site's shares while they are being read."""
        for facts in self.shares(site):
            if facts.state == "counted":
                share = self.full_share(site, facts.epoch)
                if share is None or share.state != "counted":
                    raise BucketGoneError(f"{self.name!r} changed while it was being read; retry")
                yield share

    def heard_at(self, site: str | None) -> float | None:
        """When that site, or else the stalest, was last heard from."""
        if self.sums is None:
            return None
        contacts = self.sums.contacts
        return contacts.stalest_contact() if site is None else contacts.contact_at(site)

    def view_is_ready(self) -> bool:
        """Whether a question needs nothing from storage."""
        if self.sums is None:
            return not self.bucket_keys
        return self.sums.is_ready(self.own) and not self.has_closed_buckets

    @property
    def has_closed_buckets(self) -> bool:
        """Whether its own counts have any, or the sum that is in memory."""
        if self.bucket_keys or not (self.sums and self.own.has_window):
            return bool(self.bucket_keys)
        return any(each.has_closed_buckets for each in self.sums.sketches())

    def in_memory(self) -> list[AnySketch]:
        """The own counts, and any sum that is in memory now."""
        return [self.own, *(self.sums.sketches() if self.sums else ())]

    @property
    def filling(self) -> Mapping[str, Any] | None:
        """Set once its groups near their limit. It has `overflowed_since`, which may be None."""
        return self.link.get("filling")

    def apply(self, mutation: Mutation) -> None:
        """Change the own counts, or raise and change nothing."""
        if self.sums:
            self.own = self.sums.apply(mutation, self.own, self._terms)
        else:
            self.own = mutation.apply(self.own)

    def empty(self) -> AnySketch:
        return empty_of(self.own.shape)

    def note_logged(self, entry: bytes, mutations: int) -> None:
        self.version += 1
        self.logged_bytes += len(entry) + _ROW_BYTES
        self.logged_operations += 1 + mutations

    def snapshot_is_due(self, entry_bytes: int) -> bool:
        """Whether to store the whole sketch, rather than log one more entry."""
        if self.own.has_window and self.own.closing_is_due(self.idle_room):
            return True
        # A table encodes to about a quarter of its memory, so this writes less than the log.
        is_large = entry_bytes >= self.resources.storage.large_entry_bytes
        if is_large and entry_bytes > self.own.nbytes // 3:
            return True
        return self._log_is_full(self.logged_bytes + entry_bytes, self.logged_operations)

    def snapshot_is_near(self) -> bool:
        """Whether the log is half way to a snapshot."""
        return self._log_is_full(2 * self.logged_bytes, 2 * self.logged_operations)

    def _log_is_full(self, size: int, mutations: int) -> bool:
        if size <= _LEAST_LOG_BYTES and mutations <= _LOG_OPERATIONS:
            return False
        memory = self.own.nbytes
        most_bytes = max(_LEAST_LOG_BYTES, min(16 * memory, _LOG_BYTES), memory)
        return size > most_bytes or mutations > max(_LOG_OPERATIONS, memory // 1024)

    def replay(self, entries: list[tuple[int, bytes]], keeps_sums: bool) -> bool:
        """Apply log entries. Returns whether the shares changed, which an empty entry marks."""
        shares_changed = False
        for version, entry in entries:
            require(version == self.version + 1, "a log entry is missing")
            mutations = list(decode_entry(entry))
            if not mutations:
                shares_changed, self.sums = True, self.sums if keeps_sums else None
            for mutation in mutations:
                if self.sums:
                    self.sums.replay(mutation)
                self.own, self.own_version = mutation.apply(self.own), version
            self.note_logged(entry, len(mutations))
        if entries and self.has_groups:  # A write's limit may have been lower than the sketch's.
            self.own.limited_to(*self.size_limit)
        return shares_changed

    def shares(self, site: str | None = None) -> list[Share]:
        """The shares, ordered by site and epoch. Their bytes may be left out."""
        stored = self.resources.storage.shares(self.id, site)
        stored = [share for share in stored if share.site != NOTES]
        if not self.unsaved_shares:
            return stored
        found = {(share.site, share.epoch): share for share in stored} | self.unsaved_shares
        return [found[key] for key in sorted(found) if site in (None, found[key].site)]

    def full_share(self, site: str, epoch: str) -> Share | None:
        unsaved = (self.unsaved_shares or {}).get((site, epoch))
        return unsaved or self.resources.storage.full_share(self.id, site, epoch)

    def full_shares(self, site: str | None = None) -> Iterator[Share]:
        """The shares with their bytes, read one at a time."""
        return filter(None, (self.full_share(each.site, each.epoch) for each in self.shares(site)))

    def increments_since(self, version: int) -> Iterator[AnySketch]:
        stored = self.resources.storage.increments_since(self.id, version)
        return map(self.codec.decode, stored)

    def survey_shares(self, summed_at: int | None = None) -> None:
        """Read the shares' totals and contacts again, and drop the sum.

        If the sum lacks only the increments since the version `summed_at`, it is kept and they are
        added.
        """
        earlier, self.sums = self.sums, None
        for share in self.shares():
            if share.state == "counted":
                sums = self.add_to_shares(counted_total(share))
                if share.site != SELF:
                    sums.contacts.record_push(share.site, share.pushed_at)
        if earlier and summed_at is not None and isinstance(self.sums, GroupSums):
            self.sums.resume(earlier, self.increments_since(summed_at))

    def add_to_shares(self, total: int) -> ShareSums:
        self.sums = sums = self.sums or self._new_sums()
        sums.total += total
        sums.forget()
        return sums

    def shift_shares(self, change: list[Term], total_change: int) -> ShareSums:
        """Follow a change to the shares, before it is stored, or raise and change nothing."""
        sums = self.sums or self._new_sums()
        sums.shift(change, total_change, self.own, self._terms)
        self.sums = sums
        return sums

    def add_increment(self, increment: AnySketch, total_change: int) -> ShareSums:
        """As `shift_shares`, for what a grouped sketch's share has gained."""
        sums = self.sums or self._new_sums()
        assert isinstance(sums, GroupSums)
        sums.add(increment, total_change, self.own, self._terms)
        self.sums = sums
        return sums

    def sum_bytes(self) -> int:
        """The size of the sum, if that is in memory."""
        sums = self.sums.sketches() if self.sums else ()
        return sum(min(each.full_bytes, each.nbytes) for each in sums)

    def has_site(self, site: str) -> bool:
        return self.sums is not None and site in self.sums.contacts

    def _new_sums(self) -> ShareSums:
        contacts = SiteContacts(self.resources.contacts)
        return GroupSums(contacts, self.size_limit) if self.has_groups else ShareSums(contacts)

    def _terms(self) -> Iterator[Term]:
        return counted_terms(self.codec, self.full_shares())


def within_limit(
    named: NamedSketch, mutation: Mutation, size: int, group_limit: SizeLimit | None = None
) -> Mutation:
    """The mutation as it is to be applied and logged. `size` is its `size()`.

    A sketch, or each bucket of a window, must stay within the server's max_sketch_bytes. Groups
    overflow at that limit. Any other sketch refuses a mutation that would take it past.
    """
    sketch = named.own
    if sketch.labels:
        mutation = WithinSize(mutation, *(group_limit or named.size_limit))
    elif "top" in sketch.questions:
        _require_room_for_keys(sketch, mutation, size, named.size_limit)
    if sketch.shape.grows():
        _require_room_to_grow(sketch, mutation, named.size_limit)
    return mutation


def _outgrows(sketch: AnySketch, mutation: Mutation, limit: SizeLimit) -> bool:
    return limit.size_of(mutation.apply(sketch.copy())) > max(limit.bytes, limit.size_of(sketch))


def _require_room_for_keys(
    sketch: AnySketch, mutation: Mutation, size: int, limit: SizeLimit
) -> None:
    """A sketch that lists keys grows with their length."""
    if limit.size_of(sketch) + 4 * size > limit.bytes and _outgrows(sketch, mutation, limit):
        raise sketchcore.TooLargeError(
            "with these keys the sketch would pass the server's max_sketch_bytes, "
            f"{limit.bytes:,}; use shorter keys or a smaller capacity"
        )


def _require_room_to_grow(sketch: AnySketch, mutation: Mutation, limit: SizeLimit) -> None:
    """A filter grows with the number of its keys. If it might pass the limit, a copy is tried."""
    count = mutation.operation if isinstance(mutation, WithinSize) else mutation
    if isinstance(count, Count):
        growth = sketch.most_growth_by(count.bucket, count.batch)
        if not growth or limit.size_of(sketch) + growth <= limit.bytes:
            return
    if _outgrows(sketch, mutation, limit):
        raise sketchcore.TooLargeError(
            f"the filter would grow past the server's max_sketch_bytes, {limit.bytes:,}, so "
            "nothing was changed; raise that limit, or start another filter"
        )
