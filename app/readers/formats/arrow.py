"""Reads Arrow's stream and file formats, trusting nothing in them until it has been checked.

pyarrow unpacks whatever size a message claims, so each message is measured against a limit before
pyarrow sees it. A message is a FlatBuffers table and a body. The numbers of the slots that are read
here are those of Arrow's Message.fbs and File.fbs.
"""

from __future__ import annotations

import io
import shutil
import struct
import tempfile
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple

import numpy as np

from app.readers.cells.arrays import at_places, integers_of, list_column, pa, pc
from app.readers.events import refuse_unrelated
from app.readers.formats.schemas import Route, cells_at, routes_in, shape_of, stored
from app.readers.options import FileError, OverLimitError, most_rows
from app.readers.table import Column, Reading, Rows
from sketchcore.core.memory import hold

_BATCH_ROWS = 2**16

_LARGEST_BATCH = 2**30
_LARGEST_HEADER = 2**24
_CONTINUES = b"\xff" * 4
_DICTIONARY, _BATCH = 2, 3


def arrow_rows(
    stream: IO[bytes],
    reading: Reading,
    find_routes: Callable[[Any, Reading], dict[str, Route | None]] = routes_in,
) -> Iterator[Rows]:
    reading.bad_rows.unit = "row"
    limit, number = _UnpackingLimit(reading.options.max_unpacked_bytes), 1
    try:
        for schema, batches in _tables(stream, limit):
            routes = find_routes(schema, reading)
            fields = reading.options.view_fields
            is_unrelated = fields and not any(routes[name] for name in fields)
            at_once = min(_BATCH_ROWS, most_rows(len(routes)))
            for batch in batches:
                batch.validate(full=True)
                for start in range(0, len(batch), at_once):
                    part = batch.slice(start, at_once).to_struct_array()
                    columns = {
                        name: _bounded(cells_at(part, route), limit)
                        if route
                        else pa.nulls(len(part), "string")
                        for name, route in routes.items()
                    }
                    numbers = np.arange(number, number + len(part))
                    if is_unrelated:
                        refuse_unrelated(numbers, reading)
                    yield Rows(numbers, columns)
                    number += len(part)
    except (pa.ArrowException, OSError, struct.error, UnicodeError) as error:
        raise FileError(f"it cannot be read as Arrow: {str(error).strip():.300}") from None


def _tables(stream: IO[bytes], limit: _UnpackingLimit) -> Iterator[tuple[Any, Iterator[Any]]]:
    """Gives the schema and batches of a file, or of each of several streams in a row."""
    import pyarrow.ipc

    options = pyarrow.ipc.IpcReadOptions(use_threads=False)
    while start := stream.read(4):
        if start != b"ARRO":
            reader = pyarrow.ipc.open_stream(_CheckedStream(stream, limit, start), options=options)
            yield _plain(reader.schema), iter(reader)
            continue
        with tempfile.SpooledTemporaryFile(2**26) as copy:
            file: IO[bytes] = stream
            if not stream.seekable():
                (file := copy).write(start)
                shutil.copyfileobj(stream, copy)
            _check_file(file, limit)
            reader = pyarrow.ipc.open_file(file, options=options)
            yield _plain(reader.schema), map(reader.get_batch, range(reader.num_record_batches))
        return


def _plain(schema: Any) -> Any:
    """Refuses a list view, whose lists may overlap and so stand for far more than was sent."""
    kinds = [field.type for field in schema]
    while kinds:
        kind = stored(kinds.pop())
        if "ListView" in type(kind).__name__:
            raise FileError("it has a list view; cast that column to a list")
        kinds += [kind.field(at).type for at in range(kind.num_fields)]
    return schema


def _bounded(cells: Column, limit: _UnpackingLimit) -> Column:
    """Counts text that is sent once but stands for many cells, and writes runs out in full."""
    if shape_of(cells.type) == "list":
        is_null = integers_of(cells.is_null()).astype(bool)
        return list_column(_bounded(cells.values, limit), integers_of(cells.offsets), is_null)
    if pa.types.is_run_end_encoded(cells.type):
        rows = np.arange(cells.offset, cells.offset + len(cells))
        places = integers_of(cells.run_ends).searchsorted(rows, "right")
        limit.spend(int(_lengths(cells.values)[places].sum()))
        return at_places(cells.values, places)
    if pa.types.is_dictionary(cells.type):
        lengths = _lengths(cells.dictionary)
        limit.spend(int(lengths[integers_of(cells.indices.drop_null())].sum()))
    elif str(cells.type).endswith("_view"):
        limit.spend(int(_lengths(cells).sum()))
    return cells


def _lengths(cells: Column) -> Any:
    kind = str(cells.type)
    if kind in ("string_view", "binary_view"):
        views = np.frombuffer(
            cells.buffers()[1] or b"", np.int32, 4 * len(cells), 16 * cells.offset
        )
        return views[::4] * integers_of(cells.is_valid())
    if kind.removeprefix("large_") in ("string", "binary"):
        return integers_of(pc.binary_length(cells))
    if cells.type.num_fields or kind.startswith(("dictionary", "extension")):
        raise FileError(f"a dictionary or run of {kind:.100} cannot be read; decode that column")
    return np.full(len(cells), 0 if kind == "null" else cells.type.bit_width // 8)


class _FlatTable(NamedTuple):
    """A FlatBuffers table that starts at `at`. Its fields are numbered by their slots."""

    data: bytes
    at: int

    def _read(self, code: str, at: int) -> int:
        if at < 0:
            raise struct.error("an offset is negative")
        return int(struct.unpack_from(code, self.data, at)[0])

    def place(self, slot: int) -> int:
        """Where a field is, or 0 if it is absent."""
        slots = self.at - self._read("<i", self.at)
        if 4 + 2 * slot >= self._read("<H", slots):
            return 0
        offset = self._read("<H", slots + 4 + 2 * slot)
        return offset and self.at + offset

    def number(self, slot: int, code: str = "<q") -> int:
        return (at := self.place(slot)) and self._read(code, at)

    def table(self, slot: int) -> _FlatTable:
        return _FlatTable(self.data, self.place(slot) + self.number(slot, "<I"))

    def structs(self, slot: int, code: str) -> Iterator[tuple[int, ...]]:
        at = self.table(slot).at
        size = at and self._read("<I", at) * struct.calcsize(code)
        return struct.iter_unpack(code, self.data[at + 4 : at + 4 + size])


def _root(data: bytes) -> _FlatTable:
    return _FlatTable(data, struct.unpack_from("<I", data)[0])


class _UnpackingLimit:
    """Counts unpacked bytes against the limit for one batch, and the `total` for them all."""

    def __init__(self, total: int | None) -> None:
        self._total, self._spent = total, 0

    def check(self, size: int) -> None:
        if self._total is not None and self._spent + size > self._total:
            raise OverLimitError(f"it unpacks to over {self._total:,} bytes; send less at a time")
        if size > _LARGEST_BATCH:
            raise OverLimitError(
                f"a batch unpacks to over {_LARGEST_BATCH:,} bytes; write smaller ones"
            )

    def spend(self, size: int) -> None:
        self.check(size)
        hold(size)
        self._spent += size


def _exactly(stream: IO[bytes], size: int) -> bytes:
    pieces = []
    while size > 0 and (piece := stream.read(min(size, 2**24))):
        pieces.append(piece)
        size -= len(piece)
    if size:
        raise FileError("it is cut short or damaged, or is not Arrow")
    return b"".join(pieces)


class _Message(NamedTuple):
    head: bytes = b""  # its prefix and its header
    body: bytes = b""


class _CheckedStream(io.RawIOBase):
    """Hands pyarrow one stream's messages, each only after it has been checked whole."""

    def __init__(self, stream: IO[bytes], limit: _UnpackingLimit, start: bytes) -> None:
        self._stream, self._allowance = stream, limit
        self._hold(_checked_message(stream, limit, start))

    def _hold(self, message: _Message) -> None:
        # pyarrow asks for the body in one call. Held apart, it is handed over without a copy.
        self._head, self._body = io.BytesIO(message.head), io.BytesIO(message.body)

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        if (data := self._head.read(size) or self._body.read(size)) or not size:
            return data
        self._hold(_checked_message(self._stream, self._allowance))
        return self._head.read(size)


def _checked_message(stream: IO[bytes], limit: _UnpackingLimit, start: bytes = b"") -> _Message:
    """Reads the next message, of which `start` was already read. Gives nothing at the end."""
    if not (prefix := start or stream.read(1)):
        return _Message()
    prefix += _exactly(stream, 4 - len(prefix))
    if prefix == _CONTINUES:
        prefix += _exactly(stream, 4)
    if not (size := int.from_bytes(prefix[-4:], "little")):
        return _Message()
    if size > _LARGEST_HEADER:
        raise FileError("it is damaged, or is not Arrow")
    message = _root(header := _exactly(stream, size))
    limit.check(message.number(3))
    body = _exactly(stream, message.number(3))
    if (kind := message.number(1, "B")) in (_DICTIONARY, _BATCH):
        if b"ARROW:experimental_compression" in header:
            raise FileError("it is compressed as before Arrow 1.0; write it with a later release")
        batch = message.table(2) if kind == _BATCH else message.table(2).table(1)
        limit.spend(_unpacked_size(batch, body))
    return _Message(prefix + header, body)


def _unpacked_size(batch: _FlatTable, body: bytes) -> int:
    size, is_compressed = 0, batch.place(3)
    for offset, length in batch.structs(2, "<qq"):
        if offset < 0 or length < 0 or offset + length > len(body):
            raise FileError("it is damaged: a buffer lies outside its message")
        claimed = struct.unpack_from("<q", body, offset)[0] if is_compressed and length else 0
        size += max(length, claimed)
    # Nulls and runs take no room as they are sent, so every cell counts as a byte at least.
    cells = sum(max(length, 0) for length, _ in batch.structs(1, "<qq"))
    return max(size, cells, batch.number(0))


def _check_file(file: IO[bytes], limit: _UnpackingLimit) -> None:
    """Check each message that the footer of an Arrow file points to."""
    end = file.seek(0, 2) - 10
    file.seek(max(end, 0))
    size, magic = struct.unpack("<I6s", _exactly(file, 10))
    if magic != b"ARROW1" or size > min(end, _LARGEST_HEADER):
        raise FileError("it is cut short or damaged")
    file.seek(end - size)
    footer = _root(_exactly(file, size))
    for slot in (2, 3):
        for offset, header_size, body_size in footer.structs(slot, "<qi4xq"):
            file.seek(min(max(offset, 0), end))
            head, body = _checked_message(file, limit)
            if (len(head), len(body)) != (header_size, body_size) or not head:
                raise FileError("it is damaged: its footer and a message disagree")
