"""`sketchd ingest --stream`: each row of a file is an event."""

import os
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from app.cli import ingest_bodies
from app.cli.failure import BAD_USAGE, CommandError
from app.cli.ingest_batches import Feed, send_all
from app.cli.ingest_events import events_in, require_a_good_row
from app.cli.ingest_fields import Fields, Presence
from app.cli.ingest_own_time import has_own_time
from app.cli.ingest_posting import Origin, Poster, definition_of
from app.cli.options import Timing
from app.cli.output import note
from app.cli.peeking import Peekable
from app.cli.remote import Server
from app.cli.resume import Run
from app.records.cells.conditions import Condition
from app.records.cells.times import check_time_options
from app.records.names import listed
from app.records.options import FileError, ReadOptions
from app.records.reader import Reader
from app.records.table import OWN_TIME, Rows
from sketchcore.windows.times import to_seconds


@dataclass(frozen=True)
class StreamIngest:
    """What the command line asks for."""

    server: Server
    name: str
    options: ReadOptions
    columns: Sequence[str]  # NAME=COLUMN
    constants: Sequence[str]  # NAME=VALUE
    where: tuple[Condition, ...]
    timing: Timing

    def send_files(self, paths: list[str], run: Run) -> tuple[int, int]:
        """Returns how many events went in, and how many rows were skipped."""
        fields, options = self._checked_aim()
        # When the stream was made tells it from any other server's, under any address.
        created_at = self.server.describe_stream(self.name).created_at
        differences = "stream or server, or other options for times"
        run.aim(differences, self.name, created_at, self.timing)
        self.server.retries = 5
        feed = _EventFeed(fields, options, self._poster(note), self._is_told_when)
        return send_all(feed, paths, options, run)

    def follow(self, path: str, state: Path | None) -> tuple[int, int]:
        from app.cli.ingest_follow import follow_log
        from app.cli.ingest_follow_stream import StreamDestination
        from app.cli.ingest_follow_times import seldom_note

        self.server.retries = 0  # the follower tries again itself
        is_checked = False

        def aim() -> tuple[Fields, ReadOptions]:
            nonlocal is_checked  # only once, since a view that an option names may be dropped
            aimed, is_checked = self._aim() if is_checked else self._checked_aim(), True
            return aimed

        poster = self._poster(seldom_note())
        destination = StreamDestination(
            f"stream {self.name}", aim, poster, path, self._is_told_when
        )
        return follow_log(path, destination, self.server.url, state), destination.skipped

    @property
    def _is_told_when(self) -> bool:
        return bool(self.timing.time_column) or self.timing.at is not None

    def _poster(self, tell_of_old: Callable[[str], None]) -> Poster:
        return Poster(self.server, self.name, self.options.skip_bad_rows, tell_of_old)

    def _aim(self) -> tuple[Fields, ReadOptions]:
        stream, options = definition_of(self.server, self.name), self.options
        columns = _pairs(self.columns, "--field", "COLUMN")
        constants = {
            k: os.fsencode(v) for k, v in _pairs(self.constants, "--label", "VALUE").items()
        }
        fields = Fields(stream, columns, constants, self.where)
        time_columns, at = (*(self.timing.time_column or ()),), self.timing.fixed_time
        if time_columns or at is not None:
            fields = fields.with_times(time_columns, None if at is None else to_seconds(at, "--at"))
        elif self.timing.at is not None:
            fields = fields.as_of_now()
        # The definition's format is that of its own field.
        time_format = options.time_format or (None if time_columns else stream.time_format)
        options = replace(
            options, time_format=time_format, timezone=options.timezone or stream.timezone
        )
        return fields, options

    def _checked_aim(self) -> tuple[Fields, ReadOptions]:
        """Finds a wrong option or token before any reading."""
        fields, options = self._aim()
        check_time_options(options.time_format, options.timezone)
        time = fields.stream.time
        if fields.time_field and not fields.has_window:
            raise CommandError(
                f"{self.name} has no view with a window; leave out --time-column and --at",
                BAD_USAGE,
            )
        names = [*fields.names, *[time] * (time not in (None, *fields.names))]
        for name in (*fields.columns, *fields.constants):
            if name not in names:
                known = listed(map(str, names))
                raise CommandError(f"{self.name} has no field {name!r}, only {known}", BAD_USAGE)
            if name in fields.constants and (name in fields.columns or name == time):
                remedy = "give --at" if name == time else "give --field or --label, not both"
                raise CommandError(f"for {name!r}, {remedy}", BAD_USAGE)
        if not fields.wanted:
            raise CommandError("--label gives every field, so no column would be read", BAD_USAGE)
        self.server.send_events(self.name, b"[]", content_type="application/json")
        return fields, options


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


class _EventFeed(Feed[Rows]):
    noun, verb, is_in_order = "events", "went in", True

    def __init__(
        self, fields: Fields, options: ReadOptions, poster: Poster, is_told_when: bool
    ) -> None:
        self._fields = self._asked = fields
        self._options, self._poster = options, poster
        self._lacks_time = fields.has_window and not (fields.stream.time or is_told_when)
        self._origin, self._has_refused = Origin(""), False

    def start_file(self, source: Peekable, name: str) -> None:
        self._fields = fields = self._asked
        self._origin = Origin(name)
        if self._lacks_time:
            with source.peeking() as start:
                if has_own_time(name, start, self._options, fields.wanted, fields.optional):
                    self._fields = fields.with_times((OWN_TIME,))

    def cutter(self) -> ingest_bodies.EventCutter:
        return ingest_bodies.EventCutter()

    def parts(self, reader: Reader) -> Iterator[Rows]:
        name, presence, count = self._origin.name, Presence(), 0
        for events in events_in(reader, self._fields, presence):
            self._origin.unit = reader.bad_rows.unit
            count += len(events.numbers)
            yield events
        try:
            presence.require_some(self._fields)
            if not self._fields.where:
                require_a_good_row(reader, count)
        except FileError as error:
            raise FileError(f"{name}: {error}") from None
        presence.tell_of_missing(self._fields, lambda text: note(f"{name}: {text}"))

    def size_of(self, piece: Rows) -> int:
        return len(piece.numbers)

    def contents(self, piece: Rows) -> dict[str, bytes]:
        return {ascii([*piece.columns]): ingest_bodies.as_text(piece)}

    def send(self, piece: Rows, key: str) -> Iterator[int]:
        drops_old = self._lacks_time  # then any time is a log's own, which nobody asked for
        yield self._poster.post(piece, key, self._fields, self._origin, drops_old)

    def end_file(self) -> int:
        skipped = self._poster.tell_of_skipped(self._origin)
        self._has_refused |= bool(skipped)
        return skipped

    def finish(self, applied: int) -> None:
        if self._has_refused and not applied:
            raise FileError("the server skipped every row")
