"""A sorted list of codes, with or without weights, for each numbered group, in flat arrays."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore import kernels
from sketchcore.errors import CountOverflowError
from sketchcore.groups.dictionary import resized
from sketchcore.kernels.arrays import Int64s, UInt32s

LONGEST = 2048  # an insert moves half a list
NO_LIST = 2**32 - 1


class Lists:
    def __init__(self, code_type: type[np.unsignedinteger[Any]], most: int, weighted: bool) -> None:
        self.most, self.weighted = most, weighted
        # Each group's start and length. NO_LIST is the length of one that has a sketch instead.
        self.heads = np.zeros((1, 2), np.uint32)
        self._codes = np.zeros(8, code_type)
        self._weights = np.zeros(8 * weighted, np.int64)
        self._used = 0

    @property
    def nbytes(self) -> int:
        return self.heads.nbytes + self._codes.nbytes + self._weights.nbytes

    @property
    def counts(self) -> UInt32s:
        return self.heads[:, 1]

    def copy(self) -> Lists:
        twin = copy.copy(self)
        twin.heads, twin._codes = self.heads.copy(), self._codes.copy()
        twin._weights = self._weights.copy()
        return twin

    def reserve(self, groups: int) -> None:
        if groups > len(self.heads):
            self.heads = resized(self.heads, max(groups, len(self.heads) * 9 // 8))

    def add(
        self,
        groups: UInt32s,
        codes: NDArray[Any],
        weights: Int64s | None,
        entry_bytes: int,
        extra_bytes: UInt32s | None,
        room: int,
    ) -> tuple[NDArray[np.uint8], int]:
        """Each row's effect, and the room that is left. The kernel's `lists_add` has the rules."""
        effects = np.empty(len(groups), np.uint8)
        rows: list[Any] = [groups, codes, weights, extra_bytes, effects]
        while True:
            state = (self.heads, self._codes, self._weights, self._codes.itemsize, self._used)
            try:
                done, self._used, room = kernels.active.lists_add(
                    *state, self.most, room, entry_bytes, *rows
                )
            except OverflowError:
                raise CountOverflowError(
                    "a counter would leave the signed 64-bit range; nothing was changed"
                ) from None
            if done == len(rows[0]):
                return effects, room
            rows = [None if each is None else each[done:] for each in rows]
            self._pack(spare=len(rows[0]))

    def entries(self, groups: NDArray[Any]) -> tuple[NDArray[Any], Int64s | None]:
        """The codes and weights of groups that have lists, end to end."""
        spans = self.heads.take(groups, axis=0)
        spans[:, 1] += spans[:, 0]
        return _gather(self._codes, spans), _gather(self._weights, spans) if self.weighted else None

    def fill(self, counts: NDArray[Any], codes: NDArray[Any], weights: Int64s | None) -> None:
        """Replace everything with lists that lie end to end."""
        self.heads = np.zeros((max(len(counts), 1), 2), np.uint32)
        self.heads[: len(counts)] = np.stack([counts.cumsum() - counts, counts], axis=1)
        self._codes = codes.astype(self._codes.dtype)
        if weights is not None:
            self._weights = weights
        self._pack(spare=0)

    def _pack(self, spare: int) -> None:
        """Close the gaps that moved lists have left, and make room to grow."""
        width, old = self._codes.itemsize, (self._codes, self._weights)
        used = kernels.active.lists_pack(self.heads, *old, width, self.most, None, None)
        # Packing costs as much as there are entries and groups, so the room grows with both.
        size = used + max((used + len(self.heads)) // 4, 4 * spare) + min(used, self.most) * 2 + 8
        new = np.zeros(size, self._codes.dtype), np.zeros(size * self.weighted, np.int64)
        self._used = kernels.active.lists_pack(self.heads, *old, width, self.most, *new)
        self._codes, self._weights = new


def _gather(array: NDArray[Any], spans: UInt32s) -> NDArray[Any]:
    return np.frombuffer(kernels.active.gather_spans(array, spans, array.itemsize), array.dtype)
