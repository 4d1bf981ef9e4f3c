"""Count Sketch (Charikar, Chen and Farach-Colton): the median of a key's signed counters.

Other keys cancel on average, so each row is unbiased, with a variance of at most F2 / width,
whatever the counts' signs. That is the promise. An answer's bounds are read from the counters.

Bounds
------

`query` reads its bounds from the table. What other keys add to a key's counter is like any other
counter, with a random sign. At depth 5 and confidence 0.99, the bounds are the estimate plus and
minus the magnitude that 16.6% of the counters pass, rounded up by at most a sixteenth. One counter
a row is set aside for the key itself, so this holds in a narrow table too. While fewer counters
than that are in use, the bounds equal the estimate.

`top` picks the largest estimates, and with them the largest errors, so its bounds are wider. They
run from the key's least row to its greatest, plus a margin on each side. The margin is the
magnitude at which the bounds hold for a billion keys at once, or the promised `epsilon` * √F2 if
that is less. In that case, usual under depth 5 or in a narrow table, `confidence` is for each key
by itself and does not allow for the choice.

The first `query` after a merge, or after a batch of half of `width` keys or more, scans the table.
After smaller writes it seldom does.

Format
------

docs/internals/format.md defines the terms used here. The code is 2. The parameters are `width`,
`depth`, `confidence`, and optionally `track`. signed_table.py, in the folder above, specifies the
table and its payload.

A key's estimate is the median of its counters times their signs. With an even `depth` it is the
mean of the middle two, rounded towards zero.

With `track`, a key list and its scores follow, and they change as count_min.py describes. A score
is the magnitude of the estimate, and there is no ceiling. Spares are kept too. They have no watch
and no peak, so their parts end with the longer list.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any, ClassVar, Literal, Self

import numpy as np

from sketchcore import kernels
from sketchcore.core.answers import Estimates, Listing, Ranked, Top, rank
from sketchcore.core.format import PayloadReader, Writer
from sketchcore.core.keys import Batch, decode_key
from sketchcore.core.spec import Promise
from sketchcore.kernels.arrays import MAX_COUNT, Int64s, UInt64s
from sketchcore.kinds.frequency.tracking import (
    BYTES_PER_SLOT,
    KeyTracker,
    Spares,
    Track,
    changed_keys,
    estimates_of,
)
from sketchcore.kinds.probability import allowed_row_failure, smallest_shape
from sketchcore.kinds.signed_table import (
    PRODUCT_VARIANCE,
    SCALE_SHARE,
    TOO_NARROW,
    NoiseLevels,
    SignedSpec,
    SignedTable,
)

# --- How many counters may be above the level that bounds an error ---
#
# In each row, a key's error is a random counter of the table without that key, with a random sign.
# If a share s of those counters has a magnitude above some level, a row is too high by more than
# that with chance s / 2, and as often too low. The key changes one counter a row, so we allow for
# `depth` more above the level than we see. That leaves nothing estimated, in a table of any size.

# `top` picks the largest estimates, and so the largest errors. Its bounds must hold for all the
# keys that it chose among, whose number the sketch does not know.
KEYS_AT_ONCE = 10**9


def _counters_above(width: int, depth: int, row_failure: float) -> int:
    return math.floor(2 * row_failure * width * depth) - depth


def rank_for_median(width: int, depth: int, delta: float) -> int:
    """The rank that bounds the median of one key's rows. It is negative in a tiny table."""
    half, risk = (depth + 1) // 2, delta / 2
    # Rows differ in their shares. An even spread is the worst while the mean number that fail is
    # at least 1 under `half` (Hoeffding, 1956). Markov's inequality holds for any spread.
    binomial = min(allowed_row_failure(depth, risk), (half - 1) / depth)
    return _counters_above(width, depth, max(binomial, risk * half / depth))


def rank_for_extremes(width: int, depth: int, delta: float) -> int:
    """The rank that bounds every key at once, by its least and its greatest row.

    Those bounds miss only if all of a key's rows do.
    """
    return _counters_above(width, depth, min((delta / 2 / KEYS_AT_ONCE) ** (1 / depth), 0.5))


# --- The spec and the sketch ---

_COUNT_VARIANCE = 1
_WORST_F2_ERROR = 0.5
_ADVICE = "count_sketch cannot rule that out, but heavy_hitters can"


class CountSketchSpec(SignedSpec):
    """Each key's net count, negative too, within epsilon times the root of F2."""

    stored: ClassVar = {"width": int, "depth": int, "confidence": float, "track": int}

    kind: Literal["count_sketch"] = "count_sketch"
    track: Track | None = None

    def shape_for(self, epsilon: float | None, delta: float) -> tuple[int, int]:
        width, depth = smallest_shape(_COUNT_VARIANCE, epsilon or 0.02, (1 - SCALE_SHARE) * delta)
        # A large epsilon alone would leave too few counters to bound F2, and so any count.
        row_failure = allowed_row_failure(depth, SCALE_SHARE * delta)
        return max(width, math.ceil(PRODUCT_VARIANCE / (_WORST_F2_ERROR**2 * row_failure))), depth

    def dimensions(self) -> dict[str, Any]:
        return {**super().dimensions(), "track": self.track}

    def memory_bytes(self) -> int:
        return super().memory_bytes() + BYTES_PER_SLOT * (self.track or 0)

    def count_error(self) -> float | None:
        return self.error_by_estimated_f2(_COUNT_VARIANCE, 1)

    def promise(self) -> Promise:
        epsilon = self.error(_COUNT_VARIANCE, 1 - SCALE_SHARE)
        text = f"a count is off by at most {epsilon:.3g} of the root of the sum of squared counts"
        return Promise(epsilon, None if self.count_error() is None else self.confidence, text)

    def work_per_key(self) -> int:
        return super().work_per_key() * (2 if self.track else 1)

    def merges_exactly(self) -> bool:
        return self.track is None

    def questions(self) -> tuple[str, ...]:
        return ("query", "total", *(["top"] if self.track else []), "f2", "inner_product")


def _widened(least: Int64s, greatest: Int64s, slack: int) -> tuple[Int64s, Int64s]:
    """Move bounds outwards by `slack`, within the range of a count."""
    if slack > MAX_COUNT:
        return np.full_like(least, -MAX_COUNT), np.full_like(least, MAX_COUNT)
    lower = np.maximum(least, slack - MAX_COUNT) - slack
    return lower, np.minimum(greatest, MAX_COUNT - slack) + slack


class CountSketch(SignedTable[CountSketchSpec]):
    """`CountSketch(epsilon=0.02, delta=0.01)`, or `CountSketch(width=4096, depth=5, track=100)`."""

    kind = "count_sketch"
    code = 2
    spec_type = CountSketchSpec

    def _prepare(self) -> None:
        super()._prepare()
        self._count_error = self.shape.count_error()
        table = (self.width, self.depth, self.shape.chosen_delta())
        self._query_rank = -1 if self._count_error is None else rank_for_median(*table)
        self._top_rank = rank_for_extremes(*table) if self.shape.track else -1

    def _clear(self) -> None:
        super()._clear()
        self._clear_lists()

    def _clear_lists(self) -> None:
        track = self.shape.track
        self._tracker = KeyTracker(track, self.seed) if track else None
        self._spares = Spares.of_table(track, self.width, self.depth, self.seed)
        self._slack: int | None = None

    def _state_bytes(self) -> int:
        return super()._state_bytes() + (self._spares.nbytes if self._spares else 0)

    def _key_bytes(self) -> int:
        return self._tracker.key_bytes if self._tracker else 0

    def _add(self, batch: Batch) -> None:
        fingerprints = batch.fingerprints(self.seed)
        self._count(batch, fingerprints)
        self._slack = None
        if self._tracker:
            batch, fingerprints = changed_keys(batch, fingerprints)
            scores = self._magnitudes(fingerprints)
            for tracker in filter(None, (self._tracker, self._spares)):
                tracker.offer(batch, fingerprints, scores)

    def _merge(self, other: Self, weight: int) -> None:
        super()._merge(other, weight)
        self._slack = None
        if self._tracker and weight:
            lists = (self._tracker, self._spares, other._tracker, other._spares)
            scores = estimates_of(lists, self.seed, self._magnitudes)
            for tracker in filter(None, (self._tracker, self._spares)):
                tracker.replace(scores)

    def _medians(self, fingerprints: UInt64s, row: int | None = None) -> Int64s:
        medians = np.empty(len(fingerprints), np.int64)
        cells, hashes, cubics = self._counters.cells, self._rows, self._cubics
        if row is not None:
            cells, hashes, cubics = (each[row : row + 1] for each in (cells, hashes, cubics))
        kernels.active.signed_median(cells, hashes, cubics, fingerprints, medians)
        return medians

    def _magnitudes(self, fingerprints: UInt64s) -> Int64s:
        return np.abs(self._medians(fingerprints))

    def _noise(self, rank: int) -> int:
        """A magnitude that at most `rank` counters are above."""
        level = self._levels.level(rank) if self._levels else None
        if level is None:
            ranks = [each for each in (self._query_rank, self._top_rank) if each >= 0]
            self._levels = NoiseLevels(self._counters.cells, ranks)
            level = self._levels.level(rank)
        assert level is not None
        return level

    def _query_slack(self) -> int:
        if self._slack is None:
            self._slack = self._noise(self._query_rank)
        return self._slack

    def _promised_slack(self) -> int:
        assert self._count_error is not None
        return int(self._count_error * math.sqrt(self._estimate_f2()))

    def _query(self, batch: Batch) -> Estimates:
        medians = self._medians(batch.fingerprints(self.seed))
        if self._query_rank < 0:
            return Estimates(medians, medians.copy(), medians.copy(), None, TOO_NARROW)
        lower, upper = _widened(medians, medians, self._query_slack())
        return Estimates(medians, lower, upper, self.shape.confidence)

    def _query_chosen(self, batch: Batch) -> Estimates:
        """Bound keys that were chosen for their large estimates, which `_query` cannot do."""
        if self._query_rank < 0:
            return self._query(batch)
        slack = self._promised_slack()
        if self._top_rank >= 0:
            slack = min(slack, self._noise(self._top_rank))
        fingerprints = batch.fingerprints(self.seed)
        votes = np.array([self._medians(fingerprints, row) for row in range(self.depth)])
        lower, upper = _widened(votes.min(axis=0), votes.max(axis=0), slack)
        return Estimates(self._medians(fingerprints), lower, upper, self.shape.confidence)

    def _listing(self) -> Listing:
        assert self._tracker
        return Listing(self._tracker.keys(), None)

    def _top(self, k: int | None, phi: float | None) -> Top:
        """Ranks by magnitude, and gives the signs back afterwards."""
        assert self._tracker
        keys, total = self._tracker.keys(), self._counters.total
        found = self._query_chosen(Batch.of(keys))
        magnitudes = replace(
            found,
            estimate=np.abs(found.estimate),
            lower=np.maximum(np.maximum(found.lower, -found.upper), 0),
            upper=np.maximum(found.upper, -found.lower),
        )
        top = rank(keys, magnitudes, total=abs(total), unlisted=None, k=k, phi=phi, advice=_ADVICE)
        position = {decode_key(key): index for index, key in enumerate(keys)}
        chosen = [position[row.item] for row in top]
        columns = (column[chosen].tolist() for column in (found.estimate, found.lower, found.upper))
        results = tuple(
            Ranked(row.item, estimate, lower, upper, row.guaranteed)
            for row, estimate, lower, upper in zip(top, *columns, strict=True)
        )
        return replace(top, results=results, total=total)

    def _write(self, out: Writer) -> None:
        super()._write(out)
        if self._tracker:
            self._tracker.write(out)
            if self._spares:
                self._spares.write_after(out, self._tracker)

    def _read(self, source: PayloadReader) -> None:
        super()._read(source)
        self._clear_lists()
        if self._tracker:
            self._tracker.read(source)
            if self._spares:
                self._spares.read_after(source, self._tracker)
