"""A small, seeded run of `make accuracy`. Each judgement has a false-alarm chance of 1e-6."""

import numpy as np
import pytest

import sketchcore
from benchmarks.accuracy.streams import sources
from benchmarks.accuracy.study import CASES, Cell, failures, gather, run_seed
from benchmarks.accuracy.trials import Outcome


def test_the_study_covers_every_kind():
    assert {case.spec["kind"] for case in CASES} == set(sketchcore.KINDS)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.label)
@pytest.mark.long
def test_bounds_hold_and_are_useful(case):
    seeds = range(3 if sketchcore.kernel_name() == "native" else 1)
    assert failures(gather(run_seed(seed, sources(None), 12_000, [case]) for seed in seeds)) == []


@pytest.mark.parametrize(
    ("covered", "width", "confidence", "complaint"),
    [
        (0.5, 0.001, 0.99, "held only"),
        (0.999, 0.001, 1, "held only"),
        (1, 0.5, 0.99, "wide"),
        (1, 0, None, "no confidence"),
    ],
)
def test_the_judge_fails_bad_bounds(covered, width, confidence, complaint):
    outcomes = [Outcome(np.zeros(1), width, covered, confidence, 1)] * 18
    assert complaint in failures({Cell("count_min", "query", "s", "alone"): outcomes})[0]


@pytest.mark.parametrize(
    ("error", "width", "passes"), [(3, 12, True), (3, 14, False), (0, 4, True), (0, 6, False)]
)
def test_the_judge_holds_count_sketch_to_four_errors_or_four_counts(error, width, passes):
    outcomes = [Outcome(np.full(200, error / 777), width / 777, 1, 0.99, 1, 777)] * 20
    assert (failures({Cell("count_sketch", "query", "s", "alone"): outcomes}) == []) == passes
