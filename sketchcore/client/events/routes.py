"""The routes of streams, written once for both clients, and the bodies that carry events."""

from __future__ import annotations

import base64
import sys
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping, Sized
from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple
from urllib.parse import urlencode

import numpy as np

from sketchcore.client import batches
from sketchcore.client.batches import MARK_OF_A_PART, compressed_if_refused, in_parts
from sketchcore.client.binding import route
from sketchcore.client.errors import marked
from sketchcore.client.exchange import (
    ApiCall,
    Body,
    Steps,
    batch_key,
    checked_name,
    fits_a_header,
    stream_path,
    write_key,
)
from sketchcore.client.questions import with_query, within_limit
from sketchcore.client.results import (
    DryRun,
    EventsApplied,
    Positions,
    StreamDescription,
    ViewsMerged,
    ViewsReset,
    pass_on,
    reader,
)
from sketchcore.client.routes import Routes, SketchOrBytes, reset_parameters, sketch_body, spec_body
from sketchcore.core.base import Moment
from sketchcore.errors import InputError, SpecError
from sketchcore.groups.filters import Where
from sketchcore.streams.fields import event_line
from sketchcore.streams.positions import Move, checked_moves, checked_place, checked_source

_JSON_LINES = "application/x-ndjson"
_ARROW = "application/vnd.apache.arrow.stream"
_UNTOLD = "application/octet-stream"  # the server tells the format from the content
_FRAME_ROWS = 10_000
_FLOAT32 = ("float32", "float", "float[pyarrow]")  # as pandas, polars and Arrow name it


class CountedViews(dict[str, Any]):
    """Views' sketches, with what each view meant as it counted. `merge_views` sends that along."""

    def __init__(self, sketches: dict[str, Any], meanings: dict[str, str]) -> None:
        super().__init__(sketches)
        self.meanings = meanings


def _description(reply: Any) -> StreamDescription:
    definition = dict(reply)
    name, created_at = definition.pop("name"), definition.pop("created_at")
    never_seen = tuple(definition.pop("never_seen", ()))
    never_matched = tuple(definition.pop("never_matched", ()))
    return StreamDescription(name, definition, created_at, never_seen, never_matched)


def _definition_body(definition: Mapping[str, Any]) -> Body:
    if not isinstance(definition, Mapping):
        raise SpecError('a stream\'s definition is a mapping such as {"views": {...}}')
    return Body.of_json(dict(definition))


def _sum(first: EventsApplied, second: EventsApplied) -> EventsApplied:
    views, reasons = Counter(first.views), {each.cause: each for each in first.reasons}
    views.update(second.views)
    for each in second.reasons:
        known = reasons.get(each.cause)
        reasons[each.cause] = replace(known, count=known.count + each.count) if known else each
    applied, skipped = first.applied + second.applied, first.skipped + second.skipped
    warning = first.warning or second.warning
    filtered = first.filtered + second.filtered
    return EventsApplied(applied, skipped, dict(views), tuple(reasons.values()), warning, filtered)


class StreamRoutes(Routes):
    @route
    def create_stream(
        self, name: str, definition: Mapping[str, Any], *, idempotency_key: str | None = None
    ) -> Steps[StreamDescription]:
        """Create a stream, or add the views that it lacks. No view is changed or removed."""
        body = _definition_body(definition)
        call = ApiCall("PUT", stream_path(name), {}, body, write_key(idempotency_key))
        return self._ask(call, _description)

    @route
    def describe_stream(self, name: str, *, never_seen: bool = True) -> Steps[StreamDescription]:
        """The definition, with each view's resolved spec, and the fields that were never seen."""
        return self._ask(
            ApiCall("GET", stream_path(name), {"never_seen": never_seen}), _description
        )

    @route
    def list_streams(self, prefix: str = "") -> Steps[list[StreamDescription]]:
        """All streams whose names start with `prefix`, in the order of their names."""
        return self._pages(
            "/v1/streams", prefix, lambda reply: list(map(_description, reply["streams"]))
        )

    @route
    def drop_stream(self, name: str, *, idempotency_key: str | None = None) -> Steps[None]:
        """Remove the stream and its views' sketches."""
        return self._remove(stream_path(name), idempotency_key)

    @route
    def drop_view(self, name: str, view: str, *, idempotency_key: str | None = None) -> Steps[None]:
        """Remove one view and its sketch."""
        return self._remove(stream_path(name, "views", view), idempotency_key)

    @route
    def patch_view(
        self,
        /,
        name: str,
        view: str,
        changes: Mapping[str, Any] | None = None,
        *,
        idempotency_key: str | None = None,
        **fields: Any,
    ) -> Steps[StreamDescription]:
        """As `patch`, for one view. The stream's definition changes with it."""
        path, body = stream_path(name, "views", view), spec_body(changes, fields)
        return self._ask(ApiCall("PATCH", path, {}, body, write_key(idempotency_key)), _description)

    @route
    def reset_stream(
        self,
        name: str,
        *,
        where: Where | None = None,
        start: Moment | None = None,
        end: Moment | None = None,
        views: Iterable[str] | None = None,
        idempotency_key: str | None = None,
    ) -> Steps[ViewsReset]:
        """As `reset`, in all views at once. Those that lack a label or a window are left out."""
        parameters = reset_parameters(where, start, end)
        if views is not None:
            parameters["view"] = [views] if isinstance(views, str) else list(views)
            if not parameters["view"]:
                raise InputError("views is empty; to reset them all, leave it out")
        path = with_query(stream_path(name, "reset"), parameters)
        call = ApiCall("POST", path, idempotency_key=write_key(idempotency_key))
        outcome = yield from self._ask(call, reader(ViewsReset))
        pass_on(outcome.warning)
        return outcome

    @route
    def send_events(
        self,
        name: str,
        events: Any,
        *,
        on_error: Literal["refuse", "skip"] = "refuse",
        on_late: Literal["skip"] | None = None,
        time_field: str | None = None,
        views: Iterable[str] = (),
        positions: Iterable[Move] = (),
        store: str | None = None,
        idempotency_key: str | None = None,
        content_type: str | None = None,
    ) -> Steps[EventsApplied]:
        """Count a dict, an iterable of dicts, a dataframe, an Arrow table, or a ready body.

        Each request changes all the views or none. A ready body is one request, and other events
        are cut into several, as the keys of an `insert` are. With `views`, they count in only
        those. With `positions`, all the events are one request, which counts only if what each
        believes is stored. With `store`, only that store takes them.
        """
        if on_error not in ("refuse", "skip"):
            raise InputError(f"on_error is 'refuse' or 'skip', not {on_error!r:.40}")
        path, key = stream_path(name, "events"), write_key(idempotency_key)
        only = [views] if isinstance(views, str) else list(views)
        asked = {"on_error": on_error, "on_late": on_late, "time_field": time_field}
        parameters = asked | {"view": only or None, "store": store}
        if moves := checked_moves(positions):
            given = {name: value for name, value in parameters.items() if value is not None}
            given["position"] = [move.written() for move in moves]
            url = f"{path}?{urlencode(given, doseq=True, safe='/,:@')}"
            path, parameters = within_limit(url, "move fewer positions at once"), {}
        total = EventsApplied(0, 0, {})

        def send(number: int, body: Body, start: int) -> Steps[None]:
            nonlocal total
            call = ApiCall("POST", path, parameters, body, batch_key(key, number, start))
            total = _sum(total, (yield from self._ask(call, reader(EventsApplied))))

        try:
            if moves:
                found = _one_batch(events, content_type)
            else:
                found = _event_batches(events, content_type, self.batch_size)
            for number, batch in enumerate(found):
                yield from in_parts(*batch, partial(send, number), idempotency_key is not None)
        except BaseException as error:
            unknown, done = getattr(error, "outcome_unknown", False), total.applied + total.skipped
            marked(error, applied=total.applied, skipped=total.skipped)
            marked(error, outcome_unknown=unknown, idempotency_key=key)
            if done or unknown:
                rest = "the next batch may have been too" if unknown else "no others were"
                error.add_note(f"The first {done:,} events were taken, and {rest}.")
            raise
        pass_on(total.warning)
        return total

    @route
    def dry_run(
        self,
        name: str,
        events: Any,
        definition: Mapping[str, Any] | None = None,
        *,
        content_type: str | None = None,
    ) -> Steps[DryRun]:
        """Show what each view would take of some events, which go in one request and do not count.

        With a `definition`, that is tried in place of the stream's, and the stream need not exist.
        """
        parameters = {"dry_run": "true"}
        if definition is not None:
            parameters["definition"] = _definition_body(definition).content.decode()
        url = f"{stream_path(name, 'events')}?{urlencode(parameters)}"
        [batch] = _one_batch(events, content_type)
        call = ApiCall("POST", within_limit(url, "try fewer views at once"), {}, batch.body(0, 1))
        return self._ask(call, reader(DryRun))

    @route
    def positions(self, name: str) -> Steps[Positions]:
        """How far the stream has counted each source, and which store says so."""
        return self._ask(ApiCall("GET", stream_path(name, "positions")), reader(Positions))

    @route
    def move_position(
        self, name: str, source: str, place: str, *, idempotency_key: str | None = None
    ) -> Steps[None]:
        """Set a source's position, so that its writer skips some events or counts some again."""
        parameters = {"source": checked_source(source), "place": checked_place(place)}
        path, key = stream_path(name, "positions"), write_key(idempotency_key)
        yield from self._ask(ApiCall("PUT", path, parameters, None, key, gives_json=False), bytes)

    @route
    def forget_position(
        self, name: str, source: str, *, idempotency_key: str | None = None
    ) -> Steps[None]:
        """Remove a source's position. Its events stay counted."""
        path = with_query(stream_path(name, "positions"), {"source": checked_source(source)})
        return self._remove(path, idempotency_key)

    @route
    def stream_metrics(
        self, name: str, *, last: float | None = None, limit: int | None = None
    ) -> Steps[str]:
        """Each view's answers and bounds, in Prometheus's text format."""
        path, parameters = stream_path(name, "metrics"), {"last": last, "limit": limit}
        return self._ask(ApiCall("GET", path, parameters, gives_json=False), bytes.decode)

    @route
    def merge_views(
        self,
        name: str,
        sketches: Mapping[str, SketchOrBytes],
        *,
        idempotency_key: str | None = None,
    ) -> Steps[ViewsMerged]:
        """Add a sketch to each of some views, in one step. Those that do not fit are left out."""
        if not isinstance(sketches, Mapping):
            raise InputError("sketches is a mapping from the names of views to sketches")
        views = {
            checked_name(view): base64.b64encode(sketch_body(each).content).decode()
            for view, each in sketches.items()
        }
        body, key = Body.of_json({"views": views}), write_key(idempotency_key)
        known = sketches.meanings if isinstance(sketches, CountedViews) else {}
        meanings = [f"{view}:{known[view]}" for view in views if view in known]
        call = ApiCall("POST", stream_path(name, "merge"), {"meaning": meanings or None}, body, key)
        send = partial(self._ask, read=reader(ViewsMerged))
        return compressed_if_refused(call, send, body.media_type)


class _EventBatch(NamedTuple):
    size: int  # the number of events, or 1 for a ready body, which cannot be cut
    body: Callable[[int, int], Body]  # makes the body of the events from a start to a stop


def _event_batches(events: Any, content_type: str | None, size: int) -> Iterator[_EventBatch]:
    """Gives at least one batch. A collection is checked whole, and an iterator as it is read."""
    if isinstance(events, str | bytes | bytearray | memoryview):
        if content_type is not None and not fits_a_header(content_type):
            raise InputError(f"content_type is such as 'text/csv', not {content_type!r:.60}")
        data = events.encode() if isinstance(events, str) else bytes(events)
        return iter([_EventBatch(1, lambda *_: Body(data, content_type or _UNTOLD))])
    if content_type is not None:
        raise InputError("content_type goes with ready bytes, and other events need none")
    if _is_arrow(events):
        return _arrow_batches(events, size)
    found = _line_batches(each_event(events), size)
    return iter(list(found)) if isinstance(events, Sized) and not _is_frame(events) else found


def _one_batch(events: Any, content_type: str | None) -> Iterator[_EventBatch]:
    """All the events as a batch that cannot be cut."""
    if content_type is None and _is_arrow(events):
        events, content_type = _arrow_body(events, 0, len(events)).content, _ARROW
    elif content_type is None and not isinstance(events, str | bytes | bytearray | memoryview):
        parts = _line_batches(each_event(events), sys.maxsize)
        events = b"".join([part.body(0, part.size).content for part in parts])
        content_type = _JSON_LINES
    return _event_batches(events, content_type, 1)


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


def _line_batches(events: Iterable[Any], size: int) -> Iterator[_EventBatch]:
    lines: list[bytes] = []
    position, length = -1, 0
    for position, event in enumerate(events):
        try:
            lines.append(line := event_line(event))
        except InputError as error:
            raise InputError(f"events[{position}]: {error}") from None
        length += len(line)
        if len(lines) == size or length >= batches.MAX_BATCH_BYTES:
            yield _EventBatch(len(lines), partial(_lines_body, lines))
            lines, length = [], 0
    if lines or position < 0:  # so that a wrong name is noticed even with no events
        yield _EventBatch(len(lines), partial(_lines_body, lines))


def _lines_body(lines: list[bytes], start: int, stop: int) -> Body:
    end = b"" if stop - start == len(lines) else MARK_OF_A_PART
    return Body(b"".join(lines[start:stop]) + end, _JSON_LINES)


def _arrow_batches(table: Any, size: int) -> Iterator[_EventBatch]:
    size = max(min(size, batches.MAX_BATCH_BYTES * len(table) // max(table.nbytes, 1)), 1)
    for start in range(0, max(len(table), 1), size):
        part = table.slice(start, size)
        yield _EventBatch(len(part), partial(_arrow_body, part))


def _arrow_body(table: Any, start: int, stop: int) -> Body:
    arrow = sys.modules["pyarrow"]
    if stop - start < len(table):
        table = table.slice(start, stop - start).replace_schema_metadata({"part": ""})
    sink = arrow.BufferOutputStream()
    with arrow.ipc.new_stream(sink, table.schema) as writer:
        writer.write(table)
    return Body(sink.getvalue().to_pybytes(), _ARROW)
