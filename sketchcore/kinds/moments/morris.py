"""Morris's counter: raise X with chance 2^-X, so that 2^X - 1 is the total N on average.

Its variance is N (N - 1) / 2. Morris+ averages copies and Morris++ takes the median over groups of
those. A merge leaves counters distributed exactly as those of the single stream.

Bounds
------

The bounds are closer than `epsilon`, by half at the default shape. They are Chernoff bounds on the
mean of all the counters, from limits on a counter's moments that hold at every N, and are stretched
to include the estimate. A shape for which they would be wider uses the estimate over 1 + `epsilon`
and over 1 - `epsilon`. Both assume only that the counters are independent.

Counters and their means are unbiased, after merges too. A median of means is slightly low, because
the means are skewed, by a share that falls as 1 / `copies`. Use one group if you will add up many
estimates.

Randomness
----------

Each new or reset sketch draws a random state from the operating system, whatever its `seed`, so
sites are independent. The state is part of the sketch's bytes: a copy or a restored sketch given
the same calls reaches the same bytes. The same weights split into other batches give other bytes,
with the same distribution.

`with_random_state(n)` returns a copy with the state n, from 0 to 2^64-1, for trials that must
repeat. It is not part of the spec, so it does not affect which sketches merge.

The promise holds after merging sketches that counted independently. Copies of one sketch, and
sketches given the same n, make the same errors. Merging them is still unbiased, but the errors add
up instead of cancelling, and the bounds do not allow for that.

An insert skips from one rise to the next, so its time follows the number of rises, which is about
`copies` * `groups` each time the total doubles. The first inserts into a large sketch are the slow
ones.

A batch whose weights sum to more than 2^63-1 is refused. The total itself may pass that. A counter
stops at 255, near a total of 10^76. `confidence` is then null.

Format
------

docs/internals/format.md defines the terms used here. Code 12. Parameters: `copies` (1 to 2^32-1),
`groups` (1 to 255), `confidence`.

The payload is the random state as a `u64`, then `00` if nothing was counted. Otherwise the state is
followed by `01` and the counters, a byte each, group by group. No counter is 0, and each group is
in ascending order.

A site in another language may raise its counters with any good source of randomness, sort each
group, and send a random number as the state. The rest of this section is needed only to repeat our
bytes. A word is the next output of SplitMix64 from the random state, which it advances. zeros is
the number of leading zero bits of `word or 1`.

Waiting times
-------------

Arithmetic is in IEEE 754 doubles, in the order written, with no fused operations.

    L(s):    t = 0; for j = 31, 29, ..., 1: t = t * (s * s) + 1 / j; return 2 * s * t
    wait(X): take a word
             f = (((word or 1) << zeros) >> 11) / 2^53
             e = zeros * 0x1.62E42FEFA39EFp-1 + L((1 - f) / (1 + f))
             return 0 if X = 0, else floor(e / L(1 / (2^(X+1) - 1)))

`wait(X)` is the number of units that pass before a counter at X rises.

Update
------

A batch is one update by w, the sum of its weights, unless that is 0. For each group in order, and
each level X below 255 from the highest down, let n be the number of counters at X. While n > 0:

1. Draw g = `wait(X)`. If g >= n * w, go to the next level.
2. Take `g div w` + 1 from n, raise one counter from X, and let r = w - 1 - `g mod w`.
3. While r > 0 and that counter is below 255, take its `wait` + 1 from r, and raise it if r >= 0.

Merge
-----

Merging an empty sketch changes nothing. Otherwise our random state becomes our next word plus their
random state, modulo 2^64. Then, for each group in order:

1. Shuffle their counters: for i from `copies` - 1 down to 1, swap counter i with counter `(word *
   (i + 1)) >> 64`, where the product has 128 bits.
2. For each step from 0 to their highest counter less 1, and within it for each i, take a word.
   Raise our counter i if theirs is above the step, ours is below 255, and ours - step <= zeros.
3. Sort our counters.

Check values
------------

With 4 copies, 2 groups and random state 1, the payload after an update by 1000 is the first line.
Merging one with random state 2 and an update by 500 gives the second.

    24 2B 50 42 0A 5E DA C4 01 09 0A 0A 0A 09 0A 0A 0B
    90 7F 0F 8D 5D C6 1E 03 01 0A 0A 0A 0B 0A 0A 0B 0B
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
