"""What a server remembers about pushing one sketch to its host. app/sites explains the terms.

Every sketch has a `PushState`, since any server may later become a site. It is stored with the
sketch's listing, under the name `link`, so its fields cannot be renamed.

Anything too large for that is a **note**: a row beside the sketch's shares, under a site id that
no site can have. A note is thus stored in the same commit as the shares, and is removed when the
sketch is dropped, unless it is marked to outlive that. It never counts towards an answer.
"""

import secrets
import time
from dataclasses import dataclass, field
from typing import Any, Self

from app.ledger.shares import NOTES
from app.storage.interface import Storage
from app.storage.records import Share


def new_id() -> str:
    return secrets.token_hex(8)


@dataclass(frozen=True)
class PushState:
    """A field that starts with `relay_` says of the relay what its namesake says of own counts."""

    owner: str  # the server that chose the epochs; a copy of its data must choose new ones
    epoch: str
    relay_epoch: str
    # The highest version ever sent. If the host has a higher one, this disk was rolled back.
    offered: int = 0
    relay_offered: int = 0
    # The checksum of that push. For a grouped sketch it is the push's random mark.
    offered_checksum: int = 0
    relay_offered_checksum: int = 0
    # The version that the host was last seen to hold.
    acknowledged: int = 0
    relay_acknowledged: int = 0
    # The latest state of the host that is known to have come from here. An increment may follow it.
    agreed: str | None = None
    relay_agreed: str | None = None
    shares_replaced_at: int = 0  # since this version, shares have changed only by increments
    buckets_changed_at: int = 0  # a sum from before this version may name buckets that have gone
    revised: float = 0  # the time of the latest revision that it has taken; see sites/revisions.py
    takes_revisions: bool = False  # it has been in step with a host, under a release that has them
    trail_bytes: int = 0  # the size of the stored increments that are already folded into shares
    # The versions at which tails are cut, besides the offered and the acknowledged one.
    cuts: list[int] = field(default_factory=list)
    relay_cuts: list[int] = field(default_factory=list)
    tails_from: int | None = None  # a share that has no tail has not changed since this version
    inherited_from: str | None = None  # the epoch and version of the relay that this one adds to
    must_replace: bool = False  # this relay could not add to the host's, so it must replace it
    recreates: bool = False  # the sketch takes commands, such as PFADD, that create a missing key
    route: str | None = None  # the ids of the host and of this site at the last push
    host_sketch_id: str | None = None
    settled: str | None = None  # a digest of both sides, when they were last seen to be in step
    aside: str | None = None  # why the sketch was set aside; such a sketch is never pushed
    aside_from: str | None = None  # the name of the sketch that it was set aside from

    @classmethod
    def of(cls, sketch_id: str, link: dict[str, Any]) -> Self:
        """A stored `link` holds only the fields that were set. The id names the first epochs."""
        fields = {"epoch": sketch_id, "relay_epoch": f"{sketch_id}-relay", **link}
        fields.pop("notes", None)
        fields.pop("filling", None)
        fields.pop("creator", None)
        return cls(**fields)

    def own_cuts(self) -> list[int]:
        return sorted({self.acknowledged, self.offered, *self.cuts})

    def shares_cuts(self) -> list[int]:
        return sorted({self.relay_acknowledged, self.relay_offered, *self.relay_cuts})


def note_row(key: str, data: bytes | None) -> Share:
    """Its `pushed_at` is when it was written, or 0 if it is being erased."""
    written_at = 0 if data is None else time.time()
    return Share(NOTES, key, 0, written_at, total=None, state="closed", data=data)


def stored_note(storage: Storage, sketch_id: str, key: str) -> bytes | None:
    row = storage.full_share(sketch_id, NOTES, key)
    return row.data if row else None
