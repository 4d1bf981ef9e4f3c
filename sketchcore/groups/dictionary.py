"""Texts, each stored once, and numbered in the order in which they came."""

from __future__ import annotations

import copy
import secrets
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore import kernels
from sketchcore.errors import TooLargeError
from sketchcore.kernels.arrays import Int64s, Spans, UInt32s, spans_end_to_end

UNKNOWN = 2**32 - 1
# Places texts in the slots, so that chosen labels cannot make it slow. It reaches no bytes.
_SALT = secrets.randbits(64)


class Slices(NamedTuple):
    """Texts that lie anywhere in one buffer."""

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
        # As words, since picking rows of a table is several times slower.
        return Slices(
            self.data, self.spans.view(np.uint64)[:, 0][which].view(np.uint32).reshape(-1, 2)
        )

    def joined(self) -> bytes:
        return kernels.active.gather_spans(self.data, self.spans, 1)

    def decoded(self) -> list[str | bytes]:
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
            tied = tied[words & 0xFF == 8]
        return ranks


def _starts(differs: NDArray[np.bool_]) -> Int64s:
    """For each place, where its run began."""
    starts = np.arange(len(differs) + 1)
    starts[1:] *= differs
    return np.maximum.accumulate(starts)


class Dictionary:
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
        """Each text's number. A new one gets the next, or else UNKNOWN."""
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
        if self._ranks is None or len(self._ranks) != self._count:
            self._ranks = self.texts().ranks()
        return self._ranks

    def _grow(self, length: int) -> None:
        if (needed := self.text_bytes + length) > len(self._data):
            if needed >= 2**32:
                raise TooLargeError("the labels or keys of a sketch's groups take under 4 GiB")
            self._data = resized(self._data, min(needed * 5 // 4 + 256, 2**32 - 1))
        if self._count == len(self._ends) - 1:
            self._ends = resized(self._ends, len(self._ends) * 5 // 4 + 64)
        if 3 * len(self._ends) > 2 * len(self._slots):
            texts, count = self.texts(), self._count
            self._slots = np.zeros(1 << (3 * len(self._ends) // 2).bit_length(), np.uint32)
            self._count, self._data = 0, np.empty_like(self._data)
            self.number(texts, may_add=True)
            assert self._count == count


def resized(array: NDArray[Any], length: int) -> NDArray[Any]:
    """A longer copy, filled up with zeros."""
    longer = np.zeros((length, *array.shape[1:]), array.dtype)
    longer[: len(array)] = array
    return longer
