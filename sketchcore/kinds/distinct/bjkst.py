"""BJKST (Bar-Yossef, Jayram, Kumar, Sivakumar and Trevisan): sample by trailing zeros.

Each copy keeps the keys whose hash ends in at least `level` zeros, and raises its level when they
exceed the capacity. The copies share one set of entries, from which their hashes follow.

The estimate is the median over copies of the number held times 2^level. Samples keep 63 bits of
each key and not the paper's short second hash, which is what makes level 0 exact. Each copy has
binomial bounds as for `kmv`, at the risk that the median allows, and the answer has the medians of
those.

Format
------

docs/internals/format.md defines the terms used here. A key with a positive weight counts once. Its
entry is its fingerprint shifted right by one bit. Code 11. Parameters: `capacity` (1 to 2^32-1),
`copies` (1 to 255), `confidence`.

Copy i samples an entry if `mix(entry xor salt)` is a multiple of 2^z, where z is its level and the
salt is word i of stream 11. Its level is the least at which it samples at most `capacity` of the
entries seen. A merge takes the greater of each pair of levels and both sides' entries, and then
raises levels until every copy fits.

The payload is the levels as a counter array, then one entry list, with limit 2^63, of the entries
that at least one copy samples. Levels are 0 to 64, and either all are 0 or none is. No copy samples
more than `capacity` of the listed entries.
"""

from __future__ import annotations

from statistics import median
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import Estimate
from sketchcore.core.format import (
    ENTRY_LIMIT,
    PayloadReader,
    Writer,
    read_entries,
    require,
    write_entries,
)
from sketchcore.core.hashing import seed_stream
from sketchcore.core.spec import ConfidenceSpec, Depth, Promise, Size
from sketchcore.kernels.arrays import UInt64s
from sketchcore.kernels.layout import MAX_LEVEL
from sketchcore.kinds.distinct.sample import (
    SLOT_SALT,
    SamplingSketch,
    bounded,
    sample_bytes,
    union_of,
)
from sketchcore.kinds.probability import (
    allowed_row_failure,
    fewest_keys,
    gamma_bounds,
    least_integer,
    most_keys,
    smallest_shape,
)

SALT_STREAM = 11
_DEFAULT_EPSILON = 0.1
_VARIANCE = 2  # a copy that has just raised its level holds only half its capacity
_MAX_CAPACITY = 2**32 - 1


def copy_bounds(size: int, level: int, risk: float) -> tuple[int, int]:
    """One copy's bounds on the number of keys. Each fails with chance at most `risk`."""
    # A sample that is too small can stop the level early or late, so that side has two tries.
    return fewest_keys(size, 0.5**level, risk), most_keys(size, 0.5**level, risk / 2)


def copy_epsilon(capacity: int, risk: float) -> float:
    """The error that one copy exceeds, on each side, with chance at most `risk`."""
    half = (capacity + 1) // 2
    low, high = gamma_bounds(half, risk / 2)
    return max(half / low - 1, 1 - (half - 1) / high)


class BJKSTSpec(ConfidenceSpec):
    """How many different keys were seen: exact up to the capacity, then a median of samples."""

    stored: ClassVar = {"capacity": int, "copies": int, "confidence": float}

    kind: Literal["bjkst"] = "bjkst"
    capacity: Size | None = Field(None, description="The most keys that one copy samples.")
    copies: Depth | None = Field(None, description="How many copies to take the median of.")

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon", "delta"), ("capacity", "copies"))
        capacity, copies = self.capacity, self.copies or 1
        if capacity is None:
            epsilon = self.epsilon or _DEFAULT_EPSILON
            capacity, needed = smallest_shape(_VARIANCE, epsilon, self.chosen_delta())
            copies = self.copies or needed
            if self.copies is None and capacity <= _MAX_CAPACITY:
                risk = self.copy_risk(copies)
                capacity = least_integer(lambda size: copy_epsilon(size, risk) <= epsilon, capacity)
        return {"capacity": capacity, "copies": copies, "confidence": self.chosen_confidence()}

    def copy_risk(self, copies: int) -> float:
        """How often one copy may err on one side, for the median to keep the confidence."""
        return allowed_row_failure(copies, self.chosen_delta() / 2)

    def memory_bytes(self) -> int:
        assert self.capacity and self.copies
        return sample_bytes(self.capacity * self.copies) + 17 * self.copies

    def promise(self) -> Promise:
        assert self.capacity and self.copies
        epsilon = copy_epsilon(self.capacity, self.copy_risk(self.copies))
        text = (
            f"the number of keys is exact up to {self.capacity}, "
            f"then within {epsilon:.3g} of itself"
        )
        return Promise(epsilon, self.confidence if epsilon < 1 else None, text)

    def work_per_key(self) -> int:
        return self.copies or 1

    def questions(self) -> tuple[str, ...]:
        return ("distinct",)


class BJKST(SamplingSketch[BJKSTSpec]):
    """`BJKST(epsilon=0.1, delta=0.01, seed=9001)`, or `BJKST(capacity=2048, copies=5)`."""

    kind = "bjkst"
    code = 11
    spec_type = BJKSTSpec
    object_bytes = 700

    def _prepare(self) -> None:
        assert self.shape.capacity and self.shape.copies
        self.capacity, self.copies = self.shape.capacity, self.shape.copies
        self._salts = seed_stream(self.seed, SALT_STREAM, self.copies)
        self._risk = self.shape.copy_risk(self.copies)
        self._confidence = self.shape.promise().confidence

    def _clear(self) -> None:
        self._levels = np.zeros(self.copies, np.uint8)
        self._sizes = np.zeros(self.copies, np.int64)  # out of date while the count is exact
        self._keep(b"")

    def _state_bytes(self) -> int:
        return super()._state_bytes() + self._levels.nbytes + self._sizes.nbytes

    def _exact_up_to(self) -> int:
        return 0 if self._levels.item(0) else self.capacity  # all copies leave level 0 together

    def _gather(self, slots: UInt64s, fingerprints: UInt64s) -> tuple[int, int]:
        return kernels.active.gather_sampled(
            slots, SLOT_SALT, self._room, fingerprints, self._salts, self._levels
        )

    def _thin(self, entries: UInt64s) -> UInt64s:
        self._sizes = np.empty(self.copies, np.int64)
        kept = kernels.active.raise_levels(
            entries, self._salts, self._levels, self.capacity, self._sizes
        )
        return entries[:kept]

    def _merge_settled(self, other: Self) -> None:
        entries = union_of(self._settled(), other._settled())
        self._levels = np.maximum(self._levels, other._levels)
        self._keep(self._thin(entries))

    def _estimate(self) -> Estimate:
        if self._exact_up_to():
            return Estimate.exact(len(self._sample) // 8)
        samples = list(zip(self._sizes.tolist(), self._levels.tolist(), strict=True))
        lowers, uppers = zip(*(copy_bounds(*sample, self._risk) for sample in samples), strict=True)
        certain = max(self.capacity + 1, len(self._entries))
        estimate = float(max(certain, median(size << level for size, level in samples)))
        lower, upper = max(certain, median(lowers)), median(uppers)
        return bounded(estimate, lower, upper, self._confidence, "create it with a larger capacity")

    def _write(self, out: Writer) -> None:
        entries = self._settled()
        out.counters(self._levels.astype(np.int64))
        write_entries(out, entries, ENTRY_LIMIT)

    def _read(self, source: PayloadReader) -> None:
        levels = source.counters(self.copies)
        require(levels.min() >= 0 and levels.max() <= MAX_LEVEL, "a level is not between 0 and 64")
        require(levels.all() or not levels.any(), "only some of its copies are at level 0")
        entries = read_entries(source, self.capacity * self.copies, ENTRY_LIMIT)
        self._levels = levels.astype(np.uint8)
        self._keep(self._thin(entries))
        require(np.array_equal(self._levels, levels), "a copy holds more than its capacity")
        require(len(self._entries) == len(entries), "it lists an entry that no copy samples")
