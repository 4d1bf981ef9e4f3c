"""Space-Saving (Metwally, Agrawal and El Abbadi): a new key takes over the least counter.

The counters sum to at most the total, so the least is at most total / capacity.
"""

from typing import Any, ClassVar, Literal

from pydantic import Field

from sketchcore.core.spec import Epsilon, Promise, Size
from sketchcore.kinds.heavy.summary import CounterSummary, SummarySpec, parts_for


class SpaceSavingSpec(SummarySpec):
    """The most frequent keys, with sure bounds: lists every key above 1/capacity of the total."""

    stored: ClassVar = {"capacity": int}
    takes_over: ClassVar = True

    kind: Literal["space_saving"] = "space_saving"
    epsilon: Epsilon | None = None
    capacity: Size | None = Field(None, description="The most keys that it lists.")

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon",), ("capacity",))
        return {"capacity": self.capacity or parts_for(self.epsilon)}

    def counters(self) -> int:
        assert self.capacity
        return self.capacity

    def promise(self) -> Promise:
        epsilon = 1 / self.parts()
        text = f"lists every key above {epsilon:.3g} of the total, and no count is off by more"
        return Promise(epsilon, 1.0 if epsilon < 1 else None, text)


class SpaceSaving(CounterSummary[SpaceSavingSpec]):
    """`SpaceSaving(epsilon=0.001)`, or `SpaceSaving(capacity=1000)`."""

    kind = "space_saving"
    code = 4
    spec_type = SpaceSavingSpec
