"""What the shapes share."""

from typing import Annotated, Any

from pydantic import BaseModel, ConfigDict, Field

from sketchcore.kernels.arrays import MAX_COUNT

Weight = Annotated[int, Field(ge=-MAX_COUNT, le=MAX_COUNT, strict=True)]
Version = Annotated[int, Field(ge=0, le=MAX_COUNT)]
Number = int | float
Base64 = Annotated[str, Field(json_schema_extra={"format": "byte"})]
ResolvedSpec = Annotated[
    dict[str, Any], Field(description="The resolved spec. It can be sent unchanged to any server.")
]


class Closed(BaseModel):
    """A misspelt field is refused, not ignored."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)
