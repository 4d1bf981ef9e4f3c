"""Posts a batch of records as events, in one write with the positions that follow them."""

import re
from collections.abc import Callable, Iterable, Mapping
from contextlib import AbstractContextManager
from typing import Protocol

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.ingest.events import FileFields
from app.cli.ingest.kafka.records import RECORD_TIME, BadRecords, events_of
from app.cli.ingest.kafka.topic import Batch
from app.cli.ingest.stream import StreamSink, body_of
from app.cli.output import note
from app.readers.options import FileError
from app.readers.table import Rows
from sketchcore.client import Move
from sketchcore.client.results import EventsApplied
from sketchcore.errors import CountOverflowError, InputError, TooLargeError

_ARROW = "application/vnd.apache.arrow.stream"
_PLACE = re.compile(r"^(?:row|event|line) \d+[,:] |; with \?on_error=.*", re.DOTALL)
_TELLING_RECORDS = 100  # A field that so many records lack is worth a note.
_MOST_POSITIONS = 32  # in one write, whose URL must pass through proxies
_MOST_NAMED = 10  # records, in one line of the log


class Progress(Protocol):
    store: str  # the server's, as it was when the positions were read

    def moving_to(self, ends: Mapping[int, int]) -> AbstractContextManager[list[Move]]:
        """Gives the changes of position for a write, and takes them as stored unless it raises."""


class Sender:
    def __init__(self, sink: StreamSink, progress: Progress) -> None:
        self._sink, self._progress = sink, progress
        self._seen_fields = FileFields()
        self._is_unmatched = True  # until a record meets --where, or the user is told
        self._time_field: str | None = None

    def check_options(self) -> None:
        """An option that could read no record must not make bad records of them all."""
        self._read(Batch([], {}), BadRecords())

    def send(self, batch: Batch) -> None:
        """Without --skip-bad-rows, this counts the records before a bad one, and then raises."""
        if len(batch.ends) > _MOST_POSITIONS:
            for part in batch.by_partitions(_MOST_POSITIONS):
                self.send(part)
            return
        sink, bad = self._sink, BadRecords()
        try:
            events = self._read(batch, bad)
        except (FileError, TooLargeError) as error:
            self.check_options()  # The stream may have gained a view that they cannot serve.
            return self._send_halves(batch, str(error))
        if bad.groups and not sink.options.skip_bad_rows:
            first = min((row for _, row in bad.groups), key=lambda row: row.number)
            if first.number:
                self.send(Batch.of(batch.records[: first.number]))
            raise _refusal(batch.name_of(first.number), first.problem)
        try:
            reply = self._post(events, batch.ends)
        except (InputError, TooLargeError, CountOverflowError) as error:
            if events is None or "max_memory_bytes" in str(error):  # No record is to blame.
                raise
            return self._send_halves(batch, _PLACE.sub("", str(error)))
        for indexes, row in bad.groups:
            self._tell_of_skipped(batch.name_of, indexes.tolist(), len(indexes), row.problem)
        if events is not None:
            self._tell_of_reply(reply, lambda line: batch.name_of(events.numbers[line - 1]))

    def _send_halves(self, batch: Batch, problem: str) -> None:
        """Narrows a refusal down to one record, which is then a bad one."""
        if middle := len(batch.records) // 2:
            self.send(Batch.of(batch.records[:middle]))
            self.send(Batch(batch.records[middle:], batch.ends))
        elif self._sink.options.skip_bad_rows:
            self._post(None, batch.ends)
            self._tell_of_skipped(batch.name_of, [0], 1, problem)
        else:
            raise _refusal(batch.name_of(0), problem)

    def _read(self, batch: Batch, bad: BadRecords) -> Rows | None:
        sink, fields = self._sink, self._sink.fields
        if sink.lacks_time:
            fields = fields.with_times((RECORD_TIME,))
        self._time_field = fields.time_field
        values, seen_fields = batch.values(), self._seen_fields
        events = events_of(values, batch.milliseconds, sink.options, fields, seen_fields, bad)
        if seen_fields.rows >= _TELLING_RECORDS:
            for text in seen_fields.missing(fields, " so far"):
                note(text)
        self._is_unmatched &= events is None
        if fields.where and self._is_unmatched and seen_fields.rows >= _TELLING_RECORDS:
            note(f"no record so far meets --where {' and '.join(map(str, fields.where)):.200}")
            self._is_unmatched = False
        return events

    def _post(self, events: Rows | None, ends: Mapping[int, int]) -> EventsApplied:
        sink = self._sink
        body = b"" if events is None else body_of(events)
        with self._progress.moving_to(ends) as moves:
            reply = sink.server.send_events(
                sink.name,
                body,
                positions=moves,
                store=self._progress.store,
                on_error="skip" if sink.options.skip_bad_rows else "refuse",
                on_late="skip",
                time_field=self._time_field,
                content_type=_ARROW if body else "application/x-ndjson",
            )
            sink.applied += reply.applied
            sink.filtered += reply.filtered
        return reply

    def _tell_of_reply(self, reply: EventsApplied, name_of: Callable[[int], str]) -> None:
        for each in reply.reasons:
            self._tell_of_skipped(name_of, each.lines, each.count, _PLACE.sub("", each.first))

    def _tell_of_skipped(
        self, name_of: Callable[[int], str], numbers: Iterable[int], count: int, problem: str
    ) -> None:
        self._sink.skipped += count
        first, *others = map(name_of, list(numbers)[:_MOST_NAMED])
        text = f"skipped {first}: {problem}"
        if count > 1:
            places = "; ".join(each.partition(", ")[2] for each in others)
            text += f". Skipped {count - 1:,} more like it: {places}"
        note(text + "; and so on" * (count > _MOST_NAMED))


def _refusal(record: str, problem: str) -> CommandError:
    return CommandError(
        f"{record}: {problem}; --skip-bad-rows goes on without such records", BAD_USAGE
    )
