"""The spec of a grouped sketch: that of each group, the labels' names, and the most groups."""

from __future__ import annotations

import struct
from functools import cached_property, lru_cache
from typing import Annotated, Any, Self

from pydantic import AfterValidator, BaseModel, ConfigDict, Field, InstanceOf, ValidationError

from sketchcore.core.spec import Promise, Spec, describe_problems
from sketchcore.errors import FormatError, SpecError
from sketchcore.groups.codes import Coding, coding_of
from sketchcore.kinds import BY_CODE, KINDS

GROUPED_CODE = 254
MAX_LABELS = 8
MAX_NAME_BYTES = 64
DEFAULT_MAX_GROUPS = 1_000_000
GROUPING_FIELDS = ("labels", "max_groups")


def _check_names(names: list[str]) -> list[str]:
    for name in names:
        if not name.isprintable() or ":" in name or not 0 < len(name.encode()) <= MAX_NAME_BYTES:
            raise ValueError(
                f"{name!r:.80} is no name: one has 1 to {MAX_NAME_BYTES} bytes of printable text, "
                "and no colon"
            )
    if len(set(names)) < len(names):
        raise ValueError("a name is given twice")
    return names


class Grouping(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, extra="forbid")

    labels: Annotated[list[str], AfterValidator(_check_names)] = Field(
        min_length=1,
        max_length=MAX_LABELS,
        description="Keep a sketch for each group, which is one value of every label.",
    )
    max_groups: int = Field(
        DEFAULT_MAX_GROUPS,
        ge=1,
        le=10**8,
        description="Rows of further groups go to one overflow group.",
    )


def _of_each_group(promise: Promise) -> Promise:
    return promise._replace(text=f"in each group, {promise.text}")


class GroupedSpec(Spec):
    inner: InstanceOf[Spec]
    labels: tuple[str, ...]
    max_groups: int

    @classmethod
    def around(cls, inner: Spec, labels: object, max_groups: object = None) -> Self:
        fields = {"labels": list(labels) if isinstance(labels, tuple) else labels}
        try:
            grouping = Grouping.model_validate(
                fields if max_groups is None else fields | {"max_groups": max_groups}
            )
        except ValidationError as error:
            raise SpecError(
                f'{describe_problems(error.errors())}. Labels are given as "labels": ["page"]'
            ) from None
        return cls(
            kind=inner.kind,
            seed=inner.seed,
            inner=inner,
            labels=tuple(grouping.labels),
            max_groups=grouping.max_groups,
        )

    def __deepcopy__(self, memo: dict[int, Any] | None = None) -> Self:
        return self  # it never changes

    @cached_property
    def coding(self) -> Coding:
        return coding_of(KINDS[self.kind], self.inner)

    def memory_bytes(self) -> int:
        return self.inner.memory_bytes()  # of one full group

    def questions(self) -> tuple[str, ...]:
        return self.inner.questions()

    def promise(self) -> Promise:
        return _of_each_group(self.inner.promise())

    def for_window(self, buckets: int) -> Self:
        return self.around(self.inner.for_window(buckets), self.labels, self.max_groups)

    def promise_in_window(self, buckets: int) -> Promise:
        return _of_each_group(self.inner.promise_in_window(buckets))

    def work_per_key(self) -> int:
        return self.inner.work_per_key() + 4 * len(self.labels)

    def grows(self) -> bool:
        return self.inner.grows()

    def merges_exactly(self) -> bool:
        return self.inner.merges_exactly()

    def as_dict(self) -> dict[str, Any]:
        return self.inner.as_dict() | {"labels": list(self.labels), "max_groups": self.max_groups}

    def to_parameters(self) -> tuple[int, ...]:
        names = ":".join(self.labels).encode()
        count = -(-len(names) // 8)
        words = struct.unpack(f"<{count}Q", names.ljust(8 * count, b"\0"))
        return (self.max_groups, count, *words, KINDS[self.kind].code, *self.inner.to_parameters())

    @classmethod
    @lru_cache(maxsize=1024)
    def from_parameters(cls, seed: int, parameters: tuple[int, ...]) -> Self:
        try:
            max_groups, count, *rest = parameters
            words, (code, *inner) = rest[:count], rest[count:]
            names = struct.pack(f"<{count}Q", *words).rstrip(b"\0").decode().split(":")
        except ValueError:
            raise FormatError("the sketch's parameters do not name its labels") from None
        if code not in BY_CODE:
            raise FormatError(f"kind {code} is unknown here; upgrade sketchd to read it")
        inner_spec = BY_CODE[code].spec_type.from_parameters(seed, tuple(inner))
        try:
            spec = cls.around(inner_spec, names, max_groups)
        except SpecError as error:
            raise FormatError(f"the sketch's parameters are invalid: {error}") from None
        if spec.to_parameters() != parameters:
            raise FormatError("the sketch's parameters are not those of a grouped sketch")
        return spec
