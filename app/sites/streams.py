"""Streams at a check-in: a site offers those made on it, and takes its host's when they change."""

import asyncio
import logging
import time
import zlib
from collections.abc import Awaitable
from functools import partial
from typing import Any, NamedTuple, Protocol

from app.errors import ServiceError, StorageError
from app.ledger import streams
from app.ledger.ledger import Ledger
from app.ledger.receipts import Reply
from app.ledger.streams import ALL_STREAMS, Definitions, Stream
from app.ledger.transaction import Transaction
from app.ledger.writes import Action
from app.sites.aside import set_aside
from app.sites.epochs import open_final_push
from app.sites.messages import OFFERED_STREAMS, CheckIn, HostStreams, SiteStreams
from app.storage.interface import Storage
from app.storage.records import Change, Listing
from sketchcore import SketchError, from_bytes
from sketchcore.streams.definition import StreamSpec, sketch_name

log = logging.getLogger("sketchd")

_HOST_VERSION = "host_streams"  # the setting that says which of the host's lists the site has
_UNFIT = "it was not counted by the host's definition of the stream"


class CreateStream(Protocol):
    def __call__(self, name: str, definition: dict[str, Any], *, site: str) -> Awaitable[Reply]: ...


def ask_host_again(change: Change) -> None:
    change.removed_settings.append(_HOST_VERSION)


async def take_offered(
    create: CreateStream, site: str, call: CheckIn, prefix: str
) -> dict[str, str]:
    """Returns why any of the site's streams were refused."""
    refused = {}
    for name, definition in call.streams.offered.items():
        try:
            if name.startswith(prefix):
                await create(name, definition, site=site)
            else:
                refused[name] = f"the site's token is limited to names under {prefix!r}"
        except StorageError:
            raise
        except (SketchError, ServiceError) as error:
            refused[name] = str(error)
    return refused


def streams_for_site(
    storage: Storage, call: SiteStreams, prefix: str, refused: dict[str, str]
) -> HostStreams:
    """Call it after the sketches are listed, so that no view's sketch is newer than its stream."""
    # Read before the list, so that a change in between is in the next.
    terms = (storage.server_id, prefix, storage.setting(ALL_STREAMS))
    version = f"{zlib.crc32(repr(terms[:2]).encode()):08x}{terms[2] or ''}"
    if version == call.version and not call.offered:
        return HostStreams(version=version)
    found = {each.name: each.spec.as_dict() for each in streams.listed(storage, prefix)}
    return HostStreams(version=version, streams=found, refused=refused)


def names_in_the_way(
    call: CheckIn, refused: dict[str, str], listings: list[Listing]
) -> dict[str, str]:
    """The host's sketches that the views of a refused stream must not start to feed, and why."""
    if not refused:
        return {}
    fed = {each.name for each in call.sketches if each.host_sketch_id}
    others = {each.name for each in listings} - fed
    return {
        sketch_name(name, view): f"the host refused its stream: {why}"
        for name, why in refused.items()
        if isinstance(views := call.streams.offered[name].get("views"), dict)
        for view in views
        if sketch_name(name, view) in others
    }


class Offer(NamedTuple):
    message: SiteStreams
    streams: dict[str, Stream]


class StreamFollower:
    """A site's side."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._refused: dict[str, str] = {}
        self._unreadable: dict[str, str] = {}
        self._own: tuple[str | None, list[Stream]] = (None, [])  # as of that version of its list

    @property
    def problems(self) -> dict[str, str]:
        return self._refused | self._unreadable

    def offer(self) -> Offer:
        storage = self._ledger.storage
        if (version := storage.setting(ALL_STREAMS)) != self._own[0]:
            self._own = version, [each for each in streams.listed(storage) if each.host is None]
        names = {each.name for each in self._own[1]}
        self._refused = {name: why for name, why in self._refused.items() if name in names}
        # The latest to be refused go last, so that they keep no others out.
        turns = {name: turn for turn, name in enumerate(self._refused)}
        own = sorted(self._own[1], key=lambda each: turns.get(each.name, -1))[:OFFERED_STREAMS]
        offered = {each.name: each.spec.as_dict() for each in own}
        message = SiteStreams(version=storage.setting(_HOST_VERSION), offered=offered)
        return Offer(message, {each.name: each for each in own})

    async def take(self, offer: Offer, host_id: str, reply: HostStreams) -> None:
        if reply.streams is None:
            return
        earlier = {name: why for name, why in self._refused.items() if name not in offer.streams}
        self._refused, self._unreadable, specs = earlier | reply.refused, {}, {}
        for name in reply.refused.keys() & reply.streams.keys():
            log.warning("the stream %s gives way to the host's: %s", name, reply.refused[name])
        for name, definition in reply.streams.items():
            try:
                specs[name] = StreamSpec.checked(definition)
            except SketchError as error:  # from a later release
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
        come_or_gone = _meanings(name, old).keys() ^ _meanings(name, new).keys()
        # Where a view comes or goes, a sketch that the host knows follows the host's own.
        listings = storage.latest(list(come_or_gone))[0]
        unknown = [each.name for each in listings if not each.link.get("host_sketch_id")]
        unfit[name] = _remade(name, old, new) + unknown
    return unfit


def _remade(name: str, old: StreamSpec | None, new: StreamSpec | None) -> list[str]:
    """The sketches of the views that both definitions have, with different meanings."""
    ours, theirs = _meanings(name, old), _meanings(name, new)
    return [sketch for sketch, meaning in ours.items() if theirs.get(sketch, meaning) != meaning]


def _meanings(name: str, spec: StreamSpec | None) -> dict[str, str]:
    return {sketch_name(name, view): spec.meaning_of(view) for view in spec.views} if spec else {}


def _clear_away(transaction: Transaction, sketches: list[str]) -> dict[str, str]:
    """Drops them. Returns the new names of those that have counts which the host was not sent."""
    kept = {}
    for named in filter(None, map(transaction.peek, sketches)):
        edit, link = transaction.edit(named.name), named.push_state
        has_unrelayed = named.sums and named.version > link.relay_acknowledged
        if named.own_version > link.acknowledged or has_unrelayed:
            kept[named.name] = set_aside(edit, named.view(), _UNFIT)
        edit.drop()
    for final_push in transaction.storage.final_pushes(sketches) if sketches else ():
        if not final_push.acknowledged:
            data, _ = open_final_push(
                final_push, transaction.storage.final_push_data(final_push.epoch)
            )
            kept[final_push.name] = set_aside(
                transaction.edit(final_push.name), from_bytes(data), _UNFIT
            )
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
    change, kept = transaction.change, dict[str, str]()
    ours = {each.name: each for each in streams.listed(transaction.storage)}
    for name in names:
        stream = ours.get(name)
        is_unheard = stream and stream.host is None and stream != offered.get(name)
        # The host has yet to hear of it as it is now. If it is sure to refuse, it is not waited
        # for, since the views' sketches would be pushed meanwhile.
        if stream and is_unheard and not _remade(name, stream.spec, specs.get(name)):
            continue
        if name in specs:
            taken = Stream(name, specs[name], stream.created_at if stream else time.time(), host_id)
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
