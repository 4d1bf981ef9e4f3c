"""Keeps each place with its file through rotation, and opens the files that are new.

`RotationTracker.scan` works in four steps. It finds the places whose file has been truncated,
changed while it was closed, or is from an earlier run. It looks for each of those under other
names, by its bytes, and reports a loss if it is nowhere. It opens the files that the names newly
lead to. Last, it opens any file that was begun and rotated away between two scans.
"""

import os
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import replace

from app.readers.following.files import (
    MARK_BYTES,
    UNREADABLE,
    Entry,
    LogFile,
    Place,
    entries,
    is_shredded,
    is_start_of,
)
from app.readers.following.paths import (
    LivePaths,
    is_being_packed,
    is_rotated_from,
    live_path_of,
    may_be_rotated_from,
    path_now,
    rotated_nearby,
    shape,
)
from app.readers.options import FileError

_OLD_SECONDS = 300.0
_MOST_OLD = 64  # a pattern may match thousands of old files, which are read some at a time
_PACKING_SECONDS = 5.0  # a packed file that is younger may still be being written
_CLOSED_HEAD_BYTES = 64  # so that the state stays small


class RotationTracker:
    def __init__(
        self, live_paths: LivePaths, note: Callable[[str], None], places: list[Place]
    ) -> None:
        self._live_paths, self._note = live_paths, note
        self.open: list[LogFile] = []
        self._closed = places  # those of an earlier run, and of files that have gone quiet
        self.has_waiting = False  # whether some files wait for others to be closed
        self._is_starting = True
        self._said: set[str] = set()
        for place in places:  # this run may have been given fewer names than the last
            name = live_paths.histories[place.live_path].name
            place.is_aside |= os.path.exists(name) and not live_paths.names.covers(name)

    def places(self) -> list[Place]:
        return [*self._closed, *(each.place for each in self.open)]

    def close(self, file: LogFile) -> None:
        """Closes a file until it changes, or until a name leads to it again."""
        self._drop(file)
        place, entry = file.place, file.entry
        place.closed_size = entry.size if entry.is_packed else file.status.st_size
        place.changed_ns, place.head = file.status.st_mtime_ns, place.head[:_CLOSED_HEAD_BYTES]
        place.is_aside = entry.key not in self._live_paths.named
        self._closed.append(place)

    def finish(self, rotated: LogFile) -> None:
        """Closes a rotated file for good, and remembers its start so that it is not read again."""
        self._live_paths.histories[rotated.place.live_path].remember(rotated.place.head)
        self._drop(rotated)
        self._forget_what_is_gone()

    def say_once(self, text: str) -> None:
        if text not in self._said:
            self._note(text)
            self._said.add(text)

    def scan(self, is_first_run: bool = False) -> None:
        live_paths = self._live_paths
        unsettled = live_paths.refresh(is_first_run)  # the paths that may have unseen rotated files
        if self._is_starting and not is_first_run:
            unsettled |= live_paths.packed_meanwhile()
            unsettled |= live_paths.present.keys() - {each.live_path for each in self._closed}
        unmatched = self._take_changed()  # the places that have no open file
        blanks: dict[str, Place] = {}  # files that were empty, and so left nothing to know them by
        for each in list(self.open):
            before, status = replace(each.place), each.status
            if not each.refresh():
                self._drop(each)
                is_read = before.is_rotated and before.offset >= status.st_size
                unmatched.append(replace(before, closed_size=status.st_size if is_read else None))
            elif len(before.head) < MARK_BYTES and each.status.st_mtime_ns != status.st_mtime_ns:
                unsettled.add(before.live_path)  # the next file may start with the same header
                if not before.head and each.is_at_live_path():
                    blanks[before.live_path] = before
        unsettled |= {each.live_path for each in unmatched}
        for place in self._relocate(unmatched):
            if place.head:
                self._report_loss(place)
            elif not place.is_rotated:
                blanks[place.live_path] = place
        unsettled |= self._mark_rotated()
        known = {each.entry.key for each in self.open}
        renewed = self._open_named()
        for live_path in [] if is_first_run else sorted(unsettled | renewed):
            self._open_missed(live_path, known, blanks.get(live_path))
        if self._is_starting or unmatched:
            self._forget_what_is_gone()
        self._is_starting = False

    def _drop(self, file: LogFile) -> None:
        self.open.remove(file)
        file.file.close()

    def _forget_what_is_gone(self) -> None:
        self._closed = [
            each for each in self._closed if not each.is_aside or os.path.exists(each.live_path)
        ]
        self._live_paths.forget_all_but({each.live_path for each in self.places()})

    def _is_tracked(self, entry: Entry) -> bool:
        return any(entry.key == each.entry.key for each in self.open) or any(
            entry.version == each.version for each in self._closed
        )

    # Files that have moved

    def _take_changed(self) -> list[Place]:
        """Takes out the closed files that have changed, or that a name leads to again."""
        versions = {each.version for each in self._live_paths.named.values()}
        places, self._closed, woken = self._closed, [], list[Place]()
        for each in places:
            is_left_aside = each.is_aside and each.live_path not in self._live_paths.present
            (self._closed if each.version in versions or is_left_aside else woken).append(each)
        return woken

    def _relocate(self, places: list[Place]) -> list[Place]:
        """Resumes in the renamed, copied or packed files. Returns the places that are in none."""
        by_inode = {each.inode: each for each in self._live_paths.named.values()}
        # A place that has read only a header fits any file, so it chooses last.
        moved = [
            each
            for each in sorted(places, key=lambda each: (-each.offset, -len(each.head)))
            if not (
                each.head and each.inode in by_inode and self._resume_in(each, by_inode[each.inode])
            )
        ]
        return [
            place
            for place in moved
            if not any(self._resume_in(place, each) for each in self._candidates(place))
        ]

    def _candidates(self, place: Place) -> Iterator[Entry]:
        """Gives the files that may be this place's, the likeliest first."""
        live_paths, live_path = self._live_paths, place.live_path
        at_live_path, beside = entries([live_path]), live_paths.neighbours(live_path, [place.inode])
        if not place.head:  # there is only the inode to go by, and that may have been reused
            rotated = [*beside, *rotated_nearby(live_path)]
            found = [each for each in rotated if may_be_rotated_from(each.path, live_path)]
            found += at_live_path if live_path not in live_paths.present else []
            yield from (each for each in found if each.inode == place.inode and not each.is_packed)
            return
        yield from (each for each in at_live_path + beside if each.inode == place.inode)
        yield from beside
        # Further off, a few bytes in common could be chance.
        is_distinctive, below = len(place.head) == MARK_BYTES, os.path.dirname(live_path) + os.sep
        for each in rotated_nearby(live_path):
            if is_distinctive or each.inode == place.inode or each.path.startswith(below):
                yield each
        for each in live_paths.named.values():
            if each.path != live_path and (is_distinctive or each.is_packed):
                yield each
        if self._is_starting and not place.is_rotated:
            yield from at_live_path  # a copy of the whole, as after a move to another disk

    def _resume_in(self, place: Place, entry: Entry) -> bool:
        """Takes that file for the place's own, if it has the bytes that were read."""
        live_paths, is_same_inode = self._live_paths, entry.inode == place.inode
        # A pattern may have matched the copy before its log was truncated.
        unread = [
            each for each in self.open if each.entry.key == entry.key and each.place.is_unread
        ]
        if self._is_tracked(entry) and (place.is_unread or not unread):
            return False
        # Some compressors keep a file's time only to the second.
        if entry.path != place.live_path and entry.changed_ns // 10**9 < place.changed_ns // 10**9:
            return False
        with suppress(*UNREADABLE):
            first, history = entry.first_bytes(), live_paths.histories[place.live_path]
            is_old = history.has_finished(first) and entry.changed_ns < history.since_ns
            if (is_old and not is_same_inode) or not (place.start or _agree(first, place.head)):
                return False
            file = entry.open()
            if place.is_in(file, may_be_shorter=not is_same_inode):
                for each in unread:
                    self._drop(each)
                moved = replace(place, inode=entry.inode, is_rotated=entry.path != place.live_path)
                self.open.append(LogFile(entry, file, moved))
                if entry.key not in live_paths.named and may_be_rotated_from(
                    entry.path, place.live_path
                ):
                    live_paths.learn_folder(place.live_path, os.path.dirname(entry.path))
                return True
            file.close()
        return False

    def _report_loss(self, place: Place) -> None:
        history, name = (
            self._live_paths.histories[place.live_path],
            self._live_paths.shown(place.live_path),
        )
        # A copy that lacks the last lines that were read must not be taken for a new file.
        for each in [] if place.is_unread else self._live_paths.neighbours(place.live_path):
            with suppress(*UNREADABLE):
                if _agree(first := each.first_bytes(), place.head):
                    history.remember(first)
        if place.closed_size is not None and not self._is_starting:
            return  # a moment ago it had no more lines
        if place.is_rotated:
            what = f"an earlier file of {name} was deleted or written over"
        else:
            what = f"{name} was truncated, moved or deleted"
        self._note(
            f"{what}, and no file beside it has the old lines; "
            f"any that came after line {place.line - 1:,} are lost"
        )

    def _mark_rotated(self) -> set[str]:
        """Marks the open files that have left their live paths, and returns those paths."""
        live_paths, left = self._live_paths, set()
        for each in self.open:
            place = each.place
            if entry := live_paths.named.get(each.entry.key):
                each.entry = entry
                if entry.path in live_paths.present and not may_be_rotated_from(
                    entry.path, place.live_path
                ):
                    place.live_path = entry.path
                is_rotated = entry.path != place.live_path
            else:  # until there is a new file, the old one is written
                is_rotated = place.is_rotated or not live_paths.is_awaited(place.live_path)
            if is_rotated and not place.is_rotated:
                left.add(place.live_path)
                if not entry and (path := path_now(each.file)):
                    each.entry = each.entry._replace(path=path)
                    live_paths.learn_folder(place.live_path, os.path.dirname(path))
            place.is_rotated = is_rotated
        return left

    # Files that are new

    def _open_named(self) -> set[str]:
        """Opens the new files that the names lead to, and returns their live paths."""
        live_paths, renewed = self._live_paths, set()
        keys = {each.entry.key for each in self.open}
        versions = {each.version for each in self._closed}
        self.has_waiting = False
        for entry in live_paths.named.values():
            if entry.is_packed and live_paths.names.is_one_file:
                name = live_paths.names.shown(live_paths.names.literals[0])
                raise FileError(f"{name}: --follow reads plain lines, and this is packed")
            if entry.key in keys or entry.version in versions or is_being_packed(entry):
                continue
            if self._take_over(entry):
                continue
            if self._must_wait(entry):
                self.has_waiting = True
                continue
            is_live = entry.path in live_paths.present
            live_path = entry.path if is_live else live_path_of(entry.path, live_paths.histories)
            if self._open_new(entry, live_path, is_rotated=not is_live):
                renewed.add(live_path)
        return renewed

    def _must_wait(self, entry: Entry) -> bool:
        named = (each.entry for each in self.open if each.entry.key in self._live_paths.named)
        if entry.is_packed:  # each takes room on disk for as long as it is open
            return any(each.is_packed for each in named)
        return is_old(entry) and sum(map(is_old, named)) >= _MOST_OLD

    def _take_over(self, entry: Entry) -> bool:
        """Resumes an open file's place in this one, if that was packed or moved to become it."""
        for each in self.open:
            place = each.place
            is_gone = not each.status.st_nlink and each.entry.key not in self._live_paths.named
            is_distinctive = len(place.head) == MARK_BYTES and entry.path != place.live_path
            may_fit = is_gone and place.head and (entry.is_packed or is_distinctive)
            if may_fit and self._resume_in(place, entry):
                self._drop(each)
                return True
        return False

    def _open_new(self, entry: Entry, live_path: str, is_rotated: bool) -> bool:
        try:
            file = entry.open()
        except FileNotFoundError:  # the next scan finds it under its new name
            return False
        except UNREADABLE as error:
            if not (is_rotated or entry.is_packed):
                raise
            self._tell_of_unreadable(entry, error)
            return False
        place = Place(live_path, entry.inode, entry.changed_ns, is_rotated)
        self.open.append(LogFile(entry, file, place))
        return True

    def _tell_of_unreadable(self, entry: Entry, error: Exception) -> None:
        is_young = time.time() - entry.changed_ns / 10**9 < _PACKING_SECONDS
        if not (
            is_young and entry.key in self._live_paths.named
        ):  # that is tried again at each scan
            self.say_once(f"{entry.path} cannot be read, so its lines are left out: {error}")

    def _rotated_files(self, live_path: str) -> list[Entry]:
        live_paths = self._live_paths
        found, name = live_paths.neighbours(live_path), live_paths.histories[live_path].name
        # A name such as app.1.log counts once this log's own file has been seen to get one.
        inodes = {each.place.inode for each in self.open if each.place.live_path == live_path}
        shapes = {shape(each.path) for each in found if each.inode in inodes}
        shapes.discard(shape(live_path))
        rotated = [
            each
            for each in found
            if is_rotated_from(each.path, live_path)
            or is_rotated_from(each.path, name)
            or shape(each.path) in shapes
        ]
        rotated += [] if live_path in live_paths.present else entries([live_path])
        return [each for each in rotated if not is_being_packed(each)]

    def _open_missed(
        self, live_path: str, known: Collection[tuple[int, ...]], blank: Place | None
    ) -> None:
        """Opens the files that were begun and rotated away since the last scan."""
        history = self._live_paths.histories[live_path]
        has_older = has_newer = False
        for each in self._rotated_files(live_path):
            if each.changed_ns < history.since_ns or each.key in known:
                has_older = True
                continue
            try:
                first = each.first_bytes()
            except UNREADABLE as error:
                self._tell_of_unreadable(each, error)
                continue
            own = (file for file in self.open if file.place.live_path == live_path)
            heads = (file.place.head for file in own if file.entry.key != each.key)
            if history.has_finished(first) or any(is_start_of(first, head) for head in heads):
                has_older = True
            elif not is_shredded(first):
                has_newer = True
                is_taken = each.key in self._live_paths.named or self._is_tracked(each)
                if first and not is_taken and self._open_new(each, live_path, is_rotated=True):
                    name = self._live_paths.shown(live_path)
                    self._note(f"{name} was rotated meanwhile; reading {each.path} too")
        if blank:
            self._tell_of_gap(blank, has_older, has_newer)

    def _tell_of_gap(self, blank: Place, has_older: bool, has_newer: bool) -> None:
        """Warns if a file that was empty may have been filled, rotated and deleted, all unseen."""
        history, name = (
            self._live_paths.histories[blank.live_path],
            self._live_paths.shown(blank.live_path),
        )
        for each in rotated_nearby(blank.live_path):
            is_unknown = os.path.dirname(each.path) != history.old_folder
            if is_unknown and each.changed_ns >= history.since_ns:
                self.say_once(
                    f"{each.path} may be an earlier file of {name}; if so, its lines are lost"
                )
        is_unmoved = any(
            each.inode == blank.inode and (each.size or each.changed_ns == blank.changed_ns)
            for each in entries([blank.live_path])
        )
        # Rotation deletes the oldest file first, so one from before shows that none is gone.
        if not (has_older if has_newer else is_unmoved):
            self._note(
                f"{name} was empty, and has been rotated since; "
                "any lines in files that were then deleted or moved away are lost"
            )


def is_old(entry: Entry) -> bool:
    return time.time() - entry.changed_ns / 10**9 > _OLD_SECONDS


def _agree(one: bytes, other: bytes) -> bool:
    """Whether these could be the first bytes of one file, seen at two times."""
    return one.startswith(other) or is_start_of(one, other)
