"""The table behind Count Sketch and AMS: counters that add a key's weight or its negative.

With 4-wise independent signs, a row's sum of squares estimates F2 with a variance of at most 2 F2^2
/ width, and two tables' dot product estimates the inner product with a variance of at most (F2 F2'
+ its square) / width. Answers are medians over the rows.

`f2` and `inner_product` take their bounds from those variances, and from the fact that a median is
off only if half of the rows are off on the same side (Cantelli's inequality). They are integers,
and can be far past 2^63. Where bounds depend on F2, they use the sketch's own upper bound on it. A
tenth of `delta` goes to that bound and the rest to the answer, so `confidence` covers both. Where
the table is too small to bound F2 from above, `confidence` is null. That happens to `inner_product`
first, then to `query`, then to `f2`.

Format
------

docs/internals/format.md defines the terms used here. `width` is 1 to 2^32-1 and `depth` 1 to 255.
`confidence` is a double above 0 and at most 1 - 10^-15.

Signs come from members of the 4-wise polynomial family, at x = the key's fingerprint. A bit of 0 is
the sign +1, a bit of 1 is -1, and bit 0 is the least significant. To count a key, add its weight to
the total, and its weight times the sign to these counters:

- In row r of `count_sketch` and bucketed `ams`, the counter is the one at the key's bucket. Its
  sign is bit 0 of member r.
- In row r of classic `ams`, every counter changes. The sign of column c is bit c mod 32 of member
  r * ceil(`width` / 32) + floor(c / 32).

The payload is the total as a count, then the depth * width counters as one counter array, row 0
first. Each row's sum has the parity of the total; in classic `ams`, each counter has.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from fractions import Fraction
from typing import Annotated, Any, Self, TypeVar

import numpy as np
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import Estimate
from sketchcore.core.base import LinearSketch
from sketchcore.core.counters import Counters, row_products
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.hashing import polynomial_coefficients, row_hashes
from sketchcore.core.keys import Batch
from sketchcore.core.spec import ConfidenceSpec, Depth, Size
from sketchcore.kernels.arrays import Int64s, UInt64s
from sketchcore.kernels.layout import read_wide
from sketchcore.kinds.probability import epsilon_of, two_sided_epsilon

# --- The level of the noise, kept current through small writes ---
#
# Count Sketch bounds an error by the magnitude that only so many counters pass. The level is
# rounded up to five significant bits, so that it seldom moves. The kernel then need only count the
# counters that reach a few such levels near it. The answer depends on the counters alone, and not
# on when they were last scanned.

_BITS = 5
_MARKS_PER_RANK = 4
_SAMPLE = 4096


def _step(magnitude: int) -> int:
    return 1 << max(magnitude.bit_length() - _BITS, 0)


def _rounded_down(magnitude: int) -> int:
    return magnitude - magnitude % _step(magnitude)


def _marks_near(magnitudes: Int64s, rank: int, stride: int) -> list[tuple[int, int]]:
    """Levels around the one that every `stride`-th magnitude suggests, with full counts."""
    sample = np.sort(magnitudes[::stride])
    level = _rounded_down(sample.item(-1 - rank // stride))
    # One step to spare on each side, so that a level that wavers causes no scans.
    level, marks = _rounded_down(max(level - 1, 0)), []
    for _ in range(_MARKS_PER_RANK):
        marks.append((level, int(np.count_nonzero(magnitudes.view(np.uint64) >= level))))
        level += _step(level)
    return marks


def _marks_around(magnitudes: Int64s, rank: int) -> list[tuple[int, int]]:
    marks = _marks_near(magnitudes, rank, max(magnitudes.size // _SAMPLE, 1))
    return marks if marks[0][1] > rank >= marks[-1][1] else _marks_near(magnitudes, rank, 1)


class NoiseLevels:
    """A few levels near each wanted rank, and how many counters reach each of them.

    `marks` holds those pairs, and the kernel's `signed_add` keeps them current.
    """

    def __init__(self, cells: Int64s, ranks: Iterable[int]) -> None:
        magnitudes = np.abs(cells).reshape(-1)
        marks = {mark for rank in ranks for mark in _marks_around(magnitudes, rank)}
        self.marks = np.array(sorted(marks), np.uint64)

    def level(self, rank: int) -> int | None:
        """A magnitude that at most `rank` counters pass, or None if it has left the marks."""
        below = None
        for level, reached in self.marks.tolist():
            if reached <= rank:
                is_next = below is not None and below + _step(below) == level
                return level - 1 if is_next else None
            below = level
        return None


# --- The spec and the table ---

PRODUCT_VARIANCE = 2
# An error that scales with F2 is bounded through an estimate of F2, which can fail too. That takes
# this share of delta: a small one, as a rough F2 widens the bounds only a little.
SCALE_SHARE = 0.1
TOO_NARROW = (
    "the table is too small to bound this answer; "
    "create the sketch with a larger width, a smaller epsilon or a lower confidence"
)


class SignedSpec(ConfidenceSpec):
    width: Annotated[Size, Field(description="Counters in a row.")] | None = None
    depth: Annotated[Depth, Field(description="Rows, of which the median answers.")] | None = None

    def shape_for(self, epsilon: float | None, delta: float) -> tuple[int, int]:
        """The width and depth that keep this accuracy, or the kind's default."""
        raise NotImplementedError

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon", "delta"), ("width", "depth"))
        width, depth = self.width, self.depth
        if width is None or depth is None:
            fitting = self.shape_for(self.epsilon, self.chosen_delta())
            width, depth = width or fitting[0], depth or fitting[1]
        return {"width": width, "depth": depth, "confidence": self.chosen_confidence()}

    def memory_bytes(self) -> int:
        assert self.width and self.depth
        return 8 * self.width * self.depth

    def work_per_key(self) -> int:
        return self.depth or 1

    def error(self, variance: float, share: float = 1) -> float:
        """The relative error that the median exceeds with a chance of `share` times delta."""
        assert self.width and self.depth
        return epsilon_of(variance, self.width, self.depth, share * self.chosen_delta())

    def answer_error(self, variance: float, share: float = 1) -> float:
        """The error for an answer's bounds. It is a little under `error`, which sizing uses."""
        assert self.width and self.depth
        return two_sided_epsilon(variance, self.width, self.depth, share * self.chosen_delta())

    def error_by_estimated_f2(self, variance: float, tables: int) -> float | None:
        """The `error`, widened because the F2 of each of `tables` sketches is only estimated."""
        shortfall = self.error(PRODUCT_VARIANCE, SCALE_SHARE / tables)
        if shortfall >= 1:
            return None
        return self.error(variance, 1 - SCALE_SHARE) / math.sqrt((1 - shortfall) ** tables)


SignedSpecT = TypeVar("SignedSpecT", bound=SignedSpec)


class SignedTable(LinearSketch[SignedSpecT]):
    def _prepare(self) -> None:
        assert self.shape.width and self.shape.depth
        self.width, self.depth = self.shape.width, self.shape.depth
        self._rows = row_hashes(self.seed, self.depth)
        self._cubics = polynomial_coefficients(self.seed, self.depth, 4)
        self._copies = 1  # how many estimates a row's dot product is the sum of

    def _clear(self) -> None:
        self._counters = Counters.zeros(self.depth, self.width)
        # Each row's sum of squares, and the noise levels. A read computes them, small writes keep
        # them current, and a large write drops them.
        self._squares: UInt64s | None = None
        self._levels: NoiseLevels | None = None

    def _headroom(self) -> int:
        return self._counters.headroom() if self.shape.merges_exactly() else 0

    def _add(self, batch: Batch) -> None:
        self._count(batch, batch.fingerprints(self.seed))

    def _count(self, batch: Batch, fingerprints: UInt64s) -> None:
        is_small = 2 * len(fingerprints) < self.width
        followed = (self._squares, self._levels) if is_small else (None, None)
        self._squares = self._levels = None

        def scatter(cells: Int64s, weights: Int64s | None) -> None:
            if cells is self._counters.cells:  # near an overflow, `cells` is a scratch table
                self._squares, self._levels = followed
            marks = self._levels.marks if self._levels else None
            kernels.active.signed_add(
                cells, self._rows, self._cubics, fingerprints, weights, self._squares, marks
            )

        self._counters.add(batch, scatter)

    def _negative_weight(self) -> int:
        return max(self._counters.row_sums(np.abs))  # the keys' signs hide which are negative

    def _magnitude(self) -> int:
        return self._counters.magnitude()

    def _merge(self, other: Self, weight: int) -> None:
        self._counters.merge(other._counters, weight)
        self._squares = self._levels = None

    def _median_of(self, products: UInt64s) -> Fraction:
        rows = sorted(read_wide(products))
        return Fraction(rows[(self.depth - 1) // 2] + rows[self.depth // 2], 2 * self._copies)

    def _estimate_f2(self) -> Fraction:
        if self._squares is None:
            self._squares = row_products(self._counters.cells, self._counters.cells)
        return self._median_of(self._squares)

    def _total(self) -> Estimate:
        return Estimate.exact(self._counters.total)

    def _f2(self) -> Estimate:
        median = self._estimate_f2()
        estimate = round(median)
        if self.shape.error(PRODUCT_VARIANCE) >= 1:
            return Estimate(estimate, estimate, estimate, None, TOO_NARROW)
        error = Fraction(self.shape.answer_error(PRODUCT_VARIANCE))
        lower, upper = math.floor(median / (1 + error)), math.ceil(median / (1 - error))
        return Estimate(estimate, lower, upper, self.shape.confidence)

    def _compare(self, other: Self, measure: str) -> Estimate:
        median = self._median_of(row_products(self._counters.cells, other._counters.cells))
        estimate, shortfall = round(median), self.shape.error(PRODUCT_VARIANCE, SCALE_SHARE / 2)
        if shortfall >= 1:
            return Estimate(estimate, estimate, estimate, None, TOO_NARROW)
        norms = math.sqrt(self._estimate_f2() * other._estimate_f2()) / (1 - shortfall)
        error = self.shape.answer_error(1, 1 - SCALE_SHARE)
        # The truth x has (x - median)^2 <= error^2 (norms^2 + x^2), and x^2 <= norms^2.
        middle, rest, most = float(median), 1 - error**2, error * math.sqrt(2) * norms
        reach = error * math.sqrt(middle**2 + rest * norms**2)
        below, above = (min((reach + side * error**2 * middle) / rest, most) for side in (-1, 1))
        lower, upper = math.floor(median) - math.ceil(below), math.ceil(median) + math.ceil(above)
        return Estimate(estimate, lower, upper, self.shape.confidence)

    def _write(self, out: Writer) -> None:
        out.count(self._counters.total)
        out.counters(self._counters.cells)

    def _read(self, source: PayloadReader) -> None:
        total = source.count()
        cells = source.counters(self.depth, self.width)
        # A sign changes no parity, and each copy has taken every weight once.
        sums = np.bitwise_xor.reduce(cells.reshape(self.depth * self._copies, -1), axis=1)
        require((sums & 1 == total & 1).all(), "its counters and total are not both odd or even")
        self._counters = Counters(cells, total)
        self._squares = self._levels = None
