"""Some of a grouped sketch's groups: asked together through `where`, or apart through `by`."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, overload

import numpy as np

from sketchcore.conditions import Condition, label_conditions
from sketchcore.core.answers import (
    Estimate,
    Estimates,
    Presence,
    Quantiles,
    Ranks,
    Recovery,
    Top,
    to_shares,
    to_thresholds,
)
from sketchcore.core.base import AnySketch, Moment, Sketch
from sketchcore.core.keys import Batch, Key, Keys, decode_key, is_one_key
from sketchcore.core.memory import Holding, hold
from sketchcore.core.work import spend
from sketchcore.errors import TooLargeError
from sketchcore.groups.answers import Groups
from sketchcore.groups.dictionary import GroupIndex
from sketchcore.groups.filters import Filter, ValueTest, Where, narrowed, sorted_out
from sketchcore.groups.labels import pack_values, require_known
from sketchcore.groups.ranking import (
    Page,
    Rollup,
    answer_of,
    merged_groups,
    ranked,
    ranked_with_overflow,
    roll_up,
)
from sketchcore.groups.sliding import GroupsOverTime, Matching, summing_matches
from sketchcore.groups.widening import FULL, REMEDY, with_overflow_of
from sketchcore.windows.covers import BucketRange, Cover
from sketchcore.windows.edges import Edges, of_short_span
from sketchcore.windows.selection import (
    Point,
    SketchQuestion,
    SpanSelection,
    among,
    points_of,
    series_question,
)
from sketchcore.windows.sliding import Summing

_TEXT_BYTES = 64  # what Python adds to each text in a list
_LACKS_ROWS = f"{FULL}; some may belong to these groups"


@dataclass(frozen=True, eq=False)
class Selection(SpanSelection):
    """The groups that match a filter. It copies nothing, so its answers show later writes."""

    filter: Filter = field(default_factory=dict)

    def where(self, /, *conditions: Where | None, **more: Keys) -> Selection:
        """Narrow the selection, as in `where("status>=500", "path~^/api/", country="NO")`.

        A keyword or a mapping gives a label a value, or several as alternatives.
        """
        names, where = self.source.grouping.labels, self.filter
        mappings, others = sorted_out([*conditions, more])
        for name, given in (pair for each in mappings for pair in each.items()):
            require_known([name], names)
            data, spans = pack_values(name, given)
            values = frozenset(Batch(bytes(data), spans).key_list())
            where = narrowed(where, names.index(name), values)
        tests: dict[int, list[Condition]] = {}
        for each in label_conditions(others, names):
            require_known([each.name], names)
            if each.operator == "=":
                pack_values(each.name, list(each.encoded))  # This refuses one that is too long.
                where = narrowed(where, names.index(each.name), each.encoded)
            else:
                tests.setdefault(names.index(each.name), []).append(each)
        for label, of_label in tests.items():
            where = narrowed(where, label, ValueTest(of_label))
        return replace(self, filter=where)

    def by(
        self, *labels: str, order: str = "largest", limit: int | None = None, offset: int = 0
    ) -> By:
        """An answer for each combination of these labels' values, or of all the labels'."""
        names = self.source.grouping.labels
        if len(labels) == 1 and isinstance(labels[0], list | tuple):
            labels = tuple(labels[0])
        require_known(labels, names)
        return By(self, list(dict.fromkeys(labels or names)), Page.checked(order, limit, offset))

    def label_values(self, *labels: str, limit: int | None = None) -> dict[str, list[str | bytes]]:
        """The combinations of these labels' values that the groups have, as a column for each.

        They are in the order of their bytes. Unlike `by`, it reads and merges no counts.
        """
        by = self.by(*labels, limit=limit)
        positions = [self.source.grouping.labels.index(name) for name in by.labels]
        index, holding = GroupIndex(len(positions)), Holding(hold)
        with self.source._lock:
            for columns in self.source.label_columns(self._ranges, self.filter):
                spend(rows := len(columns[0].spans))
                index.number([columns[at] for at in positions], rows, may_add=True)
                holding.resize(index.nbytes)
        listed = index.columns(index.order(np.arange(len(index)))[:limit])
        hold(sum(int(each.lengths().sum()) + _TEXT_BYTES * len(each.spans) for each in listed))
        return {name: each.decoded() for name, each in zip(by.labels, listed, strict=True)}

    def over(
        self, last: float | None = None, start: Moment | None = None, end: Moment | None = None
    ) -> Selection:
        """The same groups in part of the window."""
        self.source.require_window("last, from or to")
        return replace(self, cover=self.source.cover(last, start, end))

    within = over

    def sketch(self) -> AnySketch:
        """A plain sketch of these groups, or a plain window if no span was chosen.

        It is refused if the overflow group may hold some of their rows, since a plain sketch
        has no way to say that it lacks them.
        """
        with self.source._lock:
            if self.cover or not self.source.has_window:
                return self._plain() if self.filter else self._everything()
            window: AnySketch = self.source.plain_window(self._whole_sketch_of)
            return window

    def to_bytes(self) -> bytes:
        return self.sketch().to_bytes()

    @property
    def warning(self) -> str | None:
        """A warning, if the overflow group may hold rows of these groups."""
        with self.source._lock:
            tables = self.source.tables(self._ranges, self.filter)
            lacks_rows = self.filter and any(table.lacks_rows(self.filter) for table in tables)
        return _LACKS_ROWS if lacks_rows else None

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Selection | Sketch):
            return NotImplemented
        return self.to_bytes() == other.to_bytes()

    @property
    def _ranges(self) -> Sequence[BucketRange] | None:
        return self.cover.ranges if self.cover else None

    def _everything(self) -> AnySketch:
        """A new sketch of every group. One that is kept and follows writes may have other bytes."""
        return self._or_blank(self._whole_sketch_of(self._ranges))

    def _plain(self) -> AnySketch:
        if not self.filter:
            return super()._plain()
        return self._or_blank(self._whole_sketch_of(self._ranges))

    def _rows_in(self, cover: Cover | None) -> tuple[AnySketch, Any]:
        if not self.filter:
            return super()._rows_in(cover)
        sketch, overflow, lacks_rows = self._matching(cover.ranges if cover else None)
        found = self._or_blank(sketch)
        hold(found.nbytes + (overflow.sketch.nbytes if overflow else 0))
        return found, overflow if lacks_rows else None

    def _whole_sketch_of(self, ranges: Sequence[BucketRange] | None) -> AnySketch | None:
        found = self._matching(ranges)
        if found.lacks_rows:
            raise TooLargeError(f"{_LACKS_ROWS}, so a sketch of them could lack rows. {REMEDY}")
        return found.sketch

    def _or_blank(self, sketch: AnySketch | None) -> AnySketch:
        return self.source.grouping.coding.blank() if sketch is None else sketch

    def _edges(self, cover: Cover | None) -> Edges | None:
        if not (self.filter and cover and cover.edges):
            return super()._edges(cover)
        sketch = self._matching(cover.edges).sketch
        return None if sketch is None else Edges.of(sketch)

    def _answer(self, cover: Cover | None, question: SketchQuestion) -> Any:
        if not self.filter:
            return super()._answer(cover, question)
        sketch, overflow, lacks_rows = self._matching(cover.ranges if cover else None)
        answer = answer_of(
            question, self._or_blank(sketch), overflow, lacks_rows, self._edges(cover)
        )
        return of_short_span(answer) if cover and cover.is_short else answer

    def _summing(self) -> Summing[Any]:
        return summing_matches(self._matching) if self.filter else super()._summing()

    def _answer_of_sums(self, question: SketchQuestion, total: Any, edges: Any) -> Any:
        if not self.filter:
            return super()._answer_of_sums(question, total, edges)
        sketch, overflow, lacks_rows = total or Matching(None, None, False)
        widening = None if edges is None or edges.sketch is None else Edges.of(edges.sketch)
        return answer_of(question, self._or_blank(sketch), overflow, lacks_rows, widening)

    def _matching(self, ranges: Sequence[BucketRange] | None) -> Matching:
        total, overflow, lacks_rows = None, None, False
        for table in self.source.tables(ranges, self.filter):
            if self.filter:
                overflow = with_overflow_of(table, overflow)
                lacks_rows |= table.lacks_rows(self.filter)
                groups = table.matching(self.filter)
                sketch = table.store.sketch_of(groups) if len(groups) else None
            else:
                sketch = table.everything() if table.count or table.has_spilled else None
            if total is None:
                total = sketch
            elif sketch is not None:
                total._absorb(sketch)
        return Matching(total, overflow, lacks_rows)


@dataclass(frozen=True)
class By:
    """Gives each question's answer for every group, the largest first."""

    selection: Selection
    labels: list[str]
    page: Page

    def total(self) -> Groups[Estimate]:
        return self.ask(SketchQuestion.of("total"))

    def distinct(self) -> Groups[Estimate]:
        return self.ask(SketchQuestion.of("distinct"))

    def f2(self) -> Groups[Estimate]:
        return self.ask(SketchQuestion.of("f2"))

    def recover(self) -> Groups[Recovery]:
        return self.ask(SketchQuestion.of("recover"))

    def top(self, k: int | None = None, *, phi: float | None = None) -> Groups[Top]:
        return self.ask(SketchQuestion.top(k, phi))

    def quantiles(self, q: float | Iterable[float]) -> Groups[Quantiles]:
        return self.ask(SketchQuestion.of("quantiles", to_shares(q)))

    def sum(self) -> Groups[Estimate]:
        return self.ask(SketchQuestion.of("sum"))

    def mean(self) -> Groups[Estimate]:
        return self.ask(SketchQuestion.of("mean"))

    def rank(self, value: float | Iterable[float]) -> Groups[Ranks]:
        return self.ask(SketchQuestion.of("rank", to_thresholds(value)))

    def contains(self, items: Keys) -> Groups[Presence]:
        return self._ask_of_keys(SketchQuestion.of("contains", Batch.of(items)))

    @overload
    def query(self, items: Key, *, estimator: str | None = None) -> Groups[Estimate]: ...  # type: ignore[overload-overlap]
    @overload
    def query(self, items: Keys, *, estimator: str | None = None) -> Groups[Estimates]: ...
    def query(self, items: Keys, *, estimator: str | None = None) -> Groups[Any]:
        groups = self._ask_of_keys(SketchQuestion.query(items, estimator))
        if is_one_key(items):
            groups.answers = [each[0] for each in groups.answers]
        return groups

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
    ) -> Groups[list[Point]]:
        """Groups are ranked over the span, by the first `q`, the measure or the total."""
        selection, source = self.selection, self.selection.source
        plan = selection.series_plan(step, rolling, last, start, end)
        ranking = series_question(source, item, measure, q, value)
        question = ranking if item is None else SketchQuestion.query([item])
        with source._lock:
            groups = replace(self, selection=replace(selection, cover=plan.whole)).ask(ranking)
            listed = {
                name: [each for each in values if each is not None]
                for name, values in groups.values.items()
            }
            where = selection.where(listed).filter
            covers = list(plan.covers())
            each = GroupsOverTime(source, where, self._positions(), question)
            answers = each.of_listed(groups.values, covers)
        series = [points_of(covers, of_group, item is not None) for of_group in answers]
        return Groups(groups.values, series, groups.group_count, groups.warning)

    def ask_spans(
        self, question: SketchQuestion, spans: Iterable[tuple[float, float]]
    ) -> Groups[list[Any]]:
        """As a selection's `ask_spans`, for every group that any of the spans has.

        The groups are in order of their labels, after any overflow group, and no page is cut from
        them. A group's answer is also None where it is sure to have no rows in the span.
        """
        source = self.selection.source
        source.require_window("a list of spans")
        with source._lock:
            return self.ask_covers(question, source.covers(spans))

    def ask_covers(
        self, question: SketchQuestion, covers: Sequence[Cover | None]
    ) -> Groups[list[Any]]:
        """As `ask_spans`, for a caller that has chosen the buckets."""
        source = self.selection.source
        source.require(question.name)
        with source._lock:
            each = GroupsOverTime(source, self.selection.filter, self._positions(), question)
            groups = each.of_all(self.labels, list(filter(None, covers)))
        groups.answers = [among(covers, of_group) for of_group in groups.answers]
        return groups

    def _positions(self) -> list[int]:
        return [self.selection.source.grouping.labels.index(name) for name in self.labels]

    def _roll_up(self, ranges: Sequence[BucketRange] | None, where: Filter) -> Rollup:
        source = self.selection.source
        tables = source.tables(ranges, where)
        return roll_up(tables, source.grouping.coding, where, self._positions())

    def _edges(self, cover: Cover | None, where: Filter) -> Rollup | None:
        if not (cover and cover.edges):
            return None
        source = self.selection.source
        tables = source.tables(cover.edges, where)
        return merged_groups(tables, source.grouping.coding, where, self._positions())

    def ask(self, question: SketchQuestion) -> Groups[Any]:
        source, where, cover = self.selection.source, self.selection.filter, self.selection.cover
        source.require(question.name)
        coding = source.grouping.coding
        question.ask(coding.model)  # so that a bad argument is refused with no groups too
        with source._lock:
            rollup = self._roll_up(cover.ranges if cover else None, where)
            # A filter that names only groups which lost no row has no part in the overflow.
            rank = ranked_with_overflow if rollup.lacks_rows else ranked
            groups = rank(rollup, self.labels, question, self.page, self._edges(cover, where))
        if cover and cover.is_short:
            groups.answers, groups.answer_columns = list(map(of_short_span, groups.answers)), None
        return groups

    def _ask_of_keys(self, question: SketchQuestion) -> Groups[Any]:
        groups = self.ask(question)
        groups.items = list(map(decode_key, question.arguments[0].key_list()))
        return groups
