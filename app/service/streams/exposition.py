"""A scrape of a stream: what each view is asked, with all of them read at one moment."""

import asyncio
import logging
import time
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

from app.errors import DamagedError
from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.ledger.streams import Stream
from app.service.sketches import answers, asking
from app.service.sketches.answers import Answer
from app.service.sketches.asking import Question
from app.service.sketches.changes import require_existing_spec
from app.service.sketches.subset import Listed, Subset
from app.service.streams.exposition_text import VIEW_SERIES, Reading, most_series, text_of
from app.service.streams.never_seen import never_seen
from sketchcore import IncompatibleError, InputError, Recovery, SketchError, TooLargeError
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch, encode_key
from sketchcore.groups.grouped import HasGroups
from sketchcore.streams.definition import View, sketch_name

log = logging.getLogger("sketchd")

MOST_SERIES = 50_000
MOST_KEYS_IN_GROUP = 10
_ASKED = ("total", "distinct", "f2", "top", "recover", "quantiles", "sum", "mean", "contains")


class Scrape(NamedTuple):
    limit: int  # of a view's keys, and of its groups
    q: Sequence[float]
    last: float | None = None
    where: tuple[tuple[str, bytes], ...] = ()

    @property
    def keys_in_group(self) -> int:
        return min(self.limit, MOST_KEYS_IN_GROUP)


async def exposition(ledger: Ledger, stream: Stream, scrape: Scrape) -> bytes:
    views = _chosen(stream, scrape)
    _require_few_series(list(views.values()), scrape)
    by_sketch = {sketch_name(stream.name, name): view for name, view in views.items()}
    found = await _read_all(ledger, by_sketch, scrape)
    readings = {
        name: found.get(sketch_name(stream.name, name), Reading({}, "missing")) for name in views
    }
    unseen = await never_seen(ledger, stream)
    lacking = {name: [f for f in view.fields if f in unseen] for name, view in views.items()}
    return await asyncio.to_thread(text_of, stream.name, readings, lacking)


def _chosen(stream: Stream, scrape: Scrape) -> dict[str, View]:
    """A view that cannot be filtered is left out, lest its answers pass for filtered ones."""
    wanted = {name for name, _ in scrape.where}
    views = {name: view for name, view in stream.spec.views.items() if wanted <= set(view.labels)}
    if not views:
        raise InputError(f"no view of {stream.name!r} has the labels {sorted(wanted)!r:.200}")
    return views


def _questions_of(view: View) -> list[str]:
    supports = answers.description("", view.spec, 0)["supports"]
    return [question for question in _ASKED if question in supports]


def _require_few_series(views: list[View], scrape: Scrape) -> None:
    """By the definition alone, so that a scrape that works today does not fail as data comes."""
    most = 0
    for view in views:
        series_of = partial(most_series, _questions_of(view), shares=len(scrape.q))
        groups = scrape.limit if view.labels else 0
        most += VIEW_SERIES + series_of(scrape.limit) + groups * series_of(scrape.keys_in_group)
    if most > MOST_SERIES:
        raise TooLargeError(
            f"with limit={scrape.limit} this stream could give {most:,} series, and a scrape has "
            f"at most {MOST_SERIES:,}; give a lower limit"
        )


async def _read_all(ledger: Ledger, views: dict[str, View], scrape: Scrape) -> dict[str, Reading]:
    """By the names of the sketches that exist."""

    def read(sketches: Iterator[NamedSketch]) -> dict[str, Reading]:
        return {named.name: _read(named, views[named.name], scrape) for named in sketches}

    damaged: dict[str, Reading] = {}
    while True:
        names = [name for name in views if name not in damaged]
        try:
            return damaged | await ledger.read_all(names, read)
        except DamagedError:
            if not (more := [name for name in names if name in ledger.loader.damaged]):
                raise
            damaged |= dict.fromkeys(more, Reading({}, "damaged"))


def _read(named: NamedSketch, view: View, scrape: Scrape) -> Reading:
    try:
        require_existing_spec(named, view.spec)
    except IncompatibleError:
        return Reading({}, "other_spec")
    # Ranked by their totals, the groups are the same ones for each question.
    by = Listed(tuple(view.labels), "total", scrape.limit) if view.labels else None
    scope = Subset(last=scrape.last if "window" in view.spec else None, where=scrape.where, by=by)
    try:
        sketch = named.view()
        found = {name: _answer(sketch, scope, name, scrape) for name in _questions_of(view)}
    except (SketchError, DamagedError) as error:
        log.warning("could not read %s for its metrics: %s", named.name, error)
        return Reading({}, "failed")
    heard_at = named.heard_at(None)
    return Reading(
        found,
        has_overflowed=isinstance(sketch, HasGroups) and sketch.has_overflowed,
        stalest_site_seconds=max(0.0, time.time() - heard_at) if heard_at else None,
    )


def _answer(sketch: AnySketch, scope: Subset, name: str, scrape: Scrape) -> Answer:
    found = asking.answer(sketch, scope, _question(name, scrape.keys_in_group, scrape.q))
    if name in ("top", "recover") and scrape.limit > scrape.keys_in_group:
        question = _question(name, scrape.limit, scrape.q)
        found |= asking.answer(sketch, scope._replace(by=None), question)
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
