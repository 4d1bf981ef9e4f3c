"""The answers to `quantiles`, `rank` and `contains`."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.estimate import Span
from sketchcore.core.keys import Batch, is_one_key
from sketchcore.core.scalars import as_float, plain
from sketchcore.errors import InputError

MOST_THRESHOLDS = 1000

B = TypeVar("B", bound=Batch)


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


class Rank(NamedTuple):
    """The share of the values that are at or under `value`. It is None while there are none."""

    value: float
    estimate: float | None
    lower: float | None
    upper: float | None


@dataclass(frozen=True, slots=True)
class Ranks:
    results: tuple[Rank, ...]
    total: int
    confidence: float | None
    warning: str | None = None
    stalest_site_seconds: float | None = field(default=None, repr=False, compare=False)
    span: Span | None = field(default=None, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.results)

    def __iter__(self) -> Iterator[Rank]:
        return iter(self.results)

    def __getitem__(self, index: int) -> Rank:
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


@dataclass(frozen=True, slots=True, eq=False)
class Novelty:
    """True is certain. A new key is False with a chance of at most `false_positive_rate`."""

    new: NDArray[np.bool_]
    false_positive_rate: float

    def __len__(self) -> int:
        return len(self.new)

    def __iter__(self) -> Iterator[bool]:
        return map(bool, self.new.tolist())

    def __getitem__(self, index: int) -> bool:
        return bool(self.new[index])

    def __bool__(self) -> bool:
        """So that `if sketch.insert_new(key)` means what it says."""
        if len(self.new) != 1:
            raise InputError("this answer is about several keys; use any(), all() or an index")
        return self[0]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Novelty):
            return NotImplemented
        return list(self) == list(other) and self.false_positive_rate == other.false_positive_rate


def unweighted(batch: B) -> B:
    """For an insert that says which keys were new."""
    if batch.weights is not None:
        raise InputError("an insert that says which keys are new takes no weights")
    return batch


def one_key(key: Any) -> Batch:
    """For the operator `in`."""
    if not is_one_key(key):
        raise InputError("`in` asks about one key; for several, call contains")
    return Batch.of(key)


def to_thresholds(value: float | Iterable[float]) -> list[float]:
    is_many = isinstance(value, Iterable) and not isinstance(value, str | bytes)
    numbers = []
    for each in cast(Iterable[float], value) if is_many else [value]:
        number = as_float(plain(each))
        if number is None or not math.isfinite(number):
            raise InputError(f"a rank is of a finite number, not {each!r:.40}")
        numbers.append(number)
    if not 1 <= len(numbers) <= MOST_THRESHOLDS:
        raise InputError(f"rank takes 1 to {MOST_THRESHOLDS:,} values, not {len(numbers):,}")
    return numbers


def to_shares(q: float | Iterable[float]) -> list[float]:
    shares = list(q) if isinstance(q, Iterable) and not isinstance(q, str | bytes) else [q]
    numbers = []
    for share in shares:
        number = as_float(plain(share))
        if number is None or not 0 <= number <= 1:
            raise InputError(f"a quantile is a number from 0 to 1, not {share!r:.40}")
        numbers.append(number)
    return numbers
