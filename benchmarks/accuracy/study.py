"""Runs the trials, and judges them."""

import math
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

import sketchcore
from benchmarks.accuracy.across import WINDOW, run_trial_across
from benchmarks.accuracy.streams import Source, Stream, sources, stream_of
from benchmarks.accuracy.trials import ALONE, MERGED, PARTS, Case, Outcome, modes_of, run_trial
from benchmarks.words import read_words

_SETS = ("union", "intersection", "difference", "jaccard")
_LABELS = {"labels": ["side", "part"]}
_TOO_FEW = _LABELS | {"max_groups": 48}  # of the 64 that the rows have
_SUMMARY = {"kind": "space_saving", "capacity": 1000}
CASES = (
    Case("count_min", {"kind": "count_min"}, ("query", "query:debiased", "inner_product")),
    Case("count_min, track 100", {"kind": "count_min", "track": 100}, ("top",)),
    Case(
        "count_sketch", {"kind": "count_sketch", "epsilon": 0.05}, ("query", "f2", "inner_product")
    ),
    Case(
        "count_sketch, track 100",
        {"kind": "count_sketch", "epsilon": 0.05, "track": 100},
        ("top:bounds",),
    ),
    Case("ams", {"kind": "ams", "epsilon": 0.1}, ("f2", "inner_product")),
    Case(
        "ams, classic",
        {"kind": "ams", "variant": "classic", "epsilon": 0.25, "delta": 1 / 3},
        ("f2",),
    ),
    Case("space_saving", {"kind": "space_saving", "capacity": 1000}, ("query", "top")),
    Case("misra_gries", {"kind": "misra_gries", "capacity": 1000}, ("query", "top")),
    Case("majority", {"kind": "majority"}, ("query",)),
    Case("heavy_hitters", {"kind": "heavy_hitters", "phi": 0.02}, ("query", "top")),
    Case("sparse_recovery", {"kind": "sparse_recovery", "capacity": 100}, ("recover",)),
    Case(
        "flajolet_martin, FM+",
        {"kind": "flajolet_martin", "copies": 512, "groups": 1, "confidence": 0.9},
        ("distinct",),
    ),
    Case("flajolet_martin, FM++", {"kind": "flajolet_martin", "epsilon": 0.25}, ("distinct",)),
    Case("kmv", {"kind": "kmv", "k": 4096}, ("distinct", *_SETS)),
    Case("hyperloglog", {"kind": "hyperloglog"}, ("distinct", "union")),
    Case(
        "hyperloglog, DataSketches' hash",
        {"kind": "hyperloglog", "hash": "datasketches"},
        ("distinct",),
    ),
    Case("net_distinct", {"kind": "net_distinct"}, ("distinct",)),
    Case("bjkst", {"kind": "bjkst", "epsilon": 0.2}, ("distinct",)),
    Case(
        "morris, Morris+",
        {"kind": "morris", "copies": 256, "groups": 1, "confidence": 0.9},
        ("total",),
    ),
    Case("morris, Morris++", {"kind": "morris", "epsilon": 0.25}, ("total",)),
    Case("ddsketch", {"kind": "ddsketch"}, ("quantiles", "rank", "sum", "mean")),
    Case("tdigest", {"kind": "tdigest"}, ("quantiles:rank", "rank", "sum", "mean")),
    Case("bloom, at capacity", {"kind": "bloom"}, ("contains", "distinct")),
    Case("bloom, grown from 20", {"kind": "bloom", "capacity": 20, "grow": True}, ("contains",)),
    Case("hyperloglog, one label value", {"kind": "hyperloglog", **_LABELS}, ("distinct",)),
    Case("ddsketch, one label value", {"kind": "ddsketch", **_LABELS}, ("quantiles",)),
    Case("tdigest, one label value", {"kind": "tdigest", **_LABELS}, ("quantiles:rank",)),
    Case("hyperloglog, in overflow", {"kind": "hyperloglog", **_TOO_FEW}, ("distinct",)),
    Case("net_distinct, in overflow", {"kind": "net_distinct", **_TOO_FEW}, ("distinct",)),
    Case("count_min, in overflow", {"kind": "count_min", **_TOO_FEW}, ("query",)),
    Case("kmv, across spans", {"kind": "kmv", **WINDOW}, ("sets", "jaccard")),
    Case("kmv, across spans with edges", {"kind": "kmv", **WINDOW}, ("sets", "jaccard")),
    Case("kmv, across spans in overflow", {"kind": "kmv", **WINDOW, **_TOO_FEW}, ("sets",)),
    Case("space_saving, across spans", _SUMMARY | WINDOW, ("top:against",)),
    Case("space_saving, across spans with edges", _SUMMARY | WINDOW, ("top:against",)),
    Case(
        "count_min, across spans", {"kind": "count_min", "track": 100, **WINDOW}, ("top:against",)
    ),
    Case(
        "count_sketch, across spans",
        {"kind": "count_sketch", "epsilon": 0.05, "track": 100, **WINDOW},
        ("top:against",),
    ),
    Case(
        "heavy_hitters, across spans",
        {"kind": "heavy_hitters", "phi": 0.02, **WINDOW},
        ("top:against",),
    ),
    Case(
        "hyperloglog, across spans",
        {"kind": "hyperloglog", "labels": ["side"], **WINDOW},
        ("distinct:against",),
    ),
    Case(
        "count_min, across spans with edges",
        {"kind": "count_min", "epsilon": 0.1, "labels": ["side"], **WINDOW},
        ("total:against",),
    ),
)

# The chance that one judgement of sound bounds fails by bad luck.
FALSE_ALARM = 1e-6
# Bounds are useful if their usual width is at most this many times the promised epsilon. A
# two-sided interval takes 2; a ratio of estimates, or inverting 1 - epsilon, takes a little more.
USEFUL_WIDTH = 3
# Count Sketch's counts have a median width of at most this many 99th percentile errors, or counts.
TIGHT_WIDTH = 4
# Bounds that just hold are 2 such errors wide. If 2% of errors pass half of their reach, this many
# independent answers show under 1% with a chance below FALSE_ALARM. Fewer are not judged.
_ANSWERS_FOR_A_TAIL = 4000


class Cell(NamedTuple):
    label: str
    question: str
    stream: str
    mode: str


Results = dict[Cell, list[Outcome]]


def run_seed(
    seed: int, sources: Mapping[str, Source], length: int, cases: Sequence[Case] = CASES
) -> dict[Cell, Outcome]:
    outcomes = {}
    for index, (name, source) in enumerate(sources.items()):
        # Each stream has its own hash seed, so that the trials are independent.
        trial = seed * len(sources) + index
        stream = source(np.random.default_rng(trial), length)
        for case in cases:
            if "window" in case.spec:
                for question, outcome in run_trial_across(case, trial, stream):
                    outcomes[Cell(case.label, question, name, ALONE)] = outcome
                continue
            for mode in modes_of(case):
                for question, outcome in run_trial(case, trial, stream, mode):
                    outcomes[Cell(case.label, question, name, mode)] = outcome
    return outcomes


@cache
def word_stream(path: Path | None) -> Stream:
    return stream_of(read_words(path))


def run_word_seed(
    path: Path | None, length: int, cases: Sequence[Case], seed: int
) -> dict[Cell, Outcome]:
    """`run_seed` for a worker process, which reads the words for itself."""
    return run_seed(seed, sources(word_stream(path)), length, cases)


def gather(runs: Iterable[dict[Cell, Outcome]]) -> Results:
    results: Results = defaultdict(list)
    for run in runs:
        for cell, outcome in run.items():
            results[cell].append(outcome)
    return results


def coverage(outcomes: Sequence[Outcome]) -> float:
    return float(np.mean([outcome.covered for outcome in outcomes]))


def _width_and_tail(outcomes: Sequence[Outcome]) -> tuple[float, float]:
    errors = np.concatenate([outcome.errors * outcome.scale for outcome in outcomes])
    width = float(np.median([outcome.width * outcome.scale for outcome in outcomes]))
    return width, float(np.quantile(np.abs(errors), 0.99)) if len(errors) else 0


def tightness(outcomes: Sequence[Outcome]) -> float | None:
    """The median width over the 99th percentile error, unless that is 0."""
    width, tail = _width_and_tail(outcomes)
    return width / tail if tail else None


def _too_loose(cell: Cell, outcomes: Sequence[Outcome]) -> bool:
    if (cell.label, cell.question) != ("count_sketch", "query"):
        return False
    width, tail = _width_and_tail(outcomes)
    enough = sum(len(outcome.errors) for outcome in outcomes) >= _ANSWERS_FOR_A_TAIL
    # Rounding undoes the float error of scaling counts down and up.
    return enough and round(width, 6) > TIGHT_WIDTH * max(round(tail, 6), 1)


def _too_many_misses(outcomes: Sequence[Outcome]) -> bool:
    """Hoeffding's bound, which holds however the answers within one trial depend on each other."""
    stated = float(np.mean([outcome.confidence or 0 for outcome in outcomes]))
    seen = coverage(outcomes)
    if seen >= stated or stated == 1:
        return seen < stated
    divergence = (1 - seen) * math.log((1 - seen) / (1 - stated))
    divergence += seen * math.log(seen / stated) if seen else 0
    return math.exp(-len(outcomes) * divergence) < FALSE_ALARM


@cache
def _promised_epsilon(label: str, question: str) -> float:
    plan = sketchcore.plan(next(case.spec for case in CASES if case.label == label))
    if plan.spec["kind"] == "count_sketch" and question in ("f2", "inner_product"):
        # Its epsilon is about counts. For moments it promises what AMS does with the same table.
        return sketchcore.plan(plan.spec | {"kind": "ams"}).epsilon
    return plan.epsilon


def _widest(cell: Cell) -> int:
    """In promised epsilons. Merging filters that have grown adds up their rates."""
    return PARTS if "grown" in cell.label and cell.mode == MERGED else USEFUL_WIDTH


def failures(results: Results) -> list[str]:
    """Where bounds are missing, untrue or useless: in each cell, and over all streams together."""
    groups: Results = defaultdict(list, results)
    for cell, outcomes in results.items():
        groups[cell._replace(stream="all streams")] += outcomes
    found = []
    for cell, outcomes in groups.items():
        width = float(np.median([outcome.width for outcome in outcomes]))
        if any(outcome.confidence is None for outcome in outcomes):
            found.append(f"{', '.join(cell)}: an answer had no confidence")
        elif _too_many_misses(outcomes):
            found.append(f"{', '.join(cell)}: the bounds held only {coverage(outcomes):.1%}")
        elif "in overflow" in cell.label or "with edges" in cell.label:
            continue  # the promise is then that bounds are true, not that they are narrow
        elif width > _widest(cell) * _promised_epsilon(cell.label, cell.question):
            found.append(f"{', '.join(cell)}: the bounds are {width:.3g} wide")
        elif cell in results and _too_loose(cell, outcomes):
            found.append(f"{', '.join(cell)}: the bounds are over {TIGHT_WIDTH} 99% errors wide")
    return found
