"""Counts events that have been read, inside the commit that holds all their views."""

import copy

import numpy as np

from app.ledger.log import Count
from app.ledger.receipts import Reply
from app.ledger.streams import Stream
from app.ledger.transaction import Transaction
from app.records.cutting import joined, select
from app.records.picking import Counted
from app.settings import Settings
from app.sketches import limits
from app.streams.definitions import view_sketch
from app.streams.events import Events, describe, refusals, without
from sketchcore import Windowed
from sketchcore.arrays import Int64s
from sketchcore.base import AnySketch
from sketchcore.windows.times import to_text


def apply_events(
    transaction: Transaction, stream: Stream, events: Events, settings: Settings
) -> Reply:
    # A write may be applied again, so what it skips here must not add up.
    events = events._replace(bad_rows=copy.deepcopy(events.bad_rows))
    edits = {view: view_sketch(transaction, stream, view, settings) for view in events.views}
    sketches = {view: edit.existing().own for view, edit in edits.items()}
    work = sum(
        len(rows.numbers) * sketches[view].work_per_key for view, rows in events.views.items()
    )
    limits.require_little_work(work, settings)
    if work > limits.LONG_WORK:
        transaction.storage.expect_long_work()
    buckets = {view: _buckets(stream, view, sketches[view], events) for view in edits}
    with refusals(events):
        late = events.bad_rows.settle()
    applied = dict.fromkeys(stream.spec.views, 0)
    for view, rows in events.views.items():
        for bucket, part in _pieces(rows, buckets[view], late):
            edits[view].apply(Count(part.batch, bucket=bucket))
            applied[view] += len(part.numbers)
    bad_rows = events.bad_rows
    reasons = [
        {"cause": cause, "count": count, "first": describe(bad_rows, bad_rows.first[cause])}
        for cause, count in bad_rows.skipped.items()
    ]
    reply = {"applied": events.count - len(late), "skipped": bad_rows.skipped.total()}
    return reply | {"views": applied} | ({"reasons": reasons} if reasons else {})


def _buckets(stream: Stream, view: str, sketch: AnySketch, events: Events) -> Int64s | int | None:
    """One for each row, or one for all. Rows that fall outside the window become bad ones."""
    if not isinstance(sketch, Windowed):
        return None
    _, numbers, seconds = events.views[view]
    if seconds is None:
        return sketch.bucket_at()
    buckets, is_inside = sketch.buckets_at(seconds)
    if not is_inside.all():
        first = to_text(seconds[~is_inside][0])
        problem = f"for the view {view!r}, the time {first} is outside {sketch.extent()}"
        events.bad_rows.add(numbers[~is_inside], "window", problem, stream.spec.time)
    return buckets


def _pieces(
    rows: Counted, buckets: Int64s | int | None, late: Int64s
) -> list[tuple[int | None, Counted]]:
    """The earliest bucket first, since a later one may push it out of the window."""
    if not isinstance(buckets, np.ndarray):
        rows = joined([without(rows, late)]) if len(late) else rows
        return [(buckets, rows)] if len(rows.numbers) else []
    kept = np.flatnonzero(~np.isin(rows.numbers, late)) if len(late) else np.arange(len(buckets))
    if not len(kept):
        return []
    if len(kept) == len(buckets) and buckets.min() == buckets.max():
        return [(buckets.item(0), rows)]
    kept = kept[buckets[kept].argsort(kind="stable")]
    runs = np.split(kept, np.flatnonzero(np.diff(buckets[kept])) + 1)
    return [(buckets.item(run[0]), joined([select(rows, run)])) for run in runs]
