"""Asks a sketch one question for each step of a query, and turns the answers into series."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from app.service.promql.formats import duration_text
from app.service.promql.measures import Figures, Key, is_histogram, measure_of, of_total
from app.service.promql.parsing import KEY, exposed_labels, passing
from app.service.promql.planning import Reading
from app.service.promql.spans import Step, steps_of
from app.service.promql.vectors import OVERFLOW, Labels, Vector
from sketchcore import SpanSelection, Top, UnsupportedError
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
        others = [each for each in own if each.operator != "="]
        self._selection: Any = SpanSelection(sketch)
        if sketch.labels:
            self._selection = self._window.where(others)
        for each in own:
            if each.operator == "=":  # Within one `where`, two of these would be alternatives.
                self._selection = self._selection.where(each)
        # Trimming the edges may change the order of the largest keys, so runners-up are listed too.
        self._depth = 2 * (reading.needs.top or 1)
        self._measure = measure_of(reading, sketch, self._depth)

    def read(self, times: Sequence[float], now: float) -> Vector:
        reading = self._reading
        ends = [(each if reading.at is None else reading.at) - reading.offset for each in times]
        steps = self._answerable(steps_of(self._window, ends, reading.seconds, now))
        if not (steps and self._has_series):
            return Vector.blank([], len(times))
        while (samples := self._trimmed_samples(steps)) is None:
            self._depth *= 4
            self._measure = measure_of(reading, self._window, self._depth)
        if reading.needs.quiet and self._has_every_step:
            samples = self._with_quiet_series(samples, max(ends))
        return self._vector(samples, steps, len(times))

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
        coarse = [step.coarse_seconds(reading.seconds) for step in steps]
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
        if reading.bound or reading.measure not in (*_SUMS, "distinct"):
            return samples
        whole = (
            {s: dict(of) for s, of in samples.items()} if reading.measure == "distinct" else None
        )
        for side in (0, 1):
            if with_edge := [step for step in steps if len(step.edges) > side]:
                with briefly():
                    hold(_bytes_of(whole or {}))
                    self._trim(samples, whole, with_edge, side)
        k = reading.needs.top
        return samples if not (k and cutoffs) or _has_largest(samples, cutoffs, k) else None

    def _samples(self, steps: list[Step]) -> tuple[Samples, Cutoffs]:
        reading = self._reading
        samples: Samples = {}
        cutoffs: Cutoffs = {}
        covers = [step.cover if reading.bound else step.whole for step in steps]
        for group, answers in self._answers(self._measure.question, covers):
            for step, answer in zip(steps, answers, strict=True):
                if answer is None:
                    continue
                self._check(answer)
                hold(_BYTES_A_SAMPLE * len(found := self._measure.figures(answer)))
                for key, figures in found.items():
                    if (value := self._value(figures, answer, step)) is not None:
                        samples.setdefault((group, key), {})[step.position] = value
                may_reorder = step.edges and step.edges[0].rest and self._measure.lists_some_keys
                if may_reorder and len(answer) == self._depth:
                    cutoffs[group, step.position] = answer[-1].estimate
        return samples, cutoffs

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
        if reading.measure == "increase" and estimate <= 0 < upper and not answer.warning:
            self._warn('a 0 may stand for a key too small to be kept; see __bound__="upper"')
        return max(estimate, 0) if is_count else estimate

    def _trim(self, samples: Samples, whole: Samples | None, steps: list[Step], side: int) -> None:
        """Take from each estimate the share of one edge that lies outside the range.

        An edge adds to a distinct count only the keys that the other buckets lack. `whole` then has
        the counts of all the buckets.
        """
        measure, edges = self._measure, [step.edges[side] for step in steps]
        covers = [edge.rest if whole and edge.rest else edge.alone for edge in edges]
        found = dict(self._answers(measure.of_edges or measure.question, covers))
        places = {step.position: at for at, step in enumerate(steps)}
        figures: dict[int, dict[Key, Figures]] = {id(None): {}}  # Many steps share an answer.
        least = 0 if self._reading.measure in _COUNTS else -math.inf
        for (group, key), values in stoppable(samples.items()):
            for position in values.keys() & places.keys():
                edge = edges[at := places[position]]
                if id(answer := found[group][at] if group in found else None) not in figures:
                    figures[id(answer)] = measure.figures(answer)
                added = figures[id(answer)].get(key, (0,))[0]
                if whole and edge.rest:
                    added = whole[group, key][position] - added
                values[position] = max(values[position] - edge.outside * max(added, least), least)

    def _with_quiet_series(self, samples: Samples, until: float) -> Samples:
        """A counter outlives its rows, so there is a series for whatever has an earlier row."""
        measure, window = self._measure, self._window
        if not (self._by or measure.is_by_key) or until <= (start := window.cover().span.start):
            return samples
        if is_histogram(window):
            measure = of_total()
        covers = [cover._replace(edges=()) for cover in window.covers([(start, until)]) if cover]
        every: Samples = {}
        for group, answers in self._answers(measure.question, covers):
            for answer in (each for each in answers if each is not None):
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


def label_text(value: str | bytes) -> str:
    return value if isinstance(value, str) else value.decode(errors="backslashreplace")


def _bytes_of(samples: Samples) -> int:
    return _BYTES_A_SERIES * len(samples) + _BYTES_A_SAMPLE * sum(map(len, samples.values()))


def _has_largest(samples: Samples, cutoffs: Cutoffs, k: int) -> bool:
    """Whether each list has k keys that no key past its end can beat."""
    sure = Counter(
        (group, position)
        for (group, _), values in stoppable(samples.items())
        for position, value in values.items()
        if value >= cutoffs.get((group, position), math.inf)
    )
    return all(sure[each] >= k for each in cutoffs)
