"""The Bloom filter, which says whether a key was seen before.

Each key sets a few bits of an array. A key that has a clear bit was never inserted, and one whose
bits are all set probably was. A fixed filter is one such array, a `Layer`. With `grow`, a larger
layer is added whenever the last is half full. A growing filter also keeps a census, a small
HyperLogLog of its keys, to answer `distinct`.

Size and rate
-------------

This is Bloom's filter, with m = `bits`, k = `hashes` and n = `capacity`. k is -log2 `error_rate`,
rounded, and m is the least for which (1 - (1 - 1/m)^kn)^k is within `error_rate`. That is a
forecast, from which a filter of a few keys may stray far. The reported rate is measured instead:
the share of bits set, to the power k. The rate leaves out keys that share a 64-bit hash, which adds
n / 2^64.

At 1% a key takes 9.6 bits, and each further factor of ten takes 4.8 more. Given `bits` alone,
`hashes` is 7 and `capacity` is the number of keys that sets half of the bits.

A growing filter gives each new level twice the keys and a lower rate, so that the rates add up to
less than `error_rate`. At 1% a layer takes 13 bits a key at first, and 20 at 1,000 times the
capacity. A window divides the rate among its buckets, unless the spec gives `bits`. Past 64 layers
of one size, merges overfill them and the rate climbs fast, though the reported rate stays true.

Buffers and Dask keep the rate by sending an increment, which lists its keys' fingerprints for the
filter to insert. An increment holds any keys past the most that it lists as a filter, which is
merged.

Format
------

docs/internals/format.md defines the terms used here. The code is 15. The parameters are `bits`,
`hashes` and `capacity`, and with `grow` a fourth, 1.

The salts are the first `hashes` words of stream 17. For each salt, a key sets the bit
floor(mix(fingerprint + salt) * `bits` / 2^64), where the sum is modulo 2^64. A merge is a bitwise
or.

If at most floor(`bits` / 8) bits are set, the payload is the varint 0, and then their positions as
an entry list with the limit `bits`. Otherwise it is the varint 1, and then ceil(`bits` / 64) `u64`
words, where bit i is bit i mod 64 of word floor(i / 64). A reader refuses the wrong form for the
number of bits set, and a set bit at or past `bits`.

Format with `grow`
------------------

`hashes` is the least k for which 4 / 2^k is within `error_rate`, and `bits` is ceil((`capacity` +
1) * k * 1.443). A layer of level i, from 0, has k = `hashes` + floor(i / 2) hashes, the first k
salts, and floor(`bits` * 2^i * k / `hashes`) bits. It is full if k more set bits would be over half
of its bits, rounded down. A key that any layer holds sets nothing. Another goes to the last layer
of the last level, or if that is full, to a new level.

A merge takes the other filter's layers in order. Each is or-ed into the layer of its level that
gains fewest bits, among those where the result has no more set than half its bits or than one of
the two had. If there is none it is appended, or if the level has 64, or-ed where the result has
fewest bits set. Ties go to the first.

The payload is the number of levels as a varint; for each, its number of layers, 1 to 64, and their
payloads as above; then the payload of a `hyperloglog` of every key, with precision 12 and the
filter's seed. A reader refuses a level after one with no full layer, two sparse layers in one
level, and an empty layer that is not the only one.

In a window of b buckets, a spec without `bits` resolves as above. Then `hashes` is raised by
ceil(log2 b), and `bits` to twice `hashes` if it is less.

An increment has a fifth parameter, 1. Between its layers and its `hyperloglog` stand a varint
count, at most 2^22, and so many fingerprints as `u64` words, in ascending order. It holds those
keys too. A merge takes its layers, and then inserts its fingerprints in order.

As a group, its planned size is the first layer's words and 6,144 bytes. Each further layer adds its
words and 384 bytes.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from functools import cached_property, lru_cache
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import Estimate, Novelty, Presence
from sketchcore.core.base import Sketch
from sketchcore.core.format import (
    PayloadReader,
    Writer,
    read_ones,
    require,
    write_ones,
)
from sketchcore.core.hashing import seed_stream
from sketchcore.core.keys import Batch
from sketchcore.core.spec import MAX_SKETCH_BYTES, Depth, Promise, Spec
from sketchcore.errors import SpecError, TooLargeError
from sketchcore.kernels.arrays import MAX_COUNT, UInt64s
from sketchcore.kinds.distinct.hyperloglog import HyperLogLog, most_coupons

# --- How many keys it took to set so many bits ---
#
# Each key makes `hashes` throws at the bits. The throws that it takes to set x of them are a sum of
# x geometric waits, whose lower tail is sub-Gaussian and whose upper tail obeys Bernstein's bound.

_DISTINCT_CONFIDENCE = 0.99
_LOG_ODDS = math.log(2 / (1 - _DISTINCT_CONFIDENCE))
_SUMMED_WAITS = 64  # the longest waits, for which an integral is too rough
_SATURATED = (
    "every bit of the filter is set, so it may hold any number of keys above the lower bound; "
    'give it a larger capacity, or "grow": true'
)


def _throws_to_set(ones: int, bits: int) -> tuple[float, float]:
    """The mean and variance of the throws. With c bits clear, the next takes bits / c."""
    edge = min(max(bits - ones, _SUMMED_WAITS), bits)
    waits = [bits / clear for clear in range(bits - ones + 1, edge + 1)]
    mean = sum(waits) + bits * math.log1p((bits - edge) / (edge + 0.5))
    squares = sum(w * w for w in waits) + bits**2 * (bits - edge) / ((edge + 0.5) * (bits + 0.5))
    return mean, max(squares - mean, 0.0)


def keys_behind(ones: int, bits: int, hashes: int) -> Estimate:
    if not ones:
        return Estimate.exact(0)
    mean, variance = _throws_to_set(ones, bits)
    lower = math.ceil(max(mean - math.sqrt(2 * variance * _LOG_ODDS), ones) / hashes)
    estimate = max(round(mean / hashes), lower)
    if ones == bits:
        return Estimate(estimate, lower, MAX_COUNT, None, _SATURATED)
    mean, variance = _throws_to_set(ones + 1, bits)  # which the keys fell short of
    most = mean + math.sqrt(2 * variance * _LOG_ODDS) + _LOG_ODDS * bits / (bits - ones)
    return Estimate(estimate, lower, max(int((most - 1) / hashes), estimate), _DISTINCT_CONFIDENCE)


# --- One array of bits ---

Flags = NDArray[np.bool_]

_SPARSE, _DENSE = 0, 1
_SPARSE_UP_TO_ONE_IN = 8


def bytes_for(bits: int) -> int:
    return 8 * -(-bits // 64)


class Layer:
    """A whole fixed filter, or a part of one that grows. Its methods take keys' fingerprints."""

    __slots__ = ("bits", "ones", "salts", "words")

    def __init__(self, bits: int, salts: UInt64s, words: UInt64s | None = None) -> None:
        self.bits, self.salts, self.ones = bits, salts, 0
        self.words: UInt64s = np.zeros(bytes_for(bits) // 8, "<u8") if words is None else words

    def copy(self) -> Layer:
        duplicate = Layer(self.bits, self.salts, self.words.copy())
        duplicate.ones = self.ones
        return duplicate

    def __deepcopy__(self, memo: dict[int, Any]) -> Layer:
        return self.copy()

    def rate(self) -> float:
        return (self.ones / self.bits) ** len(self.salts)

    def most_rate(self, keys: int) -> float:
        """A bound on the rate after so many more keys."""
        return min((self.ones + keys * len(self.salts)) / self.bits, 1.0) ** len(self.salts)

    def distinct(self) -> Estimate:
        return keys_behind(self.ones, self.bits, len(self.salts))

    def holds(self, keys: UInt64s) -> Flags:
        present = np.empty(len(keys), np.bool_)
        kernels.active.bloom_test(self.words, self.bits, self.salts, keys, present)
        return present

    def add(self, keys: UInt64s) -> None:
        self.ones += kernels.active.bloom_add(self.words, self.bits, self.salts, keys)

    def add_new(self, keys: UInt64s, room: int | None = None) -> Flags:
        """Insert keys and say which were new. It stops before it could set over `room` bits."""
        new, room = np.empty(len(keys), np.bool_), 2**62 if room is None else room
        done, fresh = kernels.active.bloom_add_new(
            self.words, self.bits, self.salts, keys, new, room, True
        )
        self.ones += fresh
        return new[:done]

    def try_new(self, keys: UInt64s) -> tuple[Flags, float]:
        """What `add_new` would give, and the rate after it. Nothing changes."""
        new = np.empty(len(keys), np.bool_)
        _, fresh = kernels.active.bloom_add_new(
            self.words, self.bits, self.salts, keys, new, 2**62, False
        )
        return new, ((self.ones + fresh) / self.bits) ** len(self.salts)

    def merge(self, other: Layer) -> None:
        self.ones = kernels.active.bloom_merge(self.words, other.words)

    def is_sparse(self) -> bool:
        return self.ones <= self.bits // _SPARSE_UP_TO_ONE_IN

    def write(self, out: Writer) -> None:
        if self.is_sparse():
            out.varint(_SPARSE)
            write_ones(out, self.words, self.ones, self.bits)
        else:
            out.varint(_DENSE)
            out.raw(self.words.tobytes())

    def read(self, source: PayloadReader) -> None:
        """Fill an empty layer from a payload."""
        form = source.varint()
        require(form in (_SPARSE, _DENSE), "its form is neither sparse nor dense")
        if form == _SPARSE:
            self.ones = read_ones(source, self.words, self.bits // _SPARSE_UP_TO_ONE_IN, self.bits)
        else:
            words = np.frombuffer(source.raw(self.words.nbytes), "<u8")
            self.ones = kernels.active.bloom_merge(self.words, words)
        require(not self.words.item(-1) >> (self.bits - 1) % 64 + 1, "a bit past its end is set")
        require(
            form == _SPARSE or not self.is_sparse(), "so few bits are written in the sparse form"
        )


# --- A filter that grows, after Almeida, Baquero, Preguica and Hutchison ---
#
# Inserts set at most half of a layer's bits, so one with k hashes has a rate of at most 2^-k. Every
# second level has one more hash, which keeps the sum over all levels under 4 times the first's.

EXTRA_HASHES = 20  # the size limit is reached long before these are used up
MOST_PER_LEVEL = 64  # a question must visit every layer, so their number is bounded
LAYER_OBJECT_BYTES = 384
_NO_KEYS = np.empty(0, np.uint64)


def _room(layer: Layer) -> int:
    return layer.bits // 2 - layer.ones


def _either(rates: Iterable[float]) -> float:
    either = 0.0
    for rate in rates:
        either += rate * (1 - either)
    return either


def first_hashes(error_rate: float) -> int:
    """The fewest hashes k for which 4 / 2^k is within `error_rate`."""
    return 3 - math.frexp(error_rate)[1]


def promised_rate(hashes: int) -> float:
    """The rate that inserts alone never pass, if the first layer has so many hashes."""
    return 4 / 2.0**hashes


def first_bits(capacity: int, hashes: int) -> int:
    """The bits of which `capacity` keys, and one more, set about half: 1 / ln 2 for each hash."""
    return -(-(capacity + 1) * hashes * 1443 // 1000)


class GrowingLayers:
    """The layers of a growing filter, in levels that each hold twice as many keys as the last.

    A level has one layer, or after merges several side by side. Keys go to the last layer of all.
    """

    __slots__ = ("_bits", "_hashes", "_salts", "grown_bytes", "levels", "listed", "most_per_level")

    def __init__(self, bits: int, hashes: int, salts: UInt64s) -> None:
        self._bits, self._hashes, self._salts = bits, hashes, salts
        self.levels = [[self._blank(0)]]
        self.listed: UInt64s = _NO_KEYS  # only an increment lists keys
        self.grown_bytes = 0  # of all but the first layer
        self.most_per_level = MOST_PER_LEVEL

    def __deepcopy__(self, memo: dict[int, Any]) -> GrowingLayers:
        duplicate = copy.copy(self)
        duplicate.levels = [[layer.copy() for layer in level] for level in self.levels]
        return duplicate

    def _shape(self, level: int) -> tuple[int, int]:
        hashes = self._hashes + level // 2
        return (self._bits << level) * hashes // self._hashes, hashes

    def _bytes_at(self, level: int) -> int:
        return bytes_for(self._shape(level)[0]) + LAYER_OBJECT_BYTES

    def _blank(self, level: int) -> Layer:
        bits, hashes = self._shape(level)
        return Layer(bits, self._salts[:hashes])

    def _all(self) -> list[Layer]:
        return [layer for level in self.levels for layer in level]

    def _has_room(self, growth: int) -> bool:
        return self._bytes_at(0) + self.grown_bytes + growth <= MAX_SKETCH_BYTES - 2**16

    def _require_room(self, growth: int) -> None:
        if not self._has_room(growth):
            raise TooLargeError(
                f"the filter would grow past the limit for a sketch, {MAX_SKETCH_BYTES:,} bytes; "
                "nothing was changed"
            )

    def most_growth(self, keys: int) -> int:
        """The most bytes that so many more keys can add."""
        last, level, growth = self.levels[-1][-1], len(self.levels), 0
        keys -= max(_room(last), 0) // len(last.salts)
        while keys > 0:
            bits, hashes = self._shape(level)
            keys -= bits // 2 // hashes
            growth, level = growth + self._bytes_at(level), level + 1
        return growth

    def rate(self) -> float:
        return _either(layer.rate() for layer in self._all())

    def most_rate(self, keys: int) -> float:
        """A bound on the rate after so many more keys."""
        return self.rate() + promised_rate(self._hashes)

    def holds(self, keys: UInt64s) -> Flags:
        return _any_holds(self._all(), keys)

    def add(self, keys: UInt64s) -> None:
        self.add_new(keys)

    def add_new(self, keys: UInt64s) -> Flags:
        """Insert keys and say which were new. A key that one layer holds is put in no other."""
        if not (growth := self.most_growth(len(keys))) or self._has_room(growth):
            return self._fill(keys)
        trial = self._trial()
        new = trial._fill(keys)
        self.levels, self.grown_bytes = trial.levels, trial.grown_bytes
        return new

    def try_new(self, keys: UInt64s) -> tuple[Flags, float]:
        """What `add_new` would give, and the rate after it. Nothing changes."""
        if self.most_growth(len(keys)):
            trial = self._trial()
            return trial._fill(keys), trial.rate()
        *closed, last = self._all()
        new = ~_any_holds(closed, keys)
        found, rate = last.try_new(keys[new])
        new[new.nonzero()] = found
        return new, _either([*(layer.rate() for layer in closed), rate])

    def _trial(self) -> GrowingLayers:
        """A copy to insert in, which shares the layers that inserts leave alone."""
        trial = copy.copy(self)
        *others, last = self.levels[-1]
        trial.levels = [*self.levels[:-1], [*others, last.copy()]]
        return trial

    def _fill(self, keys: UInt64s) -> Flags:
        *closed, last = self._all()
        new = ~_any_holds(closed, keys)
        waiting = new.nonzero()[0]
        while len(waiting):
            taken = last.add_new(keys[waiting], _room(last))
            new[waiting[: len(taken)]] = taken
            if not len(waiting := waiting[len(taken) :]):
                break
            is_held = last.holds(keys[waiting])
            new[waiting[is_held]], waiting = False, waiting[~is_held]
            self._require_room(growth := self._bytes_at(len(self.levels)))
            self.levels.append([last := self._blank(len(self.levels))])
            self.grown_bytes += growth
        return new

    def merge(self, other: GrowingLayers) -> None:
        """Takes the other's layers as they are, and inserts the keys that it lists."""
        trial = self._trial() if len(other.listed) else self
        trial._merge_layers(other)
        if trial is not self:
            trial.add(other.listed)
            self.levels, self.listed = trial.levels, trial.listed
            self.grown_bytes = trial.grown_bytes

    def _merge_layers(self, other: GrowingLayers) -> None:
        """Unite two layers if that leaves half the bits clear, and otherwise keep both."""
        levels, growth = [list(level) for level in self.levels], 0
        levels += [[] for _ in other.levels[len(levels) :]]
        for number, (ours, theirs) in enumerate(zip(levels, other.levels, strict=False)):
            for layer in theirs:
                if layer.ones and not _unite(ours, layer, self.most_per_level):
                    self._require_room(growth := growth + self._bytes_at(number))
                    ours.append(layer.copy())
        self.levels = levels
        self.grown_bytes += growth

    def write(self, out: Writer) -> None:
        out.varint(len(self.levels))
        for level in self.levels:
            stored = level[:MOST_PER_LEVEL]
            for layer in level[MOST_PER_LEVEL:]:
                _unite(stored, layer, MOST_PER_LEVEL)
            out.varint(len(stored))
            for layer in stored:
                layer.write(out)

    def read(self, source: PayloadReader) -> None:
        """Fill an empty filter. The checks keep its memory in proportion to the bytes read."""
        count, self.levels, self.grown_bytes = source.varint(), [], -self._bytes_at(0)
        require(count > 0, "it has no layers")
        for number in range(count):
            follows = not number or any(_room(each) < len(each.salts) for each in self.levels[-1])
            require(follows, "a level follows one that is not full")
            layers = source.varint()
            require(0 < layers <= MOST_PER_LEVEL, "a level's number of layers is out of range")
            self.levels.append(level := [])
            for _ in range(layers):
                self._require_room(self._bytes_at(number))
                self.grown_bytes += self._bytes_at(number)
                level.append(layer := self._blank(number))
                layer.read(source)
                require(layer.ones or count == layers == 1, "it holds an empty layer")
                require(sum(map(Layer.is_sparse, level)) < 2, "two layers would fit in one")


def _any_holds(layers: list[Layer], keys: UInt64s) -> Flags:
    present = np.zeros(len(keys), np.bool_)
    if len(keys) == 1:  # NumPy's calls would cost more than the tests, and a yes ends the search
        for layer in reversed(layers):
            kernels.active.bloom_test(layer.words, layer.bits, layer.salts, keys, present)
            if present.item():
                break
        return present
    for layer in layers:
        present |= layer.holds(keys)
    return present


class _Union(NamedTuple):
    overfills: bool
    cost: int
    at: int
    layer: Layer


def _unite(level: list[Layer], layer: Layer, most_per_level: int) -> bool:
    """Replace the layer of `level` that suits best by its union with `layer`, if any suits.

    Once the level has `most_per_level` layers, one must take it, even if that overfills it.
    """
    # Trying each of very many layers would make the sum of a long window quadratic.
    first = len(level) - 1 if MOST_PER_LEVEL < len(level) < most_per_level else 0
    best: _Union | None = None
    for at, ours in enumerate(level[first:], first):
        union = ours.copy()
        union.merge(layer)
        overfills = union.ones > max(union.bits // 2, ours.ones, layer.ones)
        cost = union.ones if overfills else union.ones - ours.ones
        if best is None or (overfills, cost) < (best.overfills, best.cost):
            best = _Union(overfills, cost, at, union)
    if best is None or (best.overfills and len(level) < most_per_level):
        return False
    level[best.at] = best.layer
    return True


# --- The increment of a growing filter, which lists its keys' fingerprints ---
#
# Merged layers add up their rates, so a filter that took a buffer's layers every second would soon
# say yes to everything. Listed keys are inserted instead, as if they had been sent one by one.

MOST_LISTED = 2**22  # 32 MiB, which a server takes in one request at its default limits


class IncrementLayers(GrowingLayers):
    """Only the keys that find no room in the list go to the layers."""

    __slots__ = ()

    def most_growth(self, keys: int) -> int:
        spills = len(self.listed) + keys > MOST_LISTED
        return self.listed.itemsize * keys + (super().most_growth(keys) if spills else 0)

    def holds(self, keys: UInt64s) -> Flags:
        return super().holds(keys) | self._lists(keys)

    def _lists(self, keys: UInt64s) -> Flags:
        if not len(self.listed):
            return np.zeros(len(keys), np.bool_)
        found: Flags = self.listed.take(self.listed.searchsorted(keys), mode="clip") == keys
        return found

    def add(self, keys: UInt64s) -> None:
        keys = np.sort(keys)
        is_fresh = ~self._lists(keys)
        is_fresh[1:] &= keys[1:] != keys[:-1]
        fresh, room = keys[is_fresh], MOST_LISTED - len(self.listed)
        if len(fresh) > room:
            super().add_new(fresh[room:])
        if len(fresh := fresh[:room]):
            # A stable sort joins two sorted runs in one pass.
            self.listed = np.sort(np.concatenate([self.listed, fresh]), kind="stable")
            self.grown_bytes += fresh.nbytes

    def add_new(self, keys: UInt64s) -> Flags:
        new, _ = self.try_new(keys)
        self.add(keys)
        return new

    def try_new(self, keys: UInt64s) -> tuple[Flags, float]:
        is_first = np.zeros(len(keys), np.bool_)
        is_first[np.unique(keys, return_index=True)[1]] = True
        return is_first & ~self.holds(keys), self.rate()

    def write(self, out: Writer) -> None:
        super().write(out)
        out.varint(len(self.listed))
        out.raw(self.listed.astype("<u8").tobytes())

    def read(self, source: PayloadReader) -> None:
        super().read(source)
        count = source.varint()
        require(count <= MOST_LISTED, "it lists too many keys")
        self.listed = listed = np.frombuffer(source.raw(8 * count), "<u8").astype(np.uint64)
        require((listed[1:] > listed[:-1]).all(), "its keys are repeated or out of order")
        self.grown_bytes += listed.nbytes


# --- The spec and the sketch ---

_SALT_STREAM = 17
_CENSUS_PRECISION = 12
EXACT_CENSUS = most_coupons(_CENSUS_PRECISION)  # so many keys are counted one by one
_CENSUS_BYTES = 6144  # fixed, since a group's size decides a grouped sketch's bytes
_SURE_KEYS = 2**20  # cannot take a filter from an eighth of the size limit to all of it

Capacity = Annotated[int, Field(ge=1, le=2**48, description="How many different keys to expect.")]
ErrorRate = Annotated[
    float, Field(ge=1e-12, lt=1, description="The false-positive rate at that capacity.")
]
Bits = Annotated[int, Field(ge=1, le=2**56, description="Bits in the filter.")]


def _bits_for(capacity: int, error_rate: float, hashes: int) -> int:
    """The fewest bits with which `_expected_rate` is within `error_rate`."""
    log_clear = math.log(-math.expm1(math.log(error_rate) / hashes))
    return math.ceil(-1 / math.expm1(log_clear / (hashes * capacity)))


def _expected_rate(capacity: int, bits: int, hashes: int) -> float:
    if bits == 1:
        return 1.0
    return (-math.expm1(hashes * capacity * math.log1p(-1 / bits))) ** hashes


def _halvings(parts: int) -> int:
    """How many more hashes divide a rate by at least `parts`."""
    return (parts - 1).bit_length()


@lru_cache(maxsize=64)
def _census_shape(seed: int) -> Any:
    return HyperLogLog.spec_type.resolve({"precision": _CENSUS_PRECISION, "seed": seed})


class BloomSpec(Spec):
    """Whether a key was seen before: a no is certain, and a yes is seldom wrong."""

    stored: ClassVar = {"bits": int, "hashes": int, "capacity": int, "grow": bool}

    kind: Literal["bloom"] = "bloom"
    capacity: Capacity | None = None
    error_rate: ErrorRate | None = None
    bits: Bits | None = None
    hashes: Annotated[Depth, Field(description="Bits that a key sets.")] | None = None
    grow: bool | None = Field(None, description="Add bits as keys come, to keep the error rate.")

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("error_rate",), ("bits", "hashes"))
        return self._first_layer() | {"grow": True} if self.grow else self._fixed_dimensions()

    def _first_layer(self) -> dict[str, Any]:
        if self.bits:
            layer = self._fixed_dimensions()
        else:
            capacity = self.capacity or 100_000
            hashes = self.hashes or first_hashes(self.error_rate or 0.01)
            bits = first_bits(capacity, hashes)
            layer = {"bits": bits, "hashes": hashes, "capacity": capacity}
        if not 3 <= layer["hashes"] <= layer["bits"] // 2:
            raise SpecError("with grow, hashes is at least 3, and bits at least twice as many")
        return layer

    def _fixed_dimensions(self) -> dict[str, Any]:
        if self.bits:
            keys_times_hashes = self.bits * math.log(2)  # which set half of the bits
            best = round(keys_times_hashes / self.capacity) if self.capacity else 7
            hashes = self.hashes or min(max(best, 1), 40)
            capacity = self.capacity or max(int(keys_times_hashes / hashes), 1)
            return {"bits": self.bits, "hashes": hashes, "capacity": capacity}
        capacity, rate = self.capacity or 100_000, self.error_rate or 0.01
        hashes = self.hashes or max(round(-math.log2(rate)), 1)
        return {"bits": _bits_for(capacity, rate, hashes), "hashes": hashes, "capacity": capacity}

    def memory_bytes(self) -> int:
        assert self.bits
        return bytes_for(self.bits) + _CENSUS_BYTES * self.grows()

    def promise(self) -> Promise:
        assert self.capacity and self.bits and self.hashes
        if self.grow:
            rate = promised_rate(self.hashes)
            text = (
                "an inserted key is always found; however many are inserted, "
                f"at most {rate:.3g} of other keys are found too, though merges add to that"
            )
            return Promise(rate, 1.0, text)
        rate = _expected_rate(self.capacity, self.bits, self.hashes)
        text = (
            f"an inserted key is always found; with {self.capacity:,} keys in, "
            f"about {rate:.3g} of other keys are found too"
        )
        return Promise(rate, 1.0 if rate < 1 else None, text)

    @cached_property
    def most_false_positive_rate(self) -> float:
        """A small filter's rate strays far by chance, and it must still take its capacity."""
        assert self.capacity and self.bits and self.hashes
        twice = 2 * self.promise().epsilon
        if self.grow:
            return twice
        load = self.hashes * self.capacity / self.bits
        clear = math.exp(-load)
        deviation = math.sqrt(clear * max(1 - (1 + load) * clear, 0) / self.bits)
        return max(twice, float(min(1 - clear + 6 * deviation, 1.0) ** self.hashes))

    def for_window(self, buckets: int) -> Self:
        """A key is tested against every bucket, so each one gets a part of the rate.

        The first layer keeps its size, and so is full sooner. Bits that a user chose are kept.
        """
        assert self.capacity and self.bits and self.hashes
        if not self.grow or self.bits != first_bits(self.capacity, self.hashes):
            return self
        hashes = self.hashes + _halvings(buckets)
        return self._with(hashes=hashes, bits=max(self.bits, 2 * hashes))

    def promise_in_window(self, buckets: int) -> Promise:
        """The promise of the spec from which `for_window` made this one, if there is one."""
        assert self.capacity and self.hashes
        if self.grow and (hashes := self.hashes - _halvings(buckets)) >= 3:
            whole = self._with(hashes=hashes, bits=first_bits(self.capacity, hashes))
            if whole.for_window(buckets).as_dict() == self.as_dict():
                return whole.promise()
        return self.promise()

    def for_increment(self) -> Spec:
        return BloomIncrementSpec.resolve(self.as_dict()) if self.grow else self

    def _with(self, **fields: int) -> Self:
        return self.resolve(self.as_dict() | fields)

    @classmethod
    def from_parameters(cls, seed: int, parameters: tuple[int, ...]) -> Any:  # type: ignore[override]
        if parameters[3:] == (1, 1):  # `grow`, and the mark of an increment
            return super().from_parameters(seed, parameters[:4]).for_increment()
        return super().from_parameters(seed, parameters)

    def work_per_key(self) -> int:
        return (self.hashes or 1) * (8 if self.grow else 1)  # for a few layers

    def grows(self) -> bool:
        return bool(self.grow)

    def merges_exactly(self) -> bool:
        return not self.grow

    def questions(self) -> tuple[str, ...]:
        return ("contains", "distinct")


class BloomIncrementSpec(BloomSpec):
    """The spec of a growing filter's increment. It has the filter's fields, so they merge."""

    def to_parameters(self) -> tuple[int, ...]:
        return (*super().to_parameters(), 1)


class Bloom(Sketch[BloomSpec]):
    """`Bloom(capacity=100_000, error_rate=0.01, grow=False)`, or `Bloom(bits=2**20, hashes=7)`."""

    kind = "bloom"
    code = 15
    spec_type = BloomSpec

    def _prepare(self) -> None:
        assert self.shape.bits and self.shape.hashes
        self.bits, self.hashes = self.shape.bits, self.shape.hashes
        salts = self.hashes + EXTRA_HASHES * self.shape.grows()
        self._salts = seed_stream(self.seed, _SALT_STREAM, salts)

    def _clear(self) -> None:
        self._filter: Layer | GrowingLayers
        # Merged layers may hold a key twice, so their bits cannot tell how many there are.
        self._census: HyperLogLog | None = None
        if self.shape.grow:
            form = IncrementLayers if isinstance(self.shape, BloomIncrementSpec) else GrowingLayers
            self._filter = form(self.bits, self.hashes, self._salts)
            self._census = HyperLogLog.of_shape(_census_shape(self.seed))
        else:
            self._filter = Layer(self.bits, self._salts)

    def _key_bytes(self) -> int:
        if not isinstance(self._filter, GrowingLayers):
            return 0
        with self._lock:
            if self._pending:
                self._catch_up()
            return self._filter.grown_bytes

    def most_growth(self, keys: int) -> int:
        with self._lock:
            self._catch_up()
            return self._filter.most_growth(keys) if isinstance(self._filter, GrowingLayers) else 0

    def _headroom(self) -> int:
        if not isinstance(self._filter, GrowingLayers):
            return MAX_COUNT
        size = self._blueprint.memory_bytes + self._filter.grown_bytes
        return _SURE_KEYS if 8 * size <= MAX_SKETCH_BYTES else 0

    def _add(self, batch: Batch) -> None:
        self._filter.add(batch.fingerprints(self.seed))
        if self._census is not None:
            self._census.insert(batch)

    def _add_new(self, batch: Batch) -> Novelty:
        if self._filter.most_rate(len(batch)) > self.shape.most_false_positive_rate:
            self.novelty(batch)  # which refuses before anything changes, if the rate does pass
        new = self._filter.add_new(batch.fingerprints(self.seed))
        if self._census is not None:
            self._census.insert(batch)
        return Novelty(new, self._filter.rate())

    def _novelty(self, batch: Batch) -> Novelty:
        return Novelty(*self._filter.try_new(batch.fingerprints(self.seed)))

    def _merge(self, other: Self, weight: int) -> None:
        self._filter.merge(other._filter)  # type: ignore[arg-type]
        if self._census is not None and other._census is not None:
            self._census.merge(other._census)

    def _absorb(self, other: Sketch[Any]) -> None:
        """A sum that is made to be asked keeps more layers apart than a stored filter may."""
        if isinstance(self._filter, GrowingLayers):
            # This is enough for all the buckets of a window, since each has more hashes.
            self._filter.most_per_level = max(MOST_PER_LEVEL, 2**self.hashes // 8)
        super()._absorb(other)

    def unchecked_novelty(self, batch: Batch) -> Novelty:
        """Like `novelty` at any rate, for a caller that will insert only the first keys."""
        return self._ask("contains", self._novelty, batch)

    def holds(self, batch: Batch) -> Flags:
        """Like `contains`, without working out the rate."""
        with self._lock:
            self._catch_up()
            return self._filter.holds(batch.fingerprints(self.seed))

    def layers(self) -> list[tuple[int, Layer]]:
        """Each layer, with the number of keys that it is meant for. They must not be changed."""
        assert self.shape.capacity
        with self._lock:
            self._catch_up()
            levels = [[self._filter]] if isinstance(self._filter, Layer) else self._filter.levels
            return [
                (self.shape.capacity << number, layer)
                for number, level in enumerate(levels)
                for layer in level
            ]

    def _contains(self, batch: Batch) -> Presence:
        return Presence(self._filter.holds(batch.fingerprints(self.seed)), self._filter.rate())

    def _distinct(self) -> Estimate:
        counter = self._filter if isinstance(self._filter, Layer) else self._census
        assert counter is not None
        return counter.distinct()

    def _write(self, out: Writer) -> None:
        self._filter.write(out)
        if self._census is not None:
            out.raw(self._census.payload())

    def _read(self, source: PayloadReader) -> None:
        self._clear()
        self._filter.read(source)
        if self._census is not None:
            self._census._read(source)
