"""Takes pushes at a host, and retires and forgets the shares that they leave.

A push is an ordinary write to the ledger. It replaces the share of its site and epoch on disk, and
moves the sum in memory by the difference. A push whose version is not newer changes nothing.
"""

import time
from collections.abc import Sequence

from app.errors import ConflictError, EpochClosedError, NotFoundError
from app.ledger.edit import Edit
from app.ledger.ledger import Ledger
from app.ledger.log import exact_total
from app.ledger.named import NamedSketch
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.shares import (
    SELF,
    Term,
    add_up,
    counted_terms,
    counted_total,
    folded,
    pushed_sketch,
    read_share,
)
from app.ledger.snapshots import header_of
from app.settings import Settings
from app.sites import revisions, uploads
from app.sites.host import takeover
from app.sites.messages import Attachment, Push, detach
from app.sites.relay import Relay, emptied, tail_key
from app.storage.records import Share
from sketchcore import (
    CountOverflowError,
    InputError,
    TooLargeError,
    UnsupportedError,
    from_bytes,
)
from sketchcore.core.base import AnySketch, require_same_spec
from sketchcore.core.weights import checked_total
from sketchcore.windows.pages import Outline
from sketchcore.windows.windowed import Windowed

_LEAST_BYTES = 4096  # an increment is charged at least this, so that a share has few parts to read
_LEAST_TRAIL_BYTES = 2**18


def missing_site(name: str, site: str) -> NotFoundError:
    return NotFoundError(f"site {site!r} has no share in {name!r}; GET its sites to list them")


def too_many_sites(limit: int) -> TooLargeError:
    return TooLargeError(f"the server has its max_sites, {limit:,}; raise it, or add a region")


def _may_close(site: str) -> str:
    """The key of a note which says that a reset may close this site's epochs in a tracked sketch.

    Subtracting them would leave the tracked list full of forgotten keys. But a user's program or a
    site of the last release would not carry its unpushed counts out of a closed epoch, so the note
    is made only for a site that sends attachments.
    """
    return f"may close {site}"


def forget_shares(edit: Edit, shares: Sequence[Share], keep_data: bool) -> None:
    """Stop counting what the shares hold now, in a way that a later push cannot bring back.

    A linear share gets a baseline, which is subtracted from its later pushes. Any other is closed.
    A region passes `keep_data`, since it goes on relaying what it has forgotten.
    """
    named = edit.existing()
    forgotten = []
    for facts in shares:
        if facts.state != "counted":
            continue
        share = named.full_share(facts.site, facts.epoch)
        assert share
        if named.own.linear or keep_data:
            share = folded(named.codec, share)
        if share.site == SELF:
            forgotten.append(emptied(share))
            edit.put_note(tail_key(SELF, share.epoch), None)
        elif named.own.linear and not edit.note(_may_close(share.site)):
            total = share.total or 0
            forgotten.append(
                share._replace(state="forgotten", baseline=share.data, baseline_total=total)
            )
        else:
            forgotten.append(share._replace(state="closed") if keep_data else emptied(share))
    for share in forgotten:
        edit.put_share(share)


def retire_from(edit: Edit, site: str) -> None:
    """Forget what a site has pushed to one sketch. The write must be `alone`."""
    named = edit.existing()
    shares = list(named.full_shares(site))
    sums = named.shift_shares(_negated(named, shares), -sum(map(counted_total, shares)))
    forget_shares(edit, shares, keep_data=named.resources.settings.upstream is not None)
    sums.contacts.remove(site)
    uploads.discard_all(edit, site)


class Sites:
    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger = ledger
        self._settings = settings

    async def push(
        self,
        name: str,
        push: Push,
        sketch: AnySketch,
        body: bytes,
        idempotency_key: IdempotencyKey | None,
    ) -> Reply:
        must_close = False

        def action(edit: Edit) -> Reply:
            nonlocal must_close
            named = edit.existing()
            must_close = named.own.has_window and _sum_is_large(named)
            if push.sketch_id not in (None, named.id):
                raise ConflictError(f"{name!r} was dropped and created again since you checked in")
            if sketch.shape is not named.own.shape:
                require_same_spec(named.own.spec, sketch.spec)
            relay = Relay(edit) if self._settings.upstream else None
            if relay and attachment and attachment.delta:
                delta = from_bytes(attachment.delta, max_bytes=named.size_limit.bytes)
                require_same_spec(named.own.spec, delta.spec)
            if push.increment:
                held = next((s for s in named.shares(push.site) if s.epoch == push.epoch), None)
            else:
                held = named.full_share(push.site, push.epoch)
            is_newer = not held or push.version > held.version or held.state == "superseded"
            if is_newer:
                self._require_welcome(edit, push, held)
            elif relay and held and relay.awaits(push, held, attachment):
                revisions.require_heard(edit, push)
            else:
                return _not_applied(held)
            whole = sketch
            if attachment and attachment.is_delta_page:
                return _not_applied(held, uploads.take_delta_page(edit, push, sketch, attachment))
            if is_newer and attachment and attachment.outline_digest is not None:
                found = uploads.take_page(edit, push, held, sketch, attachment)
                if isinstance(found, dict):
                    return _not_applied(held, found)
                whole = found
            completed = uploads.with_delta(edit, push, attachment)
            if is_newer:
                stored = self._store(edit, push, held, whole, data, attachment)
            else:
                edit.take_snapshot()  # the share is unchanged, but the relay needs a new version
                stored = data
            if relay:
                relay.take(push, held, stored, completed)
            if sketch.has_window:
                uploads.end(edit, push)
            return {"applied": True, "version": push.version}

        data, attachment = detach(body, push.attached)
        if push.increment and push.previous is None:
            raise InputError("an increment needs previous, the version that it adds to")
        size, alone = sketch.nbytes // 4, bool(push.increment) or sketch.has_window
        reply = await self._ledger.edit(name, action, idempotency_key, size=size, alone=alone)
        if must_close:
            await self._ledger.edit(name, _close_shares, None, alone=True)
        return reply

    def _store(
        self,
        edit: Edit,
        push: Push,
        held: Share | None,
        sketch: AnySketch,
        data: bytes,
        attachment: Attachment | None,
    ) -> bytes:
        """Returns the bytes that are stored for what was pushed."""
        named = edit.existing()
        if push.increment:
            _extend_share(edit, push, held, sketch, data)
        else:
            if sketch.has_window:
                push = push._replace(mark=push.checksum(data))  # of the bytes as they were sent
                data = named.codec.encode(sketch)
                sketch = named.codec.decode(data) if header_of(data).keys else sketch
            _replace_share(edit, push, held, sketch, data, attachment)
        if push.relay:
            takeover.note_relay(edit, push, attachment)
        if attachment and named.spec.get("track"):
            edit.put_note(_may_close(push.site), b"yes")
        return data

    def _require_welcome(self, edit: Edit, push: Push, held: Share | None) -> None:
        _require_open(edit, push, held)
        revisions.require_heard(edit, push)
        if held is None and not push.increment:
            self._require_room(edit.existing(), push.site)

    def _require_room(self, named: NamedSketch, site: str) -> None:
        sites = len(named.sums.contacts) if named.sums else 0
        if sites >= self._settings.max_sites and not named.has_site(site):
            raise too_many_sites(self._settings.max_sites)
        epochs = sum(share.state in ("counted", "forgotten") for share in named.shares(site))
        if epochs >= self._settings.max_epochs:
            raise TooLargeError(
                f"site {site!r} has the server's max_epochs, {self._settings.max_epochs:,}; keep "
                "one epoch for as long as its counts last, or send increments to merge"
            )

    async def retire(self, name: str, site: str, idempotency_key: IdempotencyKey | None) -> None:
        def action(edit: Edit) -> Reply:
            if not edit.existing().has_site(site):
                raise missing_site(name, site)
            retire_from(edit, site)
            return {"retired": True}

        await self._ledger.edit(name, action, idempotency_key, alone=True)


def _not_applied(held: Share | None, outline: Outline | None = None) -> Reply:
    reply: Reply = {"applied": False, "version": held.version if held else 0}
    if outline is not None:
        reply["outline"] = {str(place): digest for place, digest in outline.items()}
    return reply


def _sum_is_large(named: NamedSketch) -> bool:
    """Each share of a window is closed when it grows, but many small ones can add up as well."""
    most = named.own.nbytes + 2 * named.idle_room
    sums = named.sums.sketches() if named.sums else ()
    return any(isinstance(s, Windowed) and s.nbytes > most and s.past_bytes() > most for s in sums)


def _close_shares(edit: Edit) -> Reply:
    named = edit.existing()
    named.resources.storage.expect_long_work()
    for share in named.full_shares():
        closed = share
        if share.data and (share.parts or not header_of(share.data).keys):
            pushed = pushed_sketch(named.codec, share)
            data = named.codec.encode(pushed, must_close=True, hashes=named.has_groups)
            closed = share._replace(data=data, parts=share.parts and ())
        if share.baseline and not header_of(share.baseline).keys:
            baseline = read_share(named.codec, share, share.baseline)
            closed = closed._replace(baseline=named.codec.encode(baseline, must_close=True))
        if closed is not share:
            edit.put_share(closed)
    if named.sums:
        named.sums.forget()
    return {}


def _require_open(edit: Edit, push: Push, held: Share | None) -> None:
    name = edit.name
    latest = takeover.latest_relay(edit, push.site) if held and held.relay else None
    if held and (held.state == "superseded" or (latest and latest.epoch != held.epoch)):
        raise EpochClosedError(
            f"another region with the id {push.site!r} has taken over; give each its own id"
        )
    if held and held.state == "closed":
        raise EpochClosedError(
            f"{name!r} was reset, or this site retired, and its kind cannot subtract what it had; "
            f"push what came after version {held.version} under a new epoch"
        )
    if held and held.relay != push.relay:
        raise ConflictError("an epoch is a relay or it is not; use a new epoch")
    holds = held.version if held else 0
    if push.previous not in (None, holds):
        raise ConflictError(f"the host has version {holds} of this epoch, not {push.previous}")


def _replace_share(
    edit: Edit,
    push: Push,
    held: Share | None,
    sketch: AnySketch,
    data: bytes,
    attachment: Attachment | None,
) -> None:
    named = edit.existing()
    is_new_relay = push.relay and held is None
    superseded = takeover.relays_replaced_by(edit, push, attachment) if is_new_relay else []
    old = [held] if held else superseded
    new = Share(
        push.site,
        push.epoch,
        push.version,
        time.time(),
        exact_total(sketch),
        baseline_total=sum(share.baseline_total for share in old),
        relay=push.relay,
        checksum=push.checksum(data),
        data=data,
        baseline=held.baseline if held else _baseline_of(named, superseded),
        parts=() if named.has_groups else None,
    )
    has_closed = sketch.has_closed_buckets or bool(held and header_of(held.data).keys)
    may_grow = named.has_groups and not (superseded or has_closed)
    if may_grow and (gain := _gain_of(named, held, sketch)) is not None:
        return _put_grown_share(edit, held, new, gain)
    # The new share keeps the old one's baseline, so the sum moves only by the change in data.
    before = [each._replace(state="counted", baseline=None) for each in old if named.own.linear]
    total_change = counted_total(new) - sum(map(counted_total, old))
    sums = named.shift_shares([(sketch, 1), *_negated(named, before)], total_change)
    sums.contacts.record_push(push.site, new.pushed_at)
    edit.put_share(new)
    if superseded:
        takeover.supersede(edit, superseded, attachment)


def _baseline_of(named: NamedSketch, shares: Sequence[Share]) -> bytes | None:
    baselines = (read_share(named.codec, each, each.baseline) for each in shares if each.baseline)
    total = add_up((baseline, 1) for baseline in baselines)
    return None if total is None else named.codec.encode(total)


def _negated(named: NamedSketch, shares: Sequence[Share]) -> list[Term]:
    terms = counted_terms(named.codec, shares)
    return [(sketch, -weight) for sketch, weight in terms]


# Grouped sketches. The sum moves by what a share has gained, so a push costs only its new rows.


def _extend_share(
    edit: Edit, push: Push, held: Share | None, increment: AnySketch, data: bytes
) -> None:
    """Store an increment as a part of its share. Once the parts outweigh it, fold them in."""
    named = edit.existing()
    if not named.has_groups:
        raise UnsupportedError('only a sketch with "labels" takes increments; push all of this one')
    if held is None:
        raise ConflictError("the host has nothing of this epoch to add to; push the whole sketch")
    if held.total is None:
        total = None
    elif increment.has_window and push.total is not None:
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
        _add_gain(named, held, new, increment)
        return edit.put_increment(new, room, data)
    full = named.full_share(push.site, push.epoch)
    assert full
    new = new._replace(data=full.data, baseline=full.baseline, parts=(*(full.parts or ()), data))
    _put_grown_share(edit, full, folded(named.codec, new), increment)


def _gain_of(named: NamedSketch, held: Share | None, whole: AnySketch) -> AnySketch | None:
    """The increment that a whole push amounts to, or None if it cannot be seen as one."""
    if held is None:
        return whole
    if not whole.shape.merges_exactly():
        return None
    old = pushed_sketch(named.codec, held)
    if not whole.linear:
        old.merge_admitted(whole)
        return whole if old == whole else None
    gain = whole.copy()
    try:
        gain.merge_admitted(old, -1)
    except CountOverflowError:
        return None
    is_behind = whole.newest_bucket < old.newest_bucket
    return None if is_behind or gain.has_overflowed or old.has_overflowed else gain


def _put_grown_share(edit: Edit, held: Share | None, new: Share, gain: AnySketch) -> None:
    """Store `new` whole, and keep `gain` in the sketch's trail of increments.

    A relay or a replica learns from the trail what is new. It is dropped once it outweighs the sum.
    """
    named = edit.existing()
    _add_gain(named, held, new, gain)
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


def _add_gain(named: NamedSketch, held: Share | None, new: Share, gain: AnySketch) -> None:
    sums = named.add_increment(gain, counted_total(new) - (counted_total(held) if held else 0))
    sums.contacts.record_push(new.site, new.pushed_at)
