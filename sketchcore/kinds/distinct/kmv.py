"""K minimum values (Bar-Yossef et al.; Beyer et al. for set operations), as a Theta sketch.

The state is a threshold, theta, and every entry below it. A key is there with chance
theta / 2^63, so any set's share of the entries is a binomial sample of that set.

`union`, `intersection` and `difference` count the two sketches' hashes below the smaller theta, and
scale them in the same way. `jaccard` is the intersection's share of the union, and 1 for two empty
sketches. A small overlap of large sets has few sampled keys, so its bounds are wide.

The bounds are the least and greatest set sizes, or shares, under which the sample is not in a
binomial tail of (1 - `confidence`) / 2. The tails come from Zubkov and Serov's inequality, which
errs on the safe side by at most one sampled key.

"Exact" assumes that no two keys share an entry. Among a million keys, two do with chance 5e-8.

`from_theta` without `k` keeps every entry: `k` is 4096, or their number if that is more. Imports
therefore differ in `k`, so any two sketches whose `k` is 4096 or more merge and compare, and the
target keeps its own. Theta's bytes hold a 16-bit hash of the seed, and a mismatch is refused.

Format
------

docs/internals/format.md defines the terms used here. A key with a positive weight counts once. Its
entry is its fingerprint shifted right by one bit. Code 10. Parameters: `k` (1 to 2^32-1),
`confidence`.

The state is theta, at first 2^63, and every entry seen that is below theta. Whenever there are more
than `k`, theta becomes the (`k` + 1)th smallest, and the entries from there on are dropped. A merge
takes the smaller theta and both sides' entries below it, and then applies that rule.

The payload is theta as a `u64` from 1 to 2^63, then an entry list of at most `k` entries whose
limit is theta. Fewer than `k` entries are valid with any theta, so the state can hold a sample that
was cut at another size. At seed 9001, a text key's entry is the one that an Apache DataSketches
Theta sketch keeps for it.

With `k` 2 and seed 9001, after `a`, `42` and the empty key, the payload is:

    17 C1 1D 52 85 07 01 7B 02 10 DC 8D 24 33 91 51 38 EF BF 09 75 9A EB 00 18 0D
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import Estimate
from sketchcore.core.base import require_same_spec
from sketchcore.core.format import (
    ENTRY_LIMIT,
    PayloadReader,
    Writer,
    read_entries,
    require,
    write_entries,
)
from sketchcore.core.hashing import DEFAULT_SEED
from sketchcore.core.spec import MAX_SKETCH_BYTES, ConfidenceSpec, Promise, Size
from sketchcore.datasketches.theta import read_theta, write_theta
from sketchcore.errors import SpecError, TooLargeError
from sketchcore.kernels.arrays import UInt64s
from sketchcore.kinds.distinct.sample import (
    SLOT_SALT,
    SamplingSketch,
    bounded,
    sample_bytes,
    union_of,
)
from sketchcore.kinds.probability import (
    fewest_keys,
    gamma_bounds,
    least_integer,
    most_keys,
    share_bounds,
)

_DEFAULT_K = 4096
_MAX_K = 2**32 - 1
_REMEDY = "create it with a larger k"


def _epsilon_of(k: int, delta: float) -> float:
    # Theta, as a share of the range and times the number of keys, tends to a gamma variable.
    low, high = gamma_bounds(k + 1, delta / 2)
    return max(k / low - 1, 1 - k / high)


class KMVSpec(ConfidenceSpec):
    """How many different keys were seen, exactly up to k, and how two sets of keys overlap."""

    stored: ClassVar = {"k": int, "confidence": float}

    kind: Literal["kmv"] = "kmv"
    k: Size | None = Field(None, description="How many of the smallest hashes to keep.")

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon", "delta"), ("k",))
        k, epsilon, delta = self.k or _DEFAULT_K, self.epsilon, self.chosen_delta()
        if epsilon:
            if _epsilon_of(_MAX_K, delta) > epsilon:
                raise SpecError(
                    f"epsilon {epsilon} needs a k above {_MAX_K}; ask for less accuracy"
                )
            k = least_integer(lambda k: _epsilon_of(k, delta) <= epsilon, 1)
        return {"k": k, "confidence": self.chosen_confidence()}

    def memory_bytes(self) -> int:
        assert self.k
        return sample_bytes(self.k)

    def promise(self) -> Promise:
        assert self.k
        epsilon = _epsilon_of(self.k, self.chosen_delta())
        text = f"the number of keys is exact up to {self.k}, then within {epsilon:.3g} of itself"
        return Promise(epsilon, self.confidence if epsilon < 1 else None, text)

    def questions(self) -> tuple[str, ...]:
        return ("distinct", "union", "intersection", "difference", "jaccard")


class KMV(SamplingSketch[KMVSpec]):
    """`KMV(k=4096, confidence=0.99, seed=9001)`, or `KMV(epsilon=0.02, delta=0.01)`."""

    kind = "kmv"
    code = 10
    spec_type = KMVSpec

    @classmethod
    def from_theta(
        cls,
        data: bytes | bytearray | memoryview,
        *,
        k: int | None = None,
        confidence: float | None = None,
        seed: int = DEFAULT_SEED,
        max_bytes: int = MAX_SKETCH_BYTES,
    ) -> Self:
        """Read a compact Theta sketch that Apache DataSketches made with `seed`.

        Unless it is given, `k` is 4096, or as many more as keep all the entries.
        """
        fields = {"k": k, "confidence": confidence, "seed": seed}
        shape = KMVSpec.resolve(fields)
        compact = read_theta(data, shape.seed)
        if len(compact.listed) > max(max_bytes, memoryview(data).nbytes) // 8:
            raise TooLargeError(
                f"the Theta sketch unpacks to {8 * len(compact.listed):,} bytes, "
                f"and the limit for a sketch is {max_bytes:,}"
            )
        if k is None:
            shape = KMVSpec.resolve(fields | {"k": max(_DEFAULT_K, len(compact.listed))})
        sketch = cls.__new__(cls)
        sketch._adopt(shape, max_bytes)
        sketch._theta = compact.theta
        sketch._keep(sketch._thin(compact.entries(sketch.k + 1)))
        return sketch

    def to_theta(self) -> bytes:
        """An ordered compact Theta sketch, in serial version 3, for Apache DataSketches."""
        with self._lock:
            self._catch_up()
            entries = self._settled()
            return write_theta(entries, self._theta, self.seed)

    def _prepare(self) -> None:
        assert self.shape.k
        self.k = self.shape.k
        self._risk = self.shape.chosen_delta() / 2
        self._confidence = self.shape.promise().confidence

    def _compatible(self, other: Any) -> Self:
        """Any two k from the default upwards merge, since an import's k is its size."""
        if type(other) is type(self) and self.k != other.k and min(self.k, other.k) >= _DEFAULT_K:
            require_same_spec(self.spec, other.spec | {"k": self.k})
            return other
        return super()._compatible(other)

    def _clear(self) -> None:
        self._theta = ENTRY_LIMIT
        self._keep(b"")

    def _exact_up_to(self) -> int:
        return self.k if self._theta == ENTRY_LIMIT else 0

    def _gather(self, slots: UInt64s, fingerprints: UInt64s) -> tuple[int, int]:
        return kernels.active.gather_below(slots, SLOT_SALT, self._room, fingerprints, self._theta)

    def _thin(self, entries: UInt64s) -> UInt64s:
        entries = _below(entries, self._theta)
        if len(entries) > self.k:
            self._theta = int(entries[self.k])
        return entries[: self.k]

    def _merge_settled(self, other: Self) -> None:
        entries = union_of(self._settled(), other._settled())
        self._theta = min(self._theta, other._theta)
        self._keep(self._thin(entries))

    def _estimate(self) -> Estimate:
        sampled = len(self._sample) // 8
        return self._scaled(self._theta, sampled, sampled, sampled)

    def _scaled(self, theta: int, sampled: int, least: int, most: int) -> Estimate:
        """The size of a set that has from `least` to `most` entries below theta."""
        if theta == ENTRY_LIMIT:
            return Estimate(sampled, least, most, 1.0)
        rate = theta / ENTRY_LIMIT
        lower, upper = fewest_keys(least, rate, self._risk), most_keys(most, rate, self._risk)
        return bounded(sampled / rate, lower, upper, self._confidence, _REMEDY)

    def count_of(self, keys: SampledSet) -> Estimate:
        """The size of a set. It has one sample, however many sketches it was made from."""
        return self._scaled(keys.theta, len(keys.known), len(keys.sure), len(keys.possible))

    def jaccard_of(self, left: SampledSet, right: SampledSet) -> Estimate:
        both, either = left.combined("intersection", right), left.combined("union", right)
        share = len(both.known) / len(either.known) if len(either.known) else 1.0
        lowest = len(both.sure), len(either.possible)
        highest = len(both.possible), len(union_of(either.sure, both.possible))
        if both.theta == ENTRY_LIMIT:
            lower, upper = (hits / keys if keys else 1.0 for hits, keys in (lowest, highest))
            return Estimate(share, lower, upper, 1.0)
        lower, upper = share_bounds(*lowest, self._risk)[0], share_bounds(*highest, self._risk)[1]
        return bounded(share, lower, upper, self._confidence, _REMEDY)

    def _compare(self, other: Self, measure: str) -> Estimate:
        ours, theirs = (SampledSet.of(each, each, [each]) for each in (self, other))
        if measure == "jaccard":
            return self.jaccard_of(ours, theirs)
        return self.count_of(ours.combined(measure, theirs))

    def _write(self, out: Writer) -> None:
        entries = self._settled()
        out.raw(self._theta.to_bytes(8, "little"))
        write_entries(out, entries, self._theta)

    def _read(self, source: PayloadReader) -> None:
        self._theta = int.from_bytes(source.raw(8), "little")
        require(1 <= self._theta <= ENTRY_LIMIT, "theta is not between 1 and 2^63")
        self._keep(read_entries(source, self.k, self._theta))


class SampledSet(NamedTuple):
    """The entries below theta of a set of keys, of which some may be in doubt.

    The true set has all the `sure` entries and only `possible` ones. `known` lies between them too,
    and gives the estimate. With no doubt, the three are one array.
    """

    theta: int
    known: UInt64s
    sure: UInt64s
    possible: UInt64s

    @classmethod
    def of(cls, known: Any, sure: Any, possible: Sequence[Any]) -> SampledSet:
        """From `KMV`s that nothing else is changing. `possible` includes `known`."""
        entries = {}
        for sketch in (sure, *possible):
            sketch._catch_up()
            entries[id(sketch)] = sketch._settled()
        either = reduce(union_of, (entries[id(each)] for each in possible))
        found = cls(ENTRY_LIMIT, entries[id(known)], entries[id(sure)], either)
        return found._below(min(each._theta for each in (sure, *possible)))

    @property
    def is_certain(self) -> bool:
        return len(self.sure) == len(self.possible)

    @property
    def nbytes(self) -> int:
        return self.possible.nbytes * (1 if self.is_certain else 3)

    def combined(self, operation: str, other: SampledSet) -> SampledSet:
        theta, combine = min(self.theta, other.theta), _OPERATIONS[operation]
        left, right = self._below(theta), other._below(theta)
        known = combine(left.known, right.known)
        if left.is_certain and right.is_certain:
            return SampledSet(theta, known, known, known)
        if operation == "difference":  # The more that is taken away, the less is left.
            right = right._replace(sure=right.possible, possible=right.sure)
        sure, possible = combine(left.sure, right.sure), combine(left.possible, right.possible)
        return SampledSet(theta, known, sure, possible)

    def _below(self, theta: int) -> SampledSet:
        known, sure, possible = (_below(e, theta) for e in (self.known, self.sure, self.possible))
        return SampledSet(theta, known, sure, possible)


def _are_in(entries: UInt64s, others: UInt64s) -> Any:
    return others.searchsorted(entries, "right") > others.searchsorted(entries)


_OPERATIONS: dict[str, Callable[[UInt64s, UInt64s], UInt64s]] = {
    "union": union_of,
    "intersection": lambda left, right: left[_are_in(left, right)],
    "difference": lambda left, right: left[~_are_in(left, right)],
}


def _below(entries: UInt64s, theta: int) -> UInt64s:
    return entries[: entries.searchsorted(np.uint64(theta))]
