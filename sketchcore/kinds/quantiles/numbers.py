"""Numbers in place of keys: how they are checked and batched, and the base of the kinds that count
them.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sketchcore import kernels
from sketchcore.core.answers import NearestRank
from sketchcore.core.base import Sketch, SpecT
from sketchcore.core.inputs import Texts, as_float, as_integer, described, plain, read_column
from sketchcore.core.keys import Batch, Key, Keys, decode_key, is_one_key
from sketchcore.core.weights import Weights
from sketchcore.errors import InputError
from sketchcore.kernels.arrays import Floats, Int64s

Value: TypeAlias = Key | float | np.floating[Any] | Decimal
Values: TypeAlias = "Keys | Value | Iterable[Value]"

SHARE_ROUNDING = 2**-49  # the most that a few steps of arithmetic can move a share
LARGEST = sys.float_info.max
_NO_SPANS = np.empty((0, 2), np.uint32)


class Numbers(Batch):
    """Finite doubles in place of keys, optionally with a weight for each."""

    __slots__ = ("values",)

    def __init__(self, values: Floats, weights: Int64s | None = None) -> None:
        super().__init__(b"", _NO_SPANS, weights)
        self.values = values

    def __len__(self) -> int:
        return len(self.values)

    def with_weights(self, weights: Int64s | None) -> Numbers:
        return Numbers(self.values, weights)

    def select(self, which: NDArray[Any] | slice) -> Numbers:
        weights = None if self.weights is None else np.ascontiguousarray(self.weights[which])
        return Numbers(np.ascontiguousarray(self.values[which]), weights)


def to_numbers(items: Values, weights: Weights | None = None) -> Numbers:
    """Check one value, an iterable or column of them, or a mapping of values to weights."""
    if isinstance(items, Mapping):
        if weights is not None:
            raise InputError("a mapping holds its own weights, so give no others")
        weights = list(items.values())
    numbers = _gather(items)
    return numbers if weights is None else numbers.with_weights(Batch.of(numbers, weights).weights)


def rounded(number: Fraction, towards: float | None = None) -> float:
    """The nearest finite double, or the nearest that lies `towards` one end of the doubles."""
    nearest = float(min(max(number, Fraction(-LARGEST)), Fraction(LARGEST)))
    if towards is None or nearest == number or (nearest > number) == (towards > 0):
        return nearest
    return nearest if abs(number) > LARGEST else math.nextafter(nearest, towards)


def _gather(items: Any) -> Numbers:
    if isinstance(items, Batch):
        return items if isinstance(items, Numbers) else _parse(items)
    cells = items if type(items) is list else read_column(items, "value")
    if cells is None:
        cells = [items] if is_one_key(items) else list(items)
    if isinstance(cells, Texts):
        return _parse(Batch(*cells))
    if not isinstance(cells, list):
        return _finite(np.require(cells, np.float64, ["C", "A"]))
    types = set(map(type, cells))
    if types <= {float, int, np.float64}:
        with suppress(OverflowError):  # parsing, below, names the integer that is too large
            return _finite(np.array(cells, np.float64))
    if not types <= {str, bytes}:
        cells = [_as_key(cell, position) for position, cell in enumerate(cells)]
    return _parse(Batch.of(cells))


def _as_key(item: object, position: int) -> Key:
    item = plain(item)
    if isinstance(item, str | bytes | bytearray | memoryview):
        return item
    if (integer := as_integer(item)) is not None:
        return integer
    if (number := as_float(item)) is not None:
        return repr(number)
    raise InputError(f"the value at position {position} is {described(item)}, not a number")


def _finite(values: Floats) -> Numbers:
    if not (finite := np.isfinite(values)).all():
        position = int(finite.argmin())
        raise _refusal(position, values.item(position))
    return Numbers(values)


def _parse(batch: Batch) -> Numbers:
    values = np.empty(len(batch), np.float64)
    position = kernels.active.parse_numbers(batch.data, batch.spans, values)
    if position < len(values):
        start, end = batch.spans[position].tolist()
        raise _refusal(position, decode_key(batch.data[start:end]))
    return Numbers(values, batch.weights)


def _refusal(position: int, value: object) -> InputError:
    return InputError(
        f"the value at position {position} is {value!r:.40}, not a finite number like -1.5 or 2e6"
    )


NO_VALUE: Any = None  # the mean of no values


class NumberSketch(Sketch[SpecT]):
    """A kind that takes numbers in place of keys."""

    _pending: list[Any]  # floats, and the text of integers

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


def rank_at(share: float, count: int) -> int:
    """floor(share * (count - 1)), in decimal, so that 0.29 of 100 is 29 and not 28."""
    above, below = Decimal(repr(share)).as_integer_ratio()
    if above and isinstance(share, NearestRank):
        return (above * count - 1) // below
    return above * (count - 1) // below
