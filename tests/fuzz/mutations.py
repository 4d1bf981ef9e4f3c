"""Ways to damage numbers, bytes and whole sketches."""

import struct

from sketchcore import KINDS
from sketchcore.core.format import Writer, seal, unseal

EDGES = [
    0,
    *(2**bits + step for bits in (1, 4, 6, 7, 8, 16, 31, 32, 53, 62, 63, 64) for step in (-1, 0)),
]
FLOATS = [0.0, -0.0, -1.0, 5e-324, 1e-300, 1e-15, 1e-12, 1e-9, 1e-6, 1e-3, 0.01, 0.3, 0.5, 0.99]
FLOATS += [1 - 1e-15, 1 - 2**-53, 1.0, 1e308, float("inf"), float("nan")]


def other_integer(chance, value):
    near = [value + 1, value - 1, value * 2, value // 2, -value, value ^ 1 << chance.randrange(64)]
    return chance.choice(chance.choice([near, EDGES]))


def _position(chance, size):
    """Lengths and totals lie at the ends, so those are favoured."""
    offset = chance.randrange(min(size, chance.choice([12, 64, size])) or 1)
    return offset if chance.random() < 0.75 else max(size - 1 - offset, 0)


def overwritten(chance, data):
    """Other contents of the same length."""
    width = chance.choice([1, 1, 4, 8])
    at = _position(chance, len(data)) // width * width
    how = chance.randrange(8)
    if how == 0:
        new = bytes([chance.choice([0, 1, 128, 255])]) * chance.choice([9, 64, len(data)])
    elif how == 1:
        new = chance.randbytes(chance.choice([width, 64, len(data)]))
    elif how == 2:
        new = data[_position(chance, len(data)) // width * width :][: width * chance.randint(1, 8)]
    else:
        value = other_integer(chance, int.from_bytes(data[at : at + width], "little"))
        new = (value % 256**width).to_bytes(width, "little")
    return (data[:at] + new + data[at + len(new) :])[: len(data)]


def _spliced(chance, data):
    at, number = _position(chance, len(data)), Writer()
    number.varint(chance.choice(EDGES))
    new = chance.choice([b"", number.payload(), chance.randbytes(1), data[at : at + 16]])
    return data[:at] + new + data[at + chance.choice([0, 1, 1, 1, 2, 8, len(data)]) :]


def _other_parameters(chance, parameters):
    words, at = list(parameters), chance.randrange(len(parameters) + 1)
    if at == len(words):
        return chance.choice([parameters[:-1], (*parameters, chance.choice(EDGES[:-1]))])
    if words[at] >= 2**32 and chance.random() < 0.8:  # only floats are this large
        (words[at],) = struct.unpack("<Q", struct.pack("<d", chance.choice(FLOATS)))
    else:
        words[at] = other_integer(chance, words[at]) % 2**64
    return tuple(words)


def forged(chance, data):
    """A changed sketch under a valid checksum."""
    code, seed, parameters, payload = envelope = unseal(data)
    payload = bytes(payload)
    for how in chance.choices(range(5), [10, 4, 5, 1, 1], k=chance.choice([1, 1, 1, 2, 4])):
        if how == 0:
            payload = overwritten(chance, payload)
        elif how == 1:
            payload = _spliced(chance, payload)
        elif how == 2:
            parameters = _other_parameters(chance, parameters)
        elif how == 3:
            seed = chance.getrandbits(32)
        else:
            code = chance.randrange(max(kind.code for kind in KINDS.values()) + 2)
    return seal(envelope._make((code, seed, parameters, payload)))
