"""A sink is where rows go: a sketch (sketch.py) or a stream (stream.py). This is their base."""

import math
import re
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from typing import IO, Any

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.ingest.chunks import Chunk, EventChunk, KeyChunk, LineChunk
from app.cli.options import Timing
from app.cli.output import note
from app.cli.remote import CommandClient
from app.readers.cells.times import TimeReader
from app.readers.options import FileError, ReadOptions
from app.readers.picking import Pick
from app.readers.reader import Reader
from app.readers.table import OWN_TIME, Reading, Rows

REMEDY = "--skip-bad-rows goes on without such rows"
_NOTE_SECONDS = 60


@dataclass(frozen=True)
class Arguments:
    """What the command line asks of a sink."""

    name: str
    options: ReadOptions
    pick: Pick
    timing: Timing
    labels: Sequence[str]  # each is NAME=VALUE
    label_columns: Sequence[str]  # each is NAME=COLUMN, and so is each --field
    by: Sequence[str]
    delete: bool
    follow: bool

    @property
    def names_time(self) -> bool:
        return bool(self.timing.time_column) or self.timing.at is not None


class Sink(ABC):
    kind: str  # "sketch" or "stream"
    noun: str  # what it counts, such as "key"
    is_in_order = True  # whether what has gone in is always the start of the input

    # `connect` sets these.
    identity: tuple[object, ...]  # all that a resumed run must have in common with the first
    windows: list[dict[str, Any]]  # of the sketch, or of the stream's views
    lacks_time: bool  # whether there is a window, and nothing names the time of its rows

    def __init__(self, server: CommandClient, arguments: Arguments) -> None:
        self.server, self.arguments, self.name = server, arguments, arguments.name
        self.options, self.is_following = arguments.options, arguments.follow
        self.role = f"{'deletions from ' * arguments.delete}{self.kind} {self.name}"
        self.verb = "were deleted" if arguments.delete else "went in"
        self.applied = self.skipped = 0
        self.filtered = 0  # of the applied events of this run, which a stream's `where` left out
        self.source, self.unit = "", "line"  # the file that is being read, and what its rows are
        self.own_times: dict[str, bool | None] = {}  # by file; None until it has a row
        self.has_skipped = False  # whether a row that was read has been left out of a request
        self._skips, self._firsts = Counter[str](), dict[str, str]()
        self._told_at: dict[str, float] = {}

    @abstractmethod
    def connect(self) -> None:
        """Fits the options to the sink, and finds a wrong token or option before any reading."""

    def refresh(self) -> None:  # noqa: B027
        """Takes up any change in what the sink needs. A follower calls it before each range."""

    @abstractmethod
    def columns(self) -> tuple[Sequence[str], Sequence[str]]:
        """The columns that `read` asks for, and those of them that a file need not have."""

    @abstractmethod
    def read(self, reader: Reader) -> Iterator[LineChunk | KeyChunk | EventChunk]: ...

    @abstractmethod
    def send(self, request: Chunk, key: str) -> None:
        """Send a request, and add to `applied`. A follower's goes in whole or not at all."""

    def start(self, source: str) -> None:
        """This is called before each file, or once for all the files of a follower."""
        self.source = source

    @property
    def may_have_own_time(self) -> bool:
        return self.lacks_time and self.own_times.get(self.source) is None

    @property
    def takes_own_time(self) -> bool:
        return self.lacks_time and bool(self.own_times.get(self.source))

    def look_for_own_time(self, first_rows: IO[bytes]) -> None:
        found = has_own_time(self.source, first_rows, self.options, *self.columns())
        self.own_times[self.source] = found

    @property
    def drops_old(self) -> bool:
        """Whether a row that is too old for the window is left out without being a bad row."""
        return self.is_following or self.lacks_time

    def require_skipping(self, bad_row: str) -> None:
        if not self.options.skip_bad_rows:
            raise CommandError(f"{self.source}: {bad_row}; {REMEDY}", BAD_USAGE)

    def skip(self, cause: str, count: int, first: str) -> None:
        """Record rows that were read but did not go in. They are bad unless the cause is "old"."""
        self.skipped += count
        self.has_skipped = True
        self._skips[cause] += count
        self._firsts.setdefault(cause, first)

    def tell_of_skipped(self) -> None:
        for cause, count in self._skips.items():
            # An old log has the same to say of each range, so a follower says it once a minute.
            if self.is_following and cause in ("old", "window"):
                if time.monotonic() - self._told_at.get(cause, -math.inf) < _NOTE_SECONDS:
                    continue
                self._told_at[cause] = time.monotonic()
            rows = f"{count:,} {'old' if cause == 'old' else 'bad'} row{'s' * (count > 1)}"
            note(f"{self.source}: skipped {rows}; the first is {self._firsts[cause]}")
        self._skips, self._firsts = Counter(), {}


def is_key_reused(error: BaseException) -> bool:
    """Whether the server has taken another request with the same idempotency key."""
    return vars(error).get("code") == "idempotency_key_reused"


# Whether a file's rows have a time of their own, at which they then go into a window.


_EARLIEST = 10**9  # in 2001. A column `time` with smaller numbers holds durations
_DATE_OR_CLOCK = re.compile(r"\d[-/.]\w+[-/.]\d|\d:\d\d")
_SAMPLED_CELLS = 100


class UnclearOwnTimeError(CommandError):
    """The rows have a time, but it takes an option to read it."""

    def __init__(self, problem: str) -> None:
        super().__init__(f"{problem}. Or --at now counts every row as of now", BAD_USAGE)


def has_own_time(
    name: str,
    start: IO[bytes],
    options: ReadOptions,
    wanted: Sequence[str],
    optional: Sequence[str] = (),
) -> bool | None:
    """Judge by the first rows, reading the same columns as the sink. None if there is no row."""
    lenient = replace(options, skip_bad_rows=True, is_excerpt=True)
    reader = Reader(name, lenient, stream=start)
    found: Any = reader.converted([*wanted, OWN_TIME], optional, partial(_judged, name))
    try:
        with closing(found):
            is_timed: bool | None = next(found, None)
    except FileError as error:
        if "give it twice" in str(error):  # several columns are named as times
            raise UnclearOwnTimeError(str(error)) from None
        return False  # any other fault is told when the rows are read
    # The lines in a container's log have their wrapper's time, and stay whole.
    if is_timed and not wanted and reader.format != "lines":
        raise UnclearOwnTimeError(
            f"{name}: its lines have times, but whole lines are counted without them; give --column"
        )
    if is_timed:
        note(f"{name}: each row counts at its own time; --at now counts them all as of now")
    return is_timed


def _judged(name: str, batches: Iterator[Rows], reading: Reading) -> Iterator[bool]:
    reading.takes_gaps = True
    for rows in batches:
        others = [cells for column, cells in rows.columns.items() if column != OWN_TIME]
        if len(rows.numbers) and others and all(each.null_count == len(each) for each in others):
            yield False  # asking for a time has changed the format, as for a stream of whole lines
        elif len(times := rows.columns[OWN_TIME]):
            seconds, faults = TimeReader([OWN_TIME], reading).parsed([times])
            is_timed = bool((seconds >= _EARLIEST).any())
            unclear = next((each for each in faults if each.is_unclear), None)
            cells = times[:_SAMPLED_CELLS].to_pylist()
            if unclear and (is_timed or any(_DATE_OR_CLOCK.search(str(c)) for c in cells)):
                first = int(unclear.where.argmax())
                where = f"{name}: {reading.bad_rows.unit} {rows.numbers[first]}"
                raise UnclearOwnTimeError(f"{where}: {unclear.problem(first)}")
            yield is_timed
        elif len(reading.bad_rows.settle()):
            yield False
