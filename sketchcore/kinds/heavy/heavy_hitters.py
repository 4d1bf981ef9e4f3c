"""Heavy hitters by combinatorial group testing (Cormode and Muthukrishnan).

A bucket of the bit table has a counter for each bit of a key. Where one key outweighs the rest of
its bucket, the heavier side of every bit spells it out. A second, wider table gives the counts.

Method
------

The paper is "What's Hot and What's Not", and its k is 1 / `phi` - 1. By Markov's inequality, a row
of the bit table fails a heavy key with chance at most (1 / `phi` - 1) / `width`. A spelled key
counts only if it hashes to its bucket and to 20 check bits. Keys whose bounds exclude zero are
listed and subtracted, and the buckets are read again, up to 16 times.

Counts come from the count table. What other keys add to a key's counter is distributed like the
row's other counters, taking fingerprints as random. So each row subtracts its middle counter for an
estimate, and its m-th highest and lowest for bounds, and the answer is the median over rows. m is
the largest rank at which the binomial tail lets a bound fail with chance `delta` / 2 shared among
all the possible heavy keys, and `epsilon` is 1 / m. The other half of `delta` is for the bit table.

A key can be negative while every counter is positive, so the sketch never assumes that counts are
not negative. A rare key's `lower`, and even its `estimate`, can therefore be below zero; if you
know that counts cannot be, read that as zero. The promise is in terms of L, the sum of the
magnitudes of the keys' net counts. L itself cannot be read from the counters, so the threshold for
`top` and `guaranteed` is `phi` times the largest sum of magnitudes in a row of the count table.
That is the total while no counter is negative, and never more than L. If change is spread thinly,
no key passes it: ask for `top(k)`.

Format
------

docs/internals/format.md defines the terms used here. The code is 7. The parameters are `phi`,
`max_key_bytes`, `width`, `depth`, `count_width` and `confidence`. The widths are 1 to 2^32-1,
`depth` is 1 to 255, and `confidence` is above 0 and at most 1 - 1e-15.

A key's record is the `u32` `1 + 2 * length + 4096 * (fingerprint >> 44)`, then the key's bytes. Bit
j of a record is bit j mod 8 of byte j div 8, where bit 0 is the least significant.

A bucket of the bit table has 8 * (4 + `max_key_bytes`) counters. To count a key, add its weight to
the total and, for each row r from 0 to `depth` - 1:

- in the bit table, in the bucket that row hash r gives for `width`, to counter j for each set bit j
  of the record;
- in the count table, to the counter that row hash `depth` + r gives for `count_width`.

The payload is the total as a count, then one counter array: the bit table, row by row and bucket by
bucket, and then the count table, row by row. In a valid sketch, with exact sums:

- each row of the count table sums to the total, and so does counter 0 over each row of the bit
  table;
- for each j, the sum of counter j over a row is the same in every row;
- counters b + 1 to 11 of every bucket are zero, where `max_key_bytes` has b binary digits.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import Estimate, Estimates, Listing, Ranked, Top, rank
from sketchcore.core.base import LinearSketch
from sketchcore.core.counters import Counters, row_sums
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.hashing import row_hashes
from sketchcore.core.keys import Batch, encode_key
from sketchcore.core.spec import ConfidenceSpec, Depth, Promise, Size
from sketchcore.core.weights import exact_sum
from sketchcore.kernels.arrays import MAX_COUNT, Int64s, UInt64s
from sketchcore.kernels.layout import HEADER_BYTES, buckets_of, headers_of
from sketchcore.kinds.probability import allowed_row_failure

# --- Bounds on a count, read from the table's other counters ---
#
# A key's bucket is random, so what other keys add to it is like any other counter of the row: it is
# among the `rank` highest with chance rank / width, and so for the lowest. That needs nothing of
# the stream, so it holds for negative counts too, whether or not a counter shows them.


def _difference(left: Int64s, right: Int64s) -> Int64s:
    """left - right, held within the range of a count."""
    floor, ceiling = np.maximum(right, 0) - MAX_COUNT, np.minimum(right, 0) + MAX_COUNT
    difference: Int64s = np.clip(left, floor, ceiling) - right
    return difference


def _median_of_rows(values: Int64s) -> Int64s:
    median: Int64s = np.sort(values, axis=0)[(len(values) - 1) // 2].copy()
    return median


class RowNoise:
    """Each row's middle counter, and its `rank`-th highest and lowest. Rank 0 assumes no noise."""

    def __init__(self, table: Int64s, rank: int) -> None:
        if rank:
            levels = np.sort(table, axis=1)[:, [(table.shape[1] - 1) // 2, -rank, rank - 1]]
        else:
            levels = np.zeros((len(table), 3), np.int64)
        self._middle, self._high, self._low = np.hsplit(levels, 3)

    def bounds(self, counters: Int64s) -> tuple[Int64s, Int64s, Int64s]:
        """Estimate, lower and upper, from a column of counters for each key."""
        estimate, lower, upper = (
            _median_of_rows(_difference(counters, level))
            for level in (self._middle, self._high, self._low)
        )
        return estimate, lower, upper

    def largest_magnitude(self, table: Int64s) -> int:
        """The bound for a key that had the most extreme counter in every row."""
        extremes = np.column_stack([table.min(axis=1), table.max(axis=1)])
        _, lower, upper = self.bounds(np.maximum(extremes, -MAX_COUNT))
        return max(0, -int(lower[0]), int(upper[1]))


# --- The spec and the sketch ---

_LENGTH_BITS = 11
_PEELING_ROUNDS = 16
_ADVICE = "create the sketch with a smaller phi, and leave its dimensions to follow from that"
_NO_BOUNDS = "count_width is too small to bound a count; raise it, or give epsilon instead"
_NO_PROMISE = "this shape is too small to promise every key above phi; give no dimensions"


class HeavyHittersSpec(ConfidenceSpec):
    """Names the keys above a share phi of the total, after any deletes, or that changed most."""

    stored: ClassVar = {
        "phi": float,
        "max_key_bytes": int,
        "width": int,
        "depth": int,
        "count_width": int,
        "confidence": float,
    }

    kind: Literal["heavy_hitters"] = "heavy_hitters"
    phi: float = Field(0.03, ge=1e-6, lt=1, description="Keys above this fraction are named.")
    max_key_bytes: int = Field(32, ge=1, le=1024, description="A longer key is refused.")
    width: Size | None = Field(None, description="Buckets in a row of the table that names keys.")
    depth: Depth | None = Field(None, description="Rows in each of the two tables.")
    count_width: Size | None = Field(None, description="Counters in a row of the table of counts.")

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon", "delta"), ("width", "depth", "count_width"))
        depths = [self.depth] if self.depth else range(1, 64, 2)
        _, depth, width, count_width = min(self._shape_at(depth) for depth in depths)
        return {
            "phi": self.phi,
            "max_key_bytes": self.max_key_bytes,
            "width": width,
            "depth": depth,
            "count_width": count_width,
            "confidence": self.chosen_confidence(),
        }

    def _shape_at(self, depth: int) -> tuple[int, int, int, int]:
        """The number of counters, the depth, width and count_width that keep the accuracy."""
        row_failure = self._failure_per_key() ** (1 / depth)
        width = self.width or math.ceil((1 / self.phi - 1) / row_failure)
        noise_rank = math.ceil(1 / min(self.epsilon or self.phi / 5, self.phi))
        count_width = self.count_width or math.ceil(noise_rank / self._noise_share(depth)) + 1
        return depth * (width * self.bucket_size() + count_width), depth, width, count_width

    def _most_heavy_keys(self) -> int:
        return max(1, math.ceil(1 / self.phi) - 1)

    def _failure_per_key(self) -> float:
        # A heavy key is missed if no row spells it, or its bound falls short: half of delta each.
        return self.chosen_delta() / (2 * self._most_heavy_keys())

    def _noise_share(self, depth: int) -> float:
        return allowed_row_failure(depth, self._failure_per_key())

    def noise_rank(self) -> int:
        """How far from either end of a sorted row the bounds are read; 0 if there are none."""
        assert self.depth and self.count_width
        allowed = int(self.count_width * self._noise_share(self.depth))
        return min(allowed, (self.count_width - 1) // 2)

    def bucket_size(self) -> int:
        return 8 * (HEADER_BYTES + self.max_key_bytes)

    def memory_bytes(self) -> int:
        assert self.width and self.depth and self.count_width
        return 8 * self.depth * (self.width * self.bucket_size() + self.count_width)

    def promise(self) -> Promise:
        assert self.width and self.depth and self.confidence
        epsilon = 1 / max(self.noise_rank(), 1)
        # Markov's inequality: the chance that the rest of a bucket outweighs a heavy key.
        outweighed = min(1, (1 / self.phi - 1) / self.width)
        unnamed = self._most_heavy_keys() * outweighed**self.depth
        confidence = min(self.confidence, 1 - unnamed - self.chosen_delta() / 2)
        text = (
            f"every key above {self.phi:.3g} of the total is named, "
            f"and its count is within {epsilon:.3g} of the total"
        )
        promises = confidence > 0 and epsilon <= self.phi
        return Promise(epsilon, confidence if promises else None, text)

    def work_per_key(self) -> int:
        return (self.depth or 1) * (self.bucket_size() + 1)

    def questions(self) -> tuple[str, ...]:
        return ("top", "query", "total")


class _NamedKeys(NamedTuple):
    keys: list[bytes]
    counts: Estimates
    unlisted: int  # bounds the magnitude of every other key
    volume: int  # at most the sum of all magnitudes; the total if no counter is negative


class HeavyHitters(LinearSketch[HeavyHittersSpec]):
    """`HeavyHitters(phi=0.03, max_key_bytes=32, epsilon=0.006, delta=0.01, seed=9001)`."""

    kind = "heavy_hitters"
    code = 7
    spec_type = HeavyHittersSpec

    def _prepare(self) -> None:
        shape = self.shape
        assert shape.width and shape.depth and shape.count_width
        self.phi, self.max_key_bytes = shape.phi, shape.max_key_bytes
        self.width, self.depth, self.count_width = shape.width, shape.depth, shape.count_width
        self._bit_rows, self._count_rows = np.split(row_hashes(self.seed, 2 * self.depth), 2)
        self._noise_rank = shape.noise_rank()
        self._top_confidence = shape.promise().confidence

    def _clear(self) -> None:
        # One array holds both tables, so that an overflow in either refuses the whole change.
        self._counters = Counters.zeros(self.shape.memory_bytes() // 8)
        self._forget_answers()

    def _forget_answers(self) -> None:
        self._noise: RowNoise | None = None
        self._named: _NamedKeys | None = None

    def _tables(self, cells: Int64s) -> tuple[Int64s, Int64s]:
        split = len(cells) - self.depth * self.count_width
        bits, counts = cells[:split], cells[split:]
        return bits.reshape(self.depth, self.width, -1), counts.reshape(self.depth, -1)

    def _scatter(
        self, cells: Int64s, batch: Batch, fingerprints: UInt64s, weights: Int64s | None
    ) -> None:
        bits, counts = self._tables(cells)
        kernels.active.bits_add(
            bits, self.max_key_bytes, self._bit_rows, batch.data, batch.spans, fingerprints, weights
        )
        kernels.active.table_add(counts, self._count_rows, fingerprints, weights)

    def _add(self, batch: Batch) -> None:
        batch.require_keys_within(self.max_key_bytes, "max_key_bytes")
        fingerprints = batch.fingerprints(self.seed)
        self._counters.add(
            batch, lambda cells, weights: self._scatter(cells, batch, fingerprints, weights)
        )
        self._forget_answers()

    def _magnitude(self) -> int:
        return self._counters.magnitude()

    def _merge(self, other: Self, weight: int) -> None:
        self._counters.merge(other._counters, weight)
        self._forget_answers()

    def _measured_noise(self) -> RowNoise:
        if self._noise is None:
            self._noise = RowNoise(self._tables(self._counters.cells)[1], self._noise_rank)
        return self._noise

    def _query(self, batch: Batch) -> Estimates:
        fingerprints = batch.fingerprints(self.seed)
        _, counts = self._tables(self._counters.cells)
        counters = np.empty((self.depth, len(batch)), np.int64)
        for row, row_hash, out in zip(counts, self._count_rows, counters, strict=True):
            kernels.active.table_least(row[None], row_hash[None], fingerprints, out)
        bounds = self._measured_noise().bounds(counters)
        if not self._noise_rank:
            return Estimates(*bounds, None, _NO_BOUNDS)
        return Estimates(*bounds, self.shape.confidence)

    def _spelled(self, row: Int64s, row_hash: UInt64s) -> list[bytes]:
        """The keys that a row's buckets spell out, if their hashes confirm header and bucket."""
        buckets = np.flatnonzero(row[:, 0])
        ones = row[buckets].astype(np.float64)  # the side of the zeros may not fit 64 bits
        records = np.packbits(abs(ones) > abs(ones[:, :1] - ones), axis=1, bitorder="little")
        headers = records[:, :HEADER_BYTES].copy().view("<u4")[:, 0]
        lengths = np.minimum(headers >> 1 & 2**_LENGTH_BITS - 1, self.max_key_bytes)
        batch = Batch.of_rows(records[:, HEADER_BYTES:], lengths)
        fingerprints = batch.fingerprints(self.seed)
        real = headers_of(batch.spans, fingerprints) == headers
        real &= buckets_of(row_hash, fingerprints, self.width) == buckets
        return batch.select(real).key_list()

    def _name_keys(self) -> _NamedKeys:
        """Read the keys that stand out, take them away, and read those that they were hiding."""
        rest = self._counters.cells.copy()
        bits, counts = self._tables(rest)
        volume = max(exact_sum(abs(row)) for row in counts)
        seen: set[bytes] = set()
        keys: list[bytes] = []
        for _ in range(_PEELING_ROUNDS):
            new = set().union(*map(self._spelled, bits, self._bit_rows)) - seen
            if not new:
                break
            seen |= new
            batch = Batch.of(sorted(new))
            found = self._query(batch)
            not_zero = (found.lower > 0) | (found.upper < 0)
            batch = batch.select(not_zero)
            self._scatter(rest, batch, batch.fingerprints(self.seed), -found.estimate[not_zero])
            keys += batch.key_list()
        unlisted = self._measured_noise().largest_magnitude(counts)
        return _NamedKeys(keys, self._query(Batch.of(keys)), unlisted, volume)

    def _listing(self) -> Listing:
        if self._named is None:
            self._named = self._name_keys()
        return Listing(self._named.keys, self._named.unlisted, self._top_confidence)

    def _top(self, k: int | None, phi: float | None) -> Top:
        if self._named is None:
            self._named = self._name_keys()
        keys, counts, unlisted, volume = self._named
        if k is None and phi is None:
            phi = self.phi
        warning = None
        if self._top_confidence is None:
            warning = _NO_PROMISE
        elif phi is not None and phi < self.phi:
            warning = f"only keys above phi = {self.phi} are promised; {_ADVICE}"

        # No listed key's bounds straddle zero, so ranking by magnitude only mirrors them.
        near, far = np.sort([abs(counts.lower), abs(counts.upper)], axis=0)
        magnitudes = Estimates(abs(counts.estimate), near, far, self._top_confidence, warning)
        top = rank(keys, magnitudes, total=volume, unlisted=unlisted, k=k, phi=phi, advice=_ADVICE)
        if k and len(top) < k and not top.complete and top.warning is None:
            top = replace(top, warning=f"no other key stands out enough to be named; {_ADVICE}")
        negative = {keys[index] for index in np.flatnonzero(counts.upper < 0)}
        rows = (_mirrored(row) if encode_key(row.item) in negative else row for row in top)
        return replace(top, results=tuple(rows), total=self._counters.total)

    def _total(self) -> Estimate:
        return Estimate.exact(self._counters.total)

    def _write(self, out: Writer) -> None:
        out.count(self._counters.total)
        out.counters(self._counters.cells)

    def _read(self, source: PayloadReader) -> None:
        total = source.count()
        cells = source.counters(self.shape.memory_bytes() // 8)
        bits, counts = self._tables(cells)
        sums = row_sums(bits)
        require({*sums[:, 0], *row_sums(counts)} == {total}, "a row does not sum to the total")
        require((sums == sums[0]).all(), "the rows disagree on the sum for a bit")
        unused = bits[:, :, 1 + self.max_key_bytes.bit_length() : 1 + _LENGTH_BITS]
        require(not unused.any(), "it counts a key longer than max_key_bytes")
        self._counters = Counters(cells, total)
        self._forget_answers()


def _mirrored(row: Ranked) -> Ranked:
    return row._replace(estimate=-row.estimate, lower=-row.upper, upper=-row.lower)
