"""Answers that name keys: the top keys, and the keys that a sparse stream holds."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from fractions import Fraction
from typing import NamedTuple, overload

from sketchcore.core.estimate import Estimates, Span
from sketchcore.core.keys import decode_key
from sketchcore.errors import InputError

DEFAULT_K = 10


class Ranked(NamedTuple):
    """`guaranteed`: the bounds prove it above phi, or without phi, in the top k."""

    item: str | bytes  # text where the key is valid UTF-8
    estimate: int
    lower: int
    upper: int
    guaranteed: bool


@dataclass(frozen=True, slots=True)
class Top(Sequence[Ranked]):
    """Largest first. `complete`: the bounds prove that no key that was asked for is left out."""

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


class Recovered(NamedTuple):
    item: str | bytes
    count: int  # type: ignore[assignment]


@dataclass(frozen=True, slots=True)
class Recovery:
    """Keys with their exact net counts. `complete`: they are all the keys with a count."""

    complete: bool
    results: tuple[Recovered, ...]
    stalest_site_seconds: float | None = field(default=None, repr=False, compare=False)
    span: Span | None = field(default=None, repr=False, compare=False)


def check_top_arguments(k: int | None, phi: float | None) -> None:
    if k is not None and (isinstance(k, bool) or not hasattr(k, "__index__") or k < 1):
        raise InputError(f"k is a whole number of at least 1, not {k!r}")
    if phi is not None and not (isinstance(phi, int | float) and 0 <= phi < 1):
        raise InputError(f"phi is a share of the total, at least 0 and under 1, not {phi!r}")


def threshold_of(phi: float, total: int) -> int:
    """The largest count that is not above phi of the total, reading 0.1 as one tenth."""
    return int(Fraction(str(phi)) * total)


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
    rows = sorted(zip(keys, *columns, strict=True), key=lambda row: (-row[1], row[0]))
    threshold = 0 if phi is None else threshold_of(phi, total)
    rows = [row for row in rows if row[3] > threshold]
    count = k or (DEFAULT_K if phi is None else len(rows))
    rows, left_out = rows[:count], rows[count:]

    bounded = found.confidence is not None and unlisted is not None
    rival = max([unlisted or 0, *(upper for *_, upper in left_out)])
    if phi is None:
        proven = [bounded and lower >= max(rival, 1) for _, _, lower, _ in rows]
    else:
        proven = [found.confidence is not None and lower > threshold for _, _, lower, _ in rows]
    full = len(rows) == count and (k is not None or phi is None)
    complete = bounded and (rival <= threshold or (full and all(row[2] >= rival for row in rows)))

    warning = found.warning
    if warning is None and phi is not None and not complete and not left_out:
        warning = f"a key above phi of the total may be missing; {advice}"
    results = tuple(
        Ranked(decode_key(key), estimate, lower, upper, guaranteed)
        for (key, estimate, lower, upper), guaranteed in zip(rows, proven, strict=True)
    )
    return Top(results, total, complete, found.confidence, warning)
