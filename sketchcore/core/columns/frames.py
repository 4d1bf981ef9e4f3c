"""Columns of pandas and polars. Neither needs pyarrow, unless the column is stored in it."""

import sys
from typing import Any

import numpy as np

from sketchcore.core.columns.arrow import read_arrow, uuid_texts
from sketchcore.core.columns.cells import Cells, Texts, null_refusal, read_numpy, time_refusal


def read_pandas(column: Any, what: str) -> Cells:
    pandas = sys.modules["pandas"]
    if isinstance(column, pandas.MultiIndex):
        return read_numpy(column, what)
    array = getattr(column, "array", column)
    if isinstance(array, pandas.arrays.ArrowExtensionArray):
        return read_arrow(array.__arrow_array__(), what)
    if (nulls := np.asarray(array.isna())).any():
        raise null_refusal(what, int(nulls.argmax()))
    if isinstance(array, pandas.Categorical):
        return read_pandas(array.categories.take(array.codes), what)
    return read_numpy(array, what)


def read_polars(column: Any, what: str) -> Cells:
    polars, dtype = sys.modules["polars"], column.dtype
    if not len(column):
        return []
    if column.null_count():
        raise null_refusal(what, column.is_null().arg_max())
    if dtype.is_temporal():
        raise time_refusal(what, dtype)
    if dtype in (polars.String, polars.Categorical, polars.Enum):
        text = column.cast(polars.String)
        offsets = np.zeros(len(text) + 1, np.int64)
        np.cumsum(text.str.len_bytes().to_numpy(), dtype=np.int64, out=offsets[1:])
        if offsets[-1] < 2**31:  # polars cannot hold a much longer string
            return Texts.between(text.str.join("").cast(polars.Binary).item(), offsets)
    elif dtype.is_float() or (dtype.is_integer() and "128" not in str(dtype)):
        return read_numpy(column.to_numpy(), what)
    elif hasattr(dtype, "ext_name") and dtype.ext_name() == "arrow.uuid":
        return uuid_texts(b"".join(column.ext.storage().to_list()))
    cells: list[Any] = column.to_list()
    return cells
