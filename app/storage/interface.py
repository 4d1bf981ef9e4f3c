"""What the ledger and the service need from a database."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

from app.storage.feed import Changed
from app.storage.records import (
    Change,
    FedSketch,
    FinalPush,
    Identity,
    KnownSite,
    Listing,
    Receipt,
    Share,
    Stored,
)


class Storage(Protocol):
    """Every method blocks, and raises StorageError on failure.

    Any thread may call any of them. Reads see all that was committed.
    """

    is_shared: bool  # whether other servers write to it too
    large_entry_bytes: int  # from this size, a log entry costs more than a small snapshot

    @property
    def server_id(self) -> str:
        """A random id, which changes whenever the data has been restored or copied."""

    @property
    def memory_bytes(self) -> int:
        """The memory that it holds for receipts, which counts towards max_memory_bytes."""

    def commit(self, changes: Sequence[Change]) -> None:
        """Make all the changes durable together, or none."""

    def begin_commit(self, change: Change) -> Callable[[], bool] | None:
        """Do the part of a commit that needs no disk, without blocking, and return the rest.

        The caller must call the rest, in any thread. It never raises, and says whether the change
        is durable. After None or False nothing is stored, and the caller goes on with `commit`.
        """

    def scrubbed(self) -> Future[None]:
        """It is done once the erasures so far have left no trace. The call never blocks."""

    def listings(self, prefix: str = "", after: str = "", limit: int = 2**31) -> list[Listing]:
        """Sketches in the order of their names."""

    def names(self, prefix: str, limit: int, after: str = "") -> list[str]:
        """Only the names of `listings`."""

    def name_with_id(self, *sketch_ids: str) -> str | None:
        """The name of a sketch that has any of those ids."""

    def count_live(self, prefix: str, now: float) -> tuple[int, int]:
        """How many sketches with that prefix have not expired, and how many of those will."""

    def changed_since(self, reader: str, cursor: str | None) -> Changed:
        """The names in the `news` for a reader since its cursor. Those changes can be read."""

    def set_aside(self) -> dict[str, str]:
        """The reason why each set-aside sketch was set aside, by its name."""

    def expired(self, now: float, limit: int) -> list[str]:
        """Names whose time to live has run out."""

    def count(self) -> int:
        """The number of sketches."""

    def count_for_create(self) -> int:
        """The number of sketches, which no other server can then raise until `exclusive` ends."""

    def count_created_by(self, creator: str) -> int:
        """The number of a token's sketches. After `count_for_create`, it cannot rise either."""

    def back_up(self, target: Path) -> None:
        """Write everything, as of one moment, to a new SQLite file."""

    def listing(self, name: str) -> Listing | None: ...

    def load(self, name: str, known: tuple[str, int] | None = None) -> Stored | None:
        """Given the id and version of a cached sketch, it may leave out what that one has."""

    def load_all(self, names: Sequence[str]) -> Iterator[Stored | None]:
        """The result of `load` for each name. It reads a few sketches at a time."""

    def load_small(self, names: Sequence[str]) -> tuple[list[Stored], list[str]]:
        """The sketches that have a small snapshot and log, and the names of the others."""

    def latest(self, names: Sequence[str]) -> tuple[list[Listing], object]:
        """The names' listings, and a value that changes if a failover may have lost commits."""

    def bucket_part(self, sketch_id: str, key: int, part: int) -> bytes | None: ...

    def held_buckets(self, sketch_id: str, holder: str) -> set[int]:
        """The keys of the closed buckets that a snapshot, a share or a note names."""

    def is_bucket_held(self, sketch_id: str, key: int) -> bool: ...

    def disk_bytes(self, sketch_id: str) -> int:
        """The size of a sketch's snapshot, closed buckets and shares. It leaves out the log."""

    def filling(self) -> list[Listing]:
        """The sketches whose link has a `filling`. Their versions may be out of date."""

    def shares(self, sketch_id: str, site: str | None = None) -> list[Share]:
        """Shares without their bytes, ordered by site and epoch."""

    def full_share(self, sketch_id: str, site: str, epoch: str) -> Share | None:
        """One share, with its bytes."""

    def share_room(self, sketch_id: str, site: str, epoch: str) -> int:
        """How many more bytes of increments a share may take before it must be stored whole."""

    def increments_since(self, sketch_id: str, version: int) -> list[bytes]:
        """The increments that the sketch took after that version, as far as they are kept."""

    def shares_of_site(self, site: str, sketch_ids: Sequence[str]) -> list[tuple[str, Share]]:
        """One site's shares in those sketches, without their bytes, with the sketch's id."""

    def were_dropped(self, sketch_ids: Sequence[str]) -> list[str]:
        """Those of the ids whose sketches were dropped while this server had sites."""

    def final_pushes(self, names: Sequence[str] | None = None) -> list[FinalPush]: ...

    def final_push_data(self, epoch: str) -> bytes: ...

    def receipts(self, keys: Sequence[tuple[str, str]]) -> list[Receipt]:
        """All that are stored under those names and keys, including any that have expired."""

    def possible_receipts(self, keys: list[tuple[str, str]]) -> list[tuple[str, str]]:
        """Leave out the names and keys that certainly have no receipt. It never blocks."""

    def contacts(self) -> dict[str, float]:
        """When each site last checked in."""

    def stalest_sites(self, limit: int) -> list[tuple[str, float]]:
        """Sites that have a counted share, and when each was last heard from, earliest first."""

    def sites(self, prefix: str, after: str, limit: int) -> list[KnownSite]:
        """In order, the sites that have a counted share under a name with that prefix.

        With no prefix, those that have only checked in are listed too. With one, it goes through
        all the names, and calls `spend` between its steps.
        """

    def fed_by(self, site: str, prefix: str, after_id: str, limit: int) -> list[FedSketch]:
        """The sketches with that prefix in which the site has a counted share, in order of id."""

    def setting(self, name: str) -> str | None: ...

    def settings(self, prefix: str, after: str, limit: int) -> list[tuple[str, str]]:
        """Names and values, in the order of the names."""

    def positions(self, prefix: str, names: Sequence[str] | None = None) -> dict[str, str]:
        """The positions with that prefix. Given `names`, it may leave out any others."""

    def identity(self) -> Identity: ...

    def hold_push_lease(self, holder: str, seconds: float) -> bool:
        """Take or renew the lease on pushing upstream. False while another replica holds it."""

    def consistent(self) -> AbstractContextManager[object]:
        """Within it, this thread's reads see nothing that other servers commit."""

    def exclusive(self, names: Sequence[str]) -> AbstractContextManager[object]:
        """Within it no other server writes to the names. Commits are durable by its end."""

    def expect_long_work(self) -> None:
        """Keep this thread's locks through long work, which would otherwise look like a freeze."""

    def confirm(self) -> None:
        """Make what this thread has read as durable as a commit of its own."""

    def close(self) -> None: ...
