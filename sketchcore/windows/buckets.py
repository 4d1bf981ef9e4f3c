"""A bucket is open, as a sketch in memory, or closed, as encoded parts in a store.

Only a server closes buckets. A question decodes what it needs of a closed bucket and then lets it
go, and a write opens the bucket again. Part 0 is a plain sketch of all the bucket's rows. A
grouped bucket has further parts, which hold its groups.

A host adds up windows that each hold years of closed buckets. So a window can defer its merges: a
bucket then only lists the closed buckets that it is the sum of, and a question reads those.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from hashlib import blake2b
from typing import Any, NamedTuple, Protocol, Self

from sketchcore.core.base import AnySketch
from sketchcore.core.format import PayloadReader, Writer

_ENTRY_BYTES = 270  # a bucket's place in its ring, and its facts
CLOSED_BYTES = 500  # the memory of what a window remembers about a closed bucket


class BucketStore(Protocol):
    """Where one window keeps its closed buckets. What is stored under a key never changes."""

    def read(self, key: int, part: int) -> bytes: ...

    def write(self, parts: Sequence[bytes]) -> int:
        """Store a bucket's parts, and return their key."""


def digest_of_bytes(data: bytes) -> int:
    return int.from_bytes(blake2b(data, digest_size=8).digest()) >> 2


def held_bytes(sketch: AnySketch) -> int:
    """The memory of a sketch that a window holds, object and all."""
    return sketch.nbytes + sketch.object_bytes + _ENTRY_BYTES


class Facts(NamedTuple):
    """What a window must know of a bucket without reading it."""

    open_bytes: int = 0  # its memory while it is open
    full_bytes: int = 0
    grown_bytes: int = 0
    groups: int = 0
    has_overflowed: bool = False

    @classmethod
    def of(cls, sketch: AnySketch) -> Self:
        sizes = held_bytes(sketch), sketch.full_bytes, sketch.grown_bytes()
        return cls(*sizes, sketch.group_count, sketch.has_overflowed)

    @property
    def most_bytes(self) -> int:
        """The memory that it may come to take while it is open, since a question can unpack it."""
        return max(self.open_bytes, self.full_bytes)


@dataclass(frozen=True, slots=True)
class ClosedBucket:
    store: BucketStore
    key: int
    parts: int
    facts: Facts
    total: int  # 0 for a kind that keeps no exact total
    labels_in_use: int  # a bit for each label
    has_deletes: bool  # whether a count in one of its groups may be negative

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def read_part(self, part: int) -> bytes:
        return self.store.read(self.key, part)

    def write(self, out: Writer) -> None:
        for number in (self.key, self.parts, self.labels_in_use, self.has_deletes, *self.facts):
            out.varint(int(number))
        out.count(self.total)

    @classmethod
    def read(cls, source: PayloadReader, store: BucketStore) -> Self:
        key, parts, labels, has_deletes = (source.varint() for _ in range(4))
        memory, full, grown, groups, overflowed = (source.varint() for _ in Facts._fields)
        facts = Facts(memory, full, grown, groups, bool(overflowed))
        return cls(store, key, parts, facts, source.count(), labels, bool(has_deletes))


Term = tuple[ClosedBucket, int]  # a closed bucket and its weight in a sum


@dataclass(frozen=True, slots=True)
class DeferredSum:
    """Closed buckets that have not been added up yet, and an open sketch of any further rows."""

    terms: tuple[Term, ...]
    rest: AnySketch | None

    @property
    def facts(self) -> Facts:
        """Sites may have the same groups or different ones, so these are bounds.

        Sizes are the most that the sum could take. What tells how full it is is the least.
        """
        every = [each.facts for each, _ in self.terms]
        every += [] if self.rest is None else [Facts.of(self.rest)]
        memory, full, grown, groups, overflowed = zip(*every, strict=True)
        together = sum if any(groups) else max
        return Facts(together(memory), together(full), max(grown), max(groups), any(overflowed))


Bucket = AnySketch | ClosedBucket | DeferredSum


def terms_of(bucket: Bucket | None) -> tuple[Term, ...]:
    """What a bucket has in a store."""
    if isinstance(bucket, ClosedBucket):
        return ((bucket, 1),)
    return bucket.terms if isinstance(bucket, DeferredSum) else ()


def rest_of(bucket: Bucket | None) -> AnySketch | None:
    """What a bucket has in memory."""
    if isinstance(bucket, ClosedBucket):
        return None
    return bucket.rest if isinstance(bucket, DeferredSum) else bucket


def bucket_of(terms: Iterable[Term], rest: AnySketch | None) -> Bucket | None:
    """The simplest bucket with that sum, or None if the terms cancel and nothing else is left."""
    weights: Counter[ClosedBucket] = Counter()
    for closed, weight in terms:
        weights[closed] += weight
    left = tuple(term for term in weights.items() if term[1])
    if rest is None and len(left) == 1 and left[0][1] == 1:
        return left[0][0]
    return DeferredSum(left, rest) if left else rest


class Tally:
    """Sums of the facts of some buckets. They follow each change, so a write scans no buckets."""

    def __init__(self) -> None:
        self.facts: dict[int, Facts] = {}
        self.closed: dict[int, int] = {}  # the memory of each bucket that is not wholly open
        self.overflowed: set[int] = set()
        self.memory = 0  # what they take now
        self.whole_bytes = 0  # what they would take if all were open
        self.open_bytes = 0  # the `most_bytes` of the open ones
        self.full_bytes = self.grown_bytes = 0
        self._largest: Facts | None = Facts()  # None once it must be worked out again

    def note(self, index: int, bucket: Bucket | None) -> None:
        """Take in a bucket as it is now. None says that it has gone."""
        if old := self.facts.pop(index, None):
            self._add(old, self.closed.pop(index, None), -1)
            self.overflowed.discard(index)
        new = Facts()
        if bucket is not None:
            if isinstance(bucket, ClosedBucket | DeferredSum):
                new, rest = bucket.facts, rest_of(bucket)
                self.closed[index] = CLOSED_BYTES * len(terms_of(bucket))
                self.closed[index] += 0 if rest is None else held_bytes(rest)
            else:
                new = Facts.of(bucket)
            self.facts[index] = new
            self._add(new, self.closed.get(index), 1)
            if new.has_overflowed:
                self.overflowed.add(index)
        if (largest := self._largest) is None:
            return
        if old and (
            new.grown_bytes < old.grown_bytes == largest.grown_bytes
            or new.groups < old.groups == largest.groups
        ):
            self._largest = None
        elif new.grown_bytes > largest.grown_bytes or new.groups > largest.groups:
            self._largest = largest_of([largest, new])

    def _add(self, facts: Facts, closed_memory: int | None, sign: int) -> None:
        if closed_memory:
            self.memory += sign * closed_memory
        else:
            self.memory += sign * facts.open_bytes
            self.open_bytes += sign * facts.most_bytes
        self.whole_bytes += sign * facts.open_bytes
        self.full_bytes += sign * facts.full_bytes
        self.grown_bytes += sign * facts.grown_bytes

    @property
    def largest(self) -> Facts:
        """The most `grown_bytes` and the most `groups` that any of the buckets has."""
        if self._largest is None:
            self._largest = largest_of([Facts(), *self.facts.values()])
        return self._largest


def largest_of(facts: list[Facts]) -> Facts:
    size, groups = max(each.grown_bytes for each in facts), max(each.groups for each in facts)
    return Facts(grown_bytes=size, groups=groups)
