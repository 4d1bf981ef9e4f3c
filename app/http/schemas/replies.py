"""The JSON that replies carry."""

from functools import cache
from typing import Annotated, Any, Literal

from pydantic import BaseModel, Field, create_model

from app.http.schemas.bodies import Base64

Number = int | float
ResolvedSpec = Annotated[
    dict[str, Any], Field(description="The resolved spec. It can be sent unchanged to any server.")
]


class Problem(BaseModel):
    type: str
    title: str
    status: int
    code: str = Field(description="Stable, for programs.")
    detail: str = Field(description="What went wrong, and what to do.")
    field: str | None = Field(None, description="With `incompatible`: the field that differs.")
    positions: dict[str, str] | None = Field(
        None, description="With `position_conflict`: what is stored for the write's sources."
    )
    store: str | None = Field(None, description="With `position_conflict`.")
    origin: str | None = Field(None, description="With `position_conflict`.")


class Tabular(BaseModel):
    """A read that has such a reply also gives it as CSV or Arrow."""


class Usage(BaseModel):
    memory_bytes: int = Field(description="What it takes now, and is charged.")
    disk_bytes: int
    groups: int = Field(description="With a window, in the bucket that has the most.")
    fullest: float = Field(description="From 0 to 1. At 1, new groups go to the overflow group.")
    overflowed_since: float | None = Field(description="Unix seconds; null with no overflow.")


class SilentSite(BaseModel):
    site: str
    silent_seconds: float


class Description(BaseModel):
    name: str
    spec: ResolvedSpec
    bytes: int = Field(description="Memory for the counters, without any keys that are listed.")
    supports: list[str]
    created_at: float = Field(description="Unix seconds.")
    usage: Usage | None = Field(None, description="In a GET of one sketch, by a token that reads.")
    silent_sites: list[SilentSite] | None = Field(
        None, description="With `usage`: the ten stalest sites of those silent for over a minute."
    )
    warning: str | None = Field(
        None, description="If a merge sent rows to the overflow group, or erased ones may be there."
    )


class SketchList(Tabular):
    sketches: list[Description]
    next: str | None = Field(description="Pass as `after` for the next page; null at the end.")


class OfSubset(Tabular):
    stalest_site_seconds: float | None = Field(
        None, description="With sites: how long ago the stalest was heard from."
    )
    start: int | None = Field(None, alias="from", description="With a window: the span covered.")
    end: int | None = Field(None, alias="to")
    warning: str | None = Field(None, description="Why the guarantee is void or weaker.")


class Assured(OfSubset):
    confidence: float | None = Field(description="The chance that lower <= truth <= upper.")


class Bounds(BaseModel):
    estimate: Number
    lower: Number
    upper: Number


class EstimateReply(Assured, Bounds):
    pass


class Covered(BaseModel):
    start: int | None = Field(None, alias="from")
    end: int | None = Field(None, alias="to")


class CountReply(EstimateReply):
    against: Covered | None = Field(None, description="With `against`: the earlier span covered.")


class ComparisonReply(EstimateReply):
    spans: list[Covered] | None = Field(None, description="With windows: one for each operand.")


class SetsReply(ComparisonReply):
    stages: list[EstimateReply] = Field(
        description="The count after each part of the outermost operation, as in a funnel."
    )


class Item(BaseModel):
    item: str | None = Field(None, description="The key, if it is valid UTF-8.")
    item_base64: str | None = Field(None, description="The key, if it is not.")


class ItemEstimate(Bounds, Item):
    pass


class QueryReply(Assured):
    results: list[ItemEstimate]
    total: Number


class RankedItem(ItemEstimate):
    guaranteed: bool = Field(description="The bounds prove it above phi, or else in the top k.")


class TopReply(Assured):
    results: list[RankedItem]
    total: Number
    complete: bool = Field(description="The bounds prove that no key asked for is left out.")
    against: Covered | None = Field(None, description="With `against`: the earlier span covered.")
    unlisted: int | None = Field(
        None, description="With `against`: the largest change of any other key, if that is known."
    )


class RecoveredItem(Item):
    count: int


class RecoveryReply(OfSubset):
    complete: bool = Field(description="These are all the keys with a count.")
    results: list[RecoveredItem]


class QuantileRow(BaseModel):
    q: float
    estimate: float | None = Field(description="Null while there are no values.")
    lower: float | None
    upper: float | None


class QuantilesReply(Assured):
    results: list[QuantileRow]
    total: int


class MeanReply(Assured):
    estimate: float | None = Field(description="Null while there are no values.")
    lower: float | None
    upper: float | None


class RankRow(BaseModel):
    value: float
    estimate: float | None = Field(description="From 0 to 1; null while there are no values.")
    lower: float | None
    upper: float | None


class RanksReply(Assured):
    results: list[RankRow]
    total: int


class PresentItem(Item):
    present: bool


class ContainsReply(OfSubset):
    results: list[PresentItem]
    false_positive_rate: float = Field(
        description="For a key never inserted, as the filter is now."
    )


class BucketQuantiles(QuantilesReply):
    estimate: float | None = Field(None, description="With exactly one `q`: that quantile's.")
    lower: float | None = None
    upper: float | None = None


class BucketRanks(RanksReply):
    estimate: float | None = Field(None, description="With exactly one `value`: its rank.")
    lower: float | None = None
    upper: float | None = None


class SeriesReply(OfSubset):
    results: list[EstimateReply] | list[MeanReply] | list[BucketQuantiles] | list[BucketRanks] = (
        Field(description="One for each step, oldest first. With `q` or `value`, it has `results`.")
    )


class GroupLabels(BaseModel):
    labels: dict[str, str | None] = Field(description="The overflow group's values are null.")
    overflow: bool | None = Field(None, description="True for the overflow group, which is first.")
    labels_base64: dict[str, Base64] | None = Field(None, description="Values that are not UTF-8.")


@cache
def with_groups(answer: type[BaseModel]) -> type[BaseModel]:
    """The reply to a question, with the fields that `by` adds."""
    name = answer.__name__.removesuffix("Reply")
    group: Any = create_model(f"{name}OfGroup", __base__=(answer, GroupLabels))
    return create_model(
        answer.__name__ + "WithGroups",
        __base__=answer,
        groups=(list[group] | None, Field(None, description="With `by`: each one's own answer.")),
        group_count=(int | None, Field(None, description="With `by`: how many there are in all.")),
    )


class PlanReply(BaseModel):
    spec: ResolvedSpec
    bytes: int
    supports: list[str]
    epsilon: float
    confidence: float | None
    promise: str


class Kind(BaseModel):
    kind: str
    summary: str
    linear: bool = Field(description="Whether it takes deletes and negative weights.")
    supports: list[str] = Field(description="With the default spec.")
    fields: dict[str, Any] = Field(description="The JSON Schema of each field of its spec.")
    default: PlanReply


class KindList(BaseModel):
    kinds: list[Kind]


class NewItem(Item):
    new: bool = Field(description="True is certain. A repeat within the request is not new.")


class Applied(OfSubset):
    applied: int = Field(description="The number of keys.")
    results: list[ItemEstimate] | list[NewItem] | None = None
    false_positive_rate: float | None = Field(
        None, description="With `new`: the most chance that a new key was not called so."
    )
    confidence: float | None = None
    total: Number | None = None


class BatchApplied(BaseModel):
    applied: list[int] = Field(description="The number of keys in each write.")
    warning: str | None = Field(None, description="If rows went to an overflow group.")


class Pushed(BaseModel):
    applied: bool
    version: int = Field(description="The version of this epoch that the host now has.")
    outline: dict[int, int] | None = Field(
        None, description="Between servers: the buckets that the host has, while it lacks some."
    )


class Site(BaseModel):
    site: str
    epoch: str = Field(description="Of the newest push.")
    version: int
    total: int | None = Field(description="Null for kinds without an exact total.")
    pushed_at: float = Field(description="Unix seconds.")
    contact_at: float = Field(description="For a region, that of its stalest site.")
    silent_seconds: float = Field(description="Since `contact_at`, by this server's clock.")
    epochs: int = Field(description="Over 1 after a reset or a lost disk, or if an id is shared.")
    region: bool
    estimate: Number | None = Field(None, description="With `measure`: the site's own answer.")
    lower: Number | None = None
    upper: Number | None = None
    confidence: float | None = None
    start: int | None = Field(None, alias="from")
    end: int | None = Field(None, alias="to")
    warning: str | None = None


class SiteList(Tabular):
    sites: list[Site]
    all: EstimateReply | None = Field(None, description="With `measure`: the sketch's answer.")
    own: EstimateReply | None = Field(None, description="With `measure`: the server's own counts.")


class KnownSite(BaseModel):
    site: str
    contact_at: float = Field(description="Unix seconds. For a region, that of its stalest site.")
    sketches: int = Field(description="In how many it has a share.")


class KnownSiteList(Tabular):
    sites: list[KnownSite]
    next: str | None = Field(description="Pass as `after` for the next page; null at the end.")


class Retired(BaseModel):
    sketches: int = Field(description="In how many the site had a share.")


class UpstreamStatus(BaseModel):
    upstream: str
    site: str
    contact_at: float | None
    error: str | None = Field(description="Why the last round failed.")
    problems: dict[str, str] = Field(description="Sketches that are not reaching the host.")
    set_aside: dict[str, str] = Field(description="Sketches of counts that the host cannot take.")
    waiting: int = Field(description="Sketches whose changes have not yet been seen at the host.")
    pushes: int
    pushed_bytes: int


class Readiness(BaseModel):
    status: str


class Health(BaseModel):
    status: str
    version: str
    kernel: Literal["native", "numpy"]
