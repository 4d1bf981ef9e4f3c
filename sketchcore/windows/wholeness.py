"""The end of a window's portable bytes, which says from when each tier is whole.

It is left out once no tier keeps a bucket from before its time, so a window whose spec changed
comes to have the bytes of one that always had the new spec.
"""

from collections.abc import Sequence

from sketchcore.core.format import PayloadReader, Writer, require
from sketchcore.windows.ring import Ring
from sketchcore.windows.times import LAST_SECOND


def _times_that_matter(rings: Sequence[Ring]) -> list[int]:
    starts = (ring.tier.steps.start_of(ring.oldest(ring.newest)) for ring in rings)
    pairs = zip(rings, starts, strict=True)
    return [ring.whole_from if ring.whole_from > start else 0 for ring, start in pairs]


def write_whole_from(rings: Sequence[Ring], out: Writer) -> None:
    if any(times := _times_that_matter(rings)):
        for each in times:
            out.varint(each)


def read_whole_from(rings: Sequence[Ring], source: PayloadReader) -> None:
    if not source.remaining:
        return
    times = [source.varint() for _ in rings]
    require(max(times) <= LAST_SECOND, "a tier is whole from past the year 9999")
    for ring, each in zip(rings, times, strict=True):
        ring.whole_from = each
    is_needed = any(times) and times == _times_that_matter(rings)
    require(is_needed, "bytes follow the end of its payload")
