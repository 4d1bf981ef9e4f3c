"""What storage holds, and the change that is the only way to alter it."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from operator import attrgetter
from typing import Any, Literal, NamedTuple

# A share with this version stays whole when its sketch is dropped, if the server has had sites.
OUTLIVES_DROP = -1


class Listing(NamedTuple):
    """What is stored about a sketch, apart from its counts."""

    id: str  # new whenever a name is created again
    name: str
    spec: dict[str, Any]
    created_at: float
    link: dict[str, Any]  # what a site must remember about pushing this sketch, and its `notes`
    version: int  # rises by one with each change
    expires_at: float | None = None


class Snapshot(NamedTuple):
    version: int
    own_version: int  # the version at which the server's own counts last changed
    data: bytes  # empty if the reader already has a newer state


class Stored(NamedTuple):
    """All that is needed to load a sketch."""

    listing: Listing
    snapshot: Snapshot | None  # None only if the database is damaged
    entries: list[tuple[int, bytes]]  # the log after the snapshot, with each entry's version
    has_shares: bool = False


class Share(NamedTuple):
    """What one epoch of one site has pushed. It counts as `data` and `parts` less `baseline`."""

    site: str
    epoch: str
    version: int
    pushed_at: float
    total: int | None  # of all that was pushed; None for kinds without an exact total
    baseline_total: int = 0
    relay: bool = False  # whether it is the sum of a region's sites, and not its own counts
    # A share is forgotten if it was reset or retired and nothing has been pushed since. For a kind
    # that cannot subtract it is closed instead, and its epoch is over. A relay is superseded once a
    # newer relay has replaced it.
    state: Literal["counted", "forgotten", "closed", "superseded"] = "counted"
    checksum: int = 0  # of the last push, or the mark that came with it
    data: bytes | None = None
    baseline: bytes | None = None
    # The increments since `data`, or None for a share that takes no increments. Storing the share
    # discards them, so they must first be added to `data`.
    parts: tuple[bytes, ...] | None = None
    # When a share is being stored, this may hold the `taken_at` and the bytes of the increment that
    # the change amounts to. It is never read back.
    gain: tuple[int, bytes] | None = None
    # Nor is this. It is how many bytes of increments the share may take, if more than `data` has.
    room: int = 0


class ShareIncrement(NamedTuple):
    """What one push added to a share."""

    share: Share  # the share after this increment, without its bytes
    taken_at: int  # the first version of the host's sketch that has it
    room: int  # how many more bytes of increments the share may take
    data: bytes


class KnownSite(NamedTuple):
    """One site, across the sketches in which it has a counted share."""

    site: str
    contact_at: float  # of its last check-in, or of its last push if it makes none
    sketches: int


class FedSketch(NamedTuple):
    """A sketch in which some site has a counted share."""

    id: str
    name: str
    share_bytes: int | None  # None for shares that are stored in parts


class BucketPart(NamedTuple):
    """One part of a closed bucket of a window."""

    sketch_id: str
    bucket_key: int
    part: int
    data: bytes


class BucketHold(NamedTuple):
    """Says that a snapshot, a share or a note names a closed bucket, which must therefore stay."""

    sketch_id: str
    holder: str
    bucket_key: int


class FinalPush(NamedTuple):
    """The last state of an epoch that a site reset or dropped, kept for its host."""

    epoch: str
    name: str
    spec: dict[str, Any]
    host_sketch_id: str | None
    route: str | None
    version: int
    offered: int
    acknowledged: bool = False
    revised: float = 0  # as in `PushState`


def final_push_id(epoch: str) -> str:
    """It stands for a sketch's id beside the closed buckets of a final push."""
    return f"final {epoch}"


class Receipt(NamedTuple):
    """The reply to a write that carried an idempotency key."""

    name: str
    key: str
    digest: bytes
    reply: bytes
    expires_at: float


class Identity(NamedTuple):
    store: str  # the `server_id`, which is new after a restore or a copy
    origin: str  # the first that the data had


@dataclass(slots=True)
class Change:
    """What one commit stores. It is applied whole or not at all, in the order of these fields."""

    dropped: list[str] = field(default_factory=list)
    # These are dropped too, but sites are not told, so they push their shares again.
    lost: list[str] = field(default_factory=list)
    created: list[Listing] = field(default_factory=list)
    # By how much it changes the number of sketches that each token has created.
    growth_by_creator: dict[str, int] = field(default_factory=dict)
    # In these lists, the first string is the id of the sketch.
    entries: list[tuple[str, int, bytes]] = field(default_factory=list)
    snapshots: list[tuple[str, Snapshot]] = field(default_factory=list)
    trimmed: list[str] = field(default_factory=list)  # logs that a snapshot has replaced
    # Each of these may be read from a file as it is stored, since it can be a whole history.
    bucket_parts: list[Iterable[BucketPart]] = field(default_factory=list)
    new_holds: list[BucketHold] = field(default_factory=list)
    ended_holds: list[BucketHold] = field(default_factory=list)  # a bucket goes with its last
    specs: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    links: list[tuple[str, dict[str, Any]]] = field(default_factory=list)
    expiries: list[tuple[str, float | None]] = field(default_factory=list)
    shares: list[tuple[str, Share]] = field(default_factory=list)
    increments: list[tuple[str, ShareIncrement]] = field(default_factory=list)
    final_pushes: list[tuple[FinalPush, bytes]] = field(default_factory=list)
    discarded_final_pushes: list[str] = field(default_factory=list)  # by epoch
    receipts: list[Receipt] = field(default_factory=list)
    contacts: list[tuple[str, float]] = field(default_factory=list)
    removed_contacts: list[str] = field(default_factory=list)
    settings: list[tuple[str, str]] = field(default_factory=list)
    # These are settings too, which the journal can hold and only `Storage.positions` reads.
    positions: dict[str, str] = field(default_factory=dict)
    removed_settings: list[str] = field(default_factory=list)
    expire_before: float | None = None  # receipts that expired before this time are deleted
    # The feed of changes gets these. Each is an audience and the name that has changed.
    news: list[tuple[str, str]] = field(default_factory=list)
    # Whether it erases users' data, so that storage must keep no trace of what it has deleted.
    erases: bool = False

    def is_empty(self) -> bool:
        return (
            not (self.entries or self.positions or self.receipts)
            and _OTHER_FIELDS(self) == _NO_OTHERS
        )

    def growth(self) -> int:
        """What it adds to the number of sketches."""
        return len(self.created) - len(self.dropped) - len(self.lost)

    def count_for_creator(self, link: dict[str, Any], growth: int) -> None:
        if creator := link.get("creator"):
            self.growth_by_creator[creator] = self.growth_by_creator.get(creator, 0) + growth

    def only_logs(self) -> bool:
        """Whether it adds log entries or moves positions, and stores nothing else but receipts."""
        return bool(self.entries or self.positions) and _OTHER_FIELDS(self) == _NO_OTHERS


_EMPTY = Change()
_OTHER_FIELDS = attrgetter(
    *{each.name for each in fields(Change)} - {"entries", "positions", "receipts", "news"}
)
_NO_OTHERS = _OTHER_FIELDS(_EMPTY)
