"""The spec of a window: that of its buckets, and the tiers in which it keeps them."""

from __future__ import annotations

import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    InstanceOf,
    ValidationError,
    ValidationInfo,
    field_validator,
)

from sketchcore.core.format import require
from sketchcore.core.spec import Promise, Spec, describe_problems
from sketchcore.errors import FormatError, InputError, SpecError
from sketchcore.kernels.arrays import Floats, Int64s
from sketchcore.windows.steps import DAY, CalendarSteps, FixedSteps, Length, Steps
from sketchcore.windows.zones import TimeOptionError, zone_named

WINDOW_CODE = 255
MOST_TIERS = 8
MOST_BUCKETS = 10_000  # in one tier
# The offset shares a parameter with `bucket_seconds`. A release that knows no offsets then finds
# that length out of range, and refuses the bytes. Tiers put a 0 there, for the same reason.
_OFFSET_UNIT = 2**32
_BUCKET_OVERHEAD_BYTES = 1024
_LONGEST_STEP = 366 * DAY
# A zone's offsets in one year stand for all years, so that a spec means the same at any date.
_WINTER_AND_SUMMER = (datetime(2026, 1, 1), datetime(2026, 7, 1))
_SEASONS = 13


class OneTier(BaseModel):
    """Keep only the last `buckets` stretches of `bucket_seconds`, aligned to Unix time."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid")

    bucket_seconds: int = Field(ge=1, le=_LONGEST_STEP)
    buckets: int = Field(ge=1, le=MOST_BUCKETS)
    offset_seconds: int = Field(
        0,
        description="Buckets start this long after the Unix-aligned time: -3600 for days at UTC+1.",
    )

    @field_validator("offset_seconds")
    @classmethod
    def _within_a_bucket(cls, offset: int, known: ValidationInfo) -> int:
        """Offsets that give the same buckets resolve alike, so that their windows merge."""
        if (step := known.data.get("bucket_seconds")) is None:
            return offset
        if abs(offset) > (most := max(step, DAY)):
            raise ValueError(f"it is from -{most} to {most}: a day, or a bucket if that is longer")
        return int(offset % step)


class Tiers(BaseModel):
    """Keep recent time in short buckets, and older time in longer ones."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid")

    tiers: list[str] = Field(
        min_length=1,
        max_length=MOST_TIERS,
        description="Each is a number of buckets and their step, such as `400x1d`, the finest "
        "first. The units are s, m, h, d, w and mo.",
    )
    timezone: str = Field(
        "UTC", max_length=64, description="Days, weeks and months follow it, as `Europe/Paris`."
    )


class Tier(NamedTuple):
    buckets: int  # how many it keeps
    steps: Steps

    def oldest(self, newest: int) -> int:
        """The first bucket that is kept along with `newest`."""
        return max(0, newest - self.buckets + 1)


@dataclass(frozen=True)
class Window:
    """A checked `window`. A write counts in every tier that still keeps its time.

    A write's **place** is one number for its bucket in the finest such tier: the bucket's number
    times the number of tiers, plus the tier's position. With one tier, it is the bucket's number.
    """

    tiers: tuple[Tier, ...]  # the finest first
    zone: tzinfo
    given: OneTier | Tiers = field(compare=False)

    @property
    def buckets(self) -> int:
        return sum(tier.buckets for tier in self.tiers)

    @property
    def seconds(self) -> int:
        """About how far back it reaches."""
        return max(tier.buckets * tier.steps.seconds for tier in self.tiers)

    def as_dict(self) -> dict[str, Any]:
        return self.given.model_dump(exclude_defaults=True)

    def start_of(self, place: int) -> int:
        bucket, tier = divmod(place, len(self.tiers))
        return self.tiers[tier].steps.start_of(bucket)

    def places_of(self, seconds: Floats, now: float) -> Int64s:
        """The place of each Unix time. One that no tier keeps is placed in the last tier."""
        if len(self.tiers) == 1 and isinstance(self.tiers[0].steps, FixedSteps):
            return self.tiers[0].steps.buckets_of(seconds)
        # A calendar is worked out bucket by bucket, so wild times are first brought near.
        reach = 2 * (self.seconds + _LONGEST_STEP)
        seconds = seconds.clip(max(now - reach, 0), now + reach)
        places, is_left = np.empty(len(seconds), np.int64), np.ones(len(seconds), np.bool_)
        for position, tier in enumerate(self.tiers, 1):
            start = tier.steps.start_of(tier.oldest(tier.steps.bucket_of(now)))
            is_here = is_left if position == len(self.tiers) else is_left & (seconds >= start)
            buckets = tier.steps.buckets_of(seconds[is_here])
            places[is_here] = buckets * len(self.tiers) + position - 1
            is_left = is_left & ~is_here
        return places

    def steps_of(self, length: Length) -> Steps:
        """Steps of any length, which start where this window's own do if they can."""
        fixed = [tier.steps for tier in self.tiers if isinstance(tier.steps, FixedSteps)]
        if isinstance(self.given, OneTier) and length.unit not in ("w", "mo"):
            return FixedSteps(length.seconds, self.given.offset_seconds % length.seconds)
        return _steps_of(length, self.zone, fixed[-1] if fixed else None)

    def tiers_within(self, steps: Steps, now: float) -> list[int]:
        """The positions of the tiers whose whole buckets make up those steps."""
        # Edges are tried from each season, since the clocks' change may part two sorts of steps.
        moments = np.linspace(now, max(now - _LONGEST_STEP, 0), _SEASONS).tolist()
        edges = [steps.start_of(steps.bucket_of(at) + more) for at in moments for more in (0, 1)]
        is_within = [all(map(tier.steps.has_edge_at, edges)) for tier in self.tiers]
        return [position for position, fits in enumerate(is_within) if fits]

    def to_parameters(self, inner_code: int) -> tuple[int, ...]:
        given = self.given
        if isinstance(given, OneTier):
            timing = given.bucket_seconds + _OFFSET_UNIT * given.offset_seconds
            return timing, given.buckets, inner_code
        text = " ".join([*given.tiers, given.timezone]).encode()
        count = -(-len(text) // 8)
        return 0, count, inner_code, *struct.unpack(f"<{count}Q", text.ljust(8 * count, b"\0"))


def to_window(fields: object) -> Window:
    """Check the `window` of a spec."""
    has_tiers = isinstance(fields, Mapping) and not fields.keys().isdisjoint(Tiers.model_fields)
    try:
        if has_tiers:
            asked = Tiers.model_validate(fields)
            return _with_tiers(tuple(asked.tiers), asked.timezone)
        given = OneTier.model_validate(fields)
    except ValidationError as error:
        raise SpecError(
            f"window: {describe_problems(error.errors())}. It is an object such as "
            '{"bucket_seconds": 60, "buckets": 60} or {"tiers": ["48x1h", "400x1d"]}'
        ) from None
    # An offset stands for the zone whose midnight it is.
    zone = timezone(timedelta(seconds=(DAY // 2 - given.offset_seconds) % DAY - DAY // 2))
    steps = FixedSteps(given.bucket_seconds, given.offset_seconds)
    return Window((Tier(given.buckets, steps),), zone, given)


@lru_cache(maxsize=256)
def _with_tiers(texts: tuple[str, ...], zone_name: str) -> Window:
    try:
        zone = zone_named(zone_name)
    except TimeOptionError as error:
        raise SpecError(f"window: {error}") from None
    if zone_name == "localtime":
        raise SpecError("window: localtime differs between machines; name a zone, as Europe/Paris")
    parsed = list(map(_parse_tier, texts))
    tiers: list[Tier] = []
    grid = None
    for buckets, length in parsed:
        tiers.append(Tier(buckets, steps := _steps_of(length, zone, grid)))
        grid = steps if isinstance(steps, FixedSteps) else grid
    for (_, finer), (_, coarser) in pairwise(parsed):
        _require_whole_steps(finer, coarser, zone)
    zone_name = "UTC" if zone is UTC else str(zone).removeprefix("UTC") or "UTC"
    given = Tiers(tiers=[f"{buckets}x{length}" for buckets, length in parsed], timezone=zone_name)
    return Window(tuple(tiers), zone, given)


def _parse_tier(text: str) -> tuple[int, Length]:
    count, _, step = text.partition("x")
    if not (count.isascii() and count.isdigit() and (length := Length.parse(step))):
        raise SpecError(
            "window: a tier is a number of buckets, x, and a step in s, m, h, d, w or mo, "
            f"as in 400x1d, not {text!r:.40}"
        )
    if len(count) > 9 or not 1 <= int(count) <= MOST_BUCKETS or length.seconds > _LONGEST_STEP:
        raise SpecError(
            f"window: a tier has 1 to {MOST_BUCKETS:,} buckets of at most a year, not {text:.40}"
        )
    return int(count), length


def _midnights(zone: tzinfo) -> list[int]:
    """When local midnight is, as seconds after midnight UTC, in each half of the year."""
    offsets = [zone.utcoffset(day) or timedelta() for day in _WINTER_AND_SUMMER]
    return [-int(each.total_seconds()) for each in offsets]


def _steps_of(length: Length, zone: tzinfo, grid: FixedSteps | None) -> Steps:
    if length.is_of_calendar:
        return CalendarSteps(length, zone, grid or FixedSteps(1))
    # Steps of a fixed length start from midnight in standard time, so India's hours start at :30.
    return FixedSteps(length.seconds, max(_midnights(zone)) % length.seconds)


def _require_whole_steps(finer: Length, coarser: Length, zone: tzinfo) -> None:
    remedy = "list the tiers from the finest, and make each step a multiple of the one before"
    if finer.unit == "mo":
        fits = coarser.unit == "mo" and coarser.size % finer.size == 0
    elif finer.is_of_calendar:
        whole = DAY if coarser.unit == "mo" else coarser.seconds
        fits = coarser.is_of_calendar and whole % finer.seconds == 0
    elif not coarser.is_of_calendar:
        fits = coarser.seconds % finer.seconds == 0
    else:
        fits = DAY % finer.seconds == 0
        if fits and (shift := max(_midnights(zone)) - min(_midnights(zone))) % finer.seconds:
            fits, remedy = False, f"in {zone} the clocks change by {shift // 60} minutes"
    if not fits or coarser.seconds <= finer.seconds:
        raise SpecError(
            f"window: {coarser} is not made of several whole steps of {finer}; {remedy}"
        )


def window_in(parameters: Sequence[int]) -> tuple[Window, int, tuple[int, ...]]:
    """From the parameters of a window's bytes: the window, and its buckets' code and parameters."""
    timing, count, code, *rest = parameters
    try:
        if timing:
            offset, step = divmod(timing, _OFFSET_UNIT)
            window = to_window({"bucket_seconds": step, "buckets": count, "offset_seconds": offset})
            require(offset < step, "its offset is a bucket or more")
            return window, code, tuple(rest)
        text = struct.pack(f"<{len(rest[:count])}Q", *rest[:count]).rstrip(b"\0")
        *tiers, zone = text.decode(errors="replace").split(" ")
        window = to_window({"tiers": tiers, "timezone": zone})
    except SpecError as error:
        raise FormatError(f"the sketch's parameters are invalid: {error}") from None
    is_resolved = window.to_parameters(code) == tuple(parameters[: 3 + count])
    require(is_resolved, "its tiers are not in their resolved form")
    return window, code, tuple(rest[count:])


def to_length(text: object, name: str) -> Length:
    """A caller's parameter, such as a series' `step`."""
    if (length := Length.parse(text)) is None:
        raise InputError(
            f"{name} is a whole number and a unit of s, m, h, d, w or mo, as in 5m or 1mo, "
            f"not {text!r:.40}"
        )
    return length


class WindowedSpec(Spec):
    inner: InstanceOf[Spec]
    inner_code: int
    window: InstanceOf[Window]

    @classmethod
    def around(cls, inner: Spec, inner_code: int, window: Window) -> WindowedSpec:
        return cls(
            kind=inner.kind, seed=inner.seed, inner=inner, inner_code=inner_code, window=window
        )

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> WindowedSpec:
        return self  # it never changes

    def memory_bytes(self) -> int:
        return self.window.buckets * (self.inner.memory_bytes() + _BUCKET_OVERHEAD_BYTES)

    def bucket_bytes(self) -> int:
        return self.inner.memory_bytes()

    def questions(self) -> tuple[str, ...]:
        inner = self.inner.questions()
        return inner if {"total", "distinct"}.isdisjoint(inner) else (*inner, "series")

    def promise(self) -> Promise:
        return self.inner.promise_in_window(self.window.buckets)

    def work_per_key(self) -> int:
        return self.inner.work_per_key() * len(self.window.tiers)

    def grows(self) -> bool:
        return self.inner.grows()

    def merges_exactly(self) -> bool:
        return self.inner.merges_exactly()

    def as_dict(self) -> dict[str, Any]:
        return self.inner.as_dict() | {"window": self.window.as_dict()}

    def to_parameters(self) -> tuple[int, ...]:
        return *self.window.to_parameters(self.inner_code), *self.inner.to_parameters()
