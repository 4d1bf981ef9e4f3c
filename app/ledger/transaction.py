"""What a write sees while it is applied: its sketches, and the commit that is being made."""

import secrets
import threading
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import cache, partial
from typing import Any

from app.errors import DamagedError
from app.ledger.edit import Edit
from app.ledger.intake import Intake
from app.ledger.loading import Found
from app.ledger.named import NamedSketch, Resources
from app.settings import Settings
from app.storage.records import Change, Listing
from app.tenants import Tenant
from sketchcore import TooLargeError
from sketchcore.core.base import AnySketch


class Reservations:
    """Keeps the sketches that are stored, and those being created, within the limits.

    A place is reserved among all the server's sketches, under None, or among one creator's.
    """

    def __init__(self, limit: int) -> None:
        self.limit = limit
        self._reserved = Counter[str | None]()
        self._lock = threading.Lock()

    def reserve(self, among: str | None, limit: int, stored: Callable[[], int]) -> bool:
        with self._lock:
            if has_room := stored() + self._reserved[among] < limit:
                self._reserved[among] += 1
            return has_room

    def release(self, places: Mapping[str | None, int]) -> None:
        with self._lock:
            self._reserved.subtract(places)


def require_memory(held: int, settings: Settings) -> None:
    """Refuse a commit that holds too many bytes, since all its sketches are in memory at once."""
    if held > settings.max_memory_bytes:
        raise TooLargeError(
            "the sketches of this request together pass the server's max_memory_bytes, "
            f"{settings.max_memory_bytes:,}; write to fewer at once"
        )


class StreamTooLargeError(TooLargeError):
    """A stream's views do not fit in memory together, though each may have room."""


def require_stream_memory(held: int, settings: Settings) -> None:
    if held > settings.most_stream_bytes:
        raise StreamTooLargeError(
            f"the stream's views together need over {settings.most_stream_bytes:,} bytes, which "
            "the server's max_memory_bytes does not allow; send events in order of time and in "
            "smaller batches, or else drop a view or raise that limit"
        )


class Transaction:
    """Gives a write an `Edit` for each of its names. All the edits add to one `Change`."""

    def __init__(
        self,
        found: dict[str, Found],
        resources: Resources,
        reservations: Reservations,
        intake: Intake,
        on_open: Callable[[Edit], None] | None,
    ) -> None:
        self.change = Change()
        self.storage, self.clock = resources.storage, resources.clock
        self.edits: dict[str, Edit] = {}
        self.overflowed: set[str] = set()  # where the latest write's rows went to overflow
        self.tenant: Tenant | None = None  # whose write is being applied
        self._reserved: dict[str | None, int] = {}  # places for the sketches that it creates
        self._found = found
        self.resources = resources
        self._reservations = reservations
        self._intake, self._taken_in = intake, 0
        self._on_open = on_open
        self._counts: dict[str | None, int] = {}  # of stored sketches, under the database's lock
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
        self.take_in(sketch.nbytes + sketch.object_bytes)
        # A sketch that the server itself makes again stays its creator's.
        replaced = self._found.get(name)
        creator = replaced.link.get("creator") if type(replaced) is NamedSketch else None
        if (tenant := self.tenant) and tenant.creator not in ("", creator):
            creator = tenant.creator
            if tenant.quota.sketches < self._reservations.limit:
                self._reserve(
                    creator, tenant.quota.sketches, "this token has its quota of sketches"
                )
        # A sketch that replaces one which this commit has dropped needs no new place.
        if not edit.steps:
            self._reserve(None, self._reservations.limit, "the server has its max_sketches")
        link = _first_link(self.storage.server_id, creator)
        link = link | link_fields if link_fields else link
        # Ids that follow each other land together in an index, which makes many creates cheaper.
        self._last_id = (self._last_id or secrets.randbits(64)) + 1
        listing = Listing(f"{self._last_id % 2**64:016x}", name, spec, self.clock.now(), link, 0)
        return edit.begin(listing, sketch, counted)

    def take_in(self, size: int) -> None:
        """Count a sketch that was loaded or created, or raise if other commits leave no room."""
        self._intake.add(self, self._taken_in, size)
        self._taken_in += size

    def drop_unread(self, listing: Listing, tell_sites: bool) -> None:
        """Drop a sketch without loading it. Sites that are not told will refill it."""
        (self.change.dropped if tell_sites else self.change.lost).append(listing.id)
        self.change.count_for_creator(listing.link, -1)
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
        if self._taken_in:
            self._intake.release(self)
        if self._reserved:
            self._reservations.release(self._reserved)
            self._reserved = {}

    def _reserve(self, among: str | None, limit: int, if_full: str) -> None:
        if self.storage.is_shared and among not in self._counts:
            # This takes a lock in the database until the commit. Waiting for it inside the
            # reservations' lock would deadlock with the commit that holds it.
            if None not in self._counts:
                self._counts[None] = self.storage.count_for_create()
            self._counts[among] = self._stored(among)
        if not self._reservations.reserve(among, limit, partial(self._stored, among)):
            raise TooLargeError(f"{if_full}, {limit:,}; drop some")
        self._reserved[among] = self._reserved.get(among, 0) + 1

    def _stored(self, among: str | None) -> int:
        if among in self._counts:
            return self._counts[among]
        return self.storage.count_created_by(among) if among else self.storage.count_for_create()


@cache
def _first_link(server_id: str, creator: str | None) -> dict[str, Any]:
    """A token's sketches that have never been pushed share this one object, to save memory."""
    return {"owner": server_id} | ({"creator": creator} if creator else {})
