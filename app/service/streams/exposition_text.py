"""Views' answers as series in Prometheus's text format. The metrics' names never change."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.service.sketches.answers import Answer
from app.service.streams import exposition_labels

Labels = dict[str, str]

_OF_VIEW = {
    "up": "1 if the view was read, or else 0.",
    "problem": "1, with the cause, if the view was not read.",
    "never_seen": "1 for each of the view's fields that no event has had.",
    "guarantee_void": "1 if the bounds of any of the view's series promise nothing.",
    "overflowed": "1 if the view is too full for new groups, so that it has an overflow group.",
    "groups": "How many groups the view has.",
    "omitted_groups": "How many groups the limit left out.",
    "span_seconds": "The length of the whole buckets that the answers cover.",
    "stalest_site_seconds": "How long ago the stalest site was heard from.",
}
_BOUNDED = {
    "total": "the sum of all weights",
    "distinct": "the number of different keys",
    "f2": "the sum of the squares of the keys' counts",
    "top": "the count of one of the largest keys",
    "quantile": "the value at the share q of the sorted values",
    "sum": "the sum of the values",
    "mean": "the average of the values",
}
_SIDES = {"estimate": "The estimate of", "lower": "A lower bound on", "upper": "An upper bound on"}
# A group's metrics have names of their own, or a sum over a view would count each event twice.
_OF_VIEW_OR_GROUP = {
    **{
        f"{name}_{side}": f"{start} {what}."
        for name, what in _BOUNDED.items()
        for side, start in _SIDES.items()
    },
    "top_complete": "1 if it is proven that no larger key is left out.",
    "false_positive_ratio": "The chance that the filter claims a key that it never saw.",
    "confidence_ratio": "The least chance that a pair of bounds holds; 0 if one promises nothing.",
}
_HELP = {
    **{f"sketchd_view_{name}": text for name, text in (_OF_VIEW | _OF_VIEW_OR_GROUP).items()},
    **{f"sketchd_group_{name}": text for name, text in _OF_VIEW_OR_GROUP.items()},
}


class Reading(NamedTuple):
    """What was learnt of one view."""

    answers: dict[str, Answer]  # by question
    problem: str | None = None
    has_overflowed: bool = False
    stalest_site_seconds: float | None = None


def most_series(questions: Iterable[str], keys: int, shares: int) -> int:
    """Of one group, or of a whole view without the metrics that only a view has."""
    sizes = {"top": 3 * keys + 1, "recover": 3 * keys + 1, "quantiles": 3 * shares, "contains": 1}
    return 1 + sum(sizes.get(question, 3) for question in questions)


VIEW_SERIES = len(_OF_VIEW) - 2  # not the problem, which few go with, nor the fields never seen


def text_of(stream: str, readings: dict[str, Reading], never_seen: dict[str, list[str]]) -> bytes:
    series = _Series()
    for view, reading in readings.items():
        series.add_view({"stream": stream, "view": view}, reading, never_seen[view])
    return generate_latest(series)


def _groups(answers: dict[str, Answer]) -> Iterable[tuple[Labels, dict[str, Answer]]]:
    """Those of the first answer. Another's differ only if a bucket ended between the two."""
    found: dict[tuple[tuple[str, str], ...], dict[str, Answer]] = {}
    for position, (question, answer) in enumerate(answers.items()):
        for group in answer.get("groups", ()):
            labels = tuple(exposition_labels.of_group(group).items())
            if position == 0 or labels in found:
                found.setdefault(labels, {})[question] = group
    return ((dict(labels), each) for labels, each in found.items())


class _Series(Collector):
    def __init__(self) -> None:
        self._families = {name: GaugeMetricFamily(name, text) for name, text in _HELP.items()}

    def collect(self) -> Iterator[Metric]:
        return (family for family in self._families.values() if family.samples)

    def add_view(self, labels: Labels, reading: Reading, never_seen: list[str]) -> None:
        for field in never_seen:
            name = exposition_labels.label_value(field.encode())
            self._add("view_never_seen", labels | {"field": name}, 1)
        self._add("view_up", labels, not reading.problem)
        if reading.problem:
            self._add("view_problem", labels | {"cause": reading.problem}, 1)
            return
        answers, first = reading.answers, next(iter(reading.answers.values()))
        chances = [self._add_answers("view", labels, answers)]
        chances += [
            self._add_answers("group", labels | own, each) for own, each in _groups(answers)
        ]
        self._add("view_guarantee_void", labels, 0 in chances)
        if "groups" in first:
            self._add("view_overflowed", labels, reading.has_overflowed)
            self._add("view_groups", labels, first["group_count"])
            self._add("view_omitted_groups", labels, first["group_count"] - len(first["groups"]))
        if "from" in first:
            self._add("view_span_seconds", labels, first["to"] - first["from"])
        if reading.stalest_site_seconds is not None:
            self._add("view_stalest_site_seconds", labels, reading.stalest_site_seconds)

    def _add_answers(self, level: str, labels: Labels, answers: dict[str, Answer]) -> float | None:
        """Returns their confidence, if they have bounds."""
        for question, answer in answers.items():
            if question == "contains":
                self._add(f"{level}_false_positive_ratio", labels, answer["false_positive_rate"])
            elif question == "quantiles":
                for row in answer["results"]:
                    self._add_bounds(f"{level}_quantile", labels | {"q": repr(row["q"])}, row)
            elif question in ("top", "recover"):
                for row in answer["results"]:
                    self._add_bounds(f"{level}_top", labels | exposition_labels.of_key(row), row)
                self._add(f"{level}_top_complete", labels, answer["complete"])
            else:
                self._add_bounds(f"{level}_{question}", labels, answer)
        chances = (each["confidence"] or 0.0 for each in answers.values() if "confidence" in each)
        if (least := min(chances, default=None)) is not None:
            self._add(f"{level}_confidence_ratio", labels, least)
        return least

    def _add_bounds(self, name: str, labels: Labels, row: Answer) -> None:
        estimate, lower, upper = (math.nan if row[side] is None else row[side] for side in _SIDES)
        # Samples are doubles, which round counts past 2^53. A bound must not move inwards.
        below = math.nextafter(lower, -math.inf) if float(lower) > lower else lower
        above = math.nextafter(upper, math.inf) if float(upper) < upper else upper
        for side, value in zip(_SIDES, (estimate, below, above), strict=True):
            self._add(f"{name}_{side}", labels, value)

    def _add(self, name: str, labels: Labels, value: float) -> None:
        family = self._families[f"sketchd_{name}"]
        family.add_sample(family.name, labels, float(value))
