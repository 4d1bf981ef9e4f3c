"""A log is the files that have had one name, in turn. This gives each of their lines once."""

import hashlib
import os
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace

from app.records.following.files import MARK_BYTES, LogFile, Place, Range, WholeRows
from app.records.following.rotated import UNREADABLE, Neighbour, neighbours
from app.records.options import FileError

POLL_SECONDS = 0.25
COMPLETE_SECONDS = 5.0  # a rotated file that is quiet so long has its last line, ended or not
LINGER_SECONDS = 300.0  # and after so long, its writer has surely moved on
_MOST_REMEMBERED = 256


@dataclass
class Progress:
    """All that a later run needs to go on from here."""

    places: list[Place] = field(default_factory=list)
    finished: list[str] = field(default_factory=list)  # digests of rotated files' first bytes
    since_ns: int = 0  # a rotated file that is older has been read, or came before the first run


class Log:
    def __init__(
        self,
        path: str,
        note: Callable[[str], None],
        progress: Progress | None = None,
        whole_rows: WholeRows | None = None,
    ) -> None:
        self._name, self._path = path, os.path.abspath(path)
        self._note, self._whole_rows = note, whole_rows
        self._current: LogFile | None = None
        self._rotated: list[LogFile] = []
        self._caught_up: set[LogFile] = set()
        self._is_missing = False
        self._looked_at = 0  # the current file's time of change, at the latest search
        self._finished = list(progress.finished) if progress else []
        self._since_ns = progress.since_ns if progress else time.time_ns()
        if progress:
            self._restore(progress.places)
            return
        for each in neighbours(self._path, set())[-_MOST_REMEMBERED:]:
            with suppress(*UNREADABLE):
                self._remember(each.first_bytes())
        self._open_current()
        if self._current:  # files are stamped by a coarser clock, perhaps another machine's
            self._since_ns = self._current.place.changed_ns

    def progress(self) -> Progress:
        places = [replace(each.place) for each in self._files()]
        return Progress(places, list(self._finished), self._since_ns)

    def take(self) -> Range | None:
        """The next lines, or None once every file is caught up with, which is the time to pause."""
        self.notice_rotation()
        for each in self._files():
            if each in self._caught_up:
                continue
            quiet = each.quiet_seconds() if each.place.is_rotated else 0
            try:
                lines = each.take(self._whole_rows, quiet > COMPLETE_SECONDS)
            except FileError as error:
                problem = str(error).removeprefix(f"{self._name}: ")
                raise FileError(f"{self._name}: {problem}") from None
            if lines:
                if each is self._current:
                    self._since_ns = each.place.changed_ns
                if not each.is_behind:
                    self._caught_up.add(each)
                return lines
            if each.place.is_rotated and quiet > LINGER_SECONDS:
                self._finish(each, each.first_bytes())
        self._caught_up.clear()
        return None

    def close(self) -> None:
        for each in self._files():
            each.file.close()

    def _files(self) -> list[LogFile]:
        return self._rotated + ([self._current] if self._current else [])

    def _finish(self, rotated: LogFile, first: bytes) -> None:
        self._remember(first)
        self._rotated.remove(rotated)
        rotated.file.close()

    def _open_inodes(self) -> set[int]:
        """Any other, such as that of a file that was unpacked, may have been reused."""
        for each in [each for each in self._rotated if not each.place.is_in(each.file)]:
            self._finish(each, each.place.head)  # the next copy was written over it
        return {os.fstat(each.file.fileno()).st_ino for each in self._files()}

    def _restore(self, places: list[Place]) -> None:
        self._open_current()
        current, lost = self._current, []
        # A place after a mere header fits any file, so it chooses last.
        for place in sorted(places, key=lambda each: -each.offset):
            # With nothing read there is nothing to know it by, and it counts as a missed file.
            if not place.head:
                continue
            is_same_inode = current and current.place.inode == place.inode
            if current and is_same_inode and not place.is_rotated and place.is_in(current.file):
                current.place = place
            elif not self._find(place):
                lost.append(place)
        # A copy of the whole, as after a move to another disk.
        for place in [each for each in lost if not each.is_rotated]:
            if current and place.is_in(current.file):
                current.place = replace(place, inode=current.place.inode)
                lost.remove(place)
        for place in lost:
            self._give_up(place, "was rotated or truncated")
        self._add_missed(lost)

    def notice_rotation(self) -> None:
        current, lost = self._current, []
        if current and not current.place.is_in(current.file):
            self._current = LogFile(current.file)
            if not self._find(current.place):
                self._give_up(current.place, "was truncated")
                lost.append(current.place)
        with suppress(FileNotFoundError):  # until there is a new file, the old one is written
            if self._current and os.stat(self._path).st_ino != self._current.place.inode:
                self._current.place.is_rotated = True
                self._rotated.append(LogFile(self._current.file, self._current.place))
                self._current = None
        if self._current is None:
            self._open_current()
        if self._current is not current or self._may_hide_a_truncation():
            self._add_missed(lost)

    def _may_hide_a_truncation(self) -> bool:
        """What little has been read, such as a header, may start the next file too."""
        if self._current is None or len(self._current.place.head) == MARK_BYTES:
            return False
        before, self._looked_at = self._looked_at, os.fstat(self._current.file.fileno()).st_mtime_ns
        return before != self._looked_at

    def _open_current(self) -> None:
        try:
            self._current = LogFile(open(self._path, "rb", buffering=0))  # noqa: SIM115
        except FileNotFoundError:
            if not self._is_missing:
                self._note(f"{self._name} is missing; waiting for it")
        self._is_missing = self._current is None
        for each in self._rotated:
            if self._current and os.path.sameopenfile(
                each.file.fileno(), self._current.file.fileno()
            ):  # it was moved back
                self._current.place = replace(each.place, is_rotated=False)
                self._rotated.remove(each)
                each.file.close()
                break

    def _find(self, place: Place) -> bool:
        """Go on in the renamed, copied or compressed file that has what was read."""
        taken = self._open_inodes()
        found = neighbours(self._path, {place.inode})
        for each in sorted(found, key=lambda each: each.inode != place.inode):
            # Some compressors keep a file's time only to the second.
            if each.inode in taken or each.changed_ns // 10**9 < place.changed_ns // 10**9:
                continue
            with suppress(*UNREADABLE):
                first = each.first_bytes()
                if not (place.start or first.startswith(place.head)):
                    continue
                if each.inode != place.inode and self._is_finished(first, each):
                    continue
                file = each.open()
                if place.is_in(file):
                    moved = replace(place, inode=each.inode, is_rotated=True)
                    self._rotated.append(LogFile(file, moved))
                    return True
                file.close()
        return False

    def _give_up(self, place: Place, what_happened: str) -> None:
        self._note(
            f"{self._name} {what_happened}, and no file beside it has the old lines; "
            f"any that came after line {place.line - 1:,} are lost"
        )

    def _add_missed(self, lost: list[Place]) -> None:
        """Files that were begun and rotated away since the latest look."""
        inodes = self._open_inodes()
        found = neighbours(self._path, set())
        ours = {each.place.inode for each in self._rotated}
        patterns = {each.pattern for each in found if each.inode in ours}
        for each in found:
            is_ours = each.is_turn_of(self._path) or each.pattern in patterns
            if not is_ours or each.inode in inodes or each.changed_ns < self._since_ns:
                continue
            try:
                first = each.first_bytes()
                if first and not self._is_known(first, lost):
                    place = Place(each.inode, each.changed_ns, is_rotated=True)
                    self._rotated.append(LogFile(each.open(), place))
                    self._note(f"{self._name} was rotated meanwhile; reading {each.path} too")
            except UNREADABLE as error:
                self._note(f"{each.path} cannot be read, so its lines are left out: {error}")

    def _is_known(self, first: bytes, lost: list[Place]) -> bool:
        """Whether a file that starts so is a copy of one that has been read, or is being read."""
        heads = [each.first_bytes() for each in self._files()]
        if self._current and self._current.place.head:
            heads.append(self._current.place.head)  # it may be truncated at any moment
        if any(first.startswith(place.head) or place.head.startswith(first) for place in lost):
            self._remember(first)
        return _digest(first) in self._finished or any(each.startswith(first) for each in heads)

    def _is_finished(self, first: bytes, neighbour: Neighbour) -> bool:
        return _digest(first) in self._finished and neighbour.changed_ns < self._since_ns

    def _remember(self, first: bytes) -> None:
        self._finished = [*self._finished, _digest(first)][-_MOST_REMEMBERED:]


def _digest(first: bytes) -> str:
    return hashlib.sha256(first).hexdigest()[:24]
