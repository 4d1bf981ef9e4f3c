"""What the service needs from a database."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol

from app.storage.feed import Changed
from app.storage.records import Change, FinalPush, Listing, Receipt, Share, Stored


class Storage(Protocol):
    """Every method blocks, and raises StorageError on failure.

    Any thread may call any of them. Reads see all that was committed.
    """

    is_shared: bool  # whether other servers write to it too
    large_entry_bytes: int  # from this size, a log entry costs more than a small snapshot

    @property
    def server_id(self) -> str:
        """Random, and new whenever the data was restored or copied."""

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

    def listings(self, prefix: str = "", after: str = "", limit: int = 2**31) -> list[Listing]:
        """Sketches in the order of their names."""

    def names(self, prefix: str, limit: int, after: str = "") -> list[str]: ...

    def name_with_id(self, *sketch_ids: str) -> str | None:
        """Of a sketch that has any of them."""

    def count_live(self, prefix: str, now: float) -> tuple[int, int]:
        """How many names with that start have not expired, and how many of those will."""

    def changed_since(self, reader: str, cursor: str | None) -> Changed:
        """The names in the `news` for a reader. Later reads see at least what that tells of."""

    def set_aside(self) -> dict[str, str]:
        """Why each set-aside sketch was, by its name."""

    def expired(self, now: float, limit: int) -> list[str]:
        """Names whose time to live has run out."""

    def count(self) -> int:
        """The number of sketches."""

    def count_for_create(self) -> int:
        """The same, which no other server can then raise until `exclusive` ends."""

    def back_up(self, target: Path) -> None:
        """Write everything, as of one moment, to a new SQLite file."""

    def listing(self, name: str) -> Listing | None: ...

    def load(self, name: str, known: tuple[str, int] | None = None) -> Stored | None:
        """Given the (id, version) of a state in memory, it may leave out what that holds."""

    def load_all(self, names: Sequence[str]) -> Iterator[Stored | None]:
        """One for each name, read a few at a time."""

    def latest(self, names: Sequence[str]) -> tuple[list[Listing], object]:
        """Those that exist, and a value that changes when a failover may have rewritten history."""

    def shares(self, sketch_id: str, site: str | None = None) -> list[Share]:
        """Shares without their bytes, ordered by site and epoch."""

    def full_share(self, sketch_id: str, site: str, epoch: str) -> Share | None: ...

    def share_room(self, sketch_id: str, site: str, epoch: str) -> int:
        """The bytes of increments that it may still take. At first, about those of its data."""

    def increments_since(self, sketch_id: str, version: int) -> list[bytes]:
        """Those of any share that were taken after that version, as far as the trail has them."""

    def shares_of_site(self, site: str, sketch_ids: Sequence[str]) -> list[tuple[str, Share]]:
        """One site's shares in those sketches, without their bytes, with the sketch's id."""

    def were_dropped(self, sketch_ids: Sequence[str]) -> list[str]: ...

    def final_pushes(self, names: Sequence[str] | None = None) -> list[FinalPush]: ...

    def final_push_data(self, epoch: str) -> bytes: ...

    def receipts(self, keys: Sequence[tuple[str, str]]) -> list[Receipt]:
        """All that are stored under those names and keys, including any that have expired."""

    def may_have_receipt(self, name: str, key: str) -> bool:
        """Never blocks. False means that there is certainly no such receipt."""

    def contacts(self) -> dict[str, float]: ...

    def stalest_contact(self) -> float | None:
        """When the stalest site that has a counted share was last heard from."""

    def setting(self, name: str) -> str | None: ...

    def settings(self, prefix: str, after: str, limit: int) -> list[tuple[str, str]]:
        """Names and values, in the order of the names."""

    def hold_push_lease(self, holder: str, seconds: float) -> bool:
        """Take or keep the turn to push upstream for so long. False while another has it."""

    def consistent(self) -> AbstractContextManager[object]:
        """Within it, this thread's reads see nothing that other servers commit."""

    def exclusive(self, names: Sequence[str]) -> AbstractContextManager[object]:
        """Within it no other server writes to the names. Commits are durable by its end."""

    def expect_long_work(self) -> None:
        """Keep this thread's lock through a silence that would otherwise pass for a freeze."""

    def confirm(self) -> None:
        """Make what this thread has read as durable as a commit of its own."""

    def close(self) -> None: ...
