"""The listed keys of a counter summary, as docs/kinds/counter-summaries.md encodes them.

At a given size, bytes saved on each key are accuracy gained. So a key leaves out what it shares
with the key before it, and a newcomer, as most listed keys are, leaves out its numbers.
"""

import numpy as np

from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.kernels.arrays import Int64s

# This limit also bounds how much larger than its encoding a key can be.
_MOST_SHARED = 127
_NEWCOMER = 128


def _shared_lengths(keys: list[bytes]) -> Int64s:
    """How many leading bytes each key shares with the one before it."""
    lengths = np.minimum(np.fromiter(map(len, keys), np.int64, len(keys)), _MOST_SHARED)
    width = int(lengths.max(initial=0)) + 1
    rows = np.array(keys, f"S{width}").view(np.uint8).reshape(len(keys), width)
    ends = rows[1:] != rows[:-1]
    ends[np.arange(len(ends)), np.minimum(lengths[1:], lengths[:-1])] = True
    shared = np.zeros(len(keys), np.int64)
    shared[1:] = ends.argmax(axis=1)
    return shared


def write_listed(out: Writer, floor: int, keys: list[bytes], seen: Int64s, errors: Int64s) -> None:
    order = sorted(range(len(keys)), key=keys.__getitem__)
    keys, seen, errors = [keys[at] for at in order], seen[order], errors[order]
    shared = _shared_lengths(keys)
    newcomers = (seen == 1) & (errors == floor)
    endings = [key[start:] for key, start in zip(keys, shared.tolist(), strict=True)]
    out.varint(len(keys))
    out.raw((shared + _NEWCOMER * newcomers).astype(np.uint8).tobytes())
    out.counters(np.fromiter(map(len, endings), np.int64, len(keys)))
    out.raw(b"".join(endings))
    out.counters(seen[~newcomers])
    out.counters(errors[~newcomers])


def read_listed(
    source: PayloadReader, floor: int, capacity: int
) -> tuple[list[bytes], Int64s, Int64s]:
    """The keys, the weight seen of each since it entered, and their errors."""
    count = source.varint()
    require(count <= capacity, "it lists too many keys")
    tags = np.frombuffer(source.raw(count), np.uint8)
    keys = _read_keys(source, (tags & _MOST_SHARED).astype(np.int64))
    seen, errors = np.ones(count, np.int64), np.full(count, floor, np.int64)
    others = np.flatnonzero(tags < _NEWCOMER)
    seen[others] = source.counters(len(others))
    errors[others] = source.counters(len(others))
    require(((seen != 1) | (errors != floor))[others].all(), "a newcomer is not marked as one")
    return keys, seen, errors


def _read_keys(source: PayloadReader, shared: Int64s) -> list[bytes]:
    lengths = source.counters(len(shared)).tolist()
    require(min(lengths, default=0) >= 0, "a key has a negative length")
    endings = bytes(source.raw(sum(lengths)))
    keys, key, at = [], b"", 0
    for start, length in zip(shared.tolist(), lengths, strict=True):
        key = key[:start] + endings[at : at + length]
        keys.append(key)
        at += length
    require(all(map(bytes.__lt__, keys, keys[1:])), "its keys are repeated or out of order")
    require(np.array_equal(shared, _shared_lengths(keys)), "a key's shared length is wrong")
    return keys
