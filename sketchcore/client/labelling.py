"""Gives each batch of a write the labels of its own rows."""

from collections.abc import Iterator, Mapping

import numpy as np

from sketchcore.client.batches import cut_by_bytes
from sketchcore.core.keys import Batch, is_one_key
from sketchcore.groups.labels import Labelled, Labels, label, select_rows


def with_labels(batches: Iterator[Batch], labels: Labels | None) -> Iterator[Batch]:
    """With a column among the labels, all rows are read first, so a wrong length sends nothing."""
    if labels is None:
        yield from batches
    elif isinstance(labels, Mapping) and all(map(is_one_key, labels.values())):
        yield from (label(batch, labels) for batch in batches)
    else:
        parts = list(batches)
        count, start = sum(map(len, parts)), 0
        columns = label(blank_rows(count), labels).labels
        for part in parts:
            own = select_rows(columns.values(), slice(start, start + len(part)), count)
            batch = Labelled(part, dict(zip(columns, own, strict=True)))
            yield from cut_by_bytes(batch)
            start += len(part)


def blank_rows(count: int) -> Batch:
    """For checking labels, which needs only the number of rows."""
    return Batch(b"", np.zeros((count, 2), np.uint32))
