"""HyperLogLog (Flajolet, Fusy, Gandouet and Meunier), with Ertl's improved estimator.

A key becomes a 32-bit coupon. The sketch lists its coupons while they are few, and then keeps only
the highest rank in each register. Which form it has follows from the set of keys alone,
unless it has taken in registers from Apache DataSketches.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from sketchcore import kernels
from sketchcore.core.answers import Estimate, unweighted
from sketchcore.core.base import AnySketch
from sketchcore.core.entries import read_entries, write_entries
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.hashing import seed_stream
from sketchcore.core.keys import Batch
from sketchcore.core.spec import MAX_SKETCH_BYTES
from sketchcore.datasketches import hll
from sketchcore.kernels.arrays import Int64s, UInt64s
from sketchcore.kernels.layout import MAX_RANK, PREFIX_BITS, RANK_BITS, Registers
from sketchcore.kinds.distinct.cardinality import (
    bound_factors,
    expected_repeats,
    improved_estimate,
    most_repeats,
)
from sketchcore.kinds.distinct.hyperloglog_spec import HyperLogLogSpec as HyperLogLogSpec
from sketchcore.kinds.distinct.hyperloglog_spec import most_coupons
from sketchcore.kinds.distinct.registers import (
    folded,
    histogram_of,
    mark_past_list,
    read_registers,
    write_registers,
)
from sketchcore.kinds.distinct.sample import (
    ARRAY_BYTES,
    FEW_ENTRIES,
    SLOT_SALT,
    SamplingSketch,
    bounded,
    union_of,
)

SALT_STREAM = 15
_COUPON_LIMIT = 2 ** (PREFIX_BITS + RANK_BITS)
_SPARSE, _DENSE = 0, 1
_SAMPLE_BYTES_AT_ONCE = 2**18
_REMEDY = "create it with a higher precision"
_LOW_BYTES = slice(0 if sys.byteorder == "little" else 7, None, 8)
_BYTES_WITH_A_RANK = bytes(byte for byte in range(256) if 1 <= byte % 2**RANK_BITS <= MAX_RANK)


@lru_cache(maxsize=4096)
def _answer_for_coupons(count: int, risk: float, confidence: float | None) -> Estimate:
    if not count:
        return Estimate.exact(0)
    estimate = float(count + expected_repeats(count))
    return bounded(estimate, count, count + most_repeats(count, risk), confidence, _REMEDY)


class HyperLogLog(SamplingSketch[HyperLogLogSpec]):
    """`HyperLogLog(precision=14, confidence=0.99, seed=9001)`, or `HyperLogLog(epsilon=0.02)`."""

    kind = "hyperloglog"
    code = 13
    spec_type = HyperLogLogSpec

    @classmethod
    def from_hll(
        cls,
        data: bytes | bytearray | memoryview,
        *,
        precision: int | None = None,
        confidence: float | None = None,
        max_bytes: int = MAX_SKETCH_BYTES,
    ) -> Self:
        """Read an HLL sketch of Apache DataSketches, at its own precision or another.

        One that has registers can only be folded to a lower precision.
        """
        theirs = hll.read_hll(data)
        precision = theirs.precision if precision is None else precision
        fields = {"precision": precision, "confidence": confidence, "hash": "datasketches"}
        sketch = cls.__new__(cls)
        sketch._adopt(HyperLogLogSpec.resolve(fields), max_bytes)
        sketch._clear()
        if theirs.packed is None:
            sketch.add_coupons(theirs.coupons())
        elif (registers := theirs.registers()).any():
            sketch._registers = folded(registers, precision)
        return sketch

    def to_hll(self, bits: int = 8) -> bytes:
        """An HLL sketch for Apache DataSketches, whose registers have 4, 6 or 8 `bits`."""
        self.shape.require_exchangeable()
        bits = hll.check_bits(bits)
        with self._lock:
            self._catch_up()
            coupons, registers = self._settled(), self._registers
            if registers is None:
                if len(coupons) <= hll.most_listed(self.precision):
                    return hll.write_coupons(coupons, self.precision, bits)
                registers = np.zeros(1 << self.precision, np.uint8)
                kernels.active.raise_registers(registers, coupons)
            return hll.write_registers(registers, bits)

    def _prepare(self) -> None:
        assert self.shape.precision
        self.precision = self.shape.precision
        self._capacity = most_coupons(self.precision)
        self._is_foreign = self.shape.hash == "datasketches"
        # DataSketches can have registers for a single key.
        self._fewest_in_registers = 1 if self._is_foreign else self._capacity + 1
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
            return len(self._sample) if self._slots is None else super()._state_bytes()
        histogram = 0 if self._histogram is None else 8 * (MAX_RANK + 1) + ARRAY_BYTES
        return len(self._registers) + ARRAY_BYTES + histogram

    def _exact_up_to(self) -> int:
        return self._capacity if self._registers is None else 0

    def coupons_of(self, batch: Batch) -> UInt64s:
        if self._is_foreign:
            coupons = np.empty(len(batch.spans), np.uint64)
            kernels.active.datasketches_coupons(batch.data, batch.spans, self.seed, coupons)
        else:
            coupons = batch.fingerprints(self.seed)
            kernels.active.make_coupons(coupons, coupons, self._salt)
        return coupons

    def _add(self, batch: Batch) -> None:
        coupons = self.coupons_of(batch)
        if self._registers is not None:
            self._raise(self._registers, coupons, len(coupons))
        elif self._slots is None and self._takes_directly(len(coupons)):
            self._sample, self._answer = kernels.active.insert_entries(self._sample, coupons), None
        else:
            self._add_to_set(coupons)
            if self._registers is not None:
                self._keep(b"")  # registers need no hash set

    def changed_by(self, batch: Batch) -> NDArray[np.bool_]:
        """Whether each key would change the sketch, after the keys before it. Nothing changes."""
        coupons = self.coupons_of(unweighted(batch))
        marks = np.empty(len(coupons), bool)
        with self._lock:
            if self._pending:
                self._catch_up()
            if self._registers is None:
                slots = self._slots
                new = kernels.active.mark_unseen(self._sample, slots, SLOT_SALT, coupons, marks)
                waiting = 0 if slots is None else len(slots) // 2 - self._room
                if len(self._sample) // 8 + waiting + new <= self._capacity:
                    return marks
                self._settle()  # some that wait may be listed already, so only this tells
            if self._registers is None:
                mark_past_list(self._entries, self.precision, coupons, marks)
            else:
                kernels.active.mark_raising(self._registers, coupons, marks)
        return marks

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
            self._histogram = histogram_of(registers)
        return self._histogram

    def _gather(self, slots: UInt64s, fingerprints: UInt64s) -> tuple[int, int]:
        coupons = fingerprints
        if self._registers is None:
            coupons = coupons << np.uint64(1)  # the set drops the last bit of what it is given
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

    def _is_other_import(self, other: Any) -> bool:
        """Whether both exchange with DataSketches, and only their precisions differ."""
        if not self._is_foreign or type(other) is not type(self):
            return False
        return self.precision != other.precision and (
            self.spec == other.spec | {"precision": self.precision}
        )

    def _has_registers(self) -> bool:
        with self._lock:
            self._catch_up()
            self._settle()
            return self._registers is not None

    def _converted(self, shape: HyperLogLogSpec) -> Self:
        """A copy at another precision. Coupons suit any, and registers only a lower one."""
        converted = self.of_shape(shape)
        with self._lock:
            self._catch_up()
            converted.add_coupons(self._settled())
            if self._registers is not None:
                converted._registers = folded(self._registers, converted.precision)
        return converted

    def _compatible(self, other: Any) -> Self:
        if self._is_other_import(other):
            other = other._converted(self.shape)
        return super()._compatible(other)

    def _shape_for_union(self, other: Self) -> HyperLogLogSpec:
        """Of the two, the finer that both can be converted to."""
        coarser, finer = sorted((self, other), key=lambda each: each.precision)
        return coarser.shape if coarser._has_registers() else finer.shape

    def compare(self, other: AnySketch, measure: str) -> Estimate:
        if isinstance(other, type(self)) and self._is_other_import(other):
            shape = self._shape_for_union(other)
            return self._converted(shape).compare(other._converted(shape), measure)
        return super().compare(other, measure)

    def _absorb(self, other: Any) -> None:
        if self._is_other_import(other):  # no one has seen this copy, so its spec may change
            vars(self).update(vars(self._converted(self._shape_for_union(other))))
        super()._absorb(other)

    def _merge(self, other: Self, weight: int) -> None:
        if self._registers is not None and other._registers is None and other._slots is None:
            self._raise(self._registers, other._sample, len(other._sample) // 8)
        else:
            super()._merge(other, weight)

    def _absorb_all(self, others: Iterable[Any]) -> None:
        """The coupons of small sketches go in together, as order makes no difference."""
        kind, shape, samples = type(self), self.shape, bytearray()
        for other in others:
            if type(other) is not kind or other.shape is not shape:
                self._absorb(other)
                continue
            with other._lock:
                if other._registers is None and other._slots is None and not other._pending:
                    samples += other._sample
                else:
                    self._absorb(other)
            if len(samples) > _SAMPLE_BYTES_AT_ONCE:
                self._absorb_coupons(np.frombuffer(samples, np.uint64))
                samples = bytearray()
        self._absorb_coupons(np.frombuffer(samples, np.uint64))

    def _absorb_coupons(self, coupons: UInt64s) -> None:
        """If they fill more registers than the list has places, they need no sorting."""
        listed = self._settled()
        if self._registers is None and len(coupons) > self._capacity:
            registers = np.zeros(1 << self.precision, np.uint8)
            kernels.active.raise_registers(registers, coupons)
            if np.count_nonzero(registers) > self._capacity:
                self._registers, coupons = registers, listed
                self._keep(b"")
        self.add_coupons(coupons)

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
        lower = max(math.floor(estimate * low), self._fewest_in_registers)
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
        out.varint(_DENSE)
        write_registers(out, self._registers, self._counted(self._registers))

    def _read(self, source: PayloadReader) -> None:
        self._clear()
        form = source.varint()
        require(form in (_SPARSE, _DENSE), "its form is neither coupons nor registers")
        if form == _DENSE:
            fewest = self._fewest_in_registers
            self._registers, self._histogram = read_registers(source, self.precision, fewest)
            return
        self._sample = read_entries(source, self._capacity, _COUPON_LIMIT).tobytes()
        unranked = self._sample[_LOW_BYTES].translate(None, _BYTES_WITH_A_RANK)
        require(not unranked, "a rank is not between 1 and 39")
