"""Scores for a Count-Min's list that do not rise with the table's noise.

Every estimate holds other keys' counts, and that noise grows with the stream. Ranked by estimate,
a key that came once would in the end pass a key that came often but early. So a key scores what it
was seen to gain, or its estimate less the noise if that is more. The kernel's twin has the rule.
"""

from __future__ import annotations

import numpy as np

from sketchcore import kernels
from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.core.keys import Batch
from sketchcore.kernels.arrays import Int64s, UInt64s
from sketchcore.kernels.scoring_layout import GAUGE, WAYS, noise_of
from sketchcore.kinds.frequency.spares import Spares
from sketchcore.kinds.frequency.tracking import Tracker

_COLUMNS_PER_SET = 16
# A trial copies the whole watch, so it stays small.
_MOST_SETS = 1024


class ScoringSpares(Spares):
    """Spares that work out the scores, and watch recent keys that have not yet earned a slot.

    Each `cells` is the table's counters.
    """

    def __init__(self, track: int, width: int, seed: int) -> None:
        super().__init__(track, width, seed)
        self._watch = np.zeros((min(width // _COLUMNS_PER_SET, _MOST_SETS), WAYS, 3), np.uint64)
        # The most noise that was ever taken from an estimate.
        self.peak_noise = 0
        self._noise = 0  # the table's, which is the peak of a payload that has no spares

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
        """Choose afresh among keys with these estimates in the merged table. Gives all scores."""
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

    def _knows_more_than(self, listed: Tracker) -> bool:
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
