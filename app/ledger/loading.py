"""Finds sketches as storage has them now, reading only what memory lacks."""

from collections.abc import Iterator, Sequence

import sketchcore
from app.errors import DamagedError
from app.ledger.named import LARGE_BYTES, SMALL_WORK, NamedSketch, Resources
from app.ledger.push_state import PushState
from app.ledger.snapshots import decode_snapshot
from app.storage.records import Listing, Stored
from sketchcore.core.base import AnySketch
from sketchcore.core.format import require

Found = NamedSketch | DamagedError

KEY_BYTES = 4  # about the least that a key takes, in a write or in the log
COUNTER_BYTES = 8
ENTRY_WORK = 2000  # Decoding a log entry takes as long as touching this many counters.


class _SlowError(Exception):
    """A load was to be quick, and would not be. It has changed nothing."""


class Loader:
    """Finds sketches as storage has them now, reading only what memory lacks. It blocks."""

    def __init__(self, resources: Resources) -> None:
        self.damaged: set[str] = set()  # the names that failed to load
        self._resources = resources
        self._storage = resources.storage

    def is_current(self, cached: NamedSketch) -> bool:
        """Whether no other replica has changed the sketch since it was cached."""
        if not self._storage.is_shared:
            return True
        listings, run = self._storage.latest([cached.name])
        return cached.run == run and any(map(cached.is_at, listings))

    def find(
        self, names: Sequence[str], cached: dict[str, NamedSketch], slow: set[str] | None = None
    ) -> Iterator[tuple[str, Found]]:
        """The sketches of those names that exist, in their order.

        A sketch in `cached` that another replica has changed is brought up to date, or removed.
        Given `slow`, it leaves out those that would take long to load, and adds their names there.
        """
        run: object = None
        if self._storage.is_shared:
            listings, run = self._storage.latest(names)
            existing = {listing.name for listing in listings}
            names = [name for name in names if name in existing]
            for name in cached.keys() - existing:
                del cached[name]
            for listing in listings:
                known = cached.get(listing.name)
                if known and not (known.run == run and known.is_at(listing)):
                    self._catch_up(known, run, cached, slow)
        lacking = [name for name in names if name not in cached]
        if slow is None:
            loaded = self._storage.load_all(lacking)
        else:
            small, large = self._storage.load_small(lacking) if lacking else ([], [])
            slow.update(large)
            loaded = map({each.listing.name: each for each in small}.get, lacking)
        for name in names:
            if name in cached:
                if not (slow and name in slow):
                    yield name, cached[name]
            elif stored := next(loaded):
                try:
                    yield name, self._restore(stored, run, None, slow is not None)
                except _SlowError:
                    assert slow is not None
                    slow.add(name)

    def _catch_up(
        self, known: NamedSketch, run: object, cached: dict[str, NamedSketch], slow: set[str] | None
    ) -> None:
        # Catching up may fail half way, so the sketch leaves `cached` meanwhile.
        del cached[name := known.name]
        stored = self._storage.load(name, (known.id, known.version)) if known.run == run else None
        try:
            found = stored and self._restore(stored, run, known, slow is not None)
        except _SlowError:
            assert slow is not None
            slow.add(name)
            found = known
        if isinstance(found, NamedSketch):
            cached[name] = found

    def _restore(
        self, stored: Stored, run: object, known: NamedSketch | None, must_be_quick: bool
    ) -> Found:
        """Replay the log on the snapshot, or on `known` if that is newer than the snapshot."""
        listing, snapshot, entries, has_shares = stored
        summed_at = known.version if known and _sum_can_catch_up(known, listing) else None
        try:
            require(snapshot, "its snapshot is missing")
            assert snapshot
            if known and known.id == listing.id and not snapshot.data:
                require(snapshot.version <= known.version, "its snapshot is empty")
                named = known
            elif must_be_quick and len(snapshot.data) > LARGE_BYTES:
                raise _SlowError
            else:
                store = self._resources.bucket_store(listing.name, listing.id)
                own = decode_snapshot(snapshot.data, store)
                own.note_creation(listing.created_at)
                named = NamedSketch(
                    listing, own, self._resources, store if own.has_window else None
                )
                if own.has_closed_buckets:
                    named.bucket_keys = own.closed_keys()
                named.version, named.own_version = snapshot.version, snapshot.own_version
                if known and summed_at and known.own_version == snapshot.own_version:
                    named.sums = known.sums
            if must_be_quick and _is_slow_to_replay(stored, named.own):
                raise _SlowError
            shares_changed = named.replay(entries, summed_at is not None) or named is not known
            if has_shares and shares_changed:
                named.survey_shares(summed_at)
        except (sketchcore.SketchError, DamagedError) as error:
            self.damaged.add(listing.name)
            if isinstance(error, DamagedError):
                return error
            return DamagedError(
                f"the stored sketch {listing.name!r} is damaged ({error}); "
                "restore a backup, or drop the sketch"
            )
        self.damaged.discard(listing.name)
        named.link, named.expires_at, named.run = listing.link, listing.expires_at, run
        return named


def _is_slow_to_replay(stored: Stored, own: AnySketch) -> bool:
    """`own` is the sketch on which the stored log would be replayed."""
    if not stored.entries:
        return False
    if own.has_closed_buckets or own.nbytes > SMALL_WORK * COUNTER_BYTES:
        return True
    keys = sum([len(entry) for _, entry in stored.entries]) // KEY_BYTES
    return keys * own.work_per_key + len(stored.entries) * ENTRY_WORK > SMALL_WORK


def _sum_can_catch_up(known: NamedSketch, listing: Listing) -> bool:
    """Whether the shares have changed only by increments since `known`."""
    if not (known.has_groups and known.id == listing.id):
        return False
    state = PushState.of(listing.id, listing.link)
    changed_at = max(state.shares_replaced_at, state.buckets_changed_at)
    return changed_at <= known.version <= listing.version
