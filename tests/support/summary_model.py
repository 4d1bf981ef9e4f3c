"""Counter summaries as the docstring of kinds/heavy/summary.py defines them, without its code."""

from itertools import groupby


def varint(value):
    return bytes([value]) if value < 128 else bytes([value & 127 | 128]) + varint(value >> 7)


def counter_array(values):
    parts = []
    for zeros, run in groupby(values, lambda value: value == 0):
        if zeros:
            parts.append(b"\0" + varint(len(list(run)) - 1))
        else:
            parts += [varint(2 * value if value > 0 else -2 * value - 1) for value in run]
    return b"".join(parts)


def payload(total, floor, rows):
    """`rows` are (key, seen, error), written in the order given."""
    tags, endings, others, before = [], [], [], b""
    for key, seen, error in rows:
        shared = sum(before[:n] == key[:n] for n in range(1, min(127, len(key)) + 1))
        newcomer = (seen, error) == (1, floor)
        tags.append(shared + 128 * newcomer)
        endings.append(key[shared:])
        others += [] if newcomer else [(seen, error)]
        before = key
    return b"".join(
        [
            total.to_bytes(8, "little", signed=True) + varint(floor) + varint(len(rows)),
            bytes(tags) + counter_array(map(len, endings)) + b"".join(endings),
            counter_array(seen for seen, _ in others),
            counter_array(error for _, error in others),
        ]
    )


class Model:
    def __init__(self, kind, capacity=1):
        self.kind, self.capacity = kind, capacity
        self.total, self.floor, self.listed = 0, 0, {}

    def set_floor(self, floor):
        self.floor = floor
        self.listed = {key: pair for key, pair in self.listed.items() if sum(pair) > floor}

    def insert(self, keys, weights):
        for key, weight in zip(keys, weights, strict=True):
            self.total += weight
            full = key not in self.listed and len(self.listed) == self.capacity
            if full and self.kind == "space_saving":
                self.set_floor(min(map(sum, self.listed.values())))
            seen, error = self.listed.get(key, (0, self.floor))
            self.listed[key] = seen + weight, error
            if len(self.listed) > self.capacity:
                self.set_floor(min(map(sum, self.listed.values())))

    def merge(self, other):
        self.total += other.total
        for key in self.listed | other.listed:
            ours, theirs = (side.listed.get(key, (0, side.floor)) for side in (self, other))
            self.listed[key] = ours[0] + theirs[0], ours[1] + theirs[1]
        counters = sorted(map(sum, self.listed.values()), reverse=True)
        self.set_floor((counters[self.capacity :] or [self.floor + other.floor])[0])

    def payload(self):
        rows = sorted((key, *pair) for key, pair in self.listed.items())
        return payload(self.total, self.floor, rows)
