"""Labels in the library beside DuckDB, the rates of every kind, and how cost grows."""

import time
from collections.abc import Iterator
from functools import partial
from operator import methodcaller
from typing import Any

import duckdb
import numpy as np

import sketchcore
from benchmarks import labels_served
from benchmarks.harness import Comparison, check, interleave, print_table, rate_of
from benchmarks.labelled_rows import LabelledRows, tiny, zipf
from sketchcore.groups.spec import DEFAULT_MAX_GROUPS
from sketchcore.kernels.arrays import Floats

_ROUNDS = 3
_PERCENT = 99
_RANKINGS: list[tuple[Any, ...]] = [
    ("hyperloglog", "distinct"),
    ("bloom", "distinct"),
    ("count_min", "total"),
    ("morris", "total"),
    ("ddsketch", "quantiles", 0.99),
    ("ddsketch", "mean"),
    ("ddsketch", "rank", 20),
    ("tdigest", "quantiles", 0.99),
]
_AGGREGATES = {
    "hyperloglog": "approx_count_distinct(who)",
    "ddsketch": f"approx_quantile(ms, {_PERCENT / 100})",
}


def _filled(kind: str, table: Any) -> Any:
    most = max(DEFAULT_MAX_GROUPS, len(table) // 5)
    sketch: Any = sketchcore.create({"kind": kind, "labels": ["page"], "max_groups": most})
    column = "ms" if "quantiles" in sketch.supports else "who"
    sketch.insert(table[column], labels={"page": table["page"]})
    return sketch


def _answers(sketch: Any) -> dict[str, list[Any]]:
    by = sketch.by("page")
    found = by.quantiles(_PERCENT / 100) if sketch.kind == "ddsketch" else by.distinct()
    columns: dict[str, list[Any]] = found.to_dict()
    return columns


def _errors(kind: str, rows: LabelledRows, pages: list[str], estimates: list[float]) -> Floats:
    """Each group's, as a share of the truth."""
    numbers, found = np.array([int(page[1:]) for page in pages]), np.array(estimates, np.float64)
    check(np.array_equal(np.sort(numbers), np.arange(len(rows.distinct))), "the groups listed")
    low, high = rows.quantile(_PERCENT) if kind == "ddsketch" else (rows.distinct, rows.distinct)
    errors: Floats = np.abs(found / np.clip(found, low[numbers], high[numbers]) - 1)
    return errors


def beside_duckdb(kind: str, rows: LabelledRows) -> tuple[Comparison, list[str]]:
    """Both start from one Arrow table, and end with a column of every group's answer."""
    table = rows.table
    last: dict[str, Any] = {}
    with duckdb.connect(config={"threads": 1, "autoinstall_known_extensions": False}) as peer:
        peer.register("visits", table)
        query = f"SELECT page, {_AGGREGATES[kind]} AS estimate FROM visits GROUP BY page"

        def ours() -> None:
            last["ours"] = _answers(_filled(kind, table))

        def theirs() -> None:
            last["theirs"] = peer.execute(query).fetchnumpy()

        rates = interleave(_ROUNDS, *(partial(rate_of, len(rows), run) for run in (ours, theirs)))
    errors = [_errors(kind, rows, each["page"], each["estimate"]) for each in last.values()]
    check(errors[0].max() <= (0.0101 if kind == "ddsketch" else 0.25), f"{kind}'s estimates")
    check(kind == "ddsketch" or errors[0].mean() < errors[1].mean(), "an error under DuckDB's")
    work = f"`{kind}`, {rows.name}"
    peer_name = f"DuckDB `{_AGGREGATES[kind].partition('(')[0]}`"
    figures = [f"{measure(each):.3%}" for measure in (np.mean, np.max) for each in errors]
    return Comparison(work, peer_name, rates[0], rates[1], 1.5), [work, *figures]


def _every_kind(data: list[LabelledRows]) -> Iterator[list[str]]:
    for kind in sketchcore.KINDS:
        rates = (rate_of(len(rows), partial(_filled, kind, rows.table)) for rows in data)
        yield [f"`{kind}`", *(f"{rate / 1e6:.2f} M" for rate in rates)]


def small_batches(rows: LabelledRows) -> Iterator[list[str]]:
    """Microseconds a call, from lists, into a sketch that has all the groups."""
    for kind, column in (("hyperloglog", "who"), ("count_min", "who"), ("ddsketch", "ms")):
        sketch, times = _filled(kind, rows.table), []
        items, pages = (rows.table[name][:50_000].to_pylist() for name in (column, "page"))
        items.reverse()  # so that they are new to their groups
        for size in (1, 10, 100):
            start = time.perf_counter()
            for at in range(0, 500 * size, size):
                sketch.insert(items[at : at + size], labels={"page": pages[at : at + size]})
            times.append(f"{(time.perf_counter() - start) / 500 * 1e6:.0f}")
        yield [f"`{kind}`", *times]


def rankings(rows: LabelledRows) -> Iterator[list[str]]:
    """Microseconds a group to find the ten largest: with `by`, and by asking each group alone."""
    count, pages = len(rows.distinct), [f"/{number}" for number in range(500)]
    for kind, question, *arguments in _RANKINGS:
        sketch, ask = _filled(kind, rows.table), methodcaller(question, *arguments)
        start = time.perf_counter()
        check(len(list(ask(sketch.by("page", limit=10)))) == 10, "the groups listed")
        middle = time.perf_counter()
        for page in pages:
            ask(sketch.where(page=page))
        seconds = (middle - start) / count, (time.perf_counter() - middle) / len(pages)
        yield [f"`{kind}` `{question}`", *(f"{each * 1e6:.2f}" for each in seconds)]


def run(_: list[str]) -> list[Comparison]:
    data = [zipf(), tiny()]
    duels = [beside_duckdb(kind, rows) for rows in data for kind in _AGGREGATES]
    headings = ["Work", "Mean", "DuckDB's mean", "Worst", "DuckDB's worst"]
    print_table("Errors over all groups", headings, [errors for _, errors in duels])
    tenths = [zipf(300_000, 10_000), tiny(100_000)]  # some kinds make a sketch of every group
    headings = ["Kind", *(rows.name for rows in tenths)]
    print_table("Labelled rows a second, in one run", headings, list(_every_kind(tenths)))
    title = f"Microseconds for an insert into {data[1].name}"
    print_table(title, ["Kind", "1 row", "10 rows", "100 rows"], list(small_batches(data[1])))
    title = f"Microseconds a group to rank {tenths[1].name}"
    print_table(title, ["Question", "`by`", "One at a time"], list(rankings(tenths[1])))
    served = [each for rows in data for each in labels_served.beside_redis(rows)]
    return [comparison for comparison, _ in duels] + served


def _cost_of_a_row(kind: str, rows: LabelledRows) -> tuple[float, float]:
    """Nanoseconds and bytes."""
    table, start = rows.table, time.perf_counter()
    sketch = _filled(kind, table)
    listed = len(_answers(sketch)["page"])
    seconds = time.perf_counter() - start
    check(listed == rows.groups.max() + 1, "the groups listed")
    return 1e9 * seconds / len(rows), sketch.nbytes / len(rows)


def growth(_: list[str]) -> None:
    """It takes minutes, and several gigabytes of memory."""
    table = []
    for small, large in (
        (zipf, partial(zipf, 30_000_000, 1_000_000)),
        (tiny, partial(tiny, 10**7)),
    ):
        sizes = small(), large()
        for kind in _AGGREGATES:
            cells = [f"`{kind}`, {sizes[0].name}"]
            for before, after in zip(*(_cost_of_a_row(kind, rows) for rows in sizes), strict=True):
                cells += [f"{before:.1f}", f"{after:.1f}", f"{after / before:.2f}"]
            table.append(cells)
    headings = ["Work", "ns", "at ten times", "Ratio", "Bytes", "at ten times", "Ratio"]
    print_table("The cost of a labelled row", headings, table)
