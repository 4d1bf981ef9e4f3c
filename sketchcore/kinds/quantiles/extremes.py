"""The least and the greatest value that a sketch has seen."""

from __future__ import annotations

import math
import struct
from typing import NamedTuple

from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.kinds.quantiles.numbers import Numbers

_PAIR = struct.Struct("<2d")
_UNSEEN, _EXACT, _BOUNDS = range(3)


class Extremes(NamedTuple):
    """Deleted values count too, so that these stay bounds under any sum or difference."""

    least: float = math.inf
    most: float = -math.inf
    are_exact: bool = True  # until something is taken away

    @classmethod
    def of(cls, numbers: Numbers) -> Extremes:
        values = numbers.values if numbers.weights is None else numbers.values[numbers.weights != 0]
        if not len(values):
            return cls()
        # Adding zero turns -0.0 into 0.0.
        least, most = float(values.min()) + 0.0, float(values.max()) + 0.0
        return cls(least, most, not numbers.has_negative_weight())

    @property
    def are_unseen(self) -> bool:
        return self.least > self.most

    def joined(self, other: Extremes, weight: int = 1) -> Extremes:
        if other.are_unseen or not weight:
            return self
        are_exact = self.are_exact and other.are_exact and weight > 0
        return Extremes(min(self.least, other.least), max(self.most, other.most), are_exact)

    def at_rank(
        self, reading: tuple[float, float, float], rank: int, count: int
    ) -> tuple[float, float, float]:
        """The reading of the bucket that holds a rank, as far as these narrow it."""
        if self.are_exact and rank in (0, count - 1):
            value = self.most if rank else self.least
            return value, value, value
        estimate, lower, upper = (min(max(each, self.least), self.most) for each in reading)
        return estimate, lower, upper

    def write(self, out: Writer) -> None:
        if self.are_unseen:
            return out.varint(_UNSEEN)
        out.varint(_EXACT if self.are_exact else _BOUNDS)
        out.raw(_PAIR.pack(self.least, self.most))

    @classmethod
    def read(cls, source: PayloadReader) -> Extremes:
        if (state := source.varint()) == _UNSEEN:
            return cls()
        require(state in (_EXACT, _BOUNDS), "its extremes are in an unknown state")
        least, most = _PAIR.unpack(data := source.raw(_PAIR.size))
        require(-math.inf < least <= most < math.inf, "its extremes are not numbers in order")
        require(_PAIR.pack(least + 0.0, most + 0.0) == data, "an extreme is -0.0")
        return cls(least, most, state == _EXACT)
