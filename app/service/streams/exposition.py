"""A scrape of a stream: each view's answers, as series in Prometheus's text format.

All the views are read at one moment. Dashboards and alerts depend on the metrics' names and on the
spelling of their labels, so those never change. No two labels are spelt alike, since a repeated
series spoils a scrape.
"""

import asyncio
import base64
import hashlib
import logging
import math
import re
import time
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

from prometheus_client import generate_latest
from prometheus_client.core import GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from app.errors import DamagedError
from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.ledger.streams import Stream
from app.service.sketches import answers, asking
from app.service.sketches.answers import Answer
from app.service.sketches.asking import Question
from app.service.sketches.changes import require_existing_spec
from app.service.sketches.subset import Listed, Subset
from app.service.streams.never_seen import never_seen
from app.tenants import charge
from sketchcore import IncompatibleError, InputError, Recovery, SketchError, TooLargeError
from sketchcore.conditions import label_conditions
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch, encode_key
from sketchcore.core.memory import hold, kept_by
from sketchcore.core.work import stoppable
from sketchcore.streams.definition import View, sketch_name

log = logging.getLogger("sketchd")

MOST_SERIES = 50_000
MOST_KEYS_IN_GROUP = 10
_ASKED = ("total", "distinct", "f2", "top", "recover", "quantiles", "sum", "mean", "contains")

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
# The series that any view may have, which leaves out its problem and its fields never seen.
_VIEW_SERIES = len(_OF_VIEW) - 2

_BYTES_A_ROW = 2048  # about, for a row of an answer, with its three series and their text
_MOST_VALUE_BYTES = 256
# What a name cannot hold, and an underscore that would read as the start of its escape.
_UNFIT_IN_NAME = re.compile(r"[^A-Za-z0-9_]|_(?=x[0-9a-f]+[^A-Za-z0-9])")
# Control characters but tabs and line ends, and the stand-ins of bytes that are not UTF-8.
_UNFIT_IN_VALUE = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x9f\udc80-\udcff]")
_DIGEST_AT_END = re.compile(r"~[0-9a-f]{32}\Z")


class Scrape(NamedTuple):
    limit: int  # of a view's keys, and of its groups
    q: Sequence[float]
    last: float | None = None
    where: tuple[bytes, ...] = ()

    @property
    def keys_in_group(self) -> int:
        return min(self.limit, MOST_KEYS_IN_GROUP)


class _ViewAnswers(NamedTuple):
    """What a scrape learnt of one view."""

    answers: dict[str, Answer]  # by question
    problem: str | None = None
    has_overflowed: bool = False
    stalest_site_seconds: float | None = None


async def exposition(ledger: Ledger, stream: Stream, scrape: Scrape) -> bytes:
    views = _chosen(stream, scrape)
    _require_few_series(list(views.values()), scrape)
    by_sketch = {sketch_name(stream.name, name): view for name, view in views.items()}
    found = await _read_all(ledger, by_sketch, scrape)
    of_views = {
        name: found.get(sketch_name(stream.name, name), _ViewAnswers({}, "missing"))
        for name in views
    }
    unseen = (await never_seen(ledger, stream)).fields
    needed = {name: stream.spec.fields_behind(view) for name, view in views.items()}
    lacking = {name: [f for f in fields if f in unseen] for name, fields in needed.items()}
    return await asyncio.to_thread(_text_of, stream.name, of_views, lacking)


def _chosen(stream: Stream, scrape: Scrape) -> dict[str, View]:
    """Leaves out views that lack a label of `where`, whose answers would pass for filtered ones."""
    labels = {label for view in stream.spec.views.values() for label in view.labels}
    wanted = {each.name for each in label_conditions(scrape.where, labels)}
    views = {name: view for name, view in stream.spec.views.items() if wanted <= set(view.labels)}
    if not views:
        raise InputError(f"no view of {stream.name!r} has the labels {sorted(wanted)!r:.200}")
    return views


def _questions_of(view: View) -> list[str]:
    supports = answers.description("", view.spec, 0)["supports"]
    return [question for question in _ASKED if question in supports]


def _require_few_series(views: list[View], scrape: Scrape) -> None:
    """Goes by the definition alone, so that a scrape that works does not fail as data comes."""
    most = 0
    for view in views:
        series_of = partial(_most_series, _questions_of(view), shares=len(scrape.q))
        groups = scrape.limit if view.labels else 0
        most += _VIEW_SERIES + series_of(scrape.limit) + groups * series_of(scrape.keys_in_group)
    if most > MOST_SERIES:
        raise TooLargeError(
            f"with limit={scrape.limit} this stream could give {most:,} series, and a scrape has "
            f"at most {MOST_SERIES:,}; give a lower limit"
        )


async def _read_all(
    ledger: Ledger, views: dict[str, View], scrape: Scrape
) -> dict[str, _ViewAnswers]:
    """The answers of each view whose sketch exists, by the name of that sketch."""

    def read(sketches: Iterator[NamedSketch]) -> dict[str, _ViewAnswers]:
        return {
            named.name: _read(named, views[named.name], scrape) for named in stoppable(sketches)
        }

    damaged: dict[str, _ViewAnswers] = {}
    while True:
        names = [name for name in views if name not in damaged]
        try:
            return damaged | await ledger.read_all(names, read)
        except DamagedError:
            if not (more := [name for name in names if name in ledger.loader.damaged]):
                raise
            damaged |= dict.fromkeys(more, _ViewAnswers({}, "damaged"))


def _read(named: NamedSketch, view: View, scrape: Scrape) -> _ViewAnswers:
    try:
        require_existing_spec(named, view.spec)
    except IncompatibleError:
        return _ViewAnswers({}, "other_spec")
    # Ranked by their totals, the groups are the same ones for each question.
    by = Listed(tuple(view.labels), "total", scrape.limit) if view.labels else None
    subset = Subset(last=scrape.last if named.own.has_window else None, where=scrape.where, by=by)
    try:
        sketch = named.view()
        found = {name: _answer(sketch, subset, name, scrape) for name in _questions_of(view)}
    except (SketchError, DamagedError) as error:
        log.warning("could not read %s for its metrics: %s", named.name, error)
        return _ViewAnswers({}, "failed")
    heard_at = named.heard_at(None)
    return _ViewAnswers(
        found,
        has_overflowed=sketch.has_overflowed,
        stalest_site_seconds=max(0.0, time.time() - heard_at) if heard_at else None,
    )


def _answer(sketch: AnySketch, subset: Subset, name: str, scrape: Scrape) -> Answer:
    with kept_by(charge):
        hold(sketch.shape.bucket_bytes() if sketch.has_window or sketch.labels else 0)
        found = asking.answer(sketch, subset, _question(name, scrape.keys_in_group, scrape.q))
        if name in ("top", "recover") and scrape.limit > scrape.keys_in_group:
            question = _question(name, scrape.limit, scrape.q)
            found |= asking.answer(sketch, subset._replace(by=None), question)
    rows = [
        row for each in (found, *found.get("groups", ())) for row in each.get("results", [each])
    ]
    keys = sum(len(row.get("item") or row.get("item_base64", "")) for row in rows)
    charge(_BYTES_A_ROW * len(rows) + keys)
    return found


def _question(name: str, keys: int, q: Sequence[float]) -> Question:
    return {
        "total": asking.TOTAL,
        "distinct": asking.DISTINCT,
        "f2": asking.F2,
        "top": asking.top(keys, None),
        "recover": asking.RECOVER._replace(encode=partial(_as_top, keys)),
        "quantiles": asking.quantiles(q),
        "sum": asking.SUM,
        "mean": asking.MEAN,
        "contains": asking.contains(Batch.of([b""])),  # any key gives the rate of false positives
    }[name]


def _as_top(keys: int, recovery: Recovery) -> Answer:
    rows = sorted(recovery.results, key=lambda row: (-abs(row.count), encode_key(row.item)))
    results = [
        answers.item_field(item) | dict.fromkeys(("estimate", "lower", "upper"), count)
        for item, count in rows[:keys]
    ]
    return {"results": results, "complete": recovery.complete}


def _most_series(questions: Iterable[str], keys: int, shares: int) -> int:
    """The most series of one group, or of a view without the metrics that only a view has."""
    sizes = {"top": 3 * keys + 1, "recover": 3 * keys + 1, "quantiles": 3 * shares, "contains": 1}
    return 1 + sum(sizes.get(question, 3) for question in questions)


def _text_of(
    stream: str, of_views: dict[str, _ViewAnswers], never_seen: dict[str, list[str]]
) -> bytes:
    series = _Series()
    for view, of_view in of_views.items():
        series.add_view({"stream": stream, "view": view}, of_view, never_seen[view])
    return generate_latest(series)


def _groups(answers: dict[str, Answer]) -> Iterable[tuple[Labels, dict[str, Answer]]]:
    """The groups of the first answer. Another's differ only if a bucket ended between the two."""
    found: dict[tuple[tuple[str, str], ...], dict[str, Answer]] = {}
    for position, (question, answer) in enumerate(answers.items()):
        for group in answer.get("groups", ()):
            labels = tuple(_labels_of_group(group).items())
            if position == 0 or labels in found:
                found.setdefault(labels, {})[question] = group
    return ((dict(labels), each) for labels, each in found.items())


class _Series(Collector):
    def __init__(self) -> None:
        self._families = {name: GaugeMetricFamily(name, text) for name, text in _HELP.items()}

    def collect(self) -> Iterator[Metric]:
        return (family for family in self._families.values() if family.samples)

    def add_view(self, labels: Labels, of_view: _ViewAnswers, never_seen: list[str]) -> None:
        for field in never_seen:
            name = label_value(field.encode())
            self._add("view_never_seen", labels | {"field": name}, 1)
        self._add("view_up", labels, not of_view.problem)
        if of_view.problem:
            self._add("view_problem", labels | {"cause": of_view.problem}, 1)
            return
        answers, first = of_view.answers, next(iter(of_view.answers.values()))
        chances = [self._add_answers("view", labels, answers)]
        chances += [
            self._add_answers("group", labels | own, each) for own, each in _groups(answers)
        ]
        self._add("view_guarantee_void", labels, 0 in chances)
        if "groups" in first:
            self._add("view_overflowed", labels, of_view.has_overflowed)
            self._add("view_groups", labels, first["group_count"])
            self._add("view_omitted_groups", labels, first["group_count"] - len(first["groups"]))
        if "from" in first:
            self._add("view_span_seconds", labels, first["to"] - first["from"])
        if of_view.stalest_site_seconds is not None:
            self._add("view_stalest_site_seconds", labels, of_view.stalest_site_seconds)

    def _add_answers(self, level: str, labels: Labels, answers: dict[str, Answer]) -> float | None:
        """Returns the least confidence of the answers, if any has bounds."""
        for question, answer in answers.items():
            if question == "contains":
                self._add(f"{level}_false_positive_ratio", labels, answer["false_positive_rate"])
            elif question == "quantiles":
                for row in answer["results"]:
                    self._add_bounds(f"{level}_quantile", labels | {"q": repr(row["q"])}, row)
            elif question in ("top", "recover"):
                for row in answer["results"]:
                    self._add_bounds(f"{level}_top", labels | _labels_of_key(row), row)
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


def label_name(name: str) -> str:
    """A user's label. Its prefix keeps it apart from ours, and from those that Prometheus adds."""
    return "label_" + _UNFIT_IN_NAME.sub(lambda found: f"_x{ord(found[0]):x}_", name)


def label_value(value: bytes) -> str:
    """The text itself if it is short and readable, or else its start and a digest of the whole."""
    text = value[:_MOST_VALUE_BYTES].decode(errors="surrogateescape")
    is_whole = len(value) <= _MOST_VALUE_BYTES
    if is_whole and not _UNFIT_IN_VALUE.search(text) and not _DIGEST_AT_END.search(text):
        return text
    readable = _UNFIT_IN_VALUE.sub(lambda found: f"\\x{ord(found[0]) & 0xFF:02x}", text)
    start = readable.encode()[: _MOST_VALUE_BYTES - 33].decode(errors="ignore")
    return f"{start}~{hashlib.sha256(value).hexdigest()[:32]}"


def _labels_of_group(group: Answer) -> dict[str, str]:
    if group.get("overflow"):
        return {"overflow": "true"}  # no user's label has this name, since theirs have a prefix
    values = {name: text.encode() for name, text in group["labels"].items()}
    values |= {name: base64.b64decode(v) for name, v in group.get("labels_base64", {}).items()}
    return {label_name(name): label_value(value) for name, value in values.items()}


def _labels_of_key(row: Answer) -> dict[str, str]:
    key = row["item"].encode() if "item" in row else base64.b64decode(row["item_base64"])
    return {"key": label_value(key)}
