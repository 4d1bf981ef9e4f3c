"""The HLL sketch of Apache DataSketches: a list or a set of coupons, or registers.

Their coupon is a rank above 26 bits of hash, whose lowest bits name the register. Ours has those
bits reversed, above the rank, so that its highest name the register. What leaves and enters this
module is in our order.
"""

import struct
from typing import NamedTuple

import numpy as np

from sketchcore.core.format import require, view_of
from sketchcore.errors import FormatError, InputError
from sketchcore.kernels.arrays import UInt64s
from sketchcore.kernels.layout import MAX_RANK, PREFIX_BITS, RANK_BITS, Registers, reversed_bits

HLL_SEED = 9001  # their HLL has no other

# Preamble ints, serial version, family, lgK, lg of the slots, flags, a list's count or the least
# register, and mode.
_PREAMBLE = struct.Struct("<8B")
# Their running estimate, the sums of 2^-rank under 32 and from 32, how many registers hold the
# least value, and the number of exceptions.
_SUMMARY = struct.Struct("<dddII")
_VERSION, _FAMILY = 1, 7
_LIST, _SET, _REGISTERS = range(3)
_PREAMBLE_INTS = (2, 3, 10)
_WIDTHS = (4, 6, 8)
_BIG_ENDIAN, _EMPTY, _COMPACT, _OUT_OF_ORDER, _FLAG_LIMIT = 1, 4, 8, 16, 64
_LG_LIST_SLOTS, _LEAST_LG_SET_SLOTS = 3, 5


class ForeignHll(NamedTuple):
    """A sketch whose preamble and length have been checked. Nothing is copied yet."""

    precision: int
    bits: int
    least: int
    packed: memoryview | None  # the registers, if it has any
    slots: memoryview  # of coupons, or of the registers' exceptions
    used: int  # of those slots

    def coupons(self) -> UInt64s:
        """The coupons of a list or a set, checked and in ascending order."""
        theirs = self._listed()
        require(len(np.unique(theirs)) == len(theirs), "an HLL coupon is repeated")
        ranks = np.minimum(theirs >> PREFIX_BITS, MAX_RANK)
        return np.unique(reversed_bits(theirs, PREFIX_BITS) << RANK_BITS | ranks)

    def registers(self) -> Registers:
        """The registers, checked and in our order."""
        assert self.packed is not None
        size = 1 << self.precision
        theirs = _unpack_registers(self.packed, size, self.bits, self.least, self._listed())
        return _reordered(np.minimum(theirs, MAX_RANK))

    def _listed(self) -> UInt64s:
        slots = np.frombuffer(self.slots, "<u4")
        require(np.count_nonzero(slots) == self.used, "its HLL coupons belie their count")
        listed: UInt64s = slots[slots != 0].astype(np.uint64)
        require((listed >> PREFIX_BITS).all(), "an HLL coupon has no rank")
        return listed


def starts_as_hll(data: bytes) -> bool:
    """Whether bytes start as an HLL sketch. Keys can too, so ask only about a sketch."""
    return len(data) >= 3 and data[0] in _PREAMBLE_INTS and data[2] == _FAMILY


def read_hll(data: bytes | bytearray | memoryview) -> ForeignHll:
    view = view_of(data, "an HLL sketch")
    require(len(view) >= _PREAMBLE.size, "the HLL preamble is cut short")
    ints, version, family, precision, lg_slots, flags, sixth, modes = _PREAMBLE.unpack_from(view)
    if family != _FAMILY:
        raise FormatError(f"these bytes are not an HLL sketch: their family is {family}, not 7")
    if version != _VERSION:
        raise FormatError(f"HLL serial version {version} is not read here, only 1")
    width, mode = divmod(modes, 4)
    require(width < len(_WIDTHS) and mode <= _REGISTERS, "its HLL mode is unknown")
    require(ints == _PREAMBLE_INTS[mode], "its HLL preamble does not suit its mode")
    require(4 <= precision <= 21, "its HLL lgK is not between 4 and 21")
    require(flags < _FLAG_LIMIT and not flags & _BIG_ENDIAN, "its HLL flags are unknown")
    require(lg_slots <= precision + 1, "its HLL table is larger than its lgK allows")
    require(len(view) >= (start := 4 * ints), "the HLL preamble is cut short")
    bits, end = _WIDTHS[width], start
    count = sixth if mode == _LIST else int.from_bytes(view[start - 4 : start], "little")
    slots = count if flags & _COMPACT else 1 << lg_slots
    if mode == _REGISTERS:
        end += packed_size(1 << precision, bits)
        require(bits == 4 or not count, "only HLL_4 has exceptions")
        if not count:
            # An updatable HLL_4 keeps room for exceptions, and does not always say how much.
            spare = max(len(view) - end, 0) // 4
            has_room = bits == 4 and not flags & _COMPACT and spare.bit_count() == 1
            slots = spare if has_room and spare <= 1 << precision else 0
    require(count <= min(slots, 1 << precision), "it lists too many HLL coupons")
    require(not (flags & _EMPTY and count), "it is marked empty and has HLL coupons")
    if len(view) != (size := end + 4 * slots):
        raise FormatError(f"the HLL sketch should have {size} bytes but has {len(view)}")
    packed = view[start:end] if mode == _REGISTERS else None
    return ForeignHll(precision, bits, sixth, packed, view[end:], count)


def most_listed(precision: int) -> int:
    """With more coupons than this, DataSketches keeps registers."""
    return 3 << precision - 5 if precision >= 8 else (1 << _LG_LIST_SLOTS) - 1


def write_coupons(coupons: UInt64s, precision: int, bits: int) -> bytes:
    """Write a compact list or set of no more than `most_listed` coupons."""
    theirs = coupons % 2**RANK_BITS << PREFIX_BITS | reversed_bits(
        coupons >> RANK_BITS, PREFIX_BITS
    )
    count = len(coupons)
    listed: bytes = theirs.astype("<u4").tobytes()
    if count < 1 << _LG_LIST_SLOTS:
        flags = _COMPACT if count else _COMPACT | _EMPTY
        return _preamble(_LIST, precision, bits, _LG_LIST_SLOTS, flags, count) + listed
    lg_slots = max(_lg_slots_for(count), _LEAST_LG_SET_SLOTS)
    first = _preamble(_SET, precision, bits, lg_slots, _COMPACT, 0)
    return first + count.to_bytes(4, "little") + listed


def write_registers(registers: Registers, bits: int) -> bytes:
    """Write registers, marked out of order so that readers estimate from them alone."""
    theirs, precision = _reordered(registers), len(registers).bit_length() - 1
    packed, least, exceptions = _pack_registers(theirs, bits)
    histogram = np.bincount(theirs, minlength=64)
    powers = histogram * 0.5 ** np.arange(64)
    sums = powers[:32].sum(), powers[32:].sum()
    lg_slots = max(_lg_slots_for(len(exceptions)), 2) if len(exceptions) else 0
    # Java's readers take only HLL_4 to have a compact form of its own.
    flags = _OUT_OF_ORDER | (_COMPACT if bits == 4 else 0)
    return (
        _preamble(_REGISTERS, precision, bits, lg_slots, flags, least)
        + _SUMMARY.pack(0, *sums, histogram[least], len(exceptions))
        + packed
        + exceptions.astype("<u4").tobytes()
    )


def _preamble(mode: int, precision: int, bits: int, lg_slots: int, flags: int, sixth: int) -> bytes:
    modes = 4 * _WIDTHS.index(bits) + mode
    ints = _PREAMBLE_INTS[mode]
    return _PREAMBLE.pack(ints, _VERSION, _FAMILY, precision, lg_slots, flags, sixth, modes)


def check_bits(bits: int) -> int:
    if not isinstance(bits, int | np.integer) or bits not in _WIDTHS:
        raise InputError(f"an HLL register has 4, 6 or 8 bits, not {bits!r:.40}")
    return int(bits)


def _lg_slots_for(count: int) -> int:
    """Their hash tables are at most three quarters full."""
    return ((4 * count - 1) // 3).bit_length()


def _reordered(registers: Registers) -> Registers:
    """Reverse the bits of each register's number, which turns their order into ours, or back."""
    return registers.reshape((2,) * (len(registers).bit_length() - 1)).transpose().flatten()


# --- Registers packed in 4, 6 or 8 bits, least significant first ---
#
# HLL_4 holds each register less the least of them. One that does not fit holds 15, and is listed as
# an exception: its value above 26 bits of its number.

_HIGHEST = 63
_EXCEPTION = 15


def packed_size(size: int, bits: int) -> int:
    return size * bits // 8 + (bits == 6)  # they read HLL_6 two bytes at a time


def _unpack_registers(
    packed: memoryview, size: int, bits: int, least: int, exceptions: UInt64s
) -> Registers:
    cells = np.frombuffer(packed, np.uint8)
    if bits == 6:
        a, b, c = cells[:-1].reshape(-1, 3).T
        cells = np.stack([a, a >> 6 | b << 2, b >> 4 | c << 4, c >> 2], axis=1).ravel()
        cells &= np.uint8(_HIGHEST)
    elif bits == 4:
        require(least <= _HIGHEST, "an HLL register is above 63")
        nibbles = np.stack([cells & 15, cells >> 4], axis=1).ravel()
        places, values = (exceptions % size).astype(np.intp), exceptions >> PREFIX_BITS
        are_marked = np.array_equal(np.sort(places), np.flatnonzero(nibbles == _EXCEPTION))
        require(are_marked, "its HLL exceptions are not those that its registers mark")
        require((values >= least + _EXCEPTION).all(), "an HLL exception is too small to be one")
        cells = nibbles + np.uint8(least)
        cells[places] = values
    require(int(cells.max()) <= _HIGHEST, "an HLL register is above 63")
    return cells


def _pack_registers(registers: Registers, bits: int) -> tuple[bytes, int, UInt64s]:
    """The bytes, the value that they count from, and the exceptions."""
    if bits == 4:
        least = int(registers.min())
        nibbles = np.minimum(registers - np.uint8(least), _EXCEPTION)
        places = np.flatnonzero(nibbles == _EXCEPTION)
        exceptions = registers[places].astype(np.uint64) << PREFIX_BITS | places.astype(np.uint64)
        return (nibbles[::2] | nibbles[1::2] << 4).tobytes(), least, exceptions
    packed = registers.tobytes()
    if bits == 6:
        a, b, c, d = registers.reshape(-1, 4).T
        packed = np.stack([a | b << 6, b >> 2 | c << 4, c >> 4 | d << 2], axis=1).tobytes() + b"\0"
    return packed, 0, np.empty(0, np.uint64)
