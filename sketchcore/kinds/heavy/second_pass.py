"""A second pass over a stream, which counts exactly the keys that a counter summary listed."""

from __future__ import annotations

import threading
from typing import Protocol

import numpy as np

from sketchcore.core.answers import Top, check_top_arguments
from sketchcore.core.keys import Batch, Keys
from sketchcore.core.weights import Weights
from sketchcore.errors import InputError, UnsupportedError
from sketchcore.kernels.arrays import Int64s
from sketchcore.kinds.heavy.summary_table import SummaryTable

_SAME_STREAM = "give it the same keys and weights as the first pass, in any order"


class FirstPass(Protocol):
    """What a second pass needs of a counter summary."""

    _table: SummaryTable
    _weight: int

    def _rank(
        self,
        entries: Int64s,
        lower: Int64s,
        upper: Int64s,
        unlisted: int,
        k: int | None,
        phi: float | None,
    ) -> Top: ...


class SecondPass:
    """Made by a summary's `second_pass`. Its memory is fixed. Safe to share between threads."""

    def __init__(self, first: FirstPass) -> None:
        self._first = first  # a copy that nothing else holds
        self._entries = first._table.listed()
        self._counts = first._table.new_counts()
        self._weight = 0
        self._lock = threading.Lock()

    def insert(self, items: Keys, weights: Weights | None = None) -> None:
        """Count one key, an iterable or array of keys, or a mapping of keys to weights."""
        self._apply(Batch.of(items, weights))

    def insert_lines(self, text: bytes | bytearray | memoryview | str) -> int:
        """Count one key a line, with no Python object for each. Returns the number of keys."""
        batch = Batch.of_lines(text)
        self._apply(batch)
        return len(batch)

    def _apply(self, batch: Batch) -> None:
        if batch.has_negative_weight():
            raise UnsupportedError(f"a second pass cannot take a negative weight; {_SAME_STREAM}")
        with self._lock:
            total = self._weight + batch.net_weight()
            if total > self._first._weight:
                raise self._wrong_total("would become", total)
            self._first._table.tally(batch, self._counts)
            self._weight = total

    def _wrong_total(self, verb: str, total: int) -> InputError:
        return InputError(
            f"the second pass's total {verb} {total}, but the first's was {self._first._weight}; "
            + _SAME_STREAM
        )

    def top(self, k: int | None = None, *, phi: float | None = None) -> Top:
        """As the summary's `top`, with exact counts. The whole stream must have been given."""
        check_top_arguments(k, phi)
        with self._lock:
            total, counts = self._weight, self._counts[self._entries]
        if total != self._first._weight:
            raise self._wrong_total("is", total)
        lower, upper = self._first._table.bounds(self._entries)
        if np.any((counts < lower) | (counts > upper)):
            raise InputError(
                "a key's count is outside the first pass's bounds, so the second pass saw another "
                f"stream; {_SAME_STREAM}"
            )
        unlisted = min(self._first._table.floor, total - int(counts.sum()))
        return self._first._rank(self._entries, counts, counts, unlisted, k, phi)
