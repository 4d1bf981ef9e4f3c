"""Reads Parquet a batch at a time, and only the wanted columns."""

from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from app.readers.archives import seekable
from app.readers.cells.arrays import integers_of, list_column, pa, pc, text_column
from app.readers.cells.faults import report
from app.readers.cells.texts import as_text
from app.readers.formats.schemas import Route, StructField, cells_at, routes_in, shape_of, stored
from app.readers.options import FileError
from app.readers.picking import selected
from app.readers.table import Column, Reading, Rows
from sketchcore.core.inputs import uuid_texts

_BATCH_ROWS = 2**18
_BATCH_BYTES = 2**22


def parquet_rows(stream: IO[bytes], reading: Reading) -> Iterator[Rows]:
    reading.bad_rows.unit = "row"
    try:
        with seekable(stream) as file:
            yield from _rows(file, reading)
    except (pa.ArrowException, OSError, UnicodeError) as error:
        raise FileError(f"it cannot be read as Parquet: {str(error).strip()}") from None


def _opened(file: IO[bytes], **options: Any) -> Any:
    import pyarrow.parquet

    return pyarrow.parquet.ParquetFile(
        file,
        buffer_size=2**20,
        pre_buffer=False,
        page_checksum_verification=True,
        coerce_int96_timestamp_unit="us",  # nanoseconds wrap round outside 1677 to 2262
        **options,
    )


def _rows(file: IO[bytes], reading: Reading) -> Iterator[Rows]:
    table = _opened(file)
    root = pa.struct(list(table.schema_arrow))
    routes = routes_in(table.schema_arrow, reading)
    leaves = {name: _leaves(root, route) for name, route in routes.items() if route}
    uuids = {
        name
        for name, places in leaves.items()
        if table.schema.column(places[-1]).logical_type.type == "UUID"
    }
    int96_keys = {
        name
        for name, places in leaves.items()
        if name in reading.keys and table.schema.column(places[-1]).physical_type == "INT96"
    }
    # Columns are told apart by name once read, so two of one name cannot be read together.
    tops = {route[0] for route in routes.values() if route}
    if len({top.name for top in tops if isinstance(top, StructField)}) < len(tops):
        raise FileError("two of the chosen columns have the same name; rename one")
    wanted = sorted({place for places in leaves.values() for place in places})
    number = 1
    for batch in _batches(file, table, wanted):
        record, columns, faults = batch.to_struct_array(), {}, []
        for name, route in routes.items():
            cells = cells_at(record, route) if route else pa.nulls(len(batch), "string")
            if "string" in str(cells.type):
                cells.validate(full=True)  # pyarrow does not check that text is UTF-8
            if name in int96_keys and pa.types.is_timestamp(cells.type):
                cells, found = as_text(cells, "key", name)
                faults += found
                # Other programs write an INT96 time with nine decimals, and keys must match.
                cells = pc.replace_substring_regex(cells, r"\.\d{6}", r"\0000")
            columns[name] = _as_uuids(cells) if name in uuids else cells
        rows = Rows(np.arange(number, number + len(batch)), columns)
        yield selected(rows, ~report(faults, rows.numbers, reading.bad_rows)) if faults else rows
        number += len(batch)
    if number - 1 != table.metadata.num_rows:
        stated = table.metadata.num_rows
        raise FileError(f"it is damaged: it has {number - 1:,} rows, and says it has {stated:,}")


def _batches(file: IO[bytes], table: Any, leaves: list[int]) -> Iterator[Any]:
    """Chooses the size of each row group's batches, and its decoding, by the group before it.

    A group's own metadata would be better, but pyarrow ends the process if asked to describe a
    damaged chunk, while it only raises if asked to read one. So only chunks that have been read are
    described.
    """

    def read(group: int, rows: int) -> Iterator[Any]:
        yield from table.reader.iter_batches(rows, [group], leaves, use_threads=False)

    metadata, known = table.metadata, None
    coded: list[int] = []
    for group in range(metadata.num_row_groups):
        if not metadata.row_group(group).num_rows:
            continue
        if known is None and next(read(group, 1), None) is None:
            continue
        known = known or metadata.row_group(group)
        chunks = {place: known.column(place) for place in leaves}
        if coded != (coded := [place for place in leaves if _is_coded(chunks[place])]):
            table = _opened(file, metadata=metadata, read_dictionary=coded)
        size = sum(chunk.total_uncompressed_size for chunk in chunks.values())
        rows = known.num_rows * _BATCH_BYTES // max(size, 1)
        for batch in read(group, min(max(rows, 16), _BATCH_ROWS)):
            known = metadata.row_group(group)
            yield batch


def _is_coded(chunk: Any) -> bool:
    """Whether the chunk is mostly indices into a dictionary, as plain text takes over 4 bytes."""
    is_text = chunk.physical_type == "BYTE_ARRAY" and chunk.has_dictionary_page
    is_plain = not any("DELTA" in encoding for encoding in chunk.encodings)
    return is_text and is_plain and bool(chunk.total_uncompressed_size < 4 * chunk.num_values)


def _leaf_count(kind: Any) -> int:
    kind = stored(kind)
    return sum(_leaf_count(kind.field(at).type) for at in range(kind.num_fields)) or 1


def _leaves(kind: Any, route: Route) -> range:
    """Gives the places of the stored columns that a route needs."""
    first = 0
    for step in route:
        kind = stored(kind)
        if isinstance(step, StructField):
            first += sum(_leaf_count(kind[at].type) for at in range(step.place))
            kind = kind[step.place].type
        elif shape_of(kind) == "list":
            kind = kind.value_type
        else:
            break
    return range(first, first + _leaf_count(kind))


def _as_uuids(cells: Column) -> Column:
    is_null = integers_of(cells.is_null()).astype(bool)
    if shape_of(cells.type) == "list":
        return list_column(_as_uuids(cells.values), integers_of(cells.offsets), is_null)
    cells = getattr(cells, "storage", cells)
    if str(cells.type) != "fixed_size_binary[16]" or not len(cells):
        return cells
    raw = memoryview(cells.buffers()[1])[16 * cells.offset : 16 * (cells.offset + len(cells))]
    offsets = np.arange(len(cells) + 1, dtype=np.int32) * 36
    return text_column(bytes(uuid_texts(raw).data), offsets, is_null)
