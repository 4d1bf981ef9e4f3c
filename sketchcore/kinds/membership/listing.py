"""The increment of a growing filter, which lists its keys' fingerprints.

Merged layers add up their rates, so a filter that took a buffer's layers every second would soon
say yes to everything. Listed keys are inserted instead, as if they had been sent one by one.
"""

from __future__ import annotations

import numpy as np

from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.kernels.arrays import UInt64s
from sketchcore.kinds.membership.growing import Layers
from sketchcore.kinds.membership.layer import Flags

MOST_LISTED = 2**22  # 32 MiB, which a server takes in one request at its default limits


class ListingLayers(Layers):
    """Only the keys that find no room in the list go to the layers."""

    __slots__ = ()

    def most_growth(self, keys: int) -> int:
        spills = len(self.listed) + keys > MOST_LISTED
        return self.listed.itemsize * keys + (super().most_growth(keys) if spills else 0)

    def holds(self, keys: UInt64s) -> Flags:
        return super().holds(keys) | self._lists(keys)

    def _lists(self, keys: UInt64s) -> Flags:
        if not len(self.listed):
            return np.zeros(len(keys), np.bool_)
        found: Flags = self.listed.take(self.listed.searchsorted(keys), mode="clip") == keys
        return found

    def add(self, keys: UInt64s) -> None:
        keys = np.sort(keys)
        is_fresh = ~self._lists(keys)
        is_fresh[1:] &= keys[1:] != keys[:-1]
        fresh, room = keys[is_fresh], MOST_LISTED - len(self.listed)
        if len(fresh) > room:
            super().add_new(fresh[room:])
        if len(fresh := fresh[:room]):
            # A stable sort joins two sorted runs in one pass.
            self.listed = np.sort(np.concatenate([self.listed, fresh]), kind="stable")
            self.grown_bytes += fresh.nbytes

    def add_new(self, keys: UInt64s) -> Flags:
        new, _ = self.try_new(keys)
        self.add(keys)
        return new

    def try_new(self, keys: UInt64s) -> tuple[Flags, float]:
        is_first = np.zeros(len(keys), np.bool_)
        is_first[np.unique(keys, return_index=True)[1]] = True
        return is_first & ~self.holds(keys), self.rate()

    def write(self, out: Writer) -> None:
        super().write(out)
        out.varint(len(self.listed))
        out.raw(self.listed.astype("<u8").tobytes())

    def read(self, source: PayloadReader) -> None:
        super().read(source)
        count = source.varint()
        require(count <= MOST_LISTED, "it lists too many keys")
        self.listed = listed = np.frombuffer(source.raw(8 * count), "<u8").astype(np.uint64)
        require((listed[1:] > listed[:-1]).all(), "its keys are repeated or out of order")
        self.grown_bytes += listed.nbytes
