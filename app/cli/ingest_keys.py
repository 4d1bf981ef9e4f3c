"""The keys of files, as what an ingest feeds to a sketch."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from numpy.typing import NDArray

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.ingest_batches import Feed
from app.cli.ingest_own_time import has_own_time
from app.cli.ingest_pipes import is_pipe
from app.cli.ingest_target import Target
from app.cli.ingest_timed import OutsideRows, send_by_time
from app.cli.output import note
from app.cli.peeking import Peekable
from app.records import buckets, cutting
from app.records.bad_rows import BadRowError
from app.records.cutting import Cutter, Part
from app.records.options import FileError, ReadOptions
from app.records.picking import Counted, Pick
from app.records.reader import Reader
from app.records.table import OWN_TIME
from sketchcore.groups.dictionary import Slices
from sketchcore.groups.labels import Labelled
from sketchcore.quantiles.numbers import Numbers


class KeyFeed(Feed[Part]):
    noun = "keys"

    def __init__(self, target: Target, options: ReadOptions, pick: Pick) -> None:
        self._target, self._options = target, options
        self._pick = self._asked = pick
        self.verb, self.is_in_order = target.verb, True
        self._name, self._outside = "", OutsideRows(options, drops_old=False)
        self._has_outside_rows = False

    def start_file(self, source: Peekable, name: str) -> None:
        self._pick = pick = self._asked
        if self._target.lacks_time and (pick.keys or not is_pipe(source.path)):
            with source.peeking() as start:
                if has_own_time(name, start, self._options, pick.columns()):
                    self._pick = replace(pick, time=(OWN_TIME,))
        self.is_in_order &= not self._pick.time  # buckets go out of the file's order
        self._name, self._outside = name, OutsideRows(self._options, drops_old=not pick.time)

    def cutter(self) -> Cutter:
        return Cutter(buckets.STRETCH_ROWS, buckets.STRETCH_BYTES) if self._pick.time else Cutter()

    def parts(self, reader: Reader) -> Iterator[Part]:
        for part in reader.parts(self._pick):
            self._outside.unit = reader.bad_rows.unit
            yield part

    def size_of(self, piece: Part) -> int:
        return cutting.size_of(piece)

    def contents(self, piece: Part) -> dict[str, bytes]:
        if isinstance(piece, bytes):
            return {"lines": piece}
        batch = piece.batch
        rows = batch.rows if isinstance(batch, Labelled) else batch
        texts = dict(batch.labels) if isinstance(batch, Labelled) else {}
        numbers: dict[str, NDArray[Any] | None] = {"weights": rows.weights, "times": piece.seconds}
        if isinstance(rows, Numbers):
            numbers["values"] = rows.values
        else:
            texts[""] = Slices(rows.data, rows.spans)
        numbers |= {f"lengths of {name}": each.lengths() for name, each in texts.items()}
        found = {name: each.tobytes() for name, each in numbers.items() if each is not None}
        return found | {f"text of {name}": each.joined() for name, each in texts.items()}

    def send(self, piece: Part, key: str) -> Iterator[int]:
        if not (isinstance(piece, Counted) and self._pick.time):
            yield self._target.send(cutting.batch_of(piece), key)
            return
        try:
            yield from send_by_time(self._target, piece, key, self._outside)
        except BadRowError as error:
            raise CommandError(f"{self._name}: {error}", BAD_USAGE) from None

    def end_file(self) -> int:
        self._outside.tell(self._name, note, note)
        self._has_outside_rows |= self._outside.count > 0
        return self._outside.count

    def finish(self, applied: int) -> None:
        if self._has_outside_rows and not applied:
            raise FileError("no row is in the window")
