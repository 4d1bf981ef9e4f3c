"""Takes some of the keys that a reader gave, or joins several parts into one."""

from collections.abc import Sequence
from itertools import accumulate
from typing import Any, TypeAlias

import numpy as np

from app.readers.picking import Counted
from sketchcore.core.keys import Batch
from sketchcore.groups.dictionary import Slices
from sketchcore.groups.labels import Labelled, for_each_row
from sketchcore.kinds.quantiles.numbers import Numbers

Part: TypeAlias = bytes | Counted  # whole lines, or the keys of rows


def batch_of(part: Part) -> Batch:
    return Batch.of_lines(part) if isinstance(part, bytes) else part.batch


def select(counted: Counted, which: Any) -> Counted:
    seconds = None if counted.seconds is None else counted.seconds[which]
    return Counted(counted.batch.select(which), counted.numbers[which], seconds)


def joined(parts: Sequence[Counted]) -> Counted:
    times = [each.seconds for each in parts if each.seconds is not None]
    return Counted(
        _joined([each.batch for each in parts]),
        np.concatenate([each.numbers for each in parts]),
        np.concatenate(times) if times else None,
    )


def _joined(batches: Sequence[Any]) -> Batch:
    first = batches[0]
    if isinstance(first, Labelled):
        labels = {
            name: _packed([for_each_row(each.labels[name], len(each)) for each in batches])
            for name in first.labels
        }
        return Labelled(_joined([each.rows for each in batches]), labels)
    weights = None if first.weights is None else np.concatenate([b.weights for b in batches])
    if isinstance(first, Numbers):
        return Numbers(np.concatenate([each.values for each in batches]), weights)
    data, spans = _packed(batches)
    return Batch(bytes(data), spans, weights)


def _packed(columns: Sequence[Batch | Slices]) -> Slices:
    """Copies their texts end to end, into a buffer of their own."""
    parts = [Slices(each.data, np.ascontiguousarray(each.spans)).packed() for each in columns]
    starts = accumulate([len(each.data) for each in parts[:-1]], initial=0)
    spans = [each.spans + np.uint32(start) for each, start in zip(parts, starts, strict=True)]
    return Slices(b"".join([bytes(each.data) for each in parts]), np.concatenate(spans))
