"""Some of a grouped sketch's groups: asked together through `where`, or apart through `by`."""

from __future__ import annotations

import threading
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from operator import methodcaller
from typing import Any, ClassVar, Protocol, cast, overload

from sketchcore.core.answers import (
    Estimate,
    Estimates,
    Presence,
    Quantiles,
    Ranks,
    Recovery,
    Span,
    Top,
    check_top_arguments,
    one_key,
    to_shares,
    to_thresholds,
)
from sketchcore.core.base import AnySketch, Moment, Sketch
from sketchcore.core.keys import Batch, Key, Keys, decode_key, is_one_key
from sketchcore.core.merging import merge_all
from sketchcore.errors import InputError, TooLargeError
from sketchcore.groups.answers import Groups
from sketchcore.groups.labels import Labels, pack_values, require_known
from sketchcore.groups.ranking import (
    GroupQuestion,
    Page,
    answers_in,
    ranked,
    ranked_with_overflow,
    roll_up,
)
from sketchcore.groups.spec import GroupedSpec
from sketchcore.groups.table import Filter, Table
from sketchcore.groups.widening import FULL, REMEDY, overflow_of
from sketchcore.windows.windowed import Point, Windowed, series_question


class HasTables(Protocol):
    """What a selection needs of a grouped sketch, with or without a window."""

    _lock: threading.RLock
    has_window: ClassVar[bool]

    @property
    def grouping(self) -> GroupedSpec: ...

    def tables(self, span: Span | None) -> dict[int, Table]:
        """The tables of a span's buckets, oldest first. The caller holds the lock."""

    def require(self, question: str) -> None: ...

    def require_window(self, asked: str) -> Any: ...


def _query(items: Keys, estimator: str | None) -> GroupQuestion:
    batch = Batch.of(items)
    return GroupQuestion("query", methodcaller("query", batch, estimator=estimator), (batch,))


def _top(k: int | None, phi: float | None) -> GroupQuestion:
    check_top_arguments(k, phi)
    return GroupQuestion("top", methodcaller("top", k, phi=phi))


def _question(name: str, *arguments: Any) -> GroupQuestion:
    return GroupQuestion(name, methodcaller(name, *arguments), arguments)


@dataclass(frozen=True, eq=False)
class Selection:
    """The groups that match a filter. It copies nothing, so its answers show later writes."""

    source: HasTables
    filter: Filter
    span: Span | None = None  # None stands for the whole window, or for a sketch without one

    def where(self, labels: Labels | None = None, /, **more: Keys) -> Selection:
        """Narrow the selection. Each label takes a value, or several as alternatives."""
        names, narrowed = self.source.grouping.labels, dict(self.filter)
        if not isinstance(labels, Mapping | None):
            raise InputError('where takes labels and values, as in where(page="/a")')
        for name, given in [*(labels or {}).items(), *more.items()]:
            require_known([name], names)
            data, spans = pack_values(name, given)
            values = frozenset(Batch(bytes(data), spans).key_list())
            narrowed[names.index(name)] = values & narrowed.get(names.index(name), values)
        return replace(self, filter=narrowed)

    def by(
        self, *labels: str, order: str = "largest", limit: int | None = None, offset: int = 0
    ) -> By:
        """An answer for each combination of these labels' values, or of all the labels'."""
        names = self.source.grouping.labels
        if len(labels) == 1 and isinstance(labels[0], list | tuple):
            labels = tuple(labels[0])
        require_known(labels, names)
        return By(self, list(dict.fromkeys(labels or names)), Page.checked(order, limit, offset))

    def over(
        self, last: float | None = None, start: Moment | None = None, end: Moment | None = None
    ) -> Selection:
        """The same groups in part of the window."""
        return replace(self, span=self._window("last, from or to").span(last, start, end))

    def sketch(self) -> AnySketch:
        """A plain sketch of these groups, or a plain window if no span was chosen.

        It is refused if the overflow group may hold some of their rows, since a plain sketch
        has no way to say that it lacks them.
        """
        with self.source._lock:
            if warning := self.warning:
                raise TooLargeError(f"{warning}, so a sketch of them could lack rows. {REMEDY}")
            if self.span or not self.source.has_window:
                return self._merged(list(self.source.tables(self.span).values()))[0]
            window: Windowed = cast(Any, self.source).plain_window(self._sketch_if_any)
            return window

    def to_bytes(self) -> bytes:
        return self.sketch().to_bytes()

    @property
    def warning(self) -> str | None:
        """A warning, if the overflow group may hold rows of these groups."""
        with self.source._lock:
            tables = self.source.tables(self.span).values()
            is_partial = self.filter and any(self._is_partial(table) for table in tables)
        return f"{FULL}; some may belong to these groups" if is_partial else None

    def total(self) -> Estimate:
        return self.ask(_question("total"))  # type: ignore[no-any-return]

    def distinct(self) -> Estimate:
        return self.ask(_question("distinct"))  # type: ignore[no-any-return]

    def f2(self) -> Estimate:
        return self.ask(_question("f2"))  # type: ignore[no-any-return]

    def recover(self) -> Recovery:
        return self.ask(_question("recover"))  # type: ignore[no-any-return]

    def top(self, k: int | None = None, *, phi: float | None = None) -> Top:
        return self.ask(_top(k, phi))  # type: ignore[no-any-return]

    def quantiles(self, q: float | Iterable[float]) -> Quantiles:
        return self.ask(_question("quantiles", to_shares(q)))  # type: ignore[no-any-return]

    def sum(self) -> Estimate:
        return self.ask(_question("sum"))  # type: ignore[no-any-return]

    def mean(self) -> Estimate:
        return self.ask(_question("mean"))  # type: ignore[no-any-return]

    def rank(self, value: float | Iterable[float]) -> Ranks:
        return self.ask(_question("rank", to_thresholds(value)))  # type: ignore[no-any-return]

    def contains(self, items: Keys) -> Presence:
        return self.ask(_question("contains", Batch.of(items)))  # type: ignore[no-any-return]

    def __contains__(self, key: Key) -> bool:
        return self.contains(one_key(key))[0]

    @overload
    def query(self, items: Key, *, estimator: str | None = None) -> Estimate: ...  # type: ignore[overload-overlap]
    @overload
    def query(self, items: Keys, *, estimator: str | None = None) -> Estimates: ...
    def query(self, items: Keys, *, estimator: str | None = None) -> Estimate | Estimates:
        answers: Estimates = self.ask(_query(items, estimator))
        return answers[0] if is_one_key(items) else answers

    def compare(self, other: Selection | AnySketch, measure: str) -> Estimate:
        """As a plain sketch's `compare`. Like `sketch`, it is refused if either may lack rows."""
        theirs = other.sketch() if isinstance(other, Selection) else other
        return self.sketch().compare(theirs, measure)

    def series(
        self,
        item: Key | None = None,
        *,
        measure: str | None = None,
        q: float | Iterable[float] | None = None,
        last: float | None = None,
        start: Moment | None = None,
        end: Moment | None = None,
    ) -> list[Point]:
        """As a window's `series`."""
        window = self._window("a series")
        _, question = _of_series(window, item, measure, q)
        span = self._span_of_series(last, start, end)
        edges_of, points = window.shape.window.edges_of, []
        with self.source._lock:
            tables = self.source.tables(span)
            for bucket in window._indices(span):
                answer = self._answer([tables[bucket]] if bucket in tables else [], question)
                first = answer if item is None else answer[0]
                points.append(Point(*edges_of(bucket), first))
        return points

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Selection | Sketch):
            return NotImplemented
        return self.to_bytes() == other.to_bytes()

    def ask(self, question: GroupQuestion) -> Any:
        self.source.require(question.name)
        with self.source._lock:
            return self._answer(list(self.source.tables(self.span).values()), question)

    def _answer(self, tables: Sequence[Table], question: GroupQuestion) -> Any:
        sketch, is_partial = self._merged(tables)
        return question.answer(sketch, overflow_of(tables) if self.filter else None, is_partial)

    def _merged(self, tables: Sequence[Table]) -> tuple[AnySketch, bool]:
        """A plain sketch of the matching groups, and whether it may lack some of their rows."""
        if not tables:
            return self.source.grouping.coding.blank(), False
        sketch = (
            self._sketch_of(tables[0])
            if len(tables) == 1
            else merge_all(map(self._sketch_of, tables))
        )
        return sketch, bool(self.filter) and any(map(self._is_partial, tables))

    def _sketch_of(self, table: Table) -> AnySketch:
        return (
            table.store.sketch_of(table.matching(self.filter))
            if self.filter
            else table.everything()
        )

    def _sketch_if_any(self, table: Table) -> AnySketch | None:
        is_filled = len(table.matching(self.filter)) or (table.has_spilled and not self.filter)
        return self._sketch_of(table) if is_filled else None

    def _is_partial(self, table: Table) -> bool:
        """Whether the table's overflow group may hold rows that match the filter."""
        if not table.has_spilled:
            return False
        whole = int((~table.partial[table.matching(self.filter)]).sum())
        return whole != table.possible_groups(self.filter)

    def _span_of_series(self, last: float | None, start: Moment | None, end: Moment | None) -> Span:
        """A series' own times take the place of those that `over` chose."""
        if self.span and (last, start, end) == (None, None, None):
            return self.span
        return self._window("a series").span(last, start, end)

    def _window(self, asked: str) -> Windowed:
        self.source.require_window(asked)
        return cast(Windowed, self.source)


def _of_series(
    window: Windowed, item: Key | None, measure: str | None, q: float | Iterable[float] | None
) -> tuple[GroupQuestion, GroupQuestion]:
    """The question that ranks the groups, and the one that each bucket is asked."""
    name, arguments = series_question(window, item, measure, q)
    ranking = _question(name, *arguments)
    return ranking, ranking if item is None else _query([item], None)


@dataclass(frozen=True)
class By:
    """Gives each question's answer for every group, the largest first."""

    selection: Selection
    labels: list[str]
    page: Page

    def total(self) -> Groups[Estimate]:
        return self.ask(_question("total"))

    def distinct(self) -> Groups[Estimate]:
        return self.ask(_question("distinct"))

    def f2(self) -> Groups[Estimate]:
        return self.ask(_question("f2"))

    def recover(self) -> Groups[Recovery]:
        return self.ask(_question("recover"))

    def top(self, k: int | None = None, *, phi: float | None = None) -> Groups[Top]:
        return self.ask(_top(k, phi))

    def quantiles(self, q: float | Iterable[float]) -> Groups[Quantiles]:
        return self.ask(_question("quantiles", to_shares(q)))

    def sum(self) -> Groups[Estimate]:
        return self.ask(_question("sum"))

    def mean(self) -> Groups[Estimate]:
        return self.ask(_question("mean"))

    def rank(self, value: float | Iterable[float]) -> Groups[Ranks]:
        return self.ask(_question("rank", to_thresholds(value)))

    def contains(self, items: Keys) -> Groups[Presence]:
        return self._ask_of_keys(_question("contains", Batch.of(items)))

    @overload
    def query(self, items: Key, *, estimator: str | None = None) -> Groups[Estimate]: ...  # type: ignore[overload-overlap]
    @overload
    def query(self, items: Keys, *, estimator: str | None = None) -> Groups[Estimates]: ...
    def query(self, items: Keys, *, estimator: str | None = None) -> Groups[Any]:
        groups = self._ask_of_keys(_query(items, estimator))
        if is_one_key(items):
            groups.answers = [each[0] for each in groups.answers]
        return groups

    def series(
        self,
        item: Key | None = None,
        *,
        measure: str | None = None,
        q: float | Iterable[float] | None = None,
        last: float | None = None,
        start: Moment | None = None,
        end: Moment | None = None,
    ) -> Groups[list[Point]]:
        """Groups are ranked over the span, by the first `q`, the measure or the total."""
        selection = self.selection
        window = selection._window("a series")
        ranking, question = _of_series(window, item, measure, q)
        span = selection._span_of_series(last, start, end)
        source, edges_of = selection.source, window.shape.window.edges_of
        with source._lock:
            groups = replace(self, selection=replace(selection, span=span)).ask(ranking)
            listed = {
                name: [value for value in values if value is not None]
                for name, values in groups.values.items()
            }
            where, tables = selection.where(listed).filter, source.tables(span)
            nothing = [question.ask(source.grouping.coding.model)] * len(groups)
            series: list[list[Point]] = [[] for _ in nothing]
            for bucket in window._indices(span):
                answers = nothing
                if table := tables.get(bucket):
                    answers = answers_in(table, where, self._positions(), groups.values, question)
                for points, answer in zip(series, answers, strict=True):
                    first = answer if item is None else answer[0]
                    points.append(Point(*edges_of(bucket), first))
        return Groups(groups.values, series, groups.group_count, groups.warning)

    def most_groups(self) -> int:
        """No answer lists more groups than this."""
        source = self.selection.source
        with source._lock:
            return sum(table.count + table.has_spilled for table in source.tables(None).values())

    def _positions(self) -> list[int]:
        return [self.selection.source.grouping.labels.index(name) for name in self.labels]

    def ask(self, question: GroupQuestion) -> Groups[Any]:
        source, where = self.selection.source, self.selection.filter
        source.require(question.name)
        grouping = source.grouping
        question.ask(grouping.coding.model)  # so that a bad argument is refused with no groups too
        with source._lock:
            tables = list(source.tables(self.selection.span).values())
            rollup = roll_up(tables, grouping.coding, where, self._positions())
            overflow = overflow_of(tables)
            # A filter that names only groups which lost no row has no part in the overflow.
            if overflow and any(map(self.selection._is_partial, tables)):
                return ranked_with_overflow(rollup, self.labels, question, overflow, self.page)
            return ranked(rollup, self.labels, question, overflow, self.page)

    def _ask_of_keys(self, question: GroupQuestion) -> Groups[Any]:
        groups = self.ask(question)
        groups.items = list(map(decode_key, question.arguments[0].key_list()))
        return groups
