"""Which part of a sketch a read is about: a site's share, a span of time, some groups, or all."""

from dataclasses import replace
from typing import Any, NamedTuple

from sketchcore import Condition, Selection, SpanSelection
from sketchcore.core.base import AnySketch
from sketchcore.windows.covers import Cover


class Listed(NamedTuple):
    """The `by` of a read: the labels whose groups get an answer each, and which page."""

    labels: tuple[str, ...]
    order: str = "largest"
    limit: int = 100
    offset: int = 0


class Subset(NamedTuple):
    site: str | None = None
    last: float | None = None
    start: str | None = None
    end: str | None = None
    # A condition may still be text, which is parsed once the sketch's labels are known.
    where: tuple[Condition | bytes, ...] = ()
    by: Listed | None = None

    @property
    def times(self) -> tuple[float | None, str | None, str | None]:
        return self.last, self.start, self.end

    @property
    def names_a_span(self) -> bool:
        return self.times != (None, None, None)


WHOLE = Subset()
_AHEAD = (
    "the window is ahead of this server's clock, so recent writes share its newest bucket and do "
    "not expire; correct the clock, or reset the sketch if the earlier time was wrong"
)


def covered(sketch: AnySketch, cover: Cover | None) -> dict[str, Any]:
    """The fields of a reply that give the span of its answer, if it has one."""
    if cover is None:
        return {}
    span = {"from": cover.span.start, "to": cover.span.end}
    return span | {"warning": _AHEAD} if sketch.is_ahead() else span


def selected(sketch: AnySketch, subset: Subset) -> Selection:
    """The subset's groups, in its span."""
    selection: Selection = sketch.where(subset.where)
    return replace(selection, cover=sketch.cover(*subset.times))


def spanned(sketch: AnySketch, subset: Subset) -> SpanSelection:
    """As `selected`, for a sketch that need have no labels."""
    if subset.where:
        return selected(sketch, subset)
    return SpanSelection(sketch, sketch.cover(*subset.times))
