"""Sparse recovery with an invertible Bloom lookup table (Goodrich and Mitzenmacher).

Each cell sums its keys' weights, and their bytes and fingerprints times those weights. Where a key
is alone, dividing by the count gives it back, and taking it away may leave others alone in turn.

Method
------

The paper's k is our 8 rows, and its t is `capacity`. A key that is read from a cell is accepted if
it has the cell's fingerprint and belongs in that cell. A cell that holds several keys passes for
one with chance about 2^-64. The key is then peeled, or subtracted from every row.

Peeling sticks only at a set of keys of which none is alone in any row. The width below keeps the
sum of that chance over all sets under 1e-9, at small capacities too. Peeling stops after 64 rounds,
and gives no results if a key comes out twice, which only forged bytes cause.

Counts are kept exactly. The other sums are modulo two primes. Both exceed 2^63, so no count in
range is a multiple of either, and they differ, so no count that a cell can hold is a multiple of
both.

The chance of failing within capacity is under 1e-9 + `capacity`^2 / 2^65, where the second term is
for two keys with one fingerprint. The sketch cannot see one key's count leave the 64-bit range
while the total stays within it. Such a key is not listed, and `complete` is false until its count
returns.

Format
------

docs/internals/format.md defines the terms used here. The code is 8. The parameters are `capacity`
and `max_key_bytes`.

There are 8 rows, with row hashes 0 to 7, each of ceil(`capacity` / 3) + 24 cells. A key has
floor(`max_key_bytes` / 7) + 1 limbs: append the byte `01`, fill out with zeros, and read each seven
bytes as a little-endian number. To count a key, add its weight w to the total, and in each row add
to the cell at its bucket:

    Part of the cell  Add              Modulo
    count             w                none
    checksum          w * fingerprint  2^64 - 83
    each limb's sum   w * limb         2^64 - 59

A merge adds totals and cells in the same way, times its weight. A cell's count is at least -2^100
and under 2^100. A change that would take it or the total out of range is refused whole.

The payload is the total as a count, then one counter array of all the cells, row 0 first. A cell is
`low`, the checksum, the limbs' sums in order, and `high`. Its count is `high` * 2^63 + `low`, with
-2^62 <= `low` < 2^62. A sum modulo p is written as its value from -(p-1)/2 to (p-1)/2.

In a valid sketch every number is within these ranges, and each row's counts sum to the total
exactly. The sum of the checksums over a row is the same in every row, modulo its prime, and so is
that of each limb.
"""

from __future__ import annotations

from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import Estimate, Recovered, Recovery
from sketchcore.core.base import LinearSketch
from sketchcore.core.counters import row_sums
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.hashing import row_hashes
from sketchcore.core.keys import Batch, decode_key
from sketchcore.core.spec import Promise, Spec
from sketchcore.core.weights import checked_total
from sketchcore.errors import CountOverflowError
from sketchcore.kernels.arrays import MAX_COUNT, Floats, Int64s, UInt64s
from sketchcore.kernels.layout import (
    CHECKSUM,
    CHECKSUM_PRIME,
    FIRST_LIMB,
    HIGH,
    LIMB_BYTES,
    LIMB_PRIME,
    LOW,
    buckets_of,
)

DEPTH = 8
PEELING_FAILURE = 1e-9  # bounds the chance that some keys within capacity all hide one another
# Far wider than a key's count, so that huge counts may share a cell.
_CELL_LIMIT = 2**100
_PEELING_ROUNDS = 64  # keys within capacity take a handful
_OVERFLOW = "a cell's count would pass 2^100 in size; nothing was changed"


class SparseRecoverySpec(Spec):
    """Gives back the exact keys and counts that remain after deletes, if few enough remain."""

    stored: ClassVar = {"capacity": int, "max_key_bytes": int}

    kind: Literal["sparse_recovery"] = "sparse_recovery"
    capacity: int = Field(100, ge=1, le=10**7, description="How many keys may remain.")
    max_key_bytes: int = Field(64, ge=1, le=4096, description="A longer key is refused.")

    def dimensions(self) -> dict[str, Any]:
        return {"capacity": self.capacity, "max_key_bytes": self.max_key_bytes}

    def width(self) -> int:
        # The constant keeps small tables from putting two keys together in every row.
        return (self.capacity + 2) // 3 + 24

    def limbs(self) -> int:
        return self.max_key_bytes // LIMB_BYTES + 1

    def memory_bytes(self) -> int:
        return 8 * DEPTH * self.width() * (FIRST_LIMB + self.limbs())

    def promise(self) -> Promise:
        same_fingerprint = self.capacity**2 / 2**65
        text = f"up to {self.capacity:,} keys with a count other than zero come back exactly"
        return Promise(0.0, 1 - PEELING_FAILURE - same_fingerprint, text)

    def work_per_key(self) -> int:
        return DEPTH * (FIRST_LIMB + self.limbs())

    def questions(self) -> tuple[str, ...]:
        return ("recover", "total")


class SparseRecovery(LinearSketch[SparseRecoverySpec]):
    """`SparseRecovery(capacity=100, max_key_bytes=64, seed=9001)`."""

    kind = "sparse_recovery"
    code = 8
    spec_type = SparseRecoverySpec

    def _prepare(self) -> None:
        self.capacity, self.max_key_bytes = self.shape.capacity, self.shape.max_key_bytes
        self._width, self._limbs = self.shape.width(), self.shape.limbs()
        self._rows = row_hashes(self.seed, DEPTH)
        self._primes = np.array([CHECKSUM_PRIME] + [LIMB_PRIME] * self._limbs, np.uint64)

    def _clear(self) -> None:
        self._set(np.zeros((DEPTH * self._width, FIRST_LIMB + self._limbs), np.uint64), 0, 0)

    def _set(self, cells: UInt64s, total: int, bound: int) -> None:
        self._cells, self._sum = cells, total
        self._bound = bound  # on the size of every cell's count
        self._recovery: Recovery | None = None

    def _set_checked(self, cells: UInt64s, total: int) -> None:
        bound = _count_bound(cells)
        if bound > _CELL_LIMIT:
            raise CountOverflowError(_OVERFLOW)
        self._set(cells, total, bound)

    def _scatter(self, cells: UInt64s, batch: Batch, fingerprints: UInt64s) -> None:
        kernels.active.invertible_add(
            cells, self._limbs, self._rows, batch.data, batch.spans, fingerprints, batch.weights
        )

    def _add(self, batch: Batch) -> None:
        batch.require_keys_within(self.max_key_bytes, "max_key_bytes")
        total = checked_total(self._sum + batch.net_weight())
        bound = self._bound + batch.gross_weight()
        if bound < _CELL_LIMIT:
            self._scatter(self._cells, batch, batch.fingerprints(self.seed))
            self._set(self._cells, total, bound)
        else:
            cells = self._cells.copy()
            self._scatter(cells, batch, batch.fingerprints(self.seed))
            self._set_checked(cells, total)

    def _magnitude(self) -> int:
        return max(abs(self._sum), int(self._cells.any()))  # its cells count in 128 bits

    def _merge(self, other: Self, weight: int) -> None:
        total = checked_total(self._sum + weight * other._sum)
        # Beyond this the result is out of range for certain, and might wrap back into it.
        if abs(weight) * float(abs(_rough_counts(other._cells)).max()) > 4 * _CELL_LIMIT:
            raise CountOverflowError(_OVERFLOW)
        cells = self._cells.copy()
        kernels.active.invertible_merge(cells, self._limbs, other._cells, weight)
        self._set_checked(cells, total)

    def _total(self) -> Estimate:
        return Estimate.exact(self._sum)

    def _lone_keys(self, cells: UInt64s, places: Int64s) -> Batch:
        """The keys that are alone in a cell at one of `places`, once each, with their counts."""
        low, high = (cells[places, word].view(np.int64) for word in (LOW, HIGH))
        places = places[(low != 0) & (low >= -MAX_COUNT) & (high == low >> 63)]
        divided = cells[places]
        kernels.active.invertible_divide(divided, self._limbs)

        limbs = divided[:, FIRST_LIMB:].astype("<u8")[:, :, None].view(np.uint8)
        records = limbs[:, :, :LIMB_BYTES].reshape(len(places), LIMB_BYTES * self._limbs)
        lengths = records.shape[1] - 1 - np.argmax(records[:, ::-1] != 0, axis=1)
        alone = (records[np.arange(len(places)), lengths] == 1) & (lengths <= self.max_key_bytes)
        alone &= ~limbs[:, :, LIMB_BYTES].any(axis=1)

        batch = Batch.of_rows(records, lengths).with_weights(divided[:, LOW].view(np.int64))
        fingerprints = batch.fingerprints(self.seed)
        alone &= fingerprints % CHECKSUM_PRIME == divided[:, CHECKSUM]
        alone &= (self._places(fingerprints) == places).any(axis=0)
        _, firsts = np.unique(fingerprints[alone], return_index=True)
        return batch.select(np.flatnonzero(alone)[firsts])

    def _places(self, fingerprints: UInt64s) -> Int64s:
        """Each key's cell in each row."""
        buckets = np.array([buckets_of(row, fingerprints, self._width) for row in self._rows])
        return buckets + self._width * np.arange(DEPTH)[:, None]

    def _peel(self) -> Recovery:
        rest = self._cells.copy()
        changed = np.ones(len(rest), bool)
        counts: dict[bytes, int] = {}
        for _ in range(_PEELING_ROUNDS):
            batch = self._lone_keys(rest, np.flatnonzero(changed))
            if not len(batch):
                break
            expected = len(counts) + len(batch)
            counts.update(zip(batch.key_list(), batch.weight_array().tolist(), strict=True))
            # In a table that a stream made, each key comes out once and empties a cell for good.
            if len(counts) < expected or len(counts) > len(rest):
                return Recovery(False, ())
            fingerprints = batch.fingerprints(self.seed)
            self._scatter(rest, batch.negated(), fingerprints)
            changed[:] = False
            changed[self._places(fingerprints)] = True
        ordered = sorted(counts.items(), key=lambda row: (-abs(row[1]), row[0]))
        results = tuple(Recovered(decode_key(key), count) for key, count in ordered)
        return Recovery(len(results) <= self.capacity and not rest.any(), results)

    def _recover(self) -> Recovery:
        if self._recovery is None:
            self._recovery = self._peel()
        return self._recovery

    def _write(self, out: Writer) -> None:
        # Every number is centred on zero, so that small negative ones are short too.
        low, high, sums = self._cells[:, LOW], self._cells[:, HIGH], self._cells[:, CHECKSUM:]
        remainder = (low << 1).view(np.int64) >> 1
        quotient = (high << 1 | low >> 63).view(np.int64) + (remainder < 0)
        centred = np.where(sums > self._primes // 2, sums - self._primes, sums).view(np.int64)
        out.count(self._sum)
        out.counters(np.column_stack([remainder, centred, quotient]))

    def _read(self, source: PayloadReader) -> None:
        total = source.count()
        numbers = source.counters(DEPTH * self._width, FIRST_LIMB + self._limbs)
        remainder, centred, quotient = numbers[:, 0], numbers[:, 1:-1], numbers[:, -1]
        require((remainder << 1 >> 1 == remainder).all(), "a count is not in its one encoding")
        require((abs(centred).view(np.uint64) <= self._primes // 2).all(), "a sum is not reduced")

        cells = np.empty(numbers.shape, np.uint64)
        upper_bits = quotient - (remainder < 0)
        cells[:, LOW] = (remainder & MAX_COUNT | upper_bits << 63).view(np.uint64)
        cells[:, HIGH] = (upper_bits >> 1).view(np.uint64)
        cells[:, CHECKSUM:] = centred.view(np.uint64) + (centred < 0) * self._primes
        bound = _count_bound(cells)
        require(bound <= _CELL_LIMIT, "a cell's count is out of range")

        sums = row_sums(numbers.reshape(DEPTH, self._width, -1))
        require(set(sums[:, 0] + (sums[:, -1] << 63)) == {total}, "a row does not sum to the total")
        residues = sums[:, 1:-1] % self._primes.astype(object)
        require((residues == residues[0]).all(), "the rows disagree on the sum of the keys")
        self._set(cells, total, bound)


def _count_bound(cells: UInt64s) -> int:
    """The least multiple b of 2^64 with -b <= count < b in every cell."""
    high = cells[:, HIGH].view(np.int64)
    return max(int(high.max()) + 1, -int(high.min())) << 64


def _rough_counts(cells: UInt64s) -> Floats:
    low, high = cells[:, LOW].view(np.int64), cells[:, HIGH].view(np.int64)
    counts: Floats = (high + (low < 0)) * 2.0**64 + low
    return counts
