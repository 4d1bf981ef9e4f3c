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
from app.cli.ingest.sink import Sink, UnclearOwnTimeError, is_key_reused
from app.cli.ingest.uploader import Stop, Uploader
from app.cli.output import note
from app.cli.resume import KEY_SECONDS
from app.readers.following import state as states
from app.readers.following.files import Range
from app.readers.following.log import POLL_SECONDS, Log
from app.readers.following.ranges import RangeReader
from app.readers.following.state import Pending, State
from sketchcore.client import UnavailableError
from sketchcore.errors import SketchError, TooLargeError
from sketchcore.windows.spec import to_window
from sketchcore.windows.times import to_text

_LAST_SECONDS = 1.0  # how long a follower that is told to stop goes on catching up
_RETRY_SECONDS = 0.5
_LIVE_SECONDS = 300  # time enough for a restart of the follower or the server
_FEWEST_LIVE_SECONDS = 5


def follow_log(names: list[str], sink: Sink, state_path: Path | None) -> None:
    """Runs until SIGINT or SIGTERM."""
    shown = names[0] + f" and {len(names) - 1:,} more" * (len(names) > 1)
    sink.start(shown)
    with states.claimed(names, sink.role, sink.server.url, state_path, note) as (state, place):
        start = "where it left off" if state.progress else "its first line"
        follower = _Follower(names, sink, state, place)
        with (
            closing(follower.log),
            follower.uploader.running() as stop,
            suppress(KeyboardInterrupt),
        ):
            follower.connect(stop)
            note(f"following {shown} from {start}; the place is kept in {place}")
            follower.run()
    if state.pending:
        note("the latest lines are not confirmed; the next run sees that they count once")
    if sink.skipped:
        note(f"left out {sink.skipped:,} row{'s' * (sink.skipped > 1)} in all")


class _Follower:
    def __init__(self, names: list[str], sink: Sink, state: State, place: Path) -> None:
        self._sink, self._state, self._place = sink, state, place
        self._range_reader = lru_cache(4)(RangeReader)
        self.uploader = Uploader(sink, self)
        self.log = Log(names, note, state.progress, self._whole_rows)

    def connect(self, stop: Stop) -> None:
        self._stop, stop.is_patient = stop, True
        self._patiently(self._sink.connect)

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
        """Send these lines. If they are too large for the server, return their two halves."""
        sink, lines = self._sink, pending.lines
        if self._is_set_aside(pending):
            return []
        sink.source = lines.file or sink.source
        self._patiently(sink.refresh)
        if sink.may_have_own_time:
            try:
                sink.look_for_own_time(io.BytesIO(lines.opening + lines.text))
            except UnclearOwnTimeError as error:  # new lines need no time
                sink.own_times[sink.source] = False
                note(f"only new lines can be counted, since {error}")
        try:
            self.uploader.feed(self._ranges(lines).reader(lines))
        except TooLargeError as error:
            if pending.sent_at is not None:  # an earlier try may have had a higher limit
                raise
            return self._halves(lines, str(error))
        return []

    def _ranges(self, lines: Range) -> RangeReader:
        """A reader of the columns that the sink wants from the file that these lines are in."""
        sink = self._sink
        sink.source = lines.file or sink.source
        wanted, optional = map(tuple, sink.columns())
        return self._range_reader(self._state.log, sink.options, wanted, note, optional)

    def _whole_rows(self, lines: Range) -> int:
        return self._ranges(lines).whole_rows(lines)

    def _halves(self, lines: Range, problem: str) -> list[Pending]:
        """Split lines that are too large for the server. A single row that large is a bad row."""
        text = lines.text
        middle = text.rfind(b"\n", 0, len(text) // 2) + 1
        end = middle or text.find(b"\n") + 1
        while 0 < end < len(text):
            if cut := self._whole_rows(replace(lines, text=text[:end])):
                return [Pending(half) for half in lines.split(cut)]
            end = text.find(b"\n", end) + 1
        bad_row = f"line {lines.first_line}: the server refuses it ({problem})"
        self._sink.require_skipping(bad_row)
        self._sink.skip("too_large", 1, bad_row)
        self._sink.tell_of_skipped()
        return []

    def cut(self, cutter: Cutter) -> Iterator[Chunk]:
        """A range has one key, so its rows are not cut."""
        return iter(())

    def record(self, request: Chunk, send: Callable[[str], None]) -> None:
        self._patiently(lambda: self._try(self._state.pending[0], send))

    def account(self, error: BaseException, problem: str) -> str:
        if not self._place.exists():
            return problem
        return f"{problem}. {self._sink.applied:,} went in; the next run goes on from there"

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
            # Only these lines ever had this key, so they have gone in. The request differs because
            # the options have changed or the window has moved.
            if is_key_reused(error):
                return
            # A key that is too long was refused at every earlier try too.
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
        if self._sink.takes_own_time or not self._sink.lacks_time:
            return math.inf
        finest = [to_window(each).tiers[0] for each in self._sink.windows]
        limit = min(min(max(s.seconds, _LIVE_SECONDS), s.seconds * count) for count, s in finest)
        return float(max(limit, _FEWEST_LIVE_SECONDS))

    def _refuse_a_backlog(self, lines: Range) -> None:
        since = self._state.caught_up_at
        if time.time() - since > self._live_seconds:
            age = f"may be as old as {to_text(since)}" if since else "are from before the first run"
            raise CommandError(
                f"{self._sink.source}: the lines from line {lines.first_line:,} on {age}, and "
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
