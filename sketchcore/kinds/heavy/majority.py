"""The majority vote of Boyer and Moore: Misra-Gries with one counter."""

from dataclasses import replace
from typing import Any, ClassVar, Literal

from sketchcore.core.answers import Top
from sketchcore.core.spec import Promise
from sketchcore.kernels.arrays import Int64s
from sketchcore.kinds.heavy.summary import CounterSummary, SummarySpec


class MajoritySpec(SummarySpec):
    """The one key that may make up more than half of the total."""

    stored: ClassVar = {}

    kind: Literal["majority"] = "majority"

    def dimensions(self) -> dict[str, Any]:
        return {}

    def counters(self) -> int:
        return 1

    def promise(self) -> Promise:
        return Promise(0.5, 1.0, "a key with more than half of the total is the candidate")


class Majority(CounterSummary[MajoritySpec]):
    """`Majority()`. Its `top()` is `top(phi=0.5)`: the candidate, unless that is ruled out."""

    kind = "majority"
    code = 6
    spec_type = MajoritySpec

    def _rank(
        self,
        entries: Int64s,
        lower: Int64s,
        upper: Int64s,
        unlisted: int,
        k: int | None,
        phi: float | None,
    ) -> Top:
        if k is None and phi is None:
            phi = 0.5
        top = super()._rank(entries, lower, upper, unlisted, k, phi)
        if phi is not None:
            return top
        # Being the largest key is not enough.
        rows = tuple(row._replace(guaranteed=2 * row.lower > top.total) for row in top)
        return replace(top, results=rows)
