"""Asks one question of every row of a `by`, and puts the rows in order."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.base import AnySketch
from sketchcore.core.scalars import as_integer
from sketchcore.errors import InputError
from sketchcore.groups.answers import Groups, LabelValue, Made
from sketchcore.groups.bulk import in_bulk
from sketchcore.groups.matching import Rows
from sketchcore.groups.membership import keys_held
from sketchcore.groups.widening import FULL, ITSELF, Overflow, warned, with_warning
from sketchcore.kernels.arrays import Int64s

ORDERS = ("largest", "labels", "total")
_MOST_FILTERS_MADE = 1000  # from small groups' lists, only to rank them


class Question(NamedTuple):
    name: str
    ask: Callable[[AnySketch], Any]
    arguments: tuple[Any, ...] = ()  # checked, for those who answer without `ask`

    def answer(self, sketch: AnySketch, overflow: Overflow | None, is_partial: bool) -> Any:
        answer = self.ask(sketch)
        if overflow and is_partial:
            answer = getattr(overflow, self.name)(answer, sketch, *self.arguments)
        return warned(answer, is_partial) if overflow and hasattr(answer, "warning") else answer

    def of_overflow(self, sketch: AnySketch) -> Any:
        """The answer of the overflow group's own sketch."""
        answer = self.ask(sketch)
        return with_warning(answer, ITSELF) if hasattr(answer, "warning") else answer


class Page(NamedTuple):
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
        """The same page, of the list without its first row."""
        if self.offset:
            return self._replace(offset=self.offset - 1)
        return self._replace(limit=self.limit and self.limit - 1)

    def of(self, rows: Rows, scores: Callable[[], NDArray[Any]]) -> Int64s:
        """The positions of the rows to show. Equal scores go by label."""
        count = len(rows.groups)
        end = count if self.limit is None else min(self.offset + self.limit, count)
        if self.order == "labels":
            return rows.index.order(rows.groups, rows.labels)[self.offset : end]
        falling, chosen = -scores(), np.arange(count)
        if 0 < end < count:
            chosen = np.flatnonzero(falling <= np.partition(falling, end - 1)[end - 1])
        chosen = chosen[rows.index.order(rows.groups[chosen], rows.labels)]
        return chosen[falling[chosen].argsort(kind="stable")][self.offset : end]


def ranked(
    rows: Rows, names: list[str], question: Question, overflow: Overflow | None, page: Page
) -> Groups[Any]:
    store, groups = rows.store, rows.groups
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
            each = (question.ask(sketch_at(at)).estimate for at in range(len(groups)))
            return np.fromiter(each, np.float64, len(groups))
        # As `total` ranks them, so that callers can set the two answers side by side.
        return store.totals_of(groups) if store.coding.weighted else store.sizes_of(groups)

    order = page.of(rows, scores)
    columns = rows.index.columns(groups[order], rows.labels)
    values: dict[str, list[LabelValue]] = {
        name: list(column.decoded()) for name, column in zip(names, columns, strict=True)
    }
    if bulk and not overflow:
        made = Made(bulk.answer, order)
        table = partial(bulk.columns, order) if bulk.columns else None
        return Groups(values, made, len(groups), answer_columns=table)
    answers = [
        warned(bulk.answer(at), False)
        if bulk and not rows.is_partial[at]
        else question.answer(sketch_at(at), overflow, bool(rows.is_partial[at]))
        for at in order.tolist()
    ]
    return Groups(values, answers, len(groups), FULL if overflow else None)


def ranked_with_overflow(
    rows: Rows, names: list[str], question: Question, overflow: Overflow, page: Page
) -> Groups[Any]:
    """As `ranked`, with the overflow group as the list's first row."""
    groups = ranked(rows, names, question, overflow, page.after_first())
    groups.group_count += 1
    if page.offset == 0 and page.limit != 0:
        groups.values = {name: [None, *values] for name, values in groups.values.items()}
        groups.answers = [question.of_overflow(overflow.sketch), *groups.answers]
    return groups
