"""The fields of a stream that no event has had, as when a name is misspelt.

A server stores the names of the fields that it has read in events. What sites and buffers have seen
shows only in the views' sketches, so those are searched for the rest.
"""

import asyncio
import json
from collections.abc import Set
from contextlib import suppress
from functools import partial

from app.errors import DamagedError, NotFoundError, StorageError
from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.ledger.streams import Stream, seen_place_of
from app.storage.records import Change
from sketchcore.streams.definition import View, sketch_name


class SeenFields:
    """Stores a stream's fields as each is first read."""

    def __init__(self, ledger: Ledger, most_streams: int) -> None:
        self._ledger, self._most_streams = ledger, most_streams
        self._stored: dict[tuple[str, float], set[str]] = {}

    async def add(self, stream: Stream, fields: Set[str]) -> None:
        known = self._stored.get(key := (stream.name, stream.created_at))
        if known is not None and fields <= known:
            return
        if len(self._stored) >= self._most_streams:  # Some are of dropped streams.
            self._stored.clear()
        with suppress(StorageError):  # The events are counted, and the next ones will try again.
            earlier = await _stored_fields(self._ledger, stream)
            seen = (earlier or set()) | fields
            if seen != earlier:
                text = json.dumps([stream.created_at, sorted(seen)])
                await self._ledger.commit(Change(settings=[(seen_place_of(stream.name), text)]))
            self._stored[key] = seen


async def _stored_fields(ledger: Ledger, stream: Stream) -> set[str] | None:
    text = await asyncio.to_thread(ledger.storage.setting, seen_place_of(stream.name))
    created_at, fields = json.loads(text) if text else (None, ())
    return set(fields) if created_at == stream.created_at else None


async def never_seen(ledger: Ledger, stream: Stream) -> list[str]:
    """The views' fields that no event has had. The list is empty until there has been an event."""
    stored = await _stored_fields(ledger, stream)
    seen = set(stored or ())
    for name, view in stream.spec.views.items():
        if seen.issuperset(view.fields):
            continue
        try:
            with suppress(NotFoundError):
                ask = partial(_seen_in, view)
                seen |= await ledger.read(sketch_name(stream.name, name), ask, keys=0)
        except DamagedError:  # A sketch that cannot be read may have had any of its fields.
            seen.update(view.fields)
    if stored is None and not seen:
        return []
    return [field for field in stream.spec.view_fields if field not in seen]


def _seen_in(view: View, named: NamedSketch) -> set[str]:
    if not (named.own_version or named.sums):
        return set()
    # A row needs each of these. It does not need its labels, which are empty if they are absent.
    seen = {view.field, *([view.weight] if view.weight else []), *(view.where or ())}
    if view.labels:
        seen |= named.view().labels_in_use()
    return seen
