"""The centroids of a t-digest, and the exact sum of its values.

The docstring of sketchcore/kinds/quantiles/tdigest.py fixes every operation here and its order,
since they decide a digest's bytes.
"""

import heapq
import math
from typing import NamedTuple

import numpy as np

from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.kernels.layout import CENTROID, SUM_UNITS, Centroids, in_order

_SUM_BYTES = 272


class _Placed(NamedTuple):
    """A centroid, and its places on the scale."""

    mean: float
    least: float
    most: float
    weight: int
    start: float  # of its weight, with the centroids laid end to end
    end: float
    low: float  # of its least and its greatest value, which lie further out if others overlap it
    high: float

    def doubt(self) -> float:
        """What it adds to the width of the bounds, over all ranks. A point adds nothing."""
        return 0.0 if self.least == self.most else (self.end - self.start) * (self.high - self.low)


def centroids_add(
    rows: Centroids, used: int, keep: int, values: Floats, weights: Int64s | None, /
) -> int:
    """Append each value as a point, first compressing if no row is free. Returns the rows used."""
    done = 0
    while done < len(values):
        if used == len(rows):
            used = centroids_compress(rows, keep)
        piece = slice(done, min(done + len(rows) - used, len(values)))
        points = rows[used : used + piece.stop - done]
        # Adding zero turns -0.0 into 0.0.
        points["mean"] = points["least"] = points["most"] = values[piece] + 0.0
        points["weight"] = 1 if weights is None else weights[piece]
        used, done = used + len(points), piece.stop
    return used


def centroids_compress(rows: Centroids, keep: int, /) -> int:
    """Sort the rows, and join them until at most `keep` are left. Returns how many that is."""
    kept = _sorted(rows)
    if len(kept) > keep:
        kept = np.array([each[:4] for each in _join_cheapest(_placed(kept), keep)], CENTROID)
    rows[: len(kept)] = kept
    return len(kept)


def _sorted(rows: Centroids) -> Centroids:
    """With equal points as one."""
    rows = in_order(rows)
    is_point, is_first = rows["least"] == rows["most"], np.ones(len(rows), np.bool_)
    is_first[1:] = ~(is_point[1:] & is_point[:-1] & (rows["mean"][1:] == rows["mean"][:-1]))
    kept = rows[is_first]
    kept["weight"] = np.add.reduceat(rows["weight"], np.flatnonzero(is_first))
    return kept


def _on_scale(ranks: Floats, total: float) -> Floats:
    """The scale is steep at both ends, so centroids of one size on it are light there.

    Square roots, unlike logarithms and sines, round in the same way on every machine.
    """
    below, above = np.sqrt(np.sqrt(np.maximum([ranks, total - ranks], 0)))
    return np.asarray(below - above)


def _placed(rows: Centroids) -> list[_Placed]:
    """To estimate ranks, a centroid's weight is spread evenly over the edges that it spans."""
    edges = np.unique([rows["least"], rows["most"]])
    first, last = edges.searchsorted(rows["least"]), edges.searchsorted(rows["most"])
    weights, is_point = rows["weight"].astype(np.float64), first == last
    slopes = np.where(is_point, 0, weights / np.maximum(last - first, 1))
    own = np.bincount(first, weights * is_point, len(edges))
    changes = np.bincount(first, slopes, len(edges)) - np.bincount(last, slopes, len(edges))
    ranks = (np.append(0, changes.cumsum()[:-1]) + own).cumsum()
    reached = np.append(0, rows["weight"].cumsum()).astype(np.float64)
    wanted = (reached[:-1], reached[1:], (ranks - own)[first], ranks[last])
    places = np.transpose([_on_scale(each, reached[-1]) for each in wanted]).tolist()
    return [_Placed(*row, *place) for row, place in zip(rows.tolist(), places, strict=True)]


def _joined(left: _Placed, right: _Placed) -> _Placed:
    share, way = float(right.weight) / float(left.weight + right.weight), right.mean - left.mean
    if math.isinf(way):
        mean = left.mean * (1 - share) + right.mean * share
    else:
        mean = left.mean + way * share
    return _Placed(
        min(mean, right.mean) + 0.0,
        min(left.least, right.least),
        max(left.most, right.most),
        left.weight + right.weight,
        left.start,
        right.end,
        min(left.low, right.low),
        max(left.high, right.high),
    )


def _join_cheapest(placed: list[_Placed], keep: int) -> list[_Placed]:
    """Again and again, join the neighbours that add least doubt, and the leftmost if pairs tie.

    No join may pass twice the average size on the scale. That is a t-digest's limit on a centroid,
    and while more than `keep` are left, some pair is within it.
    """
    largest = 2 * (placed[-1].end - placed[0].start) / (keep - 1)
    alive = dict(enumerate(placed))
    before, after = list(range(-1, len(placed))), list(range(1, len(placed) + 1))
    offers: list[tuple[float, int, _Placed]] = []

    def offer(at: int) -> None:
        if (left := alive.get(at)) and (right := alive.get(after[at])):
            both = _joined(left, right)
            if both.end - both.start <= largest:
                heapq.heappush(offers, (both.doubt() - left.doubt() - right.doubt(), at, both))

    for at in alive:
        offer(at)
    while len(alive) > keep:
        _, at, both = heapq.heappop(offers)
        # Weights only grow, so an offer from before either side changed has another weight.
        left, right = alive.get(at), alive.get(after[at])
        if left and right and left.weight + right.weight == both.weight:
            alive[at] = both
            del alive[after[at]]
            after[at] = after[after[at]]
            before[after[at]] = at
            offer(before[at])
            offer(at)
    return list(alive.values())


def sum_exactly(values: Floats, weights: Int64s | None, /) -> bytes:
    """The sum of each value times its weight, as a little-endian signed number of units."""
    total, counts = 0, [1] * len(values) if weights is None else weights.tolist()
    for value, weight in zip(values.tolist(), counts, strict=True):
        above, below = value.as_integer_ratio()
        total += weight * above * (SUM_UNITS // below)
    return total.to_bytes(_SUM_BYTES, "little", signed=True)
