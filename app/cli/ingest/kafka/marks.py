"""Finds a group that feeds two streams or servers, each of which would count only a part.

A consumer writes its destination as the metadata of each offset that it commits to Kafka.
"""

from collections.abc import Mapping
from typing import NamedTuple

from app.cli.failure import BAD_USAGE, CommandError
from app.cli.ingest.kafka.topic import Commit

_PREFIX = "sketchd"


class Mark(NamedTuple):
    stream: str
    origin: str  # of the database, which a restore or a copy keeps
    store: str  # of the database, which a restore or a copy renews

    def __str__(self) -> str:
        return " ".join((_PREFIX, *self))

    @classmethod
    def parsed(cls, text: str) -> "Mark | None":
        prefix, *words = text.split(" ")
        return cls(*words) if prefix == _PREFIX and len(words) == len(cls._fields) else None


class MarkCheck:
    def __init__(self, group: str) -> None:
        self._group = group
        self._ours: Mark | None = None
        self._of_copies: dict[int, Commit] = {}
        self._changes = 0

    def require_one_destination(self, ours: Mark, commits: Mapping[int, Commit]) -> None:
        """Another store's marks are from before a restore, unless new ones keep coming."""
        of_copies = {}
        for partition, commit in commits.items():
            if (theirs := Mark.parsed(commit.mark)) is None or theirs == ours:
                continue
            if theirs.origin != ours.origin:
                raise self._refusal("a server with another database")
            if theirs.stream != ours.stream:
                raise self._refusal(f"the stream {theirs.stream!r}")
            of_copies[partition] = commit
        if ours != self._ours:
            self._changes = 0
        elif not of_copies.items() <= self._of_copies.items():
            self._changes += 1
        self._ours, self._of_copies = ours, of_copies
        if self._changes > 2:  # Commits that were under way during a restore may still land.
            raise self._refusal("a copy of this server's database")

    def _refusal(self, other: str) -> CommandError:
        return CommandError(
            f"the group {self._group!r} feeds {other}, and each would count only a part of the "
            "topic; give another --group, which goes on from this stream's own positions",
            BAD_USAGE,
        )
