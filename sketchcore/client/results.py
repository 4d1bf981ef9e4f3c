"""What the client returns, and how it is read from replies. Unknown fields are ignored."""

import base64
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray
from pydantic import TypeAdapter

from sketchcore.core.answers import (
    Estimate,
    Estimates,
    Novelty,
    Presence,
    Quantile,
    Quantiles,
    Rank,
    Ranked,
    Ranks,
    Recovered,
    Recovery,
    SetEstimate,
    Span,
    Top,
    TopChanges,
)
from sketchcore.core.base import AnySketch
from sketchcore.factory import Plan
from sketchcore.windows.selection import Point

T = TypeVar("T")

COVERAGE_FIELDS = ("stalest_site_seconds", "from", "to")


@dataclass(frozen=True, slots=True)
class Usage:
    memory_bytes: int
    disk_bytes: int
    groups: int  # with a window, in the bucket that has the most
    fullest: float  # from 0 to 1. At 1, new groups go to the overflow group.
    overflowed_since: float | None


@dataclass(frozen=True, slots=True)
class Description:
    name: str
    spec: dict[str, Any]
    bytes: int
    supports: tuple[str, ...]
    created_at: float
    usage: Usage | None = field(default=None, compare=False, repr=False)  # only from `describe`


@dataclass(frozen=True, slots=True)
class StreamDescription:
    name: str
    definition: dict[str, Any]  # as `create_stream` takes it, with each view's resolved spec
    created_at: float
    # The fields of which no view holds a value. Only `describe_stream` tells of them.
    never_seen: tuple[str, ...] = field(default=(), compare=False)
    never_matched: tuple[str, ...] = field(default=(), compare=False)  # such as "status=5xx"

    @property
    def views(self) -> dict[str, dict[str, Any]]:
        return dict(self.definition["views"])


@dataclass(frozen=True, slots=True)
class SkipReason:
    cause: str
    count: int
    first: str  # the line in its request, the field and the problem of the first such event
    # For a write with positions, the lines of up to 1,000 such events, counted from 1.
    lines: tuple[int, ...] = field(default=(), repr=False)


@dataclass(frozen=True, slots=True)
class EventsApplied:
    applied: int
    skipped: int
    views: dict[str, int]  # the rows that each view took
    reasons: tuple[SkipReason, ...] = ()
    warning: str | None = field(default=None, repr=False)  # if rows went to an overflow group
    filtered: int = field(default=0, repr=False)  # the applied events that `where` left out


@dataclass(frozen=True, slots=True)
class Positions:
    store: str  # Replicas share it, and it is new after a restore or a copy.
    origin: str  # It stays the same through restores and copies.
    positions: dict[str, str]  # the place of each source


@dataclass(frozen=True, slots=True)
class ShownEvent:
    number: int  # its line or its place in the body, from 1
    outcome: str  # "applied", "filtered" or "bad"
    derived: dict[str, Any]
    rows: dict[str, list[dict[str, Any]]]  # of each view that would take any


@dataclass(frozen=True, slots=True)
class DryRun:
    applied: int
    filtered: int
    skipped: int
    views: dict[str, int]  # the rows that each view would take
    reasons: tuple[SkipReason, ...]
    events: tuple[ShownEvent, ...]  # the first 100


@dataclass(frozen=True, slots=True)
class ViewsMerged:
    merged: tuple[str, ...]
    left_out: tuple[str, ...]  # views that are gone, or are now defined otherwise


@dataclass(frozen=True, slots=True)
class ViewsReset:
    reset: tuple[str, ...]
    left_out: dict[str, str]  # the views that lack a label or a window, and which they lack
    warning: str | None = None


@dataclass(frozen=True, slots=True)
class Pushed:
    applied: bool
    version: int  # of this epoch, as the host now has it


@dataclass(frozen=True, slots=True)
class Site:
    site: str
    epoch: str
    version: int
    total: int | None
    pushed_at: float
    contact_at: float
    epochs: int
    region: bool


@dataclass(frozen=True, slots=True)
class KnownSite:
    site: str
    contact_at: float
    sketches: int


@dataclass(frozen=True, slots=True)
class Kind:
    kind: str
    summary: str
    linear: bool
    supports: tuple[str, ...]
    fields: dict[str, Any]
    default: Plan


@dataclass(frozen=True, slots=True)
class Health:
    status: str
    version: str
    kernel: str


@dataclass(frozen=True, slots=True)
class Upstream:
    upstream: str
    site: str
    contact_at: float | None
    error: str | None
    problems: dict[str, str]
    set_aside: dict[str, str]
    pushes: int
    pushed_bytes: int
    waiting: int = 0  # A server of the last release does not say.


@dataclass(frozen=True, slots=True)
class Increment:
    """A sketch of `count` keys from a buffer. If `outcome_unknown`, the server may have it."""

    sketch: AnySketch
    count: int
    idempotency_key: str
    outcome_unknown: bool = False


@dataclass(frozen=True, slots=True)
class StreamIncrement:
    """A sketch for each view that took any of `count` events from a stream's buffer."""

    sketches: dict[str, AnySketch]
    count: int
    idempotency_key: str
    outcome_unknown: bool = False


@dataclass(frozen=True, slots=True)
class BufferStats:
    """Keys or events in this process: `accepted == delivered + pending + undelivered`."""

    accepted: int
    delivered: int
    pending: int
    undelivered: int
    error: Exception | None  # why the last attempt failed, until one succeeds


class AnswerWarning(UserWarning):
    """The server's warning about an answer that has no `warning` of its own, such as an export."""


def pass_on(warning: str | None) -> None:
    """Issue the server's warning as a Python warning."""
    if warning:
        warnings.warn(warning, AnswerWarning, stacklevel=2)


@cache
def _adapter(result_type: type[Any]) -> TypeAdapter[Any]:
    return TypeAdapter(result_type)


def reader(result_type: type[T]) -> Callable[[Any], T]:
    return _adapter(result_type).validate_python  # type: ignore[arg-type]


def list_reader(field: str, result_type: type[T]) -> Callable[[Any], list[T]]:
    return lambda reply: [reader(result_type)(each) for each in reply[field]]


def item_of(row: dict[str, Any]) -> str | bytes:
    text: str | None = row.get("item")
    return base64.b64decode(row["item_base64"]) if text is None else text


def _column(values: list[int | float]) -> NDArray[Any]:
    if float in set(map(type, values)):
        return np.array(values, np.float64)
    try:
        return np.array(values, np.int64)
    except OverflowError:
        return np.array(values, object)


def coverage(reply: Any) -> tuple[float | None, Span | None]:
    """The `stalest_site_seconds` and the `span` of a reply."""
    span = Span(reply["from"], reply["to"]) if "from" in reply else None
    return reply.get("stalest_site_seconds"), span


def _assurance(reply: Any) -> tuple[float | None, str | None, float | None, Span | None]:
    """The last four fields of most answers: confidence, warning, staleness and span."""
    return reply["confidence"], reply.get("warning"), *coverage(reply)


def read_estimate(reply: Any) -> Estimate:
    return Estimate(reply["estimate"], reply["lower"], reply["upper"], *_assurance(reply))


def read_sets(reply: Any) -> SetEstimate:
    stages = tuple(map(read_estimate, reply["stages"]))
    spans = tuple(s["to"] and Span(s["from"], s["to"]) for s in reply.get("spans", ()))
    fields = reply["estimate"], reply["lower"], reply["upper"], *_assurance(reply)
    return SetEstimate(*fields, stages, spans)


def read_estimates(reply: Any) -> Estimates:
    rows = reply["results"]
    estimate, lower, upper = (
        _column([row[field] for row in rows]) for field in ("estimate", "lower", "upper")
    )
    return Estimates(estimate, lower, upper, *_assurance(reply))


def join_estimates(parts: Sequence[Estimates]) -> Estimates:
    """Join the answers about several batches of keys. The lowest confidence is kept."""
    if len(parts) == 1:
        return parts[0]
    ages = [part.stalest_site_seconds for part in parts if part.stalest_site_seconds is not None]
    return Estimates(
        np.concatenate([part.estimate for part in parts]),
        np.concatenate([part.lower for part in parts]),
        np.concatenate([part.upper for part in parts]),
        min((part.confidence for part in parts), key=lambda chance: chance or 0),
        next((part.warning for part in parts if part.warning), None),
        max(ages, default=None),
        parts[-1].span,
    )


def read_top(reply: Any) -> Top:
    rows = tuple(
        Ranked(item_of(row), row["estimate"], row["lower"], row["upper"], row["guaranteed"])
        for row in reply["results"]
    )
    fields = rows, reply["total"], reply["complete"], *_assurance(reply)
    return TopChanges(*fields, reply["unlisted"]) if "unlisted" in reply else Top(*fields)


def read_recovery(reply: Any) -> Recovery:
    pass_on(reply.get("warning"))
    rows = tuple(Recovered(item_of(row), row["count"]) for row in reply["results"])
    return Recovery(reply["complete"], rows, *coverage(reply))


def read_quantiles(reply: Any) -> Quantiles:
    rows = tuple(Quantile(*(row[field] for field in Quantile._fields)) for row in reply["results"])
    return Quantiles(rows, reply["total"], *_assurance(reply))


def read_ranks(reply: Any) -> Ranks:
    rows = tuple(Rank(*(row[field] for field in Rank._fields)) for row in reply["results"])
    return Ranks(rows, reply["total"], *_assurance(reply))


def read_presence(reply: Any) -> Presence:
    pass_on(reply.get("warning"))
    present = np.array([row["present"] for row in reply["results"]], np.bool_)
    return Presence(present, reply["false_positive_rate"], *coverage(reply))


def read_series(reply: Any) -> list[Point]:
    shared = {"warning": reply.get("warning")}
    rows = reply["results"][0].get("results") if reply["results"] else None
    read = read_estimate if rows is None else read_quantiles if "q" in rows[0] else read_ranks
    return [Point(row["from"], row["to"], read(shared | row)) for row in reply["results"]]


def read_batch(reply: Any) -> list[int]:
    pass_on(reply.get("warning"))
    return [int(each) for each in reply["applied"]]


def read_novelty(replies: list[Any]) -> Novelty:
    """Join the replies to the requests of one `insert_new`."""
    for warning in {reply.get("warning") for reply in replies}:
        pass_on(warning)
    new = np.array([row["new"] for reply in replies for row in reply["results"]], np.bool_)
    return Novelty(new, max((reply["false_positive_rate"] for reply in replies), default=0.0))
