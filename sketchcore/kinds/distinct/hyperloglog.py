"""HyperLogLog, which counts distinct keys in a few kilobytes.

The idea (Flajolet, Fusy, Gandouet and Meunier, 2007): hash each key, and call the number of zeros
at the end of the hash, plus one, its rank. A rank of r takes about 2^r different keys to turn up,
and a repeated key changes nothing. The first `precision` bits of the hash choose one of 2^precision
registers, and each register keeps the highest rank that it has seen. Together they give the count
with a standard error of about 1.04 over the root of their number. A merge takes the higher of each
pair of registers.

A key first becomes a coupon, which is Apache DataSketches' word for 32 bits that stand for it: the
first 26 bits of the hash, above 6 bits of rank. The sketch then has one of two forms.

- Sparse: while there are few coupons, it lists them all. Their number is almost exactly the number
  of keys, and they suit any precision.
- Dense: past `most_coupons`, it keeps only the registers. The estimate is Ertl's improved one
  (2017), which needs only a histogram of the registers, and no table of corrections.

The form follows from the set of keys alone, so equal sets give equal bytes, unless the sketch has
taken in registers from DataSketches.

Estimates and bounds
--------------------

Let m be the number of registers. The sparse form lasts up to m / 8 keys, or 16 if that is more.
Its count is exact unless two keys share a coupon: among 2,048 keys, two do with chance 1%. The
estimate adds the expected number of such keys, and the upper bound a Poisson tail.

From there on the estimate is Ertl's improved one ("New cardinality estimation algorithms for
HyperLogLog sketches", with p = `precision` and q = 38), less its bias of 0.5 / m to 1.08 / m. Both
forms are centred on the truth, so nothing jumps where one gives way to the other.

The registers' bounds take the truth over the estimate to be a gamma variable of shape m / 1.15, and
are rounded outwards. That is an approximation checked by simulation, not a theorem. It is wider
than it need be below about 5m keys. Registers fill up near m * 2^38 keys.

Format
------

docs/internals/format.md defines the terms used here. A key with a positive weight counts once. Code
13. Parameters: `precision` (4 to 21), `confidence`, and a third, 0, only if `hash` is
`datasketches`. Let m be 2^`precision`, and c be the greater of m / 8 and 16.

A key's hash is `mix(fingerprint xor salt)`, where the salt is word 0 of stream 15. Its rank is one
more than the number of zeros in which the hash's low 38 bits end: 1 to 39. Its coupon is `(hash >>
38) * 64 + rank`.

With `hash` `datasketches`, take both words of the key's MurmurHash3_x64_128 at the seed. The rank
is one more than the second word's leading zeros, and at most 39. The coupon is the first word's low
26 bits in reverse order, times 64, plus the rank. So a register's number is DataSketches' with its
bits reversed.

While at most c different coupons have been seen, the state is their set. After that it is m
registers: register i is the highest rank among the coupons with `coupon >> (32 - precision)` equal
to i, or 0. A merge of two sets takes their union and applies that rule. Any other merge turns a set
into registers, and takes the greater of each pair.

The payload of a set is `00` and an entry list of at most c coupons, with limit 2^32. Each has a
rank from 1 to 39.

The payload of registers is `01`, a counter array of how many registers hold each value from 0 to
39, the code's length in bytes as a varint, and the code. That is Duda's rANS, with `count[v]` from
the array and `start[v]` the sum of the counts before it:

    write: x = 2^32
           for each register's value v, from the last register to the first:
               while x >= count[v] * 2^40 / m: put (x mod 256) before the bytes so far; x = x >> 8
               x = (x div count[v]) * m + (x mod count[v]) + start[v]
           put x before the bytes, as five bytes with the most significant first

    read:  x = the first five bytes
           for each register, from the first to the last:
               slot = x mod m; its value is the v with start[v] <= slot < start[v] + count[v]
               x = count[v] * (x div m) + slot - start[v]
               while x < 2^32: x = x * 256 + the next byte

The code's first byte is not 0, and reading ends with x = 2^32 and no byte left. The counts are
those of the registers read. The sum of the registers times 2^(26 - `precision`) exceeds c. With
`hash` `datasketches` it need only exceed 0, since imported registers can stand for a single key.

With `precision` 4 and seed 9001, these are the payloads after `a`, `42` and the empty key, and
after the keys `0` to `99`:

    00 03 0C C1 16 8D 30 10 D6 23 ED 9F 02 64 70
    01 00 00 02 04 0A 06 04 04 00 01 02 00 1D 0A 03 1B 5D 43 A0 1D A5 5C 7E 53

`sketchcore.datasketches.hll` has the layout of DataSketches.

Exchange with DataSketches
--------------------------

- Lists, sets and registers of all three widths are read, compact or updatable, with lgK 4 to 21.
- A finer sketch is reduced to the registers that its keys would have given here. A coarser one
  merges while it is empty or still lists its keys. Once it has registers it is refused, and the
  error says what to create. Spark's lgK is 12 and our default `precision` is 14, so give
  `precision`.
- The same holds between any two sketches with this hash. `union`, `merge_all` and `/v1/merged`
  change neither sketch, so they take any two precisions, and use the lower where they must.
- Their HLL has only the seed 9001. A sketch with another seed, or our own hash, refuses to
  exchange.
- Estimates come from the registers. A sketch of theirs that was never merged gives a slightly
  different and more accurate one, which depends on the keys' order. A register above 39, which one
  key in 2^39 gives, is read as 39.
- They turn to registers sooner than we do, so from 3m / 32 keys (8, under `precision` 8) a count
  that has passed through their format is an estimate, with the registers' bounds.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable
from functools import lru_cache
from typing import Any, ClassVar, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import Estimate, unweighted
from sketchcore.core.base import AnySketch
from sketchcore.core.format import PayloadReader, Writer, read_entries, require, write_entries
from sketchcore.core.hashing import seed_stream
from sketchcore.core.keys import Batch
from sketchcore.core.spec import MAX_SKETCH_BYTES, ConfidenceSpec, Promise
from sketchcore.datasketches import hll
from sketchcore.datasketches.hll import HLL_SEED
from sketchcore.errors import IncompatibleError, SpecError
from sketchcore.kernels.arrays import Int64s, UInt64s
from sketchcore.kernels.layout import MAX_RANK, PREFIX_BITS, RANK_BITS, TAIL_BITS, Registers
from sketchcore.kinds.distinct.sample import (
    ARRAY_BYTES,
    FEW_ENTRIES,
    SLOT_SALT,
    SamplingSketch,
    bounded,
    sample_bytes,
    union_of,
)
from sketchcore.kinds.probability import gamma_bounds, least_integer

# --- Estimates and their bounds ---

# A register adds 3 ln 2 - 1 to the relative variance, and as much to the relative bias.
_VARIANCE = 3 * math.log(2) - 1
_BIAS_WHILE_EMPTY = 0.5  # that of linear counting
# Registers round to powers of two, which makes one tail a little heavier than a gamma's.
_VARIANCE_FOR_BOUNDS = 1.15


def expected_repeats(coupons: int) -> int:
    """How many keys drew a coupon that another had. Two ranks are equal with chance 1/3."""
    return round(math.comb(coupons, 2) / (3 << PREFIX_BITS))


def most_repeats(coupons: int, risk: float) -> int:
    """A Poisson bound on those keys, as if every coupon had rank 1, the likeliest to repeat."""
    mean = math.comb(coupons + 1, 2) / ((2 << PREFIX_BITS) - coupons)
    return least_integer(lambda repeats: mean <= gamma_bounds(repeats, risk)[0], 1) - 1


@lru_cache(maxsize=256)
def bound_factors(registers: int, risk: float) -> tuple[float, float]:
    """Bounds on the truth divided by the estimate, which is near a gamma variable of mean 1."""
    terms = int(registers / _VARIANCE_FOR_BOUNDS)
    low, high = gamma_bounds(terms, risk)
    return low / (terms - 1), high / (terms - 1)


def improved_estimate(histogram: list[int]) -> float:
    """Ertl's improved estimator, less its bias, from how many registers hold each value."""
    size = sum(histogram)
    empty = histogram[0] / size
    # With every register full the estimate would be infinite, so one counts as not quite full.
    weight = size * _tau(max(size - histogram[-1], 1) / size)
    for count in histogram[TAIL_BITS:0:-1]:
        weight = (weight + count) / 2
    weight += size * _sigma(empty)
    # The bias is known for empty and for full registers. The root fits simulations between.
    bias = (_VARIANCE - (_VARIANCE - _BIAS_WHILE_EMPTY) * math.sqrt(empty)) / size
    return size * size / (2 * math.log(2) * weight) / (1 + bias)


def _sigma(share: float) -> float:
    total, factor, before = share, 1.0, -1.0
    while total != before:
        share *= share
        before, total, factor = total, total + share * factor, 2 * factor
    return total


def _tau(share: float) -> float:
    total, factor, before = 1 - share, 0.5, -1.0
    while total != before:
        share = math.sqrt(share)
        before, total, factor = total, total - (1 - share) ** 2 * factor, factor / 2
    return total / 3


# --- The spec ---

_PRECISIONS = range(4, 22)
_DEFAULT_PRECISION = 14


def most_coupons(precision: int) -> int:
    """The most coupons that are listed: about as many bytes as well-filled registers take."""
    return max(1 << precision - 3, 16)


def _epsilon_of(precision: int, delta: float) -> float:
    low, high = bound_factors(1 << precision, delta / 2)
    return max(1 / low - 1, 1 - 1 / high)


class HyperLogLogSpec(ConfidenceSpec):
    """How many different keys were seen, in the fewest bytes."""

    stored: ClassVar = {"precision": int, "confidence": float, "hash": ("datasketches",)}

    kind: Literal["hyperloglog"] = "hyperloglog"
    precision: int | None = Field(
        None, ge=_PRECISIONS[0], le=_PRECISIONS[-1], description="There are 2^precision registers."
    )
    hash: Literal["datasketches"] | None = Field(
        None, description="`datasketches`: hash keys as its HLL does, to exchange sketches with it."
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
        return {"precision": precision, "confidence": self.chosen_confidence(), "hash": self.hash}

    def memory_bytes(self) -> int:
        assert self.precision
        return sample_bytes(most_coupons(self.precision))  # the registers take less

    def promise(self) -> Promise:
        assert self.precision
        epsilon = _epsilon_of(self.precision, self.chosen_delta())
        text = f"the number of keys is within {epsilon:.3g} of itself"
        return Promise(epsilon, self.confidence if epsilon < 1 else None, text)

    def questions(self) -> tuple[str, ...]:
        return ("distinct", "union")

    def require_exchangeable(self) -> None:
        """Require DataSketches' hash. Under any other, a key seen by both would count twice."""
        for field, needed in (("hash", "datasketches"), ("seed", HLL_SEED)):
            if getattr(self, field) != needed:
                raise IncompatibleError(
                    f"this hyperloglog does not have the {field} of DataSketches' HLL; create one "
                    f'with "hash": "datasketches" and the default seed, {HLL_SEED}',
                    field,
                )


# --- The registers and their encoding ---


def histogram_of(registers: Registers) -> Int64s:
    histogram = np.empty(MAX_RANK + 1, np.int64)
    kernels.active.count_registers(registers, histogram)
    return histogram


def folded(registers: Registers, precision: int) -> Registers:
    """The registers that the same keys would have given at a precision that is no higher."""
    if (theirs := len(registers).bit_length() - 1) < precision:
        raise IncompatibleError(
            f"the HLL sketch has lgK {theirs}, too coarse for precision {precision}; "
            f'create a hyperloglog with "precision": {theirs} and "hash": '
            f'"datasketches", or make the HLL sketch with lgK {precision}',
            "precision",
        )
    coarse: Registers = registers.reshape(1 << precision, -1).max(axis=1)
    return coarse


def mark_past_list(
    listed: UInt64s, precision: int, coupons: UInt64s, marks: NDArray[np.bool_]
) -> None:
    """Correct `marks`, which flag the new coupons, for the list's overflow into registers.

    After the coupon that overflows the list, only those that raise a register change the sketch.
    """
    overflowing = np.flatnonzero(marks)[most_coupons(precision) - len(listed) :]
    if len(overflowing):
        end = overflowing[0] + 1
        registers = np.zeros(1 << precision, np.uint8)
        kernels.active.raise_registers(registers, listed)
        kernels.active.raise_registers(registers, coupons[:end])
        kernels.active.mark_raising(registers, coupons[end:], marks[end:])


def write_registers(out: Writer, registers: Registers, histogram: Int64s) -> None:
    data = kernels.active.encode_registers(registers, histogram)
    out.counters(histogram)
    out.varint(len(data))
    out.raw(data)


def read_registers(
    source: PayloadReader, precision: int, fewest_keys: int
) -> tuple[Registers, Int64s]:
    """Read and check the registers and their histogram."""
    size, histogram = 1 << precision, source.counters(MAX_RANK + 1)
    counts = histogram.tolist()
    require(min(counts) >= 0 and sum(counts) == size, "its histogram does not add up")
    ranks = sum(value * count for value, count in enumerate(counts))
    most_keys = ranks << PREFIX_BITS - precision
    require(most_keys >= fewest_keys, "its registers stand for too few keys")
    data, registers = source.raw(source.varint()), np.empty(size, np.uint8)
    decoded = kernels.active.decode_registers(data, histogram, registers)
    require(decoded, "its registers are cut short or not in their one encoding")
    require(histogram_of(registers).tolist() == counts, "its registers belie its histogram")
    return registers, histogram


# --- The sketch ---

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

    @classmethod
    def of_registers(cls, shape: HyperLogLogSpec, registers: Registers) -> Self:
        """A sketch that takes over what `registers` gave for one of this spec."""
        sketch = cls.of_shape(shape)
        sketch._registers = registers
        return sketch

    def registers(self) -> Registers | None:
        """The registers, which must not be changed, or None while the sketch lists coupons."""
        return self._registers if self._has_registers() else None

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
        # How many registers hold each value. A read counts it, and small writes keep it current.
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
                self._settle()  # waiting coupons may be repeats, so the list may still have room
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
        """The finer of the two specs that both sketches can be converted to."""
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
        """Gather the coupons of sparse sketches and add them at once, as order does not matter."""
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
                self.add_coupons(np.frombuffer(samples, np.uint64))
                samples = bytearray()
        self.add_coupons(np.frombuffer(samples, np.uint64))

    def add_coupons(self, coupons: UInt64s) -> None:
        """Count the keys that `coupons_of` gave these for."""
        with self._lock:
            self._catch_up()
            self._settle()
            if self._registers is None and len(coupons) > self._capacity:
                # Coupons that fill so many registers are sure to end the list, and need no sort.
                registers = np.zeros(1 << self.precision, np.uint8)
                kernels.active.raise_registers(registers, coupons)
                if np.count_nonzero(registers) > self._capacity:
                    self._registers, coupons = registers, self._entries
                    self._keep(b"")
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
        # Raising the estimate to the known least would bias it where the form changes.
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
