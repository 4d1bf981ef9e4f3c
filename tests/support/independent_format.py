"""A count_min reader and writer made from docs/internals/format.md alone.

It stands for a site in another language, so it must never import sketchcore.
"""

import struct
import zlib
from itertools import groupby, islice

import mmh3

MAGIC = bytes.fromhex("89534B43")
HEADER = struct.Struct("<4sBBBBIQ")
COUNT_MIN = 1
MASK = 2**64 - 1
MAX_COUNT = 2**63 - 1
PRIME = 2**61 - 1


def fingerprint(key, seed):
    data = key if isinstance(key, bytes) else str(key).encode()
    return mmh3.hash64(data, seed, signed=False)[0]


def stream(number, seed):
    state = (number << 32) + seed
    while True:
        state = (state + 0x9E3779B97F4A7C15) & MASK
        z = (state ^ (state >> 30)) * 0xBF58476D1CE4E5B9 & MASK
        z = (z ^ (z >> 27)) * 0x94D049BB133111EB & MASK
        yield z ^ (z >> 31)


def buckets(key, width, depth, seed):
    return buckets_of(fingerprint(key, seed), width, depth, seed)


def buckets_of(word, width, depth, seed):
    high, low = divmod(word, 2**32)
    words = stream(0, seed)
    found = []
    for _ in range(depth):
        a, b, c = islice(words, 3)
        h = (((a + high) * (b + low) + c) & MASK) >> 32
        found.append(h * width >> 32)
    return found


def polynomial(x, k, member, seed):
    words = islice(stream(1, seed), k * member, k * member + k)
    return sum(word % PRIME * x**power for power, word in enumerate(words)) % PRIME


def write_varint(number):
    out = bytearray()
    while number > 0x7F:
        out.append(number & 0x7F | 0x80)
        number >>= 7
    return bytes([*out, number])


def read_varint(data, at):
    number = 0
    for place, byte in enumerate(data[at : at + 10]):
        number |= (byte & 0x7F) << 7 * place
        if byte < 0x80:
            require(number <= MASK and (byte or not place), "varint is not in its shortest form")
            return number, at + place + 1
    raise ValueError("varint does not end")


def write_counters(counters):
    out = bytearray()
    for is_zero, run in groupby(counters, lambda value: value == 0):
        if is_zero:
            out += b"\0" + write_varint(len(list(run)) - 1)
        else:
            out += b"".join(write_varint(2 * v if v > 0 else -2 * v - 1) for v in run)
    return bytes(out)


def read_counters(data, quantity):
    counters, at = read_counters_at(data, 0, quantity)
    require(at == len(data), "bytes left over")
    return counters


def read_counters_at(data, at, quantity):
    counters = []
    while len(counters) < quantity:
        zigzag, at = read_varint(data, at)
        if zigzag:
            require(zigzag != MASK, "counter is -2^63")
            counters.append(-(zigzag + 1) // 2 if zigzag & 1 else zigzag // 2)
        else:
            require(counters[-1:] != [0], "adjacent runs")
            extra, at = read_varint(data, at)
            require(len(counters) + extra < quantity, "run passes the end")
            counters += [0] * (extra + 1)
    return counters, at


def seal(body):
    return body + struct.pack("<I", zlib.crc32(body))


def envelope(parameters, payload, *, seed=9001, kind=COUNT_MIN, version=1, scheme=1, magic=MAGIC):
    header = HEADER.pack(magic, version, kind, scheme, len(parameters), seed, len(payload))
    return seal(header + struct.pack(f"<{len(parameters)}Q", *parameters) + payload)


def require(condition, problem):
    if not condition:
        raise ValueError(problem)


class CountMin:
    def __init__(self, width, depth, seed):
        self.width, self.depth, self.seed = width, depth, seed
        self.total = 0
        self.counters = [0] * (width * depth)

    def _cells(self, key):
        found = buckets(key, self.width, self.depth, self.seed)
        return [row * self.width + bucket for row, bucket in enumerate(found)]

    def add(self, key, weight=1):
        self.total += weight
        for cell in self._cells(key):
            self.counters[cell] += weight

    def add_fingerprint(self, word, weight):
        self.total += weight
        for row, bucket in enumerate(buckets_of(word, self.width, self.depth, self.seed)):
            self.counters[row * self.width + bucket] += weight

    def estimate(self, key):
        return min(self.counters[cell] for cell in self._cells(key))

    def write(self):
        payload = struct.pack("<q", self.total) + write_counters(self.counters)
        return envelope([self.width, self.depth], payload, seed=self.seed)

    @classmethod
    def read(cls, data, max_counters=2**24):
        require(len(data) >= 48, "too short")
        *identity, seed, length = HEADER.unpack_from(data)
        require(identity == [MAGIC, 1, COUNT_MIN, 1, 2], "not a count_min of version 1")
        require(len(data) == 40 + length, "wrong length")
        require(seal(data[:-4]) == data, "wrong checksum")
        width, depth, total = struct.unpack_from("<QQq", data, HEADER.size)
        require(0 < width < 2**32 and 0 < depth < 256, "parameters out of range")
        require(width * depth <= max_counters, "too large")
        require(total >= -MAX_COUNT, "total is -2^63")
        sketch = cls(width, depth, seed)
        sketch.total = total
        sketch.counters = read_counters(data[44:-4], width * depth)
        for start in range(0, width * depth, width):
            require(sum(sketch.counters[start : start + width]) == total, "row sum is not total")
        return sketch
