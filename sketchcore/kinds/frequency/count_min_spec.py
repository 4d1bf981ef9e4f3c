"""The spec of a Count-Min sketch."""

from __future__ import annotations

import math
from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from sketchcore.core.spec import Delta, Depth, Epsilon, Promise, Size, Spec
from sketchcore.kinds.frequency.tracking import BYTES_PER_SLOT, Track


class CountMinSpec(Spec):
    """How often each key was seen: never under, and over by at most epsilon times the total."""

    stored: ClassVar = {"width": int, "depth": int, "track": int}
    estimators: ClassVar = ("min", "debiased")

    kind: Literal["count_min"] = "count_min"
    epsilon: Epsilon | None = None
    delta: Delta | None = None
    width: Annotated[Size, Field(description="Counters in a row.")] | None = None
    depth: Annotated[Depth, Field(description="Rows, of which the least answers.")] | None = None
    track: Track | None = None

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon", "delta"), ("width", "depth"))
        return {
            "width": self.width or math.ceil(math.e / (self.epsilon or 0.001)),
            "depth": self.depth or max(1, math.ceil(-math.log(self.delta or 0.01))),
            "track": self.track,
        }

    def memory_bytes(self) -> int:
        assert self.width and self.depth
        return 8 * self.width * self.depth + BYTES_PER_SLOT * (self.track or 0)

    def promise(self) -> Promise:
        assert self.width and self.depth
        epsilon = math.e / self.width
        text = f"a count is never under, and over by at most {epsilon:.3g} of the total"
        # A deep table's confidence must not round to 1, which would claim certainty.
        confidence = min(-math.expm1(-self.depth), math.nextafter(1, 0))
        return Promise(epsilon, confidence if epsilon < 1 else None, text)

    def work_per_key(self) -> int:
        return (self.depth or 1) * (2 if self.track else 1)

    def merges_exactly(self) -> bool:
        return self.track is None

    def questions(self) -> tuple[str, ...]:
        return ("query", "total", *(["top"] if self.track else []), "inner_product")
