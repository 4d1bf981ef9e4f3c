"""The answers of many tdigest groups at once. A small group lists its values, so it is exact."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sketchcore.groups.lists import NO_LIST
from sketchcore.groups.store import Store, sums_of_runs
from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.kinds.quantiles.base import rank_at
from sketchcore.kinds.quantiles.numbers import Numbers


def of_values(
    store: Store, groups: Int64s, question: str, arguments: Sequence[Any]
) -> tuple[Floats, Callable[[int], Any]]:
    """Each group's first estimate, and the answer for a position among the groups.

    A small group is made into a sketch only if its answer is wanted.
    """
    is_listed, model = store.lists.counts[groups] != NO_LIST, store.coding.model
    codes, weights = store.lists.entries(groups[is_listed])
    assert weights is not None
    rows = Numbers(codes.view(np.float64), weights)
    lengths = np.where(is_listed, store.lists.counts[groups], 0).astype(np.int64)
    scores, ends = store.totals_of(groups).astype(np.float64), lengths.cumsum()
    large = {
        at: getattr(store.sketches[groups.item(at)], question)(*arguments)
        for at in np.flatnonzero(~is_listed).tolist()
    }
    if all(arguments):  # with no quantile to go by, groups are ranked by their totals
        scores[is_listed] = _scores(rows, lengths[is_listed], question, arguments)
        for at, found in large.items():
            scores[at] = (found[0] if arguments else found).estimate

    def answer(at: int) -> Any:
        if at in large:
            return large[at]
        sketch = model.copy()
        sketch.insert(rows.select(slice(ends[at] - lengths[at], ends[at])))
        return getattr(sketch, question)(*arguments)

    return scores, answer


def _scores(rows: Numbers, lengths: Int64s, question: str, arguments: Sequence[Any]) -> Floats:
    """For lists that lie end to end."""
    values, weights = rows.values, rows.weight_array()
    owners, totals = np.arange(len(lengths)).repeat(lengths), sums_of_runs(weights, lengths)
    if question == "quantiles":
        order = np.lexsort((values, owners))
        reached = weights[order].cumsum() - (totals.cumsum() - totals)[owners]
        counts, places = np.unique(totals, return_inverse=True)
        ranks = np.array([rank_at(arguments[0][0], each) for each in counts.tolist()], np.int64)
        passed = sums_of_runs(reached <= ranks[places][owners], lengths)
        return np.asarray(values[order][lengths.cumsum() - lengths + passed])
    if question == "rank":
        return sums_of_runs(weights * (values <= arguments[0][0]), lengths) / totals
    means = np.bincount(owners, values * (weights / totals[owners]), len(lengths)).astype(float)
    with np.errstate(over="ignore"):
        return means * totals if question == "sum" else means
