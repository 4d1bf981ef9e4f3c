"""What a grouped window adds up as it slides: some groups together, or each group apart."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from sketchcore.core.answers import Estimate, answer_bytes, with_warning
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.core.memory import Holding, briefly, hold
from sketchcore.core.merging import merge_all
from sketchcore.core.work import spend, stoppable
from sketchcore.groups.answers import Groups, LabelValue
from sketchcore.groups.bulk import in_bulk
from sketchcore.groups.dictionary import UNKNOWN, GroupIndex, Slices
from sketchcore.groups.filters import Filter
from sketchcore.groups.ranking import answer_of
from sketchcore.groups.store import Store
from sketchcore.groups.table import Table
from sketchcore.groups.widening import FULL, ITSELF, Overflow, warned, with_overflow_of
from sketchcore.windows.buckets import held_bytes
from sketchcore.windows.covers import BucketRange, Cover
from sketchcore.windows.edges import Edges, of_short_span
from sketchcore.windows.selection import POINT_BYTES, SketchQuestion
from sketchcore.windows.sliding import Summing, slide


class Matching(NamedTuple):
    """The groups of some buckets that match a filter, merged."""

    sketch: AnySketch | None  # None if there are none
    overflow: Overflow | None
    lacks_rows: bool


def summing_matches(matching: Callable[[Sequence[BucketRange]], Matching]) -> Summing[Matching]:
    def merge(sums: Iterable[Matching]) -> Matching:
        total, overflow, lacks_rows = None, None, False
        for each in sums:
            if each.sketch is not None and total is not None:
                total._absorb(each.sketch)
            elif each.sketch is not None:
                total = each.sketch.copy()
            overflow, lacks_rows = _both(overflow, each.overflow), lacks_rows or each.lacks_rows
        return Matching(total, overflow, lacks_rows)

    def size(each: Matching) -> int:
        return (0 if each.sketch is None else held_bytes(each.sketch)) + _size_of(each.overflow)

    return Summing(lambda tier, index: matching(_bucket(tier, index)), merge, size)


def _bucket(tier: int, index: int) -> list[BucketRange]:
    return [BucketRange(tier, range(index, index + 1))]


def _both(one: Overflow | None, other: Overflow | None) -> Overflow | None:
    if not (one and other):
        return one or other
    return Overflow(merge_all([one.sketch, other.sketch]), one.up + other.up, one.down + other.down)


def _size_of(overflow: Overflow | None) -> int:
    return held_bytes(overflow.sketch) if overflow else 0


class _Sum(NamedTuple):
    """Each group's rows in some buckets. All the sums of a question number the groups alike."""

    store: Store
    overflow: Overflow | None = None
    whole: frozenset[int] = frozenset()  # if there is overflow, the groups that lost no row to it
    lacks_rows: bool = False  # whether the overflow group may hold rows that match the filter

    @property
    def nbytes(self) -> int:
        return self.store.nbytes + _size_of(self.overflow) + 64 * len(self.whole) + 1000

    def with_overflow_of(self, other: _Sum) -> _Sum:
        if not other.overflow:
            return self
        whole = self.whole & other.whole if self.overflow else other.whole
        overflow = _both(self.overflow, other.overflow)
        return _Sum(self.store, overflow, whole, self.lacks_rows or other.lacks_rows)


class _Answers(NamedTuple):
    """The answers of one cover."""

    of_groups: dict[int, Any]  # for the groups that have rows in it
    of_absent: Any
    of_overflow: Any
    lacks_rows: bool


class _Counted(NamedTuple):
    """Stands in for a group's sketch of the edges, if a count is all that is needed of it."""

    answer: Estimate

    def total(self) -> Estimate:
        return self.answer

    distinct = total


class GroupsOverTime:
    """Answers one question for each group in each of many covers. The caller holds the lock."""

    def __init__(self, window: Any, where: Filter, by: Sequence[int]) -> None:
        self._window, self._coding = window, window.grouping.coding
        self._where, self._by = where, by
        self._index, self._index_memory = GroupIndex(len(by)), Holding(hold)
        self._takes_new_groups = True

    def of_listed(
        self,
        values: Mapping[str, Sequence[LabelValue]],
        covers: list[Cover],
        question: SketchQuestion,
    ) -> list[list[Any]]:
        """For each group that has those `values`, its answer in each cover, though it be absent."""
        texts = [[each for each in column if each is not None] for column in values.values()]
        columns = [Slices(batch.data, batch.spans) for batch in map(Batch.of, texts)]
        groups = self._index.number(columns, len(texts[0]), may_add=True).tolist()
        self._takes_new_groups = False
        found = self._answers(covers, question)
        has_overflow = any(None in column[:1] for column in values.values())
        hold(POINT_BYTES * len(covers) * (len(groups) + has_overflow))
        rows = [[each.of_overflow for each in found]] if has_overflow else []
        return rows + [[a.of_groups.get(g, a.of_absent) for a in found] for g in stoppable(groups)]

    def of_all(
        self, names: list[str], covers: list[Cover], question: SketchQuestion
    ) -> Groups[list[Any]]:
        """Every group's answer in each cover, or None where it is sure to have no rows."""
        found = self._answers(covers, question)
        hold(16 * len(covers) * (len(self._index) + 1))
        groups = np.arange(len(self._index))
        groups = groups[self._index.order(groups)]
        absent = [(a.of_groups, a.of_absent if a.lacks_rows else None) for a in found]
        rows = [
            [known.get(g, other) for known, other in absent] for g in stoppable(groups.tolist())
        ]
        columns = zip(names, self._index.columns(groups), strict=True)
        values: dict[str, list[LabelValue]] = {name: list(c.decoded()) for name, c in columns}
        if lacks_rows := any(each.lacks_rows for each in found):
            values = {name: [None, *column] for name, column in values.items()}
            rows.insert(0, [each.of_overflow if each.lacks_rows else None for each in found])
        return Groups(values, rows, len(rows), FULL if lacks_rows else None)

    def _answers(self, covers: list[Cover], question: SketchQuestion) -> list[_Answers]:
        of_nothing = question.ask(self._coding.model)
        summing = Summing(self._read, self._merge, lambda each: each.nbytes)
        found: list[_Answers] = []
        for cover, count, total, edges in slide(self._window, covers, summing):
            self._index_memory.resize(self._index.nbytes)
            with briefly():
                answers = self._answers_of(question, total or self._blank(), edges, of_nothing)
            if cover.is_short:
                of_groups = {g: of_short_span(each) for g, each in answers.of_groups.items()}
                others = of_short_span(answers.of_absent), of_short_span(answers.of_overflow)
                answers = _Answers(of_groups, *others, answers.lacks_rows)
            hold(sum(map(answer_bytes, answers.of_groups.values())) + 64 * len(answers.of_groups))
            found += [answers] * count
        return found

    def _blank(self) -> _Sum:
        return _Sum(Store(self._coding, is_sum=True))

    def _read(self, tier: int, index: int) -> _Sum:
        total = self._blank()
        with Holding(hold) as holding:
            for table in self._window.tables(_bucket(tier, index), self._where):
                total = self._with_table(total, table)
                holding.resize(total.nbytes)
        return total

    def _with_table(self, total: _Sum, table: Table) -> _Sum:
        sources = table.matching(self._where)
        columns = table.index.columns(sources, self._by)
        targets = self._index.number(columns, len(sources), may_add=self._takes_new_groups)
        sources, targets = sources[targets != UNKNOWN], targets[targets != UNKNOWN]
        total.store.lists.reserve(len(self._index))
        total.store.absorb_all(targets, table.store, sources, 1)
        if not table.has_spilled:
            return total
        counts = np.bincount(targets[~table.partial[sources]])
        whole = np.flatnonzero(counts == table.possible_groups(self._where, self._by))
        spilled = with_overflow_of(table, None), frozenset(whole.tolist())
        return total.with_overflow_of(_Sum(total.store, *spilled, table.lacks_rows(self._where)))

    def _merge(self, sums: Iterable[_Sum]) -> _Sum:
        first = next(rest := iter(sums))
        total = first._replace(store=first.store.copy())
        for each in rest:
            groups = each.store.filled()
            total.store.lists.reserve(len(self._index))
            total.store.absorb_all(groups.astype(np.uint32), each.store, groups, 1)
            total = total.with_overflow_of(each)
        return total

    def _answers_of(
        self, question: SketchQuestion, total: _Sum, edges: _Sum | None, of_nothing: Any
    ) -> _Answers:
        store, overflow, groups = total.store, total.overflow, total.store.filled()
        bulk = in_bulk(store, groups, question.name, question.arguments) if len(groups) else None
        is_count = bulk is not None and question.name in ("total", "distinct")
        edge_of = _edges_by_group(edges.store, question, is_count) if edges else lambda _: None

        def answer_at(at: int, group: int) -> Any:
            edge, is_partial = edge_of(group), bool(overflow) and group not in total.whole
            if bulk and not is_partial and (is_count or not edge):
                answer = question.widened(bulk.answer(at), self._coding.model, edge)
                return warned(answer, False) if overflow else answer
            spend(self._coding.sketch_bytes // 8)
            return answer_of(question, _sketch_of(store, group), overflow, is_partial, edge)

        answers = {group: answer_at(at, group) for at, group in enumerate(groups.tolist())}
        of_absent = of_overflow = of_nothing
        if overflow:
            of_absent = answer_of(question, self._coding.model, overflow, is_partial=True)
            edge = Edges.of(edges.overflow.sketch) if edges and edges.overflow else None
            of_overflow = question.widened(question.ask(overflow.sketch), overflow.sketch, edge)
        if hasattr(of_overflow, "warning"):
            of_overflow = with_warning(of_overflow, ITSELF)
        return _Answers(answers, of_absent, of_overflow, total.lacks_rows)


def _sketch_of(store: Store, group: int) -> AnySketch:
    own = store.sketches.get(group)
    return store.sketch_of(np.array([group])) if own is None else own


def _edges_by_group(
    store: Store, question: SketchQuestion, is_count: bool
) -> Callable[[int], Edges | None]:
    groups = store.filled()
    places = {group: at for at, group in enumerate(groups.tolist())}
    counts = in_bulk(store, groups, question.name, ()) if is_count and places else None

    def edges_of(group: int) -> Edges | None:
        if group not in places:
            return None
        if counts:
            return Edges(cast(AnySketch, _Counted(counts.answer(places[group]))))
        return Edges(_sketch_of(store, group))

    return edges_of
