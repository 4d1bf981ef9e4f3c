"""Arrow arrays, read from their own buffers. Only a caller who holds one gets here."""

import binascii
import sys
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.columns.cells import Cells, Texts, null_refusal, time_refusal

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
    """Text of any layout with 64-bit offsets, which joining or repeating cannot overflow."""
    if str(column.type) not in _TEXT_TYPES:
        return column
    with suppress(arrow.ArrowNotImplementedError):  # older releases cannot cast a view
        return column.cast(arrow.large_binary())
    cells = arrow.array(column.to_pylist(), arrow.large_binary())
    return arrow.chunked_array([cells]) if isinstance(column, arrow.ChunkedArray) else cells


def _numbers(arrow: Any, array: Any) -> NDArray[Any] | None:
    """Not by `to_numpy`, which imports pandas."""
    for test, kind in _NUMPY_KINDS.items():
        if getattr(arrow.types, test)(array.type):
            width = array.type.bit_width // 8
            data = array.buffers()[1] or b""
            return np.frombuffer(data, f"{kind}{width}", len(array), array.offset * width)
    return None
