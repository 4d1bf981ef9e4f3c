"""Keeps a site's streams the same as its host's.

At each check-in the site offers the streams that were made or extended on it, and names the version
of the host's list that it has. If the list has changed, the host sends all of it and the site
adopts it. A view's sketch is pushed like any other, so a sketch that was counted by a definition
which differs from the host's is **unfit**, and is set aside. A view whose spec alone has changed
stays fit, since the host's revision reshapes its sketch.
"""

import asyncio
import logging
import time
from functools import partial
from typing import NamedTuple

from app.ledger import streams
from app.ledger.ledger import Ledger
from app.ledger.receipts import Reply
from app.ledger.streams import ALL_STREAMS, Definitions, Stream
from app.ledger.transaction import Transaction
from app.ledger.writes import Action
from app.sites.epochs import open_final_push, set_aside
from app.sites.messages import OFFERED_STREAMS, HostStreams, SiteStreams
from app.storage.interface import Storage
from app.storage.records import Change
from sketchcore import SketchError
from sketchcore.streams.definition import StreamSpec, sketch_name
from sketchcore.streams.patched import meaning_with

log = logging.getLogger("sketchd")

_HOST_VERSION = "host_streams"  # the setting that says which of the host's lists the site has
_UNFIT = "it was not counted by the host's definition of the stream"


def ask_host_again(change: Change) -> None:
    """Have the next check-in fetch the host's whole list."""
    change.removed_settings.append(_HOST_VERSION)


class OfferedStreams(NamedTuple):
    message: SiteStreams
    streams: dict[str, Stream]


class StreamSync:
    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._refused: dict[str, str] = {}
        self._unreadable: dict[str, str] = {}
        self._own: list[Stream] = []  # the streams that the host has not taken yet
        self._own_as_of: str | None = None  # the version of the site's list that they come from

    @property
    def problems(self) -> dict[str, str]:
        return self._refused | self._unreadable

    def offer(self) -> OfferedStreams:
        storage = self._ledger.storage
        if (version := storage.setting(ALL_STREAMS)) != self._own_as_of:
            self._own = [each for each in streams.listed(storage) if each.host is None]
            self._own_as_of = version
        names = {each.name for each in self._own}
        self._refused = {name: why for name, why in self._refused.items() if name in names}
        # Only a few fit in a check-in, so the streams that were refused most recently go last.
        places = {name: place for place, name in enumerate(self._refused)}
        own = sorted(self._own, key=lambda each: places.get(each.name, -1))[:OFFERED_STREAMS]
        offered = {each.name: each.spec.as_dict() for each in own}
        message = SiteStreams(version=storage.setting(_HOST_VERSION), offered=offered)
        return OfferedStreams(message, {each.name: each for each in own})

    async def take(self, offer: OfferedStreams, host_id: str, reply: HostStreams) -> None:
        if reply.streams is None:
            return
        earlier = {name: why for name, why in self._refused.items() if name not in offer.streams}
        self._refused, self._unreadable, specs = earlier | reply.refused, {}, {}
        for name in reply.refused.keys() & reply.streams.keys():
            log.warning("the stream %s gives way to the host's: %s", name, reply.refused[name])
        for name, definition in reply.streams.items():
            try:
                specs[name] = StreamSpec.checked(definition)
            except SketchError as error:  # the host is of a later release
                self._unreadable[name] = f"this site cannot read the host's stream: {error}"
        if reply.version == offer.message.version and specs.keys().isdisjoint(offer.streams):
            return
        ours = await asyncio.to_thread(streams.listed, self._ledger.storage)
        names = {each.name for each in ours} | specs.keys()
        unfit = await asyncio.to_thread(_unfit_sketches, self._ledger.storage, ours, specs)
        adopt = partial(
            _adopt, self._ledger.streams, names, specs, unfit, offer.streams, host_id, reply.version
        )
        places = [ALL_STREAMS, *map(streams.place_of, sorted(names))]
        sketches = [sketch for each in unfit.values() for sketch in each]
        outcome = await self._ledger.write(
            Action([*places, *sketches], adopt, alone=True, loads=bool(sketches))
        )
        for sketch, kept_as in outcome.items():
            log.warning("%s is kept as %s: %s", sketch, kept_as, _UNFIT)


def _unfit_sketches(
    storage: Storage, ours: list[Stream], specs: dict[str, StreamSpec]
) -> dict[str, list[str]]:
    """For each stream, the sketches that would carry counts of another meaning to the host."""
    before, unfit = {each.name: each.spec for each in ours}, {}
    for name in before.keys() | specs.keys():
        if (old := before.get(name)) == (new := specs.get(name)):
            continue
        come_or_gone = _sketches(name, old) ^ _sketches(name, new)
        # When a view is added or dropped, only a sketch that the host does not know is unfit. One
        # that it knows is kept or dropped with the host's.
        listings = storage.latest(list(come_or_gone))[0]
        unknown = [each.name for each in listings if not each.link.get("host_sketch_id")]
        unfit[name] = _remade(name, old, new) + unknown
    return unfit


def _remade(name: str, old: StreamSpec | None, new: StreamSpec | None) -> list[str]:
    """The sketches of the views that both definitions have, with different meanings."""
    if old is None or new is None:
        return []
    return [
        sketch_name(name, view)
        for view, each in old.views.items()
        if view in new.views and meaning_with(new, view, each.spec) != old.meaning_of(view)
    ]


def _sketches(name: str, spec: StreamSpec | None) -> set[str]:
    return {sketch_name(name, view) for view in spec.views} if spec else set()


def _clear_away(transaction: Transaction, sketches: list[str]) -> dict[str, str]:
    """Drop these sketches, and set aside those with unsent counts. Returns their new names."""
    kept = {}
    for named in filter(None, map(transaction.peek, sketches)):
        edit, state = transaction.edit(named.name), named.push_state
        has_unrelayed = named.sums and named.version > state.relay_acknowledged
        if named.own_version > state.acknowledged or has_unrelayed:
            kept[named.name] = set_aside(edit, named.view(), _UNFIT)
        edit.drop()
    for final_push in transaction.storage.final_pushes(sketches) if sketches else ():
        if not final_push.acknowledged:
            name, stored = final_push.name, transaction.storage.final_push_data(final_push.epoch)
            ended = open_final_push(edit := transaction.edit(name), final_push, stored)
            kept[name] = set_aside(edit, ended.sketch, _UNFIT)
        transaction.change.discarded_final_pushes.append(final_push.epoch)
    return kept


def _adopt(
    definitions: Definitions,
    names: set[str],
    specs: dict[str, StreamSpec],
    unfit: dict[str, list[str]],
    offered: dict[str, Stream],
    host_id: str,
    version: str,
    transaction: Transaction,
) -> Reply:
    """Replace the site's streams with the host's. Returns the sketches that were set aside."""
    change, kept = transaction.change, dict[str, str]()
    ours = {each.name: each for each in streams.listed(transaction.storage)}
    for name in names:
        stream = ours.get(name)
        is_unheard = stream and stream.host is None and stream != offered.get(name)
        # Keep a stream that the host has not been offered in its present form. But if the host is
        # sure to refuse it, give way at once, since its views' sketches would be pushed meanwhile.
        if stream and is_unheard and not _remade(name, stream.spec, specs.get(name)):
            continue
        if name in specs:
            taken = Stream(name, specs[name], stream.created_at if stream else time.time(), host_id)
            taken = taken._replace(creator=stream.creator if stream else None)
            if taken != stream:
                definitions.put(change, taken)
                kept |= _clear_away(transaction, unfit.get(name, []))
        elif stream and stream.host == host_id:
            definitions.remove(change, name)
            kept |= _clear_away(transaction, unfit.get(name, []))
        elif stream and stream.host:
            # A host with another id has lost its data, or was restored: offer it back.
            definitions.put(change, stream._replace(host=None))
    change.settings.append((_HOST_VERSION, version))
    return kept
