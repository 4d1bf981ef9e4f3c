"""Sums over the shares that sites have pushed, read from storage one at a time."""

from collections.abc import Iterable, Iterator

import sketchcore
from app.errors import DamagedError
from app.storage.records import Share
from sketchcore.base import AnySketch

# The site id of a restored server's own earlier epochs. No real site can have it.
SELF = ""

Term = tuple[AnySketch, int]


def exact_total(sketch: AnySketch) -> int | None:
    if "total" not in sketch.shape.questions():
        return None
    total = sketch.total()
    return total.estimate if isinstance(total.estimate, int) else None


def checksum_of(data: bytes) -> int:
    """The CRC with which a sketch's bytes end."""
    return int.from_bytes(data[-4:], "little")


def counted_total(share: Share) -> int:
    return (share.total or 0) - share.baseline_total if share.state == "counted" else 0


def read_share(name: str, share: Share, data: bytes) -> AnySketch:
    try:
        return sketchcore.from_bytes(data)
    except sketchcore.FormatError as error:
        raise DamagedError(
            f"the stored share of site {share.site!r} in sketch {name!r} is damaged ({error}); "
            "restore a backup, or drop the sketch"
        ) from None


def counted_terms(name: str, shares: Iterable[Share]) -> Iterator[Term]:
    """What the shares add to this server's answers."""
    for share in shares:
        if share.state == "counted" and share.data:
            yield read_share(name, share, share.data), 1
            if share.baseline:
                yield read_share(name, share, share.baseline), -1


def relayed_terms(name: str, shares: Iterable[Share]) -> Iterator[Term]:
    """All that sites ever pushed. A region forwards this, so its resets take nothing back."""
    for share in shares:
        if share.site != SELF and share.data:
            yield read_share(name, share, share.data), 1


def add_up(terms: Iterable[Term], start: AnySketch | None = None) -> AnySketch | None:
    """The sum, made in `start` or else in the first term, whose weight is 1."""
    total = start
    # A partial sum can overflow where the whole does not, so such terms wait for the rest.
    postponed = []
    for sketch, weight in terms:
        if total is None:
            total = sketch
            continue
        try:
            total.merge_admitted(sketch, weight)
        except sketchcore.CountOverflowError:
            postponed.append((sketch, weight))
    for sketch, weight in postponed:
        assert total is not None
        total.merge_admitted(sketch, weight)
    return total
