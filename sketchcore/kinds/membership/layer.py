"""One array of bits: the whole of a fixed Bloom filter, or a part of one that grows."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore import kernels
from sketchcore.core.answers import Estimate
from sketchcore.core.entries import read_entries, write_entries
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.kernels.arrays import UInt64s
from sketchcore.kernels.layout import set_bits
from sketchcore.kinds.membership.occupancy import keys_behind

Flags = NDArray[np.bool_]

_SPARSE, _DENSE = 0, 1
_SPARSE_UP_TO_ONE_IN = 8


def bytes_for(bits: int) -> int:
    return 8 * -(-bits // 64)


class Layer:
    """Its methods take keys as their fingerprints."""

    __slots__ = ("bits", "ones", "salts", "words")

    def __init__(self, bits: int, salts: UInt64s, words: UInt64s | None = None) -> None:
        self.bits, self.salts, self.ones = bits, salts, 0
        self.words: UInt64s = np.zeros(bytes_for(bits) // 8, "<u8") if words is None else words

    def copy(self) -> Layer:
        twin = Layer(self.bits, self.salts, self.words.copy())
        twin.ones = self.ones
        return twin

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
        """Whether each was new. It stops short at a key that might set more than `room` bits."""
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
        octets = self.words.view(np.uint8)
        if self.is_sparse():
            used = np.flatnonzero(octets != 0)
            at = np.flatnonzero(np.unpackbits(octets[used], bitorder="little").view(np.bool_))
            out.varint(_SPARSE)
            write_entries(out, (used[at >> 3] * 8 + (at & 7)).astype(np.uint64), self.bits)
        else:
            out.varint(_DENSE)
            out.raw(octets.tobytes())

    def read(self, source: PayloadReader) -> None:
        """Fill an empty one."""
        form = source.varint()
        require(form in (_SPARSE, _DENSE), "its form is neither sparse nor dense")
        if form == _SPARSE:
            places = read_entries(source, self.bits // _SPARSE_UP_TO_ONE_IN, self.bits)
            set_bits(self.words, places)
            self.ones = len(places)
        else:
            words = np.frombuffer(source.raw(self.words.nbytes), "<u8")
            require(not words.item(-1) >> (self.bits - 1) % 64 + 1, "a bit past its end is set")
            self.ones = kernels.active.bloom_merge(self.words, words)
            require(not self.is_sparse(), "so few bits are written in the sparse form")
