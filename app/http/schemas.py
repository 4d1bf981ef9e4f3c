"""The shapes of parameters, bodies and replies, as the OpenAPI schema shows them."""

from functools import cache, cached_property
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field, create_model

from app.http.labels import pairs_of
from app.http.operations import RawTexts
from app.settings import Name
from app.sketches.scope import Listed, Scope
from sketchcore import InputError
from sketchcore.arrays import MAX_COUNT

_START_OF_NAME = r"^[A-Za-z0-9._:-]{0,128}$"

Weight = Annotated[int, Field(ge=-MAX_COUNT, le=MAX_COUNT, strict=True)]
Version = Annotated[int, Field(ge=0, le=MAX_COUNT)]
Number = int | float
Base64 = Annotated[str, Field(json_schema_extra={"format": "byte"})]
ResolvedSpec = Annotated[
    dict[str, Any], Field(description="The resolved spec. It can be sent unchanged to any server.")
]


class Closed(BaseModel):
    """A misspelt field is refused, not ignored."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class ListParameters(Closed):
    prefix: str = Field("", pattern=_START_OF_NAME)
    after: str = Field("", pattern=_START_OF_NAME, description="The last `next`.")
    limit: int = Field(100, ge=1, le=1000)


class CountParameters(Closed):
    estimate: bool = Field(False, description="Also answer as `query` would after the write.")
    at: str | None = Field(
        None, description="For a window: Unix seconds or RFC 3339; now if absent."
    )
    label: RawTexts = Field([], description="A label of every row, as `page:/a`. Repeat it.")


class InsertParameters(CountParameters):
    new: bool = Field(False, description="For a `bloom`: say of each key whether it was new.")


class ReadParameters(Closed):
    site: Name | None = Field(None, description="Ask this site's share alone.")
    last: float | None = Field(None, gt=0, description="For a window: the last so many seconds.")
    start: str | None = Field(None, alias="from", description="Unix seconds or RFC 3339.")
    end: str | None = Field(None, alias="to", description="The same.")
    where: RawTexts = Field(
        [], description="Only groups with this label, as `page:/a`. Repeat it for alternatives."
    )

    @cached_property
    def scope(self) -> Scope:
        where = pairs_of("where", self.where)
        return Scope(self.site, self.last, self.start, self.end, where, self.listed())

    def listed(self) -> Listed | None:
        return None


class AskParameters(ReadParameters):
    by: list[str] = Field([], description="Also answer for each value of this label. Repeat it.")
    order: Literal["largest", "total", "labels"] = Field("largest", description="Of the groups.")
    limit: int = Field(100, ge=0, le=MAX_COUNT, description="How many groups to list.")
    offset: int = Field(0, ge=0, le=MAX_COUNT, description="How many groups to skip.")

    def listed(self) -> Listed | None:
        if self.by:
            return Listed(tuple(self.by), self.order, self.limit, self.offset)
        if lone := self.model_fields_set & {"order", "limit", "offset"}:
            raise InputError(f"{min(lone)} is for a list of groups, so give by too, as in by=page")
        return None


class MergedParameters(Closed):
    name: list[Name] = Field([], description="A sketch to merge. Repeat it for each.")
    prefix: str | None = Field(
        None, pattern=_START_OF_NAME, description="Or merge all whose names start with this."
    )


class ExportParameters(ReadParameters):
    format: Literal["sketchcore", "theta", "hll", "hll_6", "hll_4"] = Field(
        "sketchcore",
        description="For Apache DataSketches. `theta`: a kmv as a compact Theta sketch. `hll`: a "
        "hyperloglog with their hash as HLL_8; `hll_6` and `hll_4` are the narrower forms.",
    )


class SeriesParameters(AskParameters):
    item: str | None = Field(None, description="Give this key's count.")
    measure: Literal["total", "distinct", "sum", "mean"] | None = Field(
        None, description="Or this; by default the total, or else the distinct count."
    )
    q: list[Annotated[float, Field(ge=0, le=1)]] = Field(
        [], max_length=1000, description="Or, of a ddsketch, this quantile. Repeat it."
    )


class QuantileParameters(AskParameters):
    q: list[Annotated[float, Field(ge=0, le=1)]] = Field([0.5, 0.9, 0.99], max_length=1000)


class RankParameters(AskParameters):
    value: list[Annotated[float, Field(allow_inf_nan=False)]] = Field(
        min_length=1, max_length=1000, description="Give the share at or under it. Repeat it."
    )


class UrlContainsParameters(AskParameters):
    item: list[str] = Field(min_length=1, description="A key. Repeat it to ask about several.")


class QueryParameters(AskParameters):
    estimator: str | None = Field(None, description="For count_min: `min` or `debiased`.")


class UrlQueryParameters(QueryParameters):
    item: list[str] = Field(min_length=1, description="A key. Repeat it to ask about several.")


class TopParameters(AskParameters):
    k: int | None = Field(None, ge=1, le=2**32, description="How many keys; 10 by default.")
    phi: float | None = Field(None, ge=0, lt=1, description="Keys above this share of the total.")


class PushParameters(Closed):
    epoch: Name = Field(description="Random, and new whenever the site starts from nothing.")
    version: Version = Field(description="Rises with each push. A lower or equal one is ignored.")
    relay: bool = Field(False, description="The sum of a region's sites; replaces its last relay.")
    sketch_id: Name | None = Field(None, description="Refuse if the sketch was created again.")
    previous: Version | None = Field(None, description="Refuse unless the host has this version.")
    replaces: Name | None = Field(None, description="For a new relay: the epoch of the last one.")
    increment: bool = Field(
        False, description="With labels: the bytes hold only the rows since `previous`."
    )
    mark: int | None = Field(
        None, ge=0, lt=2**32, description="Check-ins report it in place of the bytes' checksum."
    )
    total: int | None = Field(
        None, gt=-(2**63), lt=2**63, description="With a window's increment: the total to list."
    )


class WithLabels(Closed):
    labels: dict[str, str | int | list[str | int]] | None = Field(
        None, description="For each label, a list with a value for each item, or one for all."
    )
    labels_base64: dict[str, Base64 | list[Base64]] | None = Field(
        None, description="The same, for values that are not UTF-8."
    )


class TextKeys(WithLabels):
    items: list[str | int]
    weights: list[Weight] | None = Field(None, description="One for each item; 1 by default.")


class Base64Keys(WithLabels):
    items_base64: list[Base64]
    weights: list[Weight] | None = None


class Numbers(WithLabels):
    values: list[float]
    weights: list[Weight] | None = None


class BatchWrite(WithLabels):
    """Give one of `items`, `items_base64` and `values`."""

    name: Name
    items: list[str | int] | None = None
    items_base64: list[Base64] | None = None
    values: list[float] | None = None
    weights: list[Weight] | None = Field(None, description="One for each item; 1 by default.")
    at: float | str | None = Field(None, description="For a window: Unix seconds or RFC 3339.")
    delete: bool = Field(False, description="Undo the insert of these keys.")
    create: dict[str, Any] | None = Field(None, description="A spec, used if the name is missing.")


class BatchWrites(Closed):
    writes: list[BatchWrite]
    create: dict[str, Any] | None = Field(None, description="For each write that gives none.")


class Source(Closed):
    name: Name
    weight: Weight = 1


class MergeSources(Closed):
    sources: list[Source] = Field(min_length=1, max_length=1000)


class Comparison(Closed):
    left: Name
    right: Name
    measure: Literal["inner_product", "union", "intersection", "difference", "jaccard"]


class Problem(BaseModel):
    type: str
    title: str
    status: int
    code: str = Field(description="Stable, for programs.")
    detail: str = Field(description="What went wrong, and what to do.")
    field: str | None = Field(None, description="With `incompatible`: the field that differs.")


class Description(BaseModel):
    name: str
    spec: ResolvedSpec
    bytes: int = Field(description="Memory for the counters, without any keys that are listed.")
    supports: list[str]
    created_at: float = Field(description="Unix seconds.")


class SketchList(BaseModel):
    sketches: list[Description]
    next: str | None = Field(description="Pass as `after` for the next page; null at the end.")


class Scoped(BaseModel):
    stalest_site_seconds: float | None = Field(
        None, description="With sites: how long ago the stalest was heard from."
    )
    start: int | None = Field(None, alias="from", description="With a window: the span covered.")
    end: int | None = Field(None, alias="to")
    warning: str | None = Field(None, description="Why the guarantee is void or weaker.")


class Assured(Scoped):
    confidence: float | None = Field(description="The chance that lower <= truth <= upper.")


class Bounds(BaseModel):
    estimate: Number
    lower: Number
    upper: Number


class EstimateReply(Assured, Bounds):
    pass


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


class RecoveredItem(Item):
    count: int


class RecoveryReply(Scoped):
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


class ContainsReply(Scoped):
    results: list[PresentItem]
    false_positive_rate: float = Field(
        description="For a key never inserted, as the filter is now."
    )


class BucketQuantiles(QuantilesReply):
    estimate: float | None = Field(None, description="With exactly one `q`: that quantile's.")
    lower: float | None = None
    upper: float | None = None


class SeriesReply(Scoped):
    results: list[EstimateReply] | list[MeanReply] | list[BucketQuantiles] = Field(
        description="One for each bucket, oldest first. With `q`, its quantiles."
    )


class GroupLabels(BaseModel):
    labels: dict[str, str]
    labels_base64: dict[str, Base64] | None = Field(None, description="Values that are not UTF-8.")


@cache
def with_groups(answer: type[BaseModel]) -> type[BaseModel]:
    """The reply to a question, which `by` adds to."""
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


class Applied(Scoped):
    applied: int = Field(description="The number of keys.")
    results: list[ItemEstimate] | list[NewItem] | None = None
    false_positive_rate: float | None = Field(
        None, description="With `new`: the most chance that a new key was not called so."
    )
    confidence: float | None = None
    total: Number | None = None


class BatchApplied(BaseModel):
    applied: list[int] = Field(description="The number of keys in each write.")


class Pushed(BaseModel):
    applied: bool
    version: int = Field(description="The version of this epoch that the host now has.")


class Site(BaseModel):
    site: str
    epoch: str = Field(description="Of the newest push.")
    version: int
    total: int | None = Field(description="Null for kinds without an exact total.")
    pushed_at: float = Field(description="Unix seconds.")
    contact_at: float = Field(description="For a region, that of its stalest site.")
    epochs: int = Field(description="Over 1 after a reset or a lost disk, or if an id is shared.")
    region: bool


class SiteList(BaseModel):
    sites: list[Site]


class UpstreamStatus(BaseModel):
    upstream: str
    site: str
    contact_at: float | None
    error: str | None = Field(description="Why the last round failed.")
    problems: dict[str, str] = Field(description="Sketches that are not reaching the host.")
    set_aside: dict[str, str] = Field(description="Sketches of counts that the host cannot take.")
    pushes: int
    pushed_bytes: int


class Readiness(BaseModel):
    status: str


class Health(BaseModel):
    status: str
    version: str
    kernel: Literal["native", "numpy"]
