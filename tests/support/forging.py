"""Payloads written from the format pages alone, under a valid checksum."""

import sketchcore
from sketchcore.core.format import seal, unseal


def with_payload(sketch, payload):
    return sketchcore.from_bytes(seal(unseal(sketch.to_bytes())._replace(payload=payload)))


def payload_of(sketch):
    return bytes(unseal(sketch.to_bytes()).payload)


def mix(x):
    x = (x ^ x >> 33) * 0xFF51AFD7ED558CCD % 2**64
    x = (x ^ x >> 33) * 0xC4CEB9FE1A85EC53 % 2**64
    return x ^ x >> 33


def _varint(value):
    return bytes([value]) if value < 128 else bytes([value % 128 + 128]) + _varint(value >> 7)


def entry_list(entries, limit=2**63):
    bits = max(limit // max(len(entries), 1), 1).bit_length() - 1
    gaps = [entry - before - 1 for before, entry in zip([-1, *entries], entries, strict=False)]
    stream = [gap >> bit & 1 for gap in gaps for bit in range(bits)]
    for gap in gaps:
        stream += [0] * (gap >> bits) + [1]
    data = sum(bit << at for at, bit in enumerate(stream)).to_bytes(-(-len(stream) // 8), "little")
    return _varint(len(entries)) + _varint(len(data)) + data
