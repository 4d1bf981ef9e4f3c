"""The names that a site has yet to compare with its host. Any other is known to be in step.

It is kept only in memory. A site that starts has no cursors, and so compares everything.
"""

from collections.abc import Iterable
from itertools import islice

from app.sites.messages import PAGE_NAMES


class Agenda:
    def __init__(self) -> None:
        self.own_cursor: str | None = None
        self.host_cursor: str | None = None
        self.due: set[str] = set()  # changed here, or not yet seen to have arrived: they go first
        self.backlog: set[str] = set()  # those that the host named
        self.compared_until: str | None = None  # how far a full comparison is, if there is one

    def has_more(self) -> bool:
        return bool(self.backlog) or self.compared_until is not None

    def compare_all(self, final_push_names: Iterable[str]) -> None:
        """A final push's name may be that of no sketch, on either side."""
        self.compared_until = ""
        self.backlog.update(final_push_names)

    def take_from_backlog(self) -> set[str]:
        return {self.backlog.pop() for _ in range(min(PAGE_NAMES, len(self.backlog)))}


def pages_of(names: Iterable[str]) -> list[set[str]]:
    rest = iter(names)
    return list(iter(lambda: set(islice(rest, PAGE_NAMES)), set()))
