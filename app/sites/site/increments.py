"""Offers a grouped sketch as an increment: a sketch of only the rows that the host lacks.

That needs the host to hold a state that is known to have come from here. Otherwise it goes whole.
A version may be sent in either form, and any of them may arrive, so it is known by a random mark
rather than by its bytes' checksum.
"""

import secrets
from typing import Any

from app.ledger.edit import Edit
from app.ledger.log import Count, Mutation, WithinSize, decode_entry
from app.ledger.named import NamedSketch
from app.ledger.shares import SELF, add_in_pairs, exact_total
from app.sites.attachments import Attachment
from app.sites.messages import HeldEpoch
from app.sites.relay import Relay
from app.sites.site.plan import Delta, Plan
from sketchcore import SketchError, Windowed
from sketchcore.core.base import AnySketch


def offer_own(edit: Edit, plan: Plan, delta: Delta) -> None:
    named = edit.existing()
    link, version = named.push_state, named.own_version
    held = plan.held(link.epoch)
    agreed = _agreement(held, link.offered, link.offered_checksum, link.agreed)
    edit.set_push_state(agreed=agreed)
    if not plan.wants(link.epoch, version):
        return
    mark = link.offered_checksum if version == link.offered else secrets.randbits(32)
    may_add = agreed and version > held.version
    if may_add and (increment := _of_own(named, held.version)) is not None:
        total = exact_total(named.own) if isinstance(increment, Windowed) else None
        data = increment.to_bytes()
        plan.offer(link.epoch, version, data, delta, increment=True, mark=mark, total=total)
    else:
        plan.offer(link.epoch, version, named.own.to_bytes(), delta, mark=mark)
    edit.set_push_state(offered=version, offered_checksum=mark)
    if named.snapshot_is_near():
        edit.take_snapshot()  # between two pushes, it would drop entries that the next one needs


def offer_relay(edit: Edit, plan: Plan, relay: Relay, attachment: Attachment) -> None:
    named = edit.existing()
    link, version = named.push_state, named.version
    held = plan.held(link.relay_epoch)
    agreed = _agreement(held, link.relay_offered, link.relay_offered_checksum, link.relay_agreed)
    edit.set_push_state(relay_agreed=agreed)
    if not plan.wants(link.relay_epoch, version):
        return
    mark = link.relay_offered_checksum if version == link.relay_offered else secrets.randbits(32)
    more: dict[str, Any] = {"mark": mark}
    sketch = None
    if agreed and version > held.version:
        sketch = relay.since(held.version) if relay.inherits else _of_relay(named, held.version)
    if sketch is None:
        sketch = relay.whole()
    else:
        more["increment"] = True
        if isinstance(sketch, Windowed) and "total" in sketch.questions and not relay.inherits:
            relayed = (s for s in named.shares() if s.site != SELF and s.state != "superseded")
            more["total"] = sum(share.total or 0 for share in relayed)
    if sketch is not None:
        plan.offer(link.relay_epoch, version, sketch.to_bytes(), relay.since, attachment, **more)
        edit.set_push_state(relay_offered=version, relay_offered_checksum=mark)


def _agreement(held: HeldEpoch, offered: int, mark: int, agreed: str | None) -> str | None:
    """Names what the host holds, if that is the last offer or what was last agreed on."""
    state = f"{held.epoch} {held.version} {held.checksum}"
    is_last_offer = held.version == offered > 0 and held.checksum == mark
    return state if is_last_offer or state == agreed else None


def _of_own(named: NamedSketch, version: int) -> AnySketch | None:
    """Made from the log, if that still reaches back so far."""
    stored = named.resources.storage.load(named.name, (named.id, version))
    if stored is None or stored.snapshot is None or stored.snapshot.own_version > version:
        return None
    increment, subtracts = named.empty(), False
    try:
        for logged_at, entry in stored.entries:
            for operation in decode_entry(entry) if logged_at > version else ():
                increment = operation.apply(increment)
                subtracts |= named.own.linear and _may_subtract(operation)
    except SketchError:  # these rows alone can overflow a counter that all of them do not
        return None
    return increment if _stands_for_its_rows(increment, named.own, subtracts) else None


def _of_relay(named: NamedSketch, version: int) -> AnySketch | None:
    """The sum of the sites' increments, if their shares have changed in no other way."""
    if named.push_state.shares_replaced_at > version:
        return None
    try:
        return add_in_pairs([named.empty(), *named.increments_since(version)], named.size_limit)
    except SketchError:
        return None


def _may_subtract(operation: Mutation) -> bool:
    if isinstance(operation, WithinSize):
        return _may_subtract(operation.operation)
    if not isinstance(operation, Count):
        return True  # a merged sketch does not show what was deleted from it
    return operation.delete or operation.batch.net_weight() != operation.batch.gross_weight()


def _stands_for_its_rows(increment: Any, own: Any, subtracts: bool) -> bool:
    """Whether the host, by adding it, loses nothing that a whole push would have told."""
    if increment.has_overflowed and not own.has_overflowed:
        return False
    if not subtracts:
        return True
    # A tracked list promises nothing about negative counts. And a merge admits its new groups
    # before it frees the places of those that it empties.
    has_room = own.group_count + increment.group_count <= own.grouping.max_groups
    return bool(own.shape.merges_exactly() and has_room and not own.has_overflowed)
