"""`sketchd ingest` of files and pipes, in requests that a resumed run repeats."""

import time
from contextlib import nullcontext
from dataclasses import replace

from app.cli.failure import BAD_USAGE, CommandError, explain
from app.cli.ingest_pipes import Stop, is_pipe, piped, stopping
from app.cli.ingest_runs import Reached, Run
from app.cli.ingest_target import Target
from app.cli.ingest_timed import outside_rows, send_by_time, skipped_outside
from app.cli.output import note
from app.cli.reading import reading
from app.records import buckets
from app.records.bad_rows import BadRowError
from app.records.cutting import Cutter, Part, batch_of, checksum, size_of
from app.records.options import FileError, ReadOptions
from app.records.picking import Counted, Pick

_HOLD_SECONDS = 0.3  # how long the keys of a pipe wait for company
_DIFFERS = (
    "the input differs from what that run sent, or an earlier release cut it elsewhere, so "
    "--resume cannot go on; nothing was counted twice"
)


def send_files(
    target: Target, paths: list[str], options: ReadOptions, pick: Pick, run: Run
) -> tuple[int, int]:
    """Returns how many keys went in, and how many rows were skipped."""
    sender = _Sender(target, options, pick, run)
    try:
        with stopping() as stop:
            for index, path in enumerate(paths):
                sender.send_file(index, path, stop)
            sender.finish()
    except (Exception, KeyboardInterrupt) as error:
        if vars(error).get("code") == "idempotency_key_reused" or isinstance(error, _DiffersError):
            raise CommandError(_DIFFERS, BAD_USAGE) from None
        if (failure := explain(error)) is None:
            raise
        raise CommandError(f"{failure}. {sender.account(error)}", failure.exit_code) from None
    return sender.applied, sender.skipped


class _DiffersError(Exception):
    pass


class _Sender:
    def __init__(self, target: Target, options: ReadOptions, pick: Pick, run: Run) -> None:
        self._target, self._options, self._pick, self._run = target, options, pick, run
        self._start = run.reached or Reached()
        self._reached = Reached(self._start.applied)
        self._cutter = Cutter()
        self._outside = outside_rows(options)
        self._name = ""
        self._index = self._number = 0
        self._held_since = 0.0
        self._has_outside_rows = False
        self.applied, self.skipped = self._start.applied, 0

    def send_file(self, index: int, path: str, stop: Stop) -> None:
        limits = (buckets.STRETCH_ROWS, buckets.STRETCH_BYTES) if self._pick.time else ()
        self._cutter, self._index, self._number = Cutter(*limits), index, 0
        self._outside = outside_rows(self._options)
        self._name = "standard input" if path == "-" else path
        is_live = is_pipe(path) and not self._run.is_resumed
        with (
            piped(path, stop, self._send_if_due) if is_live else nullcontext() as stream,
            reading(path, self._options, stream=stream) as reader,
        ):
            try:
                for part in reader.parts(self._pick):
                    self._outside.unit = reader.bad_rows.unit
                    self._add(part)
            except (KeyboardInterrupt, FileError):
                if is_live and not self._reached.next_size:  # a pipe cannot be read again
                    self._send_rest()
                raise
            self._send_rest()
        self.skipped += reader.skipped
        if self._outside.skipped:
            self.skipped += self._outside.skipped.total()
            note(f"{self._name}: {skipped_outside(self._outside)}")
            self._has_outside_rows = True
        if stop.is_asked:
            raise KeyboardInterrupt

    def finish(self) -> None:
        self._require_caught_up()
        if self._has_outside_rows and not self.applied:
            raise FileError("no row is in the window")

    def _require_caught_up(self) -> None:
        if self._reached.size < self._start.size + self._start.next_size:
            raise _DiffersError

    def account(self, error: BaseException) -> str:
        applied, verb = self.applied + getattr(error, "applied", 0), self._target.verb
        is_unknown = getattr(error, "outcome_unknown", False)
        if not applied and not is_unknown:
            return f"No keys {verb}."
        rest = "perhaps the next batch" if is_unknown else "no others"
        first = "" if self._pick.time else "The first "  # buckets go out of the file's order
        return (
            f"{first}{applied:,} keys {verb}, and {rest}. To finish, repeat the command "
            f"within 24 hours with --resume {self._run.id_at(self._reached)}"
        )

    def _add(self, part: Part) -> None:
        cutter, start, reached = self._cutter, self._start, self._reached
        if not cutter.takes(part):
            self._send_rest()
        if not cutter.size:
            self._held_since = time.monotonic()
        cutter.add(part)
        # What a stopped run sent of a pipe is passed over, and its last piece is cut as it was.
        if size := min(start.size - reached.size, cutter.size) if reached.size < start.size else 0:
            self._pass(cutter.take(size))
            if reached.size == start.size and reached.checksum != start.checksum:
                raise _DiffersError
        if reached.size == start.size and start.next_size:
            if cutter.size < start.next_size:
                return
            self._send(cutter.take(start.next_size))
        for piece in cutter.full_pieces():
            self._send(piece)

    def _send_if_due(self) -> None:
        if time.monotonic() - self._held_since > _HOLD_SECONDS:
            self._send_rest()

    def _send_rest(self) -> None:
        if self._cutter.size:
            self._require_caught_up()
            self._send(self._cutter.take(self._cutter.size))

    def _send(self, piece: Part) -> None:
        """A key depends on where its piece starts, so the server refuses one that is cut anew."""
        run, reached = self._run, self._reached
        key = f"{run.name}.{reached.size if run.reached else f'{self._index}.{self._number}'}"
        reached.next_size = size_of(piece)
        if isinstance(piece, Counted) and self._pick.time:
            try:
                for keys in send_by_time(self._target, piece, key, self._outside):
                    self.applied += keys
            except BadRowError as error:
                raise CommandError(f"{self._name}: {error}", BAD_USAGE) from None
        else:
            self.applied += self._target.send(batch_of(piece), key)
        self._number += 1
        self._held_since = time.monotonic()
        self._pass(piece)

    def _pass(self, piece: Part) -> None:
        reached = self._reached
        crc = checksum(piece, reached.checksum) if self._run.reached else 0
        after = replace(reached, size=reached.size + size_of(piece), checksum=crc, next_size=0)
        vars(reached).update(vars(after), applied=self.applied)  # in one step, for an interrupt
