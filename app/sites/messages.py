"""What a site and its host say to each other, in a push and at a check-in.

A host is upgraded before its sites, so it also serves sites of the release before its own. The
names of fields are therefore fixed, a new field of a request needs a default, and unknown fields
are ignored. A site never pushes to a host whose `PROTOCOL` is lower than its own.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Annotated, Any, Literal, NamedTuple, TypeVar

from pydantic import BaseModel, Field, ValidationError, model_validator

from app.ledger.shares import checksum_of
from app.settings import Name
from sketchcore import InputError
from sketchcore.factory import TTL_FIELD
from sketchcore.revisions import Revision

T = TypeVar("T")

PROTOCOL = 2  # raise it when a site comes to need something that earlier hosts do not do

# A check-in is about this many names and streams at most, which keeps it within the usual 1 MB
# limit of a proxy even with the longest names and specs.
PAGE_NAMES = 500
OFFERED_STREAMS = 8
PAST_ALL_NAMES = "~"  # sorts after every name
_NAME_BOUND = "^[!-~]{0,256}$"

_BATCH_NAMES = 128  # few enough that PostgreSQL locks only these names
_BATCH_BYTES = 2**22

Manifest = dict[str, dict[str, int]]  # the version of each share in a relay, by site and epoch
Place = Annotated[int, Field(ge=0, lt=2**62)]
Digest = Annotated[int, Field(ge=0, lt=2**62)]


class Push(NamedTuple):
    """The parameters of a push. Its body is a sketch's bytes, and perhaps an `Attachment`."""

    site: str
    epoch: str
    version: int
    relay: bool = False
    sketch_id: str | None = None  # the host refuses unless the name still means this sketch
    previous: int | None = None  # the host refuses unless it holds this version of the epoch
    replaces: str | None = None  # the epoch of the relay that a new relay takes over from
    increment: bool = False  # the bytes hold only what was counted since `previous`
    mark: int | None = None  # check-ins report this in place of the bytes' checksum
    total: int | None = None  # a window's total after an increment, as buckets may have expired
    revised: float | None = None  # the time of the latest revision that the bytes have been through
    attached: int | None = None  # the length of the attachment

    def checksum(self, data: bytes) -> int:
        return checksum_of(data) if self.mark is None else self.mark


class Attachment(BaseModel):
    """What a server sends after a pushed sketch's bytes: a line of JSON, and perhaps a delta."""

    # These go to a region, which must be able to tell what it has relayed from what it has not.
    since: int | None = Field(None, description="The version of the epoch that `delta` follows.")
    delta: bytes = Field(b"", exclude=True, description="A sketch, if the sender could make it.")
    recreates: bool | None = Field(None, description="As in the sender's push state.")
    # These go with a relay.
    manifest: Manifest | None = None
    follows: int | None = Field(
        None, description="The version of the last relay, if this one adds to it."
    )
    # These go with a page of a window. The push is applied once the host has every bucket.
    outline_digest: int | None = Field(None, description="Of the whole window's outline.")
    buckets: dict[Place, Digest | None] | None = Field(
        None, description="The digests of the page's buckets. Null says that one has gone."
    )
    # A delta that is too large to attach goes ahead of its push, in pages of its own.
    is_delta_page: bool | None = None
    delta_digest: int | None = Field(
        None, description="Of the outline of the delta that went ahead."
    )

    def to_bytes(self) -> bytes:
        return self.model_dump_json(exclude_none=True).encode() + b"\n" + self.delta


def detach(body: bytes, length: int | None) -> tuple[bytes, Attachment | None]:
    """Split a push's body into the sketch's bytes and the attachment in its last `length` bytes."""
    if not length:
        return body, None
    line, _, delta = body[-length:].partition(b"\n")
    try:
        attachment = Attachment.model_validate_json(line)
    except ValidationError:
        raise InputError("attached is for pushes between servers; leave it out") from None
    is_page = attachment.outline_digest is not None
    if not is_page and (attachment.buckets is not None or attachment.is_delta_page):
        raise InputError("a page of a window needs outline_digest in its attachment")
    return body[:-length], attachment.model_copy(update={"delta": delta})


# What a site says at a check-in.


class SiteSketch(BaseModel):
    name: Name
    spec: dict[str, Any]
    host_sketch_id: Name | None = Field(None, description="The id it had at the last check-in.")
    revised: float | None = Field(None, description="The time of the last revision that it took.")


class NameRange(BaseModel):
    after: str = Field(pattern=_NAME_BOUND)
    until: str = Field(pattern=_NAME_BOUND, description="Inclusive. `~` is past every name.")


class Inquiry(BaseModel):
    """What a site wants to hear of, besides the sketches that it has."""

    names: list[Name] = Field([], max_length=10_000, description="More names to describe.")
    cursor: str | None = Field(None, max_length=100_000, description="From the last reply's news.")
    span: NameRange | None = Field(None, description="Asks for the host's other names in a range.")


class SiteStreams(BaseModel):
    version: str | None = Field(
        None, max_length=64, description="The version of the host's list that the site has."
    )
    offered: dict[Name, dict[str, Any]] = Field(
        {},
        max_length=OFFERED_STREAMS,
        description="Those that were made or extended on the site.",
    )


class CheckIn(BaseModel):
    server_id: Name = Field(description="Names the site's data, so that a cycle can be seen.")
    sketches: list[SiteSketch] = Field([], description="The host creates those that it lacks.")
    lag_seconds: float = Field(
        0, ge=0, le=1e10, description="How long ago the site's own stalest site was heard from."
    )
    scope: Inquiry
    streams: SiteStreams = SiteStreams()

    @model_validator(mode="before")
    @classmethod
    def _require_scope(cls, call: Any) -> Any:
        """A site of the first release sends none. It logs this message."""
        if isinstance(call, dict) and "scope" not in call:
            raise ValueError("a check-in needs a scope; upgrade the site, which keeps its counts")
        return call


# What its host replies.


class HeldEpoch(BaseModel):
    """A share that the host has from this site."""

    epoch: str
    version: int
    state: Literal["open", "closed", "superseded"] = Field(
        description="Only an open epoch takes pushes. A reset closes one, and a new relay "
        "supersedes an old one."
    )
    relay: bool
    checksum: int = Field(description="The last push's `mark`, or else the CRC that ended it.")
    manifest: Manifest | None = Field(None, description="Of a relay: the shares that are in it.")
    relayed: list[int] = Field([], description="At a region: versions that its host may hold.")
    since: int | None = Field(None, description="At a region: it needs a delta from this version.")


class HostRevision(BaseModel):
    """An erasure, or a change of window or labels, which the site must make too."""

    at: float = Field(description="When it was made. Each is later than the one before.")
    revision: Revision
    versions: dict[str, int] = Field(
        {}, description="By epoch: the version of each of the site's shares that it erased from."
    )


class HostSketch(BaseModel):
    id: str
    name: Name
    spec: dict[str, Any]
    holdings: list[HeldEpoch] = Field(description="What the host has from this site.")
    revisions: list[HostRevision] = Field([], description="Those that the site has not taken.")

    def shape(self) -> dict[str, Any]:
        """The spec without its time to live. This is the part that must match the site's."""
        return {field: value for field, value in self.spec.items() if field != TTL_FIELD}


class Lineage(BaseModel):
    servers: list[str] = Field(description="The ids of the host, its host, and so on.")
    rooted: bool = Field(description="Whether the last of them is known to have no host.")


class News(BaseModel):
    cursor: str
    changed: list[Name] | None = Field(
        description="Names to ask about. Null if the cursor was of no use: then ask about all."
    )
    others: list[Name] = Field(description="Names in the range that were not asked about.")
    listed_until: str | None = Field(description="How much of the range `others` covers.")


class HostStreams(BaseModel):
    version: str
    streams: dict[Name, dict[str, Any]] | None = Field(
        None, description="All their definitions, unless the site has this version."
    )
    refused: dict[str, str] = Field({}, description="Why an offered stream was not taken.")


class HostState(BaseModel):
    protocol: int = Field(description="A site that needs a higher one waits for an upgrade.")
    lineage: Lineage
    site_id: str | None = Field(description="The host's own id, if it is a region.")
    sketches: list[HostSketch]
    dropped: list[str] = Field(description="The site's `host_sketch_id`s that were dropped.")
    held_when_dropped: dict[str, int] = Field(description="What those held: versions, by epoch.")
    revised_then_dropped: list[HostSketch] = Field(
        [], description="Those of them with revisions that the site must take first, and no spec."
    )
    refused: dict[str, str] = Field(description="Why a sketch could not be created, by name.")
    news: News
    streams: HostStreams
    takes_scope: Literal[True] = Field(True, description="Sites of the last release expect it.")


def batches_of(items: Iterable[T], memory_of: Callable[[T], int]) -> Iterator[list[T]]:
    """Cut the sketches of one check-in into batches that can each share a commit.

    A batch is limited in memory too, so a large sketch is a batch by itself.
    """
    batch: list[T] = []
    held = 0
    for item in items:
        memory = memory_of(item)
        if batch and (len(batch) == _BATCH_NAMES or held + memory > _BATCH_BYTES):
            yield batch
            batch, held = [], 0
        batch.append(item)
        held += memory
    if batch:
        yield batch
