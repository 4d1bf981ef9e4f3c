"""The names, labels and values that a query could ask for, which Grafana shows in its menus.

As in Prometheus, a menu may also hold what has no rows in the span. So names of sketches and of
labels come from the stored specs, and a sketch is read only if the answer depends on its groups.
"""

import asyncio
import re
import time
from collections.abc import AsyncIterator, Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from promql_parser import VectorSelector

from app.errors import CallerGoneError, DeadlineError
from app.ledger.named import NamedSketch
from app.service.promql.formats import MOST_SECONDS, parse_time
from app.service.promql.parsing import BOUND, KEY, NAME, Matcher, exposed_labels, parse, passing
from app.service.promql.readings import label_text, selection_of
from app.service.promql.vectors import Labels
from app.service.server import Server
from app.tenants import REQUESTER
from sketchcore import InputError, TooLargeError
from sketchcore.core.memory import briefly, hold
from sketchcore.core.work import stoppable
from sketchcore.kinds import NUMBER_KINDS
from sketchcore.windows.selection import SketchQuestion

MOST_ENTRIES = 100_000
MOST_SELECTORS = 32
MOST_KEYS = 1000  # of one sketch, or in a list of series of one group
_SKETCHES_AT_ONCE = 200
_BYTES_AN_ENTRY = 400  # beside its text

Selector = Sequence[Matcher]


class Metric(NamedTuple):
    """A sketch with a window."""

    name: str
    kind: str
    labels: Mapping[str, str]  # its own names for them, by PromQL's

    @property
    def has_keys(self) -> bool:
        return self.kind not in NUMBER_KINDS

    @property
    def label_names(self) -> list[str]:
        return [NAME, *self.labels, *[KEY] * self.has_keys]


class Menu(NamedTuple):
    """What a caller has asked to see."""

    selectors: Sequence[Selector]  # A series must match any one of them.
    start: float
    end: float
    limit: int

    @classmethod
    def of(cls, given: Mapping[str, Sequence[str]]) -> "Menu":
        if len(written := given.get("match[]", ())) > MOST_SELECTORS:
            raise TooLargeError(f"a request has at most {MOST_SELECTORS} of match[]")
        start, end = (
            parse_time(given[name][0], name) / 1000 if name in given else default
            for name, default in (("start", 0), ("end", MOST_SECONDS))
        )
        if not re.fullmatch("[0-9]{1,18}", limit := given.get("limit", ["0"])[0]):
            raise InputError('invalid parameter "limit": give a whole number, or 0 for the most')
        most = min(int(limit) or MOST_ENTRIES, MOST_ENTRIES)
        return cls(list(map(_selector, written)) or [[]], start, end, most)


def _selector(text: str) -> Selector:
    if text.strip() == "{}":  # Grafana sends this for an ad hoc filter that is still empty.
        return []
    parsed = parse(text)
    if not isinstance(parsed.tree, VectorSelector):
        raise InputError('invalid parameter "match[]": give a selector, as in web:hits{path="/"}')
    return [each for each in parsed.matchers(parsed.tree) if each.label != BOUND]


async def series(server: Server, prefix: str, menu: Menu, label: str | None = None) -> list[Labels]:
    """The matching series, or the values of only one of their labels, in order.

    It stops once it has one more than the limit, which tells the caller that there are others.
    """
    return await _gathered(server, prefix, menu, partial(_series_of, menu, label), label == NAME)


async def label_names(server: Server, prefix: str, menu: Menu) -> list[str]:
    def names_of(metric: Metric, selector: Selector, window: Any) -> list[Labels]:
        matches = any(_series_of(menu, NAME, metric, selector, window))
        return [((name, ""),) for name in metric.label_names if matches]

    return [name for ((name, _),) in await _gathered(server, prefix, menu, names_of, True)]


async def metrics(server: Server, prefix: str, menu: Menu) -> list[tuple[str, str]]:
    """The name and kind of each matching sketch."""

    def kind_of(metric: Metric, selector: Selector, window: Any) -> list[Labels]:
        return [((metric.name, metric.kind),)]

    return [pair for (pair,) in await _gathered(server, prefix, menu, kind_of, True)]


async def _gathered(
    server: Server,
    prefix: str,
    menu: Menu,
    entries_of: Callable[[Metric, Selector, Any], Iterable[Labels]],
    is_in_specs: bool,
) -> list[Labels]:
    """With `is_in_specs`, and selectors that only name sketches, `entries_of` gets no sketch."""
    is_in_specs &= all(each.label == NAME for selector in menu.selectors for each in selector)
    found: set[Labels] = set()

    def gather(page: Mapping[str, Metric], sketches: Iterator[NamedSketch]) -> None:
        windows = ((named.name, named.view()) for named in sketches)
        size = 0
        with briefly():
            tests = [passing(m for m in each if m.label == NAME) for each in menu.selectors]
            for name, window in dict.fromkeys(page).items() if is_in_specs else windows:
                for selector, passes in stoppable(list(zip(menu.selectors, tests, strict=True))):
                    if passes(name) and len(found) <= menu.limit:
                        with briefly():
                            added = _add(
                                found, entries_of(page[name], selector, window), menu.limit
                            )
                        hold(added)
                        size += added
        hold(size)

    seconds = server.settings.max_question_seconds
    try:
        async with asyncio.timeout(seconds):
            async for page in _pages(server, prefix, menu.selectors):
                names = () if is_in_specs else page
                await server.questions.read_together(names, partial(gather, page))
                if len(found) > menu.limit:
                    break
    except TimeoutError:
        raise DeadlineError(
            f"the list was not made within the server's max_question_seconds, {seconds:g} s; "
            "name a sketch in match[], or give a shorter span"
        ) from None
    return await asyncio.to_thread(sorted, found)


def _add(found: set[Labels], entries: Iterable[Labels], limit: int) -> int:
    """Returns the memory that the new entries take."""
    size = 0
    for entry in (each for each in entries if each and each not in found):
        found.add(entry)
        # Its text is copied twice on its way into the reply.
        hold(more := _BYTES_AN_ENTRY + 3 * sum(len(name) + len(value) for name, value in entry))
        size += more
        if len(found) > limit:
            break
    return size


async def _pages(
    server: Server, prefix: str, selectors: Sequence[Selector]
) -> AsyncIterator[dict[str, Metric]]:
    """The sketches with windows that a token with this prefix may read, a few at a time."""
    given = [
        next((each.values for each in selector if each[:2] == (NAME, "=")), None)
        for selector in selectors
    ]
    wanted = {name for names in given for name in names or ()} if all(given) else None
    if wanted and len(wanted) == 1 and (only := min(wanted)).startswith(prefix):
        prefix = only if re.fullmatch(r"[!-~]+", only) else prefix
    after: str | None = ""
    while after is not None:
        if (requester := REQUESTER.get()) and requester.has_gone():
            raise CallerGoneError("the caller has gone")
        listed = await server.sketches.list(prefix, after, _SKETCHES_AT_ONCE)
        after, page = listed["next"], {}
        for name, spec in ((each["name"], each["spec"]) for each in listed["sketches"]):
            if spec.get("window") and (wanted is None or name in wanted):
                labels = exposed_labels(spec.get("labels") or (), spec["kind"] not in NUMBER_KINDS)
                page[name] = Metric(name, spec["kind"], labels)
        if page:
            yield page


def _series_of(
    menu: Menu, label: str | None, metric: Metric, selector: Selector, window: Any
) -> Iterator[Labels]:
    """A series stands for all of a group's keys, unless keys were asked about and can be listed."""
    names = metric.label_names
    if label not in (None, *names) or not passing(m for m in selector if m.label not in names)(""):
        return
    if window is None:
        yield ((NAME, metric.name),)
        return
    # The sketch may have been made again, with another spec, since it was listed.
    if not window.has_window or tuple(window.labels) != tuple(metric.labels.values()):
        return
    [cover] = window.covers([(min(menu.start, time.time()) - 0.001, max(menu.start, menu.end))])
    if cover is None:
        return
    hold(window.shape.bucket_bytes())
    of_keys = [each for each in selector if metric.has_keys and each.label == KEY]
    lists_keys = "top" in window.supports and bool(of_keys or label == KEY)
    own = [m.condition(metric.labels[m.label]) for m in selector if m.label in metric.labels]
    selection = replace(selection_of(window, own), cover=cover._replace(edges=()))
    by = [name for name in metric.labels if label in (None, name)]
    measure = next(each for each in ("total", "distinct", "f2") if each in window.supports)
    question = SketchQuestion.top(MOST_KEYS, None) if lists_keys else SketchQuestion.of(measure)
    if by:
        limit = None if of_keys else menu.limit + 3  # with the overflow group and the empty value
        groups = selection.by(*map(metric.labels.get, by), limit=limit).ask(question)
        answers = zip(zip(*groups.values.values(), strict=True), groups.answers, strict=True)
    else:
        answer = selection.ask(question)
        has_rows = not own or lists_keys or answer.estimate
        answers = zip([()], [answer] if has_rows else [], strict=False)
    passes = passing(of_keys)
    for values, answer in stoppable(answers):
        if None in values:  # the overflow group
            continue
        keys = [row.item for row in answer if passes(row.item)] if lists_keys else [""]
        for key in keys:
            pairs = [(NAME, metric.name), *zip(by, values, strict=True), (KEY, key)]
            shown = [(name, label_text(v)) for name, v in pairs if v and label in (None, name)]
            yield tuple(sorted(shown))
