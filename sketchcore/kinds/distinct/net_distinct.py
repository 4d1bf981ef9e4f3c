"""A distinct count under deletes: probabilistic counting over a prime field (Wang's F-PCSA).

A key adds its weight times a hashed multiplier to one cell. So a cell is 0 when the counts of all
its keys are, and hardly ever otherwise, and the cells that are not 0 tell how many keys remain.

Method and bounds
-----------------

Each row has 32 levels of cells, each level half as likely as the one before. A cell that holds any
remaining key is occupied, or not 0, except with a chance of 2^-32.

The estimate is the likeliest number of keys, given how many cells of each level are occupied. The
bounds are the fewest and the most keys that could occupy that many cells in all. They take the
tails of that number from a Poisson count of equal variance. That is an approximation, which the
tests check by simulation from one key to a billion. With under about 30 keys, the bounds are within
a few keys of the estimate.

Format
------

docs/internals/format.md defines the terms used here. The code is 16. The parameters are `rows` and
`confidence`. With `high` and `low` the halves of a key's fingerprint f, and p = 2^32 - 5:

    level = the leading zeros of high, as 32 bits, but at most 31
    place = level * rows + ((low * rows) >> 32)
    x = (f xor (f >> 33)) * 0xFF51AFD7ED558CCD
    x = (x xor (x >> 33)) * 0xC4CEB9FE1A85EC53
    multiplier = (((x >> 32) * (p - 1)) >> 32) + 1
    cell[place] = (cell[place] + weight * multiplier) mod p, from 0 to p - 1

The payload is the total as a count; the number of occupied cells as a varint; a counter array that
has, for each of them in order of place, the number of empty cells since the one before; and their
values, each a `u32` from 1 to p - 1.
"""

from __future__ import annotations

import math
from functools import lru_cache
from statistics import NormalDist
from typing import Any, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import Estimate
from sketchcore.core.base import LinearSketch
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.keys import Batch
from sketchcore.core.spec import ConfidenceSpec, Promise
from sketchcore.core.weights import checked_total
from sketchcore.errors import SpecError
from sketchcore.kernels.arrays import MAX_COUNT, Int64s, UInt32s, UInt64s
from sketchcore.kernels.layout import LEVELS, LOW_HALF, PRIME, summed
from sketchcore.kinds.probability import least_integer

# --- The number of keys behind the occupied cells ---
#
# Each key falls in one cell: in one of `rows` at random, and at level l with chance 2^-(l+1).

MOST_KEYS = 2**64  # as many as there are fingerprints
# The standard error times the root of the rows: ln 2 by the count of cells, 0.65 by likelihood.
SPREAD = 0.7
_SHARES = 0.5 ** np.minimum(np.arange(1, LEVELS + 1), LEVELS - 1)  # the last takes all above it
_MOST_STEPS = 100  # a handful is usual


@lru_cache(maxsize=1024)
def likeliest_keys(rows: int, occupied: tuple[int, ...]) -> float:
    """The maximum likelihood estimate, from each level's count. Some cell is occupied."""
    counts = np.array(occupied, np.float64)
    empty_share = float((rows - counts) @ _SHARES)
    if not empty_share:
        return float(MOST_KEYS)
    # Newton's method for the keys in a row. The first guess is low, and no step overshoots.
    load = counts.sum() / (empty_share + counts @ _SHARES / 2)
    for _ in range(_MOST_STEPS):
        means = np.minimum(load * _SHARES, 500)
        ratios = means / np.expm1(means)
        slope = empty_share + counts @ (ratios * (ratios + means - 1)) / load
        load += (step := (counts @ ratios - load * empty_share) / slope)
        if abs(step) < 1e-7 * load:
            break
    return float(load * rows)


def _moments(rows: int, keys: int) -> tuple[float, float]:
    """The mean and the variance of the number of cells that so many keys occupy."""
    chances, count = _SHARES / rows, float(keys)
    mean = -rows * np.expm1(count * np.log1p(-chances)).sum()
    # This is the variance for a Poisson number of keys, less the part due to their number.
    taken = -np.expm1(-count * chances)
    variance = rows * (taken @ (1 - taken)) - count * (_SHARES @ (1 - taken)) ** 2
    return float(mean), max(float(variance), 1e-12)


def _tail(distance: float, variance: float) -> float:
    """The chance of a count so far from its mean, on one side.

    It is that of a Poisson count's longer tail, with a cell to spare. Collisions among few keys
    are such a count, and among many the tails are lighter.
    """
    if (distance := distance - 1) <= 0:
        return 1.0
    half_deviance = (variance + distance) * math.log1p(distance / variance) - distance
    return math.erfc(math.sqrt(max(half_deviance, 0))) / 2


@lru_cache(maxsize=4096)
def key_bounds(rows: int, occupied: int, risk: float) -> tuple[int, int]:
    """The fewest and most keys that would occupy so many cells. `risk` is for one side."""

    def is_enough(keys: int) -> bool:
        mean, variance = _moments(rows, keys)
        return _tail(occupied - mean, variance) > risk

    def is_too_many(keys: int) -> bool:
        mean, variance = _moments(rows, keys)
        by_markov = (keys - mean) / (keys - occupied)  # on the keys that share a cell
        return keys > MOST_KEYS or min(_tail(mean - occupied, variance), by_markov) <= risk

    lower = least_integer(is_enough, occupied)
    return lower, least_integer(is_too_many, lower + 1) - 1


# --- The spec and the sketch ---

_DEFAULT_ROWS, _FEWEST_ROWS, _MOST_ROWS = 1024, 16, 2**24
_VANISHED = f"a key's net count is a multiple of {PRIME:,}, and such keys are not counted"
_FULL = "nearly every cell is in use, so there is no upper bound; create it with more rows"


class NetDistinctSpec(ConfidenceSpec):
    """How many different keys remain after deletes: those whose net count is not zero."""

    stored: ClassVar = {"rows": int, "confidence": float}

    kind: Literal["net_distinct"] = "net_distinct"
    rows: int | None = Field(
        None,
        ge=_FEWEST_ROWS,
        le=_MOST_ROWS,
        description="Each takes 128 bytes. The standard error is 0.65 over their root.",
    )

    def _reach(self) -> float:
        """The error of the count's logarithm, times the root of the rows."""
        return -NormalDist().inv_cdf(min(self.chosen_delta(), 0.5) / 2) * SPREAD

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon", "delta"), ("rows",))
        rows = self.rows or _DEFAULT_ROWS
        if self.epsilon:
            rows = max(math.ceil((self._reach() / math.log1p(self.epsilon)) ** 2), _FEWEST_ROWS)
        if rows > _MOST_ROWS:
            raise SpecError(f"that epsilon needs {rows:,} rows, and the most is {_MOST_ROWS:,}")
        return {"rows": rows, "confidence": self.chosen_confidence()}

    def memory_bytes(self) -> int:
        assert self.rows
        return 4 * LEVELS * self.rows

    def promise(self) -> Promise:
        assert self.rows
        epsilon = math.expm1(self._reach() / math.sqrt(self.rows))
        text = f"the number of keys that remain is within {epsilon:.3g} of itself, plus one key"
        return Promise(epsilon, self.confidence if epsilon < 1 else None, text)

    def questions(self) -> tuple[str, ...]:
        return ("distinct", "total")


class NetDistinct(LinearSketch[NetDistinctSpec]):
    """`NetDistinct(epsilon=0.05, delta=0.01, seed=9001)`, or `NetDistinct(rows=1024)`.

    While few cells are occupied it lists their entries, and otherwise it has a table of all.
    """

    kind = "net_distinct"
    code = 16
    spec_type = NetDistinctSpec

    def _prepare(self) -> None:
        assert self.shape.rows
        self.rows = self.shape.rows
        self._size = LEVELS * self.rows
        self._most_listed = self._size // 16

    def _clear(self) -> None:
        self._sum = 0
        self._list(np.empty(0, np.uint64))

    def _list(self, entries: UInt64s) -> None:
        self._listed, self._occupied = entries, len(entries)
        self._table: UInt32s | None = None
        self._answer: Estimate | None = None

    def _entries(self) -> UInt64s:
        """The occupied cells in ascending order, each as its place above its 32-bit residue."""
        if self._table is None:
            return self._listed
        places = np.flatnonzero(self._table != 0)
        return places.astype(np.uint64) << 32 | self._table[places]

    def _take(self, entries: UInt64s) -> None:
        if self._table is None:
            if self._occupied + len(entries) <= self._most_listed:
                sums = summed(np.concatenate([self._listed, entries]))
                return self._list(sums[sums & LOW_HALF != 0])
            self._table = np.zeros(self._size, np.uint32)
            kernels.active.residues_add(self._table, self._listed)
            self._listed = np.empty(0, np.uint64)
        self._occupied += kernels.active.residues_add(self._table, entries)
        self._answer = None
        if self._occupied <= self._most_listed // 2:
            self._list(self._entries())

    def _state_bytes(self) -> int:
        return (self._listed if self._table is None else self._table).nbytes

    def _headroom(self) -> int:
        return MAX_COUNT - max(self._sum, 0)

    def _add(self, batch: Batch) -> None:
        total = checked_total(self._sum + batch.net_weight())
        entries = np.empty(len(batch), np.uint64)
        fingerprints = batch.fingerprints(self.seed)
        kernels.active.residue_entries(self.rows, fingerprints, batch.weights, entries)
        self._take(entries)
        self._sum = total

    def _merge(self, other: Self, weight: int) -> None:
        total = checked_total(self._sum + weight * other._sum)
        entries = other._entries()
        if weight != 1:
            entries = entries >> 32 << 32 | (entries & LOW_HALF) * (weight % PRIME) % PRIME
        self._take(entries)
        self._sum = total

    def _total(self) -> Estimate:
        return Estimate.exact(self._sum)

    def _magnitude(self) -> int:
        return max(abs(self._sum), min(self._occupied, 1))  # residues cannot overflow

    def _negative_weight(self) -> int:
        """Residues show no signs, so any key may be below zero, and this bounds their number.

        More keys than this would leave all higher levels empty with a chance under e^-32.
        """
        if not self._occupied:
            return 0
        highest = (self._entries().item(-1) >> 32) // self.rows
        return MAX_COUNT if highest == LEVELS - 1 else 64 << highest

    def _distinct(self) -> Estimate:
        if self._answer is None:
            self._answer = self._estimate()
        return self._answer

    def _estimate(self) -> Estimate:
        if not self._occupied:
            if self._sum:
                return Estimate(1, 1, 1, None, _VANISHED)
            return Estimate(0, 0, 0, self.shape.confidence)
        if self._table is None:
            levels = (self._listed >> 32).astype(np.int64) // self.rows
            counts = np.bincount(levels, minlength=LEVELS)
        else:
            counts = np.count_nonzero(self._table.reshape(LEVELS, -1), axis=1)
        lower, upper = key_bounds(self.rows, self._occupied, self.shape.chosen_delta() / 2)
        estimate = min(max(round(likeliest_keys(self.rows, tuple(counts.tolist()))), lower), upper)
        if upper >= MOST_KEYS:
            return Estimate(lower, lower, MAX_COUNT, None, _FULL)
        return Estimate(estimate, lower, upper, self.shape.confidence)

    def _write(self, out: Writer) -> None:
        entries = self._entries()
        out.count(self._sum)
        out.varint(len(entries))
        places: Int64s = (entries >> 32).astype(np.int64)
        out.counters(np.diff(places, prepend=-1) - 1)
        out.raw(entries.astype("<u4").tobytes())

    def _read(self, source: PayloadReader) -> None:
        total, count = source.count(), source.varint()
        require(count <= min(self._size, source.remaining // 4), "it lists too many cells")
        gaps = source.counters(count)
        require(((gaps >= 0) & (gaps < self._size)).all(), "its cells are out of order")
        places = (gaps + 1).cumsum() - 1
        require(places.max(initial=0) < self._size, "a cell is out of range")
        residues = np.frombuffer(source.raw(4 * count), "<u4")
        require(((residues > 0) & (residues < PRIME)).all(), "a cell is 0 or is not reduced")
        self._clear()
        self._take(places.astype(np.uint64) << 32 | residues)
        self._sum = total
