"""The library beside Apache DataSketches, each kind by itself, and two threads beside one."""

from collections import Counter
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import datasketches
import numpy as np
import pyarrow

import sketchcore
from benchmarks.harness import ROUNDS, Comparison, check, interleave, print_table, rate_of
from sketchcore.core.base import AnySketch

_CAPACITY = 768  # what frequent_strings_sketch(10) holds
_PEERS: dict[str, Callable[[], Any]] = {
    "Count-Min": lambda: datasketches.count_min_sketch(5, 2719),
    "Theta": lambda: datasketches.update_theta_sketch(12),
    "HLL_4": lambda: datasketches.hll_sketch(14),
    "frequent strings": lambda: datasketches.frequent_strings_sketch(10),
}


class _Contest:
    def __init__(self, words: list[str]) -> None:
        self.words = words
        self.text = "\n".join(words).encode()
        counts = Counter(words)
        ((self._commonest, self._count),) = counts.most_common(1)
        self._distinct = len(counts)

    def ours(self, spec: dict[str, Any], feed: Callable[[AnySketch], object]) -> float:
        sketch = sketchcore.create(spec)
        # The copy makes the sketch count any single keys that are still waiting.
        rate = rate_of(len(self.words), lambda: (feed(sketch), sketch.copy()))
        if "query" in sketch.supports:
            answer = sketch.query(self._commonest)
            check(answer.lower <= self._count <= answer.upper, spec["kind"])
        else:
            check(abs(sketch.distinct().estimate / self._distinct - 1) < 0.1, spec["kind"])
        return rate

    def theirs(self, peer: str) -> float:
        sketch = _PEERS[peer]()
        rate = rate_of(len(self.words), lambda: self.one_by_one(sketch.update))
        if hasattr(sketch, "total_weight"):
            check(abs(sketch.get_estimate(self._commonest) / self._count - 1) < 0.1, peer)
        else:
            check(abs(sketch.get_estimate() / self._distinct - 1) < 0.1, peer)
        return rate

    def one_by_one(self, insert: Callable[[str], object]) -> None:
        for word in self.words:
            insert(word)

    def arrow_column(self) -> Comparison:
        column, spec = pyarrow.array(self.words), {"kind": "count_min", "width": 2719, "depth": 5}
        of_column, of_list = interleave(
            ROUNDS,
            partial(self.ours, spec, lambda sketch: sketch.insert(column)),
            partial(self.ours, spec, lambda sketch: sketch.insert(self.words)),
        )
        return Comparison("`count_min`, Arrow string column", "list of str", of_column, of_list, 1)

    def queries(self) -> Comparison:
        ours, theirs = sketchcore.CountMin(), _PEERS["Count-Min"]()
        ours.insert(self.words)
        self.one_by_one(theirs.update)
        at = self.words.index(self._commonest)
        check(ours.query(self.words).estimate[at] >= self._count, "a batch query")
        ask, size = theirs.get_estimate, len(self.words)
        rates = interleave(
            ROUNDS,
            lambda: rate_of(size, lambda: ours.query(self.words)),
            lambda: rate_of(size, lambda: [ask(word) for word in self.words]),
        )
        return Comparison(
            "`count_min`, batch query", "DataSketches `get_estimate`", rates[0], rates[1], 4
        )


def beside_datasketches(words: list[str]) -> list[Comparison]:
    contest = _Contest(words)
    feeds: dict[str, Callable[[AnySketch], object]] = {
        "`insert_lines`": lambda sketch: sketch.insert_lines(contest.text),
        "list of str": lambda sketch: sketch.insert(words),
        "list of str, their hash": lambda sketch: sketch.insert(words),
        "one key a call": lambda sketch: contest.one_by_one(sketch.insert),
    }
    count_min = {"kind": "count_min", "width": 2719, "depth": 5}
    rows: dict[str, list[tuple[dict[str, Any], str, float]]] = {
        "Count-Min": [
            (count_min, "`insert_lines`", 10),
            (count_min, "list of str", 5),
            (count_min, "one key a call", 0.5),
        ],
        "Theta": [({"kind": "kmv", "k": 4096}, "list of str", 5)],
        "HLL_4": [
            ({"kind": "hyperloglog", "precision": 14}, "list of str", 5),
            ({"kind": "hyperloglog", "hash": "datasketches"}, "list of str, their hash", 5),
            ({"kind": "net_distinct"}, "list of str", 2),
        ],
        "frequent strings": [
            ({"kind": kind, "capacity": _CAPACITY}, "list of str", 2.5)
            for kind in ("space_saving", "misra_gries")
        ],
    }
    comparisons = []
    for peer, entries in rows.items():
        ours = [partial(contest.ours, spec, feeds[feed]) for spec, feed, _ in entries]
        theirs, *rates = interleave(ROUNDS, partial(contest.theirs, peer), *ours)
        comparisons += [
            Comparison(f"`{spec['kind']}`, {feed}", f"DataSketches {peer}", rate, theirs, target)
            for (spec, feed, target), rate in zip(entries, rates, strict=True)
        ]
    return [*comparisons, contest.arrow_column(), contest.queries()]


def every_kind(words: list[str]) -> None:
    words = [word for word in words[:1_000_000] if len(word) <= 32]
    text = "\n".join(words).encode()
    integers = np.random.default_rng(0).integers(10**9, size=len(words))

    values = np.random.default_rng(0).lognormal(3, 2, len(words))
    of_keys = (text, words, integers)
    of_numbers = ("\n".join(f"{value:.3f}" for value in values).encode(), values.tolist(), values)

    def rate(spec: dict[str, Any], method: str, keys: Any) -> float:
        sketch = sketchcore.create(spec)
        return rate_of(len(words), lambda: getattr(sketch, method)(keys))

    rows = []
    specs: dict[str, dict[str, Any]] = {f"`{kind}`": {"kind": kind} for kind in sketchcore.KINDS}
    for title, spec in (specs | {"`bloom` with `grow`": {"kind": "bloom", "grow": True}}).items():
        inputs = of_numbers if "quantiles" in sketchcore.plan(spec).supports else of_keys
        ways = zip(("insert_lines", "insert", "insert"), inputs, strict=True)
        found = interleave(3, *(partial(rate, spec, *way) for way in ways))
        rows.append([title, *(f"{1e9 / rates.median:.0f}" for rates in found)])
    headings = ["Kind", "`insert_lines`", "List", "NumPy array"]
    print_table("Nanoseconds a key, at each kind's default", headings, rows)


def two_threads(words: list[str]) -> list[Comparison]:
    chunks = ["\n".join(words[at : at + 100_000]).encode() for at in range(0, len(words), 100_000)]

    def fill(_: int) -> None:
        sketch = sketchcore.CountMin()
        for chunk in chunks * 4:
            sketch.insert_lines(chunk)
        check(sketch.total().estimate == 4 * len(words), "a thread's total")

    def rate(threads: int) -> float:
        with ThreadPoolExecutor(threads) as pool:
            return rate_of(4 * len(words) * threads, lambda: list(pool.map(fill, range(threads))))

    # This needs both cores at once, so it feels other tenants most.
    two, one = interleave(5 * ROUNDS, partial(rate, 2), partial(rate, 1))
    return [Comparison("`insert_lines`, two threads on two sketches", "one thread", two, one, 1.6)]
