"""Numbers for label values and for groups, so that all else about a group can lie in arrays.

Numbers are given in order of arrival, and so differ between equal sketches. Whatever must be the
same everywhere, such as the bytes, goes by the order of the texts instead.
"""

from __future__ import annotations

import copy
import secrets
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore import kernels
from sketchcore.errors import TooLargeError
from sketchcore.kernels.arrays import Int64s, Spans, UInt32s, spans_end_to_end

UNKNOWN = 2**32 - 1
# A secret for the hash tables, so that crafted labels cannot collide. It is never stored.
_SALT = secrets.randbits(64)


class Slices(NamedTuple):
    """Texts in one buffer, each given by its start and end. They need not be adjacent."""

    data: bytes | NDArray[Any]
    spans: Spans

    @classmethod
    def end_to_end(cls, data: bytes | NDArray[Any], lengths: NDArray[Any]) -> Slices:
        return cls(data, spans_end_to_end(lengths))

    def lengths(self) -> UInt32s:
        return self.spans[:, 1] - self.spans[:, 0]

    def select(self, which: NDArray[Any] | slice) -> Slices:
        if isinstance(which, slice):
            return Slices(self.data, self.spans[which])
        # Each span is picked as one 64-bit word, which is several times faster than as a row.
        return Slices(
            self.data, self.spans.view(np.uint64)[:, 0][which].view(np.uint32).reshape(-1, 2)
        )

    def joined(self) -> bytes:
        """The texts, end to end."""
        return kernels.active.gather_spans(self.data, self.spans, 1)

    def packed(self) -> Slices:
        """The texts, end to end in a buffer that holds nothing else. They often are already."""
        edges = self.spans.reshape(-1)
        is_whole = len(edges) and edges[0] == 0 and edges[-1] == len(self.data)
        if is_whole and np.array_equal(edges[1:-1:2], edges[2::2]):
            return self
        return Slices.end_to_end(self.joined(), self.lengths())

    def decoded(self) -> list[str | bytes]:
        """Each text as a `str` if it is valid UTF-8, and otherwise as bytes."""
        return kernels.active.decode_texts(self.data, self.spans)

    def ranks(self) -> Int64s:
        """How many of the texts come before each, by their bytes.

        Each pass sorts those that are still tied by their next seven bytes.
        """
        ranks = np.zeros(len(self.spans), np.int64)
        tied, skipped = np.arange(len(ranks)), 0
        while len(tied) > 1:
            words = np.empty(len(tied), np.uint64)
            kernels.active.text_words(self.data, self.select(tied).spans, skipped, words)
            skipped += 7
            if words.min() < words.max():
                order = words.argsort()
                if (before := ranks[tied]).min() < before.max():
                    order = order[before[order].argsort(kind="stable")]
                tied, words, before = tied[order], words[order], before[order]
                run_starts = _starts(before[1:] != before[:-1])
                starts = _starts((before[1:] != before[:-1]) | (words[1:] != words[:-1]))
                ranks[tied] = before + starts - run_starts
                is_tied = np.bincount(starts)[starts] > 1
                tied, words = tied[is_tied], words[is_tied]
            tied = tied[words & 0xFF == 8]  # a low byte of 8 means that the text goes on
        return ranks


def _starts(differs: NDArray[np.bool_]) -> Int64s:
    """For each position, where its run began. `differs` compares each with the one before."""
    starts = np.arange(len(differs) + 1)
    starts[1:] *= differs
    return np.maximum.accumulate(starts)


class Dictionary:
    """Stores each text once, and numbers them from 0.

    The texts lie end to end in `_data`, between the offsets in `_ends`. `_slots` is a hash table of
    their numbers, which the kernel searches and fills.
    """

    def __init__(self) -> None:
        self._count = 0
        self._slots = np.zeros(8, np.uint32)
        self._ends = np.zeros(6, np.uint32)
        self._data = np.empty(32, np.uint8)
        self._ranks: Int64s | None = None

    def __len__(self) -> int:
        return self._count

    @property
    def nbytes(self) -> int:
        ranks = 0 if self._ranks is None else self._ranks.nbytes
        return self._slots.nbytes + self._ends.nbytes + self._data.nbytes + ranks

    @property
    def text_bytes(self) -> int:
        return self._ends.item(self._count)

    @property
    def data(self) -> NDArray[np.uint8]:
        """All the texts, end to end."""
        return self._data[: self.text_bytes]

    def copy(self) -> Dictionary:
        twin = copy.copy(self)
        twin._slots, twin._ends = self._slots.copy(), self._ends.copy()
        twin._data = self._data.copy()
        return twin

    def number(self, texts: Slices, may_add: bool) -> UInt32s:
        """Each text's number. A new text gets the next number if `may_add`, and else UNKNOWN."""
        numbers, done = np.empty(len(texts.spans), np.uint32), 0
        while True:
            state = (self._slots, self._ends, self._data, self._count)
            more, self._count = kernels.active.number_texts(
                *state, texts.data, texts.spans[done:], numbers[done:], may_add, _SALT
            )
            if (done := done + more) == len(numbers):
                return numbers
            self._grow(int(texts.spans[done, 1] - texts.spans[done, 0]))

    def texts(self, numbers: NDArray[Any] | None = None) -> Slices:
        chosen = slice(self._count) if numbers is None else numbers
        starts = self._ends[chosen]
        spans = np.empty((len(starts), 2), np.uint32)
        spans[:, 0], spans[:, 1] = starts, self._ends[1:][chosen]
        return Slices(self._data, spans)

    def lengths(self, numbers: NDArray[Any]) -> UInt32s:
        lengths: UInt32s = self._ends[1:][numbers] - self._ends[numbers]
        return lengths

    def ranks(self) -> Int64s:
        """For each number, the place of its text in sorted order."""
        if self._ranks is None or len(self._ranks) != self._count:
            self._ranks = self.texts().ranks()
        return self._ranks

    def reserve(self, count: int, text_bytes: int) -> None:
        """Give an empty dictionary room for so many texts, which saves growing it by steps."""
        assert not self._count
        self._ends, self._data = np.zeros(count + 2, np.uint32), np.empty(text_bytes, np.uint8)
        self._slots = np.zeros(_slots_for(len(self._ends)), np.uint32)

    def _grow(self, length: int) -> None:
        """Make room for one more text of this length."""
        if (needed := self.text_bytes + length) > len(self._data):
            if needed >= 2**32:
                raise TooLargeError("the labels or keys of a sketch's groups take under 4 GiB")
            self._data = resized(self._data, min(needed * 5 // 4 + 256, 2**32 - 1))
        if self._count == len(self._ends) - 1:
            self._ends = resized(self._ends, len(self._ends) * 5 // 4 + 64)
        if 3 * len(self._ends) > 2 * len(self._slots):
            texts, count = self.texts(), self._count
            self._slots = np.zeros(_slots_for(len(self._ends)), np.uint32)
            self._count, self._data = 0, np.empty_like(self._data)
            self.number(texts, may_add=True)
            assert self._count == count


def _slots_for(texts: int) -> int:
    """A power of two that leaves a third of a hash table empty."""
    return 1 << (3 * texts // 2).bit_length()


def resized(array: NDArray[Any], length: int) -> NDArray[Any]:
    """A longer copy, filled up with zeros."""
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer


class GroupIndex:
    """Numbers the groups.

    Each label has a dictionary of its values. With one label, a value's number is its group's. With
    more, the values' numbers are joined into a text, which one more dictionary numbers.
    """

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
        """Each row's group. A new group gets the next number if `may_add`, and else UNKNOWN."""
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

    def reserve(self, groups: int, values: Sequence[Slices]) -> None:
        """Give an empty index room for so many groups, of some of these values of each label."""
        for dictionary, texts in zip(self.values, values, strict=True):
            dictionary.reserve(min(len(texts.spans), groups), len(texts.data))
        if len(values) > 1:
            self._groups.reserve(groups, 4 * len(values) * groups)

    def value_numbers(self, label: int, groups: NDArray[Any]) -> NDArray[Any]:
        if len(self.values) == 1:
            return groups
        numbers: UInt32s = self._groups.data.view(np.uint32)[label :: len(self.values)][groups]
        return numbers

    def columns(self, groups: NDArray[Any], labels: Sequence[int] | None = None) -> list[Slices]:
        """The groups' values of the labels at these positions, or of all the labels."""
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
