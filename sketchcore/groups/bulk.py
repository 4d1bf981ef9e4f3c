"""Answers for many groups at once, without making a sketch of each small one."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from sketchcore.core.answers import Estimate, Quantile, Quantiles
from sketchcore.groups.bulk_numbers import of_numbers, with_buckets
from sketchcore.groups.bulk_values import of_values
from sketchcore.groups.codes import ExactValues
from sketchcore.groups.lists import NO_LIST
from sketchcore.groups.store import Store, sums_of_runs
from sketchcore.kernels.arrays import Int64s

Columns = dict[str, list[Any]]
_FIELDS = ("estimate", "lower", "upper", "confidence")


class Bulk(NamedTuple):
    """Nothing here refers to the store, so later writes do not show in it."""

    scores: NDArray[Any]  # by which the groups are ranked
    answer: Callable[[int], Any]  # for a position among the groups
    columns: Callable[[Int64s], Columns] | None = None  # the same for many, as a table


def in_bulk(store: Store, groups: Int64s, question: str, arguments: Sequence[Any]) -> Bulk | None:
    if question == "distinct" and store.coding.counts_distinct:
        counts = store.lists.counts[groups].astype(np.int64)
        is_large = counts == NO_LIST
        counts[is_large] = store.coding.most + 1 + np.arange(np.count_nonzero(is_large))
        return _shared(counts, lambda at: _distinct(store, groups[at : at + 1]))
    if question == "total" and store.coding.kind.is_random:
        places = np.unique(store.totals_of(groups), return_inverse=True)[1]
        return _shared(places, lambda at: store.sketch_of(groups[at : at + 1]).total())
    if question == "total":
        return _totals(store.totals_of(groups))
    if isinstance(store.coding, ExactValues):
        return Bulk(*of_values(store, groups, question, arguments))
    if question == "quantiles":
        return _quantiles(store, groups, *arguments)
    if question in ("sum", "mean", "rank"):
        return Bulk(*of_numbers(store, groups, question, arguments))
    return None


def _distinct(store: Store, group: Int64s) -> Estimate:
    if (sketch := store.sketches.get(group.item())) is not None:
        return sketch.distinct()
    known, count = store.coding.distinct_of_lists, store.lists.counts.item(group.item())
    if count not in known:
        known[count] = store.sketch_of(group).distinct()
    return known[count]


def _shared(places: Int64s, ask: Callable[[int], Estimate]) -> Bulk:
    """Groups with the same place, a small number, have the same answer."""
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

    # Small ranks sort faster than the estimates would, by their digits.
    scores = rank_at.astype(np.int16 if len(used) < 2**15 else np.int64)[places]
    return Bulk(scores, lambda at: answers[answer_at[places[at]]], columns)


def _small_ranks(scores: NDArray[Any]) -> NDArray[Any]:
    """In the same order. Few different scores become small integers, which sort by their digits."""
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
    """For groups with lists: the cell at each share, the total, and whether those can be used."""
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


def _quantiles(store: Store, groups: Int64s, shares: list[float]) -> Bulk:
    """A group with a sketch, a negative count or a value out of range is asked by itself."""
    listed = with_buckets(store, groups)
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
    """As a plain sketch has them: floor(share * (count - 1)), in decimal."""
    above, below = Decimal(repr(share)).as_integer_ratio()
    is_wide = max(above * int(counts.max(initial=1)), below) >= 2**63
    return np.asarray(
        (counts - 1).astype(object if is_wide else np.int64) * above // below, np.int64
    )
