"""What a sketch and a stream have in common, as the place where rows go."""

import math
import time
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.ingest.chunks import Chunk, Events, Keys, Lines
from app.cli.ingest.own_time import has_own_time
from app.cli.options import Timing
from app.cli.output import note
from app.cli.remote import Server
from app.readers.options import ReadOptions
from app.readers.picking import Pick
from app.readers.reader import Reader

REMEDY = "--skip-bad-rows goes on without such rows"
_NOTE_SECONDS = 60


@dataclass(frozen=True)
class Arguments:
    """What the command line asks of a target."""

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


class Target(ABC):
    kind: str  # "sketch" or "stream"
    noun: str  # what it counts, such as "key"
    is_in_order = True  # whether what has gone in is always the start of the input

    # `connect` sets these.
    identity: tuple[object, ...]  # all that a resumed run must have in common with the first
    windows: list[dict[str, Any]]  # of the sketch, or of the stream's views
    lacks_time: bool  # whether there is a window, and nothing names the time of its rows

    def __init__(self, server: Server, arguments: Arguments) -> None:
        self.server, self.arguments, self.name = server, arguments, arguments.name
        self.options, self.is_following = arguments.options, arguments.follow
        self.role = f"{'deletions from ' * arguments.delete}{self.kind} {self.name}"
        self.verb = "were deleted" if arguments.delete else "went in"
        self.applied = self.skipped = 0
        self.source, self.unit = "", "line"  # the file that is being read, and what its rows are
        self.own_times: dict[str, bool | None] = {}  # whether each file has one, once it has a row
        self.has_skipped = False  # whether a row that was read has been left out of a request
        self._skips, self._firsts = Counter[str](), dict[str, str]()
        self._told_at: dict[str, float] = {}

    @abstractmethod
    def connect(self) -> None:
        """Fits the options to the target, and finds a wrong token or option before any reading."""

    def refresh(self) -> None:  # noqa: B027
        """Takes up any change in what the target needs. A follower calls it before each range."""

    @abstractmethod
    def columns(self) -> tuple[Sequence[str], Sequence[str]]:
        """Those that `read` asks for, and those of them that a file need not have."""

    @abstractmethod
    def read(self, reader: Reader) -> Iterator[Lines | Keys | Events]: ...

    @abstractmethod
    def send(self, request: Chunk, key: str) -> None:
        """Adds to `applied`. A follower's request goes in whole or not at all."""

    def start(self, source: str) -> None:
        """Before each file, or once for all the files of a follower."""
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
        """Whether a row that the window has passed is left out, and is no bad row."""
        return self.is_following or self.lacks_time

    def require_skipping(self, bad_row: str) -> None:
        if not self.options.skip_bad_rows:
            raise CommandError(f"{self.source}: {bad_row}; {REMEDY}", BAD_USAGE)

    def skip(self, cause: str, count: int, first: str) -> None:
        """For rows that were read, and did not go in. The cause "old" makes none a bad row."""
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
