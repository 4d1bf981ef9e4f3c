"""Trials of the questions across spans. The stream is spread evenly over a window of eight days."""

from collections.abc import Iterator
from typing import Any, cast

import numpy as np

import sketchcore
from benchmarks.accuracy.streams import Stream
from benchmarks.accuracy.trials import Case, Measured, Outcome, beside_truth, labels_of, single
from sketchcore import Changes, Estimates
from sketchcore.core.keys import encode_key
from sketchcore.kernels.arrays import Floats, Int64s

_DAY, _DAYS = 86_400, 8
_START = 20_000 * _DAY
WINDOW: dict[str, Any] = {"window": {"tiers": [f"{_DAYS + 1}x1d"]}}


class _History:
    def __init__(self, case: Case, seed: int, stream: Stream) -> None:
        self.stream = stream
        self.sketch = cast(Any, sketchcore.create(case.spec | {"seed": seed}))
        self.sketch.clock = lambda: _START + _DAYS * _DAY
        self._late = 0.3 if "with edges" in case.label else 0  # in days, after each midnight
        for day in range(_DAYS):
            part = self._between(day, day + 1)
            labels = {name: labels_of(part)[name] for name in self.sketch.labels}
            given = {"labels": labels} if labels else {}
            self.sketch.insert(part.in_order(), at=_START + day * _DAY, **given)

    def _between(self, first: float, stop: float) -> Stream:
        rows = len(self.stream.order) / _DAYS
        return self.stream.part(slice(round(first * rows), round(stop * rows)))

    def span(self, first: int, stop: int) -> tuple[dict[str, float], Int64s]:
        """The times of some days, and the exact counts between them."""
        start, end = first + self._late, stop + self._late
        times: dict[str, float] = {
            "start": _START + round(start * _DAY),
            "end": _START + round(end * _DAY),
        }
        return times, self._between(start, end).counts()

    def operand(self, first: int, stop: int) -> tuple[Any, Any]:
        times, counts = self.span(first, stop)
        if not self.sketch.labels:
            return self.sketch.within(**times), counts != 0
        counts[1::2] = 0
        return self.sketch.where(side=0).within(**times), counts != 0

    def changes(self) -> tuple[Changes, Int64s, Int64s]:
        (times, now), (_, then) = self.span(4, 7), self.span(1, 4)
        return Changes(self.sketch, against="3d", start=times["start"], end=times["end"]), now, then


def run_trial_across(case: Case, seed: int, stream: Stream) -> Iterator[tuple[str, Outcome]]:
    history = _History(case, seed, stream)
    size = len(history.sketch.to_bytes())
    for question in case.questions:
        yield question, Outcome(*_TRIALS[question](history), size)


def _sets(history: _History) -> Measured:
    (a, in_a), (b, in_b), (c, in_c) = (history.operand(*d) for d in ((0, 4), (2, 6), (6, 7)))
    found = sketchcore.sets({"difference": [{"intersection": [a, b]}, c]})
    return single(found, (in_a & in_b & ~in_c).sum(), max((in_a | in_b | in_c).sum(), 1))


def _jaccard(history: _History) -> Measured:
    (a, in_a), (b, in_b) = history.operand(0, 4), history.operand(2, 6)
    return single(a.compare(b, "jaccard"), (in_a & in_b).sum() / (in_a | in_b).sum(), 1)


def _top(history: _History) -> Measured:
    """The bound on the keys that are not listed counts as one more answer."""
    changes, now, then = history.changes()
    top, truth = changes.top(), now - then
    position = history.stream.positions
    listed = [position[encode_key(row.item)] for row in top]
    norm = 2 if history.sketch.kind == "count_sketch" else 1
    scale = float(np.linalg.norm(now, norm) + np.linalg.norm(then, norm))
    errors: Floats = np.empty(0)
    width, held = 0.0, []
    if listed:
        columns = np.array([row[1:4] for row in top]).T
        found = Estimates(columns[0], columns[1], columns[2], top.confidence)
        errors, width, share, _ = beside_truth(found, truth[listed], scale)
        held = [share] * len(listed)
    if top.unlisted is not None:
        held.append(np.abs(np.delete(truth, listed)).max(initial=0) <= top.unlisted)
    return errors, width, float(np.mean(held or [1])), top.confidence


def _groups(history: _History) -> Measured:
    changes, now, then = history.changes()
    by_side = changes.by("side")
    if "distinct" in history.sketch.questions:
        groups, now, then = by_side.distinct(), now.clip(max=1), then.clip(max=1)
    else:
        groups = by_side.total()
    first = next(each for each in groups if not each.is_overflow)
    side = slice(int(first.labels["side"] or 0), None, 2)
    return single(first.answer, (now - then)[side].sum(), (now + then)[side].sum())


_TRIALS = {
    "sets": _sets,
    "jaccard": _jaccard,
    "top:against": _top,
    "total:against": _groups,
    "distinct:against": _groups,
}
