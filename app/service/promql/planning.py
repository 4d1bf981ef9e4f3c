"""Turns a parsed query into readings of sketches and operators on numbers, or refuses it.

Two things are worked out on the way. Going down the tree, `Needs` says which series can bear on the
result, so that a sketch which lists only its largest keys knows whether that is enough. Coming back
up, `side` says whether a value is still a bound, so that no operator turns one into something that
only looks like a bound.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import promql_parser as ast

from app.service.promql import vectors
from app.service.promql.formats import MOST_SECONDS, duration_text
from app.service.promql.parsing import BOUND, KEY, NAME, Matcher, Parsed, parse
from app.service.promql.vectors import EVERY_LABEL, Binary, Grouping, Value, Vector
from sketchcore import InputError, TooLargeError, UnsupportedError

MOST_SELECTORS = 32

_OF_HISTOGRAMS = tuple(
    f"histogram_{each}" for each in ("quantile", "fraction", "avg", "count", "sum")
)
_OF_SAMPLES: dict[str, Callable[..., Any]] = {
    "abs": np.abs,
    "ceil": np.ceil,
    "floor": np.floor,
    "round": lambda value, unit=1.0: np.floor(value * (1 / unit) + 0.5) / (1 / unit),
    "clamp_min": np.maximum,
    "clamp_max": np.minimum,
}
_MIRRORED = {"<": ">", "<=": ">=", ">": "<", ">=": "<="}
_TAKEN = (
    "the functions here are rate, increase, "
    f"{', '.join([*_OF_HISTOGRAMS, *_OF_SAMPLES])}, sort, sort_desc, scalar, vector and time"
)
_INSTEAD = {
    "irate": "rate",
    "deriv": "rate",
    "delta": "increase",
    "idelta": "increase",
    "sum_over_time": "increase",
    "count_over_time": "increase",
    "avg_over_time": "histogram_avg",
    "quantile_over_time": "histogram_quantile",
    "quantile": "histogram_quantile",
    "absent": "sum(increase(x[5m])) == 0",
    "absent_over_time": "sum(increase(x[5m])) == 0",
    "count_values": "sum by (key)",
    "limitk": "topk",
}
_LOWER, _UPPER = -1, 1


class Needs(NamedTuple):
    """Which series can bear on a query's result. A sketch need not be able to list the others."""

    # Whether series with no rows in the range matter. Finding them means reading the whole window.
    quiet: bool = True
    above: float = 0  # If this is positive, only the series above it matter.
    top: int | None = None  # Only so many of the largest keys in each group can.


class Reading(NamedTuple):
    """The part of a query that a sketch answers: a selector and its range, the `sum` that merges
    its groups, and the question. All that stands above it works on numbers."""

    name: str
    matchers: tuple[Matcher, ...]
    seconds: float  # its range
    is_rate: bool
    bound: str | None = None
    offset: float = 0
    at: float | None = None
    grouping: Grouping = EVERY_LABEL
    measure: str = "increase"  # or "distinct", or a function of histograms
    arguments: tuple[float, ...] = ()
    needs: Needs = Needs()

    def refusal(self, problem: str, form: str) -> UnsupportedError:
        return UnsupportedError(f"{self.name} {problem}; try {self.example(form)}")

    def example(self, form: str) -> str:
        """The form, with this reading's sketch and range in place of X."""
        is_plain = self.name.replace(":", "_").isidentifier()
        name = self.name if is_plain else f'{{"{self.name}"}}'
        return form.replace("X", f"{name}[{duration_text(self.seconds)}]")


class Time:
    """Stands for the time of each step."""


@dataclass(frozen=True)
class Node:
    """A number, a reading, the time, or a function of other nodes' values."""

    source: float | Reading | Time | Callable[..., Value]
    inputs: tuple["Node", ...] = ()
    side: int | None = None  # `_LOWER` or `_UPPER` for a bound, and 0 if it is exact
    is_signed: bool = False  # whether it may be negative


class Plan(NamedTuple):
    root: Node
    readings: list[Reading]


class QuietDivisorError(Exception):
    """A series found nothing to be divided by. Its divisor may be quiet, which would give +Inf."""


def plan(query: str, start: float, end: float, finds_quiet_divisors: bool = False) -> Plan:
    """`start` and `end` are the times of the first step and the last.

    Quiet divisors are costly to find and seldom matter. So a first plan leaves them out, and raises
    `QuietDivisorError` when it is run if they might.
    """
    parsed = parse(query)
    planner = _Planner(parsed, start, end, finds_quiet_divisors)
    with np.errstate(all="ignore"):
        # A series that is 0 throughout is left out of a result, unless an operator could show it.
        root = planner.node(parsed.tree, Needs(quiet=False))
    return Plan(root, list(planner.readings))


def _bare(tree: Any) -> Any:
    while isinstance(tree, ast.ParenExpr):
        tree = tree.expr
    return tree


def _not_taken(name: str, otherwise: str) -> UnsupportedError:
    advice = f"try {_INSTEAD[name]}" if name in _INSTEAD else otherwise
    return UnsupportedError(f"{name} cannot be answered from sketches; {advice}")


def _number(value: float) -> Node:
    return Node(float(value), side=0, is_signed=not value >= 0)


def _constant(tree: Any) -> float | None:
    """The value of an expression of only numbers."""
    tree = _bare(tree)
    if isinstance(tree, ast.NumberLiteral):
        return tree.val
    if isinstance(tree, ast.UnaryExpr):
        return None if (value := _constant(tree.expr)) is None else -value
    if isinstance(tree, ast.BinaryExpr) and (apply := vectors.ARITHMETIC.get(str(tree.op))):
        right = _constant(tree.rhs)
        left = None if right is None else _constant(tree.lhs)
        return None if left is None else float(apply(left, right))
    return None


def _required_constant(tree: Any, function: str) -> float:
    if (value := _constant(tree)) is None or math.isnan(value):
        raise UnsupportedError(
            f"{function} takes plain numbers before its series, such as 10 or 0.5"
        )
    return value


class _Planner:
    def __init__(
        self, parsed: Parsed, start: float, end: float, finds_quiet_divisors: bool
    ) -> None:
        self._parsed, self._start, self._end = parsed, start, end
        self._finds_quiet_divisors = finds_quiet_divisors
        self.readings: dict[Reading, None] = {}

    def node(self, tree: Any, needs: Needs) -> Node:
        tree = _bare(tree)
        if (value := _constant(tree)) is not None:
            return _number(value)
        if reading := self._reading(tree):
            return self._read(reading._replace(needs=needs))
        if isinstance(tree, ast.BinaryExpr):
            return self._binary(tree, needs)
        if isinstance(tree, ast.AggregateExpr):
            return self._aggregation(tree, needs)
        if isinstance(tree, ast.Call):
            return self._call(tree.func.name, tree.args, needs)
        if isinstance(tree, ast.UnaryExpr):
            inner = self.node(tree.expr, Needs())
            negated = partial(vectors.each_sample, np.negative)
            return Node(negated, (inner,), inner.side and -inner.side, is_signed=True)
        if isinstance(tree, ast.VectorSelector | ast.MatrixSelector):
            selector = getattr(tree, "vector_selector", tree)
            example = self._selected(selector, 300, True).example("sum(increase(X))")
            raise UnsupportedError(
                "a sketch knows what was counted in a range, and not a counter's own samples; "
                f"put the selector in rate or increase, as in {example}"
            )
        if isinstance(tree, ast.SubqueryExpr):
            raise _not_taken("a subquery", "give rate or increase the whole range")
        raise _not_taken("a string", "ask for a number or for series")

    def _read(self, reading: Reading) -> Node:
        self.readings[reading] = None
        if len(self.readings) > MOST_SELECTORS:
            raise TooLargeError(f"a query has at most {MOST_SELECTORS} different selectors")
        side = {"lower": _LOWER, "upper": _UPPER}.get(reading.bound or "")
        return Node(reading, side=side)

    def _grouping(self, modifier: Any) -> Grouping:
        if modifier is None:
            return Grouping()
        excludes = modifier.type in (ast.AggModifierType.Without, ast.LabelModifierType.Exclude)
        return Grouping(frozenset(map(self._parsed.text, modifier.labels)), excludes)

    def _reading(self, tree: Any) -> Reading | None:
        """The reading, if the tree is a `rate` or an `increase` under any number of `sum`."""
        tree = _bare(tree)
        if isinstance(tree, ast.AggregateExpr) and str(tree.op) == "sum":
            inner = self._reading(tree.expr)
            grouping = self._grouping(tree.modifier)
            return inner and inner._replace(grouping=inner.grouping.then(grouping))
        if not (isinstance(tree, ast.Call) and tree.func.name in ("rate", "increase")):
            return None
        if not isinstance(ranged := _bare(tree.args[0]), ast.MatrixSelector):
            raise _not_taken("a subquery", "give rate or increase the whole range")
        return self._selected(
            ranged.vector_selector, _seconds(ranged, "range"), tree.func.name == "rate"
        )

    def _selected(self, selector: Any, seconds: float, is_rate: bool) -> Reading:
        matchers = self._parsed.matchers(selector)
        names, bounds = ({m[1:] for m in matchers if m.label == label} for label in (NAME, BOUND))
        if [(operator, len(values)) for operator, values in names] != [("=", 1)]:
            raise UnsupportedError(
                'a selector names one sketch, as in web:hits or {"my-sketch"}; '
                "to add up several, put + between them"
            )
        if bounds not in (set(), {("=", ("lower",))}, {("=", ("upper",))}):
            raise UnsupportedError(f'a bound is {BOUND}="lower" or {BOUND}="upper"')
        if seconds < 0.001:
            raise InputError("a range must be longer than 0")
        return Reading(
            name=names.pop()[1][0],
            matchers=tuple(each for each in matchers if each.label not in (NAME, BOUND)),
            seconds=seconds,
            is_rate=is_rate,
            bound=bounds.pop()[1][0] if bounds else None,
            offset=_seconds(selector, "offset"),
            at=self._at(selector.at),
        )

    def _at(self, modifier: Any) -> float | None:
        if modifier is None:
            return None
        if modifier.type == ast.AtModifierType.At:
            return _seconds(modifier, "at")
        return self._start if modifier.type == ast.AtModifierType.Start else self._end

    def _call(self, name: str, arguments: list[Any], needs: Needs) -> Node:
        if name in _OF_HISTOGRAMS:
            return self._of_histogram(name, arguments, needs)
        if name == "time":
            return Node(Time(), side=0)
        if name in _OF_SAMPLES:
            keeps_zero = not name.startswith("clamp")
            first = self.node(arguments[0], Needs(needs.quiet or not keeps_zero))
            others = [self.node(each, Needs()) for each in arguments[1:]]
            if any(each.side for each in others) or (
                first.side and first.is_signed and name == "abs"
            ):
                raise _no_bound(name)
            function = partial(vectors.each_sample, _OF_SAMPLES[name])
            is_signed = any(each.is_signed for each in (first, *others))
            return Node(function, (first, *others), first.side, is_signed)
        if name in ("sort", "sort_desc"):
            return _over(partial(vectors.sort, name == "sort_desc"), self.node(arguments[0], needs))
        if name in ("scalar", "vector"):
            convert = vectors.to_scalar if name == "scalar" else vectors.to_vector
            return _over(convert, self.node(arguments[0], Needs()))
        raise _not_taken(name, _TAKEN)

    def _of_histogram(self, name: str, arguments: list[Any], needs: Needs) -> Node:
        numbers = tuple(_required_constant(each, name) for each in arguments[:-1])
        if name == "histogram_quantile" and not 0 <= numbers[0] <= 1:
            raise UnsupportedError(f"a quantile is from 0 to 1, such as 0.99, not {numbers[0]:g}")
        if (reading := self._reading(arguments[-1])) is None:
            raise UnsupportedError(
                f"{name} needs a sketch's rate or increase, with nothing but sum around it, as in "
                "histogram_quantile(0.99, sum by (path) (rate(x[5m])))"
            )
        needs = Needs(needs.quiet)
        return self._read(reading._replace(measure=name, arguments=numbers, needs=needs))

    def _aggregation(self, tree: Any, needs: Needs) -> Node:
        operator, grouping = str(tree.op), self._grouping(tree.modifier)
        if operator in ("topk", "bottomk", "max"):
            wanted = 1 if operator == "max" else _required_constant(tree.param, operator)
            k = int(min(max(wanted, 0), 2**31))
            if operator == "bottomk":
                needs = Needs()
            else:
                needs = needs._replace(top=None if grouping.keeps(KEY) else max(k, 1))
            inner = self.node(tree.expr, needs)
            if operator == "max":
                return _over(partial(vectors.aggregate, operator, grouping), inner)
            return _over(partial(vectors.extremes, k, operator == "topk", grouping), inner)
        if operator not in vectors.AGGREGATIONS:
            taken = ", ".join(vectors.AGGREGATIONS)
            raise _not_taken(operator, f"the aggregations here are {taken}, topk and bottomk")
        if operator == "count" and not grouping.keeps(KEY) and (keys := self._seen(tree.expr)):
            inner = self._read(keys._replace(measure="distinct", needs=Needs(quiet=False)))
            return _over(partial(vectors.aggregate, "sum", grouping), inner)
        inner = self.node(tree.expr, Needs(needs.quiet or operator != "sum"))
        return _over(partial(vectors.aggregate, operator, grouping), inner)

    def _seen(self, tree: Any) -> Reading | None:
        """The reading, if the tree has one series for each key with rows in each of its groups."""
        tree = _bare(tree)
        if isinstance(tree, ast.AggregateExpr) and str(tree.op) in vectors.AGGREGATIONS:
            inner, grouping = self._seen(tree.expr), self._grouping(tree.modifier)
            if inner and grouping.keeps(KEY):
                return inner._replace(grouping=inner.grouping.then(grouping))
        if isinstance(tree, ast.BinaryExpr) and self._operator(tree).is_filter:
            operator, series, number = _number_last(tree)
            if operator in (">", "!=") and number == 0 and (reading := self._reading(series)):
                has_all_keys = all(each.label != KEY for each in reading.matchers)
                return reading if has_all_keys and reading.grouping.keeps(KEY) else None
        return None

    def _operator(self, tree: Any) -> Binary:
        if (modifier := tree.modifier) is None:
            return Binary(str(tree.op))
        if modifier.fill_values.lhs is not None or modifier.fill_values.rhs is not None:
            raise _not_taken("fill", "try `or`, as in (a or 0 * b) / b")
        cardinality = ast.VectorMatchCardinality
        sides = [(cardinality.ManyToOne, "left"), (cardinality.OneToMany, "right")]
        return Binary(
            str(tree.op),
            modifier.return_bool,
            self._grouping(modifier.matching) if modifier.matching else EVERY_LABEL,
            next((side for card, side in sides if card == modifier.card), None),
            frozenset(map(self._parsed.text, modifier.group_labels or ())),
        )

    def _binary(self, tree: Any, needs: Needs) -> Node:
        binary = self._operator(tree)
        of_left, of_right = _needs_of_operands(tree, binary, needs)
        apply: Callable[..., Value] = binary.apply
        if binary.operator == "/" and not of_right.quiet and _constant(tree.rhs) is None:
            if self._finds_quiet_divisors:
                of_right = Needs()
            else:
                apply = partial(_divided, binary)
        left, right = self.node(tree.lhs, of_left), self.node(tree.rhs, of_right)
        is_signed = binary.operator == "-" or left.is_signed or right.is_signed
        return Node(apply, (left, right), _side(binary, left, right), is_signed)


def _divided(binary: Binary, left: Value, right: Value) -> Value:
    if isinstance(right, Vector) and (
        not isinstance(left, Vector)
        or (left.present & (abs(left.values) > 0) & ~binary.has_match(left, right)).any()
    ):
        raise QuietDivisorError
    return binary.apply(left, right)


def _seconds(node: Any, field: str) -> float:
    """A range, an offset or the time of an @."""
    try:
        found = getattr(node, field)
        seconds = (
            0 if found is None else found.timestamp() if field == "at" else found.total_seconds()
        )
    except (OverflowError, ValueError):
        seconds = math.inf
    if abs(seconds) > MOST_SECONDS:
        raise InputError(f"the {field.replace('at', '@')} of a selector is out of bounds")
    return float(seconds)


def _over(function: Callable[..., Value], inner: Node) -> Node:
    """A function that keeps the order of values, and so keeps a bound a bound."""
    return replace(inner, source=function, inputs=(inner,))


def _number_last(tree: Any) -> tuple[str, Any, float | None]:
    """An operator, its series and its number, with `1 < x` read as `x > 1`."""
    operator = str(tree.op)
    if operator in ("*", *vectors.COMPARISONS) and (number := _constant(tree.lhs)) is not None:
        return _MIRRORED.get(operator, operator), tree.rhs, number
    return operator, tree.lhs, _constant(tree.rhs)


def _needs_of_operands(tree: Any, binary: Binary, needs: Needs) -> tuple[Needs, Needs]:
    operator, _, number = _number_last(tree)
    of_both = Needs(needs.quiet or operator not in ("*", "/") or number is not None)
    if number is not None and binary.is_filter:
        passes_zero = bool(vectors.COMPARISONS[operator](0, number))
        of_both = Needs(passes_zero)
        if operator in (">", ">=") and not passes_zero:
            of_both = Needs(False, max(needs.above, number), needs.top)
        elif operator == "==":
            of_both = Needs(passes_zero, max(0, number))
    elif number is not None and operator in ("*", "/") and 0 < number < math.inf:
        above = needs.above / number if operator == "*" else needs.above * number
        of_both = needs._replace(above=above)
    elif operator in ("and", "unless"):
        return Needs(needs.quiet, needs.above), Needs()
    return of_both, of_both


def _no_bound(operator: str) -> UnsupportedError:
    return UnsupportedError(
        f"the result of this {operator} would be no bound; for a lower bound write lower + lower, "
        "lower - upper or lower / upper, and for an upper bound the reverse"
    )


def _side(binary: Binary, left: Node, right: Node) -> int | None:
    """Which bound the result is. It is refused if bounds go in and none comes out."""
    operator = binary.operator
    if binary.gives_bool:
        return None
    if binary.is_filter or operator in ("and", "unless"):
        return right.side if isinstance(left.source, float) else left.side
    if not (left.side or right.side):
        return 0 if left.side == right.side == 0 else None
    if operator == "or":  # It sets series side by side, and changes none.
        return left.side if right.side in (0, left.side) else None
    if left.side is None or right.side is None or operator not in "+-*/":
        raise _no_bound(operator)
    sides = [left.side, -right.side if operator in "-/" else right.side]
    if operator in "*/":
        # A negative factor turns a bound round, so the sign of each factor must be known.
        for at, (own, other) in enumerate([(left, right), (right, left)]):
            if own.side and other.is_signed and not isinstance(other.source, float):
                raise _no_bound(operator)
            sides[at] *= -1 if other.is_signed else 1
        if operator == "/" and right.side and right.is_signed:
            raise _no_bound(operator)
    if sides[0] * sides[1] < 0:
        raise _no_bound(operator)
    return sides[0] or sides[1]
