"""What a write declares, and how the writes that share a commit are applied."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from typing import Self

from app.errors import ServiceError, StorageError, bare
from app.ledger.receipts import IdempotencyKey, Receipts, Reply
from app.ledger.transaction import Transaction
from app.tenants import Tenant
from sketchcore import SketchError
from sketchcore.core.spec import Spec
from sketchcore.groups.widening import FULL

Outcome = Reply | Exception


def is_sketch(name: str) -> bool:
    """A write may also hold names that are not sketches, such as a stream's. Those have a slash."""
    return "/" not in name


class Write(ABC):
    """A change to some names, which is made whole or not at all.

    If another write of its commit fails half way, it is applied again on freshly loaded sketches.
    """

    # No other write touches these names until this one is done.
    names: Sequence[str]
    # The receipt is stored under the first name.
    idempotency_key: IdempotencyKey | None = None
    # About how many bytes the write brings.
    size = 0
    # The number of keys, if the write only counts that many in each sketch and asks storage
    # nothing. Such a write may be applied on the event loop.
    keys: int | None = None
    # The spec of each sketch that it will create if that is missing, and then count keys in.
    creates: Mapping[str, Spec] | None = None
    # Whether it needs a commit to itself, as any write that drops or empties a sketch does.
    alone = False
    # Whether it needs its sketches in memory. A write that does not must be `alone`.
    loads = True
    # Whether it is refused if its sketches together pass max_memory_bytes. A stream's write has
    # `most_stream_bytes` instead, since its caller could not name fewer.
    must_fit = True
    # Writes to one name that have equal values here, other than None, go to `apply_joined`.
    joins: object = None
    # Until the schedule sets this, whoever made the write may add to it.
    has_started = False
    # The ledger sets this. The sketches and streams that the write creates count as this tenant's.
    tenant: Tenant | None = None

    @abstractmethod
    def apply(self, transaction: Transaction) -> Reply: ...

    @classmethod
    def apply_joined(cls, transaction: Transaction, writes: Sequence[Self]) -> list[Reply]:
        """Do what `apply` would do for each write, in one step. A refusal must change nothing."""
        raise NotImplementedError


class Action(Write):
    """A write that is given as a function."""

    def __init__(
        self,
        names: Sequence[str],
        function: Callable[[Transaction], Reply],
        idempotency_key: IdempotencyKey | None = None,
        *,
        size: int = 0,
        alone: bool = False,
        loads: bool = True,
    ) -> None:
        self.names, self.idempotency_key = tuple(names), idempotency_key
        self.size, self.alone, self.loads = size, alone, loads
        self._function = function

    def apply(self, transaction: Transaction) -> Reply:
        return self._function(transaction)


class HalfAppliedError(Exception):
    """A write failed after changing something, so the transaction must be thrown away."""

    def __init__(self, write: Write, cause: Exception) -> None:
        self.write, self.cause = write, cause


class Applier:
    """Applies the writes of one commit, so that each name gets its writes in their order.

    Consecutive writes to a name that can be joined form a run, which is applied as one batch.
    """

    def __init__(self, transaction: Transaction, receipts: Receipts) -> None:
        self._transaction = transaction
        self._receipts = receipts
        self._outcomes: dict[Write, Outcome] = {}

    def apply(self, writes: Sequence[Write]) -> dict[Write, Outcome]:
        runs: dict[str, list[Write]] = {}  # the open run of each name
        for write in writes:
            for name in write.names if runs else ():
                if name in runs and runs[name][0].joins != write.joins:
                    self._apply_run(runs.pop(name))
            if write.joins is None:
                self._apply_one(write)
            else:
                runs.setdefault(write.names[0], []).append(write)
        for run in runs.values():
            self._apply_run(run)
        return self._outcomes

    def _apply_run(self, run: list[Write]) -> None:
        if len(run) == 1 or not self._apply_joined(run):
            # Taking them singly means that one caller's mistake fails only that caller.
            for write in run:
                self._apply_one(write)

    def _apply_joined(self, run: list[Write]) -> bool:
        """False if a write is a repeat or the batch is refused. Nothing has then changed."""
        keys = [write.idempotency_key for write in run if write.idempotency_key]
        if keys and not self._receipts.are_fresh(run[0].names[0], keys):
            return False
        self._transaction.overflowed.clear()
        try:
            replies = run[0].apply_joined(self._transaction, run)
        except StorageError:
            raise
        except (SketchError, ServiceError):
            return False
        for write, reply in zip(run, replies, strict=True):
            self._succeed(write, reply)
        return True

    def _apply_one(self, write: Write) -> None:
        transaction, key = self._transaction, write.idempotency_key
        steps, transaction.tenant = transaction.steps_on(write.names), write.tenant
        transaction.overflowed.clear()
        try:
            if key and (first := self._receipts.first_reply(write.names[0], key)) is not None:
                self._outcomes[write] = first
            else:
                self._succeed(write, write.apply(transaction))
        except StorageError:
            raise
        except (SketchError, ServiceError) as refusal:
            if transaction.steps_on(write.names) > steps or (
                write.alone and not transaction.change.is_empty()
            ):
                raise HalfAppliedError(write, bare(refusal)) from None
            self._outcomes[write] = bare(refusal)
        except Exception as failure:
            raise HalfAppliedError(write, failure) from None

    def _succeed(self, write: Write, reply: Reply) -> None:
        if self._transaction.overflowed:
            reply = reply | {"warning": FULL}
        self._outcomes[write] = reply
        if write.idempotency_key:
            self._receipts.add(write.names[0], write.idempotency_key, reply)
