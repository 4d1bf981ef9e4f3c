"""Positions, which say how far a stream has counted each of its sources.

A source is anything that can be read again from a place, such as a partition of a Kafka topic. Both
are the writer's own text, which the server only compares.
"""

import re
from collections.abc import Iterable
from typing import NamedTuple

from sketchcore.errors import InputError, TooLargeError

MAX_POSITIONS = 4096  # in one stream
MAX_MOVES = 512  # in one write
_CHARACTER = r"[!-+\--~]"  # printable ASCII, but for the space and the comma
_SOURCE = re.compile(f"[A-Za-z0-9]{_CHARACTER}{{0,399}}")
_PLACE = re.compile(f"{_CHARACTER}{{1,100}}")


class Move(NamedTuple):
    """Takes a source's position to `new`, if what is stored is `believed`."""

    source: str
    believed: str | None  # None if the writer believes that no position is stored
    new: str

    @classmethod
    def parse(cls, text: str) -> "Move":
        if len(parts := text.split(",")) != 3:
            raise InputError(
                "a position is a source, the place believed stored and the new place, as in "
                f"orders/0,100,250 or at first orders/0,,100, not {text!r:.140}"
            )
        source, believed, new = parts
        return cls(source, believed or None, new)

    def written(self) -> str:
        return f"{self.source},{self.believed or ''},{self.new}"


def checked_source(source: str) -> str:
    if not isinstance(source, str) or not _SOURCE.fullmatch(source):
        raise InputError(
            f"{source!r:.140} is not a source: one has up to 400 printable ASCII characters, "
            "with no comma or space, and starts with a letter or digit"
        )
    return source


def checked_place(place: str) -> str:
    if not isinstance(place, str) or not _PLACE.fullmatch(place):
        raise InputError(
            f"{place!r:.140} is not a place: one is a text of 1 to 100 printable ASCII "
            "characters, with no comma or space"
        )
    return place


def checked_moves(moves: Iterable[Move]) -> tuple[Move, ...]:
    by_source: dict[str, Move] = {}
    for move in moves:
        if not isinstance(move, tuple) or len(move) != 3:
            raise InputError(f"a position is a Move(source, believed, new), not {move!r:.140}")
        source, believed, new = move
        if checked_source(source) in by_source:
            raise InputError(f"the source {source!r} has two positions in one write")
        believed = None if believed is None else checked_place(believed)
        by_source[source] = Move(source, believed, checked_place(new))
        if len(by_source) > MAX_MOVES:
            raise TooLargeError(f"a write moves at most {MAX_MOVES} positions")
    return tuple(by_source.values())
