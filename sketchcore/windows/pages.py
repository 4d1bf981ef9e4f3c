"""A window goes from one server to another in pages, so that neither holds all of it at once.

A page is the portable form of the window with only some of its buckets. Each bucket has a
**digest**, a number that changes whenever the bucket does. The receiver keeps the digests that came
with its buckets, and a window's **outline** lists them by the buckets' places. Comparing two
outlines shows which buckets must be sent.

An open bucket's digest is a hash of its bytes, and stays with it when it closes. A closed bucket
that has none goes by its key in the store, which saves reading it. A bucket that travelled as
increments is in no page, so both sides hash it as it closes, and then agree if their bytes do.
"""

from collections.abc import Iterable

from sketchcore.core.format import Writer, seal
from sketchcore.errors import InputError
from sketchcore.windows.buckets import Bucket, ClosedBucket, DeferredSum, digest_of_bytes
from sketchcore.windows.ring import Ring
from sketchcore.windows.wholeness import write_whole_from
from sketchcore.windows.windowed import Windowed

Outline = dict[int, int]
Listed = dict[int, int | None]  # the digests of a page's buckets. None says that one has gone.


def _digest(bucket: Bucket) -> int:
    if isinstance(bucket, ClosedBucket):
        return bucket.key
    if isinstance(bucket, DeferredSum):
        terms = [(closed.key, weight) for closed, weight in bucket.terms]
        return digest_of_bytes(
            repr((terms, None if bucket.rest is None else _digest(bucket.rest))).encode()
        )
    return digest_of_bytes(bucket.payload())


def outline_of(window: Windowed) -> Outline:
    outline, tiers = {}, len(window.rings)
    for tier, ring in enumerate(window.rings):
        for index, bucket in ring.buckets.items():
            if index not in ring.digests and index not in ring.tally.closed:
                ring.digests[index] = _digest(bucket)
            known = ring.digests.get(index)
            outline[index * tiers + tier] = _digest(bucket) if known is None else known
    return outline


def digest_of(outline: Outline) -> int:
    return digest_of_bytes(repr(sorted(outline.items())).encode())


class Pages:
    """A window as it is now, to be sent later. A closed bucket is read only if it is sent."""

    def __init__(self, window: Windowed) -> None:
        window.follow_clock()
        tiers = len(window.rings)
        self._envelope = window.code, window.seed, window.shape.to_parameters()
        self._rings = [ring.emptied() for ring in window.rings]
        for ring, emptied in zip(window.rings, self._rings, strict=True):
            emptied.size_limit = ring.size_limit
        self._buckets: dict[int, bytes | Bucket] = {}
        self.recent: list[int] = []  # the places that are likely to have changed since a last push
        for tier, ring in enumerate(window.rings):
            for index in {ring.latest, ring.newest, ring.newest - (tier == 0)}:
                if index in ring.buckets and (index == ring.newest or index not in ring.digests):
                    self.recent.append(index * tiers + tier)
            for index, bucket in ring.buckets.items():
                if isinstance(bucket, ClosedBucket | DeferredSum):
                    self._buckets[index * tiers + tier] = bucket
                else:
                    self._buckets[index * tiers + tier] = payload = bucket.payload()
                    ring.digests.setdefault(index, digest_of_bytes(payload))
            ring.measure()
        self.outline = outline_of(window)
        self._sizes = {
            index * tiers + tier: facts.full_bytes
            for tier, ring in enumerate(window.rings)
            for index, facts in ring.tally.facts.items()
        }

    def first_page(self, most_bytes: int) -> tuple[bytes, Listed]:
        """A guess at what the receiver lacks, which saves asking for its outline."""
        is_small = sum(self._sizes[place] for place in self.recent) <= most_bytes
        return self._page(self.recent if is_small else [], [])

    def page_for(self, theirs: Outline, most_bytes: int) -> tuple[bytes, Listed]:
        """The next page for a receiver with that outline. A large bucket is a page by itself.

        The newest buckets go first, since a write is most likely to replace those.
        """
        due = [place for place, digest in self.outline.items() if theirs.get(place) != digest]
        places: list[int] = []
        for place in sorted(due, key=self._age_of):
            most_bytes -= self._sizes[place]
            if places and most_bytes < 0:
                break
            places.append(place)
        return self._page(places, theirs.keys() - self.outline.keys())

    def _age_of(self, place: int) -> int:
        index, tier = divmod(place, len(self._rings))
        return self._rings[tier].newest - index

    def _page(self, places: list[int], gone: Iterable[int]) -> tuple[bytes, Listed]:
        out, tiers = Writer(), len(self._rings)
        for tier, ring in enumerate(self._rings):
            ours = {each // tiers: self._buckets[each] for each in places if each % tiers == tier}
            ring.write_payloads(out, {index: _payload(ring, each) for index, each in ours.items()})
        write_whole_from(self._rings, out)
        listed = dict.fromkeys(gone) | {place: self.outline[place] for place in places}
        return seal((*self._envelope, out.payload())), listed


def _payload(ring: Ring, bucket: bytes | Bucket) -> bytes:
    return bucket if isinstance(bucket, bytes) else ring.decoded(bucket).payload()


def with_page(window: Windowed, page: Windowed, listed: Listed) -> Windowed:
    """A window at the page's time, with its buckets in place of those that it lists.

    The result shares its buckets with both arguments, so only one of the three may be changed.
    """
    rings, tiers = [], len(page.rings)
    for tier, (old, new) in enumerate(zip(window.rings, page.rings, strict=True)):
        kept = range(new.oldest(new.newest), new.newest + 1)
        digests = {place // tiers: each for place, each in listed.items() if place % tiers == tier}
        arrived = {index: digest for index, digest in digests.items() if digest is not None}
        if not (new.buckets.keys() <= arrived.keys() and all(index in kept for index in arrived)):
            raise InputError("the page does not have the buckets that it lists")
        staying = [index for index in old.buckets if index in kept and index not in digests]
        # A page leaves out an empty bucket, as all portable bytes do.
        buckets: dict[int, Bucket] = {i: new.blank(i) for i in arrived.keys() - new.buckets.keys()}
        ring = new.emptied()
        ring.fill({i: old.buckets[i] for i in staying} | buckets | new.buckets, new.newest)
        ring.digests = {i: old.digests[i] for i in staying if i in old.digests} | arrived
        rings.append(ring)
    return page.with_rings(rings)
