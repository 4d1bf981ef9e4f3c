"""Compares one of a site's sketches with what its host holds, and brings the site into line.

`reconcile` follows what has happened at the host, which may have created, dropped or reset the
sketch, and then has offers.py make the pushes. `reconcile_final_push` does the same for a final
push. Each runs as a write on the site, so what it decides is on disk before anything is sent.

After a reset or a drop at the host, the site cannot tell which of its unpushed counts came before
that moment and which came after. It **carries** them all into a new epoch, so that none which came
after is lost.
"""

from collections.abc import Iterable, Iterator
from typing import Any

from app.ledger.edit import Edit
from app.ledger.named import NamedSketch
from app.ledger.push_state import new_id
from app.ledger.shares import SELF, add_up
from app.ledger.tails import Tail
from app.ledger.transaction import Transaction
from app.sites.epochs import EpochCounts, add_frozen, frozen_epoch, open_final_push, put_final_push
from app.sites.relay import Relay, emptied, tail_key
from app.sites.site import revising
from app.sites.site.offers import Decision, Remote, offer_all
from app.storage.records import FinalPush, Listing, Share
from sketchcore.core.base import AnySketch
from sketchcore.factory import TTL_FIELD, empty_of, resolve
from sketchcore.windows.spec import WindowedSpec

_FIRST_VERSION = 1


def is_settled(remote: Remote, listing: Listing | None) -> bool:
    """Whether `reconcile` would do nothing, as far as can be told without loading the sketch."""
    if listing is None:
        return remote.sketch is None
    if listing.link.get("aside"):
        return True
    if listing.link.get("host_sketch_id") in remote.dropped:
        return False
    if remote.sketch and remote.sketch.spec.get(TTL_FIELD) != listing.spec.get(TTL_FIELD):
        return False
    settled = listing.link.get("settled")
    if remote.sketch is None or settled == remote.digest(listing.version):
        return True
    return not remote.may_relay and settled == remote.digest(listing.version, withholds_relay=True)


def reconcile(name: str, remote: Remote, max_bytes: int, transaction: Transaction) -> Decision:
    edit, decision = transaction.edit(name), Decision(remote, transaction.resources)
    named = edit.named
    if named and (named.push_state.aside or revising.is_behind(edit, remote)):
        return decision
    reason = _why_it_cannot_go_on(named, remote) if named else None
    if named is None or reason:
        _start_over(transaction, edit, decision, reason, max_bytes)
        if not (edit.named and (edit.named.own_version or remote.holdings)):
            return decision
    if remote.sketch:
        if remote.sketch.spec.get(TTL_FIELD) != edit.existing().ttl:
            edit.set_spec(remote.sketch.spec)
        _end_closed_epochs(edit, remote)
        offer_all(edit, decision)
    return decision


def _why_it_cannot_go_on(named: NamedSketch, remote: Remote) -> str | None:
    state = named.push_state
    if state.host_sketch_id in remote.dropped:
        return "the host dropped it"
    if remote.sketch is None:
        return None
    if remote.sketch.shape() != named.own.spec:
        return f"the host's spec is {remote.sketch.spec}"
    if revising.has_moved(named, remote):
        return "this site has a new id or a new host, and its earlier pushes went the old way"
    return None


def _start_over(
    transaction: Transaction, edit: Edit, decision: Decision, reason: str | None, max_bytes: int
) -> None:
    """Replace the sketch with one of the host's spec, or with none if the host has none.

    Counts that the host lacks are carried into the new sketch if that is safe, and are otherwise
    set aside.
    """
    remote, theirs = decision.remote, decision.remote.sketch
    fresh = _empty_sketch(theirs.spec, max_bytes) if theirs else None
    named, carried = edit.named, None
    link: dict[str, Any] = {}
    if named and reason:
        state = named.push_state
        has_same_spec = fresh is not None and fresh.spec == named.own.spec
        was_dropped = state.host_sketch_id in remote.dropped and state.route in (None, remote.route)
        if was_dropped and (state.recreates if fresh is None else has_same_spec):
            carried = _unsent_at_drop(edit, remote)
        elif _has_unsent_counts(named, remote):
            decision.set_aside(edit, named.view(), reason)
            # What was never offered by the old route cannot count twice by the new one.
            if has_same_spec and named.own_version > state.offered:
                carried = edit.own_tail().delta(state.offered, named.empty(), named.codec)
        if named.notes and (theirs is None or theirs.id == state.host_sketch_id):
            link["notes"] = named.notes
        if state.revised:
            link["revised"] = state.revised
        edit.drop()
    if theirs and fresh is not None:
        ttl = theirs.spec.get(TTL_FIELD)
        spec = fresh.spec | ({TTL_FIELD: ttl} if ttl else {})
        settled = None if remote.holdings else remote.digest(_FIRST_VERSION)
        link |= {"host_sketch_id": theirs.id, "settled": settled, "takes_revisions": True}
        own = fresh if carried is None else carried
        transaction.create(edit.name, own, spec, counted=own is carried, **link)
        revising.note_as_followed(edit, remote)
    elif named and carried is not None:  # the next check-in creates it on the host
        transaction.create(edit.name, carried, named.spec, counted=True, **link)


def _empty_sketch(spec: dict[str, Any], max_bytes: int) -> AnySketch:
    """The limit is for each bucket of a window."""
    shape = resolve(spec)
    (shape.inner if isinstance(shape, WindowedSpec) else shape).require_size_within(max_bytes)
    return empty_of(shape)


def _has_unsent_counts(named: NamedSketch, remote: Remote) -> bool:
    state = named.push_state
    if state.host_sketch_id in remote.dropped:
        sent, relayed = _versions_at_drop(named, remote)
    else:
        sent, relayed = remote.held(state.epoch).version, 0
    return named.own_version > sent or (named.sums is not None and named.version > relayed)


def _versions_at_drop(named: NamedSketch, remote: Remote) -> tuple[int, int]:
    """The versions of the own epoch and of the relay that the host's dropped sketch held."""
    state = named.push_state
    return (
        remote.held_at_drop(state.epoch, state.acknowledged, state.offered),
        remote.held_at_drop(state.relay_epoch, state.relay_acknowledged, state.relay_offered),
    )


# Carrying counts past a reset or a drop at the host.


def _end_closed_epochs(edit: Edit, remote: Remote) -> None:
    """End each epoch that the host has closed, and keep only what the host never had of it."""
    named, carried = edit.existing(), list[AnySketch]()
    state, steps_before = named.push_state, edit.steps
    for share in _frozen_shares(named):
        if (held := remote.held(share.epoch)).state == "closed":
            carried += _frozen_after(edit, share, held.version)
            edit.put_share(emptied(share))
            edit.put_note(tail_key(SELF, share.epoch), None)
    if (held := remote.held(state.relay_epoch)).state == "closed":
        relay = Relay(edit)
        is_ours = held.version <= state.relay_offered
        carried += relay.all_after(held.version if is_ours else state.relay_acknowledged)
        relay.close_shares()
    if (total := _sum_of(carried)) is not None:
        add_frozen(edit, total)
    if edit.steps > steps_before:
        named.survey_shares()
    if (held := remote.held(state.epoch)).state == "closed":
        sent = state.acknowledged if remote.has_anothers_push(state) else held.version
        edit.start_new_epoch(_sum_of(_own_after(edit, sent)))


def _unsent_at_drop(edit: Edit, remote: Remote) -> AnySketch | None:
    """All the counts that the host's dropped sketch never had."""
    named = edit.existing()
    sent, relayed = _versions_at_drop(named, remote)
    carried = list(_own_after(edit, sent))
    for share in _frozen_shares(named):
        acknowledged = share.version if named.push_state.settled else 0
        held = remote.held_at_drop(share.epoch, acknowledged, share.version)
        carried += _frozen_after(edit, share, held)
    return _sum_of([*carried, *Relay(edit).all_after(relayed)])


def _own_after(edit: Edit, version: int) -> Iterator[AnySketch]:
    """What came after that version of the own epoch, or all of it if the tail is too short."""
    named = edit.existing()
    if named.own_version > version:
        tail = edit.own_tail()
        yield from tail.since(version, named.codec) if version >= tail.start else [named.own.copy()]


def _frozen_after(edit: Edit, share: Share, version: int) -> list[AnySketch]:
    rest = frozen_epoch(edit, share).after(version)
    return [] if rest is None else [rest]


def _frozen_shares(named: NamedSketch) -> list[Share]:
    counted = (each for each in named.shares(SELF) if each.state == "counted")
    return list(filter(None, (named.full_share(SELF, each.epoch) for each in counted)))


def _sum_of(sketches: Iterable[AnySketch]) -> AnySketch | None:
    return add_up((each, 1) for each in sketches)


# Final pushes.


def final_push_is_settled(remote: Remote, final: FinalPush) -> bool:
    """Whether it has been delivered, and is only kept in case the host loses it."""
    return (
        remote.sketch is not None
        and (final.acknowledged, final.host_sketch_id) == (True, remote.sketch.id)
        and remote.held(final.epoch).state == "open"
        and not remote.wants(final.epoch, final.version)
    )


def reconcile_final_push(final: FinalPush, remote: Remote, transaction: Transaction) -> Decision:
    """Offer a final push if the host can take it. Otherwise set it aside, unless it has arrived."""
    decision, theirs = Decision(remote, transaction.resources), remote.sketch
    was_dropped = final.host_sketch_id in remote.dropped
    if theirs is None and not was_dropped:
        return decision
    if theirs and theirs.revisions and final.revised < theirs.revisions[-1].at:
        return decision  # it must be revised first
    if final not in transaction.storage.final_pushes([final.name]):
        return decision  # it has changed or gone since the check-in began
    edit, stored = transaction.edit(final.name), transaction.storage.final_push_data(final.epoch)
    ended = open_final_push(edit, final, stored)
    held = remote.held(final.epoch)
    acknowledged = final.version if final.acknowledged else 0
    had = held.version
    if was_dropped:
        had = remote.held_at_drop(final.epoch, acknowledged, final.offered)
    has_arrived = had == final.version or had > final.version == final.offered
    is_ours = has_arrived or had <= final.offered  # or else a copy of this disk has pushed further
    is_safe = is_ours and not remote.has_moved(final.route, final.epoch)
    if theirs and theirs.shape() == final.spec and is_safe:
        sent = final._replace(host_sketch_id=theirs.id, route=remote.route)
        if held.state == "open" and not was_dropped:
            if remote.wants(final.epoch, final.version):
                decision.offer(final.epoch, final.version, ended.sketch, ended.delta, final.revised)
                sent = sent._replace(offered=final.version)
            edit.change.final_pushes.append((sent._replace(acknowledged=has_arrived), stored))
            return decision
        # The host has forgotten this epoch, so what it never had becomes a new final push.
        if (rest := ended.after(had)) is not None:
            sent = sent._replace(epoch=new_id(), version=1, offered=1, acknowledged=False)
            stored = put_final_push(edit, sent, EpochCounts(rest, Tail(1, 1), ended.codec))
            rest = open_final_push(edit, sent, stored).sketch
            decision.offer(sent.epoch, sent.version, rest, lambda _: None, final.revised)
    elif not (has_arrived or final.acknowledged):
        reason = "it was reset or dropped here, and the host has changed since"
        decision.set_aside(edit, ended.sketch, reason)
    edit.change.discarded_final_pushes.append(final.epoch)
    return decision
