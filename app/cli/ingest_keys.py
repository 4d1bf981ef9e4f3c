"""The keys of files, as what an ingest feeds to a sketch."""

from collections.abc import Iterator

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.ingest_batches import Feed
from app.cli.ingest_target import Target
from app.cli.ingest_timed import outside_rows, send_by_time, skipped_outside
from app.cli.output import note
from app.records import buckets, cutting
from app.records.bad_rows import BadRowError
from app.records.cutting import Cutter, Part
from app.records.options import FileError, ReadOptions
from app.records.picking import Counted, Pick
from app.records.reader import Reader


class KeyFeed(Feed[Part]):
    noun, other_causes = "keys", "an earlier release cut it elsewhere"

    def __init__(self, target: Target, options: ReadOptions, pick: Pick) -> None:
        self._target, self._options, self._pick = target, options, pick
        self.verb = target.verb
        self.is_in_order = not pick.time  # buckets go out of the file's order
        self._name, self._outside = "", outside_rows(options)
        self._has_outside_rows = False

    def cutter(self) -> Cutter:
        return Cutter(buckets.STRETCH_ROWS, buckets.STRETCH_BYTES) if self._pick.time else Cutter()

    def parts(self, reader: Reader, name: str) -> Iterator[Part]:
        self._name, self._outside = name, outside_rows(self._options)
        for part in reader.parts(self._pick):
            self._outside.unit = reader.bad_rows.unit
            yield part

    def size_of(self, piece: Part) -> int:
        return cutting.size_of(piece)

    def checksum(self, piece: Part, before: int) -> int:
        return cutting.checksum(piece, before)

    def send(self, piece: Part, key: str) -> Iterator[int]:
        if not (isinstance(piece, Counted) and self._pick.time):
            yield self._target.send(cutting.batch_of(piece), key)
            return
        try:
            yield from send_by_time(self._target, piece, key, self._outside)
        except BadRowError as error:
            raise CommandError(f"{self._name}: {error}", BAD_USAGE) from None

    def end_file(self) -> int:
        if self._outside.skipped:
            note(f"{self._name}: {skipped_outside(self._outside)}")
            self._has_outside_rows = True
        return self._outside.skipped.total()

    def finish(self, applied: int) -> None:
        if self._has_outside_rows and not applied:
            raise FileError("no row is in the window")
