"""A t-digest's bounds are always true, and its estimates and bounds stay close in rank."""

import math
import struct
import sys
from fractions import Fraction

import numpy as np
import pytest

import sketchcore
from sketchcore import DDSketch, FormatError, TDigest, kernels, merge_all
from sketchcore.core.format import Writer
from sketchcore.kinds.quantiles.tdigest import merge_across
from tests.support.forging import with_payload

LARGEST, TINIEST = sys.float_info.max, math.ulp(0)
PERCENTS = np.arange(101)

STREAMS = {
    "latencies": lambda draw, n: draw.lognormal(3, 1, n),
    "whole milliseconds": lambda draw, n: draw.lognormal(4, 1, n).round(),
    "availability": lambda draw, n: draw.uniform(99.5, 100, n),
    "sorted": lambda draw, n: np.sort(draw.normal(size=n)),
    "reversed": lambda draw, n: np.arange(n, 0.0, -1),
    "timestamps": lambda draw, n: 1.8e9 + np.arange(n) / 100 + draw.normal(size=n),
    "mostly one value": lambda draw, n: np.where(draw.random(n) < 0.7, 0, draw.normal(size=n)),
    "two clusters": lambda draw, n: draw.normal(size=n) + 1e9 * (draw.random(n) < 0.3),
    "every magnitude": lambda draw, n: draw.choice([-1, 1], n) * 10 ** draw.uniform(-320, 308, n),
    "huge": lambda draw, n: draw.uniform(-1, 1, n) * LARGEST,
    "subnormal": lambda draw, n: draw.integers(-900, 900, n) * TINIEST,
}


def digest_of(values, weights=None, **spec):
    digest = TDigest(**spec)
    digest.insert(values, weights)
    return digest


def merged_in_pairs(parts):
    while len(parts) > 1:
        parts = [merge_all(parts[at : at + 2]) for at in range(0, len(parts), 2)]
    return parts[0]


def assert_bounds_hold(sketch, values, weights=None):
    pairs = sorted(zip(map(float, values), weights or [1] * len(values), strict=True))
    ordered, reached = np.array([v for v, _ in pairs]), np.cumsum([0] + [w for _, w in pairs])
    count = int(reached[-1])
    ranks = [percent * (count - 1) // 100 for percent in range(101)]
    truths = ordered[reached.searchsorted(ranks, "right") - 1].tolist()
    found = sketch.quantiles(PERCENTS / 100)
    for row, truth in zip(found, truths, strict=True):
        assert row.lower <= truth <= row.upper and row.lower <= row.estimate <= row.upper
    estimates = [row.estimate for row in found]
    assert estimates == sorted(estimates)
    assert (estimates[0], estimates[-1]) == (truths[0], truths[-1])
    shares = sketch.rank(sorted(truths + estimates))
    for row in shares:
        truth = int(reached[ordered.searchsorted(row.value, "right")]) / count
        assert row.lower <= truth <= row.upper and row.lower <= row.estimate <= row.upper
    assert [row.estimate for row in shares] == sorted(row.estimate for row in shares)
    assert (found.total, found.confidence, shares.confidence) == (count, 1, 1)
    return shares, ordered, reached


@pytest.mark.parametrize("build", ["alone", "60 buckets", "256 in pairs"])
@pytest.mark.parametrize("stream", STREAMS)
def test_bounds_hold_and_stay_close_in_rank(stream, build):
    values = STREAMS[stream](np.random.default_rng(0), 30_720)
    if build == "256 in pairs":
        digest = merged_in_pairs(list(map(digest_of, np.split(values, 256))))
    else:
        digest = merge_all(map(digest_of, np.split(values, 1 if build == "alone" else 60)))
    shares, ordered, _ = assert_bounds_hold(digest, values)
    widths = [row.upper - row.lower for row in shares]
    assert np.median(widths) <= 0.03 and max(widths) <= 0.06
    errors = [r.estimate - ordered.searchsorted(r.value, "right") / len(values) for r in shares]
    assert np.median(np.abs(errors)) <= 0.01
    assert all(row.lower == row.upper for row in digest.quantiles([0, 1]))
    assert sketchcore.from_bytes(digest.to_bytes()) == digest


@pytest.mark.parametrize("stream", STREAMS)
def test_the_kernels_agree_and_bounds_hold_with_weights_of_any_size(stream, native, monkeypatch):
    draw = np.random.default_rng(1)
    values = STREAMS[stream](draw, 400)
    weights = (1 + (2**54 >> draw.integers(0, 56, 400))).tolist()
    found = []
    for module in (kernels.twin, native):
        monkeypatch.setattr(kernels, "active", module)
        halves = [digest_of(values[n::2], weights[n::2], compression=10) for n in range(2)]
        found.append(digest := merge_all(halves))
    assert found[0] == found[1]
    assert_bounds_hold(digest, values, weights)
    exact = sum(Fraction(v) * w for v, w in zip(values.tolist(), weights, strict=True))
    mean, whole = digest.mean(), digest.sum()
    assert mean.lower <= exact / sum(weights) <= mean.upper <= math.nextafter(mean.lower, math.inf)
    if abs(exact) <= LARGEST:
        assert whole.lower <= exact <= whole.upper and whole.estimate == float(exact)
    else:
        assert abs(whole.estimate) == LARGEST and "no bound" in whole.warning


def test_a_million_values_take_under_20_kb_and_the_tails_are_sharp():
    values = np.random.default_rng(2).lognormal(3, 1, 10**6)
    digest, ordered = digest_of(values), np.sort(values)
    for row in digest.quantiles([1e-5, 1e-4, 0.001, 0.999, 0.9999, 0.99999]):
        error = ordered.searchsorted(row.estimate) / len(values) - row.q
        assert abs(error) <= 0.2 * min(row.q, 1 - row.q)
    assert max(digest.nbytes + digest.object_bytes, len(digest.to_bytes())) < 20_000


def test_more_compression_gives_narrower_bounds():
    values = np.random.default_rng(3).normal(size=50_000)
    found = [digest_of(values, compression=c).rank(np.linspace(-2, 2, 50)) for c in (20, 100, 500)]
    coarse, usual, fine = (np.mean([row.upper - row.lower for row in each]) for each in found)
    assert coarse > 3 * usual > 9 * fine > 0


def test_few_values_or_few_different_values_are_exact():
    draw = np.random.default_rng(4)
    for values in (draw.normal(size=500), draw.integers(0, 200, 20_000)):
        digest = digest_of(values)
        assert_bounds_hold(digest, values)
        assert all(row.lower == row.upper for row in digest.quantiles(PERCENTS / 100))
    assert digest_of([1e300, 3, -1e300]).sum() == sketchcore.Estimate.exact(3)
    assert digest_of([-0.0]) == digest_of([0.0])


def test_batches_reads_and_restarts_do_not_change_the_bytes():
    draw = np.random.default_rng(5)
    values, digest = draw.normal(size=3000), TDigest()
    for piece in np.split(values, np.sort(draw.integers(0, 3000, 30))):
        digest.insert(piece)
        digest.quantiles(0.5), digest.rank(0)
        digest = sketchcore.from_bytes(digest.to_bytes())
    assert digest == digest_of(values)


def test_groups_are_ranked_by_their_own_answers():
    draw = np.random.default_rng(6)
    values, pages = draw.normal(size=3000), draw.zipf(1.5, 3000) % 30
    grouped = sketchcore.Grouped(TDigest(), ["page"])
    grouped.insert(values, draw.integers(1, 9, 3000), labels={"page": pages})
    for question, arguments in [("quantiles", [0.3]), ("rank", [0.1]), ("sum", []), ("mean", [])]:
        rows = getattr(grouped.by("page"), question)(*arguments)
        for row in rows:
            assert row.answer == getattr(grouped.where(row.labels), question)(*arguments)
        scores = [(row.answer[0] if arguments else row.answer).estimate for row in rows]
        assert scores == sorted(scores, reverse=True)
    assert len(grouped.by("page").quantiles([])) == 30


@pytest.mark.parametrize("count", [1, 2, 40, 5000])
def test_bounds_allow_for_values_that_came_from_buckets(count):
    draw = np.random.default_rng(count)
    old, new = draw.normal(50, 40, count), draw.normal(50, 40, 40)
    buckets, digest = DDSketch(epsilon=0.05, extremes=True), digest_of(new)
    buckets.insert(old)
    merge_across(digest, buckets)
    digest, values = merge_all([TDigest(), sketchcore.from_bytes(digest.to_bytes())]), [*old, *new]
    assert_bounds_hold(digest, values)
    whole = digest.sum()
    assert whole.lower <= math.fsum(values) <= whole.upper < 1.2 * math.fsum(map(abs, values))


def payload(weights=(1, -2), doubles=(1, 3, 2, 4), shift=1074, odd=b"\7", blur=1):
    """By default, of the values 1, 2 and 4, of which the last two are one centroid."""
    out = Writer()
    out.varint(len(weights))
    out.counters(np.array(weights, np.int64))
    out.raw(np.array(doubles, "<f8").tobytes())
    out.varint(shift)
    out.varint(len(odd))
    out.raw(odd + struct.pack("<d", blur))
    return out.payload()


def test_a_payload_is_read_as_documented():
    digest = with_payload(TDigest(), payload())
    assert [row[1:] for row in digest.quantiles([0, 0.5, 1])] == [(1,) * 3, (2,) * 3, (4,) * 3]
    assert (digest.sum().estimate, digest.payload()) == (7, payload())


@pytest.mark.parametrize(
    ("change", "problem"),
    [
        ({"weights": [1] * 501}, "too many"),
        ({"weights": (1, -1)}, "too few"),
        ({"weights": (2**62, -(2**62))}, "overflow"),
        ({"doubles": (1, 3, 2, math.inf)}, "not finite"),
        ({"doubles": (-0.0, 3, 2, 4)}, "-0.0"),
        ({"doubles": (1, 5, 2, 4)}, "mean and greatest"),
        ({"doubles": (1, 3, 3, 3)}, "mean and greatest"),
        ({"doubles": (3.5, 3, 2, 4)}, "centroids are out of order"),
        ({"odd": b"\x0b"}, "belies"),
        ({"odd": b"\7\0"}, "one encoding"),
        ({"odd": b"\x0e", "shift": 1073}, "one encoding"),
        ({"shift": 2**60}, "one encoding"),
        ({"blur": math.nan}, "blur"),
    ],
)
def test_a_state_that_no_stream_gives_is_refused(change, problem):
    with pytest.raises(FormatError, match=problem):
        with_payload(TDigest(), payload(**change))
