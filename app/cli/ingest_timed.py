"""`sketchd ingest --time-column`: each row goes in the bucket of its own time."""

import time
from collections.abc import Callable, Iterator

from app.cli.remote import Server, span_of
from app.records.buckets import Group
from app.records.reader import Reader
from sketchcore import InputError
from sketchcore.client import ForbiddenError
from sketchcore.client.results import Description
from sketchcore.windows.times import Span, to_text

_SKEW_SECONDS = 60  # how far ahead the server takes a write


def send_by_time(
    server: Server, send: Callable[..., int], sketch: Description, reader: Reader, label: str
) -> Iterator[int]:
    """Yields how many keys each write took.

    A write's id names its stretch of the file and its bucket. Neither moves with the window, so a
    resumed run repeats the ids of the first.
    """
    step = sketch.spec["window"]["bucket_seconds"]
    for number, stretch in enumerate(reader.stretches(step)):
        span = _window_now(server, sketch)
        latest = max(span.end - step, min(time.time(), span.end) + _SKEW_SECONDS)
        # In the file's order, and before any is sent, so that a stop names the first such row.
        for start in [start for start in stretch if not span.start <= start <= latest]:
            _refuse(reader, start, stretch.pop(start), span)
        for start, group in sorted(stretch.items()):
            key = f"{label}.{number}.{start}"
            try:
                yield send(
                    sketch.name, group.keys, group.weights or None, at=start, idempotency_key=key
                )
            except InputError as error:
                span = _window_now(server, sketch)  # the window may just have moved on
                if span.start <= start < span.end:
                    raise
                applied = getattr(error, "applied", 0)
                yield applied
                _refuse(reader, start, Group(group.lines[applied:]), span)


def _window_now(server: Server, sketch: Description) -> Span:
    try:
        return span_of(server, sketch.name, sketch.supports)
    except ForbiddenError:  # a token that only writes has this machine's clock to go by
        window = sketch.spec["window"]
        step = window["bucket_seconds"]
        end = (int(time.time()) // step + 1) * step
        return Span(max(0, end - step * window["buckets"]), end)


def _refuse(reader: Reader, start: int, group: Group, span: Span) -> None:
    reader.refuse(
        group.lines,
        f"its time, in the bucket from {to_text(start)}, is outside the window, "
        f"which is now {to_text(span.start)} to {to_text(span.end)}",
    )
