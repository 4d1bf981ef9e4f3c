"""An edit gathers what a group of writes did to one name, to be committed as one change."""

import time
from dataclasses import asdict, replace
from typing import Any

from app.errors import NotFoundError
from app.ledger.log import Operation, encode_entry
from app.ledger.named import NamedSketch
from app.ledger.push_state import PushState, new_id
from app.settings import Settings
from app.storage.interface import Storage
from app.storage.records import Change, Listing, Share, Snapshot
from sketchcore import TooLargeError
from sketchcore.base import AnySketch
from sketchcore.kinds import TTL_FIELD

# These bound the log, and so the disk used and the time to load. They grow with a large sketch,
# so that its snapshots cost each write a constant.
_LOG_BYTES = 2**19
_LOG_OPERATIONS = 2000


def missing(name: str) -> NotFoundError:
    return NotFoundError(f"there is no sketch named {name!r}; create it with PUT")


class Edit:
    def __init__(
        self,
        name: str,
        named: NamedSketch | None,
        storage: Storage,
        contacts: dict[str, float],
        settings: Settings,
    ) -> None:
        self.name = name
        self.named = named
        self.storage = storage
        self.change = Change()
        self._contacts = contacts
        self._settings = settings
        self.operations: list[Operation] = []
        self._advances = self._restarts = False

    def existing(self) -> NamedSketch:
        if self.named is None:
            raise missing(self.name)
        return self.named

    def create(
        self, sketch: AnySketch, counted: bool = False, ttl: int | None = None, **link: Any
    ) -> NamedSketch:
        """Begin the name anew. `counted` says that the sketch may already hold counts."""
        if not self.change.dropped and self.storage.count() >= self._settings.max_sketches:
            raise TooLargeError(
                f"the server has its max_sketches, {self._settings.max_sketches:,}; drop some"
            )
        state = asdict(PushState(self.storage.server_id, **link))
        spec = sketch.spec | ({TTL_FIELD: ttl} if ttl else {})
        listing = Listing(new_id(), self.name, spec, time.time(), state, 0)
        self.change.created.append(listing)
        self.named = NamedSketch(listing, sketch, self.storage, self._contacts)
        self.named.own_version = int(counted)
        self._advances = self._restarts = True
        return self.named

    def drop(self) -> None:
        self.change.dropped.append(self.existing().id)
        self.named = None

    def apply(self, operation: Operation) -> None:
        named = self.existing()
        self._require_room(named.own, operation)
        named.apply(operation)
        named.own_version = named.version + 1
        self.operations.append(operation)
        self._advances = True

    def _require_room(self, sketch: AnySketch, operation: Operation) -> None:
        """A sketch that lists keys grows with them, and must stay small enough to import."""
        limit = self._settings.max_sketch_bytes
        if sketch.nbytes + 4 * operation.size() <= limit or "top" not in sketch.shape.questions():
            return
        if operation.apply(sketch.copy()).nbytes > max(limit, sketch.nbytes):
            raise TooLargeError(
                f"with these keys the sketch would pass the server's max_sketch_bytes, {limit:,}; "
                "use shorter keys or a smaller capacity"
            )

    def start_new_epoch(self) -> None:
        """Empty the own counts."""
        named = self.existing()
        named.own, named.own_version = named.empty(), 0
        self.relink(epoch=new_id(), offered=0, acknowledged=0)
        self._advances = self._restarts = True

    def put_share(self, share: Share) -> None:
        self.change.shares.append((self.existing().id, share))
        self._advances = True

    def relink(self, **fields: Any) -> None:
        named = self.existing()
        if (link := replace(named.link, **fields)) != named.link:
            named.link = link
            self.change.links.append((named.id, asdict(link)))

    def _snapshot_is_due(self, named: NamedSketch) -> bool:
        size = sum(operation.size() for operation in self.operations)
        memory = named.own.nbytes
        return (
            self._restarts
            # A table encodes to about a quarter of its memory, so this writes less than the log.
            or size > max(memory // 3, 4096)
            or named.logged_bytes + size > max(_LOG_BYTES, memory)
            or named.logged_operations > max(_LOG_OPERATIONS, memory // 1024)
        )

    def finish(self) -> None:
        """Add the log entry or snapshot to `change`."""
        named = self.named
        if named is None or not self._advances:
            return
        named.version += 1
        if named.ttl and (named.expires_at or 0) < time.time() + named.ttl:
            # With a little to spare, so that few writes pay for storing it.
            named.expires_at = time.time() + named.ttl + min(named.ttl / 10, 60)
            self.change.expiries.append((named.id, named.expires_at))
        if self._snapshot_is_due(named):
            snapshot = Snapshot(named.version, named.own_version, named.own.to_bytes())
            self.change.snapshots.append((named.id, snapshot))
            if named.logged_bytes:
                self.change.trimmed.append(named.id)
            named.logged_bytes = named.logged_operations = 0
        else:
            entry = encode_entry(self.operations)
            self.change.entries.append((named.id, named.version, entry))
            named.logged_bytes += len(entry)
            named.logged_operations += 1 + len(self.operations)
