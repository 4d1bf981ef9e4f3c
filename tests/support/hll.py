"""HLL sketches that the `datasketches` package makes, and what their bytes hold."""

import struct

import datasketches

TYPES = {4: datasketches.HLL_4, 6: datasketches.HLL_6, 8: datasketches.HLL_8}


def their_hll(keys, lg_k=12, bits=8, *, full_size=False):
    sketch = datasketches.hll_sketch(lg_k, TYPES[bits], full_size)
    for key in keys:
        sketch.update(key)
    return sketch


def their_union(lg_k, *parts, bits=8):
    union = datasketches.hll_union(lg_k)
    for part in parts:
        union.update(datasketches.hll_sketch.deserialize(part))
    return union.get_result(TYPES[bits])


def contents(data):
    """lgK and the set of coupons or the registers, as DataSketches reads them from these bytes."""
    plain = their_union(data[3], data).serialize_compact()
    if plain[7] % 4 == 2:
        return plain[3], plain[40:]
    return plain[3], {coupon for (coupon,) in struct.iter_unpack("<I", plain[4 * plain[0] :])}


def with_registers(registers, bits):
    """Their sketch of chosen registers, such as those that only very many keys would give."""
    size = len(registers)
    first = bytes([10, 1, 7, size.bit_length() - 1, 0, 16, 0, 10])
    summary = struct.pack("<dddII", 0, sum(0.5**r for r in registers), 0, registers.count(0), 0)
    return their_union(first[3], first + summary + bytes(registers), bits=bits)
