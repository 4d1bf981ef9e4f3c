"""Takes one group of writes from memory to disk."""

import time
from collections.abc import Callable, Container, Generator, Sequence
from typing import NamedTuple

from app.errors import StorageError
from app.ledger.edit import Edit
from app.ledger.loading import Found, Loader
from app.ledger.named import NamedSketch, Resources
from app.ledger.transaction import Quota, Transaction, require_memory
from app.ledger.writes import GroupApplier, HalfAppliedError, Outcome, Write, is_sketch
from app.storage.records import Change
from app.telemetry.metrics import Metrics
from sketchcore import TooLargeError

_LONG_WORK_BYTES = 2**22


class Committed(NamedTuple):
    outcomes: dict[Write, Outcome]
    sketches: dict[str, NamedSketch]  # those of the group's names that memory may keep


# It pauses once its writes are applied, before the disk. If it needs nothing but memory until then,
# that much can run on the event loop. After a pause with None, the rest may block. A pause with a
# call leaves that call to be made, and what follows it does not block until the next pause.
Commit = Generator[Callable[[], None] | None, None, Committed]


def finish(commit: Commit) -> Committed:
    try:
        while True:
            if call := next(commit):
                call()
    except StopIteration as end:
        committed: Committed = end.value
        return committed


class Committer:
    def __init__(self, resources: Resources, loader: Loader, metrics: Metrics) -> None:
        self.is_failing = False
        self.is_shared = resources.storage.is_shared
        # Runs on each sketch before a write changes it.
        self.on_open: Callable[[Edit], None] | None = None
        # Runs on each transaction once its change is complete.
        self.on_finish: Callable[[Transaction], None] | None = None
        self._resources = resources
        self._storage = resources.storage
        self._loader = loader
        self._metrics = metrics
        self._quota = Quota(resources.settings.max_sketches)

    def commit_group(
        self, writes: Sequence[Write], cached: dict[str, NamedSketch], copied: Container[str]
    ) -> Commit:
        """Never raises. Memory that may differ from storage is left out of the result."""
        failed: dict[Write, Outcome] = {}
        while writes:
            try:
                outcomes, sketches = yield from self._attempt(writes, cached, copied)
            except HalfAppliedError as error:
                failed[error.write] = error.cause
                writes = [write for write in writes if write is not error.write]
                yield None
            except Exception as error:
                yield None
                if isinstance(error, TooLargeError) and len(writes) > 1:
                    for write in writes:  # each may fit in memory by itself
                        failed |= (yield from self.commit_group([write], {}, ())).outcomes
                    return Committed(failed, {})
                if isinstance(error, StorageError):
                    self._note_failure()
                return Committed(failed | dict.fromkeys(writes, error), {})
            else:
                return Committed(failed | outcomes, sketches)
        return Committed(failed, cached)

    def commit_change(self, change: Change) -> None:
        """For a change that belongs to no sketch."""
        try:
            self._storage.commit([change])
        except StorageError:
            self._note_failure()
            raise
        # A sweep with nothing to expire may write nothing, so its success proves nothing.
        self.is_failing &= change.expire_before is not None

    def _attempt(
        self, writes: Sequence[Write], cached: dict[str, NamedSketch], copied: Container[str]
    ) -> Commit:
        storage = self._storage
        found: dict[str, Found] = {}
        transaction = Transaction(found, self._resources, self._quota, self.on_open)
        names = list({name: None for write in writes for name in write.names})
        try:
            with storage.exclusive(names):
                if sum([write.size for write in writes]) > _LONG_WORK_BYTES:
                    storage.expect_long_work()
                if writes[0].loads:
                    self._load(names, cached, found)
                    transaction.follow_clock()
                outcomes = GroupApplier(transaction, writes).apply()
                for name, edit in transaction.edits.items():
                    edit.keeps_readers_waiting = name in cached and name not in copied
                    edit.finish()
                if self.on_finish:
                    self.on_finish(transaction)
                began, is_empty = time.perf_counter(), transaction.change.is_empty()
                if not is_empty:
                    yield from storage.commit_in_steps(transaction.change)
                elif self.is_shared and not all(map(_is_refusal, outcomes.values())):
                    storage.confirm()
        except HalfAppliedError:
            for name in transaction.edits:
                cached.pop(name, None)
            raise
        finally:
            if transaction.reserved:
                self._quota.release(transaction.reserved)
        if not is_empty:
            self.is_failing = False
            self._metrics.commit_seconds.observe(time.perf_counter() - began)
        kept = {name: each for name, each in found.items() if isinstance(each, NamedSketch)}
        for name, edit in transaction.edits.items():
            self._loader.damaged.discard(name)
            if edit.named:
                kept[name] = edit.named
            else:
                kept.pop(name, None)
        return Committed(outcomes, kept)

    def _load(
        self, names: list[str], cached: dict[str, NamedSketch], found: dict[str, Found]
    ) -> None:
        if len(cached) < len(names):
            names = list(filter(is_sketch, names))
        if len(cached) == len(names) and not self._storage.is_shared:
            return found.update(cached)
        memory = 0
        for name, each in self._loader.find(names, cached):
            found[name] = each
            if name not in cached and isinstance(each, NamedSketch):
                require_memory(memory, self._resources.settings)
                memory += each.nbytes

    def _note_failure(self) -> None:
        self.is_failing = True
        self._metrics.failed_commits.inc()


def _is_refusal(outcome: Outcome) -> bool:
    return isinstance(outcome, Exception)
