"""What a site and its host say, in a push and at a check-in.

A host is upgraded before its sites, so it also serves sites of the release before its own.
"""

from typing import Any, Literal, NamedTuple

from pydantic import BaseModel, Field, model_validator

from app.ledger.shares import checksum_of
from app.settings import Name
from sketchcore.factory import TTL_FIELD

PROTOCOL = 1
# With the longest names and specs, a check-in of this many is well within a proxy's usual 1 MB.
PAGE_NAMES = 500
PAST_ALL_NAMES = "~"
OFFERED_STREAMS = 8  # in one check-in, so that it fits a proxy's limit
_BOUND = "^[!-~]{0,256}$"

Manifest = dict[str, dict[str, int]]  # the shares in a relay: their versions, by site and epoch


class Push(NamedTuple):
    site: str
    epoch: str
    version: int
    relay: bool = False
    sketch_id: str | None = None  # refuse unless the name still means this sketch
    previous: int | None = None  # refuse unless the host holds this version of the epoch
    replaces: str | None = None  # the epoch of the relay that a new one takes over from
    increment: bool = False  # the bytes hold only what was counted since `previous`
    mark: int | None = None  # to be told at check-ins in place of the bytes' checksum
    total: int | None = None  # of a window after an increment, since buckets may have left it
    attached: int | None = None  # the length of the attachment that follows the sketch's bytes

    def checksum(self, data: bytes) -> int:
        return checksum_of(data) if self.mark is None else self.mark


class SiteSketch(BaseModel):
    name: Name
    spec: dict[str, Any]
    host_sketch_id: Name | None = Field(None, description="The id it had at the last check-in.")


class Span(BaseModel):
    after: str = Field(pattern=_BOUND)
    until: str = Field(pattern=_BOUND, description="Inclusive. `~` is past every name.")


class Scope(BaseModel):
    names: list[Name] = Field(
        [], max_length=10_000, description="Names to describe, besides those of `sketches`."
    )
    cursor: str | None = Field(None, max_length=100_000, description="From the last reply.")
    span: Span | None = Field(None, description="Asks for the host's other names in this range.")


class SiteStreams(BaseModel):
    version: str | None = Field(None, max_length=64, description="Of the host's list, last taken.")
    offered: dict[Name, dict[str, Any]] = Field(
        {}, max_length=OFFERED_STREAMS, description="Made or extended on the site."
    )


class CheckIn(BaseModel):
    server_id: Name = Field(description="Names the site's data, so that a cycle can be seen.")
    sketches: list[SiteSketch] = Field([], description="The host creates those that it lacks.")
    lag_seconds: float = Field(
        0, ge=0, le=1e10, description="How long ago the site's own stalest site was heard from."
    )
    scope: Scope
    streams: SiteStreams = SiteStreams()

    @model_validator(mode="before")
    @classmethod
    def _require_scope(cls, call: Any) -> Any:
        if isinstance(call, dict) and "scope" not in call:
            raise ValueError("a check-in needs a scope; upgrade the site, which keeps its counts")
        return call


class HeldEpoch(BaseModel):
    epoch: str
    version: int
    state: Literal["open", "closed", "superseded"]
    relay: bool
    checksum: int = Field(description="The last push's `mark`, or else the CRC that ended it.")
    manifest: Manifest | None = Field(None, description="Of a relay: the shares that are in it.")
    relayed: list[int] = Field([], description="At a region: versions that its host may hold.")
    since: int | None = Field(None, description="At a region: it needs a delta from this version.")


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


class News(BaseModel):
    cursor: str
    changed: list[Name] | None = Field(
        description="Names to ask about. Null if the cursor was of no use: then ask about all."
    )
    others: list[Name] = Field(description="Names in the span that were not asked about.")
    listed_until: str | None = Field(description="How much of the span `others` covers.")


class HostStreams(BaseModel):
    version: str
    streams: dict[Name, dict[str, Any]] | None = Field(
        None, description="All their definitions, unless the site has this version."
    )
    refused: dict[str, str] = Field({}, description="Why an offered stream was not taken.")


class HostState(BaseModel):
    protocol: int
    lineage: Lineage
    site_id: str | None = Field(description="The host's own id, if it is a region.")
    sketches: list[HostSketch]
    dropped: list[str] = Field(description="The site's `host_sketch_id`s that were dropped.")
    refused: dict[str, str] = Field(description="Why a sketch could not be created, by name.")
    takes_scope: Literal[True] = True
    held_when_dropped: dict[str, int] = Field({}, description="Of `dropped`: versions, by epoch.")
    news: News
    streams: HostStreams
