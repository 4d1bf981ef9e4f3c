"""The names that a follower is given, which may be patterns or symbolic links, and their files."""

import glob
import os
import re
from collections.abc import Collection, Sequence
from fnmatch import fnmatchcase

_WILDCARD = re.compile(r"[*?\[]")


class Names:
    """A name with a wildcard is a pattern, unless it is a file's or is `known` as one."""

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
        """With the pattern itself, in case a file of that very name comes later."""
        found = glob.glob(self.patterns[pattern] + ending)
        return [each for each in [*sorted(found), pattern + ending] if os.path.isfile(each)]

    def files(self) -> list[str]:
        """The names that lead to a file at present."""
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
