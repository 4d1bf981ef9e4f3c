"""`sketchd top` beside the shell pipelines that it replaces, and beside DuckDB."""

import compileall
import csv
import json
import os
import statistics
import subprocess
import sys
import tempfile
import time
import timeit
from collections import Counter
from collections.abc import Callable
from itertools import cycle, islice
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock
from zlib import crc32

import pyarrow.csv
import pyarrow.parquet

from app.readers.cells.addresses import Networks
from app.readers.cells.numbers import read_written
from app.readers.cells.timestamps import ColumnTimeParser
from app.readers.formats import delimited
from app.readers.formats.logs.lines import Substrings
from app.readers.options import ReadOptions
from app.readers.picking import Pick
from app.readers.reader import Reader
from benchmarks.harness import check, print_table
from sketchcore.streams.addresses import Prefixes
from sketchcore.timestamps.parser import TimeParser

_RANK = "sort | uniq -c | sort -rn | head"
_DUCKDB = """
import duckdb, sys
database = duckdb.connect(config={"threads": 1})
database.execute("SET enable_progress_bar = false")
query = f"SELECT count(*) n, path FROM '{sys.argv[1]}' GROUP BY path ORDER BY n DESC LIMIT 10"
for row in database.execute(query).fetchall():
    print(*row)
"""
# A child's peak memory starts from its parent's, so a small process does the measuring.
_MEASURE = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], check=True)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(used.ru_utime + used.ru_stime, used.ru_maxrss * (1 if sys.platform == "darwin" else 1024))
"""
# Paths as long as a site's, since a bare word is short enough to be counted unusually fast.
_PAGES = ("/{}", "/wiki/{}", "/api/v2/products/{}", "/static/images/thumbnails/{}.png")
_HEADER = "time,client,path,status,bytes\n"
_ROWS = {
    "csv": "2026-03-01T{0}Z,{1},{2},{3},{4}\n",
    "jsonl": '{{"time":"2026-03-01T{0}Z","client":"{1}","path":"{2}","status":{3},"bytes":{4}}}\n',
    "log": '{1} - - [01/Mar/2026:{0} +0000] "GET {2} HTTP/1.1" {3} {4} "-" '
    '"Mozilla/5.0 (X11; Linux x86_64) Firefox/140.0"\n',
    "txt": "{2}\n",
}


class _Case(NamedTuple):
    input: str
    suffix: str
    peer: str
    pipeline: str | None  # or else DuckDB
    target: float | None


_CASES = [
    _Case("CSV", "csv", "cut, sort, uniq, sort, head", f'cut -d, -f3 "$0" | {_RANK}', 2),
    _Case(
        "access log",
        "log",
        "awk, sort, uniq, sort, head",
        f"awk '{{print $7}}' \"$0\" | {_RANK}",
        2,
    ),
    _Case("CSV", "csv", "DuckDB", None, 1),
    _Case("JSON Lines", "jsonl", "DuckDB", None, 1),
    _Case("Parquet", "parquet", "DuckDB", None, 1),
    _Case("plain lines", "txt", "sort, uniq, sort, head", f'<"$0" {_RANK}', None),
]


class _Run(NamedTuple):
    lines: list[str]
    seconds: float  # of CPU, in the whole tree of processes
    peak: int  # bytes, of the largest process


def _measure(command: list[str]) -> _Run:
    printed = subprocess.check_output(
        [sys.executable, "-c", _MEASURE, *command], text=True, env=os.environ | {"LC_ALL": "C"}
    )
    *lines, figures = printed.splitlines()
    seconds, peak = figures.split()
    return _Run(lines, float(seconds), int(peak))


def write_files(folder: Path, words: list[str], rows: int) -> Counter[str]:
    """The same visits in each format, as `visits.SUFFIX`. Returns the count of each path."""
    folder.mkdir()
    pages = {word: _PAGES[crc32(word.encode()) % len(_PAGES)].format(word) for word in set(words)}
    paths = [pages[word] for word in islice(cycle(filter(str.isalnum, words)), rows)]
    clocks = [f"{s // 3600:02}:{s // 60 % 60:02}:{s % 60:02}" for s in range(86_400)]
    clients = [f"10.{n % 7}.{n // 250}.{n % 250}" for n in range(50_021)]
    for start in range(0, rows, 100_000):
        numbers = range(start, min(start + 100_000, rows))
        columns = (
            [clocks[n * 86_400 // rows] for n in numbers],
            [clients[n * 7919 % len(clients)] for n in numbers],
            paths[start : numbers.stop],
            ["200" if n % 17 else "404" for n in numbers],
            [str(n * 31 % 49_999) for n in numbers],
        )
        for suffix, row in _ROWS.items():
            with (folder / f"visits.{suffix}").open("a", encoding="utf-8") as file:
                file.write(_HEADER if suffix == "csv" and not start else "")
                file.write("".join(map(row.format, *columns)))
    table = pyarrow.csv.read_csv(folder / "visits.csv")
    pyarrow.parquet.write_table(table, folder / "visits.parquet")
    return Counter(paths)


def _ours(folder: Path, suffix: str, truth: Counter[str]) -> _Run:
    column = [] if suffix == "txt" else ["-c", "path"]
    path = str(folder / f"visits.{suffix}")
    run = _measure([sys.executable, "-m", "sketchd", "top", path, *column, "--json"])
    answer = json.loads(run.lines[0])
    rows, tenth = answer["results"], truth.most_common(10)[-1][1]
    check(answer["total"] == truth.total(), f"top read other rows of {path}")
    check(len(rows) == 10, "top lists no ten keys")
    for row in rows:
        check(truth[row["item"]] >= tenth, "top lists a key that is not among the ten")
        check(row["lower"] <= truth[row["item"]] <= row["upper"], "a count is out of its bounds")
    return run


def _theirs(folder: Path, case: _Case, truth: Counter[str]) -> _Run:
    program = ["sh", "-c", case.pipeline] if case.pipeline else [sys.executable, "-c", _DUCKDB]
    run = _measure([*program, str(folder / f"visits.{case.suffix}")])
    counts = [int(line.split()[0]) for line in run.lines]
    check(counts == [count for _, count in truth.most_common(10)], f"{case.peer} counts otherwise")
    return run


def _cpu_seconds(work: Callable[[], object]) -> float:
    return min(timeit.repeat(work, timer=time.process_time, number=1, repeat=3))


def compare_parsers(words: list[str], rows: int = 100_000) -> None:
    """Each columnar parser, beside the plain one that defines its results."""

    def read(suffix: str, column: str, **options: Any) -> Callable[[], object]:
        reader = Reader(str(folder / f"visits.{suffix}"), ReadOptions(**options))
        return lambda: list(reader.parts(Pick((column,), numbers=column == "bytes")))

    def without_the_kernel() -> None:
        with mock.patch.object(delimited, "cut_block", return_value=None):
            read("csv", "path")()

    def as_any_shape() -> None:
        def fits_none(lines: Substrings, shape: bytes) -> list[Substrings]:
            return [Substrings.absent(len(lines))] * shape.count(b"*")

        with mock.patch.object(Substrings, "shaped", fits_none):
            read("log", "path")()

    with tempfile.TemporaryDirectory() as name:
        write_files(folder := Path(name, "visits"), words, rows)
        text = (folder / "visits.csv").read_text(encoding="utf-8")
        times, clients, _, _, sizes = zip(*csv.reader(text.splitlines()[1:]), strict=True)
        parser, column = TimeParser(None, None), pyarrow.array(times)
        networks, addresses = Networks(24, print), pyarrow.array(clients)
        pairs = {
            "CSV: the kernel, and `csv`": (read("csv", "path"), without_the_kernel),
            "Times: a column, and `TimeParser`": (
                lambda: ColumnTimeParser(parser, "time").parsed(column),
                lambda: list(map(parser.seconds, times)),
            ),
            "Numbers: a column, and `read_written`": (
                read("csv", "bytes"),
                lambda: list(map(read_written, sizes)),
            ),
            "--mask: a column, and `ipaddress`": (
                lambda: networks.of(addresses),
                lambda: list(map(Prefixes(24, 48).network_of, clients)),
            ),
            "Access log: the usual shape, and any": (read("log", "path"), as_any_shape),
        }
        table = []
        for job, pair in pairs.items():
            quick, plain = (_cpu_seconds(work) / rows * 1e9 for work in pair)
            table.append([job, f"{quick:,.0f}", f"{plain:,.0f}", f"{plain / quick:.1f}"])
    headings = ["Job", "Columnar, ns a row", "Plain, ns a row", "Ratio"]
    print_table("Parsers that have a columnar twin", headings, table)


def run(words: list[str], rows: int = 5_000_000, rounds: int = 3) -> None:
    ours: dict[str, list[_Run]] = {case.suffix: [] for case in _CASES}
    theirs: dict[_Case, list[_Run]] = {case: [] for case in _CASES}
    # As pip does on installing, and has done for DuckDB. A checkout may have no bytecode.
    for package in ("app", "sketchcore", "sketchd"):
        compileall.compile_dir(Path(__file__).parent.parent / package, quiet=1)
    with tempfile.TemporaryDirectory() as name:
        tenth, whole = Path(name, "tenth"), Path(name, "whole")
        truth = write_files(tenth, words, rows // 10)
        small = {suffix: _ours(tenth, suffix, truth).peak for suffix in ours}
        truth = write_files(whole, words, rows)
        for _ in range(rounds):
            for suffix, runs in ours.items():
                runs.append(_ours(whole, suffix, truth))
                for case in (each for each in _CASES if each.suffix == suffix):
                    theirs[case].append(_theirs(whole, case, truth))
    table = []
    for case in _CASES:
        pair = ours[case.suffix], theirs[case]
        mine, peers = (statistics.median(each.seconds for each in runs) for runs in pair)
        peaks = small[case.suffix], *(max(each.peak for each in runs) for runs in pair)
        target = (
            f"{case.target:g}" + ", missed" * (peers / mine < case.target) if case.target else ""
        )
        times = [f"{mine:.2f}", case.peer, f"{peers:.2f}", f"{peers / mine:.2f}", target]
        table.append([case.input, *times, *(f"{peak / 1e6:,.0f}" for peak in peaks)])
    headings = ["Input", "sketchd, CPU s", "Peer", "Peer, CPU s", "Ratio", "Target"]
    memory = ["Peak MB at a tenth", "Peak MB", "Peer's peak MB"]
    print_table(f"The top ten paths of {rows:,} rows", [*headings, *memory], table)
    compare_parsers(words, min(rows, 100_000))
