"""Writes to all the views of a stream at once: of events, or of sketches that counted some.

A body is read into rows for each view, and `count_rows` counts those inside one commit. Most bodies
are read in a thread, and go to the ledger through `write_to_stream`. A few events are read on the
event loop, by the definition that the stream's last write saw, and go as a `_SmallWrite`. The
ledger joins the small writes of one group commit, so each view takes one batch for them all.
"""

from collections.abc import Callable, Sequence, Set
from contextlib import suppress
from functools import partial
from typing import Self, TypeAlias

import numpy as np

from app.errors import ConflictError, NotFoundError, OverloadedError, ServiceError, StorageError
from app.ledger.edit import Edit
from app.ledger.ledger import Ledger
from app.ledger.log import Count, Merge, bytes_of
from app.ledger.positions import Positions
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.streams import Definitions, Stream, place_of
from app.ledger.transaction import StreamTooLargeError, Transaction
from app.ledger.writes import HalfAppliedError, Write
from app.readers.bad_rows import BadRows, Cause
from app.readers.cutting import joined, select
from app.readers.picking import Counted
from app.readers.views import refuse
from app.service.sketches import limits
from app.service.streams.bodies import (
    BodyRows,
    EventBody,
    FewEvents,
    Row,
    batched,
    describe,
    memory_of,
    read_columns,
    read_few,
    refusals,
)
from app.service.streams.definitions import (
    PrepareAgainError,
    PreparedWrite,
    existing,
    view_sketch,
    write_to_stream,
)
from app.service.streams.never_seen import SeenFields
from app.service.streams.room import RoomForViews
from app.settings import Settings
from app.storage.records import Change
from app.telemetry.metrics import Metrics
from app.tenants import charge
from sketchcore import CountOverflowError, SketchError, TooLargeError
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.core.memory import Holding
from sketchcore.factory import resolve
from sketchcore.groups.labels import Columns, Combinations, Labelled
from sketchcore.kernels.arrays import Int64s
from sketchcore.revisions.stale import caught_up, relabelled
from sketchcore.streams.events import EventRules, PlacedRows, misplaced_events
from sketchcore.streams.patched import meaning_with

_BYTES_A_SMALL_ROW = 64  # about, with its key and labels
_MOST_TRIALS = 64  # for one view, since each works on a copy of its sketch
_LEAST_ROWS_TO_COMBINE = 2048  # for fewer, finding their combinations costs more than it saves
_NO_ROOM = (CountOverflowError, TooLargeError)

Buckets: TypeAlias = Int64s | int | None  # one for each row, or one for all


class _FullViewError(ConflictError):
    """A view's sketch has no room for its rows. The caller is told of the `refusal`, if at all."""

    def __init__(self, view: str, refusal: SketchError, trial_bytes: int) -> None:
        self.trial_bytes = trial_bytes  # what the copy of any one view would take
        refusal.args = (f"the view {view!r}: {refusal}",)
        self.refusal = refusal.with_traceback(None)


class EventCounting:
    def __init__(self, ledger: Ledger, settings: Settings, metrics: Metrics) -> None:
        self._ledger = ledger
        self._settings = settings
        self._metrics = metrics
        self._rules: dict[str, EventRules] = {}  # by the stream's name
        self._seen = SeenFields(ledger, settings.max_streams)

    async def count(
        self,
        name: str,
        body: EventBody,
        idempotency_key: IdempotencyKey | None,
    ) -> Reply:
        held = Holding(charge)  # the body's rows, which each new reading of it replaces
        try:
            try:
                if write := self._small_write(name, body, idempotency_key):
                    with suppress(PrepareAgainError):
                        reply = await self._ledger.write(write)
                        if write.was_applied:
                            await self._tally(reply, write.stream, write.events.fields)
                        return reply
                return await self._count(name, body, idempotency_key, held, tries_first=False)
            except _FullViewError as error:
                if not body.skips:
                    raise
                charge(error.trial_bytes)  # here, since nothing is charged inside a commit
            return await self._count(name, body, idempotency_key, held, tries_first=True)
        except _FullViewError as error:
            raise error.refusal from None

    def _rules_for(self, stream: Stream, body: EventBody) -> EventRules:
        if body.time_field is not None:
            spec = stream.spec.model_copy(update={"time": body.time_field or None})
            return EventRules(spec, self._settings.max_key_bytes)
        rules = self._rules.get(stream.name)
        if rules is None or rules.stream is not stream.spec:
            if len(self._rules) >= self._settings.max_streams:  # Some are of dropped streams.
                self._rules.clear()
            rules = self._rules[stream.name] = EventRules(stream.spec, self._settings.max_key_bytes)
        return rules

    def _small_write(
        self, name: str, body: EventBody, idempotency_key: IdempotencyKey | None
    ) -> "_SmallWrite | None":
        definitions = self._ledger.streams
        if (
            (stream := definitions.known.get(name)) is None
            or body.views
            or body.moves
            or body.store is not None
            or body.time_field is not None
        ):
            return None
        if not (events := read_few(body, self._rules_for(stream, body), self._settings)):
            return None
        return _SmallWrite(stream, events, idempotency_key, definitions, self._settings)

    async def _count(
        self,
        name: str,
        body: EventBody,
        idempotency_key: IdempotencyKey | None,
        held: Holding,
        tries_first: bool,
    ) -> Reply:
        settings = self._settings
        applied: list[tuple[Stream, Set[str]]] = []  # This stays empty for a repeat.

        def prepare(found: Stream | None) -> PreparedWrite:
            stream = existing(name, found)
            rules = self._rules_for(stream, body)
            stream = stream._replace(spec=rules.stream)
            if unknown := body.views - stream.spec.views.keys():
                raise NotFoundError(f"the stream {name!r} has no view named {min(unknown)!r}")
            held.resize(0)
            few = read_few(body, rules, settings)
            rows = few.rows(settings) if few else read_columns(body, rules, settings)
            held.resize(sum(map(memory_of, rows.views.values())))
            if body.views:
                rows = rows._replace(views={v: r for v, r in rows.views.items() if v in body.views})

            def apply(transaction: Transaction) -> Reply:
                positions = Positions(transaction.storage, name, transaction.change)
                positions.check(body.moves, body.store)
                reply = count_rows(
                    transaction,
                    stream,
                    rows,
                    settings,
                    body.skips_only_late,
                    tries_first,
                    lists_lines=bool(body.moves),
                )
                for move in body.moves:  # This comes last, since a refusal must move nothing.
                    positions.put(move.source, move.new)
                applied[:] = [(stream, rows.fields)]
                return reply

            size = sum(bytes_of(each.batch) + 2 * len(each.batch) for each in rows.views.values())
            return PreparedWrite(stream.sketch_names, apply, size, alone=tries_first)

        reply = await write_to_stream(self._ledger, name, prepare, idempotency_key)
        if applied:
            await self._tally(reply, *applied[0])
        return reply

    async def _tally(self, reply: Reply, stream: Stream, fields: Set[str]) -> None:
        if reply["applied"] or reply["skipped"]:
            await self._seen.add(stream, fields)
        self._metrics.events.inc(reply["applied"])
        self._metrics.inserted_keys.inc(sum(reply["views"].values()))
        for reason in reply.get("reasons", ()):
            self._metrics.skipped_events.labels(reason["cause"]).inc(reason["count"])

    async def merge(
        self,
        name: str,
        parts: dict[str, AnySketch],
        meanings: dict[str, str],
        idempotency_key: IdempotencyKey | None,
    ) -> Reply:
        """Sketches of views that the stream no longer has, or defines otherwise, are left out.

        `meanings` says how views were defined as their sketches were counted, if that is known.
        """

        def apply(stream: Stream, views: dict[str, AnySketch], transaction: Transaction) -> Reply:
            edits = [view_sketch(transaction, stream, view, self._settings) for view in views]
            room = RoomForViews(transaction, stream)
            for part, edit in zip(views.values(), edits, strict=True):
                if part.spec != edit.existing().own.spec:
                    raise OverloadedError(f"{edit.name!r} is taking its host's spec; retry shortly")
                room.apply(edit, Merge([(part, 1)]))
            return {
                "merged": list(views),
                "left_out": [view for view in parts if view not in views],
            }

        def prepare(found: Stream | None) -> PreparedWrite:
            stream = existing(name, found)
            fitted = {v: _fitted(stream, v, part, meanings.get(v)) for v, part in parts.items()}
            views = {view: part for view, part in fitted.items() if part is not None}
            size = sum(part.nbytes for part in views.values()) // 4
            return PreparedWrite(stream.sketch_names, partial(apply, stream, views), size)

        return await write_to_stream(self._ledger, name, prepare, idempotency_key)


def _fitted(stream: Stream, view: str, part: AnySketch, meaning: str | None) -> AnySketch | None:
    """The part as the view takes it. One whose meaning is known may be from before a PATCH."""
    if (found := stream.spec.views.get(view)) is None:
        return None
    if meaning is None:
        if stream.spec.is_shaped(view):  # A buffer that names no meaning knows nothing of shaping.
            return None
        return part if resolve(found.spec).as_dict() == part.spec else None
    is_same = meaning == meaning_with(stream.spec, view, part.spec)
    return caught_up(part, found.spec) if is_same else None


class _SmallWrite(Write):
    """A few events, which the ledger may apply on the event loop, and join with others."""

    was_applied = False  # It stays false for a repeat, whose reply comes from its receipt.
    must_fit = False

    def __init__(
        self,
        stream: Stream,
        events: FewEvents,
        idempotency_key: IdempotencyKey | None,
        definitions: Definitions,
        settings: Settings,
    ) -> None:
        rows = [len(each) for each in events.views.values()]
        self.names = (place_of(stream.name), *stream.sketch_names)
        self.idempotency_key = idempotency_key
        self.joins = None if events.errors else events.rules
        self.keys, self.size = max(rows, default=None), _BYTES_A_SMALL_ROW * sum(rows)
        self.stream, self.events = stream, events
        self._definitions, self._settings = definitions, settings

    def apply(self, transaction: Transaction) -> Reply:
        if not self._definitions.is_current(self.stream):
            raise PrepareAgainError
        rows, skips_only_late = self.events.rows(self._settings), self.events.body.skips_only_late
        reply = count_rows(transaction, self.stream, rows, self._settings, skips_only_late)
        self.was_applied = True
        return reply

    @classmethod
    def apply_joined(cls, transaction: Transaction, writes: Sequence[Self]) -> list[Reply]:
        """If anything is refused, the ledger applies the writes singly, and each gets its reply."""
        names = tuple({name for write in writes for name in write.names})
        steps = transaction.steps_on(names)
        try:
            writes[0]._count_all(transaction, writes)
        except StorageError:
            raise
        except (SketchError, ServiceError):
            if transaction.steps_on(names) == steps:
                raise
            # Some views have changed, so the transaction must be thrown away first.
            for write in writes:
                write.joins = None
            raise HalfAppliedError(writes[0], PrepareAgainError()) from None
        replies = []
        for write in writes:
            write.was_applied, events = True, write.events
            counts = {view: len(events.views.get(view, ())) for view in write.stream.spec.views}
            filtered = _filtered(write.stream, events.filtered)
            replies.append({"applied": events.count, "skipped": 0, **filtered, "views": counts})
        return replies

    def _count_all(self, transaction: Transaction, writes: Sequence[Self]) -> None:
        if not self._definitions.is_current(self.stream):
            raise PrepareAgainError
        rows: dict[str, list[Row]] = {}
        for write in writes:
            for view, some in write.events.views.items():
                rows.setdefault(view, []).extend(some)
        views, first = batched(rows, self.events.rules, self._settings), 0
        # Each row is numbered as an event of its own. So if a window would leave any row out, the
        # whole is refused, and the replies need not ask what each view took.
        for view, (batch, numbers, seconds) in views.items():
            views[view] = Counted(batch, np.arange(first, first + len(numbers)), seconds)
            first += len(numbers)
        count_rows(transaction, self.stream, BodyRows(0, views, BadRows("")), self._settings)


def count_rows(
    transaction: Transaction,
    stream: Stream,
    body: BodyRows,
    settings: Settings,
    skips_only_late: bool = False,
    tries_first: bool = False,
    lists_lines: bool = False,
) -> Reply:
    """Checks the rows' times against the windows, and counts the good events in every view.

    With `skips_only_late`, an event that is too old is skipped, and any other bad one is refused.
    With `tries_first`, the rows are tried on copies, and an event that finds no room is a bad one.
    With `lists_lines`, the reply says which events were skipped.
    """
    bad_rows = body.bad_rows.copy()  # A write may be applied twice, and must count its skips once.
    edits = {view: view_sketch(transaction, stream, view, settings) for view in body.views}
    room = RoomForViews(transaction, stream)
    sketches = {view: edit.existing().own for view, edit in edits.items()}
    work = sum(len(rows.numbers) * sketches[view].work_per_key for view, rows in body.views.items())
    limits.require_little_work(work, settings)
    if work > limits.LONG_WORK or tries_first:
        transaction.storage.expect_long_work()
    too_old = BadRows(None) if skips_only_late else bad_rows
    placed = _placed(stream, sketches, body.views, bad_rows, too_old)
    with refusals(bad_rows):
        left_out = bad_rows.settle()
    if skips_only_late:
        too_old.unit = bad_rows.unit
        bad_rows, left_out = too_old, too_old.settle()
    # Leaving events out for one view changes what the others were tried with.
    while tries_first:
        before = len(left_out)
        for view, (rows, buckets) in placed.items():
            _find_misfits(edits[view], rows, buckets, left_out, bad_rows)
            left_out = np.union1d(left_out, bad_rows.settle())
        tries_first = len(left_out) > before
    applied, shared = dict.fromkeys(stream.spec.views, 0), _SharedLabels()
    for view, (rows, buckets) in placed.items():
        try:
            applied[view] = _count_view(edits[view], rows, buckets, left_out, shared, room.apply)
        except StreamTooLargeError:
            raise
        except _NO_ROOM as refusal:
            raise _FullViewError(view, refusal, room.largest_view_bytes) from None
    reasons = [
        {"cause": cause, "count": count, "first": describe(bad_rows, bad_rows.first[cause])}
        | ({"lines": sorted(bad_rows.numbers[cause])} if lists_lines else {})
        for cause, count in bad_rows.skipped.items()
    ]
    reply = {"applied": body.good - len(left_out), "skipped": bad_rows.skipped.total()}
    reply |= _filtered(stream, body.filtered)
    return reply | {"views": applied} | ({"reasons": reasons} if reasons else {})


def _filtered(stream: Stream, count: int) -> Reply:
    return {"filtered": count} if stream.spec.where else {}


class _SharedLabels:
    """Finds the combinations of labels in some rows, once for all the views that have them."""

    def __init__(self) -> None:
        self._found: dict[tuple[object, ...], tuple[Columns, Combinations]] = {}

    def with_combinations(self, rows: Counted) -> Batch:
        batch = rows.batch
        if not isinstance(batch, Labelled) or len(batch) < _LEAST_ROWS_TO_COMBINE:
            return batch
        key = (rows.numbers.item(0), len(batch), *sorted(batch.labels))
        # Views that take different events or elements can share a key, so the labels are compared.
        if key not in self._found or not _are_same(self._found[key][0], batch.labels):
            self._found[key] = batch.labels, Combinations.of(batch)
        return Labelled(batch.rows, *self._found[key])


def _are_same(ours: Columns, theirs: Columns) -> bool:
    return all(
        bytes(data) == bytes(theirs[name].data) and np.array_equal(spans, theirs[name].spans)
        for name, (data, spans) in ours.items()
    )


def _count_view(
    edit: Edit,
    rows: Counted,
    buckets: Buckets,
    left_out: Int64s,
    shared: _SharedLabels,
    apply: Callable[[Edit, Count], None] = Edit.apply,
) -> int:
    count = 0
    for bucket, part in _pieces(rows, buckets, left_out):
        # At a site that is half way through a PATCH, the sketch's labels are not the view's.
        batch = relabelled(shared.with_combinations(part), edit.existing().own.labels)
        apply(edit, Count(batch, bucket=bucket))
        count += len(part.numbers)
    return count


def _find_misfits(
    edit: Edit, rows: Counted, buckets: Buckets, left_out: Int64s, bad_rows: BadRows
) -> None:
    """Finds the events that a view has no room for, by halving.

    Once the trials are spent, all the events of a part that does not fit are bad.
    """
    waiting, trials = [np.setdiff1d(rows.numbers, left_out)], 0
    while waiting:
        part, trials = waiting.pop(), trials + 1
        trial = Edit(edit.name, edit.existing().copy(), Change(), edit.resources)
        try:
            _count_view(trial, rows, buckets, np.concatenate([left_out, *waiting]), _SharedLabels())
        except _NO_ROOM as refusal:
            if len(part) > 1 and trials < _MOST_TRIALS:
                waiting += np.array_split(part, 2)[::-1]
                continue
            cause: Cause = "too_large" if isinstance(refusal, TooLargeError) else "weight"
            bad_rows.add(part, cause, f"{edit.name!r} has no room for it: {refusal}")
            left_out = np.concatenate([left_out, part])
        finally:
            del trial  # Only one copy is charged, so it must go before the next is made.


def _placed(
    stream: Stream,
    sketches: dict[str, AnySketch],
    views: dict[str, Counted],
    bad_rows: BadRows,
    too_old: BadRows,
) -> dict[str, tuple[Counted, Buckets]]:
    """Each view's rows that its window still keeps, with their buckets."""
    found = {
        view: PlacedRows(numbers, seconds, sketches[view].place(seconds))
        for view, (_, numbers, seconds) in views.items()
    }
    for numbers, is_late, error in misplaced_events(found, stream.spec.time):
        refuse(too_old if is_late else bad_rows, numbers, error)
    placed = {}
    for view, each in found.items():
        rows, buckets = views[view], each.placement.buckets
        if each.placement.extent and isinstance(buckets, np.ndarray):
            is_kept = each.kept()
            rows, buckets = joined([select(rows, is_kept)]), buckets[is_kept]
        placed[view] = rows, buckets
    return placed


def _pieces(rows: Counted, buckets: Buckets, left_out: Int64s) -> list[tuple[int | None, Counted]]:
    """The rows of each bucket. The earliest is first, since a later one may push it out."""
    if len(left_out):
        kept = np.flatnonzero(~np.isin(rows.numbers, left_out))
        rows = joined([select(rows, kept)])
        buckets = buckets[kept] if isinstance(buckets, np.ndarray) else buckets
    if not len(rows.numbers):
        return []
    if not isinstance(buckets, np.ndarray):
        return [(buckets, rows)]
    if buckets.min() == buckets.max():
        return [(buckets.item(0), rows)]
    order = buckets.argsort(kind="stable")
    runs = np.split(order, np.flatnonzero(np.diff(buckets[order])) + 1)
    return [(buckets.item(run[0]), joined([select(rows, run)])) for run in runs]
