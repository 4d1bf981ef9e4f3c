"""Specs: what a user asks for, and the resolved form that fixes a sketch's shape."""

from __future__ import annotations

import struct
from collections.abc import Iterable, Mapping
from decimal import Decimal
from functools import cached_property, lru_cache
from typing import Annotated, Any, ClassVar, NamedTuple, Self

from pydantic import VERSION, BaseModel, ConfigDict, Field, ValidationError

from sketchcore.core.hashing import DEFAULT_SEED
from sketchcore.errors import FormatError, SpecError, TooLargeError

# No sketch is made larger than this, so that a slip in a spec is an error and not a crash.
MAX_SKETCH_BYTES = 2**32
# A program uses few of the kinds, so each one's validator is built at its first use. Older
# releases of pydantic cannot do that safely among threads.
_BUILDS_LATE = tuple(map(int, VERSION.split(".")[:2])) >= (2, 14)

Epsilon = Annotated[float, Field(ge=1e-12, lt=1, description="The error to stay within.")]
Delta = Annotated[float, Field(ge=1e-15, lt=1, description="The chance of exceeding that error.")]
Confidence = Annotated[
    float, Field(gt=0, le=1 - 1e-15, description="With dimensions: how sure the bounds should be.")
]
Size = Annotated[int, Field(ge=1, le=2**32 - 1)]
Depth = Annotated[int, Field(ge=1, le=255)]


class Promise(NamedTuple):
    """What a shape guarantees. `confidence` is None where it is too small to guarantee anything."""

    epsilon: float
    confidence: float | None
    text: str  # what epsilon means for this kind, with its value filled in


def describe_problems(errors: Iterable[Mapping[str, Any]]) -> str:
    """Pydantic's errors as one sentence that names each field."""
    problems = []
    for error in errors:
        field = ".".join(str(part) for part in error["loc"])
        unknown = error["type"] == "extra_forbidden"
        problem = "unknown field" if unknown else error["msg"].removeprefix("Value error, ")
        problems.append(f"{field}: {problem}" if field else problem)
    return "; ".join(problems[:5])


class Spec(BaseModel):
    """The fields of one kind. A subclass also declares all that can be known without a sketch."""

    model_config = ConfigDict(
        strict=True, frozen=True, extra="forbid", allow_inf_nan=False, defer_build=_BUILDS_LATE
    )

    # The resolved fields in their order in the binary header, each with its type: int, float, bool
    # or a tuple of the texts that it may be. Optional fields come last, and only when present.
    stored: ClassVar[dict[str, type[int] | type[float] | tuple[str, ...]]]
    # The names that `query` takes as its `estimator`, the default first.
    estimators: ClassVar[tuple[str, ...]] = ()

    kind: str
    seed: int = Field(DEFAULT_SEED, ge=0, le=2**32 - 1, description="Sketches merge if it matches.")

    def dimensions(self) -> dict[str, Any]:
        """The `stored` fields, worked out from the accuracy or the defaults where not given."""
        raise NotImplementedError

    def memory_bytes(self) -> int:
        """The memory that a sketch of this resolved spec needs, apart from keys that it lists."""
        raise NotImplementedError

    def bucket_bytes(self) -> int:
        """The `memory_bytes` of one bucket. A sketch without a window is one bucket."""
        return self.memory_bytes()

    def questions(self) -> tuple[str, ...]:
        """What a sketch of this resolved spec answers."""
        raise NotImplementedError

    def promise(self) -> Promise:
        raise NotImplementedError

    def work_per_key(self) -> int:
        """About how many counters one key touches."""
        return 1

    def grows(self) -> bool:
        """Whether a sketch passes `memory_bytes` as the number of its keys rises."""
        return False

    def merges_exactly(self) -> bool:
        """Whether merged parts equal the sketch of the whole stream, byte for byte."""
        return True

    def for_window(self, buckets: int) -> Self:
        """The spec of each bucket in a window that is to keep this spec's promise."""
        return self

    def promise_in_window(self, buckets: int) -> Promise:
        """What a window promises, if this is the spec of its buckets."""
        return self.promise()

    def for_increment(self) -> Spec:
        """The spec of a sketch that is filled only to be merged into one of this spec."""
        return self

    @cached_property
    def most_false_positive_rate(self) -> float:
        """The rate past which a filter refuses to say which keys are new."""
        return 2 * self.promise().epsilon

    @classmethod
    def resolve(cls, fields: Mapping[str, Any]) -> Self:
        """Check a user's fields, and turn accuracy and defaults into dimensions."""
        try:
            asked = cls.model_validate(dict(fields))
            return cls.model_validate({"seed": asked.seed, **asked.dimensions()})
        except ValidationError as error:
            kind = cls.model_fields["kind"].default
            known = ", ".join(name for name in cls.model_fields if name != "kind")
            raise SpecError(f"{describe_problems(error.errors())}. {kind} takes {known}") from None

    def refuse_both(self, accuracy: tuple[str, ...], dimensions: tuple[str, ...]) -> None:
        given = [
            [name for name in names if getattr(self, name) is not None]
            for names in (accuracy, dimensions)
        ]
        if all(given):
            raise SpecError(
                f"give the accuracy ({', '.join(given[0])}) or the dimensions "
                f"({', '.join(given[1])}), not both"
            )

    def require_size_within(self, limit: int) -> None:
        if self.memory_bytes() > min(limit, MAX_SKETCH_BYTES):
            raise TooLargeError(
                f"this {self.kind} needs {self.memory_bytes():,} bytes, and the limit for a sketch "
                f"is {min(limit, MAX_SKETCH_BYTES):,}; ask for less accuracy or smaller dimensions"
            )

    def as_dict(self) -> dict[str, Any]:
        fields = {name: getattr(self, name) for name in ("kind", *self.stored, "seed")}
        return {name: value for name, value in fields.items() if value is not None}

    @cached_property
    def _identity(self) -> tuple[object, ...]:
        """A value that is equal for two resolved specs exactly when their sketches merge."""
        return (type(self), self.kind, self.seed, self.to_parameters())

    def model_copy(self, *, update: Mapping[str, Any] | None = None, deep: bool = False) -> Self:
        changed = super().model_copy(update=update, deep=deep)
        vars(changed).pop("_identity", None)
        return changed

    def to_parameters(self) -> tuple[int, ...]:
        """The `stored` fields as the 64-bit words of the binary header."""
        parameters = []
        for name, form in self.stored.items():
            value = getattr(self, name)
            if value is None:
                break
            if isinstance(form, tuple):
                value = form.index(value)
            elif form is float:
                value = int.from_bytes(struct.pack("<d", value), "little")
            parameters.append(int(value))
        return tuple(parameters)

    @classmethod
    @lru_cache(maxsize=1024)
    def from_parameters(cls, seed: int, parameters: tuple[int, ...]) -> Self:
        fields: dict[str, Any] = {"seed": seed}
        for (name, form), word in zip(cls.stored.items(), parameters, strict=False):
            if isinstance(form, tuple):
                fields[name] = form[word] if word < len(form) else word
            elif form is float:
                (fields[name],) = struct.unpack("<d", word.to_bytes(8, "little"))
            elif form is bool:
                fields[name] = bool(word)
            else:
                fields[name] = word
        try:
            spec = cls.resolve(fields)
        except SpecError as error:
            raise FormatError(f"the sketch's parameters are invalid: {error}") from None
        if spec.to_parameters() != parameters:
            raise FormatError(f"the sketch's parameters are not those of a {spec.kind}")
        return spec


class ConfidenceSpec(Spec):
    """For kinds whose dimensions leave a choice between narrow bounds and sure ones.

    `delta` resolves to dimensions plus `confidence`, so the resolved spec gives the same answers.
    """

    epsilon: Epsilon | None = None
    delta: Delta | None = None
    confidence: Confidence | None = None

    def chosen_confidence(self) -> float:
        if self.delta is not None and self.confidence is not None:
            raise SpecError("give delta or confidence, not both")
        return self.confidence or _complement(self.delta or 0.01)

    def chosen_delta(self) -> float:
        return _complement(self.chosen_confidence())


def _complement(chance: float) -> float:
    """1 - chance, in decimal, so that 0.99 gives 0.01 and not 0.010000000000000009."""
    return float(1 - Decimal(repr(chance)))
