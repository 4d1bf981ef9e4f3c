"""Reads: of one named sketch, or of the merge of several, which is made anew and never stored."""

import asyncio
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any, NamedTuple, TypeVar

import sketchcore
from app.errors import NotFoundError
from app.ledger.edit import missing
from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.ledger.receipts import Reply
from app.service.sketches import by_site, limits
from app.service.sketches.asking import Question, answer
from app.service.sketches.operands import OfOperands
from app.service.sketches.subset import Subset, selected, spanned
from app.settings import Settings
from app.sites.host.pushes import missing_site
from app.tenants import charge
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.core.memory import briefly, has_keeper, hold, kept_by
from sketchcore.core.work import is_watched, stoppable

T = TypeVar("T")


class Merged(NamedTuple):
    """Sketches that are asked as one: these names, or else all that start with `prefix`.

    A prefix leaves out the sketches that were set aside.
    """

    names: tuple[str, ...] = ()
    prefix: str = ""


Subject = str | Merged  # what a read is of


def _charged(read: Callable[..., T], *arguments: Any) -> T:
    """Run a read, and charge its request with what it holds on the way and in the end."""
    if not is_watched():  # It is on the event loop, and so is light.
        return read(*arguments)
    with kept_by(charge) as holding:
        found = read(*arguments)
        holding.keep()  # What is still held is the answer.
    return found


def _with_room(ask: Callable[[AnySketch], T], sketch: AnySketch, made: int = 0) -> T:
    """`made` is the sketch's memory if it was made for this read. Buckets and groups are merged
    into a plain sketch to be asked, which takes memory too."""
    if not has_keeper():
        return ask(sketch)
    size = made + (sketch.shape.bucket_bytes() if sketch.has_window or sketch.labels else 0)
    hold(size)
    found = ask(sketch)
    hold(-size)
    return found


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
        return _with_room(ask, total, total.nbytes), min(merging.heard_at, default=None)

    if merged.names:
        return await ledger.read_all(names(), partial(_charged, ask_all))
    return await ledger.read_all(await asyncio.to_thread(names), partial(_charged, ask_all), names)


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
            with briefly():
                hold(0 if first.has_window or first.labels else first.nbytes)  # Others may grow.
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
            lambda sketch: answer(sketch, subset, question, has_keeper()),
            None if subset.where or subset.by else keys,
        )
        return found | _freshness(heard_at) if heard_at else found

    async def ask_of_keys(
        self, subject: Subject, subset: Subset, batch: Batch, question: Question
    ) -> Reply:
        limits.check_batch(batch, self._settings, is_query=True)

        def checked(sketch: AnySketch) -> Reply:
            limits.check_work(batch, sketch, self._settings)
            return answer(sketch, subset, question, has_keeper())

        keys = None if subset.where or subset.by else len(batch) * limits.ROW_COST
        found, heard_at = await self._read(subject, subset.site, checked, keys)
        return found | _freshness(heard_at)

    async def ask_of_operands(self, question: OfOperands, shared: Subset) -> Reply:
        """All the operands are read as of one moment."""
        names, site = question.names, shared.site

        def ask(sketches: Iterator[NamedSketch]) -> Reply:
            heard_at = []

            def views() -> Iterator[tuple[str, AnySketch]]:
                for name in names:
                    if (named := next(sketches, None)) is None or named.name != name:
                        raise missing(name)
                    if (view := named.view_of(site)) is None:
                        raise missing_site(name, site or "")
                    heard_at.append(named.heard_at(site))
                    hold(made := view.nbytes if site else 0)
                    yield name, view
                    hold(-made)

            found = question.answer(views(), shared)
            return found | _freshness(min(filter(None, heard_at), default=None))

        return await self._ledger.read_all(names, partial(_charged, ask))

    async def list_sites(self, name: str, subset: Subset, question: Question | None) -> Reply:
        return await self._ledger.read(
            name, partial(_charged, by_site.list_sites, subset, question)
        )

    async def export(
        self, subject: Subject, subset: Subset, encode: Callable[[AnySketch], bytes] | None
    ) -> bytes:
        """The subset's bytes. A span or a foreign encoding gives a plain sketch."""

        def part_of(sketch: AnySketch) -> AnySketch:
            if encode or subset.names_a_span:
                return spanned(sketch, subset).plain()
            if subset.where:
                return replace(selected(sketch, subset), cover=None).sketch()  # as a window
            return limits.whole(sketch, self._settings)

        def ask(sketch: AnySketch) -> bytes:
            with briefly():
                part = part_of(sketch)
                # A window holds its bytes as it writes its buckets. Any other writes all at once.
                hold(0 if part.has_window and part is sketch else part.nbytes)
                data = encode(part) if encode else part.to_bytes()
            hold(len(data))
            return data

        return (await self._read(subject, subset.site, ask))[0]

    async def read_together(
        self, names: Iterable[str], ask: Callable[[Iterator[NamedSketch]], T]
    ) -> T:
        """Run `ask` in a thread, on those of the sketches that exist, all as of one moment."""
        return await self._ledger.read_all(sorted(names), partial(_charged, ask))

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
            return _with_room(ask, view, view.nbytes if site else 0), named.heard_at(site)

        return await self._ledger.read(
            subject, partial(_charged, ask_one), keys if site is None else None
        )


def _freshness(heard_at: float | None) -> Reply:
    if heard_at is None:
        return {}
    return {"stalest_site_seconds": round(max(0.0, time.time() - heard_at), 3)}
