"""The answers to every question, and the checks of a question's arguments.

An answer is a value, bounds around the truth, and the chance that they hold.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from fractions import Fraction
from typing import Any, NamedTuple, TypeVar, cast, overload

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.inputs import as_float, plain
from sketchcore.core.keys import Batch, decode_key, is_one_key
from sketchcore.errors import InputError

DEFAULT_K = 10
MOST_THRESHOLDS = 1000

B = TypeVar("B", bound=Batch)

_ANSWER_BYTES, _ROW_BYTES = 120, 160  # of Python's objects, with their numbers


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


@dataclass(frozen=True, slots=True)
class SetEstimate(Estimate):
    """The number of keys in a set expression.

    `stages` has the number after each part of the outermost operation, as in a funnel. `spans` has
    the time that each operand covers, in the order in which they were written.
    """

    stages: tuple[Estimate, ...] = field(default=(), repr=False)
    spans: tuple[Span | None, ...] = field(default=(), repr=False, compare=False)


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


class Ranked(NamedTuple):
    """A key of a `Top`. It is `guaranteed` if the bounds prove it above phi, or in the top k."""

    item: str | bytes  # text where the key is valid UTF-8
    estimate: int
    lower: int
    upper: int
    guaranteed: bool


@dataclass(frozen=True, slots=True)
class Top(Sequence[Ranked]):
    """The largest keys first. It is `complete` if the bounds prove that none is left out."""

    results: tuple[Ranked, ...]
    total: int
    complete: bool
    confidence: float | None
    warning: str | None = None
    stalest_site_seconds: float | None = field(default=None, repr=False, compare=False)
    span: Span | None = field(default=None, repr=False, compare=False)

    def __len__(self) -> int:
        return len(self.results)

    @overload
    def __getitem__(self, index: int) -> Ranked: ...
    @overload
    def __getitem__(self, index: slice) -> tuple[Ranked, ...]: ...
    def __getitem__(self, index: int | slice) -> Ranked | tuple[Ranked, ...]:
        return self.results[index]


@dataclass(frozen=True, slots=True)
class TopChanges(Top):
    """The keys that changed most, with signed changes. `total` is the change of the total.

    No other key rose or fell by more than `unlisted`, which is None if nothing bounds that.
    """

    unlisted: int | None = None


class Listing(NamedTuple):
    """All the keys that a sketch can name."""

    keys: list[bytes]
    unlisted: int | None  # bounds the size of any other key's count; None if nothing does
    confidence: float | None = 1.0  # of that bound


class Recovered(NamedTuple):
    item: str | bytes
    count: int  # type: ignore[assignment]


@dataclass(frozen=True, slots=True)
class Recovery:
    """Keys with their exact net counts. It is `complete` if no other key has a count."""

    complete: bool
    results: tuple[Recovered, ...]
    stalest_site_seconds: float | None = field(default=None, repr=False, compare=False)
    span: Span | None = field(default=None, repr=False, compare=False)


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
    """Whether each key may have been inserted.

    False is certain. A key that was never inserted is True with the chance `false_positive_rate`.
    """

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
    """Whether each key was new.

    True is certain. A new key is False with a chance of at most `false_positive_rate`.
    """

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


A = TypeVar("A", Estimate, Estimates, Top, Quantiles, Ranks)


def with_warning(answer: A, text: str) -> A:
    return replace(answer, warning=f"{answer.warning}; {text}" if answer.warning else text)


def both_hold(first: float | None, second: float | None) -> float | None:
    """The confidence that two bounds hold together."""
    if first is None or second is None or first + second <= 1:
        return None
    return first + second - 1


def check_top_arguments(k: int | None, phi: float | None) -> None:
    if k is not None and (isinstance(k, bool) or not hasattr(k, "__index__") or k < 1):
        raise InputError(f"k is a whole number of at least 1, not {k!r}")
    if phi is not None and not (isinstance(phi, int | float) and 0 <= phi < 1):
        raise InputError(f"phi is a fraction of the total, at least 0 and under 1, not {phi!r}")


def threshold_of(phi: float, total: int) -> int:
    """The largest count that is not above phi of the total, reading 0.1 as one tenth."""
    return int(Fraction(str(phi)) * total)


def answer_bytes(answer: object) -> int:
    """About the memory that an answer takes."""
    if isinstance(answer, Top | Recovery):
        return _ANSWER_BYTES + sum([_ROW_BYTES + len(row.item) for row in answer.results])
    if isinstance(answer, Quantiles | Ranks):
        return _ANSWER_BYTES + _ROW_BYTES * len(answer)
    if isinstance(answer, Estimates):
        return 5 * _ANSWER_BYTES + 3 * answer.estimate.nbytes
    return 2 * _ANSWER_BYTES + (len(answer) if isinstance(answer, Presence) else 0)


class _Candidate(NamedTuple):
    key: bytes
    estimate: int
    lower: int
    upper: int


def rank(
    keys: Sequence[bytes],
    found: Estimates,
    *,
    total: int,
    unlisted: int | None,
    k: int | None,
    phi: float | None,
    advice: str,
) -> Top:
    """Choose and order the top among the keys that a sketch lists.

    `unlisted` bounds the count of every other key; None if nothing does. `advice` says how to
    get a complete answer, for the warning where this one may not be.
    """
    columns = (found.estimate.tolist(), found.lower.tolist(), found.upper.tolist())
    threshold = 0 if phi is None else threshold_of(phi, total)
    rows = [row for row in map(_Candidate, keys, *columns) if row.upper > threshold]
    rows.sort(key=lambda row: (-row.estimate, row.key))
    count = k or (DEFAULT_K if phi is None else len(rows))
    rows, left_out = rows[:count], rows[count:]

    bounded = found.confidence is not None and unlisted is not None
    # The most that any key outside the answer can have.
    rival = max([unlisted or 0, *(row.upper for row in left_out)])
    if phi is None:
        proven = [bounded and row.lower >= max(rival, 1) for row in rows]
    else:
        proven = [found.confidence is not None and row.lower > threshold for row in rows]
    full = len(rows) == count and (k is not None or phi is None)
    beats_rivals = full and all(row.lower >= rival for row in rows)
    complete = bounded and (rival <= threshold or beats_rivals)

    warning = found.warning
    if warning is None and phi is not None and not complete and not left_out:
        warning = f"a key above phi of the total may be missing; {advice}"
    results = tuple(
        Ranked(decode_key(key), estimate, lower, upper, guaranteed)
        for (key, estimate, lower, upper), guaranteed in zip(rows, proven, strict=True)
    )
    return Top(results, total, complete, found.confidence, warning)


def unweighted(batch: B) -> B:
    """Refuse weights, which an insert that says which keys were new cannot take."""
    if batch.weights is not None:
        raise InputError("an insert that says which keys are new takes no weights")
    return batch


def one_key(key: Any) -> Batch:
    """The batch for the left side of the operator `in`."""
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


class NearestRank(float):
    """A quantile that is the ceil(q * n)th of n values, as Prometheus takes it.

    A plain number is the value after floor(q * (n - 1)) others, which may be the one before.
    """


def to_shares(q: float | Iterable[float]) -> list[float]:
    shares = list(q) if isinstance(q, Iterable) and not isinstance(q, str | bytes) else [q]
    numbers = []
    for share in shares:
        number = as_float(plain(share))
        if number is None or not 0 <= number <= 1:
            raise InputError(f"a quantile is a number from 0 to 1, not {share!r:.40}")
        numbers.append(share if isinstance(share, NearestRank) else number)
    return numbers
