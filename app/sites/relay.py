"""A region's relay: the sum of its sites' shares, and what of that its host has yet to get.

A region keeps a tail of each share, made of the deltas that come with the pushes. Its pieces are
numbered by the region's versions, as relays are.

A region that finds a relay at its host with counts that it lacks **inherits** it: the host keeps
that relay, and of each share in its manifest the region relays only the tail. See takeover.py.
"""

from collections.abc import Iterator
from functools import cached_property, partial

import orjson

from app.ledger.edit import Edit
from app.ledger.named import NamedSketch
from app.ledger.push_state import new_id, stored_note
from app.ledger.shares import SELF, add_up, pushed_sketch
from app.ledger.site_notes import put_note, read_note
from app.ledger.tails import Piece, Tail, tail_in
from app.sites.attachments import Attachment
from app.sites.messages import HeldEpoch, Manifest, Push
from app.sites.takeover import covers, ignores_repeats
from app.storage.interface import Storage
from app.storage.records import Listing, Share
from sketchcore.core.base import AnySketch

# The keys of notes. The host holds a relay with one of the recent manifests.
_INHERITED, _RECENT = "inherited manifest", "recent manifests"


def tail_key(site: str, epoch: str) -> str:
    return f"tail {site} {epoch}"


class Relay:
    def __init__(self, edit: Edit) -> None:
        self._edit, self._named = edit, edit.existing()
        self._inherited: Manifest = {}
        if self._named.push_state.inherited_from:
            self._inherited = orjson.loads(self._read(_INHERITED) or b"{}")

    @property
    def inherits(self) -> bool:
        return bool(self._inherited)

    def whole(self) -> AnySketch | None:
        """All that sites ever pushed, so a region's resets take nothing back from its host."""
        named = self._named

        def parts() -> Iterator[AnySketch]:
            for share in self._shares:
                if self._is_inherited(share):
                    yield from self._tail_of(share).since(0)
                else:
                    yield _pushed(named, share)

        return add_up((part, 1) for part in parts())

    def since(self, version: int) -> AnySketch | None:
        """Exactly what was added after that version, if the tails can tell."""
        total: AnySketch | None = self._named.empty()
        for share in self._shares:
            if total is not None:
                total = self._tail_of(share).delta(version, total)
        return total

    def all_after(self, version: int) -> Iterator[AnySketch]:
        """All that was added after that version, and as little else as the tails allow."""
        for share in self._shares:
            tail = self._tail_of(share)
            if version >= tail.start and tail.reach >= share.version:
                yield from tail.since(version)
            else:
                yield _pushed(self._named, share)

    def manifest(self) -> Manifest:
        """Of `whole`, together with the relays that it inherits."""
        manifest = {site: dict(versions) for site, versions in self._inherited.items()}
        for share in self._shares:
            version = self._tail_of(share).reach if self._is_inherited(share) else share.version
            manifest.setdefault(share.site, {})[share.epoch] = version
        return manifest

    def note_manifests(self, held: Manifest | None, offered: Manifest | None) -> None:
        """Sites are told of these, and cut their tails there in case this disk is lost."""
        if not (held or offered):
            return
        before = self._read(_RECENT)
        recent = [held, *orjson.loads(before or b"[]")[-1:], offered]
        if (data := orjson.dumps(list(filter(None, recent)))) != before:
            self._put(_RECENT, data)

    def awaits(self, push: Push, held: Share, attachment: Attachment | None) -> bool:
        """Whether a version that is here already comes again with the delta that was asked for."""
        if not (attachment and self._is_inherited(held)) or push.increment:
            return False
        return attachment.since == self._tail_of(held).reach < held.version == push.version

    def take(
        self, push: Push, held: Share | None, data: bytes, attachment: Attachment | None
    ) -> None:
        """Extend a share's tail by a push that is being stored."""
        named, link = self._named, self._named.push_state
        taken_at = named.version + 1
        if link.tails_from is None and link.relay_offered:
            self._edit.set_push_state(tails_from=named.version)
        if attachment and attachment.recreates:
            self._edit.set_push_state(recreates=True)
        share = held or Share(push.site, push.epoch, 0, 0, None)
        is_inherited = self._is_inherited(share)
        tail = self._tail_of(share) if held or is_inherited else Tail(0, 0)
        if is_inherited and push.version <= tail.reach:
            return
        if push.increment and tail.reach == share.version:
            delta = data
        elif attachment and attachment.since == tail.reach > 0:
            delta = attachment.delta
        elif is_inherited and attachment:
            return  # the site hears at its next check-in which delta is due
        else:
            overlaps = push.replaces and not (attachment and attachment.follows)
            delta = b"" if held or is_inherited or overlaps else data
        if delta and (is_inherited or link.relay_offered):
            tail = Tail(tail.start, push.version, (*tail.pieces, Piece(taken_at, taken_at, delta)))
            cuts = link.shares_cuts()
            tail = tail.trimmed([0, *cuts] if is_inherited else cuts, named.size_limit)
        else:
            tail = Tail(taken_at, push.version)
        self._put(tail_key(push.site, push.epoch), tail.to_bytes())

    def follow(self, is_held: bool, last: HeldEpoch | None) -> None:
        """Decide whether to inherit. `last` is the relay that takes pushes at the host, and
        `is_held` says whether it is this region's present one."""
        link = self._named.push_state
        if self.inherits and self._has_a_gap():
            self.start_anew()
            self._edit.set_push_state(must_replace=True)
        elif is_held:
            self._edit.set_push_state(must_replace=False)
            if self.inherits and covers(self._versions(), self.manifest()):
                self.start_anew()  # the sites have refilled it, so one relay will do again
        elif last and last.manifest and not link.must_replace and self._lacks(last.manifest):
            if link.inherited_from != (source := f"{last.epoch} {last.version}"):
                self._inherit(source, last.manifest)
        elif self.inherits:
            self.start_anew()

    def start_anew(self) -> None:
        """Go on under a new epoch, which inherits nothing."""
        for site, epoch in _entries(self._inherited):
            self._put(tail_key(site, epoch), None)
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
        """The host has forgotten the relay. Each site will send what came after its last push."""
        versions = self.manifest()
        for site, epoch in _entries(versions):
            share = self._named.full_share(site, epoch) or Share(site, epoch, 0, 0, None)
            version = max(share.version, versions[site][epoch])  # an inherited relay may be ahead
            self._edit.put_share(emptied(share)._replace(version=version))
            self._put(tail_key(site, epoch), None)
        self.start_anew()

    def _inherit(self, source: str, manifest: Manifest) -> None:
        self.start_anew()
        self._inherited = manifest
        self._edit.set_push_state(inherited_from=source)
        self._put(_INHERITED, orjson.dumps(manifest))
        for site, epoch in _entries(manifest):
            self._put(tail_key(site, epoch), Tail(0, manifest[site][epoch]).to_bytes())
        self._edit.change.news += [(site, self._named.name) for site in manifest]

    def _lacks(self, manifest: Manifest) -> bool:
        return not (ignores_repeats(self._named.own) or covers(self._versions(), manifest))

    def _has_a_gap(self) -> bool:
        """Whether some site's counts cannot be told apart from those that the host has."""
        shares = [each for each in self._named.shares() if each.site in self._inherited]
        for share in shares:
            if self._is_inherited(share):
                if share.state == "superseded" or self._tail_of(share).start:
                    return True
            elif share.relay:  # of an inner region, which may have started over too
                known = {each.epoch for each in shares if each.site == share.site}
                if not known.issuperset(self._inherited[share.site]):
                    return True
        return False

    def _versions(self) -> Manifest:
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
        full = self._named.full_share(share.site, share.epoch)
        return bool(full and full.data)  # a reset here keeps it, and one at the host does not

    def _is_inherited(self, share: Share) -> bool:
        return share.epoch in self._inherited.get(share.site, ())

    def _tail_of(self, share: Share) -> Tail:
        named = self._named
        tail = tail_in(self._read(tail_key(share.site, share.epoch)))
        if tail and (tail.reach == share.version or self._is_inherited(share)):
            return tail
        start = None if tail else named.push_state.tails_from
        return Tail(named.version if start is None else start, share.version)

    def _read(self, key: str) -> bytes | None:
        return read_note(self._edit.change, self._named, key)

    def _put(self, key: str, data: bytes | None) -> None:
        put_note(self._edit.change, self._named, key, data)


def emptied(share: Share) -> Share:
    """A share with its bytes, as it is stored once its epoch is closed."""
    parts = None if share.parts is None else ()
    return share._replace(state="closed", data=None, baseline=None, parts=parts)


def tell_site(storage: Storage, listing: Listing, site: str, held: list[HeldEpoch]) -> None:
    """Add to what a region holds of a site where to cut its tails, and which deltas are due."""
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
    return pushed_sketch(named.name, full, named.size_limit)
