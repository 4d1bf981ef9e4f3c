"""Writes to all the views of a stream at once: of events, or of sketches that counted some."""

from collections.abc import Callable, Set
from contextlib import suppress
from functools import partial

from app.ledger.ledger import Ledger
from app.ledger.log import Merge, bytes_of
from app.ledger.receipts import IdempotencyKey, Reply
from app.ledger.streams import Stream
from app.ledger.transaction import Transaction
from app.service.streams import current
from app.service.streams.applying import apply_events
from app.service.streams.bodies import Body
from app.service.streams.current import FullViewError, Plan, PrepareAgainError, existing
from app.service.streams.definitions import view_sketch
from app.service.streams.events import read_events
from app.service.streams.few_events import FewReader
from app.service.streams.few_writes import FewWrite
from app.service.streams.never_seen import SeenFields
from app.settings import Settings
from app.telemetry.metrics import Metrics
from sketchcore.core.base import AnySketch
from sketchcore.factory import resolve
from sketchcore.streams.definition import sketch_name

_BYTES_A_ROW = 32  # its line, its span, its fingerprint, and a weight or a time


class EventCounting:
    def __init__(self, ledger: Ledger, settings: Settings, metrics: Metrics) -> None:
        self._ledger = ledger
        self._settings = settings
        self._metrics = metrics
        self._readers: dict[str, FewReader] = {}
        self._seen = SeenFields(ledger, settings.max_streams)

    async def count(
        self,
        name: str,
        body: Body,
        idempotency_key: IdempotencyKey | None,
        charge: Callable[[int], None],
    ) -> Reply:
        if write := self._few(name, body, idempotency_key):
            with suppress(PrepareAgainError):
                reply = await self._ledger.write(write)
                if not write.was_applied:
                    return reply
                return await self._tallied(reply, write.stream, write.fields)
        try:
            try:
                return await self._count(name, body, idempotency_key, charge, tries_first=False)
            except FullViewError:
                if not body.skips:
                    raise
            return await self._count(name, body, idempotency_key, charge, tries_first=True)
        except FullViewError as error:
            raise error.refusal from None

    def _few(
        self, name: str, body: Body, idempotency_key: IdempotencyKey | None
    ) -> FewWrite | None:
        """Read on the event loop, by the definition that the stream's last write saw."""
        definitions, reader = self._ledger.streams, self._readers.get(name)
        if (stream := definitions.known.get(name)) is None or body.time_field is not None:
            return None
        if reader is None or reader.stream is not stream:
            if len(self._readers) >= self._settings.max_streams:  # some are of dropped streams
                self._readers.clear()
            reader = self._readers[name] = FewReader(stream, self._settings)
        few = reader.read(body)
        return few and FewWrite(few, reader, idempotency_key, definitions, self._settings)

    async def _count(
        self,
        name: str,
        body: Body,
        idempotency_key: IdempotencyKey | None,
        charge: Callable[[int], None],
        tries_first: bool,
    ) -> Reply:
        applied: list[tuple[Stream, Set[str]]] = []  # stays empty for a repeat

        def plan(found: Stream | None) -> Plan:
            stream = existing(name, found)
            if body.time_field is not None:
                spec = stream.spec.model_copy(update={"time": body.time_field or None})
                stream = stream._replace(spec=spec)
            events = read_events(body, stream.spec, self._settings)
            skips_only_late = body.skips_late and not body.skips

            def apply(transaction: Transaction) -> Reply:
                reply = apply_events(
                    transaction, stream, events, self._settings, tries_first, skips_only_late
                )
                applied[:] = [(stream, events.fields)]
                return reply

            size = sum(bytes_of(each.batch) + 2 * len(each.batch) for each in events.views.values())
            names = [sketch_name(name, view) for view in events.views]
            rows = sum(len(each.numbers) for each in events.views.values())
            return Plan(names, apply, size, alone=tries_first, memory=size + _BYTES_A_ROW * rows)

        reply = await current.write(self._ledger, name, plan, idempotency_key, charge)
        return await self._tallied(reply, *applied[0]) if applied else reply

    async def _tallied(self, reply: Reply, stream: Stream, fields: Set[str]) -> Reply:
        if reply["applied"] or reply["skipped"]:
            await self._seen.add(stream, fields)
        self._metrics.events.inc(reply["applied"])
        self._metrics.inserted_keys.inc(sum(reply["views"].values()))
        for reason in reply.get("reasons", ()):
            self._metrics.skipped_events.labels(reason["cause"]).inc(reason["count"])
        return reply

    async def merge(
        self,
        name: str,
        parts: dict[str, AnySketch],
        meanings: dict[str, str],
        idempotency_key: IdempotencyKey | None,
    ) -> Reply:
        """Sketches of views that the stream no longer has, or defines otherwise, are left out.

        `meanings` says how views were defined as their sketches were counted, if that is known.
        """

        def apply(stream: Stream, views: list[str], transaction: Transaction) -> Reply:
            edits = [view_sketch(transaction, stream, view, self._settings) for view in views]
            for view, edit in zip(views, edits, strict=True):
                edit.apply(Merge([(parts[view], 1)]))
            return {"merged": views, "left_out": [view for view in parts if view not in views]}

        def plan(found: Stream | None) -> Plan:
            stream = existing(name, found)
            views = [view for view, part in parts.items() if _fits(stream, view, part, meanings)]
            size = sum(parts[view].nbytes for view in views) // 4
            return Plan([sketch_name(name, v) for v in views], partial(apply, stream, views), size)

        return await current.write(self._ledger, name, plan, idempotency_key)


def _fits(stream: Stream, view: str, part: AnySketch, meanings: dict[str, str]) -> bool:
    found = stream.spec.views.get(view)
    if found is None or resolve(found.spec).as_dict() != part.spec:
        return False
    return view not in meanings or meanings[view] == stream.spec.meaning_of(view)
