"""Finds sketches as storage has them now, reading only what memory lacks."""

from collections.abc import Iterator, Sequence

import sketchcore
from app.errors import DamagedError
from app.ledger.named import NamedSketch, Resources
from app.ledger.push_state import PushState
from app.ledger.snapshots import decode_snapshot
from app.storage.records import Listing, Stored
from sketchcore.core.format import require

Found = NamedSketch | DamagedError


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
        self, names: Sequence[str], cached: dict[str, NamedSketch]
    ) -> Iterator[tuple[str, Found]]:
        """The sketches of those names that exist, in their order.

        A sketch in `cached` that another replica has changed is brought up to date, or removed.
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
                    # Catching up may fail half way, so the sketch leaves `cached` meanwhile.
                    del cached[known.name]
                    if known.run == run and (caught_up := self._catch_up(known)):
                        cached[known.name] = caught_up
        lacking = self._storage.load_all([name for name in names if name not in cached])
        for name in names:
            if name in cached:
                yield name, cached[name]
            elif stored := next(lacking):
                yield name, self._restore(stored, run)

    def _catch_up(self, known: NamedSketch) -> NamedSketch | None:
        stored = self._storage.load(known.name, (known.id, known.version))
        found = stored and self._restore(stored, known.run, known)
        return found if isinstance(found, NamedSketch) else None

    def _restore(self, stored: Stored, run: object, known: NamedSketch | None = None) -> Found:
        """Replay the log on the snapshot, or on `known` if that is newer than the snapshot."""
        listing, snapshot, entries, has_shares = stored
        summed_at = known.version if known and _sum_can_catch_up(known, listing) else None
        try:
            require(snapshot, "its snapshot is missing")
            assert snapshot
            if known and known.id == listing.id and not snapshot.data:
                require(snapshot.version <= known.version, "its snapshot is empty")
                named = known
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


def _sum_can_catch_up(known: NamedSketch, listing: Listing) -> bool:
    """Whether the shares have changed only by increments since `known`."""
    if not (known.has_groups and known.id == listing.id):
        return False
    state = PushState.of(listing.id, listing.link)
    changed_at = max(state.shares_replaced_at, state.buckets_changed_at)
    return changed_at <= known.version <= listing.version
