"""The questions, and how one is put to a sketch, to some of its groups, or to each of them."""

import math
from collections.abc import Callable, Iterator, Sequence, Sized
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from app.service.encoding import EncodedList
from app.service.sketches import answers
from app.service.sketches.answers import Answer
from app.service.sketches.subset import Subset, covered, selected
from sketchcore import Changes, Groups, SpanSelection, TooLargeError
from sketchcore.core.answers import answer_bytes
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.core.memory import Holding, briefly, has_keeper, hold
from sketchcore.core.work import stoppable
from sketchcore.groups.widening import FULL
from sketchcore.windows.covers import Cover

MOST_ROWS = 1_000_000  # results in one reply, over all its groups
_BYTES_A_RESULT = 200  # for its dict, beside the library's answer
_ENCODED_AT_ONCE = 2048  # results, which take about a millisecond


class Question(NamedTuple):
    """`ask` gets a sketch or a selection, and returns the arguments of `encode`.

    Given a `by`, the same function returns each of those arguments for every group.
    """

    ask: Callable[[Any], tuple[Any, ...]]
    encode: Callable[..., Answer]
    rows: int = 1  # how many results one answer has
    steps: tuple[str | None, str | None] | None = None  # the `step` and `rolling` of a series
    key_bytes: int = 0  # of the keys that it asks about, which each answer repeats
    against: str | None = None  # If given, it asks for the change since that much earlier.

    def put_to(self, asked: Any) -> Answer:
        parts = self.ask(asked)
        if has_keeper():
            hold(_reply_bytes(parts[0]) + self.key_bytes)
        return self.encode(*parts)


def _reply_bytes(found: Any) -> int:
    """About the memory that a library's answer takes once it is the data of a reply too."""
    if isinstance(found, list):  # a series, which has held its points
        return _BYTES_A_RESULT * len(found) * _results_in(found[0].answer)
    return answer_bytes(found) + _BYTES_A_RESULT * _results_in(found)


def _results_in(found: Any) -> int:
    results = getattr(found, "results", found)
    return len(results) if isinstance(results, Sized) else 1


TOTAL = Question(lambda s: (s.total(),), answers.of_estimate)
DISTINCT = Question(lambda s: (s.distinct(),), answers.of_estimate)
F2 = Question(lambda s: (s.f2(),), answers.of_estimate)
SUM = Question(lambda s: (s.sum(),), answers.of_estimate)
MEAN = Question(lambda s: (s.mean(),), answers.of_estimate)
RECOVER = Question(lambda s: (s.recover(),), answers.of_recovery, 10)


def top(k: int | None, phi: float | None) -> Question:
    rows = k or (math.ceil(min(1 / phi, 1000)) if phi else 10)
    return Question(lambda s: (s.top(k, phi=phi),), answers.of_top, rows)


def against(question: Question, earlier: str | None) -> Question:
    return question if earlier is None else question._replace(against=earlier)


def quantiles(q: Sequence[float]) -> Question:
    return Question(lambda s: (s.quantiles(q),), answers.of_quantiles, len(q))


def rank(values: Sequence[float]) -> Question:
    return Question(lambda s: (s.rank(values),), answers.of_quantiles, len(values))


def query(batch: Batch, estimator: str | None = None) -> Question:
    return Question(
        lambda s: (s.query(batch, estimator=estimator), s.total()),
        partial(answers.of_counts, batch),
        len(batch),
        key_bytes=len(batch.data),
    )


def contains(batch: Batch) -> Question:
    encode = partial(answers.of_presence, batch)
    return Question(lambda s: (s.contains(batch),), encode, len(batch), key_bytes=len(batch.data))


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


def answer(sketch: AnySketch, subset: Subset, question: Question, encodes: bool = False) -> Answer:
    """The reply to a question about a subset of the sketch.

    With `by`, it answers for all the matching groups together, and for each under `groups`.
    With `encodes`, the groups and any long list of results are each an `EncodedList`.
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
    put_to = partial(_with_results_encoded, question) if encodes else question.put_to
    if question.against is not None:
        cover, found = _of_changes(sketch, subset, question, encodes)
    elif subset.where or subset.by:
        selection = selected(sketch, subset)
        cover = selection.cover
        found = put_to(selection if sketch.has_window or subset.where else sketch)
        if by := subset.by:
            each = selection.by(*by.labels, order=by.order, limit=by.limit, offset=by.offset)
            found |= _listed(each, question, rows, encodes)
    else:
        cover = sketch.cover(*subset.times)
        found = put_to(SpanSelection(sketch, cover) if cover else sketch)
    # A series gives its own span, which is that of its points.
    found |= {k: v for k, v in covered(sketch, cover).items() if k == "warning" or k not in found}
    if sketch.has_overflowed and "warning" not in found:
        found["warning"] = FULL
    return found


def _of_changes(
    sketch: AnySketch, subset: Subset, question: Question, encodes: bool
) -> tuple[Cover | None, Answer]:
    """The cover of the later span, and the reply."""
    assert question.against is not None
    asked, (last, start, end) = sketch.where(subset.where) if subset.where else sketch, subset.times
    changes = Changes(asked, against=question.against, last=last, start=start, end=end)
    rest: Answer = {"against": {"from": changes.earlier.start, "to": changes.earlier.end}}
    if by := subset.by:
        groups = changes.by(*by.labels, order=by.order, limit=by.limit, offset=by.offset)
        rest |= _listed(groups, question, question.rows, encodes)
    found = _with_results_encoded(question, changes) if encodes else question.put_to(changes)
    return changes.cover, found | rest


def _with_results_encoded(question: Question, asked: Any) -> Answer:
    with briefly() as holding:
        found = question.put_to(asked)
    results = found.get("results", [])
    at_once = max(_ENCODED_AT_ONCE // (question.rows if question.steps else 1), 1)
    if len(results) <= at_once:
        hold(holding.size)
        return found
    return found | {"results": _encoded(_handed_over(results, holding.size), at_once)}


def _listed(selection: Any, question: Question, rows: int, encodes: bool) -> Answer:
    """`rows` is how many results a group may have."""
    with briefly() as holding:
        parts: tuple[Groups[Any], ...] = question.ask(selection)
    first = parts[0]
    each_part = [iter(part.answers) for part in parts]
    if encodes and isinstance(first.answers, list):
        each_part[0] = _handed_over(first.answers, holding.size)
    else:
        hold(holding.size)
    labels = (
        dict(zip(first.values, row, strict=True))
        for row in zip(*first.values.values(), strict=True)
    )
    groups = (
        answers.label_fields(values) | question.encode(*each)
        for values, *each in zip(stoppable(labels), *each_part, strict=True)
    )
    at_once = max(_ENCODED_AT_ONCE // (rows + question.key_bytes // 2**10 + 1), 1)
    listed = _encoded(groups, at_once) if encodes else list(groups)
    return {"groups": listed, "group_count": first.group_count}


def _handed_over(items: list[Any], size: int) -> Iterator[Any]:
    """Empties the list as it goes. Its memory, `size`, is held for as long as it is in use."""
    holding, count = Holding(hold), len(items)
    items.reverse()
    while items:
        if len(items) == count or holding.size - size * len(items) // count > 2**16:
            holding.resize(size * len(items) // count)
        yield items.pop()
    holding.resize(0)


def _encoded(items: Iterator[Any], at_once: int) -> EncodedList:
    encoded = EncodedList()
    while some := list(islice(items, at_once)):
        encoded.extend(some)
    return encoded
