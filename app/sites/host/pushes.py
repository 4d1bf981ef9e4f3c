"""The host's side of sites: taking pushes, and listing and retiring shares."""

import time
from collections.abc import Sequence
from itertools import groupby

from app.errors import ConflictError, EpochClosedError, NotFoundError
from app.ledger.edit import Edit
from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.shares import (
    SELF,
    Term,
    add_up,
    counted_terms,
    counted_total,
    exact_total,
    folded,
    read_share,
)
from app.ledger.site_notes import put_note, read_note
from app.settings import Settings
from app.sites import takeover
from app.sites.attachments import Attachment, detach
from app.sites.host import gains
from app.sites.messages import Push
from app.sites.relay import Relay, emptied, tail_key
from app.storage.records import Share
from sketchcore import InputError, TooLargeError, Windowed, from_bytes
from sketchcore.core.base import AnySketch, require_same_spec


def missing_site(name: str, site: str) -> NotFoundError:
    return NotFoundError(f"site {site!r} has no share in {name!r}; GET its sites to list them")


def too_many_sites(limit: int) -> TooLargeError:
    return TooLargeError(f"the server has its max_sites, {limit:,}; raise it, or add a region")


def _may_close(site: str) -> str:
    """The key of a note that the site's epochs are to be closed at a reset, and not subtracted.

    Subtracting would leave a tracked list full of forgotten keys. Only a site that sends
    attachments carries its unpushed counts out of a closed epoch.
    """
    return f"may close {site}"


def forget_shares(edit: Edit, shares: Sequence[Share], keep_data: bool) -> None:
    """Stop counting what the shares hold now, in a way that a later push cannot bring back."""
    named = edit.existing()
    forgotten = []
    for facts in shares:
        if facts.state != "counted":
            continue
        share = named.full_share(facts.site, facts.epoch)
        assert share
        if named.own.linear or keep_data:
            share = folded(named.name, share, named.size_limit)
        if share.site == SELF:
            forgotten.append(emptied(share))
            put_note(edit.change, named, tail_key(SELF, share.epoch), None)
        elif named.own.linear and not read_note(edit.change, named, _may_close(share.site)):
            total = share.total or 0
            forgotten.append(
                share._replace(state="forgotten", baseline=share.data, baseline_total=total)
            )
        else:
            forgotten.append(share._replace(state="closed") if keep_data else emptied(share))
    for share in forgotten:
        edit.put_share(share)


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
        def action(edit: Edit) -> Reply:
            named = edit.existing()
            if push.sketch_id not in (None, named.id):
                raise ConflictError(f"{name!r} was dropped and created again since you checked in")
            require_same_spec(named.own.spec, sketch.spec)
            relay = Relay(edit) if self._settings.upstream else None
            if relay and attachment and attachment.delta:
                delta = from_bytes(attachment.delta, max_bytes=named.size_limit)
                require_same_spec(named.own.spec, delta.spec)
            if push.increment:
                held = next((s for s in named.shares(push.site) if s.epoch == push.epoch), None)
            else:
                held = named.full_share(push.site, push.epoch)
            if not held or push.version > held.version or held.state == "superseded":
                self._store(edit, push, held, sketch, data, attachment)
            elif relay and relay.awaits(push, held, attachment):
                edit.take_snapshot()  # the share stays as it is, and the relay needs a new version
            else:
                return {"applied": False, "version": held.version}
            if relay:
                relay.take(push, held, data, attachment)
            return {"applied": True, "version": push.version}

        data, attachment = detach(body, push.attached)
        if push.increment and push.previous is None:
            raise InputError("an increment needs previous, the version that it adds to")
        size, alone = sketch.nbytes // 4, bool(push.increment)
        return await self._ledger.edit(name, action, idempotency_key, size=size, alone=alone)

    def _store(
        self,
        edit: Edit,
        push: Push,
        held: Share | None,
        sketch: AnySketch,
        data: bytes,
        attachment: Attachment | None,
    ) -> None:
        named = edit.existing()
        _require_open(edit, push, held)
        if push.increment:
            gains.extend_share(edit, push, held, sketch, data)
        else:
            if held is None:
                self._require_room(named, push.site)
            _replace_share(edit, push, held, sketch, data, attachment)
        if push.relay:
            takeover.note_relay(edit, push, attachment)
        if attachment and named.spec.get("track"):
            put_note(edit.change, named, _may_close(push.site), b"yes")

    def _require_room(self, named: NamedSketch, site: str) -> None:
        sites = len(named.sums.contacts) if named.sums else 0
        if sites >= self._settings.max_sites and not named.has_site(site):
            raise too_many_sites(self._settings.max_sites)
        shares = named.shares(site)
        if (
            sum(share.state in ("counted", "forgotten") for share in shares)
            >= self._settings.max_epochs
        ):
            raise TooLargeError(
                f"site {site!r} has the server's max_epochs, {self._settings.max_epochs:,}; keep "
                "one epoch for as long as its counts last, or send increments to merge"
            )

    async def list(self, name: str) -> Reply:
        def ask(named: NamedSketch) -> Reply:
            shares = named.shares()
            counted = (s for s in shares if s.state == "counted" and s.site != SELF)
            by_site = groupby(counted, lambda share: share.site)
            return {"sites": [_summary(named, list(group)) for _, group in by_site]}

        return await self._ledger.read(name, ask)

    async def retire(self, name: str, site: str, idempotency_key: IdempotencyKey | None) -> None:
        def action(edit: Edit) -> Reply:
            named = edit.existing()
            if not named.has_site(site):
                raise missing_site(name, site)
            shares = list(named.full_shares(site))
            sums = named.shift_shares(_negated(named, shares), -sum(map(counted_total, shares)))
            forget_shares(edit, shares, keep_data=self._settings.upstream is not None)
            sums.contacts.remove(site)
            return {"retired": True}

        await self._ledger.edit(name, action, idempotency_key, alone=True)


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
    may_grow = named.has_groups and not superseded
    if may_grow and (gain := gains.gain_of(named, held, sketch)) is not None:
        return gains.put_grown_share(edit, held, new, gain)
    # A baseline carries over, so only the data changes what is counted.
    before = [each._replace(state="counted", baseline=None) for each in old if named.own.linear]
    total_change = counted_total(new) - sum(map(counted_total, old))
    sums = named.shift_shares([(sketch, 1), *_negated(named, before)], total_change)
    sums.contacts.record_push(push.site, new.pushed_at)
    edit.put_share(new)
    if superseded:
        takeover.supersede(edit, superseded, attachment)


def _baseline_of(named: NamedSketch, shares: Sequence[Share]) -> bytes | None:
    baselines = (read_share(named.name, each, each.baseline) for each in shares if each.baseline)
    total = add_up((baseline, 1) for baseline in baselines)
    return None if total is None else total.to_bytes()


def _negated(named: NamedSketch, shares: Sequence[Share]) -> list[Term]:
    terms = counted_terms(named.name, shares, named.size_limit)
    return [(sketch, -weight) for sketch, weight in terms]


def _summary(named: NamedSketch, shares: list[Share]) -> Reply:
    newest = max(shares, key=lambda share: share.pushed_at)
    total = None if newest.total is None else sum(map(counted_total, shares))
    if total is not None and isinstance(named.own, Windowed):  # buckets may have left it since
        view = named.view_of(newest.site)
        total = None if view is None else exact_total(view)
    return {
        "site": newest.site,
        "epoch": newest.epoch,
        "version": newest.version,
        "total": total,
        "pushed_at": newest.pushed_at,
        "contact_at": named.heard_at(newest.site),
        "epochs": sum(not share.relay for share in shares),
        "region": any(share.relay for share in shares),
    }
