"""HyperLogLog (Flajolet, Fusy, Gandouet and Meunier), with Ertl's improved estimator.

A key becomes a 32-bit coupon. The sketch lists its coupons while they are few, and then keeps only
the highest rank in each register. Which form it has follows from the set of keys alone.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from sketchcore import kernels
from sketchcore.arrays import Int64s, UInt64s
from sketchcore.distinct.cardinality import (
    bound_factors,
    expected_repeats,
    improved_estimate,
    most_repeats,
)
from sketchcore.distinct.sample import (
    ARRAY_BYTES,
    FEW_ENTRIES,
    SLOT_SALT,
    SamplingSketch,
    bounded,
    sample_bytes,
    union_of,
)
from sketchcore.entries import read_entries, write_entries
from sketchcore.errors import SpecError
from sketchcore.estimate import Estimate
from sketchcore.format import Reader, Writer, require
from sketchcore.hashing import seed_stream
from sketchcore.kernels.layout import MAX_RANK, PREFIX_BITS, RANK_BITS, Registers
from sketchcore.keys import Batch
from sketchcore.spec import ConfidenceSpec, Promise

SALT_STREAM = 15
_PRECISIONS = range(4, 22)
_DEFAULT_PRECISION = 14
_COUPON_LIMIT = 2 ** (PREFIX_BITS + RANK_BITS)
_SPARSE, _DENSE = 0, 1
_SAMPLES_AT_ONCE = 256
_REMEDY = "create it with a higher precision"
_LOW_BYTES = slice(0 if sys.byteorder == "little" else 7, None, 8)
_BYTES_WITH_A_RANK = bytes(byte for byte in range(256) if 1 <= byte % 2**RANK_BITS <= MAX_RANK)


def _most_coupons(precision: int) -> int:
    """About as many as encode to the size of well-filled registers."""
    return max(1 << precision - 3, 16)


def _epsilon_of(precision: int, delta: float) -> float:
    low, high = bound_factors(1 << precision, delta / 2)
    return max(1 / low - 1, 1 - 1 / high)


def _histogram(registers: Registers) -> Int64s:
    return np.bincount(registers, minlength=MAX_RANK + 1).astype(np.int64)


@lru_cache(maxsize=4096)
def _answer_for_coupons(count: int, risk: float, confidence: float | None) -> Estimate:
    if not count:
        return Estimate.exact(0)
    estimate = float(count + expected_repeats(count))
    return bounded(estimate, count, count + most_repeats(count, risk), confidence, _REMEDY)


class HyperLogLogSpec(ConfidenceSpec):
    """How many different keys were seen, in the fewest bytes."""

    stored: ClassVar = {"precision": int, "confidence": float}

    kind: Literal["hyperloglog"] = "hyperloglog"
    precision: int | None = Field(
        None, ge=_PRECISIONS[0], le=_PRECISIONS[-1], description="There are 2^precision registers."
    )

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon", "delta"), ("precision",))
        precision, delta = self.precision or _DEFAULT_PRECISION, self.chosen_delta()
        if self.epsilon:
            enough = [each for each in _PRECISIONS if _epsilon_of(each, delta) <= self.epsilon]
            if not enough:
                raise SpecError(
                    f"epsilon {self.epsilon} needs a precision above {_PRECISIONS[-1]}; "
                    "ask for less accuracy, or use kmv"
                )
            precision = enough[0]
        return {"precision": precision, "confidence": self.chosen_confidence()}

    def memory_bytes(self) -> int:
        assert self.precision
        return sample_bytes(_most_coupons(self.precision))  # the registers take less

    def promise(self) -> Promise:
        assert self.precision
        epsilon = _epsilon_of(self.precision, self.chosen_delta())
        text = f"the number of keys is within {epsilon:.3g} of itself"
        return Promise(epsilon, self.confidence if epsilon < 1 else None, text)

    def questions(self) -> tuple[str, ...]:
        return ("distinct", "union")


class HyperLogLog(SamplingSketch[HyperLogLogSpec]):
    """`HyperLogLog(precision=14, confidence=0.99, seed=9001)`, or `HyperLogLog(epsilon=0.02)`."""

    kind = "hyperloglog"
    code = 13
    spec_type = HyperLogLogSpec

    def _prepare(self) -> None:
        assert self.shape.precision
        self.precision = self.shape.precision
        self._capacity = _most_coupons(self.precision)
        self._salt = int(seed_stream(self.seed, SALT_STREAM, 1)[0])
        self._risk = self.shape.chosen_delta() / 2
        self._confidence = self.shape.promise().confidence

    def _clear(self) -> None:
        self._registers: Registers | None = None
        # Of the registers: counted when first needed, then followed through small changes.
        self._histogram: Int64s | None = None
        self._keep(b"")

    def _state_bytes(self) -> int:
        if self._registers is None:
            return super()._state_bytes()
        histogram = 0 if self._histogram is None else 8 * (MAX_RANK + 1) + ARRAY_BYTES
        return len(self._registers) + ARRAY_BYTES + histogram

    def _exact_up_to(self) -> int:
        return self._capacity if self._registers is None else 0

    def _entries_of(self, fingerprints: UInt64s) -> UInt64s:
        kernels.active.make_coupons(fingerprints, fingerprints, self._salt)
        return fingerprints

    def _add(self, batch: Batch) -> None:
        if self._registers is None:
            super()._add(batch)
            if self._registers is not None:
                self._keep(b"")  # registers need no hash set
        else:
            self._raise(
                self._registers, self._entries_of(batch.fingerprints(self.seed)), len(batch.spans)
            )

    def coupons_of(self, batch: Batch) -> UInt64s:
        return self._entries_of(batch.fingerprints(self.seed))

    @staticmethod
    def are_coupons(codes: UInt64s) -> bool:
        ranks = codes % 2**RANK_BITS
        return bool(((ranks >= 1) & (ranks <= MAX_RANK)).all())

    def _raise(self, registers: Registers, coupons: UInt64s | bytes, count: int) -> None:
        if self._histogram is None or count > FEW_ENTRIES:
            kernels.active.raise_registers(registers, coupons)
            self._histogram = self._answer = None
        elif kernels.active.raise_counted(registers, self._histogram, coupons):
            self._answer = None

    def _counted(self, registers: Registers) -> Int64s:
        if self._histogram is None:
            self._histogram = _histogram(registers)
        return self._histogram

    def _gather(self, slots: UInt64s, fingerprints: UInt64s) -> tuple[int, int]:
        coupons = np.empty(len(fingerprints), np.uint64)
        kernels.active.make_coupons(coupons, fingerprints, self._salt)
        if self._registers is None:
            coupons <<= np.uint64(1)  # the set drops the last bit of what it is given
            return kernels.active.gather_below(slots, SLOT_SALT, self._room, coupons, _COUPON_LIMIT)
        self._raise(self._registers, coupons, len(coupons))
        return len(coupons), self._room

    def _thin(self, entries: UInt64s) -> UInt64s:
        if self._registers is None:
            if len(entries) <= self._capacity:
                return entries
            self._registers = np.zeros(1 << self.precision, np.uint8)
        self._raise(self._registers, entries, len(entries))
        return np.empty(0, np.uint64)

    def _merge(self, other: Self, weight: int) -> None:
        if self._registers is not None and other._registers is None and other._slots is None:
            self._raise(self._registers, other._sample, len(other._sample) // 8)
        else:
            super()._merge(other, weight)

    def _absorb_all(self, others: Iterable[Any]) -> None:
        """The coupons of small sketches go in together, as order makes no difference."""
        samples: list[bytes] = []
        for other in others:
            sample = other._bare_sample() if getattr(other, "shape", None) is self.shape else None
            if sample is None:
                self._absorb(other)
                continue
            samples.append(sample)
            if len(samples) == _SAMPLES_AT_ONCE:
                self.add_coupons(np.frombuffer(b"".join(samples), np.uint64))
                samples.clear()
        self.add_coupons(np.frombuffer(b"".join(samples), np.uint64))

    def _bare_sample(self) -> bytes | None:
        """Its coupons, if they are all that it holds."""
        with self._lock:
            is_bare = self._registers is None and self._slots is None and not self._pending
            return self._sample if is_bare else None

    def add_coupons(self, coupons: UInt64s) -> None:
        """Count the keys that `coupons_of` gave these for."""
        with self._lock:
            self._catch_up()
            if self._registers is None and len(coupons) > 4 * self._capacity:
                self.add_coupons(coupons[: 4 * self._capacity])  # which most likely ends the list
                coupons = coupons[4 * self._capacity :]
            if self._registers is not None:
                self._raise(self._registers, coupons, len(coupons))
            elif len(coupons):
                self._keep(self._thin(union_of(self._settled(), np.sort(coupons))))

    def _merge_settled(self, other: Self) -> None:
        coupons = union_of(self._entries, other._entries)
        if other._registers is not None:
            ours = 0 if self._registers is None else self._registers
            self._registers, self._histogram = np.maximum(ours, other._registers), None
        self._keep(self._thin(coupons))

    def _estimate(self) -> Estimate:
        if self._registers is None:
            return _answer_for_coupons(len(self._sample) // 8, self._risk, self._confidence)
        # It is not raised to the certain least, which would bias it where the form changes.
        estimate = improved_estimate(self._counted(self._registers).tolist())
        low, high = bound_factors(len(self._registers), self._risk)
        lower = max(math.floor(estimate * low), self._capacity + 1)
        upper = max(math.ceil(estimate * high), lower)
        return bounded(estimate, lower, upper, self._confidence, _REMEDY)

    def _compare(self, other: Self, measure: str) -> Estimate:
        either = self.copy()
        either._merge(other, 1)
        return either._distinct()

    def _write(self, out: Writer) -> None:
        self._settle()
        if self._registers is None:
            out.varint(_SPARSE)
            write_entries(out, self._sample, _COUPON_LIMIT)
            return
        histogram = self._counted(self._registers)
        data = kernels.active.encode_registers(self._registers, histogram)
        out.varint(_DENSE)
        out.counters(histogram)
        out.varint(len(data))
        out.raw(data)

    def _read(self, source: Reader) -> None:
        self._clear()
        form = source.varint()
        require(form in (_SPARSE, _DENSE), "its form is neither coupons nor registers")
        if form == _DENSE:
            self._registers = self._read_registers(source)
            return
        self._sample = read_entries(source, self._capacity, _COUPON_LIMIT).tobytes()
        unranked = self._sample[_LOW_BYTES].translate(None, _BYTES_WITH_A_RANK)
        require(not unranked, "a rank is not between 1 and 39")

    def _read_registers(self, source: Reader) -> Registers:
        size, histogram = 1 << self.precision, source.counters(MAX_RANK + 1)
        counts = histogram.tolist()
        require(min(counts) >= 0 and sum(counts) == size, "its histogram does not add up")
        ranks = sum(value * count for value, count in enumerate(counts))
        most_coupons = ranks << PREFIX_BITS - self.precision
        require(most_coupons > self._capacity, "its registers stand for too few keys")
        data, registers = source.raw(source.varint()), np.empty(size, np.uint8)
        decoded = kernels.active.decode_registers(data, histogram, registers)
        require(decoded, "its registers are cut short or not in their one encoding")
        require(_histogram(registers).tolist() == counts, "its registers belie its histogram")
        self._histogram = histogram
        return registers
