"""A sketch as the destination of a follower: each range is one `POST /v1/batch`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from app.cli.ingest_follow_times import OwnTime, live_seconds, seldom_note
from app.cli.ingest_target import Target, labelled
from app.cli.ingest_timed import OutsideRows, window_now, within_window
from app.cli.output import note
from app.records.bad_rows import BadRowError
from app.records.cutting import batch_of, joined
from app.records.following.files import Range
from app.records.following.ranges import RangeReader
from app.records.options import FileError, ReadOptions
from app.records.picking import Counted, Pick
from app.records.table import OWN_TIME
from sketchcore import InputError
from sketchcore.client.batches import key_fields, label_fields
from sketchcore.groups.labels import Labelled
from sketchcore.keys import Batch
from sketchcore.quantiles.numbers import Numbers
from sketchcore.windows.times import Span


class SketchDestination:
    _target: Target
    _pick: Pick
    _ranges: RangeReader

    def __init__(
        self, name: str, aim: Callable[[], tuple[Target, Pick]], path: str, options: ReadOptions
    ) -> None:
        self.name = name
        self.skipped = 0
        self._aim, self._path, self._options = aim, path, options
        self._prepared: tuple[Range, list[bytes | Counted], int] | None = None
        self._own_time, self._tell_of_old = OwnTime(path), seldom_note()

    @property
    def live_seconds(self) -> float:
        is_as_of_now = self._target.lacks_time and not self._pick.time
        return live_seconds([self._target.sketch.spec]) if is_as_of_now else math.inf

    def connect(self) -> None:
        self._target, pick = self._aim()
        self._read_by(pick)

    def _read_by(self, pick: Pick) -> None:
        self._pick = pick
        self._ranges = RangeReader(self._path, self._options, pick.columns(), note)

    def whole_rows(self, lines: Range) -> int:
        return self._ranges.whole_rows(lines)

    def prepare(self, lines: Range) -> Callable[[str], int] | None:
        pick = self._pick
        may_have_time = self._target.lacks_time and not pick.time
        if may_have_time and self._own_time.is_in(lines, self._options, pick.columns()):
            self._read_by(replace(pick, time=(OWN_TIME,)))
        parts, skipped = self._read(lines)
        span = None
        if self._pick.time and parts:
            span = window_now(self._target)
            writes, outside = self._writes_by_time(parts, span)
            skipped += outside
        else:
            writes = [self._write(batch_of(part), None) for part in parts]
        if not (writes := [each for each in writes if each]):
            self.skipped += skipped
            return None

        def request(key: str) -> int:
            try:
                applied = sum(self._target.server.batch(writes, idempotency_key=key))
            except InputError as error:
                is_reused = vars(error).get("code") == "idempotency_key_reused"
                if is_reused or span is None or window_now(self._target) == span:
                    raise
                again = self.prepare(lines)  # the window has just moved on
                return again(key) if again else 0
            self.skipped += skipped
            return applied

        return request

    def refuse(self, lines: Range, problem: str) -> None:
        where = f"line {lines.first_line}: the server refuses it ({problem})"
        if not self._options.skip_bad_rows:
            raise FileError(f"{self._path}: {where}; --skip-bad-rows goes on without such rows")
        self.skipped += 1
        note(f"{self._path}: skipped 1 bad row, {where}")

    def _read(self, lines: Range) -> tuple[list[bytes | Counted], int]:
        """Once, however often the request is tried."""
        if self._prepared is None or self._prepared[0] is not lines:
            reader = self._ranges.reader(lines)
            self._prepared = (lines, list(reader.parts(self._pick)), reader.skipped)
        return self._prepared[1:]

    def _writes_by_time(self, parts: list[Any], span: Span) -> tuple[list[dict[str, Any]], int]:
        outside = OutsideRows(self._options, drops_old=True)
        try:
            groups = within_window(self._target, joined(parts), span, outside)
        except BadRowError as error:
            raise FileError(f"{self._path}: {error}") from None
        outside.tell(self._path, note, self._tell_of_old)
        writes = [self._write(rows.batch, start) for start, rows in groups.items()]
        return writes, outside.count

    def _write(self, batch: Batch, start: int | None) -> dict[str, Any]:
        if not len(batch):
            return {}
        batch = labelled(batch, self._target.labels)
        rows = batch.rows if isinstance(batch, Labelled) else batch
        write: dict[str, Any] = {"name": self._target.sketch.name}
        write |= {"values": rows} if isinstance(rows, Numbers) else key_fields(rows)
        write |= label_fields(batch) if isinstance(batch, Labelled) else {}
        write |= {"delete": True} if self._target.delete else {}
        at = self._target.time_of(batch, start)
        return write | ({} if at is None else {"at": at})
