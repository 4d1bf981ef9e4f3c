"""Morris's counter: raise X with chance 2^-X, so that 2^X - 1 is the total N on average.

Its variance is N (N - 1) / 2. Morris+ averages copies and Morris++ takes the median over groups of
those. A merge leaves counters distributed exactly as those of the single stream.
"""

from __future__ import annotations

import math
import secrets
from functools import lru_cache
from statistics import median
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import Estimate
from sketchcore.core.base import Sketch
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.hashing import splitmix64
from sketchcore.core.keys import Batch
from sketchcore.core.spec import ConfidenceSpec, Depth, Promise, Size
from sketchcore.core.weights import checked_total
from sketchcore.errors import InputError
from sketchcore.kernels.layout import RATES, TOP
from sketchcore.kinds.probability import epsilon_of, smallest_shape

# --- Chernoff bounds on the mean of independent counters, for every total N ---
#
# Let Z = 2^X / (N + 1). One more unit adds (2^k - 1) E[2^((k-1) X)] to E[2^(k X)]. So Z has mean 1,
# and by induction E[Z^k] is at most the product of (2^j - 1) / j for j from 1 to k.

_TERMS = 160
_MOST_EXPONENT = 30  # past `_TERMS` terms, the series of e^30 adds under 1e-48
_CAP_SHARE = 0.1
_POWERS = np.arange(1, _TERMS + 1)
_LOG_FACTORIALS = np.cumsum(np.log(_POWERS))
_LOG_MOMENTS = np.cumsum(np.log(2.0**_POWERS - 1)) - _LOG_FACTORIALS


def _shortfall(counters: int, risk: float) -> float:
    """How far under 1 the mean can be.

    Z is not negative, so at worst it is 0 with chance 1/3 and otherwise 3/2 (Bennett).
    """
    rates = np.geomspace(1e-7, 10, 400)
    growth = rates + np.log1p(2 / 3 * np.expm1(-1.5 * rates))
    return float(((growth - math.log(risk) / counters) / rates).min())


def _excess(counters: int, risk: float) -> float:
    """How far over 1 the mean can be.

    Z's tail is too long for E[e^(rate Z)], so it is capped where hardly any counter reaches.
    """
    log_cap = ((math.log(counters / (_CAP_SHARE * risk)) + _LOG_MOMENTS) / _POWERS).min()
    capped = np.minimum.accumulate(_LOG_MOMENTS - _POWERS * log_cap) + _POWERS * log_cap
    rates = np.geomspace(1e-7, _MOST_EXPONENT / math.exp(log_cap), 400)
    terms = np.exp(np.outer(np.log(rates), _POWERS) + capped - _LOG_FACTORIALS)
    growth = np.log1p(terms.sum(axis=1)) - rates
    return float(((growth - math.log((1 - _CAP_SHARE) * risk) / counters) / rates).min())


@lru_cache(maxsize=1024)
def mean_errors(counters: int, delta: float) -> tuple[float, float]:
    """How far under and over 1 the mean of Z can be, except with chance `delta` in all."""
    return _shortfall(counters, delta / 2), _excess(counters, delta / 2)


# --- The spec and the sketch ---

_DEFAULT_EPSILON = 0.05
_VARIANCE = 0.5
_WORTH = np.array([float(2**level - 1) for level in range(TOP + 1)])
_TOO_SMALL = "this shape is too small to promise anything; create it with more copies"
_SATURATED = f"a counter has stopped at {TOP}, so the total may be far larger; reset the sketch"


class MorrisSpec(ConfidenceSpec):
    """Roughly how much was counted in all, from random counters of one byte each."""

    stored: ClassVar = {"copies": int, "groups": int, "confidence": float}

    kind: Literal["morris"] = "morris"
    copies: Size | None = Field(None, description="How many counters a group averages.")
    groups: Depth | None = Field(None, description="How many groups to take the median of.")

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon", "delta"), ("copies", "groups"))
        copies, groups = self.copies, 1
        if copies is None:
            epsilon = self.epsilon or _DEFAULT_EPSILON
            copies, groups = smallest_shape(_VARIANCE, epsilon, self.chosen_delta())
        confidence = self.chosen_confidence()
        return {"copies": copies, "groups": self.groups or groups, "confidence": confidence}

    def memory_bytes(self) -> int:
        assert self.copies and self.groups
        return self.copies * self.groups

    def promise(self) -> Promise:
        assert self.copies and self.groups
        epsilon = epsilon_of(_VARIANCE, self.copies, self.groups, self.chosen_delta())
        text = f"the total is within {epsilon:.3g} of itself"
        return Promise(epsilon, self.confidence if epsilon < 1 else None, text)

    def merges_exactly(self) -> bool:
        return False

    def questions(self) -> tuple[str, ...]:
        return ("total",)


class Morris(Sketch[MorrisSpec]):
    """`Morris(epsilon=0.05, delta=0.01)`, or `Morris(copies=1024, groups=5)`.

    Each new or reset sketch draws its own random state, whatever its `seed`.
    """

    kind = "morris"
    code = 12
    spec_type = MorrisSpec
    is_random = True

    @classmethod
    def blank(cls, shape: MorrisSpec, random_state: int) -> Self:
        return super().blank(shape, random_state).with_random_state(random_state)

    def with_random_state(self, state: int) -> Self:
        """A copy whose randomness follows from `state`, for trials that must repeat.

        Sketches that will be merged need different states.
        """
        is_integer = isinstance(state, int | np.integer) and not isinstance(state, bool)
        if not is_integer or not 0 <= state < 2**64:
            raise InputError(f"a random state is an integer from 0 to 2^64-1, not {state!r:.40}")
        duplicate = self.copy()
        duplicate._random_state = int(state)
        return duplicate

    def _prepare(self) -> None:
        assert self.shape.copies and self.shape.groups
        self.copies, self.groups = self.shape.copies, self.shape.groups
        self._epsilon, self._confidence, _ = self.shape.promise()

    def _clear(self) -> None:
        self._counters = np.zeros((self.groups, self.copies), np.uint8)  # each row ascends
        self._random_state = secrets.randbits(64)
        self._answer: Estimate | None = None

    def _is_empty(self) -> bool:
        return not self._counters.item(0)

    def _add(self, batch: Batch) -> None:
        weight = checked_total(batch.net_weight())
        self._random_state = kernels.active.morris_add(
            self._counters, self.copies, weight, RATES, self._random_state
        )
        self._answer = None

    def _merge(self, other: Self, weight: int) -> None:
        if other._is_empty():
            return
        # Start from neither state, so that no draw repeats one that raised these counters.
        state = (int(splitmix64(self._random_state, 1)[0]) + other._random_state) % 2**64
        self._random_state = kernels.active.morris_merge(
            self._counters, other._counters.copy(), self.copies, state
        )
        self._answer = None

    def _total(self) -> Estimate:
        if self._answer is None:
            self._answer = Estimate.exact(0.0) if self._is_empty() else self._estimate()
        return self._answer

    def _estimate(self) -> Estimate:
        highest = int(self._counters[:, -1].max())
        levels = np.arange(highest + 1, dtype=np.uint8)
        ends = [group.searchsorted(levels, "right") for group in self._counters]
        sums = (np.diff(ends, prepend=0) * _WORTH[: highest + 1]).sum(axis=1)
        estimate = median(sums.tolist()) / self.copies
        if self._confidence is None:
            lower = max(1.0, estimate / (1 + self._epsilon))
            return Estimate(estimate, lower, estimate * (1 + self._epsilon), None, _TOO_SMALL)
        lower, upper = self._bounds(estimate, float(sums.sum()) / self._counters.size)
        if highest == TOP:
            return Estimate(estimate, lower, upper, None, _SATURATED)
        return Estimate(estimate, lower, upper, self._confidence)

    def _bounds(self, estimate: float, mean: float) -> tuple[float, float]:
        """Bound the total by the mean of all counters or by the median, as the shape decides."""
        under, over = mean_errors(self._counters.size, self.shape.chosen_delta())
        if (1 + over) * (1 - self._epsilon) < (1 + self._epsilon) * (1 - under):
            lower, upper = (mean + 1) / (1 + over) - 1, (mean + 1) / (1 - under) - 1
        else:
            lower, upper = estimate / (1 + self._epsilon), estimate / (1 - self._epsilon)
        return max(1.0, min(lower, estimate)), max(upper, estimate)

    def _write(self, out: Writer) -> None:
        out.raw(self._random_state.to_bytes(8, "little"))
        out.varint(not self._is_empty())
        if not self._is_empty():
            out.raw(self._counters.tobytes())

    def _read(self, source: PayloadReader) -> None:
        self._clear()
        self._random_state = int.from_bytes(source.raw(8), "little")
        has_counted = source.varint()
        require(has_counted <= 1, "the byte after its random state is neither 0 nor 1")
        if has_counted:
            counters = self._counters
            counters.reshape(-1)[:] = np.frombuffer(source.raw(counters.size), np.uint8)
            require(counters.all(), "a counter is 0, though the first unit raises them all")
            require((counters[:, :-1] <= counters[:, 1:]).all(), "a group is out of order")
