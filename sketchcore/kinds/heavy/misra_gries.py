"""Misra-Gries: a key that finds no room is decremented together with every counter.

Each decrement takes capacity + 1 from the total, so there are at most total / (capacity + 1).
"""

from typing import Any, ClassVar, Literal

from pydantic import Field

from sketchcore.core.spec import Epsilon, Promise, Size
from sketchcore.kinds.heavy.summary import CounterSummary, SummarySpec, parts_for


class MisraGriesSpec(SummarySpec):
    """The most frequent keys: never over, and under by at most 1/(capacity + 1) of the total."""

    stored: ClassVar = {"capacity": int}

    kind: Literal["misra_gries"] = "misra_gries"
    epsilon: Epsilon | None = None
    capacity: Size | None = Field(None, description="The most keys that it lists.")

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon",), ("capacity",))
        return {"capacity": self.capacity or parts_for(self.epsilon) - 1}

    def counters(self) -> int:
        assert self.capacity
        return self.capacity

    def promise(self) -> Promise:
        epsilon = 1 / self.parts()
        text = f"a count is never over, and under by at most {epsilon:.3g} of the total"
        return Promise(epsilon, 1.0, text)


class MisraGries(CounterSummary[MisraGriesSpec]):
    """`MisraGries(epsilon=0.001)`, or `MisraGries(capacity=999)`."""

    kind = "misra_gries"
    code = 5
    spec_type = MisraGriesSpec
