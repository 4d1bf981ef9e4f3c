"""An edit gathers what one commit does to one name.

Each method changes the sketch in memory at once. `finish` then decides how those changes are
stored: as an entry in the sketch's log, or as a new snapshot.
"""

import logging
from collections.abc import Set
from typing import Any

from app.errors import ServiceError, UnknownNameError
from app.ledger import heap
from app.ledger.buckets import SNAPSHOT
from app.ledger.log import Merge, Mutation, encode_entry
from app.ledger.named import LARGE_BYTES, NamedSketch, Resources, within_limit
from app.ledger.push_state import new_id, note_row, stored_note
from app.ledger.shares import NOTES, SizeLimit
from app.ledger.snapshots import encode_snapshot, header_of
from app.ledger.tails import OWN_TAIL, Tail, own_tail
from app.storage.records import OUTLIVES_DROP, Change, Listing, Share, ShareIncrement, Snapshot
from sketchcore.core.base import AnySketch
from sketchcore.factory import TTL_FIELD
from sketchcore.groups.widening import FULL

log = logging.getLogger("sketchd")

_NEARLY_FULL = 0.8
_MOST_BUSY_BUCKETS = 4  # However little memory there is, a write may open this many full buckets.


class _TooManyBucketsError(ServiceError):
    code, status = "too_large", 413


def _require_few_open(named: NamedSketch, more_bytes: int = 0) -> None:
    """Buckets close only with a commit, so one commit must not open more than memory holds."""
    settings = named.resources.settings
    most = max(settings.max_memory_bytes, _MOST_BUSY_BUCKETS * settings.max_sketch_bytes)
    if more_bytes > most or named.own.closing_is_due(most):
        raise _TooManyBucketsError(
            f"this write reaches more buckets of {named.name!r} than fit in the server's "
            "max_memory_bytes at once; send its rows in order of time, in smaller batches"
        )


def _spills_of(named: NamedSketch) -> int:
    return sum([each.spills for each in named.in_memory()])


def missing(name: str) -> UnknownNameError:
    return UnknownNameError(f"there is no sketch named {name!r}; create it with PUT")


class Edit:
    __slots__ = (
        "_begins_epoch",
        "_changes_shares",
        "_created",
        "_entry_bytes",
        "_holds",
        "_mutations",
        "_needs_snapshot",
        "_overflowed",
        "_tail",
        "change",
        "keeps_readers_waiting",
        "name",
        "named",
        "resources",
        "steps",
    )

    def __init__(
        self,
        name: str,
        named: NamedSketch | None,
        change: Change,
        resources: Resources,
        overflowed: set[str] | None = None,
    ) -> None:
        """It adds its name to `overflowed` when rows go to an overflow group."""
        self._overflowed = set() if overflowed is None else overflowed
        self.name = name
        self.named = named
        self.change = change  # shared by all the edits of the commit
        self.resources = resources
        # Whether reads that memory could have answered must wait for this commit.
        self.keeps_readers_waiting = False
        # The number of changes so far. It shows whether a write that failed had changed anything.
        self.steps = 0
        self._mutations: list[Mutation] = []
        self._holds: dict[str, Set[int]] = {}  # by holder: the closed buckets that it now names
        self._tail: Tail | None = None  # of the own counts, if they have been replaced
        self._entry_bytes = 0
        self._created: Listing | None = None
        self._needs_snapshot = self._changes_shares = self._begins_epoch = False

    def existing(self) -> NamedSketch:
        if self.named is None:
            raise missing(self.name)
        return self.named

    def begin(self, listing: Listing, sketch: AnySketch, counted: bool) -> NamedSketch:
        """Give the name a new sketch. Writes call `Transaction.create`, which checks the limits."""
        self.change.created.append(listing)
        self.change.count_for_creator(listing.link, 1)
        self._created = listing
        sketch.note_creation(listing.created_at)
        self.named = NamedSketch(listing, sketch.deferring(False), self.resources)
        self.named.own_version = int(counted)
        self._begins_epoch = True
        self.take_snapshot()
        return self.named

    def drop(self) -> None:
        change, sketch_id = self.change, self.existing().id
        change.count_for_creator(self.existing().link, -1)
        if self._created:  # this commit created it, so storage need never hear of it
            change.created.remove(self._created)
        else:
            change.dropped.append(sketch_id)
        if change.shares:
            change.shares = [(of, share) for of, share in change.shares if of != sketch_id]
        self.named = self._created = None
        self._holds = {}
        self.steps += 1

    def apply(self, mutation: Mutation, group_limit: SizeLimit | None = None) -> None:
        """`group_limit` makes groups overflow before the sketch's own limit does."""
        named, size = self.existing(), mutation.size()
        if named.bucket_keys and isinstance(mutation, Merge):
            _require_few_open(named, sum(named.own.bytes_opened_by(p) for p, _ in mutation.parts))
        mutation = within_limit(named, mutation, size, group_limit)
        spills = _spills_of(named) if named.own.labels else None
        named.apply(mutation)
        if spills is not None and _spills_of(named) > spills:
            self._overflowed.add(self.name)
        named.own_version = named.version + 1
        # A snapshot makes the log entry needless, but a site still needs the mutation for its tail.
        if not self._needs_snapshot or self.resources.settings.upstream:
            self._mutations.append(mutation)
        self._entry_bytes += size
        self.steps += 1
        if named.own.has_window:
            _require_few_open(named)

    def start_new_epoch(self, holding: AnySketch | None = None) -> None:
        """Empty what this server has counted itself, or replace that with `holding`."""
        named = self.existing()
        named.own = named.empty() if holding is None else holding.deferring(False)
        named.own_version = 0 if holding is None else named.version + 1
        named.own.note_creation(named.created_at)
        if named.sums:
            named.sums.forget()
        if named.push_state.offered:
            self.put_note(OWN_TAIL, None)
        self.set_push_state(epoch=new_id(), offered=0, acknowledged=0, cuts=[])
        self._begins_epoch = True
        self.take_snapshot()

    def replace_own(self, sketch: AnySketch, tail: Tail) -> None:
        """Revise what this server has counted itself. The write must be `alone`."""
        named = self.existing()
        named.own, self._tail = sketch.deferring(False), tail
        named.own.note_creation(named.created_at)
        self.take_snapshot()

    def set_spec(self, spec: dict[str, Any]) -> None:
        """Store the spec of the sketch as it now is, with any time to live."""
        named = self.existing()
        if spec.get(TTL_FIELD) != named.ttl:
            self.set_expiry(None)  # `finish` sets the new one
        named.spec, named.ttl = spec, spec.get(TTL_FIELD)
        self.change.specs.append((named.id, spec))
        self.take_snapshot()  # a replica reads the spec only with a snapshot

    def own_tail(self) -> Tail:
        """The tail of what this server has counted itself, including this commit's mutations."""
        named = self.existing()
        if self._tail and not self._begins_epoch:
            return self._tail
        if self._begins_epoch:
            return Tail(named.own_version, named.own_version)
        return own_tail(named, self._mutations)

    def note(self, key: str) -> bytes | None:
        """A note about the sketch's pushes (see push_state.py), as this commit has left it."""
        sketch_id = self.existing().id
        for row_id, row in reversed(self.change.shares):
            if (row_id, row.site, row.epoch) == (sketch_id, NOTES, key):
                return row.data
        return stored_note(self.resources.storage, sketch_id, key)

    def put_note(self, key: str, data: bytes | None, closed_keys: Set[int] = frozenset()) -> None:
        """Store a note in this commit, with the closed buckets that it names. None erases it."""
        self.change.shares.append((self.existing().id, note_row(key, data)))
        self._hold(NOTES, key, closed_keys)

    def put_lasting_note(self, key: str, data: bytes) -> None:
        """As `put_note`, for one that sites may need after the sketch has been dropped."""
        row = note_row(key, data)._replace(version=OUTLIVES_DROP)
        self.change.shares.append((self.existing().id, row))

    def put_tail(self, key: str, tail: Tail) -> None:
        self.put_note(key, tail.to_bytes(), tail.closed_keys())

    def _hold(self, site: str, epoch: str, keys: Set[int]) -> None:
        if keys or self.existing().own.has_window:
            self._holds[f"{site} {epoch}"] = keys

    def put_share(self, share: Share, gain: bytes | None = None) -> None:
        """Store a share whole.

        For a grouped sketch, `gain` is the increment that this change amounts to. With it, relays
        and replicas can go on reading increments. Without it, they must read every share again.
        """
        named, header = self.existing(), header_of(share.data)
        self._hold(share.site, share.epoch, header.keys | header_of(share.baseline).keys)
        if header.keys:  # folding increments in will rewrite about this much
            share = share._replace(room=header.newest_bytes // 4)
        if gain is None:
            self.change.shares.append((named.id, share))
        else:
            self.change.shares.append((named.id, share._replace(gain=(named.version + 1, gain))))
        named.unsaved_shares = named.unsaved_shares or {}
        named.unsaved_shares[share.site, share.epoch] = share
        self._changes_shares = True
        self.steps += 1
        if named.has_groups and gain is None:
            self.set_push_state(shares_replaced_at=named.version + 1, trail_bytes=0)

    def put_increment(self, share: Share, room: int, data: bytes) -> None:
        """Add to a share. The write must be `alone`, as reads miss this until it is committed."""
        named = self.existing()
        self.change.increments.append(
            (named.id, ShareIncrement(share, named.version + 1, room, data))
        )
        self._changes_shares = True
        self.steps += 1

    def set_push_state(self, **fields: Any) -> None:
        named = self.existing()
        before = vars(named.push_state)
        if changed := {field: value for field, value in fields.items() if value != before[field]}:
            named.link = named.link | changed
            self.change.links.append((named.id, named.link))
            self.steps += 1

    def set_notes(self, notes: dict[str, Any]) -> None:
        named = self.existing()
        named.link = named.link | {"notes": notes}
        self.change.links.append((named.id, named.link))
        self.steps += 1

    def set_expiry(self, expires_at: float | None) -> None:
        named = self.existing()
        named.expires_at = expires_at
        self.change.expiries.append((named.id, expires_at))
        self.steps += 1

    def save_rewind(self) -> None:
        """Store a window that has gone back with the clock. Replaying a log cannot repeat that."""
        named = self.existing()
        named.own.note_stored()
        named.own_version = named.version + 1
        if named.sums:
            named.sums.forget()
        self.take_snapshot()

    def take_snapshot(self) -> None:
        """Store the sketch whole in this commit, and discard its log."""
        self._needs_snapshot = True
        self.steps += 1

    def finish(self) -> None:
        """Add the log entries or the snapshot to `change`."""
        if (named := self.named) is None:
            return
        if self._mutations or self._needs_snapshot or self._changes_shares:
            self._store_counts(named)
        has_buckets = self._holds or named.own.has_window
        if has_buckets and named.store.save(self.change, self._holds) and named.sums:
            # The sum over sites may name a bucket that is being removed.
            named.sums.forget()
            self.set_push_state(buckets_changed_at=named.version)

    def _store_counts(self, named: NamedSketch) -> None:
        named.unsaved_shares = None
        if named.ttl:
            self._renew(named, named.ttl)
        if named.own.labels:
            self._note_filling(named, named.in_memory())
        if self._needs_snapshot or self._snapshot_is_due(named):
            return self._store_snapshot(named)
        if self._mutations:
            self._log(named, self._mutations)
        if self._changes_shares:
            self._log(named, [])  # an empty entry tells replicas to read the shares again

    def _store_snapshot(self, named: NamedSketch) -> None:
        if self.resources.settings.upstream and named.push_state.offered:
            self.put_tail(OWN_TAIL, self.own_tail())
        named.version += 1
        heap.release_free_pages(named.own.nbytes)  # Memory peaks while a snapshot is made.
        if named.own.has_window:
            # A rewind reads buckets, and those that close now cannot be read until the commit.
            named.own.follow_clock()
            hashes = bool(self.resources.settings.upstream) and named.has_groups
            named.own.limited_to(*named.size_limit)
            named.own.close_buckets(named.store, named.idle_room, hashes)
        if (keys := named.own.closed_keys()) != named.bucket_keys:
            self._holds[SNAPSHOT] = named.bucket_keys = keys
        snapshot = Snapshot(named.version, named.own_version, encode_snapshot(named.own))
        heap.release_free_pages(named.own.nbytes)  # Storage will copy it twice over.
        self.change.snapshots.append((named.id, snapshot))
        if named.logged_bytes:
            self.change.trimmed.append(named.id)
        named.logged_bytes = named.logged_operations = 0

    def check_filling(self) -> None:
        """Bring `filling` up to date with the clock and the shares, though nothing is written."""
        named = self.existing()
        if named.own.labels or named.filling:
            sketches = [named.own, named.view()] if named.sums else [named.own]
            self._note_filling(named, sketches)

    def _note_filling(self, named: NamedSketch, sketches: list[AnySketch]) -> None:
        """Store that the groups are near their limit or past it, so that a restart knows too."""
        before = named.filling
        fullness = max([each.limited_to(*named.size_limit).fullness() for each in sketches])
        filling: dict[str, float | None] | None = None
        if any(each.has_overflowed for each in sketches):
            since = before and before["overflowed_since"]
            filling = {"overflowed_since": since or self.resources.clock.now()}
        elif before and named.sums and len(sketches) == 1:
            return  # The sum over sites may still be full, but it is not in memory to be checked.
        elif fullness >= _NEARLY_FULL:
            filling = {"overflowed_since": None}
        if filling == before:
            return
        link = {key: value for key, value in named.link.items() if key != "filling"}
        named.link = link | {"filling": filling} if filling else link
        self.change.links.append((named.id, named.link))
        if filling and filling["overflowed_since"]:
            log.warning("%s has overflowed: %s", named.name, FULL)
        elif filling and not before:
            log.warning(
                "%s is %.0f%% of the way to its limit on groups", named.name, 100 * fullness
            )

    def _renew(self, named: NamedSketch, ttl: int) -> None:
        """Move the expiry on, with a little to spare so that few writes need to store it."""
        due, spare = self.resources.clock.now() + ttl, min(ttl / 10, 60)
        # An expiry that is far later than it should be was set by a clock that was ahead.
        if not due <= (named.expires_at or 0) <= due + spare + ttl:
            self.set_expiry(due + spare)

    def _snapshot_is_due(self, named: NamedSketch) -> bool:
        # A large snapshot would keep readers waiting, so it is left to the sketch's next write,
        # which will work on a copy. A write of increments never does, and nor does a window with
        # closed buckets, so those cannot wait.
        may_wait = not (self.change.increments or named.has_closed_buckets)
        if may_wait and self.keeps_readers_waiting and named.charged_bytes > LARGE_BYTES:
            return False
        return named.snapshot_is_due(self._entry_bytes)

    def _log(self, named: NamedSketch, mutations: list[Mutation]) -> None:
        entry = encode_entry(mutations)
        named.note_logged(entry, len(mutations))
        self.change.entries.append((named.id, named.version, entry))
