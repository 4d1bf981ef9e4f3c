"""What the service needs from a database."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Protocol, runtime_checkable

from app.storage.records import Change, Listing, Parcel, Receipt, Share, Stored


class Storage(Protocol):
    """Every method blocks, and raises StorageError on failure.

    Reads may come from any thread, and see all that was committed. Commits come from one.
    """

    @property
    def server_id(self) -> str:
        """Random, and new whenever the data was restored or copied."""

    def commit(self, changes: Sequence[Change]) -> None:
        """Make all the changes durable together, or none."""

    def listings(self, prefix: str = "", after: str = "", limit: int = 2**31) -> list[Listing]:
        """Sketches in the order of their names."""

    def expired(self, now: float) -> list[str]:
        """The names whose time to live has run out."""

    def count(self) -> int:
        """The number of sketches."""

    def back_up(self, target: Path) -> None:
        """Write everything, as of one moment, to a new SQLite file."""

    def listing(self, name: str) -> Listing | None: ...

    def load(self, name: str, known: tuple[str, int] | None = None) -> Stored | None:
        """Given the (id, version) of a state in memory, it may leave out what that holds."""

    def shares(self, sketch_id: str, site: str | None = None) -> list[Share]:
        """Shares without their bytes, ordered by site and epoch."""

    def full_shares(
        self, sketch_id: str, site: str | None = None, epoch: str | None = None
    ) -> Iterator[Share]:
        """The same with their bytes, read a few at a time."""

    def shares_of_site(self, site: str) -> list[tuple[str, Share]]:
        """One site's shares in every sketch, without their bytes, each with the sketch's id."""

    def were_dropped(self, sketch_ids: Sequence[str]) -> list[str]: ...

    def parcels(self) -> list[Parcel]: ...

    def parcel_data(self, epoch: str) -> bytes: ...

    def receipt(self, name: str, key: str) -> Receipt | None: ...

    def contacts(self) -> dict[str, float]: ...

    def stalest_contact(self) -> float | None:
        """When the stalest site that has a counted share was last heard from."""

    def setting(self, name: str) -> str | None: ...

    def hold_push_turn(self, holder: str, seconds: float) -> bool:
        """Take or keep the turn to push upstream for so long. False while another has it."""

    def close(self) -> None: ...


@runtime_checkable
class SharedStorage(Storage, Protocol):
    """Storage that other servers write to as well. Commits may come from any thread."""

    def consistent(self) -> AbstractContextManager[object]:
        """Within it, this thread's reads all see one moment."""

    def exclusive(self, name: str) -> AbstractContextManager[object]:
        """Within it no one else writes to `name`. This thread's commits take effect at its end."""

    def expect_long_work(self) -> None:
        """Keep this thread's lock through a silence that would otherwise pass for a freeze."""

    def listing_and_run(self, name: str) -> tuple[Listing | None, object]:
        """The run changes when the database restarts or fails over, which may rewrite history."""

    def confirm(self) -> None:
        """Make what this thread has read as durable as a commit of its own."""
