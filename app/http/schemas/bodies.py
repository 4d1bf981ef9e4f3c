"""The JSON that requests carry."""

from typing import Annotated, Any, Literal

from pydantic import Field, SkipValidation

from app.service.parameters import Closed
from app.service.sketches.operands import NamedOperand
from app.settings import Name
from sketchcore.kernels.arrays import MAX_COUNT

Weight = Annotated[int, Field(ge=-MAX_COUNT, le=MAX_COUNT, strict=True)]
Base64 = Annotated[str, Field(json_schema_extra={"format": "byte"})]


class WithLabels(Closed):
    labels: dict[str, str | int | list[str | int]] | None = Field(
        None, description="For each label, a list with a value for each key, or one for all."
    )
    labels_base64: dict[str, Base64 | list[Base64]] | None = Field(
        None, description="The same, for values that are not UTF-8."
    )


class TextKeys(WithLabels):
    items: list[str | int]
    weights: list[Weight] | None = Field(None, description="One for each key; 1 by default.")


class Base64Keys(WithLabels):
    items_base64: list[Base64]
    weights: list[Weight] | None = None


class Numbers(WithLabels):
    values: list[float]
    weights: list[Weight] | None = None


class BatchWrite(WithLabels):
    """Give one of `items`, `items_base64` and `values`."""

    name: Name
    items: list[str | int] | None = None
    items_base64: list[Base64] | None = None
    values: list[float] | None = None
    weights: list[Weight] | None = Field(None, description="One for each key; 1 by default.")
    at: float | str | None = Field(None, description="For a window: Unix seconds or RFC 3339.")
    delete: bool = Field(False, description="Undo the insert of these keys.")
    create: dict[str, Any] | None = Field(None, description="A spec, used if the name is missing.")


class BatchWrites(Closed):
    writes: list[BatchWrite]
    create: dict[str, Any] | None = Field(None, description="For each write that gives none.")


class Source(Closed):
    name: Name
    weight: Weight = 1


class MergeSources(Closed):
    sources: list[Source] = Field(min_length=1, max_length=1000)


class Operand(NamedOperand):
    name: Name


class SetExpression(Closed):
    """Give one of the three. A difference is its first part, less all the others."""

    union: "list[Name | Operand | SetExpression] | None" = None
    intersection: "list[Name | Operand | SetExpression] | None" = None
    difference: "list[Name | Operand | SetExpression] | None" = None


class Comparison(Closed):
    left: SkipValidation[Name | Operand]  # `Operand.read` words its errors better.
    right: SkipValidation[Name | Operand]
    measure: Literal["inner_product", "union", "intersection", "difference", "jaccard"]
