"""Sums for a list of covers that move through time, with a few merges for each.

Not every kind can subtract, so this is the "two stacks" way to slide a window, planned ahead. Each
run of buckets is cut at a **pivot**, which many runs share. The sums from each run's start up to
the pivot are built once, backwards. One sum grows forwards from the pivot. A run is then one of
each. Every tier has its own pivots, so a cover adds up just the buckets that it would by itself.
"""

from __future__ import annotations

from bisect import bisect_left
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import chain, groupby, islice
from typing import Any, Generic, NamedTuple, TypeVar

from sketchcore.core.memory import Holding, briefly, hold
from sketchcore.core.work import spend, stoppable
from sketchcore.windows.covers import BucketRange, Cover

S = TypeVar("S")  # what a question needs of some buckets, such as a plain sketch


class Summing(NamedTuple, Generic[S]):
    """How to add up buckets. None of these functions changes a sum that it is given."""

    read: Callable[[int, int], S]  # a bucket, by its tier and its number
    merge: Callable[[Iterable[S]], S]  # two or more sums, in any order
    size: Callable[[S], int]  # in bytes


def slide(
    window: Any, covers: Sequence[Cover], summing: Summing[S]
) -> Iterator[tuple[Cover, int, S | None, S | None]]:
    """For each run of covers that are alike: the first, their number, its sum and its edges' sum.

    A sum is None if none of its buckets was written. Covers may come in any order, but are only
    quick in order of time. The caller holds the window's lock.
    """
    runs = [list(run) for _, run in groupby(covers, lambda c: (c.ranges, c.edges, c.is_short))]
    with Holding(hold) as kept, Holding(hold) as latest:
        slider = _Slider(window, [run[0] for run in runs], summing, kept)
        for run in stoppable(runs):
            sums = slider.sum_of(run[0].ranges), slider.sum_of_edges(run[0].edges)
            latest.resize(sum(summing.size(each) for each in sums if each is not None))
            yield run[0], len(run), *sums
    window.measure()


class _Kept(NamedTuple, Generic[S]):
    sum: S
    size: int


@dataclass
class _Pivot(Generic[S]):
    """Places here are positions in the list of a tier's written buckets."""

    place: int
    starts: Counter[int] = field(default_factory=Counter)  # of the runs that are still to come
    last_stop: int = 0
    before: dict[int, _Kept[S]] | None = None  # by start. It is built for the first run.
    after: _Kept[S] | None = None
    reached: int = 0  # where `after` stops


class _Slider(Generic[S]):
    def __init__(
        self, window: Any, covers: list[Cover], summing: Summing[S], holding: Holding
    ) -> None:
        self._summing, self._holding = summing, holding
        self._written: dict[int, list[int]] = {}
        self._pivots: dict[BucketRange, tuple[_Pivot[S], range]] = {}
        # A bucket that has been read is kept until its last use. The key is a tier and a place.
        self._uses: Counter[tuple[int, int]] = Counter()
        self._read: dict[tuple[int, int], _Kept[S]] = {}
        self._latest: list[S] = []  # the sums that made up the last cover
        self._same: list[S] = []
        self._sum_of_same: _Kept[S] | None = None
        asked = Counter(each for cover in stoppable(covers) for each in cover.ranges)
        for tier in {each.tier for each in asked}:
            runs = {each: count for each, count in asked.items() if each.tier == tier}
            whole = range(min(r.buckets.start for r in runs), max(r.buckets.stop for r in runs))
            self._written[tier] = window.rings[tier].indices_in(whole)
            self._choose_pivots(tier, runs)
        edges = (each for cover in covers for each in cover.edges)
        self._uses.update((each.tier, place) for each in edges for place in self._places(each))

    def _places(self, run: BucketRange) -> range:
        written = self._written[run.tier]
        return range(*(bisect_left(written, end) for end in (run.buckets.start, run.buckets.stop)))

    def _choose_pivots(self, tier: int, runs: dict[BucketRange, int]) -> None:
        """The fewest that touch every run: each is where the first run that has none stops."""
        pivots: list[_Pivot[S]] = []
        for run in sorted(runs, key=lambda each: each.buckets.stop):
            if not (places := self._places(run)):
                continue
            if not pivots or pivots[-1].place < places.start:
                pivots.append(_Pivot(places.stop))
            pivots[-1].starts[places.start] += runs[run]
            pivots[-1].last_stop = places.stop
            self._pivots[run] = pivots[-1], places
        for pivot in pivots:
            self._uses.update((tier, at) for at in range(min(pivot.starts), pivot.last_stop))

    def sum_of(self, ranges: Sequence[BucketRange]) -> S | None:
        halves = [half for run in ranges for half in self._halves(run)]
        # The coarse buckets in the middle of a cover change seldom, so their sum is kept too.
        earlier, self._latest = self._latest, halves
        same = [each for each in halves if any(each is other for other in earlier)]
        if len(same) > 1:
            if list(map(id, same)) != list(map(id, self._same)):
                self._let_go(self._sum_of_same)
                self._same, self._sum_of_same = same, self._grown(None, self._largest_first(same))
            assert self._sum_of_same
            changed = [each for each in halves if not any(each is other for other in same)]
            halves = [self._sum_of_same.sum, *changed]
        return self._merged(self._largest_first(halves))

    def _largest_first(self, sums: list[S]) -> Iterator[S]:
        """A merge copies the first, which costs less than adding it to a small one."""
        return iter(sorted(sums, key=self._summing.size, reverse=True))

    def sum_of_edges(self, edges: Sequence[BucketRange]) -> S | None:
        return self._merged(chain(*(self._buckets(e.tier, self._places(e)) for e in edges)))

    def _halves(self, run: BucketRange) -> list[S]:
        """The sums of a run's buckets before its pivot and after it, where it has any."""
        if run not in self._pivots:
            return []
        pivot, places = self._pivots[run]
        if pivot.before is None:
            pivot.before, pivot.reached = self._sums_before(run.tier, pivot), pivot.place
        halves = [pivot.before[places.start].sum] if places.start < pivot.place else []
        if places.stop > pivot.place:
            halves.append(self._sum_after(run.tier, pivot, places.stop))
        pivot.starts[places.start] -= 1
        if not pivot.starts[places.start]:
            del pivot.starts[places.start]
            self._let_go(pivot.before.pop(places.start, None))
        if not pivot.starts:
            self._let_go(pivot.after)
            pivot.after = None
        return halves

    def _sums_before(self, tier: int, pivot: _Pivot[S]) -> dict[int, _Kept[S]]:
        sums: dict[int, _Kept[S]] = {}
        stop = pivot.place
        for start in sorted(pivot.starts.keys() - {stop}, reverse=True):
            more = self._buckets(tier, range(start, stop))
            sums[start], stop = self._grown(sums.get(stop), more), start
        return sums

    def _sum_after(self, tier: int, pivot: _Pivot[S], stop: int) -> S:
        if stop < pivot.reached:
            self._let_go(pivot.after)
            pivot.after, pivot.reached = None, pivot.place
        if pivot.after is None or stop > pivot.reached:
            grown = self._grown(pivot.after, self._buckets(tier, range(pivot.reached, stop)))
            self._let_go(pivot.after)
            pivot.after, pivot.reached = grown, stop
        return pivot.after.sum

    def _grown(self, known: _Kept[S] | None, more: Iterator[S]) -> _Kept[S]:
        total = self._merged(chain([known.sum] if known else [], more))
        assert total is not None
        return self._keep(total)

    def _buckets(self, tier: int, places: range) -> Iterator[S]:
        for place in stoppable(places):
            key = tier, place
            self._uses[key] -= 1
            if key not in self._read:
                with briefly():
                    bucket = self._summing.read(tier, self._written[tier][place])
                self._read[key] = self._keep(bucket)
            yield self._read[key].sum
            if self._uses[key] <= 0:
                self._let_go(self._read.pop(key))

    def _merged(self, sums: Iterable[S]) -> S | None:
        first = list(islice(rest := iter(sums), 2))
        if len(first) < 2:
            return first[0] if first else None
        spend(sum(map(self._summing.size, first)) // 8)
        return self._summing.merge(chain(first, rest))

    def _keep(self, total: S) -> _Kept[S]:
        kept = _Kept(total, self._summing.size(total))
        self._holding.add(kept.size)
        return kept

    def _let_go(self, kept: _Kept[S] | None) -> None:
        if kept:
            self._holding.add(-kept.size)
