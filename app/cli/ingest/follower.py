"""A growing log as a source, with its progress in a state file.

Each range of lines is one request, which is all or nothing. The lines and an idempotency key are
saved before they are sent. After any stop they are sent again under that key, and the server knows
if it has them.
"""

import io
import math
import time
from collections.abc import Callable, Iterator
from contextlib import closing, suppress
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.ingest.chunks import Chunk, Cutter
from app.cli.ingest.own_time import UnclearOwnTimeError
from app.cli.ingest.pipeline import Pipeline, Stop
from app.cli.ingest.target import Target, is_key_reused
from app.cli.output import note
from app.cli.resume import KEY_SECONDS
from app.readers.following import state as states
from app.readers.following.files import Range
from app.readers.following.log import POLL_SECONDS, Log
from app.readers.following.ranges import RangeReader
from app.readers.following.state import Pending, State
from sketchcore.client import UnavailableError
from sketchcore.errors import SketchError, TooLargeError
from sketchcore.windows.times import to_text

_LAST_SECONDS = 1.0  # how long a follower that is told to stop goes on catching up
_RETRY_SECONDS = 0.5
_LIVE_SECONDS = 300  # time enough for a restart of the follower or the server
_FEWEST_LIVE_SECONDS = 5


def follow_log(names: list[str], target: Target, state_path: Path | None) -> None:
    """Runs until SIGINT or SIGTERM."""
    shown = names[0] + f" and {len(names) - 1:,} more" * (len(names) > 1)
    target.start(shown)
    with states.claimed(names, target.role, target.server.url, state_path, note) as (state, place):
        start = "where it left off" if state.progress else "its first line"
        follower = _Follower(names, target, state, place)
        with (
            closing(follower.log),
            follower.pipeline.running() as stop,
            suppress(KeyboardInterrupt),
        ):
            follower.connect(stop)
            note(f"following {shown} from {start}; the place is kept in {place}")
            follower.run()
    if state.pending:
        note("the latest lines are not confirmed; the next run sees that they count once")
    if target.skipped:
        note(f"left out {target.skipped:,} row{'s' * (target.skipped > 1)} in all")


class _Follower:
    def __init__(self, names: list[str], target: Target, state: State, place: Path) -> None:
        self._target, self._state, self._place = target, state, place
        self._range_reader = lru_cache(4)(RangeReader)
        self.pipeline = Pipeline(target, self)
        self.log = Log(names, note, state.progress, self._whole_rows)

    def connect(self, stop: Stop) -> None:
        self._stop, stop.is_patient = stop, True
        self._patiently(self._target.connect)

    def run(self) -> None:
        state, deadline = self._state, None
        looked_at = saved_at = time.time()
        while deadline is None or time.monotonic() < deadline:
            if self._stop.is_asked and deadline is None:
                deadline = time.monotonic() + _LAST_SECONDS
            if state.pending:
                state.pending[:1] = self._feed(state.pending[0])
                self._save()
            elif lines := self.log.take():
                state.pending.append(Pending(lines))
            else:
                # Saved now and then, so that a restart can tell a quiet log from a long absence.
                state.caught_up_at = looked_at
                is_due = deadline or looked_at - saved_at > self._live_seconds / 5
                if is_due or self.log.progress() != state.progress:
                    self._save()
                    saved_at = looked_at
                if deadline is not None:
                    return
                time.sleep(POLL_SECONDS)
                looked_at = time.time()

    def _feed(self, pending: Pending) -> list[Pending]:
        """Returns the two halves of these lines, if they are too large for the server."""
        target, lines = self._target, pending.lines
        if self._is_set_aside(pending):
            return []
        target.source = lines.file or target.source
        self._patiently(target.refresh)
        if target.may_have_own_time:
            try:
                target.look_for_own_time(io.BytesIO(lines.opening + lines.text))
            except UnclearOwnTimeError as error:  # new lines need no time
                target.own_times[target.source] = False
                note(f"only new lines can be counted, since {error}")
        try:
            self.pipeline.feed(self._ranges(lines).reader(lines))
        except TooLargeError as error:
            if pending.sent_at is not None:  # an earlier try may have had a higher limit
                raise
            return self._halves(lines, str(error))
        return []

    def _ranges(self, lines: Range) -> RangeReader:
        """For the columns that the target wants of these lines' file."""
        target = self._target
        target.source = lines.file or target.source
        wanted, optional = map(tuple, target.columns())
        return self._range_reader(self._state.log, target.options, wanted, note, optional)

    def _whole_rows(self, lines: Range) -> int:
        return self._ranges(lines).whole_rows(lines)

    def _halves(self, lines: Range, problem: str) -> list[Pending]:
        """One row that is too large is a bad row."""
        text = lines.text
        middle = text.rfind(b"\n", 0, len(text) // 2) + 1
        end = middle or text.find(b"\n") + 1
        while 0 < end < len(text):
            if cut := self._whole_rows(replace(lines, text=text[:end])):
                return [Pending(half) for half in lines.split(cut)]
            end = text.find(b"\n", end) + 1
        bad_row = f"line {lines.first_line}: the server refuses it ({problem})"
        self._target.require_skipping(bad_row)
        self._target.skip("too_large", 1, bad_row)
        self._target.tell_of_skipped()
        return []

    def cut(self, cutter: Cutter) -> Iterator[Chunk]:
        """A range has one key, so its rows are not cut."""
        return iter(())

    def record(self, request: Chunk, send: Callable[[str], None]) -> None:
        self._patiently(lambda: self._try(self._state.pending[0], send))

    def account(self, error: BaseException, problem: str) -> str:
        if not self._place.exists():
            return problem
        return f"{problem}. {self._target.applied:,} went in; the next run goes on from there"

    def _try(self, pending: Pending, send: Callable[[str], None]) -> None:
        if self._is_set_aside(pending):
            return
        self._refuse_a_backlog(pending.lines)
        sent_before = pending.sent_at
        pending.sent_at = sent_before or time.time()
        self._save()
        try:
            send(pending.key)
        except (SketchError, CommandError) as error:
            # No other lines ever had this key: they went in, under other options or a window
            # that has moved since.
            if is_key_reused(error):
                return
            # A key's size is checked alike at each try.
            is_never_taken = isinstance(error, TooLargeError) and "max_key_bytes" in str(error)
            if is_never_taken or not getattr(error, "outcome_unknown", False):
                pending.sent_at = None if is_never_taken else sent_before
                self._save()
            raise

    def _save(self) -> None:
        self._state.progress = self.log.progress()
        states.save(self._place, self._state)

    @property
    def _live_seconds(self) -> float:
        """How old a line may be. That is limited only where a window counts it as of now."""
        if self._target.takes_own_time or not self._target.lacks_time:
            return math.inf
        steps = [(each["bucket_seconds"], each["buckets"]) for each in self._target.windows]
        limit = min(min(max(step, _LIVE_SECONDS), step * buckets) for step, buckets in steps)
        return float(max(limit, _FEWEST_LIVE_SECONDS))

    def _refuse_a_backlog(self, lines: Range) -> None:
        since = self._state.caught_up_at
        if time.time() - since > self._live_seconds:
            age = f"may be as old as {to_text(since)}" if since else "are from before the first run"
            raise CommandError(
                f"{self._target.source}: the lines from line {lines.first_line:,} on {age}, and "
                "have no time that places them in the window. Give --time-column, or --at now to "
                "count them as of now",
                BAD_USAGE,
            )

    def _is_set_aside(self, pending: Pending) -> bool:
        """Lines are copied to a file and not sent, once the server may have forgotten their key."""
        if pending.sent_at is None or time.time() - pending.sent_at <= KEY_SECONDS:
            return False
        path = Path(f"{self._place}.{pending.key}.unconfirmed")
        path.touch(0o600)
        path.write_bytes(pending.lines.text)
        first = pending.lines.first_line
        note(
            f"lines {first:,} to {first + len(pending.lines.text.splitlines()) - 1:,} were sent "
            "about a day ago or more, with no reply, and the server can no longer say if it has "
            f"them. They are not sent again, so they may be missing; a copy is in {path}"
        )
        return True

    def _patiently(self, attempt: Callable[[], None]) -> None:
        has_waited = False
        while True:
            try:
                attempt()
            except UnavailableError as error:
                if "CERTIFICATE_VERIFY_FAILED" in str(error):
                    raise
                if not has_waited:
                    note(f"{error}; trying again until it answers")
                    self._save()
                has_waited = True
                until = time.monotonic() + max(_RETRY_SECONDS, min(error.retry_after or 0, 60))
                while time.monotonic() < until:
                    if self._stop.is_asked:
                        raise KeyboardInterrupt from None
                    self.log.notice_rotation()  # holds on to files that may soon be deleted
                    time.sleep(POLL_SECONDS)
            else:
                if has_waited:
                    note("the server answers again")
                return
