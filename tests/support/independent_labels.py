"""A reader of a count_min with labels, made from docs/internals/format.md alone."""

import struct
from itertools import accumulate

from tests.support import independent_format as plain
from tests.support.independent_format import CountMin, require

LABELLED = 254


class Cursor:
    def __init__(self, data):
        self.data, self.at = data, 0

    def take(self, size):
        require(self.at + size <= len(self.data), "ends early")
        self.at += size
        return self.data[self.at - size : self.at]

    def words(self, quantity):
        return struct.unpack(f"<{quantity}Q", self.take(8 * quantity))

    def varint(self):
        number, self.at = plain.read_varint(self.data, self.at)
        return number

    def counters(self, quantity):
        numbers, self.at = plain.read_counters_at(self.data, self.at, quantity)
        return numbers

    def keys(self):
        return [self.take(length) for length in self.counters(self.varint())]


class LabelledCountMin:
    """`groups` maps a tuple of values to a CountMin, and `partial` holds the flagged ones."""

    def __init__(self, data):
        require(plain.seal(data[:-4]) == data, "wrong checksum")
        source = Cursor(data[:-4])
        *identity, quantity, self.seed, length = plain.HEADER.unpack(source.take(20))
        require(identity == [plain.MAGIC, 1, LABELLED, 1], "not a sketch with labels")
        require(len(data) == 24 + 8 * quantity + length, "wrong length")
        self.max_groups, name_words = source.words(2)
        self.labels = source.take(8 * name_words).rstrip(b"\0").decode().split(":")
        code, self.width, self.depth = source.words(3)
        require((code, quantity) == (plain.COUNT_MIN, name_words + 5), "not a plain count_min")
        count, columns = source.varint(), []
        for _ in self.labels:
            values = source.keys()
            if len(self.labels) > 1:
                values = [values[place] for place in accumulate(source.counters(count))]
            columns.append(values)
        names = list(zip(*columns, strict=True))
        require(names == sorted(set(names)), "groups out of order")
        self.groups = dict(zip(names, self._contents(source, count), strict=True))
        self.spilled, self.partial, self.overflow = (source.varint(), source.varint()), set(), None
        if any(self.spilled):
            flags = source.counters(count)
            self.partial = {name for name, flag in zip(names, flags, strict=True) if flag}
            (self.overflow,) = self._contents(source, 1)
        require(source.at == len(source.data), "bytes left over")

    def _contents(self, source, count):
        lengths = source.counters(count)
        most = min(max(8 * self.width * self.depth // 16, 1), 2048)
        require(all(-1 <= length <= most for length in lengths), "a list is too long")
        quantity = sum(max(length, 0) for length in lengths)
        entries = zip(source.words(quantity), source.counters(quantity), strict=True)
        for length in lengths:
            if length == -1:
                payload = source.take(source.varint())
                shape = [self.width, self.depth]
                yield CountMin.read(plain.envelope(shape, payload, seed=self.seed))
                continue
            sketch = CountMin(self.width, self.depth, self.seed)
            for _ in range(length):
                sketch.add_fingerprint(*next(entries))
            yield sketch
