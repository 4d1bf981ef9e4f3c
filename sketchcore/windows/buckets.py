"""A bucket is open, as a sketch in memory, or closed, as encoded parts in a store.

Only a server closes buckets. A question decodes what it needs of a closed bucket and then lets it
go, and a write opens the bucket again. Part 0 is a plain sketch of all the bucket's rows. A
grouped bucket has further parts, which hold its groups.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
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

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def read_part(self, part: int) -> bytes:
        return self.store.read(self.key, part)

    def write(self, out: Writer) -> None:
        for number in (self.key, self.parts, self.labels_in_use, *self.facts):
            out.varint(int(number))
        out.count(self.total)

    @classmethod
    def read(cls, source: PayloadReader, store: BucketStore) -> Self:
        key, parts, labels = source.varint(), source.varint(), source.varint()
        memory, full, grown, groups, overflowed = (source.varint() for _ in Facts._fields)
        facts = Facts(memory, full, grown, groups, bool(overflowed))
        return cls(store, key, parts, facts, source.count(), labels)


Bucket = AnySketch | ClosedBucket


class Tally:
    """Sums of the facts of some buckets. They follow each change, so a write scans no buckets."""

    def __init__(self) -> None:
        self.facts: dict[int, Facts] = {}
        self.closed: set[int] = set()
        self.overflowed: set[int] = set()
        self.memory = 0  # what they take now
        self.whole_bytes = 0  # what they would take if all were open
        self.open_bytes = 0  # the `most_bytes` of the open ones
        self.full_bytes = self.grown_bytes = 0
        self._largest: Facts | None = Facts()  # None once it must be worked out again

    def note(self, index: int, bucket: Bucket | None) -> None:
        """Take in a bucket as it is now. None says that it has gone."""
        if old := self.facts.pop(index, None):
            self._add(old, index in self.closed, -1)
            self.closed.discard(index)
            self.overflowed.discard(index)
        new = Facts()
        if bucket is not None:
            if isinstance(bucket, ClosedBucket):
                self.closed.add(index)
            new = bucket.facts if isinstance(bucket, ClosedBucket) else Facts.of(bucket)
            self.facts[index] = new
            self._add(new, index in self.closed, 1)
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
            self._largest = _largest_of([largest, new])

    def _add(self, facts: Facts, is_closed: bool, sign: int) -> None:
        if is_closed:
            self.memory += sign * CLOSED_BYTES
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
            self._largest = _largest_of([Facts(), *self.facts.values()])
        return self._largest


def _largest_of(facts: list[Facts]) -> Facts:
    size, groups = max(each.grown_bytes for each in facts), max(each.groups for each in facts)
    return Facts(grown_bytes=size, groups=groups)
