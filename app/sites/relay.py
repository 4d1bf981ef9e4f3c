"""A region's relay: the sum of its sites' shares, which it pushes to its own host.

Both halves of a region use it. The host's half records each push that arrives (`Relay.take`), and
the site's half asks what to push.

The region keeps a tail of each share, made of the deltas that come with the pushes. The segments
of these tails are numbered by the region's versions, as relays are, so the region can tell what
was added after any relay that its host may hold.

A region that has lost its disk finds a relay at its host with counts that it lacks. It then
**inherits** that relay: the host keeps it, and of each share in its manifest the region relays only
the tail. host/takeover.py is the host's side of this.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import orjson

from app.ledger.edit import Edit
from app.ledger.named import NamedSketch
from app.ledger.push_state import new_id, stored_note
from app.ledger.shares import SELF, add_up, pushed_sketch
from app.ledger.tails import Segment, Tail, tail_in
from app.sites.messages import Attachment, HeldEpoch, Manifest, Push
from app.storage.interface import Storage
from app.storage.records import Listing, Share
from sketchcore.core.base import AnySketch

# The keys of notes.
_INHERITED = "inherited manifest"
_RECENT = "recent manifests"  # the relay that the host holds has one of these


def tail_key(site: str, epoch: str) -> str:
    return f"tail {site} {epoch}"


def covers(manifest: Manifest, other: Manifest) -> bool:
    """Whether `manifest` has every share of `other`, at the same version or a later one."""
    return all(
        manifest.get(site, {}).get(epoch, -1) >= other[site][epoch]
        for site, epoch in _entries(other)
    )


def ignores_repeats(sketch: AnySketch) -> bool:
    """Whether the sketch is a set of keys, so that relays which overlap do no harm."""
    return sketch.shape.merges_exactly() and not sketch.linear


def emptied(share: Share) -> Share:
    """The share as it is stored once its epoch is closed. Give it one that has its bytes."""
    parts = None if share.parts is None else ()
    return share._replace(state="closed", data=None, baseline=None, parts=parts)


class Relay:
    """The relay of one sketch, for the length of one edit."""

    def __init__(self, edit: Edit) -> None:
        self._edit, self._named = edit, edit.existing()
        self._inherited: Manifest = {}
        if self._named.push_state.inherited_from:
            self._inherited = orjson.loads(edit.note(_INHERITED) or b"{}")

    @property
    def inherits(self) -> bool:
        return bool(self._inherited)

    def whole(self) -> AnySketch | None:
        """The sum of all that sites ever pushed, so a reset here takes nothing from the host."""

        def parts() -> Iterator[AnySketch]:
            for share in self._shares:
                if self._is_inherited(share):
                    yield from self._tail_of(share).since(0, self._named.codec)
                else:
                    yield _pushed(self._named, share)

        return add_up((part, 1) for part in parts())

    def since(self, version: int) -> AnySketch | None:
        """Exactly what was added after that version, or None if the tails cannot tell."""
        total: AnySketch | None = self._named.empty()
        for share in self._shares:
            if total is not None:
                total = self._tail_of(share).delta(version, total, self._named.codec)
        return total

    def all_after(self, version: int) -> Iterator[AnySketch]:
        """All that was added after that version, and as little else as the tails allow."""
        for share in self._shares:
            tail = self._tail_of(share)
            if version >= tail.start and tail.reach >= share.version:
                yield from tail.since(version, self._named.codec)
            else:
                yield _pushed(self._named, share)

    def manifest(self) -> Manifest:
        """The shares that are in `whole` or in the relays that it inherits."""
        manifest = {site: dict(versions) for site, versions in self._inherited.items()}
        for share in self._shares:
            version = self._tail_of(share).reach if self._is_inherited(share) else share.version
            manifest.setdefault(share.site, {})[share.epoch] = version
        return manifest

    def tails_of(self, manifest: Manifest) -> list[Tail]:
        listed = (each for each in self._shares if each.epoch in manifest.get(each.site, ()))
        return list(map(self._tail_of, listed))

    def goes_on_from(self, held: HeldEpoch) -> bool:
        """Whether the tails tell what was added since that relay at the host."""
        return self.inherits or held.epoch == self._named.push_state.relay_epoch

    def note_manifests(self, held: Manifest | None, offered: Manifest | None) -> None:
        """Remember which manifests the host may hold.

        Sites hear of them at their check-ins and cut their tails at those versions. If this disk
        is lost, they can then send exactly what the host's relay lacks.
        """
        if not (held or offered):
            return
        before = self._edit.note(_RECENT)
        recent = [held, *orjson.loads(before or b"[]")[-1:], offered]
        if (data := orjson.dumps(list(filter(None, recent)))) != before:
            self._edit.put_note(_RECENT, data)

    def awaits(self, push: Push, held: Share, attachment: Attachment | None) -> bool:
        """Whether this repeat of a push brings the delta that the region has asked for."""
        if not (attachment and self._is_inherited(held)) or push.increment:
            return False
        return attachment.since == self._tail_of(held).reach < held.version == push.version

    def take(
        self, push: Push, held: Share | None, data: bytes, attachment: Attachment | None
    ) -> None:
        """Extend a share's tail by a push that is being stored."""
        named, state = self._named, self._named.push_state
        taken_at = named.version + 1
        if state.tails_from is None and state.relay_offered:
            self._edit.set_push_state(tails_from=named.version)
        if attachment and attachment.recreates:
            self._edit.set_push_state(recreates=True)
        share = held or Share(push.site, push.epoch, 0, 0, None)
        is_inherited = self._is_inherited(share)
        tail = self._tail_of(share) if held or is_inherited else Tail(0, 0)
        if is_inherited and push.version <= tail.reach:
            return  # the inherited relay has all of this push
        if push.increment and tail.reach == share.version:
            delta = data
        elif attachment and attachment.since == tail.reach > 0:
            delta = attachment.delta
        elif is_inherited and attachment:
            return  # the site hears at its next check-in which delta is due
        else:
            # An epoch's first push is its own delta, unless it repeats a relay that it replaces.
            overlaps = push.replaces and not (attachment and attachment.follows)
            delta = b"" if held or is_inherited or overlaps else data
        if delta and (is_inherited or state.relay_offered):
            segments = (*tail.segments, Segment(taken_at, taken_at, delta))
            cuts = [0, *state.shares_cuts()] if is_inherited else state.shares_cuts()
            tail = Tail(tail.start, push.version, segments).trimmed(cuts, named.codec)
        else:
            tail = Tail(taken_at, push.version)
        self._edit.put_tail(tail_key(push.site, push.epoch), tail)

    def follow(self, is_held: bool, last: HeldEpoch | None) -> None:
        """Decide whether to start inheriting the host's relay, to go on with it, or to stop.

        `last` is the relay that takes pushes at the host, and `is_held` says whether that is this
        region's present one.
        """
        state = self._named.push_state
        if self.inherits and self._has_a_gap():
            self.start_anew()
            self._edit.set_push_state(must_replace=True)
        elif is_held:
            self._edit.set_push_state(must_replace=False)
            if self.inherits and covers(self._versions(), self.manifest()):
                self.start_anew()  # the sites have refilled the region, so one relay is enough
        elif last and last.manifest and not state.must_replace and self._lacks(last.manifest):
            if state.inherited_from != (source := f"{last.epoch} {last.version}"):
                self._inherit(source, last.manifest)
        elif self.inherits:
            self.start_anew()

    def start_anew(self) -> None:
        """Go on under a new epoch, which inherits nothing."""
        for site, epoch in _entries(self._inherited):
            self._edit.put_note(tail_key(site, epoch), None)
        self._inherited = {}
        self._edit.set_push_state(
            relay_epoch=new_id(),
            relay_offered=0,
            relay_acknowledged=0,
            relay_cuts=[],
            inherited_from=None,
            tails_from=self._named.version,
        )

    def close_shares(self) -> None:
        """Pass the host's reset on to the sites. Each will send what came after its last push."""
        versions = self.manifest()
        for site, epoch in _entries(versions):
            share = self._named.full_share(site, epoch) or Share(site, epoch, 0, 0, None)
            version = max(share.version, versions[site][epoch])  # an inherited relay may be ahead
            self._edit.put_share(emptied(share)._replace(version=version))
            self._edit.put_note(tail_key(site, epoch), None)
        self.start_anew()

    def _inherit(self, source: str, manifest: Manifest) -> None:
        self.start_anew()
        self._inherited = manifest
        self._edit.set_push_state(inherited_from=source)
        self._edit.put_note(_INHERITED, orjson.dumps(manifest))
        for site, epoch in _entries(manifest):
            self._edit.put_tail(tail_key(site, epoch), Tail(0, manifest[site][epoch]))
        self._edit.change.news += [(site, self._named.name) for site in manifest]

    def _lacks(self, manifest: Manifest) -> bool:
        return not (ignores_repeats(self._named.own) or covers(self._versions(), manifest))

    def _has_a_gap(self) -> bool:
        """Whether some site's new counts cannot be told apart from those that the host has."""
        shares = [each for each in self._named.shares() if each.site in self._inherited]
        for share in shares:
            if self._is_inherited(share):
                if share.state == "superseded" or self._tail_of(share).start:
                    return True
            elif share.relay:  # it comes from an inner region, which may have started over too
                known = {each.epoch for each in shares if each.site == share.site}
                if not known.issuperset(self._inherited[share.site]):
                    return True
        return False

    def _versions(self) -> Manifest:
        """The shares that the region has on its own disk."""
        versions: Manifest = {}
        for share in self._shares:
            versions.setdefault(share.site, {})[share.epoch] = share.version
        return versions

    @cached_property
    def _shares(self) -> list[Share]:
        return list(filter(self._is_relayed, self._named.shares()))

    def _is_relayed(self, share: Share) -> bool:
        if share.site == SELF or share.state == "superseded":
            return False
        if share.state != "closed":
            return True
        # A share that was closed by a reset here keeps its bytes, as the host still counts them.
        full = self._named.full_share(share.site, share.epoch)
        return bool(full and full.data)

    def _is_inherited(self, share: Share) -> bool:
        return share.epoch in self._inherited.get(share.site, ())

    def _tail_of(self, share: Share) -> Tail:
        """The share's stored tail, or an empty one if that is missing or out of date."""
        tail = tail_in(self._edit.note(tail_key(share.site, share.epoch)))
        if tail and (tail.reach == share.version or self._is_inherited(share)):
            return tail
        start = None if tail else self._named.push_state.tails_from
        return Tail(self._named.version if start is None else start, share.version)


def tell_site(storage: Storage, listing: Listing, site: str, held: list[HeldEpoch]) -> None:
    """Add to a region's reply which deltas the site owes, and where it should cut its tails."""
    note = partial(stored_note, storage, listing.id)
    inherited = note(_INHERITED) if listing.link.get("inherited_from") else None
    for epoch in orjson.loads(inherited or b"{}").get(site, ()):
        if (each := next((each for each in held if each.epoch == epoch), None)) is None:
            each = HeldEpoch(epoch=epoch, version=0, state="open", relay=False, checksum=0)
            held.append(each)
        if (tail := tail_in(note(tail_key(site, epoch)))) and tail.reach != each.version:
            each.since = tail.reach
    recent = [each.get(site, {}) for each in orjson.loads(note(_RECENT) or b"[]")] if held else []
    for each in held:
        each.relayed = sorted({of_site[each.epoch] for of_site in recent if each.epoch in of_site})


def _entries(manifest: Manifest) -> Iterator[tuple[str, str]]:
    return ((site, epoch) for site, versions in manifest.items() for epoch in versions)


def _pushed(named: NamedSketch, share: Share) -> AnySketch:
    full = named.full_share(share.site, share.epoch)
    assert full
    return pushed_sketch(named.codec, full)
