"""What a site knows of its host as it reconciles one sketch, and the pushes that it decides on."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

from app.ledger.push_state import PushState
from app.sites.attachments import Attachment
from app.sites.messages import HeldEpoch, HostSketch, Push
from sketchcore.core.base import AnySketch

_OLDEST_CUTS = _NEWEST_CUTS = 6  # each may cost a sketch on disk

NOTHING = HeldEpoch(epoch="", version=0, state="open", relay=False, checksum=0)

Delta = Callable[[int], AnySketch | None]  # exactly what came after a version, if that is known


class Offer(NamedTuple):
    push: Push
    data: bytes
    attachment: Attachment | None


@dataclass
class Plan:
    """What is known of the host as one sketch is reconciled, and what that finds."""

    site: str
    server_id: str
    route: str  # this site's id and its host's: where in a tree its pushes end up
    host: HostSketch | None
    dropped: frozenset[str]
    may_relay: bool
    may_take_over: bool  # whether to replace a relay that superseded this region's
    max_bytes: int
    held_when_dropped: Mapping[str, int] = field(default_factory=dict)
    is_below_region: bool = False
    pushes: list[Offer] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    problem: str | None = None  # lasts until someone mends it

    @property
    def holdings(self) -> list[HeldEpoch]:
        return self.host.holdings if self.host else []

    def afresh(self) -> Self:
        return replace(self, pushes=[], warnings=[], problem=None)

    def digest(self, version: int, withholds_relay: bool = False) -> str:
        """Of all that `reconcile` goes by, for a sketch at that version."""
        assert self.host
        held = sorted((h.epoch, h.version, h.state, h.checksum) for h in self.holdings)
        due = sorted((h.epoch, h.since) for h in self.holdings if h.since is not None)
        facts = (self.server_id, version, self.route, withholds_relay, self.host.id, held, *due)
        return hashlib.blake2s(repr(facts).encode(), digest_size=12).hexdigest()

    def held(self, epoch: str) -> HeldEpoch:
        return next((each for each in self.holdings if each.epoch == epoch), NOTHING)

    def had(self, epoch: str, seen: int, offered: int) -> int:
        """The version that a dropped sketch held."""
        told = self.held_when_dropped.get(epoch, 0)
        return max(told, seen) if told <= offered else seen

    def last_relay(self) -> HeldEpoch | None:
        return next((h for h in self.holdings if h.relay and h.state == "open"), None)

    def wants(self, epoch: str, version: int) -> bool:
        """Whether the host lacks that version, or a delta that leads to it."""
        held = self.held(epoch)
        is_due = held.since is not None and held.since < version == held.version
        return version > held.version or is_due

    def has_anothers_push(self, link: PushState) -> bool:
        """Whether the host holds a version of the own epoch that this disk never sent."""
        held = self.held(link.epoch)
        is_unlike = held.version == link.offered > 0 and held.checksum != link.offered_checksum
        return is_unlike or held.version > link.offered

    def cuts_to_keep(self, epoch: str, cuts: list[int], offered: int) -> list[int]:
        """Those that may yet be asked for, besides what is offered and what is held."""
        held = self.held(epoch)
        kept = {cut for cut in cuts if cut > held.version}
        if self.is_below_region:
            # A region that has relayed nothing may have lost its disk, and not yet know what of.
            kept.update(held.relayed or cuts)
        ordered = sorted(kept - {held.version, offered})
        return ordered[:_OLDEST_CUTS] + ordered[_OLDEST_CUTS:][-_NEWEST_CUTS:]

    def offer(
        self,
        epoch: str,
        version: int,
        data: bytes,
        delta: Delta,
        of_relay: Attachment | None = None,
        **more: Any,
    ) -> bytes:
        """Returns the sketch's bytes as they will be sent."""
        assert self.host
        is_tracked = bool(self.host.spec.get("track"))
        held, last = self.held(epoch), self.last_relay() if of_relay else None
        address = (self.site, epoch, version, of_relay is not None, self.host.id)
        push = Push(*address, held.version, last.epoch if last else None)._replace(**more)
        is_needed = of_relay or self.is_below_region or is_tracked
        attachment = (of_relay or Attachment()) if is_needed else None
        if attachment and self.is_below_region:
            attachment.since = since = held.version if held.since is None else held.since
            is_own_delta = since == 0 or (push.increment and since == held.version)
            if not is_own_delta and (sketch := delta(since)) is not None:
                attachment.delta = sketch.to_bytes()
        self.pushes.append(Offer(push, data, attachment))
        return data

    def has_moved(self, route: str | None, *epochs: str) -> bool:
        """Whether earlier pushes went by another way, so that pushing again could count twice."""
        return route not in (None, self.route) and all(self.held(e) is NOTHING for e in epochs)
