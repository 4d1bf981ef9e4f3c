"""What a server remembers about pushing one sketch. Every sketch has this, in case it ever does."""

import secrets
from dataclasses import dataclass, field
from typing import Any, Self


def new_id() -> str:
    return secrets.token_hex(8)


@dataclass(frozen=True)
class PushState:
    owner: str  # the server that chose the epochs; a copy of its data must choose new ones
    epoch: str
    relay_epoch: str
    # The highest versions ever sent. A host that has a higher one proves a rollback here.
    offered: int = 0
    relay_offered: int = 0
    offered_checksum: int = 0
    # The versions that the host was last seen to hold.
    acknowledged: int = 0
    relay_acknowledged: int = 0
    # For increments, which only grouped sketches have. The marks are random, one for each version.
    relay_offered_checksum: int = 0
    agreed: str | None = None  # the last state of the host's that was seen to be one sent from here
    relay_agreed: str | None = None
    shares_replaced_at: int = 0  # the version since which increments are the shares' only changes
    trail_bytes: int = 0  # of those increments that are in their shares' data too
    # More versions at which the tails are cut, besides the offered and the acknowledged.
    cuts: list[int] = field(default_factory=list)
    relay_cuts: list[int] = field(default_factory=list)
    tails_from: int | None = None  # a share that has no tail last changed by this version
    inherited_from: str | None = None  # the epoch and version of the relay that this one adds to
    must_replace: bool = False  # it could not add to the host's relay, so it takes its place
    recreates: bool = False  # it takes commands, such as PFADD, that create a missing sketch
    route: str | None = None  # the site id and the host's own, when it was last pushed
    host_sketch_id: str | None = None
    settled: str | None = None  # a digest of both sides, when they were last seen to be in step
    aside: str | None = None  # why it was set aside; then it is neither pushed nor offered

    @classmethod
    def of(cls, sketch_id: str, link: dict[str, Any]) -> Self:
        """A stored `link` holds only the fields that were set. The id names the first epochs."""
        fields = {"epoch": sketch_id, "relay_epoch": f"{sketch_id}-relay", **link}
        fields.pop("notes", None)
        return cls(**fields)

    def own_cuts(self) -> list[int]:
        return sorted({self.acknowledged, self.offered, *self.cuts})

    def shares_cuts(self) -> list[int]:
        return sorted({self.relay_acknowledged, self.relay_offered, *self.relay_cuts})
