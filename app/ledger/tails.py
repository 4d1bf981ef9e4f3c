"""A tail holds an epoch's latest counts apart from the rest, so that they can be sent alone.

A push holds all that its epoch has counted. Once a host has forgotten one push, the next would
bring back what it forgot, and most kinds cannot subtract that. So the sender keeps what it counted
after each **cut**: a version that its host holds, or may come to hold.

Writes pay nothing for this until a snapshot trims the log, since the log holds the same counts.
"""

from bisect import bisect_left
from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from typing import NamedTuple

import sketchcore
from app.ledger.log import Mutation, decode_entry
from app.ledger.named import NamedSketch
from app.ledger.push_state import stored_note
from app.ledger.shares import add_in_pairs, add_up
from sketchcore import SketchError
from sketchcore.core.base import AnySketch
from sketchcore.core.format import PayloadReader, encode_varint

OWN_TAIL = "own tail"  # the key of its note


class Piece(NamedTuple):
    """A sketch of what was counted from version `first` to version `last`."""

    first: int
    last: int
    data: bytes


class Tail(NamedTuple):
    start: int  # the pieces hold all that was counted after this version
    reach: int  # the version of the epoch up to which they do
    pieces: tuple[Piece, ...] = ()

    def is_cut_at(self, version: int) -> bool:
        """Whether `since` gives what came after that version, and nothing earlier."""
        return version >= self.start and not any(p.first <= version < p.last for p in self.pieces)

    def since(self, version: int) -> Iterator[AnySketch]:
        return (sketchcore.from_bytes(each.data) for each in self.pieces if each.last > version)

    def delta(self, version: int, empty: AnySketch) -> AnySketch | None:
        """Exactly what came after that version, added to `empty`, if the pieces can tell."""
        if not self.is_cut_at(version):
            return None
        try:
            return add_up(((part, 1) for part in self.since(version)), empty)
        except SketchError:  # these alone can overflow a counter that the whole does not
            return None

    def trimmed(self, cuts: Sequence[int], size_limit: int) -> "Tail":
        """With nothing from before the first cut, and one piece between any two. They ascend."""
        start, kept = self.start, []
        for gap, group in groupby(self.pieces, lambda piece: bisect_left(cuts, piece.last)):
            pieces = list(group)
            if gap == 0:
                start = max(start, pieces[-1].last)
            elif len(pieces) == 1:
                kept += pieces
            else:
                try:
                    total = add_in_pairs(
                        (sketchcore.from_bytes(p.data) for p in pieces), size_limit
                    )
                except SketchError:  # these alone can overflow a counter that the whole does not
                    start, kept = pieces[-1].last, []
                else:
                    kept.append(Piece(pieces[0].first, pieces[-1].last, total.to_bytes()))
        return Tail(start, self.reach, tuple(kept))

    def to_bytes(self) -> bytes:
        out = [*map(encode_varint, (self.start, self.reach, len(self.pieces)))]
        for first, last, data in self.pieces:
            out += *map(encode_varint, (first, last, len(data))), data
        return b"".join(out)


def read_tail(source: PayloadReader) -> Tail:
    start, reach, count = source.varint(), source.varint(), source.varint()
    pieces = [
        Piece(source.varint(), source.varint(), bytes(source.raw(source.varint())))
        for _ in range(count)
    ]
    return Tail(start, reach, tuple(pieces))


def tail_in(note: bytes | None) -> Tail | None:
    return read_tail(PayloadReader(note)) if note else None


def own_tail(named: NamedSketch, pending: Sequence[Mutation]) -> Tail:
    """Of the present epoch. `pending` are the operations of the commit under way."""
    link, storage = named.push_state, named.resources.storage
    cuts, nothing = link.own_cuts(), Tail(named.own_version, named.own_version)
    if not link.offered or named.own_version <= cuts[0]:
        return nothing
    stored = storage.load(named.name, (named.id, named.version))
    assert stored and stored.snapshot
    reach = stored.snapshot.own_version
    tail = tail_in(stored_note(storage, named.id, OWN_TAIL)) if reach > cuts[0] else None
    if tail is None or tail.reach != reach:  # the log has it all, or nothing kept a tail
        tail = Tail(reach, reach)
    tail = tail.trimmed(cuts, named.size_limit)
    if named.logged_bytes:
        stored = storage.load(named.name, (named.id, max(stored.snapshot.version, cuts[0])))
        assert stored
    commits = [(version, list(decode_entry(entry))) for version, entry in stored.entries]
    commits.append((named.version + 1, list(pending)))
    try:
        pieces = _extended(named, tail.pieces, cuts, (each for each in commits if each[1]))
    except SketchError:  # these alone can overflow a counter that the whole does not
        return nothing
    return Tail(max(tail.start, cuts[0]), named.own_version, pieces)


def _extended(
    named: NamedSketch,
    earlier: Sequence[Piece],
    cuts: Sequence[int],
    commits: Iterable[tuple[int, list[Mutation]]],
) -> tuple[Piece, ...]:
    pieces = list(earlier)
    for gap, group in groupby(commits, lambda commit: bisect_left(cuts, commit[0])):
        versions, operations = zip(*group, strict=True)
        if pieces and bisect_left(cuts, pieces[-1].last) == gap:
            first, _, data = pieces.pop()
            sketch = sketchcore.from_bytes(data)
        else:
            first, sketch = versions[0], named.empty()
        for commit in operations:
            for operation in commit:
                sketch = operation.apply(sketch)
        pieces.append(Piece(first, versions[-1], sketch.to_bytes()))
    return tuple(pieces)
