"""Exact 64-bit counters that refuse a change rather than overflow."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore import kernels
from sketchcore.core.keys import Batch
from sketchcore.core.weights import checked_total, exact_sum
from sketchcore.errors import CountOverflowError
from sketchcore.kernels.arrays import MAX_COUNT, Floats, Int64s, UInt64s

# Adds each key's weight (None: 1), or its negative, to a counter at most once, modulo 2^64.
Scatter = Callable[[Int64s, Int64s | None], None]
_AMPLE = 2**48


class Counters:
    """An array of counters and the stream's total.

    A running bound on the largest magnitude lets almost every change go ahead unchecked. Only
    near the end of the range is a change worked out aside, and then judged by its net result.
    """

    __slots__ = ("_bound", "cells", "total")

    def __init__(self, cells: Int64s, total: int = 0, bound: int = MAX_COUNT) -> None:
        self.cells = cells
        self.total = total
        self._bound = bound  # the default makes the first change measure it

    @classmethod
    def zeros(cls, *shape: int) -> Counters:
        return cls(np.zeros(shape, np.int64), 0, 0)

    def __deepcopy__(self, memo: dict[int, object]) -> Counters:
        return Counters(self.cells.copy(), self.total, self._bound)

    def packed(self) -> PackedCounters:
        """Encode the counters, which must be one row."""
        data = kernels.active.encode_counters(self.cells)
        return PackedCounters(data, len(self.cells), self.total, self._bound)

    def rows_sum_to_total(self) -> bool:
        rows = self.cells.reshape(-1, self.cells.shape[-1])
        if self._measure() * rows.shape[1] > MAX_COUNT:
            return all(exact_sum(row) == self.total for row in rows)
        return bool(rows.sum(axis=1).tolist() == [self.total] * len(rows))

    def magnitude(self) -> int:
        return max(self._measure(), abs(self.total))

    def row_sums(self, of: Callable[[Int64s], Int64s]) -> list[int]:
        return [exact_sum(of(row)) for row in self.cells.reshape(-1, self.cells.shape[-1])]

    def negative_weight(self) -> int:
        return -min(self.row_sums(lambda row: np.minimum(row, 0)))

    def headroom(self) -> int:
        """How much more weight is sure to fit without an overflow."""
        bound = self._measure() if self._bound == MAX_COUNT else self._bound
        return MAX_COUNT - max(bound, abs(self.total))

    def add(self, batch: Batch, scatter: Scatter) -> None:
        net = batch.net_weight()
        total = checked_total(self.total + net)
        if self._make_room(net if batch.weights is None else batch.gross_weight()):
            scatter(self.cells, batch.weights)
        else:
            # The high and low halves of the weights are added apart, so that neither overflows.
            high, low = np.zeros_like(self.cells), np.zeros_like(self.cells)
            scatter(high, batch.weight_array() >> 32)
            scatter(low, batch.weight_array() & 0xFFFFFFFF)
            self._add_checked((high << 32) + low, high * 2.0**32 + low)
        self.total = total

    def merge(self, other: Counters, weight: int) -> None:
        total = checked_total(self.total + weight * other.total)
        # A loose bound is passed on only while it leaves ample headroom.
        bound = other._bound if abs(weight) * other._bound < _AMPLE else other._measure()
        if self._bound >= _AMPLE:
            self._measure()
        if not self._make_room(abs(weight) * bound):
            self._add_checked(other.cells * weight, other.cells * float(weight))
        elif weight == -1:
            self.cells -= other.cells
        else:
            self.cells += other.cells if weight == 1 else other.cells * weight
        self.total = total

    def _measure(self) -> int:
        self._bound = max(int(self.cells.max()), -int(self.cells.min()))
        return self._bound

    def _make_room(self, growth: int) -> bool:
        """Raise the bound by `growth`. Returns False if a counter might then overflow."""
        if self._bound + growth > MAX_COUNT and self._measure() + growth > MAX_COUNT:
            return False
        self._bound += growth
        return True

    def _add_checked(self, wrapped_change: Int64s, rough_change: Floats) -> None:
        # A sum that wrapped is at least 2^64 from the truth; floats are far closer than that.
        result = self.cells + wrapped_change
        wrapped = np.abs(self.cells + rough_change - result) > 2.0**62
        if wrapped.any() or result.min() < -MAX_COUNT:
            raise CountOverflowError(
                "a counter would leave the signed 64-bit range; nothing was changed"
            )
        self.cells = result
        self._bound = MAX_COUNT


class PackedCounters(NamedTuple):
    """A row of counters kept in the format's encoding, where runs of zeros take no room."""

    data: bytes
    size: int
    total: int
    bound: int

    def headroom(self) -> int:
        return MAX_COUNT - max(self.bound, abs(self.total))

    def unpacked(self) -> Counters:
        cells = np.zeros(self.size, np.int64)
        kernels.active.decode_counters(self.data, cells)
        return Counters(cells, self.total, self.bound)


def row_products(left: Int64s, right: Int64s) -> UInt64s:
    """The exact dot product of each pair of rows, as wide numbers for `read_wide`."""
    products = np.empty((len(left), 3), np.uint64)
    kernels.active.table_products(left, right, products)
    return products


def row_sums(table: Int64s) -> NDArray[Any]:
    """Each row's sum over its buckets, the second axis, as exact Python integers."""
    high = np.array([(row >> 32).sum(axis=0) for row in table]).astype(object)
    low = np.array([(row & 0xFFFFFFFF).sum(axis=0) for row in table]).astype(object)
    sums: NDArray[Any] = (high << 32) + low
    return sums
