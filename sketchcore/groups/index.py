"""Numbers the groups, by their label values."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.groups.dictionary import Dictionary, Slices
from sketchcore.kernels.arrays import Int64s, UInt32s


class GroupIndex:
    """With one label, a value's number is its group's. With more, their numbers are numbered."""

    def __init__(self, labels: int) -> None:
        self.values = [Dictionary() for _ in range(labels)]
        self._groups = Dictionary() if labels > 1 else self.values[0]

    def __len__(self) -> int:
        return len(self._groups)

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in {self._groups, *self.values})

    @property
    def text_bytes(self) -> int:
        return sum(each.text_bytes for each in self.values)

    def copy(self) -> GroupIndex:
        twin = copy.copy(self)
        twin.values = [each.copy() for each in self.values]
        twin._groups = self._groups.copy() if len(self.values) > 1 else twin.values[0]
        return twin

    def number(self, columns: Sequence[Slices], rows: int, may_add: bool) -> UInt32s:
        """Each row's group. A new one gets the next number, or else UNKNOWN."""
        if len(columns) == 1 and len(columns[0].spans) == rows:
            return self._groups.number(columns[0], may_add)
        numbers = np.empty((rows, len(columns)), np.uint32)
        if not rows:
            return numbers[:, 0]
        for position, (values, column) in enumerate(zip(self.values, columns, strict=True)):
            numbers[:, position] = values.number(column, may_add)
        if len(columns) == 1:
            return numbers[:, 0]
        width = 4 * len(columns)
        edges = np.arange(0, width * (rows + 1), width, dtype=np.uint32)
        spans = edges.repeat(2)[1:-1].reshape(-1, 2)
        return self._groups.number(Slices(numbers.reshape(-1), spans), may_add)

    def value_numbers(self, label: int, groups: NDArray[Any]) -> NDArray[Any]:
        if len(self.values) == 1:
            return groups
        numbers: UInt32s = self._groups.data.view(np.uint32)[label :: len(self.values)][groups]
        return numbers

    def columns(self, groups: NDArray[Any], labels: Sequence[int] | None = None) -> list[Slices]:
        labels = range(len(self.values)) if labels is None else labels
        return [self.values[each].texts(self.value_numbers(each, groups)) for each in labels]

    def label_bytes(self, groups: NDArray[Any]) -> Int64s:
        total = np.zeros(len(groups), np.int64)
        for label, values in enumerate(self.values):
            total += values.lengths(self.value_numbers(label, groups))
        return total

    def order(self, groups: NDArray[Any], labels: Sequence[int] | None = None) -> Int64s:
        """The positions that sort the groups by their values' bytes, the first label first."""
        ranks = []
        for label in range(len(self.values)) if labels is None else labels:
            values, numbers = self.values[label], self.value_numbers(label, groups)
            is_few = 4 * len(groups) < len(values)
            ranks.append(values.texts(numbers).ranks() if is_few else values.ranks()[numbers])
        if len(ranks) > 1:
            return np.lexsort(ranks[::-1])
        if len(self.values) > 1:
            return ranks[0].argsort()
        places = np.full(ranks[0].max(initial=0) + 1, -1)  # no two groups share a rank
        places[ranks[0]] = np.arange(len(groups))
        return places[places >= 0]
