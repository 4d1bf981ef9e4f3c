"""`sum`, `mean` and `rank` of many groups at once."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from sketchcore.core.answers import Estimate, Rank, Ranks
from sketchcore.groups.codes import Buckets, Coded
from sketchcore.groups.lists import NO_LIST
from sketchcore.groups.store import Store, sums_of_runs
from sketchcore.kernels.arrays import Floats, Int64s

_MOST_RESULTS = 2**22  # past this, only the first value is ranked in every group


def with_buckets(store: Store, groups: Int64s) -> Int64s:
    """The positions of the groups that are lists of a ddsketch's buckets."""
    is_listed = store.lists.counts[groups] != NO_LIST
    return np.flatnonzero(is_listed & isinstance(store.coding, Buckets))


def of_numbers(
    store: Store, groups: Int64s, question: str, arguments: Sequence[Any]
) -> tuple[Floats, Callable[[int], Any]]:
    """Each group's first estimate, and the answer for a position among the groups.

    A group with a sketch, a negative count or a value out of range is asked by itself.
    """
    values: list[float] = arguments[0] if question == "rank" else [0.0]
    if is_cut := len(values) > 1 and len(groups) * len(values) > _MOST_RESULTS:
        values = values[:1]
    listed = with_buckets(store, groups)
    cells, weights = store.lists.entries(groups[listed])
    assert weights is not None
    lengths = store.lists.counts[groups[listed]].astype(np.int64)
    totals, is_plain = store.totals_of(groups), np.zeros(len(groups), np.bool_)
    is_plain[listed] = sums_of_runs(weights < 0, lengths) == 0
    rows = np.zeros((len(groups), len(values), 3))
    model, ends = store.coding.model, lengths.cumsum()
    if len(listed):
        histograms = model.histograms(cells, np.abs(weights), lengths)
        if question == "rank":
            found = list(map(histograms.ranks, values, model.buckets_of(values)))
        else:
            found = [histograms.sums() if question == "sum" else histograms.means()]
        for column, (answers, is_wide) in enumerate(found):
            rows[listed, column] = answers
            is_plain[listed] &= ~is_wide
    others = {
        at: getattr(store.sketch_of(groups[at : at + 1]), question)(*arguments)
        for at in np.flatnonzero(~is_plain).tolist()
    }

    def answer(at: int) -> Any:
        if at in others:
            return others[at]
        if is_cut:
            place, sketch = listed.searchsorted(at), model.copy()
            own = slice(ends[place] - lengths[place], ends[place])
            sketch.add_to_cells(cells[own], Coded(cells[own], weights[own]))
            return sketch.rank(*arguments)
        if question != "rank":
            estimate, lower, upper = rows[at, 0].tolist()
            return Estimate(estimate, lower, upper, 1.0)
        pairs = zip(values, rows[at].tolist(), strict=True)
        return Ranks(tuple(Rank(value, *each) for value, each in pairs), totals.item(at), 1.0)

    scores = rows[:, 0, 0].copy()
    for at, other in others.items():
        estimate = (other[0] if question == "rank" else other).estimate
        scores[at] = -np.inf if estimate is None else estimate
    return scores, answer
