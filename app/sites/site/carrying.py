"""What a site carries on with once its host has forgotten its pushes, by a reset or a drop.

The site cannot tell which of its unpushed counts came before that moment, and which after. It
carries them all into a new epoch, so that none which came after is lost.
"""

import time
from collections.abc import Iterable, Iterator

import sketchcore
from app.ledger.edit import Edit
from app.ledger.push_state import new_id
from app.ledger.shares import SELF, add_up, exact_total
from app.ledger.site_notes import put_note
from app.ledger.tails import Tail
from app.sites.epochs import frozen_tail
from app.sites.relay import Relay, emptied, tail_key
from app.sites.site.plan import Plan
from app.storage.records import Share
from sketchcore.core.base import AnySketch


def after_reset(edit: Edit, plan: Plan) -> None:
    """End each epoch that the host has closed. The others go on as they are."""
    named, carried = edit.existing(), list[AnySketch]()
    link, steps = named.push_state, edit.steps
    for share in _frozen(edit):
        if (held := plan.held(share.epoch)).state == "closed":
            carried += _frozen_after(edit, share, held.version)
            edit.put_share(emptied(share))
            put_note(edit.change, named, tail_key(SELF, share.epoch), None)
    if (held := plan.held(link.relay_epoch)).state == "closed":
        relay = Relay(edit)
        is_ours = held.version <= link.relay_offered
        carried += relay.all_after(held.version if is_ours else link.relay_acknowledged)
        relay.close_shares()
    if (total := _sum_of(carried)) is not None:
        data = total.to_bytes()
        edit.put_share(Share(SELF, new_id(), 1, time.time(), exact_total(total), data=data))
    if edit.steps > steps:
        named.survey_shares()
    if (held := plan.held(link.epoch)).state == "closed":
        sent = link.acknowledged if plan.has_anothers_push(link) else held.version
        edit.start_new_epoch(_sum_of(_own_after(edit, sent)))


def after_drop(edit: Edit, plan: Plan) -> AnySketch | None:
    """What the sketch that the host dropped never had."""
    link = edit.existing().push_state
    carried = list(_own_after(edit, plan.had(link.epoch, link.acknowledged, link.offered)))
    for share in _frozen(edit):
        seen = share.version if link.settled else 0
        carried += _frozen_after(edit, share, plan.had(share.epoch, seen, share.version))
    relayed = plan.had(link.relay_epoch, link.relay_acknowledged, link.relay_offered)
    return _sum_of([*carried, *Relay(edit).all_after(relayed)])


def after_move(edit: Edit) -> AnySketch | None:
    """What was never sent the old way, and so cannot count twice."""
    named = edit.existing()
    offered = named.push_state.offered
    return edit.own_tail().delta(offered, named.empty()) if named.own_version > offered else None


def rest_of(data: bytes, tail: Tail, version: int) -> AnySketch | None:
    """Of an epoch that has ended, all that came after that version."""
    if version >= tail.reach:
        return None
    return _sum_of(tail.since(version)) if version >= tail.start else sketchcore.from_bytes(data)


def _own_after(edit: Edit, version: int) -> Iterator[AnySketch]:
    named = edit.existing()
    if named.own_version > version:
        tail = edit.own_tail()
        yield from tail.since(version) if version >= tail.start else [named.own.copy()]


def _frozen(edit: Edit) -> list[Share]:
    named = edit.existing()
    counted = (each for each in named.shares(SELF) if each.state == "counted")
    return list(filter(None, (named.full_share(SELF, each.epoch) for each in counted)))


def _frozen_after(edit: Edit, share: Share, version: int) -> list[AnySketch]:
    rest = rest_of(share.data or b"", frozen_tail(edit, share), version)
    return [] if rest is None else [rest]


def _sum_of(sketches: Iterable[AnySketch]) -> AnySketch | None:
    return add_up((each, 1) for each in sketches)
