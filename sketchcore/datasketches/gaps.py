"""The entries of a compressed Theta sketch: gaps of one width, most significant bit first."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from sketchcore.core.format import require
from sketchcore.kernels.arrays import UInt64s

_AT_ONCE = 8192  # a multiple of 8, so that each piece starts on a byte


@dataclass(frozen=True)
class PackedGaps:
    data: memoryview
    count: int
    bits: int

    def __len__(self) -> int:
        return self.count

    def entries(self, limit: int, most: int) -> UInt64s:
        """The first `most` entries. All are checked, but a bit can stand for one, so in pieces."""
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
