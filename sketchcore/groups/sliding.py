"""What a grouped window adds up as it slides: some groups together, or each group apart."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.answers import Estimate, answer_bytes, with_warning
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.core.memory import Holding, briefly, hold
from sketchcore.core.merging import merge_all
from sketchcore.core.weights import checked_total
from sketchcore.core.work import spend, stoppable
from sketchcore.groups.answers import Groups, LabelValue
from sketchcore.groups.bulk import in_bulk
from sketchcore.groups.dictionary import UNKNOWN, GroupIndex, Slices
from sketchcore.groups.filters import Filter
from sketchcore.groups.ranking import answer_of, widened
from sketchcore.groups.store import Store
from sketchcore.groups.table import Table
from sketchcore.groups.widening import FULL, ITSELF, Overflow, with_overflow_of
from sketchcore.kernels.arrays import UInt32s
from sketchcore.windows.buckets import held_bytes
from sketchcore.windows.covers import BucketRange, Cover
from sketchcore.windows.edges import Edges, of_short_span
from sketchcore.windows.selection import POINT_BYTES, SketchQuestion
from sketchcore.windows.sliding import Summing, slide

_SUM_BYTES, _ENTRY_BYTES = 1000, 80  # the memory of an empty sum, and of an entry in a dict or set
# For these questions, bounds widen by a count of a group's rows in the edges, and by nothing else.
_COUNT_OF_EDGES = {"total": "total", "distinct": "distinct", "quantiles": "total", "rank": "total"}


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


class _Rows:
    """Each group's rows in some buckets. All the sums of a question number the groups alike."""

    def __init__(self, store: Store) -> None:
        self._store = store

    @property
    def nbytes(self) -> int:
        return self._store.nbytes

    def copy(self) -> _Rows:
        return _Rows(self._store.copy())

    def add(self, groups: UInt32s, other: Store, sources: NDArray[Any]) -> None:
        self._store.lists.reserve(int(groups.max(initial=0)) + 1)
        self._store.absorb_all(groups, other, sources, 1)

    def merge(self, other: _Rows) -> None:
        groups = other._store.filled()
        self.add(groups.astype(np.uint32), other._store, groups)

    def answers(self, question: SketchQuestion) -> dict[int, Any]:
        """For each group that has rows, its answer, as if none had overflowed or lay outside."""
        groups = self._store.filled()
        if len(groups) and (
            bulk := in_bulk(self._store, groups, question.name, question.arguments)
        ):
            return {group: bulk.answer(at) for at, group in enumerate(groups.tolist())}
        return {group: question.ask(self.sketch_of(group)) for group in groups.tolist()}

    def sketch_of(self, group: int) -> AnySketch:
        spend(self._store.coding.sketch_bytes // 8)
        own = self._store.sketches.get(group)
        return self._store.sketch_of(np.array([group])) if own is None else own

    def as_edges(self, question: SketchQuestion) -> Callable[[int], Edges | None]:
        if counted := _COUNT_OF_EDGES.get(question.name):
            return _counted_edges(self.answers(SketchQuestion.of(counted)))
        held = set(self._store.filled().tolist())
        return lambda group: Edges(self.sketch_of(group)) if group in held else None


class _Totals:
    """Takes the place of `_Rows` if the question is an exact total, which needs no counters."""

    def __init__(self, totals: Counter[int]) -> None:
        self._totals = totals

    @property
    def nbytes(self) -> int:
        return _ENTRY_BYTES * len(self._totals)

    def copy(self) -> _Totals:
        return _Totals(self._totals.copy())

    def add(self, groups: UInt32s, other: Store, sources: NDArray[Any]) -> None:
        for group, total in zip(groups.tolist(), other.totals_of(sources).tolist(), strict=True):
            self._totals[group] += total

    def merge(self, other: _Totals) -> None:
        self._totals.update(other._totals)

    def answers(self, _: SketchQuestion) -> dict[int, Any]:
        return {group: Estimate.exact(checked_total(n)) for group, n in self._totals.items()}

    def as_edges(self, question: SketchQuestion) -> Callable[[int], Edges | None]:
        return _counted_edges(self.answers(question))


class _Counted(NamedTuple):
    """Stands in for a group's sketch of the edges, if a count is all that is needed of it."""

    answer: Estimate

    def total(self) -> Estimate:
        return self.answer

    def distinct(self) -> Estimate:
        return self.answer


def _counted_edges(counts: dict[int, Estimate]) -> Callable[[int], Edges | None]:
    return {group: Edges(cast(AnySketch, _Counted(each))) for group, each in counts.items()}.get


class _Sum(NamedTuple):
    """The groups of some buckets, and their overflow group."""

    rows: _Rows | _Totals  # All the sums of a question have the same sort.
    overflow: Overflow | None = None
    whole: frozenset[int] = frozenset()  # if there is overflow, the groups that lost no row to it
    lacks_rows: bool = False  # whether the overflow group may hold rows that match the filter

    @property
    def nbytes(self) -> int:
        return (
            _SUM_BYTES + self.rows.nbytes + _size_of(self.overflow) + _ENTRY_BYTES * len(self.whole)
        )

    def with_overflow_of(self, other: _Sum) -> _Sum:
        if not other.overflow:
            return self
        whole = self.whole & other.whole if self.overflow else other.whole
        overflow = _both(self.overflow, other.overflow)
        return _Sum(self.rows, overflow, whole, self.lacks_rows or other.lacks_rows)


class _Answers(NamedTuple):
    """The answers of one cover."""

    of_groups: dict[int, Any]  # for the groups that have rows in it
    of_absent: Any
    of_overflow: Any
    lacks_rows: bool


class GroupsOverTime:
    """Answers one question for each group in each of many covers. The caller holds the lock."""

    def __init__(
        self, window: Any, where: Filter, by: Sequence[int], question: SketchQuestion
    ) -> None:
        self._window, self._coding = window, window.grouping.coding
        self._where, self._by, self._question = where, by, question
        self._index, self._index_memory = GroupIndex(len(by)), Holding(hold)
        self._takes_new_groups = True

    def of_listed(
        self, values: Mapping[str, Sequence[LabelValue]], covers: list[Cover]
    ) -> list[list[Any]]:
        """For each group that has those `values`, its answer in each cover, though it be absent."""
        texts = [[each for each in column if each is not None] for column in values.values()]
        columns = [Slices(batch.data, batch.spans) for batch in map(Batch.of, texts)]
        groups = self._index.number(columns, len(texts[0]), may_add=True).tolist()
        self._takes_new_groups = False
        found = self._answers(covers)
        has_overflow = any(None in column[:1] for column in values.values())
        hold(POINT_BYTES * len(covers) * (len(groups) + has_overflow))
        rows = [[each.of_overflow for each in found]] if has_overflow else []
        return rows + [[a.of_groups.get(g, a.of_absent) for a in found] for g in stoppable(groups)]

    def of_all(self, names: list[str], covers: list[Cover]) -> Groups[list[Any]]:
        """Every group's answer in each cover, or None where it is sure to have no rows."""
        found = self._answers(covers)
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

    def _answers(self, covers: list[Cover]) -> list[_Answers]:
        of_nothing = self._question.ask(self._coding.model)
        summing = Summing(self._read, self._merge, lambda each: each.nbytes)
        found: list[_Answers] = []
        for cover, count, total, edges in slide(self._window, covers, summing):
            self._index_memory.resize(self._index.nbytes)
            with briefly():
                answers = self._answers_of(total or self._blank(), edges, of_nothing)
            if cover.is_short:
                of_groups = {g: of_short_span(each) for g, each in answers.of_groups.items()}
                others = of_short_span(answers.of_absent), of_short_span(answers.of_overflow)
                answers = _Answers(of_groups, *others, answers.lacks_rows)
            hold(
                sum(map(answer_bytes, answers.of_groups.values()))
                + _ENTRY_BYTES * len(answers.of_groups)
            )
            found += [answers] * count
        return found

    def _blank(self) -> _Sum:
        if self._question.name == "total" and not self._coding.kind.is_random:
            return _Sum(_Totals(Counter()))
        return _Sum(_Rows(Store(self._coding, is_sum=True)))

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
        total.rows.add(targets, table.store, sources)
        if not table.has_spilled:
            return total
        counts = np.bincount(targets[~table.partial[sources]])
        whole = np.flatnonzero(counts == table.possible_groups(self._where, self._by))
        spilled = with_overflow_of(table, None), frozenset(whole.tolist())
        return total.with_overflow_of(_Sum(total.rows, *spilled, table.lacks_rows(self._where)))

    def _merge(self, sums: Iterable[_Sum]) -> _Sum:
        first = next(rest := iter(sums))
        total = first._replace(rows=first.rows.copy())
        with Holding(hold) as holding:
            for each in rest:
                total.rows.merge(each.rows)  # type: ignore[arg-type]
                total = total.with_overflow_of(each)
                holding.resize(total.nbytes)
        return total

    def _answers_of(self, total: _Sum, edges: _Sum | None, of_nothing: Any) -> _Answers:
        question, overflow = self._question, total.overflow
        answers = total.rows.answers(question)
        edge_of = edges.rows.as_edges(question) if edges else _counted_edges({})
        rows = total.rows
        for group, answer in answers.items() if edges or overflow else ():
            edge, is_partial = edge_of(group), bool(overflow) and group not in total.whole
            sketch = self._coding.model  # The bounds of a count widen without its sketch.
            if isinstance(rows, _Rows) and question.name != "distinct" and (edge or is_partial):
                sketch = rows.sketch_of(group)
            answers[group] = widened(question, answer, sketch, overflow, is_partial, edge)
        of_absent = of_overflow = of_nothing
        if overflow:
            of_absent = answer_of(question, self._coding.model, overflow, is_partial=True)
            edge = Edges.of(edges.overflow.sketch) if edges and edges.overflow else None
            of_overflow = question.widened(question.ask(overflow.sketch), overflow.sketch, edge)
        if hasattr(of_overflow, "warning"):
            of_overflow = with_warning(of_overflow, ITSELF)
        return _Answers(answers, of_absent, of_overflow, total.lacks_rows)
