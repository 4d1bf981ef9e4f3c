"""Arrow's stream and file formats. Nothing in them is trusted until it has been validated."""

import io
import shutil
import struct
import tempfile
from collections.abc import Iterator
from typing import IO, Any

import numpy as np

from app.readers.cells.arrays import at_places, integers_of, list_column
from app.readers.events import refuse_unrelated
from app.readers.formats.arrow_messages import Allowance, check_file, checked_message
from app.readers.formats.typed_paths import followed, routes_in, shape_of
from app.readers.options import FileError
from app.readers.table import Column, Reading, Rows

_BATCH_ROWS = 2**16


class _Checked(io.RawIOBase):
    """One stream's messages, each checked before any of it is given."""

    def __init__(self, stream: IO[bytes], allowance: Allowance, start: bytes) -> None:
        self._stream, self._allowance = stream, allowance
        self._held = io.BytesIO(checked_message(stream, allowance, start))

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        if (data := self._held.read(size)) or not size:
            return data
        self._held = io.BytesIO(checked_message(self._stream, self._allowance))
        return self._held.read(size)


def arrow_rows(stream: IO[bytes], reading: Reading) -> Iterator[Rows]:
    import pyarrow

    reading.bad_rows.unit = "row"
    allowance, number = Allowance(reading.options.max_unpacked_bytes), 1
    try:
        for schema, batches in _tables(stream, allowance):
            routes = routes_in(schema, reading)
            fields = reading.options.view_fields
            is_unrelated = fields and not any(routes[name] for name in fields)
            for batch in batches:
                batch.validate(full=True)
                for start in range(0, len(batch), _BATCH_ROWS):
                    part = batch.slice(start, _BATCH_ROWS).to_struct_array()
                    columns = {
                        name: _bounded(followed(part, route), allowance)
                        if route
                        else pyarrow.nulls(len(part), "string")
                        for name, route in routes.items()
                    }
                    numbers = np.arange(number, number + len(part))
                    if is_unrelated:
                        refuse_unrelated(numbers, reading)
                    yield Rows(numbers, columns)
                    number += len(part)
    except (pyarrow.ArrowException, OSError, struct.error, UnicodeError) as error:
        raise FileError(f"it cannot be read as Arrow: {str(error).strip():.300}") from None


def _tables(stream: IO[bytes], allowance: Allowance) -> Iterator[tuple[Any, Iterator[Any]]]:
    import pyarrow.ipc

    options = pyarrow.ipc.IpcReadOptions(use_threads=False)
    while start := stream.read(4):
        if start != b"ARRO":
            reader = pyarrow.ipc.open_stream(_Checked(stream, allowance, start), options=options)
            yield _plain(reader.schema), iter(reader)
            continue
        with tempfile.SpooledTemporaryFile(2**26) as copy:
            file: IO[bytes] = stream
            if not stream.seekable():
                (file := copy).write(start)
                shutil.copyfileobj(stream, copy)
            check_file(file, allowance)
            reader = pyarrow.ipc.open_file(file, options=options)
            yield _plain(reader.schema), map(reader.get_batch, range(reader.num_record_batches))
        return


def _plain(schema: Any) -> Any:
    """The lists of a list view may overlap, and so stand for far more than was sent."""
    kinds = [field.type for field in schema]
    while kinds:
        kind = getattr(kind := kinds.pop(), "storage_type", kind)
        if "ListView" in type(kind).__name__:
            raise FileError("it has a list view; cast that column to a list")
        kinds += [kind.field(at).type for at in range(kind.num_fields)]
    return schema


def _bounded(cells: Column, allowance: Allowance) -> Column:
    """Charge for text that is sent once and stands for many cells. Runs are written out."""
    import pyarrow

    if shape_of(cells.type) == "list":
        is_null = integers_of(cells.is_null()).astype(bool)
        return list_column(_bounded(cells.values, allowance), integers_of(cells.offsets), is_null)
    if pyarrow.types.is_run_end_encoded(cells.type):
        rows = np.arange(cells.offset, cells.offset + len(cells))
        places = integers_of(cells.run_ends).searchsorted(rows, "right")
        allowance.spend(int(_lengths(cells.values)[places].sum()))
        return at_places(cells.values, places)
    if pyarrow.types.is_dictionary(cells.type):
        lengths = _lengths(cells.dictionary)
        allowance.spend(int(lengths[integers_of(cells.indices.drop_null())].sum()))
    elif str(cells.type).endswith("_view"):
        allowance.spend(int(_lengths(cells).sum()))
    return cells


def _lengths(cells: Column) -> Any:
    import pyarrow.compute

    kind = str(cells.type)
    if kind in ("string_view", "binary_view"):
        views = np.frombuffer(
            cells.buffers()[1] or b"", np.int32, 4 * len(cells), 16 * cells.offset
        )
        return views[::4] * integers_of(cells.is_valid())
    if kind.removeprefix("large_") in ("string", "binary"):
        return integers_of(pyarrow.compute.binary_length(cells))
    if cells.type.num_fields or kind.startswith(("dictionary", "extension")):
        raise FileError(f"a dictionary or run of {kind:.100} cannot be read; decode that column")
    return np.full(len(cells), 0 if kind == "null" else cells.type.bit_width // 8)
