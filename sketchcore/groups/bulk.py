"""Answers for all the groups of a `by` at once, straight from their lists.

Ranking needs a score for every group, and building a sketch from each list only to ask it would
take tens of microseconds a group. So the commonest questions are worked out in NumPy over all the
lists together. The answers equal those of the groups' sketches, and any group that is unusual is
still asked through its sketch.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.answers import Estimate, NearestRank, Quantile, Quantiles, Rank, Ranks
from sketchcore.groups.answers import Columns
from sketchcore.groups.codes import CodedRows, DDSketchCells, ExactValues
from sketchcore.groups.store import NO_LIST, Store, sums_of_runs
from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.kinds.quantiles.numbers import Numbers, rank_at

_FIELDS = ("estimate", "lower", "upper", "confidence")
_MOST_RESULTS = 2**22  # past this, `rank` works out only its first value for every group


class Bulk(NamedTuple):
    """Scores and answers. They keep nothing of the store, so later writes do not show in them."""

    scores: NDArray[Any]  # the groups are ranked by these
    answer: Callable[[int], Any]  # the answer of the group at a position
    columns: Callable[[Int64s], Columns] | None = None  # the answers at many positions, as columns


def in_bulk(store: Store, groups: Int64s, question: str, arguments: Sequence[Any]) -> Bulk | None:
    """None if this question of this kind has to be put to each group in turn."""
    if question == "distinct" and store.coding.counts_distinct:
        counts = store.lists.counts[groups].astype(np.int64)
        # Lists of one length share an answer. Each sketch gets a place that no list has.
        is_large = counts == NO_LIST
        counts[is_large] = store.coding.most + 1 + np.arange(np.count_nonzero(is_large))
        return _shared(counts, lambda at: _distinct(store, groups[at : at + 1]))
    if question == "total" and store.coding.kind.is_random:
        places = np.unique(store.totals_of(groups), return_inverse=True)[1]
        return _shared(places, lambda at: store.sketch_of(groups[at : at + 1]).total())
    if question == "total":
        return _totals(store.totals_of(groups))
    if isinstance(store.coding, ExactValues):
        return _tdigest_answers(store, groups, question, arguments)
    if question == "quantiles":
        return _ddsketch_quantiles(store, groups, *arguments)
    if question in ("sum", "mean", "rank"):
        return _ddsketch_figures(store, groups, question, arguments)
    return None


def _distinct(store: Store, group: Int64s) -> Estimate:
    if (sketch := store.sketches.get(group.item())) is not None:
        return sketch.distinct()
    known, count = store.coding.distinct_of_lists, store.lists.counts.item(group.item())
    if count not in known:
        known[count] = store.sketch_of(group).distinct()
    return known[count]


def _shared(places: Int64s, ask: Callable[[int], Estimate]) -> Bulk:
    """Asks one group of each place, a small number that groups with the same answer share."""
    examples = np.full(places.max(initial=0) + 1, -1)
    examples[places] = np.arange(len(places))
    used = np.flatnonzero(examples >= 0)
    answers = list(map(ask, examples[used].tolist()))
    answer_at, rank_at = np.zeros(len(examples), np.int64), np.zeros(len(examples), np.int64)
    answer_at[used] = np.arange(len(used))
    rank_at[used] = np.unique([each.estimate for each in answers], return_inverse=True)[1]

    def columns(order: Int64s) -> Columns:
        chosen = answer_at[places[order]]
        fields = {name: [getattr(each, name) for each in answers] for name in _FIELDS}
        return {name: np.array(each, object).take(chosen).tolist() for name, each in fields.items()}

    # NumPy sorts 16-bit integers by radix, which is faster than sorting the estimates.
    scores = rank_at.astype(np.int16 if len(used) < 2**15 else np.int64)[places]
    return Bulk(scores, lambda at: answers[answer_at[places[at]]], columns)


def _small_ranks(scores: NDArray[Any]) -> NDArray[Any]:
    """Scores in the same order. If few differ they become 16-bit integers, which sort faster."""
    different = np.unique(scores)
    return different.searchsorted(scores).astype(np.int16) if len(different) < 2**15 else scores


def _totals(totals: Int64s) -> Bulk:
    def columns(order: Int64s) -> Columns:
        exact = totals[order].tolist()
        return dict(zip(_FIELDS, [exact, exact[:], exact[:], [1.0] * len(exact)], strict=True))

    return Bulk(totals, lambda at: Estimate.exact(totals.item(at)), columns)


def _cells_at(
    store: Store, groups: Int64s, shares: list[float]
) -> tuple[Int64s, Int64s, NDArray[np.bool_]]:
    """For groups with lists: the counter at each share, the total, and whether those are valid."""
    counts, (cells, weights) = store.lists.counts[groups], store.lists.entries(groups)
    assert weights is not None
    totals, found = sums_of_runs(weights, counts), np.zeros((len(groups), len(shares)), np.int64)
    sizes, is_plain = np.abs(weights), np.ones(len(groups), np.bool_)
    if sizes.sum(dtype=np.float64) >= 2**62:
        return found, totals, ~is_plain
    if weights.min(initial=0) < 0:
        is_plain = sums_of_runs(weights < 0, counts) == 0
    reached = sizes.cumsum()  # through all the lists, end to end
    starts = counts.cumsum(dtype=np.int64) - counts
    before = reached[starts] - sizes[starts]
    for column, share in enumerate(shares):
        ranks = _ranks_at(share, np.maximum(totals, 1))
        found[:, column] = cells[reached.searchsorted(before + ranks, "right")]
    return found, totals, is_plain


def _ddsketch_quantiles(store: Store, groups: Int64s, shares: list[float]) -> Bulk:
    """A group with a sketch, a negative count or a value out of range is asked by itself."""
    listed = _with_counter_lists(store, groups)
    totals, found = np.zeros(len(groups), np.int64), np.zeros((len(groups), len(shares)), np.int64)
    is_plain = np.zeros(len(groups), np.bool_)
    found[listed], totals[listed], is_plain[listed] = _cells_at(store, groups[listed], shares)
    is_used = np.bincount(found.reshape(-1), minlength=1) > 0
    readings, is_outside = np.zeros((len(is_used), 3)), np.zeros(len(is_used), np.bool_)
    for cell in np.flatnonzero(is_used).tolist():
        readings[cell], is_outside[cell] = store.coding.model.reading_of_cell(cell)
    is_plain &= ~is_outside[found].any(axis=1)
    others: dict[int, Quantiles] = {
        at: store.sketch_of(groups[at : at + 1]).quantiles(shares)
        for at in np.flatnonzero(~is_plain).tolist()
    }

    def answer(at: int) -> Quantiles:
        if at in others:
            return others[at]
        rows = zip(shares, readings[found[at]].tolist(), strict=True)
        return Quantiles(tuple(Quantile(q, *each) for q, each in rows), totals.item(at), 1.0)

    def columns(order: Int64s) -> Columns:
        cells = found[order].reshape(-1)
        table: Columns = {"q": shares * len(order)}
        for position, name in enumerate(_FIELDS[:3]):
            table[name] = readings[:, position].astype(object)[cells].tolist()
        table["confidence"] = [1.0] * len(cells)
        for place in np.flatnonzero(~is_plain[order]).tolist():
            other = others[order.item(place)]
            for row, each in enumerate(other, place * len(shares)):
                for name, value in zip(_FIELDS, (*each[1:], other.confidence), strict=True):
                    table[name][row] = value
        return table

    scores = readings[found[:, 0], 0] if shares else totals.astype(np.float64)
    for at, other in others.items() if shares else ():
        scores[at] = -np.inf if other[0].estimate is None else other[0].estimate
    return Bulk(_small_ranks(scores), answer, columns)


def _ranks_at(share: float, counts: Int64s) -> Int64s:
    """The ranks that a plain sketch would use, as `rank_at` gives them."""
    above, below = Decimal(repr(share)).as_integer_ratio()
    is_wide = max(above * int(counts.max(initial=1)), below) >= 2**63
    less = 1 if above and isinstance(share, NearestRank) else above
    wide_enough = counts.astype(object if is_wide else np.int64)
    return np.asarray((wide_enough * above - less) // below, np.int64)


def _with_counter_lists(store: Store, groups: Int64s) -> Int64s:
    """The positions of the groups that are lists of a ddsketch's counters."""
    is_listed = store.lists.counts[groups] != NO_LIST
    return np.flatnonzero(is_listed & isinstance(store.coding, DDSketchCells))


def _ddsketch_figures(
    store: Store, groups: Int64s, question: str, arguments: Sequence[Any]
) -> Bulk:
    """`sum`, `mean` or `rank`, with the first estimate as the score.

    A group with a sketch, a negative count or a value out of range is asked by itself.
    """
    values: list[float] = arguments[0] if question == "rank" else [0.0]
    if is_cut := len(values) > 1 and len(groups) * len(values) > _MOST_RESULTS:
        values = values[:1]
    listed = _with_counter_lists(store, groups)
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
            sketch.add_to_cells(cells[own], CodedRows(cells[own], weights[own]))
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
    return Bulk(scores, answer)


def _tdigest_answers(store: Store, groups: Int64s, question: str, arguments: Sequence[Any]) -> Bulk:
    """A list holds the very values, which give exact scores.

    A list is made into a sketch only if its answer is wanted.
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
        scores[is_listed] = _tdigest_scores(rows, lengths[is_listed], question, arguments)
        for at, found in large.items():
            scores[at] = (found[0] if arguments else found).estimate

    def answer(at: int) -> Any:
        if at in large:
            return large[at]
        sketch = model.copy()
        sketch.insert(rows.select(slice(ends[at] - lengths[at], ends[at])))
        return getattr(sketch, question)(*arguments)

    return Bulk(scores, answer)


def _tdigest_scores(
    rows: Numbers, lengths: Int64s, question: str, arguments: Sequence[Any]
) -> Floats:
    """The first estimate of each list of values. The lists lie end to end."""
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
