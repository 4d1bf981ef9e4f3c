"""What a command's function sees and may change: the sketches whose names its job holds.

A sketch's notes are stored beside it, and keep what a command was given that a spec has no place
for, such as CELL_SIZE. They are not pushed to a host.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.errors import ServiceError
from app.ledger.clock import Clock
from app.ledger.log import Merge
from app.ledger.named import NamedSketch
from app.ledger.transaction import Transaction, require_memory
from app.redis.names import key_of, name_of
from app.redis.replies import WRONG_TYPE, ReplyError
from app.service.sketches import limits
from app.service.sketches.changes import drop_sketch, reset_sketch
from app.service.sketches.counting import KeyWrite, count_in_order, count_keys
from app.service.sketches.specs import recipe_of
from app.settings import Settings
from app.tenants import Tenant
from app.tokens import ADMIN, CREATE, Grant
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch

Notes = Mapping[str, Any]

# What a job merges into a sketch stays in memory until the commit logs it. Past so many bytes, the
# job stores snapshots of the results instead.
_MOST_LOGGED_BYTES = 2**23


class MustRunAloneError(ServiceError):
    """The job must drop a sketch, which needs a commit to itself, so it is run again alone."""


class Caller(NamedTuple):
    """Who sends a command, and to what server. Only equal callers share a job."""

    grant: Grant
    tenant: Tenant
    protocol: int  # 2 or 3, the version of RESP
    settings: Settings
    clock: Clock


def whole_sketch(named: NamedSketch) -> Any:
    """The sketch that commands ask: with its sites' shares, and with all its buckets merged."""
    return named.view().everything()


def merged_into(target: NamedSketch | None, source: NamedSketch) -> AnySketch:
    """What to merge into `target`. A source's buckets stay apart only if that has a window too."""
    if target and target.own.has_window:
        return limits.whole(source.view(), source.resources.settings)
    return source.view().everything()


class Keyspace:
    _now = 0.0  # read once, so that no sketch expires half way through a job

    def __init__(self, caller: Caller, found: Mapping[str, NamedSketch]) -> None:
        self.grant, _, self.protocol, self.settings, self.clock = caller
        self._found = found

    def is_past_deadline(self, named: NamedSketch) -> bool:
        """Whether the time that EXPIRE set has passed. A site leaves expiry to its host."""
        if (expires_at := named.expires_at) is None or named.ttl:
            return False
        self._now = self._now or self.clock.now()
        return expires_at < self._now and not self.settings.upstream

    def find(self, key: bytes) -> NamedSketch | None:
        named = self._found.get(name_of(key))
        return None if named is None or self.is_past_deadline(named) else named

    def of_kind(self, key: bytes, kind: str) -> NamedSketch | None:
        named = self.find(key)
        if named and (named.spec["kind"] != kind or named.own.labels):
            raise ReplyError(WRONG_TYPE)
        return named

    def existing(self, key: bytes, kind: str, if_missing: str) -> NamedSketch:
        if (named := self.of_kind(key, kind)) is None:
            raise ReplyError(if_missing)
        return named

    def check(self, named: NamedSketch, batch: Batch) -> None:
        """Apply the limits for a command that gives an answer for each item."""
        limits.check_batch(batch, self.settings, is_query=True)
        limits.check_work(batch, named.own, self.settings)


class WritableKeyspace(Keyspace):
    def __init__(self, caller: Caller, transaction: Transaction, is_alone: bool) -> None:
        super().__init__(caller, {})
        self._is_alone = is_alone
        self.transaction = transaction
        self.inserted = 0
        self.emptied: list[str] = []  # the names that it has dropped or reset, for the audit log
        self._added_bytes = self._merged_bytes = 0

    def find(self, key: bytes) -> NamedSketch | None:
        """The job dropped the expired sketches before its first command, so none expires here."""
        return self.transaction.edit(name_of(key)).named

    def create(
        self,
        key: bytes,
        spec: dict[str, Any],
        notes: Notes | None = None,
        holding: AnySketch | None = None,
    ) -> NamedSketch:
        """Create an empty sketch, or take over `holding`, which the caller must not use again."""
        self.grant.require_scope(CREATE)
        recipe = recipe_of(spec, self.settings)
        own = recipe.empty() if holding is None else holding
        return self._begin(key, own, recipe.spec, notes or {}, counted=own is holding)

    def move(self, named: NamedSketch, key: bytes) -> None:
        """Give a sketch without shares a key that is free. Its notes and expiry go with it."""
        notes = {field: note for field, note in named.notes.items() if field != "key"}
        moved = self._begin(key, named.own.copy(), named.spec, notes, counted=True)
        if named.expires_at is not None:
            self.transaction.edit(moved.name).set_expiry(named.expires_at)
        self.drop(named.name)

    def _begin(
        self, key: bytes, own: AnySketch, spec: dict[str, Any], notes: Notes, counted: bool
    ) -> NamedSketch:
        name = name_of(key)
        if key_of(name) != key:
            notes = {**notes, "key": key.hex()}
        require_memory(self._added_bytes, self.settings)
        more: dict[str, Any] = {"notes": dict(notes)} if notes else {}
        named = self.transaction.create(name, own, spec, counted=counted, **more)
        self._added_bytes += named.nbytes
        return named

    def insert(self, named: NamedSketch, batch: Batch) -> None:
        """The batch must be packed end to end, and must have passed `limits.check_batch`."""
        count_keys(self.transaction, KeyWrite(named.name, batch), self.settings)
        if self.settings.upstream and not named.link.get("recreates") and self._creates(named):
            self.transaction.edit(named.name).set_push_state(recreates=True)
        self.inserted += len(batch)

    def _creates(self, named: NamedSketch) -> bool:
        """Whether this insert would have created the key again, after a DEL at the host."""
        may_create = not self.grant.scopes.isdisjoint((ADMIN, CREATE))
        return may_create and named.spec["kind"] in ("hyperloglog", "bloom")

    def insert_changing(
        self, named: NamedSketch, batch: Batch, changes: NDArray[np.bool_], fewest: int = 1
    ) -> None:
        """As `insert`, but it may leave out the items that `changes` says would change nothing.

        That saves logging them. It is done if they are all of the items, or at least `fewest`.
        """
        count = changes.tobytes().count(1)  # for a few items this is quicker than NumPy
        # An item that another bucket or site holds is still needed, since that copy may go first.
        # So is any item that renews a ttl, and any at a site, whose host may have been reset.
        is_site = self.settings.upstream
        is_needed = named.sums or named.ttl or named.own.has_window or is_site
        if is_needed or (count and len(changes) - count < fewest):
            return self.insert(named, batch)
        self.inserted += len(changes) - count
        return self.insert(named, batch.select(changes).packed()) if count else None

    def insert_in_order(self, named: NamedSketch, batch: Batch) -> None:
        """As `insert` for one item after another, in a count_min with `track`."""
        count_in_order(self.transaction, KeyWrite(named.name, batch), self.settings)
        self.inserted += len(batch)

    def merge(self, named: NamedSketch, parts: Sequence[tuple[AnySketch, int]]) -> None:
        """The parts are logged at the commit, so they must be copies that nothing else changes."""
        require_memory(self._added_bytes, self.settings)
        limits.require_little_work(self._merged_bytes // 8, self.settings)
        edit, before = self.transaction.edit(named.name), named.nbytes
        edit.apply(Merge(parts))
        self._added_bytes += named.nbytes - before
        self._merged_bytes += sum([part.nbytes + part.object_bytes for part, _ in parts])
        if self._merged_bytes > _MOST_LOGGED_BYTES:
            edit.take_snapshot()
            self.transaction.storage.expect_long_work()

    def set_notes(self, named: NamedSketch, notes: Notes) -> None:
        self.transaction.edit(named.name).set_notes(dict(notes))

    def drop(self, name: str) -> None:
        if not self._is_alone:
            raise MustRunAloneError
        drop_sketch(self.transaction, name, self.settings.upstream is not None)
        self.emptied.append(name)

    def reset(self, named: NamedSketch) -> None:
        reset_sketch(self.transaction.edit(named.name), self.settings.upstream is not None)
        self.emptied.append(named.name)
