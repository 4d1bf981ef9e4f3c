"""Exact dot products of two tables' rows, which can be far past 2^63."""

import numpy as np

from sketchcore import kernels
from sketchcore.kernels.arrays import Int64s, UInt64s


def row_products(left: Int64s, right: Int64s) -> UInt64s:
    """One wide number a row, for `read_wide`."""
    products = np.empty((len(left), 3), np.uint64)
    kernels.active.table_products(left, right, products)
    return products
