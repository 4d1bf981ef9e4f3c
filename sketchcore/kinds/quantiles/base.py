"""What the kinds that count numbers have in common."""

import math
from decimal import Decimal
from typing import Any

from sketchcore.core.base import Sketch, SpecT
from sketchcore.core.keys import Batch
from sketchcore.core.weights import Weights
from sketchcore.kinds.quantiles.numbers import Numbers, Values, to_numbers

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
    return above * (count - 1) // below
