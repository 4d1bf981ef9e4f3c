"""How a site ends an epoch without losing what its host has not yet received."""

import time
from collections.abc import Iterable

from app.errors import ConflictError
from app.ledger.edit import Edit
from app.ledger.push_state import PushState
from app.ledger.shares import SELF, exact_total
from app.ledger.site_notes import put_note, read_note
from app.ledger.tails import Tail, read_tail, tail_in
from app.sites.relay import Relay, tail_key
from app.storage.records import FinalPush, Share
from sketchcore.core.format import PayloadReader

_HAS_TAIL = b"tail"  # begins a final push's bytes, unless they are a sketch's alone


def frozen_tail(edit: Edit, share: Share) -> Tail:
    note = read_note(edit.change, edit.existing(), tail_key(SELF, share.epoch))
    return tail_in(note) or Tail(share.version, share.version)


def open_final_push(final_push: FinalPush, stored: bytes) -> tuple[bytes, Tail]:
    """Its sketch's bytes, and its tail."""
    if not stored.startswith(_HAS_TAIL):
        return stored, Tail(final_push.version, final_push.version)
    source = PayloadReader(memoryview(stored)[len(_HAS_TAIL) :])
    tail = read_tail(source)
    return bytes(source.raw(source.remaining)), tail


def post_final_pushes(edit: Edit) -> None:
    """Keep the last state of each own epoch for delivery, before a reset or drop erases it."""
    named = edit.existing()
    link = named.push_state
    if link.aside:
        return
    ends = [
        (share.epoch, share.version, share.version, frozen_tail(edit, share), share.data)
        for share in named.full_shares(SELF)
        if share.data
    ]
    if named.own_version:
        own = named.own.to_bytes()
        ends.append((link.epoch, named.own_version, link.offered, edit.own_tail(), own))
    for epoch, version, offered, tail, data in ends:
        address = (named.name, named.own.spec, link.host_sketch_id, link.route)
        stored = _HAS_TAIL + tail.to_bytes() + data
        edit.change.final_pushes.append((FinalPush(epoch, *address, version, offered), stored))


def require_droppable(name: str, link: PushState, shares: Iterable[Share]) -> None:
    if any(share.site != SELF for share in shares) and not link.aside:
        raise ConflictError(
            f"other sites' counts for {name!r} pass through this region; "
            "drop it on the top host, and the drop will reach every site"
        )


def prepare_drop(edit: Edit) -> None:
    named = edit.existing()
    require_droppable(named.name, named.push_state, named.shares())
    if named.push_state.host_sketch_id is not None:
        post_final_pushes(edit)


def freeze(edit: Edit) -> None:
    """Keep the own counts as a finished epoch, and count on from nothing under a new one.

    The host may hold more of the old epoch than this copy of it has. Counting on in it would
    overwrite that; this way the host keeps whichever is longer, and adds the new epoch.
    """
    named = edit.existing()
    if named.own_version:
        total = exact_total(named.own)
        own = named.own.to_bytes()
        edit.put_share(
            Share(SELF, named.push_state.epoch, named.own_version, time.time(), total, data=own)
        )
        named.add_to_shares(total or 0)
        key = tail_key(SELF, named.push_state.epoch)
        put_note(edit.change, named, key, edit.own_tail().to_bytes())
    edit.start_new_epoch()


def renew_if_copied(edit: Edit) -> None:
    link = edit.existing().link
    if link["owner"] != edit.resources.storage.server_id and not link.get("aside"):
        freeze(edit)
        edit.set_push_state(owner=edit.resources.storage.server_id)
        Relay(edit).start_anew()
