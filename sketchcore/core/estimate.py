"""Answers: a value, bounds around the truth, and the chance that they hold."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import NDArray


class Span(NamedTuple):
    """From `start` up to `end`, in Unix seconds. Both lie on the edges of buckets."""

    start: int
    end: int


@dataclass(frozen=True, slots=True)
class Estimate:
    """`lower <= truth <= upper` holds with chance `confidence`.

    Where the sketch can see that its guarantee is void, `confidence` is None and `warning` says
    why. Counts are exact Python integers. In an answer from a server with sites,
    `stalest_site_seconds` is how long ago the stalest of them was heard from. From a server's
    window, `span` is the time that the answer covers. The `mean` of no values has None for its
    estimate and bounds.
    """

    estimate: int | float
    lower: int | float
    upper: int | float
    confidence: float | None
    warning: str | None = None
    stalest_site_seconds: float | None = field(default=None, repr=False, compare=False)
    span: Span | None = field(default=None, repr=False, compare=False)

    @classmethod
    def exact(cls, value: int | float) -> Estimate:
        return cls(value, value, value, 1.0)


@dataclass(frozen=True, slots=True, eq=False)
class Estimates(Sequence[Estimate]):
    """The answers for a batch of keys, as arrays, or as a sequence of `Estimate`.

    `confidence` holds for each key by itself, not for all of them at once.
    """

    estimate: NDArray[Any]
    lower: NDArray[Any]
    upper: NDArray[Any]
    confidence: float | None
    warning: str | None = None
    stalest_site_seconds: float | None = field(default=None, repr=False, compare=False)
    span: Span | None = field(default=None, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.estimate)

    @overload
    def __getitem__(self, index: int) -> Estimate: ...
    @overload
    def __getitem__(self, index: slice) -> Estimates: ...
    def __getitem__(self, index: int | slice) -> Estimate | Estimates:
        columns = (self.estimate, self.lower, self.upper)
        shared = (self.confidence, self.warning, self.stalest_site_seconds, self.span)
        if isinstance(index, slice):
            estimate, lower, upper = (column[index] for column in columns)
            return Estimates(estimate, lower, upper, *shared)
        value, low, high = self.estimate.item(index), self.lower.item(index), self.upper.item(index)
        return Estimate(value, low, high, *shared)

    def __iter__(self) -> Iterator[Estimate]:
        rows = zip(self.estimate.tolist(), self.lower.tolist(), self.upper.tolist(), strict=True)
        shared = (self.confidence, self.warning, self.stalest_site_seconds, self.span)
        for estimate, lower, upper in rows:
            yield Estimate(estimate, lower, upper, *shared)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Estimates):
            return NotImplemented
        return (
            (self.confidence, self.warning) == (other.confidence, other.warning)
            and np.array_equal(self.estimate, other.estimate)
            and np.array_equal(self.lower, other.lower)
            and np.array_equal(self.upper, other.upper)
        )
