"""The routes of streams, written once for both clients."""

from __future__ import annotations

import base64
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from sketchcore.client.binding import route
from sketchcore.client.errors import marked
from sketchcore.client.events.bodies import event_batches
from sketchcore.client.events.filling import CountedViews
from sketchcore.client.exchange import Body, Call, Steps, batch_key, write_key
from sketchcore.client.names import checked_name, stream_path
from sketchcore.client.results import EventsApplied, StreamDescription, ViewsMerged, reader
from sketchcore.client.routes import Routes, SketchOrBytes, sketch_body
from sketchcore.client.shrinking import compressed_if_refused, in_parts
from sketchcore.errors import InputError, SpecError


def _description(reply: Any) -> StreamDescription:
    definition = dict(reply)
    name, created_at = definition.pop("name"), definition.pop("created_at")
    never_seen = tuple(definition.pop("never_seen", ()))
    return StreamDescription(name, definition, created_at, never_seen)


def _sum(first: EventsApplied, second: EventsApplied) -> EventsApplied:
    views, reasons = Counter(first.views), {each.cause: each for each in first.reasons}
    views.update(second.views)
    for each in second.reasons:
        known = reasons.get(each.cause)
        reasons[each.cause] = replace(known, count=known.count + each.count) if known else each
    applied, skipped = first.applied + second.applied, first.skipped + second.skipped
    return EventsApplied(applied, skipped, dict(views), tuple(reasons.values()))


class StreamRoutes(Routes):
    @route
    def create_stream(
        self, name: str, definition: Mapping[str, Any], *, idempotency_key: str | None = None
    ) -> Steps[StreamDescription]:
        """Create a stream, or add the views that it lacks. No view is changed or removed."""
        if not isinstance(definition, Mapping):
            raise SpecError('a stream\'s definition is a mapping such as {"views": {...}}')
        body = Body.of_json(dict(definition))
        call = Call("PUT", stream_path(name), {}, body, write_key(idempotency_key))
        return self._ask(call, _description)

    @route
    def describe_stream(self, name: str, *, never_seen: bool = True) -> Steps[StreamDescription]:
        """The definition, with each view's resolved spec, and the fields that were never seen."""
        return self._ask(Call("GET", stream_path(name), {"never_seen": never_seen}), _description)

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
    def send_events(
        self,
        name: str,
        events: Any,
        *,
        on_error: Literal["refuse", "skip"] = "refuse",
        on_late: Literal["skip"] | None = None,
        time_field: str | None = None,
        idempotency_key: str | None = None,
        content_type: str | None = None,
    ) -> Steps[EventsApplied]:
        """Count a dict, an iterable of dicts, a dataframe, an Arrow table, or a ready body.

        Each request changes all the views or none. A ready body is one request, and other events
        are cut into several, as the keys of an `insert` are.
        """
        if on_error not in ("refuse", "skip"):
            raise InputError(f"on_error is 'refuse' or 'skip', not {on_error!r:.40}")
        path, key = stream_path(name, "events"), write_key(idempotency_key)
        parameters = {"on_error": on_error, "on_late": on_late, "time_field": time_field}
        total = EventsApplied(0, 0, {})

        def send(number: int, body: Body, start: int) -> Steps[None]:
            nonlocal total
            call = Call("POST", path, parameters, body, batch_key(key, number, start))
            total = _sum(total, (yield from self._ask(call, reader(EventsApplied))))

        try:
            for number, batch in enumerate(event_batches(events, content_type, self.batch_size)):
                yield from in_parts(*batch, partial(send, number), idempotency_key is not None)
        except BaseException as error:
            unknown, done = getattr(error, "outcome_unknown", False), total.applied + total.skipped
            marked(error, applied=total.applied, skipped=total.skipped)
            marked(error, outcome_unknown=unknown, idempotency_key=key)
            if done or unknown:
                rest = "the next batch may have been too" if unknown else "no others were"
                error.add_note(f"The first {done:,} events were taken, and {rest}.")
            raise
        return total

    @route
    def stream_metrics(
        self, name: str, *, last: float | None = None, limit: int | None = None
    ) -> Steps[str]:
        """Each view's answers and bounds, in Prometheus's text format."""
        path, parameters = stream_path(name, "metrics"), {"last": last, "limit": limit}
        return self._ask(Call("GET", path, parameters, gives_json=False), bytes.decode)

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
        call = Call("POST", stream_path(name, "merge"), {"meaning": meanings or None}, body, key)
        send = partial(self._ask, read=reader(ViewsMerged))
        return compressed_if_refused(call, send, body.media_type)
