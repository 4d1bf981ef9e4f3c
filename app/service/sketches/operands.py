"""Operands as a caller names them, and the replies to a comparison and to a set expression."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple, Self

from pydantic import (
    Base64Bytes,
    BaseModel,
    ConfigDict,
    Field,
    StrictFloat,
    StrictInt,
    ValidationError,
)

from app.service.sketches import answers
from app.service.sketches.answers import Answer
from app.service.sketches.subset import Subset, covered
from sketchcore import IncompatibleError, InputError, SketchError, SpanSelection
from sketchcore.core.base import AnySketch
from sketchcore.core.memory import briefly, hold
from sketchcore.core.spec import describe_problems
from sketchcore.core.work import stoppable
from sketchcore.groups.widening import FULL
from sketchcore.windows.operands import Expression, Operand

_Value = str | StrictInt
_Time = StrictFloat | str | None
_FORMS = {
    "where": 'a list of conditions, as ["status>=500"], or has values, as {"page": ["/a"]}',
    "from": "Unix seconds or RFC 3339",
    "to": "Unix seconds or RFC 3339",
}


class NamedOperand(BaseModel):
    """Some groups of a sketch, in some span."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)

    name: str
    where: list[str] | dict[str, _Value | list[_Value]] | None = Field(
        None, description='Conditions, as `["status>=500"]`, or values, as `{"page": ["/a"]}`.'
    )
    where_base64: list[Base64Bytes] = Field([], description="More conditions, if not UTF-8.")
    last: float | None = Field(None, gt=0, strict=True, description="The last so many seconds.")
    start: _Time = Field(None, alias="from", description="Unix seconds or RFC 3339.")
    end: _Time = Field(None, alias="to", description="Unix seconds or RFC 3339.")

    @classmethod
    def read(cls, given: object) -> Self:
        if not isinstance(given, str | dict):
            raise InputError(f"an operand is a name, or an object with one, not {given!r:.40}")
        try:
            return cls.model_validate({"name": given} if isinstance(given, str) else given)
        except ValidationError as error:
            # For a field with several forms, pydantic would list what is wrong with each.
            if (field := str(error.errors()[0]["loc"][0])) in _FORMS:
                raise InputError(f"an operand's {field} is {_FORMS[field]}") from None
            problems = [{**each, "loc": ("operand", *each["loc"])} for each in error.errors()]
            raise InputError(describe_problems(problems)) from None

    def selection_in(self, sketch: AnySketch, shared: Subset, now: float | None) -> SpanSelection:
        """Its own span takes the place of the shared one. Both filters hold."""
        own = self.last, self.start, self.end
        cover = sketch.cover(*(shared.times if own == (None, None, None) else own), now)
        if not (self.where or self.where_base64 or shared.where):
            return SpanSelection(sketch, cover)
        selection: SpanSelection = sketch.where(shared.where).where(self.where, self.where_base64)
        return replace(selection, cover=cover)


class OfOperands(NamedTuple):
    """A question about several operands, which may be of different sketches."""

    operands: Sequence[NamedOperand]
    ask: Callable[[list[Operand]], Answer]

    @property
    def names(self) -> list[str]:
        return sorted({each.name for each in self.operands})

    def answer(self, sketches: Iterable[tuple[str, AnySketch]], shared: Subset) -> Answer:
        """`sketches` has each of `names`. One at a time is used, and then let go."""
        found: dict[int, Operand] = {}
        now, warning = None, None
        with briefly():
            for name, sketch in sketches:
                if now is None and sketch.has_window:
                    now = sketch.clock()  # type: ignore[attr-defined]
                found |= self._operands_of(name, sketch, shared, now)
                warning = warning or covered(sketch, sketch.cover()).get("warning")
                warning = warning or (FULL if sketch.has_overflowed else None)
            operands = [found[at] for at in range(len(self.operands))]
            try:
                reply = self.ask(operands)
            except IncompatibleError:
                self._require_alike(operands)  # which names the two sketches
                raise
        if spans := [each.span for each in operands if each.span]:
            reply |= {"from": min(s.start for s in spans), "to": max(s.end for s in spans)}
            each_span = (each.span or (None, None) for each in operands)
            reply["spans"] = [{"from": start, "to": end} for start, end in each_span]
        return {"warning": warning} | reply if warning else reply

    def _operands_of(
        self, name: str, sketch: AnySketch, shared: Subset, now: float | None
    ) -> dict[int, Operand]:
        """By their positions. One that is written twice is worked out once."""
        found: dict[int, Operand] = {}
        merging = sketch.shape.bucket_bytes() if sketch.has_window or sketch.labels else 0
        hold(merging)
        for at, named in stoppable(enumerate(self.operands)):
            if named.name != name:
                continue
            try:
                earlier = found.get(self.operands.index(named))
                found[at] = earlier or named.selection_in(sketch, shared, now).operand()
            except SketchError as error:
                error.args = (f"operand {at + 1}, {name!r}: {error}",)
                raise
        hold(-merging)
        return found

    def _require_alike(self, operands: list[Operand]) -> None:
        first = operands[0].sketch
        for named, each in zip(self.operands, operands, strict=True):
            try:
                first.require_comparable(each.sketch)
            except IncompatibleError as error:
                problem = f"{self.operands[0].name!r} and {named.name!r} do not combine: {error}"
                raise IncompatibleError(problem, error.field) from None


def comparison(left: NamedOperand, right: NamedOperand, measure: str) -> OfOperands:
    return OfOperands(
        [left, right], lambda two: answers.of_estimate(two[0].compare(two[1], measure))
    )


def set_count(expression: Expression, operands: Sequence[NamedOperand]) -> OfOperands:
    return OfOperands(operands, partial(_of_expression, expression))


def _of_expression(expression: Expression, operands: list[Operand]) -> Answer:
    found = expression.size(operands)
    return answers.of_estimate(found) | {"stages": list(map(answers.of_estimate, found.stages))}
