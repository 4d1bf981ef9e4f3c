"""How callers can change a named sketch."""

import asyncio
import time
from collections.abc import Callable, Sequence
from typing import Any

import sketchcore
from app.errors import ConflictError, OverloadedError
from app.ledger.edit import Edit, missing
from app.ledger.ledger import Ledger
from app.ledger.log import Count, Merge, Values
from app.ledger.named import NamedSketch
from app.ledger.writes import Done, Outcome, Reply, RequestKey, Write, first_reply
from app.settings import Settings
from app.sites import epochs
from app.sites.pushes import forget_shares
from app.sketches import answers, limits
from app.sketches.questions import ROW_COST, Questions
from app.sketches.scope import WHOLE, as_window, within
from app.telemetry.metrics import Metrics
from sketchcore import KMV, Windowed
from sketchcore.base import AnySketch, require_same_spec
from sketchcore.kinds import TTL_FIELD, resolve, time_to_live


class Sketches:
    def __init__(self, ledger: Ledger, settings: Settings, metrics: Metrics) -> None:
        self._ledger = ledger
        self._settings = settings
        self._metrics = metrics
        self._questions = Questions(ledger, settings)
        self._is_site = settings.upstream is not None

    async def decode(self, data: bytes) -> AnySketch:
        limit = self._settings.max_sketch_bytes
        sketch = await asyncio.to_thread(sketchcore.from_bytes, data, max_bytes=limit)
        if isinstance(sketch, Windowed):
            sketch.require_not_ahead()
        return sketch

    async def decode_theta(self, data: bytes) -> AnySketch:
        limit = self._settings.max_sketch_bytes
        return await asyncio.to_thread(KMV.from_theta, data, max_bytes=limit)

    async def create(
        self, name: str, spec: dict[str, Any], request_key: RequestKey | None = None
    ) -> Reply:
        """The description, with `created` false if the name already has this spec."""
        shape = await asyncio.to_thread(resolve, spec)
        shape.require_size_within(self._settings.max_sketch_bytes)
        ttl = time_to_live(spec)

        def action(edit: Edit) -> Reply:
            if edit.named is None:
                named = edit.create(sketchcore.create(shape.as_dict()), ttl=ttl)
                return answers.describe(named) | {"created": True}
            _require_existing_spec(edit.named, shape.as_dict() | {TTL_FIELD: ttl})
            return answers.describe(edit.named) | {"created": False}

        return await self._ledger.write(name, action, request_key)

    async def import_(self, name: str, sketch: AnySketch, request_key: RequestKey | None) -> Reply:
        def action(edit: Edit) -> Reply:
            if edit.named is None:
                return answers.describe(edit.create(sketch, counted=True)) | {"created": True}
            _require_existing_spec(edit.named, sketch.spec | {TTL_FIELD: edit.named.ttl})
            if edit.named.view() != sketch:
                raise ConflictError(
                    f"{name!r} exists with other counts; POST the bytes to its merge route to "
                    "add them, or drop it first to replace it"
                )
            return answers.describe(edit.named) | {"created": False}

        return await self._ledger.write(name, action, request_key)

    async def describe(self, name: str) -> Reply:
        return await self._ledger.read(name, answers.describe, keys=0)

    async def list(self, prefix: str, after: str, limit: int) -> Reply:
        def page() -> Reply:
            found = self._ledger.storage.listings(prefix, after, limit + 1)
            return {
                "sketches": [
                    answers.description(each.name, each.spec, each.created_at)
                    for each in found[:limit]
                ],
                "next": found[limit - 1].name if len(found) > limit else None,
            }

        return await asyncio.to_thread(page)

    async def drop(self, name: str, request_key: RequestKey | None) -> None:
        def action(edit: Edit) -> Reply:
            if edit.named is None:
                # It may be there but too damaged to load.
                if (found := edit.storage.listing(name)) is None:
                    raise missing(name)
                edit.change.lost.append(found.id)
            else:
                if self._is_site:
                    epochs.prepare_drop(edit)
                edit.drop()
            return {"dropped": True}

        await self._ledger.write(name, action, request_key, despite_damage=True)

    async def expire(self) -> None:
        """Drop the sketches whose time to live has run out."""

        def action(edit: Edit) -> Reply:
            if edit.named and edit.named.expires_at and edit.named.expires_at < time.time():
                edit.drop()
            return {}

        for name in await asyncio.to_thread(self._ledger.storage.expired, time.time()):
            if name not in self._ledger.damaged:
                await self._ledger.write(name, action)

    async def reset(self, name: str, request_key: RequestKey | None) -> Reply:
        def action(edit: Edit) -> Reply:
            named = edit.existing()
            shares = list(edit.storage.shares(named.id))
            if self._is_site:
                epochs.post_parcels(edit)
            forget_shares(edit, shares, keep_data=self._is_site)
            named.clear_shares()
            edit.start_new_epoch()
            return answers.describe(named)

        return await self._ledger.write(name, action, request_key)

    def count(
        self,
        name: str,
        operation: Count,
        estimate: bool,
        at: str | None,
        request_key: RequestKey | None,
        done: Done,
    ) -> None:
        """Insert or delete a batch, and with `estimate` also query it.

        Either this raises, or `done` is called later. Waiting in a task would cost more than
        counting a thousand keys.
        """
        batch = operation.batch
        limits.check_batch(batch, self._settings, is_query=estimate)
        size, is_counted = len(batch), False

        def action(edit: Edit) -> Reply:
            nonlocal is_counted
            named = edit.existing()
            limits.check_work(batch, named.own, self._settings)
            if estimate:
                named.view().require("query")
            if isinstance(batch, Values):
                named.own.require("quantiles")
            if at is None and not isinstance(named.own, Windowed):
                edit.apply(operation)
            else:
                edit.apply(operation._replace(bucket=as_window(named.own, "at").bucket_at(at)))
            is_counted = True
            if not estimate:
                return {"applied": size}
            answer, span = within(named.view(), WHOLE, lambda part: answers.of_query(part, batch))
            return {"applied": size, **answer, **span}

        def finish(outcome: Outcome) -> None:
            done(outcome)
            if is_counted and not isinstance(outcome, Exception):  # neither a repeat nor refused
                metrics = self._metrics
                (metrics.deleted_keys if operation.delete else metrics.inserted_keys).inc(size)

        keys = size * (ROW_COST if estimate else 1)
        self._ledger.submit(name, Write(action, keys, request_key, finish))

    async def merge_named(
        self,
        name: str,
        sources: Sequence[tuple[str, int]],
        request_key: RequestKey | None,
        charge: Callable[[int], None],
    ) -> Reply:
        """`charge` is told of the memory that each source's copy takes, and may refuse."""
        # A repeat must get its first reply even if a source has gone since.
        storage = self._ledger.storage
        if request_key and await asyncio.to_thread(lambda: first_reply(storage, name, request_key)):
            return await self._ledger.write(name, _receipt_has_gone, request_key)
        parts, size = [], 0
        for source, weight in sources:
            part = await self._questions.copy(source)
            if isinstance(part, Windowed):
                part.require_not_ahead()
            parts.append((part, weight))
            size += part.nbytes
            if size > max(self._settings.max_pending_bytes, part.nbytes):
                raise sketchcore.TooLargeError(
                    "the sources together pass the server's max_pending_bytes; merge fewer at once"
                )
            charge(part.nbytes)
        return await self.merge(name, parts, request_key)

    async def merge(
        self, name: str, parts: Sequence[tuple[AnySketch, int]], request_key: RequestKey | None
    ) -> Reply:
        def action(edit: Edit) -> Reply:
            edit.apply(Merge(parts))
            return answers.describe(edit.existing())

        return await self._ledger.write(name, action, request_key)

    async def merge_theta(self, name: str, data: bytes, request_key: RequestKey | None) -> Reply:
        """Theta bytes have no spec, so they are read with that of the kmv that takes them."""

        def action(edit: Edit) -> Reply:
            own = edit.existing().own
            if not isinstance(own, KMV):
                field = "window" if isinstance(own, Windowed) else "kind"
                found = "has a window" if field == "window" else f"is a {own.kind}"
                raise sketchcore.IncompatibleError(
                    f"Theta bytes merge only into a kmv with no window, and {name!r} {found}", field
                )
            part = KMV.from_theta(data, k=own.k, confidence=own.shape.confidence, seed=own.seed)
            edit.apply(Merge([(part, 1)]))
            return answers.describe(edit.existing())

        return await self._ledger.write(name, action, request_key)


def _receipt_has_gone(edit: Edit) -> Reply:
    raise OverloadedError("the reply to this Idempotency-Key has just expired; retry")


def _require_existing_spec(named: NamedSketch, spec: dict[str, Any]) -> None:
    try:
        require_same_spec(named.spec, spec)
    except sketchcore.IncompatibleError as error:
        field = error.field or "kind"
        raise sketchcore.IncompatibleError(
            f"{named.name!r} exists with {field} {named.spec.get(field)}, not "
            f"{spec.get(field)}; drop it first, or choose another name",
            field,
        ) from None
