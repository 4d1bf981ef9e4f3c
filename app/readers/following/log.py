"""Gives each line of a log once, whatever becomes of its files.

`Log.take` has the tracker scan for rotation, and then reads the next range of whole lines from one
of the open files. `Log.progress` gives a checkpoint from which a later run can go on.
"""

import resource
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from copy import deepcopy
from dataclasses import dataclass, field, replace

from app.readers.following.files import LogFile, Place, Range, WholeRows, is_start_of
from app.readers.following.paths import History, LivePaths, may_be_rotated_from
from app.readers.following.tracker import RotationTracker, is_old
from app.readers.options import FileError

POLL_SECONDS = 0.25
COMPLETE_SECONDS = 5.0  # a rotated file that is quiet so long is read to its end, LF or not
LINGER_SECONDS = 300.0  # a rotated file that is quiet so long is closed for good
FEW_OPEN = 16  # beyond these, an old file is closed until it changes


@dataclass
class LogCheckpoint:
    """All that a later run needs to go on from here."""

    places: list[Place] = field(default_factory=list)
    histories: dict[str, History] = field(default_factory=dict)  # by live path
    since_ns: int = 0  # the time of the first run


class Log:
    def __init__(
        self,
        names: str | Sequence[str],
        note: Callable[[str], None],
        progress: LogCheckpoint | None = None,
        whole_rows: WholeRows | None = None,
    ) -> None:
        saved = deepcopy(progress) or LogCheckpoint(since_ns=time.time_ns())
        names = [names] if isinstance(names, str) else names
        self._live_paths = LivePaths(names, note, saved.histories, saved.since_ns)
        self._tracker = RotationTracker(self._live_paths, note, saved.places)
        self._whole_rows = whole_rows
        self._caught_up: set[LogFile] = set()
        self._next_scan = 0.0
        # Every file that is being written is held open, and there may be one for each container.
        with suppress(ValueError, OSError):
            _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
            resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
        self._tracker.scan(is_first_run=progress is None)

    def progress(self) -> LogCheckpoint:
        places = [replace(each) for each in self._tracker.places()]
        histories = {
            live_path: replace(each) for live_path, each in self._live_paths.histories.items()
        }
        return LogCheckpoint(places, histories, self._live_paths.since_ns)

    def take(self) -> Range | None:
        """Gives the next lines, or None to say that every file is caught up with."""
        tracker = self._tracker
        if time.monotonic() >= self._next_scan or self._live_paths.names.is_one_file:
            self.notice_rotation()
        while True:
            count = len(tracker.open)
            # Rotated files come first, since they hold the older lines.
            for each in sorted(tracker.open, key=lambda each: not each.place.is_rotated):
                if each not in self._caught_up and (lines := self._take_from(each)):
                    return lines
            may_have_room = bool(self._caught_up) or len(tracker.open) < count
            self._caught_up.clear()
            if not (tracker.has_waiting and may_have_room):
                self._next_scan = 0.0
                return None
            if len(tracker.open) < count:
                self.notice_rotation()

    def notice_rotation(self) -> None:
        began = time.monotonic()
        self._tracker.scan()
        # With very many files, scanning must leave time for reading.
        self._next_scan = began + max(POLL_SECONDS, 5 * (time.monotonic() - began))

    def close(self) -> None:
        for each in self._tracker.open:
            each.file.close()

    def _take_from(self, file: LogFile) -> Range | None:
        place, live_paths = file.place, self._live_paths
        if place.is_unread and self._may_be_copy(file):
            return None
        is_complete = file.entry.is_packed or (
            place.is_rotated and file.quiet_seconds() > COMPLETE_SECONDS
        )
        if not (place.is_unread and self._was_finished(file)):
            name = (
                live_paths.names.shown(file.entry.path)
                if place.is_rotated
                else live_paths.shown(place.live_path)
            )
            try:
                lines = file.take(name, self._whole_rows, is_complete)
            except FileError as error:
                raise FileError(f"{name}: {str(error).removeprefix(f'{name}: ')}") from None
            if lines:
                if not place.is_rotated:
                    live_paths.histories[place.live_path].since_ns = place.changed_ns
                if not file.is_behind:
                    self._caught_up.add(file)
                return lines
        if place.is_in(file.file):
            self._close_if_quiet(file, is_complete)
        return None

    def _may_be_copy(self, file: LogFile) -> bool:
        """Whether this could be the copy that rotation makes just before it truncates the log."""
        return time.time() - file.status.st_ctime < COMPLETE_SECONDS and any(
            not (each.place.is_unread or each.place.is_rotated)
            and is_start_of(file.place.head, each.place.head)
            and may_be_rotated_from(file.entry.path, each.place.live_path)
            for each in self._tracker.open
        )

    def _was_finished(self, file: LogFile) -> bool:
        """Whether this is a rotated file that was read under another name."""
        return any(
            history.finished
            and history.has_finished(file.place.head)
            and may_be_rotated_from(file.entry.path, live_path)
            for live_path, history in self._live_paths.histories.items()
        )

    def _close_if_quiet(self, file: LogFile, is_complete: bool) -> None:
        place, tracker, names = file.place, self._tracker, self._live_paths.names
        if file.entry.key not in self._live_paths.named:
            if place.is_rotated and file.quiet_seconds() > LINGER_SECONDS:
                # A link may be pointed back at a file that is still at its live path.
                (tracker.close if file.is_at_live_path() else tracker.finish)(file)
        elif file.entry.is_packed:
            tracker.close(file)
        elif is_old(file.entry):
            is_read = is_complete or place.offset >= file.status.st_size
            if not (is_read or place.is_rotated):
                where = f"{names.shown(file.entry.path)}: line {place.line:,}"
                tracker.say_once(f"{where} is unfinished; waiting for the rest of it")
            is_spare = len(tracker.open) > FEW_OPEN and not names.is_one_file
            if is_spare and (is_read or not place.is_rotated):
                tracker.close(file)
