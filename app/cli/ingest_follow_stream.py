"""A stream as the destination of a follower: each range is one request of events."""

import math
from collections.abc import Callable

from app.cli.ingest_bodies import joined
from app.cli.ingest_events import events_in
from app.cli.ingest_fields import Fields, Presence
from app.cli.ingest_follow_times import OwnTime, live_seconds
from app.cli.ingest_posting import Origin, Poster
from app.cli.output import note
from app.records.following.files import Range
from app.records.following.ranges import RangeReader
from app.records.options import FileError, ReadOptions
from app.records.table import OWN_TIME, Rows

_TELLING_ROWS = 100  # a log may open with a few lines that are no events


class StreamDestination:
    """`aim` asks for the definition. It does so for each range, so a new view gets its fields."""

    _ranges: RangeReader
    _fields: Fields

    def __init__(
        self,
        name: str,
        aim: Callable[[], tuple[Fields, ReadOptions]],
        poster: Poster,
        path: str,
        is_told_when: bool,
    ) -> None:
        self.name = name
        self.skipped = 0
        self._aim, self._poster, self._origin = aim, poster, Origin(path)
        self._aimed: tuple[Fields, ReadOptions] | None = None
        self._presence, self._is_from_the_start = Presence(), False
        self._prepared: tuple[Range, list[Rows], int] | None = None
        self._own_time, self._is_told_when = OwnTime(path), is_told_when

    @property
    def _lacks_time(self) -> bool:
        return self._fields.has_window and not (self._fields.stream.time or self._is_told_when)

    @property
    def live_seconds(self) -> float:
        views = self._fields.stream.views.values()
        return live_seconds(view.spec for view in views) if self._lacks_time else math.inf

    def connect(self) -> None:
        if (aimed := self._aim()) != self._aimed:
            fields, self._options = self._aimed = aimed
            self._read_by(fields)

    def _read_by(self, fields: Fields) -> None:
        self._fields, self._prepared = fields, None
        name = self._origin.name
        self._ranges = RangeReader(name, self._options, fields.wanted, note, fields.optional)

    def whole_rows(self, lines: Range) -> int:
        return self._ranges.whole_rows(lines)

    def prepare(self, lines: Range) -> Callable[[str], int] | None:
        self.connect()
        fields, options = self._fields, self._options
        if self._lacks_time and self._own_time.is_in(
            lines, options, fields.wanted, fields.optional
        ):
            self._read_by(fields.with_times((OWN_TIME,)))
        parts, skipped = self._read(lines)
        if not parts:
            self.skipped += skipped
            return None

        def request(key: str) -> int:
            applied = self._poster.post(
                joined(parts), key, self._fields, self._origin, drops_old=True
            )
            self.skipped += skipped + self._poster.tell_of_skipped(self._origin)
            return applied

        return request

    def refuse(self, lines: Range, problem: str) -> None:
        where = f"line {lines.first_line}: the server refuses it ({problem})"
        if not self._options.skip_bad_rows:
            remedy = "--skip-bad-rows goes on without such rows"
            raise FileError(f"{self._origin.name}: {where}; {remedy}")
        self.skipped += 1
        note(f"{self._origin.name}: skipped 1 bad row, {where}")

    def _read(self, lines: Range) -> tuple[list[Rows], int]:
        """Once, however often the request is tried."""
        if self._prepared is None or self._prepared[0] is not lines:
            reader = self._ranges.reader(lines)
            events = events_in(reader, self._fields, self._presence)
            parts = [each for each in events if len(each.numbers)]
            self._is_from_the_start |= lines.first_line == 1
            self._check_fields()
            self._prepared = (lines, parts, reader.skipped)
        return self._prepared[1:]

    def _check_fields(self) -> None:
        name = self._origin.name
        if self._is_from_the_start and self._presence.rows >= _TELLING_ROWS:
            try:
                self._presence.require_some(self._fields)
            except FileError as error:
                raise FileError(f"{name}: {error}") from None
        self._presence.tell_of_missing(
            self._fields, lambda text: note(f"{name}: {text}"), " so far"
        )
