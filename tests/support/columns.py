"""Every form in which the same cells can be handed to `insert`."""

from decimal import Decimal
from itertools import groupby
from uuid import UUID

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa

_ARROW_TYPES = {
    str: [pa.string(), pa.large_string(), pa.string_view()],
    bytes: [pa.binary(), pa.large_binary(), pa.binary_view()],
    int: [pa.int64(), pa.int16(), pa.decimal128(38, 0)],
    float: [pa.float64()],
    Decimal: [pa.decimal128(20, 3)],
    UUID: [pa.uuid()] if hasattr(pa, "uuid") else [],
}
_PANDAS_TYPES = {
    str: ["string[python]", "string[pyarrow]"],
    int: ["Int64", "Int16"],
    float: ["Float64"],
}
_POLARS_TYPES = {
    str: [pl.String, pl.Categorical],
    bytes: [pl.Binary],
    int: [pl.Int64, pl.Int16, pl.Int128],
    float: [pl.Float64],
    Decimal: [pl.Decimal(20, 3)],
    UUID: [pl.Object],
}


def _arrow(cells, type_):
    if getattr(type_, "extension_name", None):
        raw = pa.array([cell and cell.bytes for cell in cells], type_.storage_type)
        return pa.ExtensionArray.from_storage(type_, raw)
    return pa.array(cells, type_)


def _dictionary(cells, type_, null_is_an_entry=False):
    entries = [cell for cell in dict.fromkeys(cells) if cell is not None or null_is_an_entry]
    indices = [entries.index(cell) if cell in entries else None for cell in cells]
    return pa.DictionaryArray.from_arrays(pa.array(indices, pa.int8()), _arrow(entries, type_))


def _runs(cells, type_):
    runs = [(cell, len(list(run))) for cell, run in groupby(cells)]
    ends = pa.array(np.cumsum([length for _, length in runs]), pa.int32())
    children = [ends, _arrow([cell for cell, _ in runs], type_)]
    encoded = pa.run_end_encoded(pa.int32(), type_)
    return pa.RunEndEncodedArray.from_buffers(encoded, len(cells), [None], children=children)


def _arrow_forms(cells, type_):
    half = len(cells) // 2
    layouts = {
        "plain": _arrow,
        "dictionary": _dictionary,
        "dictionary with a null entry": lambda *given: _dictionary(*given, True),
        "runs": _runs,
    }
    for layout, make in layouts.items():
        sliced = make([None, cells[-1], *cells, None], type_)[2:-1]
        yield f"{type_}, {layout}", make(cells, type_)
        yield f"{type_}, {layout}, sliced", sliced
        chunks = [sliced[:half], sliced[:0], make(cells[half:], type_)]
        yield f"{type_}, {layout}, chunked", pa.chunked_array(chunks)
    yield f"{type_} scalars", list(_arrow(cells, type_))
    if "view" not in str(type_):
        yield f"pandas of {type_}", pd.Series(pd.arrays.ArrowExtensionArray(_arrow(cells, type_)))


def forms_of(cells):
    """By name. The cells are of one type, with small integers, and any but one may be None."""
    kind = next(type(cell) for cell in cells if cell is not None)
    objects = pd.Series(cells, range(len(cells), 0, -1), object)
    forms = {
        "list": cells,
        "tuple": tuple(cells),
        "NumPy objects": np.array(cells, object),
        "pandas objects": objects,
        "pandas Index": pd.Index(objects),
        "pandas categories": objects.astype("category"),
        "pandas CategoricalIndex": pd.CategoricalIndex(objects),
    }
    if kind in (int, float):
        blanks = [cell is None for cell in cells]
        forms["NumPy masked"] = np.ma.array([cell or 0 for cell in cells], kind, mask=blanks)
        forms["pandas, inferred"] = pd.Series(cells)
        if not any(blanks):
            forms["NumPy, strided"] = np.repeat(cells, 2)[::2]
            forms["NumPy, big-endian"] = np.array(cells, np.dtype(kind).newbyteorder(">"))
    for dtype in _PANDAS_TYPES.get(kind, []):
        forms[f"pandas {dtype} array"] = pd.array(cells, dtype)
        forms[f"pandas {dtype} Series"] = pd.Series(cells, dtype=dtype)
        forms[f"list from pandas {dtype}"] = list(pd.array(cells, dtype))
    enums = [pl.Enum(sorted(set(cells) - {None}))] if kind is str else []
    for dtype in _POLARS_TYPES[kind] + enums:
        forms[f"polars {dtype}"] = pl.Series(cells, dtype=dtype)
        parts = [pl.Series([cells[-1], cells[0]], dtype=dtype), pl.Series(cells[1:], dtype=dtype)]
        forms[f"polars {dtype}, chunked and sliced"] = pl.concat(parts, rechunk=False)[1:]
    for type_ in _ARROW_TYPES[kind]:
        forms.update(_arrow_forms(cells, type_))
        if kind is UUID and hasattr(pl, "Extension"):
            raw = pl.Series([cell and cell.bytes for cell in cells])
            forms["polars UUID extension"] = raw.ext.to(pl.Extension("arrow.uuid", pl.Binary))
    return forms
