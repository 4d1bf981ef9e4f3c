"""Compares one of a site's sketches with what its host holds, and decides what to push.

Each function is a write on the site, so what it offers is on disk before it is sent.
"""

from functools import partial
from typing import Any

import sketchcore
from app.ledger.edit import Edit
from app.ledger.named import NamedSketch
from app.ledger.push_state import new_id
from app.ledger.shares import SELF, checksum_of
from app.ledger.transaction import Transaction
from app.sites import epochs
from app.sites.aside import set_aside
from app.sites.attachments import Attachment
from app.sites.relay import Relay
from app.sites.site import carrying, increments
from app.sites.site.plan import Plan
from app.storage.records import FinalPush, Listing
from sketchcore.core.base import AnySketch
from sketchcore.factory import TTL_FIELD

_FIRST_VERSION = 1


def is_settled(plan: Plan, listing: Listing | None) -> bool:
    """Whether `reconcile` would do nothing, as far as can be told without loading the sketch."""
    if listing is None:
        return plan.host is None
    if listing.link.get("aside"):
        return True
    if listing.link.get("host_sketch_id") in plan.dropped:
        return False
    settled = listing.link.get("settled")
    if plan.host is None or settled == plan.digest(listing.version):
        return True
    return not plan.may_relay and settled == plan.digest(listing.version, withholds_relay=True)


def reconcile(transaction: Transaction, name: str, plan: Plan) -> None:
    edit = transaction.edit(name)
    named = edit.named
    if named and named.push_state.aside:
        return
    reason = _why_it_cannot_go_on(named, plan) if named else None
    if named is None or reason:
        _start_over(transaction, edit, plan, reason)
        if not (edit.named and (edit.named.own_version or plan.holdings)):
            return
    if plan.host:
        carrying.after_reset(edit, plan)
        _offer(edit, edit.existing(), plan)


def _offer(edit: Edit, named: NamedSketch, plan: Plan) -> None:
    assert plan.host
    before = named.push_state
    _offer_own(edit, named, plan)
    _offer_relay(edit, named, plan)
    for offer in plan.pushes if before.recreates else ():
        if offer.attachment:
            offer.attachment.recreates = True
    withholds_relay = not plan.may_relay and any(s.site != SELF for s in named.shares())
    digest = plan.digest(named.version, withholds_relay)
    link = named.push_state
    cuts = before.own_cuts() if link.epoch == before.epoch else []
    relay_cuts = before.shares_cuts() if link.relay_epoch == before.relay_epoch else []
    edit.set_push_state(
        host_sketch_id=plan.host.id,
        route=plan.route if plan.pushes or plan.holdings else link.route,
        acknowledged=plan.held(link.epoch).version,
        relay_acknowledged=plan.held(link.relay_epoch).version,
        cuts=plan.cuts_to_keep(link.epoch, cuts, link.offered),
        relay_cuts=plan.cuts_to_keep(link.relay_epoch, relay_cuts, link.relay_offered),
        settled=None if plan.pushes or plan.problem else digest,
    )


def final_push_is_settled(plan: Plan, final_push: FinalPush) -> bool:
    """Whether it has been delivered, and is only kept in case the host loses it."""
    held = plan.held(final_push.epoch)
    return (
        plan.host is not None
        and (final_push.acknowledged, final_push.host_sketch_id) == (True, plan.host.id)
        and held.state == "open"
        and not plan.wants(final_push.epoch, final_push.version)
    )


def reconcile_final_push(
    transaction: Transaction, name: str, plan: Plan, final_push: FinalPush
) -> None:
    was_dropped = final_push.host_sketch_id in plan.dropped
    if plan.host is None and not was_dropped:
        return
    if final_push not in transaction.storage.final_pushes(
        [name]
    ):  # it has gone since the check-in began
        return
    edit, stored = transaction.edit(name), transaction.storage.final_push_data(final_push.epoch)
    data, tail = epochs.open_final_push(final_push, stored)
    held, seen = plan.held(final_push.epoch), final_push.version if final_push.acknowledged else 0
    had = plan.had(final_push.epoch, seen, final_push.offered) if was_dropped else held.version
    has_arrived = had == final_push.version or had > final_push.version == final_push.offered
    fits = plan.host is not None and plan.host.shape() == final_push.spec
    fits = fits and not plan.has_moved(final_push.route, final_push.epoch)
    if plan.host and fits and (has_arrived or had <= final_push.offered):
        sent = final_push._replace(host_sketch_id=plan.host.id, route=plan.route)
        if held.state == "open" and not was_dropped:
            if plan.wants(final_push.epoch, final_push.version):
                delta = partial(tail.delta, empty=sketchcore.create(final_push.spec))
                plan.offer(final_push.epoch, final_push.version, data, delta)
                sent = sent._replace(offered=final_push.version)
            edit.change.final_pushes.append((sent._replace(acknowledged=has_arrived), stored))
            return
        # The host has forgotten this epoch, so what it never had goes as a final push of its own.
        if (rest := carrying.rest_of(data, tail, had)) is not None:
            sent = sent._replace(epoch=new_id(), version=1, offered=1, acknowledged=False)
            edit.change.final_pushes.append((sent, data := rest.to_bytes()))
            plan.offer(sent.epoch, sent.version, data, lambda _: None)
    elif not (has_arrived or final_push.acknowledged):
        reason = "it was reset or dropped here, and the host has changed since"
        _keep(edit, plan, sketchcore.from_bytes(data), reason)
    edit.change.discarded_final_pushes.append(final_push.epoch)


def _why_it_cannot_go_on(named: NamedSketch, plan: Plan) -> str | None:
    link = named.push_state
    if link.host_sketch_id in plan.dropped:
        return "the host dropped it"
    if plan.host is None:
        return None
    if plan.host.shape() != named.own.spec:
        return f"the host's spec is {plan.host.spec}"
    frozen = [s.epoch for s in named.shares(SELF) if s.state == "counted"]
    if plan.has_moved(link.route, link.epoch, link.relay_epoch, *frozen):
        return "this site has a new id or a new host, and its earlier pushes went the old way"
    return None


def _start_over(transaction: Transaction, edit: Edit, plan: Plan, reason: str | None) -> None:
    """Replace the sketch with one of the host's spec, or with none."""
    fresh = sketchcore.create(plan.host.spec, max_bytes=plan.max_bytes) if plan.host else None
    named, carried = edit.named, None
    kept: dict[str, Any] = {}
    if named and reason:
        link = named.push_state
        is_ours = link.host_sketch_id in plan.dropped and link.route in (None, plan.route)
        goes_on = is_ours and (link.recreates if fresh is None else fresh.spec == named.own.spec)
        if goes_on:
            carried = carrying.after_drop(edit, plan)
        elif _has_unsent_counts(named, plan):
            _keep(edit, plan, named.view(), reason)
            if fresh is not None and fresh.spec == named.own.spec:
                carried = carrying.after_move(edit)
        if named.notes and (plan.host is None or plan.host.id == link.host_sketch_id):
            kept["notes"] = named.notes
        edit.drop()
    if plan.host and fresh is not None:
        ttl = plan.host.spec.get(TTL_FIELD)
        spec = fresh.spec | ({TTL_FIELD: ttl} if ttl else {})
        settled = None if plan.holdings else plan.digest(_FIRST_VERSION)
        kept |= {"host_sketch_id": plan.host.id, "settled": settled}
        own = fresh if carried is None else carried
        transaction.create(edit.name, own, spec, counted=own is carried, **kept)
    elif named and carried is not None:  # the next check-in creates it on the host
        transaction.create(edit.name, carried, named.spec, counted=True, **kept)


def _has_unsent_counts(named: NamedSketch, plan: Plan) -> bool:
    link = named.push_state
    if link.host_sketch_id in plan.dropped:
        sent = plan.had(link.epoch, link.acknowledged, link.offered)
        relayed = plan.had(link.relay_epoch, link.relay_acknowledged, link.relay_offered)
    else:
        sent, relayed = plan.held(link.epoch).version, 0
    return named.own_version > sent or (named.sums is not None and named.version > relayed)


def _keep(edit: Edit, plan: Plan, sketch: AnySketch, reason: str) -> None:
    name = set_aside(edit, sketch, reason)
    plan.warnings.append(f"{edit.name} has counts that its host may lack, kept as {name}: {reason}")


def _offer_own(edit: Edit, named: NamedSketch, plan: Plan) -> None:
    for share in named.shares(SELF):
        if share.state == "counted" and plan.wants(share.epoch, share.version):
            full = named.full_share(SELF, share.epoch)
            assert full
            frozen = partial(epochs.frozen_tail(edit, share).delta, empty=named.empty())
            plan.offer(share.epoch, share.version, full.data or b"", frozen)

    def delta(version: int) -> AnySketch | None:
        return edit.own_tail().delta(version, named.empty())

    link = named.push_state
    if plan.has_anothers_push(link):
        _part_ways(edit, named, plan)
    elif named.has_groups:
        increments.offer_own(edit, plan, delta)
    elif plan.wants(link.epoch, named.own_version):
        data = plan.offer(link.epoch, named.own_version, named.own.to_bytes(), delta)
        edit.set_push_state(offered=named.own_version, offered_checksum=checksum_of(data))


def _part_ways(edit: Edit, named: NamedSketch, plan: Plan) -> None:
    """The host has a push that this disk never sent, so the disk was rolled back or cloned."""
    if named.own_version <= named.push_state.acknowledged:
        epochs.freeze(edit)
        return
    _keep(edit, plan, named.own, "this disk was rolled back or cloned, so the host may have some")
    edit.start_new_epoch()


def _offer_relay(edit: Edit, named: NamedSketch, plan: Plan) -> None:
    held = plan.held(named.push_state.relay_epoch)
    if held.state == "superseded" and not plan.may_take_over:
        plan.problem = f"another region is using the id {plan.site!r}; give each its own --site-id"
        return
    relay, last = Relay(edit), plan.last_relay()
    if held.state == "superseded" or held.version > named.push_state.relay_offered:
        relay.start_anew()
    relay.follow(plan.held(named.push_state.relay_epoch).version > 0, last)
    link, offers = named.push_state, len(plan.pushes)
    is_first = plan.held(link.relay_epoch).version == 0
    follows = last.version if last and relay.inherits and is_first else None
    attachment = Attachment(manifest=relay.manifest(), follows=follows)
    if plan.may_relay and attachment.manifest:
        if named.has_groups:
            increments.offer_relay(edit, plan, relay, attachment)
        elif plan.wants(link.relay_epoch, named.version) and (whole := relay.whole()) is not None:
            plan.offer(link.relay_epoch, named.version, whole.to_bytes(), relay.since, attachment)
            edit.set_push_state(relay_offered=named.version)
    offered = attachment.manifest if len(plan.pushes) > offers else None
    relay.note_manifests(last.manifest if last else None, offered)
