"""DDSketch (Masson, Rim and Lee): a counter for each bucket of a geometric scale.

The counts are exact, so the bucket that holds a rank is certain. The range is fixed and no
buckets are collapsed, which keeps the sketch linear.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from sketchcore import kernels
from sketchcore.core.answers import Estimate, Quantile, Quantiles, Rank, Ranks
from sketchcore.core.base import LinearSketch
from sketchcore.core.counters import Counters, PackedCounters
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.keys import Batch
from sketchcore.core.weights import Weights
from sketchcore.kernels.arrays import Int64s, UInt32s
from sketchcore.kinds.quantiles.base import NO_VALUE, NumberSketch, rank_at
from sketchcore.kinds.quantiles.extremes import Extremes
from sketchcore.kinds.quantiles.histograms import Answers, Histograms
from sketchcore.kinds.quantiles.numbers import Numbers, Values, to_numbers
from sketchcore.kinds.quantiles.order import Order
from sketchcore.kinds.quantiles.scale import steps_of
from sketchcore.kinds.quantiles.spec import DDSketchSpec as DDSketchSpec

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
_WIDE = (
    "a value is outside the sketch's range, or the sum outside that of a double, so the bounds are "
    "wide, and one of 1.8e308 is no bound; give a smaller min_value or a larger max_value"
)


class _Ranks(NamedTuple):
    buckets: Int64s  # those with a positive count
    reached: Int64s  # the count up to and including each
    is_void: bool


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
        self._ranks: _Ranks | None = None
        if self.shape.extremes:
            self._extremes = Extremes()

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

    def _cumulate(self) -> _Ranks:
        cells = self._unpacked().cells
        filled, is_void = np.flatnonzero(cells > 0), bool(cells.min() < 0)
        # Beside negative counts, the positive ones may sum past 64 bits.
        counts = cells[filled].astype(object) if is_void else cells[filled]
        return _Ranks(filled - self._scale.side, counts.cumsum(), is_void)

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
        """Of the positive buckets, if there are any; and whether another is negative."""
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
        require(counters.rows_sum_to_total(), "its buckets do not sum to the total")
        self._clear()
        self._changed(counters)
        if self._extremes:
            self._extremes = Extremes.read(source)
            require(self._fit(self._extremes, counters.cells), "its extremes belie its buckets")

    def _fit(self, extremes: Extremes, cells: Int64s) -> bool:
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
