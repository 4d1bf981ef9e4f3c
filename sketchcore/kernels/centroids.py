"""How a t-digest's centroids and its sum lie in memory, for both kernels and their callers."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

CENTROID = np.dtype([("mean", "f8"), ("least", "f8"), ("most", "f8"), ("weight", "i8")])
Centroids: TypeAlias = NDArray[Any]

SUM_UNITS = 2**1074  # in 1. Every double is a whole number of these units.


def in_order(rows: Centroids) -> Centroids:
    return rows[np.lexsort((rows["weight"], rows["most"], rows["least"], rows["mean"]))]
