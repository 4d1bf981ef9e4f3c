"""`sketchd ingest` of files and pipes, in requests that a resumed run repeats."""

import time
from collections.abc import Iterator
from contextlib import nullcontext
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

from app.cli.failure import BAD_USAGE, CommandError, explain
from app.cli.ingest_pipes import Stop, is_pipe, piped, stopping
from app.cli.ingest_runs import Reached, Run
from app.cli.reading import reading
from app.records.options import FileError, ReadOptions
from app.records.reader import Reader

P = TypeVar("P")

_HOLD_SECONDS = 0.3  # how long the keys of a pipe wait for company
_DIFFERS = (
    "the input differs from what that run sent, or {}, so "
    "--resume cannot go on; nothing was counted twice"
)


class Cutter(Protocol[P]):
    """Holds the parts of one file until they fill a piece."""

    @property
    def size(self) -> int: ...
    def takes(self, part: P) -> bool: ...
    def add(self, part: P) -> None: ...
    def full_pieces(self) -> Iterator[P]: ...
    def take(self, size: int) -> P: ...


class Feed(Protocol[P]):
    """What is read from the files, and where it goes: keys to a sketch, or events to a stream."""

    noun: str
    verb: str
    is_in_order: bool  # whether what has gone in is always the start of the input
    other_causes: str  # of a resumed run's requests differing from the first's

    def cutter(self) -> Cutter[P]: ...
    def parts(self, reader: Reader, name: str) -> Iterator[P]: ...
    def size_of(self, piece: P) -> int: ...
    def checksum(self, piece: P, before: int) -> int: ...

    def send(self, piece: P, key: str) -> Iterator[int]:
        """Yields how many each request took."""

    def end_file(self) -> int:
        """Tells of the rows that were skipped after reading, and returns how many."""

    def finish(self, applied: int) -> None: ...


def send_all(feed: Feed[P], paths: list[str], options: ReadOptions, run: Run) -> tuple[int, int]:
    """Returns how many went in, and how many rows were skipped."""
    sender = _Sender(feed, options, run)
    try:
        with stopping() as stop:
            for index, path in enumerate(paths):
                sender.send_file(index, path, stop)
            sender.finish()
    except (Exception, KeyboardInterrupt) as error:
        if vars(error).get("code") == "idempotency_key_reused" or isinstance(error, _DiffersError):
            raise CommandError(_DIFFERS.format(feed.other_causes), BAD_USAGE) from None
        if (failure := explain(error)) is None:
            raise
        raise CommandError(f"{failure}. {sender.account(error)}", failure.exit_code) from None
    return sender.applied, sender.skipped


class _DiffersError(Exception):
    pass


class _Sender(Generic[P]):
    def __init__(self, feed: Feed[P], options: ReadOptions, run: Run) -> None:
        self._feed, self._options, self._run = feed, options, run
        self._start = run.reached or Reached()
        self._reached = Reached(self._start.applied)
        self._cutter = feed.cutter()
        self._index = self._number = 0
        self._held_since = 0.0
        self.applied, self.skipped = self._start.applied, 0

    def send_file(self, index: int, path: str, stop: Stop) -> None:
        self._cutter, self._index, self._number = self._feed.cutter(), index, 0
        name = "standard input" if path == "-" else path
        is_live = is_pipe(path) and not self._run.is_resumed
        with (
            piped(path, stop, self._send_if_due) if is_live else nullcontext() as stream,
            reading(path, self._options, stream=stream) as reader,
        ):
            try:
                for part in self._feed.parts(reader, name):
                    self._add(part)
            except (KeyboardInterrupt, FileError):
                if is_live and not self._reached.next_size:  # a pipe cannot be read again
                    self._send_rest()
                raise
            self._send_rest()
        self.skipped += reader.skipped + self._feed.end_file()
        if stop.is_asked:
            raise KeyboardInterrupt

    def finish(self) -> None:
        self._require_caught_up()
        self._feed.finish(self.applied)

    def _require_caught_up(self) -> None:
        if self._reached.size < self._start.size + self._start.next_size:
            raise _DiffersError

    def account(self, error: BaseException) -> str:
        applied = self.applied + getattr(error, "applied", 0)
        went_in = f"{self._feed.noun} {self._feed.verb}"
        is_unknown = getattr(error, "outcome_unknown", False)
        if not applied and not is_unknown:
            return f"No {went_in}."
        rest = "perhaps the next batch" if is_unknown else "no others"
        first = "The first " if self._feed.is_in_order else ""
        return (
            f"{first}{applied:,} {went_in}, and {rest}. To finish, repeat the command "
            f"within 24 hours with --resume {self._run.id_at(self._reached)}"
        )

    def _add(self, part: P) -> None:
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

    def _send(self, piece: P) -> None:
        """A key depends on where its piece starts, so the server refuses one that is cut anew."""
        run, reached = self._run, self._reached
        key = f"{run.name}.{reached.size if run.reached else f'{self._index}.{self._number}'}"
        reached.next_size = self._feed.size_of(piece)
        for applied in self._feed.send(piece, key):
            self.applied += applied
        self._number += 1
        self._held_since = time.monotonic()
        self._pass(piece)

    def _pass(self, piece: P) -> None:
        reached = self._reached
        crc = self._feed.checksum(piece, reached.checksum) if self._run.reached else 0
        size = reached.size + self._feed.size_of(piece)
        after = replace(reached, size=size, checksum=crc, next_size=0)
        vars(reached).update(vars(after), applied=self.applied)  # in one step, for an interrupt
