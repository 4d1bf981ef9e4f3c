"""Asks several sketches as one. Their merge is made for the question, and never stored."""

import asyncio
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple, TypeVar

import sketchcore
from app.errors import NotFoundError
from app.ledger.edit import missing
from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.service.sketches import limits
from app.settings import Settings
from sketchcore.core.base import AnySketch

T = TypeVar("T")


class Merged(NamedTuple):
    """These names, or else all that start with `prefix` and were not set aside."""

    names: tuple[str, ...] = ()
    prefix: str = ""


async def read_merged(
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
        for named in sketches:
            self.names.append(named.name)
            view = named.own
            if named.sums or site:
                if (share := named.view_of(site)) is None:
                    continue
                view = share
                if heard_at := named.heard_at(site):
                    self.heard_at.append(heard_at)
            size += named.charged_bytes or view.nbytes
            if size > most:
                limits.require_little_work(size // 8, self._settings)
            yield view
