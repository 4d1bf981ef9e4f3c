"""The answers to `quantiles` and `contains`."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore.errors import InputError
from sketchcore.estimate import Span
from sketchcore.scalars import as_float, plain


class Quantile(NamedTuple):
    """The value at the share `q` of the sorted stream. It is None while there are no values."""

    q: float
    estimate: float | None
    lower: float | None
    upper: float | None


@dataclass(frozen=True, slots=True)
class Quantiles:
    results: tuple[Quantile, ...]
    total: int
    confidence: float | None
    warning: str | None = None
    stalest_site_seconds: float | None = field(default=None, repr=False, compare=False)
    span: Span | None = field(default=None, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Quantile]:
        return iter(self.results)

    def __getitem__(self, index: int) -> Quantile:
        return self.results[index]


@dataclass(frozen=True, slots=True, eq=False)
class Presence:
    """False is certain. A key never inserted is True with chance `false_positive_rate`."""

    present: NDArray[np.bool_]
    false_positive_rate: float
    stalest_site_seconds: float | None = field(default=None, repr=False)
    span: Span | None = field(default=None, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.present)

    def __iter__(self) -> Iterator[bool]:
        return map(bool, self.present.tolist())

    def __getitem__(self, index: int) -> bool:
        return bool(self.present[index])

    def __bool__(self) -> bool:
        """So that `if sketch.contains(key)` means what it says."""
        if len(self) != 1:
            raise InputError("this answer is about several keys; use any(), all() or an index")
        return self[0]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Presence):
            return NotImplemented
        return list(self) == list(other) and self.false_positive_rate == other.false_positive_rate


def to_shares(q: float | Iterable[float]) -> list[float]:
    shares = list(q) if isinstance(q, Iterable) and not isinstance(q, str | bytes) else [q]
    numbers = []
    for share in shares:
        number = as_float(plain(share))
        if number is None or not 0 <= number <= 1:
            raise InputError(f"a quantile is a number from 0 to 1, not {share!r:.40}")
        numbers.append(number)
    return numbers
