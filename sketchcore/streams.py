"""A stream's definition: the views that each of its events is counted in."""

from __future__ import annotations

import json
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from sketchcore.errors import SpecError
from sketchcore.quantiles.ddsketch import DDSketch
from sketchcore.spec import describe_problems

MAX_VIEWS = 64
MAX_DEFINITION_BYTES = 2**16
MAX_WEIGHT = 2**53  # of an event, so that one stray number cannot fill a view's counters

FieldName = Annotated[str, Field(min_length=1, max_length=256)]
ViewName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")]
Value = str | bool | int | float


class _Part(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", allow_inf_nan=False)

    def as_dict(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)


class View(_Part):
    """One question about the events. Its labels are read from the fields of the same names."""

    field: FieldName = Field(description="Holds the key, or the number. `user.id` is nested.")
    weight: FieldName | None = Field(None, description="Holds each event's weight.")
    where: dict[FieldName, Value | Annotated[list[Value], Field(min_length=1)]] | None = Field(
        None, max_length=16, description="Only events whose fields each have one of these values."
    )
    spec: dict[str, Any] = Field(description="Of the view's sketch.")

    @property
    def labels(self) -> list[str]:
        return list(self.spec.get("labels") or ())

    @property
    def counted_fields(self) -> list[str]:
        return [self.field, *([self.weight] if self.weight else []), *self.labels]

    @property
    def takes_numbers(self) -> bool:
        return self.spec.get("kind") == DDSketch.kind

    def conditions(self) -> dict[str, tuple[str, ...]]:
        """`where` as texts, since 200 and "200" are one value, as they are one key."""
        return {
            name: tuple(map(_as_text, values if isinstance(values, list) else [values]))
            for name, values in (self.where or {}).items()
        }


def _as_text(value: Value) -> str:
    return value if isinstance(value, str) else json.dumps(value)


class StreamSpec(_Part):
    time: FieldName | None = Field(None, description="Holds each event's time; now if absent.")
    time_format: FieldName | None = Field(
        None, description="`milliseconds`, another unit, or a strptime pattern."
    )
    timezone: FieldName | None = Field(None, description="Of times that give none, such as `UTC`.")
    views: dict[ViewName, View] = Field(min_length=1, max_length=MAX_VIEWS)

    @property
    def fields(self) -> list[str]:
        """All that are read from an event."""
        views = self.views.values()
        names = [name for view in views for name in (*view.counted_fields, *(view.where or ()))]
        return list(dict.fromkeys([*names, self.time] if self.time else names))

    @classmethod
    def checked(cls, definition: object) -> Self:
        try:
            stream = cls.model_validate(definition)
        except ValidationError as error:
            raise SpecError(
                f"{describe_problems(error.errors())}. A stream is given as "
                '{"views": {"pages": {"field": "path", "spec": {"kind": "space_saving"}}}}'
            ) from None
        if stream.time is None and (stream.time_format or stream.timezone):
            raise SpecError('time_format and timezone go with "time", the field that holds it')
        if len(json.dumps(stream.as_dict())) > MAX_DEFINITION_BYTES:
            raise SpecError(f"a stream's definition has at most {MAX_DEFINITION_BYTES:,} bytes")
        return stream


def sketch_name(stream: str, view: str) -> str:
    return f"{stream}:{view}"
