"""A stream's definition: the views that each of its events is counted in.

This is the data that users write and servers store. `events.py` applies it to an event.
"""

from __future__ import annotations

import hashlib
import json
import re
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from sketchcore.core.spec import describe_problems
from sketchcore.errors import SpecError
from sketchcore.kinds import KINDS, NUMBER_KINDS

MAX_VIEWS = 64
MAX_DEFINITION_BYTES = 2**16
NO_NUMBER = ("", "-")  # how tables and logs write a number or a weight that is missing
# The most zeros that end a whole number's key, so that a short 1e999 cannot make a long key.
MOST_ZEROS = 32
_NUMBER = re.compile(r"(-?)([0-9]+)(?:\.([0-9]+))?(?:[eE]([+-]?)0*([0-9]{1,9}))?")

FieldName = Annotated[str, Field(min_length=1, max_length=256)]
ViewName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")]
Value = str | bool | int | float


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", allow_inf_nan=False)

    def as_dict(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True)


class View(_Strict):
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
    def fields(self) -> list[str]:
        return list(dict.fromkeys([*self.counted_fields, *(self.where or ())]))

    @property
    def takes_numbers(self) -> bool:
        return self.spec.get("kind") in NUMBER_KINDS

    def conditions(self) -> dict[str, tuple[str, ...]]:
        """`where` as texts, since 200 and "200" are one value, as they are one key."""
        return {
            name: tuple(map(_as_text, values if isinstance(values, list) else [values]))
            for name, values in (self.where or {}).items()
        }


def _as_text(value: Value) -> str:
    return value if isinstance(value, str) else json.dumps(value)


class StreamSpec(_Strict):
    time: FieldName | None = Field(None, description="Holds each event's time; now if absent.")
    time_format: FieldName | None = Field(
        None, description="`milliseconds`, another unit, or a strptime pattern."
    )
    timezone: FieldName | None = Field(None, description="Of times that give none, such as `UTC`.")
    views: dict[ViewName, View] = Field(min_length=1, max_length=MAX_VIEWS)

    @property
    def fields(self) -> list[str]:
        """All the fields that are read from an event."""
        names = self.view_fields
        return list(dict.fromkeys([*names, self.time] if self.time else names))

    @property
    def view_fields(self) -> list[str]:
        """An event must have one of these. A time is not enough, as shippers add one to any."""
        return list(dict.fromkeys(name for view in self.views.values() for name in view.fields))

    @property
    def key_fields(self) -> list[str]:
        """The fields that are counted as text, which are those of keys and labels."""
        views = self.views.values()
        keys = [view.field for view in views if not view.takes_numbers]
        return list(dict.fromkeys([*keys, *(name for view in views for name in view.labels)]))

    def why_no_deletes(self, name: str) -> str | None:
        """Why the view takes no negative weight, if it does not."""
        spec = self.views[name].spec
        if not KINDS[spec["kind"]].linear:
            return f"the view {name!r} is a {spec['kind']}"
        # Without a time, a delete falls in a later bucket than its insert, and outlasts it.
        if spec.get("window") and not self.time:
            return f'the view {name!r} has a window, where a delete needs the stream\'s "time"'
        return None

    def meaning_of(self, name: str) -> str:
        """A digest of how a view makes rows of events, which its sketch's spec does not show.

        A buffer sends it with its sketches, so that counts for a view that has changed since are
        left out. A buffer of another release must work out the same digest.
        """
        view = self.views[name]
        where = {field: sorted(set(values)) for field, values in view.conditions().items()}
        clock = [self.time, self.time_format, self.timezone] if view.spec.get("window") else None
        text = json.dumps([view.field, view.weight, where, clock], sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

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


def number_text(written: str) -> str:
    """A number as a key or label: one spelling for each value, with none of its digits lost.

    42.0 and 4.2e1 are `42`, 1.50 is `1.5`, and 0.0000001 is `1e-7`.
    """
    is_plain = "e" not in written and "E" not in written and "0.000000" not in written
    if is_plain and written[-1] != "0":
        return written
    if written.isdigit() and written[0] != "0" and len(written) <= MOST_ZEROS:
        return written
    if not (found := _NUMBER.fullmatch(written)):  # Its exponent has over nine digits.
        return written
    sign, whole, fraction, exponent_sign, exponent = found.groups("")
    digits = (whole + fraction).lstrip("0")
    # The value is 0.DIGITS times ten to the power of `point`.
    point = len(digits) - len(fraction) + int(exponent_sign + (exponent or "0"))
    if not (digits := digits.rstrip("0")):
        return "0"
    if point < -5 or point > len(digits) + MOST_ZEROS:
        return f"{sign}{digits[0]}{'.' * (len(digits) > 1)}{digits[1:]}e{point - 1:+}"
    if point >= len(digits):
        return sign + digits.ljust(point, "0")
    if point > 0:
        return f"{sign}{digits[:point]}.{digits[point:]}"
    return f"{sign}0.{'0' * -point}{digits}"
