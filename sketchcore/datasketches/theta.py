"""The compact Theta sketch of Apache DataSketches, in serial versions 3 and 4.

One to three words of preamble come before the entries. The first describes the sketch, the second
counts the entries, and the third is theta. Those that a sketch does not need are left out. Version
4 is compressed, and is only read. Theta is its second word, and the count follows that.
"""

import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from sketchcore.core.format import ENTRY_LIMIT, require, view_of
from sketchcore.core.hashing import fingerprint
from sketchcore.errors import FormatError, IncompatibleError
from sketchcore.kernels.arrays import UInt64s

_AT_ONCE = 8192  # a multiple of 8, so that each piece starts on a byte


@dataclass(frozen=True)
class PackedGaps:
    """The entries of a compressed sketch: gaps of one width, most significant bit first."""

    data: memoryview
    count: int
    bits: int

    def __len__(self) -> int:
        return self.count

    def entries(self, limit: int, most: int) -> UInt64s:
        """The first `most` entries, after checking them all.

        One bit can stand for an entry of eight bytes, so they are unpacked in pieces to bound the
        memory.
        """
        kept = np.empty(min(most, self.count), np.uint64)
        done, last = 0, np.uint64(0)
        for gaps in self._pieces():
            require(gaps.all(), "Theta entries are zero or repeated")
            # A gap is under 2^63, so a sum passes the limit before it can wrap round.
            entries = gaps.cumsum(dtype=np.uint64) + last
            require(int(entries.max()) < limit, "a Theta entry is not below theta")
            room = kept[done : done + len(entries)]
            room[:] = entries[: len(room)]
            done, last = done + len(entries), entries[-1]
        return kept

    def _pieces(self) -> Iterator[UInt64s]:
        packed = np.frombuffer(self.data, np.uint8)
        for start in range(0, self.count, _AT_ONCE):
            count, at = min(_AT_ONCE, self.count - start), start * self.bits // 8
            bits = np.unpackbits(packed[at : at + _AT_ONCE * self.bits // 8])
            words = np.zeros((count, 64), np.uint8)
            words[:, -self.bits :] = bits[: count * self.bits].reshape(count, self.bits)
            yield np.packbits(words).view(">u8").astype(np.uint64)


# Preamble words, serial version, family, two bytes for version 4, flags, seed hash.
_FIRST_WORD = struct.Struct("<BBBxxBH")
_VERSION, _COMPRESSED_VERSION = 3, 4
_COMPACT_FAMILY = 3
_READ_ONLY, _EMPTY, _COMPACT, _ORDERED, _SINGLE_ITEM = 2, 4, 8, 16, 32
_KNOWN_FLAGS = _READ_ONLY | _EMPTY | _COMPACT | _ORDERED | _SINGLE_ITEM
_MAX_THETA = ENTRY_LIMIT - 1  # their mark of an exact sketch, where ours is 2^63


class CompactTheta(NamedTuple):
    """A sketch whose preamble has been checked. Its entries are neither checked nor copied yet."""

    theta: int
    listed: UInt64s | PackedGaps
    ordered: bool

    def entries(self, most: int | None = None) -> UInt64s:
        """A checked copy of the entries, or of the `most` smallest, in ascending order."""
        listed = self.listed
        if isinstance(listed, PackedGaps):
            return listed.entries(min(self.theta, _MAX_THETA), most or len(listed))
        if len(listed):
            within = int(listed.min()) > 0 and int(listed.max()) < min(self.theta, _MAX_THETA)
            require(within, "a Theta entry is zero or not below theta")
        entries = listed.astype(np.uint64)
        if not self.ordered:
            entries.sort()
        require((entries[:-1] < entries[1:]).all(), "Theta entries are repeated or out of order")
        return entries[:most]


def is_theta(data: bytes) -> bool:
    """Whether bytes start as a compact Theta sketch: with three control characters, unlike text."""
    if len(data) < _FIRST_WORD.size:
        return False
    words, version, family, flags, _ = _FIRST_WORD.unpack_from(data)
    # Text in UTF-16 can have any bytes, but hardly these and a compact sketch's flags as well.
    return (
        1 <= words <= 3
        and version in (_VERSION, _COMPRESSED_VERSION)
        and family == _COMPACT_FAMILY
        and flags & (_COMPACT | ~_KNOWN_FLAGS) == _COMPACT
    )


def resembles_datasketches(data: bytes) -> bool:
    """Whether bytes start with any DataSketches preamble's size and version. No JSON does."""
    return len(data) >= 3 and 1 <= data[0] % 64 <= 10 and 1 <= data[1] <= _COMPRESSED_VERSION


def seed_hash(seed: int) -> int:
    return fingerprint(seed.to_bytes(8, "little"), 0) & 0xFFFF


def write_theta(entries: UInt64s, theta: int, seed: int) -> bytes:
    """Write ascending entries as an ordered compact sketch."""
    theta = min(theta, _MAX_THETA)
    entries = entries[(entries > 0) & (entries < theta)]  # DataSketches cannot hold the others
    flags = _READ_ONLY | _COMPACT | _ORDERED
    if theta < _MAX_THETA:
        more = [len(entries), theta]
    else:
        more = [len(entries)] if len(entries) > 1 else []
        flags |= 0 if len(entries) else _EMPTY
    first = _FIRST_WORD.pack(1 + len(more), _VERSION, _COMPACT_FAMILY, flags, seed_hash(seed))
    return first + struct.pack(f"<{len(more)}Q", *more) + entries.astype("<u8").tobytes()


def read_theta(data: bytes | bytearray | memoryview, seed: int) -> CompactTheta:
    view = view_of(data, "a Theta sketch")
    require(len(view) >= _FIRST_WORD.size, "the Theta preamble is cut short")
    words, version, family, flags, their_seed_hash = _FIRST_WORD.unpack_from(view)
    if family != _COMPACT_FAMILY:
        raise FormatError(
            f"these bytes are not a compact Theta sketch: their family is {family}, not 3; "
            "call compact() on a Theta sketch before serialising it"
        )
    if version not in (_VERSION, _COMPRESSED_VERSION):
        raise FormatError(
            f"Theta serial version {version} is not read here, only 3 and 4; "
            "serialise it with a current DataSketches"
        )
    require(1 <= words <= 3, "a Theta preamble has 1 to 3 words")
    require(flags & _COMPACT and not flags & ~_KNOWN_FLAGS, "its Theta flags are not a compact's")
    require(len(view) >= 8 * words, "the Theta preamble is cut short")
    empty = flags & _EMPTY
    is_compressed = version == _COMPRESSED_VERSION
    theta, listed = _packed(view, words) if is_compressed else _plain(view, words, bool(empty))
    count = len(listed)
    require(not (empty and count), "it is marked empty and has Theta entries")
    require(count == 1 or not flags & _SINGLE_ITEM, "it is wrongly marked as a single item")
    require(1 <= theta <= _MAX_THETA, "theta is not between 1 and 2^63-1")
    # An empty sketch suits any seed, and Java writes no seed hash in one.
    if not empty and their_seed_hash != seed_hash(seed):
        raise IncompatibleError(
            f"the Theta sketch was not made with seed {seed}: its seed hash is {their_seed_hash}, "
            f"not {seed_hash(seed)}; read or merge it into a kmv that has its seed",
            "seed",
        )
    return CompactTheta(
        ENTRY_LIMIT if empty or theta == _MAX_THETA else theta,
        listed,
        bool(flags & _ORDERED),
    )


def _plain(view: memoryview, words: int, empty: bool) -> tuple[int, UInt64s]:
    count = int.from_bytes(view[8:12], "little") if words > 1 else int(not empty)
    theta = int.from_bytes(view[16:24], "little") if words > 2 else _MAX_THETA
    _require_size(view, 8 * (words + count))
    return theta, np.frombuffer(view[8 * words :], "<u8")


def _packed(view: memoryview, words: int) -> tuple[int, PackedGaps]:
    bits, count_bytes = view[3:5]
    require(words <= 2, "a compressed Theta preamble has 1 or 2 words")
    require(1 <= bits <= 63, "a Theta gap has 1 to 63 bits")
    require(1 <= count_bytes <= 4, "a Theta count has 1 to 4 bytes")
    start = 8 * words + count_bytes
    count = int.from_bytes(view[8 * words : start], "little")
    theta = int.from_bytes(view[8:16], "little") if words > 1 else _MAX_THETA
    _require_size(view, start + (count * bits + 7) // 8)
    return theta, PackedGaps(view[start:], count, bits)


def _require_size(view: memoryview, size: int) -> None:
    if len(view) != size:
        raise FormatError(f"the Theta sketch should have {size} bytes but has {len(view)}")
