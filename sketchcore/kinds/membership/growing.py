"""The layers of a Bloom filter that grows, after Almeida, Baquero, Preguica and Hutchison.

Inserts set at most half of a layer's bits, so one with k hashes has a rate of at most 2^-k. Every
second level has one more hash, which keeps the sum over all levels under 4 times the first's.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from sketchcore import kernels
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.spec import MAX_SKETCH_BYTES
from sketchcore.errors import TooLargeError
from sketchcore.kernels.arrays import UInt64s
from sketchcore.kinds.membership.layer import Flags, Layer, bytes_for

EXTRA_HASHES = 20  # the size limit is reached long before these are used up
MOST_ABREAST = 64  # layers of one level, each of which a question must visit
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
    """The fewest k with 4 / 2^k within `error_rate`."""
    return 3 - math.frexp(error_rate)[1]


def promised_rate(hashes: int) -> float:
    """What inserts alone never pass, if the first layer has so many hashes."""
    return 4 / 2.0**hashes


def first_bits(capacity: int, hashes: int) -> int:
    """So many keys set about half of them: a throw for each ln 2 of a bit, and a key to spare."""
    return -(-(capacity + 1) * hashes * 1443 // 1000)


class Layers:
    """Each level has one layer, or several after merges. Keys go to the last of all."""

    __slots__ = ("_bits", "_hashes", "_salts", "grown_bytes", "levels", "listed", "most_abreast")

    def __init__(self, bits: int, hashes: int, salts: UInt64s) -> None:
        self._bits, self._hashes, self._salts = bits, hashes, salts
        self.levels = [[self._blank(0)]]
        self.listed: UInt64s = _NO_KEYS  # only an increment lists keys; see listing.py
        self.grown_bytes = 0  # of all but the first layer
        self.most_abreast = MOST_ABREAST

    def __deepcopy__(self, memo: dict[int, Any]) -> Layers:
        twin = copy.copy(self)
        twin.levels = [[layer.copy() for layer in level] for level in self.levels]
        return twin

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
        """In bytes, if every one of so many keys sets as many bits as it can."""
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
        """Whether each was new. One that some layer holds takes no room in another."""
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

    def _trial(self) -> Layers:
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

    def merge(self, other: Layers) -> None:
        """Takes the other's layers as they are, and inserts the keys that it lists."""
        trial = self._trial() if len(other.listed) else self
        trial._merge_layers(other)
        if trial is not self:
            trial.add(other.listed)
            self.levels, self.listed = trial.levels, trial.listed
            self.grown_bytes = trial.grown_bytes

    def _merge_layers(self, other: Layers) -> None:
        """Two layers become one if that leaves half of its bits clear, and else lie abreast."""
        levels, growth = [list(level) for level in self.levels], 0
        levels += [[] for _ in other.levels[len(levels) :]]
        for number, (ours, theirs) in enumerate(zip(levels, other.levels, strict=False)):
            for layer in theirs:
                if layer.ones and not _unite(ours, layer, self.most_abreast):
                    self._require_room(growth := growth + self._bytes_at(number))
                    ours.append(layer.copy())
        self.levels = levels
        self.grown_bytes += growth

    def write(self, out: Writer) -> None:
        out.varint(len(self.levels))
        for level in self.levels:
            stored = level[:MOST_ABREAST]
            for layer in level[MOST_ABREAST:]:
                _unite(stored, layer, MOST_ABREAST)
            out.varint(len(stored))
            for layer in stored:
                layer.write(out)

    def read(self, source: PayloadReader) -> None:
        """Fill an empty one. The checks keep its memory in proportion to the bytes read."""
        count, self.levels, self.grown_bytes = source.varint(), [], -self._bytes_at(0)
        require(count > 0, "it has no layers")
        for number in range(count):
            follows = not number or any(_room(each) < len(each.salts) for each in self.levels[-1])
            require(follows, "a level follows one that is not full")
            abreast = source.varint()
            require(0 < abreast <= MOST_ABREAST, "a level's number of layers is out of range")
            self.levels.append(level := [])
            for _ in range(abreast):
                self._require_room(self._bytes_at(number))
                self.grown_bytes += self._bytes_at(number)
                level.append(layer := self._blank(number))
                layer.read(source)
                require(layer.ones or count == abreast == 1, "it holds an empty layer")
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


def _unite(level: list[Layer], layer: Layer, most_abreast: int) -> bool:
    """Replace the one of `level` that suits best by its union with `layer`, if any suits.

    Once the level has `most_abreast` layers, one must take it, even if that overfills it.
    """
    # Trying each of very many layers would make the sum of a long window quadratic.
    first = len(level) - 1 if MOST_ABREAST < len(level) < most_abreast else 0
    best: tuple[tuple[bool, int], int, Layer] | None = None
    for at, ours in enumerate(level[first:], first):
        union = ours.copy()
        union.merge(layer)
        overfills = union.ones > max(union.bits // 2, ours.ones, layer.ones)
        cost = (overfills, union.ones if overfills else union.ones - ours.ones)
        if best is None or cost < best[0]:
            best = cost, at, union
    if best is None or (best[0][0] and len(level) < most_abreast):
        return False
    level[best[1]] = best[2]
    return True
