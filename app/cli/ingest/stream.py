"""A stream as a sink. Its rows are events, which go as Arrow."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.ingest.chunks import Chunk, EventChunk
from app.cli.ingest.events import FieldSources, FileFields, events_in
from app.cli.ingest.sink import REMEDY, Arguments, Sink, is_key_reused
from app.cli.output import note
from app.cli.remote import CommandClient
from app.readers.cells.arrays import distinct, pa, to_arrow
from app.readers.cells.lists import is_list
from app.readers.cells.times import check_time_options
from app.readers.names import listed
from app.readers.options import FileError
from app.readers.reader import Reader
from app.readers.table import OWN_TIME, Column, Rows
from sketchcore import SketchError
from sketchcore.client.results import EventsApplied
from sketchcore.streams.definition import StreamSpec
from sketchcore.windows.times import to_seconds

_ARROW = "application/vnd.apache.arrow.stream"
_PLACE = re.compile(r"(?:row|event|line) (\d+)(.*?)(; with \?on_error=.*)?", re.DOTALL)
_TELLING_ROWS = 100  # a log may open with a few lines that are no events


class StreamSink(Sink):
    kind, noun = "stream", "event"

    def __init__(self, server: CommandClient, arguments: Arguments) -> None:
        super().__init__(server, arguments)
        self._columns = _pairs(arguments.label_columns, "--field", "COLUMN")
        constants = _pairs(arguments.labels, "--label", "VALUE")
        self._constants = {name: os.fsencode(value) for name, value in constants.items()}
        self._new_views: set[str] = set()

    def connect(self) -> None:
        """The options are checked only here, since a view that one names may be dropped later."""
        self.refresh()
        check_time_options(self.options.time_format, self.options.timezone)
        fields, time = self._fields, self._fields.stream.time
        if fields.time_field and not self.windows:
            raise CommandError(
                f"{self.name} has no view with a window; leave out --time-column and --at",
                BAD_USAGE,
            )
        names = list(dict.fromkeys([*fields.stream.view_fields, *([time] if time else [])]))
        for name in (*fields.columns, *fields.constants):
            if name not in names:
                known = listed(names)
                raise CommandError(f"{self.name} has no field {name!r}, only {known}", BAD_USAGE)
            if name in fields.constants and (name in fields.columns or name == time):
                remedy = "give --at" if name == time else "give --field or --label, not both"
                raise CommandError(f"for {name!r}, {remedy}", BAD_USAGE)
        if not fields.wanted:
            raise CommandError("--label gives every field, so no column would be read", BAD_USAGE)
        self.server.send_events(self.name, b"[]", content_type="application/json")

    def refresh(self) -> None:
        options, timing = self.arguments.options, self.arguments.timing
        described = self.server.describe_stream(self.name, never_seen=False)
        stream = StreamSpec.checked(described.definition)
        fields = FieldSources(stream, self._columns, self._constants, self.arguments.pick.where)
        time_columns, at = tuple(timing.time_column or ()), timing.fixed_time
        if time_columns or at is not None:
            fields = fields.with_times(time_columns, None if at is None else to_seconds(at, "--at"))
        elif timing.at is not None:
            fields = fields.as_of_now()
        self._fields = fields
        # The definition's format applies only to its own time field, not to --time-column.
        time_format = options.time_format or (None if time_columns else stream.time_format)
        timezone = options.timezone or stream.timezone
        self.options = replace(options, time_format=time_format, timezone=timezone)
        specs = [view.spec for view in stream.views.values()]
        self.windows = [spec["window"] for spec in specs if "window" in spec]
        self.lacks_time = bool(self.windows) and not (stream.time or self.arguments.names_time)
        # The time of its creation tells this stream from another server's, whatever the URL.
        self.identity = (self.name, described.created_at, timing)

    @property
    def fields(self) -> FieldSources:
        return self._fields.with_times((OWN_TIME,)) if self.takes_own_time else self._fields

    def start(self, source: str) -> None:
        super().start(source)
        self._seen_fields, self._is_from_the_start = FileFields(), False

    def columns(self) -> tuple[Sequence[str], Sequence[str]]:
        return self.fields.wanted, self.fields.optional

    def read(self, reader: Reader) -> Iterator[EventChunk]:
        fields, seen_fields, count = self.fields, self._seen_fields, 0
        for rows in events_in(reader, fields, seen_fields):
            self.unit = reader.bad_rows.unit
            count += len(rows.numbers)
            yield EventChunk(rows)
        is_whole = not self.is_following
        self._is_from_the_start |= reader.options.first_line == 1
        try:
            if is_whole or (self._is_from_the_start and seen_fields.rows >= _TELLING_ROWS):
                seen_fields.require_some(fields)
            if is_whole and reader.skipped and not (count or fields.where):
                first = reader.bad_rows.describe(next(iter(reader.bad_rows.first.values())))
                raise FileError(f"every row is a bad one; the first is {first}")
        except FileError as error:
            raise FileError(f"{self.source}: {error}") from None
        for text in seen_fields.missing(fields, "" if is_whole else " so far"):
            note(f"{self.source}: {text}")

    def send(self, request: Chunk, key: str) -> None:
        assert isinstance(request, EventChunk)
        try:
            reply = self._post(body_of(request.rows), key)
        except SketchError as error:
            if problem := self._placed(str(error), request.rows):
                error.args = (f"{self.source}: {problem}; {REMEDY}",)
            raise
        self.applied += reply.applied
        self.filtered += reply.filtered
        for each in reply.reasons:
            is_old = each.cause == "window" and not self.options.skip_bad_rows
            first = self._placed(each.first, request.rows) or each.first
            self.skip("old" if is_old else each.cause, each.count, first)
        for view in reply.views.keys() - self._fields.stream.views.keys() - self._new_views:
            self._tell_of_new(view)

    def _post(self, body: bytes, key: str) -> EventsApplied:
        """A repeat must have the parameters of the first try, to get that try's reply."""

        def post(skips: bool, drops_old: bool) -> EventsApplied:
            return self.server.send_events(
                self.name,
                body,
                on_error="skip" if skips else "refuse",
                on_late="skip" if drops_old else None,
                time_field=self.fields.time_field,
                idempotency_key=key,
                content_type=_ARROW,
            )

        # --skip-bad-rows may have been added since, and a state file may be older than `on_late`.
        skips = self.options.skip_bad_rows
        *tries, last = product((skips, not skips), (True, False) if self.drops_old else (False,))
        for each in tries:
            try:
                return post(*each)
            except SketchError as error:
                if not is_key_reused(error):
                    raise
        return post(*last)

    def _placed(self, problem: str, events: Rows) -> str | None:
        """Reword the server's problem to name the row's place in the file, not in the request."""
        found = _PLACE.fullmatch(problem)
        if not found or not 0 < int(found[1]) <= len(events.numbers):
            return None
        return f"{self.unit} {events.numbers[int(found[1]) - 1]}{found[2]}"

    def _tell_of_new(self, view: str) -> None:
        self._new_views.add(view)
        try:
            definition = self.server.describe_stream(self.name, never_seen=False).definition
            stream = StreamSpec.checked(definition)
            added = stream.raw_fields(stream.views[view].fields) if view in stream.views else None
        except SketchError:  # the events have gone in, and that must be reported
            added = None
        if added is None or not {*added} <= {*self._fields.stream.view_fields}:
            note(f"the view {view!r} is new; rows that were read for the others lack its fields")


def _pairs(texts: Sequence[str], option: str, second: str) -> dict[str, str]:
    pairs = {}
    for text in texts:
        name, sign, value = text.partition("=")
        if not (name and sign and (value or second == "VALUE")):
            raise CommandError(f"{option} {text!r:.80} is not NAME={second}", BAD_USAGE)
        if name in pairs:
            raise CommandError(f"the field {name!r} is given twice; give each once", BAD_USAGE)
        pairs[name] = value
    return pairs


def body_of(events: Rows) -> bytes:
    """Encode the events as Arrow dictionaries. A repeat must give exactly the same bytes."""
    batch = pa.record_batch([*map(_compact, events.columns.values())], names=list(events.columns))
    buffer, options = pa.BufferOutputStream(), pa.ipc.IpcWriteOptions(use_threads=False)
    with pa.ipc.new_stream(buffer, batch.schema, options=options) as writer:
        writer.write_batch(batch)
    return bytes(buffer.getvalue())


def _compact(column: Column) -> Column:
    if is_list(column):
        return column.take(to_arrow(np.arange(len(column))))
    values, codes = distinct(column)
    narrow = codes.astype(np.min_scalar_type(-len(values)))
    return pa.DictionaryArray.from_arrays(to_arrow(narrow), values)
