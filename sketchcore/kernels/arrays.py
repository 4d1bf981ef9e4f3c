"""The types of the arrays that pass between the kernels and their callers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Int64s: TypeAlias = NDArray[np.int64]
# NumPy's stubs infer a signed type for `uint64 >> int`, so the element type is left open.
UInt64s: TypeAlias = NDArray[Any]
UInt32s: TypeAlias = NDArray[np.uint32]
Floats: TypeAlias = NDArray[np.floating[Any]]
Spans: TypeAlias = NDArray[np.uint32]  # one (start, end) row for each key

# The range is symmetric, so that negating a count can never overflow.
MAX_COUNT = 2**63 - 1


def spans_end_to_end(lengths: NDArray[Any]) -> Spans:
    spans = np.empty((len(lengths), 2), np.uint32)
    np.cumsum(lengths, out=spans[:, 1])
    spans[:, 0] = spans[:, 1] - lengths
    return spans
