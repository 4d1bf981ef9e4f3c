"""Counts events that have been read, inside the commit that holds all their views."""

import numpy as np

from app.ledger.edit import Edit
from app.ledger.log import Count
from app.ledger.receipts import Reply
from app.ledger.streams import Stream
from app.ledger.transaction import Transaction
from app.readers.bad_rows import BadRows, Cause
from app.readers.cutting import joined, select
from app.readers.picking import Counted
from app.service.sketches import limits
from app.service.streams.current import FullViewError
from app.service.streams.definitions import view_sketch
from app.service.streams.events import Events, describe, refusals, without
from app.settings import Settings
from app.storage.records import Change
from sketchcore import CountOverflowError, TooLargeError, Windowed
from sketchcore.core.base import AnySketch
from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.windows.times import to_text

_MOST_TRIALS = 64  # for one view; each works on a copy of its sketch
_NO_ROOM = (CountOverflowError, TooLargeError)

Buckets = Int64s | int | None  # one for each row, or one for all


def apply_events(
    transaction: Transaction,
    stream: Stream,
    events: Events,
    settings: Settings,
    tries_first: bool = False,
    skips_only_late: bool = False,
) -> Reply:
    """With `tries_first`, an event for which a view has no room is a bad one, and no refusal.

    With `skips_only_late`, one that is too old is skipped, though any other bad one is refused.
    """
    # A write may be applied again, so what it skips here must not add up.
    events = events._replace(bad_rows=events.bad_rows.copy())
    bad_rows = events.bad_rows
    edits = {view: view_sketch(transaction, stream, view, settings) for view in events.views}
    sketches = {view: edit.existing().own for view, edit in edits.items()}
    work = sum(
        len(rows.numbers) * sketches[view].work_per_key for view, rows in events.views.items()
    )
    limits.require_little_work(work, settings)
    if work > limits.LONG_WORK or tries_first:
        transaction.storage.expect_long_work()
    too_old = BadRows(None) if skips_only_late else bad_rows
    placed = _placed(stream, sketches, events, too_old)
    with refusals(events):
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
    applied = dict.fromkeys(stream.spec.views, 0)
    for view, (rows, buckets) in placed.items():
        try:
            applied[view] = _count(edits[view], rows, buckets, left_out)
        except _NO_ROOM as refusal:
            raise FullViewError(view, refusal) from None
    reasons = [
        {"cause": cause, "count": count, "first": describe(bad_rows, bad_rows.first[cause])}
        for cause, count in bad_rows.skipped.items()
    ]
    reply = {"applied": events.good - len(left_out), "skipped": bad_rows.skipped.total()}
    return reply | {"views": applied} | ({"reasons": reasons} if reasons else {})


def _count(edit: Edit, rows: Counted, buckets: Buckets, left_out: Int64s) -> int:
    count = 0
    for bucket, part in _pieces(rows, buckets, left_out):
        edit.apply(Count(part.batch, bucket=bucket))
        count += len(part.numbers)
    return count


def _find_misfits(
    edit: Edit, rows: Counted, buckets: Buckets, left_out: Int64s, bad_rows: BadRows
) -> None:
    """By halving. Once the trials are spent, a part that does not fit goes whole."""
    waiting, trials = [np.setdiff1d(rows.numbers, left_out)], 0
    while waiting:
        part, trials = waiting.pop(), trials + 1
        trial = Edit(edit.name, edit.existing().copy(), Change(), edit.resources)
        try:
            _count(trial, rows, buckets, np.concatenate([left_out, *waiting]))
        except _NO_ROOM as refusal:
            if len(part) > 1 and trials < _MOST_TRIALS:
                waiting += np.array_split(part, 2)[::-1]
                continue
            cause: Cause = "too_large" if isinstance(refusal, TooLargeError) else "weight"
            bad_rows.add(part, cause, f"{edit.name!r} has no room for it: {refusal}")
            left_out = np.concatenate([left_out, part])


def _placed(
    stream: Stream, sketches: dict[str, AnySketch], events: Events, too_old: BadRows
) -> dict[str, tuple[Counted, Buckets]]:
    """Each view's rows that its window still keeps, with their buckets.

    An event that is too old for all its views is a bad one. So is one that is too far ahead for
    any, since that view would lack it when its time came.
    """
    placed: dict[str, tuple[Counted, Buckets]] = {}
    late: list[tuple[str, Windowed, Int64s, Floats]] = []

    def refuse(to: BadRows, view: str, sketch: Windowed, numbers: Int64s, seconds: Floats) -> None:
        if len(numbers):
            first = to_text(seconds[0])
            problem = f"for the view {view!r}, the time {first} is outside {sketch.extent()}"
            to.add(numbers, "window", problem, stream.spec.time)

    for view, rows in events.views.items():
        sketch, (_, numbers, seconds) = sketches[view], rows
        if not isinstance(sketch, Windowed):
            placed[view] = rows, None
        elif seconds is None:
            placed[view] = rows, sketch.bucket_at()
        else:
            buckets, is_inside = sketch.buckets_at(seconds)
            if not is_inside.all():
                is_ahead = ~is_inside & (seconds > sketch.clock())
                refuse(events.bad_rows, view, sketch, numbers[is_ahead], seconds[is_ahead])
                is_late = ~is_inside & ~is_ahead
                late.append((view, sketch, numbers[is_late], seconds[is_late]))
                kept = np.flatnonzero(is_inside)
                rows, buckets = joined([select(rows, kept)]), buckets[kept]
            placed[view] = rows, buckets
    if late:
        counted = np.concatenate([rows.numbers for rows, _ in placed.values()])
        for view, sketch, numbers, times in late:
            is_lost = ~np.isin(numbers, counted)
            refuse(too_old, view, sketch, numbers[is_lost], times[is_lost])
    return placed


def _pieces(rows: Counted, buckets: Buckets, left_out: Int64s) -> list[tuple[int | None, Counted]]:
    """The earliest bucket first, since a later one may push it out of the window."""
    if not isinstance(buckets, np.ndarray):
        rows = joined([without(rows, left_out)]) if len(left_out) else rows
        return [(buckets, rows)] if len(rows.numbers) else []
    kept = (
        np.flatnonzero(~np.isin(rows.numbers, left_out))
        if len(left_out)
        else np.arange(len(buckets))
    )
    if not len(kept):
        return []
    if len(kept) == len(buckets) and buckets.min() == buckets.max():
        return [(buckets.item(0), rows)]
    kept = kept[buckets[kept].argsort(kind="stable")]
    runs = np.split(kept, np.flatnonzero(np.diff(buckets[kept])) + 1)
    return [(buckets.item(run[0]), joined([select(rows, run)])) for run in runs]
