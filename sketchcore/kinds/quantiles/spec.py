"""The fields of a ddsketch."""

from __future__ import annotations

from typing import Annotated, Any, ClassVar, Literal

from pydantic import Field

from sketchcore.core.spec import Promise, Spec
from sketchcore.errors import SpecError
from sketchcore.kinds.quantiles.scale import Scale

RelativeError = Annotated[float, Field(ge=1e-6, lt=1)]
Magnitude = Annotated[float, Field(ge=1e-300, le=1e300)]


class DDSketchSpec(Spec):
    """The median and other quantiles of numbers, each within epsilon of its true value."""

    stored: ClassVar[dict[str, Any]] = {
        "epsilon": float,
        "min_value": float,
        "max_value": float,
        "extremes": (False, True),
    }

    kind: Literal["ddsketch"] = "ddsketch"
    epsilon: Annotated[RelativeError, Field(description="The relative error.")] | None = None
    relative_error: (
        Annotated[RelativeError, Field(description="Another name for epsilon.")] | None
    ) = None
    min_value: (
        Annotated[Magnitude, Field(description="The least magnitude kept within epsilon.")] | None
    ) = None
    max_value: (
        Annotated[Magnitude, Field(description="The most magnitude kept within epsilon.")] | None
    ) = None
    extremes: (
        Annotated[bool, Field(description="Keep the exact least and greatest value.")] | None
    ) = None

    def dimensions(self) -> dict[str, Any]:
        if self.epsilon and self.relative_error:
            raise SpecError("give epsilon or relative_error, not both")
        least, most = self.min_value or 1e-20, self.max_value or 1e20
        if least > most:
            raise SpecError(f"min_value ({least:g}) is above max_value ({most:g})")
        epsilon = self.epsilon or self.relative_error or 0.01
        extremes = self.extremes or None  # false is the same spec as absent
        return {"epsilon": epsilon, "min_value": least, "max_value": most, "extremes": extremes}

    def scale(self) -> Scale:
        assert self.epsilon and self.min_value and self.max_value
        return Scale.covering(self.epsilon, self.min_value, self.max_value)

    def memory_bytes(self) -> int:
        return 8 * (2 * self.scale().side + 1)

    def promise(self) -> Promise:
        assert self.epsilon
        text = (
            f"a quantile is off by at most {self.epsilon:.3g} of its value, for zero and for "
            f"magnitudes from {self.min_value:g} to {self.max_value:g}"
        )
        return Promise(self.epsilon, 1.0, text)

    def questions(self) -> tuple[str, ...]:
        return ("quantiles", "total", "sum", "mean", "rank")

    def merges_exactly(self) -> bool:
        """Extremes remember what was deleted or subtracted, which the net stream does not."""
        return not self.extremes
