"""Reads NumPy, pandas, polars and Arrow columns, for keys, weights and values alike.

A library is looked for only among the modules already loaded: if it is not there, the input
cannot be one of its columns.
"""

import sys
from typing import Any

from sketchcore.core.columns.arrow import read_arrow
from sketchcore.core.columns.cells import Cells, Texts, read_numpy
from sketchcore.core.columns.frames import read_pandas, read_polars

__all__ = ["Cells", "Texts", "read_column"]


def read_column(items: Any, what: str) -> Cells | None:
    """The cells of a column, or None if `items` is not one. `what` names a cell in errors.

    A null is refused here, before a conversion could hide it or turn its neighbours into floats.
    """
    if not hasattr(items, "__array__"):
        return None
    if _is_instance(items, "pyarrow", "Array", "ChunkedArray"):
        return read_arrow(items, what)
    if _is_instance(items, "polars", "Series"):
        return read_polars(items, what)
    if _is_instance(items, "pandas", "Series", "Index") or _is_instance(
        items, "pandas.api.extensions", "ExtensionArray"
    ):
        return read_pandas(items, what)
    return None if _is_instance(items, "numpy", "generic") else read_numpy(items, what)


def _is_instance(items: object, module: str, *classes: str) -> bool:
    loaded = sys.modules.get(module)
    return any(isinstance(items, getattr(loaded, name, ())) for name in classes)
