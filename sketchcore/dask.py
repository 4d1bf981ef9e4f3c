"""Sketches of Dask bags and dataframe columns: one for each partition, then a tree of merges."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

from sketchcore.core.base import AnySketch
from sketchcore.core.spec import MAX_SKETCH_BYTES
from sketchcore.errors import InputError, SketchError
from sketchcore.factory import create, create_increment, resolve

try:
    from dask.bag import Bag
    from dask.dataframe import DataFrame, Series
    from dask.delayed import Delayed, delayed
except ImportError as error:
    raise ImportError("bulk builds need: pip install 'dask[dataframe,distributed]'") from error

__all__ = ["build", "build_delayed"]

_FAN_IN = 4  # a merge holds this many sketches at once, and its result


def build(
    spec: Mapping[str, Any],
    source: Bag | DataFrame | Series,
    *,
    column: Hashable = None,
    weight_column: Hashable = None,
) -> AnySketch:
    """The sketch of a bag, a series or a dataframe's `column`, on Dask's current scheduler.

    In a bag of records, `column` and `weight_column` index each record. If the spec has labels,
    their values come from the columns or fields of the same names.
    """
    lazy: Any = build_delayed(spec, source, column=column, weight_column=weight_column)
    sketch: AnySketch = lazy.compute()
    return sketch


def build_delayed(
    spec: Mapping[str, Any],
    source: Bag | DataFrame | Series,
    *,
    column: Hashable = None,
    weight_column: Hashable = None,
) -> Delayed:
    """Like `build`, but nothing is read until the result is computed."""
    shape = resolve(spec)
    shape.require_size_within(MAX_SKETCH_BYTES)
    if column is None and weight_column is not None:
        raise InputError("weight_column needs column, to say where the keys are")
    labels = shape.as_dict().get("labels", [])
    if column is None and labels:
        raise InputError(
            f"the labels {', '.join(labels)} come from columns of those names, "
            "so give a dataframe or a bag of records, and column for the keys"
        )
    columns = [name for name in (column, weight_column) if name is not None] + labels
    read = _read_records if isinstance(source, Bag) else _read_table
    task = delayed(partial(_sketch_partition, shape.as_dict(), read, columns), pure=False)
    leaves = [
        task(number, partition) for number, partition in enumerate(_partitions(source, columns))
    ]
    if leaves and not shape.grows():
        return reduce_in_order(merged, leaves)
    # A growing filter keeps its rate only if one filter takes the keys of every partition.
    whole: Delayed = delayed(create)(shape.as_dict())
    for at in range(0, len(leaves), _FAN_IN - 1):
        whole = delayed(merged, pure=False)(whole, *leaves[at : at + _FAN_IN - 1])
    return whole


def reduce_in_order(combine: Callable[..., Any], parts: Sequence[Delayed]) -> Delayed:
    """Combine neighbours until one is left. The tree depends only on the number of parts."""
    task = delayed(combine, pure=False)
    while len(parts) > 1:
        parts = [task(*parts[at : at + _FAN_IN]) for at in range(0, len(parts), _FAN_IN)]
    return parts[0]


def merged(first: AnySketch, *others: AnySketch) -> AnySketch:
    # Dask may run a task again on the same inputs, so they must not change.
    result = first.copy()
    for other in others:
        result.merge(other)
    return result


def _partitions(source: Any, columns: list[Hashable]) -> list[Delayed]:
    if isinstance(source, DataFrame):
        names = list(source.columns)
        for name in columns or [None]:
            if name is None or names.count(name) != 1:
                problem = "give column" if name is None else f"{name!r} is not one column"
                raise InputError(f"{problem}; the dataframe has {names!r:.200}")
        source = source[list(dict.fromkeys(columns))]  # so that Dask reads no others
    elif not isinstance(source, Bag | Series):
        raise InputError(f"expected a Dask bag, series or dataframe, not {type(source).__name__}")
    elif isinstance(source, Series) and columns:
        raise InputError("a series has no columns; give the dataframe instead")
    return list(source.to_delayed())


def _sketch_partition(
    spec: Mapping[str, Any],
    read: Callable[[Any, list[Hashable]], list[Any]],
    columns: list[Hashable],
    number: int,
    partition: Any,
) -> AnySketch:
    # Each task makes its own sketch, since copies of one Morris would share their randomness.
    sketch = create_increment(spec)
    try:
        values = read(partition, columns)
        first = len(values) - len(sketch.labels)  # the labels' columns come last
        labels = dict(zip(sketch.labels, values[first:], strict=True))
        options: dict[str, Any] = {"labels": labels} if labels else {}
        sketch.insert(*values[:first], **options)
    except SketchError as error:
        raise type(error)(f"partition {number}: {error}") from None
    return sketch


def _read_records(partition: Any, columns: list[Hashable]) -> list[Any]:
    """The keys, and then any weights and labels, from a partition of a bag."""
    records = list(partition)
    return [_field(records, name) for name in columns] or [records]


def _field(records: list[Any], name: Hashable) -> list[Any]:
    values = []
    for position, record in enumerate(records):
        try:
            if isinstance(record, str | bytes):  # a number would pick one character
                raise TypeError
            values.append(record[name])
        except (LookupError, TypeError):
            raise InputError(f"the record at position {position} has no field {name!r}") from None
    return values


def _read_table(partition: Any, columns: list[Hashable]) -> list[Any]:
    """The keys, and then any weights and labels, from a partition of a dataframe or a series."""
    return [partition[name] for name in columns] or [partition]
