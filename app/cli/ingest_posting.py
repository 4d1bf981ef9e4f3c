"""Posts a file's events to a stream, and tells of those that it will not take by their lines."""

import re
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from app.cli.ingest_bodies import body_of
from app.cli.ingest_fields import Fields, fields_of
from app.cli.output import note
from app.cli.remote import Server
from app.records.table import Rows
from sketchcore import SketchError
from sketchcore.client.results import EventsApplied
from sketchcore.streams import StreamSpec

_ARROW = "application/vnd.apache.arrow.stream"
_PLACE = re.compile(r"(?:row|event|line) (\d+)(.*?)(; with \?on_error=.*)?", re.DOTALL)


def definition_of(server: Server, name: str) -> StreamSpec:
    return StreamSpec.checked(server.describe_stream(name, never_seen=False).definition)


@dataclass
class Origin:
    """The file that events come from."""

    name: str
    unit: str = "line"


class Poster:
    def __init__(
        self, server: Server, stream: str, skips: bool, tell_of_old: Callable[[str], None]
    ) -> None:
        self._server, self._stream, self._skips = server, stream, skips
        self._tell_of_old = tell_of_old
        self._counts, self._firsts = Counter[str](), dict[str, str]()
        self._new_views: set[str] = set()

    def post(self, events: Rows, key: str, fields: Fields, origin: Origin, drops_old: bool) -> int:
        """All of the events or none. Returns how many went in.

        With `drops_old`, one that is too old for all its views is left out, and is no bad row.
        """
        try:
            reply = self._send(body_of(events), key, fields.time_field, drops_old)
        except SketchError as error:
            if problem := _placed(str(error), events, origin):
                remedy = "--skip-bad-rows goes on without such rows"
                error.args = (f"{origin.name}: {problem}; {remedy}",)
            raise
        for reason in reply.reasons:
            self._counts[reason.cause] += reason.count
            first = _placed(reason.first, events, origin) or reason.first
            self._firsts.setdefault(reason.cause, first)
        for view in reply.views.keys() - fields.stream.views.keys() - self._new_views:
            self._tell_of(view, fields)
        return reply.applied

    def tell_of_skipped(self, origin: Origin) -> int:
        """Since it last did. Returns how many."""
        for cause, count in self._counts.items():
            is_bad = self._skips or cause != "window"
            rows = f"{count:,} {'bad' if is_bad else 'old'} row{'s' * (count > 1)}"
            tell = self._tell_of_old if cause == "window" else note
            tell(f"{origin.name}: the server skipped {rows}; the first is {self._firsts[cause]}")
        total, self._counts, self._firsts = self._counts.total(), Counter(), {}
        return total

    def _send(
        self, body: bytes, key: str, time_field: str | None, drops_old: bool
    ) -> EventsApplied:
        def send(skips: bool) -> EventsApplied:
            return self._server.send_events(
                self._stream,
                body,
                on_error="skip" if skips else "refuse",
                on_late="skip" if drops_old else None,
                time_field=time_field,
                idempotency_key=key,
                content_type=_ARROW,
            )

        try:
            return send(self._skips)
        except SketchError as error:
            if vars(error).get("code") != "idempotency_key_reused":
                raise
        # The run that is resumed may have differed only in --skip-bad-rows.
        return send(not self._skips)

    def _tell_of(self, view: str, fields: Fields) -> None:
        self._new_views.add(view)
        try:
            added = definition_of(self._server, self._stream).views.get(view)
        except SketchError:  # the events have gone in, and that must be reported
            added = None
        if added is None or not {*fields_of(added)} <= {*fields.names}:
            note(f"the view {view!r} is new; rows that were read for the others lack its fields")


def _placed(problem: str, events: Rows, origin: Origin) -> str | None:
    """The server numbers the events of a request, from 1."""
    found = _PLACE.fullmatch(problem)
    if not found or not 0 < int(found[1]) <= len(events.numbers):
        return None
    return f"{origin.unit} {events.numbers[int(found[1]) - 1]}{found[2]}"
