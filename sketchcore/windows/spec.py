"""The spec of a window: that of its buckets, and their length and number."""

import math
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, InstanceOf, ValidationInfo, field_validator

from sketchcore.core.spec import Promise, Spec
from sketchcore.kernels.arrays import Floats, Int64s

WINDOW_CODE = 255
# The offset shares a parameter with `bucket_seconds`. A release that knows no offsets then finds
# that length out of range, and refuses the bytes.
OFFSET_UNIT = 2**32
_BUCKET_OVERHEAD_BYTES = 1024
_DAY = 86_400


class Window(BaseModel):
    """Keep only the last `buckets` stretches of `bucket_seconds`, aligned to Unix time."""

    model_config = ConfigDict(strict=True, frozen=True, extra="forbid")

    bucket_seconds: int = Field(ge=1, le=366 * 86_400)
    buckets: int = Field(ge=1, le=10_000)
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
        if abs(offset) > (most := max(step, _DAY)):
            raise ValueError(f"it is from -{most} to {most}: a day, or a bucket if that is longer")
        return int(offset % step)

    def as_dict(self) -> dict[str, int]:
        return {name: value for name, value in self if value}

    def _origin(self) -> int:
        """Where bucket 0 starts. It is never after time 0, so no bucket has a negative number."""
        return self.offset_seconds and self.offset_seconds - self.bucket_seconds

    def bucket_of(self, seconds: float) -> int:
        return int((seconds - self._origin()) // self.bucket_seconds)

    def buckets_of(self, seconds: Floats) -> Int64s:
        return ((seconds - self._origin()) // self.bucket_seconds).astype(np.int64)

    def first_bucket_from(self, seconds: float) -> int:
        """The first bucket that starts at this time or later."""
        return math.ceil((seconds - self._origin()) / self.bucket_seconds)

    def start_of(self, bucket: int) -> int:
        return max(bucket * self.bucket_seconds + self._origin(), 0)

    def edges_of(self, bucket: int) -> tuple[int, int]:
        return self.start_of(bucket), self.start_of(bucket + 1)


class WindowedSpec(Spec):
    inner: InstanceOf[Spec]
    inner_code: int
    window: Window

    @classmethod
    def around(cls, inner: Spec, inner_code: int, window: Window) -> "WindowedSpec":
        return cls(
            kind=inner.kind, seed=inner.seed, inner=inner, inner_code=inner_code, window=window
        )

    def memory_bytes(self) -> int:
        return self.window.buckets * (self.inner.memory_bytes() + _BUCKET_OVERHEAD_BYTES)

    def questions(self) -> tuple[str, ...]:
        inner = self.inner.questions()
        return inner if {"total", "distinct"}.isdisjoint(inner) else (*inner, "series")

    def promise(self) -> Promise:
        return self.inner.promise_in_window(self.window.buckets)

    def work_per_key(self) -> int:
        return self.inner.work_per_key()

    def grows(self) -> bool:
        return self.inner.grows()

    def merges_exactly(self) -> bool:
        return self.inner.merges_exactly()

    def as_dict(self) -> dict[str, Any]:
        return self.inner.as_dict() | {"window": self.window.as_dict()}

    def to_parameters(self) -> tuple[int, ...]:
        window = self.window
        timing = window.bucket_seconds + OFFSET_UNIT * window.offset_seconds
        return (timing, window.buckets, self.inner_code, *self.inner.to_parameters())
