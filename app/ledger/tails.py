"""A tail holds an epoch's latest counts apart from the rest, so that they can be sent alone.

A push holds all that its epoch has counted. Once a host has forgotten one push, the next would
bring back what it forgot, and most kinds cannot subtract that. So the sender keeps what it counted
after each **cut**: a version that its host holds, or may come to hold.

Writes pay nothing for this until a snapshot trims the log, since the log holds the same counts.

A tail's rows can overflow a counter that the whole epoch does not, since earlier rows may offset
them. Such a tail is given up, and the sender falls back on the whole epoch.
"""

from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import chain, groupby
from typing import NamedTuple

from app.ledger.log import Mutation, decode_entry
from app.ledger.named import NamedSketch
from app.ledger.push_state import stored_note
from app.ledger.shares import add_in_pairs, add_up
from app.ledger.snapshots import Codec, header_of
from sketchcore import SketchError
from sketchcore.core.base import AnySketch
from sketchcore.core.format import PayloadReader, encode_varint

OWN_TAIL = "own tail"  # the key of its note


class Segment(NamedTuple):
    """A sketch of what was counted from version `first` to version `last`."""

    first: int
    last: int
    data: bytes


class Tail(NamedTuple):
    start: int  # the segments hold all that was counted after this version
    reach: int  # and up to this one
    segments: tuple[Segment, ...] = ()

    def since(self, version: int, codec: Codec) -> Iterator[AnySketch]:
        """The segments with counts after that version. The first may hold earlier ones too."""
        return (codec.decode(each.data) for each in self.segments if each.last > version)

    def delta(self, version: int, empty: AnySketch, codec: Codec) -> AnySketch | None:
        """Exactly what came after that version, added to `empty`, if the segments can tell."""
        if version < self.start or any(s.first <= version < s.last for s in self.segments):
            return None
        try:
            return add_up(((part, 1) for part in self.since(version, codec)), codec.limited(empty))
        except SketchError:  # an overflow
            return None

    def trimmed(self, cuts: Sequence[int], codec: Codec) -> "Tail":
        """Drop what precedes the first of the ascending cuts, and merge what lies between two."""
        start, kept = self.start, []
        for gap, group in groupby(self.segments, lambda segment: bisect_left(cuts, segment.last)):
            segments = list(group)
            if gap == 0:
                start = max(start, segments[-1].last)
            elif len(segments) == 1:
                kept += segments
            else:
                try:
                    total = add_in_pairs(codec.decode(each.data) for each in segments)
                except SketchError:  # an overflow
                    start, kept = segments[-1].last, []
                else:
                    kept.append(Segment(segments[0].first, segments[-1].last, codec.encode(total)))
        return Tail(start, self.reach, tuple(kept))

    def recoded(
        self, decode: Callable[[bytes], AnySketch], encode: Callable[[AnySketch], bytes]
    ) -> "Tail":
        segments = (each._replace(data=encode(decode(each.data))) for each in self.segments)
        return self._replace(segments=tuple(segments))

    def closed_keys(self) -> set[int]:
        return {key for each in self.segments for key in header_of(each.data).keys}

    def to_bytes(self) -> bytes:
        out = [*map(encode_varint, (self.start, self.reach, len(self.segments)))]
        for first, last, data in self.segments:
            out += *map(encode_varint, (first, last, len(data))), data
        return b"".join(out)


def read_tail(source: PayloadReader) -> Tail:
    start, reach, count = source.varint(), source.varint(), source.varint()
    segments = [
        Segment(source.varint(), source.varint(), bytes(source.raw(source.varint())))
        for _ in range(count)
    ]
    return Tail(start, reach, tuple(segments))


def tail_in(note: bytes | None) -> Tail | None:
    return read_tail(PayloadReader(note)) if note else None


def has_closed_since(named: NamedSketch, version: int) -> bool:
    """Whether the stored tail has closed buckets after that version, which is cheap to learn."""
    tail = tail_in(stored_note(named.resources.storage, named.id, OWN_TAIL))
    segments = tail.segments if tail else ()
    return any(each.last > version and header_of(each.data).keys for each in segments)


def own_tail(named: NamedSketch, pending: Sequence[Mutation]) -> Tail:
    """The tail of the present epoch: its stored note, then the log, then the `pending` commit."""
    state, storage = named.push_state, named.resources.storage
    cuts, nothing = state.own_cuts(), Tail(named.own_version, named.own_version)
    if not state.offered or named.own_version <= cuts[0]:
        return nothing
    stored = storage.load(named.name, (named.id, named.version))
    assert stored and stored.snapshot
    reach = stored.snapshot.own_version
    tail = tail_in(stored_note(storage, named.id, OWN_TAIL)) if reach > cuts[0] else None
    if tail is None or tail.reach != reach:  # either the log has it all, or no tail was kept
        tail = Tail(reach, reach)
    tail = tail.trimmed(cuts, named.codec)
    if named.logged_bytes:
        stored = storage.load(named.name, (named.id, max(stored.snapshot.version, cuts[0])))
        assert stored
    # Decoded rows take several times the memory of their entries, so they come one at a time.
    logged = ((version, each) for version, entry in stored.entries for each in decode_entry(entry))
    mutations = chain(logged, ((named.version + 1, each) for each in pending))
    try:
        segments = _extended(named, tail.segments, cuts, mutations)
    except SketchError:  # an overflow
        return nothing
    return Tail(max(tail.start, cuts[0]), named.own_version, segments)


def _extended(
    named: NamedSketch,
    earlier: Sequence[Segment],
    cuts: Sequence[int],
    mutations: Iterable[tuple[int, Mutation]],
) -> tuple[Segment, ...]:
    """Replay mutations, each with its version, starting a new segment after each cut."""
    segments = list(earlier)
    for gap, group in groupby(mutations, lambda each: bisect_left(cuts, each[0])):
        if segments and bisect_left(cuts, segments[-1].last) == gap:
            first, _, data = segments.pop()
            versions, sketch = [first], named.codec.decode(data)
        else:
            versions, sketch = [], named.empty()
        for version, mutation in group:
            versions.append(version)
            sketch = mutation.apply(sketch)
        segments.append(Segment(versions[0], versions[-1], named.codec.encode(sketch)))
    return tuple(segments)
