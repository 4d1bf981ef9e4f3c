"""The three ways to end an epoch without losing counts that the host may not have received.

- A **final push** is an epoch's last state, which outlives a reset or a drop at the site.
- A **frozen** epoch takes no more writes, but stays in the sketch as a share of the server itself.
- Counts that can never be pushed are **set aside** in a new sketch.
"""

import time
from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

from app.errors import ConflictError
from app.ledger.buckets import SNAPSHOT
from app.ledger.edit import Edit
from app.ledger.log import exact_total
from app.ledger.named import NamedSketch
from app.ledger.push_state import PushState, new_id
from app.ledger.shares import SELF, add_up, pushed_sketch, read_share
from app.ledger.snapshots import Codec, header_of
from app.ledger.tails import Tail, read_tail, tail_in
from app.sites.relay import Relay, tail_key
from app.storage.records import FinalPush, Listing, Share, Snapshot, final_push_id
from sketchcore.core.base import AnySketch
from sketchcore.core.format import PayloadReader
from sketchcore.factory import empty_of
from sketchcore.windows.windowed import Windowed

# A stored final push is this marker, a tail and a sketch. One with no marker is only a sketch.
_HAS_TAIL = b"tail"


class EpochCounts(NamedTuple):
    """All that one epoch has counted, and its tail."""

    sketch: AnySketch
    tail: Tail
    codec: Codec  # which reads the tail's segments

    def delta(self, version: int) -> AnySketch | None:
        """Exactly what came after that version, if the tail can tell."""
        return self.tail.delta(version, empty_of(self.sketch.shape), self.codec)

    def after(self, version: int) -> AnySketch | None:
        """What came after that version, if anything did, or all if the tail is too short."""
        if version >= self.tail.reach:
            return None
        if version < self.tail.start:
            return self.sketch
        return add_up((each, 1) for each in self.tail.since(version, self.codec))


def post_final_pushes(edit: Edit) -> None:
    """Keep the last state of each own epoch for delivery, before a reset or drop erases it."""
    named = edit.existing()
    state = named.push_state
    if state.aside:
        return

    def post(epoch: str, version: int, offered: int, sketch: AnySketch, tail: Tail) -> None:
        host_id, spec = state.host_sketch_id, named.own.spec
        final = FinalPush(epoch, named.name, spec, host_id, state.route, version, offered)
        final = final._replace(revised=state.revised)
        put_final_push(edit, final, EpochCounts(sketch, tail, named.codec))

    for share in named.full_shares(SELF):
        if share.data:
            frozen = frozen_epoch(edit, share)
            post(share.epoch, share.version, share.version, frozen.sketch, frozen.tail)
    if named.own_version:
        post(state.epoch, named.own_version, state.offered, named.own, edit.own_tail())


def _codec_of(edit: Edit, final: FinalPush) -> Codec:
    """A final push may outlive its sketch, so it keeps its closed buckets apart."""
    store = edit.resources.bucket_store(final.name, final_push_id(final.epoch))
    return Codec(final.name, edit.resources.settings, store)


def put_final_push(edit: Edit, final: FinalPush, ended: EpochCounts) -> bytes:
    """Returns what is stored."""
    is_its_own = ended.codec.store.sketch_id == final_push_id(final.epoch)
    codec = ended.codec if is_its_own else _codec_of(edit, final)
    data, tail = codec.encode(ended.sketch), ended.tail.recoded(ended.codec.decode, codec.encode)
    codec.store.save(edit.change, {SNAPSHOT: header_of(data).keys | tail.closed_keys()})
    edit.change.final_pushes.append((final, stored := _HAS_TAIL + tail.to_bytes() + data))
    return stored


def open_final_push(edit: Edit, final: FinalPush, stored: bytes) -> EpochCounts:
    codec, tail = _codec_of(edit, final), Tail(final.version, final.version)
    if stored.startswith(_HAS_TAIL):
        source = PayloadReader(memoryview(stored)[len(_HAS_TAIL) :])
        tail, stored = read_tail(source), bytes(source.raw(source.remaining))
    return EpochCounts(codec.decode(stored), tail, codec)


def require_droppable(name: str, state: PushState, shares: Iterable[Share]) -> None:
    if any(share.site != SELF for share in shares) and not state.aside:
        raise ConflictError(
            f"other sites' counts for {name!r} pass through this region; "
            "drop it on the top host, and the drop will reach every site"
        )


def require_sound_buckets(named: NamedSketch) -> None:
    """Sites refill a damaged sketch that is dropped, and only reading a bucket shows its damage."""
    if not (named.own.has_window and named.sums):
        return
    named.resources.storage.expect_long_work()
    shares = (read_share(named.codec, each, each.data) for each in named.full_shares() if each.data)
    for window in chain([named.own], shares):
        assert isinstance(window, Windowed)
        for closed in (each for ring in window.rings for each in ring.closed_buckets()):
            for part in range(closed.parts):
                closed.read_part(part)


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
        epoch, total = named.push_state.epoch, exact_total(named.own)
        data = named.codec.encode(named.own)
        edit.put_share(Share(SELF, epoch, named.own_version, time.time(), total, data=data))
        named.add_to_shares(total or 0)
        edit.put_tail(tail_key(SELF, epoch), edit.own_tail())
    edit.start_new_epoch()


def add_frozen(edit: Edit, sketch: AnySketch) -> None:
    """Keep counts that the host has yet to get as a new frozen epoch."""
    data = edit.existing().codec.encode(sketch)
    edit.put_share(Share(SELF, new_id(), 1, time.time(), exact_total(sketch), data=data))
    edit.set_push_state(settled=None)


def frozen_epoch(edit: Edit, share: Share) -> EpochCounts:
    """The counts and tail of a frozen epoch. The share must have been read with its bytes."""
    codec, tail = edit.existing().codec, tail_in(edit.note(tail_key(SELF, share.epoch)))
    return EpochCounts(
        pushed_sketch(codec, share), tail or Tail(share.version, share.version), codec
    )


def renew_if_copied(edit: Edit) -> None:
    """Choose new epochs if another server chose the present ones, as after a restore."""
    link, server_id = edit.existing().link, edit.resources.storage.server_id
    if link["owner"] != server_id and not link.get("aside"):
        freeze(edit)
        edit.set_push_state(owner=server_id)
        Relay(edit).start_anew()


def aside_prefix(name: str) -> str:
    """How the names of its set-aside copies start. A long name is cut to leave room."""
    return f"{name[:100]}:aside-"


def set_aside(edit: Edit, sketch: AnySketch, reason: str) -> str:
    """Keep `sketch` under a new name, in the commit that removes it from its old one."""
    sketch_id = new_id()
    name = aside_prefix(edit.name) + sketch_id[:8]
    owner, revised = edit.resources.storage.server_id, edit.named and edit.named.push_state.revised
    link = {"owner": owner, "aside": reason, "aside_from": edit.name, "revised": revised or 0}
    codec = Codec(name, edit.resources.settings, edit.resources.bucket_store(name, sketch_id))
    data = codec.encode(sketch)
    codec.store.save(edit.change, {SNAPSHOT: header_of(data).keys})
    edit.change.created.append(Listing(sketch_id, name, sketch.spec, time.time(), link, 0))
    edit.change.snapshots.append((sketch_id, Snapshot(1, 1, data)))
    return name
