"""A stream's definition: the views that each of its events is counted in.

This is the data that users write and servers store. `events.py` applies it to an event.
"""

from __future__ import annotations

import hashlib
import json
import re
from collections.abc import Iterable
from graphlib import CycleError, TopologicalSorter
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from sketchcore.conditions import Condition, merged, parse_condition
from sketchcore.core.spec import describe_problems
from sketchcore.errors import SketchError, SpecError
from sketchcore.kinds import KINDS, NUMBER_KINDS

MAX_VIEWS = 64
MAX_DERIVED = 16
MAX_CONDITIONS = 16  # in one `where`
MAX_DEFINITION_BYTES = 2**16
NO_NUMBER = ("", "-")  # how tables and logs write a number or a weight that is missing
# The most zeros that end a whole number's key, so that a short 1e999 cannot make a long key.
MOST_ZEROS = 32
_NUMBER = re.compile(r"(-?)([0-9]+)(?:\.([0-9]+))?(?:[eE]([+-]?)0*([0-9]{1,9}))?")
_LONGEST_FIELD = 256

FieldName = Annotated[str, Field(min_length=1, max_length=_LONGEST_FIELD)]
ViewName = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$")]
Value = str | bool | int | float
Values = Annotated[
    dict[FieldName, Value | Annotated[list[Value], Field(min_length=1)]],
    Field(max_length=MAX_CONDITIONS),
]
Where = Values | Annotated[list[str], Field(max_length=MAX_CONDITIONS)]
Replacement = Annotated[list[str], Field(min_length=2, max_length=2)]


class _Strict(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, extra="forbid", allow_inf_nan=False)

    def as_dict(self) -> dict[str, Any]:
        return self.model_dump(exclude_none=True, by_alias=True)


class Derived(_Strict):
    """A field that is made from another, by one operation. `shaping.py` has their meanings."""

    source: FieldName = Field(alias="from", description="A field of the event, or a derived one.")
    replace: Annotated[list[Replacement], Field(min_length=1, max_length=16)] | None = Field(
        None, description="Pairs of an RE2 pattern and what replaces its matches, taken in order."
    )
    extract: str | None = Field(None, description="An RE2 pattern. Its group is the value.")
    mask: int | str | None = Field(None, description="The bits to keep of an IP address.")
    times: int | float | None = Field(None, description="What a number is multiplied by.")


class View(_Strict):
    """One question about the events. Its labels are read from the fields of the same names."""

    field: FieldName | None = Field(
        None, description="Holds the key, or the number. Without it, the view counts events."
    )
    weight: FieldName | None = Field(None, description="Holds each event's weight.")
    where: Where | None = Field(
        None, description="Conditions such as `status>=500`, or the values that fields must have."
    )
    spec: dict[str, Any] = Field(description="Of the view's sketch.")

    @property
    def labels(self) -> list[str]:
        return list(self.spec.get("labels") or ())

    @property
    def counted_fields(self) -> list[str]:
        return [*filter(None, [self.field, self.weight]), *self.labels]

    @property
    def fields(self) -> list[str]:
        """The fields that it names, which may be derived ones."""
        return list(dict.fromkeys([*self.counted_fields, *_names(self.conditions())]))

    @property
    def takes_numbers(self) -> bool:
        return self.spec.get("kind") in NUMBER_KINDS

    def conditions(self) -> list[Condition]:
        return _conditions(self.where)


def _conditions(where: Where | None) -> list[Condition]:
    """Values become texts, since 200 and "200" are one value, as they are one key."""
    if isinstance(where, list):
        return merged(map(parse_condition, where))
    return [
        Condition(name, "=", [*map(_as_text, values if isinstance(values, list) else [values])])
        for name, values in (where or {}).items()
    ]


def _names(conditions: Iterable[Condition]) -> list[str]:
    return [each.name for each in conditions]


def canonical(conditions: Iterable[Condition]) -> list[tuple[str, str, list[str]]]:
    return sorted((each.name, each.operator, sorted(set(each.values))) for each in conditions)


def _as_text(value: Value) -> str:
    return value if isinstance(value, str) else json.dumps(value)


class StreamSpec(_Strict):
    time: FieldName | None = Field(None, description="Holds each event's time; now if absent.")
    time_format: FieldName | None = Field(
        None, description="`milliseconds`, another unit, or a strptime pattern."
    )
    timezone: FieldName | None = Field(None, description="Of times that give none, such as `UTC`.")
    derive: Annotated[dict[FieldName, Derived], Field(max_length=MAX_DERIVED)] | None = Field(
        None, description="Fields that are made from others."
    )
    where: Where | None = Field(None, description="Events that fail this count in no view.")
    views: dict[ViewName, View] = Field(min_length=1, max_length=MAX_VIEWS)

    def conditions(self) -> list[Condition]:
        """Those of the stream's own `where`."""
        return _conditions(self.where)

    def all_conditions(self) -> list[Condition]:
        of_views = (each for view in self.views.values() for each in view.conditions())
        return [*self.conditions(), *of_views]

    @property
    def fields(self) -> list[str]:
        """All the fields that are read from an event. A derived field's source stands for it."""
        names = self.view_fields
        return list(dict.fromkeys([*names, self.time] if self.time else names))

    @property
    def view_fields(self) -> list[str]:
        """An event must have one of these. A time is not enough, as shippers add one to any."""
        named = (name for view in self.views.values() for name in view.fields)
        return self.raw_fields([*named, *_names(self.conditions()), *(self.derive or ())])

    @property
    def key_fields(self) -> list[str]:
        """The fields of an event that are taken as text: keys, labels, and what is shaped."""
        views = self.views.values()
        keys = [view.field for view in views if view.field and not view.takes_numbers]
        labels = [name for view in views for name in view.labels]
        texts = [name for name, how in (self.derive or {}).items() if how.times is None]
        return self.raw_fields([*keys, *labels, *texts, *self._searched_fields()])

    @property
    def shaped_fields(self) -> list[str]:
        """The fields of an event that others are derived from, or that a pattern searches."""
        return self.raw_fields([*(self.derive or ()), *self._searched_fields()])

    def _searched_fields(self) -> list[str]:
        return _names(each for each in self.all_conditions() if each.is_pattern)

    def fields_behind(self, view: View) -> list[str]:
        """Every field that a view's rows depend on, whether it is read or derived."""
        named = [*view.fields, *_names(self.conditions())]
        return list(dict.fromkeys([*named, *self.derived_for(named), *self.raw_fields(named)]))

    def raw_fields(self, names: Iterable[str]) -> list[str]:
        """The fields of an event that these come from."""
        return list(dict.fromkeys(map(self._raw_field, names)))

    def _raw_field(self, name: str) -> str:
        return next((how.source for how in self.derived_for([name]).values()), name)

    def derived_for(self, names: Iterable[str]) -> dict[str, Derived]:
        """The derived fields that these need, each after its source.

        The order of `derive` itself means nothing, since JSON does not keep it. A field that is
        derived from its own name reads the event's, and hides it from all others.
        """
        derive = self.derive or {}
        if not (waiting := [name for name in names if name in derive]):
            return {}
        sources: dict[str, set[str]] = {}
        for name in waiting:
            if name not in sources:
                sources[name] = {derive[name].source} & (derive.keys() - {name})
                waiting += sources[name]
        return {name: derive[name] for name in TopologicalSorter(sources).static_order()}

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
        conditions = canonical(view.conditions())
        where = {field: values for field, operator, values in conditions if operator == "="}
        clock = [self.time, self.time_format, self.timezone] if view.spec.get("window") else None
        shaping = self._shaping_of(view)
        # A view that nothing shapes has the digest that it had before there was shaping.
        parts = [view.field, view.weight, where, clock, *(shaping if any(shaping) else ())]
        text = json.dumps(parts, sort_keys=True)
        return hashlib.sha256(text.encode()).hexdigest()[:16]

    def is_shaped(self, name: str) -> bool:
        """Whether a view's rows depend on more than its fields and the values that they have."""
        return any(self._shaping_of(self.views[name]))

    def _shaping_of(self, view: View) -> list[Any]:
        derived = self.derived_for(self.fields_behind(view))
        return [
            canonical(each for each in view.conditions() if each.operator != "="),
            canonical(self.conditions()),
            {field: how.as_dict() for field, how in derived.items()},
        ]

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
        stream._check_shaping()
        return stream

    def _check_shaping(self) -> None:
        for name, how in (self.derive or {}).items():
            if len(how.as_dict()) != 2:
                raise SpecError(
                    f'derive.{name}: give "from" and one of replace, extract, mask and times; '
                    "for a second step, derive another field from this one"
                )
        try:
            self.derived_for(self.derive or ())
        except CycleError as error:
            circle = " from ".join(map(repr, reversed(error.args[1])))
            raise SpecError(f"derive goes in a circle: {circle:.400}") from None
        wheres = {f"views.{name}.where": view.where for name, view in self.views.items()}
        for place, where in (wheres | {"where": self.where}).items():
            try:
                if max(map(len, _names(_conditions(where))), default=0) > _LONGEST_FIELD:
                    raise SpecError(f"a field's name has at most {_LONGEST_FIELD} characters")
            except SketchError as error:
                raise SpecError(f"{place}: {error}") from None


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
