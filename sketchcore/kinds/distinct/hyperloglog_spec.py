"""The spec of a HyperLogLog, and which specs can exchange with Apache DataSketches."""

from __future__ import annotations

from typing import Any, ClassVar, Literal

from pydantic import Field

from sketchcore.core.spec import ConfidenceSpec, Promise
from sketchcore.datasketches.hll import HLL_SEED
from sketchcore.errors import IncompatibleError, SpecError
from sketchcore.kinds.distinct.cardinality import bound_factors
from sketchcore.kinds.distinct.sample import sample_bytes

_PRECISIONS = range(4, 22)
_DEFAULT_PRECISION = 14


def most_coupons(precision: int) -> int:
    """About as many as encode to the size of well-filled registers."""
    return max(1 << precision - 3, 16)


def _epsilon_of(precision: int, delta: float) -> float:
    low, high = bound_factors(1 << precision, delta / 2)
    return max(1 / low - 1, 1 - 1 / high)


class HyperLogLogSpec(ConfidenceSpec):
    """How many different keys were seen, in the fewest bytes."""

    stored: ClassVar = {"precision": int, "confidence": float, "hash": ("datasketches",)}

    kind: Literal["hyperloglog"] = "hyperloglog"
    precision: int | None = Field(
        None, ge=_PRECISIONS[0], le=_PRECISIONS[-1], description="There are 2^precision registers."
    )
    hash: Literal["datasketches"] | None = Field(
        None, description="`datasketches`: hash keys as its HLL does, to exchange sketches with it."
    )

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon", "delta"), ("precision",))
        precision, delta = self.precision or _DEFAULT_PRECISION, self.chosen_delta()
        if self.epsilon:
            enough = [each for each in _PRECISIONS if _epsilon_of(each, delta) <= self.epsilon]
            if not enough:
                raise SpecError(
                    f"epsilon {self.epsilon} needs a precision above {_PRECISIONS[-1]}; "
                    "ask for less accuracy, or use kmv"
                )
            precision = enough[0]
        return {"precision": precision, "confidence": self.chosen_confidence(), "hash": self.hash}

    def memory_bytes(self) -> int:
        assert self.precision
        return sample_bytes(most_coupons(self.precision))  # the registers take less

    def promise(self) -> Promise:
        assert self.precision
        epsilon = _epsilon_of(self.precision, self.chosen_delta())
        text = f"the number of keys is within {epsilon:.3g} of itself"
        return Promise(epsilon, self.confidence if epsilon < 1 else None, text)

    def questions(self) -> tuple[str, ...]:
        return ("distinct", "union")

    def require_exchangeable(self) -> None:
        """Under any other hash, a key that both sides saw would count twice."""
        for field, needed in (("hash", "datasketches"), ("seed", HLL_SEED)):
            if getattr(self, field) != needed:
                raise IncompatibleError(
                    f"this hyperloglog does not have the {field} of DataSketches' HLL; create one "
                    f'with "hash": "datasketches" and the default seed, {HLL_SEED}',
                    field,
                )
