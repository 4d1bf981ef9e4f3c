"""Reads: of one named sketch, or of the merge of several, which is made anew and never stored."""

import asyncio
import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple, TypeVar

import sketchcore
from app.errors import NotFoundError
from app.ledger.edit import missing
from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.ledger.receipts import Reply
from app.service.sketches import answers, limits
from app.service.sketches.asking import Question, answer
from app.service.sketches.subset import Subset, selected, spanned
from app.settings import Settings
from app.sites.host.pushes import missing_site
from sketchcore import Estimate, SpanSelection
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.core.work import stoppable

T = TypeVar("T")


class Merged(NamedTuple):
    """Sketches that are asked as one: these names, or else all that start with `prefix`.

    A prefix leaves out the sketches that were set aside.
    """

    names: tuple[str, ...] = ()
    prefix: str = ""


Subject = str | Merged  # what a read is of


async def _read_merged(
    ledger: Ledger,
    merged: Merged,
    site: str | None,
    ask: Callable[[AnySketch], T],
    settings: Settings,
) -> tuple[T, float | None]:
    """The answer, and when the stalest of the sites behind it was last heard from."""

    def names() -> list[str]:
        found = sorted(dict.fromkeys(merged.names))
        if not found:
            aside = ledger.storage.set_aside()  # they may overlap the sketches that they came from
            most = settings.max_merged_sketches + 1 + len(aside)
            found = [n for n in ledger.storage.names(merged.prefix, most) if n not in aside]
        limits.require_few_merged(len(found), settings)
        return found

    def ask_all(sketches: Iterator[NamedSketch]) -> tuple[T, float | None]:
        merging = _Merging(site, settings)
        total = merging.add_up(sketches)
        if len(merging.names) < len(merged.names) and (
            lacking := set(merged.names).difference(merging.names)
        ):
            raise missing(min(lacking))
        if not merging.names:
            raise NotFoundError(f"there is no sketch whose name starts with {merged.prefix!r}")
        if total is None:
            raise NotFoundError(f"site {site!r} has no share in any of these sketches")
        return ask(total), min(merging.heard_at, default=None)

    if merged.names:
        return await ledger.read_all(names(), ask_all)
    return await ledger.read_all(await asyncio.to_thread(names), ask_all, names)


class _Merging:
    """Merges sketches one at a time, and notes their names and when their sites were heard from."""

    def __init__(self, site: str | None, settings: Settings) -> None:
        self.names: list[str] = []
        self.heard_at: list[float] = []
        self._site = site
        self._settings = settings

    def add_up(self, sketches: Iterator[NamedSketch]) -> AnySketch | None:
        views = self._views(sketches)
        if (first := next(views, None)) is None:
            return None
        first_name = self.names[-1]
        try:
            return sketchcore.merge_all(chain([first], views))
        except sketchcore.IncompatibleError as error:
            problem = f"{first_name!r} and {self.names[-1]!r} do not merge: {error}"
            raise sketchcore.IncompatibleError(problem, error.field) from None

    def _views(self, sketches: Iterator[NamedSketch]) -> Iterator[AnySketch]:
        site, size, most = self._site, 0, 8 * self._settings.max_work
        for named in stoppable(sketches):
            self.names.append(named.name)
            view = named.own
            if named.sums or site:
                if (share := named.view_of(site)) is None:
                    continue
                view = share
                if heard_at := named.heard_at(site):
                    self.heard_at.append(heard_at)
            size += named.charged_bytes or view.nbytes
            if view.has_closed_buckets:
                size += limits.whole(view, self._settings).whole_bytes
            if size > most:
                limits.require_little_work(size // 8, self._settings)
            yield view


class Questions:
    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger = ledger
        self._settings = settings

    async def ask(
        self, subject: Subject, subset: Subset, question: Question, keys: int | None = None
    ) -> Reply:
        """`keys` is the cost in lookups, if that is small enough to answer on the event loop."""
        found, heard_at = await self._read(
            subject,
            subset.site,
            lambda sketch: answer(sketch, subset, question),
            None if subset.where or subset.by else keys,
        )
        return found | _freshness(heard_at) if heard_at else found

    async def ask_of_keys(
        self, subject: Subject, subset: Subset, batch: Batch, question: Question
    ) -> Reply:
        limits.check_batch(batch, self._settings, is_query=True)

        def checked(sketch: AnySketch) -> Reply:
            limits.check_work(batch, sketch, self._settings)
            return answer(sketch, subset, question)

        keys = None if subset.where or subset.by else len(batch) * limits.ROW_COST
        found, heard_at = await self._read(subject, subset.site, checked, keys)
        return found | _freshness(heard_at)

    async def compare(
        self, left: str, right: str, subset: Subset, measure: str, charge: Callable[[int], None]
    ) -> Reply:
        """`charge` is told of the memory that a copy of `right` takes, and may refuse."""
        other, _ = await self._read(
            right, subset.site, lambda sketch: spanned(sketch, subset).operand().copy()
        )
        charge(other.nbytes)

        def ask(ours: AnySketch | SpanSelection) -> tuple[Estimate]:
            selection = ours if isinstance(ours, SpanSelection) else SpanSelection(ours)
            return (selection.compare(other, measure),)

        return await self.ask(left, subset, Question(ask, answers.of_estimate))

    async def export(
        self, subject: Subject, subset: Subset, encode: Callable[[AnySketch], bytes] | None
    ) -> bytes:
        """The subset's bytes. A span or a foreign encoding gives a plain sketch."""
        plain = encode or (lambda part: part.to_bytes())

        def ask(sketch: AnySketch) -> bytes:
            if encode or subset.names_a_span:
                return plain(spanned(sketch, subset).operand().sketch)
            if subset.where:
                return replace(selected(sketch, subset), cover=None).to_bytes()  # as a window
            return limits.whole(sketch, self._settings).to_bytes()

        return (await self._read(subject, subset.site, ask))[0]

    async def _read(
        self,
        subject: Subject,
        site: str | None,
        ask: Callable[[AnySketch], T],
        keys: int | None = None,
    ) -> tuple[T, float | None]:
        """The answer, and when the stalest of the sites behind it was last heard from."""
        if isinstance(subject, Merged):
            return await _read_merged(self._ledger, subject, site, ask, self._settings)

        def ask_one(named: NamedSketch) -> tuple[T, float | None]:
            if (view := named.view_of(site)) is None:
                raise missing_site(named.name, site or "")
            return ask(view), named.heard_at(site)

        return await self._ledger.read(subject, ask_one, keys if site is None else None)


def _freshness(heard_at: float | None) -> Reply:
    if heard_at is None:
        return {}
    return {"stalest_site_seconds": round(max(0.0, time.time() - heard_at), 3)}
