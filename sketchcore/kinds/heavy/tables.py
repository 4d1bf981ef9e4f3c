"""What the kinds that read keys back from their tables share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.keys import Batch
from sketchcore.kernels.arrays import Int64s


def row_sums(table: Int64s) -> NDArray[Any]:
    """Each row's sum over its buckets, the second axis, as exact Python integers."""
    high = np.array([(row >> 32).sum(axis=0) for row in table]).astype(object)
    low = np.array([(row & 0xFFFFFFFF).sum(axis=0) for row in table]).astype(object)
    sums: NDArray[Any] = (high << 32) + low
    return sums


def batch_of_rows(rows: NDArray[np.uint8], lengths: NDArray[Any]) -> Batch:
    """The keys that are the first `lengths` bytes of each row."""
    starts = np.arange(len(rows)) * rows.shape[1]
    return Batch(rows.tobytes(), np.column_stack([starts, starts + lengths]).astype(np.uint32))
