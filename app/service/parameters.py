"""The parameters that operations and questions take, and how they are checked.

A caller sends them as pairs of names and values: in a URL's query, or as a Redis command's words.
"""

from collections.abc import Iterable, Mapping
from functools import cache, cached_property
from typing import Annotated, Any, Literal, get_origin

from pydantic import BaseModel, ConfigDict, Field, ValidationError, WithJsonSchema

from app.service.sketches.subset import Listed, Subset
from app.settings import Name
from sketchcore import InputError
from sketchcore.core.spec import describe_problems
from sketchcore.kernels.arrays import MAX_COUNT

# A value as it was sent. Keys and labels need not be UTF-8, and decoding would alter them.
RawText = Annotated[bytes, WithJsonSchema({"type": "string"})]
RawTexts = list[RawText]
Version = Annotated[int, Field(ge=0, le=MAX_COUNT)]

_START_OF_NAME = r"^[A-Za-z0-9._:-]{0,128}$"


class Closed(BaseModel):
    """A misspelt field is refused, not ignored."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


def check_parameters(model: type[BaseModel], given: Mapping[bytes, list[bytes]]) -> BaseModel:
    """The parameters as `model`. `given` has all the values that were sent for each name."""
    try:
        return model.model_validate(_fields_of(model, given)) if given else _defaults(model)
    except ValidationError as error:
        problems = [{**each, "loc": ("query", *each["loc"])} for each in error.errors()]
        raise InputError(describe_problems(problems)) from None


def _fields_of(model: type[BaseModel], given: Mapping[bytes, list[bytes]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for raw_name, values in given.items():
        name = raw_name.decode(errors="replace")
        is_list, is_raw = _forms(model).get(name, (False, False))
        if not is_list and len(set(values)) > 1:
            raise InputError(f"the parameter {name!r:.60} takes one value, and has {len(values)}")
        texts = values if is_raw else [value.decode(errors="replace") for value in values]
        fields[name] = texts if is_list else texts[0]
    return fields


@cache
def _defaults(model: type[BaseModel]) -> BaseModel:
    return model()


@cache
def _forms(model: type[BaseModel]) -> dict[str, tuple[bool, bool]]:
    """Whether each parameter is a list, and whether it stays bytes."""
    forms = {field.alias or name: field.annotation for name, field in model.model_fields.items()}
    raw: list[Any] = [RawTexts, RawText | None]
    return {name: (get_origin(form) is list, form in raw) for name, form in forms.items()}


def pairs_of(parameter: str, given: Iterable[bytes]) -> tuple[tuple[str, bytes], ...]:
    """Labels that were written as `name:value`."""
    pairs = []
    for text in given:
        name, colon, value = text.partition(b":")
        if not colon:
            shown = text[:60].decode(errors="replace")
            raise InputError(f"{parameter} is a name and a value, as in page:/a, not {shown!r}")
        pairs.append((name.decode(errors="replace"), value))
    return tuple(pairs)


class ListParameters(Closed):
    prefix: str = Field("", pattern=_START_OF_NAME)
    after: str = Field("", pattern=_START_OF_NAME, description="The last `next`.")
    limit: int = Field(100, ge=1, le=1000)


class PageParameters(Closed):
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


class _SpanAndGroups(Closed):
    last: float | None = Field(None, gt=0, description="For a window: the last so many seconds.")
    start: str | None = Field(None, alias="from", description="Unix seconds or RFC 3339.")
    end: str | None = Field(None, alias="to", description="Unix seconds or RFC 3339.")
    where: RawTexts = Field(
        [],
        description="Only groups with this label, as `page:/a`, or that meet a condition, as "
        "`status>=500`, `path~^/api/` or `country!=NO`. Repeat it for more.",
    )


class SiteParameters(_SpanAndGroups):
    measure: Literal["total", "distinct"] | None = Field(
        None, description="Also answer this for each site, for the server's own counts and for all."
    )

    @cached_property
    def subset(self) -> Subset:
        return Subset(None, self.last, self.start, self.end, tuple(self.where))


class ReadParameters(_SpanAndGroups):
    site: Name | None = Field(None, description="Ask this site's share alone.")

    @cached_property
    def subset(self) -> Subset:
        return Subset(self.site, self.last, self.start, self.end, tuple(self.where), self.listed())

    def listed(self) -> Listed | None:
        """The groups that get an answer each. Only a question can ask for any."""
        return None


class ResetParameters(Closed):
    start: str | None = Field(
        None, alias="from", min_length=1, description="Only from this bucket's start."
    )
    end: str | None = Field(
        None, alias="to", min_length=1, description="Only up to this bucket's start."
    )
    where: RawTexts = Field(
        [], description="Only groups with this label, as `tenant:a`. Repeat it for alternatives."
    )

    @cached_property
    def subset(self) -> Subset:
        return Subset(start=self.start, end=self.end, where=tuple(self.where))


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
    item: RawText | None = Field(None, description="Give this key's count.")
    measure: Literal["total", "distinct", "sum", "mean", "rank"] | None = Field(
        None, description="Or this; by default the total, or else the distinct count."
    )
    q: list[Annotated[float, Field(ge=0, le=1)]] = Field(
        [], max_length=1000, description="Or, of a sketch of numbers, this quantile. Repeat it."
    )
    value: list[Annotated[float, Field(allow_inf_nan=False)]] = Field(
        [], max_length=1000, description="With `measure=rank`: give the fraction at or under it."
    )
    step: str | None = Field(None, description="The time between points, such as `5m` or `1mo`.")
    rolling: str | None = Field(None, description="Each point covers this long, such as `7d`.")


class QuantileParameters(AskParameters):
    q: list[Annotated[float, Field(ge=0, le=1)]] = Field([0.5, 0.9, 0.99], max_length=1000)


class RankParameters(AskParameters):
    value: list[Annotated[float, Field(allow_inf_nan=False)]] = Field(
        min_length=1, max_length=1000, description="Give the fraction at or under it. Repeat it."
    )


class UrlContainsParameters(AskParameters):
    item: RawTexts = Field(min_length=1, description="A key. Repeat it to ask about several.")


class QueryParameters(AskParameters):
    estimator: str | None = Field(None, description="For count_min: `min` or `debiased`.")


class UrlQueryParameters(QueryParameters):
    item: RawTexts = Field(min_length=1, description="A key. Repeat it to ask about several.")


class ChangeParameters(AskParameters):
    against: str | None = Field(
        None, description="Give the change from the same span so much earlier, such as `7d`."
    )


class TopParameters(ChangeParameters):
    k: int | None = Field(None, ge=1, le=2**32, description="How many keys; 10 by default.")
    phi: float | None = Field(
        None, ge=0, lt=1, description="Keys above this fraction of the total."
    )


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
    revised: float | None = Field(
        None, ge=0, lt=1e12, description="Between servers: the last erasure that the site heard of."
    )
    attached: int | None = Field(
        None, gt=0, lt=2**63, description="Between servers: how many bytes follow the sketch's."
    )
