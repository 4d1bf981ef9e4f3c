"""The counter summaries, which list the most frequent keys: Space-Saving, Misra-Gries and majority.

Each keeps a counter for at most `capacity` keys. They differ only in what happens to a new key that
finds no room. They are one summary read in two ways (Agarwal et al., "Mergeable Summaries"): a
Misra-Gries counter is a Space-Saving counter less the floor, which is the most that a key outside
the list can have. So all three share one table, one merge and one encoding, and their bounds are
certain.

Space-Saving is from Metwally, Agrawal and El Abbadi, whose m is `capacity`. Boyer and Moore's
majority vote is Misra-Gries with one counter.

Bounds
------

A summary has a floor, which no unlisted key's count exceeds. The floor rises when a new key finds
every counter taken, and the keys whose counters it reaches leave the list. A listed key keeps its
error: the floor at the time that it entered.

                   `lower` and `estimate`            `upper`
    A listed key   the weight seen since it entered  that plus its error
    Any other key  0                                 the floor

A key that has been listed from the start is therefore exact. `upper` is Space-Saving's counter, and
`upper` less the floor is Misra-Gries's; `lower` is at least as tight as either paper's bound.

The state depends on the order of keys and of merges, but not on how keys are split into batches.
Keys are compared by their bytes, so `seed` changes no answer.

Format
------

docs/internals/format.md defines the terms used here.

    Code  Kind            Parameters  Capacity k   Parts p
    4     `space_saving`  `capacity`  1 to 2^32-1  k
    5     `misra_gries`   `capacity`  1 to 2^32-1  k + 1
    6     `majority`      none        1            2

No hash is used. The state is the total, the floor, and at most k keys, each with `seen` and
`error`. A key's counter is `seen + error`. Whenever the floor is set, every key whose counter is at
or under it is dropped.

To count a key with weight w > 0, add w to the total. Then, with `least` the least counter:

1. If the key is listed, add w to its `seen`.
2. Otherwise, if fewer than k keys are listed, list it with `seen` w and the floor as its `error`.
3. Otherwise, for `space_saving`, set the floor to `least`, and then do as in 2.
4. Otherwise, list it as in 2, and then set the floor to the smaller of `least` and its own counter.

To merge, add the totals. Each key that either side lists gets the sums of the two sides' `seen` and
`error`, where a side that does not list it gives 0 and its floor. Set the floor to the (k + 1)-th
largest counter, or if there are at most k keys, to the sum of the floors.

In the payload, the keys are in ascending order, compared as unsigned bytes. A key's shared length
is the number of leading bytes that it has in common with the key before it, but at most 127, and 0
for the first. Its ending is the rest. A newcomer has `seen` 1 and an `error` equal to the floor.
The parts are:

    Part           Holds
    count          the total
    varint         the floor
    varint         n, the number of keys
    n * `u8`       each key's shared length, plus 128 if it is a newcomer
    counter array  the n endings' lengths
    bytes          the endings, end to end
    counter array  `seen` of each key that is not a newcomer
    counter array  `error` of each key that is not a newcomer

In a valid payload, n is at most k. The keys all differ, and their order, shared lengths and
newcomer marks are as above. Each `error` is from 0 to the floor, and each counter is above the
floor. With S the sum over keys of the counter less the floor, `p * floor <= total - S <= 2k *
floor`.

A `space_saving` of capacity 3 that has counted `/` six times, `/a`, `/b`, `/docs` three times and
`/c` lists `/`, the newcomer `/c`, and `/docs`. Its payload is:

    0C 00 00 00 00 00 00 00 01 03 00 81 01 02 02 08 2F 63 64 6F 63 73 0C 06 00 00 02
"""

from __future__ import annotations

import math
import secrets
import threading
from collections.abc import Sequence
from dataclasses import replace
from fractions import Fraction
from typing import Any, ClassVar, Literal, NamedTuple, Self, TypeVar

import numpy as np
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import (
    DEFAULT_K,
    Estimate,
    Estimates,
    Listing,
    Top,
    check_top_arguments,
    rank,
    threshold_of,
)
from sketchcore.core.base import Sketch
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.keys import Batch, Keys
from sketchcore.core.spec import Epsilon, Promise, Size, Spec
from sketchcore.core.weights import Weights, checked_total, exact_sum
from sketchcore.errors import InputError, UnsupportedError
from sketchcore.kernels import summary_layout as layout
from sketchcore.kernels.arrays import MAX_COUNT, Int64s

# --- The table: a floor, and at most `capacity` keys with counters above it ---
#
# A listed key's count is between counter - error and counter, where `error` is the floor at the
# time that it entered. Any other key's count is at most the floor.

_SPARE_ARENA = 2**16
_FIRST_ROOM = 8


def _sizes(capacity: int) -> tuple[int, int]:
    """The numbers of entries and of index slots. Dropped keys wait in the spare entries."""
    return capacity + capacity // 4 + 2, 1 << (8 * capacity - 1).bit_length()


def table_bytes(capacity: int) -> int:
    entries, slots = _sizes(capacity)
    return 8 * layout.STATE_SIZE + layout.ENTRY.itemsize * entries + 4 * slots + 16 * capacity


class SummaryTable:
    """The listed keys and their counters, in arrays that the kernel works on.

    With `takes_over`, a key that finds no room inherits the least counter. Without it, the key is
    decremented with all the others. The arrays start small and grow ahead of the keys, so the
    kernel drops a key only once they have reached `capacity`.
    """

    def __init__(self, capacity: int, takes_over: bool) -> None:
        self.capacity, self.takes_over = capacity, takes_over
        # No answer or encoding depends on the index, so its hash is one that senders cannot know.
        self._allocate(min(capacity, _FIRST_ROOM), np.frombuffer(secrets.token_bytes(16), np.int64))

    def _allocate(self, room: int, secret: Int64s) -> None:
        entries, slots = _sizes(room)
        state = np.zeros(layout.STATE_SIZE, np.int64)
        state[layout.CAPACITY], state[layout.TAKES_OVER] = room, self.takes_over
        state[layout.SECRET :] = secret
        arrays = (
            np.zeros(entries, layout.ENTRY),
            np.zeros(slots, np.uint32),
            np.zeros((room, 2), np.int64),
        )
        self._state, (self._entries, self._index, self._heap) = state, arrays
        self._arena = np.zeros(0, np.uint8)

    def _make_room(self, more: int) -> None:
        room = len(self._heap)
        if room < self.capacity and (needed := self._state.item(layout.USED) + more) >= room:
            entries = self.listed()
            keys, counts = self.keys(entries), self._entries["counter"][entries]
            self._allocate(
                min(self.capacity, max(2 * room, needed + 1)), self._state[layout.SECRET :]
            )
            if keys:
                self._count(Batch.of(keys).with_weights(counts))

    def fill(self, floor: int, keys: Sequence[bytes], lower: Int64s, upper: Int64s) -> None:
        """Fill an empty table. The keys all differ and fit, so they become its first entries."""
        if floor:  # growing later would lose the floor and the errors
            self._make_room(self.capacity)
        self.add(Batch.of(keys).with_weights(upper))
        self._entries["error"][: len(keys)] = upper - lower
        self._state[layout.FLOOR] = floor

    @property
    def nbytes(self) -> int:
        return table_bytes(len(self._heap)) + len(self._arena)

    @property
    def floor(self) -> int:
        return self._state.item(layout.FLOOR)

    @property
    def key_bytes(self) -> int:
        return self._state.item(layout.KEY_BYTES)

    def _arrays(self) -> tuple[Int64s, layout.Array, layout.Array, layout.Array, layout.Array]:
        return self._state, self._entries, self._index, self._heap, self._arena

    def add(self, batch: Batch) -> None:
        self._make_room(len(batch))
        self._count(batch)

    def _count(self, batch: Batch) -> None:
        keys = batch.data, batch.spans, batch.weights
        while needed := kernels.active.summary_add(*self._arrays(), *keys):
            self._resize_arena(needed + needed // 2)
        if len(self._arena) > _SPARE_ARENA:
            used = self._state.item(layout.ARENA_USED)
            if len(self._arena) > _SPARE_ARENA + 4 * used:
                self._resize_arena(2 * used)

    def _resize_arena(self, size: int) -> None:
        arena, used = np.zeros(size, np.uint8), self._state[layout.ARENA_USED]
        arena[:used] = self._arena[:used]
        self._arena = arena

    def find(self, batch: Batch) -> Int64s:
        """Each key's entry, or -1 if it is not listed."""
        found = np.empty(len(batch), np.int64)
        kernels.active.summary_find(*self._arrays(), batch.data, batch.spans, found)
        return found

    def new_counts(self) -> Int64s:
        return np.zeros(self._state[layout.USED], np.int64)

    def tally(self, batch: Batch, counts: Int64s) -> None:
        """Add each listed key's weight to its entry's place in `counts`."""
        keys = batch.data, batch.spans, batch.weights
        kernels.active.summary_tally(*self._arrays(), *keys, counts)

    def listed(self) -> Int64s:
        """The entries of the listed keys."""
        return np.flatnonzero(self._entries["counter"][: self._state[layout.USED]] > self.floor)

    def bounds(self, entries: Int64s) -> tuple[Int64s, Int64s]:
        """Lower and upper bounds for entries, of which -1 stands for a key that is not listed."""
        counters, listed = self._entries["counter"][entries], entries >= 0
        lower = (counters - self._entries["error"][entries]) * listed
        return lower, np.where(listed, counters, self.floor)

    def keys(self, entries: Int64s) -> list[bytes]:
        arena = self._arena.data
        return [
            head[:length] if length <= layout.INLINE_KEY else bytes(arena[at : at + length])
            for head, at, length in self._entries[["head", "offset", "length"]][entries].tolist()
        ]

    def merged(self, other: SummaryTable) -> SummaryTable:
        """Add the bounds, then raise the floor to the (capacity + 1)-th largest counter."""
        their_keys = other.keys(other.listed())
        shared = self.find(Batch.of(their_keys))
        ours_alone = np.setdiff1d(self.listed(), shared)
        keys = their_keys + self.keys(ours_alone)
        our_lower, our_upper = self.bounds(np.concatenate([shared, ours_alone]))
        their_lower, their_upper = other.bounds(
            np.concatenate([other.listed(), np.full_like(ours_alone, -1)])
        )
        lower, upper = our_lower + their_lower, our_upper + their_upper
        floor = self.floor + other.floor
        if len(keys) > self.capacity:
            floor = int(np.partition(upper, -self.capacity - 1)[-self.capacity - 1])
        kept = np.flatnonzero(upper > floor)
        table = SummaryTable(self.capacity, self.takes_over)
        table.fill(floor, [keys[at] for at in kept.tolist()], lower[kept], upper[kept])
        return table


# --- The encoding of the listed keys ---
#
# At a given size, bytes saved on each key are accuracy gained. So a key leaves out the prefix that
# it shares with the key before it. Most listed keys are newcomers, which were seen once since the
# floor last rose, and a flag stands for their numbers.

# This limit also bounds how much larger than its encoding a key can be.
_MOST_SHARED = 127
_NEWCOMER = 128


def _shared_lengths(keys: list[bytes]) -> Int64s:
    """How many leading bytes each key shares with the one before it."""
    lengths = np.minimum(np.fromiter(map(len, keys), np.int64, len(keys)), _MOST_SHARED)
    width = int(lengths.max(initial=0)) + 1
    rows = np.array(keys, f"S{width}").view(np.uint8).reshape(len(keys), width)
    ends = rows[1:] != rows[:-1]
    ends[np.arange(len(ends)), np.minimum(lengths[1:], lengths[:-1])] = True
    shared = np.zeros(len(keys), np.int64)
    shared[1:] = ends.argmax(axis=1)
    return shared


def write_listed(out: Writer, floor: int, keys: list[bytes], seen: Int64s, errors: Int64s) -> None:
    order = sorted(range(len(keys)), key=keys.__getitem__)
    keys, seen, errors = [keys[at] for at in order], seen[order], errors[order]
    shared = _shared_lengths(keys)
    newcomers = (seen == 1) & (errors == floor)
    endings = [key[start:] for key, start in zip(keys, shared.tolist(), strict=True)]
    out.varint(len(keys))
    out.raw((shared + _NEWCOMER * newcomers).astype(np.uint8).tobytes())
    out.counters(np.fromiter(map(len, endings), np.int64, len(keys)))
    out.raw(b"".join(endings))
    out.counters(seen[~newcomers])
    out.counters(errors[~newcomers])


def read_listed(
    source: PayloadReader, floor: int, capacity: int
) -> tuple[list[bytes], Int64s, Int64s]:
    """The keys, the weight seen of each since it entered, and their errors."""
    count = source.varint()
    require(count <= capacity, "it lists too many keys")
    tags = np.frombuffer(source.raw(count), np.uint8)
    keys = _read_prefixed_keys(source, (tags & _MOST_SHARED).astype(np.int64))
    seen, errors = np.ones(count, np.int64), np.full(count, floor, np.int64)
    others = np.flatnonzero(tags < _NEWCOMER)
    seen[others] = source.counters(len(others))
    errors[others] = source.counters(len(others))
    require(((seen != 1) | (errors != floor))[others].all(), "a newcomer is not marked as one")
    return keys, seen, errors


def _read_prefixed_keys(source: PayloadReader, shared: Int64s) -> list[bytes]:
    lengths = source.counters(len(shared)).tolist()
    require(min(lengths, default=0) >= 0, "a key has a negative length")
    endings = bytes(source.raw(sum(lengths)))
    keys, key, at = [], b"", 0
    for start, length in zip(shared.tolist(), lengths, strict=True):
        key = key[:start] + endings[at : at + length]
        keys.append(key)
        at += length
    require(all(map(bytes.__lt__, keys, keys[1:])), "its keys are repeated or out of order")
    require(np.array_equal(shared, _shared_lengths(keys)), "a key's shared length is wrong")
    return keys


# --- What the three kinds share ---


def parts_for(epsilon: float | None) -> int:
    """The fewest equal parts of the total that are each at most epsilon of it."""
    return math.ceil(1 / Fraction(str(epsilon or 0.001)))


class SummarySpec(Spec):
    # Whether a key that finds no room takes over the least counter, or is decremented with all.
    takes_over: ClassVar[bool] = False

    def counters(self) -> int:
        raise NotImplementedError

    def parts(self) -> int:
        """The floor is at most the total divided by this."""
        return self.counters() + (not self.takes_over)

    def memory_bytes(self) -> int:
        return table_bytes(self.counters())

    def questions(self) -> tuple[str, ...]:
        return ("query", "top", "total")

    def merges_exactly(self) -> bool:
        return False


class _CachedTop(NamedTuple):
    k: int | None
    phi: float | None
    top: Top

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # it never changes, and copying its rows would be slow


SummarySpecT = TypeVar("SummarySpecT", bound=SummarySpec)


class CounterSummary(Sketch[SummarySpecT]):
    object_bytes = 1500

    def _prepare(self) -> None:
        self.capacity = self.shape.counters()

    def _clear(self) -> None:
        self._table = SummaryTable(self.capacity, self.shape.takes_over)
        self._changed(0)

    def _changed(self, total: int) -> None:
        self._weight = total
        self._last_top: _CachedTop | None = None

    def _state_bytes(self) -> int:
        return self._table.nbytes

    def _key_bytes(self) -> int:
        return self._table.key_bytes

    def _headroom(self) -> int:
        return MAX_COUNT - self._weight

    def _add(self, batch: Batch) -> None:
        # No counter is above the total, so this one check covers them all.
        total = checked_total(self._weight + batch.net_weight())
        self._table.add(batch)
        self._changed(total)

    def _merge(self, other: Self, weight: int) -> None:
        total = checked_total(self._weight + other._weight)
        self._table = self._table.merged(other._table)
        self._changed(total)

    def _query(self, batch: Batch) -> Estimates:
        # A key was rare before it entered, or it would have been listed: the truth is near `lower`.
        lower, upper = self._table.bounds(self._table.find(batch))
        return Estimates(lower.copy(), lower, upper, 1.0)

    def _total(self) -> Estimate:
        return Estimate.exact(self._weight)

    def _listing(self) -> Listing:
        return Listing(list(self._table.keys(self._table.listed())), self._table.floor)

    def _top(self, k: int | None, phi: float | None) -> Top:
        if self._last_top is None or (self._last_top.k, self._last_top.phi) != (k, phi):
            entries = self._table.listed()
            top = self._rank(entries, *self._table.bounds(entries), self._table.floor, k, phi)
            self._last_top = _CachedTop(k, phi, top)
        return self._last_top.top

    def _rank(
        self,
        entries: Int64s,
        lower: Int64s,
        upper: Int64s,
        unlisted: int,
        k: int | None,
        phi: float | None,
    ) -> Top:
        rows = np.flatnonzero(upper > threshold_of(phi or 0, self._weight))
        count = int(k or (DEFAULT_K if phi is None else len(rows)))
        if count < len(rows):
            # Of the keys that cannot make the list, only the closest rival bears on the answer.
            leading = lower[rows] >= np.partition(lower[rows], -count)[-count]
            leading[np.argmax(upper[rows] * ~leading)] = True
            rows = rows[leading]
        return rank(
            self._table.keys(entries[rows]),
            Estimates(lower[rows], lower[rows], upper[rows], 1.0),
            total=self._weight,
            unlisted=unlisted,
            k=k,
            phi=phi,
            advice=f"ask for a phi of at least 1/{self.shape.parts()}, "
            "or count in a summary with a larger capacity",
        )

    def second_pass(self, items: Keys | None = None, weights: Weights | None = None) -> SecondPass:
        """Count the keys listed now exactly, given the same stream again: here, or in pieces."""
        if items is None and weights is not None:
            raise InputError("there are weights but no keys; give both or neither")
        second = SecondPass(self.copy())
        if items is not None:
            second.insert(items, weights)
        return second

    def _write(self, out: Writer) -> None:
        entries = self._table.listed()
        lower, upper = self._table.bounds(entries)
        out.count(self._weight)
        out.varint(self._table.floor)
        write_listed(out, self._table.floor, self._table.keys(entries), lower, upper - lower)

    def _read(self, source: PayloadReader) -> None:
        total, floor = source.count(), source.varint()
        require(floor * self.shape.parts() <= total, "its floor is too high for its total")
        keys, lower, errors = read_listed(source, floor, self.capacity)
        require(((errors >= 0) & (errors <= floor)).all(), "an error is not from 0 to the floor")
        require((lower > floor - errors).all(), "a counter is not above the floor")
        # Raising the floor by 1 takes at least `parts` from what lies above it, and at most
        # 1 from each key of two full summaries.
        taken = total - (exact_sum(lower) + exact_sum(errors) - len(keys) * floor)
        require(
            self.shape.parts() * floor <= taken <= 2 * self.capacity * floor,
            "its counters and floor do not account for its total",
        )
        self._clear()
        self._table.fill(floor, keys, lower, lower + errors)
        self._changed(total)


# --- A second pass over the stream, which counts the listed keys exactly ---

_SAME_STREAM = "give it the same keys and weights as the first pass, in any order"


class SecondPass:
    """Made by a summary's `second_pass`. Its memory is fixed. Safe to share between threads."""

    def __init__(self, first: CounterSummary[Any]) -> None:
        self._first = first  # a copy that nothing else holds
        self._entries = first._table.listed()
        self._counts = first._table.new_counts()
        self._weight = 0
        self._lock = threading.Lock()

    def insert(self, items: Keys, weights: Weights | None = None) -> None:
        """Count one key, an iterable or array of keys, or a mapping of keys to weights."""
        self._apply(Batch.of(items, weights))

    def insert_lines(self, text: bytes | bytearray | memoryview | str) -> int:
        """Count one key a line, with no Python object for each. Returns the number of keys."""
        batch = Batch.of_lines(text)
        self._apply(batch)
        return len(batch)

    def _apply(self, batch: Batch) -> None:
        if batch.has_negative_weight():
            raise UnsupportedError(f"a second pass cannot take a negative weight; {_SAME_STREAM}")
        with self._lock:
            total = self._weight + batch.net_weight()
            if total > self._first._weight:
                raise self._wrong_total("would become", total)
            self._first._table.tally(batch, self._counts)
            self._weight = total

    def _wrong_total(self, verb: str, total: int) -> InputError:
        return InputError(
            f"the second pass's total {verb} {total}, but the first's was {self._first._weight}; "
            + _SAME_STREAM
        )

    def top(self, k: int | None = None, *, phi: float | None = None) -> Top:
        """As the summary's `top`, with exact counts. The whole stream must have been given."""
        check_top_arguments(k, phi)
        with self._lock:
            total, counts = self._weight, self._counts[self._entries]
        if total != self._first._weight:
            raise self._wrong_total("is", total)
        lower, upper = self._first._table.bounds(self._entries)
        if np.any((counts < lower) | (counts > upper)):
            raise InputError(
                "a key's count is outside the first pass's bounds, so the second pass saw other "
                f"rows; {_SAME_STREAM}"
            )
        unlisted = min(self._first._table.floor, total - int(counts.sum()))
        return self._first._rank(self._entries, counts, counts, unlisted, k, phi)


# --- Space-Saving (Metwally, Agrawal and El Abbadi) ---
#
# A key that finds no room takes over the least counter. The counters sum to at most the total, so
# the least is at most total / capacity.


class SpaceSavingSpec(SummarySpec):
    """The most frequent keys, with sure bounds: lists every key above 1/capacity of the total."""

    stored: ClassVar = {"capacity": int}
    takes_over: ClassVar = True

    kind: Literal["space_saving"] = "space_saving"
    epsilon: Epsilon | None = None
    capacity: Size | None = Field(None, description="The most keys that it lists.")

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon",), ("capacity",))
        return {"capacity": self.capacity or parts_for(self.epsilon)}

    def counters(self) -> int:
        assert self.capacity
        return self.capacity

    def promise(self) -> Promise:
        epsilon = 1 / self.parts()
        text = f"lists every key above {epsilon:.3g} of the total, and no count is off by more"
        return Promise(epsilon, 1.0 if epsilon < 1 else None, text)


class SpaceSaving(CounterSummary[SpaceSavingSpec]):
    """`SpaceSaving(epsilon=0.001)`, or `SpaceSaving(capacity=1000)`."""

    kind = "space_saving"
    code = 4
    spec_type = SpaceSavingSpec


# --- Misra-Gries ---
#
# A key that finds no room is decremented together with every counter. Each decrement takes capacity
# + 1 from the total, so there are at most total / (capacity + 1).


class MisraGriesSpec(SummarySpec):
    """The most frequent keys: never over, and under by at most 1/(capacity + 1) of the total."""

    stored: ClassVar = {"capacity": int}

    kind: Literal["misra_gries"] = "misra_gries"
    epsilon: Epsilon | None = None
    capacity: Size | None = Field(None, description="The most keys that it lists.")

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon",), ("capacity",))
        return {"capacity": self.capacity or parts_for(self.epsilon) - 1}

    def counters(self) -> int:
        assert self.capacity
        return self.capacity

    def promise(self) -> Promise:
        epsilon = 1 / self.parts()
        text = f"a count is never over, and under by at most {epsilon:.3g} of the total"
        return Promise(epsilon, 1.0, text)


class MisraGries(CounterSummary[MisraGriesSpec]):
    """`MisraGries(epsilon=0.001)`, or `MisraGries(capacity=999)`."""

    kind = "misra_gries"
    code = 5
    spec_type = MisraGriesSpec


# --- The majority vote of Boyer and Moore, which is Misra-Gries with one counter ---


class MajoritySpec(SummarySpec):
    """The one key that may make up more than half of the total."""

    stored: ClassVar = {}

    kind: Literal["majority"] = "majority"

    def dimensions(self) -> dict[str, Any]:
        return {}

    def counters(self) -> int:
        return 1

    def promise(self) -> Promise:
        return Promise(0.5, 1.0, "a key with more than half of the total is the candidate")


class Majority(CounterSummary[MajoritySpec]):
    """`Majority()`. Its `top()` is `top(phi=0.5)`: the candidate, unless that is ruled out."""

    kind = "majority"
    code = 6
    spec_type = MajoritySpec

    def _rank(
        self,
        entries: Int64s,
        lower: Int64s,
        upper: Int64s,
        unlisted: int,
        k: int | None,
        phi: float | None,
    ) -> Top:
        if k is None and phi is None:
            phi = 0.5
        top = super()._rank(entries, lower, upper, unlisted, k, phi)
        if phi is not None:
            return top
        # Being the largest key is not enough.
        rows = tuple(row._replace(guaranteed=2 * row.lower > top.total) for row in top)
        return replace(top, results=rows)
