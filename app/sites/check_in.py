"""A site's regular call to its host: it says what it has, and hears what the host has."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from typing import Any, Literal

from pydantic import BaseModel, Field

from app.errors import ServiceError
from app.ledger.ledger import Ledger
from app.settings import Name, Settings
from app.sites.pushes import Sites, too_many_sites
from app.storage.records import Change
from sketchcore import SketchError
from sketchcore.kinds import TTL_FIELD

# These models ignore unknown fields, so that sites and hosts can be upgraded in any order.


class SiteSketch(BaseModel):
    name: Name
    spec: dict[str, Any]
    host_sketch_id: Name | None = Field(None, description="The id it had at the last check-in.")


class CheckIn(BaseModel):
    server_id: Name = Field(description="Names the site's data, so that a cycle can be seen.")
    sketches: list[SiteSketch] = Field([], description="The host creates those that it lacks.")
    lag_seconds: float = Field(
        0, ge=0, le=1e10, description="How long ago the site's own stalest site was heard from."
    )


class HeldEpoch(BaseModel):
    epoch: str
    version: int
    state: Literal["open", "closed", "superseded"]
    relay: bool
    checksum: int = Field(description="The CRC with which the pushed bytes ended.")


class HostSketch(BaseModel):
    id: str
    name: Name
    spec: dict[str, Any]
    holdings: list[HeldEpoch] = Field(description="What the host has from this site.")

    def shape(self) -> dict[str, Any]:
        """The spec of the sketch itself, which is what must match."""
        return {field: value for field, value in self.spec.items() if field != TTL_FIELD}


class Lineage(BaseModel):
    servers: list[str] = Field(description="The ids of the host, its host, and so on.")
    rooted: bool = Field(description="Whether the last of them is known to have no host.")


class HostState(BaseModel):
    lineage: Lineage
    site_id: str | None = Field(description="The host's own id, if it is a region.")
    sketches: list[HostSketch]
    dropped: list[str] = Field(description="The site's `host_sketch_id`s that were dropped.")
    refused: dict[str, str] = Field(description="Why a sketch could not be created, by name.")


class CycleError(ServiceError):
    code, status = "cycle", 409


class CheckIns:
    def __init__(
        self,
        ledger: Ledger,
        create: Callable[[str, dict[str, Any]], Awaitable[object]],
        sites: Sites,
        settings: Settings,
    ) -> None:
        self._ledger = ledger
        self._create_sketch = create
        self._sites = sites
        self._max_sites, self._site_id = settings.max_sites, settings.site_id
        # Kept current by the uplink.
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

        listings = await asyncio.to_thread(storage.listings, prefix)
        ids, names = {each.id for each in listings}, {each.name for each in listings}
        gone = [s.host_sketch_id for s in call.sketches if s.host_sketch_id not in ids]
        dropped = await asyncio.to_thread(storage.were_dropped, [each for each in gone if each])
        lacking = [
            s for s in call.sketches if s.name not in names and s.host_sketch_id not in dropped
        ]
        refused = await self._create(lacking, prefix)
        if lacking:
            listings = await asyncio.to_thread(storage.listings, prefix)

        held = await self._sites.holdings(site)
        sketches = [
            HostSketch.model_validate(each._asdict() | {"holdings": held.get(each.id, [])})
            for each in listings
            if not each.link.get("aside")
        ]
        return HostState(
            lineage=lineage,
            site_id=self._site_id,
            sketches=sketches,
            dropped=dropped,
            refused=refused,
        )

    async def _create(self, lacking: list[SiteSketch], prefix: str) -> dict[str, str]:
        refused = {}
        for sketch in lacking:
            if not sketch.name.startswith(prefix):
                refused[sketch.name] = f"the site's token is limited to names under {prefix!r}"
                continue
            try:
                await self._create_sketch(sketch.name, sketch.spec)
            except (SketchError, ServiceError) as error:
                refused[sketch.name] = str(error)
        return refused
