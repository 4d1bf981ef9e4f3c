"""Cuts events of any form into batches that fit a request."""

import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sketchcore.client import batches
from sketchcore.client.events.encoding import event_line
from sketchcore.client.exchange import Body, fits_a_header
from sketchcore.client.shrinking import MARK_OF_A_PART
from sketchcore.errors import InputError

_JSON_LINES = "application/x-ndjson"
_ARROW = "application/vnd.apache.arrow.stream"
_UNTOLD = "application/octet-stream"  # the server tells the format from the content
_FRAME_ROWS = 10_000
_FLOAT32 = ("float32", "float", "float[pyarrow]")  # as pandas, polars and Arrow name it


class EventBatch(NamedTuple):
    size: int  # how finely it can be cut
    body: Callable[[int, int], Body]  # of the events from a start to a stop


def event_batches(events: Any, content_type: str | None, size: int) -> Iterator[EventBatch]:
    """At least one batch. A collection is checked whole first; an iterator, as it is read."""
    if isinstance(events, str | bytes | bytearray | memoryview):
        if content_type is not None and not fits_a_header(content_type):
            raise InputError(f"content_type is such as 'text/csv', not {content_type!r:.60}")
        data = events.encode() if isinstance(events, str) else bytes(events)
        return iter([EventBatch(1, lambda *_: Body(data, content_type or _UNTOLD))])
    if content_type is not None:
        raise InputError("content_type goes with ready bytes, and other events need none")
    if _is_arrow(events):
        return _arrow_batches(events, size)
    found = _line_batches(each_event(events), size)
    return iter(list(found)) if isinstance(events, Sized) and not _is_frame(events) else found


def each_event(events: Any) -> Iterable[Any]:
    if isinstance(events, Mapping):
        return [events]
    if _is_arrow(events) or _is_frame(events):
        return _rows(events)
    if isinstance(events, str | bytes | bytearray | memoryview) or not isinstance(events, Iterable):
        raise InputError(
            f"events are a dict, an iterable of dicts or a dataframe, not {type(events).__name__}"
        )
    return events


def _is_arrow(events: object) -> bool:
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(events, arrow.Table | arrow.RecordBatch)


def _is_frame(events: object) -> bool:
    frames = (getattr(sys.modules.get(name), "DataFrame", ()) for name in ("pandas", "polars"))
    return isinstance(events, tuple(frames))


def _rows(table: Any) -> Iterator[dict[str, Any]]:
    for start in range(0, len(table), _FRAME_ROWS):
        if hasattr(table, "iloc"):
            if not table.columns.is_unique:
                raise InputError("the dataframe has two columns of one name")
            rows = table.iloc[start : start + _FRAME_ROWS].to_dict("records")
            types = table.dtypes.items()
        elif _is_arrow(table):
            rows = table.slice(start, _FRAME_ROWS).to_pylist()
            types = zip(table.schema.names, table.schema.types, strict=True)
        else:
            rows, types = table.slice(start, _FRAME_ROWS).to_dicts(), table.schema.items()
        narrow = [name for name, kind in types if str(kind).lower() in _FLOAT32]
        for row in rows:
            # Widened, a float32's 0.1 would be the key 0.10000000149011612.
            row |= {name: np.float32(row[name]) for name in narrow if type(row[name]) is float}
            yield {str(name): each for name, each in row.items()}


def _line_batches(events: Iterable[Any], size: int) -> Iterator[EventBatch]:
    lines: list[bytes] = []
    position, length = -1, 0
    for position, event in enumerate(events):
        try:
            lines.append(line := event_line(event))
        except InputError as error:
            raise InputError(f"events[{position}]: {error}") from None
        length += len(line)
        if len(lines) == size or length >= batches.MAX_BATCH_BYTES:
            yield EventBatch(len(lines), partial(_lines_body, lines))
            lines, length = [], 0
    if lines or position < 0:  # so that a wrong name is noticed even with no events
        yield EventBatch(len(lines), partial(_lines_body, lines))


def _lines_body(lines: list[bytes], start: int, stop: int) -> Body:
    end = b"" if stop - start == len(lines) else MARK_OF_A_PART
    return Body(b"".join(lines[start:stop]) + end, _JSON_LINES)


def _arrow_batches(table: Any, size: int) -> Iterator[EventBatch]:
    size = max(min(size, batches.MAX_BATCH_BYTES * len(table) // max(table.nbytes, 1)), 1)
    for start in range(0, max(len(table), 1), size):
        part = table.slice(start, size)
        yield EventBatch(len(part), partial(_arrow_body, part))


def _arrow_body(table: Any, start: int, stop: int) -> Body:
    arrow = sys.modules["pyarrow"]
    if stop - start < len(table):
        table = table.slice(start, stop - start).replace_schema_metadata({"part": ""})
    sink = arrow.BufferOutputStream()
    with arrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write(table)
    return Body(sink.getvalue().to_pybytes(), _ARROW)
