"""Sketches of Apache DataSketches: which of our kinds each is read as, and written from."""

from sketchcore import KMV, HyperLogLog, IncompatibleError, UnsupportedError
from sketchcore.core.base import AnySketch
from sketchcore.datasketches.hll import starts_as_hll

_HLL_BITS = {"hll": 8, "hll_6": 6, "hll_4": 4}


def read(data: bytes, max_bytes: int) -> AnySketch:
    reader = HyperLogLog.from_hll if starts_as_hll(data) else KMV.from_theta
    return reader(data, max_bytes=max_bytes)


def read_to_merge(data: bytes, name: str, own: AnySketch, max_bytes: int) -> AnySketch:
    """DataSketches bytes have no spec, so they are read with that of the sketch they join."""
    is_hll = starts_as_hll(data)
    max_bytes = max(max_bytes, own.full_bytes)  # it may have been made under a higher limit
    if is_hll and isinstance(own, HyperLogLog):
        own.shape.require_exchangeable()
        return HyperLogLog.from_hll(data, precision=own.precision, confidence=own.shape.confidence)
    if not is_hll and isinstance(own, KMV):
        return KMV.from_theta(
            data, k=own.k, confidence=own.shape.confidence, seed=own.seed, max_bytes=max_bytes
        )
    theirs, kind = ("HLL", "hyperloglog") if is_hll else ("Theta", "kmv")
    field, found = "kind", f"is a {own.kind}"
    if own.has_window:
        field, found = "window", "has a window"
    elif own.kind == kind:
        field, found = "labels", "has labels"
    raise IncompatibleError(
        f"{theirs} bytes merge only into a {kind} with no window or labels, and {name!r} {found}",
        field,
    )


def write(format: str, sketch: AnySketch) -> bytes:
    if format == "theta":
        if not isinstance(sketch, KMV):
            raise UnsupportedError(f"only a kmv exports as Theta, and this is a {sketch.kind}")
        return sketch.to_theta()
    if not isinstance(sketch, HyperLogLog):
        raise UnsupportedError(f"only a hyperloglog exports as HLL, and this is a {sketch.kind}")
    return sketch.to_hll(_HLL_BITS[format])
