"""Takes a set of writes from memory to disk, in three phases: apply, store and finish.

Writes are applied before they are logged. So the log holds only mutations that are known to apply,
and a receipt is stored in the commit that made its reply. The price is that memory is ahead of the
disk until the commit ends, and must be thrown away if the commit fails.

`Commit.run` does all three phases in a thread. A light commit calls `begin` and `end` on the event
loop instead, and leaves only the sync between them to a thread. If anything unusual happens on the
way, `run` takes over from wherever the commit has got to.
"""

import time
from collections.abc import Callable, Container, Sequence

from app.errors import IntakeFullError, StorageError
from app.ledger.costs import GROUP_COMMIT_WORK, work_of
from app.ledger.edit import Edit
from app.ledger.intake import Intake
from app.ledger.loading import Found, Loader
from app.ledger.named import LIGHT_WORK, SMALL_WORK, NamedSketch, Resources
from app.ledger.receipts import Receipts
from app.ledger.transaction import Reservations, Transaction, require_memory, require_stream_memory
from app.ledger.writes import Applier, HalfAppliedError, Outcome, Write, is_sketch
from app.storage.records import Change
from app.telemetry.metrics import Metrics
from sketchcore import TooLargeError

_LONG_WORK_BYTES = 2**22


class Committer:
    """What all the commits of a server share."""

    def __init__(self, resources: Resources, loader: Loader, metrics: Metrics) -> None:
        self.resources, self.storage = resources, resources.storage
        self.loader, self.metrics = loader, metrics
        self.reservations = Reservations(resources.settings.max_sketches)
        self.intake = Intake(resources.settings.max_memory_bytes)
        self.is_failing = False  # whether the latest commit failed in storage
        # Runs on each sketch before a write changes it.
        self.on_open: Callable[[Edit], None] | None = None
        # Runs on each transaction once its change is complete.
        self.on_finish: Callable[[Transaction], None] | None = None

    def commit_change(self, change: Change) -> None:
        """Store a change that belongs to no sketch."""
        try:
            self.storage.commit([change])
        except StorageError:
            self.note_failure()
            raise
        # A sweep with nothing to expire may write nothing, so its success proves nothing.
        self.is_failing &= change.expire_before is not None

    def note_failure(self) -> None:
        self.is_failing = True
        self.metrics.failed_commits.inc()


class Commit:
    """One commit of some writes. No method raises: a failure becomes the outcome of a write."""

    def __init__(
        self,
        committer: Committer,
        writes: Sequence[Write],
        cached: dict[str, NamedSketch],
        is_group_commit: bool = False,
    ) -> None:
        self.pending = writes  # those that have no outcome yet
        self.outcomes: dict[Write, Outcome] = {}
        # A group commit leaves out the writes that would be slow, which have True here, and those
        # that must follow them.
        self.put_off: dict[Write, bool] = {}
        self._is_group_commit = is_group_commit
        self._slow_to_load: set[str] = set()
        # The sketches of these writes that memory may keep. One that may differ from storage is
        # left out, so that it is loaded again.
        self.sketches = cached
        self.copied: Container[str] = ()  # names whose readers have the original meanwhile
        self._committer, self._storage = committer, committer.storage
        # The idempotency keys that must be looked up in storage. A fresh key is seldom among them.
        # The writes hold the names, so nobody else can store a receipt under one meanwhile.
        keys = [
            (write.names[0], key)
            for write in writes
            if write.idempotency_key
            for key in write.idempotency_key.spellings()
        ]
        self.possible_repeats = keys and self._storage.possible_receipts(keys)
        # What the first phase hands to the others.
        self._transaction: Transaction | None = None
        self._found: dict[str, Found] = {}
        self._applied: dict[Write, Outcome] = {}
        self._applied_at = 0.0
        self._has_change = self._is_durable = False

    def begin(self) -> Callable[[], None] | None:
        """Apply writes that need only memory. If one sync can store them, return that sync."""
        try:
            transaction = self._apply(self._names(), puts_off=False)
            if not self._has_change:
                self._finish(transaction)
                return None
            store = self._storage.begin_commit(transaction.change)
        except Exception as error:
            self._fail(error)
            return None
        if store is None:
            return None

        def sync() -> None:
            self._is_durable = store()

        return sync

    def end(self) -> None:
        """Finish the commit if the sync that `begin` returned has stored it."""
        if self._transaction and self._is_durable:
            self._finish(self._transaction)

    def run(self) -> None:
        """Do all that is left, until every write has an outcome or is put off. It blocks."""
        while self.pending:
            try:
                with self._storage.exclusive(names := self._names()):
                    transaction = self._transaction or self._apply(names, self._is_group_commit)
                    self._store(transaction)
                self._finish(transaction)
            except (TooLargeError, IntakeFullError) as error:
                writes = self.pending
                self._fail(error)
                # Sketches that do not fit in memory together may fit one write at a time.
                for write in writes if len(writes) > 1 else ():
                    (alone := Commit(self._committer, [write], {})).run()
                    self.outcomes |= alone.outcomes
            except Exception as error:
                self._fail(error)

    def _names(self) -> list[str]:
        return list({name: None for write in self.pending for name in write.names})

    def _apply(self, names: list[str], puts_off: bool) -> Transaction:
        committer, storage, writes = self._committer, self._storage, self.pending
        self._found = {}
        self._transaction = transaction = Transaction(
            self._found,
            committer.resources,
            committer.reservations,
            committer.intake,
            committer.on_open,
        )
        if storage.is_shared and sum([write.size for write in writes]) > _LONG_WORK_BYTES:
            storage.expect_long_work()
        if writes[0].loads:
            self._load(transaction, names, self._slow_to_load if puts_off else None)
            transaction.follow_clock()
        if puts_off:
            writes = self.pending = self._quick_writes()
        stored = storage.receipts(self.possible_repeats) if self.possible_repeats else ()
        receipts = Receipts(stored, transaction.change, transaction.clock)
        self._applied = Applier(transaction, receipts).apply(writes)
        for name, edit in transaction.edits.items():
            edit.keeps_readers_waiting = name in self.sketches and name not in self.copied
            edit.finish()
        if committer.on_finish:
            committer.on_finish(transaction)
        self._applied_at, self._has_change = time.perf_counter(), not transaction.change.is_empty()
        return transaction

    def _quick_writes(self) -> list[Write]:
        """Put off the others, and with them every later write to their names."""
        quick, total, later_names = [], 0, set[str]()
        for write in self.pending:
            work = work_of(write, self._found)
            most = SMALL_WORK if total < GROUP_COMMIT_WORK else LIGHT_WORK
            is_slow = work > most or not self._slow_to_load.isdisjoint(write.names)
            if is_slow or not later_names.isdisjoint(write.names):
                self.put_off[write] = is_slow
                later_names.update(write.names)
            else:
                quick.append(write)
                total += work
        return quick

    def _load(self, transaction: Transaction, names: list[str], slow: set[str] | None) -> None:
        cached = self.sketches
        if len(cached) < len(names):
            names = list(filter(is_sketch, names))
        if len(cached) == len(names) and not self._storage.is_shared:
            return self._found.update(cached)
        memory, must_fit = 0, any(write.must_fit for write in self.pending)
        require = require_memory if must_fit else require_stream_memory
        for name, each in self._committer.loader.find(names, cached, slow):
            self._found[name] = each
            if name not in cached and isinstance(each, NamedSketch):
                require(memory, self._committer.resources.settings)
                transaction.take_in(size := each.nbytes)
                memory += size

    def _store(self, transaction: Transaction) -> None:
        if self._has_change:
            self._storage.commit([transaction.change])
        elif not all(isinstance(outcome, Exception) for outcome in self._applied.values()):
            # A reply that changes nothing, such as a repeat's, still rests on an earlier commit.
            self._storage.confirm()

    def _finish(self, transaction: Transaction) -> None:
        committer = self._committer
        transaction.release_reservations()
        if self._has_change:
            committer.is_failing = False
            committer.metrics.commit_seconds.observe(time.perf_counter() - self._applied_at)
        kept = {name: each for name, each in self._found.items() if isinstance(each, NamedSketch)}
        for name in self._slow_to_load:  # Its own commit can catch up from what is cached.
            if name in self.sketches:
                kept[name] = self.sketches[name]
        for name, edit in transaction.edits.items():
            committer.loader.damaged.discard(name)
            if edit.named:
                kept[name] = edit.named
            else:
                kept.pop(name, None)
        self.outcomes |= self._applied
        self.pending, self.sketches = (), kept

    def _fail(self, error: Exception) -> None:
        """Throw the transaction away. If one write was to blame, the others stay pending."""
        transaction, self._transaction = self._transaction, None
        if transaction:
            transaction.release_reservations()
        if transaction and isinstance(error, HalfAppliedError):
            self.outcomes[error.write] = error.cause
            self.pending = [write for write in self.pending if write is not error.write]
            for name in transaction.edits:
                self.sketches.pop(name, None)
            return
        if isinstance(error, StorageError):
            self._committer.note_failure()
        self.outcomes |= dict.fromkeys(self.pending, error)
        self.pending, self.sketches = (), {}

    def work_on_copies(self, names: Sequence[str]) -> None:
        """Leave the cached sketches of those names as they are, to answer reads meanwhile."""
        self.copied = names
        try:
            self.sketches.update({name: self.sketches[name].copy() for name in names})
        except MemoryError as error:
            self._fail(error)
