"""The questions, and how one is put to a sketch, to some of its groups, or to each of them."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

from app.service.sketches import answers
from app.service.sketches.answers import Answer
from app.service.sketches.subset import Subset, covered, selected
from sketchcore import Groups, SpanSelection, TooLargeError
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.core.work import stoppable
from sketchcore.groups.widening import FULL

MOST_ROWS = 1_000_000  # results in one reply, over all its groups


class Question(NamedTuple):
    """`ask` gets a sketch or a selection, and returns the arguments of `encode`.

    Given a `by`, the same function returns each of those arguments for every group.
    """

    ask: Callable[[Any], tuple[Any, ...]]
    encode: Callable[..., Answer]
    rows: int = 1  # how many results one answer has
    steps: tuple[str | None, str | None] | None = None  # the `step` and `rolling` of a series

    def put_to(self, asked: Any) -> Answer:
        return self.encode(*self.ask(asked))


TOTAL = Question(lambda s: (s.total(),), answers.of_estimate)
DISTINCT = Question(lambda s: (s.distinct(),), answers.of_estimate)
F2 = Question(lambda s: (s.f2(),), answers.of_estimate)
SUM = Question(lambda s: (s.sum(),), answers.of_estimate)
MEAN = Question(lambda s: (s.mean(),), answers.of_estimate)
RECOVER = Question(lambda s: (s.recover(),), answers.of_recovery, 10)


def top(k: int | None, phi: float | None) -> Question:
    rows = k or (math.ceil(min(1 / phi, 1000)) if phi else 10)
    return Question(lambda s: (s.top(k, phi=phi),), answers.of_top, rows)


def quantiles(q: Sequence[float]) -> Question:
    return Question(lambda s: (s.quantiles(q),), answers.of_quantiles, len(q))


def rank(values: Sequence[float]) -> Question:
    return Question(lambda s: (s.rank(values),), answers.of_quantiles, len(values))


def query(batch: Batch, estimator: str | None = None) -> Question:
    return Question(
        lambda s: (s.query(batch, estimator=estimator), s.total()),
        partial(answers.of_counts, batch),
        len(batch),
    )


def contains(batch: Batch) -> Question:
    return Question(lambda s: (s.contains(batch),), partial(answers.of_presence, batch), len(batch))


def series(
    subset: Subset,
    item: bytes | None,
    measure: str | None,
    q: Sequence[float] | None = None,
    value: Sequence[float] | None = None,
    step: str | None = None,
    rolling: str | None = None,
) -> Question:
    asked = {"measure": measure, "q": q or None, "value": value or None}
    times = {"last": subset.last, "start": subset.start, "end": subset.end}
    return Question(
        lambda s: (s.series(item, step=step, rolling=rolling, **asked, **times),),
        answers.of_series,
        len(q or value or ()) or 1,
        (step, rolling),
    )


def answer(sketch: AnySketch, subset: Subset, question: Question) -> Answer:
    """The reply to a question about a subset of the sketch.

    With `by`, it answers for all the matching groups together, and for each under `groups`.
    """
    rows = question.rows
    if question.steps:
        step, rolling = question.steps
        points = len(SpanSelection(sketch).series_plan(step, rolling, *subset.times).buckets)
        if (rows := rows * points) > MOST_ROWS:
            raise TooLargeError(
                f"that many q for each of {points:,} points could pass the "
                f"limit for a reply, {MOST_ROWS:,} results; ask for fewer at a time"
            )
    if subset.by and min(subset.by.limit, sketch.most_groups()) * rows > MOST_ROWS:
        raise TooLargeError(
            f"{subset.by.limit:,} groups of {rows:,} results each could pass the limit for a "
            f"reply, {MOST_ROWS:,} results; give a lower limit, and read on with offset"
        )
    if subset.where or subset.by:
        selection = selected(sketch, subset)
        cover = selection.cover
        found = question.put_to(selection if sketch.has_window or subset.where else sketch)
        if by := subset.by:
            each = selection.by(*by.labels, order=by.order, limit=by.limit, offset=by.offset)
            found |= _listed(question.ask(each), question.encode)
    else:
        cover = sketch.cover(*subset.times)
        found = question.put_to(SpanSelection(sketch, cover) if cover else sketch)
    # A series gives its own span, which is that of its points.
    found |= {k: v for k, v in covered(sketch, cover).items() if k == "warning" or k not in found}
    if sketch.has_overflowed and "warning" not in found:
        found["warning"] = FULL
    return found


def _listed(parts: tuple[Groups[Any], ...], encode: Callable[..., Answer]) -> Answer:
    first = parts[0]
    labels = (
        dict(zip(first.values, row, strict=True))
        for row in zip(*first.values.values(), strict=True)
    )
    groups = [
        answers.label_fields(values) | encode(*each)
        for values, *each in zip(stoppable(labels), *(part.answers for part in parts), strict=True)
    ]
    return {"groups": groups, "group_count": first.group_count}
