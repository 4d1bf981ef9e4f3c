"""Checks Arrow's messages before pyarrow reads them, as it unpacks whatever size they claim.

A message is a FlatBuffers table and a body. The slots below are those of Arrow's Message.fbs and
File.fbs.
"""

import struct
from collections.abc import Iterator
from typing import IO, NamedTuple

from app.readers.options import FileError

LARGEST_BATCH = 2**30
_LARGEST_HEADER = 2**24
_CONTINUES = b"\xff" * 4
_DICTIONARY, _BATCH = 2, 3


class _Table(NamedTuple):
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

    def table(self, slot: int) -> "_Table":
        return _Table(self.data, self.place(slot) + self.number(slot, "<I"))

    def structs(self, slot: int, code: str) -> Iterator[tuple[int, ...]]:
        at = self.table(slot).at
        size = at and self._read("<I", at) * struct.calcsize(code)
        return struct.iter_unpack(code, self.data[at + 4 : at + 4 + size])


def _root(data: bytes) -> _Table:
    return _Table(data, struct.unpack_from("<I", data)[0])


class Allowance:
    """The bytes that one batch, and all together, may unpack to."""

    def __init__(self, total: int | None) -> None:
        self._total, self._spent = total, 0

    def check(self, size: int) -> None:
        if self._total is not None and self._spent + size > self._total:
            raise FileError(f"it unpacks to over {self._total:,} bytes; send less at a time")
        if size > LARGEST_BATCH:
            raise FileError(f"a batch unpacks to over {LARGEST_BATCH:,} bytes; write smaller ones")

    def spend(self, size: int) -> None:
        self.check(size)
        self._spent += size


def _exactly(stream: IO[bytes], size: int) -> bytes:
    pieces = []
    while size > 0 and (piece := stream.read(min(size, 2**24))):
        pieces.append(piece)
        size -= len(piece)
    if size:
        raise FileError("it is cut short or damaged, or is not Arrow")
    return b"".join(pieces)


def checked_message(stream: IO[bytes], allowance: Allowance, start: bytes = b"") -> bytes:
    """The next message, of which `start` was already read, or nothing at a stream's end."""
    if not (prefix := start or stream.read(1)):
        return b""
    prefix += _exactly(stream, 4 - len(prefix))
    if prefix == _CONTINUES:
        prefix += _exactly(stream, 4)
    if not (size := int.from_bytes(prefix[-4:], "little")):
        return b""
    if size > _LARGEST_HEADER:
        raise FileError("it is damaged, or is not Arrow")
    message = _root(header := _exactly(stream, size))
    allowance.check(message.number(3))
    body = _exactly(stream, message.number(3))
    if (kind := message.number(1, "B")) in (_DICTIONARY, _BATCH):
        if b"ARROW:experimental_compression" in header:
            raise FileError("it is compressed as before Arrow 1.0; write it with a later release")
        batch = message.table(2) if kind == _BATCH else message.table(2).table(1)
        allowance.spend(_unpacked_size(batch, body))
    return b"".join([prefix, header, body])


def _unpacked_size(batch: _Table, body: bytes) -> int:
    size, is_compressed = 0, batch.place(3)
    for offset, length in batch.structs(2, "<qq"):
        if offset < 0 or length < 0 or offset + length > len(body):
            raise FileError("it is damaged: a buffer lies outside its message")
        claimed = struct.unpack_from("<q", body, offset)[0] if is_compressed and length else 0
        size += max(length, claimed)
    # Nulls and runs take no room as they are sent, so every cell counts as a byte at least.
    cells = sum(max(length, 0) for length, _ in batch.structs(1, "<qq"))
    return max(size, cells, batch.number(0))


def check_file(file: IO[bytes], allowance: Allowance) -> None:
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
            message = checked_message(file, allowance)
            prefix = 8 if message.startswith(_CONTINUES) else 4
            written = prefix + int.from_bytes(message[prefix - 4 : prefix], "little")
            if (written, len(message) - written) != (header_size, body_size):
                raise FileError("it is damaged: its footer and a message disagree")
