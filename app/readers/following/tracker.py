"""Keeps each place with its file, and opens the files that are new."""

import os
import time
from collections.abc import Callable, Collection, Iterator
from contextlib import suppress
from dataclasses import replace

from app.readers.following import rotated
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
from app.readers.following.homes import Homes
from app.readers.options import FileError

_OLD_SECONDS = 300.0
_MOST_OLD = 64  # a pattern may match thousands of old files, which are read some at a time
_PACKING_SECONDS = 5.0  # a packed file that is younger may still be being written
_CLOSED_HEAD_BYTES = 64  # so that the state stays small


class Tracker:
    def __init__(self, homes: Homes, note: Callable[[str], None], places: list[Place]) -> None:
        self._homes, self._note = homes, note
        self.open: list[LogFile] = []
        self._closed = places  # those of an earlier run, and of files that have gone quiet
        self.has_waiting = False  # whether some files wait for others to be closed
        self._is_starting = True
        self._said: set[str] = set()
        for place in places:  # this run may have been given fewer names than the last
            name = homes.histories[place.home].name
            place.is_aside |= os.path.exists(name) and not homes.names.covers(name)

    def places(self) -> list[Place]:
        return [*self._closed, *(each.place for each in self.open)]

    def close(self, file: LogFile) -> None:
        """Until it changes. If no name leads to it, until one does."""
        self._drop(file)
        place, entry = file.place, file.entry
        place.closed_size = entry.size if entry.is_packed else file.status.st_size
        place.changed_ns, place.head = file.status.st_mtime_ns, place.head[:_CLOSED_HEAD_BYTES]
        place.is_aside = entry.key not in self._homes.named
        self._closed.append(place)

    def finish(self, turn: LogFile) -> None:
        self._homes.histories[turn.place.home].remember(turn.place.head)
        self._drop(turn)
        self._forget_what_is_gone()

    def say_once(self, text: str) -> None:
        if text not in self._said:
            self._note(text)
            self._said.add(text)

    def look(self, is_first_run: bool = False) -> None:
        homes = self._homes
        stirred = homes.refresh(is_first_run)  # the homes that may have turns which were not seen
        if self._is_starting and not is_first_run:
            stirred |= homes.packed_meanwhile()
            stirred |= homes.present.keys() - {each.home for each in self._closed}
        strays = self._wake()  # the places that have no open file
        blanks: dict[str, Place] = {}  # files that were empty, and so left nothing to know them by
        for each in list(self.open):
            before, status = replace(each.place), each.status
            if not each.refresh():
                self._drop(each)
                is_read = before.is_rotated and before.offset >= status.st_size
                strays.append(replace(before, closed_size=status.st_size if is_read else None))
            elif len(before.head) < MARK_BYTES and each.status.st_mtime_ns != status.st_mtime_ns:
                stirred.add(before.home)  # a mere header may start the next file too
                if not before.head and each.is_at_home():
                    blanks[before.home] = before
        stirred |= {each.home for each in strays}
        for place in self._relocate(strays):
            if place.head:
                self._give_up(place)
            elif not place.is_rotated:
                blanks[place.home] = place
        stirred |= self._mark_rotated()
        known = {each.entry.key for each in self.open}
        renewed = self._open_named()
        for home in [] if is_first_run else sorted(stirred | renewed):
            self._open_missed(home, known, blanks.get(home))
        if self._is_starting or strays:
            self._forget_what_is_gone()
        self._is_starting = False

    def _drop(self, file: LogFile) -> None:
        self.open.remove(file)
        file.file.close()

    def _forget_what_is_gone(self) -> None:
        self._closed = [
            each for each in self._closed if not each.is_aside or os.path.exists(each.home)
        ]
        self._homes.forget_all_but({each.home for each in self.places()})

    def _is_tracked(self, entry: Entry) -> bool:
        return any(entry.key == each.entry.key for each in self.open) or any(
            entry.version == each.version for each in self._closed
        )

    # Files that have moved

    def _wake(self) -> list[Place]:
        """Takes out the closed files that have changed, or that a name leads to again."""
        versions = {each.version for each in self._homes.named.values()}
        places, self._closed, woken = self._closed, [], list[Place]()
        for each in places:
            is_left_aside = each.is_aside and each.home not in self._homes.present
            (self._closed if each.version in versions or is_left_aside else woken).append(each)
        return woken

    def _relocate(self, places: list[Place]) -> list[Place]:
        """Goes on in the renamed, copied or packed files. Returns the places that are in none."""
        by_inode = {each.inode: each for each in self._homes.named.values()}
        # A place after a mere header fits any file, so it chooses last.
        moved = [
            each
            for each in sorted(places, key=lambda each: (-each.offset, -len(each.head)))
            if not (
                each.head and each.inode in by_inode and self._go_on(each, by_inode[each.inode])
            )
        ]
        return [
            place
            for place in moved
            if not any(self._go_on(place, each) for each in self._candidates(place))
        ]

    def _candidates(self, place: Place) -> Iterator[Entry]:
        """Where a file may have gone, the likeliest first."""
        homes, home = self._homes, place.home
        at_home, beside = entries([home]), homes.neighbours(home, [place.inode])
        if not place.head:  # there is only the inode to go by, and that may have been reused
            turns = [*beside, *rotated.nearby_turns(home)]
            found = [each for each in turns if rotated.may_be_turn(each.path, home)]
            found += at_home if home not in homes.present else []
            yield from (each for each in found if each.inode == place.inode and not each.is_packed)
            return
        yield from (each for each in at_home + beside if each.inode == place.inode)
        yield from beside
        # Further off, a few bytes in common could be chance.
        is_telling, below = len(place.head) == MARK_BYTES, os.path.dirname(home) + os.sep
        for each in rotated.nearby_turns(home):
            if is_telling or each.inode == place.inode or each.path.startswith(below):
                yield each
        for each in homes.named.values():
            if each.path != home and (is_telling or each.is_packed):
                yield each
        if self._is_starting and not place.is_rotated:
            yield from at_home  # a copy of the whole, as after a move to another disk

    def _go_on(self, place: Place, entry: Entry) -> bool:
        """Takes that file for the place's own, if it has what was read."""
        homes, is_same_inode = self._homes, entry.inode == place.inode
        # A pattern may have matched the copy before its log was truncated.
        unread = [
            each for each in self.open if each.entry.key == entry.key and each.place.is_unread
        ]
        if self._is_tracked(entry) and (place.is_unread or not unread):
            return False
        # Some compressors keep a file's time only to the second.
        if entry.path != place.home and entry.changed_ns // 10**9 < place.changed_ns // 10**9:
            return False
        with suppress(*UNREADABLE):
            first, history = entry.first_bytes(), homes.histories[place.home]
            is_old = history.has_finished(first) and entry.changed_ns < history.since_ns
            if (is_old and not is_same_inode) or not (place.start or _agree(first, place.head)):
                return False
            file = entry.open()
            if place.is_in(file, may_be_shorter=not is_same_inode):
                for each in unread:
                    self._drop(each)
                moved = replace(place, inode=entry.inode, is_rotated=entry.path != place.home)
                self.open.append(LogFile(entry, file, moved))
                if entry.key not in homes.named and rotated.may_be_turn(entry.path, place.home):
                    homes.learn_folder(place.home, os.path.dirname(entry.path))
                return True
            file.close()
        return False

    def _give_up(self, place: Place) -> None:
        history, name = self._homes.histories[place.home], self._homes.shown(place.home)
        # A copy that lacks the last lines that were read must not be taken for a new file.
        for each in [] if place.is_unread else self._homes.neighbours(place.home):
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
        """Returns the homes whose file has just left."""
        homes, left = self._homes, set()
        for each in self.open:
            place = each.place
            if entry := homes.named.get(each.entry.key):
                each.entry = entry
                if entry.path in homes.present and not rotated.may_be_turn(entry.path, place.home):
                    place.home = entry.path
                is_rotated = entry.path != place.home
            else:  # until there is a new file, the old one is written
                is_rotated = place.is_rotated or not homes.is_awaited(place.home)
            if is_rotated and not place.is_rotated:
                left.add(place.home)
                if not entry and (path := rotated.path_now(each.file)):
                    each.entry = each.entry._replace(path=path)
                    homes.learn_folder(place.home, os.path.dirname(path))
            place.is_rotated = is_rotated
        return left

    # Files that are new

    def _open_named(self) -> set[str]:
        """Returns the homes that have a new file."""
        homes, renewed = self._homes, set()
        keys = {each.entry.key for each in self.open}
        versions = {each.version for each in self._closed}
        self.has_waiting = False
        for entry in homes.named.values():
            if entry.is_packed and homes.names.is_one_file:
                name = homes.names.shown(homes.names.literals[0])
                raise FileError(f"{name}: --follow reads plain lines, and this is packed")
            if entry.key in keys or entry.version in versions or rotated.is_being_packed(entry):
                continue
            if self._take_over(entry):
                continue
            if self._must_wait(entry):
                self.has_waiting = True
                continue
            is_home = entry.path in homes.present
            home = entry.path if is_home else rotated.home_of(entry.path, homes.histories)
            if self._open_new(entry, home, is_rotated=not is_home):
                renewed.add(home)
        return renewed

    def _must_wait(self, entry: Entry) -> bool:
        named = (each.entry for each in self.open if each.entry.key in self._homes.named)
        if entry.is_packed:  # each takes room on disk for as long as it is open
            return any(each.is_packed for each in named)
        return is_old(entry) and sum(map(is_old, named)) >= _MOST_OLD

    def _take_over(self, entry: Entry) -> bool:
        """An open file may have been packed, or moved to another disk, to a name that matches."""
        for each in self.open:
            place = each.place
            is_gone = not each.status.st_nlink and each.entry.key not in self._homes.named
            is_telling = len(place.head) == MARK_BYTES and entry.path != place.home
            may_fit = is_gone and place.head and (entry.is_packed or is_telling)
            if may_fit and self._go_on(place, entry):
                self._drop(each)
                return True
        return False

    def _open_new(self, entry: Entry, home: str, is_rotated: bool) -> bool:
        try:
            file = entry.open()
        except FileNotFoundError:  # the next look finds it under its new name
            return False
        except UNREADABLE as error:
            if not (is_rotated or entry.is_packed):
                raise
            self._tell_of_unreadable(entry, error)
            return False
        place = Place(home, entry.inode, entry.changed_ns, is_rotated)
        self.open.append(LogFile(entry, file, place))
        return True

    def _tell_of_unreadable(self, entry: Entry, error: Exception) -> None:
        is_young = time.time() - entry.changed_ns / 10**9 < _PACKING_SECONDS
        if not (is_young and entry.key in self._homes.named):  # which is tried at each look
            self.say_once(f"{entry.path} cannot be read, so its lines are left out: {error}")

    def _turns(self, home: str) -> list[Entry]:
        homes = self._homes
        found, name = homes.neighbours(home), homes.histories[home].name
        # A name such as app.1.log is a turn's once the home's own file has been seen to get one.
        inodes = {each.place.inode for each in self.open if each.place.home == home}
        shapes = {rotated.shape(each.path) for each in found if each.inode in inodes}
        shapes.discard(rotated.shape(home))
        turns = [
            each
            for each in found
            if rotated.is_turn(each.path, home)
            or rotated.is_turn(each.path, name)
            or rotated.shape(each.path) in shapes
        ]
        turns += [] if home in homes.present else entries([home])
        return [each for each in turns if not rotated.is_being_packed(each)]

    def _open_missed(
        self, home: str, known: Collection[tuple[int, ...]], blank: Place | None
    ) -> None:
        """Turns that were begun and rotated away since the latest look."""
        history = self._homes.histories[home]
        has_older = has_newer = False
        for each in self._turns(home):
            if each.changed_ns < history.since_ns or each.key in known:
                has_older = True
                continue
            try:
                first = each.first_bytes()
            except UNREADABLE as error:
                self._tell_of_unreadable(each, error)
                continue
            own = (file for file in self.open if file.place.home == home)
            heads = (file.place.head for file in own if file.entry.key != each.key)
            if history.has_finished(first) or any(is_start_of(first, head) for head in heads):
                has_older = True
            elif not is_shredded(first):
                has_newer = True
                is_taken = each.key in self._homes.named or self._is_tracked(each)
                if first and not is_taken and self._open_new(each, home, is_rotated=True):
                    name = self._homes.shown(home)
                    self._note(f"{name} was rotated meanwhile; reading {each.path} too")
        if blank:
            self._tell_of_gap(blank, has_older, has_newer)

    def _tell_of_gap(self, blank: Place, has_older: bool, has_newer: bool) -> None:
        """A file that was empty may have been filled, rotated and deleted, all unseen."""
        history, name = self._homes.histories[blank.home], self._homes.shown(blank.home)
        for each in rotated.nearby_turns(blank.home):
            is_unknown = os.path.dirname(each.path) != history.old_folder
            if is_unknown and each.changed_ns >= history.since_ns:
                self.say_once(
                    f"{each.path} may be an earlier file of {name}; if so, its lines are lost"
                )
        is_unmoved = any(
            each.inode == blank.inode and (each.size or each.changed_ns == blank.changed_ns)
            for each in entries([blank.home])
        )
        # Rotation deletes the oldest turn first, so one from before shows that none is gone.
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
