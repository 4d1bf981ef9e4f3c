"""A Bloom filter: each key sets a few bits, and a key with a clear bit was never inserted."""

from __future__ import annotations

import math
from functools import cached_property, lru_cache
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import Field

from sketchcore.core.answers import Estimate, Novelty, Presence
from sketchcore.core.base import Sketch
from sketchcore.core.format import PayloadReader, Writer
from sketchcore.core.hashing import seed_stream
from sketchcore.core.keys import Batch
from sketchcore.core.spec import MAX_SKETCH_BYTES, Depth, Promise, Spec
from sketchcore.errors import SpecError
from sketchcore.kernels.arrays import MAX_COUNT
from sketchcore.kinds.distinct.hyperloglog import HyperLogLog
from sketchcore.kinds.distinct.hyperloglog_spec import most_coupons
from sketchcore.kinds.membership import growing
from sketchcore.kinds.membership.growing import Layers
from sketchcore.kinds.membership.layer import Flags, Layer, bytes_for
from sketchcore.kinds.membership.listing import ListingLayers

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
    """The fewest with which `_expected_rate` is within `error_rate`."""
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
            hashes = self.hashes or growing.first_hashes(self.error_rate or 0.01)
            bits = growing.first_bits(capacity, hashes)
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
            rate = growing.promised_rate(self.hashes)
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
        if not self.grow or self.bits != growing.first_bits(self.capacity, self.hashes):
            return self
        hashes = self.hashes + _halvings(buckets)
        return self._with(hashes=hashes, bits=max(self.bits, 2 * hashes))

    def promise_in_window(self, buckets: int) -> Promise:
        """That of the filter from which `for_window` made this one, if there is one."""
        assert self.capacity and self.hashes
        if self.grow and (hashes := self.hashes - _halvings(buckets)) >= 3:
            whole = self._with(hashes=hashes, bits=growing.first_bits(self.capacity, hashes))
            if whole.for_window(buckets).as_dict() == self.as_dict():
                return whole.promise()
        return self.promise()

    def for_increment(self) -> Spec:
        return ListingSpec.resolve(self.as_dict()) if self.grow else self

    def _with(self, **fields: int) -> Self:
        return self.resolve(self.as_dict() | fields)

    @classmethod
    def from_parameters(cls, seed: int, parameters: tuple[int, ...]) -> Any:  # type: ignore[override]
        if parameters[3:] == (1, 1):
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


class ListingSpec(BloomSpec):
    """Of a growing filter's increment. It has that filter's fields, and so merges with it."""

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
        salts = self.hashes + growing.EXTRA_HASHES * self.shape.grows()
        self._salts = seed_stream(self.seed, _SALT_STREAM, salts)

    def _clear(self) -> None:
        self._filter: Layer | Layers
        # Merged layers may hold a key twice, so their bits cannot tell how many there are.
        self._census: HyperLogLog | None = None
        if self.shape.grow:
            form = ListingLayers if isinstance(self.shape, ListingSpec) else Layers
            self._filter = form(self.bits, self.hashes, self._salts)
            self._census = HyperLogLog.of_shape(_census_shape(self.seed))
        else:
            self._filter = Layer(self.bits, self._salts)

    def _key_bytes(self) -> int:
        if not isinstance(self._filter, Layers):
            return 0
        with self._lock:
            if self._pending:
                self._catch_up()
            return self._filter.grown_bytes

    def most_growth(self, keys: int) -> int:
        with self._lock:
            self._catch_up()
            return self._filter.most_growth(keys) if isinstance(self._filter, Layers) else 0

    def _headroom(self) -> int:
        if not isinstance(self._filter, Layers):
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
        if isinstance(self._filter, Layers):
            # This is enough for all the buckets of a window, since each has more hashes.
            self._filter.most_abreast = max(growing.MOST_ABREAST, 2**self.hashes // 8)
        super()._absorb(other)

    def unchecked_novelty(self, batch: Batch) -> Novelty:
        """As `novelty`, whatever the rate, for a caller that will insert only the first keys."""
        return self._ask("contains", self._novelty, batch)

    def holds(self, batch: Batch) -> Flags:
        """As `contains`, without the rate."""
        with self._lock:
            self._catch_up()
            return self._filter.holds(batch.fingerprints(self.seed))

    def layers(self) -> list[tuple[int, Layer]]:
        """Each array of bits, which is not to be changed, after how many keys it is meant for."""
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
