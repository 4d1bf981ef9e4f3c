"""What Space-Saving, Misra-Gries and majority share: all but the rule for a key that finds no room.

They are one summary read two ways (Agarwal et al., "Mergeable Summaries"): a Misra-Gries counter
is a Space-Saving counter less the floor.
"""

from __future__ import annotations

import math
from fractions import Fraction
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import numpy as np

from sketchcore.core.answers import DEFAULT_K, Estimate, Estimates, Top, rank, threshold_of
from sketchcore.core.base import Sketch
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.keys import Batch, Keys
from sketchcore.core.spec import Spec
from sketchcore.core.weights import Weights, checked_total, exact_sum
from sketchcore.errors import InputError
from sketchcore.kernels.arrays import MAX_COUNT, Int64s
from sketchcore.kinds.heavy.second_pass import SecondPass
from sketchcore.kinds.heavy.summary_format import read_listed, write_listed
from sketchcore.kinds.heavy.summary_table import SummaryTable, table_bytes


def parts_for(epsilon: float | None) -> int:
    """The fewest equal parts of the total that are each at most epsilon of it."""
    return math.ceil(1 / Fraction(str(epsilon or 0.001)))


class SummarySpec(Spec):
    # Whether a key that finds no room takes over the least counter, or is decremented with all.
    takes_over: ClassVar[bool] = False

    def counters(self) -> int:
        raise NotImplementedError

    def parts(self) -> int:
        """The floor is at most the total divided by this."""
        return self.counters() + (not self.takes_over)

    def memory_bytes(self) -> int:
        return table_bytes(self.counters())

    def questions(self) -> tuple[str, ...]:
        return ("query", "top", "total")

    def merges_exactly(self) -> bool:
        return False


class _Answered(NamedTuple):
    k: int | None
    phi: float | None
    top: Top

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self  # it never changes, and copying its rows would be slow


SummarySpecT = TypeVar("SummarySpecT", bound=SummarySpec)


class CounterSummary(Sketch[SummarySpecT]):
    object_bytes = 1500

    def _prepare(self) -> None:
        self.capacity = self.shape.counters()

    def _clear(self) -> None:
        self._table = SummaryTable(self.capacity, self.shape.takes_over)
        self._changed(0)

    def _changed(self, total: int) -> None:
        self._weight = total
        self._last_top: _Answered | None = None

    def _state_bytes(self) -> int:
        return self._table.nbytes

    def _key_bytes(self) -> int:
        return self._table.key_bytes

    def _headroom(self) -> int:
        return MAX_COUNT - self._weight

    def _add(self, batch: Batch) -> None:
        # No counter is above the total, so this one check covers them all.
        total = checked_total(self._weight + batch.net_weight())
        self._table.add(batch)
        self._changed(total)

    def _merge(self, other: Self, weight: int) -> None:
        total = checked_total(self._weight + other._weight)
        self._table = self._table.merged(other._table)
        self._changed(total)

    def _query(self, batch: Batch) -> Estimates:
        # A key was rare before it entered, or it would have been listed: the truth is near `lower`.
        lower, upper = self._table.bounds(self._table.find(batch))
        return Estimates(lower.copy(), lower, upper, 1.0)

    def _total(self) -> Estimate:
        return Estimate.exact(self._weight)

    def _top(self, k: int | None, phi: float | None) -> Top:
        if self._last_top is None or self._last_top[:2] != (k, phi):
            entries = self._table.listed()
            top = self._rank(entries, *self._table.bounds(entries), self._table.floor, k, phi)
            self._last_top = _Answered(k, phi, top)
        return self._last_top.top

    def _rank(
        self,
        entries: Int64s,
        lower: Int64s,
        upper: Int64s,
        unlisted: int,
        k: int | None,
        phi: float | None,
    ) -> Top:
        rows = np.flatnonzero(upper > threshold_of(phi or 0, self._weight))
        count = int(k or (DEFAULT_K if phi is None else len(rows)))
        if count < len(rows):
            # Of the keys that cannot make the list, only the closest rival bears on the answer.
            leading = lower[rows] >= np.partition(lower[rows], -count)[-count]
            leading[np.argmax(upper[rows] * ~leading)] = True
            rows = rows[leading]
        return rank(
            self._table.keys(entries[rows]),
            Estimates(lower[rows], lower[rows], upper[rows], 1.0),
            total=self._weight,
            unlisted=unlisted,
            k=k,
            phi=phi,
            advice=f"ask for a phi of at least 1/{self.shape.parts()}, "
            "or count in a summary with a larger capacity",
        )

    def second_pass(self, items: Keys | None = None, weights: Weights | None = None) -> SecondPass:
        """Count the keys listed now exactly, given the same stream again: here, or in pieces."""
        if items is None and weights is not None:
            raise InputError("there are weights but no keys; give both or neither")
        second = SecondPass(self.copy())
        if items is not None:
            second.insert(items, weights)
        return second

    def _write(self, out: Writer) -> None:
        entries = self._table.listed()
        lower, upper = self._table.bounds(entries)
        out.count(self._weight)
        out.varint(self._table.floor)
        write_listed(out, self._table.floor, self._table.keys(entries), lower, upper - lower)

    def _read(self, source: PayloadReader) -> None:
        total, floor = source.count(), source.varint()
        require(floor * self.shape.parts() <= total, "its floor is too high for its total")
        keys, lower, errors = read_listed(source, floor, self.capacity)
        require(((errors >= 0) & (errors <= floor)).all(), "an error is not from 0 to the floor")
        require((lower > floor - errors).all(), "a counter is not above the floor")
        # Raising the floor by 1 takes at least `parts` from what lies above it, and at most
        # 1 from each key of two full summaries.
        taken = total - (exact_sum(lower) + exact_sum(errors) - len(keys) * floor)
        require(
            self.shape.parts() * floor <= taken <= 2 * self.capacity * floor,
            "its counters and floor do not account for its total",
        )
        self._clear()
        self._table.fill(floor, keys, lower, lower + errors)
        self._changed(total)
