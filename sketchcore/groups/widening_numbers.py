"""Bounds on `sum`, `mean` and `rank` beside an overflow group, whose terms widening.py explains."""

from __future__ import annotations

from dataclasses import replace
from fractions import Fraction

from sketchcore.core.answers import Estimate, Rank, Ranks
from sketchcore.core.base import AnySketch
from sketchcore.kinds.quantiles.numbers import LARGEST, rounded

_SHARE_ROUNDING = 2**-49


def _ends(overflow: AnySketch, down: int) -> tuple[float, float] | None:
    """Of the values that overflowed. After a delete, one may have cancelled without a trace."""
    ends = overflow.quantiles([0, 1])
    least, most = ends[0].lower, ends[1].upper
    return None if down or not ends.confidence or least is None or most is None else (least, most)


def wider_sum(known: Estimate, overflow: AnySketch, up: int, down: int) -> Estimate:
    if (ends := _ends(overflow, down)) is None:
        return replace(known, lower=-LARGEST, upper=LARGEST)
    loss, gain = up * Fraction(min(ends[0], 0)), up * Fraction(max(ends[1], 0))
    if not loss and (whole := overflow.sum().upper) < LARGEST:
        gain = min(gain, Fraction(whole))
    return replace(
        known,
        lower=rounded(Fraction(known.lower) + loss, -LARGEST),
        upper=rounded(Fraction(known.upper) + gain, LARGEST),
    )


def wider_mean(known: Estimate, count: int, overflow: AnySketch, up: int, down: int) -> Estimate:
    """It moves furthest if all that overflowed belongs here, and lies at one end."""
    if (ends := _ends(overflow, down)) is None or known.confidence is None:
        return replace(known, lower=-LARGEST, upper=LARGEST)
    if not count:
        return replace(known, lower=ends[0], upper=ends[1])
    lower, upper = (
        (count * Fraction(bound) + up * Fraction(end)) / (count + up)
        for bound, end in zip((known.lower, known.upper), ends, strict=True)
    )
    return replace(
        known,
        lower=min(known.lower, rounded(lower, -LARGEST)),
        upper=max(known.upper, rounded(upper, LARGEST)),
    )


def wider_ranks(known: Ranks, up: int, down: int) -> Ranks:
    """What is gained may all lie on one side of the value, and what is lost on the other."""

    def least(share: float) -> float:
        return max((share * known.total - down) / (known.total + up) - _SHARE_ROUNDING, 0.0)

    def wider(row: Rank) -> Rank:
        if row.lower is None or row.upper is None or known.confidence is None:
            return row._replace(lower=0.0, upper=1.0)
        return row._replace(lower=least(row.lower), upper=1 - least(1 - row.upper))

    return replace(known, results=tuple(map(wider, known)))
