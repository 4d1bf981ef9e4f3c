"""Works out which paths belong to a followed log.

`FollowedNames` expands the user's names and patterns. The functions after it know the names and
folders in which rotation leaves earlier files. `LivePaths` resolves the names to live paths, and
keeps the history of each.
"""

import glob
import os
import re
from collections.abc import Callable, Collection, Container, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from fnmatch import fnmatchcase
from typing import IO

from app.readers.following.files import PACKED_ENDINGS, UNREADABLE, Entry, digest, entries

_WILDCARD = re.compile(r"[*?\[]")

_STAMP = r"[._-]\d[\dT._:-]*"
_DATE = re.compile(r"(\d+(?:[T._:/-]\d+)*)")

_MOST_REMEMBERED = 256


class FollowedNames:
    """A name with a wildcard is a pattern, unless a file has that very name or is `known` to."""

    def __init__(self, given: Sequence[str], known: Collection[str] = ()) -> None:
        self.literals: list[str] = []
        self.patterns: dict[str, str] = {}  # each as `glob` takes it
        self._base = "" if os.path.isabs(given[0]) else os.path.join(os.getcwd(), "")
        for name in dict.fromkeys(map(os.path.abspath, given)):
            there = name
            while not (os.path.lexists(there) or there in known):
                there = os.path.dirname(there)
            if _WILDCARD.search(rest := name[len(there) :]):
                self.patterns[name] = glob.escape(there) + rest
            else:
                self.literals.append(name)

    @property
    def is_one_file(self) -> bool:
        return len(self.literals) == 1 and not self.patterns

    def matches(self, pattern: str, ending: str = "") -> list[str]:
        """Gives the files that match, and also one that is named as the pattern is."""
        found = glob.glob(self.patterns[pattern] + ending)
        return [each for each in [*sorted(found), pattern + ending] if os.path.isfile(each)]

    def files(self) -> list[str]:
        """Gives the names that lead to a file at present."""
        matches = (path for each in self.patterns for path in self.matches(each))
        return [*filter(os.path.exists, self.literals), *matches]

    def covers(self, path: str) -> bool:
        """Whether a file of that name would be followed."""
        return path in (*self.literals, *self.patterns) or any(
            fnmatchcase(path, each) and path.count(os.sep) == each.count(os.sep)
            for each in self.patterns.values()
        )

    def shown(self, path: str) -> str:
        return path.removeprefix(self._base)


def unpacked_path(path: str) -> str:
    return os.path.splitext(path)[0] if path.endswith(PACKED_ENDINGS) else path


def shape(path: str) -> str:
    """Gives what a name has in common with the other files of one rotation."""
    return re.sub(r"\d+", "0", unpacked_path(path))


def is_rotated_from(path: str, live_path: str) -> bool:
    """Whether the name is like log.1 or log-20260131.gz, in any folder."""
    name, own = os.path.basename(path), os.path.basename(live_path)
    return name != own and bool(re.fullmatch(f"{re.escape(own)}({_STAMP})?", unpacked_path(name)))


def may_be_rotated_from(path: str, live_path: str) -> bool:
    """Also allows app.1.log, though a name such as worker-2.log could be another log."""
    stem, ending = map(re.escape, os.path.splitext(os.path.basename(live_path)))
    name = os.path.basename(unpacked_path(path))
    return is_rotated_from(path, live_path) or bool(re.fullmatch(stem + _STAMP + ending, name))


def live_path_of(path: str, live_paths: Container[str]) -> str:
    """Gives the one of `live_paths` that it was rotated from, or else the path itself."""
    starts = (path[: each.start()] for each in re.finditer("[._-]", path))
    return next(
        (each for each in starts if each in live_paths and is_rotated_from(path, each)), path
    )


def neighbours(live_path: str, folders: Iterable[str], inodes: Collection[int] = ()) -> list[Entry]:
    """Gives the files in these folders with a name like the log's, or with these inodes."""
    stem = os.path.splitext(os.path.basename(live_path))[0]
    paths: list[str] = []
    for folder in dict.fromkeys(folders):
        with suppress(OSError), os.scandir(folder) as listing:
            like = (
                each for each in listing if each.name.startswith(stem) or each.inode() in inodes
            )
            paths += [each.path for each in like if each.path != live_path and each.is_file()]
    return entries(paths)


def rotated_nearby(live_path: str) -> list[Entry]:
    """Gives what logrotate's `olddir` may have put in a folder below the log's, or next to it."""
    folder, name = os.path.split(live_path)
    below, beside = (glob.escape(each) + "/*/" for each in (folder, os.path.dirname(folder)))
    folders = {os.path.realpath(each) for each in glob.glob(below) + glob.glob(beside)} - {folder}
    # Where there is a file with the log's very name, the rotated files are that one's.
    free = [each for each in folders if not os.path.exists(os.path.join(each, name))]
    return [
        each for each in neighbours(live_path, free) if may_be_rotated_from(each.path, live_path)
    ]


def series(path: str) -> list[Entry]:
    """Gives the files whose paths differ from this one only in their numbers."""
    pattern = re.sub(r"\d+", "[0-9]*", glob.escape(path)) + "*"
    return entries(each for each in glob.glob(pattern) if shape(each) == shape(path))


def between(old: str, new: str) -> list[Entry]:
    """Gives the files that a link may have led to after `old` and before `new`, by their dates."""
    if shape(old) != shape(new):
        return []

    def dates(path: str) -> list[list[int]]:
        return [list(map(int, re.findall(r"\d+", each))) for each in _DATE.findall(path)]

    low, high = dates(old), dates(new)
    return [
        each
        for each in series(new)
        if low < (own := dates(unpacked_path(each.path))) < high
        and all(a == b for a, b, c in zip(low, own, high, strict=True) if a == c)
    ]


def is_being_packed(entry: Entry) -> bool:
    """Whether this is a compressed copy whose plain file is still there, and is read instead."""
    if not entry.is_packed or not (plain := entries([unpacked_path(entry.path)])):
        return False
    try:
        return plain[0].first_bytes() == entry.first_bytes()
    except UNREADABLE:
        return True


def path_now(file: IO[bytes]) -> str | None:
    """Gives where an open file is, or was when it was deleted. Only Linux can tell."""
    with suppress(OSError):
        return os.readlink(f"/proc/self/fd/{file.fileno()}").removesuffix(" (deleted)")
    return None


@dataclass
class History:
    """What is remembered of one live path's rotated files. It is saved in the state file."""

    name: str  # the name that led to the live path
    since_ns: int  # an older rotated file has been read, or came before the first run
    finished: list[str] = field(default_factory=list)  # digests of such files' first bytes
    old_folder: str | None = None  # where rotated files go, if not beside the live path

    def remember(self, first: bytes) -> None:
        if not self.has_finished(first):
            self.finished = [*self.finished, digest(first)][-_MOST_REMEMBERED:]

    def has_finished(self, first: bytes) -> bool:
        return digest(first) in self.finished


class LivePaths:
    """The live paths that the names lead to. `since_ns` is the time of the first run."""

    def __init__(
        self,
        names: Sequence[str],
        note: Callable[[str], None],
        histories: dict[str, History],
        since_ns: int,
    ) -> None:
        self.names = FollowedNames(names, {each.name for each in histories.values()})
        self.histories, self.since_ns, self._note = histories, since_ns, note
        self.named: dict[tuple[int, ...], Entry] = {}  # the files that the names lead to, by key
        self.present: dict[str, str] = {}  # the live paths that they lead to, each with its name
        self._missing: set[str] = set()  # the names and patterns that lead to no file

    def refresh(self, is_first_run: bool) -> set[str]:
        """Resolves the names anew. Returns the live paths that may have unseen rotated files."""
        names = self.names
        matches = {each: names.matches(each) for each in names.patterns}
        found = [*names.literals, *(name for each in matches.values() for name in each)]
        paths = {os.path.realpath(name): name for name in reversed(found)}
        self.named = {each.key: each for each in entries(paths)}
        missing = {each for each in names.literals if not os.path.exists(each)}
        missing |= {pattern for pattern, files in matches.items() if not files}
        for name in sorted(missing - self._missing):
            problem = "matches no file" if name in matches else "is missing"
            self._note(f"{names.shown(name)} {problem}; waiting for it")
        self._missing = missing
        # A pattern such as log* matches the rotated files too.
        live_paths = paths.keys() | self.histories.keys()
        self.present = {
            path: name
            for path, name in paths.items()
            if path in self.histories or live_path_of(path, live_paths) == path
        }
        new = set()
        for live_path, name in self.present.items():
            if live_path in self.histories:
                self.histories[live_path].name = name
            elif is_first_run:
                self._begin(live_path)
            else:
                new |= {live_path, *self._passed_over(live_path)}
                self.histories[live_path] = History(name, self.since_ns)
        return new

    def packed_meanwhile(self) -> set[str]:
        """Finds files that matched a pattern only between runs, and have since been compressed."""
        names = self.names
        packed = [names.matches(each, end) for each in names.patterns for end in PACKED_ENDINGS]
        found = entries(os.path.realpath(path) for paths in packed for path in paths)
        live_paths = {
            unpacked_path(each.path)
            for each in found
            if each.changed_ns >= self.since_ns and each.key not in self.named
        }
        live_paths = {each for each in live_paths if live_path_of(each, self.histories) == each}
        live_paths -= self.histories.keys()
        self.histories |= {live_path: History(live_path, self.since_ns) for live_path in live_paths}
        return live_paths

    def is_awaited(self, live_path: str) -> bool:
        """Whether the user named it, and it has no file at present."""
        return live_path in self.present and self.present[live_path] in self._missing

    def shown(self, live_path: str) -> str:
        return self.names.shown(self.histories[live_path].name)

    def neighbours(self, live_path: str, inodes: Collection[int] = ()) -> list[Entry]:
        """Gives the files that may have been rotated from this path, oldest first."""
        history = self.histories[live_path]
        folders = [os.path.dirname(live_path), *filter(None, [history.old_folder])]
        found = neighbours(live_path, folders, inodes)
        if os.path.dirname(history.name) != folders[0] and live_path in self.present:
            # Copy and truncation goes through a link, and leaves its copies beside the link.
            beside = neighbours(history.name, [os.path.dirname(history.name)])
            found += [each for each in beside if is_rotated_from(each.path, history.name)]
        return sorted({each.key: each for each in found}.values(), key=lambda each: each.changed_ns)

    def learn_folder(self, live_path: str, folder: str) -> None:
        """Notes that a rotated file was found in this folder, so later ones will be too."""
        has_own_log = os.path.exists(os.path.join(folder, os.path.basename(live_path)))
        if folder != os.path.dirname(live_path) and not has_own_log:
            self.histories[live_path].old_folder = folder

    def forget_all_but(self, used: Collection[str]) -> None:
        for live_path in self.histories.keys() - {*used, *self.present}:
            if not any(
                is_rotated_from(each.path, live_path) for each in self.neighbours(live_path)
            ):
                del self.histories[live_path]

    def _begin(self, live_path: str) -> None:
        """Marks the files rotated before the first run as finished, so they are not read."""
        history = self.histories[live_path] = History(self.present[live_path], self.since_ns)
        rotated = [each for each in self.neighbours(live_path) if each.key not in self.named]
        for each in rotated[-_MOST_REMEMBERED:]:
            with suppress(*UNREADABLE):
                history.remember(each.first_bytes())
        for each in entries([live_path]):  # a file's clock is coarser, and may be another host's
            history.since_ns = each.changed_ns

    def _passed_over(self, live_path: str) -> set[str]:
        """Finds the files that a link, which is pointed at a new one each day, led to unseen."""
        name = self.present[live_path]
        earlier = {
            path: each.since_ns for path, each in self.histories.items() if each.name == name
        }
        if not earlier:
            return set()
        old = max(earlier, key=lambda path: (earlier[path], path))
        found = (each for each in between(old, live_path) if each.changed_ns >= earlier[old])
        live_paths = {unpacked_path(each.path) for each in found} - {*self.histories, *self.present}
        self.histories |= {each: History(name, earlier[old]) for each in live_paths}
        return live_paths
