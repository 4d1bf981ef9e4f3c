"""Moves columns between Arrow and NumPy by their buffers, as pyarrow's own ways import pandas."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from importlib import import_module
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from app.readers.table import Column
from sketchcore.core.inputs import Texts
from sketchcore.kernels.arrays import Int64s

Mask: TypeAlias = NDArray[np.bool_]
Floats: TypeAlias = NDArray[np.float64]


class _Late:
    """A module that is imported at its first use, so that other commands start without it."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        setattr(self, name, found := getattr(import_module(self._name), name))
        return found


pa: Any = _Late("pyarrow")
pc: Any = _Late("pyarrow.compute")


def to_numpy(column: Column, dtype: Any = None) -> NDArray[Any]:
    """Views cells of a fixed width. What a null holds is arbitrary."""
    if dtype is None:
        is_float, is_unsigned = pa.types.is_floating, pa.types.is_unsigned_integer
        kind = "f" if is_float(column.type) else "u" if is_unsigned(column.type) else "i"
        dtype = f"{kind}{column.type.bit_width // 8}"
    if not len(column):
        return np.empty(0, dtype)
    return np.frombuffer(column.buffers()[1], dtype, column.offset + len(column))[column.offset :]


def integers_of(column: Column) -> Int64s:
    """Gives integers or booleans as int64, with 0 for a null."""
    numbers = to_numpy(column.cast("int64"))
    return numbers * ~nulls_in(column) if column.null_count else numbers


def offsets_of(counts: Any) -> Int64s:
    offsets = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, dtype=np.int64, out=offsets[1:])
    return offsets


def _validity(is_null: Mask | None) -> Any:
    if is_null is None or not is_null.any():
        return None
    return pa.py_buffer(np.packbits(~is_null, bitorder="little"))


def to_arrow(values: NDArray[Any], is_null: Mask | None = None) -> Column:
    data = np.packbits(values, bitorder="little") if values.dtype == bool else values
    buffers = [_validity(is_null), pa.py_buffer(np.ascontiguousarray(data))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def _bits(column: Column, buffer: int) -> Mask:
    if not len(column):
        return np.zeros(0, bool)
    packed = np.frombuffer(column.buffers()[buffer], np.uint8)
    bits = np.unpackbits(packed, count=column.offset + len(column), bitorder="little")
    return bits[column.offset :].view(bool)


def nulls_in(column: Column) -> Mask:
    if column.null_count in (0, len(column)):
        return np.full(len(column), bool(column.null_count))
    return ~_bits(column, 0)


def to_mask(flags: Column) -> Mask:
    """Gives Arrow's booleans as NumPy's, with False for a null."""
    return _bits(flags, 1) & ~nulls_in(flags) if flags.null_count else _bits(flags, 1)


def matching(texts: Column, pattern: str) -> Mask:
    """Searches each text with RE2, whose time is linear in the text whatever the pattern."""
    return to_mask(pc.match_substring_regex(texts, pattern))


def nulled(column: Column, where: Mask) -> Column:
    return pc.if_else(to_arrow(where), pa.nulls(1, column.type)[0], column)


def packed(texts: Column) -> Texts:
    """Gives the bytes and spans of a `string` or `binary` array, in which a null is empty."""
    if not len(texts):
        return Texts(b"", np.empty((0, 2), np.uint32))
    _, offsets, data = texts.buffers()
    edges = np.frombuffer(offsets, np.int32, len(texts) + 1, 4 * texts.offset)
    found = Texts.between(memoryview(data or b""), edges)
    if texts.null_count:
        found.spans[nulls_in(texts)] = 0
    return found


def text_column(
    data: bytes, offsets: NDArray[np.int32], is_null: Mask | None, is_binary: bool = False
) -> Column:
    buffers = [_validity(is_null), pa.py_buffer(offsets), pa.py_buffer(data)]
    type_ = pa.binary() if is_binary else pa.string()
    return pa.Array.from_buffers(type_, len(offsets) - 1, buffers)


def list_column(values: Column, offsets: Int64s, is_null: Mask | None) -> Column:
    buffers = [_validity(is_null), pa.py_buffer(offsets.astype(np.int32))]
    type_ = pa.list_(values.type)
    return pa.Array.from_buffers(type_, len(offsets) - 1, buffers, children=[values])


def at_places(column: Column, places: Int64s, is_null: Mask | None = None) -> Column:
    return column.take(to_arrow(places.astype(np.int64), is_null))


def unpacked(data: bytes, lengths: Any, type_: Any, is_null: Mask | None = None) -> Column:
    """Makes a column from texts that lie end to end."""
    return text_column(data, offsets_of(lengths).astype(np.int32), is_null, type_ == pa.binary())


def of_texts(texts: Sequence[str | None], type_: Any) -> Column:
    encoded = [(text or "").encode(errors="surrogateescape") for text in texts]
    is_null = np.array([text is None for text in texts]) if None in texts else None
    return unpacked(b"".join(encoded), list(map(len, encoded)), type_, is_null)


def to_texts(texts: Column) -> list[str]:
    """Gives a null as empty text, and keeps bytes that are not UTF-8 as surrogates."""
    cells = texts.view(pa.binary()).to_pylist()
    return [cell.decode(errors="surrogateescape") if cell else "" for cell in cells]


def text_at(texts: Column, place: int) -> str:
    return to_texts(texts.slice(place, 1))[0]


def distinct(column: Column) -> tuple[Column, NDArray[Any]]:
    """Gives the different cells in the order that they come, and each row's place among them."""
    encoded = column.dictionary_encode(null_encoding="encode")
    return encoded.dictionary, to_numpy(encoded.indices)


def rewritten(
    texts: Column, where: Mask, rewrite: Callable[[str], str | None], into: Column = None
) -> Column:
    """Rewrites the texts at these rows, each distinct one once, into `into` or else `texts`."""
    into = texts if into is None else into
    if not where.any():
        return into
    mask = to_arrow(where)
    values, codes = distinct(texts.filter(mask))
    changed = of_texts([rewrite(text) for text in to_texts(values)], into.type)
    return pc.replace_with_mask(into, mask, changed.take(to_arrow(codes)))
