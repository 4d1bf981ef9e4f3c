"""Asks a sketch one question for each step of a query, and turns the answers into series."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from heapq import nlargest
from operator import itemgetter
from typing import Any

import numpy as np

from app.service.promql.formats import duration_text
from app.service.promql.measures import Figures, Key, is_histogram, measure_of, of_total
from app.service.promql.parsing import KEY, exposed_labels, passing
from app.service.promql.planning import Reading
from app.service.promql.spans import Fit, Spans, Step
from app.service.promql.vectors import OVERFLOW, Labels, Vector
from sketchcore import Condition, SpanSelection, Top, UnsupportedError
from sketchcore.core.base import AnySketch
from sketchcore.core.memory import briefly, hold
from sketchcore.core.work import stoppable
from sketchcore.groups.widening import WHOLE
from sketchcore.windows.covers import Cover
from sketchcore.windows.selection import SketchQuestion

_BYTES_A_SAMPLE, _BYTES_A_SERIES = 100, 400  # while they are in dicts
_SUMS = ("increase", "histogram_count", "histogram_sum")  # the measures that add up over time
_COUNTS = ("increase", "histogram_count", "distinct")  # those that more rows cannot lower

Group = tuple[str | bytes | None, ...]  # the values of the labels that a reading keeps
Samples = dict[tuple[Group, Key], dict[int, float]]  # for each series, its value at some steps
Cutoffs = dict[tuple[Group, int], float]  # at a step, the most that a key past the list can have


class Reader:
    """One reading of one sketch. It adds what the caller should know to `warnings`."""

    def __init__(self, reading: Reading, sketch: AnySketch, warnings: dict[str, None]) -> None:
        if not sketch.has_window:
            raise UnsupportedError(
                f"{reading.name} has no window, so it cannot tell one time from another; "
                "count in a sketch that has one, or ask its own routes under /v1/sketches"
            )
        self._reading, self._warnings = reading, warnings
        self._window: Any = sketch
        has_keys = not is_histogram(sketch)
        self._labels = exposed_labels(sketch.labels, has_keys)
        self._by = sorted(filter(reading.grouping.keeps, self._labels))
        matchers = [each for each in reading.matchers if not (has_keys and each.label == KEY)]
        # A label that the sketch lacks is empty in every series.
        self._has_series = passing(m for m in matchers if m.label not in self._labels)("")
        own = [
            m.condition(self._labels[m.label])
            for m in stoppable(matchers)
            if m.label in self._labels
        ]
        self._is_filtered = bool(own)
        self._selection = selection_of(sketch, own)
        # Trimming the edges may change the order of the largest keys, so runners-up are listed too.
        self._depth = 2 * (reading.needs.top or 1)
        self._measure = measure_of(reading, sketch, self._depth)

    def read(self, times: Sequence[float], now: float) -> Vector:
        reading = self._reading
        ends = [(each if reading.at is None else reading.at) - reading.offset for each in times]
        spans = Spans(self._window, now)
        steps = self._answerable(spans.steps(ends, reading.seconds, self._fit))
        if not (steps and self._has_series):
            return Vector.blank([], len(times))
        while True:
            with briefly():
                if (samples := self._trimmed_samples(steps)) is not None:
                    break
            self._depth *= 4
            self._measure = measure_of(reading, self._window, self._depth)
        hold(_bytes_of(samples))
        if reading.needs.quiet and self._has_every_step and (self._by or self._measure.is_by_key):
            samples = self._with_quiet_series(samples, spans.all_until(max(ends)))
        return self._vector(samples, steps, len(times))

    @property
    def _fit(self) -> Fit:
        measure, bound = self._reading.measure, self._reading.bound
        if bound:
            return Fit.WITHIN if bound == "lower" and measure in _COUNTS else Fit.WHOLE
        # An edge's rows cannot be taken out of a quantile, nor out of the choice of the top keys.
        can_be_trimmed = measure in (*_SUMS, "distinct") and not self._measure.lists_some_keys
        return Fit.WHOLE if can_be_trimmed else Fit.NEAREST

    @property
    def _has_every_step(self) -> bool:
        """Whether a series has a sample even where it has no rows, as a counter does."""
        return not (self._measure.lists_some_keys or self._reading.measure == "distinct")

    def _warn(self, text: str) -> None:
        self._warnings[f"{self._reading.name}: {text}"] = None

    def _answerable(self, steps: list[Step]) -> list[Step]:
        reading = self._reading
        if any(step.is_short for step in steps):
            self._warn("a range reaches back past what the window keeps, so it lacks earlier rows")
        if reading.bound:
            return steps
        if reading.is_rate and reading.needs.above and self._measure.lists_some_keys:
            # Keys are listed by their counts, and in a shorter time a lower count would pass.
            steps = [step for step in steps if not step.is_short]
        coarse = [step.coarse_seconds(reading.seconds, self._fit) for step in steps]
        if not any(coarse):
            return steps
        longest = duration_text(max(coarse))
        problem = f"keeps those times in buckets of up to {longest}, which is more than the range"
        if reading.measure != "distinct":
            self._warn(f"it {problem}, so values there stand for a whole bucket")
            return steps
        # A distinct count cannot be shared out over a bucket's time.
        if all(coarse):
            raise UnsupportedError(f"{reading.name} {problem}; give a range of [{longest}] or more")
        self._warn(f"it {problem}, so those steps have no sample")
        return [step for step, seconds in zip(steps, coarse, strict=True) if not seconds]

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
        groups = self._selection.by(*map(self._labels.get, self._by)).ask_covers(question, covers)
        if groups.warning:
            self._warn(groups.warning)
        each = zip(zip(*groups.values.values(), strict=True), groups.answers, strict=True)
        # The overflow group's rows may have any labels, so for a filter they are only a bound.
        has_overflow = not self._is_filtered or self._reading.bound == "upper"
        yield from (pair for pair in stoppable(each) if has_overflow or None not in pair[0])

    def _trimmed_samples(self, steps: list[Step]) -> Samples | None:
        """None if, once the edges are trimmed, a key past the list could be among the largest."""
        reading = self._reading
        with briefly():  # The answers take more memory than the numbers that are kept of them.
            samples, cutoffs = self._samples(steps)
        hold(_bytes_of(samples))
        if not reading.bound and reading.measure in (*_SUMS, "distinct"):
            self._trim(samples, steps)
        if reading.needs.top and self._measure.lists_some_keys:
            return _largest(samples, {} if reading.bound else cutoffs, reading.needs.top)
        return samples

    def _samples(self, steps: list[Step]) -> tuple[Samples, Cutoffs]:
        samples: Samples = {}
        cutoffs: Cutoffs = {}
        covers = list(map(self._cover_of, steps))
        for group, answers in self._answers(self._measure.question, covers):
            for step, answer in zip(steps, answers, strict=True):
                if answer is None:
                    continue
                self._check(answer)
                hold(_BYTES_A_SAMPLE * len(found := self._measure.figures(answer)))
                for key, figures in found.items():
                    if (value := self._value(figures, answer, step)) is not None:
                        samples.setdefault((group, key), {})[step.position] = value
                may_reorder = any(edge.others or edge.filled > edge.spread for edge in step.edges)
                if may_reorder and self._measure.lists_some_keys and len(answer) == self._depth:
                    cutoffs[group, step.position] = answer[-1].estimate
        return samples, cutoffs

    def _cover_of(self, step: Step) -> Cover:
        reading = self._reading
        if reading.measure == "distinct" and reading.bound == "lower":
            # Keys recur, so taking the edges' count from the whole could leave nothing.
            inside = step.cover.without_edges()
            return inside if inside.ranges else step.cover
        return step.cover if reading.bound else step.whole

    def _check(self, answer: Any) -> None:
        if answer.warning and answer.warning != WHOLE:
            self._warn(answer.warning)
        if not isinstance(answer, Top) or answer.complete:
            return
        reading, problem = self._reading, "does not list every key that could belong in this result"
        # A key that is not listed has a lower bound of 0, so an alert on that bound is still right.
        if self._measure.lists_some_keys and (reading.needs.top or reading.bound == "lower"):
            return self._warn(f"it {problem}, so some may be missing")
        raise reading.refusal(
            f"{problem} ({answer.warning or 'it keeps only its largest'})",
            'a higher threshold, given keys as in {key=~"a|b"}, or '
            "topk(10, sum by (key) (increase(X)))",
        )

    def _value(self, figures: Figures, answer: Any, step: Step) -> float | None:
        (estimate, lower, upper), reading = figures, self._reading
        is_count = reading.measure in _COUNTS
        if is_count and upper < 0:
            raise UnsupportedError(
                f"{reading.name} has a negative count in that range, which no counter could have; "
                "ask its own routes under /v1/sketches"
            )
        is_one_total = self._has_every_step and not (self._by or self._measure.is_by_key)
        if is_count and not (upper or is_one_total):
            return None  # Prometheus has no series for what has never had a row.
        # Rows that are no longer kept can only add to a count, but may move any other figure.
        is_void = answer.confidence is None
        if reading.bound == "upper":
            return math.inf if is_void or step.is_short else upper
        if reading.bound == "lower" and is_count:
            return 0 if is_void else lower
        if reading.bound == "lower":
            return -math.inf if is_void or step.is_short else lower
        if reading.measure == "increase" and estimate <= 0 < upper and not answer.warning:
            self._warn('a 0 may stand for a key too small to be kept; see __bound__="upper"')
        return estimate

    def _trim(self, samples: Samples, steps: list[Step]) -> None:
        """Take from each estimate the rows of its edges that lie outside the range."""
        # Like terms of all the steps are asked together, since they slide through time together.
        batches: dict[tuple[int, int], dict[int, tuple[Cover, float]]] = {}
        for step in stoppable(steps):
            for side, edge in enumerate(step.edges):
                # Some buckets add to a distinct count only the keys that the others lack.
                others = edge.others if self._reading.measure == "distinct" else ()
                for place, (buckets, weight) in enumerate(edge.terms):
                    if weight and (ranges := others + buckets):
                        batch = batches.setdefault((side, place), {})
                        batch[step.position] = Cover(step.cover.span, ranges), weight
        for batch in batches.values():
            with briefly():
                self._add_terms(samples, batch)

    def _add_terms(self, samples: Samples, terms: dict[int, tuple[Cover, float]]) -> None:
        measure, covers = self._measure, [cover for cover, _ in terms.values()]
        found = dict(self._answers(measure.of_edges or measure.question, covers))
        places = {position: at for at, position in enumerate(terms)}
        figures: dict[int, dict[Key, Figures]] = {id(None): {}}  # Many steps share an answer.
        for (group, key), values in stoppable(samples.items()):
            for position in values.keys() & places.keys() if group in found else ():
                if id(answer := found[group][places[position]]) not in figures:
                    figures[id(answer)] = measure.figures(answer)
                values[position] += terms[position][1] * figures[id(answer)].get(key, (0,))[0]

    def _with_quiet_series(self, samples: Samples, earlier: Cover) -> Samples:
        """A counter outlives its rows, so there is a series for whatever has an earlier row."""
        measure = of_total() if is_histogram(self._window) else self._measure
        every: Samples = {}
        for group, (answer,) in self._answers(measure.question, [earlier]):
            if answer is not None:
                self._check(answer)
                hold(_BYTES_A_SERIES * len(found := measure.figures(answer)))
                for key in (key for key, (_, _, upper) in found.items() if upper):
                    every[group, key] = samples.get((group, key), {})
        return every | {series: of for series, of in samples.items() if any(of.values())}

    def _vector(self, samples: Samples, steps: list[Step], count: int) -> Vector:
        reading = self._reading
        vector = Vector.blank([self._labels_of(*each) for each in stoppable(samples)], count)
        is_sum, positions = reading.measure in _SUMS, [step.position for step in steps]
        vector.present[:, positions] = self._has_every_step
        vector.values[:] = 0 if is_sum else math.nan
        if reading.bound == "upper":
            vector.values[:, [step.position for step in steps if step.is_short]] = math.inf
        for row, values in enumerate(stoppable(samples.values())):
            vector.values[row, list(values)] = list(values.values())
            vector.present[row, list(values)] = True
        if reading.measure in _COUNTS:
            np.maximum(vector.values, 0, out=vector.values)
        if is_sum and reading.is_rate:
            # An estimate is a rate over the time that is kept, and a bound is for the whole range.
            vector.values[:, positions] /= (
                reading.seconds if reading.bound else [s.seconds for s in steps]
            )
        return vector

    def _labels_of(self, group: Group, key: Key) -> Labels:
        pairs = [*zip(self._by, group, strict=True), (KEY, key)]
        labels = [(name, label_text(value)) for name, value in pairs if value]
        return tuple(sorted([*labels, (OVERFLOW, "true")] if None in group else labels))


def selection_of(window: Any, conditions: Sequence[Condition]) -> Any:
    """The groups that meet every one of the conditions."""
    if not window.labels:
        return SpanSelection(window)
    selection = window.where([each for each in conditions if each.operator != "="])
    for each in conditions:
        if each.operator == "=":  # Within one `where`, two of these would be alternatives.
            selection = selection.where(each)
    return selection


def label_text(value: str | bytes) -> str:
    return value if isinstance(value, str) else value.decode(errors="backslashreplace")


def _bytes_of(samples: Samples) -> int:
    return _BYTES_A_SERIES * len(samples) + _BYTES_A_SAMPLE * sum(map(len, samples.values()))


def _largest(samples: Samples, cutoffs: Cutoffs, k: int) -> Samples | None:
    """The k largest keys of each group at each step, unless a key past a list could beat them."""
    hold(_bytes_of(samples))
    lists: dict[tuple[Group, int], list[tuple[float, Key]]] = {}
    for (group, key), values in stoppable(samples.items()):
        for position, value in values.items():
            lists.setdefault((group, position), []).append((value, key))
    kept: Samples = {}
    for (group, position), listed in stoppable(lists.items()):
        largest = nlargest(k, listed, key=itemgetter(0))
        if largest[-1][0] < cutoffs.get((group, position), -math.inf):
            return None
        for value, key in largest:
            kept.setdefault((group, key), {})[position] = value
    return kept
