"""Reads what callers hand over as keys, weights or values: lone cells, and whole columns.

Columns come from NumPy, pandas, polars or Arrow. None of the last three is imported here. If a
library is not among the modules already loaded, the input cannot be one of its objects.

An Arrow column may be chunked, sliced, dictionary or run-end encoded. A pandas column may be backed
by NumPy or Arrow, nullable or categorical. A `Decimal` with no point, as databases give for wide
integers, is an integer. A float is refused as a key, since it may have lost digits.
"""

from __future__ import annotations

import binascii
import math
import sys
from contextlib import suppress
from decimal import Decimal
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from sketchcore.errors import InputError, TooLargeError
from sketchcore.kernels.arrays import Spans

# --- Lone cells, in the forms that dataframes and databases give them ---

# Python itself writes no integer with more digits.
_MOST_DIGITS = 4300


def plain(cell: Any) -> Any:
    """Unwrap an Arrow scalar or an array of no dimensions. Any library's null becomes None."""
    if isinstance(cell, np.ndarray) and cell.ndim == 0:
        cell = cell[()]
        return None if np.ma.is_masked(cell) else cell
    arrow_scalar: Any = getattr(sys.modules.get("pyarrow"), "Scalar", ())
    if isinstance(cell, arrow_scalar):
        return cell.as_py()
    pandas = sys.modules.get("pandas")
    if cell is getattr(pandas, "NA", None) or cell is getattr(pandas, "NaT", None):
        return None
    return cell


def as_integer(cell: object) -> int | None:
    """The integer in a cell, or None.

    A Decimal counts if it is written with no point, as a database's wide integers are.
    """
    if isinstance(cell, Decimal):
        _, digits, exponent = cell.as_tuple()
        return int(cell) if exponent == 0 and len(digits) <= _MOST_DIGITS else None
    if isinstance(cell, int | np.integer) and not isinstance(cell, bool | np.timedelta64):
        return int(cell)
    return None


def as_float(cell: object) -> float | None:
    """The real number in a cell of any numeric type, or None. It may not be finite."""
    if isinstance(cell, Decimal):
        return math.nan if cell.is_nan() else float(cell)
    if isinstance(cell, float | np.floating):
        return float(cell)
    if (integer := as_integer(cell)) is None:
        return None
    try:
        return float(integer)
    except OverflowError:
        return math.inf if integer > 0 else -math.inf


def described(cell: object) -> str:
    """How an error names a cell of the wrong type."""
    return "null" if cell is None else f"of type {type(cell).__name__}"


# --- The three forms to which every column is reduced ---

TOO_LARGE = "a batch holds at most 4 GiB of keys; send them in several"


class Texts(NamedTuple):
    """Strings that lie end to end from the start of `data`, and fill it."""

    data: bytes
    spans: Spans

    @classmethod
    def between(cls, data: bytes | memoryview, offsets: NDArray[Any]) -> Texts:
        """Pack the strings of `data`, where string i is `offsets[i]` to `offsets[i + 1]`."""
        first, last = int(offsets[0]), int(offsets[-1])
        if last - first >= 2**32:
            raise TooLargeError(TOO_LARGE)
        edges = offsets - first if first else offsets
        spans = np.empty((len(edges) - 1, 2), np.uint32)
        spans[:, 0], spans[:, 1] = edges[:-1], edges[1:]
        return cls(bytes(data[first:last]), spans)


# Packed text; a flat array of integers or floats; or Python objects, which are not yet checked.
Cells: TypeAlias = Texts | NDArray[Any] | list[Any]


def read_numpy(items: Any, what: str) -> Cells:
    array = np.asanyarray(items)
    if array.ndim > 1:
        raise InputError(f"an array of {what}s has one dimension, not {array.ndim}")
    if array.dtype.kind in "mM":
        raise time_refusal(what, array.dtype)
    if array.dtype.kind in "iuf" and type(array) is np.ndarray:
        return array.reshape(-1)
    cells: list[Any] = array.reshape(-1).tolist()
    return cells


def null_refusal(what: str, position: int) -> InputError:
    return InputError(f"the {what} at position {position} is null; drop or fill the nulls first")


def time_refusal(what: str, dtype: object) -> InputError:
    return InputError(
        f"the {what} at position 0 is a time, of type {dtype}; convert it to text or a number first"
    )


def refuse_floats(numbers: NDArray[Any], what: str) -> None:
    """Refuse a column of floats. A NaN is blamed first, as one blank makes integers floats."""
    if numbers.dtype.kind != "f" or not len(numbers):
        return
    if (blanks := np.isnan(numbers)).any():
        raise null_refusal(what, int(blanks.argmax()))
    raise InputError(
        f"the {what} at position 0 is of type float; convert the column to integers first"
    )


# --- Any column ---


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


# --- Columns of pandas and polars, which need pyarrow only if they are stored in it ---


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


# --- Arrow arrays, which are read from their own buffers ---

_TEXT_TYPES = ("string", "large_string", "string_view", "binary", "large_binary", "binary_view")
_NUMPY_KINDS = {"is_signed_integer": "i", "is_unsigned_integer": "u", "is_floating": "f"}


def read_arrow(column: Any, what: str) -> Cells:
    arrow = sys.modules["pyarrow"]
    if not len(column):
        return []
    array = _decoded(arrow, column)
    if array.null_count:
        raise null_refusal(what, array.is_null().index(True).as_py())
    extension = getattr(array.type, "extension_name", None)
    if arrow.types.is_temporal(array.type) or extension == "pandas.period":
        raise time_refusal(what, array.type)
    if array.type in (arrow.string(), arrow.binary(), arrow.large_binary()):
        width = 8 if array.type == arrow.large_binary() else 4
        _, offsets, data = array.buffers()
        edges = np.frombuffer(offsets, f"i{width}", len(array) + 1, array.offset * width)
        return Texts.between(memoryview(data or b""), edges)
    if extension == "arrow.uuid":
        raw = memoryview(array.storage.buffers()[1])
        return uuid_texts(raw[16 * array.offset : 16 * (array.offset + len(array))])
    if (numbers := _numbers(arrow, array)) is not None:
        return numbers
    cells: list[Any] = array.to_pylist()
    return cells


def uuid_texts(raw: bytes | memoryview) -> Texts:
    """The usual text of UUIDs that are 16 bytes each."""
    digits = np.frombuffer(binascii.hexlify(raw), np.uint8).reshape(-1, 32)
    texts = np.insert(digits, [8, 12, 16, 20], ord("-"), axis=1)
    return Texts.between(texts.tobytes(), np.arange(len(texts) + 1) * 36)


def _decoded(arrow: Any, column: Any) -> Any:
    """One array with a cell for each row, so that a null in a dictionary or a run shows."""
    is_dictionary = arrow.types.is_dictionary(column.type)
    is_runs = arrow.types.is_run_end_encoded(column.type)
    if isinstance(column, arrow.ChunkedArray):
        if column.num_chunks == 1:
            return _decoded(arrow, column.chunk(0))
        if is_dictionary or is_runs:
            return arrow.concat_arrays([_decoded(arrow, chunk) for chunk in column.chunks])
        return arrow.concat_arrays(_widened(arrow, column).chunks)
    if is_dictionary:
        return _widened(arrow, _decoded(arrow, column.dictionary)).take(column.indices)
    if is_runs:
        rows = np.arange(column.offset, column.offset + len(column))
        runs = np.searchsorted(_numbers(arrow, column.run_ends), rows, "right").astype(np.int64)  # type: ignore[call-overload]
        indices = arrow.Array.from_buffers(arrow.int64(), len(runs), [None, arrow.py_buffer(runs)])
        return _widened(arrow, _decoded(arrow, column.values)).take(indices)
    return column if str(column.type) in ("string", "binary") else _widened(arrow, column)


def _widened(arrow: Any, column: Any) -> Any:
    """Cast text of any layout to 64-bit offsets, which joining or repeating cannot overflow."""
    if str(column.type) not in _TEXT_TYPES:
        return column
    with suppress(arrow.ArrowNotImplementedError):  # older releases cannot cast a view
        return column.cast(arrow.large_binary())
    cells = arrow.array(column.to_pylist(), arrow.large_binary())
    return arrow.chunked_array([cells]) if isinstance(column, arrow.ChunkedArray) else cells


def _numbers(arrow: Any, array: Any) -> NDArray[Any] | None:
    """A view of a numeric array's buffer. Arrow's own `to_numpy` would import pandas."""
    for test, kind in _NUMPY_KINDS.items():
        if getattr(arrow.types, test)(array.type):
            width = array.type.bit_width // 8
            data = array.buffers()[1] or b""
            return np.frombuffer(data, f"{kind}{width}", len(array), array.offset * width)
    return None
