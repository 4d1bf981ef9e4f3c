"""Count-Min (Cormode and Muthukrishnan), which estimates how often each key was seen.

It is a table of `depth` rows of `width` counters. Each row hashes a key to one counter, and adds
the key's weight there. Other keys can only raise a counter, so the least of a key's counters is
never under its count. By Markov's inequality, one row is over by more than e * total / width with a
chance of at most 1/e, and so all rows are with a chance of at most e^-depth. The table is linear: a
delete subtracts, and a merge adds two tables.

The table cannot name any key. With `track`, the sketch also keeps a list of the largest keys (see
tracking.py) and a ceiling on the counts of all the others, and so answers `top`.

The debiased estimator
----------------------

`estimator="debiased"` reads the noise from the table itself, after Ting (2018), "Count-Min: Optimal
Estimation and Tight Error Bounds using Empirical Error Distributions". It has the same upper bound
and confidence, and a lower bound that is at least as high. Its estimate is much closer on streams
with many keys, but may be under the count.

From the key's least counter, the estimate subtracts the 1 - 0.5^(1/depth) quantile of all counters,
and the lower bound subtracts their 1 - 1/e quantile. Quantiles round up to a counter, so the bound
holds in a table of any size. It assumes fully random hashes, where `min` needs only pairwise
independence, and has no slack: expect it to miss about as often as its confidence says. The first
debiased query after a change scans the table.

Joins
-----

`inner_product` is the size of a join: the sum, over keys, of the product of their counts in two
sketches. Its estimate is the least of the rows' dot products, an exact integer. It is never under,
and with the same confidence is over by at most e / `width` of the product of the two totals.

The largest keys
----------------

`top(phi=...)` asks for the keys above a share `phi` of the total, and has them all while the
ceiling is at most that share. A key under `phi` - `epsilon` is in it with chance at most `delta`.
Where the ceiling is too high for the question, `warning` says so.

A key can miss the list at every site, or in every bucket, and still lead their merge. So the sketch
keeps 3 * `track` more candidates, but at least 128 and at most `width` / 8. `top` does not show
them, and a merge chooses among them all.

Keys compete by what they were seen to gain, or by their estimate less the table's noise if that is
more. So ten keys that came 150 times stay listed among millions that came once, even though the
estimate of each of those is by then far above 150.

The spares hold their keys whole, and their memory is beside the size that `plan` gives and that
limits apply to. A table under 128 wide, or of one row, keeps no spares, and its keys compete by
their estimates.

The list depends on the order of changes and on how they were batched. So merged parts have the
table of the whole stream, but not always its bytes.

Format
------

docs/internals/format.md specifies the table, and defines the terms used here. `track`, from 1 to
2^24, is an optional third parameter. With it, the payload goes on after the counters:

1. The listed keys, as a key list. They are at most `track`, and have different fingerprints.
2. Their scores, in the same order, as a counter array. Each is positive.
3. The ceiling, at first 0, as a count. It is not negative, and is 2^63-1 if any counter is.

To offer a key to a list, give it a score. Without spares, that is its estimate.

1. If a key with its fingerprint is listed, replace that key's score. Otherwise list it.
2. If the score is not positive, remove the key.
3. If more than `track` keys are listed, remove the one with the least score, and of those the least
   fingerprint, unsigned. Raise the ceiling to its score.

To count a batch, add all of it to the table. Then offer its keys in order, except those of weight
0.

A merge of weight 0 changes nothing. With any other weight w, add w times the other table. If the
other's ceiling is 2^63-1, take that. Otherwise, if w is positive, add w times it to the ceiling,
stopping at 2^63-1. Then empty the list, and offer the keys of both lists in ascending order.

After a batch or a merge, if any counter is negative, the ceiling becomes 2^63-1.

Format of the spares
--------------------

With a `width` of 128 or more and a `depth` of 2 or more, there is a second, longer list, of `track`
keys and the spares. It is offered the same keys and scores. There is also a watch of recent keys,
with floor(`width` / 16) sets, but at most 1,024. Each set has four places, and a key's set is its
fingerprint's low 32 bits times the number of sets, shifted right by 32.

The noise comes from the first 32 counters of row 0. It is twice the eighth least of them, if that
is positive, plus 3 if at least eight are positive. The peak is the highest noise since the last
merge.

A key's score is the greatest of three numbers, but never more than its estimate:

- its weight plus its last score, which is in the longer list, or in the watch, which it then
  leaves, or is 0;
- its estimate less the noise;
- 1.

If the longer list does not take the key, and its score is positive and under its estimate, it is
watched. It takes place 0 of its set if its estimate is higher than that place's, and otherwise
place 1. Each key that loses its place takes the next one, until a place was free or the last key
falls out. When the list drops a key, the ceiling rises to that key's score plus the peak.

A merge offers the keys of all four lists. The first of the three numbers is then the key's score in
this sketch's longer list plus w times that in the other's. The watch is emptied, and the ceiling
rises to the highest estimate that the list leaves out.

These parts follow the ceiling. They are left out if the two lists are equal, the watch is empty and
the peak is the present noise. A writer may always leave them out, at the cost of the spares.

1. The varint 1.
2. The longer list and its scores, in the same form as the list.
3. The peak, as a count. It is at least the noise.
4. A counter array of the score in each place of the watch, or 0 for a free one. None is negative.
5. A counter array of the estimate in each place that is in use. Each is above its score.
6. The fingerprint in each place that is in use, each as a `u64`.
"""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from sketchcore import kernels
from sketchcore.core.answers import DEFAULT_K, Estimate, Estimates, Listing, Top, rank
from sketchcore.core.base import LinearSketch
from sketchcore.core.counters import Counters, row_products
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.hashing import row_hashes
from sketchcore.core.keys import Batch
from sketchcore.core.spec import Delta, Depth, Epsilon, Promise, Size, Spec
from sketchcore.errors import CountOverflowError, InputError, UnsupportedError
from sketchcore.kernels.arrays import MAX_COUNT, Int64s, UInt64s
from sketchcore.kernels.layout import GAUGE, WAYS, noise_of, read_wide
from sketchcore.kinds.frequency.tracking import (
    BYTES_PER_SLOT,
    KeyTracker,
    Spares,
    Track,
    changed_keys,
    estimates_of,
)

# --- The spec ---


class CountMinSpec(Spec):
    """How often each key was seen: never under, and over by at most epsilon times the total."""

    stored: ClassVar = {"width": int, "depth": int, "track": int}
    estimators: ClassVar = ("min", "debiased")

    kind: Literal["count_min"] = "count_min"
    epsilon: Epsilon | None = None
    delta: Delta | None = None
    width: Annotated[Size, Field(description="Counters in a row.")] | None = None
    depth: Annotated[Depth, Field(description="Rows, of which the least answers.")] | None = None
    track: Track | None = None

    def dimensions(self) -> dict[str, Any]:
        self.refuse_both(("epsilon", "delta"), ("width", "depth"))
        return {
            "width": self.width or math.ceil(math.e / (self.epsilon or 0.001)),
            "depth": self.depth or max(1, math.ceil(-math.log(self.delta or 0.01))),
            "track": self.track,
        }

    def memory_bytes(self) -> int:
        assert self.width and self.depth
        return 8 * self.width * self.depth + BYTES_PER_SLOT * (self.track or 0)

    def promise(self) -> Promise:
        assert self.width and self.depth
        epsilon = math.e / self.width
        text = f"a count is never under, and over by at most {epsilon:.3g} of the total"
        # A deep table's confidence must not round to 1, which would claim certainty.
        confidence = min(-math.expm1(-self.depth), math.nextafter(1, 0))
        return Promise(epsilon, confidence if epsilon < 1 else None, text)

    def work_per_key(self) -> int:
        return (self.depth or 1) * (2 if self.track else 1)

    def merges_exactly(self) -> bool:
        return self.track is None

    def questions(self) -> tuple[str, ...]:
        return ("query", "total", *(["top"] if self.track else []), "inner_product")


# --- The `debiased` estimator, which reads the noise from the counters (Ting, 2018) ---
#
# What other keys add to a key's counter is a uniform draw from that row as it would be without the
# key, and the key itself can only raise the row. So if at most a share s of all counters is above
# some level, all of a key's draws are above it with chance at most s^depth. That holds in a table
# of any size, and however the high counters are spread over the rows, as an even spread is the
# worst.


class CountMinNoise(NamedTuple):
    """How far a key's least counter is over its count."""

    median: int
    bound: int  # exceeded with chance at most e^-depth


def measure_noise(cells: Int64s) -> CountMinNoise:
    shares_above = (0.5 ** (1 / len(cells)), 1 / math.e)
    median, bound = (cells.size - 1 - int(share * cells.size) for share in shares_above)
    # Two selections of one rank each are much faster than NumPy's selection of two.
    lowest = np.partition(cells, bound, axis=None)[: bound + 1]
    return CountMinNoise(int(np.partition(lowest, median)[median]), int(lowest[bound]))


# --- Scores for the list that do not rise with the table's noise ---
#
# Every estimate holds other keys' counts, and that noise grows with the stream. Ranked by estimate,
# a key that came once would in the end pass a key that came often but early. So a key scores what
# it was seen to gain, or its estimate less the noise if that is more. The kernel's twin has the
# rule.

_COLUMNS_PER_SET = 16
# A trial copies the whole watch, so it stays small.
_MOST_SETS = 1024


class ScoringSpares(Spares):
    """Spares that work out the scores, and watch recent keys that have not yet earned a slot.

    The methods take the table's counters as `cells`.
    """

    def __init__(self, track: int, width: int, seed: int) -> None:
        super().__init__(track, width, seed)
        self._watch = np.zeros((min(width // _COLUMNS_PER_SET, _MOST_SETS), WAYS, 3), np.uint64)
        # The most noise that was ever taken from an estimate.
        self.peak_noise = 0
        self._noise = 0  # the table's noise now; a payload without spares takes it as the peak

    @property
    def nbytes(self) -> int:
        return super().nbytes + self._watch.nbytes

    def score(
        self,
        batch: Batch,
        fingerprints: UInt64s,
        estimates: Int64s,
        cells: Int64s,
        first_row: UInt64s | None = None,
        is_trial: bool = False,
    ) -> Int64s:
        """Take in keys, and give their scores. A trial changes nothing.

        If the table has not yet counted the keys, give the hash of its `first_row`.
        """
        scores = estimates.copy()
        noise, peak, growth = kernels.active.tracker_score(
            self._tree,
            self._links,
            None if is_trial else self._keys,
            batch.data,
            batch.spans,
            fingerprints,
            scores,
            batch.weights,
            self._watch.copy() if is_trial else self._watch,
            cells[0, :GAUGE].copy(),
            first_row,
            cells.shape[1],
        )
        if not is_trial:
            self.key_bytes += growth
            self._noise, self.peak_noise = noise, max(self.peak_noise, peak)
        return scores

    def merge_scores(
        self, other: ScoringSpares, weight: int, estimates: dict[bytes, int], cells: Int64s
    ) -> dict[bytes, int]:
        """Refill the spares from these estimates in the merged table. Returns every score."""
        self.start_from(cells)
        ours, theirs, noise = self.scores(), other.scores(), self._noise
        scores = {
            key: min(max(ours.get(key, 0) + weight * theirs.get(key, 0), least - noise, 1), least)
            for key, least in estimates.items()
        }
        self.replace(scores)
        return scores

    def start_from(self, cells: Int64s) -> None:
        """Begin to follow a table that was read or merged."""
        self._watch[:] = 0
        self.peak_noise = self._noise = noise_of(cells[0, :GAUGE])

    def _knows_more_than(self, listed: KeyTracker) -> bool:
        is_plain = self.peak_noise == self._noise and not self._watch.any()
        return not is_plain or super()._knows_more_than(listed)

    def write(self, out: Writer) -> None:
        super().write(out)
        fingerprints, scores, estimates = self._watch.reshape(-1, 3).T
        out.count(self.peak_noise)
        out.counters(scores.astype(np.int64))
        out.counters(estimates[scores > 0].astype(np.int64))
        out.raw(fingerprints[scores > 0].astype("<u8").tobytes())

    def read(self, source: PayloadReader) -> None:
        super().read(source)
        places = self._watch.reshape(-1, 3)
        self.peak_noise, scores = source.count(), source.counters(len(places))
        require(self.peak_noise >= self._noise, "its peak noise is too low")
        require(scores.min() >= 0, "a watched key's score is negative")
        is_used = scores > 0
        estimates = source.counters(int(is_used.sum()))
        require((estimates > scores[is_used]).all(), "a watched key's estimate is too low")
        places[is_used, 0] = np.frombuffer(source.raw(8 * len(estimates)), "<u8")
        places[:, 1], places[is_used, 2] = scores, estimates


# --- The sketch ---

_E_UP, _E_DOWN = math.nextafter(math.e, 3).as_integer_ratio()
_NEGATIVE = (
    "a counter is negative, so more was deleted than inserted and the bounds do not hold; "
    "if other sites hold the inserts, ask their host"
)
_TOO_NARROW = (
    "the table is so narrow that the error may be as large as the total; "
    "create the sketch with a larger width"
)
_ADVICE = (
    "create the sketch with a larger track, or, where keys are deleted or sketches subtracted, "
    "use heavy_hitters"
)


class CountMin(LinearSketch[CountMinSpec]):
    """`CountMin(epsilon=0.001, delta=0.01, seed=9001)`, or `CountMin(width=2719, track=100)`."""

    kind = "count_min"
    code = 1
    spec_type = CountMinSpec

    def _prepare(self) -> None:
        assert self.shape.width and self.shape.depth
        self.width, self.depth = self.shape.width, self.shape.depth
        self._rows = row_hashes(self.seed, self.depth)
        self._confidence = self.shape.promise().confidence

    def _clear(self) -> None:
        self._counters = Counters.zeros(self.depth, self.width)
        # None while no counter can be negative. Otherwise it is the cell to look at first.
        self._maybe_negative: int | None = None
        self._noise: CountMinNoise | None = None
        self._clear_lists()

    def _clear_lists(self) -> None:
        track = self.shape.track
        self._tracker = KeyTracker(track, self.seed) if track else None
        # Without spares, a key's score is its estimate.
        self._spares = ScoringSpares.of_table(track, self.width, self.depth, self.seed)
        # No unlisted key's count is above this: it was at most its estimate when it last changed.
        self._ceiling = 0

    def _state_bytes(self) -> int:
        return self.full_bytes + (self._spares.nbytes if self._spares else 0)

    def _key_bytes(self) -> int:
        return self._tracker.key_bytes if self._tracker else 0

    def _headroom(self) -> int:
        return 0 if self._tracker else self._counters.headroom()

    def _add(self, batch: Batch) -> None:
        fingerprints = batch.fingerprints(self.seed)
        self._count(batch, fingerprints)
        if self._tracker:
            batch, fingerprints = changed_keys(batch, fingerprints)
            scores = self._least(fingerprints)
            if self._spares:
                scores = self._spares.score(batch, fingerprints, scores, self._counters.cells)
            self._allow_for(self._tracker.offer(batch, fingerprints, scores))

    def _count(self, batch: Batch, fingerprints: UInt64s) -> None:
        def scatter(cells: Int64s, weights: Int64s | None) -> None:
            kernels.active.table_add(cells, self._rows, fingerprints, weights)

        self._counters.add(batch, scatter)
        self._noise = None
        watching = self._maybe_negative is None and batch.has_negative_weight()
        if watching and self._least(fingerprints).min() < 0:
            self._maybe_negative = 0

    def counts(self, batch: Batch) -> Int64s:
        """Each key's estimate, without bounds."""
        with self._lock:
            self._catch_up()
            return self._least_of(batch)

    def running_counts(self, batch: Batch, most: int = MAX_COUNT) -> tuple[Int64s, bool]:
        """Each key's estimate just after its own weight, and whether any key was refused.

        A key that would lower a counter below 0 gets UNDERFLOW, and one that would raise a counter
        above `most` gets OVERFLOW. So does one that takes the total out of range, at that end.
        Later keys do not count the refused. Nothing changes.
        """
        if not 0 <= most <= MAX_COUNT:
            raise InputError(f"most is from 0 to 2^63-1, not {most}")
        with self._lock:
            self._catch_up()
            return self._running(batch.fingerprints(self.seed), batch.weights, most)

    def _running(
        self, fingerprints: UInt64s, weights: Int64s | None, most: int
    ) -> tuple[Int64s, bool]:
        counters, counts = self._counters, np.empty(len(fingerprints), np.int64)
        refused = kernels.active.table_running(
            counters.cells, self._rows, fingerprints, weights, counters.total, most, counts
        )
        return counts, refused

    def lies_within(self, most: int) -> bool:
        """Whether every counter is from 0 to `most`."""
        with self._lock:
            self._catch_up()
            return bool(self._counters.cells.min() >= 0 and self._counters.cells.max() <= most)

    def listed(self, batch: Batch) -> NDArray[np.bool_]:
        """Whether each key is in the tracked list."""
        with self._lock:
            return self._current_tracker().lists(batch.fingerprints(self.seed))

    def displaced_by(self, batch: Batch) -> list[bytes | None]:
        """The key that each would push off the list in `insert_in_order`. Nothing changes.

        A listed key whose estimate deletes have left at 0 or less pushes itself off.
        """
        with self._lock:
            leavers = self._current_tracker().leavers(*self._scored_in_order(batch, is_trial=True))
        if len(leavers) == len(batch):
            return leavers
        rest = iter(leavers)
        return [next(rest) if weight else None for weight in batch.weight_array().tolist()]

    def insert_in_order(self, batch: Batch) -> None:
        """Act as one `insert` for each key. A plain `insert` scores keys after the batch."""
        with self._lock:
            tracker = self._current_tracker()
            batch, fingerprints, scores = self._scored_in_order(batch, is_trial=False)
            self._count(batch, fingerprints)
            self._allow_for(tracker.offer(batch, fingerprints, scores))

    def _current_tracker(self) -> KeyTracker:
        self._catch_up()
        if self._tracker is None:
            raise UnsupportedError("this count_min lists no keys; create it with track")
        return self._tracker

    def _scored_in_order(self, batch: Batch, is_trial: bool) -> tuple[Batch, UInt64s, Int64s]:
        """The keys that have any weight, their fingerprints, and their scores as each is counted.

        Unless it is a trial, the spares take the keys in.
        """
        if batch.weights is not None and (lightest := batch.weights.min(initial=1)) <= 0:
            if lightest < 0:
                raise InputError("keys that are listed in order take no negative weights")
            batch = batch.select(batch.weights != 0)
        fingerprints = batch.fingerprints(self.seed)
        scores, refused = self._running(fingerprints, batch.weights, MAX_COUNT)
        if refused:
            raise CountOverflowError(
                "a counter or the total would leave the signed 64-bit range; nothing was changed"
            )
        if self._spares:
            cells, first_row = self._counters.cells, self._rows[0]
            scores = self._spares.score(batch, fingerprints, scores, cells, first_row, is_trial)
        return batch, fingerprints, scores

    def _negative_weight(self) -> int:
        return self._counters.negative_weight()

    def _magnitude(self) -> int:
        return self._counters.magnitude()

    def _merge(self, other: Self, weight: int) -> None:
        self._counters.merge(other._counters, weight)
        self._maybe_negative, self._noise = 0, None
        if self._tracker and weight:
            in_neither = self._ceiling + max(weight, 0) * other._ceiling
            if other._ceiling == MAX_COUNT:  # it may hold negative counts, which subtract upwards
                in_neither = MAX_COUNT
            self._raise_ceiling(max(in_neither, self._choose_afresh(self._tracker, other, weight)))

    def _choose_afresh(self, tracker: KeyTracker, other: Self, weight: int) -> int:
        """Fill the list from both sketches' candidates. Gives the highest estimate left out."""
        lists = (tracker, self._spares, other._tracker, other._spares)
        scores = estimates = estimates_of(lists, self.seed, self._least)
        if self._spares and other._spares:
            cells = self._counters.cells
            scores = self._spares.merge_scores(other._spares, weight, estimates, cells)
        tracker.replace(scores)
        return max(map(estimates.__getitem__, estimates.keys() - tracker.keys()), default=0)

    def _allow_for(self, dropped: int) -> None:
        """Raise the ceiling to the highest estimate that a key of this score can have had."""
        noise = self._spares.peak_noise if self._spares and dropped else 0
        self._raise_ceiling(min(dropped + noise, MAX_COUNT))

    def _raise_ceiling(self, count: int) -> None:
        if count > MAX_COUNT or self._has_negative_counter():  # then a score bounds nothing
            count = MAX_COUNT
        self._ceiling = max(self._ceiling, count)

    def _least(self, fingerprints: UInt64s) -> Int64s:
        least = np.empty(len(fingerprints), np.int64)
        kernels.active.table_least(self._counters.cells, self._rows, fingerprints, least)
        return least

    def _least_of(self, batch: Batch) -> Int64s:
        if len(batch) <= Batch.PIECE:
            return self._least(batch.fingerprints(self.seed))
        least = np.empty(len(batch), np.int64)
        for piece in batch.pieces():
            least[piece] = self._least_of(batch.select(piece))
        return least

    def _has_negative_counter(self) -> bool:
        cells = self._counters.cells
        if self._maybe_negative is not None and cells.item(self._maybe_negative) >= 0:
            lowest = int(cells.argmin())
            self._maybe_negative = lowest if cells.item(lowest) < 0 else None
        return self._maybe_negative is not None

    def _slack(self, scale: int) -> int:
        return min(scale, scale * _E_UP // (_E_DOWN * self.width))

    def _bounded(self, estimate: Int64s, least: Int64s, slack: int) -> Estimates:
        warning = None if self._confidence else _TOO_NARROW
        lower = np.maximum(least, slack)
        lower -= slack
        return Estimates(estimate, lower, least, self._confidence, warning)

    def _query(self, batch: Batch) -> Estimates:
        least = self._least_of(batch)
        if self._has_negative_counter():
            return Estimates(least, least.copy(), least.copy(), None, _NEGATIVE)
        return self._bounded(least.copy(), least, self._slack(self._counters.total))

    def _query_with(self, batch: Batch, estimator: str) -> Estimates:
        if self._has_negative_counter():
            return self._query(batch)
        if self._noise is None:
            self._noise = measure_noise(self._counters.cells)
        least = self._least_of(batch)
        return self._bounded(np.maximum(least - self._noise.median, 0), least, self._noise.bound)

    def _total(self) -> Estimate:
        return Estimate.exact(self._counters.total)

    def _listing(self) -> Listing:
        assert self._tracker
        return Listing(self._tracker.keys(), min(self._ceiling, max(self._counters.total, 0)))

    def _top(self, k: int | None, phi: float | None) -> Top:
        (keys, unlisted, _), total = self._listing(), self._counters.total
        assert unlisted is not None
        found = self._query(Batch.of(keys))
        top = rank(keys, found, total=total, unlisted=unlisted, k=k, phi=phi, advice=_ADVICE)
        last = top[-1].estimate if len(top) == (k or DEFAULT_K) else 0
        if phi is None and top.warning is None and unlisted > last:
            warning = f"a key with a count of up to {unlisted} may be missing; {_ADVICE}"
            return replace(top, warning=warning)
        return top

    def _compare(self, other: Self, measure: str) -> Estimate:
        least = min(read_wide(row_products(self._counters.cells, other._counters.cells)))
        if self._has_negative_counter() or other._has_negative_counter():
            return Estimate(least, least, least, None, _NEGATIVE)
        lower = max(least - self._slack(self._counters.total * other._counters.total), 0)
        warning = None if self._confidence else _TOO_NARROW
        return Estimate(least, lower, least, self._confidence, warning)

    def _write(self, out: Writer) -> None:
        out.count(self._counters.total)
        out.counters(self._counters.cells)
        if self._tracker:
            self._tracker.write(out)
            out.count(self._ceiling)
            if self._spares:
                self._spares.write_after(out, self._tracker)

    def _read(self, source: PayloadReader) -> None:
        total = source.count()
        cells = source.counters(self.depth, self.width)
        self._counters = Counters(cells, total)
        require(self._counters.rows_sum_to_total(), "a row does not sum to the total")
        self._maybe_negative, self._noise = 0, None
        self._clear_lists()
        if self._tracker:
            self._tracker.read(source)
            self._ceiling = source.count()
            least_ceiling = MAX_COUNT if self._has_negative_counter() else 0
            require(self._ceiling >= least_ceiling, "its ceiling on unlisted keys is too low")
            if self._spares:
                self._spares.start_from(cells)
                self._spares.read_after(source, self._tracker)
