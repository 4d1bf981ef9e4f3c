"""Between NumPy and Arrow by their buffers, since `pyarrow.array` and `to_numpy` import pandas."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from app.records.table import Column
from sketchcore.arrays import Int64s

Flags = NDArray[np.bool_]


def _validity(is_null: Flags | None) -> Any:
    import pyarrow

    if is_null is None or not is_null.any():
        return None
    return pyarrow.py_buffer(np.packbits(~is_null, bitorder="little"))


def text_column(
    data: bytes, offsets: NDArray[np.int32], is_null: Flags | None, is_binary: bool = False
) -> Column:
    import pyarrow

    buffers = [_validity(is_null), pyarrow.py_buffer(offsets), pyarrow.py_buffer(data)]
    kind = pyarrow.binary() if is_binary else pyarrow.string()
    return pyarrow.Array.from_buffers(kind, len(offsets) - 1, buffers)


def column_of_texts(texts: list[str | None]) -> Column:
    cells = [(text or "").encode(errors="replace") for text in texts]
    offsets = np.cumsum([0, *map(len, cells)], dtype=np.int32)
    return text_column(b"".join(cells), offsets, np.array([text is None for text in texts], bool))


def list_column(values: Column, offsets: Int64s, is_null: Flags | None) -> Column:
    import pyarrow

    buffers = [_validity(is_null), pyarrow.py_buffer(offsets.astype(np.int32))]
    kind = pyarrow.list_(values.type)
    return pyarrow.Array.from_buffers(kind, len(offsets) - 1, buffers, children=[values])


def taken(column: Column, places: Int64s, is_null: Flags | None = None) -> Column:
    import pyarrow

    buffers = [_validity(is_null), pyarrow.py_buffer(places.astype(np.int64))]
    return column.take(pyarrow.Array.from_buffers(pyarrow.int64(), len(places), buffers))


def integers_of(column: Column) -> Int64s:
    """Integers or booleans, with 0 for a null."""
    column = column.cast("int64")
    numbers = np.frombuffer(column.buffers()[1] or b"", np.int64, len(column), column.offset * 8)
    return numbers * integers_of(column.is_valid()) if column.null_count else numbers


def offsets_of(counts: NDArray[Any]) -> Int64s:
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, dtype=np.int64, out=offsets[1:])
    return offsets
