"""Rows with their labels, and the checks on labels that callers give."""

from __future__ import annotations

from collections.abc import Collection, Iterable, Mapping, Sequence, Set
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.keys import Batch, Keys, is_one_key, pack_texts
from sketchcore.errors import InputError, TooLargeError
from sketchcore.groups.dictionary import GroupIndex, Slices
from sketchcore.kernels.arrays import Int64s, UInt32s

MAX_VALUE_BYTES = 8192

Labels: TypeAlias = Mapping[str, Keys]
# For each label, a value for each row, or one value for them all.
Columns: TypeAlias = dict[str, Slices]


class Combinations(NamedTuple):
    """The different combinations of labels in a batch, in the order in which they first appear.

    A batch that goes into several tiers or views is worth this pass over its labels. Each of them
    then looks up a group once for each combination, and not once for each row.
    """

    labels: Columns  # for each label, a value for each combination
    of_rows: UInt32s  # the number of each row's combination

    @classmethod
    def of(cls, batch: Labelled) -> Self:
        index = GroupIndex(len(batch.labels))
        of_rows = index.number(list(batch.labels.values()), len(batch), may_add=True)
        columns = index.columns(np.arange(len(index)))
        return cls(dict(zip(batch.labels, columns, strict=True)), of_rows)

    @property
    def size(self) -> int:
        return len(next(iter(self.labels.values())).spans)

    def for_each_row(self) -> Columns:
        return {name: column.select(self.of_rows) for name, column in self.labels.items()}


class Labelled(Batch):
    """A batch of `rows`, with their labels, and the `combinations` of those if they are known."""

    __slots__ = ("combinations", "labels", "rows")

    def __init__(
        self, rows: Batch, labels: Columns, combinations: Combinations | None = None
    ) -> None:
        super().__init__(rows.data, rows.spans, rows.weights, rows.is_text)
        self.rows, self.labels, self.combinations = rows, labels, combinations

    @classmethod
    def joined(cls, batches: Sequence[Any]) -> Self:
        """As `Batch.joined`. The batches must all have the same labels."""
        parts = [each.rows for each in batches]
        columns = {}
        for name in batches[0].labels:
            texts = [for_each_row(each.labels[name], len(each)) for each in batches]
            whole = Batch.joined([Batch(bytes(each.data), each.spans) for each in texts])
            columns[name] = Slices(whole.data, whole.spans)
        return cls(type(parts[0]).joined(parts), columns)

    def __len__(self) -> int:
        return len(self.rows)

    def label_bytes(self) -> int:
        return sum(len(each.data) + 2 * len(each.spans) for each in self.labels.values())

    def with_weights(self, weights: Int64s | None) -> Labelled:
        return Labelled(self.rows.with_weights(weights), self.labels, self.combinations)

    def select(self, which: NDArray[Any] | slice) -> Labelled:
        columns = select_rows(self.labels.values(), which, len(self))
        return Labelled(self.rows.select(which), dict(zip(self.labels, columns, strict=True)))


def for_each_row(column: Slices, rows: int) -> Slices:
    """The column with a value for each row, even if it has one value for them all."""
    if len(column.spans) == rows:
        return column
    return Slices(column.data, column.spans.repeat(rows, axis=0))


def select_rows(columns: Iterable[Slices], which: NDArray[Any] | slice, rows: int) -> list[Slices]:
    """Some rows of each column. A column with one value for all the rows stays as it is."""
    return [each.select(which) if len(each.spans) == rows else each for each in columns]


def label(rows: Batch, labels: Labels) -> Labelled:
    """Check and pack `labels`: for each, a column as long as `rows`, or a lone value."""
    if not isinstance(labels, Mapping):
        if not hasattr(labels, "columns"):
            raise InputError('labels is a mapping such as {"page": pages, "country": "NO"}')
        labels = {name: labels[name] for name in getattr(labels, "column_names", labels.columns)}
    columns = {}
    for name, values in labels.items():
        if isinstance(values, Mapping | Set):
            raise InputError(f"the label {name!r:.80} needs its values in the rows' order")
        columns[name] = column = pack_values(name, values)
        if len(column.spans) != len(rows) and not is_one_key(values):
            raise InputError(
                f"there are {len(rows)} rows but {len(column.spans)} values of the label "
                f"{name!r:.80}; give one for each, or a lone value for all"
            )
    return Labelled(rows, columns)


def pack_values(name: object, values: Keys) -> Slices:
    """Check and pack one label's values."""
    if not isinstance(name, str):
        raise InputError(f"a label's name is text, not {name!r:.40}")
    try:
        column = Slices(*pack_texts(values, "label"))
    except InputError as error:
        raise InputError(f"{name!r:.80}: {error}") from None
    require_values_within(name, column, MAX_VALUE_BYTES, "the limit for a label")
    return column


def require_values_within(name: str, column: Slices, limit: int, limit_name: str) -> None:
    if len(column.data) > limit and (lengths := column.lengths()).max(initial=0) > limit:
        position = int(np.argmax(lengths > limit))
        raise TooLargeError(
            f"the label {name!r:.80} at position {position} has {lengths[position]} bytes, "
            f"and {limit_name} is {limit}"
        )


def require_known(given: Iterable[object], names: Sequence[str]) -> None:
    for name in given:
        if name not in names:
            raise InputError(f"there is no label {name!r:.80}; this sketch has {', '.join(names)}")


def require_exactly(given: Collection[str], names: Sequence[str]) -> None:
    require_known(given, names)
    if len(given) < len(names):
        lacking = next(name for name in names if name not in given)
        raise InputError(f'give the label {lacking!r} for these rows; "" stands for none')


def labels_of(batch: Batch) -> Columns:
    return batch.labels if type(batch) is Labelled else {}


def in_order(batch: Batch, names: Sequence[str]) -> list[Slices]:
    """A batch's columns, which must be exactly those of `names`."""
    require_exactly(given := labels_of(batch), names)
    return [given[name] for name in names]
