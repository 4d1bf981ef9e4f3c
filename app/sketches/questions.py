"""What callers can ask of a named sketch, or of the merge of several."""

import time
from collections.abc import Callable
from typing import TypeVar

from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.ledger.receipts import Reply
from app.settings import Settings
from app.sites.pushes import missing_site
from app.sketches import answers, limits
from app.sketches.merged import Merged, read_merged
from app.sketches.scope import WHOLE, Scope, as_window, within
from sketchcore.base import AnySketch
from sketchcore.keys import Batch

T = TypeVar("T")


Subject = str | Merged


class Questions:
    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger = ledger
        self._settings = settings

    async def ask(
        self,
        subject: Subject,
        scope: Scope,
        question: Callable[[AnySketch], Reply],
        keys: int | None = None,
    ) -> Reply:
        """Put a question to a plain sketch of the scope. `keys` is its cost in lookups."""
        (answer, span), heard_at = await self._read(
            subject, scope.site, lambda sketch: within(sketch, scope, question), keys
        )
        return answer | span | _freshness(heard_at) if span or heard_at else answer

    async def ask_of_keys(
        self,
        subject: Subject,
        scope: Scope,
        batch: Batch,
        question: Callable[[AnySketch, Batch], Reply],
    ) -> Reply:
        limits.check_batch(batch, self._settings, is_query=True)

        def checked(sketch: AnySketch) -> Reply:
            limits.check_work(batch, sketch, self._settings)
            return question(sketch, batch)

        return await self.ask(subject, scope, checked, len(batch) * limits.ROW_COST)

    async def series(
        self, subject: Subject, scope: Scope, item: bytes | None, measure: str | None
    ) -> Reply:
        def ask(sketch: AnySketch) -> Reply:
            points = as_window(sketch, "a series").series(
                item, measure=measure, last=scope.last, start=scope.start, end=scope.end
            )
            return answers.of_series(points)

        answer, heard_at = await self._read(subject, scope.site, ask)
        return answer | _freshness(heard_at)

    async def copy(self, name: str, scope: Scope = WHOLE) -> AnySketch:
        """A plain sketch of the scope."""
        found, _ = await self._read(name, scope.site, lambda s: within(s, scope, _copy)[0])
        return found

    async def export(
        self, subject: Subject, scope: Scope, encode: Callable[[AnySketch], bytes] | None
    ) -> bytes:
        """A span of a window, or any foreign encoding, is of a plain sketch."""

        def ask(sketch: AnySketch) -> bytes:
            if encode is None and not scope.names_a_span:
                return sketch.to_bytes()
            return within(sketch, scope, encode or (lambda part: part.to_bytes()))[0]

        return (await self._read(subject, scope.site, ask))[0]

    async def _read(
        self,
        subject: Subject,
        site: str | None,
        ask: Callable[[AnySketch], T],
        keys: int | None = None,
    ) -> tuple[T, float | None]:
        """The answer, and when the stalest of the sites behind it was last heard from."""
        if isinstance(subject, Merged):
            return await read_merged(self._ledger, subject, site, ask, self._settings)

        def ask_one(named: NamedSketch) -> tuple[T, float | None]:
            if (view := named.view_of(site)) is None:
                raise missing_site(named.name, site or "")
            return ask(view), named.heard_at(site)

        return await self._ledger.read(subject, ask_one, keys if site is None else None)


def _copy(sketch: AnySketch) -> AnySketch:
    return sketch.copy()


def _freshness(heard_at: float | None) -> Reply:
    if heard_at is None:
        return {}
    return {"stalest_site_seconds": round(max(0.0, time.time() - heard_at), 3)}
