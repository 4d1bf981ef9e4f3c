"""The compact Theta sketch of Apache DataSketches, in serial version 3.

One to three words of preamble come before the entries. The first describes the sketch, the second
counts the entries, and the third is theta. Those that a sketch does not need are left out.
"""

import struct
from typing import NamedTuple

import numpy as np

from sketchcore.arrays import UInt64s
from sketchcore.entries import ENTRY_LIMIT
from sketchcore.errors import FormatError, IncompatibleError
from sketchcore.format import require
from sketchcore.hashing import fingerprint

# Preamble words, serial version, family, two unused bytes, flags, seed hash.
_FIRST_WORD = struct.Struct("<BBBxxBH")
_VERSION, _COMPRESSED_VERSION = 3, 4
_COMPACT_FAMILY = 3
_READ_ONLY, _EMPTY, _COMPACT, _ORDERED, _SINGLE_ITEM = 2, 4, 8, 16, 32
_KNOWN_FLAGS = _READ_ONLY | _EMPTY | _COMPACT | _ORDERED | _SINGLE_ITEM
_MAX_THETA = ENTRY_LIMIT - 1  # their mark of an exact sketch, where ours is 2^63


class CompactTheta(NamedTuple):
    """A sketch whose preamble has been checked. Its entries are neither checked nor copied yet."""

    theta: int
    listed: UInt64s
    ordered: bool

    def entries(self) -> UInt64s:
        """A checked copy of the entries, in ascending order."""
        listed = self.listed
        if len(listed):
            within = int(listed.min()) > 0 and int(listed.max()) < min(self.theta, _MAX_THETA)
            require(within, "a Theta entry is zero or not below theta")
        entries = listed.astype(np.uint64)
        if not self.ordered:
            entries.sort()
        require((entries[:-1] < entries[1:]).all(), "Theta entries are repeated or out of order")
        return entries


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
    """An ordered sketch of ascending entries."""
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
    if not isinstance(data, bytes | bytearray | memoryview):
        raise FormatError(f"a Theta sketch is read from bytes, not {type(data).__name__}")
    view = memoryview(data)
    view = view.cast("B") if view.c_contiguous and view.nbytes else memoryview(view.tobytes())
    require(len(view) >= _FIRST_WORD.size, "the Theta preamble is cut short")
    words, version, family, flags, their_seed_hash = _FIRST_WORD.unpack_from(view)
    if family != _COMPACT_FAMILY:
        raise FormatError(
            f"these bytes are not a compact Theta sketch: their family is {family}, not 3; "
            "call compact() on a Theta sketch before serialising it"
        )
    if version != _VERSION:
        raise FormatError(
            f"Theta serial version {version} is not read here, only 3; "
            "serialise it with a current DataSketches, without compression"
        )
    require(1 <= words <= 3, "a Theta preamble has 1 to 3 words")
    require(flags & _COMPACT and not flags & ~_KNOWN_FLAGS, "its Theta flags are not a compact's")
    require(len(view) >= 8 * words, "the Theta preamble is cut short")
    empty = flags & _EMPTY
    count = int.from_bytes(view[8:12], "little") if words > 1 else int(not empty)
    theta = int.from_bytes(view[16:24], "little") if words > 2 else _MAX_THETA
    require(not (empty and count), "it is marked empty and has Theta entries")
    require(count == 1 or not flags & _SINGLE_ITEM, "it is wrongly marked as a single item")
    require(1 <= theta <= _MAX_THETA, "theta is not between 1 and 2^63-1")
    if len(view) != (size := 8 * (words + count)):
        raise FormatError(f"the Theta sketch should have {size} bytes but has {len(view)}")
    # An empty sketch suits any seed, and Java writes no seed hash in one.
    if not empty and their_seed_hash != seed_hash(seed):
        raise IncompatibleError(
            f"the Theta sketch was not made with seed {seed}: its seed hash is {their_seed_hash}, "
            f"not {seed_hash(seed)}; read or merge it into a kmv that has its seed",
            "seed",
        )
    return CompactTheta(
        ENTRY_LIMIT if empty or theta == _MAX_THETA else theta,
        np.frombuffer(view[8 * words :], "<u8"),
        bool(flags & _ORDERED),
    )
