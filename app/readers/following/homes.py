"""The paths that a follower's names lead to, and what it remembers of each one's turns."""

import os
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from dataclasses import dataclass, field

from app.readers.following import rotated
from app.readers.following.files import PACKED_ENDINGS, UNREADABLE, Entry, digest, entries
from app.readers.following.names import Names

_MOST_REMEMBERED = 256


@dataclass
class History:
    name: str  # that led to the home
    since_ns: int  # a turn that is older has been read, or came before the first run
    finished: list[str] = field(default_factory=list)  # digests of such turns' first bytes
    old_folder: str | None = None  # where turns have been seen to go, if not beside the home

    def remember(self, first: bytes) -> None:
        if not self.has_finished(first):
            self.finished = [*self.finished, digest(first)][-_MOST_REMEMBERED:]

    def has_finished(self, first: bytes) -> bool:
        return digest(first) in self.finished


class Homes:
    """`since_ns` is the time of the first run."""

    def __init__(
        self,
        names: Sequence[str],
        note: Callable[[str], None],
        histories: dict[str, History],
        since_ns: int,
    ) -> None:
        self.names = Names(names, {each.name for each in histories.values()})
        self.histories, self.since_ns, self._note = histories, since_ns, note
        self.named: dict[tuple[int, ...], Entry] = {}  # the files that the names lead to, by key
        self.present: dict[str, str] = {}  # the homes that they lead to, each with its name
        self._missing: set[str] = set()  # the names and patterns that lead to no file

    def refresh(self, is_first_run: bool) -> set[str]:
        """Follows the names anew. Returns the homes that may have turns which were never seen."""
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
        # A pattern such as log* matches the turns too.
        homes = paths.keys() | self.histories.keys()
        self.present = {
            path: name
            for path, name in paths.items()
            if path in self.histories or rotated.home_of(path, homes) == path
        }
        new = set()
        for home, name in self.present.items():
            if home in self.histories:
                self.histories[home].name = name
            elif is_first_run:
                self._begin(home)
            else:
                new |= {home, *self._passed_over(home)}
                self.histories[home] = History(name, self.since_ns)
        return new

    def packed_meanwhile(self) -> set[str]:
        """Homes that a pattern matched only while nobody looked: their file has been compressed."""
        names = self.names
        packed = [names.matches(each, end) for each in names.patterns for end in PACKED_ENDINGS]
        found = entries(os.path.realpath(path) for paths in packed for path in paths)
        homes = {
            rotated.unpacked(each.path)
            for each in found
            if each.changed_ns >= self.since_ns and each.key not in self.named
        }
        homes = {each for each in homes if rotated.home_of(each, self.histories) == each}
        homes -= self.histories.keys()
        self.histories |= {home: History(home, self.since_ns) for home in homes}
        return homes

    def is_awaited(self, home: str) -> bool:
        """Whether the user named it, and it has no file at present."""
        return home in self.present and self.present[home] in self._missing

    def shown(self, home: str) -> str:
        return self.names.shown(self.histories[home].name)

    def neighbours(self, home: str, inodes: Collection[int] = ()) -> list[Entry]:
        """The files that may be its turns, oldest first."""
        history = self.histories[home]
        folders = [os.path.dirname(home), *filter(None, [history.old_folder])]
        found = rotated.neighbours(home, folders, inodes)
        if os.path.dirname(history.name) != folders[0] and home in self.present:
            # Copy and truncation goes through a link, and leaves its copies beside the link.
            beside = rotated.neighbours(history.name, [os.path.dirname(history.name)])
            found += [each for each in beside if rotated.is_turn(each.path, history.name)]
        return sorted({each.key: each for each in found}.values(), key=lambda each: each.changed_ns)

    def learn_folder(self, home: str, folder: str) -> None:
        """One of the home's files has turned up there, so its later turns will."""
        has_own_log = os.path.exists(os.path.join(folder, os.path.basename(home)))
        if folder != os.path.dirname(home) and not has_own_log:
            self.histories[home].old_folder = folder

    def forget_all_but(self, used: Collection[str]) -> None:
        for home in self.histories.keys() - {*used, *self.present}:
            if not any(rotated.is_turn(each.path, home) for each in self.neighbours(home)):
                del self.histories[home]

    def _begin(self, home: str) -> None:
        """Turns from before the first run are not read."""
        history = self.histories[home] = History(self.present[home], self.since_ns)
        turns = [each for each in self.neighbours(home) if each.key not in self.named]
        for each in turns[-_MOST_REMEMBERED:]:
            with suppress(*UNREADABLE):
                history.remember(each.first_bytes())
        for each in entries([home]):  # files are stamped by a coarser clock, perhaps another's
            history.since_ns = each.changed_ns

    def _passed_over(self, home: str) -> set[str]:
        """A link that is pointed at a new file each day may have led to others on the way here."""
        name = self.present[home]
        earlier = {
            path: each.since_ns for path, each in self.histories.items() if each.name == name
        }
        if not earlier:
            return set()
        old = max(earlier, key=lambda path: (earlier[path], path))
        found = (each for each in rotated.between(old, home) if each.changed_ns >= earlier[old])
        homes = {rotated.unpacked(each.path) for each in found} - {*self.histories, *self.present}
        self.histories |= {each: History(name, earlier[old]) for each in homes}
        return homes
