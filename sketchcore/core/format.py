"""The envelope that every kind shares, and the pieces of which payloads are made.

docs/internals/format.md is the specification. Each state has one encoding, and readers accept no
other.
"""

import struct
import zlib
from collections.abc import Sequence
from functools import lru_cache
from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from sketchcore import kernels
from sketchcore.core.hashing import HASH_SCHEME
from sketchcore.errors import FormatError
from sketchcore.kernels.arrays import MAX_COUNT, Int64s, UInt64s
from sketchcore.kernels.layout import read_varint

MAGIC = b"\x89SKC"
FORMAT_VERSION = 1
MEDIA_TYPE = "application/vnd.sketchcore"

# Magic, version, kind, hash scheme, number of parameters, seed, payload length.
_HEADER = struct.Struct("<4sBBBBIQ")
_CHECKSUM = struct.Struct("<I")
_SMALL_VARINTS = [bytes([value]) for value in range(128)]


class Envelope(NamedTuple):
    kind_code: int
    seed: int
    parameters: tuple[int, ...]
    payload: bytes | memoryview


@lru_cache(maxsize=256)
def _words(count: int) -> struct.Struct:
    return struct.Struct(f"<{count}Q")


def seal(envelope: tuple[int, int, tuple[int, ...], bytes | memoryview]) -> bytes:
    """The bytes of an `Envelope`, or of a plain tuple of its fields."""
    code, seed, parameters, payload = envelope
    head = _HEADER.pack(
        MAGIC, FORMAT_VERSION, code, HASH_SCHEME, len(parameters), seed, len(payload)
    ) + _words(len(parameters)).pack(*parameters)
    return b"".join([head, payload, _CHECKSUM.pack(zlib.crc32(payload, zlib.crc32(head)))])


def view_of(data: bytes | bytearray | memoryview, what: str) -> memoryview:
    """The bytes of any buffer in a row. They are copied only if they are not contiguous."""
    if not isinstance(data, bytes | bytearray | memoryview):
        raise FormatError(f"{what} is read from bytes, not {type(data).__name__}")
    view = memoryview(data)
    return view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())


def unseal(data: bytes | bytearray | memoryview) -> Envelope:
    """Check the envelope and take it apart, copying nothing."""
    view = memoryview(data) if type(data) is bytes else view_of(data, "a sketch")
    if view[:4] != MAGIC:
        raise FormatError("these bytes are not a sketch: they do not start with its magic number")
    if len(view) < _HEADER.size + _CHECKSUM.size:
        raise FormatError("the sketch is cut short within its header")
    _, version, code, scheme, count, seed, payload_size = _HEADER.unpack_from(view)
    if version != FORMAT_VERSION:
        raise FormatError(f"format version {version} is unknown here; upgrade sketchd to read it")
    start = _HEADER.size + 8 * count
    end = start + payload_size
    if len(view) != end + _CHECKSUM.size:
        raise FormatError(
            f"the sketch should have {end + _CHECKSUM.size} bytes but has {len(view)}"
        )
    if zlib.crc32(view[:end]) != _CHECKSUM.unpack_from(view, end)[0]:
        raise FormatError("the sketch is damaged: its checksum does not match")
    if scheme != HASH_SCHEME:
        raise FormatError(f"hash scheme {scheme} is unknown here; upgrade sketchd to read it")
    parameters = _words(count).unpack_from(view, _HEADER.size)
    return Envelope(code, seed, parameters, view[start:end])


def require(condition: object, problem: str) -> None:
    """Refuse bytes that hold a state which no stream could have produced."""
    if not condition:
        raise FormatError(f"the sketch is invalid: {problem}")


def encode_count(value: int) -> bytes:
    return value.to_bytes(8, "little", signed=True)


def encode_varint(value: int) -> bytes:
    if value < 128:
        return _SMALL_VARINTS[value]
    encoded = bytearray()
    while value >= 128:
        encoded.append(value & 127 | 128)
        value >>= 7
    encoded.append(value)
    return bytes(encoded)


class Writer:
    """Builds a payload from the pieces that docs/internals/format.md defines."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []

    def raw(self, data: bytes) -> None:
        self._parts.append(data)

    def count(self, value: int) -> None:
        self.raw(encode_count(value))

    def varint(self, value: int) -> None:
        self._parts.append(encode_varint(value))

    def counters(self, values: Int64s) -> None:
        self.raw(kernels.active.encode_counters(values))

    def keys(self, keys: Sequence[bytes]) -> None:
        """Write a key list. The caller has sorted the keys, which all differ."""
        self.varint(len(keys))
        self.counters(np.fromiter(map(len, keys), np.int64, len(keys)))
        self.raw(b"".join(keys))

    def payload(self) -> bytes:
        return b"".join(self._parts)


class PayloadReader:
    """Reads a payload's pieces in order, and refuses any that is not in its one encoding."""

    def __init__(self, payload: bytes | memoryview) -> None:
        self._data, self._at = memoryview(payload), 0

    @property
    def remaining(self) -> int:
        return len(self._data) - self._at

    def raw(self, size: int) -> memoryview:
        start, end = self._at, self._at + size
        require(start <= end <= len(self._data), "its payload ends early")
        self._at = end
        return self._data[start:end]

    def count(self) -> int:
        value = int.from_bytes(self.raw(8), "little", signed=True)
        require(value >= -MAX_COUNT, "a count is -2^63")
        return value

    def varint(self) -> int:
        at = self._at
        if at < len(self._data) and (value := self._data[at]) < 128:
            self._at = at + 1
            return value
        value, self._at = read_varint(self._data, at)
        require(self._at > 0, "a number is not in its one encoding")
        return value

    def counters(self, *shape: int) -> Int64s:
        """Read a counter array. The caller has checked `shape` against the spec."""
        values = np.zeros(shape, np.int64)
        size = kernels.active.decode_counters(self._data[self._at :], values)
        require(size >= 0, "its counters are cut short or not in their one encoding")
        require(values.min(initial=0) >= -MAX_COUNT, "a counter is -2^63")
        self.raw(size)
        return values

    def keys(self, most: int) -> list[bytes]:
        count = self.varint()
        # All keys but the empty one take a byte, which bounds the allocation by the input.
        require(count <= min(most, len(self._data) - self._at + 1), "it lists too many keys")
        lengths = self.counters(count).tolist()
        require(min(lengths, default=0) >= 0, "a key has a negative length")
        data = bytes(self.raw(sum(lengths)))
        keys = [data[start:end] for start, end in pairwise(accumulate(lengths, initial=0))]
        require(all(a < b for a, b in pairwise(keys)), "its keys are repeated or out of order")
        return keys

    def finish(self) -> None:
        require(self._at == len(self._data), "bytes follow the end of its payload")


# --- Entry lists ---
#
# An entry list holds ascending numbers under a limit: sampled hashes, coupons, or the places of set
# bits. It stores the gaps between them.

ENTRY_LIMIT = 2**63


def _low_bits(count: int, limit: int) -> int:
    return (limit // (count or 1)).bit_length() - 1


def write_entries(out: Writer, entries: UInt64s | bytes, limit: int) -> None:
    count = len(entries) // 8 if isinstance(entries, bytes) else len(entries)
    data = kernels.active.encode_gaps(entries, _low_bits(count, limit))
    out.varint(count)
    out.varint(len(data))
    out.raw(data)


def read_entries(source: PayloadReader, most: int, limit: int) -> UInt64s:
    count = source.varint()
    data = source.raw(source.varint())
    require(count <= min(most, limit, 8 * len(data)), "it lists too many entries")
    entries = np.empty(count, np.uint64)
    decoded = kernels.active.decode_gaps(data, _low_bits(count, limit), entries)
    require(decoded, "its entries are cut short or not in their one encoding")
    require(not count or entries.item(-1) < limit, "an entry is not below theta")
    return entries


def write_ones(out: Writer, words: UInt64s, count: int, limit: int) -> None:
    """As `write_entries`, of the places of the `count` set bits, without a list of them."""
    data = kernels.active.encode_ones(words, _low_bits(count, limit))
    out.varint(count)
    out.varint(len(data))
    out.raw(data)


def read_ones(source: PayloadReader, words: UInt64s, most: int, limit: int) -> int:
    """Set the bits that `write_ones` wrote, in just enough words for `limit`, and count them."""
    count = source.varint()
    data = source.raw(source.varint())
    require(count <= min(most, limit, 8 * len(data)), "it lists too many entries")
    decoded = kernels.active.decode_ones(data, _low_bits(count, limit), count, words)
    require(decoded, "its entries are cut short, past its end or not in their one encoding")
    return count
