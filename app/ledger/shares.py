"""Reads the shares that sites have pushed, one at a time, and adds them up.

A share is stored as a sketch, with any increments since as its `parts`. Its `baseline` is what it
held when this server reset the sketch, and is subtracted from it.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import sketchcore
from app.errors import DamagedError
from app.ledger.snapshots import Codec
from app.storage.records import Share
from sketchcore.core.base import AnySketch

# The site id of a restored server's own earlier epochs. No real site can have it.
SELF = ""
# Nor can one have this id, under which a sketch's notes about its sites are stored.
NOTES = "(notes)"

_RUN_LENGTH = 32

Term = tuple[AnySketch, int]  # a sketch and its weight in a sum


class SizeLimit(NamedTuple):
    """The arguments of a sketch's `limited_to`."""

    bytes: int
    each_bucket: bool = False

    def size_of(self, sketch: AnySketch) -> int:
        """What counts against it."""
        return sketch.largest_bucket_bytes() if self.each_bucket else sketch.grown_bytes()


def checksum_of(data: bytes) -> int:
    """The CRC with which a sketch's bytes end."""
    return int.from_bytes(data[-4:], "little")


def counted_total(share: Share) -> int:
    """What the share adds to the sketch's total."""
    return (share.total or 0) - share.baseline_total if share.state == "counted" else 0


def read_share(codec: Codec, share: Share, data: bytes) -> AnySketch:
    try:
        return codec.decode(data)
    except sketchcore.FormatError as error:
        raise DamagedError(
            f"the stored share of site {share.site!r} in sketch {codec.name!r} is damaged "
            f"({error}); restore a backup, or drop the sketch"
        ) from None


def pushed_sketch(codec: Codec, share: Share) -> AnySketch:
    """All that was pushed in the share's epoch: its sketch, with its increments."""
    assert share.data
    whole = read_share(codec, share, share.data)
    parts: Iterable[AnySketch] = (read_share(codec, share, part) for part in share.parts or ())
    if share.parts and whole.has_window:
        parts = [add_in_pairs(parts)]
    add_up(((part, 1) for part in parts), whole)
    return whole


def folded(codec: Codec, share: Share) -> Share:
    """The share with its increments merged into its data."""
    if not share.parts:
        return share
    return share._replace(data=codec.encode(pushed_sketch(codec, share), hashes=True), parts=())


def counted_terms(codec: Codec, shares: Iterable[Share]) -> Iterator[Term]:
    """What the shares add to this server's answers."""
    for share in shares:
        if share.state == "counted" and share.data:
            pushed = pushed_sketch(codec, share)
            if share.baseline and pushed.labels:
                # Subtract it first, so that groups which were reset take no place in the sum.
                pushed.merge_admitted(read_share(codec, share, share.baseline), -1)
                yield pushed, 1
                continue
            yield pushed, 1
            if share.baseline:
                yield read_share(codec, share, share.baseline), -1


def add_in_pairs(sketches: Iterable[AnySketch]) -> AnySketch:
    """The sum of one or more sketches, which it changes.

    A merge can cost as much as its target is large, so adding many to one sum would be quadratic.
    """
    sums: list[AnySketch] = []
    for count, sketch in enumerate(sketches, 1):
        sums.append(sketch)
        while count % 2 == 0:
            sums[-2].merge_admitted(sums.pop())
            count //= 2
    while len(sums) > 1:
        sums[-2].merge_admitted(sums.pop())
    return sums[0]


def _in_runs(terms: Iterable[Term]) -> Iterator[Term]:
    """The terms, with runs of windows that have closed buckets already added together.

    Adding such a window goes through all that the sum has deferred, which is slow for many sites.
    """
    run, length = None, 0
    for sketch, weight in terms:
        if run is not None:
            if sketch.has_closed_buckets and length < _RUN_LENGTH:
                with suppress(sketchcore.CountOverflowError):
                    run.merge_admitted(sketch, weight)
                    length += 1
                    continue
            yield run, 1
        if sketch.has_closed_buckets and weight == 1:
            run, length = sketch.deferring(), 1
        else:
            run = None
            yield sketch, weight
    if run is not None:
        yield run, 1


def add_up(terms: Iterable[Term], start: AnySketch | None = None) -> AnySketch | None:
    """The sum, made in `start` or else in the first term, whose weight is 1.

    It may also change any term that has closed buckets.
    """
    total = start
    # A partial sum can overflow where the whole does not, so such terms wait for the rest.
    postponed = []
    for sketch, weight in _in_runs(terms):
        if total is None:
            total = sketch
            continue
        try:
            total.deferring().merge_admitted(sketch, weight)
        except sketchcore.CountOverflowError:
            postponed.append((sketch, weight))
    for sketch, weight in postponed:
        assert total is not None
        total.merge_admitted(sketch, weight)
    return total
