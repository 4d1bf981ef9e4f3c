"""`sketchd ingest` of rows with times: each row goes in the bucket of its own time."""

import time
from collections.abc import Callable, Iterator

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


class OutsideRows:
    """The rows whose time is outside the window, which may be found after their file has ended.

    They are bad rows. With `drops_old`, those that the window has passed are only left out.
    """

    def __init__(self, options: ReadOptions, drops_old: bool) -> None:
        remedy = None if options.skip_bad_rows else "--skip-bad-rows goes on without such rows"
        self._bad, self._old, self._drops_old = BadRows(remedy), BadRows(None), drops_old
        self.unit = "line"

    @property
    def count(self) -> int:
        return self._bad.skipped.total() + self._old.skipped.total()

    def add(self, numbers: Int64s, starts: Int64s, span: Span) -> None:
        """`starts` are those of the rows' buckets."""
        is_old = (starts < span.start) & self._drops_old
        for rows, which in ((self._bad, ~is_old), (self._old, is_old)):
            if which.any():
                problem = (
                    f"its time, in the bucket from {to_text(int(starts[which][0]))}, is outside "
                    f"the window, which is now {to_text(span.start)} to {to_text(span.end)}"
                )
                rows.unit = self.unit
                rows.add(numbers[which], "window", problem)
                rows.settle()

    def tell(self, name: str, of_bad: Callable[[str], None], of_old: Callable[[str], None]) -> None:
        for rows, note, what in (
            (self._bad, of_bad, "skipped {:,} bad row{}"),
            (self._old, of_old, "left out {:,} row{} older than the window"),
        ):
            if count := rows.skipped.total():
                first = rows.describe(rows.first["window"])
                note(f"{name}: {what.format(count, 's' * (count > 1))}; the first is {first}")


def send_by_time(
    target: Target, stretch: Counted, label: str, outside: OutsideRows
) -> Iterator[int]:
    """Yields how many keys each write took.

    A write's id names its stretch of the file and its bucket. Neither moves with the window, so a
    resumed run repeats the ids of the first.
    """
    for start, group in within_window(target, stretch, window_now(target), outside).items():
        try:
            yield target.send(group.batch, f"{label}.{start}", start)
        except InputError as error:
            span = window_now(target)  # the window may just have moved on
            if span.start <= start < span.end:
                raise
            applied = vars(error).pop("applied", 0)
            yield applied
            late = group.numbers[applied:]
            outside.add(late, np.full(len(late), start), span)


def within_window(
    target: Target, rows: Counted, span: Span, outside: OutsideRows
) -> dict[int, Counted]:
    """By bucket. The others are found before any is sent, so that the first is named."""
    assert rows.seconds is not None
    window = target.sketch.spec["window"]
    step, offset = window["bucket_seconds"], window.get("offset_seconds", 0)
    latest = max(span.end - step, min(time.time(), span.end) + _SKEW_SECONDS)
    starts = (rows.seconds - offset) // step * step + offset
    is_inside = (span.start <= starts) & (starts <= latest)
    if not is_inside.all():
        outside.add(rows.numbers[~is_inside], starts[~is_inside].astype(np.int64), span)
    return by_bucket(select(rows, is_inside), step, offset)


def window_now(target: Target) -> Span:
    sketch = target.sketch
    try:
        return span_of(target.server, sketch.name, sketch.supports)
    except ForbiddenError:  # a token that only writes has this machine's clock to go by
        window = Window(**sketch.spec["window"])
        after = window.bucket_of(time.time()) + 1
        return Span(window.start_of(after - window.buckets), window.start_of(after))
