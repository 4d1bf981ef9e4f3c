"""The two ways to get a sketch of any kind: by spec and from bytes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sketchcore.core.base import AnySketch, supported_by
from sketchcore.core.format import unseal
from sketchcore.core.spec import MAX_SKETCH_BYTES, Spec
from sketchcore.errors import FormatError, SpecError
from sketchcore.groups.grouped import Grouped
from sketchcore.groups.spec import GROUPED_CODE, GROUPING_FIELDS, GroupedSpec
from sketchcore.groups.window import GroupedWindow
from sketchcore.kinds import BY_CODE, KINDS
from sketchcore.windows.spec import WINDOW_CODE, WindowedSpec, to_window
from sketchcore.windows.windowed import Windowed

TTL_FIELD = "ttl_seconds"
MAX_TTL_SECONDS = 10**10


def resolve(spec: Mapping[str, Any], *, is_increment: bool = False) -> Spec:
    """Check a spec and work out its dimensions, allocating nothing."""
    if not isinstance(spec, Mapping):
        raise SpecError('a spec is an object such as {"kind": "count_min"}')
    kind = spec.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        found = "is missing" if kind is None else f"{kind!r:.60} is unknown"
        raise SpecError(f"kind {found}; choose one of {', '.join(KINDS)}")
    spec_type: type[Spec] = KINDS[kind].spec_type
    time_to_live(spec)
    wrapping = ("window", TTL_FIELD, *GROUPING_FIELDS)
    shape, code = (
        spec_type.resolve({k: v for k, v in spec.items() if k not in wrapping}),
        KINDS[kind].code,
    )
    window = None if spec.get("window") is None else to_window(spec["window"])
    if window and spec.get("bits") is None:  # a resolved spec has bits, and must stay as it is
        shape = shape.for_window(window.buckets)
    if is_increment:
        shape = shape.for_increment()
    if spec.get("labels") is not None:
        shape, code = (
            GroupedSpec.around(shape, spec["labels"], spec.get("max_groups")),
            GROUPED_CODE,
        )
    elif spec.get("max_groups") is not None:
        raise SpecError('max_groups needs labels, as in "labels": ["page"]')
    return WindowedSpec.around(shape, code, window) if window else shape


def time_to_live(spec: Mapping[str, Any]) -> int | None:
    """A spec's `ttl_seconds`. It is an instruction to a server, and no part of the sketch."""
    seconds = spec.get(TTL_FIELD)
    if seconds is not None and (type(seconds) is not int or not 1 <= seconds <= MAX_TTL_SECONDS):
        raise SpecError(f"{TTL_FIELD} is a whole number from 1 to 10^10, not {seconds!r:.40}")
    return seconds


def create(spec: Mapping[str, Any], *, max_bytes: int = MAX_SKETCH_BYTES) -> AnySketch:
    """An empty sketch from a spec such as `{"kind": "count_min", "epsilon": 0.001}`."""
    shape = resolve(spec)
    shape.require_size_within(max_bytes)
    return empty_of(shape)


def create_increment(spec: Mapping[str, Any]) -> AnySketch:
    """An empty sketch for new rows, to be merged into a sketch of `spec`.

    Any number of them can be merged in without weakening what the spec promises.
    """
    return empty_of(resolve(spec, is_increment=True))


def empty_of(shape: Spec) -> AnySketch:
    """An empty sketch of a resolved spec."""
    if type(shape) is WindowedSpec:
        return _window_type(shape.inner_code).of_shape(shape)
    return (Grouped if type(shape) is GroupedSpec else KINDS[shape.kind]).of_shape(shape)  # type: ignore[arg-type]


def _window_type(bucket_code: int) -> type[Windowed]:
    return GroupedWindow if bucket_code == GROUPED_CODE else Windowed


@dataclass(frozen=True, slots=True)
class Plan:
    """What a spec would cost and promise."""

    spec: dict[str, Any]
    bytes: int  # memory, apart from the keys that it lists
    supports: tuple[str, ...]
    epsilon: float
    confidence: float | None
    promise: str


def plan(spec: Mapping[str, Any]) -> Plan:
    """The size and error of a spec, creating nothing."""
    shape = resolve(spec)
    epsilon, confidence, text = shape.promise()
    if confidence is None:
        text = "this shape is too small to promise anything"
    supports = supported_by(shape, KINDS[shape.kind].linear)
    return Plan(shape.as_dict(), shape.memory_bytes(), supports, epsilon, confidence, text)


def from_bytes(
    data: bytes | bytearray | memoryview, *, max_bytes: int = MAX_SKETCH_BYTES
) -> AnySketch:
    """Read a sketch of any kind. One that needs over `max_bytes` is refused before allocating."""
    envelope = unseal(data)
    code, parameters = envelope.kind_code, envelope.parameters
    if code == WINDOW_CODE and len(parameters) >= 3:  # the third is the code of the buckets
        return _window_type(parameters[2]).from_envelope(envelope, max_bytes)
    if code != GROUPED_CODE and code not in BY_CODE:
        raise FormatError(f"kind {code} is unknown here; upgrade sketchd to read it")
    return BY_CODE.get(code, Grouped).from_envelope(envelope, max_bytes)
