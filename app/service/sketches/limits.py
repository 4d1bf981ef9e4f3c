"""The limits on what one request may ask of a sketch."""

from app.settings import Settings
from sketchcore import TooLargeError
from sketchcore.core.base import AnySketch
from sketchcore.core.keys import Batch
from sketchcore.core.spec import Spec
from sketchcore.groups.labels import Labelled, require_values_within

# Building a row of a reply costs about as much as counting this many keys.
ROW_COST = 30
LONG_WORK = 10**8  # a write that touches more counters than this warns storage that it is slow


def require_few_keys(count: int, limit: int, name: str) -> None:
    if count > limit:
        raise TooLargeError(
            f"the request has {count:,} keys, and the server's {name} is {limit:,}; "
            "send them in smaller batches"
        )


def require_small_spec(shape: Spec, settings: Settings) -> None:
    """The limit is for each bucket of a window."""
    require_small_sketch(shape.bucket_bytes(), settings)


def require_small_sketch(size: int, settings: Settings) -> None:
    if size > settings.max_sketch_bytes:
        raise TooLargeError(
            f"this sketch needs {size:,} bytes, and the server's limit for a sketch, "
            f"max_sketch_bytes, is {settings.max_sketch_bytes:,}; ask for a smaller one, "
            "or start the server with a higher --max-sketch-bytes"
        )


def whole(sketch: AnySketch, settings: Settings) -> AnySketch:
    """The sketch, for a caller that will have all of its buckets in memory at once."""
    if sketch.has_closed_buckets and sketch.whole_bytes > settings.max_pending_bytes:
        raise TooLargeError(
            f"the window's buckets take {sketch.whole_bytes:,} bytes together, and the server's "
            f"max_pending_bytes is {settings.max_pending_bytes:,}; ask about it alone, export a "
            "span of it, or take a backup"
        )
    return sketch


def check_batch(batch: Batch, settings: Settings, is_query: bool) -> None:
    count = len(batch.spans)
    if count > settings.max_keys or is_query:
        require_few_keys(count, settings.max_keys, "max_keys")
        require_few_keys(count, settings.max_query_keys, "max_query_keys")
    if len(batch.data) > settings.max_key_bytes:
        batch.require_keys_within(settings.max_key_bytes, "the server's max_key_bytes")
    for name, column in batch.labels.items() if type(batch) is Labelled else ():
        require_values_within(name, column, settings.max_key_bytes, "the server's max_key_bytes")


def check_work(batch: Batch, sketch: AnySketch, settings: Settings) -> None:
    each = sketch.work_per_key
    if len(batch) * each > settings.max_work:
        raise TooLargeError(
            f"each key touches {each:,} counters of this {sketch.kind}, so the server's max_work "
            f"allows {settings.max_work // each:,} keys a request; send smaller batches"
        )


def require_little_work(counters: int, settings: Settings) -> None:
    if counters > settings.max_work:
        raise TooLargeError(
            f"the request touches more counters than the server's max_work, {settings.max_work:,}; "
            "take fewer sketches at once"
        )


def require_few_writes(count: int, settings: Settings) -> None:
    if count > settings.max_batch_writes:
        raise TooLargeError(
            f"the batch has {count:,} writes, and the server's max_batch_writes is "
            f"{settings.max_batch_writes:,}; send them in several"
        )


def require_few_merged(count: int, settings: Settings) -> None:
    if count > settings.max_merged_sketches:
        raise TooLargeError(
            "that is more sketches than the server's max_merged_sketches, "
            f"{settings.max_merged_sketches:,}; ask about fewer"
        )
