"""What changed between a span of a window and the same span some time earlier.

Each span is asked twice if it has edges: with them, and without. The truth lies between those two
answers, so the bounds of a change come from the four, and hold whenever all four do.

The estimate counts an edge by the share of its time that is inside the span. Counting it whole, as
other questions do, would make a large and steady key seem to have changed most, only because one
cover is longer than the other.
"""

from __future__ import annotations

from calendar import monthrange
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta, tzinfo
from fractions import Fraction
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.answers import (
    Estimate,
    Estimates,
    Listing,
    Ranked,
    Span,
    TopChanges,
    answer_bytes,
    both_hold,
    check_top_arguments,
    rank,
    with_warning,
)
from sketchcore.core.base import AnySketch, Moment
from sketchcore.core.keys import Batch, encode_key
from sketchcore.core.memory import briefly, hold
from sketchcore.core.work import spend, stoppable
from sketchcore.errors import InputError, UnsupportedError
from sketchcore.groups.answers import Groups, LabelValue
from sketchcore.groups.bulk import in_bulk
from sketchcore.groups.dictionary import GroupIndex
from sketchcore.groups.ranking import Page, Rollup, answer_of, ranked
from sketchcore.groups.selection import By
from sketchcore.groups.widening import FULL, ITSELF, WHOLE, warned
from sketchcore.windows.covers import Cover, Kept
from sketchcore.windows.edges import of_short_span
from sketchcore.windows.operands import Operand
from sketchcore.windows.selection import SketchQuestion, SpanSelection
from sketchcore.windows.spec import Window, to_length
from sketchcore.windows.steps import DAY, Length
from sketchcore.windows.times import to_duration

_CANDIDATE_BYTES = 900  # of the Python objects in which one key's change is worked out
_TOO_UNSURE = (
    "a change rests on several answers, and together they promise nothing; "
    "create the sketch with a higher confidence"
)


def earlier_by(seconds: float, length: Length, zone: tzinfo) -> float:
    """Days, weeks and months keep the local time. A day that a month lacks becomes its end."""
    if not length.is_of_calendar or length.seconds > seconds - 366 * DAY:
        return seconds - length.seconds
    local = datetime.fromtimestamp(seconds, zone)
    if length.unit != "mo":
        return (local - timedelta(seconds=length.seconds)).timestamp()
    year, months = divmod(12 * local.year + local.month - 1 - length.size, 12)
    if local.day <= (days := monthrange(year, months + 1)[1]):
        return local.replace(year, months + 1).timestamp()
    return (datetime(year, months + 1, 1, tzinfo=zone) + timedelta(days)).timestamp()


class _Side(NamedTuple):
    """One of the two spans."""

    cover: Cover
    inside: Fraction  # the share of its edges' time that is in the span

    @classmethod
    def of(cls, window: Window, kept: Kept, since: float, until: float, now: float) -> _Side:
        cover, whole, inside = kept.cover(since, until, since < kept.whole_from), 0.0, 0.0
        for tier, buckets in cover.edges:
            start, end = map(window.tiers[tier].steps.start_of, (buckets.start, buckets.stop))
            end_so_far = min(end, now) if now > start else end
            whole += end_so_far - start
            inside += max(min(end_so_far, until) - max(start, since), 0)
        return cls(cover, Fraction(inside / whole if whole else 1))

    @property
    def covers(self) -> list[Cover]:
        """With the edges as ordinary buckets, and then, if it has any, without them."""
        whole = self.cover._replace(edges=(), is_short=False)
        return [whole, self.cover.without_edges()] if self.cover.edges else [whole]

    def between(self, answers: Sequence[Estimate]) -> tuple[Any, Any, Any]:
        """The span's estimate and bounds, from the answer of each of its `covers`."""
        whole, inner = answers[0].estimate, answers[-1].estimate
        estimate = inner + round(self.inside * (whole - inner)) if whole != inner else whole
        lower, upper = min(a.lower for a in answers), max(a.upper for a in answers)
        return min(max(estimate, lower), upper), lower, upper


class Changes:
    """`Changes(window, against="7d", last=86400).top()`. It also takes what `where` gives.

    Each answer is that of the span, less that of the same span so much earlier.
    """

    def __init__(
        self,
        source: AnySketch | SpanSelection,
        *,
        against: str,
        last: float | None = None,
        start: Moment | None = None,
        end: Moment | None = None,
    ) -> None:
        self._selection = source if isinstance(source, SpanSelection) else SpanSelection(source)
        self._sketch = sketch = self._selection.source
        window, length = sketch.require_window("against"), to_length(against, "against")
        now = sketch.clock()
        kept, since, until = sketch.asked_span(last, start, end, now)
        if last is None and not since:
            raise InputError("against needs a span with a start, so give last or from too")
        ends = earlier_by(now if end is None else until, length, window.zone)
        starts = (
            earlier_by(since, length, window.zone) if last is None else ends - to_duration(last)
        )
        if ends <= kept.span.start:
            raise InputError(f"the span {length} earlier is wholly outside {sketch.extent()}")
        if starts >= ends:
            raise InputError(f"the calendar has no such span {length} earlier; give against in h")
        spans = (since, until), (starts, ends)
        self._sides = [_Side.of(window, kept, first, stop, now) for first, stop in spans]

    @property
    def cover(self) -> Cover:
        return self._sides[0].cover

    @property
    def earlier(self) -> Span:
        """The whole buckets that cover the earlier span."""
        return self._sides[1].cover.span

    def total(self) -> Estimate:
        return self._of_estimates(SketchQuestion.of("total"))

    def distinct(self) -> Estimate:
        """The change in the number of keys. For the number of new keys, use `sets`."""
        return self._of_estimates(SketchQuestion.of("distinct"))

    def by(
        self, *labels: str, order: str = "largest", limit: int | None = None, offset: int = 0
    ) -> ChangesBy:
        """The groups of either span. The largest change comes first, whatever its sign."""
        groups: Any = self._selection if hasattr(self._selection, "by") else self._sketch.where()
        return ChangesBy(self, groups.by(*labels, order=order, limit=limit, offset=offset))

    def top(self, k: int | None = None, *, phi: float | None = None) -> TopChanges:
        """The `k` keys that changed most, up or down, among all that either span can name."""
        check_top_arguments(k, phi)
        if phi is not None:
            raise InputError("against takes k, but not phi")
        self._sketch.require("top")
        with self._sketch._lock, briefly():
            operands = [replace(self._selection, cover=s.cover).operand() for s in self._sides]
            listings = list(map(_listing_of, operands))
            keys = sorted({key for each in listings for key in each.keys})
            hold(_CANDIDATE_BYTES * len(keys) + 3 * sum(map(len, keys)))
            counts = list(map(partial(_counts_in, Batch.of(keys)), operands, listings))
            totals = [[sketch.total() for sketch in _sketches_of(each)] for each in operands]
            each_key = zip(*(zip(*side, strict=True) for side in counts), strict=True)
            changes = dict(zip(keys, map(self._difference, stoppable(each_key)), strict=True))
            unnamed = _largest_change(operands, listings)
            sizes = _sizes_of(changes.values(), *_assurance([a for side in counts for a in side]))
            total = self._difference(totals)[0]
            top = rank(keys, sizes, total=total, unlisted=unnamed, k=k, phi=None, advice="")
            rows = tuple(
                Ranked(r.item, *changes.pop(encode_key(r.item)), r.guaranteed) for r in top
            )
            left_out = (max(upper, -lower) for _, lower, upper in changes.values())
            is_bounded = unnamed is not None and top.confidence and not self._is_short
            unlisted = max([unnamed or 0, *left_out]) if is_bounded else None
        found = TopChanges(
            rows, total, top.complete, top.confidence, top.warning, unlisted=unlisted
        )
        return of_short_span(found) if self._is_short else found

    @property
    def _is_short(self) -> bool:
        return any(side.cover.is_short for side in self._sides)

    def _of_estimates(self, question: SketchQuestion) -> Estimate:
        with self._sketch._lock:
            covers = (side.covers for side in self._sides)
            asked = ([replace(self._selection, cover=c) for c in each] for each in covers)
            return self._change([[one.ask(question) for one in each] for each in asked])

    def _difference(self, answers: Sequence[Sequence[Estimate]]) -> tuple[Any, Any, Any]:
        """The estimate and bounds of a change. `answers` has those of each side's `covers`."""
        (now, low, high), (then, least, most) = map(_Side.between, self._sides, answers)
        return now - then, low - most, high - least

    def _change(self, answers: Sequence[Sequence[Estimate]]) -> Estimate:
        found = Estimate(*self._difference(answers), *_assurance([*answers[0], *answers[1]]))
        return of_short_span(found) if self._is_short else found


def _assurance(answers: Sequence[Estimate | Estimates]) -> tuple[float | None, str | None]:
    """The chance that all these answers hold, and the gravest of their warnings."""
    confidence = reduce(both_hold, (each.confidence for each in answers))
    gravest = min(answers, key=lambda a: (not a.warning, bool(a.confidence), a.warning == WHOLE))
    if confidence is None and all(each.confidence for each in answers):
        gravest = with_warning(gravest, _TOO_UNSURE)  # type: ignore[type-var]
    return confidence, gravest.warning


def _sketches_of(operand: Operand) -> list[AnySketch]:
    return [operand.sketch] if operand.inner is None else [operand.sketch, operand.inner]


def _listing_of(operand: Operand) -> Listing:
    """The keys that a span can name, and a bound on the size of any other key's count."""
    listings = [sketch.listing() for sketch in stoppable(_sketches_of(operand))]
    bounds = [each.unlisted for each in listings]
    unlisted = None if None in bounds else max(each or 0 for each in bounds)
    if (overflow := operand.overflow) and unlisted is not None:
        listings.append(spilled := overflow.sketch.listing())
        # With deletes, groups may cancel each other there, and only the weights bound a key.
        is_known = not overflow.down and spilled.unlisted is not None and spilled.confidence == 1
        unlisted += spilled.unlisted if is_known else overflow.up + overflow.down
    keys = [key for each in listings for key in each.keys]
    return Listing(keys, unlisted, listings[0].confidence)


def _counts_in(keys: Batch, operand: Operand, listing: Listing) -> list[Estimates]:
    answers = []
    for sketch in _sketches_of(operand):
        spend(len(keys) * sketch.work_per_key)
        found = sketch.query_chosen(keys)
        if found.confidence and (listing.confidence or 0) < found.confidence:
            found = replace(found, confidence=listing.confidence)
        if operand.overflow:
            found = warned(operand.overflow.query(found, sketch, keys), is_partial=True)
        answers.append(found)
    return answers


def _largest_change(operands: Sequence[Operand], listings: Sequence[Listing]) -> int | None:
    """Of a key that neither span names. Only counts of opposite signs can add up."""
    now, then = (each.unlisted for each in listings)
    if now is None or then is None:
        return None
    has_signs = any(sketch.negative_weight() for each in operands for sketch in _sketches_of(each))
    has_signs |= any(each.overflow and each.overflow.down for each in operands)
    return now + then if has_signs else max(now, then)


def _sizes_of(
    changes: Iterable[tuple[int, int, int]], confidence: float | None, warning: str | None
) -> Estimates:
    """The changes without their signs. They stay Python's integers, as they may pass 64 bits."""
    sizes = [(abs(each), max(low, -high, 0), max(high, -low)) for each, low, high in changes]
    estimate, lower, upper = np.array(sizes, object).reshape(-1, 3).T
    return Estimates(estimate, lower, upper, confidence, warning)


@dataclass(frozen=True)
class ChangesBy:
    """Gives the change of each group, including those that only one of the spans has."""

    changes: Changes
    by: By

    def total(self) -> Groups[Estimate]:
        return self._ask(SketchQuestion.of("total"))

    def distinct(self) -> Groups[Estimate]:
        return self._ask(SketchQuestion.of("distinct"))

    def top(self, k: int | None = None, *, phi: float | None = None) -> Any:
        raise UnsupportedError(
            "top takes against or by, not both; choose a group with where, "
            "or ask total or distinct for the groups that changed most"
        )

    def _ask(self, question: SketchQuestion) -> Groups[Estimate]:
        by, sides, sketch = self.by, self.changes._sides, self.changes._sketch
        sketch.require(question.name)
        with sketch._lock:
            where = by.selection.filter
            rollups = [[by._roll_up(c.ranges, where) for c in side.covers] for side in sides]
            lacks_rows = any(each[0].lacks_rows for each in rollups)
            values, count = self._page_of(rollups, question, lacks_rows)
            each = [[_answers_in(r, values, question) for r in side] for side in rollups]
            answers = []
            for of_group in stoppable(
                zip(*(zip(*side, strict=True) for side in each), strict=True)
            ):
                answers.append(found := self.changes._change(of_group))
                hold(answer_bytes(found))
        has_overflowed = any(side[0].overflow for side in rollups)
        return Groups(values, answers, count, FULL if has_overflowed else None)

    def _page_of(
        self, rollups: list[list[Rollup]], question: SketchQuestion, lacks_rows: bool
    ) -> tuple[dict[str, list[LabelValue]], int]:
        """The labels of the groups to list, and the number of groups in all."""
        names, page = self.by.labels, self.by.page
        index, terms = GroupIndex(len(names)), []
        for sign, side, of_side in zip((1, -1), self.changes._sides, rollups, strict=True):
            for share, rollup in zip((side.inside, 1 - side.inside), of_side, strict=False):
                columns = rollup.index.columns(rollup.groups, rollup.labels)
                numbers = index.number(columns, len(rollup.groups), may_add=True)
                terms.append((sign * float(share), numbers, rollup))
        hold(index.nbytes)
        if page.order == "total" and "total" in self.changes._sketch.questions:
            question = SketchQuestion.of("total")

        def sizes() -> NDArray[Any]:
            change = np.zeros(len(index))
            for weight, numbers, rollup in terms:
                change[numbers] += weight * _estimates_in(rollup, question)
            return np.abs(change)

        labels, groups = range(len(names)), np.arange(len(index))
        either = replace(rollups[0][0], index=index, labels=labels, groups=groups)
        chosen = (page.after_first() if lacks_rows else page).of(either, sizes)
        first = [None] if lacks_rows and page.offset == 0 and page.limit != 0 else []
        listed = zip(names, index.columns(chosen, labels), strict=True)
        values: dict[str, list[LabelValue]] = {n: [*first, *each.decoded()] for n, each in listed}
        return values, len(index) + lacks_rows


def _answers_in(
    rollup: Rollup, wanted: dict[str, list[LabelValue]], question: SketchQuestion
) -> list[Estimate]:
    """The answer of each wanted group, even of those that the rollup lacks."""
    labels, overflow = list(zip(*wanted.values(), strict=True)), rollup.overflow
    columns = rollup.index.columns(rollup.groups, rollup.labels)
    present = zip(*(each.decoded() for each in columns), strict=True)
    is_wanted = np.fromiter(map(set(labels).__contains__, present), np.bool_, len(rollup.groups))
    few = replace(rollup, groups=rollup.groups[is_wanted], is_partial=rollup.is_partial[is_wanted])
    found = ranked(few, list(wanted), question, Page("labels"))
    answers = dict(zip(zip(*found.values.values(), strict=True), found.answers, strict=True))
    nothing = rollup.store.coding.model
    spilled = question.ask(overflow.sketch if overflow else nothing)
    answers[(None,) * len(wanted)] = with_warning(spilled, ITSELF)
    absent = answer_of(question, nothing, overflow, rollup.lacks_rows)
    return [answers.get(each, absent) for each in labels]


def _estimates_in(rollup: Rollup, question: SketchQuestion) -> NDArray[np.float64]:
    store, groups = rollup.store, rollup.groups
    if (bulk := in_bulk(store, groups, question.name, ())) and bulk.columns:
        return np.array(bulk.columns(np.arange(len(groups)))["estimate"], np.float64)
    spend(len(groups) * store.coding.sketch_bytes // 8)
    sketches = (store.sketch_of(groups[at : at + 1]) for at in stoppable(range(len(groups))))
    return np.fromiter((question.ask(each).estimate for each in sketches), np.float64, len(groups))
