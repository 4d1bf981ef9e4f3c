"""Makes Arrow arrays from buffers, since `pyarrow.array` would import pandas."""

import numpy as np

from app.records.table import Column
from sketchcore.arrays import Int64s


def texts_ending_at(ends: Int64s, data: bytes, is_binary: bool) -> Column:
    import pyarrow as pa

    buffers = [None, pa.py_buffer(np.append(0, ends).astype(np.int32)), pa.py_buffer(data)]
    return pa.Array.from_buffers(pa.binary() if is_binary else pa.string(), len(ends), buffers)


def taken(cells: Column, rows: Int64s) -> Column:
    import pyarrow as pa

    return cells.take(pa.Array.from_buffers(pa.int64(), len(rows), [None, pa.py_buffer(rows)]))
