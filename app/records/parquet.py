"""Parquet, through the optional pyarrow."""

import math
from collections.abc import Iterator
from typing import IO, Any

from app.records.archives import seekable
from app.records.options import FileError, ReadOptions
from app.records.rows import RoundedFloat, Row, listed, place_of

# By a float's width in bits: below this, it holds every whole number.
_EXACT_BELOW = {16: 2**11, 32: 2**24, 64: 2**53}


def parquet_rows(stream: IO[bytes], options: ReadOptions) -> Iterator[Row]:
    try:
        import pyarrow
        import pyarrow.parquet
    except ImportError:
        raise FileError("Parquet needs PyArrow: pip install pyarrow") from None
    try:
        with seekable(stream) as file:
            table = pyarrow.parquet.ParquetFile(file, page_checksum_verification=True)
            names = table.schema_arrow.names
            if not options.columns and (
                len(names) > 1 or options.weight_column or options.time_column
            ):
                raise FileError(f"choose the keys with --column, from {listed(names)}")
            chosen = [names[place_of(column, names)] for column in options.columns or names]
            number = 1
            for batch in table.iter_batches(columns=list(set(chosen))):
                keys, *others = (batch.column(name) for name in chosen)
                columns = [_key_cells(keys, options.numbers)]
                if options.weight_column is not None:
                    columns.append(_weight_cells(others[0]))
                if options.time_column is not None:
                    columns.append(_time_cells(others[-1]))
                yield from enumerate(zip(*columns, strict=True), number)
                number += len(batch)
    except pyarrow.ArrowException as error:
        raise FileError(f"it cannot be read as Parquet keys: {error}") from None


def _key_cells(column: Any, are_values: bool) -> list[Any]:
    import pyarrow

    if getattr(column.type, "extension_name", None) == "arrow.uuid":
        return [cell and str(cell) for cell in column.to_pylist()]
    as_text = column if "binary" in str(column.type) else column.cast(pyarrow.large_string())
    cells: list[Any] = as_text.to_pylist()
    if are_values or not pyarrow.types.is_floating(column.type):
        return cells
    # pandas saves integers as floats once one is blank, and they must stay the same keys.
    pairs = zip(_float_cells(column), cells, strict=True)
    return [text if type(number) is float else number for number, text in pairs]


def _weight_cells(column: Any) -> list[Any]:
    import pyarrow

    return _float_cells(column) if pyarrow.types.is_floating(column.type) else column.to_pylist()


def _time_cells(column: Any) -> list[Any]:
    import pyarrow

    if getattr(column.type, "unit", "") == "ns":  # a datetime has no nanoseconds
        column = column.cast(pyarrow.timestamp("us", getattr(column.type, "tz", None)), safe=False)
    cells: list[Any] = column.to_pylist()
    return cells


def _float_cells(column: Any) -> list[Any]:
    """Whole floats as integers, and NaN as a blank."""
    limit = _EXACT_BELOW[column.type.bit_width]

    def cell_of(number: float | None) -> object:
        if number is None or math.isnan(number):
            return None
        if abs(number) >= limit:
            return RoundedFloat(number)
        return int(number) if number.is_integer() else number

    return list(map(cell_of, column.cast("float64").to_pylist()))
