"""The write of a few events. Those that share a commit are counted as one batch."""

from collections.abc import Sequence
from typing import Self

from app.errors import ServiceError, StorageError
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.streams import Definitions, place_of
from app.ledger.transaction import Transaction
from app.ledger.writes import HalfAppliedError, Write
from app.readers.bad_rows import BadRows
from app.service.streams.applying import apply_events
from app.service.streams.current import PrepareAgainError
from app.service.streams.events import Events
from app.service.streams.few_events import FewEvents, FewReader, Row
from app.settings import Settings
from sketchcore import SketchError
from sketchcore.streams.definition import sketch_name

_ROW_BYTES = 64  # about


class FewWrite(Write):
    """Whatever goes wrong, it raises `PrepareAgainError`, and the usual way says what it was."""

    was_applied = False  # and so is no repeat

    def __init__(
        self,
        few: FewEvents,
        reader: FewReader,
        idempotency_key: IdempotencyKey | None,
        definitions: Definitions,
        settings: Settings,
    ) -> None:
        name = reader.stream.name
        self.names = (place_of(name), *[sketch_name(name, view) for view in few.views])
        self.idempotency_key, self.joins = idempotency_key, reader
        self.keys = few.events if few.views else None
        self.size = _ROW_BYTES * few.events * len(few.views)
        self.stream, self.fields = reader.stream, few.fields
        self._few, self._reader = few, reader
        self._definitions, self._settings = definitions, settings

    def apply(self, transaction: Transaction) -> Reply:
        return self._apply_all(transaction, [self])[0]

    @classmethod
    def apply_joined(cls, transaction: Transaction, writes: Sequence[Self]) -> list[Reply]:
        names = tuple({name for write in writes for name in write.names})
        steps = transaction.steps_on(names)
        try:
            return writes[0]._apply_all(transaction, writes)
        except PrepareAgainError as error:
            if transaction.steps_on(names) == steps:
                raise
            for write in writes:
                write.joins = None
            raise HalfAppliedError(writes[0], error) from None

    def _apply_all(self, transaction: Transaction, writes: Sequence[Self]) -> list[Reply]:
        stream, readers = self._reader.stream, self._reader.views
        if not self._definitions.is_current(stream):
            raise PrepareAgainError
        rows: dict[str, list[Row]] = {}
        for write in writes:
            for view, some in write._few.views.items():
                rows.setdefault(view, []).extend(some)
        # Each row stands as an event of its own, so any that a window leaves out is a bad one.
        views, first = {}, 0
        for view, some in rows.items():
            views[view] = readers[view].counted(some, first)
            first += len(some)
        try:
            apply_events(transaction, stream, Events(0, views, BadRows("")), self._settings)
        except StorageError:
            raise
        except (SketchError, ServiceError):
            raise PrepareAgainError from None
        replies = []
        for write in writes:
            write.was_applied, (count, own, _) = True, write._few
            counts = {view: len(own.get(view, ())) for view in readers}
            replies.append({"applied": count, "skipped": 0, "views": counts})
        return replies
