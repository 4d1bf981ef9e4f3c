"""A Bloom filter: each key sets a few bits, and a key with a clear bit was never inserted."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from sketchcore import kernels
from sketchcore.arrays import MAX_COUNT, UInt64s
from sketchcore.base import Sketch
from sketchcore.entries import read_entries, write_entries
from sketchcore.format import Reader, Writer, require
from sketchcore.hashing import seed_stream
from sketchcore.kernels.layout import set_bits
from sketchcore.keys import Batch
from sketchcore.readings import Presence
from sketchcore.spec import Depth, Promise, Spec

_SALT_STREAM = 17
_SPARSE, _DENSE = 0, 1
_SPARSE_UP_TO_ONE_IN = 8

Capacity = Annotated[int, Field(ge=1, le=2**48, description="How many different keys to expect.")]
ErrorRate = Annotated[
    float, Field(ge=1e-12, lt=1, description="The false-positive rate at that capacity.")
]
Bits = Annotated[int, Field(ge=1, le=2**56, description="Bits in the filter.")]


def _bits_for(capacity: int, error_rate: float, hashes: int) -> int:
    """The fewest with which `_expected_rate` is within `error_rate`."""
    log_clear = math.log(-math.expm1(math.log(error_rate) / hashes))
    return math.ceil(-1 / math.expm1(log_clear / (hashes * capacity)))


def _expected_rate(capacity: int, bits: int, hashes: int) -> float:
    if bits == 1:
        return 1.0
    return (-math.expm1(hashes * capacity * math.log1p(-1 / bits))) ** hashes


class BloomSpec(Spec):
    """Whether a key was seen before: a no is certain, and a yes is seldom wrong."""

    stored: ClassVar = {"bits": int, "hashes": int, "capacity": int}

    kind: Literal["bloom"] = "bloom"
    capacity: Capacity | None = None
    error_rate: ErrorRate | None = None
    bits: Bits | None = None
    hashes: Annotated[Depth, Field(description="Bits that a key sets.")] | None = None

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("error_rate",), ("bits", "hashes"))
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
        return 8 * -(-self.bits // 64)

    def promise(self) -> Promise:
        assert self.capacity and self.bits and self.hashes
        rate = _expected_rate(self.capacity, self.bits, self.hashes)
        text = (
            f"an inserted key is always found; with {self.capacity:,} keys in, "
            f"about {rate:.3g} of other keys are found too"
        )
        return Promise(rate, 1.0 if rate < 1 else None, text)

    def work_per_key(self) -> int:
        return self.hashes or 1

    def questions(self) -> tuple[str, ...]:
        return ("contains",)


class Bloom(Sketch[BloomSpec]):
    """`Bloom(capacity=100_000, error_rate=0.01)`, or `Bloom(bits=2**20, hashes=7)`."""

    kind = "bloom"
    code = 15
    spec_type = BloomSpec

    def _prepare(self) -> None:
        assert self.shape.bits and self.shape.hashes
        self.bits, self.hashes = self.shape.bits, self.shape.hashes
        self._salts = seed_stream(self.seed, _SALT_STREAM, self.hashes)

    def _clear(self) -> None:
        self._words: UInt64s = np.zeros(self.full_bytes // 8, "<u8")
        self._ones = 0

    def _headroom(self) -> int:
        return MAX_COUNT

    def _add(self, batch: Batch) -> None:
        fingerprints = batch.fingerprints(self.seed)
        self._ones += kernels.active.bloom_add(self._words, self.bits, self._salts, fingerprints)

    def _merge(self, other: Self, weight: int) -> None:
        self._ones = kernels.active.bloom_merge(self._words, other._words)

    def _contains(self, batch: Batch) -> Presence:
        present, fingerprints = np.empty(len(batch), np.bool_), batch.fingerprints(self.seed)
        kernels.active.bloom_test(self._words, self.bits, self._salts, fingerprints, present)
        return Presence(present, (self._ones / self.bits) ** self.hashes)

    def _is_sparse(self) -> bool:
        return self._ones <= self.bits // _SPARSE_UP_TO_ONE_IN

    def _write(self, out: Writer) -> None:
        octets = self._words.view(np.uint8)
        if self._is_sparse():
            used = np.flatnonzero(octets != 0)
            at = np.flatnonzero(np.unpackbits(octets[used], bitorder="little").view(np.bool_))
            out.varint(_SPARSE)
            write_entries(out, (used[at >> 3] * 8 + (at & 7)).astype(np.uint64), self.bits)
        else:
            out.varint(_DENSE)
            out.raw(octets.tobytes())

    def _read(self, source: Reader) -> None:
        form = source.varint()
        require(form in (_SPARSE, _DENSE), "its form is neither sparse nor dense")
        self._clear()
        if form == _SPARSE:
            places = read_entries(source, self.bits // _SPARSE_UP_TO_ONE_IN, self.bits)
            set_bits(self._words, places)
            self._ones = len(places)
        else:
            words = np.frombuffer(source.raw(self.full_bytes), "<u8")
            require(not words.item(-1) >> (self.bits - 1) % 64 + 1, "a bit past its end is set")
            self._ones = kernels.active.bloom_merge(self._words, words)
            require(not self._is_sparse(), "so few bits are written in the sparse form")
