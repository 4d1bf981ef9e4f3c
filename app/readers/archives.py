"""Unpacks compressed files, zip archives and compressed bodies.

The packing is known by the first bytes, and never by the name, so that pipes work too.
"""

import bz2
import gzip
import io
import lzma
import re
import shutil
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import IO, Any

import zstandard

from app.readers.options import FileError
from app.readers.pipes import arrived, stream_of

# What the decompressors raise for data that is cut short or corrupt.
DAMAGE = (EOFError, zlib.error, lzma.LZMAError, zstandard.ZstdError, zipfile.BadZipFile)
_START_BYTES = 512
_PIECE_BYTES = 2**20
_DEEPEST = 4
_GZIP_STEP = 2**14  # what is left of a step is copied at the end of each member
_ZSTD_STEP = 256  # a byte can become 32 KiB, so one step gives 8 MiB at the most
_SIGNATURES = {
    "gzip": rb"\x1f\x8b",
    "zstd": rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18",
    "bzip2": rb"BZh[1-9](?:1AY&SY|\x17rE8P)",
    "xz": rb"\xfd7zXZ\x00",
    "zip": rb"PK\x03\x04|PK\x05\x06",
    "tar": rb".{148}[0-7 \0]{8}.{101}ustar(?:  )?\0",
    "7z": rb"7z\xbc\xaf\x27\x1c",
    "rar": rb"Rar!\x1a\x07",
    "lz4": rb"\x04\x22\x4d\x18",
    "lzma": rb"\x5d\0\0.\0",
    "snappy": rb"\xff\x06\0\0sNaPpY",
    "compress (.Z)": rb"\x1f\x9d",
}
_PACKINGS = list(_SIGNATURES)
_SIGNATURE = re.compile(b"|".join(b"(%b)" % each for each in _SIGNATURES.values()), re.DOTALL)
# The files that macOS and Windows add to an archive unasked.
_LITTER = re.compile(r"(^|/)(__MACOSX/|\._|\.DS_Store$|Thumbs\.db$|desktop\.ini$)")


@dataclass(frozen=True)
class Member:
    """One unpacked file. `start` is a copy of its first bytes, which `stream` still gives."""

    name: str
    start: bytes
    stream: IO[bytes]
    is_workbook: bool = False


def _rewound(start: bytes, stream: IO[bytes]) -> IO[bytes]:
    """Gives a stream that begins again with `start`, which was just read from this one."""
    if isinstance(stream, (io.BufferedReader, io.BytesIO)) and stream.seekable():
        stream.seek(-len(start), io.SEEK_CUR)
        return stream

    def pieces() -> Iterator[bytes]:
        yield start
        while piece := arrived(stream, _PIECE_BYTES):
            yield piece

    return stream_of(pieces())


def _in_full_pieces(stream: IO[bytes]) -> IO[bytes]:
    """Decompressors give a few kilobytes at a time, which would make small batches."""
    return stream_of(iter(lambda: stream.read(_PIECE_BYTES), b""))


def _gunzip(stream: IO[bytes], on_member: Callable[[], None]) -> Iterator[bytes]:
    data = b""
    while data := data or stream.read(_GZIP_STEP):
        if not (data := data.lstrip(b"\0")):  # Zeros may pad a member.
            continue
        on_member()
        member = zlib.decompressobj(zlib.MAX_WBITS | 16)
        while not member.eof:
            yield (piece := member.decompress(data, _PIECE_BYTES))
            if not (data or piece or member.eof):
                raise EOFError("it is cut short")
            data = member.unused_data if member.eof else member.unconsumed_tail
            data = data or stream.read(_GZIP_STEP)


def _unzstd(stream: IO[bytes], on_member: Callable[[], None] = lambda: None) -> Iterator[bytes]:
    # zstandard's own readers take a frame that is cut short for a whole one.
    decompressor = zstandard.ZstdDecompressor()
    data = b""
    while data := data or stream.read(_ZSTD_STEP):
        on_member()
        frame = decompressor.decompressobj()
        yield frame.decompress(data)
        while not frame.eof:
            if not (data := stream.read(_ZSTD_STEP)):
                raise EOFError("it ends within a frame")
            yield frame.decompress(data)
        data = frame.unused_data


def _inflate(stream: IO[bytes]) -> Iterator[bytes]:
    """HTTP's deflate is the zlib format of RFC 1950. Only a header can tell of it."""
    inflater = zlib.decompressobj()
    while not inflater.eof:
        data = inflater.unconsumed_tail or stream.read(_PIECE_BYTES)
        yield (piece := inflater.decompress(data, _PIECE_BYTES))
        if not (data or piece or inflater.eof):
            raise EOFError("it is cut short")
    if inflater.unused_data or stream.read(1):
        raise EOFError("it has bytes after its end")


# Each takes a stream and gives its plain bytes as one, whose `read` may raise DAMAGE or OSError.
DECOMPRESSORS: dict[str, Callable[[IO[bytes]], Any]] = {
    "gzip": gzip.open,
    "zstd": lambda stream: stream_of(_unzstd(stream)),
    "bzip2": bz2.open,
    "xz": lzma.open,
}


def unpacked(body: bytes, coding: str, on_member: Callable[[], None]) -> Iterator[bytes]:
    """The plain bytes of gzip, zstd or deflate, in pieces. It may raise DAMAGE.

    `on_member` is called before each gzip member or zstd frame, which takes time even if empty.
    """
    if coding == "deflate":
        return _inflate(io.BytesIO(body))
    return (_gunzip if coding == "gzip" else _unzstd)(io.BytesIO(body), on_member)


def packing_of(start: bytes) -> str | None:
    """Names the compression or archive that begins with these bytes, if any does."""
    found = _SIGNATURE.match(start)
    return _PACKINGS[found.lastindex - 1] if found and found.lastindex else None


@contextmanager
def seekable(stream: IO[bytes]) -> Iterator[IO[bytes]]:
    """Zip and Parquet are read from the end, so a pipe goes to a temporary file first."""
    if stream.seekable():
        yield stream
        return
    with tempfile.TemporaryFile() as copy:
        shutil.copyfileobj(stream, copy)
        copy.seek(0)
        yield copy


def plain_member(name: str, stream: IO[bytes]) -> Member:
    """Takes the stream as it is. It waits for no more than the first line of a pipe."""
    start = b""
    while len(start) < _START_BYTES and b"\n" not in start and b"\r" not in start:
        if not (piece := arrived(stream, _PIECE_BYTES)):
            break
        start += piece
    return Member(name, start[:_START_BYTES], _rewound(start, stream))


def members(name: str, stream: IO[bytes], depth: int = 0) -> Iterator[Member]:
    """Gives each plain file within the stream, through any layers of packing."""
    if depth > _DEEPEST:
        raise FileError(f"it is packed over {_DEEPEST} times; unpack it first")
    member = plain_member(name, stream)
    start, stream, packing = member.start, member.stream, packing_of(member.start)
    if packing in DECOMPRESSORS:
        yield from members(name, _in_full_pieces(DECOMPRESSORS[packing](stream)), depth + 1)
    elif packing == "zip":
        with seekable(stream) as file, zipfile.ZipFile(file) as archive:
            if "xl/workbook.xml" in archive.namelist():
                file.seek(0)
                yield Member(name, start, file, is_workbook=True)
            else:
                yield from _zipped(name, archive, depth)
    elif packing == "tar":
        raise FileError("it is a tar archive; unpack it, or pipe in `tar -xOf` of it")
    elif packing:
        raise FileError(f"it is packed with {packing}; unpack it first")
    else:
        yield member


def _zipped(name: str, archive: zipfile.ZipFile, depth: int) -> Iterator[Member]:
    if {"[Content_Types].xml", "META-INF/manifest.xml"} & set(archive.namelist()):
        raise FileError("it is a document, or a spreadsheet that is not xlsx; save it as CSV")
    for entry in archive.infolist():
        if entry.is_dir() or _LITTER.search(entry.filename):
            continue
        try:
            stream = archive.open(entry.filename if entry.flag_bits & 1 else entry)
        except RuntimeError as error:  # a password, or an unknown method
            raise FileError(f"{error}; unpack it first") from None
        with stream:
            yield from members(f"{name}/{entry.filename}", _in_full_pieces(stream), depth + 1)
