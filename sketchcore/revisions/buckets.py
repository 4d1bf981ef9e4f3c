"""What erasures and reshapes both do with a window's buckets. Nothing here reads a clock."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TypeAlias

from sketchcore.core.base import AnySketch, Sketch
from sketchcore.factory import empty_of
from sketchcore.groups.grouped import Grouped, HasGroups
from sketchcore.groups.window import GroupedWindow
from sketchcore.windows.buckets import Bucket, BucketStore, DeferredSum
from sketchcore.windows.covers import Kept
from sketchcore.windows.ring import Ring
from sketchcore.windows.spec import WindowedSpec
from sketchcore.windows.windowed import Windowed

# Gives what takes the place of a numbered bucket, or None if nothing does.
Change: TypeAlias = Callable[[int, Bucket], Bucket | None]


def present_of(sketch: AnySketch) -> int:
    """The time by a window's clock, for a revision to carry. It is 0 without a window."""
    if not isinstance(sketch, Windowed):
        return 0
    sketch.follow_clock()
    return latest_of(sketch, int(sketch.clock()))


def latest_of(window: Windowed, as_of: int) -> int:
    """That time, unless the window has been written since."""
    return max(as_of, *(ring.tier.steps.start_of(ring.newest) for ring in window.rings))


def kept_by(window: Windowed, as_of: int) -> Kept:
    """The buckets that hold all the rows of their time.

    A ring that has not been written lately has older ones too. Those may lack rows, since a late
    write skips a tier that by the clock no longer keeps its time.
    """
    now = latest_of(window, as_of)
    presents = [ring.tier.steps.bucket_of(now) for ring in window.rings]
    return Kept(window.shape.window, presents, [ring.whole_from for ring in window.rings])


def successor_of(window: Windowed, shape: WindowedSpec) -> Windowed:
    """An empty window of that spec, with this one's clock and size limit."""
    new = empty_of(shape)
    assert isinstance(new, Windowed)
    new.clock, new.in_use_since = window.clock, window.in_use_since
    new.is_rewound = window.is_rewound
    if isinstance(window, GroupedWindow):
        new.limited_to(*window._limit)
    return new


def changed(buckets: Mapping[int, Bucket], change: Change) -> dict[int, Bucket]:
    results = ((index, change(index, bucket)) for index, bucket in buckets.items())
    return {index: bucket for index, bucket in results if bucket is not None}


def is_stored(bucket: Bucket) -> bool:
    return not isinstance(bucket, Sketch)


def unchanged(bucket: Bucket) -> Bucket:
    """The bucket, for another window to hold. What is stored never changes, so it is shared."""
    if isinstance(bucket, DeferredSum) and bucket.rest is not None:
        return DeferredSum(bucket.terms, bucket.rest.copy())
    return bucket.copy() if isinstance(bucket, Sketch) else bucket


def is_empty(sketch: AnySketch) -> bool:
    if isinstance(sketch, Grouped):
        return not (sketch.group_count or sketch.has_overflowed)
    if sketch.linear:
        return sketch.is_cancelled()
    return not (sketch.total() if "total" in sketch.questions else sketch.distinct()).estimate


def put_away(
    ring: Ring, sketch: AnySketch, store: BucketStore | None, sources: Iterable[Bucket]
) -> Bucket | None:
    """A new bucket for the ring. It is closed at once if any that it came from was stored."""
    if is_empty(sketch):
        return None
    if store is not None and any(map(is_stored, sources)):
        return ring._closed(sketch, store)
    return sketch


def merged(parts: Iterable[AnySketch], like: AnySketch) -> AnySketch | None:
    """A new sketch of these buckets, within the size limit of `like`. None if there are none."""
    total = None
    for part in parts:
        if total is None:
            total = within_limit_of(like, part.copy())
        else:
            total.merge(part)
    return total


def within_limit_of(like: AnySketch, sketch: AnySketch) -> AnySketch:
    return sketch.limited_to(like.size_limit) if isinstance(like, HasGroups) else sketch
