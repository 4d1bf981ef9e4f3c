"""The three ways to end an epoch without losing counts that the host may not have received.

- A **final push** is an epoch's last state, which outlives a reset or a drop at the site.
- A **frozen** epoch takes no more writes, but stays in the sketch as a share of the server itself.
- Counts that can never be pushed are **set aside** in a new sketch.
"""

import time
from collections.abc import Iterable

from app.errors import ConflictError
from app.ledger.edit import Edit
from app.ledger.push_state import PushState, new_id
from app.ledger.shares import SELF, exact_total
from app.ledger.tails import Tail, read_tail, tail_in
from app.sites.relay import Relay, tail_key
from app.storage.records import FinalPush, Listing, Share, Snapshot
from sketchcore.core.base import AnySketch
from sketchcore.core.format import PayloadReader

# A stored final push is this marker, a tail and a sketch. One with no marker is only a sketch.
_HAS_TAIL = b"tail"


def post_final_pushes(edit: Edit) -> None:
    """Keep the last state of each own epoch for delivery, before a reset or drop erases it."""
    named = edit.existing()
    state = named.push_state
    if state.aside:
        return

    def post(epoch: str, version: int, offered: int, tail: Tail, data: bytes) -> None:
        final_push = FinalPush(
            epoch, named.name, named.own.spec, state.host_sketch_id, state.route, version, offered
        )
        edit.change.final_pushes.append((final_push, _HAS_TAIL + tail.to_bytes() + data))

    for share in named.full_shares(SELF):
        if share.data:
            post(share.epoch, share.version, share.version, frozen_tail(edit, share), share.data)
    if named.own_version:
        post(state.epoch, named.own_version, state.offered, edit.own_tail(), named.own.to_bytes())


def open_final_push(final_push: FinalPush, stored: bytes) -> tuple[bytes, Tail]:
    """Split a stored final push into its sketch's bytes and its tail."""
    if not stored.startswith(_HAS_TAIL):
        return stored, Tail(final_push.version, final_push.version)
    source = PayloadReader(memoryview(stored)[len(_HAS_TAIL) :])
    tail = read_tail(source)
    return bytes(source.raw(source.remaining)), tail


def require_droppable(name: str, state: PushState, shares: Iterable[Share]) -> None:
    if any(share.site != SELF for share in shares) and not state.aside:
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
    overwrite that. This way the host keeps whichever is longer, and adds the new epoch.
    """
    named = edit.existing()
    if named.own_version:
        epoch, total, data = named.push_state.epoch, exact_total(named.own), named.own.to_bytes()
        edit.put_share(Share(SELF, epoch, named.own_version, time.time(), total, data=data))
        named.add_to_shares(total or 0)
        edit.put_note(tail_key(SELF, epoch), edit.own_tail().to_bytes())
    edit.start_new_epoch()


def frozen_tail(edit: Edit, share: Share) -> Tail:
    return tail_in(edit.note(tail_key(SELF, share.epoch))) or Tail(share.version, share.version)


def renew_if_copied(edit: Edit) -> None:
    """Choose new epochs if another server chose the present ones, as after a restore."""
    link, server_id = edit.existing().link, edit.resources.storage.server_id
    if link["owner"] != server_id and not link.get("aside"):
        freeze(edit)
        edit.set_push_state(owner=server_id)
        Relay(edit).start_anew()


def set_aside(edit: Edit, sketch: AnySketch, reason: str) -> str:
    """Keep `sketch` under a new name, in the commit that removes it from its old one."""
    sketch_id = new_id()
    name = f"{edit.name[:100]}:aside-{sketch_id[:8]}"
    link = {"owner": edit.resources.storage.server_id, "aside": reason}
    edit.change.created.append(Listing(sketch_id, name, sketch.spec, time.time(), link, 0))
    edit.change.snapshots.append((sketch_id, Snapshot(1, 1, sketch.to_bytes())))
    return name
