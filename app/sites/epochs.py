"""How a site ends an epoch without losing what its host has not yet received."""

import time

from app.errors import ConflictError
from app.ledger.edit import Draft
from app.ledger.push_state import new_id
from app.ledger.shares import SELF, exact_total
from app.storage.records import Parcel, Share


def post_parcels(draft: Draft) -> None:
    """Keep the last state of each own epoch for delivery, before a reset or drop erases it."""
    tally = draft.existing()
    link = tally.link
    if link.aside:
        return
    ends = [
        (share.epoch, share.version, share.version, share.data)
        for share in draft.storage.full_shares(tally.id, SELF)
        if share.data
    ]
    if tally.own_version:
        ends.append((link.epoch, tally.own_version, link.offered, tally.own.to_bytes()))
    for epoch, version, offered, data in ends:
        address = (tally.name, tally.own.spec, link.host_sketch_id, link.route)
        draft.change.parcels.append((Parcel(epoch, *address, version, offered), data))


def prepare_drop(draft: Draft) -> None:
    tally = draft.existing()
    is_relayed = any(share.site != SELF for share in draft.storage.shares(tally.id))
    if is_relayed and not tally.link.aside:
        raise ConflictError(
            f"other sites' counts for {tally.name!r} pass through this region; "
            "drop it on the top host, and the drop will reach every site"
        )
    if tally.link.host_sketch_id is not None:
        post_parcels(draft)


def freeze(draft: Draft) -> None:
    """Keep the own counts as a finished epoch, and count on from nothing under a new one.

    The host may hold more of the old epoch than this copy of it has. Counting on in it would
    overwrite that; this way the host keeps whichever is longer, and adds the new epoch.
    """
    tally = draft.existing()
    if tally.own_version:
        total = exact_total(tally.own)
        own = tally.own.to_bytes()
        draft.put_share(
            Share(SELF, tally.link.epoch, tally.own_version, time.time(), total, data=own)
        )
        tally.add_to_shares(total or 0)
    draft.start_new_epoch()


def renew_if_copied(draft: Draft) -> None:
    link = draft.existing().link
    if link.owner != draft.storage.server_id and not link.aside:
        freeze(draft)
        draft.relink(owner=draft.storage.server_id, relay_epoch=new_id(), relay_offered=0)
