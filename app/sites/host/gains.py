"""How a host takes a push of a grouped sketch at the cost of what the share has gained."""

import time
from typing import Any

from app.errors import ConflictError
from app.ledger.edit import Edit
from app.ledger.named import NamedSketch
from app.ledger.shares import counted_total, exact_total, folded, pushed_sketch
from app.sites.messages import Push
from app.storage.records import Share
from sketchcore import CountOverflowError, UnsupportedError, Windowed
from sketchcore.core.base import AnySketch
from sketchcore.core.weights import checked_total

_LEAST_BYTES = 4096  # what an increment counts as, so that they are few enough to read
_LEAST_TRAIL_BYTES = 2**18


def extend_share(
    edit: Edit, push: Push, held: Share | None, increment: AnySketch, data: bytes
) -> None:
    named = edit.existing()
    if not named.has_groups:
        raise UnsupportedError('only a sketch with "labels" takes increments; push all of this one')
    if held is None:
        raise ConflictError("the host has nothing of this epoch to add to; push the whole sketch")
    if held.total is None:
        total = None
    elif isinstance(increment, Windowed) and push.total is not None:
        total = push.total
    else:
        total = checked_total(held.total + (exact_total(increment) or 0))
    new = held._replace(
        version=push.version,
        pushed_at=time.time(),
        total=total,
        state="counted",
        checksum=push.checksum(data),
    )
    room = named.resources.storage.share_room(named.id, push.site, push.epoch)
    room -= max(len(data), _LEAST_BYTES)
    if room < 0 or not named.view_is_ready():
        named.resources.storage.expect_long_work()
    if room >= 0:
        _follow(named, held, new, increment)
        return edit.put_increment(new, room, data)
    full = named.full_share(push.site, push.epoch)
    assert full
    new = new._replace(data=full.data, baseline=full.baseline, parts=(*(full.parts or ()), data))
    put_grown_share(edit, full, folded(named.name, new, named.size_limit), increment)


def gain_of(named: NamedSketch, held: Share | None, whole: AnySketch) -> AnySketch | None:
    """The increment that a whole push amounts to, if there is one."""
    if held is None:
        return whole
    if not whole.shape.merges_exactly():
        return None
    old: Any = pushed_sketch(named.name, held, named.size_limit)
    if not whole.linear:
        old.merge_admitted(whole)
        return whole if old == whole else None
    gain: Any = whole.copy()
    try:
        gain.merge_admitted(old, -1)
    except CountOverflowError:
        return None
    is_behind = isinstance(whole, Windowed) and whole.newest_bucket < old.newest_bucket
    return None if is_behind or gain.has_overflowed or old.has_overflowed else gain


def put_grown_share(edit: Edit, held: Share | None, new: Share, gain: AnySketch) -> None:
    """Store `new` whole. A relay or a replica reads on from the trail of increments, which is
    dropped once it outweighs the sum."""
    named = edit.existing()
    _follow(named, held, new, gain)
    trail = None
    is_read = named.resources.settings.upstream or named.resources.storage.is_shared
    if is_read and new.version:  # the trail has no place for version 0
        trail = gain.to_bytes()
        spent = (trail, *(held.parts or ())) if held else (trail,)
        size = named.push_state.trail_bytes + sum(max(len(each), _LEAST_BYTES) for each in spent)
        if size > max(named.sum_bytes(), _LEAST_TRAIL_BYTES):
            trail = None
        else:
            edit.set_push_state(trail_bytes=size)
    edit.put_share(new, trail)


def _follow(named: NamedSketch, held: Share | None, new: Share, gain: AnySketch) -> None:
    sums = named.add_increment(gain, counted_total(new) - (counted_total(held) if held else 0))
    sums.contacts.record_push(new.site, new.pushed_at)
