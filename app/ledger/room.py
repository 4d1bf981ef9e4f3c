"""Keeps a sketch that grows with its keys within the server's max_sketch_bytes."""

from app.ledger.log import Count, Mutation, WithinSize
from sketchcore import Grouped, TooLargeError, Windowed
from sketchcore.core.base import AnySketch
from sketchcore.groups.labels import in_order
from sketchcore.groups.membership import most_growth_of


def require_room_to_grow(sketch: AnySketch, operation: Mutation, limit: int) -> None:
    """Only an operation that might pass the limit is tried on a copy."""
    size, count = _size(sketch), operation
    if isinstance(count, WithinSize):
        count = count.operation
    if isinstance(count, Count):
        growth = _most_growth(sketch, count)
        if not growth or size + growth <= limit:
            return
    if _size(operation.apply(sketch.copy())) > max(limit, size):
        raise TooLargeError(
            f"the filter would grow past the server's max_sketch_bytes, {limit:,}, so nothing was "
            "changed; raise that limit, or start another filter"
        )


def _size(sketch: AnySketch) -> int:
    """With any overflow group, which has no limit of its own."""
    if isinstance(sketch, Windowed):
        return sum(map(_size, sketch.stored_buckets().values()))
    if isinstance(sketch, Grouped):
        return sketch.size + sketch.tables(None)[0].overflow.size
    return sketch.full_bytes


def _most_growth(sketch: AnySketch, count: Count) -> int:
    batch, growth = count.batch, 0
    if isinstance(sketch, Windowed) and count.bucket is not None:
        bucket = sketch.stored_buckets().get(count.bucket)
        sketch = sketch.bucket_like() if bucket is None else bucket
        growth = sketch.full_bytes if bucket is None else 0
    if isinstance(sketch, Grouped) and len(batch):
        table, columns = sketch.tables(None)[0], in_order(batch, sketch.labels)
        return growth + most_growth_of(table, columns, len(batch))
    return growth + sketch.most_growth(len(batch))
