"""The t-digest (Dunning and Ertl): values gathered into centroids, which are light at the ends.

Each centroid also keeps its least and its greatest value, so every answer has bounds that are
certain. A new value waits as a centroid of its own, a point, and rows are joined only when none is
free. So the state does not depend on how the values were batched, and a read changes nothing.

A digest that `TDIGEST.MERGE` has filled from a `ddsketch` knows those values only to the width of a
bucket. It keeps that factor as its blur, and widens all its bounds by it.

Format
------

docs/internals/format.md defines the terms used here. The code is 17, and the one parameter is
`compression`. Nothing is hashed, but seeds must match for a merge.

A centroid whose least and greatest value are equal is a point. Centroids are in order when sorted
by mean, then least, then greatest, then weight. Doubles are little-endian, finite and never -0. The
payload is:

1. The number of centroids as a varint, at most 5 * `compression`. They follow in order.
2. Their weights as a counter array, negated for those that are not points. A point weighs at least
   1, any other at least 2, and all together at most 2^63-1.
3. The means, as doubles.
4. For those that are not points, all the least values and then all the greatest. A mean lies from
   its least to its greatest, and both of those are values that were counted.
5. The exact sum, m * 2^(e - 1074), where m is odd, or m and e are both 0. It is e as a varint, a
   length as a varint, and m in that many bytes of little-endian two's complement. The length is the
   number of bits in m's magnitude, divided by 8 and rounded down, plus 1. The sum lies between
   those that the least and the greatest values would give.
6. The blur, a double of at least 1. It is 1 in an empty digest.

A program that writes digests may form its centroids in any way that keeps these rules. To reach the
same bytes as ours, follow the steps below.

An insert appends each value as a point, and first compresses if there are 5 * `compression`
centroids. A merge appends the other's centroids, and then compresses if there are more than that.
It adds the sums, and keeps the larger blur. To compress to K = 2 * `compression`, in doubles:

1. Put the centroids in order, and make equal points one. Stop if at most K are left.
2. With n the total, the scale of a rank r is √√r - √√(n - r). A negative number under a root counts
   as 0. A centroid's start and end are the scales of the weight before it and through it.
3. Number the different least and greatest values in order, as edges. A centroid that is not a point
   has a slope: its weight over the difference between its edges' numbers. Go through the edges with
   a rank and a slope that start at 0. At each, add to the rank the sum of the slope and the weight
   of any point there. Then add to the slope the sum of the slopes that start there less the sum of
   those that end there.
4. A centroid's low is the scale of the rank at its least, less the weight of any point there. Its
   high is the scale of the rank at its greatest. Its doubt is (end - start) * (high - low), or 0
   for a point.
5. The join of two neighbours has the outermost of their values, starts, ends, lows and highs. With
   a and b their means, and s the second's share of their weight, its mean is a + (b - a) * s, or
   a * (1 - s) + b * s if b - a overflows, and at most b. Its cost is its doubt, less the first's,
   less the second's.
6. Until K are left, make the cheapest join, and the leftmost if several tie. Consider only those
   whose end - start is at most 2 * (the last end - the first start) / (K - 1).
"""

from __future__ import annotations

import math
import struct
from collections.abc import Sequence
from fractions import Fraction
from functools import cached_property
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import Estimate, Quantile, Quantiles, Rank, Ranks
from sketchcore.core.base import AnySketch
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.keys import Batch
from sketchcore.core.spec import Promise, Spec
from sketchcore.core.weights import checked_total, exact_sum
from sketchcore.errors import UnsupportedError
from sketchcore.kernels.arrays import MAX_COUNT, Floats, Int64s
from sketchcore.kernels.layout import CENTROID, SUM_UNITS, Centroids, in_order
from sketchcore.kinds.quantiles.ddsketch import DDSketch, Order
from sketchcore.kinds.quantiles.numbers import (
    LARGEST,
    NO_VALUE,
    Numbers,
    NumberSketch,
    rank_at,
    rounded,
)

# --- What the centroids say of the values in sorted order ---
#
# Bounds rest on what is certain: a centroid has one value at its least, one at its greatest, and
# the others between. Estimates are interpolated between the centroids' means, and kept within the
# bounds.


class Bounded(NamedTuple):
    estimate: NDArray[Any]
    lower: NDArray[Any]
    upper: NDArray[Any]


class _Arrangement(NamedTuple):
    """Some values in order, and the weight before each and after the last."""

    values: Floats
    reached: Int64s

    @classmethod
    def of(cls, values: Floats, weights: Int64s) -> _Arrangement:
        order = values.argsort(kind="stable")
        return cls(values[order], np.append(0, weights[order].cumsum()))

    def at(self, ranks: Int64s) -> Floats:
        return self.values[self.reached.searchsorted(ranks, "right") - 1]

    def under(self, values: Floats, side: Literal["left", "right"]) -> Int64s:
        return self.reached[self.values.searchsorted(values, side)]


class CentroidOrder:
    """A digest's values, to be asked by rank from 0."""

    def __init__(self, rows: Centroids) -> None:
        """The rows are sorted by their means, and no one else may change them."""
        self._rows, self.size = rows, int(rows["weight"].sum())
        self._is_point = rows["least"] == rows["most"]
        points, wide = rows[self._is_point], rows[~self._is_point]
        self._points, self._wide = _Arrangement.of(points["mean"], points["weight"]), wide

    @cached_property
    def _extremes(self) -> tuple[_Arrangement, _Arrangement]:
        """The values if each is as low as it can be, and if each is as high."""
        rows, wide = self._rows, self._wide
        weights = np.append(rows["weight"] - ~self._is_point, np.ones(len(wide), np.int64))
        lowest = _Arrangement.of(np.append(rows["least"], wide["most"]), weights)
        return lowest, _Arrangement.of(np.append(rows["most"], wide["least"]), weights)

    @cached_property
    def _curve(self) -> tuple[Floats, Floats]:
        """Values, and the estimated weight under each in the centroids that are not points."""
        if not len(wide := self._wide):
            return np.zeros(1), np.zeros(1)
        reached = wide["weight"].cumsum().astype(np.float64)
        before = np.append(0, reached[:-1])
        starts = np.minimum.accumulate(wide["least"][::-1])[::-1]
        ends = np.maximum.accumulate(wide["most"])
        # Where no centroid reaches across from one to the next, the weight so far is known.
        is_gap = np.concatenate([[True], ends[:-1] <= starts[1:], [True]])
        is_used = np.stack([is_gap[:-1], np.ones(len(wide), np.bool_), is_gap[1:]], axis=1)
        values = np.stack([starts, wide["mean"], ends], axis=1)
        weights = np.stack([before, (before + reached) / 2, reached], axis=1)
        return values[is_used], weights[is_used]

    def at_ranks(self, ranks: Sequence[int]) -> Bounded:
        """The value at each rank, which is under `size`."""
        wanted = np.array(ranks, np.int64)
        lower, upper = (each.at(wanted) for each in self._extremes)
        values = np.union1d(self._points.values, self._curve[0] if len(self._wide) else [])
        spread = _interpolated(values, *self._curve)
        # A point is a step, so each value has the weight under it and then that up to it.
        steps = [self._points.under(values, side) + spread for side in ("left", "right")]
        weights = np.stack(steps, axis=1).reshape(-1)
        estimate = _interpolated(wanted + 0.5, weights, values.repeat(2))
        return Bounded(estimate.clip(lower, upper), lower, upper)

    def counts(self, values: Floats, side: Literal["left", "right"]) -> Bounded:
        """How many values are under each one; with "right", at or under it. All are integers."""
        upper, lower = (each.under(values, side) for each in self._extremes)
        spread = _interpolated(values, *self._curve).round().clip(max=np.nextafter(2.0**63, 0))
        points = self._points.under(values, side)
        estimate = points + spread.astype(np.int64).clip(lower - points, upper - points)
        return Bounded(estimate, lower, upper)

    def values_at(self, ranks: Sequence[int]) -> list[float]:
        return list(self.at_ranks(ranks).estimate.tolist())

    def halves_below(self, values: Sequence[float]) -> list[int]:
        """For each value, twice the count below it, plus the count equal."""
        asked = np.array(values, np.float64)
        below, up_to = self.counts(asked, "left").estimate, self.counts(asked, "right").estimate
        return [a + b for a, b in zip(below.tolist(), up_to.tolist(), strict=True)]

    def mean_between(self, start: int, stop: int) -> float:
        """The mean of the ranks from `start` up to but not including `stop`, which is greater."""
        counts = np.diff(self._rows["weight"].cumsum().clip(start, stop), prepend=start)
        # Weights under 1 cannot overflow a sum, and a power of two rounds nothing.
        unit = 2.0 ** -(stop - start).bit_length()
        mean = float(self._rows["mean"] @ (counts * unit)) / ((stop - start) * unit)
        first, last = self.values_at([start, stop - 1])
        return min(max(mean, first), last)


def _interpolated(at: Floats, xs: Floats, ys: Floats) -> Floats:
    """Like `np.interp`, which fails where a slope or a difference is too large for a double."""
    after = xs.searchsorted(at, "right")
    left, right = np.maximum(after - 1, 0), np.minimum(after, len(xs) - 1)
    x0, x1, y0, y1 = xs[left], xs[right], ys[left], ys[right]
    with np.errstate(all="ignore"):
        half = np.where(np.isinf(x1 - x0), 0.5, 1)
        share = np.where(left == right, 0, (at * half - x0 * half) / (x1 * half - x0 * half))
        found = np.where(np.isinf(y1 - y0), y0 * (1 - share) + y1 * share, y0 + (y1 - y0) * share)
    return found.clip(y0, y1)


# --- The spec, the sketch and its encoding ---

LEAST_COMPRESSION, USUAL_COMPRESSION, MOST_COMPRESSION = 10, 100, 10_000
_MOST_PENDING = 96  # as Python objects, more would outweigh the centroids
_MOST_SUM_SHIFT = 1074 + 1024 + 63
_DOUBLE = struct.Struct("<d")
_PAST_DOUBLES = "the sum is outside the range of a double, and a bound of 1.8e308 is no bound"


class TDigestSpec(Spec):
    """The median and other quantiles of numbers, each close to its true rank."""

    stored: ClassVar[dict[str, Any]] = {"compression": int}

    kind: Literal["tdigest"] = "tdigest"
    compression: (
        Annotated[
            int,
            Field(
                ge=LEAST_COMPRESSION,
                le=MOST_COMPRESSION,
                description="Twice as much takes twice the memory, and halves the error.",
            ),
        ]
        | None
    ) = None

    def dimensions(self) -> dict[str, Any]:
        return {"compression": self.compression or USUAL_COMPRESSION}

    def capacity(self) -> int:
        """The most centroids that it holds."""
        assert self.compression
        return 5 * self.compression

    def kept(self) -> int:
        """The most centroids that are left once they have been joined."""
        assert self.compression
        return 2 * self.compression

    def memory_bytes(self) -> int:
        return self.capacity() * CENTROID.itemsize

    def work_per_key(self) -> int:
        return 32

    def promise(self) -> Promise:
        assert self.compression
        epsilon = 1 / self.compression
        text = (
            f"a quantile's rank is usually within {epsilon:.3g} of the total, and closer at the "
            "ends; the bounds of each answer are certain"
        )
        return Promise(epsilon, 1.0, text)

    def questions(self) -> tuple[str, ...]:
        return ("quantiles", "total", "sum", "mean", "rank")

    def merges_exactly(self) -> bool:
        return False


class TDigest(NumberSketch[TDigestSpec]):
    """`TDigest(compression=100)`."""

    kind = "tdigest"
    code = 17
    spec_type = TDigestSpec

    def _prepare(self) -> None:
        self._capacity, self._kept = self.shape.capacity(), self.shape.kept()

    def _clear(self) -> None:
        self._rows: Centroids = np.empty(0, CENTROID)  # the first `_used` hold centroids
        self._used = self._count = 0
        self._sum = 0  # in SUM_UNITS
        # Values that came from a ddsketch's buckets may be off by this factor.
        self._blur = 1.0

    @property
    def _centroids(self) -> Centroids:
        return self._rows[: self._used]

    def _state_bytes(self) -> int:
        return self._rows.nbytes

    def _headroom(self) -> int:
        return min(MAX_COUNT - self._count, _MOST_PENDING)

    def _add(self, batch: Batch) -> None:
        numbers = self.pack(batch)
        values, weights = numbers.values, numbers.weights
        count = checked_total(self._count + numbers.net_weight())
        if len(self._rows) < (needed := min(self._used + len(values), self._capacity)):
            rows = np.zeros(min(max(needed, 2 * self._used), self._capacity), CENTROID)
            rows[: self._used] = self._centroids
            self._rows = rows
        self._used = kernels.active.centroids_add(
            self._rows, self._used, self._kept, values, weights
        )
        self._count, self._sum = count, self._sum + _sum_of(values, weights)

    def _merge(self, other: Self, weight: int) -> None:
        count = checked_total(self._count + other._count)
        rows = np.concatenate([self._centroids, other._centroids])
        if len(rows) > self._capacity:
            rows = rows[: kernels.active.centroids_compress(rows, self._kept)].copy()
        self._rows, self._used, self._count = rows, len(rows), count
        self._sum += other._sum
        self._blur = max(self._blur, other._blur)

    def merge_any_compression(self, other: Self) -> None:
        """Merge a digest of any compression. Its centroids stay as coarse as they are."""
        addend = other.copy()
        with self._lock:
            self._catch_up()
            self._merge(addend, 1)

    def insert_blurred(self, numbers: Numbers, factor: float) -> None:
        """Count values that are known only to within a factor. All bounds then allow for it."""
        with self._lock:
            self.insert(numbers)
            self._blur = max(self._blur, factor) if self._count else 1.0

    def exact_values(self) -> Numbers | None:
        """All the values that were counted, or None if any have been joined or blurred."""
        with self._lock:
            self._catch_up()
            rows = in_order(self._centroids)
            if self._blur > 1 or (rows["least"] < rows["most"]).any():
                return None
        return Numbers(rows["mean"].copy(), rows["weight"].copy())

    def centroid_count(self) -> int:
        with self._lock:
            self._catch_up()
            return self._used

    def in_order(self) -> CentroidOrder:
        """The values as they are now, to be asked by rank."""
        with self._lock:
            self._catch_up()
            rows = self._centroids.copy()
        return CentroidOrder(rows[: kernels.active.centroids_compress(rows, self._capacity)])

    def _total(self) -> Estimate:
        return Estimate.exact(self._count)

    def _quantiles(self, shares: list[float]) -> Quantiles:
        if not self._count:
            return Quantiles(tuple(Quantile(q, None, None, None) for q in shares), 0, 1.0)
        estimate, lower, upper = self.in_order().at_ranks([rank_at(q, self._count) for q in shares])
        columns = (estimate, self._blurred(lower, -LARGEST), self._blurred(upper, LARGEST))
        rows = map(Quantile, shares, *(each.tolist() for each in columns))
        return Quantiles(tuple(rows), self._count, 1.0)

    def _rank_of_values(self, values: list[float]) -> Ranks:
        if not (count := self._count):
            return Ranks(tuple(Rank(value, None, None, None) for value in values), 0, 1.0)
        asked = np.array(values)
        near = np.stack([asked, self._blurred(asked, -LARGEST), self._blurred(asked, LARGEST)])
        estimate, lower, upper = self.in_order().counts(near, "right")
        columns = (estimate[0], lower[1], upper[2])
        shares = ([each / count for each in column.tolist()] for column in columns)
        return Ranks(tuple(map(Rank, values, *shares)), count, 1.0)

    def _blurred(self, values: Floats, towards: float) -> Floats:
        """Move each value as far in one direction as the blur could have moved it."""
        if self._blur == 1:
            return values
        with np.errstate(all="ignore"):
            moved = np.where(
                (values > 0) == (towards > 0), values * self._blur, values / self._blur
            )
            return np.where(values == 0, 0.0, np.nextafter(moved.clip(-LARGEST, LARGEST), towards))

    def _sum_of_values(self) -> Estimate:
        return self._sum_over(1)

    def _mean_of_values(self) -> Estimate:
        return self._sum_over(self._count) if self._count else Estimate.exact(NO_VALUE)

    def _sum_over(self, divisor: int) -> Estimate:
        exact, slack = Fraction(self._sum, SUM_UNITS * divisor), Fraction(0)
        if self._blur > 1:
            rows = self._centroids
            sizes = _sum_of(np.maximum(-rows["least"], rows["most"]), rows["weight"].copy())
            slack = (Fraction(self._blur) - 1) * Fraction(sizes, SUM_UNITS * divisor)
        lower, upper = rounded(exact - slack, -LARGEST), rounded(exact + slack, LARGEST)
        warning = _PAST_DOUBLES if divisor == 1 and abs(exact) + slack > LARGEST else None
        return Estimate(rounded(exact), lower, upper, 1.0, warning)

    def _write(self, out: Writer) -> None:
        rows = in_order(self._centroids)
        is_wide = rows["least"] < rows["most"]
        out.varint(len(rows))
        out.counters(np.where(is_wide, -rows["weight"], rows["weight"]))
        for column in (rows["mean"], rows["least"][is_wide], rows["most"][is_wide]):
            out.raw(column.astype("<f8").tobytes())
        shift = (self._sum & -self._sum).bit_length() - 1 if self._sum else 0
        size = abs(self._sum >> shift).bit_length() // 8 + 1
        out.varint(shift)
        out.varint(size)
        out.raw((self._sum >> shift).to_bytes(size, "little", signed=True))
        out.raw(_DOUBLE.pack(self._blur))

    def _read(self, source: PayloadReader) -> None:
        self._used = source.varint()
        require(self._used <= self._capacity, "it has too many centroids")
        self._rows = rows = _read_centroids(source, self._used)
        self._count = exact_sum(weights := rows["weight"].copy())
        require(self._count <= MAX_COUNT, "its weights overflow")
        self._sum = _read_sum(source)
        least, most = (_sum_of(rows[end].copy(), weights) for end in ("least", "most"))
        require(least <= self._sum <= most, "its sum belies its centroids")
        (self._blur,) = _DOUBLE.unpack(source.raw(_DOUBLE.size))
        require(1 <= self._blur <= (LARGEST if self._count else 1), "its blur is out of range")


def _sum_of(values: Floats, weights: Int64s | None) -> int:
    return int.from_bytes(kernels.active.sum_exactly(values, weights), "little", signed=True)


def _read_doubles(source: PayloadReader, count: int) -> Floats:
    values = np.frombuffer(source.raw(8 * count), "<f8")
    require(np.isfinite(values).all(), "a value is not finite")
    require((values.view("<u8") != 2**63).all(), "a value is -0.0")
    return values


def _read_centroids(source: PayloadReader, count: int) -> Centroids:
    signed, rows = source.counters(count), np.empty(count, CENTROID)
    require(not np.isin(signed, (0, -1)).any(), "a centroid has too few values")
    is_wide, rows["weight"] = signed < 0, np.abs(signed)
    rows["mean"] = rows["least"] = rows["most"] = _read_doubles(source, count)
    for end in ("least", "most"):
        rows[end][is_wide] = _read_doubles(source, int(is_wide.sum()))
    is_sound = (rows["least"] <= rows["mean"]) & (rows["mean"] <= rows["most"])
    is_sound &= (rows["least"] < rows["most"]) == is_wide
    require(is_sound.all(), "a centroid's least, mean and greatest are out of order")
    require(in_order(rows).tobytes() == rows.tobytes(), "its centroids are out of order")
    return rows


def _read_sum(source: PayloadReader) -> int:
    shift, size = source.varint(), source.varint()
    odd = int.from_bytes(source.raw(size), "little", signed=True)
    is_shortest = size == abs(odd).bit_length() // 8 + 1 and (odd % 2 or odd == shift == 0)
    require(is_shortest and shift <= _MOST_SUM_SHIFT, "its sum is not in its one encoding")
    return odd << shift


# --- Merges between sketches of numbers whose specs differ, with bounds that stay true ---


def merge_across(target: AnySketch, source: AnySketch) -> None:
    """Like `merge`, but also between a ddsketch and a tdigest, and between any compressions."""
    if isinstance(target, TDigest) and isinstance(source, TDigest):
        target.merge_any_compression(source)
    elif isinstance(target, TDigest) and isinstance(source, DDSketch):
        target.insert_blurred(*_values_of(source.in_order()))
    elif isinstance(target, DDSketch) and isinstance(source, TDigest):
        if (values := source.exact_values()) is None:
            raise UnsupportedError(
                "the destination is a ddsketch, which cannot take the centroids of a tdigest; "
                "merge both into a new key"
            )
        target.insert(values)
    else:
        target.merge(source)


def fits_a_digest(sketch: DDSketch) -> bool:
    try:
        _values_of(sketch.in_order())
    except UnsupportedError:
        return False
    return True


def _values_of(order: Order) -> tuple[Numbers, float]:
    """A value for each bucket, and the factor by which a true value may differ from it."""
    if order.is_void:
        raise UnsupportedError("more was deleted from a source than was inserted")
    if not order.size:
        return Numbers(np.empty(0)), 1.0
    # The first and the last value stand alone, since they may be known exactly.
    starts = np.union1d(order.reached, [0, 1, order.size - 1])[:-1]
    values = np.array(order.values_at(starts.tolist()))
    # Outside the range, a value has been refused unless it is known exactly.
    _, lows, highs = order.scale.readings(np.abs(order.buckets))
    is_inside = ~np.isin(np.abs(order.buckets), (0, 1, order.scale.side))
    factor = float((highs[is_inside] / lows[is_inside]).max(initial=1))
    blur = math.nextafter(factor, math.inf) if factor > 1 else factor
    return Numbers(values, np.diff(starts, append=order.size)), blur
