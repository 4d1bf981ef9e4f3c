"""Inserts and deletes: of keys in one sketch, and in many sketches at once."""

import asyncio
import hashlib
from collections.abc import Mapping, Sequence
from itertools import islice
from typing import NamedTuple, Self

from app.errors import ServiceError
from app.ledger import heap
from app.ledger.edit import Edit
from app.ledger.ledger import Ledger
from app.ledger.log import Count, CountInOrder, Values, bytes_of, rows_of
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.transaction import Transaction, require_memory
from app.ledger.writes import Write
from app.service.sketches import answers, asking, limits
from app.service.sketches.specs import Recipe
from app.service.sketches.subset import Subset
from app.settings import Settings
from app.telemetry.metrics import Metrics
from sketchcore import Condition, InputError, SketchError, UnsupportedError
from sketchcore.core.keys import Batch
from sketchcore.core.spec import Spec
from sketchcore.groups.labels import Labelled, labels_of
from sketchcore.groups.widening import FULL

_FEW_WRITES = 1000  # The event loop checks a batch of so many in about two milliseconds.

_FEW_ROWS = 64  # larger labelled writes are not joined, as that repeats a lone label for each row
_QUICK_ROWS = 1000  # a reply with more is built in a thread


class KeyWrite(NamedTuple):
    """Keys for one name."""

    name: str
    batch: Batch
    delete: bool = False
    at: str | None = None
    create: Recipe | None = None  # used if the name is missing


def count_keys(transaction: Transaction, keys: KeyWrite, settings: Settings) -> None:
    edit, count = _checked(transaction, keys, settings)
    edit.apply(count)


def count_in_order(transaction: Transaction, keys: KeyWrite, settings: Settings) -> None:
    """For a count_min with track, as if the keys were inserted one at a time."""
    edit, count = _checked(transaction, keys, settings)
    edit.apply(CountInOrder(*count))


def _checked(transaction: Transaction, keys: KeyWrite, settings: Settings) -> tuple[Edit, Count]:
    """Create the sketch if need be, check that it takes these keys, and choose their bucket."""
    name, batch, delete, at, create = keys
    edit = transaction.edit(name)
    if create and edit.named is None:
        transaction.create(name, create.empty(), create.spec)
    own = edit.existing().own
    if len(batch.spans) * own.work_per_key > min(settings.max_work, limits.LONG_WORK):
        limits.check_work(batch, own, settings)
        transaction.storage.expect_long_work()
    own.require_labels(labels_of(batch))
    if type(rows_of(batch)) is Values:
        own.require("quantiles")
    return edit, Count(batch, delete, own.bucket_for(batch, at, delete))


def _group_of(batch: Batch) -> Subset:
    """The one group that `estimate=true` answers for after a labelled write."""
    columns = labels_of(batch)
    if any(len(column.spans) != 1 for column in columns.values()):
        raise InputError("estimate=true answers for one group, so give each label a lone value")
    where = (Condition(name, "=", column.joined()) for name, column in columns.items())
    return Subset(where=tuple(where))


def _without_keys(answer: Reply) -> Reply:
    """A receipt outlasts an erasure, so it holds no key. A repeat brings the same keys again."""
    for row in answer["results"]:
        del row["item" if "item" in row else "item_base64"]
    return answer


async def _with_keys(reply: Reply, batch: Batch) -> Reply:
    def whole() -> Reply:
        rows = zip(batch.key_list(), reply["results"], strict=True)
        return reply | {"results": [answers.item_field(key) | row for key, row in rows]}

    return whole() if len(batch) <= _QUICK_ROWS else await asyncio.to_thread(whole)


class _OneName(Write):
    """An insert or a delete in one sketch."""

    was_applied = False  # stays false for a repeat that is answered from its receipt

    def __init__(
        self,
        keys: KeyWrite,
        estimate: bool,
        idempotency_key: IdempotencyKey | None,
        settings: Settings,
    ) -> None:
        batch = keys.batch
        self.names, self.idempotency_key, self.count = (
            (keys.name,),
            idempotency_key,
            len(batch.spans),
        )
        self.keys = self.count * limits.ROW_COST if estimate else self.count
        self.size = bytes_of(batch) + 2 * self.keys
        if keys.create:
            self.creates = {keys.name: keys.create.shape}
        # Weighted writes are not joined, as their sum could hide an overflow of one of them.
        may_join = not estimate and batch.weights is None and keys.create is None
        labels = frozenset(batch.labels) if type(batch) is Labelled else None
        if may_join and (labels is None or self.count <= _FEW_ROWS):
            self.joins = (type(rows_of(batch)), batch.is_text, keys.delete, keys.at, labels)
        self._keys, self._estimate, self._settings = keys, estimate, settings

    def apply(self, transaction: Transaction) -> Reply:
        name, batch = self._keys.name, self._keys.batch
        if self._estimate:
            transaction.edit(name).existing().view().require("query")
            subset = _group_of(batch)
        count_keys(transaction, self._keys, self._settings)
        self.was_applied = True
        if not self._estimate:
            return {"applied": self.count}
        view = transaction.edit(name).existing().view()
        answer = asking.answer(view, subset, asking.query(rows_of(batch)))
        return {"applied": len(batch), **_without_keys(answer)}

    @classmethod
    def apply_joined(cls, transaction: Transaction, writes: Sequence[Self]) -> list[Reply]:
        first, batches = writes[0], [write._keys.batch for write in writes]
        joined = type(batches[0]).joined(batches)
        count_keys(transaction, first._keys._replace(batch=joined), first._settings)
        for write in writes:
            write.was_applied = True
        return [{"applied": write.count} for write in writes]


class _InsertNew(_OneName):
    """An insert whose reply says which keys were new.

    It holds the name from the look-up to the commit, so only one caller is told that a key is new.
    """

    def apply(self, transaction: Transaction) -> Reply:
        edit, count = _checked(transaction, self._keys, self._settings)
        view = edit.existing().view()
        if "contains" not in view.questions:
            raise UnsupportedError(f"new=true needs a bloom, and this is a {view.kind}")
        answer = answers.of_novelty(count.batch, view.novelty(count.batch))
        reply = {"applied": self.count} | _without_keys(answer)
        if view.has_overflowed:
            reply["warning"] = FULL
        edit.apply(count)
        self.was_applied = True
        return reply


class _ManyNames(Write):
    """Inserts and deletes in several sketches, which succeed or fail together."""

    was_applied = False

    def __init__(
        self,
        writes: Sequence[KeyWrite],
        idempotency_key: IdempotencyKey | None,
        caller: str,
        settings: Settings,
    ) -> None:
        names = list(dict.fromkeys([write.name for write in writes]))
        if idempotency_key:
            # The receipt is kept under a name that no sketch can have, and repeats queue for it.
            digest = hashlib.blake2s(repr((caller, idempotency_key.key)).encode(), digest_size=8)
            names.insert(0, f"batch/{digest.hexdigest()}")
        self.names, self.idempotency_key = tuple(names), idempotency_key
        self.size = sum([bytes_of(write.batch) + 2 * len(write.batch.spans) for write in writes])
        self.creates = {write.name: write.create.shape for write in writes if write.create}
        self._writes, self._settings = writes, settings

    def apply(self, transaction: Transaction) -> Reply:
        settings, position, growth, work = self._settings, 0, 0, 0
        try:
            # Missing names are found first, because undoing a write means loading its sketch again.
            will_exist = set()
            for position, write in enumerate(self._writes):  # noqa: B007
                if write.create:
                    will_exist.add(write.name)
                elif write.name not in will_exist:
                    transaction.edit(write.name).existing()
            for position, write in enumerate(self._writes):  # noqa: B007
                require_memory(growth, settings)
                is_new = (edit := transaction.edit(write.name)).named is None
                count_keys(transaction, write, settings)
                own = edit.existing().own
                growth += own.nbytes + own.object_bytes if is_new else 0
                work += len(write.batch.spans) * own.work_per_key
                limits.require_little_work(work, settings)
        except (SketchError, ServiceError) as refusal:
            raise naming_write(refusal, position, self._writes[position].name) from None
        self.was_applied = True
        return {"applied": [len(write.batch.spans) for write in self._writes]}


def naming_write(refusal: Exception, position: int, name: str) -> Exception:
    """The same error, saying which write of a batch it is about."""
    refusal.args = (f"writes[{position}], to {name!r}: {refusal}",)
    return refusal


class Counting:
    def __init__(self, ledger: Ledger, settings: Settings, metrics: Metrics) -> None:
        self._ledger = ledger
        self._settings = settings
        self._keys_counted = {False: metrics.inserted_keys, True: metrics.deleted_keys}

    async def count(
        self, keys: KeyWrite, idempotency_key: IdempotencyKey | None = None, estimate: bool = False
    ) -> Reply:
        """With `estimate`, the reply also answers a query of the keys."""
        limits.check_batch(keys.batch, self._settings, is_query=estimate)
        write = _OneName(keys, estimate, idempotency_key, self._settings)
        reply = await self._ledger.write(write)
        if write.was_applied:
            self._keys_counted[keys.delete].inc(write.count)
        return await _with_keys(reply, keys.batch) if estimate else reply

    async def insert_new(
        self, keys: KeyWrite, idempotency_key: IdempotencyKey | None = None
    ) -> Reply:
        """The reply says of each key whether the filter, with its sites' shares, lacked it."""
        limits.check_batch(keys.batch, self._settings, is_query=True)
        write = _InsertNew(keys, True, idempotency_key, self._settings)
        reply = await self._ledger.write(write)
        if write.was_applied:
            self._keys_counted[False].inc(write.count)
        return await _with_keys(reply, keys.batch)

    async def count_all(
        self,
        writes: Sequence[KeyWrite],
        idempotency_key: IdempotencyKey | None = None,
        caller: str = "",
    ) -> Reply:
        """Apply all the writes or none. Idempotency keys are kept apart for each `caller`."""
        settings, sizes = self._settings, {False: 0, True: 0}
        limits.require_few_writes(len(writes), settings)

        def checked() -> _ManyNames:
            for position, each in enumerate(writes):
                try:
                    limits.check_batch(each.batch, settings, is_query=False)
                except SketchError as refusal:
                    raise naming_write(refusal, position, each.name) from None
                sizes[each.delete] += len(each.batch.spans)
            limits.require_few_keys(sum(sizes.values()), settings.max_keys, "max_keys")
            return _ManyNames(writes, idempotency_key, caller, settings)

        write = checked() if len(writes) <= _FEW_WRITES else await asyncio.to_thread(checked)
        await self._make_room_for(write.creates or {})
        reply = await self._ledger.write(write)
        for delete, size in sizes.items() if write.was_applied else ():
            self._keys_counted[delete].inc(size)
        return reply

    async def _make_room_for(self, creates: Mapping[str, Spec]) -> None:
        """The cache would otherwise stay full until the commit ends, beside all that it creates."""
        cache = self._ledger.cache
        new = (shape for name, shape in creates.items() if not cache.get(name))
        cache.trim(room := sum(shape.bucket_bytes() for shape in islice(new, _FEW_WRITES)))
        if room > self._settings.max_memory_bytes // 4:
            await asyncio.to_thread(heap.release_free_pages, room)
