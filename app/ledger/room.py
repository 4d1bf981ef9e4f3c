"""Keeps each sketch within the server's max_sketch_bytes, so that it can still be imported."""

from app.ledger.log import Count, Mutation, WithinSize
from sketchcore import TooLargeError
from sketchcore.core.base import AnySketch


def within_limit(sketch: AnySketch, mutation: Mutation, size: int, limit: int) -> Mutation:
    """The mutation as it is to be applied and logged. `size` is its `size()`.

    Groups overflow at the limit. Any other sketch refuses a mutation that would take it past.
    """
    if sketch.labels:
        mutation = WithinSize(mutation, limit)
    elif "top" in sketch.questions and sketch.full_bytes + 4 * size > limit:
        _require_room_for_keys(sketch, mutation, limit)
    if sketch.shape.grows():
        require_room_to_grow(sketch, mutation, limit)
    return mutation


def _require_room_for_keys(sketch: AnySketch, mutation: Mutation, limit: int) -> None:
    """A sketch that lists keys grows with their length."""
    if mutation.apply(sketch.copy()).full_bytes > max(limit, sketch.full_bytes):
        raise TooLargeError(
            f"with these keys the sketch would pass the server's max_sketch_bytes, {limit:,}; "
            "use shorter keys or a smaller capacity"
        )


def require_room_to_grow(sketch: AnySketch, mutation: Mutation, limit: int) -> None:
    """A filter grows with the number of its keys. If it might pass the limit, a copy is tried."""
    size = sketch.grown_bytes()
    count = mutation.operation if isinstance(mutation, WithinSize) else mutation
    if isinstance(count, Count):
        growth = sketch.most_growth_by(count.bucket, count.batch)
        if not growth or size + growth <= limit:
            return
    if mutation.apply(sketch.copy()).grown_bytes() > max(limit, size):
        raise TooLargeError(
            f"the filter would grow past the server's max_sketch_bytes, {limit:,}, so nothing was "
            "changed; raise that limit, or start another filter"
        )
