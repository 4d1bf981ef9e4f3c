"""`sketchd ingest` of files and pipes, in requests that a resumed run repeats."""

import time
import zlib
from collections.abc import Iterator
from contextlib import closing, nullcontext
from dataclasses import replace
from typing import Generic, Protocol, TypeVar

from app.cli.failure import BAD_USAGE, CommandError, explain
from app.cli.ingest_pipes import Stop, is_pipe, piped, stopping
from app.cli.peeking import Peekable
from app.cli.reading import reading
from app.cli.resume import Reached, Run
from app.records.options import FileError, ReadOptions
from app.records.reader import Reader

P = TypeVar("P")

_HOLD_SECONDS = 0.3  # how long the keys of a pipe wait for company
DIFFERS = (
    "the input differs from what that run sent, or is read by other options or views, so "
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

    def start_file(self, source: Peekable, name: str) -> None: ...
    def cutter(self) -> Cutter[P]: ...
    def parts(self, reader: Reader) -> Iterator[P]: ...
    def size_of(self, piece: P) -> int: ...

    def contents(self, piece: P) -> dict[str, bytes]:
        """By column. Joined over all pieces, each is the same wherever the pieces were cut."""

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
            for path in paths:
                sender.send_file(path, stop)
            sender.finish()
    except (Exception, KeyboardInterrupt) as error:
        if vars(error).get("code") == "idempotency_key_reused" or isinstance(error, _DiffersError):
            raise CommandError(DIFFERS, BAD_USAGE) from None
        if (failure := explain(error)) is None:
            raise
        raise CommandError(f"{failure}. {sender.account(error)}", failure.exit_code) from None
    return sender.applied, sender.skipped


class _DiffersError(Exception):
    pass


class _Sender(Generic[P]):
    def __init__(self, feed: Feed[P], options: ReadOptions, run: Run) -> None:
        self._feed, self._options, self._run = feed, options, run
        self._start = run.start
        self._reached = Reached(self._start.applied)
        self._checksums: dict[str, int] = {}
        self._cutter = feed.cutter()
        self._held_since, self._is_live = 0.0, False
        self.applied, self.skipped = self._start.applied, 0

    def send_file(self, path: str, stop: Stop) -> None:
        name = "standard input" if path == "-" else path
        # A resumed run never cuts by the clock, so that a repeat of it sends the same requests.
        self._is_live = is_pipe(path) and not self._run.is_resumed
        with (
            piped(path, stop, self._send_if_due) if self._is_live else nullcontext() as stream,
            closing(Peekable(path, stream)) as source,
        ):
            self._feed.start_file(source, name)
            self._cutter = self._feed.cutter()
            with reading(path, self._options, stream=source.stream) as reader:
                self._send_parts(reader)
        self.skipped += reader.skipped + self._feed.end_file()
        if stop.is_asked:
            raise KeyboardInterrupt

    def _send_parts(self, reader: Reader) -> None:
        try:
            for part in self._feed.parts(reader):
                self._add(part)
        except (KeyboardInterrupt, FileError):
            if self._is_live and not self._reached.next_size:  # a pipe cannot be read again
                self._send_rest()
            raise
        self._send_rest()

    def finish(self) -> None:
        if self._is_behind:
            raise _DiffersError
        self._feed.finish(self.applied)

    @property
    def _is_behind(self) -> bool:
        """Whether the run that is resumed came further than this one has."""
        return self._reached.size < self._start.size + self._start.next_size

    def account(self, error: BaseException) -> str:
        reached, applied = self._reached, self.applied + getattr(error, "applied", 0)
        is_interrupted = isinstance(error, KeyboardInterrupt) and reached.next_size > 0
        is_unknown = getattr(error, "outcome_unknown", is_interrupted)
        # The user may mend a piece that was refused. If part of it went in, its keys guard that.
        is_mendable = getattr(error, "status", None) in (413, 422) and not self._is_live
        if self._is_behind:
            reached, is_unknown = self._start, self._start.next_size > 0
        elif not is_unknown and (applied == reached.applied or is_mendable):
            reached = replace(reached, next_size=0, next_checksum=0)
        went_in = f"{self._feed.noun} {self._feed.verb}"
        if not applied and not is_unknown:
            return f"No {went_in}."
        rest = "perhaps the next batch" if is_unknown else "no others"
        first = "The first " if self._feed.is_in_order else ""
        return f"{first}{applied:,} {went_in}, and {rest}. {self._run.how_to_finish(reached)}"

    def _add(self, part: P) -> None:
        cutter, start = self._cutter, self._start
        if not cutter.takes(part):
            self._send_rest()
        if not cutter.size:
            self._held_since = time.monotonic()
        cutter.add(part)
        # What a stopped run sent is passed over, and its last piece is cut as it was.
        if (size := min(start.size - self._reached.size, cutter.size)) > 0:
            checksum = self._checksum_with(cutter.take(size))
            self._reached = Reached(self.applied, self._reached.size + size, checksum)
            if self._reached.size == start.size and checksum != start.checksum:
                raise _DiffersError
        if self._reached.size == start.size and start.next_size:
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
            if self._is_behind:
                raise _DiffersError
            self._send(self._cutter.take(self._cutter.size))

    def _send(self, piece: P) -> None:
        """A key depends on where its piece starts, so the server refuses one that is cut anew."""
        before = self._reached
        size, checksum = self._feed.size_of(piece), self._checksum_with(piece)
        if self._is_behind and checksum != self._start.next_checksum:
            raise _DiffersError
        self._run.before_request()
        self._reached = replace(before, next_size=size, next_checksum=checksum)
        for applied in self._feed.send(piece, f"{self._run.name}.{before.size}"):
            self.applied += applied
        self._reached = Reached(self.applied, before.size + size, checksum)
        self._held_since = time.monotonic()

    def _checksum_with(self, piece: P) -> int:
        """Of all the input up to the end of this piece, which is the next."""
        for column, data in self._feed.contents(piece).items():
            self._checksums[column] = zlib.crc32(data, self._checksums.get(column, 0))
        return zlib.crc32(ascii(self._checksums).encode())
