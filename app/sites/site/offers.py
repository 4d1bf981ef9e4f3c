"""Makes the pushes for one sketch whose spec the site and its host agree on.

A sketch has up to three sorts of share to push: its frozen epochs, its present epoch, and at a
region the relay. To **offer** one is to record its version in the push state and add its bytes to
the `Decision`. The pusher sends them once that record has been committed.

A grouped sketch is offered as an increment, if the host holds a state that is known to have come
from here. One version may be sent both as an increment and whole, and either may arrive, so it is
known by a random **mark** in place of its bytes' checksum. So is a window, which goes in pages
(sketchcore/windows/pages.py) when it is not an increment.
"""

import hashlib
import secrets
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from app.ledger.edit import Edit
from app.ledger.log import Count, Mutation, WithinSize, decode_entry, exact_total
from app.ledger.named import NamedSketch, Resources
from app.ledger.push_state import PushState
from app.ledger.shares import SELF, add_in_pairs
from app.ledger.snapshots import Codec
from app.ledger.tails import has_closed_since
from app.sites import epochs
from app.sites.messages import Attachment, HeldEpoch, HostSketch, Push
from app.sites.relay import Relay
from sketchcore import SketchError
from sketchcore.core.base import AnySketch
from sketchcore.windows.pages import Pages
from sketchcore.windows.windowed import Windowed

_OLDEST_CUTS = _NEWEST_CUTS = 6  # each cut that is kept may cost a sketch on disk

_NOTHING = HeldEpoch(epoch="", version=0, state="open", relay=False, checksum=0)

# Gives exactly what was counted after a version, or None if that is not known.
DeltaSince = Callable[[int], AnySketch | None]


@dataclass(frozen=True)
class Remote:
    """What a check-in has told the site about one name at its host."""

    site: str  # this site's id
    server_id: str  # the id of this site's data
    route: str  # the host's id and this site's, which say where in a tree the pushes end up
    sketch: HostSketch | None
    dropped: frozenset[str] = frozenset()  # the ids of sketches that the host has dropped
    held_when_dropped: Mapping[str, int] = field(default_factory=dict)
    is_region: bool = False
    may_relay: bool = True
    may_take_over: bool = True  # whether to replace a relay that has superseded this region's

    @property
    def holdings(self) -> list[HeldEpoch]:
        return self.sketch.holdings if self.sketch else []

    def held(self, epoch: str) -> HeldEpoch:
        return next((each for each in self.holdings if each.epoch == epoch), _NOTHING)

    def held_at_drop(self, epoch: str, acknowledged: int, offered: int) -> int:
        """The version of the epoch that the host had when it dropped the sketch.

        A version above `offered` came from a copy of this disk, so it says nothing of our counts.
        """
        told = self.held_when_dropped.get(epoch, 0)
        return max(told, acknowledged) if told <= offered else acknowledged

    def last_relay(self) -> HeldEpoch | None:
        return next((h for h in self.holdings if h.relay and h.state == "open"), None)

    def wants(self, epoch: str, version: int) -> bool:
        """Whether the host lacks that version, or has asked for a delta that leads to it."""
        held = self.held(epoch)
        is_due = held.since is not None and held.since < version == held.version
        return version > held.version or is_due

    def has_anothers_push(self, state: PushState) -> bool:
        """Whether the host holds a version of the own epoch that this disk never sent."""
        held = self.held(state.epoch)
        is_unlike = held.version == state.offered > 0 and held.checksum != state.offered_checksum
        return is_unlike or held.version > state.offered

    def has_moved(self, route: str | None, *epochs: str) -> bool:
        """Whether earlier pushes went by another route, so that pushing again could count twice."""
        return route not in (None, self.route) and all(self.held(e) is _NOTHING for e in epochs)

    def cuts_to_keep(self, epoch: str, cuts: list[int], offered: int) -> list[int]:
        """The cuts that the host may yet ask for, besides the offered and the held version."""
        held = self.held(epoch)
        kept = {cut for cut in cuts if cut > held.version}
        if self.is_region:
            # A region that names no relayed version may have lost its disk, so keep every cut.
            kept.update(held.relayed or cuts)
        ordered = sorted(kept - {held.version, offered})
        return ordered[:_OLDEST_CUTS] + ordered[_OLDEST_CUTS:][-_NEWEST_CUTS:]

    def digest(self, version: int, withholds_relay: bool = False) -> str:
        """A digest of all that `reconcile` goes by, for a sketch at that version.

        It is stored once both sides are in step, so that a later check-in can see that nothing
        has changed without loading the sketch.
        """
        assert self.sketch
        held = sorted((h.epoch, h.version, h.state, h.checksum) for h in self.holdings)
        due = sorted((h.epoch, h.since) for h in self.holdings if h.since is not None)
        facts = (self.server_id, version, self.route, withholds_relay, self.sketch.id, held, *due)
        return hashlib.blake2s(repr(facts).encode(), digest_size=12).hexdigest()


class PushRequest(NamedTuple):
    push: Push
    body: bytes | Pages
    attachment: Attachment | None
    delta: Pages | None  # if it is too large to be in the attachment


@dataclass
class Decision:
    """What a reconciliation has decided to send and to report, once its write is committed."""

    remote: Remote
    resources: Resources
    pushes: list[PushRequest] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problem: str | None = None  # something that lasts until a person mends it

    def offer(
        self,
        epoch: str,
        version: int,
        sketch: AnySketch,
        delta_since: DeltaSince,
        revised: float,
        of_relay: Attachment | None = None,
        **parameters: Any,
    ) -> int:
        """Add a push, and return the checksum by which the host will know it.

        It is a relay if `of_relay` is given. `parameters` are fields of `Push`.
        """
        remote = self.remote
        assert remote.sketch
        held, last = remote.held(epoch), remote.last_relay() if of_relay else None
        push = Push(
            remote.site,
            epoch,
            version,
            relay=of_relay is not None,
            sketch_id=remote.sketch.id,
            previous=held.version,
            replaces=last.epoch if last else None,
            revised=revised or None,
            **parameters,
        )
        attachment, paged_delta = of_relay, None
        # Even an empty attachment tells the host of a tracked sketch that it may close our epochs.
        if attachment is None and (remote.is_region or remote.sketch.spec.get("track")):
            attachment = Attachment()
        if attachment and remote.is_region:
            attachment.since = since = held.version if held.since is None else held.since
            is_own_delta = since == 0 or (push.increment and since == held.version)
            if not is_own_delta and (delta := delta_since(since)) is not None:
                if _fits_one_push(delta, self.resources):
                    attachment.delta = delta.to_bytes()
                else:
                    paged_delta = self._pages_of_delta(delta)
        if isinstance(sketch, Windowed) and not push.increment:
            push = push._replace(mark=push.mark or 0)
            self.pushes.append(PushRequest(push, Pages(sketch), attachment, paged_delta))
            return push.mark or 0
        self.pushes.append(PushRequest(push, data := sketch.to_bytes(), attachment, paged_delta))
        return push.checksum(data)

    def _pages_of_delta(self, delta: AnySketch) -> Pages:
        """The delta's closed buckets are never committed, so they are copied to a spool."""
        assert self.remote.sketch
        name = self.remote.sketch.name
        codec = Codec(name, self.resources.settings, self.resources.bucket_store(name, ""))
        spooled = codec.decode(codec.encode(delta))
        assert isinstance(spooled, Windowed)
        return Pages(spooled)

    def set_aside(self, edit: Edit, sketch: AnySketch, reason: str) -> None:
        name = epochs.set_aside(edit, sketch, reason)
        self.warnings.append(
            f"{edit.name} has counts that its host may lack, kept as {name}: {reason}"
        )


def offer_all(edit: Edit, decision: Decision) -> None:
    """Offer each share that the host lacks, and record what the host was seen to hold."""
    named, remote = edit.existing(), decision.remote
    assert remote.sketch
    before = named.push_state
    _offer_frozen(edit, decision)
    _offer_own(edit, decision)
    _offer_relay(edit, decision)
    for request in decision.pushes:
        if before.recreates and request.attachment:
            request.attachment.recreates = True
    withholds_relay = not remote.may_relay and any(s.site != SELF for s in named.shares())
    digest = remote.digest(named.version, withholds_relay)
    state = named.push_state
    cuts = before.own_cuts() if state.epoch == before.epoch else []
    relay_cuts = before.shares_cuts() if state.relay_epoch == before.relay_epoch else []
    edit.set_push_state(
        host_sketch_id=remote.sketch.id,
        takes_revisions=True,
        route=remote.route if decision.pushes or remote.holdings else state.route,
        acknowledged=remote.held(state.epoch).version,
        relay_acknowledged=remote.held(state.relay_epoch).version,
        cuts=remote.cuts_to_keep(state.epoch, cuts, state.offered),
        relay_cuts=remote.cuts_to_keep(state.relay_epoch, relay_cuts, state.relay_offered),
        settled=None if decision.pushes or decision.problem else digest,
    )


def _offer_frozen(edit: Edit, decision: Decision) -> None:
    named = edit.existing()
    for share in named.shares(SELF):
        if share.state == "counted" and decision.remote.wants(share.epoch, share.version):
            full = named.full_share(SELF, share.epoch)
            assert full
            frozen, revised = epochs.frozen_epoch(edit, full), named.push_state.revised
            decision.offer(share.epoch, share.version, frozen.sketch, frozen.delta, revised)


def _offer_own(edit: Edit, decision: Decision) -> None:
    named, remote = edit.existing(), decision.remote
    state = named.push_state

    def delta_since(version: int) -> AnySketch | None:
        return edit.own_tail().delta(version, named.empty(), named.codec)

    if remote.has_anothers_push(state):
        _leave_epoch(edit, decision)
    elif named.has_groups:
        _offer_own_groups(edit, decision, delta_since)
    elif remote.wants(state.epoch, named.own_version):
        version, own = named.own_version, named.own
        mark = _mark(version, state.offered, state.offered_checksum) if own.has_window else None
        checksum = decision.offer(state.epoch, version, own, delta_since, state.revised, mark=mark)
        edit.set_push_state(offered=version, offered_checksum=checksum)


def _mark(version: int, offered: int, offered_mark: int) -> int:
    return offered_mark if version == offered else secrets.randbits(32)


def _leave_epoch(edit: Edit, decision: Decision) -> None:
    """The host has a push that this disk never sent, so the disk was rolled back or cloned."""
    named = edit.existing()
    if named.own_version <= named.push_state.acknowledged:
        epochs.freeze(edit)
        return
    reason = "this disk was rolled back or cloned, so the host may have some"
    decision.set_aside(edit, named.own, reason)
    edit.start_new_epoch()


def _offer_relay(edit: Edit, decision: Decision) -> None:
    named, remote = edit.existing(), decision.remote
    held = remote.held(named.push_state.relay_epoch)
    if held.state == "superseded" and not remote.may_take_over:
        decision.problem = (
            f"another region is using the id {remote.site!r}; give each its own --site-id"
        )
        return
    relay, last = Relay(edit), remote.last_relay()
    if held.state == "superseded" or held.version > named.push_state.relay_offered:
        relay.start_anew()
    relay.follow(remote.held(named.push_state.relay_epoch).version > 0, last)
    epoch, earlier_pushes = named.push_state.relay_epoch, len(decision.pushes)
    is_first = remote.held(epoch).version == 0
    follows = last.version if last and relay.inherits and is_first else None
    attachment = Attachment(manifest=relay.manifest(), follows=follows)
    if remote.may_relay and attachment.manifest:
        if named.has_groups:
            _offer_relay_groups(edit, decision, relay, attachment)
        elif remote.wants(epoch, named.version) and (whole := relay.whole()) is not None:
            revised = named.push_state.revised
            decision.offer(epoch, named.version, whole, relay.since, revised, attachment)
            edit.set_push_state(relay_offered=named.version)
    offered = attachment.manifest if len(decision.pushes) > earlier_pushes else None
    relay.note_manifests(last.manifest if last else None, offered)


# Grouped sketches, which go as increments where they can.


def _offer_own_groups(edit: Edit, decision: Decision, delta_since: DeltaSince) -> None:
    named, remote = edit.existing(), decision.remote
    state, version = named.push_state, named.own_version
    held = remote.held(state.epoch)
    agreed = _agreement(held, state.offered, state.offered_checksum, state.agreed)
    edit.set_push_state(agreed=agreed)
    if not remote.wants(state.epoch, version):
        return
    mark = _mark(version, state.offered, state.offered_checksum)
    sketch, parameters = named.own, dict[str, Any](mark=mark)
    may_add = agreed and version > held.version
    if may_add and (increment := _own_increment(named, held.version, delta_since)) is not None:
        sketch = increment
        parameters |= {"increment": True, "total": _total_to_list(named.own)}
    decision.offer(state.epoch, version, sketch, delta_since, state.revised, **parameters)
    edit.set_push_state(offered=version, offered_checksum=mark)
    # A snapshot between two pushes would trim log entries that the next increment is made of.
    if named.snapshot_is_near():
        edit.take_snapshot()


def _offer_relay_groups(
    edit: Edit, decision: Decision, relay: Relay, attachment: Attachment
) -> None:
    named, remote = edit.existing(), decision.remote
    state, version = named.push_state, named.version
    epoch, held = state.relay_epoch, remote.held(state.relay_epoch)
    agreed = _agreement(held, state.relay_offered, state.relay_offered_checksum, state.relay_agreed)
    edit.set_push_state(relay_agreed=agreed)
    if not remote.wants(epoch, version):
        return
    mark = _mark(version, state.relay_offered, state.relay_offered_checksum)
    parameters: dict[str, Any] = {"mark": mark}
    sketch = None
    if agreed and version > held.version:
        increment_since = relay.since if relay.inherits else partial(_relay_increment, named)
        sketch = increment_since(held.version)
        if sketch is None and _may_add_tails(named):
            sketch = relay.since(held.version)
    if sketch is None or not _may_be_increment(sketch, named):
        sketch = relay.whole()
    else:
        parameters["increment"] = True
        if sketch.has_window and "total" in sketch.questions and not relay.inherits:
            relayed = (s for s in named.shares() if s.site != SELF and s.state != "superseded")
            parameters["total"] = sum(share.total or 0 for share in relayed)
    if sketch is not None:
        decision.offer(epoch, version, sketch, relay.since, state.revised, attachment, **parameters)
        edit.set_push_state(relay_offered=version, relay_offered_checksum=mark)


def _agreement(held: HeldEpoch, offered: int, mark: int, agreed: str | None) -> str | None:
    """A name for what the host holds, or None unless that is known to have come from here."""
    name = f"{held.epoch} {held.version} {held.checksum}"
    is_last_offer = held.version == offered > 0 and held.checksum == mark
    return name if is_last_offer or name == agreed else None


def _total_to_list(own: AnySketch) -> int | None:
    """A window's total is not the sum of its increments', since buckets expire."""
    return exact_total(own) if own.has_window else None


def _fits_one_push(sketch: AnySketch, resources: Resources) -> bool:
    """Whether it is small enough for one request. A larger window must go in pages."""
    is_small = sketch.full_bytes <= resources.settings.max_sketch_bytes // 2
    return not sketch.has_window or (is_small and not sketch.has_closed_buckets)


def _may_be_increment(sketch: AnySketch, named: NamedSketch) -> bool:
    """Whether these new rows can be pushed by themselves.

    If the site's clock was ahead, its tail still has rows in the future, which the host refuses.
    """
    return _fits_one_push(sketch, named.resources) and not sketch.is_ahead()


def _own_increment(named: NamedSketch, version: int, delta_since: DeltaSince) -> AnySketch | None:
    """What was counted after that version, if adding it would bring the host up to date."""
    if named.own.has_window and has_closed_since(named, version):
        return None  # It would not fit one push.
    stored = named.resources.storage.load(named.name, (named.id, version))
    if stored is None or stored.snapshot is None:
        return None
    increment: AnySketch | None
    if stored.snapshot.own_version <= version:
        increment, subtracts = _replayed(named, stored.entries, version)
    elif named.own.has_window:
        # Each closing of buckets trims the log. The tail does not show whether it has deletes.
        increment, subtracts = delta_since(version), named.own.linear
    else:
        return None
    if increment is None or not _may_be_increment(increment, named):
        return None
    return increment if _loses_nothing(increment, named.own, subtracts) else None


def _replayed(
    named: NamedSketch, entries: list[tuple[int, bytes]], version: int
) -> tuple[AnySketch | None, bool]:
    """A sketch of the log after that version, and whether the log may have deletes."""
    increment, subtracts = named.empty(), False
    try:
        for logged_at, entry in entries:
            for mutation in decode_entry(entry) if logged_at > version else ():
                increment = mutation.apply(increment)
                subtracts |= named.own.linear and _may_subtract(mutation)
    except SketchError:  # without the earlier rows to offset them, these can overflow a counter
        return None, True
    return increment, subtracts


def _may_add_tails(named: NamedSketch) -> bool:
    """Whether a window's relay can go on from its tails, which saves comparing every bucket.

    The tails may have deletes, which only exact groups that have not overflowed can take.
    """
    own = named.own
    return own.has_window and (not own.linear or (own.shape.merges_exactly() and not named.filling))


def _relay_increment(named: NamedSketch, version: int) -> AnySketch | None:
    """The sum of the sites' increments, if their shares have changed in no other way."""
    if named.push_state.shares_replaced_at > version:
        return None
    try:
        return add_in_pairs([named.codec.limited(named.empty()), *named.increments_since(version)])
    except SketchError:
        return None


def _may_subtract(mutation: Mutation) -> bool:
    if isinstance(mutation, WithinSize):
        return _may_subtract(mutation.operation)
    if not isinstance(mutation, Count):
        return True  # a merged sketch does not show what was deleted from it
    return mutation.delete or mutation.batch.net_weight() != mutation.batch.gross_weight()


def _loses_nothing(increment: Any, own: Any, subtracts: bool) -> bool:
    """Whether adding the increment tells the host all that a whole push would have told it."""
    if increment.has_overflowed and not own.has_overflowed:
        return False
    if not subtracts:
        return True
    # A tracked list promises nothing about negative counts. Also, a merge admits its new groups
    # before it frees the places of those that it empties, so both must fit at once.
    has_room = own.group_count + increment.group_count <= own.grouping.max_groups
    return bool(own.shape.merges_exactly() and has_room and not own.has_overflowed)
