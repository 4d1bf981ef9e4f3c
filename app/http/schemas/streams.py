"""The shapes of streams' parameters, bodies and replies."""

from typing import Annotated, Literal

from pydantic import BaseModel, Field

from app.http.schemas.bodies import Base64
from app.http.schemas.replies import Tabular
from app.service.parameters import Closed, RawTexts, ResetParameters
from sketchcore.streams.definition import MAX_VIEWS, StreamSpec, ViewName
from sketchcore.streams.events import Cause
from sketchcore.streams.positions import MAX_MOVES


class EventParameters(Closed):
    on_error: Literal["refuse", "skip"] = Field(
        "refuse", description="`skip` leaves bad events out, and counts the rest."
    )
    on_late: Literal["skip"] | None = Field(
        None, description="Leaves out events that are too old, whatever `on_error` says."
    )
    time_field: str | None = Field(
        None, max_length=256, description="In place of the definition's `time`. Empty is now."
    )
    view: list[ViewName] = Field(
        [], max_length=MAX_VIEWS, description="Count in only this view. Repeat it."
    )
    dry_run: bool = Field(False, description="Shows what each view would take, and counts nothing.")
    definition: str | None = Field(
        None, description="For a dry run, a definition as JSON. The stream need not exist."
    )
    position: list[str] = Field(
        [],
        max_length=MAX_MOVES,
        description="A source, the place believed stored, and the new place, as `a/0,100,250`.",
    )
    store: str | None = Field(None, max_length=64, description="Refuse it in any other store.")


class SourceParameters(Closed):
    source: str


class PlaceParameters(SourceParameters):
    place: str


class DescriptionParameters(Closed):
    never_seen: bool = Field(True, description="Whether to look for fields that were never seen.")


class MergeParameters(Closed):
    meaning: list[Annotated[str, Field(pattern="^[^:]{1,64}:[0-9a-f]{16}$")]] = Field(
        [],
        max_length=MAX_VIEWS,
        description="A view, a colon, and a digest of the definition by which its sketch counted.",
    )


class StreamResetParameters(ResetParameters):
    view: list[ViewName] = Field([], max_length=MAX_VIEWS, description="Only this view. Repeat it.")


class MetricsParameters(Closed):
    last: float | None = Field(
        None, gt=0, description="For the views that have a window: the last so many seconds."
    )
    limit: int = Field(10, ge=1, le=1000, description="How many keys and groups of each view.")
    q: list[Annotated[float, Field(ge=0, le=1)]] = Field(
        [0.5, 0.9, 0.99], max_length=10, description="A quantile to give. Repeat it."
    )
    where: RawTexts = Field(
        [], description="Only groups with this label, as `page:/a`, of the views that have it."
    )


class ViewSketches(Closed):
    views: dict[ViewName, Base64] = Field(max_length=MAX_VIEWS, description="Sketch bytes.")


class StreamDescription(StreamSpec):
    name: str
    created_at: float = Field(description="Unix seconds.")
    never_seen: list[str] | None = Field(
        None, description="The fields that no event has had. Only GET of a stream tells."
    )
    never_matched: list[str] | None = Field(
        None, description="The conditions whose value no event has matched. Only GET tells."
    )


class StreamList(Tabular):
    streams: list[StreamDescription]
    next: str | None = Field(description="Pass as `after` for the next page; null at the end.")


class Reason(BaseModel):
    cause: Cause
    count: int
    first: str = Field(description="The line, field and problem of the first such event.")
    lines: list[int] | None = Field(
        None, description="For a write with positions, the lines of up to 1,000 such events."
    )


class ShownRow(BaseModel):
    key: str | None = None
    value: float | None = None
    weight: int | None = None
    time: float | None = Field(None, description="Unix seconds, for a view with a window.")
    labels: dict[str, str] | None = None


class ShownEvent(BaseModel):
    number: int = Field(description="Its line or its place in the body, from 1.")
    outcome: Literal["applied", "filtered", "bad"]
    derived: dict[str, str | list[str | None] | None]
    rows: dict[str, list[ShownRow]] = Field(description="Of each view that would take any.")


class EventsApplied(BaseModel):
    applied: int = Field(description="The number of events.")
    skipped: int
    filtered: int | None = Field(
        None, description="How many of the applied events the stream's own `where` left out."
    )
    views: dict[str, int] = Field(description="The rows that each view took.")
    events: list[ShownEvent] | None = Field(None, description="The first 100, in a dry run.")
    reasons: list[Reason] | None = Field(None, description="Why any events were skipped.")
    warning: str | None = Field(None, description="If rows went to an overflow group.")


class PositionList(BaseModel):
    store: str = Field(description="Replicas share it, and it is new after a restore or a copy.")
    origin: str = Field(description="It stays the same through restores and copies.")
    positions: dict[str, str] = Field(description="The place of each source.")


class ViewsReset(BaseModel):
    reset: list[str] = Field(description="The views that were emptied, or erased from.")
    left_out: dict[str, str] = Field(description="Views that lack a label or a window, and which.")
    warning: str | None = Field(None, description="Where erased rows may still be counted.")


class ViewsMerged(BaseModel):
    merged: list[str]
    left_out: list[str] = Field(description="Views that are gone, or are now defined otherwise.")
