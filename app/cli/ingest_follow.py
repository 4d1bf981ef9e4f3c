"""`sketchd ingest --follow`: each line of a log goes to its destination once.

Lines and an idempotency key are saved before they are sent, in one request that is all or
nothing. After any stop they are sent again under that key, and the server knows if it has them.
"""

import os
import time
from collections.abc import Callable
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Protocol, TypeVar

from app.cli.failure import BAD_USAGE, CommandError, explain
from app.cli.ingest_pipes import Stop, stopping
from app.cli.output import note
from app.cli.resume import KEY_SECONDS
from app.records.following import state as states
from app.records.following.files import Range
from app.records.following.log import POLL_SECONDS, Log
from app.records.following.state import Pending, State
from sketchcore.client import UnavailableError
from sketchcore.errors import SketchError, TooLargeError
from sketchcore.windows.times import to_text

T = TypeVar("T")

_LAST_SECONDS = 1.0  # how long a follower that is told to stop goes on catching up
_RETRY_SECONDS = 0.5


class Destination(Protocol):
    name: str  # such as "sketch pages"; a state file serves one

    @property
    def live_seconds(self) -> float:
        """How old a line may be. That is limited only where a window lacks the lines' time."""

    def connect(self) -> None:
        """Checks that it can be written to."""

    def whole_rows(self, lines: Range) -> int:
        """How many of these bytes are whole rows."""

    def prepare(self, lines: Range) -> Callable[[str], int] | None:
        """A request for all of the rows or none, if there are any.

        It takes an idempotency key, and returns how many it wrote.
        """

    def refuse(self, lines: Range, problem: str) -> None:
        """Treats one row that the server will not take as a bad row."""


def follow_log(path: str, destination: Destination, url: str, state_path: Path | None) -> int:
    """Runs until SIGINT or SIGTERM. Returns how many this run wrote."""
    fresh = State(os.path.abspath(path), destination.name, url)
    if not (os.path.exists(path) and os.path.getsize(path)):
        fresh.caught_up_at = time.time()
    place = state_path or states.default_path(fresh.log, fresh.destination)
    with states.locked(place), stopping(is_patient=True) as stop:
        saved = states.load(place)
        state = _checked(saved, fresh, place, state_path is not None) if saved else fresh
        with closing(Log(path, note, state.progress, destination.whole_rows)) as log:
            follower = _Follower(log, destination, state, place, stop)
            try:
                with suppress(KeyboardInterrupt):
                    follower.connect()
                    start = "where it left off" if saved else "its first line"
                    note(f"following {path} from {start}; the place is kept in {place}")
                    follower.run()
            except Exception as error:
                if (failure := explain(error)) is None or not place.exists():
                    raise
                raise CommandError(
                    f"{failure}. {follower.applied:,} went in; the next run goes on from there",
                    failure.exit_code,
                ) from None
    if state.pending:
        note("the latest lines are not confirmed; the next run sees that they count once")
    return follower.applied


def _checked(saved: State, fresh: State, place: Path, is_named: bool) -> State:
    if (saved.log, saved.destination) != (fresh.log, fresh.destination):
        raise CommandError(
            f"{place} keeps the place of {saved.log} for {saved.destination}; "
            "give each follower a --state of its own",
            BAD_USAGE,
        )
    if saved.url != fresh.url:
        if not is_named:
            raise CommandError(
                f"this log was followed to {saved.url}. If {fresh.url} is the same server, give "
                f"--state {place}; for another, give a new --state",
                BAD_USAGE,
            )
        note(f"the lines so far went to {saved.url}, and are not sent again")
    return replace(saved, url=fresh.url)


class _Follower:
    def __init__(
        self, log: Log, destination: Destination, state: State, place: Path, stop: Stop
    ) -> None:
        self._log, self._destination, self._stop = log, destination, stop
        self._state, self._place = state, place
        self.applied = 0

    def connect(self) -> None:
        self._patiently(self._destination.connect)

    def run(self) -> None:
        state, deadline = self._state, None
        looked_at = saved_at = time.time()
        while deadline is None or time.monotonic() < deadline:
            if self._stop.is_asked and deadline is None:
                deadline = time.monotonic() + _LAST_SECONDS
            if state.pending:
                self._patiently(self._deliver)
                self._save()
            elif lines := self._log.take():
                state.pending.append(Pending(lines))
            else:
                # Saved now and then, so that a restart can tell a quiet log from a long absence.
                state.caught_up_at = looked_at
                is_due = deadline or looked_at - saved_at > self._destination.live_seconds / 5
                if is_due or self._log.progress() != state.progress:
                    self._save()
                    saved_at = looked_at
                if deadline is not None:
                    return
                time.sleep(POLL_SECONDS)
                looked_at = time.time()

    def _save(self) -> None:
        self._state.progress = self._log.progress()
        states.save(self._place, self._state)

    def _deliver(self) -> None:
        """Settles the first pending lines, or puts their halves in their place."""
        queue = self._state.pending
        pending, replacements = queue[0], []
        if pending.sent_at is not None and time.time() - pending.sent_at > KEY_SECONDS:
            self._set_aside(pending)
        elif request := self._destination.prepare(pending.lines):
            self._require_live(pending.lines)
            try:
                self._send(pending, request)
            except TooLargeError as error:
                if pending.sent_at is not None:  # an earlier try may have had a higher limit
                    raise
                replacements = self._halves(pending.lines, str(error))
        queue[:1] = replacements

    def _require_live(self, lines: Range) -> None:
        since = self._state.caught_up_at
        if time.time() - since > self._destination.live_seconds:
            age = f"may be as old as {to_text(since)}" if since else "are from before the first run"
            raise CommandError(
                f"{self._state.log}: the lines from line {lines.first_line:,} on {age}, and have "
                "no time that places them in the window. Give --time-column, or --at now to count "
                "them as of now",
                BAD_USAGE,
            )

    def _send(self, pending: Pending, request: Callable[[str], int]) -> None:
        sent_before = pending.sent_at
        pending.sent_at = sent_before or time.time()
        self._save()
        try:
            self.applied += request(pending.key)
        except SketchError as error:
            # No other lines ever had this key: they went in, under other options or a window
            # that has moved since.
            if vars(error).get("code") == "idempotency_key_reused":
                return
            # A key's size is checked alike at each try.
            is_never_taken = isinstance(error, TooLargeError) and "max_key_bytes" in str(error)
            if is_never_taken or not getattr(error, "outcome_unknown", True):
                pending.sent_at = None if is_never_taken else sent_before
                self._save()
            raise

    def _halves(self, lines: Range, problem: str) -> list[Pending]:
        text = lines.text
        middle = text.rfind(b"\n", 0, len(text) // 2) + 1
        end = middle or text.find(b"\n") + 1
        while 0 < end < len(text):
            if cut := self._destination.whole_rows(replace(lines, text=text[:end])):
                return [Pending(half) for half in lines.split(cut)]
            end = text.find(b"\n", end) + 1
        self._destination.refuse(lines, problem)
        return []

    def _set_aside(self, pending: Pending) -> None:
        path = Path(f"{self._place}.{pending.key}.unconfirmed")
        path.touch(0o600)
        path.write_bytes(pending.lines.text)
        first = pending.lines.first_line
        note(
            f"lines {first:,} to {first + len(pending.lines.text.splitlines()) - 1:,} were sent "
            "about a day ago or more, with no reply, and the server can no longer say if it has "
            f"them. They are not sent again, so they may be missing; a copy is in {path}"
        )

    def _patiently(self, attempt: Callable[[], T]) -> T:
        has_waited = False
        while True:
            try:
                result = attempt()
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
                    self._log.notice_rotation()  # holds on to files that may soon be deleted
                    time.sleep(POLL_SECONDS)
            else:
                if has_waited:
                    note("the server answers again")
                return result
