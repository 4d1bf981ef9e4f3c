"""Chooses the question that answers a reading, for the kind of sketch at hand, or refuses it."""

import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, NamedTuple

from app.service.promql.parsing import KEY, passing
from app.service.promql.planning import Reading
from app.service.promql.spans import SLIVER
from sketchcore import Top
from sketchcore.core.answers import NearestRank
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import decode_key
from sketchcore.windows.selection import SketchQuestion

_ALL_KEYS = 2**32

Key = str | bytes | None  # None stands for all of a group's keys together
Figures = tuple[float, float, float]  # an estimate, and its lower and upper bounds


class Measure(NamedTuple):
    """A question, and how to read its answer.

    If the answer is a list of keys, it is `complete` when it has all that can bear on the result.
    """

    question: SketchQuestion
    figures: Callable[[Any], dict[Key, Figures]]
    of_edges: SketchQuestion | None = None  # what to ask of an edge, if it differs
    is_by_key: bool = False
    lists_some_keys: bool = False  # whether a key that it leaves out may have rows


def is_histogram(sketch: AnySketch) -> bool:
    return "quantiles" in sketch.supports


def measure_of(reading: Reading, sketch: AnySketch, depth: int) -> Measure:
    """`depth` is how many keys to list, if only the largest are needed."""

    def require(question: str, problem: str) -> None:
        if question not in sketch.supports:
            is_distinct = "distinct" in sketch.supports
            form = "count(sum by (key) (increase(X)) > 0)" if is_distinct else "sum(increase(X))"
            raise reading.refusal(f"is a {sketch.kind} that {problem}", form)

    if reading.measure.startswith("histogram_"):
        if not is_histogram(sketch):
            raise reading.refusal("counts keys, and is no histogram", "sum(rate(X))")
        return _of_histograms(reading.measure, *reading.arguments)
    if is_histogram(sketch):
        problem = "is a histogram, so it needs histogram_quantile, _fraction, _avg, _count or _sum"
        raise reading.refusal(problem, "histogram_quantile(0.99, sum(rate(X)))")
    if reading.measure == "distinct":
        if "distinct" in sketch.supports:
            return Measure(SketchQuestion.of("distinct"), _of_estimate)
        require("top", "cannot count different keys")
        return Measure(_EVERY_KEY, _count_of_keys)
    matchers = [each for each in reading.matchers if each.label == KEY]
    is_by_key, passes = reading.grouping.keeps(KEY), passing(matchers) if matchers else None
    if listed := next((each.values for each in matchers if each.operator == "="), None):
        require("query", "cannot tell one key's count")
        return _of_given_keys(filter(passes, listed) if passes else listed, is_by_key)
    if is_by_key or matchers:
        require("top", "does not list its keys")
        return _of_listed_keys(reading, passes, depth)
    require("total", "does not count its rows")
    return of_total()


def of_total() -> Measure:
    return Measure(SketchQuestion.of("total"), _of_estimate)


def _of_estimate(answer: Any) -> dict[Key, Figures]:
    if answer.estimate is None:
        return {None: (math.nan,) * 3}
    return {None: (answer.estimate, answer.lower, answer.upper)}


def _by_key(counts: Iterable[tuple[Key, Figures]], is_by_key: bool) -> dict[Key, Figures]:
    if is_by_key:
        return dict(counts)
    columns = zip((0, 0, 0), *(figures for _, figures in counts), strict=True)
    estimate, lower, upper = map(sum, columns)
    return {None: (estimate, lower, upper)}


def _of_given_keys(keys: Iterable[str], is_by_key: bool) -> Measure:
    encoded = [key.encode(errors="surrogateescape") for key in keys]
    names = list(map(decode_key, encoded))

    def figures(answer: Any) -> dict[Key, Figures]:
        columns = answer.estimate.tolist(), answer.lower.tolist(), answer.upper.tolist()
        return _by_key(zip(names, zip(*columns, strict=True), strict=True), is_by_key)

    return Measure(SketchQuestion.query(encoded), figures, is_by_key=is_by_key)


def _keys_above(sketch: AnySketch, count: float) -> Top:
    """The keys that may have more than that count."""
    total = int(sketch.total().estimate)
    count = math.floor(min(count, total - 1))
    return sketch.top(phi=min((count + 0.5) / total, math.nextafter(1, 0)) if count > 0 else 0)


def _listing(ask: Callable[[AnySketch], Top]) -> SketchQuestion:
    """With these arguments, an edge widens the list's bounds and leaves it complete."""
    return SketchQuestion("top", ask, (_ALL_KEYS, None))


_EVERY_KEY = _listing(lambda sketch: _keys_above(sketch, 0))


def _count_of_keys(top: Top) -> dict[Key, Figures]:
    return {None: (len(top), sum(row.lower > 0 for row in top), len(top))}


def _of_listed_keys(
    reading: Reading, passes: Callable[[str | bytes], bool] | None, depth: int
) -> Measure:
    is_by_key = reading.grouping.keeps(KEY)
    k, above = (reading.needs.top or 0, reading.needs.above) if is_by_key else (0, 0)
    if reading.is_rate:
        above *= reading.seconds * (1 - SLIVER)  # the least time that a rate may be taken over
    above *= 1 - 1e-9  # It may have been rounded, or be that of a >=.

    def matching(top: Top) -> list[Any]:
        return [row for row in top.results if not passes or passes(row.item)]

    def largest(sketch: AnySketch) -> Top:
        top = sketch.top(_ALL_KEYS if passes else min(depth, _ALL_KEYS))
        rows = matching(top)[:depth]
        least = max(rows[k - 1].estimate if len(rows) >= k else 0, above)
        is_complete = top.complete or _keys_above(sketch, least).complete
        return replace(top, results=tuple(rows), complete=is_complete)

    def figures(top: Top) -> dict[Key, Figures]:
        rows = matching(top)
        return _by_key(
            ((row.item, (row.estimate, row.lower, row.upper)) for row in rows), is_by_key
        )

    question = _listing(largest if k else lambda sketch: _keys_above(sketch, above))
    return Measure(question, figures, _EVERY_KEY, is_by_key, bool(k or above))


def _of_histograms(function: str, *arguments: float) -> Measure:
    if function == "histogram_quantile":
        question = SketchQuestion.of("quantiles", [NearestRank(*arguments)])
        return Measure(question, lambda answer: _of_estimate(answer[0]))
    if function == "histogram_fraction":
        return _of_fraction(*arguments)
    name = {"histogram_avg": "mean", "histogram_sum": "sum", "histogram_count": "total"}[function]
    return Measure(SketchQuestion.of(name), _of_estimate)


def _of_fraction(low: float, high: float) -> Measure:
    """The share above `low`, and at or under `high`. As in Prometheus, from 0 includes 0."""
    ends = [low or -math.ulp(0), high]

    def figures(answer: Any) -> dict[Key, Figures]:
        if answer[0].estimate is None:
            return {None: (math.nan,) * 3}
        if low >= high:
            return {None: (0, 0, 0)}
        under, through = (
            row[1:] if math.isfinite(end) else (float(end > 0),) * 3
            for end, row in zip(ends, answer, strict=True)
        )
        shares = through[0] - under[0], through[1] - under[2], through[2] - under[1]
        return {None: (max(shares[0], 0), max(shares[1], 0), shares[2])}

    values = [end if math.isfinite(end) else 0.0 for end in ends]
    return Measure(SketchQuestion.of("rank", values), figures)
