"""Turns a column of any Arrow type into text, so that a value is the same key in every format."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from app.readers.bad_rows import Cause
from app.readers.cells.arrays import (
    matching,
    nulled,
    nulls_in,
    pa,
    pc,
    rewritten,
    to_arrow,
    to_numpy,
    unpacked,
)
from app.readers.cells.faults import Fault, faults_at
from app.readers.options import FileError
from app.readers.table import Column
from sketchcore.core.inputs import uuid_texts
from sketchcore.streams.definition import number_text

# By a float's width in bits: below this, it holds every whole number.
_EXACT_BELOW = {16: 2**11, 32: 2**24, 64: 2**53}
TICKS_PER_SECOND = {"s": 1, "ms": 10**3, "us": 10**6, "ns": 10**9}
_FARTHEST_DAY = 11_000_000  # from 1970; Arrow's years end at 32,767


class Coded(NamedTuple):
    """A column as a dictionary's `values` and each row's code. Without codes, it is `values`.

    Work is done once for each value, and `spread` then gives each row its result.
    """

    values: Column
    codes: NDArray[Any] | None = None

    def spread(self, each: NDArray[Any]) -> NDArray[Any]:
        return each if self.codes is None else each.take(self.codes, axis=0)

    def spread_faults(self, faults: list[Fault]) -> list[Fault]:
        return [fault.spread(self.codes) for fault in faults]

    def decoded(self) -> Column:
        return self.values if self.codes is None else self.values.take(to_arrow(self.codes))


def coded(column: Column, only_used: bool = True) -> Coded:
    """Without `only_used`, values that no row holds may stay, where that is quicker."""
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if isinstance(column, pa.RunEndEncodedArray):
        column = pc.run_end_decode(column)
    if not isinstance(column, pa.DictionaryArray):
        return Coded(column)
    inner = coded(column.dictionary)
    values, codes = _takeable(inner.decoded()), to_numpy(column.indices).astype(np.intp)
    if column.indices.null_count:
        codes[nulls_in(column.indices)] = len(values)
        values = pa.concat_arrays([values, pa.nulls(1, values.type)])
    if only_used or len(values) > len(codes):
        used = np.zeros(len(values), bool)
        used[codes] = True
        values, codes = values.filter(to_arrow(used)), (used.cumsum() - 1)[codes]
    return Coded(values, codes)


def _takeable(column: Column) -> Column:
    """Casts views to plain text, since Arrow cannot take rows from them."""
    if pa.types.is_list(column.type) and pa.types.is_string_view(column.type.value_type):
        return column.cast(pa.list_(pa.string()))
    if pa.types.is_string_view(column.type):
        return column.cast(pa.string())
    return column.cast(pa.binary()) if pa.types.is_binary_view(column.type) else column


def taken(column: Column, places: Column) -> Column:
    if isinstance(column, pa.RunEndEncodedArray):
        column = pc.run_end_decode(column)
    try:
        return _takeable(column).take(places)
    except pa.ArrowNotImplementedError:
        raise FileError(f"a column of type {column.type!s:.80} cannot be read") from None


def as_text(values: Column, what: Cause, name: str) -> tuple[Column, list[Fault]]:
    """Gives a `string` or `binary` array, and the faults of cells that have no exact text."""
    if type(values) in (pa.StringArray, pa.BinaryArray):
        return values, []
    if isinstance(values, pa.ExtensionArray):
        if values.type.extension_name == "arrow.uuid":
            return _of_uuids(values.storage), []
        return as_text(coded(values.storage).decoded(), what, name)
    if pa.types.is_floating(values.type):
        return _of_floats(values, what, name)
    if pa.types.is_timestamp(values.type) or pa.types.is_date(values.type):
        return _of_times(values, what, name)
    try:
        is_binary = "binary" in str(values.type)
        return values.cast(pa.binary() if is_binary else pa.string()), []
    except pa.ArrowException:
        problem = f"the {what} is of type {values.type!s:.60}, neither text nor a number"
        faults = faults_at(~nulls_in(values), what, lambda _: problem, name)
        return pa.nulls(len(values), pa.string()), faults


def as_event_text(values: Column, what: Cause, name: str) -> tuple[Column, list[Fault]]:
    """As `as_text`, but a number is spelt by its value, as it is when an event is JSON."""
    texts, faults = as_text(values, what, name)
    if pa.types.is_decimal(values.type):
        texts = rewritten(texts, ~nulls_in(texts), number_text)
    elif pa.types.is_floating(values.type):
        texts = rewritten(texts, matching(texts, "e"), number_text)
    return texts, faults


def _of_uuids(raw: Column) -> Column:
    data = uuid_texts(to_numpy(raw, "V16").tobytes()).data
    texts = unpacked(data, np.full(len(raw), 36), pa.string())
    return nulled(texts, nulls_in(raw)) if raw.null_count else texts


def _of_times(values: Column, what: Cause, name: str) -> tuple[Column, list[Fault]]:
    """Checks the range first, since Arrow writes a wrong year for a time beyond its calendar."""
    per_second = TICKS_PER_SECOND[getattr(values.type, "unit", "ms")]
    per_day = 1 if values.type == pa.date32() else 86_400 * per_second
    is_far = (np.abs(to_numpy(values) / per_day) > _FARTHEST_DAY) & ~nulls_in(values)
    problem = f"the {what} is a time beyond the calendar"
    try:
        texts = (nulled(values, is_far) if is_far.any() else values).cast(pa.string())
    except pa.ArrowException as error:  # such as a zone that is not known
        texts, is_far = pa.nulls(len(values), pa.string()), ~nulls_in(values)
        problem = f"the {what} is a time that cannot be read: {error!s:.200}"
    return texts, faults_at(is_far, what, lambda _: problem, name)


def _of_floats(values: Column, what: Cause, name: str) -> tuple[Column, list[Fault]]:
    """Writes 42.0 as 42, since pandas saves integers as floats once one of them is blank."""
    with np.errstate(invalid="ignore"):
        floats = to_numpy(values).astype(np.float64)
        blank = nulls_in(values) | np.isnan(floats)
        rounded = ~blank & (np.abs(floats) >= _EXACT_BELOW[values.type.bit_width])
        whole = ~blank & ~rounded & (floats == np.floor(floats))
    texts = to_arrow(np.where(whole, floats, 0).astype(np.int64)).cast(pa.string())
    if not (whole | blank).all():
        shown = to_arrow(floats) if values.type.bit_width == 16 else values
        texts = pc.if_else(to_arrow(whole), texts, shown.cast(pa.string()))

    def problem(at: int) -> str:
        return (
            f"the {what} {floats.item(at)!r} is a float that may have lost digits; "
            "save the column as integers or text"
        )

    return nulled(texts, blank) if blank.any() else texts, faults_at(rounded, what, problem, name)
