"""What callers can ask of a named sketch."""

from collections.abc import Callable

from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.ledger.shares import add_up, counted_terms
from app.ledger.writes import Reply
from app.settings import Settings
from app.sites.pushes import missing_site
from app.sketches import answers, limits
from app.sketches.scope import WHOLE, Scope, as_window, within
from sketchcore.base import AnySketch
from sketchcore.keys import Batch

# Building a row of a reply costs about as much as counting this many keys.
ROW_COST = 30


class Questions:
    def __init__(self, ledger: Ledger, settings: Settings) -> None:
        self._ledger = ledger
        self._settings = settings

    async def ask(
        self,
        name: str,
        scope: Scope,
        question: Callable[[AnySketch], Reply],
        keys: int | None = None,
    ) -> Reply:
        """Put a question to a plain sketch of the scope."""

        def ask(named: NamedSketch) -> Reply:
            answer, span = within(self._view(named, scope.site), scope, question)
            return answer | span | answers.freshness(named, scope.site)

        return await self._ledger.read(name, ask, keys if scope.site is None else None)

    async def ask_of_keys(
        self, name: str, scope: Scope, batch: Batch, question: Callable[[AnySketch, Batch], Reply]
    ) -> Reply:
        limits.check_batch(batch, self._settings, is_query=True)

        def checked(sketch: AnySketch) -> Reply:
            limits.check_work(batch, sketch, self._settings)
            return question(sketch, batch)

        return await self.ask(name, scope, checked, len(batch) * ROW_COST)

    async def series(
        self, name: str, scope: Scope, item: bytes | None, measure: str | None
    ) -> Reply:
        def ask(named: NamedSketch) -> Reply:
            window = as_window(self._view(named, scope.site), "a series")
            points = window.series(
                item, measure=measure, last=scope.last, start=scope.start, end=scope.end
            )
            return answers.of_series(points) | answers.freshness(named, scope.site)

        return await self._ledger.read(name, ask)

    async def copy(self, name: str, scope: Scope = WHOLE, plain: bool = False) -> AnySketch:
        """A window is copied as a window, unless it is to be `plain`."""

        def ask(named: NamedSketch) -> AnySketch:
            sketch = self._view(named, scope.site)
            return within(sketch, scope, lambda part: part.copy())[0] if plain else sketch.copy()

        return await self._ledger.read(name, ask)

    async def export(
        self, name: str, scope: Scope, encode: Callable[[AnySketch], bytes] | None
    ) -> bytes:
        """A span of a window, or any foreign encoding, is of a plain sketch."""

        def ask(named: NamedSketch) -> bytes:
            sketch = self._view(named, scope.site)
            if encode is None and not scope.names_a_span:
                return sketch.to_bytes()
            return within(sketch, scope, encode or (lambda part: part.to_bytes()))[0]

        return await self._ledger.read(name, ask)

    def _view(self, named: NamedSketch, site: str | None) -> AnySketch:
        if site is None:
            return named.view()
        shares = self._ledger.storage.full_shares(named.id, site)
        share = add_up(counted_terms(named.name, shares))
        if share is None:
            raise missing_site(named.name, site)
        return share
