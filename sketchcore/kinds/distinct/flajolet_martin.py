"""Flajolet-Martin: the least of n uniform hashes, X, is 1 / (n + 1) on average.

FM+ averages X over copies and FM++ takes the median over groups of those. -ln(1 - X) is exactly
exponential with mean 1 / n, so its sum over all copies bounds n itself, however small n is.

The bounds are rounded inwards to whole numbers, and the estimate is held within them. The promised
error is their ratio less one, about twice the distance from a typical estimate to either bound.

Format
------

docs/internals/format.md defines the terms used here. A key with a positive weight counts once. Code
9. Parameters: `copies` (1 to 2^32-1), `groups` (1 to 255), `confidence`.

Minimum i, which is in group `i div copies`, is the least `mix(fingerprint xor salt) >> 1` over the
keys, where the salt is word i of stream 10. X is (minimum + 0.5) / 2^63. A merge takes the lesser
of each pair.

The payload is `00` if no key was seen. Otherwise it is `01` and each minimum as a `u64` below 2^63.
Readers do not check the minima against each other, which would take quadratic time.
"""

from __future__ import annotations

import math
from statistics import median
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import Estimate
from sketchcore.core.base import Sketch
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.hashing import seed_stream
from sketchcore.core.keys import Batch
from sketchcore.core.spec import ConfidenceSpec, Depth, Promise, Size
from sketchcore.kernels.arrays import MAX_COUNT
from sketchcore.kinds.distinct.sample import bounded, without_repeats
from sketchcore.kinds.probability import gamma_bounds, least_integer, smallest_shape

SALT_STREAM = 10
_DEFAULT_EPSILON = 0.2
_MAX_COPIES = 2**32 - 1
_UNSEEN = 2**63  # above every hash
_WORTH_SORTING = 64  # with this many minima, hashing a repeated key costs more than finding it


def _epsilon_of(minima: int, delta: float) -> float:
    # The estimate is held within the bounds, so it is off by no more than their ratio.
    low, high = gamma_bounds(minima, delta / 2)
    return high / low - 1


class FlajoletMartinSpec(ConfidenceSpec):
    """How many different keys were seen, from the least hash in each of many copies."""

    stored: ClassVar = {"copies": int, "groups": int, "confidence": float}

    kind: Literal["flajolet_martin"] = "flajolet_martin"
    copies: Size | None = Field(None, description="How many least hashes a group averages.")
    groups: Depth | None = Field(None, description="How many groups to take the median of.")

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon", "delta"), ("copies", "groups"))
        copies, groups = self.copies, self.groups or 1
        if copies is None:
            epsilon, delta = self.epsilon or _DEFAULT_EPSILON, self.chosen_delta()
            copies, needed = smallest_shape(1, epsilon, delta)
            groups = self.groups or needed
            if self.groups is None and copies <= _MAX_COPIES:
                copies = least_integer(lambda c: _epsilon_of(c * groups, delta) <= epsilon, copies)
        return {"copies": copies, "groups": groups, "confidence": self.chosen_confidence()}

    def memory_bytes(self) -> int:
        return 16 * self.work_per_key()  # a minimum and a salt for each

    def promise(self) -> Promise:
        epsilon = _epsilon_of(self.work_per_key(), self.chosen_delta())
        text = f"the number of keys is within {epsilon:.3g} of itself"
        return Promise(epsilon, self.confidence if epsilon < 1 else None, text)

    def work_per_key(self) -> int:
        assert self.copies and self.groups
        return self.copies * self.groups

    def questions(self) -> tuple[str, ...]:
        return ("distinct",)


class FlajoletMartin(Sketch[FlajoletMartinSpec]):
    """`FlajoletMartin(epsilon=0.2, delta=0.01)`, or `FlajoletMartin(copies=256, groups=5)`."""

    kind = "flajolet_martin"
    code = 9
    spec_type = FlajoletMartinSpec

    def _prepare(self) -> None:
        assert self.shape.copies and self.shape.groups
        self.copies, self.groups = self.shape.copies, self.shape.groups
        self._salts = seed_stream(self.seed, SALT_STREAM, self.copies * self.groups)
        self._sum_bounds = gamma_bounds(len(self._salts), self.shape.chosen_delta() / 2)
        self._confidence = self.shape.promise().confidence

    def _clear(self) -> None:
        self._minima = np.full(len(self._salts), _UNSEEN, np.uint64)
        self._answer: Estimate | None = None

    def _is_empty(self) -> bool:
        return self._minima.item(0) == _UNSEEN

    def _headroom(self) -> int:
        return MAX_COUNT

    def _add(self, batch: Batch) -> None:
        fingerprints = batch.fingerprints(self.seed)
        if len(fingerprints) > 1 and len(self._salts) >= _WORTH_SORTING:
            fingerprints = without_repeats(np.sort(fingerprints))
        kernels.active.lower_minima(self._minima, self._salts, fingerprints)
        self._answer = None

    def _merge(self, other: Self, weight: int) -> None:
        np.minimum(self._minima, other._minima, out=self._minima)
        self._answer = None

    def _distinct(self) -> Estimate:
        if self._answer is None:
            self._answer = Estimate.exact(0) if self._is_empty() else self._estimate()
        return self._answer

    def _estimate(self) -> Estimate:
        shares = np.minimum((self._minima + 0.5) / _UNSEEN, math.nextafter(1, 0))
        means = shares.reshape(self.groups, self.copies).mean(axis=1)
        estimate = median((1 / means - 1).tolist())
        low, high = self._sum_bounds
        total = -float(np.log1p(-shares).sum())
        lower, upper = max(1, math.ceil(low / total)), math.floor(high / total)
        if upper < lower:  # no whole number lies between the bounds, so take the likeliest
            lower = upper = max(1, round(len(shares) / total))
        estimate = float(min(max(estimate, lower), upper))
        return bounded(estimate, lower, upper, self._confidence, "create it with more copies")

    def _write(self, out: Writer) -> None:
        out.varint(not self._is_empty())
        if not self._is_empty():
            out.raw(self._minima.astype("<u8").tobytes())

    def _read(self, source: PayloadReader) -> None:
        self._clear()
        has_keys = source.varint()
        require(has_keys <= 1, "its first byte is neither 0 nor 1")
        if has_keys:
            self._minima[:] = np.frombuffer(source.raw(self._minima.nbytes), "<u8")
            require(int(self._minima.max()) < _UNSEEN, "a minimum has more than 63 bits")
