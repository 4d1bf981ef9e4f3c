"""The table of kinds, and the two ways to get a sketch from it: by spec and from bytes."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from sketchcore.base import AnySketch, supported_by
from sketchcore.distinct.bjkst import BJKST
from sketchcore.distinct.flajolet_martin import FlajoletMartin
from sketchcore.distinct.hyperloglog import HyperLogLog
from sketchcore.distinct.kmv import KMV
from sketchcore.errors import FormatError, SpecError
from sketchcore.format import unseal
from sketchcore.frequency.count_min import CountMin
from sketchcore.frequency.count_sketch import CountSketch
from sketchcore.heavy.heavy_hitters import HeavyHitters
from sketchcore.heavy.majority import Majority
from sketchcore.heavy.misra_gries import MisraGries
from sketchcore.heavy.space_saving import SpaceSaving
from sketchcore.heavy.sparse_recovery import SparseRecovery
from sketchcore.membership.bloom import Bloom
from sketchcore.moments.ams import AMS
from sketchcore.moments.morris import Morris
from sketchcore.quantiles.ddsketch import DDSketch
from sketchcore.spec import MAX_SKETCH_BYTES, Spec
from sketchcore.windows.spec import WINDOW_CODE, WindowedSpec
from sketchcore.windows.windowed import Windowed, to_window

_CLASSES: tuple[type[AnySketch], ...] = (
    CountMin,
    CountSketch,
    AMS,
    SpaceSaving,
    MisraGries,
    Majority,
    HeavyHitters,
    SparseRecovery,
    FlajoletMartin,
    KMV,
    BJKST,
    Morris,
    HyperLogLog,
    DDSketch,
    Bloom,
)

KINDS: Mapping[str, type[AnySketch]] = {kind.kind: kind for kind in _CLASSES}
TTL_FIELD = "ttl_seconds"
MAX_TTL_SECONDS = 10**10

_BY_CODE = {kind.code: kind for kind in _CLASSES}


def resolve(spec: Mapping[str, Any]) -> Spec:
    """Check a spec and work out its dimensions, allocating nothing."""
    if not isinstance(spec, Mapping):
        raise SpecError('a spec is an object such as {"kind": "count_min"}')
    kind = spec.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        found = "is missing" if kind is None else f"{kind!r:.60} is unknown"
        raise SpecError(f"kind {found}; choose one of {', '.join(KINDS)}")
    spec_type: type[Spec] = KINDS[kind].spec_type
    time_to_live(spec)
    shape = spec_type.resolve({k: v for k, v in spec.items() if k not in ("window", TTL_FIELD)})
    if spec.get("window") is None:
        return shape
    return WindowedSpec.around(shape, KINDS[kind].code, to_window(spec["window"]))


def time_to_live(spec: Mapping[str, Any]) -> int | None:
    """A spec's `ttl_seconds`. It is an order to a server, and no part of the sketch."""
    seconds = spec.get(TTL_FIELD)
    if seconds is not None and (type(seconds) is not int or not 1 <= seconds <= MAX_TTL_SECONDS):
        raise SpecError(f"{TTL_FIELD} is a whole number from 1 to 10^10, not {seconds!r:.40}")
    return seconds


def create(spec: Mapping[str, Any], *, max_bytes: int = MAX_SKETCH_BYTES) -> AnySketch:
    """An empty sketch from a spec such as `{"kind": "count_min", "epsilon": 0.001}`."""
    shape = resolve(spec)
    shape.require_size_within(max_bytes)
    return empty_of(shape)


def empty_of(shape: Spec) -> AnySketch:
    """An empty sketch of a resolved spec."""
    if type(shape) is WindowedSpec:
        return Windowed.of_buckets(KINDS[shape.kind], shape)
    return KINDS[shape.kind].of_shape(shape)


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
    is_window = envelope.kind_code == WINDOW_CODE and len(envelope.parameters) >= 3
    code = envelope.parameters[2] if is_window else envelope.kind_code
    if code not in _BY_CODE:
        raise FormatError(f"kind {code} is unknown here; upgrade sketchd to read it")
    if is_window:
        return Windowed.of_kind(_BY_CODE[code], envelope, max_bytes)
    return _BY_CODE[code].from_envelope(envelope, max_bytes)
