"""What a site knows of its host as it reconciles one sketch, and the pushes that it decides on."""

import hashlib
from dataclasses import dataclass, field, replace
from typing import Any, Self

from app.sites.messages import HeldEpoch, HostSketch, Push

NOTHING = HeldEpoch(epoch="", version=0, state="open", relay=False, checksum=0)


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
    pushes: list[tuple[Push, bytes]] = field(default_factory=list)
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
        facts = (self.server_id, version, self.route, withholds_relay, self.host.id, held)
        return hashlib.blake2s(repr(facts).encode(), digest_size=12).hexdigest()

    def held(self, epoch: str) -> HeldEpoch:
        return next((each for each in self.holdings if each.epoch == epoch), NOTHING)

    def offer(
        self, epoch: str, version: int, data: bytes, relay: bool = False, **more: Any
    ) -> None:
        assert self.host
        live = (h.epoch for h in self.holdings if h.relay and h.state == "open" and relay)
        previous = self.held(epoch).version
        push = Push(self.site, epoch, version, relay, self.host.id, previous, next(live, None))
        self.pushes.append((push._replace(**more), data))

    def has_moved(self, route: str | None, *epochs: str) -> bool:
        """Whether earlier pushes went by another way, so that pushing again could count twice."""
        return route not in (None, self.route) and all(self.held(e) is NOTHING for e in epochs)
