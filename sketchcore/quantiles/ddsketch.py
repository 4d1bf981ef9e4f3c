"""DDSketch (Masson, Rim and Lee): a counter for each bucket of a geometric scale.

The counts are exact, so the bucket that holds a rank is certain. The range is fixed and no
buckets are collapsed, which keeps the sketch linear.
"""

from __future__ import annotations

import math
from decimal import Decimal
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field

from sketchcore import kernels
from sketchcore.arrays import Int64s, UInt32s
from sketchcore.base import LinearSketch
from sketchcore.counters import Counters, PackedCounters
from sketchcore.errors import SpecError
from sketchcore.estimate import Estimate
from sketchcore.format import Reader, Writer, require
from sketchcore.keys import Batch
from sketchcore.quantiles.numbers import Numbers, Values, to_numbers
from sketchcore.quantiles.scale import Scale, steps_of
from sketchcore.readings import Quantile, Quantiles
from sketchcore.spec import Promise, Spec
from sketchcore.weights import Weights

_EXPONENT_BIAS = 1023
# A sketch of few values rests packed, unless unpacking it for each call would be slow.
_MOST_PACKED_TOTAL = 256
_MOST_PACKED_BUCKETS = 2**16
_NEGATIVE = (
    "a bucket is negative, so more was deleted than inserted and the bounds do not hold; "
    "if other sites hold the inserts, ask their host"
)
_OUTSIDE = (
    "a quantile is outside the sketch's range, so its bounds hold but are wide; "
    "create the sketch with a smaller min_value or a larger max_value"
)

RelativeError = Annotated[float, Field(ge=1e-6, lt=1)]
Magnitude = Annotated[float, Field(ge=1e-300, le=1e300)]


class DDSketchSpec(Spec):
    """The median and other quantiles of numbers, each within epsilon of its true value."""

    stored: ClassVar = {"epsilon": float, "min_value": float, "max_value": float}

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

    def dimensions(self) -> dict[str, Any]:
        if self.epsilon and self.relative_error:
            raise SpecError("give epsilon or relative_error, not both")
        least, most = self.min_value or 1e-20, self.max_value or 1e20
        if least > most:
            raise SpecError(f"min_value ({least:g}) is above max_value ({most:g})")
        epsilon = self.epsilon or self.relative_error or 0.01
        return {"epsilon": epsilon, "min_value": least, "max_value": most}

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
        return ("quantiles", "total")


class _Ranks(NamedTuple):
    buckets: Int64s  # those with a positive count
    reached: Int64s  # the count up to and including each
    is_void: bool


class DDSketch(LinearSketch[DDSketchSpec]):
    """`DDSketch(epsilon=0.01, min_value=1e-20, max_value=1e20)`."""

    kind = "ddsketch"
    code = 14
    spec_type = DDSketchSpec
    object_bytes = 460

    _pending: list[Any]  # floats, and the text of integers

    def _prepare(self) -> None:
        self._scale = self.shape.scale()
        self._buckets = 2 * self._scale.side + 1
        can_pack = self._buckets <= _MOST_PACKED_BUCKETS
        self._empty = Counters.zeros(self._buckets).packed() if can_pack else None

    def _clear(self) -> None:
        self._counters: Counters | PackedCounters = self._empty or Counters.zeros(self._buckets)
        self._ranks: _Ranks | None = None

    def _unpacked(self) -> Counters:
        counters = self._counters
        return counters.unpacked() if isinstance(counters, PackedCounters) else counters

    def _changed(self, counters: Counters) -> None:
        """A sketch that has outgrown its packing stays unpacked."""
        is_small = counters is not self._counters and abs(counters.total) <= _MOST_PACKED_TOTAL
        self._counters = counters.packed() if is_small and self._empty else counters
        self._ranks = None

    def _state_bytes(self) -> int:
        counters, ranks = self._counters, self._ranks
        size = len(counters.data) if isinstance(counters, PackedCounters) else counters.cells.nbytes
        return size + (ranks.buckets.nbytes + ranks.reached.nbytes if ranks else 0)

    @classmethod
    def pack(cls, items: Values, weights: Weights | None = None) -> Numbers:
        return to_numbers(items, weights)

    def insert(self, items: Values, weights: Weights | None = None) -> None:
        """Count one number, an iterable or array of them, or a mapping of numbers to weights."""
        # Only what cannot be refused later may wait for a batch.
        if weights is None and type(items) is float and math.isfinite(items):
            if len(self._pending) < self._pending_limit:
                self._pending.append(items)
            else:
                super().insert(repr(items))
        elif weights is None and type(items) is int and items.bit_length() <= 64:
            super().insert(items)
        else:
            self._apply(self.pack(items, weights))

    def insert_lines(self, text: bytes | bytearray | memoryview | str) -> int:
        """Count one number a line, or none if any line is not one. Returns how many."""
        numbers = self.pack(Batch.of_lines(text))
        self._apply(numbers)
        return len(numbers)

    def delete(self, items: Values, weights: Weights | None = None) -> None:
        """Undo the `insert` of the same arguments."""
        super().delete(self.pack(items, weights))

    def _headroom(self) -> int:
        return self._counters.headroom()

    def _add(self, batch: Batch) -> None:
        values = self.pack(batch).values
        _, ends, guide = steps_of(self._scale.epsilon)
        lowest = self._scale.lowest + _EXPONENT_BIAS

        def scatter(cells: Int64s, weights: Int64s | None) -> None:
            kernels.active.buckets_add(cells, ends, guide, lowest, values, weights)

        counters = self._unpacked()
        counters.add(batch, scatter)
        self._changed(counters)

    def cells_of(self, numbers: Numbers) -> UInt32s:
        """Where each value's bucket lies among the counters."""
        _, ends, guide = steps_of(self._scale.epsilon)
        cells, lowest = np.empty(len(numbers), np.uint32), self._scale.lowest + _EXPONENT_BIAS
        kernels.active.buckets_find(self._scale.side, ends, guide, lowest, numbers.values, cells)
        return cells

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

    def _total(self) -> Estimate:
        return Estimate.exact(self._counters.total)

    def _rank(self) -> _Ranks:
        cells = self._unpacked().cells
        filled, is_void = np.flatnonzero(cells > 0), bool(cells.min() < 0)
        # Beside negative counts, the positive ones may sum past 64 bits.
        counts = cells[filled].astype(object) if is_void else cells[filled]
        return _Ranks(filled - self._scale.side, counts.cumsum(), is_void)

    def _quantiles(self, shares: list[float]) -> Quantiles:
        if self._ranks is None:
            self._ranks = self._rank()
        buckets, reached, is_void = self._ranks
        warning = None
        if len(buckets):
            ranks = [_rank_at(share, int(reached[-1])) for share in shares]
            found = buckets[reached.searchsorted(np.array(ranks, reached.dtype), "right")].tolist()
            readings = map(self._scale.reading, found)
            rows = tuple(Quantile(q, *each) for q, each in zip(shares, readings, strict=True))
            warning = _OUTSIDE if any(map(self._scale.is_outside, found)) else None
        else:
            rows = tuple(Quantile(q, None, None, None) for q in shares)
        if is_void:
            return Quantiles(rows, self._counters.total, None, _NEGATIVE)
        return Quantiles(rows, self._counters.total, 1.0, warning)

    def _write(self, out: Writer) -> None:
        out.count(self._counters.total)
        if isinstance(self._counters, PackedCounters):
            out.raw(self._counters.data)
        else:
            out.counters(self._counters.cells)

    def _read(self, source: Reader) -> None:
        total = source.count()
        counters = Counters(source.counters(self._buckets), total)
        require(counters.rows_sum_to_total(), "its buckets do not sum to the total")
        self._clear()
        self._changed(counters)


def _rank_at(share: float, count: int) -> int:
    """floor(share * (count - 1)), in decimal, so that 0.29 of 100 is 29 and not 28."""
    above, below = Decimal(repr(share)).as_integer_ratio()
    return above * (count - 1) // below
