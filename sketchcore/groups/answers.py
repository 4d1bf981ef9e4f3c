"""The answer to `by`: one answer for each group."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, repeat
from typing import Any, Generic, NamedTuple, TypeVar, overload

from sketchcore.core.answers import Estimate, Estimates, Presence, Recovery, Span
from sketchcore.kernels.arrays import Int64s

A = TypeVar("A")
Columns = dict[str, list[Any]]
# Text where a value is valid UTF-8. Only the overflow group has None, which no row can give.
LabelValue = str | bytes | None


class Group(NamedTuple, Generic[A]):
    labels: dict[str, LabelValue]
    answer: A

    @property
    def is_overflow(self) -> bool:
        return None in self.labels.values()


@dataclass(eq=False, repr=False)
class Groups(Sequence[Group[A]]):
    """An answer for each group. `group_count` is their number before any limit or offset.

    The overflow group is one of them, and comes first in every order, so that no limit hides it.
    """

    values: dict[str, list[LabelValue]]  # for each label, its value in each of these groups
    answers: Sequence[A]
    group_count: int
    warning: str | None = None
    items: Sequence[str | bytes] = ()  # the keys that were asked about
    stalest_site_seconds: float | None = None
    span: Span | None = None
    answer_columns: Callable[[], Columns] | None = field(default=None)

    def __len__(self) -> int:
        return len(self.answers)

    @overload
    def __getitem__(self, index: int) -> Group[A]: ...
    @overload
    def __getitem__(self, index: slice) -> list[Group[A]]: ...
    def __getitem__(self, index: int | slice) -> Group[A] | list[Group[A]]:
        if isinstance(index, slice):
            return [self[each] for each in range(len(self))[index]]
        return Group({name: each[index] for name, each in self.values.items()}, self.answers[index])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Groups):
            return NotImplemented
        return self.group_count == other.group_count and list(self) == list(other)

    def __repr__(self) -> str:
        return (
            f"<{len(self):,} of {self.group_count:,} groups: {self[:3]}{' ...' * (len(self) > 3)}>"
        )

    def __reduce__(self) -> tuple[Any, ...]:
        known = (self.group_count, self.warning, self.items, self.stalest_site_seconds, self.span)
        return Groups, (self.values, list(self.answers), *known)

    @property
    def has_overflow(self) -> bool:
        """Whether the first of these is the overflow group."""
        return any(each[:1] == [None] for each in self.values.values())

    def to_dict(self) -> Columns:
        """Columns for a dataframe. An answer that has several results gives a row for each.

        A label with the name of one of the answer's columns gets `label_` before it.
        """
        if self.answer_columns:
            columns = self.answer_columns()
            sizes = [len(columns["estimate"]) // max(len(self), 1)] * len(self)
        else:
            tables = [list(_rows_of(answer, self.items)) for answer in self.answers]
            rows, sizes = list(chain.from_iterable(tables)), list(map(len, tables))
            columns = {name: [row[name] for row in rows] for name in (rows[0] if rows else ())}
        if self.has_overflow:
            columns["overflow"] = [True] * sizes[0] + [False] * sum(sizes[1:])
        is_one_each, labels = sizes.count(1) == len(sizes), {}
        for name, values in self.values.items():
            cells = values if is_one_each else chain.from_iterable(map(repeat, values, sizes))
            labels[f"label_{name}" if name in columns else name] = list(cells)
        return labels | columns


def _rows_of(answer: Any, items: Sequence[str | bytes]) -> Iterator[dict[str, Any]]:
    """One group's answer, as the rows of a dataframe."""
    if isinstance(answer, Estimate):
        yield {name: getattr(answer, name) for name in ("estimate", "lower", "upper", "confidence")}
    elif isinstance(answer, Estimates):
        for item, each in zip(items, answer, strict=True):
            yield {"item": item, **next(_rows_of(each, ()))}
    elif isinstance(answer, Presence):
        for item, present in zip(items, answer, strict=True):
            yield {"item": item, "present": present}
    elif isinstance(answer, Recovery):
        yield from (row._asdict() | {"complete": answer.complete} for row in answer.results)
    elif isinstance(answer, list):
        for start, end, each in answer:
            yield from ({"start": start, "end": end, **row} for row in _rows_of(each, ()))
    else:
        yield from (row._asdict() | {"confidence": answer.confidence} for row in answer)


class LazyAnswers(Sequence[A]):
    """Answers that are made as they are asked for, since a million objects would be slow."""

    def __init__(self, make: Callable[[int], A], positions: Int64s) -> None:
        self._make, self._positions = make, positions

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, slice):
            return [self._make(int(each)) for each in self._positions[index]]
        return self._make(int(self._positions[index]))
