"""One trial builds a sketch of a stream and sets its answers beside the exact ones."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from fractions import Fraction
from typing import Any, NamedTuple, cast

import numpy as np

import sketchcore
from benchmarks.accuracy.streams import Stream
from sketchcore import Estimate, Estimates
from sketchcore.core.base import MEASURES, AnySketch
from sketchcore.core.keys import encode_key
from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.kinds import NUMBER_KINDS
from sketchcore.kinds.quantiles.numbers import to_numbers

ALONE, MERGED, DELETES = "alone", "16-way merge", "deletes"
PARTS = 16
_PHI = 0.02
_ABSENT_KEYS = 20_000


@dataclass(frozen=True)
class Case:
    label: str
    spec: dict[str, Any]
    questions: tuple[str, ...]  # a question, or "query:<estimator>"


class Outcome(NamedTuple):
    """Errors and widths are shares of the scale that the kind's promise is stated in."""

    errors: Floats
    width: float
    covered: float  # the share of answers whose bounds held
    confidence: float | None
    size: int
    scale: float = 1  # in counts, where the study judges them: for Count Sketch's `query`


def modes_of(case: Case) -> tuple[str, ...]:
    linear = sketchcore.KINDS[case.spec["kind"]].linear
    return (ALONE, MERGED, DELETES) if linear else (ALONE, MERGED)


def labels_of(stream: Stream) -> dict[str, Int64s]:
    """By the key's number: 64 groups, half of them on each side."""
    return {"side": stream.order % 2, "part": stream.order // 2 % 32}


def _sketch(case: Case, seed: int, part: int, stream: Stream) -> AnySketch:
    sketch = sketchcore.create(case.spec | {"seed": seed})
    if isinstance(sketch, sketchcore.Grouped):
        sketch.insert(stream.in_order(), labels=labels_of(stream))
        return sketch
    if isinstance(sketch, sketchcore.Morris):
        sketch = sketch.with_random_state(seed * PARTS + part)
    sketch.insert(stream.aggregated() if sketch.shape.merges_exactly() else stream.in_order())
    return sketch


def _build(case: Case, seed: int, stream: Stream, mode: str) -> tuple[AnySketch, Int64s]:
    counts = stream.counts()
    if mode == MERGED:
        step = -(-len(stream.order) // PARTS)
        parts = [stream.part(slice(i * step, (i + 1) * step)) for i in range(PARTS)]
        sketch, *others = (_sketch(case, seed, i, part) for i, part in enumerate(parts))
        for other in others:
            sketch.merge(other)
        return sketch, counts
    sketch = _sketch(case, seed, 0, stream)
    if mode == DELETES:
        deleted = stream.part(slice(None, None, 3))
        if isinstance(sketch, sketchcore.Grouped):
            sketch.delete(deleted.in_order(), labels=labels_of(deleted))
        else:
            sketch.delete(deleted.aggregated())
        counts -= deleted.counts()
    return sketch, counts


def run_trial(case: Case, seed: int, stream: Stream, mode: str) -> Iterator[tuple[str, Outcome]]:
    if case.spec["kind"] in NUMBER_KINDS:
        stream = stream.as_numbers()
    if "contains" in case.questions and "capacity" not in case.spec:
        case = replace(case, spec=case.spec | {"capacity": int(np.count_nonzero(stream.counts()))})
    if case.questions == ("recover",):
        # All but `capacity` keys are deleted, or were never there.
        kept = np.isin(stream.order, np.unique(stream.order)[: case.spec["capacity"]])
        sparse = Stream(stream.vocabulary, stream.order[kept])
        sketch, counts = _build(case, seed, stream if mode == DELETES else sparse, mode)
        if mode == DELETES:
            sketch.delete(stream.vocabulary, counts - sparse.counts())
            counts = sparse.counts()
    else:
        sketch, counts = _build(case, seed, stream, mode)
    size = len(sketch.to_bytes())
    if isinstance(sketch, sketchcore.Grouped):
        sketch = cast(AnySketch, sketch.where(side=0))  # it takes the same questions
        counts[1::2] = 0
    for question in case.questions:
        if question.startswith("query"):
            measured = _query(sketch, stream, counts, question.partition(":")[2] or None, seed)
        elif question == "top:bounds":
            measured = _listed(sketch, stream, counts)
        elif question == "top":
            measured = _top(sketch, stream, counts)
        elif question == "recover":
            measured = _recover(sketch, stream, counts)
        elif question == "quantiles":
            measured = _quantiles(sketch, stream, counts)
        elif question == "quantiles:rank":
            measured = _quantiles_by_rank(sketch, stream, counts)
        elif question in ("rank", "sum", "mean"):
            measured = _of_values(sketch, stream, counts, question)
        elif question == "contains":
            measured = _contains(sketch, stream, counts)
        elif question in MEASURES:
            other = stream.part(slice(len(stream.order) // 2))
            ours, ours_counts = sketch, counts
            if question != "inner_product":
                ours, ours_counts = _build(
                    case, seed, stream.part(slice(len(other.order) // 2, None)), mode
                )
            answer = ours.compare(_sketch(case, seed, 0, other), question)
            measured = single(
                answer, *_exact_measure(sketch, question, ours_counts, other.counts())
            )
        else:
            truth = {"total": counts.sum(), "distinct": (counts != 0).sum(), "f2": counts @ counts}
            measured = single(getattr(sketch, question)(), truth[question], truth[question])
        in_counts = question == "query" and isinstance(sketch, sketchcore.CountSketch)
        yield question, Outcome(*measured, size, math.sqrt(counts @ counts) if in_counts else 1)


Measured = tuple[Floats, float, float, float | None]


def beside_truth(found: Estimates, truth: Int64s | Floats, scale: float) -> Measured:
    covered = (found.lower <= truth) & (truth <= found.upper)
    width = float(np.median(found.upper - found.lower)) / scale
    return (found.estimate - truth) / scale, width, float(covered.mean()), found.confidence


def single(answer: Estimate, truth: float, scale: float) -> Measured:
    estimate, lower, upper = (
        np.array([float(x)]) for x in (answer.estimate, answer.lower, answer.upper)
    )
    return beside_truth(
        Estimates(estimate, lower, upper, answer.confidence), np.array([truth]), scale
    )


def _exact_measure(
    sketch: AnySketch, measure: str, ours: Int64s, theirs: Int64s
) -> tuple[float, float]:
    """The truth, and the scale of the error."""
    if measure == "inner_product":
        norm = 1 if isinstance(sketch, sketchcore.CountMin) else 2
        scale = np.linalg.norm(ours, norm) * np.linalg.norm(theirs, norm)
        return float(ours @ theirs), float(scale)
    left, right = ours != 0, theirs != 0
    union, both = int((left | right).sum()), int((left & right).sum())
    if measure == "jaccard":
        return both / union, 1.0
    return {"union": union, "intersection": both, "difference": int(left.sum()) - both}[
        measure
    ], union


def _query(
    sketch: AnySketch, stream: Stream, counts: Int64s, estimator: str | None, seed: int
) -> Measured:
    heaviest = np.argsort(-counts)[:50]
    others = np.random.default_rng(seed).choice(np.flatnonzero(counts), 150)
    asked = np.concatenate([heaviest, others])
    found = sketch.query(stream.vocabulary.select(asked), estimator=estimator)
    by_f2 = isinstance(sketch, sketchcore.CountSketch)
    return beside_truth(found, counts[asked], math.sqrt(counts @ counts) if by_f2 else counts.sum())


def _quantiles(sketch: AnySketch, stream: Stream, counts: Int64s) -> Measured:
    """Every percentile. The scale is each true value's magnitude."""
    ordered = np.sort(np.repeat(to_numbers(stream.vocabulary).values, counts))
    percents = np.arange(101)
    truth = ordered[percents * (len(ordered) - 1) // 100]
    found = sketch.quantiles(percents / 100)
    estimate, lower, upper = np.array([row[1:] for row in found]).T / np.abs(truth)
    return beside_truth(Estimates(estimate, lower, upper, found.confidence), np.sign(truth), 1)


def rank_errors(ordered: Floats, values: Floats, ranks: Int64s) -> Floats:
    """How far each value's place among the true ones is from its rank, as a share of them all."""
    first, after = ordered.searchsorted(values), ordered.searchsorted(values, "right")
    errors: Floats = (ranks.clip(first, np.maximum(first, after - 1)) - ranks) / len(ordered)
    return errors


def _quantiles_by_rank(sketch: AnySketch, stream: Stream, counts: Int64s) -> Measured:
    """Every percentile, with errors and widths in ranks."""
    ordered = np.sort(np.repeat(to_numbers(stream.vocabulary).values, counts))
    ranks = np.arange(101) * (len(ordered) - 1) // 100
    found = sketch.quantiles(np.arange(101) / 100)
    estimate, lower, upper = np.array([row[1:] for row in found]).T
    covered = (lower <= ordered[ranks]) & (ordered[ranks] <= upper)
    widths = rank_errors(ordered, upper, ranks) - rank_errors(ordered, lower, ranks)
    errors = rank_errors(ordered, estimate, ranks)
    return errors, float(np.median(widths)), float(covered.mean()), found.confidence


def _of_values(sketch: AnySketch, stream: Stream, counts: Int64s, question: str) -> Measured:
    """A rank's scale is 1. That of a sum or a mean is the same figure of the magnitudes."""
    ordered = np.sort(np.repeat(to_numbers(stream.vocabulary).values, counts))
    if question != "rank":
        count = len(ordered) if question == "mean" else 1
        # With what the sum lost in rounding, since a tdigest's bounds are one double apart.
        whole = math.fsum(ordered)
        truth = float((Fraction(whole) + Fraction(math.fsum([*ordered, -whole]))) / count)
        scale = float(np.abs(ordered).sum()) / count
        return single(getattr(sketch, question)(), truth, scale)
    found = sketch.rank(values := np.geomspace(0.01, 100, 101))
    estimate, lower, upper = np.array([row[1:] for row in found]).T
    shares = ordered.searchsorted(values, "right") / len(ordered)
    return beside_truth(Estimates(estimate, lower, upper, found.confidence), shares, 1)


def _contains(sketch: AnySketch, stream: Stream, counts: Int64s) -> Measured:
    """The error is the share of absent keys found, and the width is the reported rate.

    Covered if no key is missed and the two agree to seven deviations, a false alarm of 1e-10.
    """
    absent = sketch.contains(-1 - np.arange(_ABSENT_KEYS))
    seen, reported = float(absent.present.mean()), absent.false_positive_rate
    agrees = abs(seen - reported) <= 7 * math.sqrt(reported / _ABSENT_KEYS)
    finds_all = sketch.contains(stream.vocabulary.select(counts > 0)).present.all()
    return np.array([seen]), reported, float(agrees and finds_all), 1.0


def _keys_above(stream: Stream, counts: Int64s, threshold: float) -> dict[bytes, int]:
    above = np.flatnonzero(counts > threshold)
    return dict(
        zip(stream.vocabulary.select(above).key_list(), counts[above].tolist(), strict=True)
    )


def _top(sketch: AnySketch, stream: Stream, counts: Int64s) -> Measured:
    """Covered if every key above phi is listed, and every guaranteed key is above phi."""
    total = int(counts.sum())
    heavy = _keys_above(stream, counts, _PHI * total)
    top = sketch.top(phi=_PHI)
    rows = {encode_key(row.item): row for row in top}
    held = heavy.keys() <= rows.keys() and all(k in heavy for k in rows if rows[k].guaranteed)
    errors = [(rows[key].estimate - heavy[key]) / total for key in heavy.keys() & rows.keys()]
    width = max((row.upper - row.lower for row in top), default=0) / total
    return np.array(errors), width, float(held), top.confidence


def _listed(sketch: AnySketch, stream: Stream, counts: Int64s) -> Measured:
    """The bounds of the 50 keys that a Count Sketch ranks highest, rightly or not."""
    top, truths = sketch.top(50), _keys_above(stream, counts, 0)
    estimate, lower, upper = np.array([row[1:4] for row in top]).T
    truth = np.array([truths.get(encode_key(row.item), 0) for row in top])
    found = Estimates(estimate, lower, upper, top.confidence)
    return beside_truth(found, truth, math.sqrt(counts @ counts))


def _recover(sketch: AnySketch, stream: Stream, counts: Int64s) -> Measured:
    recovery = sketch.recover()
    found = {encode_key(item): count for item, count in recovery.results}
    exact = recovery.complete and found == _keys_above(stream, counts, 0)
    return np.zeros(1), 0.0, float(exact), sketchcore.plan(sketch.spec).confidence
