"""The questions of one span of a window, and of its series."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from operator import methodcaller
from typing import Any, NamedTuple, overload

from sketchcore.core.answers import (
    Estimate,
    Estimates,
    Presence,
    Quantiles,
    Ranks,
    Recovery,
    Top,
    answer_bytes,
    check_top_arguments,
    one_key,
    to_shares,
    to_thresholds,
)
from sketchcore.core.base import AnySketch, Moment
from sketchcore.core.keys import Batch, Key, Keys, is_one_key
from sketchcore.core.memory import hold
from sketchcore.core.merging import merge_all
from sketchcore.errors import InputError, TooLargeError, UnsupportedError
from sketchcore.windows.buckets import held_bytes
from sketchcore.windows.covers import MOST_POINTS, Cover, SeriesPlan
from sketchcore.windows.edges import Edges, of_short_span
from sketchcore.windows.operands import Operand
from sketchcore.windows.sliding import Summing, slide

_MEASURES = ("total", "distinct", "sum", "mean", "rank")

POINT_BYTES = 72  # the memory of a point of a series, beside its answer


class Point(NamedTuple):
    """One point of a series, and the time that it covers."""

    start: int
    end: int
    answer: Any  # an Estimate, or with `q` or `value` the point's Quantiles or Ranks


class SketchQuestion(NamedTuple):
    """A question, to be put to any number of plain sketches."""

    name: str
    ask: Callable[[AnySketch], Any]
    arguments: tuple[Any, ...] = ()  # already checked. Bulk answers and wider bounds need them.

    @classmethod
    def of(cls, name: str, *arguments: Any) -> SketchQuestion:
        return cls(name, methodcaller(name, *arguments), arguments)

    @classmethod
    def query(cls, items: Keys, estimator: str | None = None) -> SketchQuestion:
        batch = Batch.of(items)
        return cls("query", methodcaller("query", batch, estimator=estimator), (batch,))

    @classmethod
    def top(cls, k: int | None, phi: float | None) -> SketchQuestion:
        check_top_arguments(k, phi)
        return cls("top", methodcaller("top", k, phi=phi), (k, phi))

    def widened(self, answer: Any, sketch: AnySketch, by: object) -> Any:
        """The answer that `sketch` gave, with the bounds that `by` makes of its own."""
        return getattr(by, self.name)(answer, sketch, *self.arguments) if by else answer


@dataclass(frozen=True, eq=False)
class SpanSelection:
    """A span of a window. It copies nothing, so its answers show later writes.

    Its bounds hold for the span that was asked, even if that cuts through a bucket.
    """

    source: Any  # a window, or for a subclass any grouped sketch
    cover: Cover | None = None  # None stands for the whole window, or for a sketch without one

    def total(self) -> Estimate:
        return self.ask(SketchQuestion.of("total"))  # type: ignore[no-any-return]

    def distinct(self) -> Estimate:
        return self.ask(SketchQuestion.of("distinct"))  # type: ignore[no-any-return]

    def f2(self) -> Estimate:
        return self.ask(SketchQuestion.of("f2"))  # type: ignore[no-any-return]

    def recover(self) -> Recovery:
        return self.ask(SketchQuestion.of("recover"))  # type: ignore[no-any-return]

    def top(self, k: int | None = None, *, phi: float | None = None) -> Top:
        return self.ask(SketchQuestion.top(k, phi))  # type: ignore[no-any-return]

    def quantiles(self, q: float | Iterable[float]) -> Quantiles:
        return self.ask(SketchQuestion.of("quantiles", to_shares(q)))  # type: ignore[no-any-return]

    def sum(self) -> Estimate:
        return self.ask(SketchQuestion.of("sum"))  # type: ignore[no-any-return]

    def mean(self) -> Estimate:
        return self.ask(SketchQuestion.of("mean"))  # type: ignore[no-any-return]

    def rank(self, value: float | Iterable[float]) -> Ranks:
        return self.ask(SketchQuestion.of("rank", to_thresholds(value)))  # type: ignore[no-any-return]

    def contains(self, items: Keys) -> Presence:
        return self.ask(SketchQuestion.of("contains", Batch.of(items)))  # type: ignore[no-any-return]

    def __contains__(self, key: Key) -> bool:
        return self.contains(one_key(key))[0]

    @overload
    def query(self, items: Key, *, estimator: str | None = None) -> Estimate: ...  # type: ignore[overload-overlap]
    @overload
    def query(self, items: Keys, *, estimator: str | None = None) -> Estimates: ...
    def query(self, items: Keys, *, estimator: str | None = None) -> Estimate | Estimates:
        answers: Estimates = self.ask(SketchQuestion.query(items, estimator))
        return answers[0] if is_one_key(items) else answers

    def ask(self, question: SketchQuestion) -> Any:
        self.source.require(question.name)
        with self.source._lock:
            return self._answer(self.cover, question)

    def series(
        self,
        item: Key | None = None,
        *,
        measure: str | None = None,
        q: float | Iterable[float] | None = None,
        value: float | Iterable[float] | None = None,
        step: str | None = None,
        rolling: str | None = None,
        last: float | None = None,
        start: Moment | None = None,
        end: Moment | None = None,
    ) -> list[Point]:
        """As a window's `series`. Its own times take the place of this selection's span."""
        plan = self.series_plan(step, rolling, last, start, end)
        question = series_question(self.source, item, measure, q, value)
        question = question if item is None else SketchQuestion.query([item])
        with self.source._lock:
            covers = list(plan.covers())
            answers = self._answers(covers, question)
        return points_of(covers, answers, item is not None)

    def ask_spans(
        self, question: SketchQuestion, spans: Iterable[tuple[float, float]]
    ) -> list[Any]:
        """The answer for each (start, end) of Unix times, with bounds for just that span.

        It is None where the window keeps none of the span. Spans in order of time take a few merges
        each, however long they are, and those that the same buckets cover share one answer.
        """
        self.source.require_window("a list of spans")
        with self.source._lock:
            return self.ask_covers(question, self.source.covers(spans))

    def ask_covers(self, question: SketchQuestion, covers: Sequence[Cover | None]) -> list[Any]:
        """As `ask_spans`, for a caller that has chosen the buckets."""
        self.source.require(question.name)
        with self.source._lock:
            return among(covers, self._answers(list(filter(None, covers)), question))

    def _answers(self, covers: list[Cover], question: SketchQuestion) -> list[Any]:
        answers: list[Any] = []
        for cover, count, total, edges in slide(self.source, covers, self._summing()):
            answer = self._answer_of_sums(question, total, edges)
            hold(POINT_BYTES * count + answer_bytes(answer))
            answers += [of_short_span(answer) if cover.is_short else answer] * count
        return answers

    def _summing(self) -> Summing[Any]:
        rings = self.source.rings
        return Summing(lambda tier, index: rings[tier].plain(index), merge_all, held_bytes)

    def _answer_of_sums(self, question: SketchQuestion, total: Any, edges: Any) -> Any:
        """The answer, from what `_summing` made of a cover and of its edges."""
        sketch = self.source.rings[0].plain_blank() if total is None else total
        widening = None if edges is None else Edges.of(edges)
        return question.widened(question.ask(sketch), sketch, widening)

    def series_plan(
        self,
        step: str | None,
        rolling: str | None,
        last: float | None,
        start: Moment | None,
        end: Moment | None,
    ) -> SeriesPlan:
        self.source.require_window("a series")
        if self.cover and (last, start, end) == (None, None, None):
            start, end = self.cover.span
        plan: SeriesPlan = self.source.series_plan(step, rolling, last, start, end)
        if len(plan.buckets) > MOST_POINTS:
            raise TooLargeError(
                f"the series would have over {MOST_POINTS:,} points; "
                "give a longer step, or a shorter span"
            )
        return plan

    def plain(self) -> AnySketch:
        """A plain sketch of the selection's whole buckets. The caller must not change it."""
        with self.source._lock:
            return self._plain()

    def operand(self) -> Operand:
        """What a question across spans needs of this one. Later writes do not show in it."""
        with self.source._lock:
            cover = self.cover or self.source.cover()
            sketch, overflow = self._rows_in(cover)
            if cover is None:
                return Operand(sketch, None, overflow)
            inner = self._rows_in(cover.without_edges())[0] if cover.edges else None
            return Operand(sketch, inner, overflow, cover.is_short, cover.span)

    def compare(self, other: SpanSelection | AnySketch, measure: str) -> Estimate:
        """As a plain sketch's `compare`. The other may have another span, or other groups."""
        theirs = other if isinstance(other, SpanSelection) else SpanSelection(other)
        return self.operand().compare(theirs.operand(), measure)

    def _rows_in(self, cover: Cover | None) -> tuple[AnySketch, Any]:
        """A new sketch of those buckets, and the overflow group if it may hold more of its rows."""
        sketch = self.source.during(cover)
        hold(sketch.nbytes)
        return sketch.copy(), None

    def _plain(self) -> AnySketch:
        """A plain sketch of the selection's buckets. The caller must not change it."""
        return self.source.during(self.cover)  # type: ignore[no-any-return]

    def _edges(self, cover: Cover | None) -> Edges | None:
        return Edges.of(self.source.sum_of(cover.edges)) if cover and cover.edges else None

    def _answer(self, cover: Cover | None, question: SketchQuestion) -> Any:
        sketch = self.source.during(cover)
        answer = question.widened(question.ask(sketch), sketch, self._edges(cover))
        return of_short_span(answer) if cover and cover.is_short else answer


def among(covers: Sequence[Cover | None], answers: list[Any]) -> list[Any]:
    """The answers of the covers, with None for each span that has no cover."""
    remaining = iter(answers)
    return [next(remaining) if cover else None for cover in covers]


def points_of(covers: list[Cover], answers: list[Any], is_of_item: bool) -> list[Point]:
    pairs = zip(covers, answers, strict=True)
    return [Point(*cover.span, each[0] if is_of_item else each) for cover, each in pairs]


def series_question(
    window: AnySketch,
    item: Key | None,
    measure: str | None,
    q: float | Iterable[float] | None,
    value: float | Iterable[float] | None,
) -> SketchQuestion:
    """The question that a series asks of each point. With an item, it only ranks groups."""
    window.require("series")
    if (measure == "rank") != (value is not None):
        raise InputError("measure=rank and value go together, as in measure=rank and value=300")
    if q is not None:
        if item is not None or measure is not None:
            raise InputError("q asks for a series of quantiles, so give no item or measure with it")
        window.require("quantiles")
        return SketchQuestion.of("quantiles", series_shares(q))
    if item is not None and measure is not None:
        raise InputError("give an item or a measure, not both")
    if measure not in (None, *_MEASURES):
        raise UnsupportedError(
            f"a series' measure is total or distinct, or sum, mean or rank, not {measure!r:.40}"
        )
    if value is not None:
        return SketchQuestion.of("rank", to_thresholds(value))
    return SketchQuestion.of(measure or ("distinct" if "distinct" in window.supports else "total"))


def series_shares(q: float | Iterable[float]) -> list[float]:
    if not (shares := to_shares(q)):
        raise InputError("a series of quantiles needs at least one q")
    return shares
