"""`sketchd ingest --time-column`: each row goes in the bucket of its own time."""

import time
from collections.abc import Iterator

import numpy as np

from app.cli.ingest_target import Target
from app.cli.remote import span_of
from app.records.bad_rows import BadRows
from app.records.buckets import by_bucket
from app.records.cutting import select
from app.records.options import ReadOptions
from app.records.picking import Counted
from sketchcore import InputError
from sketchcore.arrays import Int64s
from sketchcore.client import ForbiddenError
from sketchcore.windows.spec import Window
from sketchcore.windows.times import Span, to_text

_SKEW_SECONDS = 60  # how far ahead the server takes a write


def send_by_time(target: Target, stretch: Counted, label: str, bad_rows: BadRows) -> Iterator[int]:
    """Yields how many keys each write took.

    A write's id names its stretch of the file and its bucket. Neither moves with the window, so a
    resumed run repeats the ids of the first.
    """
    for start, group in within_window(target, stretch, window_now(target), bad_rows).items():
        try:
            yield target.send(group.batch, f"{label}.{start}", start)
        except InputError as error:
            span = window_now(target)  # the window may just have moved on
            if span.start <= start < span.end:
                raise
            applied = vars(error).pop("applied", 0)
            yield applied
            _refuse(bad_rows, group.numbers[applied:], start, span)


def within_window(
    target: Target, rows: Counted, span: Span, bad_rows: BadRows
) -> dict[int, Counted]:
    """By bucket. The others are bad rows, found before any is sent so that the first is named."""
    assert rows.seconds is not None
    window = target.sketch.spec["window"]
    step, offset = window["bucket_seconds"], window.get("offset_seconds", 0)
    latest = max(span.end - step, min(time.time(), span.end) + _SKEW_SECONDS)
    starts = (rows.seconds - offset) // step * step + offset
    is_inside = (span.start <= starts) & (starts <= latest)
    if not is_inside.all():
        _refuse(bad_rows, rows.numbers[~is_inside], int(starts[np.argmin(is_inside)]), span)
    return by_bucket(select(rows, is_inside), step, offset)


def outside_rows(options: ReadOptions) -> BadRows:
    """Apart from the reader's own, since it may have finished by the time they are found."""
    return BadRows(None if options.skip_bad_rows else "--skip-bad-rows goes on without such rows")


def skipped_outside(outside: BadRows) -> str:
    count, first = outside.skipped.total(), outside.describe(outside.first["window"])
    return f"skipped {count:,} bad row{'s' * (count > 1)}; the first is {first}"


def window_now(target: Target) -> Span:
    sketch = target.sketch
    try:
        return span_of(target.server, sketch.name, sketch.supports)
    except ForbiddenError:  # a token that only writes has this machine's clock to go by
        window = Window(**sketch.spec["window"])
        after = window.bucket_of(time.time()) + 1
        return Span(window.start_of(after - window.buckets), window.start_of(after))


def _refuse(bad_rows: BadRows, numbers: Int64s, start: int, span: Span) -> None:
    bad_rows.add(
        numbers,
        "window",
        f"its time, in the bucket from {to_text(start)}, is outside the window, "
        f"which is now {to_text(span.start)} to {to_text(span.end)}",
    )
    bad_rows.settle()
