"""Writes to all the views of a stream at once: of events, or of sketches that counted some."""

from functools import partial

from app.ledger.ledger import Ledger
from app.ledger.log import Merge, bytes_of
from app.ledger.receipts import Reply, RequestKey
from app.ledger.streams import Stream
from app.ledger.transaction import Transaction
from app.settings import Settings
from app.streams import current
from app.streams.bodies import Body
from app.streams.current import Plan, existing
from app.streams.definitions import view_sketch
from app.telemetry.metrics import Metrics
from sketchcore.base import AnySketch
from sketchcore.kinds import resolve
from sketchcore.streams import sketch_name


class EventCounting:
    def __init__(self, ledger: Ledger, settings: Settings, metrics: Metrics) -> None:
        self._ledger = ledger
        self._settings = settings
        self._metrics = metrics

    async def count(self, name: str, body: Body, request_key: RequestKey | None) -> Reply:
        applied: list[Reply] = []  # stays empty for a repeat

        def plan(found: Stream | None) -> Plan:
            from app.streams.applying import apply_events  # pyarrow is slow to import, and large
            from app.streams.events import read_events

            stream = existing(name, found)
            events = read_events(body, stream.spec, self._settings)

            def apply(transaction: Transaction) -> Reply:
                applied[:] = [apply_events(transaction, stream, events, self._settings)]
                return applied[0]

            size = sum(bytes_of(each.batch) + 2 * len(each.batch) for each in events.views.values())
            return Plan([sketch_name(name, view) for view in events.views], apply, size)

        reply = await current.write(self._ledger, name, plan, request_key)
        if applied:
            self._metrics.events.inc(reply["applied"])
            self._metrics.inserted_keys.inc(sum(reply["views"].values()))
            for reason in reply.get("reasons", ()):
                self._metrics.skipped_events.labels(reason["cause"]).inc(reason["count"])
        return reply

    async def merge(
        self, name: str, parts: dict[str, AnySketch], request_key: RequestKey | None
    ) -> Reply:
        """Sketches of views that the stream no longer has, or has with another spec, are left."""

        def apply(stream: Stream, views: list[str], transaction: Transaction) -> Reply:
            edits = [view_sketch(transaction, stream, view, self._settings) for view in views]
            for view, edit in zip(views, edits, strict=True):
                edit.apply(Merge([(parts[view], 1)]))
            return {"merged": views, "left_out": [view for view in parts if view not in views]}

        def plan(found: Stream | None) -> Plan:
            stream = existing(name, found)
            views = [view for view, part in parts.items() if _fits(stream, view, part)]
            size = sum(parts[view].nbytes for view in views) // 4
            return Plan([sketch_name(name, v) for v in views], partial(apply, stream, views), size)

        return await current.write(self._ledger, name, plan, request_key)


def _fits(stream: Stream, view: str, part: AnySketch) -> bool:
    found = stream.spec.views.get(view)
    return found is not None and resolve(found.spec).as_dict() == part.spec
