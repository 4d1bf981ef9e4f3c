"""Comparisons and set expressions, over operands that each have their own span and filter.

An operand's rows are not known exactly. Those in the edges of its span may lie outside it, and some
in the overflow group may belong to it. So an operand has the rows that surely belong, and the rows
that may. A lower bound counts only the keys that are in the result whatever the doubtful rows are,
and an upper bound counts all that could be.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import reduce
from itertools import accumulate
from typing import Any, NamedTuple, TypeAlias, TypeVar

from sketchcore.core.answers import Estimate, SetEstimate, Span, both_hold, with_warning
from sketchcore.core.base import AnySketch
from sketchcore.core.memory import Holding, briefly, hold
from sketchcore.core.merging import merge_all
from sketchcore.core.work import spend
from sketchcore.errors import InputError, TooLargeError, UnsupportedError
from sketchcore.kinds.distinct.kmv import KMV, SampledSet
from sketchcore.windows.edges import of_short_span

T = TypeVar("T")

OPERATIONS = ("union", "intersection", "difference")
MOST_OPERANDS = 128
MOST_DEPTH = 16

_MAY_LACK_ROWS = "some rows of an operand may be in the overflow group"


class Operand(NamedTuple):
    """Some groups in some span, as plain sketches. They must not be changed."""

    sketch: AnySketch  # the rows of all the cover's buckets
    inner: AnySketch | None = None  # those of all but the edges, if the cover has any
    overflow: Any = None  # the `Overflow`, if it may hold rows of these groups
    is_short: bool = False
    span: Span | None = None

    @property
    def sure(self) -> AnySketch:
        return self.sketch if self.inner is None else self.inner

    @property
    def possible(self) -> list[AnySketch]:
        return [self.sketch, self.overflow.sketch] if self.overflow else [self.sketch]

    @property
    def nbytes(self) -> int:
        inner = 0 if self.inner is None else self.inner.nbytes
        return inner + sum(each.nbytes for each in self.possible)

    def compare(self, other: Operand, measure: str) -> Estimate:
        """As a plain sketch's `compare`, with bounds that allow for the doubtful rows."""
        both = self, other
        known = self.sketch.compare(other.sketch, measure)
        if all(each.inner is None and not each.overflow for each in both):
            return _noted(known, both)
        if measure == "inner_product":
            return _noted(_inner_product(known, self, other), both)
        if not isinstance(self.sketch, KMV):
            return _noted(next(_running_unions([both])), both)
        ours, theirs = map(_sampled, both)
        if measure == "jaccard":
            return _noted(self.sketch.jaccard_of(ours, theirs), both)
        return _noted(self.sketch.count_of(ours.combined(measure, theirs)), both)


def _noted(answer: Estimate, operands: Sequence[Operand]) -> Estimate:
    if any(each.overflow for each in operands):
        answer = with_warning(answer, f"{_MAY_LACK_ROWS}, so the bounds are wider")
    return of_short_span(answer) if any(each.is_short for each in operands) else answer


def _inner_product(known: Estimate, left: Operand, right: Operand) -> Estimate:
    if left.overflow or right.overflow:
        raise TooLargeError(
            f"{_MAY_LACK_ROWS}, so its inner product has no useful bounds. "
            "Count again with fewer groups, a higher max_groups or a higher size limit"
        )
    sure = left.sure.inner_product(right.sure)
    lower, upper = min(sure.lower, known.lower), max(sure.upper, known.upper)
    return replace(
        known, lower=lower, upper=upper, confidence=both_hold(known.confidence, sure.confidence)
    )


def _sampled(operand: Operand) -> SampledSet:
    return SampledSet.of(operand.sketch, operand.sure, operand.possible)


def _running_unions(parts: Iterable[Sequence[Operand]]) -> Iterator[Estimate]:
    """For a kind that can only merge: the number of keys so far, after each list of operands."""
    known: list[AnySketch] = []
    sure: list[AnySketch] = []
    possible: list[AnySketch] = []
    has_edges = has_overflow = False
    for operands in parts:
        for each in operands:
            spend(3 * each.nbytes // 8)
            known, sure = [merge_all([*known, each.sketch])], [merge_all([*sure, each.sure])]
            possible = [merge_all([*possible, *each.possible])]
            has_edges |= each.inner is not None
            has_overflow |= bool(each.overflow)
        found = known[0].distinct()
        if has_edges or has_overflow:
            least, most = sure[0].distinct(), possible[0].distinct()
            lower, upper = min(least.lower, found.estimate), max(most.upper, found.estimate)
            confidence = both_hold(least.confidence, most.confidence)
            found = replace(found, lower=lower, upper=upper, confidence=confidence)
        yield found


Part: TypeAlias = "Expression | int"  # An integer is the position of an operand.


class Expression(NamedTuple):
    """An operation on its parts. A difference is the first part, less all the others."""

    operation: str
    parts: tuple[Part, ...]

    def operations(self) -> set[str]:
        inner = (part.operations() for part in self.parts if not isinstance(part, int))
        return {self.operation}.union(*inner)

    def written(self, operands: Sequence[Any]) -> dict[str, Any]:
        """As users write it, with these operands."""
        parts = (operands[p] if isinstance(p, int) else p.written(operands) for p in self.parts)
        return {self.operation: list(parts)}

    def size(self, operands: Sequence[Operand]) -> SetEstimate:
        """The number of keys in the result, and in the result so far after each part."""
        first = operands[0].sketch
        for each in operands:
            self.require_answered_by(each.sketch)
            if isinstance(first, KMV):  # Any other kind checks as it merges.
                first.require_comparable(each.sketch)
        of_parts = [[operands[at] for at in _positions_in(part)] for part in self.parts]
        if isinstance(first, KMV):
            counts: Iterator[Estimate] = map(first.count_of, self._running(operands))
        else:
            counts = _running_unions(of_parts)
        with briefly():
            stages = list(map(_noted, counts, accumulate(of_parts)))
        last = stages[-1]
        bounds = last.estimate, last.lower, last.upper, last.confidence, last.warning
        spans = tuple(each.span for each in operands)
        return SetEstimate(*bounds, stages=tuple(stages), spans=spans if any(spans) else ())

    def require_answered_by(self, sketch: AnySketch) -> None:
        if "intersection" in sketch.questions:
            return
        # In a kind that deletes, one operand's negative count could cancel a key of another.
        if "distinct" not in sketch.questions or sketch.linear:
            raise UnsupportedError(
                f"this {sketch.kind} cannot be in a set expression; count the keys in a kmv"
            )
        if others := self.operations() - {"union"}:
            raise UnsupportedError(
                f"this {sketch.kind} answers union, but not {min(others)}; count the keys in a kmv"
            )

    def _running(self, operands: Sequence[Operand]) -> Iterator[SampledSet]:
        """The result so far, after each part. Its memory is held until the last has been taken."""
        holding, found = Holding(hold), None
        for part in self.parts:
            if isinstance(part, int):
                keys = _sampled(operands[part])
            else:
                keys = reduce(lambda _, latest: latest, part._running(operands))
            if found is not None:
                spend(len(found.possible) + len(keys.possible))
                holding.resize(2 * (found.nbytes + keys.nbytes))  # A union sorts a copy of both.
                keys = found.combined(self.operation, keys)
                holding.resize(keys.nbytes)
            yield (found := keys)
        holding.resize(0)


def _positions_in(part: Part) -> list[int]:
    return [part] if isinstance(part, int) else [at for p in part.parts for at in _positions_in(p)]


def parse_expression(given: object, read: Callable[[Any], T]) -> tuple[Expression, list[T]]:
    """The expression that a user wrote, and what `read` makes of each of its operands."""
    operands: list[T] = []

    def parse(node: object, depth: int) -> Expression:
        if not (isinstance(node, Mapping) and len(node) == 1 and next(iter(node)) in OPERATIONS):
            raise InputError(
                "an expression has one of union, intersection and difference, as in "
                f'{{"union": ["a", {{"name": "b", "last": 3600}}]}}, and is not {node!r:.80}'
            )
        if depth > MOST_DEPTH:
            raise TooLargeError(f"an expression may be {MOST_DEPTH} operations deep")
        ((operation, parts),) = node.items()
        if not (isinstance(parts, list | tuple) and parts):
            raise InputError(f"{operation} takes a list of one or more operands or expressions")
        return Expression(operation, tuple(parse_part(part, depth) for part in parts))

    def parse_part(part: object, depth: int) -> Part:
        if isinstance(part, Mapping) and "name" not in part:
            return parse(part, depth + 1)
        if len(operands) == MOST_OPERANDS:
            raise TooLargeError(f"an expression may have {MOST_OPERANDS} operands")
        operands.append(read(part))
        return len(operands) - 1

    return parse(given, 1), operands
