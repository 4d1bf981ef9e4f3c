"""What callers can ask of a named sketch, or of the merge of several."""

import time
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import TypeVar

from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.ledger.receipts import Reply
from app.service.sketches import answers, limits
from app.service.sketches.asking import Question, answer
from app.service.sketches.merged import Merged, read_merged
from app.service.sketches.subset import Subset, plain_sketch, selected
from app.settings import Settings
from app.sites.host.pushes import missing_site
from sketchcore import Estimate, Selection
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch

T = TypeVar("T")


Subject = str | Merged


class Questions:
    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger = ledger
        self._settings = settings

    async def ask(
        self, subject: Subject, scope: Subset, question: Question, keys: int | None = None
    ) -> Reply:
        """`keys` is the question's cost in lookups, if that is small."""
        found, heard_at = await self._read(
            subject,
            scope.site,
            lambda sketch: answer(sketch, scope, question),
            None if scope.where or scope.by else keys,
        )
        return found | _freshness(heard_at) if heard_at else found

    async def ask_of_keys(
        self, subject: Subject, scope: Subset, batch: Batch, question: Question
    ) -> Reply:
        limits.check_batch(batch, self._settings, is_query=True)

        def checked(sketch: AnySketch) -> Reply:
            limits.check_work(batch, sketch, self._settings)
            return answer(sketch, scope, question)

        keys = None if scope.where or scope.by else len(batch) * limits.ROW_COST
        found, heard_at = await self._read(subject, scope.site, checked, keys)
        return found | _freshness(heard_at)

    async def compare(
        self, left: str, right: str, scope: Subset, measure: str, charge: Callable[[int], None]
    ) -> Reply:
        """`charge` is told of the memory that a copy of `right` takes, and may refuse."""
        other, _ = await self._read(right, scope.site, partial(_copy_of, scope))
        charge(other.nbytes)

        def ask(ours: AnySketch | Selection) -> tuple[Estimate]:
            plain = ours.sketch() if isinstance(ours, Selection) else ours.everything()
            return (plain.compare(other, measure),)

        return await self.ask(left, scope, Question(ask, answers.of_estimate))

    async def export(
        self, subject: Subject, scope: Subset, encode: Callable[[AnySketch], bytes] | None
    ) -> bytes:
        """Some of the groups, a span of a window, or any foreign encoding, is of a plain sketch."""
        plain = encode or (lambda part: part.to_bytes())

        def ask(sketch: AnySketch) -> bytes:
            if encode or scope.names_a_span:
                return plain(plain_sketch(sketch, scope, sketch.span(*scope.times)))
            if scope.where:
                return replace(selected(sketch, scope), span=None).to_bytes()  # a window stays one
            return sketch.to_bytes()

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


def _copy_of(scope: Subset, sketch: AnySketch) -> AnySketch:
    return plain_sketch(sketch, scope, sketch.span(*scope.times)).copy()


def _freshness(heard_at: float | None) -> Reply:
    if heard_at is None:
        return {}
    return {"stalest_site_seconds": round(max(0.0, time.time() - heard_at), 3)}
