"""DDSketch (Masson, Rim and Lee), which gives quantiles within a relative error.

It has a counter for each bucket of a geometric scale, so every value in a bucket is within epsilon
of the bucket's middle. The counts are exact, so the bucket that holds a rank is certain. Unlike in
the paper, the range is fixed and no buckets are collapsed. That keeps the sketch linear, so it
deletes and subtracts.

A bucket's reading is the estimate, the lower bound and the upper bound of a value in it.

Bounds
------

The paper's alpha is `epsilon`. A quantile's bounds are the edges of its bucket. A rank's bounds are
the shares without and with the value's bucket, and its estimate spreads the bucket evenly. A sum's
bounds put each value at an edge of its bucket. No answer is infinite: one that would pass the
largest double stops there. While deletes leave a bucket negative, answers come from the positive
buckets.

The extremes remember deleted values, so a delete does not restore the sketch's bytes. A host
therefore adds up all its sites' sketches again after each push.

With labels, each group has its own extremes. A small group lists its values themselves, at 16 bytes
for each different one, so it is larger than without `extremes`, and stays exact after a delete of a
value that it holds. `by` then makes a sketch of every group, which is slow over very many. A large
group whose buckets all return to zero is forgotten with its extremes, so delete a value at the site
that inserted it.

Format
------

docs/internals/format.md defines the terms used here. The code is 14. The parameters are `epsilon`,
`min_value` and `max_value`, and with `extremes` a fourth, 1. Nothing is hashed, but seeds must
match for a merge.

All arithmetic is on IEEE doubles. Let g = (1 + `epsilon`) * (1 + `epsilon`). The edges are e[0] = 1
and e[i+1] = e[i] * g, as long as they are under 2; there are s of them. Let L and H be the binary
exponents, floor(log2), of `min_value` and `max_value`, and B = (H - L + 1) * s + 2.

    Magnitude m * 2^x, with 1 <= m < 2  Bucket
    zero, of either sign                0
    x < L                               1
    L <= x <= H                         2 + (x - L) * s + the last i with e[i] <= m
    x > H                               B

A negative value has the negative of its magnitude's bucket. An update adds the weight to the
bucket, and a merge adds bucket to bucket. The estimate is the harmonic mean of a bucket's edges,
or, outside the range, the edge nearer zero.

The payload is the total as a count, then the buckets from -B to B as one counter array. They must
sum to the total.

With `extremes`, a varint follows: 0 if no value was ever counted, 1 if the extremes are exact, and
2 if they are bounds. After 1 or 2 come the least and the greatest value ever inserted or deleted,
as finite little-endian doubles, never -0. No bucket outside theirs has a count. If they are exact,
their own buckets have counts and no bucket is negative.
"""

from __future__ import annotations

import math
import struct
import sys
from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import Estimate, Quantile, Quantiles, Rank, Ranks
from sketchcore.core.base import LinearSketch
from sketchcore.core.counters import Counters, PackedCounters
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.keys import Batch
from sketchcore.core.spec import Promise, Spec
from sketchcore.core.weights import Weights
from sketchcore.errors import SpecError, UnsupportedError
from sketchcore.kernels.arrays import Floats, Int64s, UInt32s, UInt64s
from sketchcore.kinds.quantiles.numbers import (
    LARGEST,
    NO_VALUE,
    Numbers,
    NumberSketch,
    Values,
    rank_at,
    to_numbers,
)

# --- The buckets ---
#
# Every octave is cut into the same steps, so a double's bits give its bucket with no logarithm.


class OctaveSteps(NamedTuple):
    edges: Floats  # from 1 to 2
    ends: Int64s  # the mantissa at which each step ends
    guide: NDArray[np.uint32]  # for a mantissa's top bits: its step, or the one before


@lru_cache(maxsize=16)
def steps_of(epsilon: float) -> OctaveSteps:
    # A little under (1 + epsilon) / (1 - epsilon), which leaves room for rounding.
    ratio = (1 + epsilon) * (1 + epsilon)
    # Products, unlike logarithms, round alike everywhere.
    powers = np.cumprod(np.full(int(0.5 / epsilon) + 2, ratio))
    edges = np.concatenate([[1.0], powers[powers < 2], [2.0]])
    ends = ((edges[1:] - 1) * 2.0**52).astype(np.int64)
    guide_bits = int(1 / epsilon).bit_length()
    starts = np.arange(2**guide_bits, dtype=np.int64) << 52 - guide_bits
    return OctaveSteps(edges, ends, ends.searchsorted(starts, "right").astype(np.uint32))


class Scale(NamedTuple):
    """Bucket 0 is zero, 1 lies under the range and `side` over it. Negatives mirror them."""

    epsilon: float
    lowest: int  # the range starts at 2^lowest
    side: int

    @classmethod
    def covering(cls, epsilon: float, least: float, most: float) -> Scale:
        lowest = math.frexp(least)[1] - 1
        octaves = math.frexp(most)[1] - lowest
        return cls(epsilon, lowest, octaves * len(steps_of(epsilon).ends) + 2)

    def is_outside(self, bucket: int) -> bool:
        return abs(bucket) in (1, self.side)

    def readings(self, buckets: Int64s) -> Floats:
        """The `reading` of each bucket, as a column in three rows."""
        edges, sizes = steps_of(self.epsilon).edges, np.abs(buckets)
        octaves, steps = np.divmod(np.maximum(sizes - 2, 0), len(edges) - 1)
        low, high = edges[steps], edges[steps + 1]
        rows = np.stack([(2 * low * high / (low + high)).clip(low, high), low, high])
        rows *= np.ldexp(1.0, (self.lowest + octaves).astype(np.intc))
        for special in (0, 1, self.side):
            rows[:, sizes == special] = np.array(self.reading(special))[:, None]
        return np.where(buckets < 0, 0.0 - rows[[0, 2, 1]], rows)

    def reading(self, bucket: int) -> tuple[float, float, float]:
        """The estimate, and the least and the most, of a value in a bucket."""
        if bucket < 0:
            estimate, lower, upper = self.reading(-bucket)
            return -estimate, -upper, 0.0 - lower
        if bucket == 0:
            return 0.0, 0.0, 0.0
        if bucket == 1:
            return 0.0, 0.0, math.ldexp(1, self.lowest)
        edges = steps_of(self.epsilon).edges
        octave, step = divmod(bucket - 2, len(edges) - 1)
        unit = math.ldexp(1, self.lowest + octave)
        if bucket == self.side:
            return unit, unit, sys.float_info.max
        low, high = edges.item(step), edges.item(step + 1)
        # The harmonic mean is equally far, in relative terms, from both ends.
        middle = min(max(2 * low * high / (low + high), low), high)
        return unit * middle, unit * low, unit * high


# --- The spec ---

RelativeError = Annotated[float, Field(ge=1e-6, lt=1)]
Magnitude = Annotated[float, Field(ge=1e-300, le=1e300)]


class DDSketchSpec(Spec):
    """The median and other quantiles of numbers, each within epsilon of its true value."""

    stored: ClassVar[dict[str, Any]] = {
        "epsilon": float,
        "min_value": float,
        "max_value": float,
        "extremes": (False, True),
    }

    kind: Literal["ddsketch"] = "ddsketch"
    epsilon: Annotated[RelativeError, Field(description="The relative error.")] | None = None
    relative_error: (
        Annotated[RelativeError, Field(description="Another name for epsilon.")] | None
    ) = None
    min_value: (
        Annotated[Magnitude, Field(description="The least magnitude kept within epsilon.")] | None
    ) = None
    max_value: (
        Annotated[Magnitude, Field(description="The most magnitude kept within epsilon.")] | None
    ) = None
    extremes: (
        Annotated[bool, Field(description="Keep the exact least and greatest value.")] | None
    ) = None

    def dimensions(self) -> dict[str, Any]:
        if self.epsilon and self.relative_error:
            raise SpecError("give epsilon or relative_error, not both")
        least, most = self.min_value or 1e-20, self.max_value or 1e20
        if least > most:
            raise SpecError(f"min_value ({least:g}) is above max_value ({most:g})")
        epsilon = self.epsilon or self.relative_error or 0.01
        extremes = self.extremes or None  # false is the same spec as absent
        return {"epsilon": epsilon, "min_value": least, "max_value": most, "extremes": extremes}

    def scale(self) -> Scale:
        assert self.epsilon and self.min_value and self.max_value
        return Scale.covering(self.epsilon, self.min_value, self.max_value)

    def memory_bytes(self) -> int:
        return 8 * (2 * self.scale().side + 1)

    def promise(self) -> Promise:
        assert self.epsilon
        text = (
            f"a quantile is off by at most {self.epsilon:.3g} of its value, for zero and for "
            f"magnitudes from {self.min_value:g} to {self.max_value:g}"
        )
        return Promise(self.epsilon, 1.0, text)

    def questions(self) -> tuple[str, ...]:
        return ("quantiles", "total", "sum", "mean", "rank")

    def merges_exactly(self) -> bool:
        """Extremes remember what was deleted or subtracted, which the net stream does not."""
        return not self.extremes


# --- The least and the greatest value seen ---

_PAIR = struct.Struct("<2d")
_UNSEEN, _EXACT, _BOUNDS = range(3)


class Extremes(NamedTuple):
    """Deleted values count too, so that these stay bounds under any sum or difference."""

    least: float = math.inf
    most: float = -math.inf
    are_exact: bool = True  # until something is taken away

    @classmethod
    def of(cls, numbers: Numbers) -> Extremes:
        values = numbers.values if numbers.weights is None else numbers.values[numbers.weights != 0]
        if not len(values):
            return cls()
        # Adding zero turns -0.0 into 0.0.
        least, most = float(values.min()) + 0.0, float(values.max()) + 0.0
        return cls(least, most, not numbers.has_negative_weight())

    @property
    def are_unseen(self) -> bool:
        return self.least > self.most

    def joined(self, other: Extremes, weight: int = 1) -> Extremes:
        if other.are_unseen or not weight:
            return self
        are_exact = self.are_exact and other.are_exact and weight > 0
        return Extremes(min(self.least, other.least), max(self.most, other.most), are_exact)

    def at_rank(
        self, reading: tuple[float, float, float], rank: int, count: int
    ) -> tuple[float, float, float]:
        """Narrow the reading of the bucket that holds a rank, by these extremes."""
        if self.are_exact and rank in (0, count - 1):
            value = self.most if rank else self.least
            return value, value, value
        estimate, lower, upper = (min(max(each, self.least), self.most) for each in reading)
        return estimate, lower, upper

    def write(self, out: Writer) -> None:
        if self.are_unseen:
            return out.varint(_UNSEEN)
        out.varint(_EXACT if self.are_exact else _BOUNDS)
        out.raw(_PAIR.pack(self.least, self.most))

    @classmethod
    def read(cls, source: PayloadReader) -> Extremes:
        if (state := source.varint()) == _UNSEEN:
            return cls()
        require(state in (_EXACT, _BOUNDS), "its extremes are in an unknown state")
        least, most = _PAIR.unpack(data := source.raw(_PAIR.size))
        require(-math.inf < least <= most < math.inf, "its extremes are not numbers in order")
        require(_PAIR.pack(least + 0.0, most + 0.0) == data, "an extreme is -0.0")
        return cls(least, most, state == _EXACT)


# --- Sums, means and ranks from the buckets' counts ---

_STRIDE = 2**32  # more than a scale has buckets
_ROUNDING = sys.float_info.epsilon  # twice what one operation can lose, as a share of its result

# A row of estimate, lower and upper for each histogram; and which are wide for lack of range.
Answers = tuple[Floats, NDArray[np.bool_]]


class Histograms:
    """The buckets of one sketch, or of many small groups, laid end to end.

    Histogram i has `lengths[i]` buckets in rising order, whose counts are positive, and none is
    empty. Its answers are the same to the last bit whatever lies beside it.
    """

    def __init__(
        self,
        scale: Scale,
        buckets: Int64s,
        counts: Int64s,
        lengths: Int64s,
        extremes: Extremes | None = None,
    ) -> None:
        self._buckets, self._counts, self._lengths = buckets, counts.astype(np.float64), lengths
        self._whole_counts = counts
        self._owners = np.arange(len(lengths)).repeat(lengths)
        self._totals = self._each(self._counts)
        self._is_outside = np.isin(np.abs(buckets), (1, scale.side))
        self._readings = scale.readings(buckets)
        if extremes:
            self._readings = self._readings.clip(extremes.least, extremes.most)
        self._slack = (lengths + 8) * _ROUNDING  # more than a sum over the buckets can lose

    def _each(self, terms: NDArray[np.generic]) -> Floats:
        return np.bincount(self._owners, terms.astype(np.float64), len(self._lengths)).astype(float)

    def means(self) -> Answers:
        """Each value lies between its bucket's edges, so the mean lies between theirs."""
        shares, ends = self._counts / self._totals[self._owners], self._lengths.cumsum()
        least, most = self._readings[1, ends - self._lengths], self._readings[2, ends - 1]
        columns = []
        with np.errstate(all="ignore"):  # at the ends of the doubles; fmax and fmin drop a NaN
            for edges, outwards in zip(self._readings, (0, -1, 1), strict=True):
                terms = shares * edges
                margin = self._slack * self._each(np.abs(terms))
                margin += math.ulp(0) * self._each(edges != 0)
                columns.append(self._each(terms) + (outwards * margin if outwards else 0))
        lower, upper = np.fmax(columns[1], least), np.fmin(columns[2], most)
        rows = np.stack([columns[0].clip(lower, upper), lower, upper], axis=1)
        return rows, self._each(self._is_outside) > 0

    def sums(self) -> Answers:
        """A sum that would pass the largest double stops there."""
        means, is_wide = self.means()
        slack = np.where(self._totals > 1, self._slack, 0)[:, None] * [0, -1, 1]
        with np.errstate(all="ignore"):
            sums = (means * self._totals[:, None] * (1 + slack * np.sign(means))).clip(
                -LARGEST, LARGEST
            )
        return sums, is_wide | (np.abs(sums) == LARGEST).any(axis=1)

    @cached_property
    def _index(self) -> tuple[Int64s, UInt64s]:
        """Each bucket's place in one rising order, and the count before it, modulo 2^64."""
        before = np.zeros(len(self._buckets) + 1, np.uint64)
        self._whole_counts.astype(np.uint64).cumsum(out=before[1:])
        return self._owners * _STRIDE + self._buckets, before

    def ranks(self, value: float, bucket: int) -> Answers:
        """Only the value's own bucket is in doubt. The estimate spreads that one evenly."""
        places, before = self._index
        wanted = np.arange(len(self._lengths)) * _STRIDE + bucket
        after = places.searchsorted(wanted)
        under = (before[after] - before[self._lengths.cumsum() - self._lengths]).astype(np.float64)
        at = np.minimum(after, len(places) - 1)
        own, (_, low, high) = self._counts[at] * (places[at] == wanted), self._readings[:, at]
        under += own * (high <= value)
        doubtful = own * ((low <= value) & (value < high))
        with np.errstate(all="ignore"):
            part = np.where(doubtful > 0, (value - low) / (high - low), 0)
            counts = np.stack([under + part * doubtful, under, under + doubtful], axis=1)
            # Smaller counts are exact as doubles.
            slack = np.where(self._totals < 2**53, 0, 2 * self._slack)[:, None] * [0, -1, 1]
            shares = (counts / self._totals[:, None] * (1 + slack)).clip(0, 1)
        return shares, (doubtful > 0) & self._is_outside[at]


# --- The values in sorted order, for Redis's t-digest commands ---
#
# Each value is read as the roundest number that it might be. Any number in a bucket is within the
# bucket's width, about twice epsilon, of the values there. Taking the one of fewest digits gives
# whole numbers and round figures back as they were inserted.

_NO_EXTREMES = Extremes(-math.inf, math.inf, are_exact=False)
# A mean of more buckets takes their middles, which is quicker and no further off.
_MOST_ROUNDED = 2048


@lru_cache(maxsize=2 * _MOST_ROUNDED)
def roundest(scale: Scale, bucket: int) -> float:
    """The bucket's number of fewest significant digits. Outside the range, its edge nearer 0."""
    if bucket < 0:
        return 0.0 - roundest(scale, -bucket)
    estimate, low, high = scale.reading(bucket)
    if bucket == 0 or scale.is_outside(bucket):
        return estimate
    rounded = (float(f"{(low + high) / 2:.{decimals}e}") for decimals in range(17))
    return next((each for each in rounded if low <= each < high), low)


class Order(NamedTuple):
    """A sketch's values, to be asked by rank from 0. It refuses to rest on values out of range."""

    scale: Scale
    buckets: Int64s  # those with a positive count
    reached: Int64s  # the count up to and including each
    extremes: Extremes | None
    is_void: bool  # another bucket is negative
    buckets_of: Callable[[list[float]], list[int]]

    @property
    def size(self) -> int:
        return int(self.reached[-1]) if len(self.reached) else 0

    def value_at(self, rank: int) -> float:
        least, most, are_exact = self.extremes or _NO_EXTREMES
        if are_exact and rank in (0, self.size - 1):
            return most if rank else least
        bucket = self.buckets.item(self.reached.searchsorted(rank, "right"))
        self._require_narrow(bucket)
        return self._value_of(bucket)

    def values_at(self, ranks: Sequence[int]) -> list[float]:
        return list(map(self.value_at, ranks))

    def halves_below(self, values: Sequence[float]) -> list[int]:
        """For each value, twice the count below it, plus the count of its bucket."""
        buckets = self.buckets_of([min(max(value, -LARGEST), LARGEST) for value in values])
        return list(map(self._halves_below, values, buckets))

    def _halves_below(self, value: float, bucket: int) -> int:
        least, most, are_exact = self.extremes or _NO_EXTREMES
        if not least <= value <= most:
            return 0 if value < least else 2 * self.size
        place = int(self.buckets.searchsorted(bucket))
        below = self.reached.item(place - 1) if place else 0
        if place == len(self.buckets) or self.buckets[place] != bucket:
            return 2 * below
        if are_exact and least < most and value in (least, most):
            is_alone = self.reached.item(place) == below + 1
            if is_alone or value != self._value_of(bucket):
                return 1 if value == least else 2 * self.size - 1
        self._require_narrow(bucket)
        return int(below + self.reached.item(place))

    def mean_between(self, start: int, stop: int) -> float:
        """The mean of the ranks from `start` up to but not including `stop`, which is greater."""
        least, most, are_exact = self.extremes or _NO_EXTREMES
        ends = {0: least, self.size - 1: most} if are_exact else {}
        known = {rank: value for rank, value in ends.items() if start <= rank < stop}
        first, last = start + (start in known), stop - (stop - 1 in known)
        counts = np.diff(self.reached.clip(first, max(first, last)), prepend=first)
        buckets, counts = self.buckets[counts > 0], counts[counts > 0]
        values, lows, highs = self.scale.readings(buckets).clip(least, most)
        if len(buckets) <= _MOST_ROUNDED:
            values = np.array([self._value_of(bucket) for bucket in buckets.tolist()])
        # Weights under 1 cannot overflow a sum, and a power of two rounds nothing.
        unit = 2.0 ** -(stop - start).bit_length()
        values = np.append(values, list(known.values()))
        weights = np.append(counts, [1] * len(known)) * unit
        is_outside = np.isin(np.abs(buckets), (1, self.scale.side))
        doubt = (highs - lows)[is_outside] @ (counts[is_outside] * unit)
        if doubt > self.scale.epsilon * (np.abs(values) @ weights):
            raise self._outside()
        mean = float(values @ weights) / ((stop - start) * unit)
        return min(max(mean, float(values.min())), float(values.max()))

    def _value_of(self, bucket: int) -> float:
        least, most, _ = self.extremes or _NO_EXTREMES
        return min(max(roundest(self.scale, bucket), least), most)

    def _require_narrow(self, bucket: int) -> None:
        if self.scale.is_outside(bucket):
            least, most, _ = self.extremes or _NO_EXTREMES
            _, low, high = self.scale.reading(bucket)
            if max(low, least) < min(high, most):
                raise self._outside()

    def _outside(self) -> UnsupportedError:
        least, most = self.scale.reading(1)[2], self.scale.reading(self.scale.side)[1]
        return UnsupportedError(
            f"the answer lies among magnitudes under {least:.2g} or over {most:.2g}, which this "
            "sketch counts but cannot tell apart; scale the values, or use a ddsketch with a "
            "smaller min_value or a larger max_value"
        )


# --- The sketch ---

_EXPONENT_BIAS = 1023
# A sketch of few values is kept packed, unless unpacking it for each call would be slow.
_MOST_PACKED_TOTAL = 256
_MOST_PACKED_BUCKETS = 2**16
_NEGATIVE = (
    "a counter is negative, so more was deleted than inserted and the bounds do not hold; "
    "if other sites hold the inserts, ask their host"
)
_OUTSIDE = (
    "a quantile is outside the sketch's range, so its bounds hold but are wide; "
    "create the sketch with a smaller min_value or a larger max_value"
)
_WIDE = (
    "a value is outside the sketch's range, or the sum outside that of a double, so the bounds are "
    "wide, and one of 1.8e308 is no bound; give a smaller min_value or a larger max_value"
)


class _Cumulative(NamedTuple):
    buckets: Int64s  # those with a positive count
    reached: Int64s  # the count up to and including each
    is_void: bool  # another bucket is negative, so the bounds do not hold


class DDSketch(NumberSketch[DDSketchSpec], LinearSketch[DDSketchSpec]):
    """`DDSketch(epsilon=0.01, min_value=1e-20, max_value=1e20, extremes=False)`."""

    kind = "ddsketch"
    code = 14
    spec_type = DDSketchSpec
    object_bytes = 460

    _extremes: Extremes | None = None

    def _prepare(self) -> None:
        self._scale = self.shape.scale()
        self._buckets = 2 * self._scale.side + 1
        can_pack = self._buckets <= _MOST_PACKED_BUCKETS
        self._empty = Counters.zeros(self._buckets).packed() if can_pack else None

    def _clear(self) -> None:
        self._counters: Counters | PackedCounters = self._empty or Counters.zeros(self._buckets)
        self._ranks: _Cumulative | None = None
        if self.shape.extremes:
            self._extremes = Extremes()

    def _unpacked(self) -> Counters:
        counters = self._counters
        return counters.unpacked() if isinstance(counters, PackedCounters) else counters

    def _changed(self, counters: Counters) -> None:
        """Store changed counters, packed if they are few. Once unpacked, they stay so."""
        is_small = counters is not self._counters and abs(counters.total) <= _MOST_PACKED_TOTAL
        self._counters = counters.packed() if is_small and self._empty else counters
        self._ranks = None

    def _state_bytes(self) -> int:
        counters, ranks = self._counters, self._ranks
        size = len(counters.data) if isinstance(counters, PackedCounters) else counters.cells.nbytes
        return size + (ranks.buckets.nbytes + ranks.reached.nbytes if ranks else 0)

    def delete(self, items: Values, weights: Weights | None = None) -> None:
        """Undo the `insert` of the same arguments."""
        super().delete(self.pack(items, weights))

    def _headroom(self) -> int:
        return self._counters.headroom()

    def _add(self, batch: Batch) -> None:
        numbers = self.pack(batch)
        _, ends, guide = steps_of(self._scale.epsilon)
        lowest = self._scale.lowest + _EXPONENT_BIAS

        def scatter(cells: Int64s, weights: Int64s | None) -> None:
            kernels.active.buckets_add(cells, ends, guide, lowest, numbers.values, weights)

        counters = self._unpacked()
        counters.add(batch, scatter)
        self._changed(counters)
        if self._extremes:
            self._extremes = self._extremes.joined(Extremes.of(numbers))

    def cells_of(self, numbers: Numbers) -> UInt32s:
        """Where each value's bucket lies among the counters."""
        _, ends, guide = steps_of(self._scale.epsilon)
        cells, lowest = np.empty(len(numbers), np.uint32), self._scale.lowest + _EXPONENT_BIAS
        kernels.active.buckets_find(self._scale.side, ends, guide, lowest, numbers.values, cells)
        return cells

    def without_extremes(self) -> DDSketch:
        """A new sketch of the same counts."""
        plain = DDSketch.of_shape(self.shape.model_copy(update={"extremes": None}))
        with self._lock:
            self._catch_up()
            plain._merge(self, 1)
        return plain

    def buckets_of(self, values: list[float]) -> list[int]:
        return [cell - self._scale.side for cell in self.cells_of(to_numbers(values)).tolist()]

    def histograms(self, cells: UInt32s | Int64s, counts: Int64s, lengths: Int64s) -> Histograms:
        buckets = cells.astype(np.int64) - self._scale.side
        return Histograms(self._scale, buckets, counts, lengths, self._extremes)

    def add_to_cells(self, cells: UInt32s, batch: Batch) -> None:
        """Count a batch's weights in the cells that `cells_of` gave."""
        with self._lock:
            self._catch_up()
            counters = self._unpacked()
            counters.add(batch, lambda into, w: np.add.at(into, cells, 1 if w is None else w))
            self._changed(counters)

    def reading_of_cell(self, cell: int) -> tuple[tuple[float, float, float], bool]:
        """The estimate and bounds of a value there, and whether that is outside the range."""
        bucket = cell - self._scale.side
        return self._scale.reading(bucket), self._scale.is_outside(bucket)

    def _negative_weight(self) -> int:
        return self._unpacked().negative_weight()

    def _magnitude(self) -> int:
        return self._unpacked().magnitude()

    def _merge(self, other: Self, weight: int) -> None:
        counters = self._unpacked()
        counters.merge(other._unpacked(), weight)
        self._changed(counters)
        if self._extremes and other._extremes:
            self._extremes = self._extremes.joined(other._extremes, weight)

    def _total(self) -> Estimate:
        return Estimate.exact(self._counters.total)

    def _cumulate(self) -> _Cumulative:
        cells = self._unpacked().cells
        filled, is_void = np.flatnonzero(cells > 0), bool(cells.min() < 0)
        # Beside negative counts, the positive ones may sum past 64 bits.
        counts = cells[filled].astype(object) if is_void else cells[filled]
        return _Cumulative(filled - self._scale.side, counts.cumsum(), is_void)

    def in_order(self) -> Order:
        """The values as they are now, to be asked by rank."""
        with self._lock:
            self._catch_up()
            if self._ranks is None:
                self._ranks = self._cumulate()
            buckets, reached, is_void = self._ranks
            return Order(self._scale, buckets, reached, self._extremes, is_void, self.buckets_of)

    def _quantiles(self, shares: list[float]) -> Quantiles:
        if self._ranks is None:
            self._ranks = self._cumulate()
        buckets, reached, is_void = self._ranks
        warning = None
        if len(buckets):
            ranks = [rank_at(share, int(reached[-1])) for share in shares]
            found = buckets[reached.searchsorted(np.array(ranks, reached.dtype), "right")].tolist()
            readings = list(map(self._scale.reading, found))
            if self._extremes:
                count = [int(reached[-1])] * len(ranks)
                readings = list(map(self._extremes.at_rank, readings, ranks, count))
            rows = tuple(Quantile(q, *each) for q, each in zip(shares, readings, strict=True))
            inexact = (at for at, row in zip(found, rows, strict=True) if row.lower != row.upper)
            warning = _OUTSIDE if any(map(self._scale.is_outside, inexact)) else None
        else:
            rows = tuple(Quantile(q, None, None, None) for q in shares)
        if is_void:
            return Quantiles(rows, self._counters.total, None, _NEGATIVE)
        return Quantiles(rows, self._counters.total, 1.0, warning)

    def _histogram(self) -> tuple[Histograms | None, bool]:
        """The histogram of the positive buckets, if any, and whether another is negative."""
        cells = self._unpacked().cells
        filled, is_void = np.flatnonzero(cells > 0), bool(cells.min() < 0)
        if not len(filled):
            return None, is_void
        return self.histograms(filled, cells[filled], np.array([len(filled)])), is_void

    def _figure(self, ask: Callable[[Histograms], Answers], of_nothing: float) -> Estimate:
        histogram, is_void = self._histogram()
        if histogram is None:
            return Estimate(of_nothing, of_nothing, of_nothing, *_assurance(is_void, False))
        rows, is_wide = ask(histogram)
        estimate, lower, upper = rows[0].tolist()
        return Estimate(estimate, lower, upper, *_assurance(is_void, is_wide[0]))

    def _sum_of_values(self) -> Estimate:
        return self._figure(Histograms.sums, 0.0)

    def _mean_of_values(self) -> Estimate:
        return self._figure(Histograms.means, NO_VALUE)

    def _rank_of_values(self, values: list[float]) -> Ranks:
        histogram, is_void = self._histogram()
        rows, is_wide = [Rank(value, None, None, None) for value in values], False
        if histogram:
            found = list(map(histogram.ranks, values, self.buckets_of(values)))
            rows = [Rank(v, *each[0].tolist()) for v, (each, _) in zip(values, found, strict=True)]
            is_wide = any(wide[0] for _, wide in found)
        return Ranks(tuple(rows), self._counters.total, *_assurance(is_void, is_wide))

    def _write(self, out: Writer) -> None:
        out.count(self._counters.total)
        if isinstance(self._counters, PackedCounters):
            out.raw(self._counters.data)
        else:
            out.counters(self._counters.cells)
        if self._extremes:
            self._extremes.write(out)

    def _read(self, source: PayloadReader) -> None:
        total = source.count()
        counters = Counters(source.counters(self._buckets), total)
        require(counters.rows_sum_to_total(), "its counters do not sum to the total")
        self._clear()
        self._changed(counters)
        if self._extremes:
            self._extremes = Extremes.read(source)
            require(self._fit(self._extremes, counters.cells), "its extremes belie its counters")

    def _fit(self, extremes: Extremes, cells: Int64s) -> bool:
        """Whether these extremes could belong to these counters."""
        filled = np.flatnonzero(cells)
        if not len(filled) or extremes.are_unseen:
            return not len(filled) and (extremes.are_unseen or not extremes.are_exact)
        first, last = self.cells_of(to_numbers([extremes.least, extremes.most])).tolist()
        if not extremes.are_exact:
            return bool(first <= filled[0] and filled[-1] <= last)
        has_room = extremes.least == extremes.most or self._counters.total > 1
        return bool(has_room and (first, last) == (filled[0], filled[-1]) and cells.min() >= 0)


def _assurance(is_void: bool, is_wide: bool) -> tuple[float | None, str | None]:
    return (None, _NEGATIVE) if is_void else (1.0, _WIDE if is_wide else None)
