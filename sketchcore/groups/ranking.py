"""How `by` is answered.

`roll_up` merges the matching groups of every bucket into one group for each combination of the
listed labels. `ranked` scores those, picks a page of them, and answers for that page.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.answers import answer_bytes, with_warning
from sketchcore.core.base import AnySketch
from sketchcore.core.inputs import as_integer
from sketchcore.core.memory import Holding, hold
from sketchcore.core.work import spend, stoppable
from sketchcore.errors import InputError
from sketchcore.groups.answers import Groups, LabelValue, LazyAnswers
from sketchcore.groups.bulk import in_bulk
from sketchcore.groups.codes import Coding
from sketchcore.groups.dictionary import GroupIndex, Slices
from sketchcore.groups.filters import Filter
from sketchcore.groups.membership import keys_held
from sketchcore.groups.store import Store
from sketchcore.groups.table import Table
from sketchcore.groups.widening import FULL, ITSELF, Overflow, overflow_of, warned, with_overflow_of
from sketchcore.kernels.arrays import Int64s
from sketchcore.windows.edges import Edges
from sketchcore.windows.selection import SketchQuestion

ORDERS = ("largest", "labels", "total")
_OF_RANKS = ("quantiles", "rank", "mean")
_MOST_FILTERS_MADE = 1000  # past this, groups are ranked without making their Bloom filters


def answer_of(
    question: SketchQuestion,
    sketch: AnySketch,
    overflow: Overflow | None,
    is_partial: bool,
    edges: Edges | None = None,
) -> Any:
    """The answer of some groups. If they are partial, its bounds allow for `overflow`."""
    return widened(question, question.ask(sketch), sketch, overflow, is_partial, edges)


def widened(
    question: SketchQuestion,
    answer: Any,
    sketch: AnySketch,
    overflow: Overflow | None,
    is_partial: bool,
    edges: Edges | None,
) -> Any:
    """As `answer_of`, given the sketch's own answer."""
    unknown = overflow if is_partial else None
    if unknown and edges and question.name in _OF_RANKS:
        # Overflowed rows and rows outside the span can both shift a rank. Their shifts add up,
        # so the bounds are widened once, by the sum.
        unknown, edges = replace(unknown, down=unknown.down + edges.weight), None
    answer = question.widened(question.widened(answer, sketch, unknown), sketch, edges)
    return warned(answer, is_partial) if overflow and hasattr(answer, "warning") else answer


def _answer_of_overflow(question: SketchQuestion, sketch: AnySketch, edges: Rollup | None) -> Any:
    """The answer of the overflow group's own sketch."""
    edge = Edges.of(edges.overflow.sketch) if edges and edges.overflow else None
    answer = question.widened(question.ask(sketch), sketch, edge)
    return with_warning(answer, ITSELF) if hasattr(answer, "warning") else answer


@dataclass(frozen=True)
class Rollup:
    """The groups that `by` lists. They are a table's own, if none had to be merged."""

    store: Store
    index: GroupIndex
    labels: Sequence[int]  # the positions in `index` of the labels that are listed
    groups: Int64s
    is_partial: NDArray[np.bool_]  # for each, whether the overflow group may hold some of its rows
    overflow: Overflow | None
    lacks_rows: bool  # whether the overflow group may hold any rows that match the filter


def roll_up(tables: Iterable[Table], coding: Coding, where: Filter, by: Sequence[int]) -> Rollup:
    """One group for each combination of values that matching groups have for the labels `by`."""
    first = list(islice(rest := iter(tables), 2))
    if len(first) == 1 and len(by) == len(first[0].index.values):
        table, groups = first[0], first[0].matching(where)
        is_partial = table.partial[groups] if table.has_spilled else np.zeros(len(groups), np.bool_)
        spilled = overflow_of([table]), table.lacks_rows(where)
        return Rollup(table.store, table.index, by, groups, is_partial, *spilled)
    return merged_groups(chain(first, rest), coding, where, by)


def merged_groups(
    tables: Iterable[Table], coding: Coding, where: Filter, by: Sequence[int]
) -> Rollup:
    """As `roll_up`, always with an index of only the labels `by`."""
    index, store, whole = GroupIndex(len(by)), Store(coding, is_sum=True), []
    overflow, lacks_rows, holding = None, False, Holding(hold)
    for table in tables:
        sources = table.matching(where)
        targets = index.number(table.index.columns(sources, by), len(sources), may_add=True)
        store.lists.reserve(len(index))
        store.absorb_all(targets, table.store, sources, 1)
        holding.resize(index.nbytes + store.nbytes)
        if table.has_spilled:
            whole.append((targets[~table.partial[sources]], table.possible_groups(where, by)))
            overflow = with_overflow_of(table, overflow)
            lacks_rows |= table.lacks_rows(where)
    is_partial = np.zeros(len(index), np.bool_)
    for targets, needed in whole:
        is_partial |= np.bincount(targets, minlength=len(index)) != needed
    groups = store.filled()
    return Rollup(store, index, range(len(by)), groups, is_partial[groups], overflow, lacks_rows)


def _edges_of(edges: Rollup | None, columns: list[Slices], count: int) -> list[Edges | None]:
    """For the groups with these labels, their rows in a span's edges."""
    if edges is None or not len(edges.groups):
        return [None] * count
    found = edges.index.number(columns, count, may_add=False)
    return [
        Edges(edges.store.sketch_of(found[at : at + 1])) if is_held else None
        for at, is_held in enumerate(edges.store.holds(found).tolist())
    ]


class Page(NamedTuple):
    """Which part of the list of groups is wanted."""

    order: str = "largest"
    limit: int | None = None
    offset: int = 0

    @classmethod
    def checked(cls, order: str, limit: object, offset: object) -> Page:
        if order not in ORDERS:
            raise InputError(f"order is largest, total or labels, not {order!r:.40}")
        most, skipped = as_integer(0 if limit is None else limit), as_integer(offset)
        if most is None or skipped is None or min(most, skipped) < 0:
            raise InputError("limit and offset are whole numbers from 0")
        return cls(order, None if limit is None else most, skipped)

    def after_first(self) -> Page:
        """The same page, of the list without its first group."""
        if self.offset:
            return self._replace(offset=self.offset - 1)
        return self._replace(limit=self.limit and self.limit - 1)

    def of(self, rollup: Rollup, scores: Callable[[], NDArray[Any]]) -> Int64s:
        """The positions of the groups to show. Ties are in the order of their labels."""
        count = len(rollup.groups)
        end = count if self.limit is None else min(self.offset + self.limit, count)
        if self.order == "labels":
            return rollup.index.order(rollup.groups, rollup.labels)[self.offset : end]
        falling, chosen = -scores(), np.arange(count)
        if 0 < end < count:
            chosen = np.flatnonzero(falling <= np.partition(falling, end - 1)[end - 1])
        chosen = chosen[rollup.index.order(rollup.groups[chosen], rollup.labels)]
        return chosen[falling[chosen].argsort(kind="stable")][self.offset : end]


def ranked(
    rollup: Rollup,
    names: list[str],
    question: SketchQuestion,
    page: Page,
    edges: Rollup | None = None,
) -> Groups[Any]:
    """The answers for one page of the groups. `names` are those of the listed labels.

    `edges` holds the same groups' rows in the buckets that lie partly outside the span.
    """
    overflow = rollup.overflow
    store, groups = rollup.store, rollup.groups
    bulk = in_bulk(store, groups, question.name, question.arguments)

    def sketch_at(at: int) -> AnySketch:
        own = store.sketches.get(groups.item(at))
        return store.sketch_of(groups[at : at + 1]) if own is None else own

    def scores() -> NDArray[Any]:
        if page.order == "total" and store.coding.weighted:
            return store.totals_of(groups)
        if bulk:
            return bulk.scores
        is_filter = "contains" in store.coding.shape.questions()
        if question.name == "distinct" and is_filter and len(groups) > _MOST_FILTERS_MADE:
            return keys_held(store, groups)
        if question.name in ("distinct", "f2"):
            spend(len(groups) * store.coding.sketch_bytes // 8)
            each = (question.ask(sketch_at(at)).estimate for at in stoppable(range(len(groups))))
            return np.fromiter(each, np.float64, len(groups))
        # Other questions rank as `total` does, so that callers can set the answers side by side.
        return store.totals_of(groups) if store.coding.weighted else store.sizes_of(groups)

    order = page.of(rollup, scores)
    columns = rollup.index.columns(groups[order], rollup.labels)
    values: dict[str, list[LabelValue]] = {
        name: list(column.decoded()) for name, column in zip(names, columns, strict=True)
    }
    if bulk and not overflow and not (edges and len(edges.groups)):
        made = LazyAnswers(bulk.answer, order)
        table = partial(bulk.columns, order) if bulk.columns else None
        return Groups(values, made, len(groups), answer_columns=table)

    def answer_at(at: int, edge: Edges | None) -> Any:
        if bulk and not (rollup.is_partial[at] or edge):
            return warned(bulk.answer(at), False) if overflow else bulk.answer(at)
        return answer_of(question, sketch_at(at), overflow, bool(rollup.is_partial[at]), edge)

    spend(0 if bulk else len(order) * store.coding.sketch_bytes // 8)
    answers = []
    for answer in map(answer_at, stoppable(order.tolist()), _edges_of(edges, columns, len(order))):
        hold(answer_bytes(answer))
        answers.append(answer)
    return Groups(values, answers, len(groups), FULL if overflow else None)


def ranked_with_overflow(
    rollup: Rollup, names: list[str], question: SketchQuestion, page: Page, edges: Rollup | None
) -> Groups[Any]:
    """As `ranked`, with the overflow group first in the list."""
    assert rollup.overflow
    groups = ranked(rollup, names, question, page.after_first(), edges)
    groups.group_count += 1
    if page.offset == 0 and page.limit != 0:
        groups.values = {name: [None, *values] for name, values in groups.values.items()}
        first = _answer_of_overflow(question, rollup.overflow.sketch, edges)
        groups.answers = [first, *groups.answers]
    return groups
