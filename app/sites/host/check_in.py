"""Answers a check-in: the site says what it has, and hears what the host has.

The host creates the streams and sketches that only the site has. It then describes each name that
the site asked about, with the site's shares in it, and lists the names that are news to the site.
"""

import asyncio
import math
import time
import zlib
from collections.abc import Awaitable, Callable, Iterable, Iterator, Sequence
from functools import partial
from itertools import chain
from typing import Any, Protocol

from app.errors import ServiceError, StorageError
from app.ledger import streams
from app.ledger.ledger import Ledger
from app.ledger.receipts import Reply
from app.ledger.transaction import Transaction
from app.ledger.writes import Action
from app.settings import Settings
from app.sites import relay, revisions
from app.sites.host import takeover
from app.sites.host.pushes import too_many_sites
from app.sites.messages import (
    PAGE_NAMES,
    PROTOCOL,
    CheckIn,
    HeldEpoch,
    HostSketch,
    HostState,
    HostStreams,
    Lineage,
    News,
    SiteSketch,
    SiteStreams,
    batches_of,
)
from app.storage.interface import Storage
from app.storage.records import Change, Listing
from sketchcore import SketchError
from sketchcore.core.base import AnySketch
from sketchcore.core.spec import Spec
from sketchcore.streams.definition import sketch_name


class _Creatable(Protocol):
    """A spec that app/service has checked against the server's limits."""

    @property
    def shape(self) -> Spec: ...

    @property
    def spec(self) -> dict[str, Any]: ...

    def empty(self) -> AnySketch: ...


class CreateStream(Protocol):
    def __call__(self, name: str, definition: dict[str, Any], *, site: str) -> Awaitable[Reply]: ...


class CycleError(ServiceError):
    code, status = "cycle", 409


class CheckIns:
    def __init__(
        self,
        ledger: Ledger,
        check_spec: Callable[[Any, Settings], _Creatable],
        create_stream: CreateStream,
        settings: Settings,
    ) -> None:
        self._ledger = ledger
        self._check_spec = check_spec
        self._create_stream = create_stream
        self._settings = settings
        self._max_sites, self._site_id = settings.max_sites, settings.site_id
        # The servers above this one. At a region, the uplink keeps this current.
        self.above = Lineage(servers=[], rooted=settings.upstream is None)

    async def check_in(self, site: str, call: CheckIn, prefix: str = "") -> HostState:
        """`prefix` limits the names that the site may learn of or create."""
        storage = self._ledger.storage
        lineage = Lineage(
            servers=[storage.server_id, *self.above.servers], rooted=self.above.rooted
        )
        if call.server_id in lineage.servers:
            raise CycleError(
                f"site {site!r} is this server or one of its hosts, so pushes would go round in a "
                "cycle; remove --upstream from the top host"
            )
        if site not in self._ledger.contacts and len(self._ledger.contacts) >= self._max_sites:
            raise too_many_sites(self._max_sites)
        contact_at = time.time() - call.lag_seconds
        await self._ledger.commit(Change(contacts=[(site, contact_at)]))
        self._ledger.contacts[site] = contact_at

        untaken = await _take_offered(self._create_stream, site, call, prefix)
        # The news is read first, so that whatever changes after this is in the next reply's news.
        news = await asyncio.to_thread(self._news, site, call, prefix, lineage.rooted)
        listings, dropped, lacking = await asyncio.to_thread(self._look_up, call, prefix)
        shaped = await asyncio.to_thread(_shaped_sketches, storage, untaken) if untaken else set()
        refused = in_the_way = _names_in_the_way(call, untaken, listings, shaped)
        if lacking:
            refused = refused | await self._create(lacking, prefix)
            listings = await asyncio.to_thread(self._listings, call, prefix)
        listings = [each for each in listings if each.name not in in_the_way]
        # The streams are read last, so that no view's sketch in the reply is newer than its stream.
        ours = await asyncio.to_thread(_streams_for_site, storage, call.streams, prefix, untaken)
        return HostState(
            lineage=lineage,
            site_id=self._site_id,
            sketches=await asyncio.to_thread(self._describe, site, call, listings),
            dropped=dropped,
            refused=refused,
            protocol=PROTOCOL,
            held_when_dropped=await self._held_when_dropped(site, dropped),
            revised_then_dropped=await self._revised_then_dropped(site, call, dropped, prefix),
            news=news,
            streams=ours,
        )

    def _news(self, site: str, call: CheckIn, prefix: str, rooted: bool) -> News:
        storage, wanted, asked = self._ledger.storage, call.scope.span, _names_in(call)
        # These facts bear on every sketch, so a cursor that was given under others is of no use.
        terms = _digest(site, prefix, self._site_id, rooted)
        given_terms, _, cursor = (call.scope.cursor or "").partition(" ")
        changed, cursor = storage.changed_since(site, cursor if given_terms == terms else None)
        others, until = [], None
        if wanted:
            page = storage.names(prefix, PAGE_NAMES, wanted.after)
            until = min(wanted.until, page[-1]) if len(page) == PAGE_NAMES else wanted.until
            others = [name for name in page if name <= until and name not in asked]
        return News(
            cursor=f"{terms} {cursor}",
            changed=changed and [name for name in changed if name.startswith(prefix)],
            others=others,
            listed_until=until,
        )

    def _listings(self, call: CheckIn, prefix: str) -> list[Listing]:
        storage = self._ledger.storage
        return storage.latest([name for name in _names_in(call) if name.startswith(prefix)])[0]

    def _look_up(
        self, call: CheckIn, prefix: str
    ) -> tuple[list[Listing], list[str], list[SiteSketch]]:
        """What the host has, the site's ids that it dropped, and the sketches that it lacks."""
        listings = self._listings(call, prefix)
        ids, names = {each.id for each in listings}, {each.name for each in listings}
        gone = {s.host_sketch_id for s in call.sketches if s.host_sketch_id} - ids
        dropped = set(self._ledger.storage.were_dropped(list(gone)))
        lacking = [
            s for s in call.sketches if s.name not in names and s.host_sketch_id not in dropped
        ]
        return listings, sorted(dropped), lacking

    async def _held_when_dropped(self, site: str, dropped: list[str]) -> dict[str, int]:
        read = self._ledger.storage.shares_of_site
        shares = await asyncio.to_thread(read, site, dropped) if dropped else []
        return {share.epoch: share.version for _, share in shares}

    async def _revised_then_dropped(
        self, site: str, call: CheckIn, dropped: list[str], prefix: str
    ) -> list[HostSketch]:
        """A site would otherwise set erased rows aside, with the counts that it never sent."""
        storage = self._ledger.storage

        def describe(sketch: SiteSketch) -> Iterator[HostSketch]:
            sketch_id, heard = sketch.host_sketch_id, sketch.revised
            if sketch_id in dropped and heard is not None and sketch.name.startswith(prefix):
                assert sketch_id
                if unheard := revisions.listed_between(storage, sketch_id, site, heard):
                    shares = storage.shares_of_site(site, [sketch_id])
                    held = [HeldEpoch.model_validate(share._asdict()) for _, share in shares]
                    yield HostSketch(
                        id=sketch_id, name=sketch.name, spec={}, holdings=held, revisions=unheard
                    )

        found = chain.from_iterable(map(describe, call.sketches))
        return await asyncio.to_thread(list, found) if dropped else []

    def _describe(self, site: str, call: CheckIn, listings: Sequence[Listing]) -> list[HostSketch]:
        storage = self._ledger.storage
        held: dict[str, list[HeldEpoch]] = {e.id: [] for e in listings if not e.link.get("aside")}
        for sketch_id, share in storage.shares_of_site(site, list(held)):
            state = "open" if share.state in ("counted", "forgotten") else share.state
            each = HeldEpoch.model_validate(share._asdict() | {"state": state})
            if takeover.is_live_relay(share):
                latest = takeover.stored_latest_relay(storage, sketch_id, site)
                if latest and latest.epoch != share.epoch:
                    each.state = "superseded"  # it still counts, but takes no more pushes
                elif latest:
                    each.manifest = latest.manifest
            held[sketch_id].append(each)
        listings = [each for each in listings if each.id in held]
        for listing in listings if self._site_id else ():
            relay.tell_site(storage, listing, site, held[listing.id])
        heard: dict[str, float] = {}
        for sketch in call.sketches:
            # A site of the last release takes no revisions.
            at = math.inf if sketch.revised is None else sketch.revised
            heard[sketch.name] = min(at, heard.get(sketch.name, at))
        return [
            HostSketch(
                id=each.id,
                name=each.name,
                spec=each.spec,
                holdings=held[each.id],
                revisions=revisions.listed_since(storage, each, site, heard.get(each.name, 0)),
            )
            for each in listings
        ]

    async def _create(self, lacking: list[SiteSketch], prefix: str) -> dict[str, str]:
        """Create these sketches. Returns why any were refused."""
        specs, refused = await asyncio.to_thread(self._checked_specs, lacking, prefix)
        memory = {name: checked.shape.memory_bytes() for name, checked in specs.items()}
        for names in batches_of(specs, memory.__getitem__):
            create = partial(_create_all, {name: specs[name] for name in names})
            size = sum(memory[name] for name in names) // 4
            try:
                refused |= await self._ledger.write(Action(names, create, size=size))
            except (SketchError, ServiceError) as error:
                refused |= dict.fromkeys(names, str(error))
        return refused

    def _checked_specs(
        self, lacking: list[SiteSketch], prefix: str
    ) -> tuple[dict[str, _Creatable], dict[str, str]]:
        specs: dict[str, _Creatable] = {}
        refused = {}
        for sketch in lacking:
            if not sketch.name.startswith(prefix):
                refused[sketch.name] = f"the site's token is limited to names under {prefix!r}"
                continue
            try:
                specs.setdefault(sketch.name, self._check_spec(sketch.spec, self._settings))
            except SketchError as error:
                refused[sketch.name] = str(error)
        return specs, refused


def _digest(*facts: object) -> str:
    return f"{zlib.crc32(repr(facts).encode()):08x}"


def _names_in(call: CheckIn) -> set[str]:
    return {sketch.name for sketch in call.sketches}.union(call.scope.names)


def _create_all(specs: dict[str, _Creatable], transaction: Transaction) -> Reply:
    refused = {}
    for name, checked in specs.items():
        try:
            if transaction.edit(name).named is None:
                transaction.create(name, checked.empty(), checked.spec)
        except StorageError:
            raise
        except (SketchError, ServiceError) as error:
            refused[name] = str(error)
    return refused


async def _take_offered(
    create: CreateStream, site: str, call: CheckIn, prefix: str
) -> dict[str, str]:
    """Create the streams that the site offers. Returns why any were refused."""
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


def _streams_for_site(
    storage: Storage, call: SiteStreams, prefix: str, refused: dict[str, str]
) -> HostStreams:
    # The version is read before the list, so that a change in between is sent the next time.
    version = _digest(storage.server_id, prefix) + (storage.setting(streams.ALL_STREAMS) or "")
    if version == call.version and not call.offered:
        return HostStreams(version=version)
    found = {each.name: each.spec.as_dict() for each in streams.listed(storage, prefix)}
    return HostStreams(version=version, streams=found, refused=refused)


def _shaped_sketches(storage: Storage, names: Iterable[str]) -> set[str]:
    found = filter(None, (streams.find(storage, name) for name in names))
    return {
        sketch_name(stream.name, view)
        for stream in found
        for view in stream.spec.views
        if stream.spec.is_shaped(view)
    }


def _names_in_the_way(
    call: CheckIn, refused: dict[str, str], listings: list[Listing], shaped: set[str]
) -> dict[str, str]:
    """The host's sketches that the views of a refused stream must not start to feed, and why."""
    if not refused:
        return {}
    # A site that cannot read a shaped stream never gives way to it, so it must not go on feeding.
    fed = {each.name for each in call.sketches if each.host_sketch_id} - shaped
    others = {each.name for each in listings} - fed
    return {
        sketch_name(name, view): f"the host refused its stream: {why}"
        for name, why in refused.items()
        if isinstance(views := call.streams.offered[name].get("views"), dict)
        for view in views
        if sketch_name(name, view) in others
    }
