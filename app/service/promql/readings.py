"""Asks a sketch one question for each step of a query, and turns the answers into series.

A **reading** is the part of a query that sketches answer: a selector and its range, the `sum` that
merges its groups, and the question. All that stands above it works on numbers.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from app.service.promql.formats import duration_text
from app.service.promql.parsing import KEY, Matcher, exposed_labels, passing
from app.service.promql.spans import Step, steps_of
from app.service.promql.vectors import EVERY_LABEL, Grouping, Labels, Vector
from sketchcore import SpanSelection, Top, UnsupportedError
from sketchcore.core.answers import DEFAULT_K, NearestRank
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import decode_key
from sketchcore.core.memory import hold
from sketchcore.core.work import stoppable
from sketchcore.groups.widening import WHOLE
from sketchcore.windows.covers import Cover
from sketchcore.windows.selection import SketchQuestion

OVERFLOW: Labels = (("__overflow__", "true"),)  # the labels of the overflow group's series

_ALL_KEYS = 2**32
_BYTES_A_SAMPLE = 200  # while it is in a dict
_OF_HISTOGRAMS = "histogram_quantile, histogram_fraction, histogram_avg, _count or _sum"
_SUMS = ("increase", "histogram_count", "histogram_sum")  # the measures that add up over time

Key = str | bytes | None  # None stands for all of a group's keys together
Group = tuple[str | bytes | None, ...]  # the values of the labels that a reading keeps
Figures = tuple[float, float, float]  # an estimate, and its lower and upper bounds


class Needs(NamedTuple):
    """Which series can bear on a query's result. A sketch need not be able to list the others."""

    # Whether those with no rows in the range can. Finding them means reading the whole window.
    quiet: bool = True
    above: float = 0  # No series at or under this can, if it is positive.
    top: int | None = None  # Only so many of the largest keys in each group can.


class Reading(NamedTuple):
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

    def example(self, form: str) -> str:
        """The form, with this reading's sketch and range in place of X."""
        is_plain = self.name.replace(":", "_").isidentifier()
        name = self.name if is_plain else f'{{"{self.name}"}}'
        return form.replace("X", f"{name}[{duration_text(self.seconds)}]")


class _Measure(NamedTuple):
    """A question, and how to read its answer."""

    question: SketchQuestion
    figures: Callable[[Any], dict[Key, Figures]]
    of_edges: SketchQuestion | None = None  # what to ask of an edge, if it differs


def _of_estimate(answer: Any) -> dict[Key, Figures]:
    if answer.estimate is None:
        return {None: (math.nan,) * 3}
    return {None: (answer.estimate, answer.lower, answer.upper)}


def _keys_above(sketch: AnySketch, count: float) -> Top:
    """The keys that may have more than that count."""
    total = sketch.total().estimate
    if count >= total > 0:
        return Top((), int(total), True, 1.0)
    return sketch.top(phi=(math.floor(count) + 0.5) / total if count >= 1 and total > 0 else 0)


def _listing(ask: Callable[[AnySketch], Top]) -> SketchQuestion:
    """With these arguments, an edge widens the list's bounds and leaves it complete."""
    return SketchQuestion("top", ask, (_ALL_KEYS, None))


_EVERY_KEY = _listing(lambda sketch: _keys_above(sketch, 0))


def _text(value: str | bytes) -> str:
    return value if isinstance(value, str) else value.decode(errors="backslashreplace")


class Reader:
    """One reading of one sketch. It adds what the caller should know to `warnings`."""

    def __init__(self, reading: Reading, sketch: AnySketch, warnings: dict[str, None]) -> None:
        self._reading, self._sketch, self._warnings = reading, sketch, warnings
        if not sketch.has_window:
            raise self._refusal("has no window, so it cannot tell one time from another", None)
        has_keys = "quantiles" not in sketch.supports
        if has_keys == reading.measure.startswith("histogram_"):
            if has_keys:
                raise self._refusal("counts keys, and is no histogram", "sum(rate(X))")
            problem = f"is a histogram, so it needs {_OF_HISTOGRAMS}"
            raise self._refusal(problem, "histogram_quantile(0.99, sum(rate(X)))")
        self._labels = exposed_labels(sketch.labels, has_keys)
        self._by = sorted(filter(reading.grouping.keeps, self._labels))
        self._is_by_key = has_keys and reading.measure == "increase" and reading.grouping.keeps(KEY)
        self._of_keys = [each for each in reading.matchers if has_keys and each.label == KEY]
        self._of_labels = [each for each in reading.matchers if each not in self._of_keys]
        self._lists_some_keys = False

    def read(self, times: Sequence[float], now: float) -> Vector:
        reading = self._reading
        ends = [(each if reading.at is None else reading.at) - reading.offset for each in times]
        steps = self._resolved(steps_of(self._sketch, ends, reading.seconds, now))
        shortest = min((step.seconds for step in steps), default=reading.seconds)
        measure = self._measure(reading.needs.above * (shortest if reading.is_rate else 1))
        # A label that the sketch lacks is empty in every series.
        lacking = [each for each in self._of_labels if each.label not in self._labels]
        own = [m.condition(self._labels[m.label]) for m in self._of_labels if m not in lacking]
        if not (steps and passing(lacking)("")):
            return Vector.blank([], len(times))
        self._selection = self._sketch.where(own) if own else SpanSelection(self._sketch)
        self._is_filtered = bool(own)
        samples = self._samples(measure, steps)
        if not reading.bound and reading.measure in (*_SUMS, "distinct"):
            for side in (0, 1):
                self._trim(samples, measure, [s for s in steps if len(s.edges) > side], side)
        if reading.needs.quiet and reading.measure != "distinct" and (self._by or self._is_by_key):
            self._add_quiet_series(samples, measure, max(ends))
        return self._vector(samples, steps, len(times))

    def _refusal(self, problem: str, form: str | None) -> UnsupportedError:
        advice = f"try {self._reading.example(form)}" if form else "count in one that has a window"
        return UnsupportedError(f"{self._reading.name} {problem}; {advice}")

    def _warn(self, text: str) -> None:
        self._warnings[f"{self._reading.name}: {text}"] = None

    def _resolved(self, steps: list[Step]) -> list[Step]:
        """The steps that can be answered. A distinct count cannot be shared out over a bucket."""
        reading = self._reading
        if any(step.is_short for step in steps):
            self._warn("a range reaches back past what the window keeps, so it lacks earlier rows")
        coarse = [0 if reading.bound else step.coarse_seconds(reading.seconds) for step in steps]
        if not any(coarse):
            return steps
        longest = duration_text(max(coarse))
        problem = f"keeps those times in buckets of up to {longest}, which is more than the range"
        if reading.measure != "distinct":
            self._warn(f"it {problem}, so values there are a bucket's average")
            return steps
        if all(coarse):
            raise UnsupportedError(f"{reading.name} {problem}; give a range of [{longest}] or more")
        self._warn(f"it {problem}, so those steps have no sample")
        return [step for step, seconds in zip(steps, coarse, strict=True) if not seconds]

    # Which question to ask.

    def _measure(self, above: float) -> _Measure:
        """`above` is the count that a key must pass to bear on the result."""
        measure, supports = self._reading.measure, self._sketch.supports
        if measure.startswith("histogram_"):
            return _of_histograms(measure, *self._reading.arguments)
        if measure == "distinct":
            if "distinct" in supports:
                return _Measure(SketchQuestion.of("distinct"), _of_estimate)
            self._require("top", "cannot count different keys")
            return _Measure(_EVERY_KEY, self._count_of_keys)
        if listed := next((each.values for each in self._of_keys if each.operator == "="), None):
            self._require("query", "cannot tell one key's count")
            return self._of_given_keys(list(filter(passing(self._of_keys), listed)))
        if self._is_by_key or self._of_keys:
            self._require("top", "does not list its keys")
            return self._of_listed_keys(above)
        self._require("total", "does not count its rows")
        return _Measure(SketchQuestion.of("total"), _of_estimate)

    def _require(self, question: str, problem: str) -> None:
        supports = self._sketch.supports
        if question not in supports:
            is_distinct = "distinct" in supports
            form = "count(sum by (key) (increase(X)) > 0)" if is_distinct else "sum(increase(X))"
            raise self._refusal(f"is a {self._sketch.kind} that {problem}", form)

    def _of_given_keys(self, keys: list[str]) -> _Measure:
        encoded = [key.encode(errors="surrogateescape") for key in keys]
        names = list(map(decode_key, encoded))

        def figures(answer: Any) -> dict[Key, Figures]:
            columns = answer.estimate.tolist(), answer.lower.tolist(), answer.upper.tolist()
            return self._by_key(zip(names, zip(*columns, strict=True), strict=True))

        return _Measure(SketchQuestion.query(encoded), figures)

    def _by_key(self, counts: Iterable[tuple[Key, Figures]]) -> dict[Key, Figures]:
        if self._is_by_key:
            return dict(counts)
        estimate, lower, upper = map(
            sum, zip((0, 0, 0), *(each for _, each in counts), strict=True)
        )
        return {None: (estimate, lower, upper)}

    def _of_listed_keys(self, above: float) -> _Measure:
        """A sketch lists only its largest keys, which must be all that bear on the result."""
        passes, is_filtered = passing(self._of_keys), bool(self._of_keys)
        k, above = (self._reading.needs.top, above) if self._is_by_key else (None, 0)
        self._lists_some_keys = bool(k or above)

        def largest(sketch: AnySketch) -> Top:
            assert k
            # Trimming the edges may change the order, so some runners-up are listed too.
            top = sketch.top(_ALL_KEYS if is_filtered else 2 * k + DEFAULT_K)
            rows = [row for row in top if passes(row.item)][: 2 * k + DEFAULT_K]
            least = max(rows[k - 1].estimate if len(rows) >= k else 0, above)
            is_complete = top.complete or _keys_above(sketch, least).complete
            return replace(top, results=tuple(rows), complete=is_complete)

        def figures(top: Top) -> dict[Key, Figures]:
            rows = [row for row in top if passes(row.item)] if is_filtered else top.results
            return self._by_key((row.item, (row.estimate, row.lower, row.upper)) for row in rows)

        # The threshold is lowered a little, since it may have been rounded, or be that of a >=.
        ask = largest if k else lambda sketch: _keys_above(sketch, above * (1 - 1e-9))
        return _Measure(_listing(ask), figures, _EVERY_KEY)

    def _count_of_keys(self, top: Top) -> dict[Key, Figures]:
        return {None: (len(top), sum(row.lower > 0 for row in top), len(top))}

    # Asking it.

    def _answers(
        self, question: SketchQuestion, covers: list[Cover]
    ) -> Iterator[tuple[Group, Sequence[Any]]]:
        """Each group, and its answer for each cover, which is None if it has no rows there."""
        if not self._by:
            if len(covers) == 1:  # The window remembers this sum, and the next query gains by it.
                yield (), [replace(self._selection, cover=covers[0]).ask(question)]
            else:
                yield (), self._selection.ask_covers(question, covers)
            return
        selection: Any = self._selection if self._is_filtered else self._sketch.where()
        groups = selection.by(*map(self._labels.get, self._by)).ask_covers(question, covers)
        if groups.warning:
            self._warn(groups.warning)
        each = zip(zip(*groups.values.values(), strict=True), groups.answers, strict=True)
        # The overflow group's rows may have any labels, so it is no answer for a filter.
        yield from (pair for pair in stoppable(each) if not (self._is_filtered and None in pair[0]))

    def _samples(self, measure: _Measure, steps: list[Step]) -> "_Samples":
        samples: _Samples = {}
        covers = [step.cover if self._reading.bound else step.whole for step in steps]
        for group, answers in self._answers(measure.question, covers):
            for step, answer in zip(steps, answers, strict=True):
                if answer is not None:
                    self._check(answer)
                    found = measure.figures(answer)
                    hold(_BYTES_A_SAMPLE * len(found))
                    for key, figures in found.items():
                        if (value := self._value(figures, answer, step)) is not None:
                            samples.setdefault((group, key), {})[step.position] = value
        return samples

    def _check(self, answer: Any) -> None:
        if answer.warning and answer.warning != WHOLE:
            self._warn(answer.warning)
        if not isinstance(answer, Top) or answer.complete:
            return
        problem = "does not list every key that could belong in this result"
        # A key that is not listed has a lower bound of 0, so an alert on that bound is still right.
        if self._lists_some_keys and (self._reading.needs.top or self._reading.bound == "lower"):
            return self._warn(f"it {problem}, so some may be missing")
        raise self._refusal(
            f"{problem}, since it keeps only its largest",
            'a higher threshold, given keys as in {key=~"a|b"}, or '
            "topk(10, sum by (key) (increase(X)))",
        )

    def _value(self, figures: Figures, answer: Any, step: Step) -> float | None:
        (estimate, lower, upper), reading = figures, self._reading
        is_count = reading.measure in ("increase", "distinct", "histogram_count")
        if is_count and upper < 0:
            raise UnsupportedError(
                f"{reading.name} has a negative count in that range, which no counter could have; "
                "ask its own routes under /v1/sketches"
            )
        if reading.measure == "distinct" and not upper:
            return None  # Prometheus has no count of no series.
        # Rows that are no longer kept can only add to a count, but may move any other figure.
        is_void = answer.confidence is None
        if reading.bound == "upper":
            return math.inf if is_void or step.is_short else upper
        if reading.bound == "lower" and is_count:
            return 0 if is_void else max(lower, 0)
        if reading.bound == "lower":
            return -math.inf if is_void or step.is_short else lower
        return max(estimate, 0) if is_count else estimate

    def _trim(self, samples: "_Samples", measure: _Measure, steps: list[Step], side: int) -> None:
        """Take from each estimate the share of one edge that lies outside the range."""
        is_distinct = self._reading.measure == "distinct"
        edges = [step.edges[side] for step in steps]
        if not edges:
            return
        # What an edge adds to a distinct count is only the keys that the other buckets lack.
        rests = [(is_distinct and edge.rest) or edge.alone for edge in edges]
        found = dict(self._answers(measure.of_edges or measure.question, rests))
        wholes = (
            dict(self._answers(measure.question, [s.whole for s in steps])) if is_distinct else {}
        )
        places, known = {step.position: at for at, step in enumerate(steps)}, {}

        def estimate(answers: Sequence[Any] | None, at: int, key: Key) -> float:
            if not answers or (answer := answers[at]) is None:
                return 0
            if id(answer) not in known:
                known[id(answer)] = measure.figures(answer)
            return known[id(answer)].get(key, (0,))[0]

        for (group, key), values in stoppable(samples.items()):
            for position in values.keys() & places.keys():
                edge = edges[at := places[position]]
                added = estimate(found.get(group), at, key)
                if is_distinct and edge.rest:
                    added = max(estimate(wholes.get(group), at, key) - added, 0)
                values[position] -= edge.outside * added
                if self._reading.measure != "histogram_sum":
                    values[position] = max(values[position], 0)

    def _add_quiet_series(self, samples: "_Samples", measure: _Measure, until: float) -> None:
        """A counter outlives its rows, so a series is there if the window has any earlier row."""
        window: Any = self._sketch
        cover = window.covers([(window.cover().span.start, until)])[0]
        if cover is None:
            return
        if not self._is_by_key:
            for group, _ in self._answers(SketchQuestion.of("total"), [cover._replace(edges=())]):
                samples.setdefault((group, None), {})
            return
        for group, (answer,) in self._answers(measure.question, [cover._replace(edges=())]):
            if answer is not None:
                self._check(answer)
                for key in measure.figures(answer):
                    samples.setdefault((group, key), {})

    def _vector(self, samples: "_Samples", steps: list[Step], count: int) -> Vector:
        reading = self._reading
        vector = Vector.blank([self._labels_of(*each) for each in stoppable(samples)], count)
        is_sum, positions = reading.measure in _SUMS, [step.position for step in steps]
        # Where a series has no rows, its counter stood still.
        if not (self._lists_some_keys or reading.measure == "distinct"):
            vector.present[:, positions] = True
            vector.values[:] = 0 if is_sum else math.nan
        if reading.bound == "upper":
            vector.values[:, [step.position for step in steps if step.is_short]] = math.inf
        for row, values in enumerate(stoppable(samples.values())):
            vector.values[row, list(values)] = list(values.values())
            vector.present[row, list(values)] = True
        if is_sum and reading.is_rate:
            vector.values[:, positions] /= [step.seconds for step in steps]
        return vector

    def _labels_of(self, group: Group, key: Key) -> Labels:
        pairs = [*zip(self._by, group, strict=True), (KEY, key)]
        labels = [(name, _text(value)) for name, value in pairs if value]
        return tuple(sorted([*labels, *OVERFLOW] if None in group else labels))


_Samples = dict[tuple[Group, Key], dict[int, float]]  # for each series, its value at some steps


def _of_histograms(function: str, *arguments: float) -> _Measure:
    if function == "histogram_quantile":
        question = SketchQuestion.of("quantiles", [NearestRank(*arguments)])
        return _Measure(question, lambda answer: _of_estimate(answer[0]))
    if function == "histogram_fraction":
        return _of_fraction(*arguments)
    name = {"histogram_avg": "mean", "histogram_sum": "sum", "histogram_count": "total"}[function]
    return _Measure(SketchQuestion.of(name), _of_estimate)


def _of_fraction(low: float, high: float) -> _Measure:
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
    return _Measure(SketchQuestion.of("rank", values), figures)
