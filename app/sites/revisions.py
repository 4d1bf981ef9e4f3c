"""Applies a revision to all that a server stores under a name, and passes it on to the sites.

A **revision** is an erasure, or a change of a sketch's window or labels (sketchcore/revisions). It
is made at the top host, which revises its own counts and every share at once. The host also lists
it for the sites, with the version of each share that it erased from. Each site hears of it at a
check-in, and does the same to its own copies (site/revising.py).

A site keeps the rows that came after that version, which it finds in its tail. They may have come
after the erasure, and the host has not had them. The site and its share then differ by just what
they did before, so the epoch goes on. Until the site has done this, a push could bring erased rows
back, so the host refuses it.
"""

import math
import time
from collections.abc import Callable
from functools import partial

from pydantic import BaseModel

from app.errors import ConflictError, EpochClosedError, OverloadedError
from app.ledger.edit import Edit
from app.ledger.log import exact_total
from app.ledger.push_state import stored_note
from app.ledger.shares import SELF, add_up, pushed_sketch, read_share
from app.ledger.snapshots import Codec
from app.ledger.tails import Tail, tail_in
from app.ledger.transaction import Transaction
from app.sites import uploads
from app.sites.epochs import EpochCounts, aside_prefix, open_final_push, put_final_push
from app.sites.messages import HostRevision, Manifest, Push
from app.sites.relay import emptied, tail_key
from app.storage.feed import FOR_ALL_SITES
from app.storage.interface import Storage
from app.storage.records import Listing, Share
from sketchcore.core.base import AnySketch
from sketchcore.factory import TTL_FIELD
from sketchcore.revisions import Erasure, Reshape, Revision

EVERY_VERSION = 2**63
_MOST_LISTED = 10_000
_NOTE = "revisions"

# Gives the version of an epoch up to which rows are erased, or None if none of its rows are.
ErasedUpTo = Callable[[str], int | None]


class _Erased(BaseModel):
    """Which erasures bear on a share, by their times, and its version at the last."""

    first: float
    last: float
    version: int


class _History(BaseModel):
    """What a server keeps of a sketch's revisions, for its sites."""

    revisions: list[HostRevision] = []
    shares: dict[str, dict[str, _Erased]] = {}  # by site and epoch

    @classmethod
    def of(cls, note: bytes | None) -> "_History":
        return cls.model_validate_json(note) if note else cls()


def names_to_revise(storage: Storage, name: str) -> list[str]:
    """The name, and those of its set-aside copies. It blocks."""
    copies = storage.listings(aside_prefix(name))
    return [name, *(c.name for c in copies if _is_set_aside_from(name, c) and c.name != name)]


def _is_set_aside_from(name: str, listing: Listing) -> bool:
    return bool(listing.link.get("aside")) and listing.link.get("aside_from", name) == name


def revise(transaction: Transaction, name: str, revision: Revision) -> None:
    """Make a revision here. The write must be `alone`, and hold the `names_to_revise`."""
    edit = transaction.edit(name)
    named = edit.existing()
    if edit.resources.settings.upstream and not named.push_state.aside:
        raise ConflictError(
            f"nothing done at a site takes counts back from its host, so change {name!r} at the "
            "top host, and that will reach every site"
        )
    made = HostRevision(at=max(time.time(), named.push_state.revised + 0.001), revision=revision)
    versions: Manifest = {}
    for share in named.shares():
        versions.setdefault(share.site, {})[share.epoch] = share.version
    revise_sketch(edit, revision, lambda _: EVERY_VERSION, versions)
    list_for_sites(edit, [made], versions)
    revise_copies(transaction, name, made, lambda _: EVERY_VERSION)


def revise_sketch(
    edit: Edit, revision: Revision, erased_up_to: ErasedUpTo, erased_shares: Manifest
) -> None:
    """Revise the own counts, the shares and their tails.

    An erasure is made in the server's own epochs as far as `erased_up_to` says, and wholly in the
    shares of sites that `erased_shares` lists.
    """
    named = edit.existing()
    edit.resources.storage.expect_long_work()
    edit.change.erases |= isinstance(revision, Erasure)
    own = EpochCounts(named.own, edit.own_tail(), named.codec)
    own = _revised(own, revision, erased_up_to(named.push_state.epoch))
    uploads.discard_all(edit)
    for share in named.full_shares():
        if share.site == SELF:
            up_to = erased_up_to(share.epoch)
        else:
            up_to = EVERY_VERSION if share.epoch in erased_shares.get(share.site, ()) else None
        if share.data and (up_to is not None or isinstance(revision, Reshape)):
            _revise_share(edit, share, revision, up_to)
        elif share.state == "superseded":
            edit.put_note(tail_key(share.site, share.epoch), None)
    edit.replace_own(own.sketch, own.tail)
    if isinstance(revision, Reshape):
        edit.set_spec(own.sketch.spec | ({TTL_FIELD: named.ttl} if named.ttl else {}))
    edit.set_push_state(shares_replaced_at=named.version + 1, trail_bytes=0)
    named.survey_shares()


def _revise_share(edit: Edit, share: Share, revision: Revision, up_to: int | None) -> None:
    codec, key = edit.existing().codec, tail_key(share.site, share.epoch)
    tail = tail_in(edit.note(key))
    counts = EpochCounts(pushed_sketch(codec, share), tail or Tail(0, 0), codec)
    sketch, new_tail, _ = _revised(counts, revision, up_to)
    new = share._replace(data=codec.encode(sketch), total=exact_total(sketch))
    if share.baseline:
        baseline = revision.apply(read_share(codec, share, share.baseline), codec.store)
        total = exact_total(baseline) or 0
        new = new._replace(baseline=codec.encode(baseline), baseline_total=total)
    if share.parts is not None and not sketch.labels:
        edit.put_share(emptied(share))  # Only a share with labels is kept in parts.
    edit.put_share(new._replace(parts=() if sketch.labels else None))
    if tail:
        edit.put_tail(key, new_tail)


def _revised(counts: EpochCounts, revision: Revision, up_to: int | None) -> EpochCounts:
    sketch, tail, codec = counts
    if isinstance(revision, Reshape):
        up_to = EVERY_VERSION
    if up_to is None:
        return counts
    earlier = tail._replace(segments=tuple(s for s in tail.segments if s.first <= up_to))
    later = tail.segments[len(earlier.segments) :]
    apply = partial(revision.apply, store=codec.store)
    sketch = codec.limited(apply(sketch))
    if isinstance(revision, Erasure):
        add_up(((each, 1) for each in rows_after(up_to, tail, revision, codec)), sketch)
    earlier = earlier.recoded(lambda data: apply(codec.decode(data)), codec.encode)
    return EpochCounts(sketch, tail._replace(segments=earlier.segments + later), codec)


def rows_after(version: int, tail: Tail, erasure: Erasure, codec: Codec) -> list[AnySketch]:
    """The rows that an erasure would take, of those that a tail has from after that version."""
    later = (codec.decode(each.data) for each in tail.segments if each.first > version)
    return [codec.limited(erasure.taken_from(each, codec.store)) for each in later]


def revise_copies(
    transaction: Transaction,
    name: str,
    made: HostRevision,
    erased_up_to: ErasedUpTo,
) -> None:
    """Revise a name's final pushes, and erase from its set-aside copies."""
    revision, storage = made.revision, transaction.storage
    for final in storage.final_pushes([name]):
        if final.revised < made.at:
            edit = transaction.edit(name)
            counts = open_final_push(edit, final, storage.final_push_data(final.epoch))
            if applies_to(counts.sketch, revision):
                counts = _revised(counts, revision, erased_up_to(final.epoch))
            put_final_push(edit, final._replace(revised=made.at, spec=counts.sketch.spec), counts)
            edit.change.erases |= isinstance(revision, Erasure)
    for each in names_to_revise(storage, name)[1:] if isinstance(revision, Erasure) else ():
        if not transaction.has_loaded(each):
            raise OverloadedError(f"a copy of {name!r} has just been set aside; retry")
        if (copy := transaction.peek(each)) and copy.push_state.revised < made.at:
            edit = transaction.edit(copy.name)
            revise_sketch(edit, revision, lambda _: EVERY_VERSION, {})
            edit.set_push_state(revised=made.at)


def applies_to(sketch: AnySketch, revision: Revision) -> bool:
    return (
        revision.fits(sketch) if isinstance(revision, Erasure) else revision.before == sketch.spec
    )


def list_for_sites(edit: Edit, made: list[HostRevision], erased_shares: Manifest) -> None:
    """Record revisions that the sketch has been through, and what they erased from which shares."""
    history = _History.of(edit.note(_NOTE))
    history.revisions += [each.model_copy(update={"versions": {}}) for each in made]
    del history.revisions[:-_MOST_LISTED]
    if times := [each.at for each in made if isinstance(each.revision, Erasure)]:
        for site, versions in erased_shares.items():
            of_site = history.shares.setdefault(site, {})
            for epoch, version in versions.items():
                first = of_site[epoch].first if epoch in of_site else times[0]
                of_site[epoch] = _Erased(first=first, last=times[-1], version=version)
    edit.put_lasting_note(_NOTE, history.model_dump_json().encode())
    edit.set_push_state(revised=made[-1].at)
    edit.change.news.append((FOR_ALL_SITES, edit.name))


def listed_since(storage: Storage, listing: Listing, site: str, at: float) -> list[HostRevision]:
    """The revisions that a site has yet to hear of, if its latest was made at that time."""
    # A change of spec since the listing was read would not match the spec that the site is given.
    latest = listing.link.get("revised", 0)
    return listed_between(storage, listing.id, site, at, latest) if latest > at else []


def listed_between(
    storage: Storage, sketch_id: str, site: str, at: float, latest: float = math.inf
) -> list[HostRevision]:
    """As `listed_since`. The sketch may have been dropped."""
    history = _History.of(stored_note(storage, sketch_id, _NOTE))
    shares = history.shares.get(site, {}).items()
    unheard = [each for each in history.revisions if at < each.at <= latest]
    for each in unheard:
        if isinstance(each.revision, Erasure):
            each.versions = {e: s.version for e, s in shares if s.first <= each.at <= s.last}
    return unheard


def require_heard(edit: Edit, push: Push) -> None:
    """Refuse a push that could bring back what was erased from its share."""
    heard = push.revised or 0
    if heard < edit.existing().link.get("revised", 0):  # A whole `PushState` is slow to make.
        erased = _History.of(edit.note(_NOTE)).shares.get(push.site, {}).get(push.epoch)
        if erased and heard < erased.last:
            raise EpochClosedError(
                f"rows of {edit.name!r} were erased, and this push may still have them; push what "
                f"came after version {erased.version} under a new epoch, or upgrade the site"
            )
