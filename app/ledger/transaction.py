"""What a write sees while it is applied: its sketches, and the commit that is being made."""

import secrets
import threading
from collections.abc import Callable, Sequence
from functools import cache
from typing import Any

from app.errors import DamagedError
from app.ledger.edit import Edit
from app.ledger.loading import Found
from app.ledger.named import NamedSketch, Resources
from app.settings import Settings
from app.storage.records import Change, Listing
from sketchcore import TooLargeError
from sketchcore.core.base import AnySketch


class Reservations:
    """Keeps the sketches that are stored, and those being created, within max_sketches."""

    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._reserved = 0
        self._lock = threading.Lock()

    def reserve(self, stored: Callable[[], int]) -> None:
        with self._lock:
            if stored() + self._reserved >= self._limit:
                raise TooLargeError(f"the server has its max_sketches, {self._limit:,}; drop some")
            self._reserved += 1

    def release(self, count: int) -> None:
        with self._lock:
            self._reserved -= count


def require_memory(held: int, settings: Settings) -> None:
    """Refuse a commit that holds too many bytes, since all its sketches are in memory at once."""
    if held > settings.max_memory_bytes:
        raise TooLargeError(
            "the sketches of this request together pass the server's max_memory_bytes, "
            f"{settings.max_memory_bytes:,}; write to fewer at once"
        )


class Transaction:
    """Gives a write an `Edit` for each of its names. All the edits add to one `Change`."""

    def __init__(
        self,
        found: dict[str, Found],
        resources: Resources,
        reservations: Reservations,
        on_open: Callable[[Edit], None] | None,
    ) -> None:
        self.change = Change()
        self.storage, self.clock = resources.storage, resources.clock
        self.edits: dict[str, Edit] = {}
        self.overflowed: set[str] = set()  # where the latest write's rows went to overflow
        self._reserved = 0  # places among max_sketches, for the sketches that it creates
        self._found = found
        self.resources = resources
        self._reservations = reservations
        self._on_open = on_open
        self._count: int | None = None
        self._last_id = 0

    def edit(self, name: str) -> Edit:
        """The edit of a name, which must be among the write's `names`."""
        edit = self.edits.get(name)
        if edit is None:
            found = self._found.get(name)
            if isinstance(found, DamagedError):
                raise DamagedError(*found.args)
            edit = self.edits[name] = Edit(
                name, found, self.change, self.resources, self.overflowed
            )
            if found and self._on_open:
                self._on_open(edit)
        return edit

    def follow_clock(self) -> None:
        """Drop expired sketches and store rewound windows, before any write sees them."""
        for name, found in self._found.items():
            if type(found) is not NamedSketch:
                continue
            # A write does not move a fixed deadline. If it went to a sketch that is past one, it
            # would be acknowledged and then dropped with the sketch.
            if found.expires_at and self._is_overdue(found, found.expires_at):
                self.edit(name).drop()
            elif found.own.has_rewound():
                self.edit(name).save_rewind()

    def _is_overdue(self, named: NamedSketch, expires_at: float) -> bool:
        is_site = self.resources.settings.upstream  # a site leaves expiry to its host
        return not (named.ttl or is_site) and expires_at < self.clock.now()

    def has_loaded(self, name: str) -> bool:
        """Whether the name is among the write's, and had a sketch."""
        return name in self._found

    def peek(self, name: str) -> NamedSketch | None:
        """The sketch as this transaction has left it, or None if it is missing or damaged."""
        found = self.edits[name].named if name in self.edits else self._found.get(name)
        return found if type(found) is NamedSketch else None

    def create(
        self,
        name: str,
        sketch: AnySketch,
        spec: dict[str, Any],
        *,
        counted: bool = False,
        **link_fields: Any,
    ) -> NamedSketch:
        """`spec` includes any time to live. `counted` says that the sketch may not be empty."""
        edit = self.edit(name)
        # A sketch that replaces one which this commit has dropped needs no new place.
        if not edit.steps:
            if self.storage.is_shared and self._count is None:
                # This takes a lock in the database until the commit. Waiting for it inside the
                # reservations' lock would deadlock with the commit that holds it.
                self._count = self.storage.count_for_create()
            self._reservations.reserve(self._stored_count)
            self._reserved += 1
        link = _first_link(self.storage.server_id)
        link = link | link_fields if link_fields else link
        # Ids that follow each other land together in an index, which makes many creates cheaper.
        self._last_id = (self._last_id or secrets.randbits(64)) + 1
        listing = Listing(f"{self._last_id % 2**64:016x}", name, spec, self.clock.now(), link, 0)
        return edit.begin(listing, sketch, counted)

    def drop_unread(self, listing: Listing, tell_sites: bool) -> None:
        """Drop a sketch without loading it. Sites that are not told will refill it."""
        (self.change.dropped if tell_sites else self.change.lost).append(listing.id)
        edit = self.edits[listing.name] = Edit(listing.name, None, self.change, self.resources)
        edit.steps += 1

    def steps_on(self, names: Sequence[str]) -> int:
        """How many changes have been made to those names."""
        steps = 0
        for name in names:
            if name in self.edits:
                steps += self.edits[name].steps
        return steps

    def release_reservations(self) -> None:
        """Call it once the transaction is stored or thrown away."""
        if self._reserved:
            self._reservations.release(self._reserved)
            self._reserved = 0

    def _stored_count(self) -> int:
        return self.storage.count_for_create() if self._count is None else self._count


@cache
def _first_link(server_id: str) -> dict[str, Any]:
    """All sketches that have never been pushed share this one object, to save memory."""
    return {"owner": server_id}
