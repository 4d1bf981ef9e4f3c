"""The fields that no event has had and the values that none has matched, as when one is misspelt.

A server stores the names of the fields that it has read in events, and the parts of conditions that
they have matched. What sites and buffers have seen shows only in the views' sketches, so those are
searched for the rest.
"""

import asyncio
import json
from collections.abc import Iterable, Set
from contextlib import suppress
from functools import partial
from typing import NamedTuple

from app.errors import DamagedError, NotFoundError, StorageError
from app.ledger.ledger import Ledger
from app.ledger.named import NamedSketch
from app.ledger.streams import Stream, seen_place_of
from app.service.streams.bodies import matched
from app.storage.records import Change
from sketchcore.streams.definition import StreamSpec, View, sketch_name
from sketchcore.streams.shaping import parts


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


class NeverSeen(NamedTuple):
    fields: list[str]
    values: list[str]  # as conditions, such as `status=5xx`


async def never_seen(ledger: Ledger, stream: Stream) -> NeverSeen:
    """Both lists are empty until there has been an event."""
    spec, stored = stream.spec, await _stored_fields(ledger, stream)
    own = stored or set()
    seen = set(own)
    for name, view in spec.views.items():
        if seen >= (most := _shown_by(spec, view, view.labels, own)):
            continue
        try:
            with suppress(NotFoundError):
                ask = partial(_seen_in, spec, view, own)
                seen |= await ledger.read(sketch_name(stream.name, name), ask, keys=0)
        except DamagedError:  # A sketch that cannot be read may have had any of its fields.
            seen |= most
    if stored is None and not seen:
        return NeverSeen([], [])
    named = dict.fromkeys([*spec.view_fields, *(spec.derive or ())])
    # A condition on a field that this server has not read says nothing about its values.
    judged = (each for each in spec.all_conditions() if each.name in own)
    values = dict.fromkeys(part for each in judged for part in parts(each))
    return NeverSeen(
        [field for field in named if field not in seen],
        [part for part in values if matched(part) not in seen],
    )


def _seen_in(spec: StreamSpec, view: View, own: Set[str], named: NamedSketch) -> set[str]:
    if not (named.own_version or named.sums):
        return set()
    return _shown_by(spec, view, named.view().labels_in_use() if view.labels else (), own)


def _shown_by(spec: StreamSpec, view: View, labels: Iterable[str], own: Set[str]) -> set[str]:
    """What must have been seen for a view to have rows with these labels.

    A row needs no label, nor the field of a `!=` or `!~`. But if only others feed the view, there
    is no telling whether they have seen that field, and it is not reported.
    """
    conditions = [*spec.conditions(), *view.conditions()]
    tested = [each.name for each in conditions if not (each.is_negated and own)]
    fields = [*filter(None, [view.field, view.weight]), *tested, *labels]
    seen = {*fields, *spec.derived_for(fields), *spec.raw_fields(fields)}
    for each in conditions:
        # The rows matched one of the values. If none was matched here, any of them may be it.
        if not each.is_negated and own.isdisjoint(marks := [*map(matched, parts(each))]):
            seen.update(marks)
    return seen
